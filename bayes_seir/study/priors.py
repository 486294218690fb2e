"""The prior distributions that a model file can give."""

from __future__ import annotations

import math
from functools import lru_cache
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from bayes_seir.validation import Frozen

_ARGUMENTS = {
    "lognormal": ("median", "log_sd"),
    "normal": ("mean", "sd"),
    "halfnormal": ("sd",),
    "exponential": ("rate",),
    "gamma": ("shape", "rate"),
    "beta": ("alpha", "beta"),
    "uniform": ("lower", "upper"),
    "fixed": ("value",),
}
_LIMITED = ("normal", "beta")


class Prior(Frozen):
    """One parameter's prior.

    `lower` and `upper` truncate a normal, and stretch a beta, which is otherwise from 0 to 1.
    """

    distribution: Literal[
        "lognormal", "normal", "halfnormal", "exponential", "gamma", "beta", "uniform", "fixed"
    ]
    reason: str = ""
    median: float = Field(default=1.0, gt=0)
    log_sd: float = Field(default=1.0, gt=0, le=5)
    mean: float = 0.0
    sd: float = Field(default=1.0, gt=0)
    shape: float = Field(default=1.0, gt=0)
    rate: float = Field(default=1.0, gt=0)
    alpha: float = Field(default=1.0, gt=0)
    beta: float = Field(default=1.0, gt=0)
    lower: float | None = None
    upper: float | None = None
    value: float = 0.0

    @model_validator(mode="after")
    def _complete(self) -> Self:
        needed = set(_ARGUMENTS[self.distribution])
        optional = {"lower", "upper"} if self.distribution in _LIMITED else set()
        given = self.model_fields_set - {"distribution", "reason"}
        if not needed <= given <= needed | optional:
            names = " and ".join(_ARGUMENTS[self.distribution])
            limits = ", and may have lower and upper" if optional else ""
            raise ValueError(f"a {self.distribution} prior takes {names}{limits}")
        lower, upper = self.support
        if lower >= upper and not self.fixed:
            raise ValueError(f"lower ({lower:g}) is not below upper ({upper:g})")
        return self

    @property
    def fixed(self) -> bool:
        return self.distribution == "fixed"

    @property
    def support(self) -> tuple[float, float]:
        lower, upper = {
            "normal": (-math.inf, math.inf),
            "beta": (0.0, 1.0),
            "fixed": (self.value, self.value),
        }.get(self.distribution, (0.0, math.inf))
        return (
            lower if self.lower is None else self.lower,
            upper if self.upper is None else self.upper,
        )

    @property
    def favours_zero(self) -> bool:
        """Whether it starts at 0 with a density above 0, so that no value is too small for it."""
        power = {"gamma": self.shape, "beta": self.alpha, "lognormal": math.inf}
        return self.support[0] == 0 and power.get(self.distribution, 1) <= 1

    @property
    def terms(self) -> tuple[float, ...]:
        """What `log_density` needs to know of it."""
        a = b = q = centre = p = rate = 0.0
        match self.distribution:
            case "lognormal":
                a, q, centre = -1.0, self.log_sd**-2, math.log(self.median)
            case "normal" | "halfnormal":
                p = self.sd**-2
            case "exponential" | "gamma":
                a, rate = self.shape - 1, self.rate
            case "beta":
                a, b = self.alpha - 1, self.beta - 1
        return a, b, q, centre, p, self.mean, rate

    def __str__(self) -> str:
        keys = dict.fromkeys((*_ARGUMENTS[self.distribution], "lower", "upper"))
        given = (f"{key} {getattr(self, key):g}" for key in keys if key in self.model_fields_set)
        return f"{self.distribution}({', '.join(given)})"

    def scipy(self) -> Any:
        """The frozen `scipy.stats` distribution. A fixed value has none."""
        return _scipy(self)

    def quantile(self, level: Any) -> Any:
        return self.value + 0 * level if self.fixed else self.scipy().ppf(level)


def unconstrained(prior: Prior, value: Any, library: Any = np) -> Any:
    """The logit or logarithm that PyMC samples for a variable with this prior's limits."""
    lower, upper = prior.support
    if np.isfinite(upper - lower):
        return library.log((value - lower) / (upper - value))
    if np.isfinite(lower) or np.isfinite(upper):
        return library.log(value - lower if np.isfinite(lower) else upper - value)
    return value


def constrained(prior: Prior, value: Any, library: Any = np) -> Any:
    """The inverse of `unconstrained`. `library` is NumPy or `pytensor.tensor`."""
    lower, upper = prior.support
    if np.isfinite(upper - lower):
        return lower + (upper - lower) / (1 + library.exp(-value))
    if np.isfinite(lower) or np.isfinite(upper):
        return lower + library.exp(value) if np.isfinite(lower) else upper - library.exp(value)
    return value


def log_density(x: Any, above: Any, below: Any, terms: Any) -> tuple[Any, Any, Any]:
    """Any prior's log-density up to a constant, and its two derivatives, on arrays or in kernels.

        a ln(above) + b ln(below) − q (ln(above) − centre)²/2 − p (x − mean)²/2 − rate x

    x lies `above` its lower limit and `below` its upper one. Where there is none, any positive
    number will do.
    """
    a, b, q, centre, p, mean, rate = terms
    off = np.log(above) - centre
    value = a * np.log(above) + b * np.log(below) - (q * off**2 + p * (x - mean) ** 2) / 2
    slope = (a - q * off) / above - b / below - p * (x - mean) - rate
    return value - rate * x, slope, (q * off - a - q) / above**2 - b / below**2 - p


@lru_cache(maxsize=256)
def _scipy(prior: Prior) -> Any:
    """Kept, since freezing a SciPy distribution takes a millisecond."""
    from scipy import stats

    lower, upper = prior.support
    match prior.distribution:
        case "lognormal":
            return stats.lognorm(prior.log_sd, scale=prior.median)
        case "normal" if (prior.lower, prior.upper) == (None, None):
            return stats.norm(prior.mean, prior.sd)
        case "normal":
            ends = (lower - prior.mean) / prior.sd, (upper - prior.mean) / prior.sd
            return stats.truncnorm(*ends, prior.mean, prior.sd)
        case "halfnormal":
            return stats.halfnorm(scale=prior.sd)
        case "exponential" | "gamma":
            return stats.gamma(prior.shape, scale=1 / prior.rate)
        case "beta":
            return stats.beta(prior.alpha, prior.beta, lower, upper - lower)
        case "uniform":
            return stats.uniform(lower, upper - lower)
    raise ValueError("A fixed value has no distribution.")
