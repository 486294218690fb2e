"""From the records of a place to one value a day. No two are merged without knowing why."""

from __future__ import annotations

import shlex
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from datetime import date
from functools import cache, cached_property, partial

import numpy as np
import pandas as pd

from bayes_seir.arrays import Floats
from bayes_seir.errors import InputError
from bayes_seir.series.counts import SERIES
from bayes_seir.series.names import (
    declared_counting,
    is_code,
    is_everything,
    is_rate,
    role_of,
)
from bayes_seir.series.options import ReadOptions
from bayes_seir.series.readers.dates import looks_like_date
from bayes_seir.series.readers.grid import Column, Ints, distinct
from bayes_seir.series.readers.layouts import Contents, Measure
from bayes_seir.series.readers.parts import Equal, Kind, Track, Verdict, Whole
from bayes_seir.series.text import listing, shown, tidy

Trail = tuple[str, ...]


class _Clash(InputError):
    """Rows of one day and place differ, and nothing says what to make of them."""


@dataclass(frozen=True)
class Merger:
    """Merges one measure. `verdicts` is shared by the measures of a region, the largest first."""

    name: str
    measure: Measure
    contents: Contents
    kind: Kind
    options: ReadOptions
    verdicts: dict[Hashable, Verdict]
    notes: list[str]

    def place(self, at: Ints, trail: Trail, outermost: bool = True) -> Track:
        """The records `at`, which are those of the place `trail` and of its parts."""
        table = self.contents.table
        levels = table.places.levels
        if self.options.counts == "rows":
            return self._by_day(at, "sum")
        if len(trail) >= len(levels):
            return self._groups(at, trail)
        column = levels[len(trail)]
        whole = self._whole(at, column, lambda m, at, name: m.place(at, (*trail, name), False))
        if len(whole.parts) == 1:
            return self.place(at, (*trail, next(iter(whole.parts))), outermost)
        # In JHU's wide files a country's own row may well be below its territories'.
        verdict = self._verdict(whole, trail, 0 if table.layout.days else 0.5)
        if verdict.total is not None:
            return whole.own(verdict, self._days(at), self._title)
        title = table.layout.names[table.places.positions[len(trail)]]
        self._check_once(whole, verdict.recounted, title)
        if outermost and self.name in SERIES:
            added = len(whole.parts) - len(verdict.repeated)
            self.notes.append(f"The {self.name} total is the sum of {added} provinces.")
        return whole.summed(verdict, self.notes)

    def _groups(self, at: Ints, trail: Trail) -> Track:
        """The records of one place, which may still be of several ages, sexes or sources."""
        days, rule = self._days(at), self.options.duplicates
        if len(np.unique(days)) == len(days):
            order = days.argsort()
            return Track(days[order], self._values(at)[order], at, self._people(at))
        origin = self.measure.records.origin[at]
        repeats = Repeats(days, self.measure.numbers(at), origin, self.contents.labels)
        if rule not in ("first", "last") and (name := repeats.dimension()):
            try:
                if track := self._over(name, repeats, at, trail):
                    return track
            except _Clash:
                if repeats.totalled:
                    raise
        lead = self.name == next(iter(self.contents.series), None)
        if rule is None and (clash := repeats.clash(lead, self.kind == "new")):
            table, (earlier, later) = self.contents.table, clash
            line = table.grid.lines[table.rows[origin[later]]]
            raise _Clash(
                f"{self.measure.at(at[earlier])} and {line}: two different rows for "
                f"{date.fromordinal(days[later])}. {repeats.advice()}"
            )
        done = {None: "they agree, and count once", "sum": "they were added up"}
        apart = f", which differ in {listing(repeats.differing, 3)}" if repeats.differing else ""
        self.notes.append(
            f"Some dates have several rows{apart}; {done.get(rule, f'the {rule} was kept')}."
        )
        return self._by_day(at, rule)

    def _over(self, name: str, repeats: Repeats, at: Ints, trail: Trail) -> Track | None:
        """The total over the groups of one column, if it has one or they may be added."""
        column, label = self.contents.labels[name].map(tidy), self.contents.table.label
        whole = self._whole(at, column, lambda m, at, group: m._groups(at, (*trail, name, group)))
        whole = replace(whole, notes=[])
        verdict = self._verdict(whole, (*trail, name), None)
        if verdict.total is not None:
            track = whole.own(verdict, self._days(at), self._title)
            self.notes.append(
                f"Of the groups in {shown(name)}, {shown(verdict.total)} is the total."
            )
            self.notes.extend(note for note in whole.notes if "taken as the total" not in note)
            return track
        if self.options.duplicates != "sum":
            return None
        if overlap := whole.overlap(verdict):
            raise InputError(
                f"{label}: the groups {listing(overlap)} in the column "
                f"{shown(name)} overlap, so they cannot be added up. Choose groups that do not, "
                f"each with {_option('--where', name, overlap[0])}."
            )
        if advice := repeats.unlike(name) or repeats.recounted(name):
            raise InputError(f"{label}: {advice}")
        self._check_once(whole, verdict.recounted or verdict.twins, name)
        added = [group for group in whole.parts if group not in verdict.repeated]
        self.notes.append(f"The groups in {shown(name)} were added up: {listing(added, 5)}.")
        self.notes.extend(whole.notes)
        track = whole.summed(verdict, self.notes)
        sizes = {read().people for read in whole.parts.values()}
        if len(sizes) == 1 and track.people > 0:
            self.notes.append(f"Each group in {shown(name)} has the same population, taken once.")
            return replace(track, people=sizes.pop())
        return track

    def _check_once(self, whole: Whole, equal: Equal | None, column: str) -> None:
        """Refuse to add two sets of parts that have the same sum on every day."""
        if equal:
            kept = [name for name in whole.parts if name not in equal[1]]
            choice = " ".join(_option("--where", column, name) for name in kept)
            raise InputError(
                f"{self.contents.table.label}: in the column {shown(column)}, the rows of "
                f"{listing(equal[0], 4)} count the same people as those of {listing(equal[1], 4)}, "
                f"so they cannot be added. Keep each person once, as with {choice}."
            )

    def _whole(self, at: Ints, column: Column, read: Callable[[Merger, Ints, str], Track]) -> Whole:
        records = self.measure.records
        positions = column.groups(records.origin[at])

        def part(name: str) -> Track:
            merger = replace(self, notes=[])
            return replace(read(merger, at[positions[name]], name), notes=tuple(merger.notes))

        parts = {name: cache(partial(part, name)) for name in positions}
        return Whole(parts, self.kind, records.days, self.notes)

    def _verdict(self, whole: Whole, trail: Trail, blank_share: float | None) -> Verdict:
        key = trail, frozenset(whole.parts)
        if key not in self.verdicts:
            self.verdicts[key] = whole.judge(trail[-1] if trail else "", blank_share)
        return self.verdicts[key]

    def _by_day(self, at: Ints, rule: str | None) -> Track:
        days, values = self._days(at), self._values(at)
        by_day = pd.Series(values).groupby(days)
        merged = by_day.sum(min_count=1) if rule == "sum" else by_day.agg(rule or "first")
        if rule in ("first", "last"):
            known = pd.Series(days, at)[np.isfinite(values)]
            at = known.drop_duplicates(keep="last" if rule == "last" else "first").index.to_numpy()
        if self.options.counts == "rows":  # No row means no case.
            step = 7 if self.measure.records.weekly else 1
            merged = merged.reindex(range(days.min(), days.max() + 1, step), fill_value=0)
        return Track(merged.index.to_numpy(), merged.to_numpy(), at, self._people(at))

    def _values(self, at: Ints) -> Floats:
        values, cells = self.measure.numbers(at), self.measure.cells
        unknown = at[np.isnan(values)]
        for record in unknown[np.sort(np.unique(cells.codes[unknown], return_index=True)[1])]:
            if tidy(cells[record]) and not any(n.startswith("Cells such") for n in self.notes):
                self.notes.append(
                    f"Cells such as {shown(cells[record])} ({self.measure.at(record)}) were read "
                    "as unknown."
                )
        if self.kind == "totals" and (values < 0).any():
            day = date.fromordinal(self._days(at)[values < 0].min())
            self.notes.append(
                f"Negative {self.name} totals, the first on {day}, were read as unknown."
            )
            return np.where(values < 0, np.nan, values)
        return values

    def _people(self, at: Ints) -> float:
        if self.contents.population is None:
            return np.nan
        sizes = self.contents.population.numbers(np.unique(self.measure.records.origin[at]))
        sizes = sizes[sizes >= 0]
        if len(np.unique(sizes[sizes >= 1])) > 1:
            self.notes.append("The population differs between rows; the largest was taken.")
        return float(sizes.max()) if len(sizes) else np.nan

    def _days(self, at: Ints) -> Ints:
        return self.measure.records.days[at]

    @property
    def _title(self) -> str:
        return f"The column {shown(self.measure.title)}"


@dataclass(frozen=True, eq=False)
class Repeats:
    """Records of one place, of which some share a day. `origin` gives their rows in `labels`."""

    days: Ints
    values: Floats
    origin: Ints
    labels: Mapping[str, Column]

    @cached_property
    def differing(self) -> dict[str, Column]:
        """The labels in which records of one day differ, those that explain most first."""
        size, most = len(self.days), self._each_day.max()
        found = []
        for name, column in self.labels.items():
            cells = column.take(self.origin)
            apart, kinds = distinct(self.days, cells.codes), len(cells.values)
            amounts = column.numeric and not is_code(name)
            # Amounts differ too, but keep changing from day to day.
            if apart > len(self._each_day) and not (amounts and (kinds > most or apart < size)):
                found.append(((amounts, not self._recurs(cells), -apart, kinds), name, cells))
        found.sort(key=lambda item: item[0])
        return {name: cells for (amounts, *_), name, cells in found if amounts == found[0][0][0]}

    @cached_property
    def totalled(self) -> str | None:
        """A label in which some of the records are named as the total."""
        labels = self.differing.items()
        return next((n for n, c in labels if any(is_everything(tidy(v)) for v in c.values)), None)

    def dimension(self) -> str | None:
        """The label whose values each have a series of their own."""
        recurring = [name for name, cells in self.differing.items() if self._recurs(cells)]
        usual = (self._each_day > 1).mean() >= 0.2
        return self.totalled or (recurring[0] if recurring and usual else None)

    def unlike(self, name: str) -> str | None:
        """Advice, if the values of `name` say what is counted or how, and not whom."""
        values = [tidy(value) for value in self.differing[name].values]
        roles = {role_of(value)[0] for value in values} & {"value", *SERIES}
        countings = {declared_counting(value) for value in values} - {None}
        # A lone word proves nothing: Mobile is a county, and "recovered" may be a case's outcome.
        if not (len(countings) > 1 or (roles and len({*map(is_rate, values)}) > 1)):
            return None
        return (
            f"the rows of {listing(values, 4)} in the column {shown(name)} are different measures, "
            "so they cannot be added up. Choose the one that counts the cases, as with "
            f"{_option('--where', name, min(values, key=is_rate))}."
        )

    def recounted(self, name: str) -> str | None:
        """Advice, if the groups in `name` divide the same people in several ways."""
        inner = self.differing[name]
        for other, outer in self.differing.items():
            if len(outer.values) < len(inner.values) == distinct(inner.codes, outer.codes):
                sums = np.bincount(outer.codes, np.nan_to_num(self.values))
                if sums.min() > max(20, 0.99 * sums.max()):
                    return (
                        f"the rows of {listing(outer.values, 4)} in the column {shown(other)} each "
                        "add up to the same counts, so they cannot be added to each other. Choose "
                        f"one, as with {_option('--where', other, tidy(outer.values[0]))}."
                    )
        return None

    def clash(self, leading: bool, new: bool) -> tuple[int, int] | None:
        """The positions of two records that cannot count as one.

        `leading` says that this is the table's largest series, and `new` that it is new counts.
        """
        days, values, known = self.days, self.values, np.isfinite(self.values)
        first = pd.Series(values).groupby(days).transform("first").to_numpy()
        again = pd.Series(days).where(known).duplicated().to_numpy() & known
        wrong = again & (values != first)
        # Equal new counts in different groups are different people, unless whole series repeat.
        chance = new and self.differing and len(set(values[again])) < 5
        if not wrong.any() and leading and (self._ones or chance):
            wrong = again & (values != 0)
        if not wrong.any():
            return None
        later = int(wrong.argmax())
        return int(np.argmax((days == days[later]) & known)), later

    def advice(self) -> str:
        if self._ones:
            return (
                "Every row counts 1. If each is one case, give --set counts=rows or "
                "--set duplicates=sum. If they are repeats, give --set duplicates=first."
            )
        if not self.differing:
            return (
                "Give --set duplicates=first, last or sum, or --column region=NAME if they are "
                "different places."
            )
        (name, cells), *others = self.differing.items()
        if unlike := self.unlike(name):
            return unlike[0].upper() + unlike[1:]
        if all(map(looks_like_date, cells.values)) and not cells.numeric:
            way = (
                f"give {_option('--column', 'date', name)} if they date the counts or "
                f"{_option('--column', 'as_of', name)} if they are days of publication"
            )
        elif role_of(name)[0] == "series":
            way = f"give {_option('--column', 'series', name)} if it says what is counted"
        else:
            column = _option("--column", "region", "NAME" if others else name)
            way = f"name one with --region (or their column with {column}) if they are places"
        columns = [f"{shown(n)} ({listing(c.values, 4)})" for n, c in [(name, cells), *others[:3]]]
        return (
            f"They differ in the column {' and in '.join(columns)}. Either choose rows, as with "
            f"{_option('--where', name, tidy(cells.values[0]))}, or {way}, or add them up with "
            "--set duplicates=sum if they are parts of one whole. A model with [groups] needs "
            f"{_option('--column', 'group', name)}."
        )

    def _recurs(self, cells: Column) -> bool:
        return bool(len(cells.values) <= max(self._each_day.max(), len(self.days) / 2))

    @cached_property
    def _each_day(self) -> Ints:
        return np.unique(self.days, return_counts=True)[1]

    @property
    def _ones(self) -> bool:
        return bool((self.values == 1).all())


def _option(flag: str, key: str, value: str) -> str:
    """As it would be typed in a shell."""
    return f"{flag} {shlex.quote(f'{key}={value}')}"
