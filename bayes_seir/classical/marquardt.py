"""Levenberg–Marquardt within limits, on many starting points at once.

SciPy's solvers take one start at a time, and here their overhead would cost more than the
equations do. The tests hold this solver against SciPy's.
"""

from typing import Protocol

import numpy as np

from bayes_seir.arrays import Floats

STEP = 1e-30
"""The imaginary step. Nothing is subtracted, so it can be far below rounding."""

_DAMPINGS = np.array([0.03, 1.0, 30.0])
_LONGEST = 2.0
_TOLERANCE, _PATIENCE = 1e-7, 4
"""A start stops after this many iterations in a row that each gain less than this share."""

_SETTLED = 1e-8
"""It stops at once if even an undamped step promises less than this share."""


class Objective(Protocol):
    """The misfit of some outputs + Σ penalty, for points (…, k) between `lower` and `upper`."""

    @property
    def lower(self) -> Floats: ...
    @property
    def upper(self) -> Floats: ...
    def outputs(self, points: Floats) -> Floats: ...
    def misfit(self, outputs: Floats) -> Floats: ...
    def scoring(self, outputs: Floats) -> tuple[Floats, Floats | None]:
        """r and s for which the misfit changes as Σ (r + s × an output's change)². None is 1."""

    def penalty(self, points: Floats) -> tuple[Floats, Floats, Floats]:
        """Each coordinate's penalty, slope and curvature."""


def linearise(objective: Objective, points: Floats) -> tuple[Floats, Floats]:
    """Outputs (starts, n) and their exact derivatives (starts, k, n), by complex step."""
    nudged = objective.outputs(points[:, None] + 1j * STEP * np.eye(points.shape[1]))
    return nudged[:, 0].real, nudged.imag / STEP


def descend(objective: Objective, starts: Floats, iterations: int) -> tuple[Floats, Floats]:
    """Where each start ends and its cost there, best first. No start ends worse than it began."""
    points = np.clip(starts, objective.lower, objective.upper)
    with np.errstate(all="ignore"):  # A trial that overflows is just a bad trial.
        costs = _cost(objective, points, objective.outputs(points))
        damping, idle = np.full(len(points), 1e-6), np.zeros(len(points), dtype=int)
        moving = np.flatnonzero(np.isfinite(costs))
        for _ in range(iterations):
            if not len(moving):
                break
            trials, tried, promised = _trials(objective, points[moving], damping[moving])
            rows, best = np.arange(len(moving)), tried.argmin(axis=1)
            gain = costs[moving] - tried[rows, best]
            better = gain > 0
            points[moving[better]] = trials[rows, best][better]
            costs[moving[better]] = tried[rows, best][better]
            used = _DAMPINGS[best % len(_DAMPINGS)]
            damping[moving] = np.maximum(damping[moving] * np.where(better, used / 3, 1e3), 1e-22)
            # A failure under next to no damping says only that the step was too bold.
            idle[moving] += better | (damping[moving] > 1e-9)
            idle[moving[gain > _TOLERANCE * np.abs(costs[moving])]] = 0
            hopeful = ~(promised < _SETTLED * np.abs(costs[moving]))
            moving = moving[hopeful & (idle[moving] < _PATIENCE)]
    order = np.argsort(costs, kind="stable")
    return points[order], costs[order]


def race(objective: Objective, starts: Floats, iterations: int, finalists: int) -> Floats:
    """The best `finalists` of `starts`, by dropping the worse half after every `iterations`."""
    points = starts
    while True:
        points, _ = descend(objective, points, iterations)
        if len(points) <= finalists:
            return points
        points = points[: max(finalists, len(points) // 2)]


def _cost(objective: Objective, points: Floats, outputs: Floats) -> Floats:
    cost = objective.misfit(outputs) + objective.penalty(points)[0].sum(axis=-1)
    return np.where(np.isfinite(cost), cost, np.inf)


def _finite(values: Floats) -> Floats:
    values[~np.isfinite(values)] = 0
    return values


def _trials(objective: Objective, points: Floats, damping: Floats) -> tuple[Floats, ...]:
    """For each point, a step at each damping, the same steps bent, and the costs of all.

    Last comes the most that the linear model says can be gained.
    """
    outputs, jacobian = linearise(objective, points)
    residuals, scales = objective.scoring(outputs)
    if scales is not None:
        jacobian *= scales[:, None]
    _, slope, curvature = objective.penalty(points)
    gradient = (jacobian @ residuals[..., None])[..., 0] + slope / 2
    held = np.where(gradient > 0, points <= objective.lower, points >= objective.upper)
    jacobian[held] = 0
    jacobian = _finite(jacobian)
    hessian = jacobian @ jacobian.swapaxes(1, 2) + curvature[:, None] / 2 * np.eye(points.shape[1])
    sizes, axes = np.linalg.eigh(_finite(hessian))
    pull = (gradient * ~held)[:, None]
    promised = ((pull @ axes)[:, 0] ** 2 / np.maximum(sizes, 1e-24 * sizes[:, -1:])).sum(axis=1)
    sizes = (
        np.maximum(sizes, 0)[:, None] + (sizes[:, -1] * damping)[:, None, None] * _DAMPINGS[:, None]
    )

    def step(origin: Floats, pull: Floats) -> Floats:
        move = _finite(-((pull @ axes) / sizes) @ axes.swapaxes(1, 2))
        move /= np.maximum(1, np.abs(move).max(axis=-1, keepdims=True) / _LONGEST)
        return np.minimum(np.maximum(origin + move, objective.lower), objective.upper)

    here = points[:, None]
    straight = step(here, pull)
    reached = objective.outputs(straight)
    # Growth rates make long curved valleys. Correcting for what the linear model missed keeps a
    # long step on the valley's floor.
    moved = reached - outputs[:, None]
    missed = (moved if scales is None else moved * scales[:, None]) - (straight - here) @ jacobian
    bent = step(straight, missed @ jacobian.swapaxes(1, 2))
    trials = np.concatenate([straight, bent], axis=1)
    outcomes = np.concatenate([reached, objective.outputs(bent)], axis=1)
    return trials, _cost(objective, trials, outcomes), promised
