"""Which row is the header, and which column holds what."""

from __future__ import annotations

import re
import shlex
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from bayes_seir.errors import InputError, did_you_mean
from bayes_seir.series.counts import SERIES
from bayes_seir.series.names import (
    LAST_RESORT,
    LINE_LIST,
    PLACES,
    declared_counting,
    no_counts,
    role_of,
)
from bayes_seir.series.options import ReadOptions
from bayes_seir.series.readers.dates import looks_like_date, without_year, year_and_week
from bayes_seir.series.readers.numbers import has_digit, is_number
from bayes_seir.series.text import fold, listing, shown, tidy

Rows = Sequence[Sequence[Any]]

_NAMED_WITHIN = 300


@dataclass(frozen=True)
class Layout:
    """A header's meaning.

    Attributes:
        names: The header's cells.
        found: For each role, the positions of the columns that could hold it, the best first.
        days: For a wide table, the positions of the dates. Empty for a long one.
    """

    names: list[str]
    found: dict[str, list[int]]
    days: list[int]

    def best(self, role: str) -> int | None:
        return self.found.get(role, [None])[0]


def find_header(rows: Rows, options: ReadOptions, loosely: bool = False) -> int | None:
    """The first row that names a date and a confirmed column, or else heads a wide table.

    `loosely`, a row that names a column of dates will do.
    """
    wide: list[tuple[int, int]] = []
    indexed: list[int] = []
    dated: list[int] = []
    for index, row in enumerate(rows):
        cells = row[:_NAMED_WITHIN]
        if dated and any(map(is_number, cells)):
            continue  # A row of counts, whose labels may be such words as "week" and "cases".
        found = _candidates(cells, options)
        blank_corner = found.get("date") == [0] and not tidy(cells[0])
        placed = any(role in found for role in (*PLACES, "series"))
        placed = placed or any(role_of(tidy(cell))[0] in (*PLACES, "date") for cell in cells[:1])
        if "date" in found and "confirmed" in found:
            if not blank_corner:
                return index
            indexed.append(index)  # Or a row of group names, above the real header.
        elif "date" in found and _heads_dates(rows, index, found["date"][0], options):
            dated += [] if wide else [index]
        elif not dated:
            # Without a named column, a row of five-digit counts would pass for serial dates.
            days = [i for i in _day_columns(cells, options) if placed or not is_number(cells[i])]
            if not (placed or blank_corner or len(days) > max(2, len(cells) / 2)):
                continue
            if len(days) > 100:
                return index
            wide += [(-len(days), index)] if len(days) > 1 else []
    found_rows = [*indexed, *(index for _, index in sorted(wide)), *dated * loosely]
    return found_rows[0] if found_rows else None


def no_header(rows: Rows, options: ReadOptions, label: str) -> InputError:
    """Why `find_header` found none."""
    filled = [index for index, cells in enumerate(rows) if any(map(tidy, cells))]
    if not filled:
        return InputError(f"{label} is empty.")

    def promise(index: int) -> tuple[int, int]:
        cells = rows[index][:_NAMED_WITHIN]
        return len(_candidates(cells, options)), sum(bool(tidy(cell)) for cell in cells)

    index = max(filled, key=promise)
    names = [tidy(cell) for cell in rows[index]]
    found = _candidates(names, options)
    _check_named(found, names, options, label)
    if "date" in found:
        return no_rows(label) if index == filled[-1] else no_counts(names, label)
    dated = [
        name
        for cells in rows[index + 1 : index + 4]
        for name, cell in zip(names, cells, strict=False)
        if name and looks_like_date(cell) and not is_number(cell)
    ]
    choice = shlex.quote(f"date={dated[0]}") if len(set(dated)) == 1 else "date=NAME"
    uncounted = "confirmed" not in found and options.counts != "rows"
    return InputError(
        f"{label} has no date column that can be recognised among {listing(names)}. "
        f"Name it with --column {choice}.{f' {LINE_LIST}' * uncounted}"
    )


def no_rows(label: str) -> InputError:
    return InputError(f"{label} has a header but no rows of dates and counts.")


def read_header(cells: Sequence[Any], options: ReadOptions, label: str) -> Layout:
    """The meaning of the row that `find_header` chose."""
    names = [tidy(cell) for cell in cells]
    found = _candidates(cells[:_NAMED_WITHIN], options)
    days = [] if "date" in found and "confirmed" in found else _day_columns(cells, options)
    if len(days) < 2:
        days = []
    else:
        # Whatever stands between two dates has to be one, or a day would be lost unnoticed.
        days = [i for i in range(days[0], days[-1] + 1) if names[i]]
        found = {role: found[role] for role in found if role not in ("date", "value", *SERIES)}
        placed = {*PLACES[:2], "series"} & {*found} or "region" in options.columns
        if not placed and days[0] > 0:
            found["region"] = found.pop("district", [0])
    # A series may also be named by a value in the column that says what each row counts.
    _check_named(found, names, options, label, SERIES if days or "value" in found else ())
    for role in ("date", "region", "province", "population"):
        _check_distinct(role, [names[i] for i in found.get(role, [])], options, label)
    return Layout(names, found, days)


def choose_series(
    names: Sequence[str], options: ReadOptions, label: str
) -> tuple[dict[str, int], list[str]]:
    """Which of `names` is each series, and notes."""
    found = _candidates(names, options)
    _check_named(found, names, options, label, {*options.columns} - {*SERIES})
    chosen, notes = {}, []
    for series in (series for series in found if series in SERIES):
        best, *others = (names[i] for i in found[series])
        _check_distinct(series, [best, *others], options, label)
        if others or (fold(best) != series and series not in options.columns):
            rivals = f", not {listing(others)}" if others else ""
            notes.append(f"Column {shown(best)} was read as {series}{rivals}.")
        chosen[series] = found[series][0]
    return chosen, notes


def named(wanted: str, names: Sequence[str]) -> list[int]:
    """The positions of a name as it is spelled, or else in any case and punctuation."""
    exact = [i for i, name in enumerate(names) if name == wanted]
    return exact or [i for i, name in enumerate(names) if fold(name) == fold(wanted) != ""]


def not_named(wanted: str, names: Sequence[str], purpose: str, label: str) -> InputError:
    hint = did_you_mean(wanted, names)
    return InputError(f"{label} has no column {wanted!r} {purpose}.{hint} It has {listing(names)}.")


def _candidates(cells: Sequence[Any], options: ReadOptions) -> dict[str, list[int]]:
    """For each role, the columns that could hold it, the best first."""
    names = [tidy(cell) for cell in cells]
    given = {role: named(wanted, names) for role, wanted in options.columns.items()}
    taken = {i for positions in given.values() for i in positions}
    found: dict[str, list[int]] = {}
    for i, name in enumerate(names):
        role = "" if name.isdigit() or i in taken else role_of(name)[0]
        # Places nest, so naming one column of them leaves the others in play.
        if role and (role not in given or (role in PLACES and given[role])):
            found.setdefault(role, []).append(i)
    if given.get("confirmed") == [] and options.columns["confirmed"].casefold() != "none":
        # It may name some rows, whose counts are then in a column such as "cases".
        for i in (i for i, name in enumerate(names) if role_of(name)[0] == "confirmed"):
            found.setdefault("value", [i])
    if "date" not in found and "date" not in given and names[:1] == [""]:
        found["date"] = [0]  # An index, as pandas and R write it.
    for positions in found.values():
        positions.sort(key=lambda i: _preference(names[i], options))
    return found | {role: own + found.get(role, []) for role, own in given.items() if own}


def _preference(name: str, options: ReadOptions) -> tuple[bool, int, int]:
    """Totals come before plain names and those before new counts, unless daily is asked for."""
    role, rank = role_of(name)
    order = ["cumulative", None, "daily"].index(declared_counting(name))
    daily = options.counts == "daily" or role in options.daily
    return rank >= LAST_RESORT, -order if daily else order, min(rank, 1) if role in SERIES else rank


def _heads_dates(rows: Rows, index: int, column: int, options: ReadOptions) -> bool:
    """Whether a row of names, with no dates among them, has dates or numbers below `column`."""
    cells = rows[index]
    below = [row[column] for row in rows[index + 1 : index + 4] if len(row) > column]
    if tidy(cells[column]):
        dated = any(map(has_digit, below))
    else:
        dated = any(map(tidy, cells)) and any(map(looks_like_date, below[:1]))
    wide_enough = len(cells) > 1 or options.counts == "rows"
    return wide_enough and dated and not _day_columns(cells, options)


def _day_columns(cells: Sequence[Any], options: ReadOptions) -> list[int]:
    return [
        i
        for i, cell in enumerate(cells)
        if looks_like_date(cell)
        or (options.weeks and year_and_week(cell))
        or (without_year(cell) and (options.year or re.search("[a-z]", tidy(cell))))
    ]


def _check_distinct(role: str, names: Sequence[str], options: ReadOptions, label: str) -> None:
    if len(names) > 1 and _preference(names[0], options) == _preference(names[1], options):
        if role in options.columns and names[0] != names[1]:
            return
        raise InputError(
            f"{label} has two columns for {role}, {shown(names[0])} and {shown(names[1])}. "
            f"Rename one, or choose with --column {role}=NAME."
        )


def _check_named(
    found: dict[str, list[int]],
    names: Sequence[str],
    options: ReadOptions,
    label: str,
    excused: Sequence[str] | set[str] = (),
) -> None:
    for role, wanted in options.columns.items():
        wide = role == "group" and options.grouped
        if role not in found and role not in excused and wanted.casefold() != "none" and not wide:
            raise not_named(wanted, names, f"for --column {role}", label)
