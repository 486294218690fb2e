"""Which models a run pools, and which regions may learn from each other."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from datetime import date
from typing import TYPE_CHECKING, TypeVar

from bayes_seir.errors import InputError, did_you_mean
from bayes_seir.study.forecasters import Forecaster
from bayes_seir.study.specs import ModelSpec

if TYPE_CHECKING:
    from bayes_seir.study.setup import Setup

POOLED = "-pooled"
SHARED = ("centre", "spread")
"""What the regions have in common of a pooled parameter `NAME`, as `NAME_centre` and so on."""

_Model = TypeVar("_Model", bound=Forecaster)


class PooledSpec(ModelSpec):
    """A model whose parameters `pool` vary between regions around a common centre."""

    pool: tuple[str, ...]

    @property
    def alone(self) -> str:
        """The name of the model that it pools."""
        return self.name.removesuffix(POOLED)


def with_pooled(
    models: Sequence[_Model], pool: Sequence[str], say: Callable[[str], None]
) -> list[_Model | PooledSpec]:
    """`models`, each followed by its pooled form if it has one."""
    specs = [model for model in models if isinstance(model, ModelSpec)]
    pooled = {spec.alone: spec for spec in pooled_specs(specs, pool, say)}
    return [each for model in models for each in (model, pooled.get(model.name)) if each]


def pooled_specs(
    specs: Iterable[ModelSpec], pool: Sequence[str], say: Callable[[str], None] = lambda line: None
) -> list[PooledSpec]:
    """`MODEL-pooled` for each model that estimates all of `pool`. At least one must."""
    if not pool:
        return []
    found, reasons = [], []
    for spec in specs:
        if reason := _obstacle(spec, pool):
            reasons.append(f"{spec.name} cannot be pooled: {reason}")
            continue
        names = tuple(name for name in spec.priors if name in pool)
        fields = {key: getattr(spec, key) for key in spec.model_fields_set}
        about = f"{spec.description or spec.name}, with {' and '.join(names)} pooled across regions"
        fields |= {"name": spec.name + POOLED, "description": about, "pool": names}
        found.append(PooledSpec.model_construct(**fields))
    if not found:
        raise InputError(" ".join(reasons) or "--pool needs a --model with fixed rates.")
    for reason in reasons:
        say(f"{reason} It is only fitted alone.")
    return found


def _obstacle(spec: ModelSpec, pool: Sequence[str]) -> str | None:
    if spec.drifts:
        return "its rates drift, and pooling needs the same unknowns in every region."
    if spec.equations.groups:
        return "its file has one region's groups, with that region's contacts and populations."
    free = [name for name, prior in spec.priors.items() if not prior.fixed]
    for name in pool:
        if name in spec.priors and name not in free:
            return f"its {name} is fixed."
        if name not in free:
            hint = did_you_mean(name, free) or f" It estimates {', '.join(free)}."
            return f"it has no prior of {name}.{hint}"
        if taken := {f"{name}_{part}" for part in SHARED} & {*spec.priors, *spec.equations.derived}:
            return f"pooling {name} needs the name {min(taken)}, which the file uses."
    return None


def check_company(setups: Sequence[Setup]) -> None:
    """Refuse too few regions, and any that would learn from later days unless it is told to."""
    names = [setup.region for setup in setups]
    if len(names) < 2:
        have = f"only {names[0]}" if names else "none that can be fitted"
        raise InputError(f"Pooling needs two regions or more, and there is {have}.")
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f"Two of the regions to pool are called {twice[0]}. Give each once.")
    latest = max(setups, key=last_training_day)
    for setup in sorted(setups, key=last_training_day):
        if days_ahead(setup, setups) and not setup.settings.pool_ahead:
            raise InputError(
                f"The training days of {setup.region} end on {last_training_day(setup)}, and those "
                f"of {latest.region} on {last_training_day(latest)}. Pooled, {setup.region} would "
                "learn from days after its own last one. Give the regions one --end and --holdout, "
                "or accept that with --set pool_ahead=true."
            )


def last_training_day(setup: Setup) -> date:
    return setup.counts.dates[setup.origin].date()


def days_ahead(setup: Setup, company: Iterable[Setup]) -> int:
    """How far the training days of `company` run past this region's."""
    return (max(map(last_training_day, company)) - last_training_day(setup)).days
