"""What is kept of a fit: its record, and its files by name."""

import threading
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_seir.evaluation.comparison.estimates import side_by_side
from bayes_seir.evaluation.comparison.guarantees import paper_bounds
from bayes_seir.evaluation.comparison.held_out import compare_fit
from bayes_seir.evaluation.comparison.loo import pointwise_loo
from bayes_seir.evaluation.forecasting.rates import rates
from bayes_seir.posterior.fit import Fit, family_of
from bayes_seir.posterior.predict import Predictor
from bayes_seir.runs.files import csv_files
from bayes_seir.runs.restore import setup_text
from bayes_seir.runs.store import POSTERIOR, SETUP, Results
from bayes_seir.series.cleaning.quality import findings
from bayes_seir.study.setup import Setup
from bayes_seir.study.specs import ModelSpec

_NETCDF_LOCK = threading.Lock()
"""The netCDF library is not safe for threads."""

_PACKED: dict[str, Any] = {"zlib": True, "complevel": 2, "shuffle": True}
_WORTH_PACKING = 8192
"""Bytes. A packed array has an index of its own, which a smaller one does not repay."""


def sampled(fit: Fit, **tables: pd.DataFrame) -> Results:
    """The posterior alone, and any further `tables`."""
    tables = {
        "parameters": fit.summary().drop(columns="status").reset_index(),
        "pointwise_loo": pointwise_loo(fit.trace),
    } | tables
    by_date, latest = rates(fit)
    tables["rates"] = by_date.reset_index()
    record = fit.to_dict() | {
        "kind": fit.spec.kind,
        "steps": fit.steps,
        "reproduction": latest,
        "fitted_from": fit.setup.settings.start,
        "spec": fit.spec.model_dump(mode="json", exclude_unset=True, by_alias=True)
        | {"kind": fit.spec.kind},
        "setup": _describe(replace(fit.whole, notes=fit.setup.notes), fit.spec),
    }
    return record, csv_files(**tables) | {
        SETUP: setup_text(fit).encode(),
        POSTERIOR: netcdf(fit.trace),
    }


def compared(fit: Fit, **tables: pd.DataFrame) -> Results:
    """The posterior, with the bounds and the point estimates beside it."""
    estimates = side_by_side(fit)
    comparison = compare_fit(fit, estimates.map)
    record, files = sampled(
        fit,
        envelopes=comparison.envelopes,
        comparison=comparison.scores,
        widths=comparison.widths,
        new_counts=comparison.new_counts,
        parameters=estimates.parameters,
        point_fits=estimates.curves,
        **tables,
    )
    return record | {"bounds": comparison.details, "point_fits": estimates.statistics}, files


def rehearse(setup: Setup, spec: ModelSpec) -> None:
    """Compile the kernels that follow sampling, by a little of their work on draws of the prior."""
    family, rng = family_of(spec), np.random.default_rng(0)
    seen = family.observe(family.window(setup))
    prior = Predictor(family, seen, family.prior(seen, 2, rng))
    prior.replicate(moments := prior.moments(), rng)
    prior.log_likelihood(moments)
    prior.hindcast(rng)
    if setup.settings.holdout and spec.equations.restarts:
        _ = paper_bounds(setup, spec.kind).details


def netcdf(trace: xr.DataTree) -> bytes:
    """Every value exactly, packed by the filters that any netCDF reader has."""
    groups = {name: node.to_dataset() for name, node in trace.children.items()}
    for name in groups.keys() & {"prior_predictive", "posterior_predictive"}:
        groups[name] = groups[name].map(_whole_if_exact, keep_attrs=True)
    encoding = {
        f"/{name}": {
            # The draws of a few neighbouring reports share their leading bytes.
            key: _PACKED | {"chunksizes": (*array.shape[:2], *np.minimum(array.shape[2:], 8))}
            for key, array in group.data_vars.items()
            if array.nbytes >= _WORTH_PACKING and array.dtype.kind in "iuf"
        }
        for name, group in groups.items()
    }
    tree = xr.DataTree.from_dict({"/": trace.to_dataset(), **groups})
    with _NETCDF_LOCK:
        return bytes(tree.to_netcdf(engine="netcdf4", encoding=encoding))


def _whole_if_exact(counts: xr.DataArray) -> xr.DataArray:
    with np.errstate(invalid="ignore"):
        whole = counts.astype(np.int32)
    return whole if counts.dtype.kind == "f" and np.array_equal(whole, counts) else counts


def _describe(setup: Setup, spec: ModelSpec) -> dict[str, Any]:
    """What the report says about a region, whichever model was fitted to it."""
    # A model with observations of its own misses none of the papers' series.
    found = [f for f in findings(setup.counts) if spec.equations.restarts or f.kind != "absent"]
    return {
        "source": setup.counts.source,
        "preset": setup.preset,
        "settings": setup.settings.model_dump(mode="json"),
        "last_training_day": setup.counts.dates[setup.origin].date(),
        "lockdowns": setup.lockdowns(),
        "notes": [*setup.counts.notes, *setup.notes],
        "findings": [asdict(finding) for finding in found],
    }
