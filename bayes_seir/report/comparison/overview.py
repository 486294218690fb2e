"""Figures across regions. Each gives None if the fits that it is given have nothing for it."""

from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.dates import date2num
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from bayes_seir.evaluation.forecasting.rates import informed
from bayes_seir.report import envelopes, style, wording
from bayes_seir.report.comparison.evidence import leading_quantity
from bayes_seir.runs.store import StoredFit, equations_of

LEAD_IN = 14
"""Training days in the small multiples: more would leave no room to tell five envelopes apart."""

_FOREST = {
    "r0": "Reproduction R₀",
    "r_now": "R at end of training",
    "gamma": "Removal γ, a day",
    "sigma": "Onset σ, a day",
    "period": "Period of β(t), days",
}


def first_pair(fits: Sequence[StoredFit], model: str | None, bounds: str) -> tuple[str | None, str]:
    """The model and the bounds that most regions have, these if it is a tie. No bounds is ""."""
    had: Counter[tuple[str | None, str]] = Counter(
        (fit.model, name) for fit in fits for name in fit.record["bounds"]["envelopes"]
    )
    pairs = product((bounds, *wording.BOUNDS), (model, *(fit.model for fit in fits)))
    return max(((m, b) for b, m in pairs), key=lambda pair: had[pair]) if had else (model, "")


def opening(fits: Sequence[StoredFit], bounds: str) -> Figure | None:
    """One model's reports, credible band and `bounds`: by region, or for one region by quantity."""
    tables = [fit.table("envelopes").drop(columns="truth", errors="ignore") for fit in fits]
    tables = [rows[rows["envelope"].isin(["credible", bounds])] for rows in tables]
    if len(fits) != 1:
        return small_multiples(fits, tables)
    history = max(LEAD_IN, 2 * fits[0].record["setup"]["settings"]["holdout"])
    return envelopes.envelope_figure(tables[0], lockdowns=lockdowns(fits[0]), history=history)


def small_multiples(
    fits: Sequence[StoredFit], tables: Sequence[pd.DataFrame] = ()
) -> Figure | None:
    """The held-out days, a panel for each fit's leading quantity, of all envelopes or `tables`."""
    if not fits:
        return None
    fig, axes = _grid(len(fits), envelopes.MARGINS)
    tables = tables or [fit.table("envelopes") for fit in fits]
    for fit, rows, ax in zip(fits, tables, axes, strict=True):
        envelopes.draw_panel(ax, rows, leading_quantity([fit]), lockdowns(fit), LEAD_IN)
        envelopes.name_panel(ax, rows, "region", *["model"] * _several_models(fits))
    style.legend(fig, envelopes.handles(tables, [p for fit in fits for p in lockdowns(fit)]), 5)
    return fig


def widths(fits: Sequence[StoredFit]) -> Figure | None:
    """The width of each kind of bounds over the credible band's, by horizon."""
    quantity, tables = leading_quantity(fits), [fit.table("widths") for fit in fits]
    tables = [rows[(rows["quantity"] == quantity) & (rows["width_ratio"] > 0)] for rows in tables]
    names = [n for n in wording.BOUNDS if any((rows["envelope"] == n).any() for rows in tables)]
    if not names:
        return None
    legend_rows = -(-len(fits) // 3)
    margins = (0.7, 0.15, 0.35 + 0.19 * legend_rows, 0.5)
    fig, axes = style.figure(len(names), panel_height=2.2, margins=margins, gaps=(0.5, 0))
    ratios = pd.concat(tables)["width_ratio"]
    lines = {}
    for name, ax in zip(names, axes, strict=True):
        for index, (fit, rows) in enumerate(zip(fits, tables, strict=True)):
            turn, colour = divmod(index, len(style.PALETTE))
            curve = rows[rows["envelope"] == name]
            (lines[index],) = ax.plot(
                curve["horizon"].to_numpy(),
                curve["width_ratio"].to_numpy(),
                color=style.PALETTE[colour],
                linestyle=("-", "--", ":")[turn % 3],
                linewidth=1.3,
                marker="o" if len(curve) == 1 else "",
                label=_line_label(fit, _several_models(fits)),
            )
        ax.axhline(1, color=style.INK, linewidth=0.7)
        style.count_axis(ax, log=True)
        ax.set_ylim(ratios.min() / 1.2, ratios.max() * 1.2)
        ax.set_xlabel("Days after the last training day", size=style.SMALL)
        style.title(ax, wording.ENVELOPES[name].capitalize())
    axes[0].set_ylabel("Width ÷ credible band's", size=style.SMALL)
    style.legend(fig, list(lines.values()), 3)
    return fig


def forest(fits: Sequence[StoredFit]) -> Figure | None:
    """Medians and 95% intervals of the parameters that mean the same in every region."""
    if not fits:
        return None
    table = pd.concat([fit.table("parameters") for fit in fits])
    names = [name for name in _FOREST if (table["parameter"] == name).any()]
    # A model file may call its parameters anything.
    names = names or list(table["parameter"].unique()[: len(_FOREST)])
    if not names:
        return None
    labels = {fit.region: region_name(fit) for fit in fits}
    looks = style.model_looks(fit.model for fit in fits)
    offsets = dict(zip(looks, (np.arange(len(looks)) + 1) / (len(looks) + 1) - 0.5, strict=True))
    places = {region: row for row, region in enumerate(labels)}
    table["y"] = table["region"].map(places) + table["model"].map(offsets)
    height = max(len(labels) * (0.16 + 0.09 * len(looks)), 1)
    titles = [_FOREST.get(name, name) for name in names]
    fig, axes = forest_panels(titles, list(labels.values()), len(names), height, across=0.25)
    for name, ax in zip(names, axes, strict=True):
        rows = table[table["parameter"] == name]
        for model, look in looks.items():
            intervals(ax, rows[rows["model"] == model], look)
        style.count_axis(ax, log=name != "r_now" and rows["lower"].min() > 0, along="x", ticks=4)
        if name in ("r0", "r_now"):
            ax.axvline(1, color=style.INK, linewidth=0.7, zorder=1)
        ax.autoscale_view()
        for row in range(1, len(labels), 2):
            ax.axhspan(row - 0.5, row + 0.5, color="#f4f6f8", linewidth=0, zorder=0)
    entries = [style.dot(look, style.plain(model, 20)) for model, look in looks.items()]
    style.legend(fig, entries + hollow_key(table))
    return fig


def forest_panels(
    titles: list[str], labels: list[str], columns: int, height: float, across: float
) -> tuple[Figure, list[Axes]]:
    """A panel for each title, with rows 0, 1, 2… from the top, which the left ones label."""
    margins = (0.25 + 0.075 * max(map(len, labels)), 0.2, 0.6, 0.3)
    fig, axes = style.figure(
        len(titles), columns, panel_height=height, margins=margins, gaps=(across, 0.6)
    )
    for title, ax in zip(titles, axes, strict=True):
        ax.set(ylim=(len(labels) - 0.5, -0.5), yticks=[])
        style.title(ax, style.plain(title))
    for ax in axes[::columns]:
        ax.set_yticks(range(len(labels)), labels)
    return fig, axes


def intervals(ax: Axes, rows: pd.DataFrame, look: style.Look) -> None:
    spans: Iterable[Any] = rows[["lower", "y", "upper", "y"]].to_numpy(float).reshape(-1, 2, 2)
    ax.add_collection(LineCollection(list(spans), colors=look.colour, linewidths=1.3))
    for status, part in rows.groupby("status"):
        dots = style.dot(look, hollow=status != "ok")
        dots.set_data(part["median"].to_numpy(), part["y"].to_numpy())
        ax.add_line(dots)


def hollow_key(rows: pd.DataFrame) -> list[Line2D]:
    """The legend's entry for the hollow dots of `intervals`, if there are any."""
    hollow = style.dot(style.Look(style.GREY), "unconverged", hollow=True)
    return [hollow] if (rows["status"] != "ok").any() else []


def reproduction(fits: Sequence[StoredFit]) -> Figure | None:
    """R(t), a panel for each fit that has it."""
    tables = ((fit, fit.table("rates")) for fit in fits)
    shown = [(fit, rows[informed(rows)]) for fit, rows in tables if informed(rows).sum() > 1]
    if not shown:
        return None
    several = _several_models([fit for fit, _ in shown])
    colour = style.PURPLE
    fig, axes = _grid(len(shown), (0.72, 0.2, 0.6, 0.42), height=1.4)
    for (fit, rows), ax in zip(shown, axes, strict=True):
        x = date2num(rows["date"].to_numpy())
        lower, middle, upper = (
            rows[f"reproduction_number{end}"].to_numpy() for end in ("_lower", "", "_upper")
        )
        ax.set(xlim=(x[0], x[-1]), ylim=(0, 1.05 * max(min(upper.max(), 2 * middle.max()), 1.5)))
        envelopes.fill(ax, x, lower, upper, colour, 0.35)
        ax.add_line(Line2D(x, middle, color=colour))
        ax.axhline(1, color=style.INK, linewidth=0.7)
        envelopes.mark_lockdowns(ax, lockdowns(fit))
        style.date_axis(ax, 4)
        style.count_axis(ax)
        style.y_label(ax, "R(t)")
        envelopes.name_panel(ax, rows, "region", *["model"] * several)
    entries = [
        Line2D([], [], color=colour, label="median"),
        Patch(color=colour, alpha=0.35, linewidth=0, label="95% credible band"),
    ]
    if any(lockdowns(fit) for fit, _ in shown):
        entries.append(envelopes.lockdown_handle())
    style.legend(fig, entries)
    return fig


def of_samples(fits: Sequence[StoredFit]) -> str:
    """For a caption: the units of any binomial series."""
    observed = (item for fit in fits for item in equations_of(fit.record).observe.items())
    return "".join({f" {name} is a share of {seen.of}.": 0 for name, seen in observed if seen.of})


def lockdowns(fit: StoredFit) -> envelopes.Lockdowns:
    return fit.record["setup"]["lockdowns"]


def _grid(panels: int, margins: Any, height: float = 1.8) -> tuple[Figure, list[Axes]]:
    return style.figure(
        panels,
        style.wrapped(panels)[0],
        width=style.WIDTH if panels > 1 else 8.5,
        panel_height=height * (1.5 if panels < 3 else 1),
        margins=margins,
        gaps=envelopes.GAPS,
    )


def region_name(fit: StoredFit, limit: int = 28) -> str:
    return wording.region_label(style.plain(fit.region, limit), fit.record["simulated"])


def _line_label(fit: StoredFit, with_model: bool) -> str:
    name = region_name(fit) + f", {style.plain(fit.model, 20)}" * with_model
    return wording.fit_label(name, fit.status)


def _several_models(fits: Sequence[StoredFit]) -> bool:
    return len({fit.model for fit in fits}) > 1
