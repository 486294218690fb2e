"""Widening or narrowing any forecaster until it holds 95%, as learned from its own past forecasts.

Each forecaster has a ladder of intervals for every week: bounds have one for each δ, and bands one
for each stretch. A past week's conformity score is the lowest rung that held its count. Of n such
scores the ⌈0.95 (n + 1)⌉-th smallest is used next, which would hold at least 95% if weeks were
exchangeable (split conformal prediction). Epidemic weeks are not, so coverage is only observed.

Scores are pooled over regions, but not over targets or horizons: errors differ between those, and
the four weeks of one forecast are far from independent.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from bayes_seir.arrays import Floats
from bayes_seir.evaluation.forecasting.scores import central
from bayes_seir.evaluation.forecasting.weekly import FORECAST_WEEK, LEVELS, side_by_side
from bayes_seir.study.forecasters import CALIBRATED

PERCENT = 95
FEWEST = 20
DELTAS = np.r_[1:50, 50:100:2, 99] / 100
STRETCHES = np.round(2 ** (np.arange(-64, 193) / 32), 4)

LESSON = ["model_id", "reference_date", "target", "horizon"]
_LEARNED = ["setting", "value", "weeks", "held", "reached"]


@dataclass(frozen=True, eq=False)
class Ladder:
    """One forecaster's 95% intervals, from narrow to wide, in whole counts.

    Attributes:
        weeks: `FORECAST_WEEK` of each forecast week.
        setting: `delta` or `stretch`.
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
        ends = [central(stretched(quantiles, each, ceiling), PERCENT) for each in STRETCHES]
        return cls(weeks, "stretch", np.transpose(ends, (2, 0, 1)), quantiles, ceiling)

    @cached_property
    def rungs(self) -> Floats:
        return DELTAS if self.setting == "delta" else STRETCHES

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
        issued = self.weeks.loc[self.weeks["reference_date"] == origin, LESSON].drop_duplicates()
        past = needed[needed["target_end_date"] <= origin].dropna(subset="needed")
        scores = past.groupby(["model_id", "target", "horizon"])["needed"]
        groups = {key: rows.to_numpy() for key, rows in scores}
        rows = [
            (model, origin, *week, self.setting, *choose(groups.get((model, *week), np.empty(0))))
            for model, _, *week in issued.itertuples(index=False)
        ]
        return pd.DataFrame(rows, columns=LESSON + _LEARNED)

    def issue(self, lessons: pd.DataFrame) -> pd.DataFrame:
        """The calibrated forecaster's rows of `forecasts.csv`, for the weeks with a lesson."""
        chosen = self.weeks.merge(lessons, "left", LESSON)["value"].to_numpy(float)
        known = np.flatnonzero(~np.isnan(chosen))
        if self.quantiles is None or self.ceiling is None:
            kind, names = "bound", ["lower", "upper"]
            values = self.ends[known, np.searchsorted(self.rungs, chosen[known])]
        else:
            kind, names = "quantile", list(LEVELS.astype(str))
            values = stretched(self.quantiles[known], chosen[known], self.ceiling[known])
        rows = self.weeks.iloc[np.repeat(known, len(names))]
        return rows.assign(
            model_id=rows["model_id"] + CALIBRATED,
            output_type=kind,
            output_type_id=np.tile(names, len(known)),
            value=values.ravel(),
        ).dropna(subset="value")


def stretched(quantiles: Floats, stretch: Floats | float, ceiling: Floats) -> Floats:
    """Quantiles (weeks, levels) moved `stretch` times as far from their median, in whole counts.

    The scale is log(1 + count), since an error in a rate multiplies the count. None passes the
    population, which is the `ceiling`.
    """
    logs = np.log1p(quantiles)
    median = logs[:, [len(LEVELS) // 2]]
    moved = median + np.reshape(stretch, (-1, 1)) * (logs - median)
    return np.round(np.expm1(np.clip(moved, 0, np.log1p(ceiling)[:, None])))


def choose(needed: Floats) -> tuple[float, int, float, bool | None]:
    """The rung to use next, the number of scores, the share of them that it holds, and `reached`.

    Where too many weeks are beyond every rung, `reached` is false, and the rung is the lowest that
    holds all the others. It is NaN with too few scores, or if no rung held any.
    """
    if len(needed) < FEWEST:
        return np.nan, len(needed), np.nan, None
    within = np.sort(needed[np.isfinite(needed)])
    rank = math.ceil(PERCENT * (len(needed) + 1) / 100)
    rung = within[:rank][-1] if len(within) else np.nan
    return float(rung), len(needed), float(np.mean(needed <= rung)), rank <= len(within)
