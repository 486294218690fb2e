"""One region's counts in each vintage, from the tables that hold its series."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import date
from functools import cached_property
from itertools import islice

import numpy as np
import pandas as pd

from bayes_seir.arrays import Floats
from bayes_seir.errors import InputError
from bayes_seir.series.counts import SERIES, Counts, reports_table
from bayes_seir.series.holes import Spans, spans
from bayes_seir.series.names import declared_counting, is_code, is_everything, no_counts
from bayes_seir.series.options import ReadOptions
from bayes_seir.series.readers.counting import Shape, daily_series, roughly_merged
from bayes_seir.series.readers.dimensions import Place
from bayes_seir.series.readers.grid import Ints, check_days, combined, distinct
from bayes_seir.series.readers.layouts import Contents, Measure, Records, tally
from bayes_seir.series.readers.merging import Merger
from bayes_seir.series.readers.parts import Kind, Track, Verdict
from bayes_seir.series.source import Vintages

_SAMPLED_PLACES = 25
_LONG_GAP = 90
_MOST_NOTES = 10
_MOST_SPARE_CELLS = 100_000
_NEVER = date.max.toordinal()


@dataclass(frozen=True, eq=False)
class Reader:
    tables: Sequence[Contents]
    options: ReadOptions
    label: str
    populations: Mapping[Place, int]
    notes: Sequence[str]
    _countings: dict[int | None, tuple[set[str], list[str]]] = field(default_factory=dict)
    _versioned: dict[tuple[str, Place], Counts] = field(default_factory=dict)

    def read(self, name: str, place: Place) -> Counts:
        """The newest vintage, with the others attached."""
        if not self._issues:
            return self._counts(name, place, None)
        if (name, place) not in self._versioned:
            self._versioned[name, place] = self._with_vintages(name, place)
        return self._versioned[name, place]

    def _with_vintages(self, name: str, place: Place) -> Counts:
        stamps = [
            issued[records.origin[records.within(place)]].min(initial=self._issues[-1])
            for records in self._lifetimes
            if (issued := records.table.issued) is not None
        ]
        days = [date.fromordinal(day) for day in self._issues if day >= min(stamps)]
        vintages = Vintages(days, lambda day: self._counts(name, place, day.toordinal()))
        newest = vintages[days[-1]]
        note = f"The table has {len(days)} vintage(s) of these counts. The newest is of {days[-1]}."
        return replace(newest, notes=(*newest.notes, note), vintages=vintages)

    def counting(self, as_of: int | None = None) -> tuple[set[str], list[str]]:
        """The series that are new counts, and notes.

        A vintage is judged by itself alone. Only if that leaves it open, or takes for totals
        what falls, does the newest decide.
        """
        newest = max(self._issues, default=None)
        if (as_of := as_of or newest) not in self._countings:
            series = {name: measure for name, (measure, _) in self._series.items()}
            unsettled = {} if self.options.counts or self.options.daily else series
            shapes = {s: Shape.of(self._samples(m, as_of)) for s, m in unsettled.items()}
            titles = {name: measure.title + measure.suffix for name, measure in series.items()}
            try:
                self._countings[as_of] = daily_series(titles, shapes, self.options, self.label)
            except InputError:
                if as_of == newest:
                    raise
                self._countings[as_of] = self.counting()
            falling = {name for name, shape in shapes.items() if shape.falls}
            if (falling - self._countings[as_of][0]) & self.counting()[0]:
                self._countings[as_of] = self.counting()
        return self._countings[as_of]

    def _counts(self, name: str, place: Place, as_of: int | None) -> Counts:
        daily, counting_notes = self.counting(as_of)
        own: list[str] = []
        tracks = self._tracks(place, as_of, daily, own)
        own = list(dict.fromkeys(own))
        if len(own) > _MOST_NOTES:
            own[_MOST_NOTES:] = [f"{len(own) - _MOST_NOTES} more notes on its parts are not shown."]

        spanning = [key for key in tracks if self.options.needs(key) or not self._series]
        # A group's series is counted as its role is.
        daily = daily | {key for key in tracks if key.partition("[")[0] in daily}
        if self.options.counts == "daily" or self.options.daily:
            stated = self.options.daily or SERIES
            daily |= {
                key for key in tracks if key.casefold().startswith(stated) and self.options.grouped
            }
        days = self._span(name, [tracks[key][0] for key in spanning], own)
        series = {key: self._spans(key, t, days, key in daily) for key, (t, _) in tracks.items()}
        hole_notes = {
            key: f"In the new counts of {key}, {one.assumed}. If that is wrong, give --set "
            "holes=unknown, holes=covered (by the next report) or holes=zero."
            for key, one in series.items()
            if one.assumed
        }
        own += [note for key, note in hole_notes.items() if key in daily]
        if any((series[key].value % 1 > 0).any() for key in SERIES if key in series):
            own.append(
                "Some counts are not whole numbers. If the mark in them groups thousands, name "
                "the decimal mark with --set decimal=point or --set decimal=comma."
            )
        whole = [track for key, (track, _) in tracks.items() if not key.endswith("]")]
        sizes = [round(track.people) for track in whole if track.people >= 1]
        shared = [note for contents in self.tables for note in contents.notes]
        return Counts(
            name,
            reports=reports_table(series),
            dates=pd.date_range(date.fromordinal(days[0]), periods=len(days), name="date"),
            population=self.populations.get(place) or (sizes[0] if sizes else None),
            source=self.label,
            notes=tuple(dict.fromkeys([*shared, *counting_notes, *self.notes, *own])),
            hole_notes=hole_notes,
            incident=tuple(key for key in dict.fromkeys([*SERIES, *tracks]) if key in daily),
            titles={s: m.title for s, (m, c) in self._series.items() if not c.table.layout.days},
            rows=tally(
                [c.table for c in self.tables],
                [(tracks[k][1], tracks[k][0].records) for k in spanning],
            ),
        )

    def _spans(self, key: str, track: Track, days: range, new: bool) -> Spans:
        inside, holes = (track.days >= days.start) & (track.days < days.stop), self.options.holes
        if holes == "zero" and not (new or self.options.counts == "daily"):
            holes = "covered"  # The same sums if these are new counts, and no false 0 if not.
        partial = None if track.partial is None else track.partial[inside]
        return spans(track.days[inside], track.values[inside], holes, partial)

    def _tracks(
        self, place: Place, as_of: int | None, daily: set[str], notes: list[str]
    ) -> dict[str, tuple[Track, Records]]:
        verdicts: dict[Hashable, Verdict] = {}
        tracks, refusals = {}, []
        wanted = [(name, *held) for name, held in self._series.items()]
        for key, measure, contents in [*wanted, *self._further(place, as_of)]:
            kind: Kind = "new" if key in daily else "totals"
            if key not in SERIES:
                new = declared_counting(measure.title + measure.suffix) == "daily"
                kind = "new" if new or self.options.counts == "daily" else "other"
            needed = self.options.needs(key)
            said = notes if needed or not (self._series or self.options.observe) else []
            # No further column can be trusted to show the structure of the others.
            known = verdicts if self._series else {}
            try:
                at = self._current(measure.records, measure.records.within(place), as_of)
                at = measure.dated(at, self.options, said)
                for name, own in _by_group(key, measure, contents, at).items():
                    merger = Merger(key, measure, contents, kind, self.options, known, said)
                    tracks[name] = merger.place(own, place), measure.records
            except InputError as refusal:
                if needed:
                    raise
                refusals.append(refusal)
        if refusals and not tracks and not self._series:
            names = self.tables[0].table.layout.names
            raise InputError(f"{refusals[0]} Also, {no_counts(names, 'it')}")
        return tracks

    def _further(self, place: Place, as_of: int | None) -> Iterator[tuple[str, Measure, Contents]]:
        """Columns that nothing asked for are not worth a long wait."""
        for contents in self.tables:
            cells = 0
            for title, measure in contents.further.items():
                cells += len(self._current(measure.records, measure.records.within(place), as_of))
                if self.options.needs(title) or not self._series or cells <= _MOST_SPARE_CELLS:
                    yield title, measure, contents

    def _span(self, name: str, tracks: list[Track], notes: list[str]) -> range:
        known = np.unique(np.concatenate([[], *(t.days[np.isfinite(t.values)] for t in tracks)]))
        known = known.astype(int)
        if not len(known):
            raise InputError(f"{self.label} has no counts for {name!r}.")
        first, last = date.fromordinal(known[0]), date.fromordinal(known[-1])
        check_days(known[-1] - known[0] + 1, f"{self.label}: {name!r}, from {first} to {last},")
        for i in np.flatnonzero(np.diff(known) > _LONG_GAP)[:1]:
            before, after = map(date.fromordinal, known[i : i + 2])
            notes.append(f"There are no rows between {before} and {after}. Is a date mistyped?")
        return range(known[0], known[-1] + 1)

    def _samples(self, measure: Measure, as_of: int | None) -> Iterator[tuple[Ints, Floats]]:
        """The days and values of some places."""
        records = measure.records
        adding = self.options.duplicates == "sum" or any(c.groups for c in self.tables)
        places = records.by_place.values()
        for at in islice(places, 0, None, len(places) // _SAMPLED_PLACES + 1):
            at = self._current(records, at[records.days[at] > 0], as_of)
            with suppress(InputError):  # It is raised again if that region is asked for.
                yield roughly_merged(records.days[at], measure.numbers(at), adding)

    def _current(self, records: Records, at: Ints, as_of: int | None) -> Ints:
        """Those that stood on the day `as_of`."""
        if as_of is None or (issued := records.table.issued) is None:
            return at
        return at[(issued[records.origin[at]] <= as_of) & (self._lifetimes[records][at] > as_of)]

    @cached_property
    def _series(self) -> dict[str, tuple[Measure, Contents]]:
        return {s: (c.series[s], c) for s in SERIES for c in self.tables if s in c.series}

    @cached_property
    def _lifetimes(self) -> dict[Records, Ints]:
        return {records: days for c in self.tables for records, days in _lifetimes_in(c).items()}

    @cached_property
    def _issues(self) -> list[int]:
        stamps = [c.table.issued for c in self.tables if c.table.issued is not None]
        return np.unique(np.concatenate(stamps)).tolist() if stamps else []


def _by_group(key: str, measure: Measure, contents: Contents, at: Ints) -> dict[str, Ints]:
    """The records `at`, by series: `cases[0-19]` for a group's, and `cases` for everyone's.

    Rows with no group are everyone's if no others have a number, and else of an unknown group.
    """
    if contents.groups is None or not len(at):
        return {key: at} if len(at) else {}
    groups = contents.groups.groups(measure.records.origin[at])
    found = {x: at[own] for x, own in groups.items() if np.isfinite(measure.numbers(at[own])).any()}
    return {
        key if is_everything(label) or set(found) == {""} else f"{key}[{label}]": own
        for label, own in found.items()
    }


def _lifetimes_in(contents: Contents) -> dict[Records, Ints]:
    """For each record of a table with vintages, the first `as_of` on which it no longer stands.

    A record stands until a later one has the same day, place and group. So a vintage need hold
    only what changed. A region's full snapshot also withdraws the records that it leaves out; it
    is known by reaching back to the first day, and by repeating rows that did not change.
    """
    if contents.table.issued is None:
        return {}
    measures: dict[Records, list[Measure]] = {}
    for measure in (*contents.series.values(), *contents.further.values()):
        measures.setdefault(measure.records, []).append(measure)
    return {
        records: _replaced_on(records, own, contents, contents.table.issued[records.origin])
        for records, own in measures.items()
    }


def _replaced_on(records: Records, own: list[Measure], contents: Contents, issued: Ints) -> Ints:
    paths = contents.table.places.paths
    key = combined(paths.codes[records.origin], records.days)
    if contents.groups:
        key = combined(key, contents.groups.codes[records.origin])
    for title, cells in contents.labels.items():
        if not cells.numeric or is_code(title):
            codes = cells.codes[records.origin]
            if distinct(key, issued, codes) > distinct(key, issued):
                key = combined(key, codes)
    order = np.lexsort((issued, key))
    key, stamps = key[order], issued[order]
    same_key = np.append(False, key[1:] == key[:-1])
    fresh = ~same_key | np.append(True, stamps[1:] != stamps[:-1])
    starts = np.flatnonzero(fresh)
    following = np.append(np.where(same_key[starts[1:]], stamps[starts[1:]], _NEVER), _NEVER)
    replaced, unchanged = np.empty(len(key), np.int64), np.empty(len(key), bool)
    replaced[order] = following[fresh.cumsum() - 1]
    equal = np.all([np.diff(measure.cells.codes[order]) == 0 for measure in own], axis=0)
    unchanged[order] = same_key & fresh & np.append(False, equal)

    region = paths.map(lambda path: path[:1]).codes[records.origin]
    days = np.where(records.days > 0, records.days, _NEVER)
    by_vintage = pd.DataFrame({"day": days, "unchanged": unchanged}).groupby([region, issued])
    vintages = by_vintage.agg({"day": "min", "unchanged": "any"})
    full = vintages["unchanged"] & (vintages["day"] == vintages["day"].groupby(level=0).cummin())
    snapshots = pd.Series(vintages.index.get_level_values(1), vintages.index).where(full)
    upcoming = snapshots.groupby(level=0).shift(-1).groupby(level=0).bfill().fillna(_NEVER)
    return np.minimum(replaced, upcoming.to_numpy(np.int64)[by_vintage.ngroup().to_numpy()])
