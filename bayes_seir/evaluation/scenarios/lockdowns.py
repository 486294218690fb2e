"""The papers' lockdowns as a user writes them, and the scenarios that they stand for."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from datetime import date, timedelta
from itertools import pairwise

import numpy as np

from bayes_seir.dynamics.expressions import names_in
from bayes_seir.dynamics.schedule import CONTACTS, PHASES, Schedule
from bayes_seir.errors import InputError
from bayes_seir.evaluation.scenarios.plans import MAX_DAYS_AHEAD, MAX_SCENARIOS
from bayes_seir.study.specs import ModelSpec

DEFAULT_PLANS = ("none", "6+2", "12+4", "6+2@0.5")
"""No further lockdown, the papers' two cycles, and their stricter quarantine (p = 1, not 2)."""

# Days 0 to 3 of this schedule are the four phases in turn.
_PAPERS_ROWS = [
    {phase: CONTACTS[k] for phase, k in zip(PHASES, indices, strict=True)}
    for indices in Schedule(lockdown=1, tau_p=1, strict_days=2).contact_indices(len(PHASES))
]

_CYCLE = re.compile(r"([0-9]{1,3})\+([0-9]{1,3})")
_PERIOD = re.compile(r"(\d{4}-\d\d-\d\d):(\d{4}-\d\d-\d\d)?")
_FORMS = "Write weeks as 8+4, dates as 2020-06-10:2020-07-20, none or always."


@dataclass(frozen=True)
class LockdownPlan:
    """On which days after the data a lockdown is ordered, and how strict it is.

    Attributes:
        cycle: Strict and relaxed weeks, repeated from the day after the data, strict first.
        periods: In place of a cycle, the first and last date of each lockdown.
        factor: Multiplies the contacts during these lockdowns.
    """

    name: str
    cycle: tuple[int, int] | None = None
    periods: tuple[tuple[date, date], ...] = ()
    factor: float = 1.0

    def strict(self, today: date, days: int) -> np.ndarray:
        """Whether a lockdown is ordered on each of the `days` days after `today`."""
        ahead = np.arange(days)
        if self.cycle is not None:
            return ahead // 7 % sum(self.cycle) < self.cycle[0]
        ordered = np.zeros(days, dtype=bool)
        for first, last in self.periods:
            ordered |= ((first - today).days <= ahead + 1) & (ahead + 1 <= (last - today).days)
        return ordered

    @property
    def meaning(self) -> str:
        if self.cycle and self.cycle[1]:
            strict, relaxed = self.cycle
            text = f"{strict} week{'s' * (strict > 1)} strict, then {relaxed} relaxed, repeated"
        elif self.periods:
            text = "lockdown on these dates"
        else:
            text = "lockdown throughout" if self.cycle else "no further lockdown"
        return text + f", with contacts in lockdown × {self.factor:g}" * (self.factor != 1)


NONE, ALWAYS = LockdownPlan("none"), LockdownPlan("always", (1, 0))


def cycle(strict_weeks: int, relaxed_weeks: int) -> LockdownPlan:
    return LockdownPlan(f"{strict_weeks}+{relaxed_weeks}", (strict_weeks, relaxed_weeks))


def parse_plans(texts: Iterable[str]) -> list[LockdownPlan]:
    """Each of `8+4`, `FIRST:LAST,FIRST:`, `none` or `always`, perhaps followed by `@FACTOR`."""
    plans = list(dict.fromkeys(map(_parse, [texts] if isinstance(texts, str) else texts)))
    if not 1 <= len(plans) <= MAX_SCENARIOS:
        raise InputError(f"Compare 1 to {MAX_SCENARIOS} schedules at a time, not {len(plans)}.")
    return plans


def check_lockdowns(spec: ModelSpec, days: int, capacity: float | None) -> None:
    """Refuse what can be refused before any data are read."""
    equations, way = spec.equations, "Use --model seird, or change a parameter with --plans FILE."
    if not equations.contacts or spec.drifts:
        raise InputError(
            f"The model {spec.name} has no contact schedule, so a lockdown would change nothing in "
            f"it. {way}"
        )
    direct = set(names_in(equations.rates.values())) & set(CONTACTS)
    if direct or any(row not in _PAPERS_ROWS for row in equations.schedule.values()):
        raise InputError(
            f"Scenarios need the papers' contacts in each phase, and {spec.name} uses its "
            f"[schedule] in another way. {way}"
        )
    if not equations.restarts:
        raise InputError(
            f"Scenarios are in active cases and deaths, and {spec.name} has no [reports] to say "
            f"what those are. {way}"
        )
    if not 1 <= days <= MAX_DAYS_AHEAD:
        raise InputError(f"Scenarios run for 1 to {MAX_DAYS_AHEAD} days, not {days}.")
    if capacity is not None and not 0 < capacity < np.inf:
        raise InputError(f"The capacity is a number of active cases above 0, not {capacity:g}.")


def check_dates(plans: Iterable[LockdownPlan], today: date, days: int) -> None:
    """Refuse a lockdown that would change the fitted days, or that the horizon never reaches."""
    tomorrow, end = today + timedelta(days=1), today + timedelta(days=days)
    for plan in plans:
        for first, _ in plan.periods:
            if first < tomorrow:
                raise InputError(
                    f"The schedule {plan.name} starts on {first}, but the fitted data run to "
                    f"{today}, and a schedule cannot change the past. Start on {tomorrow} or "
                    "later, or cut the data with --end."
                )
            if first > end:
                raise InputError(
                    f"The schedule {plan.name} has a lockdown from {first}, after the horizon "
                    f"ends on {end}. Raise --days, or leave that lockdown out."
                )


def _parse(text: str) -> LockdownPlan:
    body, at, strictness = "".join(text.lower().split()).partition("@")
    if body in ("none", "always"):
        plan = NONE if body == "none" else ALWAYS
    elif weeks := _CYCLE.fullmatch(body):
        if not int(weeks[1]):
            raise InputError(f"The schedule {text!r} has no strict week. For no lockdown use none.")
        plan = cycle(int(weeks[1]), int(weeks[2]))
    else:
        plan = LockdownPlan(body, periods=_periods(body, text))
    if not at:
        return plan
    if plan is NONE:
        raise InputError(f"The schedule {text!r} has no lockdown for @ to make stricter.")
    if not re.fullmatch(r"[0-9]*\.?[0-9]+", strictness) or float(strictness) > 10:
        raise InputError(
            f"In the schedule {text!r}, @ takes a factor from 0 to 10 on the contacts in lockdown, "
            "as in 6+2@0.5."
        )
    return replace(plan, name=f"{plan.name}@{float(strictness):g}", factor=float(strictness))


def _periods(body: str, text: str) -> tuple[tuple[date, date], ...]:
    periods = []
    for part in body.split(","):
        if not (ends := _PERIOD.fullmatch(part)):
            raise InputError(f"Cannot read the schedule {text!r}. {_FORMS}")
        try:
            first, last = (date.fromisoformat(end) if end else date.max for end in ends.groups())
        except ValueError as error:
            raise InputError(f"In the schedule {text!r}, {part} is no date: {error}.") from None
        if last < first:
            raise InputError(f"In the schedule {text!r}, {part} ends before it starts.")
        periods.append((first, last))
    periods.sort()
    for (_, last), (first, _) in pairwise(periods):
        if first <= last:
            raise InputError(f"In the schedule {text!r}, two lockdowns overlap on {first}.")
    return tuple(periods)
