"""From the records of a place to one value a day. No two are merged without knowing why."""

from __future__ import annotations

import shlex
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from datetime import date
from functools import cache, partial

import numpy as np
import pandas as pd

from bayes_seir.errors import InputError
from bayes_seir.series.dates import looks_like_date
from bayes_seir.series.faults import Values
from bayes_seir.series.grid import Column, Ints, distinct, groups
from bayes_seir.series.names import is_code, is_everything, role_of
from bayes_seir.series.options import ReadOptions
from bayes_seir.series.parts import Kind, Track
from bayes_seir.series.records import Contents, Measure
from bayes_seir.series.text import listing, shown, tidy
from bayes_seir.series.wholes import Verdict, Whole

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
        whole = self._whole(at, column, lambda at, name: self.place(at, (*trail, name), False))
        if len(whole.parts) == 1:
            return next(iter(whole.parts.values()))()
        # In JHU's wide files a country's own row may well be below its territories'.
        verdict = self._verdict(whole, trail, 0 if table.layout.days else 0.5)
        if verdict.total is not None:
            return whole.own(verdict, self._days(at), self._title)
        if outermost:
            self.notes.append(f"The {self.name} total is the sum of {len(whole.parts)} provinces.")
        return whole.summed(verdict, self.notes)

    def _groups(self, at: Ints, trail: Trail) -> Track:
        """The records of one place, which may still be of several ages, sexes or sources."""
        days, rule = self._days(at), self.options.duplicates
        if len(np.unique(days)) == len(days):
            order = days.argsort()
            return Track(days[order], self._values(at)[order], at, self._people(at))
        differing = self._differing(at)
        name = None if rule in ("first", "last") else self._dimension(at, differing)
        if name is not None:
            try:
                if track := self._over(name, differing[name], at, trail):
                    return track
            except _Clash:
                if any(is_everything(tidy(value)) for value in differing[name].values):
                    raise
        if rule is None:
            self._check_agreement(at, differing)
        done = {None: "they agree, and count once", "sum": "they were added up"}
        apart = f", which differ in {listing(differing, 3)}" if differing else ""
        self.notes.append(
            f"Some dates have several rows{apart}; {done.get(rule, f'the {rule} was kept')}."
        )
        return self._by_day(at, rule)

    def _over(self, name: str, cells: Column, at: Ints, trail: Trail) -> Track | None:
        """The total over the groups of one column, if it has one or they may be added."""
        column = self._label(name).map(tidy)
        whole = self._whole(at, column, lambda at, group: self._groups(at, (*trail, name, group)))
        whole = replace(whole, notes=[])
        # Only a sum of two or more can show that the rows with no name are a total.
        verdict = self._verdict(whole, (*trail, name), 0.95 if len(whole.parts) > 2 else np.inf)
        if verdict.total is not None:
            track = whole.own(verdict, self._days(at), self._title)
            self.notes.append(
                f"Of the groups in {shown(name)}, {shown(verdict.total)} is the total."
            )
            self.notes.extend(note for note in whole.notes if "taken as the total" not in note)
            return track
        if self.options.duplicates != "sum":
            return None
        if overlap := whole.overlap():
            raise InputError(
                f"{self.contents.table.label}: the groups {listing(overlap)} in the column "
                f"{shown(name)} overlap, so they cannot be added up. Choose groups that do not, "
                f"each with {_option('--where', name, overlap[0])}."
            )
        self.notes.append(f"The groups in {shown(name)} were added up: {listing(whole.parts, 5)}.")
        self.notes.extend(whole.notes)
        track = whole.summed(verdict, self.notes)
        sizes = {read().people for read in whole.parts.values()}
        if len(sizes) == 1 and track.people > 0:
            self.notes.append(f"Each group in {shown(name)} has the same population, taken once.")
            return replace(track, people=sizes.pop())
        return track

    def _whole(self, at: Ints, column: Column, read: Callable[[Ints, str], Track]) -> Whole:
        records = self.measure.records
        parts = {
            column.values[code]: cache(partial(read, at[positions], column.values[code]))
            for code, positions in groups(column.codes[records.origin[at]]).items()
        }
        return Whole(parts, self.kind, records.days, self.notes)

    def _verdict(self, whole: Whole, trail: Trail, blank_share: float) -> Verdict:
        key = trail, frozenset(whole.parts)
        if key not in self.verdicts:
            self.verdicts[key] = whole.judge(trail[-1] if trail else "", blank_share)
        return self.verdicts[key]

    def _differing(self, at: Ints) -> dict[str, Column]:
        """The labels in which records of one day differ, those that explain most first."""
        days, origin = self._days(at), self.measure.records.origin[at]
        dates, most = len(np.unique(days)), np.unique(days, return_counts=True)[1].max()
        found = []
        for name in (*self.contents.labels, *filter(None, [self._population_title])):
            cells = self._label(name).take(origin)
            apart = distinct(days, cells.codes)
            amounts = self._label(name).numeric and not is_code(name)
            # Amounts differ too, but keep changing from day to day.
            if apart > dates and not (amounts and (len(cells.values) > most or apart < len(at))):
                unique = len(cells.values) > max(most, len(at) / 2)
                found.append(((amounts, unique, -apart, len(cells.values)), name, cells))
        found.sort(key=lambda item: item[0])
        return {name: cells for (amounts, *_), name, cells in found if amounts == found[0][0][0]}

    def _dimension(self, at: Ints, differing: dict[str, Column]) -> str | None:
        """The label whose values each have a series of their own."""
        repeated = np.unique(self._days(at), return_counts=True)[1]
        for name, cells in differing.items():
            if any(is_everything(tidy(value)) for value in cells.values):
                return name
        for name, cells in differing.items():
            recurring = len(cells.values) <= max(repeated.max(), len(at) / 2)
            if recurring and (repeated > 1).mean() >= 0.2:
                return name
        return None

    def _check_agreement(self, at: Ints, differing: dict[str, Column]) -> None:
        days, values = self._days(at), self._values(at)
        first = pd.Series(values).groupby(days).transform("first").to_numpy()
        again = pd.Series(days).where(np.isfinite(values)).duplicated().to_numpy()
        again = again & np.isfinite(values)
        wrong = again & (values != first)
        # Equal new counts in different groups are different people, unless whole series repeat.
        ones = bool((values == 1).all())
        few = len(set(values[again])) < 5 and self.name == "confirmed"
        if not wrong.any() and (ones or (self.kind == "new" and differing and few)):
            wrong = again & (values != 0)
        if not wrong.any():
            return
        later = int(wrong.argmax())
        earlier = np.flatnonzero((days == days[later]) & np.isfinite(values))[0]
        table = self.contents.table
        line = table.grid.lines[table.rows[self.measure.records.origin[at[later]]]]
        raise _Clash(
            f"{self.measure.at(at[earlier])} and {line}: two different rows for "
            f"{date.fromordinal(days[later])}. {_advice(differing, ones)}"
        )

    def _by_day(self, at: Ints, rule: str | None) -> Track:
        days, values = self._days(at), self._values(at)
        by_day = pd.Series(values).groupby(days)
        if rule == "sum":
            merged = by_day.sum(min_count=1)
        else:
            merged = by_day.last() if rule == "last" else by_day.first()
        if rule in ("first", "last"):
            known = pd.Series(days, at)[np.isfinite(values)]
            at = known.drop_duplicates(keep="last" if rule == "last" else "first").index.to_numpy()
        if self.options.counts == "rows":  # No row means no case.
            step = (
                7
                if len(set(self.measure.records.days[self.measure.records.days > 0] % 7)) == 1
                else 1
            )
            merged = merged.reindex(range(days.min(), days.max() + 1, step), fill_value=0)
        return Track(merged.index.to_numpy(), merged.to_numpy(), at, self._people(at))

    def _values(self, at: Ints) -> Values:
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

    def _label(self, name: str) -> Column:
        population = self.contents.population
        return self.contents.labels.get(name) or population.cells  # type: ignore[union-attr]

    @property
    def _population_title(self) -> str | None:
        return self.contents.population and self.contents.population.title

    @property
    def _title(self) -> str:
        return f"The column {shown(self.measure.title)}"


def _advice(differing: dict[str, Column], ones: bool) -> str:
    if ones:
        return "Every row counts 1. If each is one case, give --set counts=rows."
    if not differing:
        return (
            "Give --set duplicates=first, last or sum, or --column region=NAME if they are "
            "different places."
        )
    name, cells = next(iter(differing.items()))
    columns = [f"{shown(n)} ({listing(c.values, 4)})" for n, c in list(differing.items())[:3]]
    ways = [f"choose one with {_option('--where', name, tidy(cells.values[0]))}"]
    if all(looks_like_date(cell) for cell in cells.values) and not cells.numeric:
        ways.append(f"give {_option('--column', 'as_of', name)} if they are days of publication")
    elif role_of(name)[0] == "series":
        ways.append(f"give {_option('--column', 'series', name)} if it says what is counted")
    else:
        ways.append(f"give {_option('--column', 'region', name)} if they are places")
    return (
        f"They differ in the column {' and in '.join(columns)}. Either {', or '.join(ways)}, or "
        "add them up with --set duplicates=sum if they are parts of one whole."
    )


def _option(flag: str, key: str, value: str) -> str:
    return f"{flag} {shlex.quote(f'{key}={value}')}"
