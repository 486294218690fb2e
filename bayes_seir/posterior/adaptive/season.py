"""The growth of cases to expect from earlier years, the wave so far and the other regions.

    expected growth = rhythm(time of year + shift) + holidays(time of year)
                      − burnout × log(1 + load) + pooling × the regions' shared departure

Growth is a day's, and time is in knots: weeks from the origin. Nothing here is later than that.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from scipy.special import ndtri

from bayes_seir.arrays import Floats
from bayes_seir.posterior.adaptive.hindsight import WEEK, weekly_cases
from bayes_seir.series.counts import Counts

YEAR = 365.25 / WEEK

SHIFTS = ndtri((np.arange(15) + 0.5) / 15)
"""Equally likely timings of the season, in units of `season_timing`."""

_THIS_SEASON = 26
"""So many last weeks do not teach the rhythm, which would else explain them by themselves."""

_AMPLE = 100
"""A week of this many cases says about as much of growth as any larger one."""

_HOLIDAY_WIDTH = 0.5
_NEWEST_SHARE = 0.7
_STEEPEST = 0.3


@dataclass(frozen=True, eq=False)
class Season:
    """What was learned from the weeks up to the origin.

    Attributes:
        growth: At the knots up to −1, averaged over the regions, with burnout taken out.
        weight: How much each of those is worth, up to 1.
        pooled: The share of each that is owed to the other regions.
        load: This region's, at the knots up to 0: its waning sum of cases over a usual year's.
        newest: Its last week's cases over a usual year's.
    """

    options: Mapping[str, float]
    growth: Floats
    weight: Floats
    pooled: Floats
    load: Floats
    newest: float

    def course(self, weeks: int, ahead: int) -> Floats:
        """(shifts, knots from −`weeks` to `ahead`): the expected growth before burnout."""
        options, knots = self.options, np.arange(-weeks, ahead + 1.0)
        mean = float(np.average(self.growth, weights=self.weight))
        swing, width, doubt = self.growth - mean, options["season_width"], options["season_doubt"]
        rest = swing - self._smoothed(swing, np.arange(-len(swing), 0.0), width, 1e-6)
        places = knots + options["season_timing"] * SHIFTS[:, None]
        usual = mean + self._smoothed(swing, places, width, doubt)
        usual += self._smoothed(rest, knots, _HOLIDAY_WIDTH, doubt)

        pooled, growth = (_last(values, weeks) for values in (self.pooled, self.growth))
        past = pooled * (growth - usual[:, :weeks])
        now = _NEWEST_SHARE * past[:, -1:] + (1 - _NEWEST_SHARE) * past[:, -2:-1]
        future = now * options["pooling_memory"] ** np.arange(1, ahead + 2)
        return usual + options["pooling"] * np.hstack([past, future])

    def expected(self, weeks: int) -> Floats:
        """The growth at the knots from −`weeks` to 0, whatever the timing."""
        load = _last(self.load, weeks + 1)
        return self.course(weeks, 0).mean(axis=0) - burnout(load, self.options)

    def _smoothed(self, values: Floats, places: Floats, width: float, doubt: float) -> Floats:
        """The mean near those times of the earlier years, and of `doubt` years of zeros."""
        knots = np.arange(-len(values), 0)
        apart = (places[..., None] - knots + YEAR / 2) % YEAR - YEAR / 2
        near = np.exp(-((apart / width) ** 2) / 2) / (width * np.sqrt(2 * np.pi))
        near *= self.weight * (knots < -_THIS_SEASON)
        return near @ values / (near.sum(axis=-1) + doubt)


def burnout(load: Floats, options: Mapping[str, float]) -> Floats:
    return options["burnout"] * np.log1p(load)


def waning(options: Mapping[str, float]) -> float:
    """The share of the load that is left a week later."""
    return float(0.5 ** (1 / options["burnout_weeks"]))


def learn_season(counts: Counts, options: Mapping[str, float], shares: Floats) -> Season | None:
    """From `counts` and its peers; None with under a year of them.

    `shares` is how much of each last week, the newest first, is taken to be reported so far.
    """
    totals = counts.bridged[["confirmed"]]
    if options["pooling"] and counts.peers is not None:
        totals = pd.concat([totals, counts.peers.reindex(totals.index)], axis=1)
    weekly = weekly_cases(totals)
    known = np.isfinite(weekly)
    if len(weekly) < int(YEAR) or known[:, 0].sum() < YEAR / 2:
        return None
    weekly[-len(shares) :] /= shares[::-1, None]

    usual_year = YEAR * np.nansum(weekly, axis=0) / np.maximum(known.sum(axis=0), 1) + 1
    sizes = pd.DataFrame(weekly).ffill(limit=2).fillna(0).to_numpy() / usual_year
    load = lfilter([1], [1, -waning(options)], sizes, axis=0)
    # The growth from one week's count to the next is the slope at the knot between them.
    growth = (np.diff(np.log1p(weekly), axis=0) / WEEK).clip(-_STEEPEST, _STEEPEST)
    growth = np.nan_to_num(growth + burnout(load[:-1], options))
    weights = np.nan_to_num(1 / (1 + 2 * _AMPLE / (weekly[1:] + weekly[:-1] + 1)))
    total, others = weights.sum(axis=1), weights[:, 1:].sum(axis=1)
    if not total.any():
        return None
    growth = (weights * growth).sum(axis=1) / np.maximum(total, 1e-12)
    pooled = others / (others + 1)
    return Season(options, growth, np.minimum(total, 1), pooled, load[:, 0], sizes[-1, 0])


def _last(values: Floats, count: int) -> Floats:
    return np.pad(values, (count, 0))[-count:]
