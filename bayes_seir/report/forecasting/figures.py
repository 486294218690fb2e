"""Plots of forecasts, of their calibration, and of R(t). Each draws on an axis and returns it."""

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from bayes_seir.evaluation.forecasting.scores import calibration
from bayes_seir.report import style

HORIZON_LOOKS = {
    1: style.Look(style.BLUE, "-"),
    2: style.Look(style.GREEN, "--"),
    3: style.Look(style.ORANGE, "-."),
    4: style.Look(style.VERMILION, ":"),
}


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


def plot_forecasts(ax: Axes, forecasts: pd.DataFrame, weeks: pd.Series, colour: str) -> Axes:
    """One model's forecasts of one target, with their `status`, over the reported `weeks`."""
    for _, rows in forecasts.groupby("reference_date"):
        wide = rows.pivot(index="target_end_date", columns="output_type_id", values="value")
        wide = wide.clip(lower=1)
        hatch = "////" if rows["status"].iloc[0] == "unconverged" else None
        for low, high in (("0.025", "0.975"), ("0.25", "0.75"), ("lower", "upper")):
            if low in wide:
                band = wide.index, wide[low], wide[high]
                ax.fill_between(*band, color=colour, alpha=0.3, linewidth=0, hatch=hatch)
        if "0.5" in wide:
            ax.plot(wide["0.5"], color=colour, linewidth=1.2)
    ax.plot(weeks.where(weeks >= 0).clip(lower=1), ".-", color=style.INK, linewidth=0.6, ms=3)
    style.count_axis(ax, log=True)
    style.date_axis(ax, 4)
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
