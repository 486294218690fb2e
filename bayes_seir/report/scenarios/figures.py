"""Each schedule's course, and the strict days that each capacity takes."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.dates import date2num
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from bayes_seir.evaluation.comparison.envelopes import reported
from bayes_seir.evaluation.scenarios.study import Scenarios
from bayes_seir.report import style, wording
from bayes_seir.report.envelopes import (
    edge,
    fill,
    lockdown_handle,
    mark_end_of_training,
    mark_lockdowns,
)
from bayes_seir.report.scenarios.words import label, subject

_REPORTS: dict[str, Any] = {"color": style.INK, "linestyle": "", "marker": "o", "markersize": 1.5}
_CAPACITY: dict[str, Any] = {"color": style.INK, "linestyle": ":", "linewidth": 1.2, "zorder": 4}
_BAND = style.ENVELOPES["credible"]
_TOP = 0.85
"""Inches above the panels, for the legend and the heading."""


def courses(result: Scenarios, quantity: str) -> Figure:
    """A panel for each schedule, all on one scale."""
    horizon, count = result.horizon, len(result.plans)
    columns = count if count < 3 else 2 if count == 4 else 3
    fig, axes = style.figure(
        count, columns, panel_height=2.1, gaps=(0.8, 0.7), margins=(0.72, 0.2, _TOP, 0.45)
    )
    curves = result.envelopes[result.envelopes["quantity"] == quantity]
    seen = reported(horizon.setup)[quantity].loc[pd.Timestamp(horizon.date_of(-horizon.days)) :]
    x = date2num(seen.index)
    capacity = result.capacity if quantity == "active" else None
    bottom, top, log = _range(curves, seen.loc[: pd.Timestamp(horizon.today)], capacity)
    for ax, plan in zip(axes, result.plans, strict=True):
        style.count_axis(ax, log=log)
        ax.set(xlim=(x[0], date2num(horizon.end)), ylim=(bottom, top))
        ax.set_autoscale_on(False)
        style.date_axis(ax, 4)
        style.y_label(ax, wording.quantity_label(quantity) + ", log scale" * log)
        style.title(ax, style.plain(plan.name, 100 // columns))
        _draw(ax, curves[curves["schedule"] == plan.name], bottom / 10 if log else -top)
        ax.add_line(Line2D(x, seen.where(seen > 0), **_REPORTS))
        mark_end_of_training(ax, date2num(horizon.today))
        mark_lockdowns(ax, horizon.lockdowns(plan))
        if capacity is not None:
            ax.axhline(capacity, **_CAPACITY)
    handles: list[Artist] = [
        Line2D([], [], label="reports", **_REPORTS),
        Patch(color=_BAND.colour, alpha=_BAND.fill, linewidth=0, label="median and 95% band"),
        *(
            Line2D([], [], label=f"bounds, {label(result, name)}", **edge(name))
            for name in result.guarantees
        ),
        lockdown_handle(),
    ]
    return _headed(fig, result, handles, capacity)


def trade_off(result: Scenarios) -> Figure:
    """For each criterion, the lowest capacity that so many strict days can keep to."""
    assert result.capacity is not None
    fig, (ax,) = style.figure(width=8.5, panel_height=3, margins=(0.72, 0.2, _TOP - 0.15, 0.55))
    heights, days = np.r_[result.frontier["ceiling"], result.capacity], result.horizon.days
    log = bool(heights.max() > 5 * heights.min() > 0)
    style.count_axis(ax, log=log, ticks=7)
    handles: list[Artist] = []
    for name, steps in result.frontier.groupby("criterion", sort=False):
        envelope = "credible" if name == "probability" else str(name)
        x, y = steps["strict_days"].to_numpy(), steps["ceiling"].to_numpy()
        text = "guarantee, " * (name != "probability") + label(result, str(name))
        handles += ax.step([*x, days], [*y, y[-1]], where="post", label=text, **edge(envelope))
        if len(under := np.flatnonzero(y <= result.capacity)):
            look = style.ENVELOPES[envelope]
            ax.plot(x[under[0]], y[under[0]], look.marker, color=look.colour, zorder=5)
    ax.axhline(result.capacity, **_CAPACITY)
    ax.set_xlabel(f"Strict days allowed, of {days}", size=style.SMALL, color=style.INK)
    style.y_label(ax, "Highest active cases" + ", log scale" * log)
    return _headed(fig, result, handles, result.capacity)


def _range(
    curves: pd.DataFrame, seen: pd.Series, capacity: float | None
) -> tuple[float, float, bool]:
    """The y range, and whether it is logarithmic. It may cut off a decline, but never a rise."""
    band = curves[curves["envelope"] == "credible"]
    now = max(band["middle"].iloc[0], 1.0)
    top = np.nanmax([curves["upper"].max(), seen.max(), capacity or 0, 4])
    if top <= 4 * now or top <= 3 * seen.max():
        return 0.0, 1.05 * top, False
    bottom = min(max(band["lower"].min(), now / 100, 1), now / 3, capacity or np.inf)
    return bottom / 1.3, 1.3 * top, True


def _draw(ax: Axes, curves: pd.DataFrame, floor: float) -> None:
    for name, rows in curves.groupby("envelope", sort=False):
        x = date2num(rows["date"].to_numpy())
        lower, middle, upper = rows[["lower", "middle", "upper"]].clip(lower=floor).to_numpy().T
        if name == "credible":
            fill(ax, x, lower, upper, _BAND.colour, _BAND.fill)
            ax.add_line(Line2D(x, middle, **edge("credible")))
        else:
            ax.add_line(Line2D(np.r_[x, np.nan, x], np.r_[lower, np.nan, upper], **edge(str(name))))


def _headed(
    fig: Figure, result: Scenarios, handles: list[Artist], capacity: float | None
) -> Figure:
    if capacity is not None:
        handles = [*handles, Line2D([], [], label="capacity", **_CAPACITY)]
    style.legend(fig, handles)
    fig.text(
        0.5,
        1 - 0.45 / fig.get_figheight(),
        style.plain(subject(result), 200),
        ha="center",
        size=style.NORMAL,
        weight="bold",
        color=style.VERMILION if result.failures else style.INK,
    )
    return fig
