"""The prior distributions that a model file can give."""

from __future__ import annotations

import math
from functools import lru_cache
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, StrictBool, ValidationError, model_validator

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
    Any other argument may be a list by group. `lists` keeps those, and `of` gives one group's.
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
    by_group: StrictBool = False
    lists: tuple[tuple[str, tuple[float, ...]], ...] = ()

    @model_validator(mode="before")
    @classmethod
    def _listed(cls, given: Any) -> Any:
        own = given.items() if isinstance(given, dict) else ()
        lists = {k: x for k, x in own if isinstance(x, list | tuple | np.ndarray) and k != "lists"}
        if not lists:
            return given
        if lists.keys() & {"lower", "upper"} or given.get("by_group") is False:
            raise ValueError(
                "a list is by group, and lower and upper must be the same in all groups"
            )
        if len({len(x) for x in lists.values()}) > 1 or not all(map(len, lists.values())):
            raise ValueError("each of its lists needs one number for each group")
        firsts = {key: x[0] for key, x in lists.items()}
        return (
            given | firsts | {"by_group": True, "lists": [(k, list(x)) for k, x in lists.items()]}
        )

    @model_validator(mode="after")
    def _complete(self) -> Self:
        needed = set(_ARGUMENTS[self.distribution])
        optional = {"lower", "upper"} if self.distribution in _LIMITED else set()
        given = self.model_fields_set - {"distribution", "reason", "by_group", "lists"}
        if not needed <= given <= needed | optional:
            names = " and ".join(_ARGUMENTS[self.distribution])
            limits = ", and may have lower and upper" if optional else ""
            raise ValueError(f"a {self.distribution} prior takes {names}{limits}")
        lower, upper = self.support
        if lower >= upper and not self.fixed:
            raise ValueError(f"lower ({lower:g}) is not below upper ({upper:g})")
        for k in range(self.count):
            try:
                self.of(k)
            except ValidationError as error:
                fault = error.errors()[0]
                raise ValueError(f"{fault['loc'][0]} of group {k + 1}: {fault['msg']}") from None
        return self

    @property
    def count(self) -> int:
        """How many groups its `lists` are for."""
        return len(self.lists[0][1]) if self.lists else 0

    def of(self, group: int) -> Prior:
        """The prior in the group that has this place."""
        if not self.lists:
            return self
        own = self.model_dump(exclude_unset=True, exclude={"lists"})
        return Prior.model_validate(own | {key: values[group] for key, values in self.lists})

    def argument(self, key: str) -> Any:
        """A number, or an array by group."""
        return next((np.array(x) for name, x in self.lists if name == key), getattr(self, key))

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
        given = (
            f"{key} {' '.join(f'{x:g}' for x in np.ravel(self.argument(key)))}"
            for key in keys
            if key in self.model_fields_set
        )
        return f"{self.distribution}({', '.join(given)})" + " by group" * self.by_group

    def scipy(self) -> Any:
        """The frozen `scipy.stats` distribution. A fixed value has none."""
        return _scipy(self)

    def quantile(self, level: Any) -> Any:
        """With `lists`, the last axis of `level` is for the groups."""
        return self.argument("value") + 0 * level if self.fixed else self.scipy().ppf(level)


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

    (lower, upper), given = prior.support, prior.argument
    mean, sd = given("mean"), given("sd")
    match prior.distribution:
        case "lognormal":
            return stats.lognorm(given("log_sd"), scale=given("median"))
        case "normal" if (prior.lower, prior.upper) == (None, None):
            return stats.norm(mean, sd)
        case "normal":
            return stats.truncnorm((lower - mean) / sd, (upper - mean) / sd, mean, sd)
        case "halfnormal":
            return stats.halfnorm(scale=sd)
        case "exponential" | "gamma":
            return stats.gamma(given("shape"), scale=1 / given("rate"))
        case "beta":
            return stats.beta(given("alpha"), given("beta"), lower, upper - lower)
        case "uniform":
            return stats.uniform(lower, upper - lower)
    raise ValueError("A fixed value has no distribution.")
