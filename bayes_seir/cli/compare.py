"""`bayes-seir compare`, and the commands that work on the run that it stores."""

import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from bayes_seir.cli import options as opt

_Run = Annotated[
    Path,
    typer.Argument(metavar="RUN", help="A folder that compare, fit, forecast or backtest wrote."),
]
_SHOWN = ["region", "model", "status", "r_hat_max", "ess_bulk_min", "ess_tail_min", "divergences"]


def compare(
    study: Annotated[
        Path | None, typer.Argument(help="A TOML file of these options. Flags override it.")
    ] = None,
    data: opt.Data = None,
    region: opt.Regions = None,
    model: opt.Models = None,
    pool: opt.Pool = None,
    preset: opt.Preset = None,
    start: opt.Start = None,
    end: opt.End = None,
    holdout: opt.Holdout = None,
    seed: opt.Seed = None,
    out: opt.Out = None,
    column: opt.Columns = None,
    where: opt.Where = None,
    sets: opt.Sets = None,
    jobs: opt.Jobs = None,
    scheduler: opt.Scheduler = None,
    timeout: opt.Timeout = None,
) -> None:
    """Fit posteriors, set their credible bands against guaranteed bounds, and write a report."""
    from bayes_seir.runs.study import load_study

    flags = {
        "data": data,
        "regions": region or None,
        "models": model or None,
        "pool": pool or None,
        "preset": preset,
        "columns": opt.pairs(column, "--column"),
        "settings": opt.settings(
            sets, start=start, end=end, holdout=holdout, where=opt.choices(where)
        ),
        "seed": seed,
        "out": out,
        "jobs": jobs,
        "scheduler": scheduler,
        "timeout": timeout,
    }
    settled = load_study(study, flags)
    # Checked here as well, to refuse before pandas is imported.
    settled.selection(), settled.specs()

    from bayes_seir.runs.compare import run_study
    from bayes_seir.runs.processes import keeping_helpers

    with keeping_helpers():
        run = run_study(settled, lambda line: print(line, file=sys.stderr))
        summary = run.summary()
        print(summary[_SHOWN].to_string(index=False, float_format="{:.4g}".format, na_rep=""))
        _report(run)
    if (summary["status"] == "failed").any():
        raise typer.Exit(1)


def report(run: _Run) -> None:
    """Write a stored run's report again, with no refit."""
    from bayes_seir.runs.store import open_run

    _report(open_run(run))


def _report(stored: Any) -> None:
    from bayes_seir.runs.processes import cores
    from bayes_seir.runs.store import Run

    if isinstance(stored, Run):
        from bayes_seir.report.comparison.writing import write_report

        print(write_report(stored, cores()))
    else:
        from bayes_seir.report.forecasting.writing import write_forecast_report

        print(write_forecast_report(stored))
