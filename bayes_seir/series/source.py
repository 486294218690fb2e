"""An opened source: its regions by name and their vintages, each read only when asked for."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import date, timedelta
from functools import cached_property, partial
from typing import Any

import pandas as pd

from bayes_seir.errors import InputError, did_you_mean
from bayes_seir.series.counts import Counts
from bayes_seir.series.text import fold

Found = tuple[str, Callable[[], Counts]]
"""A region's name, and the function that reads it."""

_PEER_VINTAGES = 8

# Common names that no measure of spelling would connect with JHU's. They are only suggested.
_ALIASES = {
    "usa": "US",
    "unitedstates": "US",
    "unitedstatesofamerica": "US",
    "uk": "United Kingdom",
    "greatbritain": "United Kingdom",
    "czechrepublic": "Czechia",
    "myanmar": "Burma",
    "ivorycoast": "Cote d'Ivoire",
}


@dataclass(frozen=True, eq=False)
class Source:
    """A file, folder, download or DataFrame of counts.

    Attributes:
        label: What messages call it.
        names: Its regions. Provinces are left out here, but can be asked for by name.
        readers: For each region and province, the function that reads it.
        anonymous: True if there is no region column, so that the one region takes any name.
        find: The region meant by a name that `readers` lacks, such as a code, if there is one.
        origin: What its counts give as their `source`, if not the label.
        mixed: True if it is anonymous, but its rows differ in columns that could name places.
        whole: A sentence on how to get the sum of all regions.
    """

    label: str
    names: Sequence[str]
    readers: Mapping[str, Callable[[], Counts]] = field(repr=False)
    anonymous: bool = False
    find: Callable[[str], Found | None] = field(default=lambda name: None, repr=False)
    origin: str = ""
    mixed: bool = False
    whole: str = ""
    _confirmed: dict[date | None, pd.DataFrame] = field(default_factory=dict, init=False)

    def __contains__(self, name: str) -> bool:
        with suppress(InputError):
            return self._lookup(name) is not None
        return False

    def get(self, name: str, population: int | None = None) -> Counts:
        """One region. A fault in its rows raises `InputError` and leaves the others readable.

        `population` serves if the source gives none.
        """
        counts = self._resolve(name)[1]()
        if population and not counts.population:
            counts = amended(counts, population=population)
        return replace(counts, source=self.origin) if self.origin else counts

    def spelled(self, name: str) -> str:
        """The source's own spelling of a region, without reading it."""
        return self._resolve(name)[0]

    def _lookup(self, name: str) -> Found | None:
        matches = [m for m in self._matches(name) if not (self.anonymous and m == self.names[0])]
        if len(matches) == 1:
            return matches[0], self.readers[matches[0]]
        return None if matches else self.find(name)

    def _resolve(self, name: str) -> Found:
        if found := self._lookup(name):
            return found
        if self.anonymous:
            return name, partial(self._labelled, name)
        matches = self._matches(name)
        # "South Korea" is no typo for "Korea, South", nor "Congo" for "Congo (Kinshasa)".
        wanted = {fold(word) for word in _ALIASES.get(fold(name), name).split()}
        containing = [known for known in self.readers if wanted <= set(map(fold, known.split()))]
        near = " or ".join(map(repr, (matches or containing)[:4]))
        hint = f" Did you mean {near}?" if near and wanted else did_you_mean(name, self.readers)
        hint = hint or f" It has {self.listing()}."
        raise InputError(f"{self.label} has no region {name!r}.{hint}{self.whole * (not near)}")

    def _labelled(self, name: str) -> Counts:
        counts = self.readers[self.names[0]]()
        if self.mixed and name != self.names[0]:
            note = f"No row names {name!r}, so it is only a label for the counts of all rows."
            counts = replace(counts, notes=(*counts.notes, note))
        return amended(counts, region=name)

    def with_peers(self, counts: Counts) -> Counts:
        """One region's counts, or a vintage of them, with all other regions' of the same day.

        Its vintages of the last weeks get theirs too, one a week, which show how they are revised.
        """
        peers = partial(self._peers, counts.region)
        if not (old := counts.vintages):
            return replace(counts, peers=peers(None))
        dues = (max(old) - timedelta(weeks=weeks) for weeks in range(1, _PEER_VINTAGES + 1))
        days = {min(old, key=lambda day: abs(day - due)) for due in dues}
        new = Vintages(
            old, lambda day: replace(old[day], peers=peers(day)) if day in days else old[day]
        )
        return replace(counts, peers=peers(max(old)), vintages=new)

    def _peers(self, name: str, as_of: date | None) -> pd.DataFrame:
        """The other regions' confirmed totals, in one vintage or else the newest.

        A region that cannot be read is left out.
        """
        if as_of not in self._confirmed:
            totals = {}
            for other, counts in self._regions.items():
                with suppress(InputError, KeyError):
                    known = counts.vintages[as_of] if counts.vintages and as_of else counts
                    totals[other] = known.bridged["confirmed"]
            self._confirmed[as_of] = pd.DataFrame(totals, None if totals else pd.DatetimeIndex([]))
        own = self.names[0] if self.anonymous else name
        return self._confirmed[as_of].drop(columns=own, errors="ignore")

    @cached_property
    def _regions(self) -> dict[str, Counts]:
        regions = {}
        for name in self.names:
            with suppress(InputError):
                regions[name] = self.get(name)
        return regions

    def credited(self, origin: str) -> Source:
        """The same source, with `origin` as the `source` of its counts."""
        return replace(self, origin=origin)

    def listing(self) -> str:
        """The first few regions, for a message."""
        more = f" and {len(self.names) - 8} more" if len(self.names) > 8 else ""
        return ", ".join(map(repr, self.names[:8])) + more

    def _matches(self, name: str) -> list[str]:
        return [name] if name in self.readers else self._by_folded.get(fold(name), [])

    @cached_property
    def _by_folded(self) -> dict[str, list[str]]:
        index: dict[str, list[str]] = {}
        for name in self.readers:
            index.setdefault(fold(name), []).append(name)
        return index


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
