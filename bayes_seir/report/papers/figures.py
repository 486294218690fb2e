"""Drawing the panels of the papers' figures."""

from collections.abc import Mapping, Sequence
from itertools import cycle

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from bayes_seir.evaluation.papers.panels import Panel
from bayes_seir.report import style

_COLOURS = {
    "S": style.BLUE,
    "E": style.ORANGE,
    "I": style.VERMILION,
    "R": style.GREEN,
    "D": style.INK,
    "p": style.PURPLE,
    "r": style.SKY,
    "fitted": style.VERMILION,
    "window": style.BLUE,
    "day": style.GREY,
}
_LOOKS: dict[str, dict] = {
    "lines": {"linewidth": 1.4},
    "points": {"linestyle": "", "marker": "o", "markersize": 2.6, "markeredgewidth": 0},
    "left_out": {
        "linestyle": "",
        "marker": "s",
        "markersize": 3,
        "markerfacecolor": "none",
        "markeredgewidth": 0.6,
    },
    "lower": {"linestyle": ":", "linewidth": 1.1},
    "upper": {"linestyle": "--", "linewidth": 1.0},
}
_KEYS = {"points": "data", "left_out": "left out", "lower": "lower bound", "upper": "upper bound"}


def plot_panel(ax: Axes, panel: Panel, colours: Mapping[str, str], ticks: int = 5) -> Axes:
    """One panel, with a colour for each of its curves' names."""
    dated = False
    for part, look in _LOOKS.items():
        table: pd.DataFrame = getattr(panel, part)
        dated |= isinstance(table.index, pd.DatetimeIndex)
        for name, curve in table.items():
            shown = curve.where(curve >= 1) if panel.log and panel.people else curve
            ax.plot(table.index, shown, color=colours[str(name)], **look)
    style.count_axis(ax, log=panel.log)
    if dated:
        style.date_axis(ax, ticks)
    style.title(ax, style.plain(panel.title))
    return ax


def draw(panels: Sequence[Panel], columns: int = 2) -> Figure:
    """The panels row by row, under one legend."""
    columns = min(columns, len(panels))
    fig, axes = style.figure(
        len(panels),
        columns,
        width=style.WIDTH if columns > 1 else 0.6 * style.WIDTH,
        panel_height=2.2 if columns < 4 else 1.2,
    )
    names = dict.fromkeys(str(n) for p in panels for part in _LOOKS for n in getattr(p, part))
    spare = cycle(style.PALETTE)
    colours = {name: _COLOURS.get(name) or next(spare) for name in names}
    for ax, panel in zip(axes, panels, strict=True):
        plot_panel(ax, panel, colours, ticks=max(3, 8 - columns))

    curves = dict.fromkeys(str(name) for panel in panels for name in panel.lines)
    handles = [Line2D([], [], color=colours[name], label=name) for name in curves]
    for part, label in _KEYS.items():
        if any(not getattr(panel, part).empty for panel in panels):
            handles.append(Line2D([], [], color=style.GREY, label=label, **_LOOKS[part]))
    style.legend(fig, handles)
    return fig
