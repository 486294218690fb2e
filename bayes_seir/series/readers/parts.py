"""The whole of some provinces or groups: the row that is their total, or else their sum.

Parts may start, stop, be renamed or skip days.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import date
from itertools import chain, pairwise
from typing import Literal

import numpy as np

from bayes_seir.arrays import Floats, Mask
from bayes_seir.errors import InputError
from bayes_seir.series.names import is_everything, is_unassigned, mentions_total, words
from bayes_seir.series.readers.grid import Ints
from bayes_seir.series.text import fold, listing, shown

Kind = Literal["totals", "new", "other"]
"""Running totals, new counts, or amounts of which it is not known which they are."""

_RENAMED_WITHIN = 7
_LATE_REPORTS = 2
_MOST_COMPARED = 150
Equal = tuple[list[str], list[str]]
"""Two sets of parts that have the same sum on every day."""


@dataclass(frozen=True, eq=False)
class Track:
    """One quantity of one place or group, as it was reported.

    Attributes:
        days: Increasing ordinals.
        values: NaN where not known.
        records: The records that went into it.
        people: Its population, or NaN.
        partial: For new counts that are not known, as much of them as is.
        notes: What was assumed in reading it, which matters only if it is used.
    """

    days: Ints
    values: Floats
    records: Ints
    people: float = np.nan
    partial: Floats | None = None
    notes: tuple[str, ...] = ()

    @property
    def least(self) -> Floats:
        return np.where(
            np.isnan(self.values), 0 if self.partial is None else self.partial, self.values
        )

    def on_every_day(self) -> Track:
        """New counts, with 0 on the days that have no row."""
        days = np.arange(self.days[0], self.days[-1] + 1)
        values, partial = np.zeros((2, len(days)))
        values[self.days - days[0]], partial[self.days - days[0]] = self.values, self.least
        return replace(self, days=days, values=values, partial=partial)


def likeness(whole: Track, parts: Track, tolerance: float) -> tuple[float, int]:
    """On what share of how many days, of those with counts, two tracks agree."""
    ours, theirs = shared(whole, parts)
    agree = np.abs(ours - theirs) <= tolerance * np.abs(ours)
    return float(agree.mean()) if len(agree) else 1.0, len(agree)


def shared(one: Track, other: Track) -> tuple[Floats, Floats]:
    """Their values on the days when both are known, and not both 0."""
    _, i, j = np.intersect1d(one.days, other.days, assume_unique=True, return_indices=True)
    ours, theirs = one.values[i], other.values[j]
    telling = np.abs(ours) + np.abs(theirs) > 0
    return ours[telling], theirs[telling]


class Parts:
    """Tracks side by side, a row for each and a column for every day of any."""

    def __init__(self, tracks: Mapping[str, Track], kind: Kind, notes: list[str]) -> None:
        self.tracks, self.kind, self.notes = tracks, kind, notes
        self._days = np.unique(np.concatenate([track.days for track in tracks.values()]))
        self._listed = np.array([np.isin(self._days, track.days) for track in tracks.values()])
        self._values = np.full(self._listed.shape, np.nan)
        self._values[self._listed] = np.concatenate([track.values for track in tracks.values()])
        self._known = np.isfinite(self._values)
        self._first = self._known.argmax(axis=1)
        self._last = len(self._days) - 1 - self._known[:, ::-1].argmax(axis=1)

    def total(self, ends: Mapping[str, int]) -> Track:
        """Their sum. `ends` is from `handovers`, of this series or of a larger one."""
        values, known, days = self._values, self._known, self._days
        at = np.arange(len(days))
        before, after = at < self._first[:, None], at > self._last[:, None]
        silent = known.sum(axis=1) == 0
        # An empty cell in the last rows is a report that is still to come.
        after &= ~(self._listed & (self._last >= len(days) - 1 - _LATE_REPORTS)[:, None])
        gone = days >= np.array([ends.get(name, np.inf) for name in self.tracks])[:, None]
        if self.kind == "totals":
            latest = np.maximum.accumulate(np.where(known, at, 0), axis=1)
            carried = np.take_along_axis(values, latest, axis=1)
            values = np.where(after | self._unchanged(carried, ~before & ~after), carried, values)
            self._say(after[:, -1] & ~gone[:, -1], "stop early; their last totals stay in the sum")
        elif self.kind == "new":
            values = np.where(after | ~self._listed, 0, values)
            stopped = after[:, -1] & ~gone[:, -1] & (days[-1] - days[self._last] > 14)
            self._say(stopped, "stop early, and were taken to have no new counts since")
        values = np.where((before | gone) & ~silent[:, None], 0, values)
        self._say(silent & known.any(), "have no such counts, so the sum is not known")
        total = np.where(known.any(axis=0), values.sum(axis=0), np.nan)
        partial = np.zeros(len(days))
        for track in self.tracks.values() if self.kind == "new" else ():
            partial[np.searchsorted(days, track.days)] += track.least
        records = np.concatenate([track.records for track in self.tracks.values()])
        people = sum(track.people for name, track in self.tracks.items() if name not in ends)
        track = Track(days, total, records, people, partial)
        skipping = self.kind == "new" and (~self._listed & ~before & ~after).any()
        return track.on_every_day() if skipping and np.median(np.diff(days)) == 1 else track

    def handovers(self) -> dict[str, int]:
        """The parts that stop because others take them over, and the day from which they do."""
        names, days, ends = list(self.tracks), self._days, {}
        started = self._values[np.arange(len(names)), self._first]
        people = np.array([track.people for track in self.tracks.values()])
        free = np.nan_to_num(started)  # What each brought to its first row, and may have inherited.
        for stop in np.unique(self._last[self._last < len(days) - 1]).tolist():
            stopping = np.flatnonzero(self._last == stop)
            soon = (self._first > stop) & (days[self._first] <= days[stop + 1] + _RENAMED_WITHIN)
            owed = self._values[stopping, stop].sum()
            recut = min(len(stopping), soon.sum()) > 1 and free[soon].sum() >= owed
            for part in stopping[np.argsort(-self._values[stopping, stop])].tolist():
                if self.kind == "totals":
                    heirs = soon if recut else self._heirs(part, soon, free)
                else:
                    heirs = soon & ((people == people[part]) | (self.kind == "other"))
                if heirs.any():
                    day = self._first[heirs].min()
                elif self.kind == "totals" and (heirs := self._absorbers(part)).any():
                    day = stop + 1
                elif (heirs := self._twins(part)).any():
                    day = self._first[heirs].min()
                else:
                    continue
                ends[names[part]] = int(days[day])
                if len(ends) <= 3:
                    self.notes.append(
                        f"{names[part]!r} was taken to be renamed or merged: from "
                        f"{date.fromordinal(days[day])} its counts are in {self._names(heirs)}."
                    )
        if len(ends) > 3:
            self.notes.append(f"So were {listing(list(ends)[3:], 3)}.")
        if (people > 0).any():
            self._say(np.isnan(people), "give no population, so that of the whole is not known")
        if self.kind == "totals":
            late = (self._first > 0) & (free > 0.05 * np.nansum(self._values, axis=0)[self._first])
            self._say(late & (free == started), "start late, and count as 0 until then")
        return ends

    def identities(self) -> dict[str, tuple[list[str], list[str]]]:
        """The parts that are exactly some earlier ones less some others, with those two lists.

        Counts are noisy, so no such identity holds by chance on more days than there are parts.
        """
        names, complete = np.array(list(self.tracks), object), self._known.all(axis=0)
        values = self._values[:, complete] if complete.mean() >= 0.8 else self._values
        days = np.unique(np.nan_to_num(values).T, axis=0)
        if len(names) > min(_MOST_COMPARED, len(days)):
            return {}
        # The diagonal of R is what the earlier columns leave unexplained of each.
        unexplained = np.abs(np.diagonal(np.linalg.qr(days, mode="r")))
        free = unexplained > 1e-9 * np.linalg.norm(days, axis=0)
        found = {}
        for part in np.flatnonzero(~free).tolist():
            basis, own = np.flatnonzero(free[:part]), days[:, part]
            if len(np.unique(own)) < 5 or own.max() < 10 or len(days) < len(basis) + 3:
                continue
            signs = np.linalg.lstsq(days[:, basis], own, rcond=None)[0].round().clip(-1, 1)
            if np.array_equal(days[:, basis] @ signs, own):
                found[names[part]] = list(names[basis[signs > 0]]), list(names[basis[signs < 0]])
        return found

    def _heirs(self, part: int, soon: Mask, free: Floats) -> Mask:
        """New parts whose first totals are large enough to hold this one's last."""
        *_, before, owed = np.append(0, self._values[part][self._known[part]])
        for start in np.unique(self._first[soon]):
            heirs = soon & (self._first == start)
            brought = free[heirs].sum()
            alone = not self._known[self._first < start, start].any()
            if 0.8 * owed <= brought and (alone or brought <= 3 * owed + 20):
                free[heirs] *= max(0, 1 - (2 * owed - min(before or owed, owed)) / max(brought, 1))
                return heirs
        return np.zeros(len(soon), bool)

    def _absorbers(self, part: int) -> Mask:
        """Parts that jump by this one's last total, and by far more than on the days around."""
        stop = self._last[part]
        owed = self._values[part, stop]
        padded = np.pad(self._values, ((0, 0), (1, 1)), constant_values=np.nan)
        before, jump, after = np.diff(padded[:, stop : stop + 4], axis=1).T
        usual = np.fmax(before, after)
        return (
            (jump >= owed)
            & (owed > usual)
            & (np.abs(jump - owed - usual) < jump - usual)
            & (jump > 2 * usual)
        )

    def _twins(self, part: int) -> Mask:
        """Parts that repeat this one's last values under a new name, and then go on."""
        both = self._known & self._known[part]
        same = ((self._values == self._values[part]) | ~both).all(axis=1)
        # Small numbers are equal by chance.
        common = [set(self._values[part, days]) for days in both & same[:, None]]
        least = 1 if self.kind == "totals" else 4
        telling = np.array([len(values) >= least and max(values) >= 10 for values in common])
        return same & telling & (self._first > self._first[part]) & (self._last > self._last[part])

    def _unchanged(self, carried: Floats, inside: Mask) -> Mask:
        """The holes in running totals on which the total before them still holds."""
        holes, at = inside & ~self._known, np.arange(len(self._days))
        holes &= self._known.any(axis=0) & self._known.any(axis=1, keepdims=True)
        if not holes.any():
            return holes
        following = np.minimum.accumulate(np.where(self._known, at, at[-1])[:, ::-1], axis=1)
        flat = holes & (carried == np.take_along_axis(self._values, following[:, ::-1], axis=1))
        skipped = holes & ~self._listed
        repeats = (self._known[:, 1:] & (np.diff(carried, axis=1) == 0)).any()
        if (skipped.sum() > 1 and not repeats) or (skipped & ~flat).any(axis=0).mean() > 1 / 3:
            self._say(
                skipped.sum(axis=1) > 0, "skip days, on which their totals were taken to stand"
            )
            flat |= skipped
        self._say((holes & ~flat).sum(axis=1) > 0, "have holes, on which the sum is not known")
        return flat

    def _say(self, parts: Mask, what: str) -> None:
        if parts.any():
            self.notes.append(f"The rows of {self._names(parts)} {what}.")

    def _names(self, parts: Mask) -> str:
        return listing([name for name, one in zip(self.tracks, parts, strict=True) if one], 3)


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
        tracks = {name: self.parts[name]() for name in sorted(sizes, key=sizes.__getitem__)}
        verdict, subtotals = Verdict(None), {}
        for name, (added, taken) in Parts(tracks, self.kind, []).identities().items():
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
        if verdict.ends is not None:
            kept = {name: track for name, track in tracks.items() if verdict.ends.get(name) != 0}
            return Parts(kept or tracks, self.kind, notes).total(verdict.ends)
        empty = [name for name, track in tracks.items() if np.isnan(track.values).all()]
        if 0 < len(empty) < len(tracks):
            notes.append(f"{listing(empty, 3)} have no counts, and were left out of the sum.")
            tracks = {name: track for name, track in tracks.items() if name not in empty}
        parts = Parts(tracks, self.kind, notes)
        verdict.ends = dict.fromkeys(empty, 0) | parts.handovers()
        return parts.total(verdict.ends)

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
            ours, theirs = shared(self.parts[name](), self.summed(Verdict(name), []))
            return bool(ours.sum() < share * theirs.sum())
        return False


def _is_namesake(name: str, parent: str) -> bool:
    """Whether a part's name would suit the whole."""
    suggestive = mentions_total(name) or any(map(is_everything, words(name)))
    return suggestive or fold(name) in ("", fold(parent))
