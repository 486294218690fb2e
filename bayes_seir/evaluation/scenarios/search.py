"""The smallest change of one parameter that stays under the capacities."""

from collections.abc import Callable, Mapping

import numpy as np

from bayes_seir.errors import InputError
from bayes_seir.evaluation.comparison.envelopes import LEVEL
from bayes_seir.evaluation.scenarios.horizon import Guarantee, Horizon, Scenario
from bayes_seir.evaluation.scenarios.outcomes import heights, within_box
from bayes_seir.evaluation.scenarios.plans import Change, Search

_STEPS, _STRIDE = 100, 10


def smallest(horizon: Horizon, search: Search, keeps: Callable[[Scenario], bool]) -> Change | None:
    """The first of 100 steps from a factor of 1 to `search.times` that `keeps` allows.

    Too strong a measure can put a wave off until it is worse, so the furthest step need not be the
    safest. Every tenth is tried in turn, and then the nine before the first that keeps by halving.
    """

    def at(step: int) -> Change:
        times = round(1 + (search.times - 1) * step / _STEPS, 12)
        return Change.model_validate(search.model_dump(by_alias=True) | {"times": times})

    def kept(step: int) -> bool:
        return keeps(horizon.scenario("sought", [at(step)]))

    enough = next(filter(kept, range(0, _STEPS + 1, _STRIDE)), None)
    if enough is None:
        return None
    short = max(enough - _STRIDE, -1)
    while enough - short > 1:
        middle = (short + enough) // 2
        short, enough = (short, middle) if kept(middle) else (middle, enough)
    return at(enough)


def probably(horizon: Horizon, capacities: Mapping[str, float], scenario: Scenario) -> bool:
    """Whether 95% of the draws stay under every capacity at once."""
    run = horizon.run(scenario)
    under = [
        heights(run.path(name), horizon.quantities[name]).max(axis=1) <= capacity
        for name, capacity in capacities.items()
    ]
    return bool(np.all(under, axis=0).mean() >= LEVEL)


def provably(
    horizon: Horizon, capacities: Mapping[str, float], guarantee: Guarantee, scenario: Scenario
) -> bool:
    try:
        found = within_box(horizon, scenario, guarantee, capacities, capacities)
    except InputError:  # The change leads out of what a box can hold.
        return False
    return all(outcome.verdict == "stays under" for outcome in found.values())
