"""What is kept of a fit: its record, and its files by name."""

import threading
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_seir.evaluation.comparison.estimates import side_by_side
from bayes_seir.evaluation.comparison.held_out import compare_fit
from bayes_seir.evaluation.comparison.loo import pointwise_loo
from bayes_seir.evaluation.forecasting.rates import rates
from bayes_seir.posterior.fit import Fit
from bayes_seir.runs.files import csv_text
from bayes_seir.runs.store import POSTERIOR
from bayes_seir.series.quality import findings
from bayes_seir.study.setup import Setup

Results = tuple[dict[str, Any], dict[str, bytes]]

_NETCDF_LOCK = threading.Lock()
"""The netCDF library is not safe for threads."""

_WORTH_PACKING = 8192
"""Bytes. A packed array has an index of its own, which a smaller one does not repay."""


def sampled(fit: Fit, **tables: pd.DataFrame) -> Results:
    """The posterior alone, and any further `tables`."""
    tables = {
        "parameters": fit.summary().drop(columns="status").reset_index(),
        "pointwise_loo": pointwise_loo(fit.trace),
    } | tables
    if fit.spec.drifts:
        tables["rates"] = rates(fit).reset_index()
    files = {
        f"{name}.csv": csv_text(table).encode() for name, table in tables.items() if len(table)
    }
    record = fit.to_dict() | {
        "kind": fit.spec.kind,
        "fitted_from": fit.setup.settings.start,
        "spec": fit.spec.model_dump(mode="json", exclude_unset=True),
        "setup": _describe(fit.whole),
    }
    return record, files | {POSTERIOR: netcdf(fit.trace)}


def compared(fit: Fit) -> Results:
    """The posterior, with the bounds and the point estimates beside it."""
    comparison, estimates = compare_fit(fit), side_by_side(fit)
    record, files = sampled(
        fit,
        envelopes=comparison.envelopes,
        comparison=comparison.scores,
        widths=comparison.widths,
        parameters=estimates.parameters,
        point_fits=estimates.curves,
    )
    return record | {"bounds": comparison.details, "point_fits": estimates.statistics}, files


def netcdf(trace: xr.DataTree) -> bytes:
    """Every value exactly, packed by the filters that any netCDF reader has."""
    encoding = {
        node.path: {
            name: _packing(array.values, counts=node.path.endswith("_predictive"))
            for name, array in node.data_vars.items()
            if array.nbytes >= _WORTH_PACKING and array.dtype.kind in "iuf"
        }
        for node in trace.subtree
    }
    with _NETCDF_LOCK:
        return bytes(trace.to_netcdf(engine="netcdf4", encoding=encoding))


def _packing(values: np.ndarray, counts: bool) -> dict[str, Any]:
    # The draws of a few neighbouring reports share their leading bytes.
    chunks = (*values.shape[:2], *(min(size, 8) for size in values.shape[2:]))
    packing = {"zlib": True, "complevel": 2, "shuffle": True, "chunksizes": chunks}
    if counts and values.dtype.kind == "f":
        with np.errstate(invalid="ignore"):
            if np.array_equal(values, values.astype(np.int32)):
                return packing | {"dtype": np.int32, "_FillValue": None}
    return packing


def _describe(setup: Setup) -> dict[str, Any]:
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
