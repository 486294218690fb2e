"""The hull of trajectories that really occur, which no enclosure can be narrower than.

For each quantity, side and target day, a projected-gradient search moves each day's parameters
within their intervals, the way the adjoint points. Every iterate lies in the box, and is run
through the model's own kernel.
"""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from bayes_seir.arrays import Floats
from bayes_seir.bounds.box import Box, frequency_of
from bayes_seir.bounds.proof.coefficients import network_for
from bayes_seir.bounds.proof.quantities import Reading, counted_in, readings
from bayes_seir.bounds.proof.steps import Survey
from bayes_seir.dynamics.mapping import ReportMapping

_MAX_ROUNDS, _FIRST_PACE, _SETTLED, _SWITCHES = 40, 10.0, 1e-6, 8
_MAX_GRID, _MAX_POINTS = 45, 9


@dataclass(frozen=True, eq=False)
class Hull:
    """By quantity, the least and the greatest values (days + 1,)."""

    lower: dict[str, Floats]
    upper: dict[str, Floats]


def inner_hull(
    box: Box,
    days: int,
    mapping: ReportMapping | None = None,
    quantities: Collection[str] | None = None,
    checkpoints: int = 6,
) -> Hull:
    """The range of each quantity over trajectories sought to be extreme.

    They are sought for `checkpoints` evenly spread days, the last included. Between those days the
    true range may be a little wider than this.
    """
    wanted = readings(box, mapping, quantities)
    counted = counted_in(box.equations, wanted.values())
    columns = (*box.system.compartments, *counted)
    curves = [_Curve(box, days, reading, columns) for reading in wanted.values()]
    target_days = np.unique(np.ceil(np.linspace(0, days, checkpoints + 1)[1:]).astype(int))
    seeds = np.array([curve.seed(day) for curve, day in product(curves, target_days)])
    seeds /= np.abs(seeds).max(axis=(1, 2), keepdims=True) + 1e-300
    seeds = np.array(list({seed.tobytes(): seed for seed in seeds}.values()))

    lower, upper = np.full((2, len(curves), days + 1), [[[np.inf]], [[-np.inf]]])
    for constants in _grid(box, days):
        for states in _Search(box, np.vstack([seeds, -seeds]), counted, constants).courses():
            ends = np.array([curve.range_of(states) for curve in curves])
            lower, upper = np.minimum(lower, ends[:, 0]), np.maximum(upper, ends[:, 1])
    return Hull(*(dict(zip(wanted, side, strict=True)) for side in (lower, upper)))


def slack(enclosure: Hull, hull: Hull) -> dict[str, Floats]:
    """Outer over inner width by day. 1 means that the bounds are the best possible.

    It covers the hull's days, and is NaN past the guarantee and where the quantity does not vary.
    """
    ratios = {}
    for name in filter(hull.lower.__contains__, enclosure.lower):
        inner = hull.upper[name] - hull.lower[name]
        outer = (enclosure.upper[name] - enclosure.lower[name])[: len(inner)]
        varies = inner > 1e-9 * np.abs(hull.upper[name])
        ratios[name] = outer / np.where(varies, inner, np.nan)
    return ratios


def steep_corners(box: Box, seeds: Floats) -> tuple[dict[str, Floats], Floats]:
    """For `seeds` (goals, days + 1, compartments), corners that make each Σ seed · state great.

    The parameters (goals,) hold for all days, and the states are (goals, compartments).
    """
    ends = {name: box.daily(name, 1) for name in box.system.equations.parameters}
    constants = _grid(box, seeds.shape[1])[-1]
    middle = {name: both.mean() for name, both in ends.items()} | constants
    centre = np.tile(box.central_state, (len(seeds), 1))
    _, by_start, slopes = box.system.gradient(middle, centre, seeds, box.first_day)
    corners = {name: both[(slopes[name][:, 0] >= 0) * 1, 0] for name, both in ends.items()}
    corners |= {name: np.full(len(seeds), value) for name, value in constants.items()}
    return corners, _initial_states(box, (by_start > by_start[:, :1] * box.adds_up).astype(float))


class _Curve:
    """A quantity as a function of the states (…, days + 1, columns)."""

    def __init__(self, box: Box, days: int, reading: Reading, columns: tuple[str, ...]) -> None:
        self.reading, self.days = reading, days
        self.vector = np.array([reading.weights.get(name, 0.0) for name in columns])
        self.parts = [(w, _Curve(box, days, part, columns)) for w, part in reading.parts]
        if reading.observed and not self.parts:
            last = box.first_day + np.arange(days + 1)
            first = last - 1
            first[0] += not reading.has_first_day(box)
            counts, self.before = reading.spread(box, first, last, days)
            self.shares = reading.share(last)
            self.on_states = reading.on_states(counts)

    def seed(self, day: int) -> Floats:
        if self.parts:
            return np.sum([w * x.shares[1, day] * x.seed(day) for w, x in self.parts], axis=0)
        own = self.on_states[day] if self.reading.observed else np.arange(self.days + 1) == day
        return np.outer(own, self.vector)

    def range_of(self, states: Floats) -> Floats:
        lower, upper = self._ends(states)
        return np.array([lower.min(axis=0), upper.max(axis=0)])

    def _ends(self, states: Floats) -> Floats:
        """(2, courses, days + 1): each course's value, at either end of the share and the past."""
        if self.parts:
            return np.sum([weight * part._ends(states) for weight, part in self.parts], axis=0)
        values = states @ self.vector
        if not self.reading.observed:
            return np.array([values, values])
        return (values @ self.on_states.T + self.before[:, None]) * self.shares[:, None]


def _grid(box: Box, days: int) -> list[dict[str, float]]:
    """Values of the constants, which a sine makes too wavy for a local search."""
    names = box.form.constants
    if not names:
        return [{}]
    spreads = Survey(box, network_for(box), days).angles
    counts = np.minimum(2 + (4 * spreads).astype(int), _MAX_POINTS)
    while counts.prod() > _MAX_GRID:
        counts[counts.argmax()] -= 1
    axes = [
        np.unique(np.linspace(*box.parameters[n], k)) for n, k in zip(names, counts, strict=True)
    ]
    grid = dict(zip(names, np.array(list(product(*axes))).T[:, :, None], strict=True))
    for name in box.form.offsets:
        grid[name] = grid[name] - frequency_of(box.system, name, grid) * box.phase_day
    return [
        {n: x.item() for n, x in zip(names, row, strict=True)}
        for row in zip(*grid.values(), strict=True)
    ]


class _Search:
    """Courses of the box in which each Σ `seeds` · states is great, for given `constants`.

    A course is a row of places from 0 to 1: each compartment's in its first interval, then each
    other parameter's on every day, or just once if the box is constant.
    """

    def __init__(
        self, box: Box, seeds: Floats, counted: tuple[str, ...], constants: dict[str, float]
    ) -> None:
        self.box, self.seeds, self.counted, self.constants = box, seeds, counted, constants
        self.system = replace(box.system, equations=box.equations)
        self.days, self.count = max(seeds.shape[1] - 1, 1), len(box.initial)
        self.rows = 1 if box.constant else self.days
        names = [name for name in box.equations.parameters if name not in constants]
        self.ends = {name: box.daily(name, self.rows) for name in names}
        extremes = self.ends | constants, np.tile(box.central_state, (2, 1))
        self.steps = 2 * self.system.steps_needed(*extremes, self.days, box.first_day, strict=False)

    def courses(self) -> Iterator[Floats]:
        """Ever better states (courses, days + 1, columns)."""
        starts = self._starts()
        states = self._follow(starts, np.zeros((len(starts), *self.seeds.shape[1:])))[0]
        yield states
        seeds, places = self.seeds, starts[np.einsum("gtc,ktc->gk", self.seeds, states).argmax(1)]
        best, pace = np.full(len(seeds), -np.inf), np.full(len(seeds), _FIRST_PACE)
        trials, uphill = places, np.zeros(places.shape)
        for _ in range(_MAX_ROUNDS):
            states, slopes = self._follow(trials, seeds)
            yield states
            values = (seeds * states).sum(axis=(1, 2))
            better = values > best
            places[better], uphill[better] = trials[better], slopes[better]
            best, pace = np.fmax(best, values), pace * np.where(better, 3, 1 / 6)
            reach = pace / (np.abs(uphill).max(axis=1) + 1e-200)
            trials = np.clip(places + reach[:, None] * uphill, 0, 1)
            going = (uphill * (trials - places)).sum(axis=1) > _SETTLED * np.abs(best)
            if not going.any():
                return
            seeds, places, trials, uphill, best, pace = (
                x[going] for x in (seeds, places, trials, uphill, best, pace)
            )

    def _starts(self) -> Floats:
        """The middle; and the fastest and the slowest epidemic, with one switch between them.

        Past a peak the search has several local optima, and these lie near the best of them. With
        constant parameters they are evenly spread from the fastest to the slowest.
        """
        middle = np.full((1, self.count + len(self.ends) * self.rows), 0.5)
        depletion = np.zeros((1, *self.seeds.shape[1:]))
        depletion[..., 0] = -1
        fast = middle + np.sign(self._follow(middle, depletion)[1]) / 2
        if self.box.constant:
            return fast + np.linspace(0, 1, 2 * _SWITCHES + 1)[:, None] * (1 - 2 * fast)
        day = np.append(np.zeros(self.count), np.tile(np.arange(self.rows), len(self.ends)))
        early = day < np.linspace(0, self.days, _SWITCHES + 1)[1:, None]
        return np.vstack([middle, np.where(early, fast, 1 - fast), np.where(early, 1 - fast, fast)])

    def _follow(self, places: Floats, seeds: Floats) -> tuple[Floats, Floats]:
        """The states of these courses, and the slope of Σ `seeds` · states in each place."""
        box, (low, high) = self.box, self.box.initial_ends
        daily = places[:, self.count :].reshape(len(places), -1, self.rows).swapaxes(0, 1)
        values = {
            name: np.minimum(least + place * (most - least), most)
            for (name, (least, most)), place in zip(self.ends.items(), daily, strict=True)
        }
        initial = _initial_states(box, places[:, : self.count])
        states, by_start, slopes = self.system.gradient(
            values | self.constants, initial, seeds, box.first_day, self.steps, self.counted
        )
        by_start = (by_start - by_start[:, :1] * box.adds_up) * (high - low)
        by_day = [slopes[name] * (most - least) for name, (least, most) in self.ends.items()]
        return states, np.hstack([by_start, *by_day])


def _initial_states(box: Box, places: Floats) -> Floats:
    """States as near to `places` as they can be, if they must add up to N."""
    low, high = box.initial_ends
    states = low + places * (high - low)
    if box.adds_up:
        first = box.system.population - states[:, 1:].sum(axis=1, keepdims=True)
        states[:, :1] = np.clip(first, low[0], high[0])
        # What the first compartment cannot give or take is shared among those that have room.
        left = first - states[:, :1]
        room = np.where(left > 0, high - states, states - low)[:, 1:]
        states[:, 1:] += left * room / (room.sum(axis=1, keepdims=True) + 1e-300)
    return np.clip(states, low, high)
