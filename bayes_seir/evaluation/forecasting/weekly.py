"""The forecast hubs' targets, their true values, and the flat baseline that forecasts must beat."""

from collections.abc import Collection
from datetime import date
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_seir.arrays import Floats
from bayes_seir.limits import USUAL_WEEKS
from bayes_seir.series.counts import SERIES, Counts


class Target(NamedTuple):
    """A column of the counts, and whether it holds a `total`, a `flow` or a `level`."""

    column: str
    kind: str = "total"


TARGETS = {"inc case": Target("confirmed"), "inc death": Target("deaths")}
LEVELS = np.array([0.01, 0.025, *np.arange(1, 20) / 20, 0.975, 0.99])
WEEK = 7
STALE_DAYS = 28
"""A series whose last report is older than this is not forecast."""

FORECAST_WEEK = ["model_id", "location", "reference_date", "target", "horizon", "target_end_date"]
"""The columns that name one forecast of one week."""
REPORTED_WEEK = ["location", "target", "target_end_date"]

_BASELINE_DRAWS = 100_000


def weekly_counts(counts: Counts, target: Target | str, origin: date) -> pd.Series:
    """`weeks_ending` on `origin`'s weekday. A plain name is that of a total."""
    daily = weeks_ending(counts, Target(target) if isinstance(target, str) else target)
    return daily[counts.dates.day_of_week == origin.weekday()]


def weeks_ending(counts: Counts, target: Target) -> pd.Series:
    """For each day, the new count in the week that it ends, or its level, exactly as reported.

    Weeks that the data do not reach or cover are NaN; a downward revision can make a week negative.
    """
    column, kind = target
    if kind == "level":
        return counts.values(column)
    if kind == "total" and column.partition("[")[0] not in SERIES:
        return counts.values(column).ffill(limit=WEEK - 1).diff(WEEK)
    return counts.rises(column, WEEK)


def our_target(theirs: str, ours: Collection[str]) -> str | None:
    """Which of our targets a hub's stands for: its namesake, or the only one of deaths, or not."""
    if theirs in ours:
        return theirs
    alike = [name for name in ours if ("death" in name.lower()) == ("death" in theirs.lower())]
    return alike[0] if len(alike) == 1 else None


def side_by_side(forecasts: pd.DataFrame) -> pd.DataFrame:
    """A row for each `FORECAST_WEEK`, in order, and a column for each level and each bound."""
    rows = forecasts.astype({"output_type_id": str})
    wide = rows.pivot(index=FORECAST_WEEK, columns="output_type_id", values="value")
    order = pd.MultiIndex.from_frame(rows[FORECAST_WEEK].drop_duplicates())
    return wide.reindex(index=order, columns=[*LEVELS.astype(str), "lower", "upper"]).astype(float)


def baseline_quantiles(past: pd.Series, weeks: int = USUAL_WEEKS) -> Floats:
    """(horizons, levels), from the weekly counts up to the origin; NaN with under two known weeks.

    The median is the last week's count. Around it lies the sum of `horizon` draws from the past
    weekly changes and their negatives, cut at zero. The draws are the same on every call.
    """
    changes = past.diff().dropna().to_numpy()
    if not len(changes) or np.isnan(past.iloc[-1]):
        return np.full((weeks, len(LEVELS)), np.nan)
    shape = weeks, _BASELINE_DRAWS // 2
    sums = np.random.default_rng(0).choice(np.append(changes, -changes), shape).cumsum(axis=0)
    spread = np.quantile(np.sort(np.hstack([sums, -sums])), LEVELS, axis=1).T
    return np.maximum(past.iloc[-1] + spread, 0)
