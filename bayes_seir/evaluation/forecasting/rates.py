"""R(t), growth and doubling time by date, from a posterior."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np
import pandas as pd

from bayes_seir.arrays import Floats
from bayes_seir.dynamics.reproduction import effective_numbers, infection_of
from bayes_seir.study.lags import LAGS, in_words, probabilities

if TYPE_CHECKING:
    from bayes_seir.posterior.adaptive.model import Adaptive
    from bayes_seir.posterior.fit import Fit

_ENDS = {"": 0.5, "_lower": 0.025, "_upper": 0.975}

_DRAWS = 1000
"""About as many as are independent. Each costs a matrix for every day."""

_MANY_INFECTED = 20
"""Compartments. With more, a quarter of those draws must do."""


class Rates(NamedTuple):
    """The `table` of `rates.csv`, and the `latest` informed R in words, with its assumptions."""

    table: pd.DataFrame
    latest: str


class _Estimate(NamedTuple):
    """Draws of R (draws, days), the `_band` of growth, and what they assume, in words."""

    numbers: Floats
    growth: Floats
    assumed: str
    informed: np.ndarray | bool = True
    converged: bool = True


def rates(fit: Fit) -> Rates:
    """Medians on each training day, with 95% bands in the columns `…_lower` and `…_upper`.

    They are empty for a model that has no R(t). Growth is what it would be, were that day's rates
    and susceptibles to stay. A doubling or halving time is infinite where cases move the other way.
    """
    if infection_of(fit.spec.equations).undefined:
        return Rates(pd.DataFrame(), "")
    lags = any(getattr(fit.setup.settings, name) for name in LAGS)
    estimate = _of_flows if fit.spec.family != "curves" else _of_renewal if lags else _of_curves
    numbers, growth, assumed, known, converged = estimate(fit)
    if not np.isfinite(numbers).all():
        return Rates(pd.DataFrame(), "")
    status = fit.status if converged else "unconverged"
    bands = {
        "reproduction_number": _band(numbers),
        "growth_rate": growth,
        "doubling_time": _doubling(growth[[0, 2, 1]]),
        "halving_time": _doubling(-growth),
    }
    columns = {
        name + end: curve
        for name, band in bands.items()
        for end, curve in zip(_ENDS, band, strict=True)
    }
    table = pd.DataFrame(columns, index=fit.setup.training.dates[1:].rename("date"))
    table = table.assign(
        probability_growing=(numbers > 1).mean(axis=0), status=status, informed=known
    )
    return Rates(table, f"{_latest(table)} This assumes {assumed}.")


def informed(table: pd.DataFrame) -> pd.Series:
    """Which rows of a stored table the reports inform. Earlier releases marked none as not."""
    return table.get("informed", pd.Series(True, table.index)).astype(bool)


def _of_flows(fit: Fit) -> _Estimate:
    """By the next-generation matrix."""
    large = len(infection_of(fit.spec.equations).infected) > _MANY_INFECTED
    count = _DRAWS // 4 if large else _DRAWS
    draws = {name: x[:: max(len(x) // count, 1)] for name, x in fit._predictor.draws.items()}
    courses = replace(fit._predictor, draws=draws).hindcast(np.random.default_rng(fit.seed))
    numbers, growth = effective_numbers(courses.system, courses.values, courses.columns)
    return _Estimate(numbers, _band(growth), "the model's own flows and rates")


def _of_curves(fit: Fit) -> _Estimate:
    """βS/(Nσ), by date of report."""
    sigma, predictor = fit.posterior["sigma"].to_numpy().reshape(-1, 1), fit._predictor
    contact = cast("Adaptive", predictor.family).contact(predictor.draws, predictor.observations)
    assumed = (
        f"an exponential generation time of {1 / np.median(sigma):.1f} days and no delay, and "
        "leans towards 1 in the last week. For an R by date of infection, set generation_time "
        "and report_delay"
    )
    return _Estimate(contact / sigma, _band(np.log1p(contact - sigma)), assumed)


def _of_renewal(fit: Fit) -> _Estimate:
    """From the fit's own reports of cases. Without a generation time, it has the model's."""
    from bayes_seir.posterior.renewal import Renewal, growth_rate

    seen, settings = fit._predictor.observations, fit.setup.settings
    own, days = seen.spans[:, 0] == 0, np.arange(fit.setup.origin)
    _, first, last = seen.spans[own].T[..., None]
    (share, power), revisions = fit._predictor.family.shares(seen)[:, own], seen.revisions
    sigma = float(fit.posterior["sigma"].median())
    geometric = 0.0, *(sigma * (1 - sigma) ** np.arange(200))
    model = Renewal(
        seen.counts[own].astype(float),
        ((first <= days) & (days < last)).astype(float),
        fit.setup.training.dates[1:].day_of_week.to_numpy(),
        fit.spec.options["weekday_sd"],
        np.array([np.log(share) + power * revisions.mean[0, 0], power * revisions.spread[0, 0]]),
        probabilities(settings.generation_time or geometric, 1),
        probabilities(settings.report_delay or (1.0,), 0),
    )
    draws, known, converged = model.sample(np.random.default_rng(fit.seed))
    numbers = draws.reshape(-1, len(days))
    growth = np.vectorize(growth_rate, excluded={1})(np.log(_band(numbers)), model.generation)
    assumed = f"a generation time of {in_words(model.generation)}, and " + (
        f"{in_words(model.delay)} from infection to report. Its date is that of infection"
        if settings.report_delay
        else "no report_delay. Its date is that of the reports, which trail infection"
    )
    return _Estimate(numbers, growth, assumed, known, converged)


def _latest(table: pd.DataFrame) -> str:
    if not table["informed"].any():
        return "The reports inform R on no day: they are too few, or cover less than the delay."
    day = table.index[table["informed"]][-1]
    middle, lower, upper = (table.loc[day, f"reproduction_number{end}"] for end in _ENDS)
    text = f"R was {middle:.2f} (95%: {lower:.2f} to {upper:.2f}) on {day:%Y-%m-%d}"
    if day < table.index[-1]:
        text += ", the last day that the reports inform"
    return text + (
        "." if table["status"].iloc[0] == "ok" else ". It is unconverged: do not use it."
    )


def _band(draws: Floats) -> Floats:
    return np.quantile(np.sort(np.ascontiguousarray(draws.T)), [*_ENDS.values()], axis=1)


def _doubling(growth: Floats) -> Floats:
    return np.divide(np.log(2), growth, out=np.full(growth.shape, np.inf), where=growth > 0)
