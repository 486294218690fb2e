"""Coordinates in which a posterior with a bent ridge, or several modes, is nearly standard normal.

A seasonal frequency bends the posterior of everything else, and splits it into modes. Given that
one parameter, the pivot, the rest is nearly normal. The `Ridge` is that normal fit at each value.

    u = Q⁻¹(Φ(zᵤ))        y = m(u) + L(u) z        x = y + Σₖ cₖ(u) (hₖ − yₖ + mₖ)

u is the pivot, and Q the distribution function of its approximate marginal. m and L are the
centre and the root of the covariance along the ridge. Q⁻¹ lays the modes side by side, each as
wide as it is heavy, so chains visit each in proportion to its mass.

The sum is over the parameters with two limits. The others trade off against the value of such a
one, which levels off while its logit yₖ runs on. So hₖ is how far that value has moved, in logits
at mₖ, and cₖ is the others' regression on it. This shear leaves the Jacobian as it is.

NUTS moves in z, on the model's own density times the Jacobian, so a poor approximation slows it and
leaves the posterior as it is.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from numba import carray
from scipy.special import exprel

from bayes_seir.arrays import Floats
from bayes_seir.compiling import inlined, kernel
from bayes_seir.posterior.backend import compat
from bayes_seir.posterior.backend.compat import FATAL, NOT_FINITE, around, call
from bayes_seir.posterior.transforms.modes import FLATTEST, LogDensity, Mode, curvature

DEPTH = 14.0
"""The ridge ends where the pivot's density is below e⁻¹⁴, a millionth, of its greatest."""

_LONGEST, _SHORTEST = 0.3, 1e-3
"""Steps along the pivot: at most this long, and at least this share of the first."""

_MAX_KNOTS = 400
_ON_RIDGE = 3.0

# The table has these whole numbers, the places of the logits, and a row for each cell of the ridge.
_DENSITY, _EXPAND, _DATA, _PIVOT, _CELLS, _WIDTH, _LOGITS, _HEAD = range(8)
# A row has these, and then the point, the tangent, the root and c of each of its two knots.
_BELOW, _FROM, _HEIGHT, _SLOPE, _LEFT, _LENGTH, _KNOTS = range(7)

_STEEPEST = 10.0
"""Between two modes a tiny step in zᵤ is a long one in u. The force there is cut to this.

NUTS stays exact with any force that depends on the position alone, since it weighs each point by
the true density.
"""


@dataclass(frozen=True, eq=False)
class Knot:
    """The normal fit at one value of the pivot.

    Attributes:
        point, tangent: Its centre, and the centre's derivative in the pivot.
        root: A triangular root of its covariance, with the identity's row and column for the pivot.
        height: The pivot's marginal log-density, by Laplace's approximation.
    """

    point: Floats
    tangent: Floats
    root: Floats
    height: float

    def distance(self, point: Floats, pivot: int) -> float:
        """From the tangent, in standard deviations."""
        along = self.tangent * (point[pivot] - self.point[pivot])
        return float(np.linalg.norm(np.linalg.solve(self.root, point - self.point - along)))

    def regression(self, places: list[int]) -> Floats:
        """(places, coordinates): how all other coordinates move with each of these."""
        covariance = self.root[places] @ self.root.T
        slopes = np.linalg.solve(covariance[:, places], covariance).astype(float)
        slopes[:, places] = 0
        return slopes


@dataclass(frozen=True, eq=False)
class Ridge:
    """One or more `branches`, each a list of knots in the order of the coordinate `pivot`."""

    pivot: int
    branches: list[list[Knot]]

    def cells(self) -> list[tuple[float, float, Knot, Knot]]:
        """Stretches (from, to) of the pivot, each with its highest branch's two knots."""
        places = [np.array([knot.point[self.pivot] for knot in b]) for b in self.branches]
        edges = np.unique(np.concatenate(places))
        middles = (edges[1:] + edges[:-1]) / 2
        heights = np.array(
            [
                np.interp(middles, own, [knot.height for knot in branch], -np.inf, -np.inf)
                for own, branch in zip(places, self.branches, strict=True)
            ]
        )
        cells = []
        for (first, last), column in zip(pairwise(edges), heights.T, strict=True):
            if np.isfinite(column[best := column.argmax()]):
                k = np.searchsorted(places[best], first, side="right")
                cells.append((first, last, self.branches[best][k - 1], self.branches[best][k]))
        return cells

    def holds(self, mode: Mode) -> bool:
        place = mode.point[self.pivot]
        near = [ends for first, last, *ends in self.cells() if first <= place <= last]
        return any(
            knot.distance(mode.point, self.pivot) < _ON_RIDGE for ends in near for knot in ends
        )


def trace_ridge(log_density: LogDensity, modes: list[Mode], pivot: int) -> Ridge | None:
    """Follow the ridge both ways from each mode that matters. None if it cannot be followed."""
    ridge = Ridge(pivot, [])
    starts = [
        (mode, _settle(log_density, mode.point, pivot))
        for mode in modes
        if mode.log_mass > modes[0].log_mass - DEPTH
    ]
    floor = max((knot.height for _, knot in starts if knot), default=0.0) - DEPTH
    for mode, knot in starts:
        if knot is None or knot.height < floor or (ridge.branches and ridge.holds(mode)):
            continue
        step = min(mode.spreads[pivot] / 2, _LONGEST)
        down, up = (_walk(log_density, knot, pivot, sign * step, floor) for sign in (-1, 1))
        if down is None or up is None:
            return None
        ridge.branches.append([*reversed(down), knot, *up])
    return ridge if ridge.branches else None


def _walk(
    log_density: LogDensity, knot: Knot, pivot: int, step: float, floor: float
) -> list[Knot] | None:
    """Steps short enough that the ridge between two knots can be interpolated."""
    knots: list[Knot] = []
    shortest = _SHORTEST * abs(step)
    while knot.height > floor:
        following = _settle(log_density, knot.point + step * knot.tangent, pivot)
        change = np.inf
        if following is not None:
            turn = np.linalg.solve(knot.root, following.root) - np.eye(len(knot.root))
            moved, risen = knot.distance(following.point, pivot), following.height - knot.height
            change = max(moved, 2 * np.abs(turn).max(), abs(risen) / 1.5)
            # Few draws come far down, so it can be rougher there.
            change /= 2 if max(knot.height, following.height) < floor + DEPTH / 2 else 1
        if change > 1 and abs(step) > shortest:
            step /= 2
            continue
        if following is None or len(knots) == _MAX_KNOTS:
            return None
        knots.append(knot := following)
        step = np.clip(step * (1.5 if change < 0.5 or change > 1 else 1), -_LONGEST, _LONGEST)
    return knots


def _settle(log_density: LogDensity, point: Floats, pivot: int) -> Knot | None:
    """Newton's method in all coordinates but the pivot."""
    rest = np.arange(len(point)) != pivot
    block = np.ix_(rest, rest)
    value, gradient = log_density(point)
    for _ in range(40 if np.isfinite(value) else 0):
        hessian = curvature(log_density, point)
        sizes, axes = np.linalg.eigh(hessian[block])
        covariance = axes / np.maximum(np.abs(sizes), FLATTEST) @ axes.T
        move = np.zeros(len(point))
        move[rest] = covariance @ gradient[rest]
        if (gain := move @ gradient / 2) < 1e-3:
            tangent, root = np.ones(len(point)), np.eye(len(point))
            tangent[rest], root[block] = (
                -covariance @ hessian[rest, pivot],
                np.linalg.cholesky(covariance),
            )
            return Knot(point + move, tangent, root, value + gain + np.log(root.diagonal()).sum())
        for share in 0.5 ** np.arange(12):
            if (trial := log_density(point + share * move))[0] > value:
                break
        else:
            return None
        point, (value, gradient) = point + share * move, trial
    return None


def straightened(model: Any, ridge: Ridge, logits: Sequence[int] = ()) -> Any:
    """The compiled `model` in those coordinates. Its draws come out in the model's own."""
    cells = ridge.cells()
    top = max(knot.height for branch in ridge.branches for knot in branch)
    rows = np.array([_row(*cell, ridge.pivot, top, list(logits)) for cell in cells])
    lengths = np.array([last - first for first, last, *_ in cells])
    masses = np.exp(rows[:, _HEIGHT]) * lengths * exprel(rows[:, _SLOPE] * lengths)
    rows[:, _BELOW] = (masses.cumsum() - masses) / masses.sum()
    rows[:, _HEIGHT] -= np.log(masses.sum())
    head = [*compat.addresses(model), ridge.pivot, *rows.shape, len(logits), *logits]
    table = np.concatenate([np.array(head, dtype=np.int64).view(float), rows.ravel()])
    return around(model, _density, _expand, table)


def _row(
    first: float, _: float, left: Knot, right: Knot, pivot: int, top: float, logits: list[int]
) -> Floats:
    start, length = left.point[pivot], right.point[pivot] - left.point[pivot]
    slope = (right.height - left.height) / length
    height = left.height - top + slope * (first - start)
    knots = [
        part.ravel()
        for knot in (left, right)
        for part in (knot.point, knot.tangent, knot.root, knot.regression(logits))
    ]
    return np.concatenate([[0.0, first, height, slope, start, length], *knots])


@inlined
def _opened(data: Any) -> tuple[Any, Floats]:
    """The whole numbers, and the rows."""
    head = carray(data, _HEAD, np.int64)
    whole = _HEAD + head[_LOGITS]
    rows = carray(data, whole + head[_CELLS] * head[_WIDTH], np.float64)[whole:]
    return carray(data, whole, np.int64), rows


@kernel(no_cpython_wrapper=True)
def _place(z: Any, n: int, head: Any, rows: Floats) -> tuple[Floats, float, float, float]:
    """x, dx/du and dx/dz in one array; the log-Jacobian, its derivative in u, and du/dzᵤ."""
    pivot = head[_PIVOT]
    level, cell, end = math.erfc(-z[pivot] / math.sqrt(2)) / 2, 0, head[_CELLS]
    while end - cell > 1:
        middle = (cell + end) // 2
        above = rows[middle * head[_WIDTH] + _BELOW] > level
        cell, end = (cell, middle) if above else (middle, end)
    row = rows[cell * head[_WIDTH] :]
    slope, length = row[_SLOPE], row[_LENGTH]
    along = (level - row[_BELOW]) * math.exp(-row[_HEIGHT])
    along = math.log1p(slope * along) / slope if slope else along
    log_stretch = -(z[pivot] ** 2 + math.log(2 * math.pi)) / 2 - row[_HEIGHT] - slope * along

    s = (row[_FROM] + along - row[_LEFT]) / length
    left, right = row[_KNOTS:], row[_KNOTS + n * (n + 2 + head[_LOGITS]) :]
    out, centre = np.empty(n * (n + 2)), np.empty(2 * n)
    log_jacobian, turn = log_stretch, -slope
    for i in range(n):
        # Hermite's cubic, through both points and along both tangents.
        rise, first, last = right[i] - left[i], left[n + i] * length, right[n + i] * length
        square, cube = 3 * rise - 2 * first - last, first + last - 2 * rise
        out[i] = centre[i] = left[i] + s * (first + s * (square + s * cube))
        out[n + i] = centre[n + i] = (first + s * (2 * square + 3 * s * cube)) / length
        for j in range(n):
            k = 2 * n + i * n + j
            change = right[k] - left[k]
            out[k] = left[k] + s * change if j != pivot else 0.0
            out[i] += out[k] * z[j]
            out[n + i] += change / length * z[j]
            if i == j != pivot:
                log_jacobian += math.log(out[k])
                turn += change / length / out[k]

    for logit in range(head[_LOGITS]):
        k, at = head[_HEAD + logit], n * (n + 2 + logit)
        moved = out[k] - centre[k]
        g, t = math.tanh(centre[k] / 2), math.tanh(moved / 2)
        h = 2 * t / (1 + g * t)
        by_y = (1 - t * t) / (1 + g * t) ** 2 - 1
        by_u = by_y * out[n + k] + h * g * centre[n + k]
        for i in range(n):
            change = right[at + i] - left[at + i]
            c = left[at + i] + s * change
            out[i] += c * (h - moved)
            out[n + i] += change / length * (h - moved) + c * by_u
            for j in range(n):
                out[2 * n + i * n + j] += c * by_y * out[2 * n + k * n + j]
    return out, log_jacobian, turn, math.exp(log_stretch)


def _density(size: int, z: Any, gradient: Any, value: Any, data: Any) -> int:
    n, (head, rows) = np.int64(size), _opened(data)
    out, log_jacobian, turn, stretch = _place(z, n, head, rows)
    slopes = np.empty(n)
    status = call(head[_DENSITY], (size, out.ctypes.data, slopes.ctypes.data, value, head[_DATA]))
    value[0] += log_jacobian
    for j in range(n):
        turn += slopes[j] * out[n + j]
        gradient[j] = 0.0
        for i in range(n):
            gradient[j] += out[2 * n + i * n + j] * slopes[i]
    pivot = head[_PIVOT]
    gradient[pivot] = min(max(turn * stretch, -_STEEPEST), _STEEPEST) - z[pivot]
    return status if status or math.isfinite(value[0]) else NOT_FINITE


def _expand(size: int, count: int, z: Any, values: Any, data: Any) -> int:
    head, rows = _opened(data)
    out = _place(z, np.int64(size), head, rows)[0]
    status = call(head[_EXPAND], (size, count, out.ctypes.data, values, head[_DATA]))
    # Reading it here keeps it alive during the call.
    return status if math.isfinite(out[0]) else FATAL
