"""Credible bands and guaranteed bounds in one form, in the units and on the days of the reports."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_seir.arrays import Floats, Ints
from bayes_seir.dynamics.courses import Courses
from bayes_seir.dynamics.equations import Equations
from bayes_seir.dynamics.mapping import QUANTITIES
from bayes_seir.series.cleaning.quality import trusted_totals
from bayes_seir.series.counts import SERIES, active_cases
from bayes_seir.study.reports import reports_of
from bayes_seir.study.setup import Setup

BANDS = ("credible", "predictive")
BOUNDS = ("published", "tight", "own-box", "posterior-box")
LEVEL = 0.95
TAILS = [(1 - LEVEL) / 2, 0.5, (1 + LEVEL) / 2]


@dataclass(frozen=True, eq=False)
class Envelope:
    """One quantity's lower, middle and upper curve, (3, len(`days`))."""

    name: str
    quantity: str
    days: Ints
    curves: Floats

    def on(self, days: Ints) -> Floats:
        """The three curves on `days`; NaN where the envelope does not exist."""
        return by_day(self.curves, self.days, days)


@dataclass(frozen=True, eq=False)
class Quantity:
    """What envelopes are stated in, so that a flow that is reported weekly has weekly ones.

    A binomial's are in the share of its sample that is positive.

    Attributes:
        name: In the tables, where `confirmed`, `deaths` and `recovered` mean totals.
        series: In `Courses`.
        first, last: Each report is of the days (`first`, `last`].
        observed, truth: One for each report; NaN where it cannot be trusted, or is not known.
    """

    name: str
    series: str
    first: Ints
    last: Ints
    observed: Floats
    truth: Floats

    def since(self, day: int) -> Quantity:
        kept = self.last >= day
        arrays = self.first, self.last, self.observed, self.truth
        return Quantity(self.name, self.series, *(array[kept] for array in arrays))  # type: ignore[arg-type]

    def expected(self, courses: Courses, late: int = 0) -> Floats:
        """(draws, reports), from courses whose day 0 is the day `late`."""
        return courses.expected(self.series, self.first - late, self.last - late)


def quantities_of(setup: Setup, equations: Equations) -> list[Quantity]:
    """Totals that restart are compared on every day; any other series on those of its reports."""
    if equations.restarts:
        observed, days, truth = reported(setup), np.arange(len(setup.counts)), setup.counts.truth
        true = observed * np.nan if truth is None else _with_active(truth)
        return [
            Quantity(name, name, days - 1, days, observed[name].to_numpy(), true[name].to_numpy())
            for name in QUANTITIES
            if name != "deaths" or observed[name].notna().any()
        ]
    found = []
    for series, rows in reports_of(setup.counts, equations).groupby("series", sort=False):
        new = series in SERIES and equations.observables[str(series)].rises
        first, last = rows["t0"].to_numpy(), rows["t1"].to_numpy()
        values = (rows["value"] / rows["sample"]).to_numpy()
        if last[0] <= setup.origin:
            name = f"new_{series}" if new else str(series)
            found.append(Quantity(name, str(series), first, last, values, values * np.nan))
    return found


def bands(quantity: Quantity, hindcast: Courses, projection: Courses, late: int) -> list[Envelope]:
    """Equal-tailed bands: run freely up to the day on which the projection starts."""
    own, envelopes = quantity.since(late), []
    first, last = own.first - late, own.last - late
    early = last <= projection.first_day
    for name, paths in zip(BANDS, (Courses.expected, Courses.drawn), strict=True):
        parts = [
            paths(courses, own.series, first[which], last[which])
            for courses, which in ((hindcast, early), (projection, ~early))
        ]
        envelopes.append(Envelope(name, own.name, own.last, quantiles(np.hstack(parts), TAILS)))
    return envelopes


def reported(setup: Setup) -> pd.DataFrame:
    """Active, confirmed and dead by date, exactly as reported; NaN where that cannot be trusted."""
    return _with_active(trusted_totals(setup.counts))


def envelope_table(
    envelopes: list[Envelope], quantities: Mapping[str, Quantity], setup: Setup
) -> pd.DataFrame:
    """A row for each envelope, quantity and date."""
    parts = []
    for envelope in envelopes:
        own, days = quantities[envelope.quantity], envelope.days
        columns: dict[str, Any] = {
            "envelope": envelope.name,
            "quantity": envelope.quantity,
            "date": setup.counts.dates[days],
            **dict(zip(("lower", "middle", "upper"), envelope.curves, strict=True)),
            "observed": by_day(own.observed, own.last, days),
            "held_out": days > setup.origin,
            "truth": by_day(own.truth, own.last, days),
        }
        parts.append(pd.DataFrame(columns))
    return pd.concat(parts, ignore_index=True)


def by_day(values: Floats, known: Ints, days: Ints) -> Floats:
    """(…, `days`) from `values` (…, `known` days); NaN on any other."""
    padded = np.concatenate([values, np.full((*values.shape[:-1], 1), np.nan)], axis=-1)
    return padded[..., pd.Index(known).get_indexer(pd.Index(days))]


def quantiles(paths: Floats, levels: list[float]) -> Floats:
    """(levels, days) of `paths` (draws, days)."""
    # Sorted rows make NumPy's selection several times faster than it is on raw columns.
    return np.quantile(np.sort(np.ascontiguousarray(paths.T)), levels, axis=1)


def _with_active(totals: pd.DataFrame) -> pd.DataFrame:
    return totals.assign(active=active_cases(totals))[list(QUANTITIES)]
