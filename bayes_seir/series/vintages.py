"""A region's counts as they stood on each day of publication."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from datetime import date
from typing import Any

from bayes_seir.series.counts import Counts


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
