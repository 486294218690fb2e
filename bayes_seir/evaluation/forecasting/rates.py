"""R(t), growth and doubling time by date, from a fit of `adaptive`."""

from __future__ import annotations

from typing import TYPE_CHECKING, cast

import numpy as np
import pandas as pd

from bayes_seir.arrays import Floats
from bayes_seir.errors import InputError

if TYPE_CHECKING:
    from bayes_seir.posterior.adaptive.model import Adaptive
    from bayes_seir.posterior.fit import Fit

_ENDS = {"": 0.5, "_lower": 0.025, "_upper": 0.975}


def rates(fit: Fit) -> pd.DataFrame:
    """Medians on each training day, with 95% bands in the columns `…_lower` and `…_upper`.

    Dates are those of the reports, which trail infection. The columns are:

    - `reproduction_number`: βS/(Nσ), for a generation interval of 1/σ days.
    - `growth_rate`: of new cases, a day.
    - `doubling_time`, `halving_time`: in days; infinite where cases move the other way.
    - `probability_growing`, and the fit's `status`.
    """
    if not fit.spec.drifts:
        raise InputError(f"Rates by date need the adaptive model; {fit.spec.name} has fixed ones.")
    sigma = fit.posterior["sigma"].to_numpy().reshape(-1, 1)
    predictor = fit._predictor
    contact = cast("Adaptive", predictor.family).contact(predictor.draws, predictor.observations)
    growth = np.log1p(contact - sigma)
    middle, lower, upper = _band(growth)
    bands = {
        "reproduction_number": _band(contact / sigma),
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


def _band(draws: Floats) -> list[Floats]:
    return list(np.quantile(np.sort(np.ascontiguousarray(draws.T)), [*_ENDS.values()], axis=1))


def _doubling(growth: Floats) -> Floats:
    return np.divide(np.log(2), growth, out=np.full(len(growth), np.inf), where=growth > 0)
