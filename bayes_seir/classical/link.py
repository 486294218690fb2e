"""The data of a point fit, and how a model's states become their expected values."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayes_seir.arrays import Floats, Ints
from bayes_seir.classical.published_mapping import PublishedMapping
from bayes_seir.dynamics.courses import daily_values, over_reports, weekday_effects
from bayes_seir.dynamics.mapping import ReportMapping
from bayes_seir.dynamics.observables import Observable
from bayes_seir.dynamics.system import System
from bayes_seir.errors import UnusableRegion
from bayes_seir.series.cleaning.quality import MAX_AGE, first_totals, trusted_totals
from bayes_seir.series.counts import SERIES, active_cases
from bayes_seir.study.reports import reports_of
from bayes_seir.study.revisions import revisions_of
from bayes_seir.study.setup import Setup

INITIAL = "initial_infectious"


@dataclass(frozen=True, eq=False)
class Link:
    """Each observable that is fitted, with its reports.

    Attributes:
        reports: As `reports_of` gives them, with the `factor` on each expected value: its
            sample's size, or the share of it that is in.
        mapping: For totals that are part of the state, how they make it up.
        closed: With those, the recovered and the dead compartment on day 0.
    """

    system: System
    days: int
    series: Mapping[str, Observable]
    reports: pd.DataFrame
    mapping: ReportMapping | PublishedMapping | None = None
    closed: Floats = field(default_factory=lambda: np.zeros(2))
    notes: tuple[str, ...] = ()

    @cached_property
    def observed(self) -> Floats:
        """(days, series), with each report on its last day, and NaN elsewhere."""
        table = self.reports.pivot(index="t1", columns="series", values="value")
        return table.reindex(index=range(self.days), columns=[*self.series]).to_numpy(float)

    def first_state(self, values: Mapping[str, Any]) -> list[Any]:
        equations = self.system.equations
        reported = zip(equations.reported, (values.get(INITIAL), *self.closed), strict=False)
        state = equations.first_state({**values, **dict(reported)})
        if isinstance(self.mapping, PublishedMapping):
            totals = self.mapping.totals(np.stack(np.broadcast_arrays(*state), axis=-1))
            state[0] = values["N"] - totals.sum(axis=-1)
        return state

    def expected(self, states: Floats, values: Mapping[str, Any]) -> Floats:
        """(starts, values): one for each number in `observed`, in order of day."""
        means = []
        for seen, (first, last) in zip(self.series.values(), self._spans, strict=True):
            means.append(over_reports(daily_values(self.system, seen, states, values), first, last))
            if seen.weekday:
                effects = weekday_effects(self.system, seen, values, self.days - 1)
                means[-1] = means[-1] * over_reports(effects, first, last) / (last - first)
        return np.concatenate(means, axis=1).take(self._by_day, axis=1) * self._factors

    def course(self, states: Floats, values: Mapping[str, Any]) -> pd.DataFrame:
        daily = {
            n: daily_values(self.system, seen, states, values) for n, seen in self.series.items()
        }
        table = pd.DataFrame(daily)
        return table.join(active_cases(table)) if self.mapping else table

    def in_order(self, column: str) -> Floats:
        """A column of `reports`, in the order of `expected`."""
        own = [self.reports[column][self.reports["series"] == name] for name in self.series]
        return np.concatenate(own).astype(float)[self._by_day]

    @cached_property
    def _factors(self) -> Floats:
        return self.in_order("factor")

    @cached_property
    def _spans(self) -> list[Ints]:
        own = (self.reports[self.reports["series"] == name] for name in self.series)
        return [rows[["t0", "t1"]].to_numpy(int).T.copy() for rows in own]

    @cached_property
    def _by_day(self) -> Ints:
        return np.argsort(np.concatenate([last for _, last in self._spans]), kind="stable")


def link_of(setup: Setup, system: System, published: bool) -> Link:
    """Series that restart are fitted as the papers fit them: as totals, with no tie."""
    equations, training = system.equations, setup.training
    reports = reports_of(training, equations)
    if not equations.restarts:
        series = {name: equations.observables[name] for name in reports["series"].unique()}
        index = reports["series"].map(list(equations.observables).index)
        spans = np.column_stack([index, reports["t0"], reports["t1"]])
        complete = np.exp(revisions_of(setup, equations).logs(spans, setup.origin)[0])
        reports["factor"] = reports["sample"] * complete
        return Link(system, len(training), series, reports)

    table, opening = _totals(setup, reports[reports["series"] == "confirmed"])
    own = setup.mapping_of(equations)
    assert own is not None
    mapping = PublishedMapping() if published else own
    weights = mapping.totals(np.eye(len(system.compartments))).T.tolist()
    series = {
        name: Observable(
            "total", {c: w for c, w in zip(system.compartments, row, strict=True) if w}
        )
        for name, row in zip(SERIES, weights, strict=True)
    }
    totals = table.reset_index(drop=True).rename_axis("t1").reset_index()
    totals = totals.melt("t1", var_name="series").dropna().eval("t0 = t1 - 1").assign(factor=1.0)
    closed = opening * [1, 0] if published else opening * own.alphas[1:]
    notes = tuple(
        f"J leaves out {count} {name} totals that cannot be trusted; `bayes-seir data` says why."
        for name, count in (training.table[list(SERIES)].count() - table.count()).items()
        if count
    )
    if setup.settings.completeness:
        notes += ("A point fit of totals does not use completeness.",)
    return Link(system, len(training), series, totals, mapping, closed, notes)


def _totals(setup: Setup, cases: pd.DataFrame) -> tuple[pd.DataFrame, Floats]:
    """The totals that can be trusted, and the recovered and the dead on day 0."""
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
        _, deaths, recovered = first_totals(trusted, cases)
    else:
        # A series that begins late starts at the share of cases with which it begins.
        confirmed = table["confirmed"].interpolate(limit_direction="both").clip(lower=1)
        shares = table.div(confirmed, axis=0).bfill().fillna(0).iloc[0]
        _, deaths, recovered = shares * confirmed.iloc[0]
    return table, np.array([recovered, deaths])
