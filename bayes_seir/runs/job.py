"""One region and model, from counts to finished files. It touches no disk, so it runs anywhere."""

import threading
from dataclasses import asdict, dataclass
from typing import Any

from bayes_seir.runs.files import csv_text
from bayes_seir.runs.store import POSTERIOR
from bayes_seir.series.quality import findings
from bayes_seir.study.setup import Setup
from bayes_seir.study.specs import ModelSpec

_NETCDF_LOCK = threading.Lock()
"""The netCDF library is not safe for threads."""


@dataclass(frozen=True)
class Job:
    setup: Setup
    spec: ModelSpec
    seed: int
    timeout: float | None
    key: str


def run_job(job: Job) -> tuple[dict[str, Any], dict[str, bytes]]:
    """The fit's record, and its files by name."""
    # Imported here, so that a run with nothing left to fit never loads PyMC.
    from bayes_seir.evaluation.comparison.estimates import side_by_side
    from bayes_seir.evaluation.comparison.held_out import compare_fit
    from bayes_seir.evaluation.comparison.loo import pointwise_loo
    from bayes_seir.evaluation.forecasting.rates import rates
    from bayes_seir.posterior.fit import fit_setup

    fit = fit_setup(job.setup, job.spec, job.seed, job.timeout)
    estimates = side_by_side(fit)
    comparison = compare_fit(fit, estimates.map)
    tables = {
        "envelopes": comparison.envelopes,
        "comparison": comparison.scores,
        "widths": comparison.widths,
        "new_counts": comparison.new_counts,
        "parameters": estimates.parameters,
        "point_fits": estimates.curves,
        "pointwise_loo": pointwise_loo(fit.trace),
    }
    if job.spec.drifts:
        tables["rates"] = rates(fit).reset_index()
    files = {
        f"{name}.csv": csv_text(table).encode() for name, table in tables.items() if len(table)
    }
    with _NETCDF_LOCK:
        files[POSTERIOR] = bytes(fit.trace.to_netcdf(engine="netcdf4"))
    record = fit.to_dict() | {
        "kind": job.spec.kind,
        "fitted_from": fit.setup.settings.start,
        "spec": job.spec.model_dump(mode="json", exclude_unset=True),
        "setup": describe(job.setup),
        "bounds": comparison.details,
        "point_fits": estimates.statistics,
    }
    return record, files


def describe(setup: Setup) -> dict[str, Any]:
    """What the report says about a region, whichever model was fitted to it."""
    return {
        "source": setup.counts.source,
        "preset": setup.preset,
        "settings": setup.settings.model_dump(mode="json"),
        "last_training_day": setup.counts.dates[setup.origin].date(),
        "lockdowns": setup.lockdowns(),
        "notes": [*setup.counts.notes, *setup.notes],
        "findings": [asdict(finding) for finding in findings(setup.counts)],
    }
