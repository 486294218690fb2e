"""Coverage against width: which forecaster is narrower, by how much, and where each fails."""

from itertools import combinations

import numpy as np
import pandas as pd

from bayes_seir.arrays import Floats
from bayes_seir.evaluation.forecasting.conformal import Ladder
from bayes_seir.evaluation.forecasting.weekly import FORECAST_WEEK
from bayes_seir.study.forecasters import CALIBRATED

TRENDS = ("halved or more", "changed less", "doubled or more")

_WEEK = FORECAST_WEEK[1:]
_RESAMPLES = 2000
_FEWEST_REGIONS = 5
_PAIR = ["model_id", "against", "target", "horizon", "weeks", "regions"]
_PAIR += ["coverage", "coverage_against", "width_ratio", "width_ratio_lower", "width_ratio_upper"]


def width(lower: Floats, upper: Floats) -> Floats:
    """How many whole counts an interval spans. Those below 0 are never scored, and cost nothing."""
    return np.maximum(upper, 0) - np.maximum(lower, 0) + 1


def shared(scores: pd.DataFrame) -> pd.DataFrame:
    """The rows of the weeks that all of a target's forecasters have, with `relative_width`.

    That is the width over the count, each with 1 added so that a count of 0 is harmless. Nothing
    is added to a rate or a concentration, which may be far below 1.
    """
    forecasters = scores.groupby("target")["model_id"].transform("nunique")
    rows = scores[scores.groupby(_WEEK)["model_id"].transform("size") == forecasters]
    spans = width(rows["lower_95"].to_numpy(), rows["upper_95"].to_numpy())
    plain = (rows["upper_95"] - rows["lower_95"]) / rows["observed"]
    return rows.assign(relative_width=plain.mask(_counted(rows), spans / (rows["observed"] + 1)))


def _counted(rows: pd.DataFrame) -> pd.Series:
    """Whether each row's target is reported in whole numbers."""
    return (rows["observed"] % 1 == 0).groupby(rows["target"]).transform("all")


def standing(rows: pd.DataFrame, by: tuple[str, ...] = ()) -> pd.DataFrame:
    """From `shared` rows: coverage, the shares of counts `above` and `below`, and median width."""
    sides = {
        "above": rows["observed"] > rows["upper_95"],
        "below": rows["observed"] < rows["lower_95"],
    }
    groups = rows.assign(**sides).groupby(["model_id", "target", *by], sort=False, observed=True)
    return groups.agg(
        weeks=("coverage_95", "size"),
        coverage=("coverage_95", "mean"),
        above=("above", "mean"),
        below=("below", "mean"),
        relative_width=("relative_width", "median"),
    ).reset_index()


def trend(rows: pd.DataFrame) -> pd.Series:
    """One of `TRENDS`: what each count did since the week that ended on its origin."""
    one = _counted(rows).astype(int)
    ratio = (rows["observed"] + one) / (rows["last_week"].where(rows["last_week"] >= 0) + one)
    return pd.cut(ratio, [0, 0.5, np.nextafter(2, 0), np.inf], labels=TRENDS)


def trade_off(ladder: Ladder, rows: pd.DataFrame) -> pd.DataFrame:
    """For each target and rung, the coverage and median relative width on the `shared` rows.

    A week whose guarantee has ended counts as infinitely wide.
    """
    observed = ladder.weeks.merge(rows, "left", FORECAST_WEEK)["observed"].to_numpy(float)
    held = ladder.needed(observed)[:, None] <= ladder.rungs
    spans = width(ladder.ends[..., 0], ladder.ends[..., 1]) / (observed[:, None] + 1)
    parts = []
    for (model, target), weeks in ladder.weeks[~np.isnan(observed)].groupby(["model_id", "target"]):
        columns = {
            "model_id": model,
            "target": target,
            "setting": ladder.setting,
            "value": ladder.rungs,
            "weeks": len(weeks),
            "coverage": held[weeks.index].mean(axis=0),
            "relative_width": np.median(np.nan_to_num(spans[weeks.index], nan=np.inf), axis=0),
        }
        parts.append(pd.DataFrame(columns))
    return pd.concat(parts) if parts else pd.DataFrame()


def width_ratios(scores: pd.DataFrame) -> pd.DataFrame:
    """Each pair of calibrated forecasters on the weeks that both have, by target and horizon.

    `width_ratio` is the geometric mean of the first's width over the second's; bounds come first.
    Its 95% interval is from resampling whole regions, and needs five of them. The horizon `all`
    pools the four.
    """
    rows = scores[scores["model_id"].str.endswith(CALIBRATED)]
    rows = rows.assign(log=np.log(width(rows["lower_95"].to_numpy(), rows["upper_95"].to_numpy())))
    groups = sorted(
        rows.groupby("model_id", sort=False), key=lambda g: g[1]["median"].notna().any()
    )
    table = []
    for (first, own), (second, other) in combinations(groups, 2):
        both = own.merge(other, on=_WEEK, suffixes=("", "_against"))
        for target, weeks in both.groupby("target"):
            for horizon, part in [("all", weeks), *weeks.groupby("horizon")]:
                logs = (part["log"] - part["log_against"]).groupby(part["location"])
                held = part["coverage_95"].mean(), part["coverage_95_against"].mean()
                ratio = _resampled(logs.sum().to_numpy(), logs.size().to_numpy())
                table.append(
                    (first, second, target, str(horizon), len(part), len(logs), *held, *ratio)
                )
    return pd.DataFrame(table, columns=_PAIR)


def _resampled(sums: Floats, sizes: Floats) -> Floats:
    """exp of the pooled mean of regions' logs, and its 95% interval. The draws never change."""
    picks = np.random.default_rng(0).integers(len(sums), size=(_RESAMPLES, len(sums)))
    ends = np.quantile(sums[picks].sum(axis=1) / sizes[picks].sum(axis=1), [0.025, 0.975])
    return np.exp([sums.sum() / sizes.sum(), *np.where(len(sums) < _FEWEST_REGIONS, np.nan, ends)])
