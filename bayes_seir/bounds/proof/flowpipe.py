"""The tight enclosure: for each day, every target is carried back to the initial box.

The ranges found on one day give the planes that later days pass through. The cost grows as the
square of the days. docs/bounds.md has the proof. Nothing here may use fastmath.
"""

import numpy as np

from bayes_seir.arrays import Floats, Ints
from bayes_seir.bounds.kernels import backward, mixes
from bayes_seir.bounds.kernels.layout import CARRIER, CHANNEL, COLUMN, CROWDED, IntervalModel
from bayes_seir.bounds.kernels.predictor import FORCE, SHARE, START, advance, inner
from bayes_seir.bounds.kernels.simd import WIDTH
from bayes_seir.bounds.rounding import SLACK, TINY
from bayes_seir.compiling import kernel

_ROUNDS = 3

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
        # In discrete time each force is a target too. Targets come in pairs, −w then w.
        carried = np.flatnonzero((model.channels[:, CARRIER] >= 0) & (not model.continuous))
        blank = np.zeros((len(carried), states.shape[2]))
        sweep = _Sweep(self, np.vstack([np.eye(states.shape[2])[columns], blank, sums])[:, None])
        found, guesses = (
            np.empty((len(stops), len(sweep.seeds), WIDTH)),
            np.zeros((len(carried), 2)),
        )
        # This loop stays in Python: it costs little, and compiling it would compile the rest twice.
        for k, (n, end) in enumerate(zip(stops, [*stops[1:], stops[-1]], strict=True)):
            wide = 0 < k <= _EARLY and any(
                high > _WIDE * low for low, high in flows[n - 1, SHARE].tolist()
            )
            found[k] = sweep.run(stops[k : k + 1], 1 + wide)
            _settle(model, states, flows, n, found[k], columns, carried, guesses, sweep.seeds)
            advance(model, states, flows, self.totals, n, end)
        return _pairs(found.reshape(len(stops), -1).T)[:, len(columns) + len(carried) :][
            :, : len(sums)
        ]

    def bound(self, weights: Floats, marks: Ints) -> Floats:
        """Bounds (2, targets) on Σₘ `weights[:, m]` · x(`marks[m]`), once the ranges are known."""
        return _pairs(_Sweep(self, weights).run(marks, _ROUNDS).ravel())[:, : len(weights)]


class _Sweep:
    """The arrays with which the targets ∓`weights` (targets, marks, columns) are carried back."""

    def __init__(self, ranges: Flowpipe, weights: Floats) -> None:
        model, steps = ranges.model, len(ranges.flows)
        blocks = max(-(-2 * len(weights) // WIDTH), 1)
        signed = np.zeros((blocks * WIDTH, *weights.shape[1:]))
        # The weights may carry rounding of their own.
        room = SLACK * np.abs(weights)
        signed[: 2 * len(weights) : 2], signed[1 : 2 * len(weights) : 2] = (
            room - weights,
            room + weights,
        )
        self.seeds = np.moveaxis(signed.reshape(blocks, WIDTH, *weights.shape[1:]), 1, -1).copy()
        self._known = model, ranges.states, ranges.flows
        # The fastest epidemic lies on the second plane, so that is the one to start from.
        self._mixes = np.ones((blocks, steps, len(model.channels), WIDTH))
        self._paces = -1.5 * self._mixes
        self._choices = np.empty((blocks, steps, len(model.channels) + len(model.groups), WIDTH))
        size = max(weights.shape[2], len(model.terms))
        self._work = np.zeros((blocks, backward.WORK_ROWS, size, WIDTH))
        self._path = np.zeros((mixes.WORK_ROWS, size, WIDTH))

    def run(self, marks: Ints, rounds: int) -> Floats:
        """The least bounds (blocks, lanes) that so many rounds of tuning find."""
        known, mixed, found = self._known, self._mixes, np.empty((rounds, len(self.seeds), WIDTH))
        for greatest in found:
            backward.carry_back(
                *known, self.seeds, marks, mixed, self._choices, self._work, greatest
            )
            mixes.improve_mixes(
                *known, marks[-1], mixed, self._paces, self._choices, self._work, self._path
            )
        return found.min(axis=0) if rounds > 1 else found[0]


def _pairs(greatest: Floats) -> Floats:
    return np.array([-greatest[::2], greatest[1::2]])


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
            most, i = greatest[block, lane], k - len(columns)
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
