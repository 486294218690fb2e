"""The tight enclosure: for each day, every target is carried back to the initial box.

The ranges found on one day give the planes that later days pass through. The cost grows as the
square of the days. docs/bounds.md has the proof. Nothing here may use fastmath.
"""

import math

import numpy as np

from bayes_seir.arrays import Floats, Ints
from bayes_seir.bounds.kernels import backward, mixes
from bayes_seir.bounds.kernels.layout import CARRIER, CHANNEL, COLUMN, CROWDED, IntervalModel
from bayes_seir.bounds.kernels.predictor import FORCE, SHARE, START, advance, inner
from bayes_seir.bounds.kernels.simd import WIDTH
from bayes_seir.bounds.rounding import SLACK, TINY
from bayes_seir.compiling import kernel

_ROUNDS = 3
_SIGNS = np.array([-1.0, 1.0])

# Past this ratio of the ends of y the planes leave a real gap, and a second round at each stop
# pays. Only the early stops get it, as the cost of a round grows with the days.
_WIDE, _EARLY = 1.25, 120


class Flowpipe:
    """What is known of every step for one slice of a box: `states`, `flows` and `totals`.

    They are as `predictor.advance` has them, and empty until `predict` or `tighten` is called.
    """

    def __init__(self, model: IntervalModel, initial: Floats, total: float) -> None:
        steps, columns = model.drains.shape[:2]
        self.model, self.totals = model, np.full(steps + 1, total)
        self.states = np.zeros((steps + 1, 4, columns, 2))
        self.states[0, START, : model.one], self.states[0, START, model.one] = initial.T, 1
        self.flows = np.zeros((steps, 4, len(model.channels), 2))
        self.flows[:, FORCE, :, 1] = np.inf

    def predict(self) -> None:
        """By the published predictor alone."""
        advance(self.model, self.states, self.flows, self.totals, 0, len(self.flows))

    def tighten(self, stops: Ints, columns: Ints, sums: Floats) -> Floats:
        """Narrow these `columns` at each of `stops`, which run from step 0 to the last.

        The result bounds (2, sums, stops) the state's products with the rows of `sums`.
        """
        model, states, flows = self.model, self.states, self.flows
        # The targets are the columns, then in discrete time each force, then the sums.
        carried = np.flatnonzero((model.channels[:, CARRIER] >= 0) & (not model.continuous))
        units = np.eye(states.shape[2])
        forces, guesses = np.zeros((len(carried), len(units))), np.zeros((len(carried), 2))
        sweep = _Sweep(self, np.vstack([units[columns], forces, sums])[:, None])
        first_sum, found = len(columns) + len(carried), np.empty((2, len(sums), len(stops)))
        # This loop stays in Python: it costs little, and compiling it would compile the rest twice.
        for k, (n, end) in enumerate(zip(stops, [*stops[1:], stops[-1]], strict=True)):
            wide = 0 < k <= _EARLY and any(
                high > _WIDE * low for low, high in flows[n - 1, SHARE].tolist()
            )
            greatest = sweep.run(stops[k : k + 1], rounds=1 + wide)
            found[..., k] = _as_bounds(greatest[first_sum:])
            _settle(model, states, flows, n, greatest, columns, carried, guesses, sweep.seeds)
            advance(model, states, flows, self.totals, n, end)
        return found

    def bound(self, weights: Floats, marks: Ints) -> Floats:
        """Bounds (2, targets) on Σₘ `weights[:, m]` · x(`marks[m]`), once the ranges are known."""
        return _as_bounds(_Sweep(self, weights).run(marks, _ROUNDS))


class _Sweep:
    """The arrays with which the targets `weights` (targets, marks, columns) are carried back.

    Target k has two lanes: 2k for its negative, and 2k + 1 for itself.
    """

    def __init__(self, pipe: Flowpipe, weights: Floats) -> None:
        model, steps, self._count = pipe.model, len(pipe.flows), len(weights)
        blocks = max(math.ceil(2 * len(weights) / WIDTH), 1)
        signed = np.zeros((blocks * WIDTH // 2, 2, *weights.shape[1:]))
        # The weights may carry rounding of their own.
        signed[: len(weights)] = np.stack([-weights, weights], axis=1)
        signed += SLACK * np.abs(signed)
        self.seeds = np.moveaxis(signed.reshape(blocks, WIDTH, *weights.shape[1:]), 1, -1).copy()
        self._known = model, pipe.states, pipe.flows
        # The fastest epidemic lies on the second plane, so that is the one to start from.
        self._mixes = np.ones((blocks, steps, len(model.channels), WIDTH))
        self._paces = -1.5 * self._mixes
        self._choices = np.empty((blocks, steps, len(model.channels) + len(model.groups), WIDTH))
        size = max(weights.shape[2], len(model.terms))
        self._work = np.zeros((blocks, backward.WORK_ROWS, size, WIDTH))
        self._path = np.zeros((mixes.WORK_ROWS, size, WIDTH))

    def run(self, marks: Ints, rounds: int) -> Floats:
        """(targets, 2): the most that each target's negative, and it itself, can be."""
        known, mixed, found = self._known, self._mixes, np.empty((rounds, len(self.seeds), WIDTH))
        for greatest in found:
            backward.carry_back(
                *known, self.seeds, marks, mixed, self._choices, self._work, greatest
            )
            mixes.improve_mixes(
                *known, marks[-1], mixed, self._paces, self._choices, self._work, self._path
            )
        least = found.min(axis=0) if rounds > 1 else found[0]
        return least.reshape(-1, 2)[: self._count]


def _as_bounds(greatest: Floats) -> Floats:
    return (greatest * _SIGNS).T


@kernel(_nrt=False)
def _settle(
    model: IntervalModel, states: Floats, flows: Floats, n: int, greatest: Floats,
    columns: Ints, carried: Ints, guesses: Floats, seeds: Floats,
) -> None:  # fmt: skip
    """Narrow step n by the `greatest` values of its targets, and aim at the next step's forces.

    λ = P / C is not linear, so its targets are ∓(P − LC), for a guess L. Any guess is valid.
    """
    for k in range(len(columns) + len(carried)):
        for side in range(2):
            sign, block, lane = 2 * side - 1, (2 * k + side) // WIDTH, (2 * k + side) % WIDTH
            most, i = greatest[k, side], k - len(columns)
            if i < 0:
                j = columns[k]
                states[n, START, j, side] = inner(states[n, START, j, side], sign * most, side)
            elif n < len(flows):
                c, guess = carried[i], guesses[i, side]
                eta = model.channels[c, CROWDED] * model.eta
                if n > 0:
                    excess = most / (
                        1 + eta * states[n, START, model.crowding, 0 if most > 0 else 1]
                    )
                    force = guess + sign * (excess + SLACK * (guess + abs(excess)) + TINY)
                    flows[n, FORCE, c, side] = inner(flows[n, FORCE, c, side], force, side)
                    guess = guesses[i, side] = force if eta > 0 and 0 < force < 1 else 0.0
                for j in range(seeds.shape[2]):
                    seeds[block, 0, j, lane] = 0
                seeds[block, 0, model.one, lane] = (SLACK - sign) * guess
                seeds[block, 0, model.crowding, lane] += (SLACK - sign) * guess * eta
                for t in range(len(model.terms) if n + 1 < len(flows) else 0):
                    if model.terms[t, CHANNEL] == c:
                        weight = (SLACK + sign) * model.coefficients[n + 1, t, side]
                        seeds[block, 0, model.terms[t, COLUMN], lane] += weight
