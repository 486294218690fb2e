"""The part of a box that follows the correlations of some draws, and bounds on its courses.

An emulator gives any parameters and first state a rough course s, with no equation solved. The tube
is the set of those for which l·s and u·s are a lower and an upper solution of the model, with
factors l and u that all share, and for which those two keep within the tube's `ends`.
docs/bounds.md has the proof, as number 9.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np

from bayes_seir.arrays import Floats
from bayes_seir.bounds.boxes.forms import SHIFTED_TIME, form_of
from bayes_seir.bounds.boxes.intervals import Interval, by_day
from bayes_seir.bounds.emulator import FEWEST_PEOPLE, Emulator
from bayes_seir.bounds.rounding import Outward, weighted
from bayes_seir.dynamics.expressions import evaluate, names_in
from bayes_seir.dynamics.schedule import PHASES
from bayes_seir.dynamics.system import System

Sum = tuple[frozenset[tuple[str, float]], str | None]
"""Weights by compartment or by flow, and the observation, if any, whose share multiplies them."""

_OUTWARD = np.array([-1.0, 1.0])[:, None, None]
_ROUNDS, _MOST_WORK = 40, 4e7

_ROOM = 1e-9
"""What an inequality must have to spare, as a share of its size, before a draw counts as inside."""

_WIDEST = 10.0
"""The tube ends once log u − log l passes this in some compartment."""

_FACTORS_PAD, _ENDS_PAD = 0.2, 0.04
"""Each face is moved out by such a share of the draws' range, for the sake of fresh draws."""


def sum_of(weights: Mapping[str, float], series: str | None = None) -> Sum:
    return frozenset((name, float(w)) for name, w in weights.items() if w), series


@dataclass(frozen=True, eq=False)
class Tube:
    """Arrays are led by (lower, upper), and their days start with the box's first.

    Attributes:
        factors: (2, days + 1, compartments): log l and log u.
        ends: For each sum, (2, days + 1): its level, or for flows the count since the day before.
        within: For each sum of compartments, (2, days): its level from each day to the next.
        past: As `Box.past`, but times the share, for the observations that `ends` has.
    """

    emulator: Emulator
    factors: Floats
    ends: Mapping[Sum, Floats]
    within: Mapping[Sum, Floats]
    past: Mapping[str, Interval] = field(default_factory=dict)

    @property
    def days(self) -> int:
        """For how many days it narrows the box."""
        return self.factors.shape[1] - 1

    def holds(
        self, system: System, first_day: int, values: Mapping[str, Floats], states: Floats
    ) -> np.ndarray:
        """Whether each draw is in the tube. `values` are each (draws or 1, days or 1)."""
        draws = _Draws(system, first_day, self.emulator.days, values, states)
        with np.errstate(all="ignore"):
            solutions = _Solutions(draws, self.emulator)
            found = _inside(solutions.first_factors(), self.factors[:, 0])
            for day, (now, after) in enumerate(pairwise(self.factors.swapaxes(0, 1))):
                found &= _inside(solutions.next_factors(day, now, after), after)
            for key, daily, during in solutions.sums(self.factors, self.ends):
                found &= _inside(daily, self.ends[key])
                found &= during is None or _inside(during, self.within[key])
        return found

    def over(self, key: Sum, weights: Floats) -> Floats:
        """Bounds (2, rows) on `weights` (rows, days) times the `ends` of a sum, or else NaN."""
        known = min(self.days + 1, weights.shape[1])
        if key not in self.ends:
            return np.full((2, len(weights)), np.nan)
        bounds = weighted(weights[:, :known], self.ends[key][:, :known, None])[..., 0]
        return np.where(weights[:, known:].any(axis=1), np.nan, bounds)


def tube_around(
    system: System,
    first_day: int,
    values: Mapping[str, Floats],
    courses: Floats,
    sums: Iterable[Sum],
) -> Tube | None:
    """A tube that holds all these draws, for as many days as it stays of use.

    There is none if the draws are too few or too costly for the model.

    Args:
        values: Each (draws or 1, days or 1).
        courses: (draws, days + 1, compartments), to which the emulator is fitted.
        sums: Those of observations are left out if the share changes with time.
    """
    form, days = form_of(system.equations), courses.shape[1] - 1
    work = sum(map(len, form.coefficients.values())) * days * len(courses)
    if not 0 < work <= _MOST_WORK:
        return None
    draws = _Draws(system, first_day, days, values, courses[:, 0])
    if (emulator := Emulator.fitted(draws.rates, courses)) is None:
        return None
    steady = [key for key in sums if np.isfinite(draws.share(key[1])).all()]
    with np.errstate(all="ignore"):
        solutions = _Solutions(draws, emulator)
        found = [_hull(solutions.first_factors(), _FACTORS_PAD)]
        for day in range(days):
            lower, upper = after = _next_factors(solutions, day, found[-1])
            if not (np.where(np.isneginf(lower), upper, upper - lower) < _WIDEST).all():
                break
            found.append(after)
        factors, ends, within = np.stack(found, axis=1), {}, dict[Sum, Floats]()
        for key, daily, during in solutions.sums(factors, steady):
            ends[key] = _padded(daily)
            within |= {} if during is None else {key: _padded(during)}
    return Tube(emulator, factors, ends, within) if len(found) > 1 else None


def _inside(curves: Floats, ends: Floats) -> np.ndarray:
    """By draw: whether `curves` (2, …, draws) keep within `ends` (2, …)."""
    return (_OUTWARD * curves <= _OUTWARD * ends[..., None]).all(axis=(0, 1))


def _hull(curves: Floats, pad: float) -> Floats:
    """The ends (2, …) that hold `curves` (2, …, draws), with some room."""
    lowest, highest = curves.min(axis=-1), curves.max(axis=-1)
    ends = np.array([lowest[0], highest[1]])
    return ends + _OUTWARD[..., 0] * (
        pad * np.nan_to_num(highest - lowest) + _ROOM * (1 + abs(ends))
    )


def _padded(curves: Floats) -> Floats:
    """The same for counts, whose lower end is not padded to less than half of itself."""
    lower, upper = _hull(curves, _ENDS_PAD)
    least = curves[0].min(axis=-1)
    return np.array([np.where(least >= 0, np.maximum(lower, least / 2), lower), upper])


def _next_factors(solutions: _Solutions, day: int, now: Floats) -> Floats:
    """Factors for the end of a day that serve all draws; NaN if none are found.

    In continuous time what is needed depends on the answer, which is moved out until it is enough.
    """
    signs, after = _OUTWARD[..., 0], _hull(solutions.next_factors(day, now, now), _FACTORS_PAD)
    if not solutions.continuous:
        return after
    for attempt in range(_ROUNDS):
        needed = solutions.next_factors(day, now, after)
        if _inside(needed + _ROOM * _OUTWARD, after).all():
            return after
        short = np.nan_to_num(signs * (_hull(needed, _FACTORS_PAD) - after))
        after = after + signs * np.maximum(short / 1.5 + 1e-6 * 1.4**attempt, 0)
    return now * np.nan


class _Draws:
    """Draws as the terms of their rates, each a coefficient times a compartment or 1.

    Arrays have the draws last. The constant 1 follows the compartments, and also stands for the
    source of a birth and the target of an exit.

    Attributes:
        in_people: By term: whether its amount is its rate alone, and not that times its source.
    """

    def __init__(
        self,
        system: System,
        first_day: int,
        days: int,
        values: Mapping[str, Floats],
        states: Floats,
    ) -> None:
        self.system, self.days, self.values, self.states = system, days, values, states
        equations, form = system.equations, form_of(system.equations)
        terms = [(n, j, k) for n, own in form.coefficients.items() for j, k in own.items()]
        self.flows = [name for name, _, _ in terms]
        flows, places = [equations.flows[name] for name in self.flows], (*system.compartments, "")
        self.columns = [places.index(column) for _, column, _ in terms]
        self.sources = [places.index(flow.source or "") for flow in flows]
        self.targets = [places.index(flow.to or "") for flow in flows]
        self.in_people = np.array([name in form.rationed for name in self.flows])
        self.etas = system.eta * np.array([[float(flow.feedback)] for flow in flows])

        known: dict[str, Any] = system.known | form.numbers
        known |= {n: (by_day(x, days) if x.shape[1] > 1 else x).T for n, x in values.items()}
        inputs = system.by_day(days, first_day).T[..., None]
        known |= zip(equations.known_by_day, inputs, strict=True)
        phases = system.phases(days, first_day)[:, None]
        for name, row in equations.schedule.items():
            known[name] = np.choose(phases, [known[row[phase]] for phase in PHASES])
        ranges = {name: Outward.of(x) for name, x in known.items()}
        start = first_day + np.arange(days)[:, None]
        ranges["t"] = ranges[SHIFTED_TIME] = Outward(start, start + system.continuous)
        self.coefficients = [Outward.of(k) for k in evaluate([k for _, _, k in terms], ranges)]
        self.rates = [k.upper for k in self.coefficients]

    def share(self, series: str | None) -> Any:
        """Each draw's, or NaN unless it is the same on all days."""
        formula = self.system.equations.observables[series].share if series else 1.0
        known = {n: x[:, 0] for n, x in self.values.items() if x.shape[1] == 1} | self.system.known
        return evaluate([formula], known)[0] if known.keys() >= {*names_in([formula])} else np.nan

    def paired(self, logs: Floats) -> Floats:
        """From logs (…, compartments and 1, draws), that of what each coefficient multiplies."""
        return logs[..., np.where(self.in_people, -1, self.sources), :] + logs[..., self.columns, :]


class _Solutions:
    """l·s and u·s for each of some draws, and what they need of l and u to be solutions.

    A share τ into a day, log s is the line between the day's two ends, less `bend` × τ(1 − τ).
    """

    def __init__(self, draws: _Draws, emulator: Emulator) -> None:
        self.draws, self.continuous = draws, draws.system.continuous
        self.scale = np.pad(
            emulator.log_courses(draws.rates, draws.states), [(0, 0), (0, 1), (0, 0)]
        )
        self._bends: dict[int, Floats] = {}

    def first_factors(self) -> Floats:
        """(2, compartments, draws): the logs of the l and u that each draw needs at first."""
        states = np.array([self.draws.states.T, np.maximum(self.draws.states.T, FEWEST_PEOPLE)])
        return np.log(states) - self.scale[0, :-1] + _ROOM * _OUTWARD

    def next_factors(self, day: int, now: Floats, after: Floats) -> Floats:
        """The same for the end of a day, over which the factors go from `now` to `after`."""
        growth = self._growth(day, now, after, self._bend(day)) + _ROOM * _OUTWARD
        if self.continuous:
            growth = _outer(growth[0] + self._bend(day)[:-1], growth[1] - self._bend(day)[:-1])
        else:
            growth = np.log(np.maximum(1 + growth[0], 0))
        return now[..., None] + (self.scale[day] - self.scale[day + 1])[:-1] + growth

    def sums(
        self, factors: Floats, keys: Iterable[Sum]
    ) -> Iterator[tuple[Sum, Floats, Floats | None]]:
        """Each with what `Tube.ends` and `Tube.within` must hold of each draw, (2, days, draws)."""
        draws, factors = self.draws, factors + _ROOM * _OUTWARD
        days, names = factors.shape[1] - 1, draws.system.compartments
        levels = np.exp(self.scale[: days + 1, :-1] + factors[..., None]).swapaxes(1, 2)
        during = np.empty(levels[:, :, 1:].shape)
        amounts = np.zeros((2, len(draws.flows), *levels.shape[2:]))
        for day in range(days):
            logs, bend = self._logs(day, factors[:, day], factors[:, day + 1]), self._bend(day)
            during[:, :, day] = _range(logs, bend)[:, :-1]
            # A flow's mean over the day lies between its geometric mean and the mean of a chord.
            ends, bent = draws.paired(logs), draws.paired(bend)
            least = np.exp(ends[:, 0].mean(axis=0) - bent / 6)
            most = np.exp(ends[:, 1] + np.maximum(-bent, 0) / 4).mean(axis=0)
            amounts[:, :, day + 1] = self._rates(day, logs, bend) * [least, most]
        for key in keys:
            weights, share = dict(key[0]), draws.share(key[1])
            if weights.keys() <= {*names}:
                within = None if key[1] else _summed(weights, names, during)
                yield key, share * _summed(weights, names, levels), within
            else:
                yield key, share * _summed(weights, draws.flows, amounts), None

    def _bend(self, day: int) -> Floats:
        """Any number will do. This one makes the growth of s change over the day as the model's."""
        if day not in self._bends:
            bend = self._bends[day] = np.zeros(self.scale[0].shape)
            if self.continuous:
                level = np.zeros((2, len(bend) - 1))
                first, last = self._growth(day, level, level, bend).mean(axis=1)
                bend[:-1] = np.clip(np.nan_to_num(last - first) / 2, -1, 1)
        return self._bends[day]

    def _logs(self, day: int, now: Floats, after: Floats) -> Floats:
        """(moments, 2, compartments and 1, draws): at a day's start, and if continuous its end."""
        factors = np.zeros((2, 2, self.scale.shape[1], 1))
        factors[:, :, :-1, 0] = now, after
        return (self.scale[day : day + 2, None] + factors)[: 1 + self.continuous]

    def _growth(self, day: int, now: Floats, after: Floats, bend: Floats) -> Floats:
        """(moments, 2, compartments, draws): the ends of lines that bound each change per head."""
        draws, logs = self.draws, self._logs(day, now, after)
        rates, units = self._rates(day, logs, bend), np.eye(len(bend))[:-1]
        inflows = (draws.paired(x) - x[..., draws.targets, :] for x in (logs, bend))
        gains = rates * _chords(*inflows)
        # A loss in people is shared among those whose solution it serves, which is the other one.
        heads = np.where(draws.in_people, draws.sources, -1)
        outflows = logs[:, :, draws.columns] - logs[:, ::-1, heads]
        losses = rates * _chords(outflows, bend[draws.columns] - bend[heads])
        lost = units[:, draws.sources] @ losses
        # Nothing is known once the source of such a flow may run out.
        rationed = units[:, heads].sum(axis=1, keepdims=True) > 0
        lasts = lost[:, 1:] < (np.inf if self.continuous else 1 - _ROOM)
        return np.where(lasts | ~rationed, units[:, draws.targets] @ gains - lost[:, ::-1], np.nan)

    def _rates(self, day: int, logs: Floats, bend: Floats) -> Floats:
        """(2, terms, draws): each coefficient's range over a day, with any feedback in it."""
        draws, system = self.draws, self.draws.system
        rates = np.empty((2, len(draws.flows), len(draws.states)))
        for term, k in enumerate(draws.coefficients):
            for side, end in enumerate((k.lower, k.upper)):
                rates[side, term] = end[min(day, len(end) - 1)] if end.ndim else end
        if draws.etas.any():
            crowding = [system.compartments.index(system.feedback)]
            rates /= 1 + draws.etas * _range(logs[:, :, crowding], bend[crowding])[::-1]
        return rates


def _chords(logs: Floats, bend: Floats) -> Floats:
    """The ends of a line under, and one over, each curve that has these `logs` and this `bend`."""
    if len(logs) > 1:
        sag = (logs[1, 0] - logs[0, 0]) ** 2 / 8
        logs = logs + np.array([-np.maximum(bend, 0) / 4 - sag, np.maximum(-bend, 0) / 4])
    ends = np.exp(logs)
    # Where some l is 0 the lower line may be undefined, and 0 will do.
    ends[:, 0] = np.where(np.isfinite(ends[:, 0]).all(axis=0), ends[:, 0], 0)
    return ends


def _range(logs: Floats, bend: Floats) -> Floats:
    """The least and the most that such a curve is during its day."""
    return np.exp(_outer(logs[0], logs[-1]) + _OUTWARD * np.maximum(-_OUTWARD * bend, 0) / 4)


def _summed(weights: Mapping[str, float], labels: Iterable[str], parts: Floats) -> Floats:
    """The ends (2, …) of a weighted sum of `parts` (2, labels, …)."""
    own = ((weights[name], parts[:, k]) for k, name in enumerate(labels) if name in weights)
    return sum((w * (x if w > 0 else x[::-1]) for w, x in own), np.zeros(parts[:, 0].shape))


def _outer(first: Floats, last: Floats) -> Floats:
    return np.array([np.minimum(first[0], last[0]), np.maximum(first[1], last[1])])
