"""Plots of forecasts, of their calibration, and of R(t). Each draws on an axis and returns it."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import date2num
from matplotlib.lines import Line2D
from matplotlib.patches import Polygon
from matplotlib.ticker import PercentFormatter

from bayes_seir.arrays import Floats
from bayes_seir.evaluation.forecasting.scores import calibration
from bayes_seir.report import style
from bayes_seir.study.forecasters import OWN_BOX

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
    hatched = set(forecasts.loc[forecasts["status"] == "unconverged", "reference_date"])
    for origin, (x, at) in _fans(forecasts).items():
        look: dict[str, Any] = {
            "color": colour,
            "alpha": 0.3,
            "lw": 0,
            "hatch": "////" * (origin in hatched),
        }
        for low, high in (("0.025", "0.975"), ("0.25", "0.75"), ("lower", "upper")):
            if low in at:
                outline = np.c_[np.r_[x, x[::-1]], np.r_[at[low], at[high][::-1]]]
                ax.add_patch(Polygon(outline, **look))
        if "0.5" in at:
            ax.add_line(Line2D(x, at["0.5"], color=colour, linewidth=1.2))
    ax.plot(weeks.where(weeks >= 0).clip(lower=1), ".-", color=style.INK, linewidth=0.6, ms=3)
    style.count_axis(ax, log=True)
    style.date_axis(ax, 4)
    ax.autoscale_view()
    bottom, top = ax.get_ylim()
    for x, at in _fans(calibrated).values():
        for end in (at[name] for name in ("0.025", "0.975", "lower", "upper") if name in at):
            ax.add_line(Line2D(x, end, color=colour, ls=":", lw=1.1, marker="_" * (len(x) == 1)))
    # Calibrated intervals can be vast, so they widen the axis by a factor of 10 at most.
    ends = calibrated["value"].clip(lower=1).to_numpy()
    lowest, highest = ends.min(initial=bottom), ends.max(initial=top)
    ax.set_ylim(max(lowest, bottom / 10), min(highest, top * 10))
    return ax


def _fans(forecasts: pd.DataFrame) -> dict[Any, tuple[Floats, dict[str, Floats]]]:
    """By origin: its weeks as numbers, and each level or bound on them, at 1 or more."""
    fans = {}
    x, ids = (
        date2num(forecasts["target_end_date"].to_numpy()),
        forecasts["output_type_id"].to_numpy(),
    )
    values = np.maximum(forecasts["value"].to_numpy(float), 1)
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
    """R(t) with its 95% band, from what `rates` gives. An unconverged fit's band is hatched."""
    band = rates.index, rates["reproduction_number_lower"], rates["reproduction_number_upper"]
    hatch = "////" if (rates["status"] == "unconverged").any() else None
    ax.fill_between(*band, color=colour, alpha=0.3, linewidth=0, hatch=hatch)
    ax.plot(rates["reproduction_number"], color=colour, linewidth=1.2)
    ax.axhline(1, color=style.GREY, linewidth=0.6, zorder=0)
    style.date_axis(ax, 4)
    return ax
