"""What a scenario leads to: peaks, totals and capacities, among the draws and within a box."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from bayes_seir.arrays import Floats
from bayes_seir.bounds.analysis import peaks
from bayes_seir.bounds.enclose import Enclosure, enclose_with_rises
from bayes_seir.evaluation.comparison.envelopes import LEVEL
from bayes_seir.evaluation.scenarios.horizon import Guarantee, Horizon, Output, Scenario

TAILS = (round((1 - LEVEL) / 2, 9), 0.5, round((1 + LEVEL) / 2, 9))
DAYS = ("peak_day", "first_day_over")
"""The measures that are days, counted from the last fitted one."""

Ends = tuple[float, float, float]
"""Lower, middle and upper. A probability has only its middle, and bounds have none."""


@dataclass(frozen=True, eq=False)
class Outcome:
    """One quantity under one scenario, in one envelope.

    Attributes:
        curve: (3, `Horizon.ahead`).
        totals: Of a flow or a total, over those days: each draw's, or the two bounds.
        verdict, through: Of bounds: against the capacity, and the last day that is proven.
    """

    curve: Floats
    measures: dict[str, Ends] = field(default_factory=dict)
    totals: Floats | None = None
    verdict: str | None = None
    through: int | None = None

    def against(self, unchanged: Outcome) -> Outcome:
        """With what it averts: draw by draw, or between any two courses of a box."""
        if self.totals is None or unchanged.totals is None:
            return self
        if self.through is None:
            averted = _spread(unchanged.totals - self.totals)
        else:
            averted = _ends(*(unchanged.totals - self.totals[::-1]) * (self is not unchanged) + 0.0)
        return replace(self, measures=self.measures | {"averted": averted})


def heights(path: Floats, quantity: Output) -> Floats:
    """The values among which a peak is sought. A flow's first belongs to the day before."""
    if quantity.kind != "flow":
        return path
    return np.concatenate([np.full_like(path[:, :1], -np.inf), path[:, 1:]], axis=1)


def among_draws(horizon: Horizon, path: Floats, name: str, capacity: float | None) -> Outcome:
    """Every draw has its own peak, and its own day of it."""
    quantity, ahead = horizon.quantities[name], horizon.ahead
    values = heights(path, quantity)
    when = ahead[values.argmax(axis=1)]
    measures = {
        "peak": _spread(values.max(axis=1)),
        "peak_day": _spread(when, "inverted_cdf"),
        "p_peak_at_end": _chance(when == horizon.days),
        "p_rising_at_end": _chance(values[:, -1] > values[:, -2]),
    }
    totals = {"flow": path[:, 1:].sum(axis=1), "total": path[:, -1] - path[:, 0]}.get(quantity.kind)
    if totals is not None:
        measures["total"] = _spread(totals)
    if capacity is not None:
        over = values > capacity
        measures["p_over_capacity"] = _chance(passing := over.any(axis=1))
        measures["days_over_capacity"] = _spread(over[:, 1:].sum(axis=1))
        if passing.any():
            first = ahead[over[passing].argmax(axis=1)]
            measures["first_day_over"] = _spread(first, "inverted_cdf")
    # NumPy sorts rows several times as fast as it selects from columns.
    by_day = np.sort(np.ascontiguousarray(path.T))
    places = np.multiply(TAILS, len(path) - 1)
    below, above = (by_day[:, way(places).astype(int)] for way in (np.floor, np.ceil))
    return Outcome((below + (above - below) * (places % 1)).T, measures, totals)


def within_box(
    horizon: Horizon,
    scenario: Scenario,
    guarantee: Guarantee,
    names: Collection[str],
    capacities: Mapping[str, float | None],
) -> dict[str, Outcome]:
    """Tight bounds, from one proof. If that ends before the horizon does, it bounds no measure."""
    box, days = horizon.box_under(scenario, guarantee), horizon.setup.origin + horizon.ahead
    wanted = {name: horizon.quantities[name] for name in names}
    # A flow's total comes first among its spans, and then each day's count.
    flows = {name for name, own in wanted.items() if own.kind == "flow" and not own.observed}
    daily = np.r_[days[0], days[:-1]], np.r_[days[-1], days[1:]]
    spans = {
        own.bounded: daily if name in flows else (days[:1], days[-1:])
        for name, own in wanted.items()
        if own.kind != "level"
    }
    keys = [own.bounded for name, own in wanted.items() if name not in flows]
    length = horizon.last_day - box.first_day
    whole, rises = enclose_with_rises(box, length, "tight", guarantee.mapping, keys, spans)
    enclosure = _from_start(horizon, whole)

    outcomes = {}
    for name, quantity in wanted.items():
        key = quantity.bounded
        total = rises[key][:, 0] if key in rises else None
        if name in flows:
            ends = np.c_[[np.nan, np.nan], np.maximum(rises[key][:, 1:], 0)]
        else:
            ends = np.array([enclosure.lower[key], enclosure.upper[key]])
        lower, upper = ends
        curve = np.array([lower, lower * np.nan, upper])
        if not (proven := np.isfinite(upper[1:])).all():
            through = int(horizon.ahead[proven.argmin()])
            outcomes[name] = Outcome(curve, verdict="no guarantee", through=through)
            continue
        lower, upper = heights(ends, quantity)
        possible = horizon.ahead[upper >= lower.max()]
        peak, when = (lower.max(), upper.max()), (possible[0], possible[-1])
        if name in capacities and quantity.kind == "level":
            # In continuous time this also covers the moments between whole days.
            top = peaks(enclosure, key)
            peak = top.optimistic, top.pessimistic
            when = top.earliest_day - horizon.setup.origin, top.latest_day - horizon.setup.origin
        measures, verdict = {"peak": _ends(*peak), "peak_day": _ends(*when)}, None
        if total is not None:
            measures["total"] = _ends(*total)
        if (capacity := capacities.get(name)) is not None:
            verdict = "passes" if peak[0] > capacity else "undecided"
            verdict = "stays under" if peak[1] <= capacity else verdict
            if (upper > capacity).any():
                firsts = (next(iter(horizon.ahead[x > capacity]), np.nan) for x in (upper, lower))
                measures["first_day_over"] = _ends(*firsts)
        outcomes[name] = Outcome(curve, measures, total, verdict, horizon.days)
    return outcomes


def _from_start(horizon: Horizon, whole: Enclosure) -> Enclosure:
    """From `horizon.start` on, though the box may begin earlier."""
    lower, upper = (
        {key: curve[-len(horizon.ahead) :] for key, curve in side.items()}
        for side in (whole.lower, whole.upper)
    )
    certificate = whole.certificate | {"first_day": horizon.start}
    # A peak that every course reaches may have come before the start.
    least = whole.least_peaks if whole.box.first_day == horizon.start else {}
    return replace(whole, lower=lower, upper=upper, certificate=certificate, least_peaks=least)


def _spread(values: np.ndarray, method: Any = "linear") -> Ends:
    lower, middle, upper = np.quantile(values, TAILS, method=method).tolist()
    return lower, middle, upper


def _chance(happens: Any) -> Ends:
    return np.nan, float(happens.mean()), np.nan


def _ends(lower: float, upper: float) -> Ends:
    return float(lower), np.nan, float(upper)
