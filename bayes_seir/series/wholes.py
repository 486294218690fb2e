"""The whole of some provinces or groups: the row that is their total, or else their sum."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import date
from itertools import pairwise

import numpy as np

from bayes_seir.errors import InputError
from bayes_seir.series.grid import Ints
from bayes_seir.series.names import is_everything, words
from bayes_seir.series.parts import Kind, Parts, Track, likeness, shared
from bayes_seir.series.text import fold, listing, shown

_UNASSIGNED = re.compile(r"|unknown|unassigned|unallocated|outof\w+|other|inconnu|unbekannt")


@dataclass
class Verdict:
    """What the largest series shows of some parts, and the other series follow.

    Attributes:
        total: The part that is the total of the others.
        complete: Whether the others make up that total, and so can stand in for it.
        ends: As `Parts.handovers` gives them.
    """

    total: str | None
    complete: bool | None = None
    ends: dict[str, int] | None = None


@dataclass(frozen=True)
class Whole:
    """Some parts, each read only if it is needed.

    Attributes:
        days: The day of every record.
        notes: Gets a sentence for each thing that is assumed.
    """

    parts: Mapping[str, Callable[[], Track]]
    kind: Kind
    days: Ints
    notes: list[str]

    def judge(self, parent: str, blank_share: float | None) -> Verdict:
        """Find the total: by name, as the part with no name, or as the sum of the others.

        A part with no name is the total unless it is under `blank_share` of the others. Then it
        is those who were not assigned to any. With None, it must be close to their sum.
        """
        named = [name for name in self.parts if is_everything(name)]
        if named and self._towers(total := max(named, key=self._size), len(named) > 1):
            self.notes.append(f"The rows of {shown(total)} were taken as the total.")
            return Verdict(total)
        if "" in self.parts and blank_share is not None:
            if not blank_share or not self._is_smaller("", blank_share):
                return Verdict("")
            self.notes.append("The rows with no name are too small for a total, and are one part.")
        sizes = {name: size for name in self.parts if (size := self._size(name)) > 0}
        if len(sizes) > 2:
            largest = max(sizes, key=sizes.__getitem__)
            track, rest = self.parts[largest](), self._rest(largest)
            (exact, days), (close, _) = (likeness(track, rest, gap) for gap in (0.01, 0.1))
            namesake = fold(largest) in ("", fold(parent)) or any(
                map(is_everything, words(largest))
            )
            if days >= 3 and (exact >= 0.9 or (close >= 0.9 and namesake)):
                self.notes.append(
                    f"The rows of {shown(largest)} equal the sum of the others, and were taken as "
                    "the total."
                )
                return Verdict(largest)
            if days and close >= 0.9:
                self.notes.append(
                    f"{shown(largest)} is close to the sum of the others, but was added to them. "
                    "If it is their total, choose it with --region or --where."
                )
        elif len(sizes) == 2 and self._are_twins(*sizes):
            self.notes.append(
                f"{listing(sizes)} have the same counts, and were added. If one repeats the other, "
                "choose it with --region or --where."
            )
        return Verdict(None)

    def summed(self, verdict: Verdict, notes: list[str]) -> Track:
        tracks = {name: read() for name, read in self.parts.items() if name != verdict.total}
        for name, track in tracks.items():
            if np.isnan(track.people) and _UNASSIGNED.fullmatch(fold(name)) and len(tracks) > 1:
                tracks[name] = replace(track, people=0)
        notes.extend(note for track in tracks.values() for note in track.notes)
        parts = Parts(tracks, self.kind, notes)
        if verdict.ends is None:
            empty = [name for name, track in tracks.items() if np.isnan(track.values).all()]
            if 0 < len(empty) < len(tracks):
                notes.append(f"{listing(empty, 3)} have no counts, and were left out of the sum.")
                parts = Parts({n: t for n, t in tracks.items() if n not in empty}, self.kind, notes)
            verdict.ends = dict.fromkeys(empty, 0) | parts.handovers()
        kept = {name: t for name, t in tracks.items() if verdict.ends.get(name) != 0}
        return (
            parts if len(kept) in (0, len(parts.tracks)) else Parts(kept, self.kind, notes)
        ).total(verdict.ends)

    def own(self, verdict: Verdict, days: Ints, title: str) -> Track:
        """The total's rows. On those of `days` that they lack, the parts stand in if they can."""
        assert verdict.total is not None
        own, rest, notes = self.parts[verdict.total](), None, list[str]()
        self.notes.extend(own.notes)
        lacking = np.setdiff1d(days, own.days[np.isfinite(own.values)])
        with suppress(InputError):  # A fault in the parts is no fault of the total.
            if verdict.complete is None or len(lacking):
                rest = self.summed(verdict, notes)
        if rest is None:
            return own
        if verdict.complete is None:
            verdict.complete = likeness(own, rest, 0.1)[0] >= 0.5
        people = rest.people if np.isnan(own.people) and verdict.complete else own.people
        filled = np.isin(rest.days, lacking) & np.isfinite(rest.values)
        if not filled.any():
            return replace(own, people=people)
        first, last = (date.fromordinal(day) for day in rest.days[filled][[0, -1]])
        when = f"on {first}" if first == last else f"on {filled.sum()} days from {first} to {last}"
        if not verdict.complete:
            self.notes.append(
                f"{title} has no total {when}. The parts do not add up to it on other days, so "
                "those days are unknown."
            )
            return own
        self.notes.extend([f"{title} has no total {when}, and is the sum of its parts.", *notes])
        kept = ~np.isin(own.days, rest.days[filled])
        merged = np.concatenate([own.days[kept], rest.days[filled]])
        order = merged.argsort()
        values = np.concatenate([own.values[kept], rest.values[filled]])
        partial = np.concatenate([own.least[kept], rest.least[filled]])
        records = [
            own.records[np.isin(self.days[own.records], own.days[kept])],
            rest.records[np.isin(self.days[rest.records], rest.days[filled])],
        ]
        return Track(merged[order], values[order], np.concatenate(records), people, partial[order])

    def overlap(self) -> tuple[str, str] | None:
        """Two age groups that share an age, as `0-59` and `20-29` do."""
        spans = []
        for name in self.parts:
            if match := re.fullmatch(
                r"\D{0,6}?(\d{1,3}) ?(?:\+|(?:[-–_]|to) ?\D?(\d{1,3}))\D*", name
            ):
                spans.append((int(match[1]), int(match[2] or 999), name))
        for (_, high, one), (low, _, other) in pairwise(sorted(spans)):
            if low < high and len(shared(self.parts[one](), self.parts[other]())[0]):
                return one, other
        return None

    def _size(self, name: str) -> float:
        values = self.parts[name]().values
        return float(np.nansum(values) / max(np.isfinite(values).sum(), 1))

    def _rest(self, name: str) -> Track:
        return self.summed(Verdict(name), [])

    def _are_twins(self, one: str, other: str) -> bool:
        share, days = likeness(self.parts[one](), self.parts[other](), 0)
        return share == 1 and days >= 5

    def _towers(self, name: str, rivalled: bool) -> bool:
        """Whether a part is as large as a total must be. All Saints is a parish."""
        with suppress(InputError):
            for other in self.parts.values():
                ours, theirs = shared(self.parts[name](), other())
                if ours.sum() < 0.9 * theirs.sum():
                    return False
        return not (rivalled and self._is_smaller(name, 0.9))

    def _is_smaller(self, name: str, share: float) -> bool:
        with suppress(InputError):
            ours, theirs = shared(self.parts[name](), self._rest(name))
            return bool(ours.sum() < share * theirs.sum())
        return False
