"""What a posterior is conditioned on: the training days' reports, as the kernels' arrays."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_seir.arrays import Floats, Ints
from bayes_seir.dynamics.equations import Equations
from bayes_seir.dynamics.observables import KINDS
from bayes_seir.errors import InputError
from bayes_seir.series.cleaning.quality import MAX_AGE, first_totals, trusted_totals
from bayes_seir.series.counts import SERIES, active_cases
from bayes_seir.study.reports import reports_of
from bayes_seir.study.revisions import Revisions, revisions_of
from bayes_seir.study.setup import Setup

_MIN_REPORTS = 4


class WalkPilot(NamedTuple):
    """A normal stand-in for the likelihood of a walk's innovations, along orthonormal `axes`.

    `scale` is how much wider the posterior is along each, once the other unknowns are free.
    """

    axes: Floats
    precision: Floats
    score: Floats
    scale: Floats

    @classmethod
    def none(cls, count: int) -> WalkPilot:
        return cls(np.eye(count), np.zeros(count), np.zeros(count), np.ones(count))


@dataclass(frozen=True, eq=False)
class Observations:
    """Nothing in here depends on a held-out day.

    Attributes:
        series, distributions: What the first column of `spans` indexes.
        spans: (reports, 3): each report's series, first day and last day.
        counts: (reports,): whole numbers, unless a series is lognormal.
        samples: A binomial report's sample size, and 1 for any other.
        active: Reported active cases on each training day; −1 where they are unknown.
        start: Confirmed, deaths and recovered on day 0, for a model that restarts.
        anchor: The day from which predictions start: its last report of cases, or else day 0.
        latest: The totals on that day; NaN for a series that is unusable by then.
        revisions: How complete the newest reports are taken to be.
        steps: Runge–Kutta steps a day, for a continuous model.
        pilots: By drifting parameter, what a first fit has shown of its walk.
    """

    setup: Setup
    series: tuple[str, ...]
    distributions: tuple[str, ...]
    spans: Ints
    counts: np.ndarray
    samples: Floats
    active: Floats
    start: Floats
    anchor: int
    latest: Floats
    revisions: Revisions
    steps: int = 1
    pilots: Mapping[str, WalkPilot] = field(default_factory=dict)

    @property
    def lengths(self) -> Floats:
        """The days that each report covers."""
        return (self.spans[:, 2] - self.spans[:, 1]).astype(float)

    @property
    def kinds(self) -> Ints:
        """Each report's distribution, as in `KINDS`."""
        return np.array([KINDS[name] for name in self.distributions])[self.spans[:, 0]]

    @property
    def reported(self) -> list[str]:
        """The series that have any report."""
        return [self.series[k] for k in np.unique(self.spans[:, 0])]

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


def observe(setup: Setup, equations: Equations) -> Observations:
    table, series = reports_of(setup.training, equations), tuple(equations.observables)
    table = table.assign(series=table["series"].map(series.index)).sort_values(["series", "t1"])
    distributions = tuple(seen.distribution for seen in equations.observables.values())
    seen = Observations(
        setup,
        series,
        distributions,
        spans=np.ascontiguousarray(table[["series", "t0", "t1"]], dtype=np.int64),
        counts=np.array(table["value"], dtype=float if "lognormal" in distributions else np.int64),
        samples=np.array(table["sample"], dtype=float),
        active=np.full(setup.origin + 1, -1.0),
        start=np.zeros(len(SERIES)),
        anchor=0,
        latest=np.full(len(SERIES), np.nan),
        revisions=revisions_of(setup, equations),
    )
    return _with_totals(seen, table[table["series"] == 0]) if equations.restarts else seen


def _with_totals(seen: Observations, cases: pd.DataFrame) -> Observations:
    setup = seen.setup
    if len(cases) < _MIN_REPORTS:
        raise InputError(
            f"{setup.region}: too few days with a usable report of cases ({len(cases)}; at least "
            f"{_MIN_REPORTS} are needed). Widen --start and --end, or shorten --holdout."
        )
    totals = trusted_totals(setup.training)
    # A last backlog or revision is no observation, but later totals will include it.
    changed = np.flatnonzero(totals["confirmed"].ffill().diff().fillna(0))
    anchor = int(max([cases["t1"].max(), *changed[-1:]]))
    return replace(
        seen,
        active=np.array(active_cases(totals.interpolate(limit_area="inside")).fillna(-1.0)),
        start=first_totals(totals, cases),
        anchor=anchor,
        latest=np.array(totals.ffill(limit=MAX_AGE).iloc[anchor], dtype=float),
    )
