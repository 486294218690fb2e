"""Which weeks of which series a model forecasts, and their draws and bounds."""

from __future__ import annotations

from dataclasses import dataclass
from datetime import date

import numpy as np

from bayes_seir.arrays import Floats, Ints
from bayes_seir.bounds.box import Box
from bayes_seir.bounds.enclose import Method, enclose_reports, enclose_rises
from bayes_seir.bounds.proof.quantities import reports_of as bounded_name
from bayes_seir.dynamics.courses import Courses
from bayes_seir.dynamics.equations import Equations
from bayes_seir.dynamics.mapping import ReportMapping
from bayes_seir.errors import InputError, UnusableRegion
from bayes_seir.evaluation.forecasting.weekly import STALE_DAYS, TARGETS, WEEK, Target
from bayes_seir.limits import USUAL_WEEKS
from bayes_seir.posterior.data import Observations, observe
from bayes_seir.study.reports import columns_of, sums_of
from bayes_seir.study.setup import Setup

_LONGEST_LAG = 13
_RECENT_WEEKS = 4
_RECENT_REPORTS = 8


@dataclass(frozen=True, eq=False)
class Weeks:
    """One series' next weeks.

    Attributes:
        edges: The last day of the week before them, and of each.
        reports: How many reports a week usually has.
        lags: How far the last report was behind the end of each recent week, the newest first.
    """

    series: str
    target: Target
    edges: Ints
    reports: int = 1
    lags: tuple[int, ...] = (0,)

    @property
    def name(self) -> str:
        """A level has its own name. Cases and deaths have the same ones in every model."""
        if self.target.kind == "level":
            return self.target.column
        usual = (name for name, target in TARGETS.items() if target.column == self.target.column)
        return next(usual, f"inc {self.target.column}")

    def ends(self, draws: int, seed: int) -> Ints:
        """(draws, horizons + 1): the last day that is reported by each of the `edges`.

        A total's week is whatever is reported in it. Days still unreported at the origin fall into
        the first, and each later report is as far behind as in one of the recent weeks.
        """
        lags = np.random.default_rng(seed).choice(self.lags, (draws, len(self.edges) - 1))
        return np.maximum.accumulate(self.edges - np.insert(lags, 0, self.lags[0], axis=1), axis=1)

    def drawn(self, courses: Courses, seed: int) -> Floats:
        """(draws, horizons): each week's new count, or the level on its last day."""
        edges, draws = self.edges, len(courses.columns)
        if self.target.kind == "flow":
            cuts = np.linspace(edges[0], edges[-1], (len(edges) - 1) * self.reports + 1).astype(int)
            counts = courses.drawn(self.series, cuts[:-1], cuts[1:])
            return counts.reshape(draws, -1, self.reports).sum(axis=2)
        days = np.unique(ends := self.ends(draws, seed).clip(courses.first_day))
        values = courses.drawn(self.series, days - 1, days)
        values = np.take_along_axis(values, days.searchsorted(ends), axis=1)
        # A total's reports may have errors of their own, but a week that falls is never scored.
        return values[:, 1:] if self.target.kind == "level" else np.maximum(np.diff(values), 0)


def weeks_of(
    setup: Setup, equations: Equations, origin: date, count: int = USUAL_WEEKS
) -> list[Weeks]:
    """For each series that is still reported at the origin. Raises if there is none."""
    seen, day, weeks = observe(setup, equations), setup.day_of(origin), []
    columns, ends = columns_of(setup.counts, equations), day + WEEK * np.arange(count + 1)
    # A sample's count depends on its size, which is not known ahead.
    wanted = [k for k in np.unique(seen.spans[:, 0]) if seen.distributions[k] != "binomial"]
    if not wanted:
        raise InputError(
            f"{equations.name} has only samples to go by, whose future sizes are not known. "
            "`Fit.project` gives the share that would be positive."
        )
    # The sum of the groups keeps the pace of its first part.
    paces = {seen.series[k]: k for k in wanted}
    paces |= {n: paces[x[0]] for n, x in sums_of(seen.reported, equations).items() if n in columns}
    for series, k in paces.items():
        observable = equations.observables[series]
        first, last = seen.spans[seen.spans[:, 0] == k, 1:].T
        if observable.restarts:
            own = Weeks(series, Target(series), ends, lags=_lags(seen, day))
        else:
            gaps = (last - first if observable.rises else np.diff(last, prepend=0))[1:]
            gap = np.median(gaps[1 - _RECENT_REPORTS :]) if len(gaps) else WEEK
            # Between two weekly reports, a week's count is that of the report which falls in it.
            lag = day - last[-1]
            lag *= lag < min(gap, WEEK) and observable.kind != "level"
            target = Target(columns[series], observable.kind)
            own = Weeks(series, target, ends - lag, max(round(WEEK / gap), 1))
        current = day - (seen.anchor or last[-1]) <= STALE_DAYS
        if current and (own.name in TARGETS or not observable.restarts):
            weeks.append(own)
    if not weeks:
        last = setup.counts.dates[seen.anchor or seen.spans[:, 2].max()].date()
        raise UnusableRegion(
            f"{setup.region}: the last report{' of cases' * equations.restarts}, on {last}, is "
            f"over {STALE_DAYS} days before {origin}. Choose an earlier origin."
        )
    return weeks


def _lags(seen: Observations, origin: int) -> tuple[int, ...]:
    """Those of the cases, whose pace the other totals keep. A missing new count is not late."""
    counts = seen.setup.counts
    due = [*seen.spans[seen.spans[:, 0] == 0, 1:].T, np.flatnonzero(counts.holes("confirmed"))]
    reported = np.unique(np.concatenate([*due, [seen.anchor]]))
    past = origin - WEEK * np.arange(_RECENT_WEEKS)
    if "confirmed" in counts.incident:  # Past the data, reports are due as in the weeks before.
        past += WEEK * min((len(counts) - 1 - origin) // WEEK, 0)
    past = past[past >= reported[0]]
    lags = past - reported[np.searchsorted(reported, past, side="right") - 1]
    return tuple(np.minimum(lags, _LONGEST_LAG))


def bounded_weeks(
    weeks: list[Weeks], box: Box, method: Method, mapping: ReportMapping | None
) -> Floats:
    """(targets, horizons, 2): bounds on the same weeks, free of noise; NaN past the guarantee.

    A rise is negative where the model's total can fall, as confirmed cases do if α₂ is above α₁.
    """
    found: dict[str, Floats] = {}
    rising = [each for each in weeks if each.target.kind != "level"]
    for edges in {tuple(each.edges) for each in rising}:
        series = [each.series for each in rising if tuple(each.edges) == edges]
        names = [bounded_name(box.system.equations, name) for name in series]
        rises = enclose_rises(box, method, mapping, names, np.array(edges))
        found |= zip(series, rises.swapaxes(0, 1), strict=True)
    for each in set(weeks) - set(rising):
        found |= enclose_reports(box, {each.series: (each.edges[1:] - 1, each.edges[1:])})
    return np.array([found[each.series].T for each in weeks])
