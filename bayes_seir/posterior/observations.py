"""What a posterior is conditioned on: the training days' reports, as the kernels' arrays."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bayes_seir.arrays import Floats, Ints
from bayes_seir.dynamics.equations import Equations
from bayes_seir.errors import InputError
from bayes_seir.series.cleaning.quality import reports, trusted_totals
from bayes_seir.series.counts import SERIES, active_cases
from bayes_seir.series.opening import MAX_AGE, first_totals
from bayes_seir.study.reports import reports_of
from bayes_seir.study.setup import Setup

_MIN_REPORTS = 4


@dataclass(frozen=True, eq=False)
class Observations:
    """Nothing in here depends on a held-out day.

    Attributes:
        spans: (reports, 3): each report's series, first day and last day.
        counts: (reports,).
        active: Reported active cases on each training day; −1 where they are unknown.
        start: Confirmed, deaths and recovered on day 0.
        anchor: The last day with a report of cases, from which predictions start.
        latest: The totals on that day; NaN for a series that is unusable by then.
        series: What the first column of `spans` indexes.
        steps: Runge–Kutta steps a day, for a continuous model.
    """

    setup: Setup
    spans: Ints
    counts: Ints
    active: Floats
    start: Floats
    anchor: int
    latest: Floats
    series: tuple[str, ...] = SERIES
    steps: int = 1

    @property
    def lengths(self) -> Floats:
        """The days that each report covers."""
        return (self.spans[:, 2] - self.spans[:, 1]).astype(float)

    @property
    def knows_active(self) -> bool:
        """Whether all three series are still usable on the anchor day."""
        return not np.isnan(self.latest).any()

    @property
    def initial_state(self) -> Floats:
        """Day 0's state, with nobody yet counted as exposed."""
        return self.setup.active_mapping.states(self.start, 0.0, self.setup.population)

    def labels(self) -> dict[str, np.ndarray]:
        """Each report's series, date and length in days."""
        return {
            "report_series": np.array(self.series)[self.spans[:, 0]],
            "report_date": self.setup.counts.dates[self.spans[:, 2]].to_numpy(),
            "report_days": self.lengths.astype(int),
        }


def observe(setup: Setup) -> Observations:
    training = setup.training
    table = reports(training)
    table = table.assign(series=table["series"].map(SERIES.index))
    table = table.sort_values(["series", "last"])
    cases = table[table["series"] == 0]
    if len(cases) < _MIN_REPORTS:
        raise InputError(
            f"{setup.region}: too few days with a usable report of cases ({len(cases)}; at least "
            f"{_MIN_REPORTS} are needed). Widen --start and --end, or shorten --holdout."
        )

    totals = trusted_totals(training)
    known = totals.ffill(limit=MAX_AGE)
    # A last backlog or revision is no observation, but later totals will include it.
    changed = np.flatnonzero(totals["confirmed"].ffill().diff().fillna(0))
    anchor = int(max([cases["last"].max(), *changed[-1:]]))
    return Observations(
        setup,
        spans=np.ascontiguousarray(table[["series", "first", "last"]], dtype=np.int64),
        counts=np.array(table["count"], dtype=np.int64),
        active=np.array(active_cases(totals.interpolate(limit_area="inside")).fillna(-1.0)),
        start=first_totals(totals, cases),
        anchor=anchor,
        latest=np.array(known.iloc[anchor], dtype=float),
    )


def observe_columns(setup: Setup, equations: Equations) -> Observations:
    """The reports of a model's own observations. They set neither its start nor a restart."""
    table, series = reports_of(setup.training, equations), tuple(equations.observe)
    table = table.assign(series=table["series"].map(series.index))
    return Observations(
        setup,
        spans=np.ascontiguousarray(table[["series", "t0", "t1"]], dtype=np.int64),
        counts=np.array(table["value"], dtype=np.int64),
        active=np.full(setup.origin + 1, -1.0),
        start=np.zeros(len(SERIES)),
        anchor=int(table["t1"].max()),
        latest=np.full(len(SERIES), np.nan),
        series=series,
    )
