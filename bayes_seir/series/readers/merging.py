"""From the records of a place to one value a day. No two are merged without knowing why."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from datetime import date
from functools import cache, partial

import numpy as np
import pandas as pd

from bayes_seir.errors import InputError
from bayes_seir.series.cleaning.faults import Values
from bayes_seir.series.counts import SERIES
from bayes_seir.series.readers.grid import Column, Ints, groups
from bayes_seir.series.readers.layouts import Contents
from bayes_seir.series.readers.options import ReadOptions
from bayes_seir.series.readers.parts import Kind, Track
from bayes_seir.series.readers.place_totals import Equal, Verdict, Whole
from bayes_seir.series.readers.records import Measure
from bayes_seir.series.readers.repeats import Repeats, option
from bayes_seir.series.readers.text import listing, shown, tidy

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
                f"each with {option('--where', name, overlap[0])}."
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
            choice = " ".join(option("--where", column, name) for name in kept)
            raise InputError(
                f"{self.contents.table.label}: in the column {shown(column)}, the rows of "
                f"{listing(equal[0], 4)} count the same people as those of {listing(equal[1], 4)}, "
                f"so they cannot be added. Keep each person once, as with {choice}."
            )

    def _whole(self, at: Ints, column: Column, read: Callable[[Merger, Ints, str], Track]) -> Whole:
        def part(positions: Ints, name: str) -> Track:
            merger = replace(self, notes=[])
            return replace(read(merger, at[positions], name), notes=tuple(merger.notes))

        records = self.measure.records
        parts = {
            column.values[code]: cache(partial(part, positions, column.values[code]))
            for code, positions in groups(column.codes[records.origin[at]]).items()
        }
        return Whole(parts, self.kind, records.days, self.notes)

    def _verdict(self, whole: Whole, trail: Trail, blank_share: float | None) -> Verdict:
        key = trail, frozenset(whole.parts)
        if key not in self.verdicts:
            self.verdicts[key] = whole.judge(trail[-1] if trail else "", blank_share)
        return self.verdicts[key]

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
            step = 7 if self.measure.records.weekly else 1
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

    @property
    def _title(self) -> str:
        return f"The column {shown(self.measure.title)}"
