"""A sheet's rows as columns, in which each distinct cell is kept, and later read, only once."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import count, islice
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayes_seir import limits
from bayes_seir.arrays import Mask
from bayes_seir.errors import InputError
from bayes_seir.series.options import ReadOptions
from bayes_seir.series.readers.header import (
    Layout,
    find_header,
    named,
    no_header,
    no_rows,
    read_header,
)
from bayes_seir.series.readers.numbers import is_number, is_unknown
from bayes_seir.series.readers.sheets import Sheet
from bayes_seir.series.text import tidy

Ints = NDArray[np.integer[Any]]

_CELLS_AT_ONCE = 2**16
_MOST_SPARE_VALUES = 20_000
"""A column that nothing asks for is let go once it has more different cells than this."""


@dataclass(frozen=True, eq=False)
class Column:
    """Row `i` holds `values[codes[i]]`."""

    codes: Ints
    values: Sequence[Any]

    @classmethod
    def of(cls, cells: Iterable[Hashable]) -> Column:
        index = _index()
        return cls(np.fromiter(map(index.__getitem__, cells), np.int32), list(index))

    def __getitem__(self, row: int | np.integer[Any]) -> Any:
        return self.values[self.codes[row]]

    def take(self, rows: Ints | Mask) -> Column:
        """Those rows, with only the values that they hold."""
        codes, kept = pd.factorize(self.codes[rows])
        return Column(codes.astype(np.int32), [self.values[code] for code in kept])

    def map(self, change: Callable[[Any], Hashable]) -> Column:
        changed = Column.of(map(change, self.values))
        return Column(changed.codes[self.codes], changed.values)

    def where(self, test: Callable[[Any], object]) -> Mask:
        return np.array([bool(test(value)) for value in self.values], bool)[self.codes]

    def ints(self, number: Callable[[Any], int | None]) -> Ints:
        """Each row's number, or 0 if it has none."""
        return np.array([number(value) or 0 for value in self.values], np.int32)[self.codes]

    def groups(self, rows: Ints | slice = slice(None)) -> dict[Any, Ints]:
        """The positions among `rows` at which each value stands."""
        codes = self.codes[rows]
        order = np.argsort(codes, kind="stable")
        found, starts = np.unique(codes[order], return_index=True)
        positions = np.split(order, starts[1:])
        return {self.values[code]: at for code, at in zip(found, positions, strict=False)}

    @cached_property
    def numeric(self) -> bool:
        """Whether it holds numbers, as far as a sample shows."""
        sample = self.values[:: len(self.values) // 50 + 1]
        known = [value for value in sample if not is_unknown(value)]
        return bool(known) and all(map(is_number, known))


def combined(*codes: Ints) -> Ints:
    """A code from 0 for each combination of codes, in order of first appearance."""
    result: Ints = np.zeros(len(codes[0]), np.int64)
    for column in codes:
        column = column.astype(np.int64) - column.min(initial=0)
        result = pd.factorize(result * (column.max(initial=0) + 1) + column)[0]
    return result


def distinct(*codes: Ints) -> int:
    return int(combined(*codes).max(initial=-1)) + 1


def joined(*columns: Column) -> Column:
    """A column of tuples."""
    codes = combined(*(column.codes for column in columns))
    firsts = np.unique(codes, return_index=True)[1]
    return Column(codes, [tuple(column[row] for column in columns) for row in firsts])


@dataclass(frozen=True, eq=False)
class Grid:
    """All that is below a header.

    Attributes:
        columns: By position. The days of a wide table share one list of values.
        lines: Each row's number, for messages.
        sizes: The number of cells that each row had.
        overflow: For a row with more cells than the header, the first of them that is not empty.
    """

    sheet: Sheet
    header: Sequence[Any]
    columns: dict[int, Column]
    lines: Ints
    sizes: Ints
    overflow: dict[int, Any]

    def __len__(self) -> int:
        return len(self.lines)

    def at(self, row: int | np.integer[Any]) -> str:
        return self.sheet.at(int(self.lines[row]))


def read_grid(sheet: Sheet, options: ReadOptions) -> Grid:
    head = [cells for _, cells in sheet.head]
    header = find_header(head, options, loosely=True)
    if header is None:
        raise no_header(head, options, sheet.label)
    layout = read_header(head[header], options, sheet.label)
    check_days(len(layout.days), sheet.label)
    width, spare = len(layout.names), _spare(layout, options)
    indexes = {i: _index() for i in range(width)} | dict.fromkeys(layout.days, _index())
    codes: dict[int, list[Ints]] = {i: [] for i in indexes}
    lines: list[int] = []
    sizes: list[int] = []
    overflow = {}
    rows = sheet.below(header)
    while chunk := list(islice(rows, max(_CELLS_AT_ONCE // width, 200))):
        block = []
        for line, cells in chunk:
            sizes.append(len(cells))
            if len(cells) != width:
                if extra := [cell for cell in cells[width:] if tidy(cell)]:
                    overflow[len(lines)] = extra[0]
                cells = [*cells[:width], *[None] * (width - len(cells))]
            lines.append(line)
            block.append(cells)
        for i, cells in enumerate(zip(*block, strict=True)):
            if i in codes:
                codes[i].append(_encode(cells, indexes[i]))
                if i in spare and len(indexes[i]) > _MOST_SPARE_VALUES:
                    del codes[i], indexes[i]
    if not lines:
        raise no_rows(sheet.label)
    values = {key: list(index) for key, index in {id(d): d for d in indexes.values()}.items()}
    columns = {i: Column(np.concatenate(codes[i]), values[id(indexes[i])]) for i in codes}
    return Grid(sheet, head[header], columns, np.array(lines), np.array(sizes), overflow)


def check_days(days: int, what: str) -> None:
    if days > limits.MAX_DAYS:
        raise InputError(
            f"{what} spans {days:,} days, and the limit is {limits.MAX_DAYS:,}. "
            "Look for a mistyped year, or keep fewer days."
        )


def _spare(layout: Layout, options: ReadOptions) -> set[int]:
    if not layout.days and "confirmed" not in layout.found and options.counts != "rows":
        return set()  # Any of them may turn out to be the counts.
    asked = [named(name, layout.names) for name in (*options.where, *options.observed_titles)]
    needed = [layout.days, *layout.found.values(), *asked]
    return set(range(len(layout.names))).difference(*needed)


def _index() -> dict[Hashable, int]:
    return defaultdict(count().__next__)


def _encode(cells: Sequence[Any], index: dict[Hashable, int]) -> Ints:
    try:
        return np.fromiter(map(index.__getitem__, cells), np.int32, len(cells))
    except TypeError:  # A DataFrame's cell can be a list.
        return _encode([c if isinstance(c, Hashable) else str(c) for c in cells], index)
