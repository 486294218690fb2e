"""`bayes-seir forecast` and `bayes-seir backtest`."""

from __future__ import annotations

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from bayes_seir.cli import options as opt

if TYPE_CHECKING:
    from bayes_seir.runs.forecast_store import ForecastRun

_Models = Annotated[
    list[str] | None,
    typer.Option(
        "--model",
        help="adaptive (the default), another model or TOML file, or an interval predictor: "
        "published, tight. Repeatable.",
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
_SHOWN_REGIONS = 20


def forecast(
    data: opt.Data = None,
    region: opt.Regions = None,
    model: _Models = None,
    preset: opt.Preset = None,
    start: opt.Start = None,
    end: _Origin = None,
    holdout: _Holdout = None,
    seed: opt.Seed = None,
    out: opt.Out = None,
    column: opt.Columns = None,
    where: opt.Where = None,
    sets: opt.Sets = None,
    jobs: opt.Jobs = None,
    scheduler: opt.Scheduler = None,
    timeout: opt.Timeout = None,
) -> None:
    """Forecast the next four weeks' cases and deaths, in the forecast hubs' format."""
    run = _run(
        command="forecast",
        data=data,
        regions=region,
        models=model,
        preset=preset,
        columns=opt.pairs(column, "--column"),
        settings=opt.settings(
            sets, start=start, end=end, holdout=holdout, where=opt.choices(where)
        ),
        seed=seed,
        out=out or Path("bayes-seir-forecast"),
        jobs=jobs,
        scheduler=scheduler,
        timeout=timeout,
    )
    if 0 < len(run.regions) <= _SHOWN_REGIONS:
        print(run.headlines().to_string(index=False))
    _finish(run, run.directory / "forecasts.csv")


def backtest(
    origins: _Origins = None,
    data: opt.Data = None,
    region: opt.Regions = None,
    model: _Models = None,
    preset: opt.Preset = None,
    start: opt.Start = None,
    end: _End = None,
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
    from bayes_seir.runs.outlook import parse_origins

    run = _run(
        command="backtest",
        origins=parse_origins(origins or ()),
        data=data,
        regions=region,
        models=model,
        preset=preset,
        columns=opt.pairs(column, "--column"),
        settings=opt.settings(sets, start=start, end=end, where=opt.choices(where)),
        seed=seed,
        out=out or Path("bayes-seir-backtest"),
        jobs=jobs,
        scheduler=scheduler,
        timeout=timeout,
    )
    from bayes_seir.evaluation.forecasting.scores import summarise
    from bayes_seir.report.forecasting.backtest import write_report

    if run.scores.empty:
        opt.note(["Nothing is scored: the data hold no whole week after any forecast's origin."])
    else:
        table = summarise(run.scores).drop(columns=["wis", "interval_score_95"])
        print(table.to_string(index=False, float_format="{:.3f}".format, na_rep=""))
    _finish(run, write_report(run))


def _run(**flags: Any) -> ForecastRun:
    from bayes_seir.runs.outlook import Outlook
    from bayes_seir.study.settings import validate

    given = {key: value for key, value in flags.items() if value not in (None, [])}
    outlook = validate(Outlook, given, "Options")
    # Checked here as well, to refuse before pandas is imported.
    outlook.selection(), outlook.forecasters()

    from bayes_seir.runs.forecasts import run_forecasts

    return run_forecasts(outlook, lambda line: print(line, file=sys.stderr))


def _finish(run: ForecastRun, result: Path) -> None:
    statuses = run.summary["status"].value_counts()
    tally = ", ".join(f"{count} {status}" for status, count in statuses.items())
    opt.note([f"{tally}. {run.directory / 'summary.csv'} has each status and its reason."])
    print(result)
    if "failed" in statuses:
        raise typer.Exit(1)
