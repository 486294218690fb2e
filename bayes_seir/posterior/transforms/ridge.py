"""The posterior's ridge along one parameter: for each value, a normal fit to all the others.

A seasonal frequency bends the posterior of everything else, and splits it into modes. Given the
frequency, the rest is nearly normal. `straightening` turns these fits into coordinates for NUTS.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from bayes_seir.arrays import Floats
from bayes_seir.posterior.transforms.modes import FLATTEST, LogDensity, Mode, curvature

DEPTH = 14.0
"""The ridge ends where the pivot's density is below e⁻¹⁴, a millionth, of its greatest."""

_LONGEST, _SHORTEST = 0.3, 1e-3
"""Steps along the pivot: at most this long, and at least this share of the first."""

_MAX_KNOTS = 400
_ON_RIDGE = 3.0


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
        step = min(mode.spread(pivot) / 2, _LONGEST)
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
