"""A long or wide sheet, sorted by place. Cells stay as they are until a region is asked for."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

from bayes_seir import limits
from bayes_seir.errors import InputError
from bayes_seir.series.columns import Layout, find_header, no_header, read_header, role_of, words
from bayes_seir.series.counts import SERIES
from bayes_seir.series.dates import looks_like_date, read_dates
from bayes_seir.series.numbers import decimal_mark, is_number
from bayes_seir.series.options import ReadOptions
from bayes_seir.series.sheets import Row, Sheet
from bayes_seir.series.text import fold, listing, shown, tidy

Place = tuple[str, str]
"""A region and a province, either of which may be empty."""

_SUMMARY = re.compile(r"(grand )?(totale?s?|sum(me)?|gesamt|average|mean)\b", re.IGNORECASE)
_name = lru_cache(maxsize=2**14, typed=True)(tidy)


@dataclass
class Cells:
    """One place's values of one quantity, each with its date cell and its row number."""

    values: list[Any] = field(default_factory=list)
    dates: list[Any] = field(default_factory=list)
    rows: list[int] = field(default_factory=list)
    issued: list[Any] = field(default_factory=list)


@dataclass
class Records:
    """What one sheet holds.

    Attributes:
        places: For each place, in lower case, the cells of each series and of `population`.
        spellings: The usual spelling of each name in `places`.
        titles: For each series, the column or sheet name that it came under.
        days: The ordinal of each date cell that could be read.
    """

    sheet: Sheet
    layout: Layout
    places: dict[Place, dict[str, Cells]] = field(default_factory=dict)
    spellings: dict[str, str] = field(default_factory=dict)
    titles: dict[str, str] = field(default_factory=dict)
    days: dict[Any, int] = field(default_factory=dict)
    further: list[str] = field(default_factory=list)
    issued: dict[Any, int] = field(default_factory=dict)
    decimal: str = "."
    notes: list[str] = field(default_factory=list)


def read_records(sheet: Sheet, options: ReadOptions, series: str | None = None) -> Records:
    """`series` is what a wide table counts, if that is known from elsewhere."""
    head = [cells for _, cells in sheet.head]
    header = find_header(head, options)
    if header is None:
        raise no_header(head, options, sheet.label)
    layout = read_header(head[header], options, sheet.label)
    records = Records(sheet, layout, notes=[*sheet.notes, *layout.notes])
    rows = _data_rows(records, header, options)
    if layout.days:
        dates = [head[header][i] for i in layout.days]
        check_days(len(dates), sheet.label)
        _sort_wide(records, rows, dates, series)
    else:
        dates = _sort_long(records, rows, options)
    if not records.places:
        raise InputError(f"{sheet.label} has a header but no rows of dates and counts.")

    records.days, notes = read_dates(dates, options.date_order, sheet.label)
    records.notes += notes
    records.issued = read_dates(records.issued, None, sheet.label)[0]
    columns = (
        cells.values
        for place in records.places.values()
        for name, cells in place.items()
        if name not in records.further
    )
    usual = "," if sheet.separator == ";" else "."
    records.decimal = options.decimal or decimal_mark(columns, usual, sheet.label)
    if records.decimal != (options.decimal or usual):
        records.notes.append(
            f"In numbers, {usual!r} was read as the thousands mark and {records.decimal!r} as the "
            "decimal mark. To change that, give --set decimal=point or --set decimal=comma."
        )
    return records


def check_days(days: int, what: str) -> None:
    if days > limits.MAX_DAYS:
        raise InputError(
            f"{what} spans {days:,} days, and the limit is {limits.MAX_DAYS:,}. "
            "Look for a mistyped year, or keep fewer days."
        )


def check_regions(regions: int, label: str) -> None:
    if regions > limits.MAX_REGIONS:
        raise InputError(
            f"{label} has more than the limit of {limits.MAX_REGIONS:,} regions. "
            "Keep only those that you need."
        )


def series_named(title: str) -> str | None:
    """The one series that a file's or a sheet's name mentions."""
    roles = {found[0] for word in words(title) if (found := role_of(word))} & set(SERIES)
    roles = roles - {"confirmed"} or roles  # As in "confirmed deaths" and "recovered cases".
    return roles.pop() if len(roles) == 1 else None


def _data_rows(records: Records, header: int, options: ReadOptions) -> Iterator[tuple[Place, Row]]:
    """Each row of counts with its place, padded to the header's width."""
    sheet, layout = records.sheet, records.layout
    roles, width = layout.roles, len(layout.names)
    counted = layout.days or [roles[series] for series in SERIES if series in roles]
    counted = counted or list(range(width))
    where = {
        _position(records, name): set(map(fold, values)) for name, values in options.where.items()
    }
    last_used = max(*roles.values(), *counted)
    named = [roles.get("region"), roles.get("province")]
    spellings: Counter[str] = Counter()
    skipped: list[Row] = []
    short: list[int] = []
    unnamed = None

    for number, given in sheet.below(header):
        cells = [*given, *[None] * (width - len(given))]
        if where and any(fold(tidy(cells[i])) not in values for i, values in where.items()):
            continue
        region, province = ("" if i is None else _name(cells[i]) for i in named)
        if layout.days or not looks_like_date(cells[roles["date"]]):
            labels = [region or province] if layout.days else map(tidy, cells)
            if (
                not any(is_number(cells[i]) for i in counted)
                or any(map(_SUMMARY.match, labels))
                or tidy(cells[0]).startswith("#")
            ):
                skipped += [(number, given)] if any(map(tidy, given)) else []
                continue
        extra = [cell for cell in cells[width:] if tidy(cell)]
        if extra and sheet.separator and (last_used < width - 1 or is_number(extra[0])):
            raise InputError(
                f"{sheet.at(number)} has {len(given)} cells, but the header has {width}. Put "
                f"quotation marks around any name or number that contains {sheet.separator!r}."
            )
        if sheet.separator and len(given) <= last_used:
            short.append(number)
        if not (region or province):
            unnamed = number if unnamed is None else unnamed
        spellings[region] += 1
        spellings[province] += 1
        yield (region.casefold(), province.casefold()), (number, cells)
        check_regions(len(records.places), sheet.label)

    if unnamed is not None and len(records.places) > 1:
        raise InputError(f"{sheet.at(unnamed)} has counts but no region. Fill it in or remove it.")
    records.spellings = {name.casefold(): name for name, _ in reversed(spellings.most_common())}
    if skipped:
        number, given = skipped[0]
        records.notes.append(
            f"Skipped {len(skipped)} row(s) of notes or totals, the first at "
            f"{sheet.at(number)}: {shown(' '.join(map(tidy, given)))}."
        )
    if short:
        records.notes.append(
            f"{len(short)} row(s) end early, the first at {sheet.at(short[0])}. Their last values "
            "were read as unknown; check that the file is complete."
        )


def _position(records: Records, name: str) -> int:
    names = records.layout.names
    if fold(name) not in map(fold, names):
        raise InputError(f"{records.sheet.label} has no column {name!r}. It has {listing(names)}.")
    return list(map(fold, names)).index(fold(name))


def _sort_long(
    records: Records, rows: Iterator[tuple[Place, Row]], options: ReadOptions
) -> list[Any]:
    """File the rows under their places, and return every date cell."""
    roles = records.layout.roles
    quantities = {name: roles[name] for name in (*SERIES, "population") if name in roles}
    records.titles = {name: records.layout.names[roles[name]] for name in SERIES if name in roles}
    further = {name: _position(records, name) for name in options.observe if name not in SERIES}
    spare = {name: i for i, name in enumerate(records.layout.names) if i not in roles.values()}
    further = further if options.observe else {n: i for n, i in spare.items() if n not in SERIES}
    records.further = list(further)
    quantities |= further
    dates: dict[Any, Any] = {}
    for place, (number, cells) in rows:
        if place not in records.places:
            records.places[place] = defaultdict(Cells)
        date = dates.setdefault(cells[roles["date"]], cells[roles["date"]])
        for name, column in quantities.items():
            target = records.places[place][name]
            target.values.append(cells[column])
            target.dates.append(date)
            target.rows.append(number)
            if "as_of" in roles:
                target.issued.append(cells[roles["as_of"]])
                records.issued[cells[roles["as_of"]]] = 0
    return list(dates)


def _sort_wide(
    records: Records, rows: Iterator[tuple[Place, Row]], dates: Sequence[Any], series: str | None
) -> None:
    sheet, layout = records.sheet, records.layout
    title = series or sheet.name
    if series is None and "series" not in layout.roles:
        series = series_named(title) or "confirmed"
        records.notes.append(
            f"{sheet.label} has a column for each date, and was read as {series}. Its name, or "
            "a column named series, says whether it is confirmed, deaths or recovered."
        )
    for place, (number, cells) in rows:
        if "series" in layout.roles:
            title = tidy(cells[layout.roles["series"]])
            series = (role_of(title) or [""])[0]
        if series not in SERIES:
            records.notes.append(f"Rows of {shown(title)} were skipped.")
            continue
        records.titles[series] = title
        quantities = records.places.setdefault(place, defaultdict(Cells))
        quantities[series].values += [cells[i] for i in layout.days]
        quantities[series].dates += dates
        quantities[series].rows += [number] * len(dates)
        if "population" in layout.roles:
            quantities["population"] = Cells([cells[layout.roles["population"]]], [], [number])
