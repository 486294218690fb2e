"""Many small panels on one figure, without the cost of Matplotlib's axes.

A fit's checks have about thirty panels and seventy labels, most of which recur from fit to fit.
So there are no axes and ticks here, and the labels' outlines are kept and drawn as one shape.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.lines import Line2D
from matplotlib.patches import PathPatch, Polygon
from matplotlib.path import Path
from matplotlib.textpath import TextPath

from bayes_seir.arrays import Floats
from bayes_seir.report import style

Range = tuple[float, float]


class Sheet:
    """A figure on which places are given in inches from the top left corner."""

    def __init__(self, width: float, height: float) -> None:
        self.figure = style.blank(width, height)
        self.height = height
        self._rules: list[Any] = []
        self._letters: list[Path] = []

    def panel(self, box: Sequence[float], x: Range, y: Range) -> "Panel":
        """`box` is left, top, width and height; `x` and `y` are the values at its edges."""
        left, top, width, height = box
        bottom = self.height - top - height
        self.rule([(left, bottom), (left + width, bottom)])
        return Panel(self, (left, bottom), (width, height), x, y)

    def text(
        self,
        x: float,
        y: float,
        text: str,
        size: float = 8,
        *,
        align: float = 0.0,
        bold: bool = False,
        upright: bool = False,
    ) -> None:
        """One line with its baseline at `y`. `align` is 0 for left, 0.5 for centre, 1 for right."""
        outline = _outline(style.plain(text, 120), bold)
        points = np.asarray(outline.vertices)
        points = points - (align * points[:, 0].max(initial=0), 0)
        points = points[:, ::-1] * (-1, 1) if upright else points
        self._letters.append(Path(points * size / 72 + (x, self.height - y), outline.codes))

    def rule(self, points: Any) -> None:
        self._rules.append(points)

    def add(self, artist: Any) -> None:
        artist.set_transform(self.figure.dpi_scale_trans)
        self.figure.add_artist(artist)

    def finished(self) -> Figure:
        self.add(LineCollection(self._rules, colors=style.GREY, linewidths=0.6))
        letters = Path.make_compound_path(*self._letters)
        self.add(PathPatch(letters, facecolor=style.INK, linewidth=0, snap=False))
        return self.figure


@lru_cache(maxsize=1024)
def _outline(text: str, bold: bool) -> Path:
    font = FontProperties(weight="bold" if bold else "normal")
    with style.any_script():
        outline = TextPath((0, 0), text.strip() or "-", size=1, prop=font)
    return Path(outline.vertices, outline.codes)


@dataclass(frozen=True)
class Panel:
    """Linear scales over a rectangle. What lies outside it is drawn on its edge."""

    sheet: Sheet
    corner: tuple[float, float]
    size: tuple[float, float]
    x: Range
    y: Range

    def line(self, x: Any, y: Any, colour: str, **look: Any) -> None:
        look.setdefault("linewidth", 1)
        self.sheet.add(Line2D(*self._place(x, y).T, color=colour, **look))

    def dots(self, x: Any, y: Any, colour: str, size: float, **look: Any) -> None:
        look |= {"linestyle": "", "marker": "o", "markersize": size, "markeredgewidth": 0}
        self.line(x, y, colour, **look)

    def fill(self, x: Floats, lower: Any, upper: Any, colour: str, alpha: float = 1.0) -> None:
        outline = np.vstack([self._place(x, lower), self._place(x, upper)[::-1]])
        self.sheet.add(Polygon(outline, facecolor=colour, alpha=alpha, linewidth=0))

    def label(self, text: str, **look: Any) -> None:
        self._text(self.corner[0], self.corner[1] + self.size[1] + 0.05, text, **look)

    def x_ticks(self, ticks: Iterable[tuple[float, str]]) -> None:
        for value, text in ticks:
            x, y = self._place(value, self.y[0])[0]
            self.sheet.rule([(x, y), (x, y - 0.035)])
            self._text(x, y - 0.15, text, align=0.5, size=7.5)

    def y_ticks(self, ticks: Iterable[tuple[float, str]]) -> None:
        for value, text in ticks:
            x, y = self._place(self.x[0], value)[0]
            self.sheet.rule([(x, y), (x - 0.035, y)])
            self._text(x - 0.06, y - 0.035, text, align=1, size=7.5)

    def _text(self, x: float, y: float, text: str, **look: Any) -> None:
        self.sheet.text(x, self.sheet.height - y, text, **look)

    def _place(self, x: Any, y: Any) -> Floats:
        points = np.column_stack(np.broadcast_arrays(np.atleast_1d(x), y))
        low, high = np.transpose([self.x, self.y])
        shares = (points - low) / np.where(high > low, high - low, 1)
        return np.add(self.corner, shares.clip(0, 1) * self.size)
