"""The report of a backtest: pooled scores, calibration, and each region's forecasts and R(t)."""

from pathlib import Path

import pandas as pd
from markupsafe import Markup
from matplotlib.axes import Axes

from bayes_seir.evaluation.forecasting.scores import summarise
from bayes_seir.evaluation.forecasting.weekly import TARGETS, weekly_counts
from bayes_seir.report import page, style
from bayes_seir.report.forecasting.figures import (
    plot_calibration,
    plot_forecasts,
    plot_reproduction,
)
from bayes_seir.runs.forecast_store import ForecastRun
from bayes_seir.runs.store import REPORT

_DRAWN_REGIONS = 20
_LEAD_IN = pd.Timedelta(weeks=6)
_NAMES = {"inc case": "Weekly cases", "inc death": "Weekly deaths"}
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
}


def write_report(run: ForecastRun) -> Path:
    """Write `report.html` and its figures into the run's folder."""
    scores, summary = run.scores, run.summary
    pooled = {"overall": [], "by_horizon": ["horizon"], "by_region": ["location"]}
    trouble = summary.loc[
        summary["status"] != "ok", ["region", "model", "reference_date", "status"]
    ]
    return page.write_page(
        run.directory / REPORT,
        "backtest.html",
        summary=summary,
        statuses=summary["status"].value_counts().to_dict(),
        simulated=summary["simulated"].eq(True).any(),
        bounded=summary["model"].isin(["published", "tight"]).any(),
        scores={name: _table(scores, by) for name, by in pooled.items() if len(scores)},
        calibration=_calibration(run) if len(scores) and scores["wis"].notna().any() else None,
        regions=[(name, _region(run, name)) for name in run.regions[:_DRAWN_REGIONS]],
        undrawn=len(run.regions[_DRAWN_REGIONS:]),
        trouble=trouble.assign(reason=summary["reason"]).rename(
            columns={"reference_date": "origin"}
        ),
    )


def _table(scores: pd.DataFrame, by: list[str]) -> Markup:
    table = summarise(scores, by).filter(list(_HEADINGS)).rename(columns=_HEADINGS)
    formats = dict.fromkeys(("50% coverage", "95% coverage"), page.percent)
    ratios = ("Relative WIS", "Relative interval score", "Bias")
    return page.table(table, formats | dict.fromkeys(ratios, lambda value: f"{value:,.2f}"))


def _calibration(run: ForecastRun) -> page.Picture:
    groups = run.scores.dropna(subset="wis").groupby(["model_id", "target"], sort=False)
    rows = -(-len(groups) // 2)
    fig, axes = style.figure(
        rows,
        2,
        width=8,
        panel_height=2.7,
        gaps=(0.9, 0.9),
        margins=(0.7, 0.3, 0.6, 0.45),
        panels=len(groups),
    )
    for ax, ((model, target), scores) in zip(axes, groups, strict=True):
        _title(plot_calibration(ax, scores), f"{_NAMES[str(target)]}, {model}", scores)
    style.legend(fig, axes[0].get_legend_handles_labels()[0])
    caption = (
        "Calibration. Forecasts that mean what they say follow the diagonal. A flatter line shows "
        "bands that are too narrow, a steeper one bands that are too wide, and a line above the "
        "diagonal forecasts that are too high."
    )
    return page.picture(fig, run.directory, "calibration", caption)


def _region(run: ForecastRun, region: str) -> page.Picture:
    """A row for each model: its forecasts of cases and of deaths, and its R(t) if it has one."""
    assert run.truth is not None
    forecasts, rates = run.table("forecasts", region), run.table("rates", region)
    counts, models = run.truth(region), forecasts.groupby("model_id", sort=False)
    looks = style.model_looks(run.summary["model"]) | style.ENVELOPES
    shown = slice(forecasts["reference_date"].min() - _LEAD_IN, forecasts["target_end_date"].max())
    columns = len(TARGETS) + bool(len(rates))
    fig, axes = style.figure(len(models), columns, margins=(0.5, 0.2, 0.3, 0.45))
    for row, (model, own) in enumerate(models):
        panels, colour = iter(axes[row * columns : (row + 1) * columns]), looks[str(model)].colour
        label = str(model) + " (simulated)" * counts.simulated
        for (target, fans), ax in zip(own.groupby("target"), panels, strict=False):
            weeks = weekly_counts(counts, TARGETS[str(target)], fans["reference_date"].iloc[0])
            plot_forecasts(ax, fans, weeks.loc[shown], colour)
            _title(ax, f"{_NAMES[str(target)]}, {label}", fans)
        if len(rates) and len(fits := rates[rates["model_id"] == model]):
            _title(_stretches(next(panels), fits, shown.start, colour), f"R(t), {label}", fits)
        for ax in panels:
            ax.remove()
    caption = (
        f"{region}: reported weeks in black, and each origin's median with its 50% and 95% bands, "
        "or its bounds. Counts below 1 are drawn at 1."
    )
    if len(rates):
        caption += " Each stretch of R(t), with its 95% band, is as estimated on its last day."
    return page.picture(fig, run.directory, f"backtest {region}", caption)


def _stretches(ax: Axes, rates: pd.DataFrame, since: pd.Timestamp, colour: str) -> Axes:
    """Each origin's R(t), back to the origin before it."""
    for _, fit in rates.groupby("reference_date"):
        plot_reproduction(ax, fit.set_index("date").loc[since:], colour)
        since = fit["reference_date"].iloc[0]
    return ax


def _title(ax: Axes, text: str, rows: pd.DataFrame) -> None:
    doubtful = bool((rows["status"] == "unconverged").any())
    style.title(ax, style.plain(text) + ": some unconverged" * doubtful, warning=doubtful)
