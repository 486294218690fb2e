"""Each scenario's course, and the strict days that each capacity takes."""

from collections.abc import Sequence
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.dates import date2num
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from bayes_seir.evaluation.comparison.envelopes import quantities_of
from bayes_seir.evaluation.scenarios.study import Lockdowns, Scenarios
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


def overlay(result: Scenarios, quantity: str) -> Figure:
    """Every scenario's median and band in one panel, under the names that the user gave."""
    rows = -(-(len(result.scenarios) + 2) // 3)
    margins = (0.72, 0.25, 0.4 + 0.2 * rows, 0.45)
    fig, (ax,) = style.figure(width=6.5, panel_height=2.9, margins=margins)
    bands = result.envelopes.query("quantity == @quantity and envelope == 'credible'")
    floor, handles = _frame(ax, result, quantity, bands), []
    looks = zip(cycle((style.GREY, *style.PALETTE[:-1])), ["-"] * 7 + ["--"] * 99, strict=False)
    for (name, own), (colour, line) in zip(
        bands.groupby("scenario", sort=False), looks, strict=False
    ):
        x, (lower, middle, upper) = _curves(own, floor)
        fill(ax, x, lower, upper, colour, 0.18)
        label = style.plain(str(name), 26)
        handles.append(ax.add_line(Line2D(x, middle, color=colour, ls=line, lw=1.6, label=label)))
    handles += _reports_handle(result, quantity)
    return _headed(fig, result, handles, result.capacities.get(quantity), rows)


def courses(result: Scenarios, quantity: str) -> Figure:
    """A panel for each scenario, with its bounds, all on one scale."""
    count, margins = len(result.scenarios), (0.72, 0.25, 0.8, 0.45)
    fig, axes = style.figure(
        count, min(count, 2), width=7.5, panel_height=1.9, gaps=(0.8, 0.7), margins=margins
    )
    curves = result.envelopes[result.envelopes["quantity"] == quantity]
    for ax, (name, scenario) in zip(axes, result.scenarios.items(), strict=True):
        floor = _frame(ax, result, quantity, curves)
        style.title(ax, style.plain(name, 40))
        _draw(ax, curves[curves["scenario"] == name], floor)
        if scenario.schedule:
            horizon = result.horizon
            mark_lockdowns(ax, horizon.setup.lockdowns(scenario.schedule, horizon.last_day))
    handles: list[Artist] = [
        *_reports_handle(result, quantity),
        Patch(color=_BAND.colour, alpha=_BAND.fill, linewidth=0, label="median and 95% band"),
        *(
            Line2D([], [], label=f"bounds, {label(result, name)}", **edge(name))
            for name in result.guarantees
        ),
        *[lockdown_handle()] * isinstance(result, Lockdowns),
    ]
    return _headed(fig, result, handles, result.capacities.get(quantity), 2)


def trade_off(result: Lockdowns) -> Figure:
    """For each criterion, the lowest capacity that so many strict days can keep to."""
    assert result.capacity is not None
    fig, (ax,) = style.figure(width=6.5, panel_height=3, margins=(0.72, 0.2, 0.8, 0.55))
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
    return _headed(fig, result, handles, result.capacity, 2)


def _frame(ax: Axes, result: Scenarios, quantity: str, curves: pd.DataFrame) -> float:
    """The axes, the reports and the capacity. Gives the height below which nothing shows."""
    horizon, capacity = result.horizon, result.capacities.get(quantity)
    seen = _reports(result, quantity)
    first = max(horizon.start - (horizon.days if len(seen) else horizon.days // 20), 0)
    seen = seen.loc[horizon.setup.counts.dates[first] :]
    bottom, top, log = _range(curves, seen.loc[: pd.Timestamp(horizon.today)], capacity)
    style.count_axis(ax, log=log)
    ends = date2num([horizon.setup.counts.dates[first].date(), horizon.end])
    ax.set(xlim=ends, ylim=(bottom, top), autoscale_on=False)
    style.date_axis(ax, 6)
    daily = " a day" * (horizon.quantities[quantity].kind == "flow")
    style.y_label(
        ax, style.plain(wording.quantity_label(quantity), 24) + daily + ", log scale" * log
    )
    ax.add_line(Line2D(date2num(seen.index), seen.where(seen > 0), **_REPORTS))
    mark_end_of_training(ax, date2num(horizon.today))
    if capacity is not None:
        ax.axhline(capacity, **_CAPACITY)
    return bottom / 10 if log else -top


def _reports(result: Scenarios, quantity: str) -> pd.Series:
    """By date, and for each day that a count covers; empty if the quantity is not observed."""
    setup, output = result.horizon.setup, result.horizon.quantities[quantity]
    for own in quantities_of(setup, result.horizon.model) if output.observed else ():
        if own.series == output.source:
            return pd.Series(own.observed / (own.last - own.first), setup.counts.dates[own.last])
    return pd.Series(np.nan, setup.counts.dates[:0])


def _reports_handle(result: Scenarios, quantity: str) -> list[Line2D]:
    return [Line2D([], [], label="reports", **_REPORTS)] * bool(len(_reports(result, quantity)))


def _curves(rows: pd.DataFrame, floor: float) -> tuple[Any, Any]:
    ends = rows[["lower", "middle", "upper"]].clip(lower=floor).to_numpy().T
    return date2num(rows["date"].to_numpy()), ends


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
        x, (lower, middle, upper) = _curves(rows, floor)
        if name == "credible":
            fill(ax, x, lower, upper, _BAND.colour, _BAND.fill)
            ax.add_line(Line2D(x, middle, **edge("credible")))
        else:
            ax.add_line(Line2D(np.r_[x, np.nan, x], np.r_[lower, np.nan, upper], **edge(str(name))))


def _headed(
    fig: Figure, result: Scenarios, handles: Sequence[Artist], capacity: float | None, rows: int
) -> Figure:
    """Under a legend of so many `rows`."""
    if capacity is not None:
        handles = [*handles, Line2D([], [], label="capacity", **_CAPACITY)]
    style.legend(fig, handles, 3)
    fig.text(
        0.5,
        1 - (0.17 + 0.19 * rows) / fig.get_figheight(),
        style.plain(subject(result), 200),
        ha="center",
        size=style.NORMAL,
        weight="bold",
        color=style.VERMILION if result.failures else style.INK,
    )
    return fig
