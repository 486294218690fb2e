"""Plots of forecasts, R(t), calibration, coverage against width, and where forecasters miss."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import BoundaryNorm, ListedColormap
from matplotlib.dates import date2num
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, Polygon
from matplotlib.ticker import PercentFormatter

from bayes_seir.arrays import Floats
from bayes_seir.evaluation.forecasting.equal_coverage import standing
from bayes_seir.evaluation.forecasting.rates import informed
from bayes_seir.evaluation.forecasting.scores import calibration
from bayes_seir.report import page, style, wording
from bayes_seir.study.forecasters import CALIBRATED, OWN_BOX

HORIZON_LOOKS = {
    1: style.Look(style.BLUE, "-"),
    2: style.Look(style.GREEN, "--"),
    3: style.Look(style.ORANGE, "-."),
    4: style.Look(style.VERMILION, ":"),
}
_TARGETS = {"inc case": "Weekly cases", "inc death": "Weekly deaths"}
_PAPERS = {
    "published": style.Look(style.GREY, "--", "s"),
    "tight": style.Look(style.INK, "--", "s"),
}
_SHADES = {
    "under 50%": "#8c3b00",
    "50% to 75%": style.VERMILION,
    "75% to 90%": "#f6c9a0",
    "90% or more": "#d3e9f7",
}
_EDGES = [0, 0.5, 0.75, 0.9, 1.01]
_MOST_REGIONS = 60
_MOST_DATES = 30


def target_name(target: str) -> str:
    return _TARGETS.get(target) or target.replace("inc ", "Weekly ", 1)


def looks_of(forecasters: Iterable[str]) -> dict[str, style.Look]:
    """Bands are solid and round, bounds dashed and square. Own boxes have their model's colour."""
    models = {name: name.removesuffix(f"-{OWN_BOX}") for name in forecasters}
    colours = style.model_looks(model for model in models.values() if model not in _PAPERS)
    return {
        name: _PAPERS.get(name)
        or style.Look(colours[model].colour, *(("-", "o") if name == model else ("--", "s")))
        for name, model in models.items()
    }


def title(ax: Axes, text: str, rows: pd.DataFrame) -> None:
    """With a warning, if any of the `rows` is from an unconverged fit."""
    doubtful = bool((rows["status"] == "unconverged").any())
    style.title(ax, style.plain(text) + ": some unconverged" * doubtful, warning=doubtful)


def plot_calibration(ax: Axes, scores: pd.DataFrame) -> Axes:
    """The share of counts below each quantile, by horizon, from rows of `scores.csv`."""
    ax.plot([0, 1], [0, 1], color=style.GREY, linewidth=0.8)
    for horizon, look in HORIZON_LOOKS.items():
        if len(rows := scores[scores["horizon"] == horizon]):
            shares = calibration(rows)
            ax.plot(shares, color=look.colour, linestyle=look.line, label=f"Week {horizon}")
    ax.set(xlim=(0, 1), ylim=(0, 1))
    ax.set_xlabel("Quantile of the forecast", size=style.SMALL)
    ax.set_ylabel("Counts below it", size=style.SMALL)
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_formatter(PercentFormatter(1))
    return ax


def plot_forecasts(
    ax: Axes, forecasts: pd.DataFrame, weeks: pd.Series, colour: str, calibrated: pd.DataFrame
) -> Axes:
    """One model's forecasts of one target, with their `status`, over the reported `weeks`."""
    least = style.unit_of(weeks)
    hatched = set(forecasts.loc[forecasts["status"] == "unconverged", "reference_date"])
    for origin, (x, at) in _fans(forecasts, least).items():
        look: dict[str, Any] = {
            "facecolor": colour,
            "edgecolor": "white",
            "alpha": 0.3,
            "lw": 0,
            "hatch": "////" * (pd.Timestamp(origin) in hatched),
        }
        for low, high in (("0.025", "0.975"), ("0.25", "0.75"), ("lower", "upper")):
            if low in at:
                outline = np.c_[np.r_[x, x[::-1]], np.r_[at[low], at[high][::-1]]]
                ax.add_patch(Polygon(outline, **look))
        if "0.5" in at:
            ax.add_line(Line2D(x, at["0.5"], color=colour, linewidth=1.2))
    ax.plot(weeks.where(weeks >= 0).clip(lower=least), ".-", color=style.INK, linewidth=0.6, ms=3)
    style.count_axis(ax, log=True)
    style.date_axis(ax, 4)
    ax.autoscale_view()
    bottom, top = ax.get_ylim()
    for x, at in _fans(calibrated, least).values():
        for end in (at[name] for name in ("0.025", "0.975", "lower", "upper") if name in at):
            ax.add_line(Line2D(x, end, color=colour, ls=":", lw=1.1, marker="_" * (len(x) == 1)))
    # Calibrated intervals can be vast, so they widen the axis by a factor of 10 at most.
    ends = calibrated["value"].clip(lower=least).to_numpy()
    lowest, highest = ends.min(initial=bottom), ends.max(initial=top)
    ax.set_ylim(max(lowest, bottom / 10), min(highest, top * 10))
    return ax


def _fans(forecasts: pd.DataFrame, least: float) -> dict[Any, tuple[Floats, dict[str, Floats]]]:
    """By origin: its weeks as numbers, and each level or bound on them, at `least` or more."""
    fans = {}
    x, ids = (
        date2num(forecasts["target_end_date"].to_numpy()),
        forecasts["output_type_id"].to_numpy(),
    )
    values = np.maximum(forecasts["value"].to_numpy(float), least)
    for origin, rows in forecasts.groupby("reference_date").indices.items():
        at = {name: values[rows][ids[rows] == name] for name in set(ids[rows])}
        fans[origin] = np.unique(x[rows]), at
    return fans


def plot_nowcast(ax: Axes, nowcast: pd.DataFrame, colour: str) -> Axes:
    """Each origin's 95% intervals for the settled counts of its last weeks."""
    weeks = ["reference_date", "target_end_date"]
    wide = nowcast.pivot(index=weeks, columns="output_type_id", values="value").clip(lower=1)
    dates = wide.index.get_level_values(1)
    ax.vlines(dates, wide["0.025"], wide["0.975"], color=colour, linewidth=2.5, zorder=1.5)
    return ax


def plot_reproduction(ax: Axes, rates: pd.DataFrame, colour: str = style.PURPLE) -> Axes:
    """R(t) with its 95% band, on the informed days. An unconverged fit's band is hatched."""
    hatch = "////" if (rates["status"] == "unconverged").any() else None
    known = rates.filter(like="reproduction_number").where(informed(rates), axis=0)
    band = rates.index, known["reproduction_number_lower"], known["reproduction_number_upper"]
    ax.fill_between(*band, fc=colour, ec="white", alpha=0.3, linewidth=0, hatch=hatch)
    ax.plot(known["reproduction_number"], color=colour, linewidth=1.2)
    ax.axhline(1, color=style.GREY, linewidth=0.6, zorder=0)
    style.date_axis(ax, 4)
    return ax


def trade_off_figure(rows: pd.DataFrame, curves: pd.DataFrame) -> Figure:
    """From the shared rows of the scores, and `coverage_by_width.csv` if there is one."""
    looks = looks_of(rows["model_id"].str.removesuffix(CALIBRATED))
    targets = rows.groupby("target", sort=False)
    legend_rows = -(-(len(looks) + 2) // 5)
    margins = (0.7, 0.2, 0.4 + 0.2 * legend_rows, 0.55)
    fig, axes = style.figure(len(targets), panel_height=3.6, margins=margins, gaps=(0.8, 0))
    for ax, (target, own) in zip(axes, targets, strict=True):
        lines = curves[curves["target"] == target] if len(curves) else curves
        plot_trade_off(ax, standing(own), lines, looks)
        title(ax, wording.region_label(target_name(str(target)), own["simulated"].any()), own)
    entries = [look.drawn(ms=4, label=style.plain(name, 28)) for name, look in looks.items()]
    entries.append(style.dot(style.Look(style.GREY), "as issued", hollow=True))
    entries += [style.dot(style.Look(style.GREY), "calibrated")] * bool(len(curves))
    style.legend(fig, entries, 5)
    return fig


def plot_trade_off(
    ax: Axes, points: pd.DataFrame, curves: pd.DataFrame, looks: dict[str, style.Look]
) -> Axes:
    """One target: a point for each forecaster, and a line through all its δ or margins."""
    ax.axhline(0.95, color=style.GREY, linewidth=0.7)
    for name, curve in curves.groupby("model_id") if len(curves) else ():
        look = looks[str(name)]
        ax.plot(curve["relative_width"], curve["coverage"], color=look.colour, ls=look.line, lw=1.2)
    for point in points.itertuples():
        look = looks[point.model_id.removesuffix(CALIBRATED)]
        dot = style.dot(look, hollow=not point.model_id.endswith(CALIBRATED))
        ax.add_line(dot).set(data=([point.relative_width], [point.coverage]), ms=7, zorder=3)
    style.count_axis(ax, log=True, along="x", ticks=7)
    widths = points["relative_width"]
    lowest = max(points["coverage"].min() - 0.1, -0.02)
    # The margin is a share of the range, so that no tick falls above 100%.
    ax.set(xlim=(widths.min() / 1.6, widths.max() * 2), ylim=(lowest, 1 + 0.03 * (1 - lowest)))
    ax.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    ax.set_xlabel("Median width ÷ count, log scale", size=style.SMALL)
    ax.set_ylabel("Counts inside", size=style.SMALL)
    return ax


def failure_figure(rows: pd.DataFrame, by: str) -> Figure:
    """Coverage by forecaster and by `location` or `reference_date`; a panel for each target."""
    targets = rows.groupby("target", sort=False)
    models = sorted(rows["model_id"].unique(), key=lambda name: name.endswith(CALIBRATED))
    # Of very many regions, the worst; of very many origins, every so many are named.
    held = rows.groupby(by)["coverage_95"].mean()
    columns = held.sort_values().index[:_MOST_REGIONS] if by == "location" else held.index
    step = 1 if by == "location" else -(-len(columns) // _MOST_DATES)
    labels = [style.plain(str(page.number(value)), 22) for value in columns]
    left = 0.2 + 0.068 * min(max(map(len, models)), 32)
    below = 0.15 + 0.055 * max(map(len, labels))
    fig, axes = style.figure(
        len(targets),
        1,
        panel_height=0.16 * len(models) + 0.1,
        margins=(left, 0.2, 0.6, below),
        gaps=(0, 0.35),
    )
    colours = ListedColormap(list(_SHADES.values()))
    for ax, (target, own) in zip(axes, targets, strict=True):
        grid = own.pivot_table("coverage_95", "model_id", by).reindex(index=models, columns=columns)
        ax.pcolormesh(
            grid.to_numpy(), cmap=colours, norm=BoundaryNorm(_EDGES, 4), ec="white", lw=0.4
        )
        ax.set_yticks(np.arange(len(models)) + 0.5, [style.plain(name, 32) for name in models])
        ax.set(ylim=(len(models), 0), xticks=[])
        title(ax, wording.region_label(target_name(str(target)), own["simulated"].any()), own)
    axes[-1].set_xticks(
        np.arange(0, len(columns), step) + 0.5,
        labels[::step],
        rotation=50,
        ha="right",
        rotation_mode="anchor",
    )
    style.legend(
        fig, [Patch(color=colour, label=f"held {name}") for name, colour in _SHADES.items()]
    )
    return fig
