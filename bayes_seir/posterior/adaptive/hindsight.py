"""How far trends carry and how large surprises are, from the past weeks of all regions.

A Kalman filter stands in for the posterior, and forecasts four weeks of every region's cases from
each past week. The model file's numbers are the prior, and move as far as that would have made
those forecasts better. Growth is a day's, and nothing here is later than the origin.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date

import numpy as np
import pandas as pd
from scipy.optimize import minimize
from scipy.special import ndtri

from bayes_seir.arrays import Floats
from bayes_seir.series.counts import Counts

Options = Mapping[str, float]

WEEK = 7

_AHEAD, _PAST, _HALF_LIFE = 4, 52, 26
"""So many weeks are forecast, from so many past weeks, which lose half their weight in so many."""

_MOST_REGIONS = 60
"""Only so many are forecast: those nearest in size to the region itself."""

_MEMORY_SD, _REVERSION_SD, _SURPRISE_SD = 0.15, 0.15, 0.4
"""The priors' spreads: of the memory, of a factor on the reversion, and of the log surprise."""

_WAVES = 1.5
"""In pandemic waves, whose surprise is 1, the filter errs by so many times what it expects."""

_FREEDOM = 4
_SCATTER = 0.01
"""The variance of a week's log count, beyond Poisson noise."""

_USUAL_WEEKS = 104
_SHARED_WEEKS, _REVISED_WEEKS = 7, 3

_AMPLE = 25
"""A week of this many cases says half as much of growth as a very large one."""

_SILENT = 20
"""After a week of more cases than this, a week of none was not reported."""

_OUTLYING = 0.4
_ONE_PEER, _USUALLY_APART, _LEAST_APART = 0.08, 0.01, 0.00125
"""Variances of weekly growth: of one peer's as a reading of all, and of a region's around all."""


@dataclass(frozen=True, eq=False)
class Hindsight:
    """What the weeks up to the origin say of those to come.

    Attributes:
        memory: The share of growth that is kept from one week to the next.
        reversion: By how much growth falls in a week, times that week's `height`.
        surprise: Multiplies the future's steps of growth, and its upsets.
        peers: How many other regions had counts to learn from.
        usual: The region's mean weekly cases over the last two years, plus 1.
        shared: The other regions' growth at the last knots, up to −1.
        apart: The variance of the region's own growth around each; NaN without others.
    """

    memory: float
    reversion: float
    surprise: float
    peers: int
    usual: float
    shared: Floats
    apart: Floats

    @property
    def learned(self) -> dict[str, float]:
        """The numbers that users are shown."""
        return {name: getattr(self, name) for name in ("peers", "memory", "reversion", "surprise")}

    def shifts(self, knots: Floats, moved: Floats, rng: np.random.Generator) -> Floats:
        """How the other regions change `moved` (draws, …), given the draws of growth's `knots`.

        It is an ensemble Kalman update, with their growth as a noisy reading of the region's own.
        So a region follows them as far as its counts leave room, and as they have been alike.
        """
        known = np.arange(-min(len(self.apart), knots.shape[1] - 1), 0)
        known = known[np.isfinite(self.apart[known])]
        own, apart = knots[:, known - 1], self.apart[known]
        centred = own - own.mean(axis=0)
        gain = np.linalg.solve(centred.T @ centred + len(own) * np.diag(apart), centred.T @ moved)
        return (rng.normal(self.shared[known], np.sqrt(apart), own.shape) - own) @ gain


def carried(slope: Floats, memory: Floats | float, options: Options) -> Floats:
    """What is left of a slope a week later."""
    return memory * (slope / np.hypot(1, slope / max(options["lasting_slope"], 1e-100)))


def height(excess: Floats) -> Floats:
    """From 0 to 1, how high a week is that has exp(`excess`) times the usual cases.

    It is 0 up to the usual, so that counts which have long been steady are not pulled down.
    """
    return np.tanh(np.maximum(excess, 0))


def weekly_cases(totals: pd.DataFrame) -> Floats:
    """(weeks up to the last day, regions); NaN where a total is unknown or falls."""
    weekly = np.diff(totals.ffill(limit=WEEK - 1).to_numpy(float)[::-WEEK][::-1], axis=0)
    return np.where(weekly >= 0, weekly, np.nan)


def learn_hindsight(
    counts: Counts, vintages: Mapping[date, Counts], options: Options, shares: Floats
) -> Hindsight:
    """From `counts`, its peers, and the peers of its earlier `vintages`.

    `shares` is how much of each last week, the newest first, is taken to be reported so far. That
    holds for the peers too, unless the vintages show their own.
    """
    weekly = weekly_cases(counts.bridged[["confirmed"]])
    weekly[-len(shares) :] /= shares[: len(weekly)][::-1, None]
    recent = weekly[-_USUAL_WEEKS:]
    usual = float(np.nansum(recent) / max(np.isfinite(recent).sum(), 1) + 1)
    if options["pooling"] and counts.peers is not None:
        others = weekly_cases(counts.peers.reindex(counts.dates))
        if any(then.peers is not None for then in vintages.values()):
            shares = _complete(others, counts.dates, vintages)[::-1]
        others[-len(shares) :] /= shares[: len(others)][::-1, None]
        weekly = np.hstack([weekly, others])
    return _learned(weekly[-_USUAL_WEEKS - _PAST :], usual, options)


def _learned(weekly: Floats, usual: float, options: Options) -> Hindsight:
    """From (weeks, regions), with the region's own first."""
    before = pd.DataFrame(weekly).replace(0, np.nan).ffill().fillna(np.inf).to_numpy()
    weekly = np.where((weekly == 0) & (before > _SILENT), np.nan, weekly)
    shared, worth = _shared(weekly[:, 1:])
    peers = int((weekly[:, 1:] > 0).any(axis=0).sum())
    sizes = np.log1p(np.nansum(weekly[-_PAST:], axis=0))
    weekly = weekly[:, np.argsort(np.abs(sizes - sizes[0]), kind="stable")[:_MOST_REGIONS]]
    apart = _apart(weekly, shared) + _ONE_PEER / np.where(worth > 0, worth, np.nan)
    last = np.s_[-_SHARED_WEEKS:]
    numbers = _weighed(weekly, options)
    return Hindsight(*numbers, peers, usual, shared[last] / WEEK, apart[last] / WEEK**2)


def _shared(weekly: Floats) -> tuple[Floats, Floats]:
    """The regions' mean change in log count from week to week, and how many regions it is worth."""
    changes = np.diff(np.log1p(weekly), axis=0)
    least = np.minimum(weekly[1:], weekly[:-1])
    weights = np.nan_to_num(least / (least + _AMPLE))
    middle = pd.DataFrame(changes).where(weights > 0).median(axis=1).to_numpy(float)[:, None]
    changes = np.nan_to_num(changes.clip(middle - _OUTLYING, middle + _OUTLYING))
    worth = weights.sum(axis=1)
    return (weights * changes).sum(axis=1) / np.maximum(worth, 1e-12), worth


def _complete(others: Floats, dates: pd.DatetimeIndex, vintages: Mapping[date, Counts]) -> Floats:
    """The share of the peers' last weeks that is reported, by how their growth was revised."""
    settled, total, count = _shared(others)[0], np.zeros(_REVISED_WEEKS), 0
    for day, then in vintages.items():
        weeks = round((max(vintages) - day).days / WEEK)
        if then.peers is not None and 0 < weeks < len(settled):
            first, worth = _shared(weekly_cases(then.peers.reindex(dates[: -WEEK * weeks])))
            short = ((first - settled[:-weeks]) * (worth > 0))[-_REVISED_WEEKS:]
            total[-len(short) :] += short
            count += bool(worth[-1])
    return np.exp(total.cumsum() / (count + 0.5))


def _apart(weekly: Floats, shared: Floats) -> float:
    """The variance of a region's own weekly growth around the `shared` one.

    Noise adds as much to its departure over one week as over four, and so drops out between them.
    Half of the rest is put down to departures that last from one week to the next.
    """
    logs = np.log1p(np.where(weekly >= _AMPLE, weekly, np.nan))
    departures = (logs - np.insert(shared.cumsum(), 0, 0)[:, None])[-_PAST:]
    short, long = (np.abs(departures[k:] - departures[:-k]) for k in (1, _AHEAD))
    if not (np.isfinite(long).any() and np.isfinite(short).any()):
        return _USUALLY_APART
    added = (np.nanmedian(long) ** 2 - np.nanmedian(short) ** 2) / ndtri(0.75) ** 2
    return max(float(added) / (_AHEAD - 1) / 2, _LEAST_APART)


def _weighed(weekly: Floats, options: Options) -> tuple[float, float, float]:
    """The memory, reversion and surprise at the mode of their posterior.

    Errors have Student's t. Those from one week are much alike, so its four horizons count as one
    forecast, and its n regions as √n.
    """
    level, growth, covariances = (part[-_PAST:] for part in _filtered(weekly, options))
    usual = pd.DataFrame(weekly).rolling(_USUAL_WEEKS, min_periods=1).mean().to_numpy()[-_PAST:]
    ends = np.arange(len(weekly))[-_PAST:, None] + np.arange(1, _AHEAD + 1)
    later = np.pad(weekly, [(0, _AHEAD), (0, 0)], constant_values=np.nan)[ends]
    rises = np.log1p(later).swapaxes(1, 2) - level[..., None]
    scored = np.isfinite(rises)
    regions = np.maximum(scored.sum(axis=1, keepdims=True), 1)
    weights = 0.5 ** ((len(weekly) - 1 - ends[:, None]) / _HALF_LIFE) / np.sqrt(regions) / _AHEAD
    weights = options["hindsight"] * np.broadcast_to(weights, scored.shape)[scored]
    excess, variances = level - np.log1p(usual), _variances(covariances, options)[scored]
    poisson = np.exp(-level.clip(0))[scored.nonzero()[:2]]

    def values(units: Floats) -> tuple[float, float, float]:
        memory = np.clip(options["growth_memory"] + _MEMORY_SD * units[0], 0, 1)
        reversion = options["reversion"] * max(1 + _REVERSION_SD * units[1], 0)
        return float(memory), float(reversion), float(np.exp(_SURPRISE_SD * units[2]))

    def misfit(units: Floats) -> float:
        memory, reversion, surprise = values(units)
        errors = (rises - _rises(growth, excess, memory, reversion, options))[scored]
        spreads = (_WAVES * surprise) ** 2 * variances + poisson
        tails = (_FREEDOM + 1) * np.log1p(errors**2 / (_FREEDOM * spreads))
        return float(weights @ (np.log(spreads) + tails) + units @ units) / 2

    bounds = [(-7, 7), (-7, 7), (-4, 4)]
    return values(minimize(misfit, np.zeros(3), bounds=bounds, tol=1e-5).x)


def _rises(
    growth: Floats, excess: Floats, memory: float, reversion: float, options: Options
) -> Floats:
    """(…, horizons): each week's log count over the rate at the start, if no surprise comes."""
    rises, level = [], np.zeros_like(growth)
    for _ in range(_AHEAD):
        after = carried(growth, memory, options) - reversion * height(excess + level)
        rises.append(level + WEEK * (growth / 3 + after / 6))
        level, growth = level + WEEK * (growth + after) / 2, after
    return np.stack(rises, axis=-1)


def _dynamics(options: Options) -> tuple[Floats, Floats]:
    """A week's move and added covariance, of the filter's state.

    That is the log weekly rate at a knot, the growth there, and the log count of the week before.
    """
    memory = options["growth_memory"]
    move = [[1, WEEK * (1 + memory) / 2, 0], [0, memory, 0], [1, WEEK * (2 + memory) / 6, 0]]
    step = options["growth_step"] * np.array([WEEK / 2, 1, WEEK / 6])
    return np.array(move), np.outer(step, step)


def _variances(covariances: Floats, options: Options) -> Floats:
    """(…, horizons): those that the filter expects of its errors, Poisson noise aside."""
    (move, steps), variances = _dynamics(options), []
    for _ in range(_AHEAD):
        covariances = move @ covariances @ move.T + steps
        variances.append(covariances[..., 2, 2] + _SCATTER)
    return np.stack(variances, axis=-1)


def _filtered(weekly: Floats, options: Options) -> tuple[Floats, Floats, Floats]:
    """Each week's and region's level, growth and covariances; no level until 4 weeks are known."""
    move, steps = _dynamics(options)
    known, counts = np.isfinite(weekly), np.nan_to_num(weekly)
    states, covariances = np.empty((*weekly.shape, 3)), np.empty((*weekly.shape, 3, 3))
    state = np.zeros((weekly.shape[1], 3))
    covariance = np.tile(np.diag([1e4, options["growth_start"] ** 2, 0]), (len(state), 1, 1))
    for t, (seen, count) in enumerate(zip(known, counts, strict=True)):
        state, covariance = state @ move.T, move @ covariance @ move.T + steps
        variance = covariance[:, 2, 2] + _SCATTER + 1 / (count + 1)
        gain = covariance[:, 2] * (seen / variance)[:, None]
        states[t] = state = state + gain * (np.log1p(count) - state[:, 2])[:, None]
        covariances[t] = covariance = covariance - gain[:, :, None] * covariance[:, None, 2]
    usable = known & (known.cumsum(axis=0) >= _AHEAD)
    return np.where(usable, states[..., 0], np.nan), states[..., 1], covariances
