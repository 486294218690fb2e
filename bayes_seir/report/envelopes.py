"""Bands and bounds drawn over the reports, from the columns of `envelopes.csv`."""

from collections.abc import Sequence
from itertools import zip_longest
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.dates import date2num
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, Polygon, Rectangle

from bayes_seir.arrays import Floats
from bayes_seir.errors import InputError
from bayes_seir.report import style, wording

Lockdowns = Sequence[Sequence[Any]]
"""The first and last date of each strict period."""

_Line = dict[str, Any]
_DOTS: _Line = {"linestyle": "", "marker": "o", "markeredgewidth": 0, "zorder": 5}
TRAINING: _Line = _DOTS | {"color": "#8a939c", "markersize": 2.8, "label": "training report"}
HELD_OUT: _Line = _DOTS | {"color": "black", "markersize": 3.0, "label": "held-out report"}
_TRUTH: _Line = {"color": style.PURPLE, "linewidth": 1.4, "zorder": 4}
_LOCKDOWN = "#b9a77c"

MARGINS, GAPS = (0.72, 0.2, 0.8, 0.42), (0.78, 0.68)
"""Room for two rows of legend, and for a label on each panel's y axis."""

_LOG_FROM = 3.0
"""Envelopes that rise this many times above the reports would flatten them on a linear scale."""
_REACH = 100.0
"""An axis reaches at most this factor beyond the reports."""


def plot_envelopes(
    envelopes: pd.DataFrame,
    quantity: str = "active",
    ax: Axes | None = None,
    *,
    lockdowns: Lockdowns = (),
) -> Axes:
    """One panel that stands alone, with a legend, and a title that carries any warning.

    `envelopes` are one region and model's rows of `envelopes.csv`. With no `ax`, the figure is new.
    """
    rows = _rows_of(envelopes, quantity)
    ax = ax or style.figure(width=7.5, panel_height=3.6, margins=(0.8, 0.15, 0.35, 0.45))[1][0]
    draw_panel(ax, rows, quantity, lockdowns)
    ax.legend(handles=handles([rows], lockdowns), fontsize=style.SMALL, framealpha=0.7)
    name_panel(ax, rows, "region", "model")
    return ax


def draw_panel(
    ax: Axes,
    fit: pd.DataFrame,
    quantity: str,
    lockdowns: Lockdowns = (),
    history: int | None = None,
) -> None:
    """One quantity of a fit's rows: its reports, bands and bounds, and the truth if it is known.

    `history` is how many of the last training days to show; by default, all. The scale is
    logarithmic only where envelopes and reports dwarf each other.
    """
    rows = _rows_of(fit, quantity)
    rows = rows.assign(x=date2num(pd.to_datetime(rows["date"]).to_numpy()))
    if history is not None and rows["held_out"].any():
        rows = rows[rows["x"] >= rows.loc[rows["held_out"], "x"].min() - history]
    days = rows.drop_duplicates("x").sort_values("x")
    bottom, top, log = _limits(rows, days)
    ax.set(xlim=(days["x"].min() - 0.5, days["x"].max() + 0.5), autoscale_on=False)
    style.count_axis(ax, log=log)
    ax.set_ylim(bottom, top)
    style.date_axis(ax, 4)

    # Far outside the axes a curve's exact height no longer matters, and 0 has no logarithm.
    limits = (bottom / 10 if log else -top, top * 100)
    for name, envelope in rows.groupby("envelope", sort=False):
        _draw(ax, str(name), envelope, limits)
    for chosen, look in ((~days["held_out"], TRAINING), (days["held_out"], HELD_OUT)):
        ax.add_line(Line2D(days["x"][chosen], days["observed"][chosen], **look))
    if _has_truth(days):
        ax.add_line(Line2D(days["x"], days["truth"].clip(*limits), **_TRUTH))
    if days["held_out"].any():
        # Where reports are days apart, the training ends with its last one.
        ends = days["x"][days["held_out"]].min() - 1, days["x"][~days["held_out"]].max()
        mark_end_of_training(ax, np.fmin(*ends))
    mark_lockdowns(ax, lockdowns)
    style.y_label(ax, style.plain(wording.quantity_label(quantity), 24) + ", log scale" * log)
    _note_overflow(ax, rows[rows["held_out"]], style.unit_of(days["observed"]))


def envelope_figure(
    envelopes: pd.DataFrame, *, lockdowns: Lockdowns = (), history: int | None = None
) -> Figure:
    """The quantities across, and a row for each fit in `envelopes`."""
    keys = [key for key in ("region", "model") if key in envelopes]
    fits = [rows for _, rows in envelopes.groupby(keys, sort=False)] if keys else [envelopes]
    quantities = wording.in_order(envelopes["quantity"])
    if not quantities:
        raise InputError("There are no envelopes to draw.")
    columns, places = style.wrapped(len(quantities))
    height = 2.6 if len(fits) * places == columns else 1.85
    fig, axes = style.figure(
        len(fits) * places,
        columns,
        panel_height=height,
        margins=MARGINS,
        gaps=GAPS,
    )
    for row, rows in enumerate(fits):
        panels = axes[row * places : (row + 1) * places]
        for ax, quantity in zip_longest(panels, quantities):
            if (rows["quantity"] == quantity).any():
                draw_panel(ax, rows, quantity, lockdowns, history)
            else:
                ax.set_axis_off()
        name_panel(next(ax for ax in panels if ax.axison), rows, "region", "model")
    style.legend(fig, handles(fits, lockdowns), 5)
    return fig


def name_panel(ax: Axes, rows: pd.DataFrame, *keys: str) -> None:
    """Title a panel by the `region` or `model` of its rows, with any warning that they carry."""
    first = rows.iloc[0]
    status = first.get("status", "ok")
    names = {key: style.plain(first[key], 28) for key in keys if key in first}
    if "region" in keys:
        simulated = bool(first.get("simulated", False)) or _has_truth(rows)
        names["region"] = wording.region_label(names.get("region", ""), simulated).strip()
    text = ", ".join(filter(None, (names.get(key) for key in keys)))
    style.title(ax, wording.fit_label(text, status).strip(), warning=status != "ok")


def handles(fits: Sequence[pd.DataFrame], lockdowns: Lockdowns) -> list[Artist]:
    """Legend entries for all that is drawn of these fits."""
    drawn = {name for rows in fits for name in rows["envelope"].unique()}
    entries: list[Artist] = [Line2D([], [], **TRAINING), Line2D([], [], **HELD_OUT)]
    entries += [handle(name) for name in style.ENVELOPES if name in drawn]
    if any(map(_has_truth, fits)):
        entries.append(Line2D([], [], label="true course (simulated)", **_TRUTH))
    return [*entries, lockdown_handle()] if len(lockdowns) else entries


def handle(name: str) -> Artist:
    look, label = style.ENVELOPES[name], wording.ENVELOPES[name]
    if look.fill:
        return Patch(
            color=look.colour,
            alpha=look.fill,
            linewidth=0,
            label=f"95% {label}" + ", median" * (name == "credible"),
        )
    return Line2D([], [], label=label, **edge(name))


def edge(envelope: str) -> _Line:
    look = style.ENVELOPES[envelope]
    return {"color": look.colour, "linestyle": look.line, "linewidth": 1.2}


def lockdown_handle() -> Artist:
    return Line2D([], [], color=_LOCKDOWN, linewidth=4, solid_capstyle="butt", label="lockdown")


def mark_end_of_training(ax: Axes, last_day: float) -> None:
    along = ax.get_xaxis_transform()
    ax.add_artist(Line2D([last_day + 0.5] * 2, [0, 1], transform=along, color=style.GREY, lw=0.6))


def mark_lockdowns(ax: Axes, lockdowns: Lockdowns) -> None:
    """A bar along the date axis under each."""
    along = ax.get_xaxis_transform()
    for period in lockdowns:
        first, last = date2num(np.array(period, dtype="datetime64[D]"))
        bar = Rectangle((first - 0.5, 0), last - first + 1, 0.025, transform=along)
        ax.add_artist(bar).set(color=_LOCKDOWN, linewidth=0)


def fill(ax: Axes, x: Floats, lower: Floats, upper: Floats, colour: str, alpha: float) -> None:
    """`fill_between` without its bookkeeping, for axes whose limits are already set."""
    known = np.isfinite(lower + upper)
    outline = np.vstack([np.c_[x, lower][known], np.c_[x, upper][known][::-1]])
    if len(outline):
        ax.add_artist(Polygon(outline, color=colour, alpha=alpha, linewidth=0, zorder=1 + alpha))


def _draw(ax: Axes, name: str, envelope: pd.DataFrame, limits: tuple[float, float]) -> None:
    look = style.ENVELOPES[name]
    x, held_out = envelope["x"].to_numpy(), envelope["held_out"].to_numpy()
    lower, middle, upper = (
        envelope[end].to_numpy(float).clip(*limits) for end in ("lower", "middle", "upper")
    )
    if not look.fill:
        edges = np.r_[x, np.nan, x], np.r_[lower, np.nan, upper]
        ax.add_line(Line2D(*edges, zorder=3 + (name == "published") / 2, **edge(name)))
        return
    # The forecast restarts from the last reports, so it is not joined to the training fit.
    for part, strength in ((~held_out, 0.55), (held_out, 1.0)):
        if part.any():
            # Half a day more on each side closes the gap, and keeps a single day visible.
            index = np.pad(np.flatnonzero(part), 1, mode="edge")
            span = x[index] + np.r_[-0.5, np.zeros(part.sum()), 0.5]
            fill(ax, span, lower[index], upper[index], look.colour, look.fill * strength)
    if name == "credible":
        ax.add_line(Line2D(x[held_out], middle[held_out], color=look.colour, linewidth=1, zorder=2))


def _note_overflow(ax: Axes, ahead: pd.DataFrame, unit: float) -> None:
    bottom, top = ax.get_ylim()
    lowest, highest = ahead["lower"].min(), ahead["upper"].max()
    ends = [f"down to {style.short_number(lowest // unit * unit, 2)}"] if lowest < bottom else []
    ends += [f"up to {style.short_number(highest, 2)}"] if highest > top else []
    if ends:
        note = "off scale:\n" + "\n".join(ends)
        ax.text(0.02, 0.99, note, transform=ax.transAxes, va="top", size=7.5, zorder=7)


def _limits(rows: pd.DataFrame, days: pd.DataFrame) -> tuple[float, float, bool]:
    """The y range, which holds every report, and the forecasts as far as they stay within reach."""
    ahead = rows[rows["held_out"]] if rows["held_out"].any() else rows
    reports = days["observed"].to_numpy(float)
    unit = style.unit_of(reports)
    if not (reports > 0).any():
        reports = np.r_[reports, rows["middle"].to_numpy(float), 1.0]
    positive = reports[reports > 0]
    peak = np.fmax(positive.max(), days["truth"].max() if "truth" in days else np.nan)
    ceiling, floor = ahead["upper"].max(), ahead["lower"].min()
    highest = max(min(np.fmax(ceiling, peak), _REACH * peak), 4 * unit)
    if highest > _LOG_FROM * max(peak, 10 * unit) or ceiling < peak / _LOG_FROM**2:
        lowest = max(np.fmin(floor, positive.min()), min(positive[-1] / 10, positive.min()), unit)
        margin = (highest / lowest) ** 0.06 * 1.02
        return lowest / margin, highest * margin, True
    lowest = np.fmin(max(floor, 0), np.nanmin(reports))
    margin = 0.07 * max(highest - lowest, 4 * unit)
    return (0.0 if 0 <= lowest < highest / 4 else lowest - margin), highest + margin, False


def _rows_of(envelopes: pd.DataFrame, quantity: str) -> pd.DataFrame:
    for key in ("region", "model"):
        if key in envelopes and envelopes[key].nunique() > 1:
            raise InputError(f"These envelopes are of more than one {key}. Select one to draw.")
    rows = envelopes[envelopes["quantity"] == quantity]
    if rows.empty:
        there = ", ".join(envelopes["quantity"].unique()) or "none"
        raise InputError(f"There are no envelopes of {quantity!r}. The quantities are: {there}.")
    return rows


def _has_truth(rows: pd.DataFrame) -> bool:
    return "truth" in rows and bool(rows["truth"].notna().any())
