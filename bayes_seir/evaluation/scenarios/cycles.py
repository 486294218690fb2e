"""Lockdown plans on a horizon: their edits and phases, and the cheapest cycle under a capacity.

More strict days need not give a lower peak: a lockdown can put a wave off until it is worse, and
the fitted contacts of a lockdown can be above the relaxed ones. So every cycle is examined.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from datetime import date
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from bayes_seir.arrays import Ints
from bayes_seir.bounds.box import delta_box
from bayes_seir.bounds.inner import steep_corners
from bayes_seir.classical.least_squares import KINDS, identify
from bayes_seir.dynamics.reproduction import by_phase
from bayes_seir.dynamics.schedule import CLUSTER, PHASES, QUARANTINE, Schedule
from bayes_seir.errors import InputError
from bayes_seir.evaluation.comparison.envelopes import LEVEL
from bayes_seir.evaluation.scenarios.horizon import Edit, Guarantee, Horizon, Scenario
from bayes_seir.evaluation.scenarios.lockdowns import ALWAYS, NONE, LockdownPlan, cycle
from bayes_seir.evaluation.scenarios.outcomes import TAILS, within_box

MAX_WEEKS = 26
"""The longest strict, and the longest relaxed, part of a cycle that is searched."""

_SOLVER_ERROR = 1e-3
"""Far above the relative error of a course in continuous time."""

Ceiling = Callable[[LockdownPlan, float], float]
"""The least capacity that a plan keeps to. Given a height to beat, it may answer with infinity
as soon as it knows that the plan does not beat it."""


@dataclass(frozen=True)
class Step:
    """A plan whose `ceiling` is below that of every plan with fewer strict days."""

    plan: LockdownPlan
    strict_days: int
    ceiling: float


@dataclass(frozen=True, eq=False)
class Cycles:
    """With `immediate`, new lockdowns skip the early phase, and have the late contacts at once."""

    horizon: Horizon
    immediate: bool = False

    def strict_days(self, plan: LockdownPlan) -> int:
        return int(plan.strict(self.horizon.today, self.horizon.days).sum())

    def schedule(self, plan: LockdownPlan) -> Schedule:
        """The fitted one through the last fitted day, and then the plan's orders."""
        past, origin = self.horizon.draws.system.schedule, self.horizon.setup.origin
        strict = plan.strict(self.horizon.today, self.horizon.days)
        changes = np.flatnonzero(np.diff(strict, prepend=~strict[0]))
        kept = tuple(switch for switch in past.switches if switch[0] <= origin)
        added = tuple((origin + 1 + int(day), bool(strict[day])) for day in changes)
        return replace(past, switches=kept + added)

    def scenario(self, plan: LockdownPlan) -> Scenario:
        """Its orders, and edits to the contacts on the days when those orders hold them down."""
        locked, phase = self._locked(plan), "cluster" if self.immediate else None
        rows = self.horizon.model.schedule.values()
        contacts = dict.fromkeys(row[key] for row in rows for key in ("quarantine", "cluster"))
        edits = (Edit(name, locked, plan.factor, phase=phase) for name in contacts)
        wanted = self.immediate or plan.factor != 1
        return Scenario(plan.name, plan.meaning, tuple(edits) * wanted, self.schedule(plan))

    def phases(self, plan: LockdownPlan) -> Ints:
        """The phase whose contacts apply on each day from the last fitted one."""
        phases = self.schedule(plan).phases(self.horizon.last_day)
        phases = np.where(self._locked(plan) & self.immediate, CLUSTER, phases)
        return phases[self.horizon.setup.origin :]

    @property
    def free_phase(self) -> int:
        """Where contacts settle with no further lockdown: `normal` only if there never was one."""
        schedule = self.schedule(NONE)
        return int(schedule.phases(1, self.horizon.setup.origin + 1 + schedule.tau_r)[0])

    @property
    def past(self) -> list[tuple[date, date]]:
        """The first and last date of each lockdown in the fitted days."""
        return self.horizon.setup.lockdowns(self.schedule(NONE), self.horizon.last_day)

    @property
    def every_phase(self) -> Schedule:
        """A lockdown through the middle half of the horizon."""
        first, last = (self.horizon.date_of(1 + k * self.horizon.days // 4) for k in (1, 3))
        return self.schedule(LockdownPlan("every phase", periods=((first, last),)))

    def posterior_guarantee(self) -> Guarantee:
        schedule = self.every_phase
        if self.immediate:
            schedule = replace(schedule, tau_p=schedule.tau_r)
        return self.horizon.posterior_guarantee(schedule)

    def paper_guarantee(self) -> Guarantee:
        """±δ around least squares, from the restart day. Raises `InputError` if that fails."""
        setup, kind = self.horizon.setup, self.horizon.model.kind
        if kind not in KINDS:
            raise InputError(f"The papers' least squares cover only {', '.join(KINDS)}.")
        # With the March report's I = α₁ × confirmed, active cases turn negative as I falls.
        settings = setup.settings.model_copy(update={"infectious": "active"})
        found = identify(replace(setup, settings=settings), kind)
        return Guarantee(delta_box(setup, found, "end"), found.mapping)

    def phase_table(self, plans: Iterable[LockdownPlan]) -> pd.DataFrame:
        """For each phase that the plans use: its days in the data, and its reproduction number.

        `p_above_no_lockdown` is the posterior probability that it transmits more than `none` does.
        """
        draws = self.horizon.draws
        seen = np.bincount(draws.system.schedule.phases(draws.first_day), minlength=len(PHASES))
        numbers = by_phase(draws.system, draws.parameters, draws.states[:, 0], draws.first_day)
        return pd.DataFrame(
            {"phase": PHASES[phase], "days_in_data": int(seen[phase])}
            | dict(
                zip(("r_lower", "r", "r_upper"), np.quantile(numbers[phase], TAILS), strict=True)
            )
            | {"p_above_no_lockdown": np.mean(numbers[phase] > numbers[self.free_phase])}
            for phase in np.unique([self.phases(plan) for plan in plans])
        )

    def candidates(self) -> list[LockdownPlan]:
        """No lockdown, a permanent one and every whole-week cycle that differs within the horizon.

        They come in order of strict days, and then the shortest cycle first.
        """
        weeks = sorted(product(range(1, MAX_WEEKS + 1), repeat=2), key=sum)
        distinct: dict[bytes, LockdownPlan] = {}
        for plan in (NONE, ALWAYS, *(cycle(*pair) for pair in weeks)):
            distinct.setdefault(plan.strict(self.horizon.today, self.horizon.days).tobytes(), plan)
        return sorted(distinct.values(), key=self.strict_days)

    def frontier(self, plans: Iterable[LockdownPlan], ceiling: Ceiling) -> list[Step]:
        """The answer for every capacity at once: by rising strict days, ever lower ceilings."""
        steps: dict[int, Step] = {}
        lowest = math.inf
        for plan in sorted(plans, key=self.strict_days):
            if (height := ceiling(plan, lowest)) < lowest:
                lowest, days = height, self.strict_days(plan)
                steps[days] = Step(plan, days, height)
        return list(steps.values())

    def probable_ceiling(self) -> Ceiling:
        """The height that 95% of the draws never pass on any day."""
        count = len(self.horizon.draws.states)
        spare = count - math.ceil(LEVEL * count - 1e-9)
        worst_first = np.arange(count)

        def ceiling(plan: LockdownPlan, to_beat: float) -> float:
            nonlocal worst_first
            # Once more than `spare` draws reach the height, the others cannot save the plan. Trying
            # those first that were worst before changes only how soon that is known.
            tops, scenario = np.full(count, -math.inf), self.scenario(plan)
            for block in np.array_split(worst_first, min(count, 16)):
                tops[block] = self.horizon.run(scenario, block).path("active").max(axis=1)
                if (tops >= to_beat).sum() > spare:
                    return math.inf
            worst_first = np.argsort(-tops)
            return float(tops[worst_first[spare]])

        return ceiling

    def proven_ceiling(self, guarantee: Guarantee) -> Ceiling:
        """The pessimistic peak; infinite if the proof ends before the horizon does."""
        fastest = _fastest(self.horizon, guarantee)
        error = _SOLVER_ERROR * guarantee.box.system.continuous

        def ceiling(plan: LockdownPlan, to_beat: float) -> float:
            scenario = self.scenario(plan)
            # No bound is below a course from its own box, and a course is far quicker to compute.
            if fastest.run(scenario).path("active").max() * (1 - error) >= to_beat:
                return math.inf
            found = within_box(self.horizon, scenario, guarantee, ["active"], {"active": None})
            return found["active"].measures.get("peak", [math.inf])[-1]

        return ceiling

    def _locked(self, plan: LockdownPlan) -> np.ndarray:
        """From day 0, the days on which the plan's own orders, not earlier ones, hold contacts."""
        schedule, days = self.schedule(plan), self.horizon.last_day
        own = np.arange(days) > self.horizon.setup.origin + schedule.tau_r
        return own & np.isin(schedule.phases(days), (QUARANTINE, CLUSTER))


def cheapest(steps: list[Step], capacity: float) -> Step | None:
    """The fewest strict days that keep to `capacity`; of equals, the one with most room."""
    return next((step for step in steps if step.ceiling <= capacity), None)


def _fastest(horizon: Horizon, guarantee: Guarantee) -> Horizon:
    """Two corners of the box as draws: with many active cases early on, and throughout."""
    box, days, mapping = guarantee.box, np.arange(horizon.days + 1), guarantee.mapping
    assert mapping is not None
    seeds = np.array([days <= 14, days >= 0])[..., None] * mapping.weights("active")
    corners, states = steep_corners(box, seeds)
    start: dict[str, Any] = {"first_day": box.first_day, "columns": states[:, None]}
    return replace(horizon, draws=replace(horizon.draws, values=corners, mapping=mapping, **start))
