"""Self-contained HTML pages: templates that escape all text, embedded figures and tables."""

import base64
import io
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from functools import cache
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import jinja2
import matplotlib
import numpy as np
import pandas as pd
from markupsafe import Markup
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from bayes_seir.disk import replacing
from bayes_seir.report import style, wording
from bayes_seir.runs.files import folder_name, write_figure

MISSING = "–"

_LARGEST_EMBEDDED_SVG = 400_000
"""Bytes. An SVG stays sharp in print, but past this size the page gets the PNG."""
_SVG_SETTINGS: Any = {"svg.fonttype": "none", "svg.hashsalt": "bayes-seir"}


@dataclass(frozen=True)
class Picture:
    """A figure ready for a page: `{{ picture }}` in a template shows it with its caption."""

    source: str
    """A data URI."""
    caption: str
    inches: tuple[float, float]
    files: tuple[str, ...]
    """Where it was saved, relative to the page."""
    narrow: str = ""
    """The data URI of the same in one column, for a phone. Without one, the figure shrinks."""

    def __html__(self) -> str:
        return _macros().picture(self)


def picture(
    fig: Figure,
    directory: Path,
    name: str,
    caption: str,
    *,
    svg: bool = True,
    dpi: int = 130,
    stacked: bool = False,
) -> Picture:
    """Save `fig` as `directory`/figures/`name`.png and .svg, and return it for embedding.

    `name` may hold any text: one that is unsafe as a file name gets a safe stand-in. With
    `stacked`, a phone gets the panels one below the other, and `fig` is left that way.
    """
    with style.any_script():
        images = {"png": _png(fig, dpi)} | ({"svg": _svg(fig)} if svg else {})
    stem = folder_name(name)
    files = tuple(write_figure(directory, f"{stem}.{k}", image) for k, image in images.items())
    vector = svg and len(images["svg"]) <= _LARGEST_EMBEDDED_SVG
    inches, narrow = (fig.get_figwidth(), fig.get_figheight()), ""
    if stacked:
        style.stack(fig)
        with style.any_script():
            narrow = _uri(_svg(fig) if vector else _png(fig, dpi), vector)
    return Picture(_uri(images["svg" if vector else "png"], vector), caption, inches, files, narrow)


def table(
    rows: pd.DataFrame | Sequence[Mapping[str, Any]],
    formats: Mapping[str, Callable[[Any], Any]] | None = None,
    caption: str = "",
) -> Markup:
    """`rows`, without any index. Cells pass through `formats[column]`, or else through `number`."""
    # As objects, because pandas' own string type would turn markup back into plain text.
    frame = rows if isinstance(rows, pd.DataFrame) else pd.DataFrame(list(rows), dtype=object)
    formatters = [(formats or {}).get(column, number) for column in frame.columns]
    cells = [
        [
            MISSING if _missing(cell) else show(cell)
            for show, cell in zip(formatters, row, strict=True)
        ]
        for row in frame.itertuples(index=False)
    ]
    numeric = [dtype.kind in "iuf" for dtype in frame.infer_objects().dtypes]
    return _macros().table(list(frame.columns), cells, numeric, caption)


def number(value: Any, digits: int = 3) -> Any:
    """Any cell as a reader wants it: 12,345, 0.0387, 5 May 2020, yes, or a dash for nothing."""
    if _missing(value):
        return MISSING
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, date | np.datetime64):
        return day(value)
    if not isinstance(value, Real):
        return value
    whole = isinstance(value, Integral) or 10**digits - 0.5 <= abs(float(value)) < 1e12
    return (f"{value:,.0f}" if whole else f"{value:.{digits}g}").replace("-", "−")


def percent(share: Any) -> str:
    """A share as a percentage, never rounded to 0% or 100% unless it is exactly that."""
    if _missing(share):
        return MISSING
    if 0 < share < 0.005 or 0.995 <= share < 1:
        return "<1%" if share < 0.5 else ">99%"
    return f"{share:,.0%}"


def day(value: Any) -> str:
    if _missing(value):
        return MISSING
    stamp = pd.Timestamp(value)
    return f"{stamp.day} {stamp:%b %Y}"


def interval(middle: float, lower: float, upper: float) -> str:
    return f"{number(middle)} ({number(lower)} to {number(upper)})"


def render(template: str, **context: Any) -> Markup:
    """A part of a page, from a file of report/templates."""
    return Markup(_environment().get_template(template).render(**context))


def write_page(path: Path, template: str, **context: Any) -> Path:
    """Render a file of report/templates, which should extend base.html, and write it atomically."""
    with replacing(path) as partial, partial.open("wb") as file:
        pieces = _environment().get_template(template).generate(**context)
        file.writelines(piece.encode(errors="replace") for piece in pieces)
    return path


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("bayes_seir.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(number=number, percent=percent, day=day, table=table)
    environment.globals.update(wording=wording, looks=style.ENVELOPES)
    return environment


def _macros() -> Any:
    return _environment().get_template("parts.html").module


def _missing(value: Any) -> bool:
    return pd.api.types.is_scalar(value) and bool(pd.isna(value))


def _uri(image: bytes, vector: bool) -> str:
    return f"data:image/{'svg+xml' if vector else 'png'};base64,{base64.b64encode(image).decode()}"


def _png(fig: Figure, dpi: int) -> bytes:
    """A palette PNG, which is a third of the size of a full-colour one and quicker to compress."""
    fig.set_dpi(dpi)
    canvas = fig.canvas if isinstance(fig.canvas, FigureCanvasAgg) else FigureCanvasAgg(fig)
    canvas.draw()
    image = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
    buffer = io.BytesIO()
    reduced = image.quantize(256, Image.Quantize.FASTOCTREE)
    # Averaging leaves the background a shade off white.
    reduced.putpalette([255 if level > 252 else level for level in reduced.getpalette() or ()])
    reduced.save(buffer, "png", dpi=(dpi, dpi))
    return buffer.getvalue()


def _svg(fig: Figure) -> bytes:
    buffer = io.BytesIO()
    with matplotlib.rc_context(_SVG_SETTINGS):
        fig.savefig(buffer, format="svg", metadata={"Date": None, "Creator": None})
    return buffer.getvalue()
