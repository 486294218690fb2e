"""Cells that count something, each with a day and a place, whatever the table's layout."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayes_seir.errors import InputError
from bayes_seir.series.cleaning.faults import Values
from bayes_seir.series.counts import RowTally
from bayes_seir.series.readers.dimensions import MISDATED, UNDATED, Table
from bayes_seir.series.readers.grid import Column, Ints, groups
from bayes_seir.series.readers.numbers import NotANumber, decimal_mark, read_numbers
from bayes_seir.series.readers.options import ReadOptions
from bayes_seir.series.readers.places import Place
from bayes_seir.series.readers.text import shown


@dataclass(frozen=True, eq=False)
class Records:
    """Counts one to a day. Each came from row `origin` of the table, and is dated by `dated`."""

    table: Table
    origin: Ints
    dated: Ints

    @cached_property
    def days(self) -> Ints:
        return self.table.days[self.dated]

    @cached_property
    def weekly(self) -> bool:
        return len(np.unique(self.days[self.days > 0] % 7)) == 1

    @cached_property
    def by_place(self) -> dict[Place, Ints]:
        paths = self.table.places.paths
        return {paths.values[code]: at for code, at in groups(paths.codes[self.origin]).items()}

    def within(self, place: Place) -> Ints:
        """The records of a place and of all that are part of it."""
        return np.sort(np.concatenate([np.zeros(0, int), *self._nested.get(place, ())]))

    @cached_property
    def _nested(self) -> dict[Place, list[Ints]]:
        nested = defaultdict(list)
        for path, positions in self.by_place.items():
            for depth in range(len(path) + 1):
                nested[path[:depth]].append(positions)
        return nested


@dataclass(frozen=True, eq=False)
class Measure:
    """A cell for each of `records`. It becomes a number when a region first needs it.

    `suffix` is what the column of values adds to a `title` that came from a column of series.
    """

    title: str
    records: Records
    cells: Column
    decimal: str | None = None
    suffix: str = ""

    def numbers(self, at: Ints) -> Values:
        codes = self.cells.codes[at]
        if len(fresh := np.unique(codes[np.isinf(self._read[codes])])):
            cells = [self.cells.values[code] for code in fresh]
            try:
                self._read[fresh] = read_numbers(cells, self._mark)
            except NotANumber as error:
                record = at[np.argmax(codes == fresh[error.position])]
                raise InputError(
                    f"{self.at(record)}: {shown(self.cells[record])} is not a count. "
                    "Correct it, or leave the cell empty if it is unknown."
                ) from None
        return self._read[codes]

    def dated(self, at: Ints, options: ReadOptions, notes: list[str]) -> Ints:
        """Those of the records `at` that have a day. A few may lack one; none may be wrong."""
        records, table = self.records, self.records.table
        days = records.days[at]
        for record in at[days == MISDATED][:1]:
            where = table.label if table.layout.days else self.at(record)
            cell = shown(table.dates[records.dated[record]])
            order = f" in the order {options.date_order}" if options.date_order else ""
            weeks = " For a week 53, give --set weeks=iso or --set weeks=mmwr."
            raise InputError(
                f"{where}: {cell} is not a date{order}, or not in the order of the others. Write "
                "it as 2020-03-12, or name another column with --column date=NAME."
                + weeks
                * cell.endswith("53'")
            )
        if len(undated := at[days == UNDATED]):
            where = self.at(undated[0])
            if len(undated) > max(1, 0.4 * len(at)) and options.counts != "rows":
                raise InputError(
                    f"{where} has counts but no date, like {len(undated) - 1} more rows. Fill them "
                    "in, or name another column with --column date=NAME."
                )
            if not any("with no date" in note for note in notes):
                notes.append(f"Skipped {len(undated)} row(s) with no date, the first at {where}.")
                with suppress(InputError):
                    notes[-1] += f" They count {np.nansum(self.numbers(undated)):,.0f} in all."
        return at[days > 0]

    def at(self, record: int) -> str:
        return self.records.table.at(self.records.origin[record])

    @cached_property
    def _read(self) -> Values:
        return np.full(len(self.cells.values), np.inf)

    @cached_property
    def _mark(self) -> str:
        table = self.records.table
        return self.decimal or decimal_mark([self.cells.values], usual_mark(table), table.label)


def tally(tables: Sequence[Table], used: Sequence[tuple[Records, Ints]]) -> RowTally:
    """What became of the tables' rows, from the records that went into each series."""
    states = {table: np.zeros(len(table.rows), np.int8) for table in tables}
    for records, at in used:
        _, day, sizes = np.unique(records.days[at], return_inverse=True, return_counts=True)
        np.maximum.at(states[records.table], records.origin[at], sizes.clip(max=2)[day])
    _, alone, merged = np.bincount(np.concatenate(list(states.values())), minlength=3).tolist()
    return RowTally(alone + merged, merged, sum(len(t.grid) for t in tables) - alone - merged)


def usual_mark(table: Table) -> str:
    return "," if table.grid.sheet.separator == ";" else "."
