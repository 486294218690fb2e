"""What NLS and MAP estimate: each unknown's scale, limits and prior."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from bayes_seir.arrays import Floats
from bayes_seir.dynamics.expressions import evaluate
from bayes_seir.dynamics.system import System
from bayes_seir.errors import InputError
from bayes_seir.study.angles import NEARLY, turn
from bayes_seir.study.priors import Prior, log_density

_EDGE = 1e-9
"""How far to stay inside the ends of a beta prior, where its logarithm is infinite."""

_BELOW, _ABOVE = 1e-8, 30.0
"""Where a prior has no limit, the search goes to these multiples of its outer thousandths."""

_TURN = NEARLY * 2 * math.pi
_FLAT = Prior(distribution="uniform", lower=0, upper=1)


@dataclass(frozen=True)
class Unknown:
    """A parameter between `lower` and `upper`.

    The solver sees its logarithm if `logarithmic`, and otherwise counts it in `unit`s.
    """

    name: str
    lower: float
    upper: float
    logarithmic: bool = True
    prior: Prior | None = None
    unit: float = 1.0

    def coordinate(self, value: Floats | float) -> Floats:
        inside = np.clip(value, self.lower, self.upper)
        return np.log(inside) if self.logarithmic else inside / self.unit

    def value(self, coordinate: Floats) -> Floats:
        return np.exp(coordinate) if self.logarithmic else coordinate * self.unit

    def under(self, prior: Prior | None) -> Unknown:
        """The same unknown, kept to the support of `prior` and penalised by it."""
        if prior is None or prior.fixed:
            return self
        low, high = prior.support
        if prior.distribution == "uniform" and self.upper == math.inf and high - low > _TURN:
            return self  # A phase that is free all round is wrapped at the end.
        margin = _EDGE * (high - low) if prior.distribution == "beta" else 0.0
        near = margin * (low != 0 or not self.logarithmic)
        lower, upper = max(self.lower, low + near), min(self.upper, high - margin)
        if prior.distribution in ("lognormal", "gamma"):
            lower = max(lower, _EDGE * (not self.logarithmic))
        if lower >= upper:
            raise InputError(
                f"The prior of {self.name} lies outside {self.lower:g} to {self.upper:g}, the "
                f"range that MAP searches. Change it, or parameters.{self.name}.search."
            )
        flat = prior.distribution == "uniform"
        return replace(self, lower=lower, upper=upper, prior=None if flat else prior)

    @property
    def terms(self) -> tuple[float, ...]:
        """What `surprise` needs to know of the prior and the scale."""
        prior = self.prior or _FLAT
        (a, b, *_), (low, high) = prior.terms, prior.support
        # Where a power is 0 its base is held at 1, so that the logarithm is finite.
        ends = (a != 0, low if a else -1.0, b != 0, high if b else 1.0)
        return *prior.terms, *ends, self.logarithmic, self.unit * (not self.logarithmic)


def surprise(x: Floats, terms: Floats) -> tuple[Floats, Floats, Floats]:
    """−log prior density of unknowns at their values, and its derivatives in their coordinates.

    The density is that of the parameter itself, so the logarithmic scale adds no Jacobian.
    """
    *own, has_low, low, has_high, high, logarithmic, unit = terms
    value, slope, curvature = log_density(x, has_low * x - low, high - has_high * x, own)
    stretch = logarithmic * x + unit
    curvature = (curvature * stretch + logarithmic * slope) * stretch
    return -value, -slope * stretch, np.maximum(-curvature, 0)


def unknown(name: str, system: System, prior: Prior) -> Unknown:
    """A parameter within its `search` limits or, if the file gives none, those of its prior."""
    domain = system.equations.domain(name)
    if domain.search:
        lower, upper = evaluate(domain.search_formulas, system.known)
        if not lower < upper:
            raise InputError(f"parameters.{name}.search: {lower:g} is not below {upper:g}.")
        return Unknown(name, lower, upper, lower > 0, unit=max(1.0, (upper - lower) / 2))
    lower, upper = prior.support
    if name in angles(system) and (prior.fixed or upper - lower > _TURN):
        return Unknown(name, -math.inf, math.inf, logarithmic=False)
    least, below, above, most = prior.quantile(np.array([0.001, 0.16, 0.84, 0.999]))
    if lower < 0:
        return Unknown(name, lower, upper, logarithmic=False, unit=(above - below) / 2)
    return Unknown(name, max(lower, _BELOW * least, 1e-100), min(upper, _ABOVE * most))


def angles(system: System) -> list[str]:
    """The parameters of the rates that repeat at 2π."""
    equations = system.equations
    return [name for name in equations.parameters if turn(equations, name, {}) == 2 * math.pi]
