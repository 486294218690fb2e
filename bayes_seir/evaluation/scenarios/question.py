"""What `scenario` is asked, with all refused that can be before a fit."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bayes_seir.errors import InputError, did_you_mean
from bayes_seir.evaluation.scenarios import lockdowns
from bayes_seir.evaluation.scenarios.horizon import outputs_of
from bayes_seir.evaluation.scenarios.plans import DEFAULT_DAYS, Plans, read_plans
from bayes_seir.limits import MAX_RUN_DAYS, runs_of
from bayes_seir.study.setup import Setup
from bayes_seir.study.specs import ModelSpec


@dataclass(frozen=True)
class WhatIf:
    """With `runs`, so many are made in whole people."""

    plans: Plans
    runs: int | None


@dataclass(frozen=True)
class Schedules:
    plans: list[lockdowns.LockdownPlan]
    days: int
    capacity: float | None
    immediate: bool


def read_question(
    spec: ModelSpec,
    schedules: Iterable[str] | None,
    plans: Any,
    days: int | None,
    capacity: Any,
    immediate: bool,
    stochastic: bool,
    runs: int | None,
) -> WhatIf | Schedules:
    """From the arguments of `scenarios`, which may also give the plans in place of `schedules`."""
    runs = runs_of(stochastic, runs)
    if plans is None and (
        isinstance(schedules, Path | Mapping) or str(schedules).endswith(".toml")
    ):
        plans, schedules = schedules, None
    if plans is None:
        if stochastic or isinstance(capacity, Mapping):
            raise InputError(
                "--stochastic and a capacity by name need --plans. Lockdown schedules are compared "
                "in the deterministic model's active cases."
            )
        days = DEFAULT_DAYS if days is None else days
        lockdowns.check_lockdowns(spec, days, capacity)
        texts = lockdowns.DEFAULT_PLANS if schedules is None else schedules
        return Schedules(lockdowns.parse_plans(texts), days, capacity, immediate)
    if schedules is not None or immediate:
        raise InputError("--schedule and --immediate describe lockdown cycles, not --plans.")
    found, known = read_plans(plans, days=days, capacity=capacity), outputs_of(spec.equations)
    for name in found.capacity.keys() - known.keys():
        hint = did_you_mean(name, known) or f" It has {', '.join(known)}."
        raise InputError(f"capacity: {spec.name} has no series {name!r}.{hint}")
    if (runs or 0) * found.days > MAX_RUN_DAYS:
        raise InputError(f"Runs × days may be {MAX_RUN_DAYS:,} at most. Lower --runs or days.")
    return WhatIf(found, runs)


def check_question(question: WhatIf | Schedules, spec: ModelSpec, setup: Setup) -> None:
    dates = setup.counts.dates.date
    if isinstance(question, WhatIf):
        question.plans.check(spec.equations, dates[0], dates[setup.origin])
    else:
        lockdowns.check_dates(question.plans, dates[setup.origin], question.days)
