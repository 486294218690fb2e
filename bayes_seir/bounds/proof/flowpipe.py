"""The ranges of a set of courses at every step, each carried back to the first states.

The ranges found on one day give the planes that later days pass through. The cost grows as the
square of the days. docs/bounds.md has the proof. Nothing here may use fastmath.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from bayes_seir.arrays import Floats, Ints
from bayes_seir.bounds.kernels import backward, mixes
from bayes_seir.bounds.kernels.layout import CARRIER, CHANNEL, COLUMN, CROWDED, IntervalModel
from bayes_seir.bounds.kernels.polytope import maximise, polytope, vertices
from bayes_seir.bounds.kernels.predictor import DURING, FORCE, SHARE, START, WANTED, advance, inner
from bayes_seir.bounds.kernels.simd import WIDTH
from bayes_seir.bounds.rounding import SLACK, TINY, meet, union, weighted
from bayes_seir.compiling import kernel

_ROUNDS = 3
_SIGNS = np.array([-1.0, 1.0])

# Past this ratio of the ends of y the planes leave a real gap, and a second round at each stop
# pays. Only the early stops get it, as the cost of a round grows with the days.
_WIDE, _EARLY = 1.25, 120


class States(NamedTuple):
    """Those in `box` (columns, 2) with `normals` @ x ≤ `limits`.

    A normal has no weight on the constant, and its entries may carry one rounding.
    """

    box: Floats
    normals: Floats
    limits: Floats


class Flowpipe:
    """What is known of the courses from `start`, whose compartments add up to at most `total`.

    Args:
        quantities: (quantities, columns): the weighted sums that are wanted.
        columns: Those that `tighten` narrows.

    Attributes:
        states, flows, totals: As `predictor.advance` has them, after `predict` or `tighten`.
        peaks: Each course reaches at least so much of each quantity.
    """

    def __init__(
        self, model: IntervalModel, start: States, total: float, quantities: Floats, columns: Ints
    ) -> None:
        steps = len(model.drains)
        self.model, self.quantities, self.columns = model, quantities, columns
        self.totals = np.full(steps + 1, total)
        self.states = np.zeros((steps + 1, WANTED + 1, len(start.box), 2))
        self.states[0, START] = start.box
        self.flows = np.zeros((steps, 4, len(model.channels), 2))
        self.flows[:, FORCE, :, 1] = np.inf
        self.peaks = np.full(len(quantities), -np.inf)
        self._is_sum = (quantities != 0).sum(axis=1) > 1
        self._sums = np.tile(_SIGNS * np.inf, (steps + 1, self._is_sum.sum(), 1))
        # As x ≥ 0, lowering a normal's entries keeps its face true.
        faces = start.normals - SLACK * np.abs(start.normals)
        faces[:, model.one] = -start.limits
        self.start = polytope(start.box, faces[np.isfinite(faces).all(axis=1)])

    def predict(self) -> None:
        """By the published predictor alone."""
        advance(self.model, self.states, self.flows, self.totals, 0, len(self.flows))

    def tighten(self, stops: Ints) -> None:
        """Narrow the columns and quantities at each of `stops`, from step 0 to the last."""
        model, states, flows, columns = self.model, self.states, self.flows, self.columns
        # The targets are the columns, then in discrete time each force, then the sums.
        carried = np.flatnonzero((model.channels[:, CARRIER] >= 0) & (not model.continuous))
        units, first_sum = np.eye(states.shape[2]), len(columns) + len(carried)
        forces, guesses = np.zeros((len(carried), len(units))), np.zeros((len(carried), 2))
        targets = np.vstack([units[columns], forces, self.quantities[self._is_sum]])
        sweep = _Sweep(self, _both_ways(targets[:, None]))
        # This loop stays in Python: it costs little, and compiling it would compile the rest twice.
        for k, (n, end) in enumerate(zip(stops, [*stops[1:], stops[-1]], strict=True)):
            wide = 0 < k <= _EARLY and any(
                high > _WIDE * low for low, high in flows[n - 1, SHARE].tolist()
            )
            greatest = sweep.run(stops[k : k + 1], rounds=1 + wide).reshape(-1, 2)
            self._sums[n] = greatest[first_sum:] * _SIGNS
            _settle(model, states, flows, n, end, greatest, columns, carried, guesses, sweep.seeds)
            advance(model, states, flows, self.totals, n, end)

    def at(self, steps: Ints) -> Floats:
        """Bounds (2, quantities, steps) at the start of these steps."""
        bounds = self._weighted(self.states[steps, START], self.totals[steps])
        bounds[:, self._is_sum] = meet(bounds[:, self._is_sum], self._sums[steps].T)
        return bounds

    def during(self) -> Floats:
        """Bounds (2, quantities, steps) on the compartments' part, at every moment of each step."""
        return self._weighted(self.states[:-1, DURING], self.totals[1:])

    def bound(self, weights: Floats, marks: Ints) -> Floats:
        """Bounds (2, targets) on Σₘ `weights[:, m]` · x(`marks[m]`), once the ranges are known."""
        return (_Sweep(self, _both_ways(weights)).run(marks, _ROUNDS).reshape(-1, 2) * _SIGNS).T

    def support(self, weights: Floats, step: int) -> tuple[Floats, Floats]:
        """The most that each row of `weights` · x can be at `step`, and a guess at that x."""
        sweep = _Sweep(self, weights[:, None])
        most = sweep.run(np.array([step]), rounds=2)
        return most, sweep.corners.swapaxes(1, 2).reshape(-1, weights.shape[1])[: len(weights)]

    def restarted(self, first: int, last: int, start: States) -> Flowpipe:
        """The steps from `first` to `last`, for those of these courses that are then in `start`."""
        start = start._replace(box=meet(self.states[first, START].T, start.box.T).T)
        model = self.model.during(first, last)
        pipe = Flowpipe(model, start, self.totals[first], self.quantities, self.columns)
        pipe.flows[:, FORCE] = self.flows[first:last, FORCE]
        return pipe

    def narrow(self, others: list[Flowpipe], first: int = 0) -> None:
        """By `others`, which start at step `first` and between them hold all of these courses."""
        last = first + len(others[0].flows)
        for own, found in (
            (self.states[first:last], [x.states[:-1] for x in others]),
            (self.states[last, START], [x.states[-1, START] for x in others]),
            (self.flows[first:last], [x.flows for x in others]),
            (self._sums[first : last + 1], [x._sums for x in others]),
        ):
            own.T[:] = meet(own.T, union([ranges.T for ranges in found]))
        self.peaks = np.fmax(self.peaks, np.min([x.peaks for x in others], axis=0))

    def _weighted(self, ranges: Floats, totals: Floats) -> Floats:
        """From the columns' own `ranges` (times, columns, 2)."""
        weights = self.quantities
        with np.errstate(all="ignore"):
            bounds = weighted(weights[:, :-1], ranges[:, :-1].T)
        # No sum can pass what it would be with everyone in its heaviest compartment.
        heaviest = np.maximum(weights, 0).max(axis=1, keepdims=True)
        ceiling = heaviest * totals * np.where(heaviest == 1, 1, 1 + SLACK)
        plain = ~weights[:, self.model.one :].any(axis=1)
        bounds[1, plain] = np.minimum(bounds[1], ceiling)[plain]
        return bounds


class _Sweep:
    """The arrays with which the targets `weights` (targets, marks, columns) are carried back."""

    def __init__(self, pipe: Flowpipe, weights: Floats) -> None:
        model, steps, self._count = pipe.model, len(pipe.flows), len(weights)
        blocks = max(math.ceil(len(weights) / WIDTH), 1)
        seeds = np.zeros((blocks * WIDTH, *weights.shape[1:]))
        # The weights may carry rounding of their own.
        seeds[: len(weights)] = weights + SLACK * np.abs(weights)
        self.seeds = seeds.reshape(blocks, WIDTH, *weights.shape[1:]).transpose(0, 2, 3, 1).copy()
        self.corners = np.zeros((blocks, weights.shape[2], WIDTH))
        self._pipe, self._vertices = pipe, vertices(pipe.start, len(weights))
        # The fastest epidemic lies on the second plane, so that is the one to start from.
        self._mixes = np.ones((blocks, steps, len(model.channels), WIDTH))
        self._paces = -1.5 * self._mixes
        self._choices = np.empty(
            (blocks, steps, 2 * len(model.channels) + len(model.groups), WIDTH)
        )
        size = max(weights.shape[2], len(model.terms), model.corners.shape[1])
        self._work = np.zeros((blocks, backward.WORK_ROWS, size, WIDTH))
        self._path = np.zeros((mixes.WORK_ROWS, size, WIDTH))

    def run(self, marks: Ints, rounds: int) -> Floats:
        """The least upper bound on each target that so many rounds of tuning find."""
        model, states, flows = self._pipe.model, self._pipe.states, self._pipe.flows
        found, mixed, choices = (
            np.empty((rounds, len(self.seeds), WIDTH)),
            self._mixes,
            self._choices,
        )
        for greatest in found:
            backward.carry_back(model, states, flows, self.seeds, marks, mixed, choices, self._work)
            maximise(self._pipe.start, self._vertices, self._work, greatest, self.corners)
            mixes.improve_mixes(
                model, flows, marks[-1], mixed, self._paces, choices, self.corners, self._path
            )
        return (found.min(axis=0) if rounds > 1 else found).ravel()[: self._count]


def _both_ways(weights: Floats) -> Floats:
    """Target k of `weights` as two: its negative at 2k, and itself at 2k + 1."""
    return np.stack([-weights, weights], axis=1).reshape(-1, *weights.shape[1:])


@kernel(_nrt=False)
def _settle(
    model: IntervalModel, states: Floats, flows: Floats, n: int, end: int, greatest: Floats,
    columns: Ints, carried: Ints, guesses: Floats, seeds: Floats,
) -> None:  # fmt: skip
    """Narrow step n by the `greatest` values of its targets, and aim at the forces of step `end`.

    λ = P / C is not linear, so its targets are ∓(P − LC), for a guess L. Any guess is valid.
    P has the coefficients of `end`, the next stop, as that is where the target is used.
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
                for t in range(len(model.terms) if end < len(flows) else 0):
                    if model.terms[t, CHANNEL] == c:
                        weight = (SLACK + sign) * model.coefficients[end, t, side]
                        seeds[block, 0, model.terms[t, COLUMN], lane] += weight
