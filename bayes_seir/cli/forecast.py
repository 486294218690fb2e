"""`bayes-seir forecast` and `bayes-seir backtest`."""

from __future__ import annotations

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from bayes_seir.cli import options as opt

if TYPE_CHECKING:
    import pandas as pd

    from bayes_seir.runs.forecast_store import ForecastRun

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
_Train = Annotated[
    int | None,
    typer.Option(
        metavar="DAYS",
        help="Give every model with fixed rates, and all bounds, only these last days.",
    ),
]
_Study = Annotated[
    Path | None, typer.Argument(help="A TOML file of these options. Flags override it.")
]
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
    Path | None, typer.Option(metavar="tasks.json", help="Write a submission that this hub allows.")
]
_Target = Annotated[
    str | None, typer.Option(metavar="NAME", help="The hub's target, where it has several.")
]
_Locations = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="The hub's location codes. The US states' are known."),
]
_Team = Annotated[str | None, typer.Option(metavar="NAME", help="Your team's name at the hub.")]
_SHOWN_REGIONS = 20


def forecast(
    study: _Study = None,
    data: opt.Data = None,
    region: opt.Regions = None,
    model: _Models = None,
    pool: opt.Pool = None,
    preset: opt.Preset = None,
    start: opt.Start = None,
    end: _Origin = None,
    holdout: _Holdout = None,
    train: _Train = None,
    calibrate: _CalibrationRun = None,
    hub: _Hub = None,
    target: _Target = None,
    locations: _Locations = None,
    team: _Team = None,
    seed: opt.Seed = None,
    out: opt.Out = None,
    column: opt.Columns = None,
    where: opt.Where = None,
    sets: opt.Sets = None,
    jobs: opt.Jobs = None,
    scheduler: opt.Scheduler = None,
    timeout: opt.Timeout = None,
) -> None:
    """Forecast the next four weeks' cases and deaths, and write a report."""
    run = _run(
        study,
        command="forecast",
        train=train,
        calibration_run=calibrate,
        hub=hub,
        target=target,
        locations=locations,
        team=team,
        data=data,
        regions=region,
        models=model,
        pool=pool,
        preset=preset,
        columns=opt.pairs(column, "--column"),
        settings=opt.settings(
            sets, start=start, end=end, holdout=holdout, where=opt.choices(where)
        ),
        seed=seed,
        out=out,
        jobs=jobs,
        scheduler=scheduler,
        timeout=timeout,
    )
    if 0 < len(run.regions) <= _SHOWN_REGIONS:
        print(run.headlines().to_string(index=False))
    from bayes_seir.report.forecasting.writing import write_forecast_report

    opt.note([f"The report is {write_forecast_report(run)}"])
    _finish(run, run.directory / "forecasts.csv")


def backtest(
    study: _Study = None,
    origins: _Origins = None,
    data: opt.Data = None,
    region: opt.Regions = None,
    model: _Models = None,
    pool: opt.Pool = None,
    preset: opt.Preset = None,
    start: opt.Start = None,
    end: _End = None,
    train: _Train = None,
    calibrate: _Calibrate = False,
    truth: _Truth = None,
    against: _Against = None,
    target: _Target = None,
    seed: opt.Seed = None,
    out: opt.Out = None,
    column: opt.Columns = None,
    where: opt.Where = None,
    sets: opt.Sets = None,
    jobs: opt.Jobs = None,
    scheduler: opt.Scheduler = None,
    timeout: opt.Timeout = None,
) -> None:
    """Refit at past origins, score the forecasts against what followed, and write a report."""
    from bayes_seir.runs.forecast_study import parse_origins

    run = _run(
        study,
        command="backtest",
        origins=origins and parse_origins(origins),
        train=train,
        calibrate=calibrate or None,
        truth=truth,
        against=against,
        target=target,
        data=data,
        regions=region,
        models=model,
        pool=pool,
        preset=preset,
        columns=opt.pairs(column, "--column"),
        settings=opt.settings(sets, start=start, end=end, where=opt.choices(where)),
        seed=seed,
        out=out,
        jobs=jobs,
        scheduler=scheduler,
        timeout=timeout,
    )
    from bayes_seir.report.forecasting.writing import write_forecast_report

    if run.table("scores").empty:
        opt.note(["Nothing is scored: the data hold no whole week after any forecast's origin."])
    else:
        _print(run.table("scores_overall").drop(columns=["wis", "interval_score_95"]))
    if len(others := run.table("against")):
        print(f"\nOn the weeks that all share, relative to {others['baseline'].iloc[0]}:")
        _print(others[others["horizon"] == "all"].drop(columns=["horizon", "baseline"]))
    _finish(run, write_forecast_report(run))


def _print(table: pd.DataFrame) -> None:
    print(table.to_string(index=False, float_format="{:.3f}".format, na_rep=""))


def _run(file: Path | None, **flags: Any) -> ForecastRun:
    from bayes_seir.runs.forecast_study import ForecastStudy
    from bayes_seir.runs.study import load_options

    given = {key: None if value == [] else value for key, value in flags.items()}
    study = load_options(ForecastStudy, file, given)
    if "out" not in study.model_fields_set:
        study = study.model_copy(update={"out": Path(f"bayes-seir-{study.command}")})
    # Checked here as well, to refuse before pandas is imported.
    study.selection(), study.forecasters()

    from bayes_seir.runs.forecasts import run_forecasts

    return run_forecasts(study, lambda line: print(line, file=sys.stderr))


def _finish(run: ForecastRun, result: Path) -> None:
    from bayes_seir.report.forecasting.verdict import shortfalls

    opt.note(shortfalls(run.table("calibration")))
    statuses = run.summary()["status"].value_counts()
    tally = ", ".join(f"{count} {status}" for status, count in statuses.items())
    opt.note([f"{tally}. {run.directory / 'summary.csv'} has each status and its reason."])
    print(result)
    if "failed" in statuses:
        raise typer.Exit(1)
