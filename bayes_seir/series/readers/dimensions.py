"""A table's dimensions: each row's day, vintage and place, and the other columns that label it."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_seir.errors import InputError, did_you_mean
from bayes_seir.series.cleaning.faults import Mask
from bayes_seir.series.counts import SERIES
from bayes_seir.series.readers.dates import looks_like_date, read_dates
from bayes_seir.series.readers.grid import Column, Grid, Ints, combined, joined
from bayes_seir.series.readers.header import Layout, named, no_rows, not_named, read_header
from bayes_seir.series.readers.names import PLACES, role_of
from bayes_seir.series.readers.numbers import is_number, is_unknown
from bayes_seir.series.readers.options import ReadOptions
from bayes_seir.series.readers.places import Places, find_places
from bayes_seir.series.readers.row_days import Calendar, mostly
from bayes_seir.series.readers.text import listing, matching, shown, tidy

UNDATED, MISDATED = -1, 0
_SUMMARY = re.compile(r"(grand )?(totale?s?|sum(me)?|gesamt|average|mean)\b", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class Table:
    """The rows of a grid that hold counts and that `--where` keeps.

    Attributes:
        rows: Their positions in the grid.
        columns: Their cells, in every column but those that were read as a date or a place.
        dates: The date cell of each row or, in a wide table, of each column of counts.
        days: The ordinal of each of `dates`; `UNDATED` if it has no digit, and `MISDATED` if it
            has but is not a date.
        issued: The ordinal of each row's `as_of`, if there is one.
    """

    grid: Grid
    layout: Layout
    rows: Ints
    columns: dict[int, Column]
    dates: Column
    days: Ints
    issued: Ints | None
    places: Places
    notes: list[str]

    @property
    def label(self) -> str:
        return self.grid.sheet.label

    def at(self, row: int | np.integer[Any]) -> str:
        return self.grid.at(self.rows[row])


def read_table(grid: Grid, options: ReadOptions) -> Table:
    label, notes = grid.sheet.label, list(grid.sheet.notes)
    layout = read_header(grid.header, options, label)
    if layout.days and layout.found.get("region") == [0] and "region" not in options.columns:
        # A first column with no telling name may list what is counted, and not where.
        names, asked = grid.columns[0].map(tidy).values, options.columns.values()
        counted = any(role_of(n)[0] in SERIES or named(n, [*asked]) for n in names[:200])
        if counted and role_of(layout.names[0])[0] not in PLACES:
            layout.found["series"] = layout.found.pop("region")
    dates, days, used = _dates(grid, layout, options, notes)
    kept = _chosen(grid, layout, options) & ~_remarks(grid, layout, days, options, notes)
    rows = np.flatnonzero(kept)
    if not len(rows):
        raise no_rows(label)
    _check_sizes(grid, layout, kept, notes)
    wide = set(layout.days)
    columns = {
        i: Column(column.codes[rows], column.values) if i in wide else column.take(rows)
        for i, column in grid.columns.items()
        if i not in used
    }
    if not wide:
        dates = dates.take(rows)
        written = dates.where(lambda cell: re.search(r"\d", tidy(cell)))
        days = np.where(written, days[rows], UNDATED)
    issued = None
    if (i := layout.best("as_of")) in columns and mostly(columns[i], looks_like_date):
        issued = _issued(columns.pop(i), grid, rows, options)
    when = np.zeros_like(rows) if wide else days
    when = when if issued is None else combined(when, issued)
    places = find_places(layout, columns, when, "region" in options.columns, label)
    columns = {i: column for i, column in columns.items() if i not in places.positions}
    return Table(grid, layout, rows, columns, dates, days, issued, places, notes)


def _dates(
    grid: Grid, layout: Layout, options: ReadOptions, notes: list[str]
) -> tuple[Column, Ints, Sequence[int | None]]:
    """The date cells, their days, and the columns that went into them."""
    label = grid.sheet.label
    if layout.days:
        cells = Column.of(grid.header[i] for i in layout.days)
        return cells, Calendar("date", options, label, notes, single=True).days(cells), []
    found = layout.found["date"]
    dated = [i for i in found if mostly(grid.columns[i], looks_like_date)] or found[:1]
    # A date that is the same in every row is the day on which the file was made.
    best = next((i for i in dated if len(grid.columns[i].values) > 1), dated[0])
    if rivals := [layout.names[i] for i in found if i != best]:
        notes.append(f"Column {shown(layout.names[best])} was read as date, not {listing(rivals)}.")
    parts = layout.best("year"), layout.best("month")
    years, months = (None if i is None else grid.columns[i] for i in parts)
    single = not any(role in layout.found for role in PLACES)
    calendar = Calendar(layout.names[best], options, label, notes, years, months, single)
    cells = grid.columns[best]
    days = calendar.days(cells)
    if (years or months) and mostly(cells, lambda cell: len(tidy(cell)) <= 3):
        cells = joined(*filter(None, [years, months, cells])).map(
            lambda row: "" if any(map(is_unknown, row)) else " ".join(map(tidy, row))
        )
    return cells, days, [best, *parts]


def _chosen(grid: Grid, layout: Layout, options: ReadOptions) -> Mask:
    kept, label = np.ones(len(grid), bool), grid.sheet.label
    for name, wanted in options.where.items():
        positions = named(name, layout.names) or layout.found.get(name.casefold())
        if not positions:
            raise not_named(name, layout.names, "for --where", label)
        column = grid.columns[positions[0]].map(tidy)
        matches: set[str] = set()
        for value in wanted:
            if not (found := matching(value, column.values)):
                hint = did_you_mean(value, column.values[:1000])
                raise InputError(
                    f"{label} has no row with {value!r} in the column {name!r}.{hint} It has "
                    f"{listing(column.values)}."
                )
            matches.update(found)
        kept &= column.where(matches.__contains__)
    if not kept.any():
        raise InputError(f"{label} has no row that meets every --where at once. Leave one out.")
    return kept


def _remarks(
    grid: Grid, layout: Layout, days: Ints, options: ReadOptions, notes: list[str]
) -> Mask:
    """The rows that are empty, or hold notes or the total over all dates."""
    columns, found = grid.columns, layout.found
    counted = layout.days or [found[series][0] for series in SERIES if series in found] or columns
    places = [found[role][0] for role in PLACES if role in found]
    skipped, texts = np.zeros(len(grid), bool), {}
    for row in range(len(grid)) if layout.days else np.flatnonzero(days == MISDATED).tolist():
        if layout.days:
            labels = [name for i in places if (name := tidy(columns[i][row]))][:1]
        else:
            labels = [text for column in columns.values() if (text := tidy(column[row]))]
        if options.counts == "rows":
            repeated = tidy(columns[found["date"][0]][row]) == layout.names[found["date"][0]]
            counts = len(labels) >= min(2, len(columns)) and not repeated
        else:
            counts = any(is_number(columns[i][row]) for i in counted)
        comment = 0 in columns and tidy(columns[0][row]).startswith("#")
        if not counts or comment or any(map(_SUMMARY.match, labels)):
            skipped[row] = True
            if text := tidy(" ".join(tidy(column[row]) for column in columns.values())):
                texts[row] = text
    for row, text in list(texts.items())[:1]:
        notes.append(
            f"Skipped {len(texts)} row(s) of notes or totals, the first at {grid.at(row)}: "
            f"{shown(text)}."
        )
    return skipped


def _check_sizes(grid: Grid, layout: Layout, kept: Mask, notes: list[str]) -> None:
    """In a text file, a stray or a missing separator moves the cells after it."""
    if not (separator := grid.sheet.separator):
        return
    width = len(layout.names)
    needed = [found[0] for role, found in layout.found.items() if role not in ("series", "value")]
    last = max(needed + layout.days)
    for row, extra in grid.overflow.items():
        if kept[row] and (last < width - 1 or is_number(extra)):
            raise InputError(
                f"{grid.at(row)} has {grid.sizes[row]} cells, but the header has {width}. Put "
                f"quotation marks around any name or number that contains {separator!r}."
            )
    if len(short := np.flatnonzero(kept & (grid.sizes <= last))):
        notes.append(
            f"{len(short)} row(s) end early, the first at {grid.at(short[0])}. Their last values "
            "were read as unknown; check that the file is complete."
        )


def _issued(cells: Column, grid: Grid, rows: Ints, options: ReadOptions) -> Ints:
    # `date_order` is there for the dates, which may be written differently.
    standard = all(re.match(r"\d{4}", tidy(cell)) for cell in cells.values)
    order = None if standard and options.date_order != "ydm" else options.date_order
    days = read_dates(cells.values, order, grid.sheet.label)[0]
    issued = np.array([days.get(cell, 0) for cell in cells.values], np.int32)[cells.codes]
    if not issued.all():
        row = issued.argmin()
        raise InputError(
            f"{grid.at(rows[row])}: {shown(cells[row])} is not a date, so the row's vintage is "
            "not known. Correct it, or give --column as_of=none."
        )
    return issued
