"""From a table's records to each region's running totals."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace
from datetime import date
from functools import partial
from itertools import islice

import numpy as np
import pandas as pd

from bayes_seir.errors import InputError
from bayes_seir.series.counting import Shape, daily_series
from bayes_seir.series.counts import SERIES, Counts
from bayes_seir.series.faults import Days, Values
from bayes_seir.series.numbers import NotANumber, read_numbers
from bayes_seir.series.options import ReadOptions
from bayes_seir.series.records import Cells, Place, Records, check_days
from bayes_seir.series.source import Source
from bayes_seir.series.text import shown, tidy
from bayes_seir.series.vintages import Vintages

_SAMPLED_PLACES = 25
_LONG_GAP = 90


def table_source(
    tables: Sequence[Records],
    options: ReadOptions,
    label: str,
    populations: Mapping[Place, int] | None = None,
    notes: Sequence[str] = (),
    stem: str = "data",
) -> Source:
    """One source from tables that hold different series. With no region, it is called `stem`."""
    holders = {series: records for records in tables for series in records.titles}
    titles = {series: records.titles[series] for series, records in holders.items()}
    holders |= {name: records for records in tables for name in records.further}
    unsettled = {} if options.counts else {series: holders[series] for series in titles}
    shapes = {s: Shape.of(_samples(records, s, options)) for s, records in unsettled.items()}
    daily, counting_notes = daily_series(titles, shapes, options.counts, label)
    shared = [note for records in tables for note in records.notes] + counting_notes + list(notes)
    reader = _Reader(holders, daily, options, label, populations or {}, shared)

    places = list(dict.fromkeys(place for records in tables for place in records.places))
    if places == [("", "")]:
        return Source(label, [stem], {stem: partial(reader.read, stem, places[0])}, anonymous=True)
    spelled = {key: name for records in tables[::-1] for key, name in records.spellings.items()}
    # A province with no region beside it stands for itself.
    named = {spelled[r or p]: (r, "" if r else p) for r, p in places}
    regions = list(named)
    provinces = [(region, province) for region, province in places if region and province]
    uses = pd.Series([province for _, province in provinces], dtype=object).value_counts()
    for region, province in provinces:
        name = spelled[province]
        if name in named or uses[province] > 1:
            name = f"{name}, {spelled[region]}"
        named[name] = region, province
    readers = {name: partial(reader.read, name, place) for name, place in named.items()}
    return Source(label, regions, readers)


@dataclass(frozen=True)
class _Reader:
    holders: Mapping[str, Records]
    daily: set[str]
    options: ReadOptions
    label: str
    populations: Mapping[Place, int]
    notes: Sequence[str]

    def read(self, name: str, place: Place) -> Counts:
        records = next(iter(self.holders.values()))
        if not records.issued:
            return self._counts(name, place)
        own = {p: q for p, q in records.places.items() if p[0] == place[0]}
        stamps = {
            p: np.array([records.issued[cell] for cell in next(iter(q.values())).issued])
            for p, q in own.items()
        }

        def vintage(day: date) -> Counts:
            places = {p: _known_on(q, stamps[p], day) for p, q in own.items()}
            holders = dict.fromkeys(self.holders, replace(records, places=places))
            return replace(self, holders=holders)._counts(name, place)

        first = min(issued.min() for issued in stamps.values())
        days = {date.fromordinal(day) for day in records.issued.values() if day >= first}
        newest = vintage(max(days))
        note = f"The table has {len(days)} vintages, and the newest is of {max(days)}."
        return replace(newest, notes=(*newest.notes, note), vintages=Vintages(days, vintage))

    def _counts(self, name: str, place: Place) -> Counts:
        notes = list(self.notes)
        columns = {}
        for series in self.holders:
            strict = series in SERIES or self.options.observe
            with nullcontext() if strict else suppress(InputError):
                columns[series] = self._totals(series, place, notes if strict else [])
        further = [name for name in columns if name not in SERIES]
        table = pd.DataFrame(columns).sort_index().reindex(columns=[*SERIES, *further])
        table = table.astype(float)
        if counted := any(series in SERIES for series in columns) and not self.options.observe:
            table = table[table[list(SERIES)].notna().any(axis=1)]
        known = table.index[table.notna().any(axis=1)].to_numpy(int)
        if not len(known):
            raise InputError(f"{self.label} has no counts for {name!r}.")
        first, last = date.fromordinal(known[0]), date.fromordinal(known[-1])
        check_days(known[-1] - known[0] + 1, f"{self.label}: {name!r}, from {first} to {last},")
        for i in np.flatnonzero(np.diff(known) > _LONG_GAP)[:1]:
            before, after = map(date.fromordinal, known[i : i + 2])
            notes.append(f"There are no rows between {before} and {after}. Is a date mistyped?")
        if counted and (table[list(SERIES)] % 1 > 0).any(axis=None):
            notes.append(
                "Some counts are not whole numbers. If the mark in them groups thousands, name "
                "the decimal mark with --set decimal=point or --set decimal=comma."
            )
        table = table.reindex(range(known[0], known[-1] + 1))
        table.index = pd.date_range(first, last, name="date")
        population = self.populations.get(place) or self._population(place, notes)
        if not any(series in SERIES for series in columns):
            notes.append("No column was read as confirmed, deaths or recovered.")
        return Counts(
            name,
            table[list(SERIES)],
            population,
            self.label,
            tuple(dict.fromkeys(notes)),
            columns=table[further] if further else None,
            incident=tuple(series for series in SERIES if series in self.daily),
        )

    def _totals(self, series: str, place: Place, notes: list[str]) -> pd.Series:
        """Running totals by ordinal day: the place's own, or else the sum of its provinces."""
        records = self.holders[series]
        parts = []
        for part in _parts(records, place, series):
            days, values = _dated(records, records.places[part][series], self.options, notes)
            if series in self.daily:
                if np.isnan(values[np.isfinite(values).argmax() :]).any():
                    notes.append(f"Some daily {series} are unknown, and later totals omit them.")
                values = np.where(np.isnan(values), np.nan, np.nancumsum(values))
            elif series in SERIES and (values < 0).any():
                day = date.fromordinal(days[np.argmax(values < 0)])
                notes.append(f"Negative {series} totals, the first on {day}, were read as unknown.")
                values = np.where(values < 0, np.nan, values)
            parts.append(pd.Series(values, days))
        if len(parts) < 2:
            return parts[0] if parts else pd.Series(index=pd.Index([], dtype=int), dtype=float)
        notes.append(f"The {series} total is the sum of {len(parts)} provinces.")
        table = pd.concat(parts, axis=1, sort=True)
        # A province counts as 0 until its first row. After that, a hole in it is a hole in the sum.
        waiting = table.index.to_numpy()[:, None] < [part.index[0] for part in parts]
        return table.mask(waiting, 0).sum(axis=1, skipna=False)

    def _population(self, place: Place, notes: list[str]) -> int | None:
        for records in self.holders.values():
            sizes = []
            for part in _parts(records, place, "population"):
                values = _numbers(records, records.places[part]["population"])
                values = values[values >= 1]
                if len(set(values)) > 1:
                    notes.append("The population differs between rows; the largest was taken.")
                sizes.append(round(values.max(initial=0)))
            if sizes and all(sizes):
                return sum(sizes)
        return None


def _known_on(quantities: dict[str, Cells], issued: Days, day: date) -> dict[str, Cells]:
    dates = np.array(next(iter(quantities.values())).dates, object)
    order = np.argsort(-issued, kind="stable")
    order = order[issued[order] <= day.toordinal()]
    kept = order[~pd.Series(dates[order]).duplicated().to_numpy()].tolist()
    return {
        name: Cells(*([column[i] for i in kept] for column in (c.values, c.dates, c.rows)))
        for name, c in quantities.items()
    }


def _parts(records: Records, place: Place, quantity: str) -> list[Place]:
    if quantity in records.places.get(place, ()):
        return [place]
    return [
        other
        for other, quantities in records.places.items()
        if not place[1] and other[0] == place[0] and quantity in quantities
    ]


def _samples(records: Records, series: str, options: ReadOptions) -> Iterator[Values]:
    places = [place for place in records.places.values() if series in place]
    for place in islice(places, 0, None, len(places) // _SAMPLED_PLACES + 1):
        with suppress(InputError):  # It is raised again if that region is asked for.
            if records.issued:
                issued = np.array([records.issued[cell] for cell in place[series].issued])
                place = _known_on(place, issued, date.fromordinal(issued.min()))
            yield _dated(records, place[series], options, [])[1]


def _numbers(records: Records, cells: Cells) -> Values:
    try:
        return read_numbers(cells.values, records.decimal)
    except NotANumber as error:
        at = error.position
        raise InputError(
            f"{records.sheet.at(cells.rows[at])}: {shown(cells.values[at])} is not a count. "
            "Correct it, or leave the cell empty if it is unknown."
        ) from None


def _dated(
    records: Records, cells: Cells, options: ReadOptions, notes: list[str]
) -> tuple[Days, Values]:
    """Increasing ordinal days, and one value for each."""
    days = np.array([records.days.get(cell, 0) for cell in cells.dates])
    if not days.all():
        at = int(days.argmin())
        where = records.sheet.label if records.layout.days else records.sheet.at(cells.rows[at])
        order = f" in the order {options.date_order}" if options.date_order else ""
        raise InputError(
            f"{where}: {shown(cells.dates[at])} is not a date{order}, or not in the order of the "
            "others. Write it as 2020-03-12, or name another column with --column date=NAME."
        )
    values = _numbers(records, cells)
    marked = [i for i in np.flatnonzero(np.isnan(values)) if tidy(cells.values[i])]
    if marked:
        notes.append(
            f"Cells such as {shown(cells.values[marked[0]])} "
            f"({records.sheet.at(cells.rows[marked[0]])}) were read as unknown."
        )
    if len(np.unique(days)) == len(days):
        return np.sort(days), values[np.argsort(days)]

    by_day = pd.Series(values).groupby(days)
    if options.duplicates == "sum":
        merged = by_day.sum(min_count=1)
    else:
        merged = by_day.last() if options.duplicates == "last" else by_day.first()
    if options.duplicates is None:
        clashes = np.flatnonzero(np.abs(values - merged[days].to_numpy()) > 0)
        for at in clashes[:1]:
            earlier = np.flatnonzero((days == days[at]) & np.isfinite(values))[0]
            raise InputError(
                f"{records.sheet.at(cells.rows[earlier])} and {cells.rows[at]}: two different "
                f"rows for {date.fromordinal(days[at])}. Give --set duplicates=first, last or sum, "
                "or --column region=NAME if they are different places."
            )
    rule = {None: "they agree, and count once", "sum": "they were added up"}.get(
        options.duplicates, f"the {options.duplicates} was kept"
    )
    notes.append(f"Some dates have several rows; {rule}.")
    return merged.index.to_numpy(), merged.to_numpy()
