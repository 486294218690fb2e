"""Model files: which equations, their priors, and the sampler's effort."""

from __future__ import annotations

import math
import tomllib
from functools import lru_cache
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from bayes_seir.errors import InputError, did_you_mean
from bayes_seir.shipped import MODELS
from bayes_seir.study.settings import Frozen, validate

_ARGUMENTS = {
    "lognormal": ("median", "log_sd"),
    "normal": ("mean", "sd"),
    "halfnormal": ("sd",),
    "beta": ("alpha", "beta"),
    "uniform": ("lower", "upper"),
    "fixed": ("value",),
}
# Where a parameter can lie; any that is not listed is non-negative.
_RANGES = {"fatality": (0.0, 1.0), "phase": (-math.inf, math.inf)}
_NEVER_ZERO = ("dispersion", "sigma", "gamma", "omega")
_AMPLITUDE = (-1.0, 1.0)
# Any option of `adaptive` that is not listed lies from 0 to 1.
_ADAPTIVE_OPTIONS: dict[str, tuple[float, float]] = {
    "weeks": (2, 104),
    "future_freedom": (1, 1000),
    "future_rise": (0, 10),
    "future_fall": (0, 10),
    "season_width": (0.5, 26),
    "season_doubt": (0.01, 100),
    "season_timing": (0, 26),
    "burnout_weeks": (1, 520),
    "lasting_slope": (0.001, 1),
    "death_delay": (1, 100),
    "death_delay_shape": (0.1, 100),
    "weekday_sd": (0, 3),
    "infections_per_case": (1, 1000),
}


class Prior(Frozen):
    """One parameter's prior. A `beta` is stretched over `lower` to `upper`, by default 0 to 1."""

    distribution: Literal["lognormal", "normal", "halfnormal", "beta", "uniform", "fixed"]
    reason: str = ""
    median: float = Field(1.0, gt=0)
    log_sd: float = Field(1.0, gt=0, le=5)
    mean: float = 0.0
    sd: float = Field(1.0, gt=0)
    alpha: float = Field(1.0, gt=0)
    beta: float = Field(1.0, gt=0)
    lower: float = 0.0
    upper: float = 1.0
    value: float = 0.0

    @model_validator(mode="after")
    def _complete(self) -> Self:
        needed = set(_ARGUMENTS[self.distribution])
        optional = {"lower", "upper"} if self.distribution == "beta" else set()
        given = self.model_fields_set - {"distribution", "reason"}
        if not needed <= given <= needed | optional:
            names = " and ".join(_ARGUMENTS[self.distribution])
            raise ValueError(f"a {self.distribution} prior takes {names}")
        if self.lower >= self.upper:
            raise ValueError(f"lower ({self.lower:g}) is not below upper ({self.upper:g})")
        return self

    @property
    def support(self) -> tuple[float, float]:
        return {
            "normal": (-math.inf, math.inf),
            "lognormal": (0.0, math.inf),
            "halfnormal": (0.0, math.inf),
            "fixed": (self.value, self.value),
        }.get(self.distribution, (self.lower, self.upper))

    def scipy(self) -> Any:
        """The frozen `scipy.stats` distribution. A fixed value has none."""
        return _scipy(self)

    def quantile(self, level: Any) -> Any:
        return self.value + 0 * level if self.distribution == "fixed" else self.scipy().ppf(level)


@lru_cache(maxsize=256)
def _scipy(prior: Prior) -> Any:
    """Kept, since freezing a SciPy distribution takes a millisecond."""
    from scipy import stats

    width = prior.upper - prior.lower
    match prior.distribution:
        case "lognormal":
            return stats.lognorm(prior.log_sd, scale=prior.median)
        case "normal":
            return stats.norm(prior.mean, prior.sd)
        case "halfnormal":
            return stats.halfnorm(scale=prior.sd)
        case "beta":
            return stats.beta(prior.alpha, prior.beta, prior.lower, width)
        case "uniform":
            return stats.uniform(prior.lower, width)
    raise ValueError("A fixed value has no distribution.")


class Sampler(Frozen):
    """The first attempt's effort. A fit that fails its diagnostics is retried with more."""

    chains: Annotated[int, Field(ge=2, le=64)] = 4
    tune: Annotated[int, Field(ge=20, le=100_000)] = 600
    draws: Annotated[int, Field(ge=20, le=100_000)] = 1000
    target_accept: Annotated[float, Field(gt=0, lt=1)] = 0.85
    mass_matrix: Literal["diagonal", "low-rank"] = "low-rank"
    starts: Annotated[int, Field(ge=1, le=1000)] = 8
    retries: Annotated[int, Field(ge=0, le=4)] = 2


class ModelSpec(Frozen):
    """A model file. `name` is what tables call it, and `kind` is the equations it uses."""

    name: str
    kind: str
    description: str = ""
    priors: dict[str, Prior]
    sampler: Sampler = Sampler()
    options: dict[str, float] = Field(default_factory=dict)

    @property
    def drifts(self) -> bool:
        """Whether the rates change freely in time, so that the model chooses its own window."""
        return self.kind == "adaptive"

    @model_validator(mode="after")
    def _possible(self) -> Self:
        for name, prior in self.priors.items():
            amplitude = self.kind == "periodic" and name == "b"
            low, high = _AMPLITUDE if amplitude else _RANGES.get(name, (0.0, math.inf))
            if prior.support[0] < low or prior.support[1] > high:
                raise ValueError(
                    f"the prior of {name} allows impossible values: it must stay within "
                    f"{low:g} to {high:g}"
                )
            if name in _NEVER_ZERO and prior.support[1] == 0:
                raise ValueError(f"{name} must be above 0")
        if self.kind == "adaptive":
            _check_adaptive(self)
        return self


def _check_adaptive(spec: ModelSpec) -> None:
    for name, value in spec.options.items():
        low, high = _ADAPTIVE_OPTIONS.get(name, (0, 1))
        if not low <= value <= high or (name == "weeks" and value % 1):
            whole = "a whole number " * (name == "weeks")
            raise ValueError(f"options.{name} must be {whole}from {low:g} to {high:g}")
    for name in ("exposed_ratio", "case_fatality", "recovery"):
        if spec.priors[name].distribution != "lognormal":
            raise ValueError(f"the prior of {name} must be lognormal")
    for name, high in (("sigma", 1), ("drift", math.inf), ("dispersion", math.inf)):
        if spec.priors[name].distribution == "fixed" and not 0 < spec.priors[name].value < high:
            raise ValueError(f"a fixed {name} must lie between 0 and {high:g}, both excluded")


def model_names() -> list[str]:
    return sorted(path.stem for path in MODELS.glob("*.toml"))


def load_spec(model: str | Path | ModelSpec) -> ModelSpec:
    """A shipped model by name, or a user's file.

    A user's file names its `kind`, and takes from that shipped model whatever it leaves out.
    """
    if isinstance(model, ModelSpec):
        return model
    names = model_names()
    if model in names:
        return validate(ModelSpec, {"name": model} | _shipped(str(model)), str(model))
    path = Path(model)
    if path.suffix.lower() != ".toml":
        hint = did_you_mean(str(model), names) or f" Use one of {', '.join(names)}, or a TOML file."
        raise InputError(f"Unknown model {str(model)!r}.{hint}")

    content = read_toml(path)
    if content.get("kind") not in names:
        raise InputError(f"{path}: kind must be one of {', '.join(names)}.")
    base = _shipped(content["kind"])
    content["kind"] = base["kind"]
    for section in ("priors", "options", "sampler"):
        own, known = content.get(section, {}), base.get(section, {})
        if not isinstance(own, dict):
            raise InputError(f"{path}: {section} must be a table, written [{section}].")
        unknown = [key for key in own if key not in known]
        if unknown and section != "sampler":
            hint = did_you_mean(unknown[0], known) or f" It has {', '.join(known) or 'none'}."
            raise InputError(f"{path}: {content['kind']} has no {section}.{unknown[0]}.{hint}")
        content[section] = known | own
    return validate(ModelSpec, {"name": path.stem} | content, str(path))


def _shipped(name: str) -> dict[str, Any]:
    own = read_toml(MODELS / f"{name}.toml")
    base = read_toml(MODELS / f"{own['kind']}.toml")
    return base | own | {"options": base.get("options", {}) | own.get("options", {})}


def read_toml(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise InputError(f"{path} is not valid UTF-8 TOML: {error}.") from None
