"""`bayes-seir compare`, and the commands that work on the run that it stores."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from bayes_seir.cli import options as opt
from bayes_seir.errors import InputError

if TYPE_CHECKING:
    from bayes_seir.runs.store import StoredRun

_Run = Annotated[
    Path,
    typer.Argument(metavar="RUN", help="A folder that compare, fit, forecast or backtest wrote."),
]
_SHOWN = ["region", "model", "status", "r_hat_max", "ess_bulk_min", "ess_tail_min", "divergences"]


@dataclass(frozen=True)
class _Options(opt.ManyFits):
    holdout: opt.Holdout = None


def compare(given: _Options) -> None:
    """Fit posteriors, set their credible bands against guaranteed bounds, and write a report."""
    from bayes_seir.runs.study import Study

    settled = Study.load(given.study, given.flags())
    # Checked here as well, to refuse before pandas is imported.
    settled.selection(settled.specs())

    from bayes_seir.runs.compare import run_study
    from bayes_seir.runs.processes import keeping_helpers

    with keeping_helpers():
        run = run_study(settled, opt.say)
        summary = run.summary()
        print(summary[_SHOWN].to_string(index=False, float_format="{:.4g}".format, na_rep=""))
        print(written_report(run))
    if (summary["status"] == "failed").any():
        raise typer.Exit(1)


def report(run: _Run) -> None:
    """Write a stored run's report again, with no refit."""
    from bayes_seir.runs.store import open_run

    print(written_report(open_run(run)))


def written_report(stored: StoredRun) -> Path:
    from bayes_seir.runs.files import locked
    from bayes_seir.runs.processes import cores
    from bayes_seir.runs.store import ForecastRun, Run

    with locked(stored.directory):
        if isinstance(stored, Run):
            from bayes_seir.report.comparison.writing import write_report

            return write_report(stored, cores())
        if isinstance(stored, ForecastRun):
            from bayes_seir.report.forecasting.writing import write_forecast_report

            return write_forecast_report(stored)
    raise InputError(
        f"{stored.directory} holds scenarios, whose report is drawn with them. Run scenario again."
    )
