"""The tight enclosure: for each day, every target is carried back to the initial box.

The bounds found for S and λ on one day give the planes that later days pass through. The cost
grows as the square of the days. docs/bounds.md has the proof. Nothing here may use fastmath.
"""

import numpy as np

from bayes_seir.arrays import Floats, Ints
from bayes_seir.bounds import published
from bayes_seir.bounds.backward import (
    FORCE,
    SHARE,
    continuous_steps,
    discrete_steps,
    improve_mixes,
)
from bayes_seir.bounds.box import TOTAL_TOLERANCE, Box
from bayes_seir.bounds.published import SLACK, TINY, crowd, widen
from bayes_seir.bounds.rates import BETA_E, BETA_I, FATALITY, Model, model_of
from bayes_seir.bounds.stepping import rough_step
from bayes_seir.compiling import kernel

# From this many targets on, a loop over them runs as vector instructions, so padding can pay.
_LANES = 16


def enclose(
    box: Box, rates: Floats, steps: int, compartments: Ints, sums: Floats
) -> tuple[Floats, Floats, Floats]:
    """Ranges (days + 1, 2, 5), bounds (2, len(sums), days + 1) on weighted sums, and each day's λ⁺.

    `rates` is the `rate_table` for `steps` a day. Only the `compartments` named by index are
    tightened; the others' ranges are valid but rough.
    """
    system, days = box.system, len(rates) // steps
    directions = np.vstack([np.eye(5)[compartments], sums])
    # Columns come in pairs, −w then w. A discrete model's last pair is for the force.
    columns = 2 * len(directions) + 2 * (not system.continuous)
    targets = np.zeros((6, max(columns, _LANES) if columns > _LANES / 2 else columns))
    targets[:5, : 2 * len(directions)] = np.kron(directions.T, [-1, 1])

    ranges = np.empty((days + 1, 2, 5))
    ranges[0] = np.minimum(box.initial_ends, system.population)
    limits = np.zeros((len(rates), 2, 8))
    limits[..., :6] = rates / np.where(np.arange(6) == FATALITY, 1, steps)
    greatest = np.empty((days + 1, targets.shape[1]))
    # The fastest epidemic lies on the second plane, so that is the one to start from.
    mixes = np.ones((len(rates), targets.shape[1]))
    tape = np.empty((len(rates) + 1, *targets.shape))
    worst = np.empty((5, targets.shape[1]))
    model = model_of(system)
    carry_back = continuous_steps if system.continuous else discrete_steps
    # This loop stays in Python: it costs little, and compiling it would compile every kernel twice.
    for day, now in enumerate(ranges):
        n = day * steps
        if day < days and not system.continuous:
            _aim_at_force(targets, limits, day, model)
        tape[n] = targets
        carry_back(tape, mixes, limits, n, model)
        _maximise(greatest[day], worst, tape[0], ranges[0], model[0])
        _narrow(now, greatest[day], compartments)
        improve_mixes(mixes, worst, tape, limits, n, model)
        if day < days and system.continuous:
            _continuous_day(now, ranges[day + 1], limits, n, n + steps, model[0])
        elif day < days:
            _discrete_day(now, ranges[day + 1], limits, day, greatest[day], model)

    pairs = greatest[:, 2 * len(compartments) : 2 * len(directions)].T
    forces = steps * limits[:, 1, FORCE].reshape(days, steps).max(axis=1)
    return ranges, np.array([-pairs[::2], pairs[1::2]]), forces


@kernel
def _narrow(now: Floats, greatest: Floats, compartments: Ints) -> None:
    for k in range(len(compartments)):
        j = compartments[k]
        now[0, j] = max(now[0, j], -greatest[2 * k])
        now[1, j] = min(now[1, j], greatest[2 * k + 1])


@kernel
def _maximise(
    greatest: Floats, where: Floats, bounds: Floats, initial: Floats, total: float
) -> None:
    """The most that each w · x + c can be in the initial box, rounded up, and roughly where."""
    for k in range(len(greatest)):
        greatest[k] = np.inf
        # The compartments add up to N, so any constant may be moved from the weights onto N.
        for shift in (0.0, bounds[0, k]):
            value = bounds[5, k] + shift * total
            size = abs(bounds[5, k]) + abs(shift) * total
            for j in range(5):
                w = bounds[j, k] - shift
                where[j, k] = initial[1 if w > 0 else 0, j]
                value += w * where[j, k]
                size += abs(w * where[j, k])
            value += SLACK * size + TOTAL_TOLERANCE * abs(shift) * total + TINY
            # After an overflow the value is infinite or NaN, and either loses this comparison.
            if value < greatest[k]:
                greatest[k] = value
        where[0, k] = total - where[1, k] - where[2, k] - where[3, k] - where[4, k]


@kernel
def _guess(limits: Floats, day: int, side: int, model: Model) -> float:
    """A guess L at the bound on λ. Any is valid, and without feedback none is needed."""
    return limits[day - 1, side, FORCE] if day > 0 and model[3] + model[4] > 0 else 0.0


@kernel
def _aim_at_force(targets: Floats, limits: Floats, day: int, model: Model) -> None:
    """Make the last two targets ∓(P − LC), rounded up. That is linear, where λ = P / C is not."""
    population, _, _, crowd_i, crowd_d = model
    for side in range(2):
        sign, guess, k = 2 * side - 1, _guess(limits, day, side, model), side - 2
        beta_i = limits[day, side, BETA_I]
        targets[1, k] = sign * limits[day, side, BETA_E]
        targets[2, k] = sign * (beta_i - guess * crowd_i) + SLACK * (beta_i + guess * crowd_i)
        targets[4, k] = (SLACK - sign) * guess * crowd_d
        targets[5, k] = (SLACK - sign) * guess * population


@kernel
def _discrete_day(
    now: Floats, tomorrow: Floats, limits: Floats, day: int, greatest: Floats, model: Model
) -> None:
    """Today's y and λ, and a first range for tomorrow by the published step."""
    forces = np.empty(2)
    for side in range(2):
        sign, guess = 2 * side - 1, _guess(limits, day, side, model)
        excess = greatest[side - 2] / crowd(now, model, 0 if greatest[side - 2] > 0 else 1)
        force = guess + sign * (excess + SLACK * (guess + abs(excess)) + TINY)
        rough = published.force(now, limits[day], model, side)
        forces[side] = limits[day, side, FORCE] = force if sign * force < sign * rough else rough
        limits[day, side, SHARE] = widen(now[side, 0] / crowd(now, model, 1 - side), side)
    published.step(now, forces, limits[day], model, tomorrow)


@kernel
def _continuous_day(
    now: Floats, tomorrow: Floats, limits: Floats, first: int, last: int, population: float
) -> None:
    """y and λ over each of today's steps, and a first range for tomorrow."""
    forces = np.empty(2)
    for side in range(2):
        for j in range(5):
            tomorrow[side, j] = now[side, j]
    for n in range(first, last):
        limits[n, 1, SHARE] = widen(tomorrow[1, 0] / population, 1)
        rough_step(tomorrow, limits[n], population, forces)
        limits[n, 0, SHARE] = widen(tomorrow[0, 0] / population, 0)
        limits[n, 0, FORCE], limits[n, 1, FORCE] = forces[0], forces[1]
