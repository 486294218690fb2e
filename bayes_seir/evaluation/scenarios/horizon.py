"""The days after the data under any plan: for the posterior's draws, and for a box."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import date, timedelta
from functools import cached_property
from typing import Any

import numpy as np

from bayes_seir.arrays import Floats, Ints
from bayes_seir.bounds.box import Box, delta_box
from bayes_seir.bounds.draws import posterior_box
from bayes_seir.bounds.enclose import Enclosure, enclose
from bayes_seir.classical.least_squares import KINDS, identify
from bayes_seir.dynamics.courses import Courses
from bayes_seir.dynamics.equations import Equations
from bayes_seir.dynamics.expressions import names_in
from bayes_seir.dynamics.mapping import ReportMapping
from bayes_seir.dynamics.schedule import CLUSTER, QUARANTINE, Schedule
from bayes_seir.errors import InputError
from bayes_seir.evaluation.comparison.envelopes import LEVEL
from bayes_seir.evaluation.scenarios.plans import NONE, LockdownPlan, continued
from bayes_seir.study.setup import Setup


@dataclass(frozen=True, eq=False)
class Guarantee:
    """A box, which serves every plan, and the mapping from its states to reports."""

    box: Box
    mapping: ReportMapping


@dataclass(frozen=True, eq=False)
class Horizon:
    """Every curve here has `days` + 1 values: the last fitted day, and then the horizon.

    Attributes:
        draws: Only its first states and its parameters, one value a draw, are used.
        immediate: Lockdowns from now on skip the early phase, and have the late contacts at once.
    """

    setup: Setup
    draws: Courses
    days: int
    immediate: bool = False

    @cached_property
    def today(self) -> date:
        """The last fitted day."""
        return self.setup.counts.dates[self.setup.origin].date()

    @property
    def mapping(self) -> ReportMapping:
        assert self.draws.mapping is not None
        return self.draws.mapping

    @property
    def end(self) -> date:
        return self.date_of(self.days)

    def date_of(self, days_ahead: int) -> date:
        return self.today + timedelta(days=int(days_ahead))

    def strict_days(self, plan: LockdownPlan) -> int:
        return int(plan.strict(self.today, self.days).sum())

    def schedule(self, plan: LockdownPlan) -> Schedule:
        strict = plan.strict(self.today, self.days)
        return continued(self.draws.system.schedule, self.setup.origin, strict)

    def phases(self, plan: LockdownPlan) -> Ints:
        """The phase whose contacts apply on each day from the last fitted one."""
        phases = self.schedule(plan).phases(self.days, self.setup.origin)
        return np.where(self._locked(plan, self.setup.origin) & self.immediate, CLUSTER, phases)

    @property
    def free_phase(self) -> int:
        """Where contacts settle with no further lockdown: `normal` only if there never was one."""
        schedule = self.schedule(NONE)
        return int(schedule.phases(1, self.setup.origin + 1 + schedule.tau_r)[0])

    def lockdowns(self, plan: LockdownPlan) -> list[tuple[date, date]]:
        """The first and last date of every lockdown ordered, from day 0 to the horizon."""
        return self.setup.lockdowns(self.schedule(plan), self.setup.origin + self.days)

    def states(self, plan: LockdownPlan, which: Ints | slice = slice(None)) -> Floats:
        """(draws, days + 1, compartments), free of noise, for the draws that `which` picks."""
        first = self.draws.first_day
        values = {name: value[which, None] for name, value in self.draws.parameters.items()}
        system = replace(self.draws.system, schedule=self.schedule(plan))
        initial = self.draws.states[which, 0]
        values = self._under(plan, system.equations, values, first)
        states = system.simulate(values, initial, self._span(first), first)
        return states[:, -self.days - 1 :]

    def box_under(self, plan: LockdownPlan, box: Box) -> Box:
        """The same uncertainty, with this plan's orders and contacts."""
        sides = ({name: ends[side] for name, ends in box.parameters.items()} for side in (0, 1))
        lower, upper = (self._under(plan, box.equations, x, box.first_day) for x in sides)
        # The products with the factor were rounded.
        for name in _in_lockdown(box.equations) if plan.factor != 1 else ():
            lower[name], upper[name] = (
                np.nextafter(lower[name], 0),
                np.nextafter(upper[name], np.inf),
            )
        return replace(
            box,
            system=replace(box.system, schedule=self.schedule(plan)),
            parameters={name: (lower[name], upper[name]) for name in lower},
        )

    def bounds(self, plan: LockdownPlan, guarantee: Guarantee, quantity: str) -> Enclosure:
        """Tight bounds on one quantity; NaN past the day on which the proof ends."""
        box = self.box_under(plan, guarantee.box)
        whole = enclose(box, self._span(box.first_day), "tight", guarantee.mapping, [quantity])
        lower, upper = (
            {quantity: side[quantity][-self.days - 1 :]} for side in (whole.lower, whole.upper)
        )
        certificate = whole.certificate | {"first_day": self.setup.origin}
        return replace(whole, lower=lower, upper=upper, certificate=certificate)

    @property
    def every_phase(self) -> LockdownPlan:
        """A lockdown through the middle half of the horizon."""
        first, last = (self.date_of(1 + k * self.days // 4) for k in (1, 3))
        return LockdownPlan("every phase", periods=((first, last),))

    def posterior_guarantee(self) -> Guarantee:
        """One box for all plans, so that their bounds rest on the same draws.

        It holds every contact number of those draws, whichever a plan uses. The plan that it is
        built on only decides which 5% of the draws are best left out.
        """
        draws, first = self.draws, self.draws.first_day
        schedule = self.schedule(self.every_phase)
        if self.immediate:
            schedule = replace(schedule, tau_p=schedule.tau_r)
        system = replace(draws.system, schedule=schedule)
        initial = draws.states[:, 0]
        box = posterior_box(system, draws.parameters, initial, first, LEVEL, self._span(first))
        return Guarantee(replace(box, system=draws.system), self.mapping)

    def paper_guarantee(self) -> Guarantee:
        """±δ around least squares, from the restart day. Raises `InputError` if that fails."""
        if self.draws.system.kind not in KINDS:
            raise InputError(f"The papers' least squares cover only {', '.join(KINDS)}.")
        # With the March report's I = α₁ × confirmed, active cases turn negative as I falls.
        settings = self.setup.settings.model_copy(update={"infectious": "active"})
        found = identify(replace(self.setup, settings=settings), self.draws.system.kind)
        return Guarantee(delta_box(self.setup, found, "end"), found.mapping)

    def _span(self, first_day: int) -> int:
        return self.setup.origin + self.days - first_day

    def _locked(self, plan: LockdownPlan, first_day: int) -> np.ndarray:
        """The days on which the plan's own orders, not earlier ones, hold contacts down."""
        schedule, span = self.schedule(plan), self._span(first_day)
        own = first_day + np.arange(span) > self.setup.origin + schedule.tau_r
        return own & np.isin(schedule.phases(span, first_day), (QUARANTINE, CLUSTER))

    def _under(
        self, plan: LockdownPlan, equations: Equations, values: Mapping[str, Any], first_day: int
    ) -> dict[str, Any]:
        """Numbers or (draws, 1) columns, with one value a day for those that the plan changes."""
        changed = dict(values)
        if self.immediate or plan.factor != 1:
            locked = self._locked(plan, first_day)
            for name, late in _in_lockdown(equations).items():
                strict = plan.factor * values[late if self.immediate else name]
                changed[name] = np.where(locked, strict, values[name])
        return changed


def _in_lockdown(equations: Equations) -> dict[str, str]:
    """Each contact number of a lockdown, with the one that takes over from it late in one."""
    rows = [
        row
        for name, row in equations.schedule.items()
        if name in names_in(equations.rates.values())
    ]
    return {row[phase]: row["cluster"] for row in rows for phase in ("quarantine", "cluster")}
