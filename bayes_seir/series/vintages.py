"""A region's counts as they stood on each day of publication."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from datetime import date
from typing import Any

import numpy as np
import pandas as pd

from bayes_seir.series.counts import Counts
from bayes_seir.series.readers.grid import Ints, combined, distinct
from bayes_seir.series.readers.layouts import Contents
from bayes_seir.series.readers.names import is_code
from bayes_seir.series.readers.records import Measure, Records

_NEVER = date.max.toordinal()


class Vintages(Mapping[date, Counts]):
    """Each is read when it is first asked for. A pickle is a plain dict, without the file."""

    def __init__(self, days: Iterable[date], read: Callable[[date], Counts]) -> None:
        self._counts: dict[date, Counts | None] = dict.fromkeys(sorted(days))
        self._read = read

    def __getitem__(self, day: date) -> Counts:
        counts = self._counts[day]
        if counts is None:
            counts = self._counts[day] = self._read(day)
        return counts

    def __iter__(self) -> Iterator[date]:
        return iter(self._counts)

    def __len__(self) -> int:
        return len(self._counts)

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (list(self.items()),)


def amended(counts: Counts, **changes: Any) -> Counts:
    """`dataclasses.replace`, for the counts and for each of their vintages."""
    if (old := counts.vintages) is None:
        return replace(counts, **changes)
    vintages = Vintages(old, lambda day: replace(old[day], **changes))
    return replace(counts, vintages=vintages, **changes)


def replaced_on(contents: Contents) -> dict[Records, Ints]:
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
