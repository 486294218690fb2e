"""What can be bounded, by name: compartments, their sums, flows' totals, and expected reports."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, replace

import numpy as np

from bayes_seir.arrays import Floats, Ints
from bayes_seir.bounds.box import Box
from bayes_seir.bounds.boxes.forms import reporting
from bayes_seir.bounds.boxes.intervals import Interval, by_day
from bayes_seir.bounds.rounding import Outward
from bayes_seir.dynamics.equations import Equations, stem
from bayes_seir.dynamics.expressions import Formula, evaluate, names_in
from bayes_seir.dynamics.mapping import QUANTITIES, ReportMapping
from bayes_seir.dynamics.observables import Observable
from bayes_seir.errors import InputError, did_you_mean
from bayes_seir.limits import MAX_DAYS

_DELAY_SLICES, _GAMMA_ERROR = 32, 1e-11

FINAL_SIZE = "all infections"
"""The name of the quantity that is the total of `Form.infections` since the box's first day."""

INFECTIOUS = "all infectious"
"""That of the sum of `Form.infectious`."""


@dataclass(frozen=True, eq=False)
class Reading:
    """A quantity's value on each day, as in `dynamics.observables`.

    Attributes:
        weights: By compartment, or by flow for its total since the box's first day.
        rises: Whether the value is the change in that sum since the day before.
        observed: The observation, if it is one. Only then do the others apply.
        lags: The shares reported 0, 1, 2… days later; for the middle of an estimated delay.
        lag_ends: For an estimated delay, the least and the most that each of those can be.
        share: For some days from day 0, the range (2, days) of the reported share on each.
        parts: For a sum of groups with shares or delays of their own, each with its weight.
    """

    weights: dict[str, float]
    rises: bool = False
    observed: str | None = None
    lags: tuple[float, ...] = (1.0,)
    lag_ends: tuple[tuple[float, ...], ...] = ()
    share: Callable[[Ints], Floats] = lambda days: np.ones((2, len(days)))
    parts: tuple[tuple[float, Reading], ...] = ()

    def changes(self, box: Box) -> Reading:
        """The quantity whose sum over a span is this one's change; a count is that already."""
        seen = box.system.equations.observe.get(self.observed or "")
        if seen and seen.kind == "level":
            raise InputError(f"{self.observed} is a level, so it has no new counts to bound.")
        return replace(self, rises=True, parts=tuple((w, x.changes(box)) for w, x in self.parts))

    def has_first_day(self, box: Box) -> bool:
        """A count on the box's first day belongs to the time before it, which it may not know."""
        own = [part for _, part in self.parts] or [self]
        return not self.rises or not box.first_day or all(x.observed in box.past for x in own)

    def spread(
        self, box: Box, first: Ints, last: Ints, days: int, past: Interval | None = None
    ) -> tuple[Floats, Floats]:
        """What each day's value counts for in the sum over each span (`first`, `last`].

        The first array, (spans, days + 1), is for the box's own days. The second, (2, spans), is
        the range of what the days before them add. Neither has the share in it, unless a
        `past` that has it replaces the box's.
        """
        start, reach = box.first_day, len(self.lags) - 1
        counts = np.zeros((len(first), start + days + 1))
        for row, begin, end in zip(counts, first, last, strict=True):
            earliest = begin + 1 - reach
            due = np.convolve(np.ones(end - begin), self.lags[::-1]) if end > begin else np.zeros(0)
            row[max(earliest, 0) : end + 1 if due.size else 0] = due[max(-earliest, 0) :]
        seen = box.system.equations.observe.get(self.observed or "")
        if seen and seen.kind == "total" and not self.rises:
            # Each earlier day's new count is in every total from then on.
            before = np.cumsum(counts[:, ::-1], axis=1)[:, ::-1][:, : start + 1]
        else:
            before = counts[:, : start + 1].copy()
            before[:, start] *= self.rises
        own = counts[:, start:]
        own[:, 0] *= not self.rises
        if not start or not before.any():
            return own, np.zeros((2, len(first)))
        if self.observed is None or self.observed not in box.past:
            raise InputError(
                f"{self.observed or 'That span'} depends on the days before day {start}, on which "
                "the box starts. Start it on day 0, or give it their `past`."
            )
        earlier = np.array([by_day(end, start + 1) for end in past or box.past[self.observed]])
        return own, earlier @ before.T

    def shares_over(self, first: Ints, last: Ints) -> Floats:
        """(2, spans): the least and the greatest share on any day of each span."""
        lower, upper = self.share(np.arange(last.max(initial=0) + 1))
        days = [slice(min(begin + 1, end), end + 1) for begin, end in zip(first, last, strict=True)]
        return np.array([[lower[x].min() for x in days], [upper[x].max() for x in days]])

    def on_states(self, counts: Floats) -> Floats:
        """From `spread`'s weights on daily values, those on the sum of `weights` on each day."""
        return -np.diff(counts, axis=1, append=0) if self.rises else counts


def total_of(flow: str) -> str:
    """The name of the quantity that is all who have passed along a flow."""
    return f"total {flow}"


def reports_of(equations: Equations, series: str) -> str:
    """The name of the quantity that is an observation's expected report for each day."""
    return f"reported {series}" if stem(series) in equations.written.compartments else series


def weights_by_name(mapping: ReportMapping) -> dict[str, Floats]:
    """For a model with the papers' reports: the w that makes each quantity `state @ w`."""
    known = dict(zip(mapping.compartments, np.eye(len(mapping.compartments)), strict=True))
    known.setdefault("removed", known[mapping.reported[1]] + known[mapping.reported[2]])
    return known | {name: mapping.weights(name) for name in QUANTITIES}


def readings(
    box: Box, mapping: ReportMapping | None, quantities: Collection[str] | None = None
) -> dict[str, Reading]:
    """Those named; by default all but the observations and the flows that none of them counts."""
    equations = box.system.equations
    known = {name: Reading({name: 1.0}) for name in equations.compartments}
    if equations.restarts:
        layout = {"compartments": equations.compartments, "reported": equations.reported}
        for name, w in weights_by_name(replace(mapping or ReportMapping(), **layout)).items():  # type: ignore[arg-type]
            if mapping or name not in QUANTITIES:
                known[name] = Reading(dict(zip(equations.compartments, w.tolist(), strict=True)))
    totals = {total_of(flow): Reading({flow: 1.0}) for flow in equations.flows}
    for name, parts in equations.sums.items():
        whole = Reading(dict.fromkeys(parts, 1.0))
        known |= {name: whole} if parts[0] in known else {}
        totals |= {} if parts[0] in known else {total_of(name): whole}
    if not quantities:
        counted = dict.fromkeys([*equations.counted, *map(stem, equations.counted)])
        return known | {name: totals[name] for name in map(total_of, counted)}
    series = {reports_of(equations, name): name for name in equations.observe}
    known |= totals | {FINAL_SIZE: Reading(dict.fromkeys(box.form.infections, 1.0))}
    known[INFECTIOUS] = Reading(dict.fromkeys(box.form.infectious, 1.0))
    for name in quantities:
        if name in series:
            known[name] = _observed(box, series[name])
        elif name not in known:
            unmapped = name in QUANTITIES and equations.restarts
            hint = " It needs a mapping." if unmapped else did_you_mean(name, [*known, *series])
            raise InputError(f"There are no bounds on {name!r}.{hint}")
    return {name: known[name] for name in quantities}


def counted_in(equations: Equations, wanted: Iterable[Reading]) -> tuple[str, ...]:
    """The flows whose totals these need."""
    names = {name for reading in wanted for name in reading.weights}
    return tuple(flow for flow in equations.flows if flow in names)


def lacking(box: Box, series: str) -> list[str]:
    """The parameters of an observation's share or delay that have no interval in the box."""
    equations = box.system.equations
    used = equations.parameters_in(reporting(equations, series))
    return [name for name in used if name not in box.parameters]


def _observed(box: Box, series: str) -> Reading:
    seen = box.system.equations.observables[series]
    for name in lacking(box, series):
        raise InputError(
            f"Bounds on {series} need an interval for {name}, which is in its share or delay."
        )
    if seen.parts:
        parts = tuple((weight, _observed(box, name)) for name, weight in seen.parts.items())
        columns = {name: 1.0 for _, part in parts for name in part.weights}
        return Reading(columns, seen.rises, series, parts=parts)

    def share(days: Ints) -> Floats:
        ends = _range_on(box, seen, seen.share, days)
        if not ((ends[0] >= 0) & (ends[1] < np.inf)).all():
            raise InputError(f"In this box the share of {series} can be negative or undefined.")
        return ends

    weights = {name: float(weight) for name, weight in seen.weights.items()}  # type: ignore[arg-type]
    if seen.lags or not seen.delay:
        return Reading(weights, seen.rises, series, seen.lags, (), share)
    given = max((np.size(end) for ends in box.parameters.values() for end in ends), default=1)
    means = _range_on(box, seen, seen.delay[0], np.arange(box.first_day + given + 1))
    shortest, longest = means[0].min(), means[1].max()
    if not 0 < shortest <= longest <= MAX_DAYS:
        raise InputError(f"In this box the mean delay of {series} can be 0, negative or too long.")
    lags, *ends = map(tuple, _lags(seen, shortest, longest))
    return Reading(weights, seen.rises, series, lags, tuple(ends), share)


def _range_on(box: Box, seen: Observable, formula: Formula, days: Ints) -> Floats:
    """(2, days) of a formula of an observation, on days from day 0, as `daily_values` reads it.

    A day's report takes the parameters and inputs of the day that ends with it. Days before the
    box take its first intervals.
    """
    system, rows = box.system, np.maximum(days - 1, 0)
    known = system.by_day(rows.max() + 1)[rows].T
    points = system.known | dict(zip(system.equations.known_by_day, known, strict=True))
    values = {name: Outward(x, x) for name, x in (points | {"t": seen.time(days)}).items()}
    own = np.maximum(rows - box.first_day, 0)
    for name in box.parameters.keys() & names_in([formula]):
        values[name] = Outward(*box.daily(name, own.max() + 1)[:, own])
    found = Outward.of(evaluate([formula], values)[0])
    return np.array([np.broadcast_to(end, days.shape) for end in (found.lower, found.upper)])


def _lags(seen: Observable, shortest: float, longest: float) -> tuple[Floats, Floats, Floats]:
    """The share of each lag at the middle of these means; then its least and most at any of them.

    What is due by a lag falls as the mean grows, so in each slice of the means the ends bound it.
    """
    lags = np.arange(min(math.ceil(seen.longest * longest), MAX_DAYS) + 1)
    due = seen.due(lags, np.linspace(shortest, longest, _DELAY_SLICES + 1)[:, None])
    earlier = np.pad(due, [(0, 0), (1, 0)])[:, :-1]
    least = (due[1:] - earlier[:-1]).min(axis=0) - _GAMMA_ERROR
    most = (due[:-1] - earlier[1:]).max(axis=0) + _GAMMA_ERROR
    # A simulation may cut the delay's tail, from where the shortest mean has hardly any.
    least[lags >= seen.longest * shortest] = 0
    return (due - earlier)[_DELAY_SLICES // 2], np.maximum(least, 0), most
