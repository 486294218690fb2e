"""The weekly targets of a model that declares its own observations."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from bayes_seir.arrays import Floats, Ints
from bayes_seir.bounds.box import Box
from bayes_seir.bounds.enclose import enclose_reports, enclose_rises
from bayes_seir.bounds.proof.quantities import reports_of
from bayes_seir.dynamics.equations import Equations
from bayes_seir.errors import UnusableRegion
from bayes_seir.evaluation.forecasting.weekly import HORIZONS, STALE_DAYS, TARGETS, WEEK, Target
from bayes_seir.study import reports
from bayes_seir.study.setup import Setup

if TYPE_CHECKING:
    from bayes_seir.posterior.courses import ObservedProjection

_RECENT_REPORTS = 8


@dataclass(frozen=True, eq=False)
class ObservedWeeks:
    """One observation's next weeks.

    Attributes:
        edges: The last day that is reported by the origin, and by each week's end.
        reports: How many reports a week usually has.
    """

    series: str
    target: Target
    edges: Ints
    reports: int

    @property
    def name(self) -> str:
        """A level has its own name. Cases and deaths have those of every other model."""
        if self.target.kind == "level":
            return self.target.column
        usual = (name for name, target in TARGETS.items() if target.column == self.target.column)
        return next(usual, f"inc {self.target.column}")

    def drawn(self, course: ObservedProjection) -> Floats:
        """(draws, horizons): each week's new count, or the level on its last day."""
        kind, edges = course.system.equations.observe[self.series].kind, self.edges
        if kind == "flow":
            cuts = np.linspace(edges[0], edges[-1], len(HORIZONS) * self.reports + 1).astype(int)
            counts = course.drawn(self.series, cuts[:-1], cuts[1:])
            return counts.reshape(len(counts), len(HORIZONS), -1).sum(axis=2)
        days = course.drawn(self.series, edges - 1, edges)
        # A total's reports have errors of their own, but a week that falls is never scored.
        return days[:, 1:] if kind == "level" else np.maximum(np.diff(days), 0)

    def bounded(self, box: Box) -> Floats:
        """(horizons, 2): bounds on the same, free of noise."""
        if self.target.kind == "level":
            ends = self.edges[1:]
            return enclose_reports(box, {self.series: (ends - 1, ends)})[self.series].T
        wanted = [reports_of(box.system.equations, self.series)]
        return enclose_rises(box, "tight", None, wanted, self.edges)[:, 0].T


def observed_weeks(setup: Setup, equations: Equations, origin: int) -> list[ObservedWeeks]:
    """For each observation that is still reported at the `origin`, which is a day of `setup`."""
    columns, weeks = reports.columns_of(setup.counts, equations), []
    for series, rows in reports.reports_of(setup.counts, equations).groupby("series", sort=False):
        last, kind = rows["t1"].to_numpy(), equations.observe[str(series)].kind
        gaps = last - rows["t0"].to_numpy() if kind == "flow" else np.diff(last, prepend=0)
        gap = np.median(gaps[1:][1 - _RECENT_REPORTS :]) if len(last) > 1 else WEEK
        lag = origin - last[-1]
        if lag <= STALE_DAYS:
            # Between two weekly reports, a week's count is that of the report which falls in it.
            start = last[-1] if lag < min(gap, WEEK) and kind != "level" else origin
            edges = start + WEEK * np.append(0, HORIZONS)
            target = Target(columns[str(series)], kind)
            weeks.append(ObservedWeeks(str(series), target, edges, max(round(WEEK / gap), 1)))
    if not weeks:
        raise UnusableRegion(
            f"{setup.region} has no report in the {STALE_DAYS} days before the origin. "
            "Choose an earlier one."
        )
    return weeks
