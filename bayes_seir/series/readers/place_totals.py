"""The whole of some provinces or groups: the row that is their total, or else their sum."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import date
from itertools import chain, pairwise

import numpy as np

from bayes_seir.errors import InputError
from bayes_seir.series.readers.grid import Ints
from bayes_seir.series.readers.names import is_everything, is_unassigned, mentions_total, words
from bayes_seir.series.readers.parts import Kind, Parts, Track, likeness, shared
from bayes_seir.series.readers.text import fold, listing, shown

Equal = tuple[list[str], list[str]]
"""Two sets of parts that have the same sum on every day."""


@dataclass
class Verdict:
    """What the largest series shows of some parts, and the other series follow.

    Attributes:
        total: The part that is the total of the others.
        complete: Whether the others make up that total, and so can stand in for it.
        ends: As `Parts.handovers` gives them.
        repeated: The parts whose people are also counted in others, and which are left out.
        twins: Two parts with the same counts.
        recounted: Larger sets that count the same people, as ages and sexes do.
    """

    total: str | None
    complete: bool | None = None
    ends: dict[str, int] | None = None
    repeated: set[str] = field(default_factory=set)
    twins: Equal | None = None
    recounted: Equal | None = None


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
        return self._by_numbers(parent)

    def _by_numbers(self, parent: str) -> Verdict:
        """The total and the subtotals that no name gives away."""
        sizes = {name: size for name in self.parts if (size := self._size(name)) > 0}
        if len(sizes) < 2:
            return Verdict(None)
        sums = Parts({n: self.parts[n]() for n in sorted(sizes, key=sizes.__getitem__)}, self.kind)
        verdict, subtotals = Verdict(None), {}
        for name, (added, taken) in sums.identities().items():
            if taken:
                verdict.recounted = [name, *taken], added
            elif len(added) == 1:
                verdict.twins = added, [name]
            else:
                subtotals[name] = added
        verdict.repeated = set(subtotals)
        # Of two equal parts, it is the one named after the whole that may be its total.
        largest = max(sizes, key=lambda name: (sizes[name], _is_namesake(name, parent)))
        if self._is_total(largest, parent, verdict, len(sizes) > 2):
            return Verdict(largest, repeated=verdict.repeated)
        for name, added in reversed(subtotals.items()):
            fuller = self._reports(name) > min(map(self._reports, added))
            if fuller and verdict.repeated.isdisjoint(added):
                verdict.repeated ^= {name, *added}
            done = "was left out" if name in verdict.repeated else "stands in for them"
            self.notes.append(f"{shown(name)} is the sum of {listing(added, 3)}, and {done}.")
        if verdict.twins:
            self.notes.append(
                f"{listing(chain(*verdict.twins))} have the same counts, and were added. If one "
                "repeats the other, choose it with --region or --where."
            )
        return verdict

    def _is_total(self, name: str, parent: str, verdict: Verdict, several: bool) -> bool:
        """The more a name suggests a total, the more of it the others may leave unexplained."""
        track = self.parts[name]()
        rest = self.summed(Verdict(name, repeated=verdict.repeated), [])
        (exact, days), (close, _) = (likeness(track, rest, gap) for gap in (0.01, 0.1))
        ours, theirs = shared(track, rest)
        if not days:
            return False
        above = (np.diff(ours - theirs, prepend=0) if self.kind == "totals" else ours - theirs) >= 0
        covers = above.mean() >= 0.9
        explained = theirs.sum() / max(ours.sum(), 1) if covers else 0
        near = several and (close >= 0.9 or explained >= 0.9)
        namesake = _is_namesake(name, parent)
        if days >= 3 and (
            (exact >= 0.9 and (several or namesake))
            or (near and namesake)
            or (covers and mentions_total(name))
        ):
            how = "equal" if exact >= 0.9 else "hold"
            self.notes.append(
                f"The rows of {shown(name)} {how} the sum of the others, and were taken as the "
                "total."
            )
            return True
        doubtful = near or (several and explained >= 0.75) or (covers and namesake)
        if doubtful and name not in verdict.repeated:
            self.notes.append(
                f"{shown(name)} is as large as all the others together, but was added to them. "
                "If it is their total, choose it with --region or --where."
            )
        return False

    def summed(self, verdict: Verdict, notes: list[str]) -> Track:
        sums = {verdict.total, *verdict.repeated}
        tracks = {name: read() for name, read in self.parts.items() if name not in sums}
        for name, track in tracks.items():
            if np.isnan(track.people) and is_unassigned(name) and len(tracks) > 1:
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

    def overlap(self, verdict: Verdict) -> tuple[str, str] | None:
        """Two age groups that share an age, as `0-59` and `20-29` do."""
        spans = []
        for name in self.parts.keys() - verdict.repeated:
            span = re.sub(r"(?i)^(<|under) ?", "0-", re.sub(r"^(?:>=?|≥) ?(\d+)", r"\1+", name))
            if match := re.fullmatch(
                r"\D{0,6}?(\d{1,3}) ?(?:\+|(?:[-–_]|to) ?\D?(\d{1,3}))\D*", span
            ):
                spans.append((int(match[1]), int(match[2] or 999), name))
        for (_, high, one), (low, _, other) in pairwise(sorted(spans)):
            if low < high and len(shared(self.parts[one](), self.parts[other]())[0]):
                return one, other
        return None

    def _size(self, name: str) -> float:
        values = self.parts[name]().values
        return float(np.nansum(values) / max(np.isfinite(values).sum(), 1))

    def _reports(self, name: str) -> int:
        return int(np.isfinite(self.parts[name]().values).sum())

    def _rest(self, name: str) -> Track:
        return self.summed(Verdict(name), [])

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


def _is_namesake(name: str, parent: str) -> bool:
    """Whether a part's name would suit the whole."""
    suggestive = mentions_total(name) or any(map(is_everything, words(name)))
    return suggestive or fold(name) in ("", fold(parent))
