"""`bayes-seir forecast` and `bayes-seir backtest`."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from bayes_seir.cli import options as opt
from bayes_seir.cli.compare import written_report

if TYPE_CHECKING:
    import pandas as pd

    from bayes_seir.runs.store import ForecastRun

_Models = Annotated[
    list[str] | None,
    typer.Option(
        "--model",
        help="adaptive (the default), another model or TOML file, or bounds: published, tight, "
        "MODEL-own-box, or own-box for each of the other models with fixed rates. Repeatable.",
    ),
]
_Origins = Annotated[
    list[str] | None,
    typer.Option(
        metavar="D1,D2",
        help="The days to forecast from: dates, or FIRST:LAST:DAYS. Default: 4, 6 and 8 weeks "
        "before the end.",
    ),
]
_Origin = Annotated[
    str | None,
    typer.Option(metavar="DATE", help="The day to forecast from. Default: the last of the data."),
]
_Holdout = Annotated[
    int | None, typer.Option(metavar="DAYS", help="Forecast from this many days before the end.")
]
_End = Annotated[str | None, typer.Option(metavar="DATE", help="The last day to score against.")]
_Calibrate = Annotated[
    bool,
    typer.Option(
        "--calibrate", help="Add MODEL-calibrated, which learns from earlier origins to hold 95%."
    ),
]
_CalibrationRun = Annotated[
    Path | None,
    typer.Option(
        "--calibrate", metavar="RUN", help="Apply what this run of backtest --calibrate learned."
    ),
]
_Truth = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="The counts to score on. Default: the newest in --data."),
]
_Against = Annotated[
    Path | None,
    typer.Option(metavar="SCORES.csv", help="Other forecasters' scores, to set beside ours."),
]
_Hub = Annotated[
    Path | None,
    typer.Option(
        metavar="FOLDER",
        help="A clone of a forecast hub, or its tasks.json. A forecast is written as a submission, "
        "and a backtest is set beside its teams. Without --data, its target data are used.",
    ),
]
_Round = Annotated[
    str | None,
    typer.Option(
        "--round",
        metavar="DATE",
        help="The hub's round. Default: the first to open after the data.",
    ),
]
_Locations = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="Location codes and populations, if not the hub's own."),
]
_Team = Annotated[str | None, typer.Option(metavar="NAME", help="Your team's name at the hub.")]
_SHOWN_REGIONS = 20


@dataclass(frozen=True)
class _Backtest(opt.ManyFits):
    model: _Models = None
    end: _End = None
    train: Annotated[
        int | None,
        typer.Option(
            metavar="DAYS",
            help="Give all models and bounds but adaptive and seasonal only these last days.",
        ),
    ] = None
    weeks: Annotated[int | None, typer.Option(metavar="N", help="Weeks ahead. Default: 4.")] = None
    target: Annotated[
        str | None, typer.Option(metavar="NAME", help="The hub's target, where it has several.")
    ] = None
    hub: _Hub = None
    locations: _Locations = None


@dataclass(frozen=True)
class _Forecast(_Backtest):
    end: _Origin = None
    holdout: _Holdout = None


def forecast(
    given: _Forecast,
    calibrate: _CalibrationRun = None,
    team: _Team = None,
    round_date: _Round = None,
) -> None:
    """Forecast the next weeks' cases and deaths, and write a report."""
    run = _run("forecast", given, calibration_run=calibrate, team=team, round=round_date)
    if 0 < len(run.regions) <= _SHOWN_REGIONS:
        from bayes_seir.report.wording import hindsight

        opt.note(f"{', '.join(key)}: {hindsight(found)}" for key, found in run.hindsight().items())
        for (region, model), latest in run.reproduction().items():
            print(f"{region}, {model}: {latest}", end="\n\n")
        for _, rows in run.headlines(dated=True).groupby("reference_date"):
            print(rows.loc[:, rows.ne("").any()].to_string(index=False))
    opt.note([f"The report is {written_report(run)}"])
    _finish(run, run.directory / "forecasts.csv")


def backtest(
    given: _Backtest,
    origins: _Origins = None,
    calibrate: _Calibrate = False,
    truth: _Truth = None,
    against: _Against = None,
) -> None:
    """Refit at past origins, score the forecasts against what followed, and write a report."""
    from bayes_seir.runs.study import parse_origins

    days = parse_origins(origins) if origins else None
    run = _run(
        "backtest", given, origins=days, calibrate=calibrate or None, truth=truth, against=against
    )
    if run.table("scores").empty:
        opt.note(["Nothing is scored: the data hold no whole week after any forecast's origin."])
    else:
        _print(run.table("scores_overall").drop(columns=["wis", "interval_score_95"]))
    if len(others := run.table("against")):
        print(f"\nOn the weeks that all share, relative to {others['baseline'].iloc[0]}:")
        _print(others[others["horizon"] == "all"].drop(columns=["horizon", "baseline"]))
    _finish(run, written_report(run))


def _print(table: pd.DataFrame) -> None:
    print(table.to_string(index=False, float_format="{:.3f}".format, na_rep=""))


def _run(command: str, given: _Backtest, **flags: Any) -> ForecastRun:
    from bayes_seir.runs.study import ForecastStudy

    flags |= given.flags() | {"command": command, "train": given.train, "target": given.target}
    flags |= {"hub": given.hub, "locations": given.locations, "weeks": given.weeks}
    study = ForecastStudy.load(given.study, flags)
    if "out" not in study.model_fields_set:
        study = study.model_copy(update={"out": Path(f"bayes-seir-{study.command}")})
    # Checked here as well, to refuse before pandas is imported.
    if study.hub is None:  # A hub may be where the data come from.
        study.selection(study.specs())

    from bayes_seir.runs.forecasts import run_forecasts

    return run_forecasts(study, opt.say)


def _finish(run: ForecastRun, result: Path) -> None:
    from bayes_seir.report.forecasting.verdict import shortfalls

    opt.note(shortfalls(run.table("calibration")))
    statuses = run.summary()["status"].value_counts()
    tally = ", ".join(f"{count} {status}" for status, count in statuses.items())
    opt.note([f"{tally}. {run.directory / 'summary.csv'} has each status and its reason."])
    print(result)
    if "failed" in statuses:
        raise typer.Exit(1)
