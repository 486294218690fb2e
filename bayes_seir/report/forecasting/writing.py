"""The reports of `forecast` and `backtest`, made from a stored run alone."""

from pathlib import Path
from typing import Any

import pandas as pd
from markupsafe import Markup

from bayes_seir.evaluation.forecasting.equal_coverage import shared
from bayes_seir.evaluation.forecasting.scores import summarise
from bayes_seir.report import page, style, wording
from bayes_seir.report.forecasting import verdict
from bayes_seir.report.forecasting.figures import (
    failure_figure,
    plot_calibration,
    target_name,
    title,
    trade_off_figure,
)
from bayes_seir.report.forecasting.regions import region_pictures
from bayes_seir.runs.store import REPORT, ForecastRun

_DRAWN_REGIONS = 20
_WEEKS_ACROSS = 4
_POOLED = {"overall": [], "by_horizon": ["horizon"], "by_region": ["location"]}
_HEADINGS = {
    "model_id": "Model",
    "target": "Target",
    "horizon": "Week",
    "location": "Region",
    "forecasts": "Weeks scored",
    "relative_wis": "Relative WIS",
    "relative_interval_score_95": "Relative interval score",
    "coverage_50": "50% coverage",
    "coverage_95": "95% coverage",
    "bias": "Bias",
    "unconverged": "From unconverged fits",
    "available": "Weeks it has",
}


def write_forecast_report(run: ForecastRun) -> Path:
    """Write `report.html` and its figures into the run's folder."""
    summary, command, forecasts = run.summary(), run.settings["command"], run.table("forecasts")
    trouble = summary.loc[
        summary["status"] != "ok", ["region", "model", "reference_date", "status", "reason"]
    ]
    warned = summary.reindex(columns=["region", "model", "reference_date", "warnings"]).dropna()
    drawn = run.regions[: _DRAWN_REGIONS if command == "backtest" else None]
    return page.write_page(
        run.directory / REPORT,
        f"{command}.html",
        summary=summary,
        settings=run.settings,
        statuses=summary["status"].value_counts().to_dict(),
        simulated=summary["simulated"].eq(True).any(),
        vintages="as_of" in summary and summary["as_of"].notna().any(),
        bounded=(forecasts["output_type"] == "bound").any(),
        shortfalls=verdict.shortfalls(run.table("calibration")),
        regions=dict(zip(drawn, region_pictures(run, drawn), strict=True)),
        undrawn=len(run.regions) - len(drawn),
        trouble=trouble.rename(columns={"reference_date": "origin"}),
        warned=warned.rename(columns={"reference_date": "origin"}),
        wording=wording,
        **(_backtest(run) if command == "backtest" else _forecast(run)),
    )


def _forecast(run: ForecastRun) -> dict[str, Any]:
    weeks = {}
    notes: dict[str, list[str]] = {}
    for region, rows in run.headlines(dated=True).groupby("location") if run.regions else ():
        tagged = map(wording.tagged, rows["model_id"], rows["status"])
        own_weeks = (
            rows.loc[:, rows.ne("").any()].filter(like="week ").rename(columns=str.capitalize)
        )
        named = [
            {"Model": model, "Target": target_name(target), "From": origin}
            for model, target, origin in zip(
                tagged, rows["target"], rows["reference_date"], strict=True
            )
        ]
        weeks[region] = Markup()
        for first in range(0, own_weeks.shape[1], _WEEKS_ACROSS):
            cells = own_weeks.iloc[:, first : first + _WEEKS_ACROSS].to_dict("records")
            weeks[region] += page.table([a | b for a, b in zip(named, cells, strict=True)])
    for fit in run.summary().reindex(columns=["region", "model", "notes"]).dropna().itertuples():
        notes.setdefault(fit.region, []).append(f"{fit.model}: {fit.notes}")
    learned = run.table("calibration")
    latest = (
        learned[learned["reference_date"] == learned["reference_date"].max()]
        if len(learned)
        else learned
    )
    return {
        "weeks": weeks,
        "notes": notes,
        "reproduction": run.reproduction(),
        "hindsight": run.hindsight(),
        "learned": verdict.calibration_table(latest) if len(latest) else None,
    }


def _backtest(run: ForecastRun) -> dict[str, Any]:
    scores, against = run.table("scores"), run.table("against")
    if scores.empty:
        return {"scores": {}, "answer": {}, "calibration": None, "against": {}, "learned": None}
    return {
        "scores": {name: _table(summarise(scores, by)) for name, by in _POOLED.items()},
        "answer": _answer(run, scores),
        "calibration": _calibration(run, scores) if scores["wis"].notna().any() else None,
        "against": {
            "baseline": against["baseline"].iloc[0],
            "overall": _table(against[against["horizon"] == "all"].drop(columns="horizon")),
            "by_horizon": _table(against[against["horizon"] != "all"]),
        }
        if len(against)
        else {},
        "learned": verdict.calibration_table(verdict.next_calibration(scores))
        if "needed" in scores
        else None,
    }


def _answer(run: ForecastRun, scores: pd.DataFrame) -> dict[str, Any]:
    rows = shared(scores.reindex(columns=scores.columns.union(["last_week"])))
    if rows.empty:
        return {}
    curves, pairs = run.table("coverage_by_width"), run.table("equal_coverage")
    caption = "Coverage against width, on the weeks that all forecasters have. Top left is best."
    if len(curves):
        caption += (
            " Each line runs through every δ or widening, held fixed over the whole run, so it "
            "needs hindsight. The points need none."
        )
    compared = rows["model_id"].nunique() > 1 or len(curves) > 0
    maps = {"reference_date": "origin", "location": "region"}
    return {
        "sentences": verdict.answers(rows, pairs) if len(pairs) else [],
        "figure": page.picture(
            trade_off_figure(rows, curves), run.directory, "coverage", caption, stacked=True
        )
        if compared
        else None,
        "standing": verdict.standing_table(rows),
        "ratios": verdict.ratio_table(pairs, verdict.bounds_among(scores)) if len(pairs) else None,
        "maps": [
            page.picture(
                failure_figure(rows, by),
                run.directory,
                f"misses by {name}",
                f"The share of counts that each forecaster held, by {name}."
                + " The worst regions come first." * (by == "location"),
            )
            for by, name in maps.items()
            if rows[by].nunique() > 1
        ],
    }


def _table(pooled: pd.DataFrame) -> Markup:
    table = pooled.filter(list(_HEADINGS)).rename(columns=_HEADINGS)
    formats = dict.fromkeys(("50% coverage", "95% coverage"), page.percent)
    ratios = ("Relative WIS", "Relative interval score", "Bias")
    return page.table(table, formats | dict.fromkeys(ratios, lambda value: f"{value:,.2f}"))


def _calibration(run: ForecastRun, scores: pd.DataFrame) -> page.Picture:
    groups = scores.dropna(subset="wis").groupby(["model_id", "target"], sort=False)
    columns = 2 if len(groups) <= 4 else 3 if len(groups) <= 6 else 4
    fig, axes = style.figure(
        len(groups),
        columns,
        width=8 if columns == 2 else 12,
        panel_height=2.7 if columns == 2 else 1.9,
        gaps=(0.9, 0.9),
        margins=(0.7, 0.6, 0.6, 0.45),
    )
    for ax, ((model, target), own) in zip(axes, groups, strict=True):
        title(plot_calibration(ax, own), f"{target_name(str(target))}, {model}", own)
    style.legend(fig, axes[0].get_legend_handles_labels()[0])
    caption = (
        "Calibration. Forecasts that mean what they say follow the diagonal. A flatter line shows "
        "bands that are too narrow, a steeper one bands that are too wide, and a line above the "
        "diagonal forecasts that are too high."
    )
    return page.picture(fig, run.directory, "calibration", caption)
