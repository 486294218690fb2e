"""The hull of trajectories that really occur, which no enclosure can be narrower than.

For each quantity, side and target day, a conditional-gradient search moves each day's parameters
toward the end of their interval that the adjoint favours. Every iterate lies in the box, and is
run through the model's own kernel.
"""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from bayes_seir.arrays import Floats
from bayes_seir.bounds.box import Box, frequency_of
from bayes_seir.bounds.enclose import Enclosure
from bayes_seir.bounds.proof.coefficients import network_for
from bayes_seir.bounds.proof.quantities import Reading, counted_in, readings
from bayes_seir.bounds.proof.steps import Survey
from bayes_seir.dynamics.mapping import ReportMapping

_STEPS = (1.0, 1.0, 0.5, 0.3, 0.2, 0.1)
_MAX_GRID, _MAX_POINTS = 45, 9


@dataclass(frozen=True, eq=False)
class Hull:
    """The least and greatest values found, named and shaped as in an `Enclosure`."""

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
    for states in _search(box, np.vstack([seeds, -seeds]), counted):
        ends = np.array([curve.range_of(states) for curve in curves])
        lower, upper = np.minimum(lower, ends[:, 0]), np.maximum(upper, ends[:, 1])
    return Hull(*(dict(zip(wanted, side, strict=True)) for side in (lower, upper)))


def slack(enclosure: Enclosure, hull: Hull) -> dict[str, Floats]:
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
    constants = {name: values[-1] for name, values in _grid(box, seeds.shape[1]).items()}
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
        if reading.observed:
            last = box.first_day + np.arange(days + 1)
            first = last - 1
            first[0] += not reading.has_first_day(box)
            counts, self.before = reading.spread(box, first, last, days)
            self.on_states = reading.on_states(counts)

    def seed(self, day: int) -> Floats:
        own = self.on_states[day] if self.reading.observed else np.arange(self.days + 1) == day
        return np.outer(own, self.vector)

    def range_of(self, states: Floats) -> Floats:
        values = states @ self.vector
        if not self.reading.observed:
            return np.array([values.min(axis=0), values.max(axis=0)])
        values = values @ self.on_states.T
        ends = np.array([values.min(axis=0), values.max(axis=0)]) + self.before
        return ends * np.array(self.reading.share)[:, None]


def _grid(box: Box, days: int) -> dict[str, Floats]:
    """Values (points, 1) of the constants, which a sine makes too wavy for a local search."""
    names = box.form.constants
    if not names:
        return {}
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
    return grid


def _search(box: Box, seeds: Floats, counted: tuple[str, ...]) -> Iterator[Floats]:
    """Ever better trajectories (goals, days + 1, columns) for making Σ `seeds` · states great."""
    system, days = replace(box.system, equations=box.equations), max(seeds.shape[1] - 1, 1)
    grid = _grid(box, days)
    ends = {name: box.daily(name, days) for name in box.equations.parameters if name not in grid}
    steps = system.steps_per_day(
        ends | {n: x[[0, -1]] for n, x in grid.items()}, days, box.first_day
    )
    for point in range(max(map(len, grid.values()), default=1)):
        constants, goals = {name: values[point, 0] for name, values in grid.items()}, seeds
        # Where each goal's parameters and initial state lie in their intervals, from 0 to 1.
        places = {name: np.full((len(goals), days), 0.5) for name in ends}
        places[""] = np.full((len(goals), len(box.initial)), 0.5)
        for step in (*_STEPS, 0.0):
            values = {
                n: np.minimum(low + places[n] * (high - low), high)
                for n, (low, high) in ends.items()
            }
            initial = _initial_states(box, places[""])
            states, by_start, slopes = system.gradient(
                values | constants, initial, goals, box.first_day, steps, counted
            )
            yield states
            slopes[""] = by_start - by_start[:, :1] * box.adds_up
            moves = {
                name: np.where(slopes[name] == 0, 0, (slopes[name] > 0) - place)
                for name, place in places.items()
            }
            going = np.any([(np.abs(move) > 1e-3).any(axis=1) for move in moves.values()], axis=0)
            if not going.any():
                break
            places = {name: (place + step * moves[name])[going] for name, place in places.items()}
            goals = goals[going]


def _initial_states(box: Box, places: Floats) -> Floats:
    """States as near to `places` as they can be, if they must add up to N."""
    low, high = box.initial_ends
    centre = box.central_state
    offsets = low + places * (high - low) - centre
    if box.adds_up:
        offsets[:, 0] = -offsets[:, 1:].sum(axis=1)
        room = np.where(offsets[:, 0] > 0, high[0] - centre[0], centre[0] - low[0])
        needed = np.abs(offsets[:, 0])
        offsets *= np.divide(room, needed, out=np.ones(len(room)), where=needed > room)[:, None]
    return np.clip(centre + offsets, low, high)
