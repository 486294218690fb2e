"""Boxes and posterior draws: a small box that holds most of them, and any box's probability."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from bayes_seir.arrays import Floats, Ints
from bayes_seir.bounds.analysis import width_shares
from bayes_seir.bounds.box import Box, by_draw, frequency_of
from bayes_seir.bounds.boxes.forms import form_of
from bayes_seir.bounds.boxes.intervals import Interval, daily_product, nearest_turn, remainders
from bayes_seir.bounds.proof.quantities import FINAL_SIZE, INFECTIOUS, readings, total_of
from bayes_seir.bounds.rounding import TOTAL_TOLERANCE
from bayes_seir.bounds.tube import sum_of, tube_around
from bayes_seir.dynamics.courses import Courses, daily_values
from bayes_seir.dynamics.expressions import evaluate
from bayes_seir.dynamics.system import System
from bayes_seir.errors import InputError

_SHORT_TUBE = 28

_LEFT_TO_INTERVALS = 0.2
"""Of the draws that a box with a tube may leave out, the share that its intervals choose."""

_RESERVE = 50
"""How many draws more than its level asks a tube keeps. Its many faces each fit a draw or two."""


def posterior_box(
    system: System,
    parameters: Mapping[str, Any],
    initial: Floats,
    first_day: int = 0,
    level: float = 0.95,
    days: int = 60,
) -> Box:
    """A box that holds at least `level` of the draws jointly, chosen to give narrow bounds.

    Draws are dropped from whichever face of the box saves most width over `days` days, so an
    interval that does not matter there costs no probability. Where only the products of a
    parameter b and the contacts matter, the box has b = 1, and its contacts stand for those.

    Args:
        parameters: Each a number, (draws,) or, from `first_day` on, (draws, days).
        initial: The states on `first_day`, (draws, compartments).
    """
    if not 0 < level <= 1:
        raise InputError(f"The level must be above 0 and at most 1, not {level}.")
    form, values = form_of(system.equations), by_draw(system, parameters)
    states, adds_up = np.asarray(initial, dtype=float), form.conserved or first_day == 0
    _check(system, values, states, adds_up)
    if form.scale:
        values |= {name: daily_product(values[form.scale], values[name]) for name in form.phased}
        values[form.scale] = np.ones((1, 1))
    phase_day, angles = _best_known_angles(system, values, first_day, days)
    rests = system.equations.rests if adds_up else ()
    boxed = {
        name: states[:, [k]] for k, name in enumerate(system.compartments) if name not in rests
    }
    sides = {name: _Sides(x, len(states)) for name, x in (values | angles | boxed).items()}

    def around(kept: np.ndarray) -> Box:
        ends = {name: side.interval(kept) for name, side in sides.items()}
        start = {name: ends.pop(name) for name in boxed}
        for first, left in remainders(system, start).items() if adds_up else ():
            seen = states[kept, system.compartments.index(first)]
            start[first] = min(left[0], seen.min()), max(left[1], seen.max())
        return Box(system, ends, start, first_day, phase_day)

    # What a unit of each interval costs is measured on a first box that weighs them all alike.
    spare = len(states) - math.ceil(level * len(states) - 1e-9)
    faces = np.vstack([side.reach for side in sides.values()])
    first = _peel(faces / (faces.std(axis=1, keepdims=True) + 1e-300), spare)
    shares = width_shares(around(first), days).sum(axis=1)
    widths = faces[:, first].max(axis=1).reshape(-1, 2).sum(axis=1)
    costs = shares.reindex(list(sides), fill_value=0.0).to_numpy() / np.where(widths > 0, widths, 1)
    return around(_peel(faces * np.repeat(costs, 2)[:, None], spare))


def restarted_box(courses: Courses, day: int, level: float, tube: bool = True) -> Box:
    """A box from `day` to the end of `courses` that holds `level` of them, in a `tube` if it can.

    `courses` start on that day, or else on day 0. A tube that does not last is made again for
    fewer days, for which its emulator is better.
    """
    done = day - courses.first_day
    values, states, days = from_restart(courses, day), courses.states[:, done], courses.days - done

    def intervals(held: float) -> tuple[Box, Ints]:
        box = posterior_box(courses.system, values, states, day, held, days)
        inside = np.flatnonzero(box.contains(values, states))
        return with_past(box, courses.columns[inside, : done + 1]), inside

    if not tube:
        return intervals(level)[0]
    held = min(level + _RESERVE / len(states), 1)
    box, inside = intervals(1 - (1 - held) * _LEFT_TO_INTERVALS)
    spare = len(inside) - math.ceil(held * len(states) - 1e-9)
    infectious = [*map(courses.system.compartments.index, box.form.infectious)]
    curves = [*map(courses.noise_free, courses.quantities)]
    curves = curves or [courses.states[..., infectious].sum(axis=2)]

    def around_the_least_extreme(span: int) -> Box:
        # On the counts' own scale only high courses would go, and a lower bound would say little.
        roots = np.abs([x[inside, done + d] for x in curves for d in (span // 2, span)]) ** 0.5
        roots /= np.ptp(np.quantile(roots, [0.025, 0.975], axis=1), axis=0)[:, None] + 1e-300
        return with_tube(box, courses, inside[_peel(np.vstack([roots, -roots]), spare)], span)

    found = around_the_least_extreme(days)
    if days > _SHORT_TUBE and (reached := found.tube.days if found.tube else 0) < days:
        found = around_the_least_extreme(max(reached, _SHORT_TUBE))
    return found if found.tube else intervals(level)[0]


def with_tube(box: Box, courses: Courses, kept: Ints, days: int) -> Box:
    """With a tube of `days` days around the `kept` draws, if there is one for them."""
    system, done, box = box.system, box.first_day - courses.first_day, replace(box)
    equations, values = system.equations, from_restart(courses, box.first_day)
    names = [*equations.compartments, *map(total_of, equations.flows), INFECTIOUS, FINAL_SIZE]
    names += [total_of(name) for name in equations.written.flows]
    wanted = readings(box, courses.mapping) | readings(box, None, names)
    observed = {n: x for n in equations.observe if not (x := equations.observables[n]).parts}
    sums = {sum_of(reading.weights) for reading in wanted.values()}
    sums |= {sum_of(seen.weights, name) for name, seen in observed.items()}  # type: ignore[arg-type]
    every = by_draw(system, values)
    own = {name: x[kept] if len(x) > 1 else x for name, x in every.items()}
    tube = tube_around(
        system, box.first_day, own, courses.states[kept, done : done + days + 1], sums
    )
    if tube is None:
        return box
    # `contains` is not given a past, so this one must serve every draw that the intervals hold.
    inside, past = box.contains(values, courses.states[:, done]), {}
    inside[kept] = True
    for name in (name for _, name in tube.ends if name and name in box.past):
        [share] = evaluate([observed[name].share], every | system.known)
        daily = (share * _before(system, name, courses.columns[:, : done + 1]))[inside]
        past[name] = daily.min(axis=0), daily.max(axis=0)
    return box.cut_to(replace(tube, past=past))


def from_restart(courses: Courses, day: int) -> dict[str, Any]:
    """The draws of the model's parameters, those with a value each day from `day` on."""
    done = day - courses.first_day
    return {
        name: x[:, min(done, x.shape[1] - 1) :] if np.ndim(x) == 2 else x
        for name, x in courses.values.items()
        if name in courses.system.equations.all_parameters
    }


def with_past(box: Box, earlier: Floats) -> Box:
    """With the `past` of these courses (draws, days + 1, `Equations.columns`) from day 0."""
    equations, past = box.system.equations, {}
    for name in equations.observe if box.first_day else ():
        if not equations.observables[name].parts:  # Each of those has a past of its own.
            daily = _before(box.system, name, earlier)
            past[name] = daily.min(axis=0), daily.max(axis=0)
    return replace(box, past=past)


def _before(system: System, series: str, columns: Floats) -> Floats:
    """(draws, days + 1): an observation's level or new count, before its share and delay."""
    seen = system.equations.observables[series]
    plain = replace(seen, kind="level" if seen.kind == "level" else "flow", share=1, delay=None)
    return np.maximum(daily_values(system, plain, columns, {}), 0)


def box_probability(
    box: Box, parameters: Mapping[str, Any], initial: Floats | None = None, days: int | None = None
) -> float:
    """The share of draws in a box, such as the papers' ±δ box. See `Box.contains`.

    Without `initial` only the parameters count. The `unopened` intervals are not tested.
    """
    if initial is None:
        draws = max((len(value) for value in by_draw(box.system, parameters).values()), default=1)
        initial = np.tile(box.central_state, (draws, 1))
    return float(box.contains(parameters, initial, days, unopened(box)).mean())


def unopened(box: Box) -> list[str]:
    """The intervals that no δ can open: [0, 0], or a single value of an `exact` parameter.

    A posterior that lets such a value vary at all would have probability 0 in every box.
    """
    equations = box.system.equations
    return [
        name
        for name, ends in {**box.parameters, **box.initial}.items()
        if not (np.any(ends[0]) or np.any(ends[1]))
        or (equations.domain(name).exact and np.array_equal(*ends))
    ]


class _Sides:
    """The two faces that one parameter gives the box.

    A parameter with a value each day gets a band of fixed shape that is scaled as a whole. A face
    for every day would fit the accidents of these draws, and hold far fewer of any others.

    Attributes:
        reach: (2, draws): how far down, negated, and how far up each draw pushes the interval.
    """

    def __init__(self, values: Floats, draws: int) -> None:
        self.values = np.broadcast_to(values, (draws, values.shape[1]))
        self.reach = np.array([-self.values[:, 0], self.values[:, 0]])
        if values.shape[1] > 1:
            # The band is even on the log scale, unless some value is negative.
            self.signed = self.values.min() < 0
            logs = self.values if self.signed else np.log(np.maximum(self.values, 1e-300))
            self.centre, self.scale = logs.mean(axis=0), logs.std(axis=0) + 1e-12
            scores = (logs - self.centre) / self.scale
            self.scores = np.array([scores.min(axis=1), scores.max(axis=1)])
            self.reach = self._back(self.centre.mean() + self.scores * self.scale.mean()) * [
                [-1],
                [1],
            ]

    def interval(self, kept: np.ndarray) -> Interval:
        lower, upper = self.values[kept].min(axis=0), self.values[kept].max(axis=0)
        if len(lower) == 1:
            return lower[0], upper[0]
        scores = np.array([[self.scores[0, kept].min()], [self.scores[1, kept].max()]])
        band = self._back(self.centre + scores * self.scale)
        band = np.clip(band, self.values.min(axis=0), self.values.max(axis=0))
        return np.minimum(band[0], lower), np.maximum(band[1], upper)

    def _back(self, logs: Floats) -> Floats:
        return logs if self.signed else np.exp(np.minimum(logs, 700))


def _peel(faces: Floats, spare: int) -> np.ndarray:
    """Which draws to keep, dropping up to `spare`, to make the sum of each row's maximum small.

    Each round makes the cut, on any face and of any depth, that gains most for each draw lost.
    """
    order = np.argsort(-faces, axis=1)[:, : spare + 1]
    heights = np.take_along_axis(faces, order, axis=1)
    kept = np.ones(faces.shape[1], dtype=bool)
    while spare:
        present = kept[order]
        lost = present.cumsum(axis=1) - present
        top = np.where(present, heights, -np.inf).max(axis=1, keepdims=True)
        gain = np.where(present & (lost <= spare), (top - heights) / np.maximum(lost, 1), 0)
        face, depth = np.unravel_index(gain.argmax(), gain.shape)
        if gain[face, depth] <= 0:
            break
        kept[order[face, :depth]] = False
        spare -= lost[face, depth]
    return kept


def _best_known_angles(
    system: System, values: dict[str, Floats], first_day: int, days: int
) -> tuple[int, dict[str, Floats]]:
    """The day on which to box the angles, and by offset each draw's angle on that day."""
    waves = {
        name: np.broadcast_arrays(frequency_of(system, name, values), values[name])
        for name in form_of(system.equations).offsets
    }
    choices = [0, first_day]
    for omega, phase in waves.values():
        # On this day the angle is uncorrelated with ω.
        pivot = -np.mean((omega - omega.mean()) * (phase - phase.mean())) / (omega.var() + 1e-300)
        choices.append(round(np.clip(pivot, 0, first_day + days)))
    options = []
    for day in choices:
        doubt, angles = 0.0, {}
        for name, (omega, phase) in waves.items():
            angle = phase + omega * day
            angles[name] = nearest_turn(angle, float(np.angle(np.exp(1j * angle).mean())))
            doubt += angles[name].std() + omega.std() * abs(first_day + days / 2 - day)
        options.append((doubt, day, angles))
    return min(options, key=lambda option: option[0])[1:]


def _check(system: System, values: dict[str, Floats], states: Floats, adds_up: bool) -> None:
    count, total = len(system.compartments), system.population
    if states.ndim != 2 or states.shape[1] != count or not len(states):
        raise InputError(
            f"The initial states must have shape (draws, {count}), not {states.shape}."
        )
    for name, value in (values | {"the initial state": states}).items():
        if len(value) not in (1, len(states)):
            raise InputError(f"There are {len(value)} draws of {name} for {len(states)} states.")
        if not np.isfinite(value).all():
            raise InputError(f"Some draws of {name} are not finite, so no box can hold them.")
    if adds_up and not np.allclose(states.sum(axis=1), total, rtol=TOTAL_TOLERANCE, atol=0):
        raise InputError(
            "Each initial state must add up to the population. "
            f"Set {system.compartments[0]} to N − the rest."
        )
