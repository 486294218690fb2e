"""A stored fit's draws, read for plotting."""

from dataclasses import dataclass

import h5py
import numpy as np
import pandas as pd
import xarray as xr

from bayes_seir.arrays import Floats
from bayes_seir.errors import InputError
from bayes_seir.posterior.diagnostics import scalars
from bayes_seir.report import wording
from bayes_seir.runs.store import POSTERIOR, StoredFit

_PREDICTIVE_DRAWS = 1000
_SHOWN = 6


@dataclass(frozen=True, eq=False)
class Draws:
    """`posterior` and `prior` hold each scalar as (chain, draw).

    `reports` has a row for each training report: `series`, `date`, `days`, `count`, and the 95%
    predictive bands `prior_lower`, `prior_upper`, `posterior_lower` and `posterior_upper`.
    """

    posterior: dict[str, Floats]
    prior: dict[str, Floats]
    energy: Floats
    diverging: np.ndarray
    reports: pd.DataFrame


def read_draws(fit: StoredFit) -> Draws:
    try:
        return _read(fit)
    except (OSError, KeyError):
        raise InputError(unreadable(fit)) from None


def _read(fit: StoredFit) -> Draws:
    """Through h5py, which is ten times as fast as opening the whole tree with xarray."""
    with h5py.File(fit.folder / POSTERIOR) as file:
        seen, stats = file["observed_data"], file["sample_stats"]
        date = seen["report_date"]
        coded = xr.Dataset({"date": ("report", date[()], {"units": _text(date.attrs["units"])})})
        reports = {
            "series": _values(seen["report_series"]),
            "date": xr.decode_cf(coded)["date"].values,
            "days": seen["report_days"][()],
            "count": seen["reports"][()],
        }
        for stage in ("prior", "posterior"):
            draws = file[f"{stage}_predictive/reports"][()].reshape(-1, len(date))
            thinned = np.sort(draws[:: max(len(draws) // _PREDICTIVE_DRAWS, 1)].T)
            band = np.quantile(thinned, [0.025, 0.975], axis=1)
            reports |= {f"{stage}_lower": band[0], f"{stage}_upper": band[1]}
        return Draws(
            scalars(_dataset(file["posterior"])),
            scalars(_dataset(file["prior"])),
            stats["energy"][()],
            stats["diverging"][()].astype(bool),
            pd.DataFrame(reports),
        )


def unreadable(fit: StoredFit) -> str:
    return f"{fit.folder / POSTERIOR} is damaged. Delete it and run the same command again."


def worth_plotting(measures: pd.DataFrame) -> list[str]:
    """The main parameters, and the one that mixed worst. `measures` is indexed by parameter."""
    names = [name for name in wording.MEANINGS if name in measures.index]
    names = [name for name in names if name not in ("omega", "growth_now")]
    worst = str(measures["r_hat"].fillna(np.inf).idxmax())
    return list(dict.fromkeys([*names[: _SHOWN - 2], worst, *names, *measures.index]))[:_SHOWN]


def _dataset(group: h5py.Group) -> xr.Dataset:
    arrays = {name: group[name] for name in group}
    coords = {name: _values(array) for name, array in arrays.items() if array.ndim == 1}
    variables = {}
    for name, array in arrays.items():
        if array.ndim > 1:
            further = [array.dims[k][0].name.rpartition("/")[2] for k in range(2, array.ndim)]
            variables[name] = (["chain", "draw", *further], array[()])
    return xr.Dataset(variables, coords)


def _values(array: h5py.Dataset) -> np.ndarray:
    return (array.asstr() if h5py.check_string_dtype(array.dtype) else array)[()]


def _text(attribute: bytes | str) -> str:
    return attribute.decode() if isinstance(attribute, bytes) else attribute
