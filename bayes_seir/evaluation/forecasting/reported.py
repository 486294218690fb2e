"""The weekly targets of a model with the papers' reports: new cases and new deaths."""

from datetime import date

import numpy as np

from bayes_seir.arrays import Ints
from bayes_seir.errors import UnusableRegion
from bayes_seir.evaluation.forecasting.weekly import HORIZONS, STALE_DAYS, TARGETS, WEEK, Target
from bayes_seir.posterior.observations import Observations, observe
from bayes_seir.series.counts import SERIES
from bayes_seir.study.setup import Setup

_LONGEST_LAG = 13
_RECENT_WEEKS = 4


def current(setup: Setup, origin: date) -> Observations:
    """The reports, unless they stopped long before the origin."""
    seen = observe(setup)
    if setup.day_of(origin) - seen.anchor > STALE_DAYS:
        raise UnusableRegion(
            f"{setup.region}: the last report of cases, on {setup.counts.dates[seen.anchor].date()}"
            f", is over {STALE_DAYS} days before {origin}. Choose an earlier origin."
        )
    return seen


def targets_of(seen: Observations) -> dict[str, Target]:
    """A series with no reports has only its prior to go on, and so is not forecast."""
    return {name: t for name, t in TARGETS.items() if SERIES.index(t.column) in seen.spans[:, 0]}


def week_edges(seen: Observations, origin: int, draws: int, rng: np.random.Generator) -> Ints:
    """(draws, horizons + 1): the last day that is reported by the origin and by each week's end.

    A week's count is whatever is reported in it. Days still unreported at the origin fall into the
    first week, and each later report is as far behind as in one of the recent weeks. A new count
    that is missing is not late: no later report will include it.
    """
    counts = seen.setup.counts
    due = [*seen.spans[seen.spans[:, 0] == 0, 1:].T, np.flatnonzero(counts.holes("confirmed"))]
    reported = np.unique(np.concatenate([*due, [seen.anchor]]))
    past = origin - WEEK * np.arange(_RECENT_WEEKS)
    if "confirmed" in counts.incident:  # Past the data, reports are due as in the weeks before.
        past += WEEK * min((len(counts) - 1 - origin) // WEEK, 0)
    past = past[past >= reported[0]]
    lags = past - reported[np.searchsorted(reported, past, side="right") - 1]
    lags = np.minimum(lags, _LONGEST_LAG)
    ends = origin + WEEK * HORIZONS - rng.choice(lags, (draws, len(HORIZONS)))
    start = max(origin - lags[0], seen.anchor)
    return np.maximum.accumulate(np.insert(ends, 0, start, axis=1), axis=1)
