"""What a table counts: long, wide, or with a column that names the series, all in one form."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from bayes_seir.arrays import Floats
from bayes_seir.errors import InputError
from bayes_seir.series.counts import SERIES, RowTally
from bayes_seir.series.names import (
    HUB_VALUES,
    LINE_LIST,
    declared_counting,
    is_code,
    is_no_case,
    no_counts,
    role_of,
    series_named,
)
from bayes_seir.series.options import ReadOptions
from bayes_seir.series.readers.dimensions import MISDATED, UNDATED, Place, Table
from bayes_seir.series.readers.grid import Column, Ints, distinct
from bayes_seir.series.readers.header import choose_series, named, not_named
from bayes_seir.series.readers.numbers import (
    NotANumber,
    decimal_mark,
    is_flag,
    is_number,
    read_numbers,
)
from bayes_seir.series.text import listing, shown, tidy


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
        return self.table.places.paths.groups(self.origin)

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

    def numbers(self, at: Ints) -> Floats:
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
            hint = weeks if cell.endswith("53'") else ""
            raise InputError(
                f"{where}: {cell} is not a date{order}, or not in the order of the others. Write "
                f"it as 2020-03-12, or name another column with --column date=NAME.{hint}"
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
    def _read(self) -> Floats:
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


@dataclass(frozen=True, eq=False)
class Contents:
    """A table's columns, by what they are for.

    Attributes:
        further: What goes into `Counts.columns`.
        labels: The columns in which rows of one day and place may differ, by name.
        groups: Each row's group, if they are to be kept apart.
    """

    table: Table
    series: dict[str, Measure]
    further: dict[str, Measure]
    population: Measure | None
    labels: dict[str, Column]
    notes: list[str] = field(default_factory=list)
    groups: Column | None = None


def read_contents(table: Table, options: ReadOptions, series: str | None = None) -> Contents:
    """`series` is what a wide table counts, if that is known from elsewhere."""
    layout, notes = table.layout, list(table.notes)
    every = np.arange(len(table.rows))
    by_row = Records(table, every, every)
    spare = dict(table.columns)
    population = None
    groups = spare.pop(i).map(tidy) if (i := layout.best("group")) in spare else None
    if (i := layout.best("population")) is not None:
        population = Measure(layout.names[i], by_row, spare.pop(i))

    if measures := _stacked(table, spare, options):
        # If the column of values was named as confirmed, that has served its purpose.
        columns = {role: n for role, n in options.columns.items() if role not in layout.found}
        counted = _chosen(measures, options.model_copy(update={"columns": columns}), table, notes)
    elif layout.days:
        title = series or table.grid.sheet.name
        role = series or series_named(title) or "confirmed"
        counted = {role: _unrolled(table, every, title)}
        if series is None:
            notes.append(
                f"{table.label} has a column for each date, and was read as {role}. Its "
                "name, or a column named series, says whether it is confirmed, deaths or recovered."
            )
            if (i := layout.best("series")) in spare:
                notes[-1] += f" Check that {listing(spare[i].values, 3)} means {role}."
    else:
        measures = [Measure(layout.names[i], by_row, cells) for i, cells in spare.items()]
        counted = _chosen(measures, options, table, notes)
        spare = {i: c for i, c in spare.items() if all(c is not m.cells for m in counted.values())}
        _check_line_list(table, options)
        if options.counts == "rows":
            notes += _doubtful_cases(table, options)
            counted["confirmed"] = Measure("rows", by_row, Column(np.zeros_like(every), ["1"]))
        excused = options.observe or "confirmed" in options.columns
        if counted and "confirmed" not in counted and not excused:
            raise no_counts(layout.names, table.label)
    unused = [
        measure
        for measure in measures
        if measure.title and not any(measure.cells is m.cells for m in counted.values())
    ]
    further = _further(measures, unused, options, table.label)
    if not (counted or further):
        raise no_counts(layout.names, table.label)
    if unused and options.counts != "rows":
        notes += _passed_over(counted, [measure.title for measure in unused], options)

    if population:  # It may be all that tells two places apart.
        spare[layout.found["population"][0]] = population.cells
    decimal = _decimal(table, [*counted.values(), *filter(None, [population])], options, notes)
    return Contents(
        table,
        {name: replace(counted[name], decimal=decimal) for name in SERIES if name in counted},
        {name: replace(measure, decimal=options.decimal) for name, measure in further.items()},
        population and replace(population, decimal=decimal),
        {layout.names[i] or f"column {i + 1}": spare[i] for i in sorted({*spare} - {*layout.days})},
        notes,
        groups,
    )


def _chosen(
    measures: list[Measure], options: ReadOptions, table: Table, notes: list[str]
) -> dict[str, Measure]:
    # A column that was named for a model has no role besides, unless that was named too.
    taken = [title for title in options.renamed.values() if title not in options.columns.values()]
    measures = [measure for measure in measures if not named(measure.title, taken)]
    chosen, said = choose_series([measure.title for measure in measures], options, table.label)
    if options.counts == "rows":
        return {series: measures[i] for series, i in chosen.items() if series in options.columns}
    counted = {series: measures[i] for series, i in chosen.items()}
    if not (counted or options.observe or "confirmed" in options.columns):
        counted = dict(
            zip(SERIES[:1], (m for m in measures if m.title in HUB_VALUES), strict=False)
        )
    if "confirmed" in counted and (hub := counted["confirmed"]).title in HUB_VALUES:
        # Only a hub's target says whether its values are new counts.
        targets = [m.cells.values for m in measures if m.title == "target"]
        if targets and len(targets[0]) == 1:
            counted["confirmed"] = replace(hub, suffix=f" ({tidy(targets[0][0])})")
    if "confirmed" in counted and role_of(counted["confirmed"].title)[0] == "value":
        # Beside a column of mere values, a 0 or a 1 says what the row counts, and counts nothing.
        flags = {
            series: "none"
            for series in counted.keys() - options.columns.keys() - {"confirmed"}
            if all(map(is_flag, counted[series].cells.values))
        }
        if flags:
            options = options.model_copy(update={"columns": options.columns | flags})
            return _chosen(measures, options, table, notes)
    notes += said
    return counted


def _check_line_list(table: Table, options: ReadOptions) -> None:
    """Refuse to count rows that have counts of their own, or to add up the numbers of cases."""
    if (i := table.layout.best("confirmed")) not in table.columns:
        return
    cells, title = table.columns[i], shown(table.layout.names[i])
    numbers = {int(text) for text in map(tidy, cells.values) if text.isdecimal() and len(text) < 16}
    if options.counts == "rows":
        if len(numbers - {0, 1}) > 2 and len(cells.values) < 0.95 * len(table.rows):
            raise InputError(
                f"{table.label}: {title} seems to give each row's number of cases. To add those "
                "up, give --set duplicates=sum in place of --set counts=rows. If each row is one "
                "case all the same, add --column confirmed=none."
            )
    elif (
        len(numbers) == len(table.rows) >= max(10, 1.5 * distinct(table.days))
        and max(numbers) - min(numbers) < len(numbers)
        and "confirmed" not in options.columns
    ):
        raise InputError(
            f"{table.label}: {title} numbers the rows. {LINE_LIST} If it does hold counts, name it "
            "with --column confirmed=NAME."
        )


def _doubtful_cases(table: Table, options: ReadOptions) -> list[str]:
    return [
        f"Rows with {listing(doubtful, 3)} in the column {shown(table.layout.names[i])} were "
        "counted too. To leave them out, choose the others with --where."
        for i, cells in table.columns.items()
        if len(cells.values) <= 20
        and not any(named(n, table.layout.names) == [i] for n in options.where)
        if (doubtful := [value for value in cells.values if is_no_case(tidy(value))])
    ]


def _decimal(table: Table, measures: list[Measure], options: ReadOptions, notes: list[str]) -> str:
    usual = usual_mark(table)
    cells = [measure.cells.values for measure in measures]
    decimal = options.decimal or decimal_mark(cells, usual, table.label)
    if decimal != (options.decimal or usual):
        notes.append(
            f"In numbers, {usual!r} was read as the thousands mark and {decimal!r} as the "
            "decimal mark. To change that, give --set decimal=point or --set decimal=comma."
        )
    return decimal


def _stacked(table: Table, spare: dict[int, Column], options: ReadOptions) -> list[Measure]:
    """If one column says what each row counts, a measure for each of its values.

    The columns that this uses up are taken out of `spare`.
    """
    layout = table.layout
    counted = [series for series in SERIES if series in layout.found]
    value = layout.best("confirmed" if counted else "value")
    if options.counts == "rows" or counted not in ([], ["confirmed"]):
        return []
    if value is None and not layout.days:
        return []
    asked = {*options.observed_titles, *(options.columns.get(series, "") for series in SERIES)} - {
        ""
    }
    declared = layout.found.get("series", [])
    others = [] if "series" in options.columns else sorted({*spare} - {*declared, *layout.days})
    for i in (i for i in (*declared, *others) if i != value and len(spare[i].values) <= 200):
        names = spare[i].map(tidy)
        roles = {role_of(name)[0] for name in names.values} & {*SERIES}
        if counted:  # A column of cases holds the other series too only if it plainly does.
            generic = role_of(layout.names[value or 0])[0] != "confirmed"
            found = "confirmed" in roles and len(roles) > 1 - (generic and len(names.values) > 1)
            found = found or (i in declared and len(roles) > 1)
        else:
            found = len(roles) > (i not in declared and len(names.values) > 1)
            found = found or any(named(a, names.values) for a in asked)
            found = found or (i in declared and len(names.values) > 1 and not layout.days)
        if found or (i in declared and "series" in options.columns):
            break
    else:
        return []
    del spare[i]
    rows = names.groups()
    if value is None:
        return [_unrolled(table, at, name) for name, at in rows.items()]
    cells, title = spare.pop(value), layout.names[value]
    suffix = f" ({title})" * bool(declared_counting(title))
    return [
        Measure(name, Records(table, at, at), cells.take(at), suffix=suffix)
        for name, at in rows.items()
    ]


def _unrolled(table: Table, rows: Ints, title: str) -> Measure:
    """Those rows of a wide table, a day at a time."""
    columns = [table.columns[i] for i in table.layout.days]
    codes = np.column_stack([column.codes[rows] for column in columns]).ravel()
    dated = np.tile(np.arange(len(columns), dtype=np.int32), len(rows))
    records = Records(table, np.repeat(rows.astype(np.int32), len(columns)), dated)
    return Measure(title, records, Column(codes, columns[0].values))


def _further(
    measures: list[Measure], unused: list[Measure], options: ReadOptions, label: str
) -> dict[str, Measure]:
    """Every column that may be an amount, and those that a model needs under its own names."""
    titles = [measure.title for measure in measures]
    amounts = [m for m in unused if m.cells.numeric and not is_code(m.title)]
    # A group's column must not be passed over for one bad cell.
    own = (m for m in unused if options.grouped and options.needs(m.title))
    amounts += [m for m in own if any(map(is_number, m.cells.values[:200]))]
    further = {m.title: m for m in amounts if m.title not in SERIES and options.counts != "rows"}
    # Only rows by group are named deaths[0-19], and counted as their role is.
    further = {
        re.sub(rf"^({'|'.join(SERIES)})\[(.*)\]$", r"\1_\2", t): m for t, m in further.items()
    }
    for name in (name for name in options.observe if name not in SERIES):
        if not (found := named(title := options.renamed.get(name, name), titles)):
            if title in options.grouped:
                continue
            purpose = "for the model to observe" if title == name else f"for --column {name}"
            refusal = not_named(title, titles, purpose, label)
            raise InputError(
                f"{refusal}" + f" Name it with --column {name}=NAME." * (title == name)
            )
        if titles[found[0]] not in options.observe:
            further.pop(titles[found[0]], None)
        further[name] = measures[found[0]]
    return further


def _passed_over(
    counted: Mapping[str, Measure], unused: list[str], options: ReadOptions
) -> list[str]:
    if not counted:
        return ["No column was read as confirmed, deaths or recovered."] * (not options.observe)
    return [
        f"No column was read as {series}. If it is among {listing(unused)}, "
        f"give --column {series}=NAME."
        for series in SERIES
        if series not in counted and series not in options.columns and not options.observe
    ]
