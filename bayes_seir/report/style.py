"""One look for every figure: colours, axes and layout. Nothing here touches pyplot or rcParams."""

import unicodedata
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import cycle
from typing import Any, Literal

import numpy as np
from matplotlib import ticker
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.transforms import ScaledTranslation, offset_copy
from numpy.typing import ArrayLike

from bayes_seir.report.ticks import DateLabels, Few, date_ticks, log_ticks

# Okabe and Ito's colours, which stay apart under the common kinds of colour blindness.
BLUE, ORANGE, GREEN, VERMILION = "#0072b2", "#e69f00", "#009e73", "#d55e00"
PURPLE, SKY = "#cc79a7", "#56b4e9"
INK, GREY, FAINT = "#1c2229", "#66707a", "#e6e9ec"
PALETTE = (BLUE, VERMILION, GREEN, PURPLE, ORANGE, SKY, GREY)

WIDTH = 10.0
"""Inches: a figure as wide as the page."""
_PHONE = 4.2
"""Inches: a figure as wide as a phone."""
_HEADING = 0.3
"""Inches that a `heading` takes from the top margin."""
SMALL, NORMAL = 8.5, 9.5
"""Font sizes in points, for ticks and legends and for titles."""


@dataclass(frozen=True)
class Look:
    """How one envelope or model is drawn. `fill` is an opacity; at 0 only edges are drawn."""

    colour: str
    line: Any = "-"
    marker: str = "o"
    fill: float = 0.0

    def drawn(self, **more: Any) -> Line2D:
        """An empty line with its marker, for a legend."""
        return Line2D([], [], color=self.colour, marker=self.marker, **{"ls": self.line} | more)


# Bands are filled and bounds are outlined, so that they also differ in black and white.
ENVELOPES = {
    "credible": Look(BLUE, fill=0.5),
    "predictive": Look(SKY, marker="s", fill=0.3),
    "published": Look(ORANGE, (0, (4, 2)), "^"),
    "tight": Look(VERMILION, "-", "v"),
    "own-box": Look(INK, (0, (1, 1.2)), "P"),
    "posterior-box": Look(GREEN, (0, (5, 1.5, 1, 1.5)), "D"),
}
MODELS = {
    "seird": Look(BLUE, "-", "o"),
    "continuous": Look(VERMILION, "--", "s"),
    "periodic": Look(GREEN, "-.", "^"),
    "adaptive": Look(PURPLE, "-", "D"),
    "seir": Look(ORANGE, ":", "v"),
    "sir": Look(SKY, "--", "P"),
}
_LINES = (":", "-", "--", "-.")
_MARKERS = "X<>ph*dH8"


def model_looks(models: Iterable[str]) -> dict[str, Look]:
    """The look in `MODELS`; any other model gets a marker of its own, and a colour that is left."""
    names = list(dict.fromkeys(models))
    taken = [MODELS[name].colour for name in names if name in MODELS]
    colours = sorted((INK, *PALETTE), key=taken.__contains__)
    spare = map(Look, cycle(colours), cycle(_LINES), cycle(_MARKERS))
    return {name: MODELS.get(name) or next(spare) for name in names}


def dot(look: Look, label: str = "", hollow: bool = False) -> Line2D:
    return look.drawn(ms=4.5, mfc="white" if hollow else look.colour, ls="", label=label)


def plain(text: str, limit: int = 48) -> str:
    """A user's text, shortened, in a form that Matplotlib prints and never parses."""
    # No font has the control characters, and an SVG may not hold them.
    shown = "".join(" " if unicodedata.category(c).startswith("C") else c for c in str(text))
    return (shown if len(shown) <= limit else shown[: limit - 1] + "…").replace("$", r"\$")


@contextmanager
def any_script() -> Iterator[None]:
    """No warnings for a name that the font lacks: it is still right in the SVG and on the page."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


def figure(
    panels: int = 1,
    columns: int | None = None,
    *,
    width: float = WIDTH,
    panel_height: float = 2.4,
    margins: tuple[float, float, float, float] = (0.7, 0.15, 0.6, 0.45),
    gaps: tuple[float, float] = (0.6, 0.6),
) -> tuple[Figure, list[Axes]]:
    """A figure and its axes, row by row. With no `columns`, they are side by side.

    `margins` (left, right, top, bottom) and `gaps` (across, down) are in inches. The top margin
    has room for `legend`. The layout is fixed because an automatic one doubles the drawing time.
    """
    left, right, top, bottom = margins
    columns = columns or panels
    rows = -(-panels // columns)
    height = top + bottom + rows * panel_height + (rows - 1) * gaps[1]
    panel_width = (width - left - right - (columns - 1) * gaps[0]) / columns
    fig = blank(width, height)
    axes = []
    for index in range(panels):
        row, column = divmod(index, columns)
        x = left + column * (panel_width + gaps[0])
        y = height - top - panel_height - row * (panel_height + gaps[1])
        box = (x / width, y / height, panel_width / width, panel_height / height)
        axes.append(dress(fig.add_axes(box)))
    return fig, axes


def wrapped(panels: int) -> tuple[int, int]:
    """The columns that suit so many panels, and how many places their whole rows have."""
    columns = 2 if panels == 4 else min(panels, 3)
    return columns, columns * -(-panels // columns)


def blank(width: float, height: float) -> Figure:
    """An empty figure of so many inches, with no layout engine whatever the user's settings."""
    manual: Any = "none"
    fig = Figure(figsize=(width, height), facecolor="white", layout=manual)
    FigureCanvasAgg(fig)
    return fig


def dress(ax: Axes) -> Axes:
    """Light spines and small tick labels."""
    for side, spine in ax.spines.items():
        spine.set(visible=side in ("left", "bottom"), color=GREY, linewidth=0.6)
    ax.tick_params(labelsize=SMALL, color=GREY, labelcolor=INK, length=2.5, width=0.6, pad=2)
    return ax


def title(ax: Axes, text: str, *, warning: bool = False) -> None:
    """A panel's title. Pass a user's text through `plain` first."""
    # A given y spares Matplotlib from measuring every tick label to place the title.
    colour = VERMILION if warning else INK
    ax.set_title(text, loc="left", y=1.0, pad=4, fontsize=NORMAL, color=colour)


def y_label(ax: Axes, text: str) -> None:
    """For an axis of `count_axis`. A fixed place spares measuring its labels at every drawing."""
    ax.set_ylabel(text, size=SMALL, color=INK)
    ax.yaxis.set_label_coords(0, 0.5, _beside(ax, -38, 0))


def heading(fig: Figure, text: str, *, warning: bool = False) -> None:
    """The figure's own title, which goes above a `legend` that is added after it."""
    look: Any = {"color": VERMILION if warning else INK, "weight": "bold", "size": NORMAL + 1}
    below = fig.transFigure + ScaledTranslation(0, -0.07, fig.dpi_scale_trans)
    fig.suptitle(text, y=1, transform=below, **look)


def legend(fig: Figure, handles: Sequence[Artist], columns: int | None = None) -> None:
    """One legend for the whole figure, along its top, from artists that carry their labels."""
    below = _HEADING * bool(fig.get_suptitle())
    fig.legend(
        handles,
        [str(handle.get_label()) for handle in handles],
        loc="upper center",
        bbox_to_anchor=(0, 0, 1, 1 - below / fig.get_figheight()),
        ncols=columns or max(len(handles), 1),
        frameon=False,
        fontsize=SMALL,
        borderaxespad=0.2,
        columnspacing=1.4,
        handlelength=2.4,
        handletextpad=0.5,
    )


def stack(fig: Figure) -> None:
    """Lay a `figure` out again for a phone, in one column. Each panel needs its own labels."""
    axes, handles = [ax for ax in fig.axes if ax.axison], []
    if fig.legends:
        handles = [handle for handle in fig.legends.pop().legend_handles if handle]
    for text in fig.texts:
        text.set_fontsize(min(NORMAL, 440 / len(text.get_text())))
    left, right, panel, step = 0.72, 0.2, 1.75, 2.5
    top = 0.35 + _HEADING * bool(fig.texts) + 0.19 * -(-len(handles) // 2)
    height = top + step * len(axes) - 0.25
    fig.set_size_inches(_PHONE, height)
    for row, ax in enumerate(axes):
        y = height - top - panel - row * step
        ax.set_position((left / _PHONE, y / height, 1 - (left + right) / _PHONE, panel / height))
    if handles:
        legend(fig, handles, 2)


def date_axis(ax: Axes, ticks: int = 5) -> None:
    """Label x, which holds dates, with at most about `ticks` of them and their year."""
    ax.xaxis.set_major_locator(Few(date_ticks, ticks))
    ax.xaxis.set_major_formatter(DateLabels())
    ax.xaxis.set_label_coords(0.5, 0, _beside(ax, 0, -28))


def count_axis(
    ax: Axes, *, log: bool = False, along: Literal["x", "y"] = "y", ticks: int = 5
) -> None:
    """Label an axis with numbers such as 250, 12k and 3.5M, on a linear or logarithmic scale."""
    axis = ax.yaxis if along == "y" else ax.xaxis
    if log:
        (ax.set_yscale if along == "y" else ax.set_xscale)("log")
    axis.set_major_locator(
        Few(log_ticks, ticks) if log else ticker.MaxNLocator(ticks - 1, steps=[1, 2, 2.5, 5, 10])
    )
    axis.set_minor_locator(ticker.NullLocator())
    axis.set_major_formatter(ticker.FuncFormatter(lambda value, _: short_number(value, 4)))
    axis.grid(color=FAINT, linewidth=0.6)
    ax.set_axisbelow(True)


def unit_of(reports: ArrayLike) -> float:
    """The least that an axis need tell from 0: one person, or less for shares and rates."""
    values = np.asarray(reports, dtype=float)
    least = float(values[values > 0].min(initial=1.0))
    return least if least == 1 else least / 10


def short_number(value: float, digits: int = 3) -> str:
    """0.0387, 250, 12.5k, 3.52M."""
    rounded = float(f"{value:.{digits}g}")
    for size, suffix in ((1e15, None), (1e9, "bn"), (1e6, "M"), (1e3, "k"), (0, None)):
        if abs(rounded) >= size:
            text = f"{rounded / size:g}{suffix}" if suffix else f"{rounded:g}"
            return text.replace("e-0", "e-").replace("-", "−")
    return "–"


def _beside(ax: Axes, right: float, up: float) -> Any:
    figure: Any = ax.figure
    return offset_copy(ax.transAxes, figure, right, up, units="points")
