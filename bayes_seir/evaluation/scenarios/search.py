"""The cycle with the fewest strict days that stays under a capacity.

More strict days need not give a lower peak: a lockdown can put a wave off until it is worse, and
the fitted contacts of a lockdown can be above the relaxed ones. So every cycle is examined.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from bayes_seir.bounds.analysis import peaks
from bayes_seir.bounds.inner import steep_corners
from bayes_seir.evaluation.comparison.envelopes import LEVEL
from bayes_seir.evaluation.scenarios.horizon import Guarantee, Horizon
from bayes_seir.evaluation.scenarios.plans import ALWAYS, NONE, LockdownPlan, cycle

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


def cycles(horizon: Horizon) -> list[LockdownPlan]:
    """No lockdown, a permanent one and every whole-week cycle that differs within the horizon.

    They come in order of strict days, and then the shortest cycle first.
    """
    weeks = sorted(product(range(1, MAX_WEEKS + 1), repeat=2), key=sum)
    distinct: dict[bytes, LockdownPlan] = {}
    for plan in (NONE, ALWAYS, *(cycle(*pair) for pair in weeks)):
        distinct.setdefault(plan.strict(horizon.today, horizon.days).tobytes(), plan)
    return sorted(distinct.values(), key=horizon.strict_days)


def frontier(horizon: Horizon, plans: Iterable[LockdownPlan], ceiling: Ceiling) -> list[Step]:
    """The answer for every capacity at once: by rising strict days, ever lower ceilings."""
    steps: dict[int, Step] = {}
    lowest = math.inf
    for plan in sorted(plans, key=horizon.strict_days):
        if (height := ceiling(plan, lowest)) < lowest:
            lowest, days = height, horizon.strict_days(plan)
            steps[days] = Step(plan, days, height)
    return list(steps.values())


def cheapest(steps: list[Step], capacity: float) -> Step | None:
    """The fewest strict days that keep to `capacity`; of equals, the one with most room."""
    return next((step for step in steps if step.ceiling <= capacity), None)


def probable_ceiling(horizon: Horizon) -> Ceiling:
    """The height that 95% of the draws never pass on any day."""
    count = len(horizon.draws.states)
    spare = count - math.ceil(LEVEL * count - 1e-9)
    active = horizon.mapping.weights("active")
    worst_first = np.arange(count)

    def ceiling(plan: LockdownPlan, to_beat: float) -> float:
        nonlocal worst_first
        # Once more than `spare` draws reach the height, the others cannot save the plan. Trying
        # those first that were worst before changes only how soon that is known.
        tops = np.full(count, -math.inf)
        for block in np.array_split(worst_first, min(count, 16)):
            tops[block] = (horizon.states(plan, block) @ active).max(axis=1)
            if (tops >= to_beat).sum() > spare:
                return math.inf
        worst_first = np.argsort(-tops)
        return float(tops[worst_first[spare]])

    return ceiling


def proven_ceiling(horizon: Horizon, guarantee: Guarantee) -> Ceiling:
    """The pessimistic peak; infinite if the proof ends before the horizon does."""
    fastest, active = _fastest(horizon, guarantee), guarantee.mapping.weights("active")
    error = _SOLVER_ERROR * guarantee.box.system.continuous

    def ceiling(plan: LockdownPlan, to_beat: float) -> float:
        # No bound is below a course from its own box, and a course is far quicker to compute.
        if (fastest.states(plan) @ active).max() * (1 - error) >= to_beat:
            return math.inf
        bounds = horizon.bounds(plan, guarantee, "active")
        if not bounds.guaranteed.all() or bounds.upper["active"].max() >= to_beat:
            return math.inf
        return peaks(bounds, "active").pessimistic

    return ceiling


def _fastest(horizon: Horizon, guarantee: Guarantee) -> Horizon:
    """Two corners of the box as draws: with many active cases early on, and throughout."""
    box, days = guarantee.box, np.arange(horizon.days + 1)
    seeds = np.array([days <= 14, days >= 0])[..., None] * guarantee.mapping.weights("active")
    corners, states = steep_corners(box, seeds)
    draws = replace(horizon.draws, first_day=box.first_day, values=corners, columns=states[:, None])
    return replace(horizon, draws=draws)
