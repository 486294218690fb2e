"""What NLS and MAP estimate: each unknown's scale, limits and prior."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from bayes_seir.arrays import Floats
from bayes_seir.errors import InputError
from bayes_seir.study.specs import Prior

_EDGE = 1e-9
"""How far to stay inside the ends of a beta prior, where its logarithm is infinite."""

# Far beyond any epidemic. They keep the solver's step count and the logarithms finite.
_LIMITS = {
    "beta": (1e-6, 10.0),
    "a": (1e-6, 10.0),
    "b": (1e-7, 10.0),
    "omega": (1e-4, 2 * math.pi / 4),
    "sigma": (1e-5, 3.0),
    "gamma": (1e-6, 3.0),
    "mu": (1e-10, 0.1),
    "contact_factor": (1e-4, 1e3),
    "exposed_ratio": (1e-6, 1e10),
}
_LINEAR_LIMITS = {"b": (-1.0, 1.0), "fatality": (0.0, 1.0), "phase": (-math.inf, math.inf)}
# A day's step cannot move more people out of a compartment than are in it.
_DISCRETE_GAMMA = 0.9


@dataclass(frozen=True)
class Unknown:
    """A parameter between `lower` and `upper`. The solver sees its logarithm if `logarithmic`."""

    name: str
    lower: float
    upper: float
    logarithmic: bool = True
    prior: Prior | None = None

    def coordinate(self, value: Floats | float) -> Floats:
        inside = np.clip(value, self.lower, self.upper)
        return np.log(inside) if self.logarithmic else inside

    def value(self, coordinate: Floats) -> Floats:
        return np.exp(coordinate) if self.logarithmic else coordinate

    def under(self, prior: Prior | None) -> Unknown:
        """The same unknown, kept to the support of `prior` and penalised by it."""
        if prior is None:
            return self
        low, high = prior.support
        margin = _EDGE * (high - low) if prior.distribution == "beta" else 0.0
        lower, upper = max(self.lower, low + margin), min(self.upper, high - margin)
        if lower >= upper:
            raise InputError(
                f"The prior of {self.name} lies outside {self.lower:g} to {self.upper:g}, the "
                "range that MAP searches. Change it in the model file."
            )
        flat = prior.distribution == "uniform"
        return replace(self, lower=lower, upper=upper, prior=None if flat else prior)

    def surprise(self, coordinate: Floats) -> tuple[Floats, Floats, Floats]:
        """−log prior density up to a constant, and its two derivatives in the coordinate.

        The density is that of the parameter itself, so the logarithmic scale adds no Jacobian.
        """
        assert self.prior is not None
        x = self.value(coordinate)
        value, slope, curvature = _surprise(self.prior, x)
        if self.logarithmic:
            slope, curvature = slope * x, (curvature * x + slope) * x
        return value, slope, np.maximum(curvature, 0)


def unknown(name: str, kind: str, kappa: float) -> Unknown:
    """A parameter of the model `kind`. `contact_factor[p_cluster]` names one of the factors."""
    if name in _LINEAR_LIMITS and (name != "b" or kind == "periodic"):
        return Unknown(name, *_LINEAR_LIMITS[name], logarithmic=False)
    lower, upper = _LIMITS[name.partition("[")[0]]
    if kind in ("sir", "seir", "seird"):
        upper = {"sigma": 1 / (1 + kappa), "gamma": _DISCRETE_GAMMA}.get(name, upper)
    return Unknown(name, lower, upper)


def _surprise(prior: Prior, x: Floats) -> tuple[Floats, Floats, Floats]:
    if prior.distribution == "lognormal":
        offset, precision = np.log(x / prior.median), prior.log_sd**-2
        pull = 1 + precision * offset
        return offset + precision * offset**2 / 2, pull / x, (precision - pull) / x**2
    if prior.distribution == "beta":
        left, right, a, b = (
            x - prior.support[0],
            prior.support[1] - x,
            prior.alpha - 1,
            prior.beta - 1,
        )
        value = -a * np.log(left) - b * np.log(right)
        return value, b / right - a / left, a / left**2 + b / right**2
    # A half-normal is a normal whose mean is 0, within its limits.
    offset, precision = x - prior.mean, prior.sd**-2
    return precision * offset**2 / 2, precision * offset, np.full_like(x, precision)
