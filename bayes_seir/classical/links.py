"""The data of a point fit, and how a model's states become their expected values."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayes_seir.arrays import Floats, Ints
from bayes_seir.classical.published_mapping import PublishedMapping
from bayes_seir.dynamics.equations import Equations
from bayes_seir.dynamics.mapping import ReportMapping
from bayes_seir.dynamics.observables import daily_values, over_reports
from bayes_seir.errors import UnusableRegion
from bayes_seir.series.cleaning.quality import reports, trusted_totals
from bayes_seir.series.counts import SERIES, active_cases
from bayes_seir.series.opening import MAX_AGE, first_totals
from bayes_seir.study.reports import reports_of
from bayes_seir.study.setup import Setup

INITIAL = "initial_infectious"


@dataclass(frozen=True, eq=False)
class Totals:
    """The papers' confirmed, deaths and recovered totals.

    Attributes:
        observed: (days, series); NaN where the criterion leaves one out.
        closed: The recovered and the dead compartment on day 0.
    """

    equations: Equations
    observed: Floats
    mapping: ReportMapping | PublishedMapping
    closed: Floats
    notes: tuple[str, ...]
    series = SERIES
    accumulating = SERIES

    def first_state(self, values: Mapping[str, Any]) -> list[Any]:
        reported = zip(self.equations.reported, (values[INITIAL], *self.closed), strict=True)
        state = self.equations.first_state({**values, **dict(reported)})
        if isinstance(self.mapping, PublishedMapping):
            taken = zip(self.weights.sum(axis=1), state, strict=True)
            state[0] = values["N"] - sum(weight * people for weight, people in taken)
        return state

    def expected(self, states: Floats, values: Mapping[str, Any]) -> Floats:
        """(starts, values): one for each number in `observed`, in order of day."""
        totals = states.reshape(-1, states.shape[-1]) @ self.weights
        return totals.reshape(len(states), -1).take(self._cells, axis=1)

    def course(self, states: Floats, values: Mapping[str, Any]) -> pd.DataFrame:
        totals = pd.DataFrame(states @ self.weights, columns=SERIES)
        return totals.join(active_cases(totals))

    @property
    def columns(self) -> list[int]:
        """Where the active, the recovered and the dead are in a state."""
        return [self.equations.compartments.index(name) for name in self.equations.reported]

    @cached_property
    def weights(self) -> Floats:
        """(compartments, series): what a person in each adds to each total."""
        return self.mapping.totals(np.eye(len(self.equations.compartments)))

    @cached_property
    def _cells(self) -> Ints:
        return np.flatnonzero(np.isfinite(self.observed))


@dataclass(frozen=True, eq=False)
class Observations:
    """What a model's `[observe]` declares, offered as `Totals` are.

    Attributes:
        observed: (days, series), with each report on its last day.
        spans: For each series that has data, its reports' first and last days.
    """

    equations: Equations
    observed: Floats
    spans: dict[str, tuple[Ints, Ints]]
    notes = ()

    @property
    def series(self) -> tuple[str, ...]:
        return tuple(self.spans)

    @property
    def accumulating(self) -> tuple[str, ...]:
        """The series in which a day's error stays in every later report."""
        return tuple(name for name in self.spans if self.equations.observe[name].kind == "total")

    def first_state(self, values: Mapping[str, Any]) -> list[Any]:
        return self.equations.first_state(values)

    def expected(self, states: Floats, values: Mapping[str, Any]) -> Floats:
        means = [
            over_reports(daily_values(self.equations, name, states, values), *span)
            for name, span in self.spans.items()
        ]
        return np.concatenate(means, axis=1).take(self._by_day, axis=1)

    def course(self, states: Floats, values: Mapping[str, Any]) -> pd.DataFrame:
        return pd.DataFrame(
            {name: daily_values(self.equations, name, states, values) for name in self.spans}
        )

    @cached_property
    def _by_day(self) -> Ints:
        return np.argsort(np.concatenate([last for _, last in self.spans.values()]), kind="stable")


def observations(setup: Setup, equations: Equations) -> Observations:
    training = setup.training
    by_series = list(reports_of(training, equations).groupby("series", sort=False))
    observed, spans = np.full((len(training), len(by_series)), np.nan), {}
    for k, (name, rows) in enumerate(by_series):
        spans[str(name)] = rows["t0"].to_numpy(), rows["t1"].to_numpy()
        observed[rows["t1"], k] = rows["value"]
    return Observations(equations, observed, spans)


def totals(setup: Setup, equations: Equations, published: bool) -> Totals:
    training = setup.training
    trusted = trusted_totals(training)[list(SERIES)]
    table = trusted.copy()
    if not training.table["deaths"].max() > 0:
        # No deaths at all is a likely truth, as no recoveries at all is not.
        table["deaths"] = training.table["deaths"]
    if (days := table["confirmed"].count()) < 4:
        raise UnusableRegion(
            f"{setup.region}: too few days. {days} have usable totals, and at least 4 are needed. "
            "Widen --start and --end, or shorten --holdout."
        )
    if not (table["confirmed"] > table[["deaths", "recovered"]].sum(axis=1)).any():
        raise UnusableRegion(
            f"{setup.region} has zero active cases on every day, so no rate can be estimated. "
            "Change --start and --end."
        )
    if table["recovered"].iloc[: MAX_AGE + 1].isna().all():
        cases = reports(training).query("series == 'confirmed'").sort_values("last")
        _, deaths, recovered = first_totals(trusted, cases)
    else:
        # A series that begins late starts at the share of cases with which it begins.
        confirmed = table["confirmed"].interpolate(limit_direction="both").clip(lower=1)
        shares = table.div(confirmed, axis=0).bfill().fillna(0).iloc[0]
        _, deaths, recovered = shares * confirmed.iloc[0]
    own = setup.mapping_of(equations)
    closed = np.array([recovered, 0.0]) if published else own.alphas[1:] * [recovered, deaths]
    notes = tuple(
        f"J leaves out {count} {series} totals that cannot be trusted; `bayes-seir data` says why."
        for series, count in (training.table[list(SERIES)].count() - table.count()).items()
        if count
    )
    mapping = PublishedMapping() if published else own
    return Totals(equations, np.array(table, dtype=float), mapping, closed, notes)
