"""Lockdown schedules side by side, under one posterior and two boxes."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayes_seir.dynamics.mapping import QUANTITIES
from bayes_seir.errors import InputError
from bayes_seir.evaluation.comparison.envelopes import reported
from bayes_seir.evaluation.scenarios import search
from bayes_seir.evaluation.scenarios.horizon import Guarantee, Horizon
from bayes_seir.evaluation.scenarios.outcomes import (
    BOUNDS_COLUMNS,
    TAILS,
    Row,
    bounds_row,
    phase_table,
    posterior_row,
)
from bayes_seir.evaluation.scenarios.plans import (
    DEFAULT_DAYS,
    DEFAULT_PLANS,
    LockdownPlan,
    check_dates,
    check_question,
    parse_plans,
)

if TYPE_CHECKING:
    from bayes_seir.posterior.fit import Fit

_STALE_AFTER = 7
"""Days without a usable count of deaths, after which none are projected."""


@dataclass(frozen=True, eq=False, repr=False)
class Scenarios:
    """Counts are on the scale of the reports and free of their noise. docs/scenarios.md has the
    columns. Every table starts with `region`, `model`, `status` and `simulated`.

    Attributes:
        plans: Those asked for, and then those that the search chose.
        failures: The diagnostics that the fit failed, in words.
        guarantees: The `posterior-box`, and the papers' ±δ box as `tight`.
        unavailable: For each of these two that could not be built, the reason.
        summary: A row for each plan: the posterior's peak, deaths and risk.
        bounds: A row for each plan and box.
        envelopes: A row for each plan, envelope, quantity and date.
        phases: A row for each phase of contacts that is used.
        search, frontier: For each criterion, the answer for this capacity and for all others.
            Both are empty without a capacity.
        searched: How many cycles were examined.
        warnings: Those of the fit.
    """

    horizon: Horizon
    model: str
    capacity: float | None
    plans: list[LockdownPlan]
    failures: tuple[str, ...]
    guarantees: dict[str, Guarantee]
    unavailable: dict[str, str]
    summary: pd.DataFrame
    bounds: pd.DataFrame
    envelopes: pd.DataFrame
    phases: pd.DataFrame
    search: pd.DataFrame
    frontier: pd.DataFrame
    searched: int
    warnings: tuple[str, ...] = ()

    def __repr__(self) -> str:
        names = ", ".join(plan.name for plan in self.plans)
        return f"<Scenarios {names} for {self.horizon.setup.region}: {self.status}>"

    @property
    def status(self) -> str:
        return str(self.summary["status"].iloc[0])


def scenarios(
    fit: Fit,
    schedules: Iterable[str] = DEFAULT_PLANS,
    *,
    days: int = DEFAULT_DAYS,
    capacity: float | None = None,
    immediate: bool = False,
) -> Scenarios:
    """What `schedules` lead to in the `days` after the last fitted day.

    Args:
        schedules: As `8+4`, `2020-06-10:2020-07-20`, `none` or `always`; `6+2@0.5` also halves
            the contacts in lockdown.
        capacity: In reported active cases. With it, the cheapest cycle under it is searched for.
        immediate: New lockdowns have a lockdown's late contacts from their start.
    """
    check_question(fit.spec, days, capacity)
    horizon = Horizon(fit.setup, fit.project(1), days, immediate)
    plans, failures = parse_plans(schedules), fit.diagnostics.failures
    result = compare_plans(horizon, plans, capacity, fit.spec.name, failures)
    return replace(result, warnings=fit.warnings)


def compare_plans(
    horizon: Horizon,
    plans: Sequence[LockdownPlan],
    capacity: float | None = None,
    model: str | None = None,
    failures: Sequence[str] = (),
) -> Scenarios:
    """`scenarios` for plain draws."""
    check_dates(plans, horizon.today, horizon.days)
    guarantees, unavailable = _guarantees(horizon)
    candidates = [] if capacity is None else search.cycles(horizon)
    frontiers = _frontiers(horizon, candidates, guarantees) if candidates else {}
    chosen = {name: search.cheapest(steps, capacity or 0) for name, steps in frontiers.items()}
    shown = list(dict.fromkeys([*plans, *(step.plan for step in chosen.values() if step)]))
    outcomes = [_outcome(horizon, plan, guarantees, capacity) for plan in shown]
    steps = [_step_row(name, step) for name, found in frontiers.items() for step in found]
    tables = {
        "summary": pd.DataFrame(row for row, _, _ in outcomes),
        "bounds": pd.DataFrame(
            [r for _, rows, _ in outcomes for r in rows], columns=BOUNDS_COLUMNS
        ),
        "envelopes": pd.concat([curves for _, _, curves in outcomes], ignore_index=True),
        "phases": phase_table(horizon, [*shown, *candidates]),
        "search": _answers(frontiers, chosen),
        "frontier": pd.DataFrame(steps, columns=list(_step_row("", None))),
    }
    model = model or horizon.draws.system.equations.name
    marks = {
        "region": horizon.setup.region,
        "model": model,
        "status": "unconverged" if failures else "ok",
        "simulated": horizon.setup.counts.simulated,
    }
    return Scenarios(
        horizon,
        model,
        capacity,
        shown,
        tuple(failures),
        guarantees,
        unavailable,
        searched=len(candidates),
        **{name: table.assign(**marks)[[*marks, *table]] for name, table in tables.items()},
    )


def _guarantees(horizon: Horizon) -> tuple[dict[str, Guarantee], dict[str, str]]:
    built, unavailable = {}, {}
    builders = {"posterior-box": horizon.posterior_guarantee, "tight": horizon.paper_guarantee}
    for name, build in builders.items():
        try:
            built[name] = build()
        except InputError as error:
            unavailable[name] = str(error)
    return built, unavailable


def _frontiers(
    horizon: Horizon, candidates: list[LockdownPlan], guarantees: dict[str, Guarantee]
) -> dict[str, list[search.Step]]:
    ceilings = {"probability": search.probable_ceiling(horizon)}
    ceilings |= {name: search.proven_ceiling(horizon, one) for name, one in guarantees.items()}
    return {name: search.frontier(horizon, candidates, one) for name, one in ceilings.items()}


def _step_row(criterion: str, step: search.Step | None) -> Row:
    return {
        "criterion": criterion,
        "schedule": step and step.plan.name,
        "strict_days": step and step.strict_days,
        "ceiling": step.ceiling if step else np.nan,
    }


def _answers(
    frontiers: dict[str, list[search.Step]], chosen: dict[str, search.Step | None]
) -> pd.DataFrame:
    rows, probable = [], chosen.get("probability")
    for name, step in chosen.items():
        lowest = _step_row(name, frontiers[name][-1] if frontiers[name] else None)
        cost = step.strict_days - probable.strict_days if step and probable else None
        rows.append(
            _step_row(name, step)
            | {"extra_strict_days": cost}
            | {f"lowest_{key}": lowest[key] for key in ("schedule", "ceiling")}
        )
    columns = [*_step_row("", None), "extra_strict_days", "lowest_schedule", "lowest_ceiling"]
    whole_days = dict.fromkeys(("strict_days", "extra_strict_days"), "Int64")
    return pd.DataFrame(rows, columns=columns).astype(whole_days)


def _outcome(
    horizon: Horizon, plan: LockdownPlan, guarantees: dict[str, Guarantee], capacity: float | None
) -> tuple[Row, list[Row], pd.DataFrame]:
    """A plan's row of `summary`, its rows of `bounds`, and those of `envelopes`."""
    setup = horizon.setup
    deaths = reported(setup)["deaths"].iloc[: horizon.draws.first_day + 1].tail(_STALE_AFTER + 1)
    quantities = [name for name in QUANTITIES if name != "deaths" or deaths.notna().any()]
    states = horizon.states(plan)
    paths = {name: states @ horizon.mapping.weights(name) for name in quantities}
    curves = {("credible", name): np.quantile(path, TAILS, axis=0) for name, path in paths.items()}
    rows = []
    for envelope, guarantee in guarantees.items():
        # One quantity at a time, so that active cases get the very bounds that the search saw.
        bounds = {name: horizon.bounds(plan, guarantee, name) for name in quantities}
        named = {"schedule": plan.name, "envelope": envelope}
        rows.append(named | bounds_row(horizon, bounds, capacity))
        for name, one in bounds.items():
            lower, upper = one.lower[name], one.upper[name]
            curves[envelope, name] = np.array([lower, lower * np.nan, upper])
    days = {
        "date": setup.dates(horizon.days, setup.origin),
        "strict": horizon.schedule(plan).strict(setup.origin + np.arange(horizon.days + 1)),
    }
    envelopes = pd.concat(
        pd.DataFrame(
            {"schedule": plan.name, "envelope": envelope, "quantity": name, **days}
            | dict(zip(("lower", "middle", "upper"), values, strict=True))
        )
        for (envelope, name), values in curves.items()
    )
    row = {"schedule": plan.name, "strict_days": horizon.strict_days(plan)}
    return row | posterior_row(horizon, paths, capacity), rows, envelopes
