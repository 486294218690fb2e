"""A model's flow diagram.

It is laid out on a grid. Compartments take the even columns, in the order in which people reach
them, and each flow has a lane of its own through the columns between, where its label goes.
"""

from __future__ import annotations

import textwrap
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import accumulate, count

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import FancyArrowPatch, FancyBboxPatch
from matplotlib.path import Path

from bayes_seir.dynamics import notation
from bayes_seir.dynamics.equations import Equations
from bayes_seir.report.style import BLUE, FAINT, GREY, INK, NORMAL, SMALL, blank, plain

# In inches.
_ROW, _BOX, _BEND, _LETTER, _LINE, _MARGIN = 0.62, 0.42, 0.2, 0.072, 0.19, 0.12
_LONGEST = 30
"""Letters. A longer rate is written under the diagram."""

_Point = tuple[float, float]


@dataclass(frozen=True)
class Grid:
    """Each compartment's column and row, and each flow's row with its first and last column."""

    boxes: dict[str, tuple[int, int]]
    lanes: dict[str, tuple[int, int, int]]


def arrange(model: Equations) -> Grid:
    """No two of its compartments and lanes share a cell. One that no flow touches is left out."""
    columns = {name: 2 * rank for name, rank in _ranks(model).items()}
    grid, taken = Grid({}, {}), set[tuple[int, int]]()

    def take(span: Iterable[int], near: int, side: int) -> int:
        cells = list(span)
        rows = (near + way * step for step in count() for way in (side, -side)[: 1 + (side > 0)])
        row = next(row for row in rows if not any((column, row) in taken for column in cells))
        taken.update((column, row) for column in cells)
        return row

    def lay(name: str, side: int) -> None:
        flow = model.flows[name]
        start = columns[flow.source] if flow.source else columns[flow.to or ""] - 2
        end = columns[flow.to] if flow.to else start + 2
        first, last = min(start, end) + 1, max(start, end) - 1
        near = grid.boxes[flow.source or flow.to or ""][1]
        grid.lanes[name] = take(range(first, last + 1), near, side), first, last

    for box, column in sorted(columns.items(), key=lambda item: item[1]):
        short = [
            name
            for name, flow in model.flows.items()
            if flow.to == box and columns.get(flow.source or "") == column - 2
        ]
        for name in short:
            lay(name, -1)
        grid.boxes[box] = column, take([column], grid.lanes[short[0]][0] if short else 0, -1)

    def reach(name: str) -> int:
        source, to = model.flows[name].source, model.flows[name].to
        return abs(columns[source] - columns[to]) if source and to else 0

    for name in sorted(model.flows, key=reach):
        if name not in grid.lanes:
            lay(name, 1 if model.flows[name].to else -1)
    return grid


def _ranks(model: Equations) -> dict[str, int]:
    """The most flows that lead to each compartment, without those that close a cycle."""
    ends = [(flow.source, flow.to) for flow in model.flows.values()]
    order: list[str] = []
    seen: set[str] = set()

    def visit(name: str) -> None:
        if name not in seen:
            seen.add(name)
            for source, to in ends:
                if source == name and to:
                    visit(to)
            order.insert(0, name)

    used = [name for name in model.compartments if any(name in pair for pair in ends)]
    for name in used:
        visit(name)
    ranks: dict[str, int] = {}
    for name in order:
        ranks[name] = max((ranks[s] + 1 for s, to in ends if to == name and s in ranks), default=0)
    return {name: ranks[name] for name in used}


def flow_diagram(model: Equations) -> Figure:
    """Each flow with its name and its rate. What the data count is in blue."""
    model = model.written
    grid = arrange(model)
    # The feedback is off unless a setting turns it on, so it is no part of the picture.
    rates = {
        name: notation.written(flow.text) + " a day" * (flow.key == "people")
        for name, flow in model.flows.items()
    }
    notes = [f"{name}: {rate}" for name, rate in rates.items() if len(rate) > _LONGEST]
    rates = {name: rate for name, rate in rates.items() if len(rate) <= _LONGEST}
    counted = {*model.reported, *(t for seen in model.observe.values() for t in seen.terms)}
    if model.groups:
        notes.append(f"All of this is in each of the groups {', '.join(model.groups.names)}.")
    notes += ["Blue marks what is reported."] * bool(counted)

    needs = [(column, _width(name)) for name, (column, _) in grid.boxes.items()]
    for name, (_, first, last) in grid.lanes.items():
        letters = max(len(plain(name, _LONGEST)), len(rates.get(name, "")))
        needs.append((_labelled(first, last), _LETTER * letters + 2 * _BEND + 0.1))
    span = range(min(needs)[0], max(needs)[0] + 1)
    widths = [max(width for c, width in [*needs, (k, _BOX)] if c == k) for k in span]
    lefts = accumulate(widths, initial=0.0)
    edges = {k: (x, x + width) for k, x, width in zip(span, lefts, widths, strict=False)}

    rows = [row for _, row in grid.boxes.values()] + [lane[0] for lane in grid.lanes.values()]
    wide = max(sum(widths), 2.2)
    lines = [line for note in notes for line in textwrap.wrap(note, int(wide / _LETTER))]
    top, floor = (max(rows) + 0.45) * _ROW, (min(rows) - 0.5) * _ROW
    bottom = floor - _LINE * len(lines) - 0.04
    fig = blank(wide + 2 * _MARGIN, top - bottom)
    ax = fig.add_axes((0, 0, 1, 1), xlim=(-_MARGIN, wide + _MARGIN), ylim=(bottom, top))
    ax.set_axis_off()
    for name, (column, row) in grid.boxes.items():
        _box(ax, name, (sum(edges[column]) / 2, row * _ROW), name in counted)
    for name, (row, first, last) in grid.lanes.items():
        colour, x = BLUE if name in counted else GREY, sum(edges[_labelled(first, last)]) / 2
        _arrow(ax, _route(model, grid, edges, name), colour)
        ax.text(x, row * _ROW + 0.07, rates.get(name, ""), ha="center", size=NORMAL, color=INK)
        ax.text(x, row * _ROW - 0.15, plain(name, _LONGEST), ha="center", size=SMALL, color=colour)
    for k, line in enumerate(lines, 1):
        ax.text(0, floor - _LINE * k + 0.05, line, size=SMALL, color=GREY)
    return fig


def _labelled(first: int, last: int) -> int:
    """The middlemost odd column of a lane."""
    return (first + last) // 2 | 1


def _width(compartment: str) -> float:
    return max(_BOX, 0.2 + 0.115 * len(plain(compartment, _LONGEST)))


def _route(model: Equations, grid: Grid, edges: dict[int, _Point], name: str) -> list[_Point]:
    """Two cubic curves, from the source onto the lane and from the lane to the target."""
    flow, (row, first, last) = model.flows[name], grid.lanes[name]
    back = bool(flow.source and flow.to and grid.boxes[flow.to] < grid.boxes[flow.source])

    def join(box: str | None, side: int) -> list[_Point]:
        """From a box to the lane, which lies on its right (1) or left (−1)."""
        y, mouth = row * _ROW, edges[first][0] if side > 0 else edges[last][1]
        if box is None:
            return [(mouth + side * _BEND, y)] * 4
        column, own = grid.boxes[box]
        x, level, up = sum(edges[column]) / 2, own * _ROW, (row > own) - (row < own)
        between = {(column, other) for other in range(own + up, row + up, up or 1)}
        if up and not between & set(grid.boxes.values()):
            x += side * _BOX * 0.3 / abs(row - own)
            return [(x, level + up * _BOX / 2), (x, y), (x, y), (mouth + side * _BEND, y)]
        x, level = x + side * _width(box) / 2, level + up * _BOX * 0.36
        bend = mouth + side * _BEND * (0.8 if up else 0.5)
        return [(x, level), (bend, level), (mouth, y), (mouth + side * _BEND * 1.4, y)]

    side = -1 if back else 1
    return join(flow.source, side) + join(flow.to, -side)[::-1]


def _arrow(ax: Axes, points: list[_Point], colour: str) -> None:
    curve = [Path.CURVE4] * 3
    codes = [Path.MOVETO, *curve, Path.LINETO, *curve]
    # An arrowhead takes its direction from the last piece, so that must have a length.
    size = 5 if points[-1] == points[-4] else 8
    path = Path(points[:size], codes[:size])
    style = {"arrowstyle": "-|>", "mutation_scale": 11, "linewidth": 1.1}
    ax.add_artist(FancyArrowPatch(path=path, color=colour, **style))  # type: ignore[arg-type]


def _box(ax: Axes, name: str, centre: _Point, counted: bool) -> None:
    (x, y), width = centre, _width(name)
    corner, shape = (x - width / 2, y - _BOX / 2), "round,pad=0,rounding_size=0.06"
    fill, edge = ("#d9eaf4", BLUE) if counted else (FAINT, GREY)
    ax.add_artist(FancyBboxPatch(corner, width, _BOX, shape, facecolor=fill, edgecolor=edge))
    ax.text(x, y - 0.055, plain(name, _LONGEST), ha="center", size=12, color=INK)
