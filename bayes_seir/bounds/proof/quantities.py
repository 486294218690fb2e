"""What can be bounded, by name: compartments, their sums, flows' totals, and expected reports."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace

import numpy as np

from bayes_seir.arrays import Floats, Ints
from bayes_seir.bounds.box import Box
from bayes_seir.bounds.boxes.intervals import by_day
from bayes_seir.bounds.rounding import Outward
from bayes_seir.dynamics.equations import Equations
from bayes_seir.dynamics.expressions import evaluate, names_in
from bayes_seir.dynamics.mapping import QUANTITIES, ReportMapping
from bayes_seir.errors import InputError, did_you_mean

FINAL_SIZE = "all infections"
"""The name of the quantity that is the total of `Form.infections` since the box's first day."""


@dataclass(frozen=True, eq=False)
class Reading:
    """A quantity's value on each day, as in `dynamics.observables`.

    Attributes:
        weights: By compartment, or by flow for its total since the box's first day.
        rises: Whether the value is the change in that sum since the day before.
        observed: The observation, if it is one. Only then do `lags` and `share` apply.
    """

    weights: dict[str, float]
    rises: bool = False
    observed: str | None = None
    lags: tuple[float, ...] = (1.0,)
    share: tuple[float, float] = (1.0, 1.0)

    def changes(self, box: Box) -> Reading:
        """The quantity whose sum over a span is this one's change; a count is that already."""
        seen = box.system.equations.observe.get(self.observed or "")
        if seen and seen.kind == "level":
            raise InputError(f"{self.observed} is a level, so it has no new counts to bound.")
        return replace(self, rises=True)

    def has_first_day(self, box: Box) -> bool:
        """A count on the box's first day belongs to the time before it, which it may not know."""
        return not self.rises or not box.first_day or self.observed in box.past

    def spread(self, box: Box, first: Ints, last: Ints, days: int) -> tuple[Floats, Floats]:
        """What each day's value counts for in the sum over each span (`first`, `last`].

        The first array, (spans, days + 1), is for the box's own days. The second, (2, spans), is
        the range of what the days before them add. Neither has the share in it.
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
        past = np.array([by_day(end, start + 1) for end in box.past[self.observed]])
        return own, past @ before.T

    def on_states(self, counts: Floats) -> Floats:
        """From `spread`'s weights on daily values, those on the sum of `weights` on each day."""
        return -np.diff(counts, axis=1, append=0) if self.rises else counts


def total_of(flow: str) -> str:
    """The name of the quantity that is all who have passed along a flow."""
    return f"total {flow}"


def reports_of(equations: Equations, series: str) -> str:
    """The name of the quantity that is an observation's expected report for each day."""
    return f"reported {series}" if series in equations.compartments else series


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
    if not quantities:
        return known | {name: totals[name] for name in map(total_of, equations.counted)}
    series = {reports_of(equations, name): name for name in equations.observe}
    known |= totals | {FINAL_SIZE: Reading(dict.fromkeys(box.form.infections, 1.0))}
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


def _observed(box: Box, series: str) -> Reading:
    seen = box.system.equations.observables[series]
    values = {name: Outward(x, x) for name, x in box.system.known.items()}
    for name in set(names_in([seen.share])) - values.keys():
        if name not in box.parameters:
            raise InputError(
                f"Bounds on {series} need an interval for {name}, which is in its share."
            )
        values[name] = Outward(np.min(box.parameters[name][0]), np.max(box.parameters[name][1]))
    share = Outward.of(evaluate([seen.share], values)[0])
    if not 0 <= share.lower <= share.upper < np.inf:
        raise InputError(f"In this box the share of {series} can be negative or undefined.")
    weights = {name: float(weight) for name, weight in seen.weights.items()}  # type: ignore[arg-type]
    return Reading(weights, seen.rises, series, seen.lags, (float(share.lower), float(share.upper)))
