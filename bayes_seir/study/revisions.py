"""How complete the newest reports are: as the user states, or as earlier vintages show."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date

import numpy as np
import pandas as pd

from bayes_seir.arrays import Floats, Ints
from bayes_seir.dynamics.equations import Equations
from bayes_seir.series.counts import SERIES, Counts
from bayes_seir.study.reports import columns_of
from bayes_seir.study.setup import Setup

AGES = 28
"""Reports of days older than this are taken to be final."""

_WEEK = 7
_HALF_LIFE = 56
"""The days in which a vintage loses half its weight, since reporting habits change."""

_MOST_VINTAGES = 32
_AMPLE = 20
"""A weekly count of this size shows a revision about as well as any larger one."""

_USUAL_MEAN, _USUAL_SPREAD = 0.1, 0.05
"""Before any vintage is seen: how far the newest day's mean may be from 0, and its spread."""

_OUTLYING = 0.7


@dataclass(frozen=True, eq=False)
class Revisions:
    """The logarithm of the share of a day's final count that is reported by the origin.

    It is `mean` + `spread` × ε, each (series, `AGES`) from the origin back, with one standard
    normal ε for each series: a vintage that is short on its last day is short on those before.
    """

    mean: Floats
    spread: Floats

    @classmethod
    def none(cls, series: int = len(SERIES)) -> Revisions:
        return cls(*np.zeros((2, series, AGES)))

    @property
    def weekly_shares(self) -> Floats:
        """The usual share of each last week's cases that is reported, the newest first."""
        return np.exp(self.mean[0]).reshape(-1, _WEEK).mean(axis=1)

    def logs(self, spans: Ints, origin: int) -> Floats:
        """(2, reports): each report's own `mean` and `spread`."""
        series, first, last = spans.T
        oldest, newest = np.minimum([origin - first, origin - last], AGES)
        sums = np.insert(np.cumsum([self.mean, self.spread], axis=2), 0, 0, axis=2)
        return (sums[:, series, oldest] - sums[:, series, newest]) / (last - first)

    def of_reports(self, spans: Ints, origin: int) -> tuple[Floats, Floats]:
        """Each report's a and b: its share is a × cᵇ, where c is the origin's own."""
        series, (mean, spread) = spans[:, 0], self.logs(spans, origin)
        power = spread / np.maximum(self.spread[series, 0], 1e-300)
        return np.exp(mean - power * self.mean[series, 0]), power


def revisions_of(setup: Setup, equations: Equations) -> Revisions:
    """Of each observable that can be incomplete. The setting `completeness` comes first."""
    settings, vintages = setup.settings, setup.counts.vintages
    open_to = np.array([[bool(seen.completeness)] for seen in equations.observables.values()])
    found = Revisions.none(1)
    if settings.completeness:
        found = _stated(settings.completeness, settings.completeness_sd, settings.holdout)
    elif vintages and open_to.any():
        columns = columns_of(setup.counts, equations)
        # A vintage knows a column by its role, even if the model file calls it by its title.
        roles = {title: role for role, title in setup.counts.titles.items()}
        names = [roles.get(c := columns.get(name, name), c) for name in equations.observables]
        found = _learned(vintages, setup.counts.dates[setup.origin], names)
    return Revisions(found.mean * open_to, found.spread * open_to)


def _stated(shares: tuple[float, ...], spread: float, held_out: int) -> Revisions:
    """`spread` is the newest week's. An earlier week's is less, as far as it is nearer to 1."""
    weeks = np.log(shares)
    sizes = np.append(1, np.abs(weeks[1:]) / max(np.abs(weeks).max(), 1e-12))
    days = np.pad(np.repeat([weeks, spread * sizes], _WEEK, axis=1), [(0, 0), (0, held_out + AGES)])
    return Revisions(*days[:, None, held_out : held_out + AGES])


def _learned(vintages: Mapping[date, Counts], origin: pd.Timestamp, names: list[str]) -> Revisions:
    """Each earlier vintage's days, at the ages that ours have now, against the newest vintage."""
    *earlier, now = vintages
    settled = max((now - origin.date()).days - _WEEK, 0)
    if settled >= AGES:
        return Revisions.none(1)
    earlier = [day for day in earlier[-_MOST_VINTAGES:] if (now - day).days <= 4 * _HALF_LIFE]
    gaps = np.array([(now - day).days for day in earlier], dtype=int)
    ages = gaps[:, None] + np.arange(AGES)
    final = _weekly_rates(vintages[now], names, origin, ages).swapaxes(0, 1)
    first = np.empty_like(final)
    for k, day in enumerate(earlier):
        first[k] = _weekly_rates(vintages[day], names, origin, ages[k])
    # A busy day with no count at all is a silence, which the likelihood never sees as a report.
    usable = (final >= 0) & ((first > 0) | ((first == 0) & (final < _AMPLE)))
    first, final = (np.where(usable, values, 0) + 1 for values in (first, final))
    weights = usable * 0.5 ** (gaps[:, None, None] / _HALF_LIFE) / (1 + 2 * _AMPLE / final)
    logs = np.log(first / final)
    if len(logs):
        middle = np.quantile(logs, 0.5, axis=0, weights=weights + 1e-12, method="inverted_cdf")
        logs = logs.clip(middle - _OUTLYING, middle + _OUTLYING)

    total = weights.sum(axis=0)
    mean = (weights * logs).sum(axis=0) / np.maximum(total, 1e-12)
    usual = _USUAL_SPREAD * 0.5 ** ((np.arange(AGES) + settled) // _WEEK)
    # Few vintages that agree on a large revision are not yet proof that the next will.
    scatter = (weights * (logs - mean) ** 2).sum(axis=0) + total * (mean / (total + 1)) ** 2
    variance = (scatter + usual**2) / (total + 1)
    trust = total / (total + variance / (_USUAL_MEAN**2 + mean**2))
    return Revisions(trust * mean, np.sqrt(variance))


def _weekly_rates(counts: Counts, names: list[str], origin: pd.Timestamp, ages: Ints) -> Floats:
    """(series, …): 7 times the rise on the days so long before `origin`; NaN where unknown."""
    rates = np.full((len(names), *ages.shape), np.nan)
    if len(counts):
        days = (origin - counts.dates[0]).days - ages
        for k, name in enumerate(names):
            own = counts.bridged[name] if name in SERIES else counts.totals(name, bridge=True)
            totals = own.to_numpy(float)
            if len(known := np.flatnonzero(np.isfinite(totals))):
                ends = np.interp([days - 1, days], known, totals[known], np.nan, np.nan)
                rates[k] = _WEEK * (ends[1] - ends[0])
    return rates
