"""What a table counts: long, wide, or with a column that names the series, all in one form."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from bayes_seir.errors import InputError
from bayes_seir.series.columns import choose_series, named, no_counts, not_named
from bayes_seir.series.counts import SERIES
from bayes_seir.series.faults import Values
from bayes_seir.series.grid import Column, Ints, groups
from bayes_seir.series.names import declared_counting, is_code, role_of, series_named
from bayes_seir.series.numbers import NotANumber, decimal_mark, read_numbers
from bayes_seir.series.options import ReadOptions
from bayes_seir.series.places import Place
from bayes_seir.series.table import Table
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

    def at(self, record: int) -> str:
        return self.records.table.at(self.records.origin[record])

    @cached_property
    def _read(self) -> Values:
        return np.full(len(self.cells.values), np.inf)

    @cached_property
    def _mark(self) -> str:
        table = self.records.table
        return self.decimal or decimal_mark([self.cells.values], _usual_mark(table), table.label)


@dataclass(frozen=True, eq=False)
class Contents:
    """A table's columns, by what they are for.

    Attributes:
        further: What goes into `Counts.columns`.
        labels: The columns in which rows of one day and place may differ, by name.
    """

    table: Table
    series: dict[str, Measure]
    further: dict[str, Measure]
    population: Measure | None
    labels: dict[str, Column]
    notes: list[str] = field(default_factory=list)


def read_contents(table: Table, options: ReadOptions, series: str | None = None) -> Contents:
    """`series` is what a wide table counts, if that is known from elsewhere."""
    layout, label, notes = table.layout, table.label, list(table.notes)
    every = np.arange(len(table.rows))
    by_row = Records(table, every, every)
    spare = dict(table.columns)
    population = None
    if (i := layout.best("population")) is not None:
        population = Measure(layout.names[i], by_row, spare.pop(i))

    measures = _stacked(table, by_row, spare, options)
    if stacked := measures is not None:
        pass
    elif layout.days:
        title = series or table.grid.sheet.name
        measures = [_unrolled(table, every, title)]
    else:
        positions = list(spare)
        measures = [Measure(layout.names[i], by_row, spare[i]) for i in positions]
    assert measures is not None
    titles = [measure.title for measure in measures]

    if layout.days and not stacked:
        chosen = {series or series_named(titles[0]) or "confirmed": 0}
        if series is None:
            notes.append(
                f"{label} has a column for each date, and was read as {next(iter(chosen))}. Its "
                "name, or a column named series, says whether it is confirmed, deaths or recovered."
            )
    else:
        chosen, chosen_notes = choose_series(titles, options, label)
        if options.counts == "rows":
            chosen = {name: i for name, i in chosen.items() if name in options.columns}
        else:
            notes += chosen_notes
        if not stacked:
            spare = {p: spare[p] for i, p in enumerate(positions) if i not in chosen.values()}
    counted = {name: measures[chosen[name]] for name in SERIES if name in chosen}
    if options.counts == "rows" and not layout.days:
        counted["confirmed"] = Measure("rows", by_row, Column(np.zeros_like(every), ["1"]))
    unused = [m for i, m in enumerate(measures) if m.title and i not in chosen.values()]
    further = _further(measures, unused, options, label)
    optional = stacked or layout.days or options.observe or "confirmed" in options.columns
    if not (counted or further) or (counted and "confirmed" not in counted and not optional):
        raise no_counts(titles if stacked else layout.names, label)
    if unused and options.counts != "rows":
        notes += _passed_over(counted, [measure.title for measure in unused], options)

    usual = _usual_mark(table)
    cells = [measure.cells.values for measure in filter(None, [*counted.values(), population])]
    decimal = options.decimal or decimal_mark(cells, usual, label)
    if decimal != (options.decimal or usual):
        notes.append(
            f"In numbers, {usual!r} was read as the thousands mark and {decimal!r} as the "
            "decimal mark. To change that, give --set decimal=point or --set decimal=comma."
        )
    return Contents(
        table,
        {name: replace(counted[name], decimal=decimal) for name in SERIES if name in counted},
        {name: replace(measure, decimal=options.decimal) for name, measure in further.items()},
        population and replace(population, decimal=decimal),
        {layout.names[i] or f"column {i + 1}": spare[i] for i in sorted({*spare} - {*layout.days})},
        notes,
    )


def _stacked(
    table: Table, by_row: Records, spare: dict[int, Column], options: ReadOptions
) -> list[Measure] | None:
    """If one column says what each row counts, a measure for each of its values.

    The columns that this uses up are taken out of `spare`.
    """
    layout = table.layout
    counted = [series for series in SERIES if series in layout.found]
    value = layout.best("confirmed" if counted else "value")
    if options.counts == "rows" or counted not in ([], ["confirmed"]):
        return None
    if value is None and not layout.days:
        return None
    asked = {*options.observe, *(options.columns.get(series, "") for series in SERIES)} - {""}
    declared = layout.found.get("series", [])
    others = [] if "series" in options.columns else sorted({*spare} - {*declared, *layout.days})
    for i in (i for i in (*declared, *others) if i != value and len(spare[i].values) <= 200):
        names = spare[i].map(tidy)
        roles = {role_of(name)[0] for name in names.values} & {*SERIES}
        if counted:  # A column of cases holds the other series too only if it plainly does.
            generic = role_of(layout.names[value or 0])[0] != "confirmed"
            found = "confirmed" in roles and len(roles) > 1 - (generic and len(names.values) > 1)
        else:
            found = len(roles) > (i not in declared) or any(named(a, names.values) for a in asked)
            found = found or (i in declared and len(names.values) > 1 and not layout.days)
        if found or (i in declared and "series" in options.columns):
            break
    else:
        return None
    del spare[i]
    rows = {names.values[code]: at for code, at in groups(names.codes).items()}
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
    """The columns that a model needs, or with no model every one that may be an amount."""
    if not options.observe:
        amounts = [m for m in unused if m.cells.numeric and not is_code(m.title)]
        return {m.title: m for m in amounts if m.title not in SERIES and options.counts != "rows"}
    titles, further = [measure.title for measure in measures], {}
    for name in (name for name in options.observe if name not in SERIES):
        if not (found := named(name, titles)):
            raise not_named(name, titles, "for the model to observe", label)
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


def _usual_mark(table: Table) -> str:
    return "," if table.grid.sheet.separator == ";" else "."
