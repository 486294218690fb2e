"""Widening or narrowing any forecaster until it holds 95%, as learned from its own past forecasts.

Each forecaster has a ladder of intervals for every week: bounds have one for each δ, and bands one
for each margin that is added to their ends on the log scale (conformalised quantile regression).
A past week's conformity score is the lowest rung that held its count. Of n such scores the
⌈0.95 (n + 1)⌉-th smallest is used next, which would hold at least 95% if weeks were exchangeable
(split conformal prediction). Epidemic weeks are not: a wild spring would keep the intervals too
wide all year. So the 0.95 is corrected by how often the calibrated intervals have themselves missed
(adaptive conformal inference), and coverage is only observed.

Scores are pooled over regions, but not over targets or horizons: errors differ between those, and
the four weeks of one forecast are far from independent.
"""

from __future__ import annotations

import math
from collections import deque
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayes_seir.arrays import Floats
from bayes_seir.evaluation.forecasting.weekly import FORECAST_WEEK, LEVELS, side_by_side
from bayes_seir.study.forecasters import CALIBRATED

PERCENT = 95
FEWEST = 20
DELTAS = np.r_[1:50, 50:100:2, 99] / 100
MARGINS = np.r_[-300:-50:5, -50:100, 100:300:2, 300:1001:10] / 100

_CENTRAL = np.array([0.025, 0.5, 0.975])
_STEP = 0.02
"""How far a miss raises the level; a week that is held lowers it by a nineteenth of that."""
_AT_ONCE = 30
"""The most weeks that can count before a correction is seen to work. More would make it swing."""

CALIBRATED_WEEK = ["model_id", "reference_date", "target", "horizon"]
LEARNED = ["setting", "value", "weeks", "held", "reached", "level"]


@dataclass(frozen=True, eq=False)
class Ladder:
    """One forecaster's 95% intervals, from narrow to wide, in whole counts.

    Attributes:
        weeks: `FORECAST_WEEK` of each forecast week.
        setting: `delta` or `margin`.
        ends: (weeks, rungs, 2); NaN where a guarantee has ended.
        quantiles, ceiling: Of bands: (weeks, levels) as they were issued, and each population.
    """

    weeks: pd.DataFrame
    setting: str
    ends: Floats
    quantiles: Floats | None = None
    ceiling: Floats | None = None

    @classmethod
    def of_bounds(cls, rungs: pd.DataFrame) -> Ladder:
        """From the rows of `Forecast.ladder`, with the columns of `FORECAST_WEEK`."""
        wide = rungs.pivot(index=FORECAST_WEEK, columns="delta", values=["lower", "upper"])
        ends = [wide[end].reindex(columns=DELTAS).to_numpy(float) for end in ("lower", "upper")]
        return cls(wide.index.to_frame(index=False), "delta", np.stack(ends, axis=-1))

    @classmethod
    def of_bands(cls, forecasts: pd.DataFrame, populations: dict[str, int]) -> Ladder:
        wide = side_by_side(forecasts)
        weeks, quantiles = wide.index.to_frame(index=False), wide.to_numpy()[:, : len(LEVELS)]
        ceiling = weeks["location"].map(populations).to_numpy(float)
        ends = _widened_ends(quantiles[:, np.searchsorted(LEVELS, _CENTRAL)], ceiling)
        return cls(weeks, "margin", ends, quantiles, ceiling)

    @cached_property
    def rungs(self) -> Floats:
        return DELTAS if self.setting == "delta" else MARGINS

    def needed(self, observed: Floats) -> Floats:
        """Each week's lowest rung that holds its count: inf if none does, NaN with no count."""
        count = observed[:, None]
        holds = (self.ends[..., 0] <= count) & (count <= self.ends[..., 1])
        lowest = np.where(holds.any(axis=1), self.rungs[holds.argmax(axis=1)], np.inf)
        return np.where(observed >= 0, lowest, np.nan)

    def learn(self, needed: pd.DataFrame, origin: pd.Timestamp) -> pd.DataFrame:
        """A row of `calibration.csv` for each target and horizon that is forecast at `origin`.

        `needed` has past weeks' `FORECAST_WEEK` and `needed`. Any not over by then is unused.
        """
        issued = self.weeks.loc[
            self.weeks["reference_date"] == origin, CALIBRATED_WEEK
        ].drop_duplicates()
        past = needed[needed["target_end_date"] <= origin].dropna(subset="needed")
        groups = dict(iter(past.groupby(["model_id", "target", "horizon"])))
        rows = [
            (model, origin, *week, self.setting, *choose(groups.get((model, *week), past[:0])))
            for model, _, *week in issued.itertuples(index=False)
        ]
        return pd.DataFrame(rows, columns=CALIBRATED_WEEK + LEARNED)

    def issue(self, learned: pd.DataFrame) -> pd.DataFrame:
        """The calibrated forecaster's rows of `forecasts.csv`, for weeks with a setting."""
        chosen = self.weeks.merge(learned, "left", CALIBRATED_WEEK)["value"].to_numpy(float)
        known = np.flatnonzero(~np.isnan(chosen))
        if self.quantiles is None or self.ceiling is None:
            kind, names = "bound", ["lower", "upper"]
            values = self.ends[known, np.searchsorted(self.rungs, chosen[known])]
        else:
            kind, names = "quantile", list(LEVELS.astype(str))
            values = widened(self.quantiles[known], chosen[known], self.ceiling[known])
        rows = self.weeks.iloc[np.repeat(known, len(names))]
        return rows.assign(
            model_id=rows["model_id"] + CALIBRATED,
            output_type=kind,
            output_type_id=np.tile(names, len(known)),
            value=values.ravel(),
        ).dropna(subset="value")


def widened(
    quantiles: Floats, margin: Floats | float, ceiling: Floats, levels: Floats = LEVELS
) -> Floats:
    """Quantiles (weeks, levels), with the 95% ends `margin` further out, in whole counts.

    The scale is log(1 + count), since an error in a rate multiplies the count. The other quantiles
    move as a normal distribution's would. A negative margin draws each side in evenly, no further
    than the median. None passes the population, which is the `ceiling`.
    """
    logs, margin = np.log1p(quantiles), np.reshape(margin, (-1, 1))
    lower, median, upper = logs[:, np.searchsorted(levels, _CENTRAL)].T[..., None]
    reach = np.maximum(np.where(levels < 0.5, median - lower, upper - median), 1e-12)
    outward = margin * ndtri(levels) / ndtri(_CENTRAL[-1])
    inward = np.maximum(margin / reach, -1) * (logs - median)
    moved = logs + np.where(margin < 0, inward, outward)
    return np.round(np.expm1(np.clip(moved, 0, np.log1p(ceiling)[:, None])))


def _widened_ends(central: Floats, ceiling: Floats) -> Floats:
    return np.stack([widened(central, each, ceiling, _CENTRAL)[:, ::2] for each in MARGINS], axis=1)


def in_margins(scores: pd.DataFrame) -> pd.DataFrame:
    """The rows of `scores.csv` that have `needed`. Earlier releases stored a band's as a factor."""
    scores = scores.dropna(subset="needed")
    bands = scores.dropna(subset="median")
    central = bands[["lower_95", "median", "upper_95"]].to_numpy(float)
    ladder = Ladder(bands, "margin", _widened_ends(central, np.full(len(bands), np.inf)))
    margins = pd.Series(ladder.needed(bands["observed"].to_numpy(float)), bands.index)
    return scores.assign(needed=margins.combine_first(scores["needed"]))


def choose(past: pd.DataFrame) -> tuple[float, int, float, bool | None, float]:
    """The rung to use next, the number of scores, the share that it holds, `reached` and the level.

    `past` has one target and horizon: `reference_date`, `target_end_date` and `needed`. Where too
    many weeks are beyond every rung, `reached` is false, and no rung is higher than the lowest that
    holds all the others. The rung is NaN with too few scores, or if none held any.
    """
    if len(past) < FEWEST:
        return np.nan, len(past), np.nan, None, np.nan
    past = past.sort_values("needed")
    needed, level = past["needed"].to_numpy(float), _level(past)
    rung, reached = _rung(needed, level), _rank(needed, PERCENT / 100) <= np.isfinite(needed).sum()
    return rung, len(needed), float(np.mean(needed <= rung)), bool(reached), level


def _level(past: pd.DataFrame) -> float:
    """The level after all these weeks, from replaying what was chosen at each of their origins."""
    needed, made, over = (
        past[name].to_numpy() for name in ("needed", "reference_date", "target_end_date")
    )
    level = PERCENT / 100
    waiting: deque[tuple[np.datetime64, float]] = deque()
    for origin in [*np.unique(made), over.max()]:
        while waiting and waiting[0][0] <= origin:
            level = min(max(level + waiting.popleft()[1], 0.5), 1.0)
        known, own = needed[over <= origin], made == origin
        if len(known) >= FEWEST and own.any():
            held = np.mean(needed[own] <= _rung(known, level))
            weeks = min(own.sum(), _AT_ONCE / (1 + len(waiting)))
            waiting.append((over[own][0], float(_STEP * weeks * (PERCENT / 100 - held))))
    return level


def _rung(ordered: Floats, level: float) -> float:
    within = ordered[: _rank(ordered, level)]
    within = within[np.isfinite(within)]
    return float(within[-1]) if len(within) else np.nan


def _rank(scores: Floats, level: float) -> int:
    return math.ceil(round(level * (len(scores) + 1), 9))
