"""The search for a posterior's modes, which decides where chains start."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize
from scipy.special import softmax

from bayes_seir.arrays import Floats

LogDensity = Callable[[Floats], tuple[float, Floats]]

_SAME_MODE = 2.0
"""Optima closer than this many posterior standard deviations are one mode."""

VISITED = 1e-3
"""A chain is likely to enter a mode with this share of the mass during its warm-up."""

FLATTEST = 0.05
_STEP = 1e-5


@dataclass(frozen=True, eq=False)
class Mode:
    """A local maximum in the unconstrained space, and the normal distribution that fits it."""

    point: Floats
    log_density: float
    axes: Floats
    curvatures: Floats

    @property
    def log_mass(self) -> float:
        return self.log_density - np.log(self.curvatures).sum() / 2

    def distance(self, point: Floats) -> float:
        return float(np.linalg.norm((point - self.point) @ self.axes * np.sqrt(self.curvatures)))

    @property
    def spreads(self) -> Floats:
        """The standard deviation of each coordinate."""
        return np.sqrt(self.axes**2 @ (1 / self.curvatures))

    def draw(self, rng: np.random.Generator) -> Floats:
        noise = rng.standard_normal(len(self.point))
        return self.point + self.axes @ (noise / np.sqrt(self.curvatures))


def find_modes(log_density: LogDensity, starts: Iterable[Floats]) -> list[Mode]:
    """The distinct maxima that can be climbed to from `starts`, the heaviest first."""

    def loss(x: Floats) -> tuple[float, Floats]:
        value, gradient = log_density(x)
        return (-value, -gradient) if np.isfinite(value) else (1e300, gradient)

    options = {"maxcor": 25, "maxiter": 1000, "ftol": 1e-10, "gtol": 1e-3}
    climbs = [minimize(loss, x, jac=True, method="L-BFGS-B", options=options) for x in starts]
    modes: list[Mode] = []
    for climb in sorted(climbs, key=lambda climb: climb.fun):
        if climb.fun >= 1e300 or any(mode.distance(climb.x) < _SAME_MODE for mode in modes):
            continue
        curvatures, axes = np.linalg.eigh(curvature(log_density, climb.x))
        mode = Mode(climb.x, -climb.fun, axes, np.maximum(curvatures, FLATTEST))
        # A climb that merely stalled on a slope has found nothing.
        remaining = np.linalg.norm(climb.jac @ axes / np.sqrt(mode.curvatures))
        if not modes or (curvatures[0] > 0 and remaining < 0.5):
            modes.append(mode)
    return sorted(modes, key=lambda mode: -mode.log_mass)


def mass_shares(modes: list[Mode]) -> Floats:
    """Each mode's share of the posterior, by Laplace's approximation."""
    return softmax([mode.log_mass for mode in modes])


def curvature(log_density: LogDensity, x: Floats) -> Floats:
    """Minus the Hessian, from differences of the exact gradient."""
    steps = _STEP * np.eye(len(x))
    rows = np.array([log_density(x - h)[1] - log_density(x + h)[1] for h in steps]) / (2 * _STEP)
    return (rows + rows.T) / 2
