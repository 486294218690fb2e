"""Scenarios side by side, under one posterior and two boxes."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_seir.bounds.box import delta_box
from bayes_seir.bounds.boxes.estimates import Fitted, central_estimate
from bayes_seir.dynamics.courses import Courses
from bayes_seir.dynamics.equations import Equations, stem
from bayes_seir.dynamics.groups import expanded, in_each
from bayes_seir.dynamics.mapping import QUANTITIES
from bayes_seir.dynamics.reproduction import infection_of
from bayes_seir.dynamics.system import System
from bayes_seir.errors import InputError
from bayes_seir.evaluation.comparison.envelopes import reported
from bayes_seir.evaluation.scenarios import search
from bayes_seir.evaluation.scenarios.cycles import Cycles, Step, cheapest
from bayes_seir.evaluation.scenarios.horizon import Guarantee, Horizon, Scenario
from bayes_seir.evaluation.scenarios.lockdowns import (
    LockdownPlan,
    check_dates,
)
from bayes_seir.evaluation.scenarios.outcomes import DAYS, Outcome, among_draws, within_box
from bayes_seir.evaluation.scenarios.plans import UNCHANGED, Plans
from bayes_seir.evaluation.scenarios.question import (
    Schedules,
    WhatIf,
    check_question,
    read_question,
)
from bayes_seir.progress import working
from bayes_seir.study.forecasters import OWN_BOX

if TYPE_CHECKING:
    from bayes_seir.posterior.fit import Fit

CREDIBLE = "credible"
_ENDS = ("lower", "middle", "upper")
_MEASURES = (
    "peak",
    "peak_day",
    "total",
    "averted",
    "p_over_capacity",
    "first_day_over",
    "p_extinct",
)
"""Those of `outcomes.csv`."""
_DATED = {"peak_day": "peak_date", "first_day_over": "date_over"}
_STALE_AFTER = 7
"""Days without a usable count of deaths, after which none are projected."""

Row = dict[str, Any]
_Boxes = Mapping[str, Callable[[], Guarantee]]


@dataclass(eq=False, repr=False)
class Scenarios:
    """What each scenario leads to, free of reporting noise. docs/scenarios.md has the columns.

    Every table starts with `region`, `model`, `status` and `simulated`.

    Attributes:
        failures, warnings: Those of the fit.
        quantities: All that are stated. `capacities` has the ones that the summary is about.
        guarantees: The boxes, by the name of their envelope.
        unavailable: For each box that gives no bounds, under some or all scenarios, the reason.
        scenarios: The `given` number that were asked for, and then those that a search chose.
        found: By scenario, envelope and quantity.
    """

    horizon: Horizon
    model: str
    quantities: list[str]
    capacities: dict[str, float | None]
    failures: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    guarantees: dict[str, Guarantee] = field(default_factory=dict)
    unavailable: dict[str, str] = field(default_factory=dict)
    scenarios: dict[str, Scenario] = field(default_factory=dict)
    found: dict[tuple[str, str, str], Outcome] = field(default_factory=dict)
    search: pd.DataFrame = field(default_factory=pd.DataFrame)
    given: int = 0
    searches: bool = False

    TABLES = ("outcomes", "bounds", "envelopes", "search")

    def __repr__(self) -> str:
        names = ", ".join(self.scenarios)
        return f"<Scenarios {names} for {self.horizon.setup.region}: {self.status}>"

    @property
    def status(self) -> str:
        return "unconverged" if self.failures else "ok"

    @cached_property
    def outcomes(self) -> pd.DataFrame:
        """A row for each scenario, quantity, measure and envelope."""
        rows = [
            {"scenario": scenario, "quantity": quantity, "measure": measure, "envelope": envelope}
            | dict(zip(_ENDS, ends, strict=True))
            | {"date": self._date(ends[1]) if measure in DAYS else None}
            | {"verdict": outcome.verdict if measure == "peak" else None}
            for (scenario, envelope, quantity), outcome in self.found.items()
            for measure in _MEASURES
            if (ends := outcome.measures.get(measure))
        ]
        table = pd.DataFrame(rows)
        return self.marked(table)[[*table, *self._marks]]

    @cached_property
    def summary(self) -> pd.DataFrame:
        """The posterior's measures side by side, for each scenario and each of `capacities`."""
        return self.marked(pd.DataFrame(self._rows(CREDIBLE)).drop(columns="envelope"))

    @cached_property
    def bounds(self) -> pd.DataFrame:
        """The same for each box, with its verdict."""
        columns = ["scenario", "quantity", "envelope", "capacity", "guaranteed_through", "verdict"]
        spans = ("peak", "peak_date", "total", "averted", "date_over")
        columns += [f"{name}_{end}" for name in spans for end in ("lower", "upper")]
        return self.marked(pd.DataFrame(self._rows(*self.guarantees), columns=columns))

    @cached_property
    def envelopes(self) -> pd.DataFrame:
        """A row for each scenario, envelope, quantity and date."""
        dates = self.horizon.setup.dates(len(self.horizon.ahead) - 1, self.horizon.start)
        curves = (
            dict(zip(("scenario", "envelope", "quantity"), key, strict=True))
            | {"date": dates, **dict(zip(_ENDS, outcome.curve, strict=True))}
            for key, outcome in self.found.items()
        )
        return self.marked(pd.concat(map(pd.DataFrame, curves), ignore_index=True))

    @property
    def asked(self) -> list[str]:
        """The scenarios that the user named, and `unchanged`."""
        return list(self.scenarios)[: self.given]

    def marked(self, table: pd.DataFrame) -> pd.DataFrame:
        return table.assign(**self._marks)[[*self._marks, *table]]

    def enclose(self, boxes: _Boxes) -> None:
        for name, build in boxes.items():
            try:
                self.guarantees[name] = build()
            except InputError as error:
                self.unavailable[name] = str(error)

    def add(self, scenarios: Sequence[Scenario]) -> None:
        """Work these out. What each averts is against `unchanged`, if that comes first of all.

        Their bounds are proven in a second thread meanwhile, as those kernels hold no lock.
        """
        prover = ThreadPoolExecutor(1)
        proofs = {
            (scenario.name, name): prover.submit(self._within, scenario, guarantee)
            for scenario in scenarios
            for name, guarantee in self.guarantees.items()
            if scenario.name == UNCHANGED or not scenario.idle
        }
        try:
            with working("Running the scenarios", len(scenarios)) as step:
                bands = [self._among_draws(scenario) for scenario in scenarios]
                for scenario, outcomes in zip(scenarios, bands, strict=True):
                    self.scenarios[scenario.name] = scenario
                    self._keep(scenario.name, CREDIBLE, outcomes)
                    for name in self.guarantees:
                        self._keep_proof(scenario.name, name, proofs.get((scenario.name, name)))
                    step.done += 1
        finally:
            prover.shutdown(wait=False, cancel_futures=True)

    def _among_draws(self, scenario: Scenario) -> dict[str, Outcome]:
        horizon, run = self.horizon, self.horizon.run(scenario)
        outcomes = {
            name: among_draws(horizon, run.path(name), name, self.capacities.get(name))
            for name in self.quantities
        }
        if horizon.seed is not None and (infected := infection_of(horizon.model).infected):
            gone = sum(run.path(name)[:, -1] for name in infected) == 0
            outcomes[stem(infected[-1])].measures["p_extinct"] = (
                np.nan,
                float(np.mean(gone)),
                np.nan,
            )
        return outcomes

    def _within(self, scenario: Scenario, guarantee: Guarantee) -> dict[str, Outcome]:
        """A search bounds the capacities alone, and the tables must have the very same bounds."""
        prove = partial(within_box, self.horizon, scenario, guarantee, capacities=self.capacities)
        return prove(self.quantities) | (prove(self.capacities) if self.searches else {})

    def _keep_proof(
        self, scenario: str, box: str, proof: Future[dict[str, Outcome]] | None
    ) -> None:
        """A scenario with no `proof` of its own has the bounds of `unchanged`."""
        same = {key[2]: one for key, one in self.found.items() if key[:2] == (UNCHANGED, box)}
        try:
            self._keep(scenario, box, proof.result() if proof else same)
        except InputError as error:
            self.unavailable.setdefault(box, f"Under {scenario}: {error}")

    def _keep(self, scenario: str, envelope: str, outcomes: Mapping[str, Outcome]) -> None:
        for quantity, outcome in outcomes.items():
            self.found[scenario, envelope, quantity] = outcome
            if unchanged := self.found.get((UNCHANGED, envelope, quantity)):
                self.found[scenario, envelope, quantity] = outcome.against(unchanged)

    @property
    def _marks(self) -> Row:
        setup = self.horizon.setup
        names = {"region": setup.region, "model": self.model}
        return names | {"status": self.status, "simulated": setup.counts.simulated}

    def _date(self, day: float | None) -> Any:
        return None if day is None or np.isnan(day) else self.horizon.date_of(day)

    def _rows(self, *envelopes: str) -> Iterable[Row]:
        for (scenario, envelope, quantity), outcome in self.found.items():
            if envelope not in envelopes or quantity not in self.capacities:
                continue
            row: Row = {"scenario": scenario, "quantity": quantity, "envelope": envelope}
            row["capacity"] = self.capacities[quantity] or np.nan
            if outcome.through is not None:
                row |= {
                    "guaranteed_through": self._date(outcome.through),
                    "verdict": outcome.verdict,
                }
            blank = dict.fromkeys(("p_over_capacity", "days_over_capacity", *DAYS), (np.nan,) * 3)
            for measure, ends in (blank | outcome.measures).items():
                name = _DATED.get(measure, measure)
                cells = list(map(self._date, ends)) if measure in DAYS else ends
                row |= {name: cells[1]} if name.startswith("p_") else _beside(name, cells)
            yield row


@dataclass(eq=False, repr=False, kw_only=True)
class Lockdowns(Scenarios):
    """Scenarios that are lockdown plans, in active cases and deaths. They name each `schedule`.

    Attributes:
        plans: Those of `scenarios`.
        phases: A row for each phase of contacts that is used.
        search, frontier: For each criterion, the answer for this capacity and for all others.
            Both are empty without a capacity.
        searched: How many cycles were examined.
    """

    cycles: Cycles
    plans: list[LockdownPlan] = field(default_factory=list)
    phases: pd.DataFrame = field(default_factory=pd.DataFrame)
    frontier: pd.DataFrame = field(default_factory=pd.DataFrame)
    searched: int = 0

    TABLES = (*Scenarios.TABLES, "phases", "frontier")  # type: ignore[assignment]

    @property
    def capacity(self) -> float | None:
        return self.capacities["active"]

    @cached_property
    def summary(self) -> pd.DataFrame:
        table = super().summary
        strict = [self.cycles.strict_days(plan) for plan in self.plans]
        table = table.assign(schedule=table["scenario"], strict_days=strict)
        return table.join(pd.DataFrame(self._deaths(name, CREDIBLE) for name in table["scenario"]))

    @cached_property
    def bounds(self) -> pd.DataFrame:
        table = super().bounds
        deaths = map(self._deaths, table["scenario"], table["envelope"])
        ends = pd.DataFrame(deaths, columns=["deaths_lower", "deaths_upper"])
        return table.assign(schedule=table["scenario"]).join(ends)

    @cached_property
    def envelopes(self) -> pd.DataFrame:
        table, days = super().envelopes, self.horizon.start + self.horizon.ahead
        schedules = {plan.name: self.cycles.schedule(plan) for plan in self.plans}
        strict = np.concatenate([schedules[name].strict(days) for name, _, _ in self.found])
        return table.assign(schedule=table["scenario"], strict=strict)

    def _deaths(self, scenario: str, envelope: str) -> Row:
        own = self.found.get((scenario, envelope, "deaths"))
        total = own.curve[:, -1] if own else [np.nan] * 3
        further = own.measures.get("total") if own else None
        return _beside("deaths", total) | _beside("further_deaths", further or [np.nan] * 3)


def scenarios(
    fit: Fit,
    schedules: Iterable[str] | None = None,
    *,
    plans: str | Path | Mapping[str, Any] | Plans | None = None,
    days: int | None = None,
    capacity: float | Mapping[str, float] | None = None,
    immediate: bool = False,
    stochastic: bool = False,
    runs: int | None = None,
    seed: int | None = None,
) -> Scenarios:
    """What `plans`, or else lockdown `schedules`, lead to in the `days` after the last fitted day.

    Args:
        schedules: As `8+4`, `2020-06-10:2020-07-20`, `none` or `always`; `6+2@0.5` also halves
            the contacts in lockdown. They need the papers' contacts.
        plans: A plan file, or its keys in a dictionary, for any model.
        days, capacity: They replace those of the plans. For schedules the capacity is a number of
            reported active cases, and the cheapest cycle under it is searched for.
        immediate: New lockdowns have a lockdown's late contacts from their start.
        stochastic: Make `runs` runs of the plans in whole people, each from a posterior draw. Their
            `seed` is by default the fit's.
    """
    if not hasattr(fit, "courses"):
        raise InputError(
            "scenarios takes one region's posterior, as fit(...) or a stored fit's restore() gives."
        )
    question = read_question(
        fit.spec, schedules, plans, days, capacity, immediate, stochastic, runs
    )
    return answered(fit, question, seed)


def answered(fit: Fit, question: WhatIf | Schedules, seed: int | None = None) -> Scenarios:
    setup = fit.setup
    check_question(question, fit.spec, setup)
    doubts: Row = {"failures": tuple(fit.diagnostics.failures), "warnings": fit.warnings}
    if isinstance(question, Schedules):
        cycles = Cycles(Horizon(setup, fit.courses(1), question.days), question.immediate)
        return compare_lockdowns(cycles, question.plans, question.capacity, fit.spec.name, **doubts)

    plans = question.plans
    firsts = [setup.day_of(change.first) - 1 for _, change in plans.changes() if change.first]
    back = setup.origin - min([setup.origin, *firsts])
    draws = fit.courses(plans.days, restart=not back)
    # A parameter that is changed in some groups only needs a value of its own in each.
    apart = [change.parameter for _, change in plans.changes() if change.group]
    model = expanded(fit.spec.equations, [*fit.spec.by_group, *apart])
    draws = replace(draws, system=_with(model, draws.system), values=in_each(model, draws.values))
    horizon = Horizon(setup, draws, plans.days, back)
    boxes: _Boxes = {
        "posterior-box": horizon.posterior_guarantee,
        OWN_BOX: partial(_own_box, fit, back, model),
    }
    if question.runs:
        chance = fit.seed if seed is None else seed
        horizon = replace(horizon, draws=_resampled(draws, question.runs), seed=chance)
    return compare_plans(horizon, plans, boxes, fit.spec.name, **doubts)


def compare_plans(
    horizon: Horizon,
    plans: Plans,
    boxes: _Boxes,
    model: str = "",
    **doubts: Any,
) -> Scenarios:
    """`scenarios` of a plan file, for plain draws."""
    outputs = horizon.quantities
    observed = [
        name
        for name in outputs
        if outputs[name].observed and (stem(name) == name or not horizon.model.groups)
    ]
    shown = [name for name in observed if outputs[name].kind != "total"] or observed
    capacities: dict[str, float | None] = {**plans.capacity} or dict.fromkeys(shown)
    result = Scenarios(horizon, model or horizon.model.name, list(outputs), capacities, **doubts)
    wanted = [horizon.scenario(UNCHANGED, [])]
    wanted += [horizon.scenario(name, changes) for name, changes in plans.scenario.items()]
    sought = [horizon.scenario("search", [plans.search])] if plans.search else []
    for scenario in (*wanted, *sought):
        horizon.check(scenario)
    result.given, result.searches = len(wanted), bool(sought)
    result.enclose(boxes)
    result.add(wanted)

    rows = []
    if plans.search:
        given = horizon, plans.capacity
        criteria = {"probability": partial(search.probably, *given)}
        criteria |= {
            n: partial(search.provably, *given, box) for n, box in result.guarantees.items()
        }
        for criterion, keeps in criteria.items():
            with working(f"Searching by {criterion}"):
                change, name = search.smallest(horizon, plans.search, keeps), None
            if change:
                name = UNCHANGED if change.times == 1 else f"{change.parameter} × {change.times:g}"
                while name != UNCHANGED and name in plans.scenario:
                    name += " (found)"
                if name not in result.scenarios:
                    result.add([horizon.scenario(name, [change])])
            times = change.times if change else np.nan
            rows.append((criterion, plans.search.parameter, times, plans.search.times, name))
    columns = ["criterion", "parameter", "times", "furthest", "scenario"]
    result.search = result.marked(pd.DataFrame(rows, columns=columns))
    return result


def compare_lockdowns(
    cycles: Cycles,
    plans: Sequence[LockdownPlan],
    capacity: float | None = None,
    model: str = "",
    **doubts: Any,
) -> Lockdowns:
    """`scenarios` of schedules, for plain draws."""
    horizon = cycles.horizon
    check_dates(plans, horizon.today, horizon.days)
    deaths = reported(horizon.setup)["deaths"].iloc[: horizon.draws.first_day + 1]
    known = deaths.tail(_STALE_AFTER + 1).notna().any()
    quantities = [name for name in QUANTITIES if name != "deaths" or known]
    model, capacities = model or horizon.model.name, {"active": capacity}
    result = Lockdowns(horizon, model, quantities, capacities, cycles=cycles, **doubts)
    result.enclose({"posterior-box": cycles.posterior_guarantee, "tight": cycles.paper_guarantee})

    result.searches = capacity is not None
    candidates, ceilings = [], {}
    if capacity is not None:
        candidates, ceilings = cycles.candidates(), {"probability": cycles.probable_ceiling()}
        ceilings |= {name: cycles.proven_ceiling(box) for name, box in result.guarantees.items()}
    frontiers = {name: cycles.frontier(candidates, ceiling) for name, ceiling in ceilings.items()}
    chosen = {name: cheapest(steps, capacity or 0) for name, steps in frontiers.items()}
    result.plans = list(dict.fromkeys([*plans, *(step.plan for step in chosen.values() if step)]))
    result.add([cycles.scenario(plan) for plan in result.plans])
    steps = [_step_row(name, step) for name, found in frontiers.items() for step in found]
    result.frontier = result.marked(pd.DataFrame(steps, columns=list(_step_row("", None))))
    result.search = result.marked(_answers(frontiers, chosen))
    result.phases = result.marked(cycles.phase_table([*result.plans, *candidates]))
    result.given, result.searched = len(plans), len(candidates)
    return result


def _with(model: Equations, system: System) -> System:
    return replace(system, equations=model, inputs=in_each(model, system.inputs))


def _own_box(fit: Fit, back: int, model: Equations) -> Guarantee:
    if fit.spec.family == "curves":
        raise InputError(f"{fit.spec.name} has rates that drift, and no MAP estimate to box.")
    centre = central_estimate(fit.setup, fit.spec)
    if model != fit.spec.equations and isinstance(centre, Fitted):
        parameters = in_each(model, centre.parameters)
        centre = replace(centre, system=_with(model, centre.system), parameters=parameters)
    return Guarantee(delta_box(fit.setup, centre, "start" if back else "end"), centre.mapping)


def _resampled(draws: Courses, runs: int) -> Courses:
    """Evenly over the chains; with more runs than draws, each serves several."""
    which = np.arange(runs) * len(draws.columns) // runs
    values = {name: x[which] if np.ndim(x) else x for name, x in draws.values.items()}
    return replace(draws, values=values, columns=draws.columns[which], upsets={})


def _beside(name: str, ends: Iterable[Any]) -> Row:
    return dict(zip((f"{name}_lower", name, f"{name}_upper"), ends, strict=True))


def _step_row(criterion: str, step: Step | None) -> Row:
    return {
        "criterion": criterion,
        "schedule": step and step.plan.name,
        "strict_days": step and step.strict_days,
        "ceiling": step.ceiling if step else np.nan,
    }


def _answers(frontiers: dict[str, list[Step]], chosen: dict[str, Step | None]) -> pd.DataFrame:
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
