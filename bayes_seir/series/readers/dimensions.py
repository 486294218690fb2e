"""A table's dimensions: each row's day, vintage and place, and the other columns that label it."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bayes_seir import limits
from bayes_seir.arrays import Mask
from bayes_seir.errors import InputError, did_you_mean
from bayes_seir.series.counts import SERIES
from bayes_seir.series.names import PLACES, role_of
from bayes_seir.series.options import ReadOptions
from bayes_seir.series.readers.dates import looks_like_date, read_dates
from bayes_seir.series.readers.grid import Column, Grid, Ints, combined, distinct, joined
from bayes_seir.series.readers.header import Layout, named, no_rows, not_named, read_header
from bayes_seir.series.readers.numbers import has_digit, is_number, is_unknown
from bayes_seir.series.readers.row_days import Calendar, mostly
from bayes_seir.series.text import fold, listing, matching, shown, tidy

UNDATED, MISDATED = -1, 0
_SUMMARY = re.compile(r"(grand )?(totale?s?|sum(me)?|gesamt|average|mean)\b", re.IGNORECASE)
Place = tuple[str, ...]
"""Names in lower case, from the widest place inwards. The whole table is ()."""

_NAMELESS = re.compile(r"[-–—?.]*|#?n/a|nan|<na>|null|none|undefined", re.IGNORECASE)
_COUNTRY = re.compile(r"country\w*|countries\w*|nation|pays|pais|paese|stato")
_VAGUE = ("entity", "area", "territory", "jurisdiction", "place")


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
        days = np.where(dates.where(has_digit), days[rows], UNDATED)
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
    issued = cells.ints(days.get)
    if not issued.all():
        row = issued.argmin()
        raise InputError(
            f"{grid.at(rows[row])}: {shown(cells[row])} is not a date, so the row's vintage is "
            "not known. Correct it, or give --column as_of=none."
        )
    return issued


@dataclass(frozen=True, eq=False)
class Places:
    """Where each row of a table belongs.

    Attributes:
        positions: The columns that were read as places, the widest first.
        paths: Each row's `Place`.
        spellings: The usual spelling of each name in `paths`.
        listed: How many names deep the places are that count as the table's regions.
        local: True if they are only districts, which may be added up to an unnamed whole.
    """

    positions: list[int]
    paths: Column
    spellings: dict[str, str]
    listed: int = 1
    local: bool = True

    @cached_property
    def levels(self) -> list[Column]:
        """Each row's name at each depth, or "" if it is not placed so finely."""

        def level(depth: int) -> Column:
            return self.paths.map(lambda p: self.spellings[p[depth]] if depth < len(p) else "")

        return [level(depth) for depth in range(len(self.positions))]


@dataclass(frozen=True, eq=False)
class _Level:
    position: int
    title: str
    role: str
    written: Column

    @cached_property
    def names(self) -> Column:
        return self.written.map(str.casefold)


def find_places(
    layout: Layout, columns: Mapping[int, Column], when: Ints, chosen: bool, label: str
) -> Places:
    """`when` is equal for rows of one time. `chosen` says that the user named the region column.

    The best region and province columns are places by their names. Any other is one only if it
    tells apart rows that would otherwise clash.
    """
    levels: list[_Level] = []
    candidates = [
        level for role in PLACES for level in _candidates(layout, columns, when, role, chosen)
    ]
    for level in candidates:
        names, known = level.names, [other.names.codes for other in levels]
        if not any(names.values):
            continue
        leading = level.role != "district" and all(level.role != o.role for o in levels)
        if distinct(when, *known, names.codes) > distinct(when, *known):
            if not leading and fold(level.title) in _VAGUE:
                continue
        elif not leading or (levels and _within(names, combined(*known)) < 1):
            continue
        above = [i for i, other in enumerate(levels) if _is_wider(level, other)]
        levels.insert(above[0] if above else len(levels), level)
    if not levels:
        return Places([], Column(np.zeros(len(when), np.int32), [()]), {})

    wide = [level.names.codes for level in levels if level.role != "district"]
    check_regions(distinct(*wide) if wide else 0, label)
    uses: Counter[str] = Counter()
    for level in levels:
        uses.update(dict(zip(level.written.values, np.bincount(level.written.codes), strict=True)))
    return Places(
        [level.position for level in levels],
        joined(*(level.names for level in levels)).map(lambda path: tuple(filter(None, path))),
        {name.casefold(): name for name, _ in reversed(uses.most_common())},
        levels.index(candidates[0]) + 1 if chosen and candidates[0] in levels else 1,
        local=not wide,
    )


def check_regions(regions: int, label: str) -> None:
    if regions > limits.MAX_REGIONS:
        raise InputError(
            f"{label} has more than the limit of {limits.MAX_REGIONS:,} regions. "
            "Keep only those that you need."
        )


def name_places(paths: Iterable[Place], spellings: Mapping[str, str]) -> dict[Place, str]:
    """The shortest name that means only that place: `Ash`, or else `Ash, Northmark`.

    Of two places with one name, the wider keeps it.
    """
    by_depth: dict[int, dict[Place, None]] = defaultdict(dict)
    for path in paths:
        for depth in range(1, len(path) + 1):
            by_depth[depth][path[:depth]] = None
    names: dict[Place, str] = {}
    for depth, places in sorted(by_depth.items()):
        taken = {name.casefold() for name in names.values()}
        uses = Counter(place[start:] for place in places for start in range(depth))
        for place in places:
            for start in reversed(range(depth)):
                names[place] = ", ".join(spellings[name] for name in reversed(place[start:]))
                if uses[place[start:]] == 1 and names[place].casefold() not in taken:
                    break
    return names


def _candidates(
    layout: Layout, columns: Mapping[int, Column], when: Ints, role: str, chosen: bool
) -> list[_Level]:
    """A role's columns, with `location_name` before a `location` that holds codes."""
    levels = [
        _Level(i, layout.names[i], role, _unified(_names(columns[i]), when))
        for i in layout.found.get(role, [])
    ]
    if len(levels) > 1 and not (chosen and role == "region"):
        first = levels[0]
        if all(re.fullmatch(r"[A-Z]{0,3}|\S*\d\S*", name) for name in first.written.values):
            levels.sort(key=lambda level: fold(level.title) != fold(first.title) + "name")
    return levels


def _names(cells: Column) -> Column:
    names = cells.map(tidy)
    # Among codes of two letters, NA is Namibia or Naples.
    coded = sum(len(name) == 2 for name in names.values) > max(1, len(names.values) / 2)
    return names.map(lambda n: "" if _NAMELESS.fullmatch(n) or (n == "NA" and not coded) else n)


def _unified(names: Column, when: Ints) -> Column:
    """`Reunion` as `Réunion`, if it is a rare spelling or the two never meet."""
    sizes = np.bincount(names.codes)
    usual: dict[str, int] = {}
    spelled = {}
    for code in np.argsort(-sizes, kind="stable").tolist():
        name = names.values[code]
        first = usual.setdefault(name if re.search(r"\d", name) else fold(name) or name, code)
        if first != code and (
            sizes[code] <= sizes[first] / 10
            or not np.isin(when[names.codes == code], when[names.codes == first]).any()
        ):
            spelled[name] = names.values[first]
    return names.map(lambda name: spelled.get(name, name))


def _within(inner: Column, outer: Ints) -> float:
    """The share of the names in `inner` that go with only one code of `outer`."""
    firsts = np.unique(combined(inner.codes, outer), return_index=True)[1]
    homes = np.bincount(inner.codes[firsts])[[bool(name) for name in inner.values]]
    return float((homes == 1).mean())


def _is_wider(new: _Level, old: _Level) -> bool:
    fewer = len(new.names.values) < len(old.names.values)
    if "" in new.names.values or (not fewer and _within(new.names, old.names.codes) == 1):
        return False
    depths = _depth(new.title), _depth(old.title)
    if depths[0] is None or depths[1] is None:
        return fewer and (depths[0] == -1 or _within(old.names, new.names.codes) >= 0.5)
    return fewer if depths[0] == depths[1] else depths[0] < depths[1]


def _depth(title: str) -> int | None:
    role = role_of(title)[0]
    return -1 if _COUNTRY.fullmatch(fold(title)) else PLACES.index(role) if role in PLACES else None
