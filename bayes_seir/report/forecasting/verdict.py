"""A backtest's answer in words and tables: who is narrower at equal coverage, and who misses."""

from typing import Any

import numpy as np
import pandas as pd
from markupsafe import Markup

from bayes_seir.evaluation.forecasting.conformal import FEWEST, LEARNED, PERCENT, choose, in_margins
from bayes_seir.evaluation.forecasting.equal_coverage import TRENDS, standing, trend
from bayes_seir.report import page, wording
from bayes_seir.report.forecasting.figures import target_name
from bayes_seir.study.forecasters import CALIBRATED

_NEAR = (0.9, 0.98)
"""Coverages that count as equal to 95%."""


def bounds_among(scores: pd.DataFrame) -> set[str]:
    return set(scores.loc[scores["median"].isna(), "model_id"])


def answers(rows: pd.DataFrame, pairs: pd.DataFrame) -> list[tuple[str, str]]:
    """For each target, the narrowest calibrated bounds against the narrowest calibrated band.

    `rows` are the shared rows of the scores. With only one kind, it is the narrowest two.
    """
    found, bounds = [], bounds_among(rows)
    table = standing(rows[rows["model_id"].str.endswith(CALIBRATED)]).sort_values("relative_width")
    for target, own in table.groupby("target"):
        # One that holds too little is narrow for no merit, so it comes last.
        own = own.sort_values("coverage", key=lambda held: held < _NEAR[0], kind="stable")
        best = own.groupby(own["model_id"].isin(bounds)).head(1)
        two = set((best if len(best) == 2 else own.head(2))["model_id"])
        pair = pairs[(pairs["target"] == target) & (pairs["horizon"] == "all")]
        for row in pair[pair["model_id"].isin(two) & pair["against"].isin(two)].itertuples():
            found.append((target_name(str(target)), _sentence(row)))
    return found


def _sentence(row: Any) -> str:
    first, second = (name.removesuffix(CALIBRATED) for name in (row.model_id, row.against))
    text = (
        f"Calibrated to {PERCENT}%, {first} is {_ratio(row, ' times')} as wide as {second}. They "
        f"held {row.coverage:.1%} and {row.coverage_against:.1%} of "
        f"{wording.counted(row.weeks, 'week')} in {wording.counted(row.regions, 'region')}."
    )
    if not all(_NEAR[0] <= held <= _NEAR[1] for held in (row.coverage, row.coverage_against)):
        return (
            f"{text} That is not equal coverage, so the ratio alone decides nothing: see where "
            "their lines cross 95%."
        )
    if np.isnan(row.width_ratio_lower):
        return f"{text} There are too few regions for an interval."
    if row.width_ratio_lower <= 1 <= row.width_ratio_upper:
        return f"{text} Neither is clearly narrower."
    return f"{text} {first if row.width_ratio < 1 else second} is the narrower."


def _ratio(row: Any, unit: str = "") -> str:
    middle, lower, upper = (
        f"{value:.2f}" if 0.1 <= value < 10 else page.number(value, 3 if value > 1 else 2)
        for value in (row.width_ratio, row.width_ratio_lower, row.width_ratio_upper)
    )
    return f"{middle}{unit}" + f" ({lower}–{upper})" * (not np.isnan(row.width_ratio_lower))


def standing_table(rows: pd.DataFrame) -> Markup:
    table = standing(rows).sort_values("target", kind="stable")
    held = standing(rows.assign(trend=trend(rows)), ("trend",))
    by_trend = held.pivot(index=["model_id", "target"], columns="trend", values="coverage")
    table = table.join(by_trend.reindex(columns=list(TRENDS)), ["model_id", "target"])
    headings = {
        "target": "Target",
        "model_id": "Forecaster",
        "weeks": "Weeks",
        "relative_width": "Width ÷ count",
        "coverage": "Held",
        "above": "Count above",
        "below": "Count below",
    } | {name: f"Held when it {name}" for name in TRENDS}
    shares = dict.fromkeys(list(headings.values())[4:], page.percent)
    return page.table(table[list(headings)].rename(columns=headings), shares)


def ratio_table(pairs: pd.DataFrame, bounds: set[str]) -> Markup:
    """Bounds against bands, or else every pair."""
    across = pairs[pairs["model_id"].isin(bounds) & ~pairs["against"].isin(bounds)]
    pairs = (across if len(across) else pairs).sort_values("target", kind="stable")
    table = []
    for _, rows in pairs.groupby(["target", "model_id", "against"], sort=False):
        pooled, *weeks = rows.itertuples()
        table.append(
            {
                "Target": pooled.target,
                "Width of": pooled.model_id.removesuffix(CALIBRATED),
                "over that of": pooled.against.removesuffix(CALIBRATED),
                "They held": ", ".join(
                    map(page.percent, (pooled.coverage, pooled.coverage_against))
                ),
                "All weeks": _ratio(pooled),
            }
            | {f"Week {week.horizon}": _ratio(week) for week in weeks}
        )
    return page.table(table)


def next_calibration(scores: pd.DataFrame) -> pd.DataFrame:
    """As `calibration.csv`, for a forecast made after every scored week."""
    rows, bounds = [], bounds_among(scores)
    groups = in_margins(scores).groupby(["model_id", "target", "horizon"], sort=False)
    for (model, *week), own in groups:
        setting = "delta" if model in bounds else "margin"
        rows.append((model, *week, setting, *choose(own)))
    return pd.DataFrame(rows, columns=["model_id", "target", "horizon", *LEARNED])


def calibration_table(learned: pd.DataFrame) -> Markup:
    table = []
    for (model, target), rows in learned.groupby(["model_id", "target"], sort=False):
        setting = rows["setting"].iloc[0].replace("delta", "δ")
        cells = {
            f"Week {row.horizon}": _setting(row) for row in rows.sort_values("horizon").itertuples()
        }
        table.append({"Forecaster": model, "Target": target, "Setting": setting} | cells)
    return page.table(table)


def _setting(row: Any) -> str:
    if row.weeks < FEWEST:
        return f"{row.weeks} of {FEWEST} weeks"
    if np.isnan(row.value):
        return "none holds any"
    return page.number(row.value) + (
        "" if row.reached else f", holds only {page.percent(row.held)}"
    )


def shortfalls(learned: pd.DataFrame) -> list[str]:
    """A sentence for each forecaster that calibration left out, or could not bring to 95%."""
    lines = []
    for model, rows in learned.groupby("model_id", sort=False) if len(learned) else ():
        if not len(enough := rows[rows["weeks"] >= FEWEST]):
            lines.append(
                f"There is no {model}{CALIBRATED}: it needs {FEWEST} finished weeks of one target "
                f"and horizon, and had {rows['weeks'].max()}. Backtest more regions or origins."
            )
        elif len(short := enough[enough["reached"].eq(False)]):
            limit = rows["setting"].iloc[0].replace("delta", "δ below 1")
            targets = wording.listed(short["target"].unique())
            lines.append(
                f"For {model}, no {limit} would have held enough past weeks to reach {PERCENT}% in "
                f"{len(short)} of {len(enough)} calibrations ({targets}). "
                f"What they use held as little as {page.percent(short['held'].min())} of those."
            )
    return lines
