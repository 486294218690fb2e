"""R(t), growth and doubling time by date, from a posterior."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, cast

import numpy as np
import pandas as pd

from bayes_seir.arrays import Floats
from bayes_seir.dynamics.reproduction import effective_numbers, infection_of

if TYPE_CHECKING:
    from bayes_seir.posterior.adaptive.model import Adaptive
    from bayes_seir.posterior.fit import Fit

_ENDS = {"": 0.5, "_lower": 0.025, "_upper": 0.975}

_DRAWS = 1000
"""About as many as are independent. Each costs a matrix for every day."""


def rates(fit: Fit) -> pd.DataFrame:
    """Medians on each training day, with 95% bands in the columns `…_lower` and `…_upper`.

    It is empty for a model that has no R(t). The columns are:

    - `reproduction_number`: from the next-generation matrix. In `adaptive` it is βS/(Nσ), for a
      generation interval of 1/σ days, and its dates are those of the reports.
    - `growth_rate`: a day, were that day's rates and susceptibles to stay.
    - `doubling_time`, `halving_time`: in days; infinite where cases move the other way.
    - `probability_growing`, and the fit's `status`.
    """
    if infection_of(fit.spec.equations).undefined:
        return pd.DataFrame()
    numbers, growth = _of_curves(fit) if fit.spec.family == "curves" else _of_flows(fit)
    if not np.isfinite(numbers).all():
        return pd.DataFrame()
    middle, lower, upper = _band(growth)
    bands = {
        "reproduction_number": _band(numbers),
        "growth_rate": [middle, lower, upper],
        "doubling_time": [_doubling(rate) for rate in (middle, upper, lower)],
        "halving_time": [_doubling(-rate) for rate in (middle, lower, upper)],
    }
    columns = {
        name + end: curve
        for name, band in bands.items()
        for end, curve in zip(_ENDS, band, strict=True)
    }
    table = pd.DataFrame(columns, index=fit.setup.training.dates[1:].rename("date"))
    return table.assign(probability_growing=(growth > 0).mean(axis=0), status=fit.status)


def _of_curves(fit: Fit) -> tuple[Floats, Floats]:
    sigma, predictor = fit.posterior["sigma"].to_numpy().reshape(-1, 1), fit._predictor
    contact = cast("Adaptive", predictor.family).contact(predictor.draws, predictor.observations)
    return contact / sigma, np.log1p(contact - sigma)


def _of_flows(fit: Fit) -> tuple[Floats, Floats]:
    draws = {name: x[:: max(len(x) // _DRAWS, 1)] for name, x in fit._predictor.draws.items()}
    courses = replace(fit._predictor, draws=draws).hindcast(np.random.default_rng(fit.seed))
    return effective_numbers(courses.system, courses.values, courses.columns)


def _band(draws: Floats) -> list[Floats]:
    return list(np.quantile(np.sort(np.ascontiguousarray(draws.T)), [*_ENDS.values()], axis=1))


def _doubling(growth: Floats) -> Floats:
    return np.divide(np.log(2), growth, out=np.full(len(growth), np.inf), where=growth > 0)
