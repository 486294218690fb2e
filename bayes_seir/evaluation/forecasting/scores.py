"""Scores of quantile forecasts, one by one and in summary. Lower scores are better."""

from collections.abc import Callable, Mapping, Sequence
from datetime import date

import numpy as np
import pandas as pd

from bayes_seir.arrays import Floats
from bayes_seir.evaluation.forecasting.weekly import (
    LEVELS,
    TARGETS,
    Target,
    baseline_quantiles,
    side_by_side,
    weekly_counts,
)
from bayes_seir.limits import USUAL_WEEKS
from bayes_seir.series.counts import Counts


def weighted_interval_score(quantiles: Floats, observed: Floats) -> Floats:
    """The WIS of quantiles (…, levels): twice the mean pinball loss, in the units of the counts."""
    errors = np.asarray(observed)[..., None] - quantiles
    return 2 * np.maximum(LEVELS * errors, (LEVELS - 1) * errors).mean(axis=-1)


def interval_score(lower: Floats, upper: Floats, observed: Floats) -> Floats:
    """A 95% interval's width, plus a penalty in proportion to how far the count lies outside it."""
    outside = np.maximum(lower - observed, 0) + np.maximum(observed - upper, 0)
    return upper - lower + 2 / 0.05 * outside


def covered(lower: Floats, upper: Floats, observed: Floats) -> Floats:
    """1 where the interval holds the count, 0 where it does not, and NaN where there is none."""
    return np.where(np.isnan(lower + upper), np.nan, (lower <= observed) & (observed <= upper))


def central(quantiles: Floats, percent: float) -> tuple[Floats, Floats]:
    """The ends of the central interval."""
    lower = int(np.abs(LEVELS - (100 - percent) / 200).argmin())
    return quantiles[..., lower], quantiles[..., -1 - lower]


def bias(quantiles: Floats, observed: Floats) -> Floats:
    """From −1 with every quantile below the count, through 0 at the median, to 1 with all above.

    It is 1 − 2 × the level of the innermost quantile that reaches the count.
    """
    count, median = np.asarray(observed)[..., None], quantiles[..., len(LEVELS) // 2]
    too_high = 1 - 2 * np.where(quantiles <= count, LEVELS, 0).max(axis=-1)
    too_low = 1 - 2 * np.where(quantiles >= count, LEVELS, 1).min(axis=-1)
    sides = [observed < median, observed > median, observed == median]
    return np.select(sides, [too_high, too_low, 0.0], np.nan)


def summarise(scores: pd.DataFrame, by: Sequence[str] = ()) -> pd.DataFrame:
    """The rows of `scores.csv` pooled for each model, target and value of the columns `by`.

    A relative score is the geometric mean over regions of the model's total over the baseline's,
    on the weeks that both forecast. A region where either total is 0 has no ratio.
    """
    keys = ["model_id", "target", *by]
    groups = scores.assign(unconverged=scores["status"] == "unconverged").groupby(keys)
    means = ["wis", "interval_score_95", "coverage_50", "coverage_95", "bias"]
    table = groups[means].mean()
    table.insert(0, "forecasts", groups.size())
    table.insert(1, "relative_wis", relative(scores, keys, "wis"))
    table.insert(3, "relative_interval_score_95", relative(scores, keys, "interval_score_95"))
    return table.assign(unconverged=groups["unconverged"].sum()).reset_index()


def relative(scores: pd.DataFrame, keys: list[str], name: str) -> pd.Series:
    """The score `name` relative to `baseline_name`, for each value of the columns `keys`."""
    pair = [name, f"baseline_{name}"]
    totals = (
        scores.dropna(subset=pair).groupby(list(dict.fromkeys([*keys, "location"])))[pair].sum()
    )
    logs = np.log(totals.where(totals > 0))
    return np.exp((logs[pair[0]] - logs[pair[1]]).groupby(keys).mean())


def score(
    forecasts: pd.DataFrame,
    counts: Counts,
    known: Callable[[date], Counts] | None = None,
    targets: Mapping[str, Target] = TARGETS,
) -> pd.DataFrame:
    """A row of scores for each week of one region's `forecasts`, which has the hubs' columns.

    The truth is the count as reported in `counts`; weeks where it is unknown or negative are left
    out. The baseline is made from the counts that were `known` at each origin, by default the same.
    Bounds are scored as a 95% interval.
    """
    wide = side_by_side(forecasts.assign(location=counts.region))
    table = wide.index.to_frame(index=False)
    quantiles = wide.to_numpy()[:, : len(LEVELS)]
    ends = np.where(wide["lower"].isna(), central(quantiles, 95), wide[["lower", "upper"]].T)
    observed, last_week = np.full((2, len(table)), np.nan)
    baseline = np.full(quantiles.shape, np.nan)
    for (origin, target), rows in table.groupby(["reference_date", "target"]):
        series = targets[str(target)]
        weeks = weekly_counts(counts, series, origin)
        observed[rows.index] = weeks.reindex(rows["target_end_date"])
        last_week[rows.index] = weeks.get(origin, np.nan)
        past = weekly_counts(known(origin.date()), series, origin) if known else weeks
        flat = baseline_quantiles(past.loc[:origin], max(rows["horizon"].max(), USUAL_WEEKS))
        baseline[rows.index] = flat[rows["horizon"] - 1]
    columns = {
        "observed": observed,
        "median": quantiles[:, len(LEVELS) // 2],
        "lower_95": ends[0],
        "upper_95": ends[1],
        "wis": weighted_interval_score(quantiles, observed),
        "baseline_wis": weighted_interval_score(baseline, observed),
        "interval_score_95": interval_score(ends[0], ends[1], observed),
        "baseline_interval_score_95": interval_score(*central(baseline, 95), observed),
        "coverage_50": covered(*central(quantiles, 50), observed),
        "coverage_95": covered(ends[0], ends[1], observed),
        "bias": bias(quantiles, observed),
        # The counts are whole numbers, so several quantiles can equal one.
        "quantiles_below": _count(quantiles < observed[:, None], quantiles),
        "quantiles_above": _count(quantiles > observed[:, None], quantiles),
        "last_week": last_week,
    }
    return table.assign(**columns)[observed >= 0].reset_index(drop=True)


def _count(holds: np.ndarray, quantiles: Floats) -> Floats:
    return np.where(np.isnan(quantiles[:, 0]), np.nan, holds.sum(axis=1))


def calibration(scores: pd.DataFrame) -> pd.Series:
    """For each level, the share of counts below that quantile. A tie counts as half."""
    below, above = scores[["quantiles_below", "quantiles_above"]].dropna().to_numpy().T[..., None]
    rank = np.arange(len(LEVELS))
    shares = ((rank >= below).mean(axis=0) + (rank >= len(LEVELS) - above).mean(axis=0)) / 2
    return pd.Series(shares, index=pd.Index(LEVELS, name="level"), name="share_below")
