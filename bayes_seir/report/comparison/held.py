"""Figures of what held the data: every envelope's share, and each week's new counts."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.dates import date2num
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import PercentFormatter

from bayes_seir.report import envelopes, style, wording
from bayes_seir.report.comparison.evidence import PAPERS, Evidence, coverages
from bayes_seir.runs.store import StoredFit


def coverage_figure(evidence: Evidence) -> Figure | None:
    """A panel for each quantity, new counts last, with a row for each envelope."""
    if not any(fit.status == "ok" for fit in evidence.finished):
        return None
    simulated = evidence.mostly_simulated
    panels = {}
    for scores, prefix in ((evidence.scores, ""), (evidence.new_scores, "new_")):
        rows = scores[(scores["simulated"] == simulated) & (scores["days"] > 0)]
        for quantity, own in rows.groupby("quantity", sort=False):
            if len(shares := coverages(own)):
                label = wording.quantity_label(f"{prefix}{quantity}")
                panels[f"{label}, weekly" if label in panels else label] = shares
    if not panels:
        return None
    drawn = {name for shares in panels.values() for name, _ in shares.index}
    names = [name for name in wording.ENVELOPES if name in drawn]
    looks = style.model_looks(evidence.models) | {"": style.Look(style.INK, marker="*")}
    fig, axes = style.figure(
        len(panels), panel_height=0.14 * len(names), margins=(1.45, 0.25, 0.44, 0.2), gaps=(0.3, 0)
    )
    marks = {}
    for ax, (label, shares) in zip(axes, panels.items(), strict=True):
        ax.axvline(0.95, color=style.GREY, linewidth=0.7)
        ax.hlines(range(len(names)), 0, 1, color=style.FAINT, linewidth=0.6, zorder=0)
        for model, own in shares.groupby(level=1, sort=False):
            look, rows = looks[str(model)], [names.index(name) for name, _ in own.index]
            marks[model] = style.dot(look, style.plain(str(model), 20) or "least squares")
            ax.add_line(marks[model]).set(data=(own.to_numpy(), rows), ms=5, clip_on=False)
        ax.set(xlim=(0, 1), ylim=(len(names) - 0.5, -0.5), yticks=[], xticks=[0, 0.5, 0.95])
        ax.xaxis.set_major_formatter(PercentFormatter(1))
        style.title(ax, wording.region_label(style.plain(label, 20), simulated and ax is axes[0]))
    axes[0].set_yticks(range(len(names)), [wording.ENVELOPES[name] for name in names])
    style.legend(fig, list(marks.values()))
    return fig


def new_counts_figure(fits: Sequence[StoredFit]) -> Figure | None:
    """One region's weeks, with each model's predictive band and own box side by side."""
    rows = pd.concat([fit.table("new_counts") for fit in fits])
    if rows.empty:
        return None
    looks = style.model_looks(rows["model"])
    quantities = rows.groupby("quantity", sort=False)
    fig, axes = style.figure(
        len(quantities), panel_height=2.1, margins=envelopes.MARGINS, gaps=envelopes.GAPS
    )
    for ax, (quantity, own) in zip(axes, quantities, strict=True):
        _plot_weeks(ax, own, looks)
        label, days = wording.quantity_label(f"new_{quantity}"), own["days"].iloc[0]
        style.y_label(ax, f"{label} in {wording.counted(days, 'day')}, log scale")
    envelopes.name_panel(axes[0], rows.drop(columns="status"), "region")
    statuses = dict(zip(rows["model"], rows["status"], strict=True))
    labels = {name: wording.fit_label(style.plain(name, 20), statuses[name]) for name in looks}
    entries: list[Artist] = [
        Line2D([], [], color=looks[name].colour, lw=4, alpha=0.55, label=labels[name])
        for name in looks
    ]
    entries.append(Line2D([], [], color="black", label="reported"))
    if (rows["envelope"] == "own-box").any():
        entries.append(
            Line2D([], [], color=style.GREY, marker="|", ms=9, ls="", label="own-box bounds")
        )
    entries += [envelopes.handle(name) for name in PAPERS if (rows["envelope"] == name).any()]
    style.legend(fig, entries, 5)
    return fig


def _plot_weeks(ax: Axes, rows: pd.DataFrame, looks: dict[str, style.Look]) -> None:
    """One quantity's rows of `new_counts.csv`. Counts below 1 are drawn at 1."""
    span = rows["days"].iloc[0]
    ends = rows[["lower", "upper", "observed"]].clip(lower=1)
    rows = rows.assign(x=date2num(rows["date"].to_numpy()) + 0.5, **ends)
    weeks = rows.drop_duplicates("x")
    slot = span / (len(looks) + 0.6)
    for place, (model, look) in enumerate(looks.items()):
        own = rows[rows["model"] == model]
        for name, shift, width, alpha in (
            ("predictive", 0.65, 3.5, 0.55),
            ("own-box", 1.05, 0.9, 1),
        ):
            part = own[own["envelope"] == name]
            x = part["x"] - span + slot * (place + shift)
            ax.vlines(x, part["lower"], part["upper"], color=look.colour, lw=width, alpha=alpha)
    for name in PAPERS:
        part, look = rows[rows["envelope"] == name].drop_duplicates("x"), style.ENVELOPES[name]
        x = np.tile(part["x"], 2)
        heights = np.r_[part["lower"], part["upper"]]
        ax.hlines(heights, x - span, x, color=look.colour, linestyle=look.line, lw=1)
    ax.hlines(weeks["observed"], weeks["x"] - span, weeks["x"], color="black", lw=1.4)
    style.count_axis(ax, log=True)
    known = weeks["observed"].fillna(weeks["middle"].clip(lower=1))
    lowest = max(min(rows["lower"].min(), known.min()), known.min() / 30)
    highest = min(max(rows["upper"].max(), known.max()), known.max() * 30)
    ax.set(xlim=(weeks["x"].min() - span, weeks["x"].max()), ylim=(lowest / 1.3, highest * 1.3))
    style.date_axis(ax, 4)
    envelopes.mark_end_of_training(ax, weeks.loc[weeks["held_out"], "x"].min() - span - 0.5)
