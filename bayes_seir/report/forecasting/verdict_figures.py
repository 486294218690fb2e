"""Coverage against width, and maps of where and when each forecaster misses."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import BoundaryNorm, ListedColormap
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import PercentFormatter

from bayes_seir.evaluation.forecasting.equal_coverage import standing
from bayes_seir.report import page, style
from bayes_seir.report.forecasting.figures import looks_of, target_name, title
from bayes_seir.study.forecasters import CALIBRATED

_SHADES = {
    "under 50%": "#8c3b00",
    "50% to 75%": style.VERMILION,
    "75% to 90%": "#f6c9a0",
    "90% or more": "#d3e9f7",
}
_EDGES = [0, 0.5, 0.75, 0.9, 1.01]
_MOST_REGIONS = 60
_MOST_DATES = 30


def trade_off_figure(rows: pd.DataFrame, curves: pd.DataFrame) -> Figure:
    """From the shared rows of the scores, and `coverage_by_width.csv` if there is one."""
    looks = looks_of(rows["model_id"].str.removesuffix(CALIBRATED))
    targets = rows.groupby("target", sort=False)
    legend_rows = -(-(len(looks) + 2) // 5)
    margins = (0.7, 0.2, 0.4 + 0.2 * legend_rows, 0.55)
    fig, axes = style.figure(1, len(targets), panel_height=3.6, margins=margins, gaps=(0.8, 0))
    for ax, (target, own) in zip(axes, targets, strict=True):
        lines = curves[curves["target"] == target] if len(curves) else curves
        plot_trade_off(ax, standing(own), lines, looks)
        title(ax, target_name(str(target)) + " (simulated)" * bool(own["simulated"].any()), own)
    entries = [
        Line2D(
            [],
            [],
            color=look.colour,
            ls=look.line,
            marker=look.marker,
            ms=4,
            label=style.plain(name, 28),
        )
        for name, look in looks.items()
    ]
    for label, face in (("as issued", "white"), ("calibrated", style.GREY))[
        : 1 + bool(len(curves))
    ]:
        entries.append(Line2D([], [], color=style.GREY, ls="", marker="o", mfc=face, label=label))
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
        face = look.colour if point.model_id.endswith(CALIBRATED) else "white"
        ax.plot(
            point.relative_width,
            point.coverage,
            look.marker,
            color=look.colour,
            mfc=face,
            ms=7,
            zorder=3,
        )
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
        title(ax, target_name(str(target)) + " (simulated)" * bool(own["simulated"].any()), own)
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
