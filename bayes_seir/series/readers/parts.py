"""Adding up parts that start, stop, are renamed or skip days, and knowing their total on sight."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import date
from functools import cached_property
from typing import Literal

import numpy as np

from bayes_seir.series.cleaning.faults import Mask, Values
from bayes_seir.series.readers.grid import Ints
from bayes_seir.series.readers.text import listing

Kind = Literal["totals", "new", "other"]
"""Running totals, new counts, or amounts of which it is not known which they are."""

_RENAMED_WITHIN = 7
_LATE_REPORTS = 2
_MOST_COMPARED = 150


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
    values: Values
    records: Ints
    people: float = np.nan
    partial: Values | None = None
    notes: tuple[str, ...] = ()

    @property
    def least(self) -> Values:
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


def shared(one: Track, other: Track) -> tuple[Values, Values]:
    """Their values on the days when both are known, and not both 0."""
    _, i, j = np.intersect1d(one.days, other.days, assume_unique=True, return_indices=True)
    ours, theirs = one.values[i], other.values[j]
    telling = np.abs(ours) + np.abs(theirs) > 0
    return ours[telling], theirs[telling]


@dataclass(frozen=True, eq=False)
class Parts:
    """Tracks side by side, a row for each and a column for every day of any."""

    tracks: Mapping[str, Track]
    kind: Kind
    notes: list[str] = field(default_factory=list)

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

    def _heirs(self, part: int, soon: Mask, free: Values) -> Mask:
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

    def _unchanged(self, carried: Values, inside: Mask) -> Mask:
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

    @cached_property
    def _days(self) -> Ints:
        return np.unique(np.concatenate([track.days for track in self.tracks.values()]))

    @cached_property
    def _listed(self) -> Mask:
        return np.array([np.isin(self._days, track.days) for track in self.tracks.values()])

    @cached_property
    def _values(self) -> Values:
        values = np.full(self._listed.shape, np.nan)
        values[self._listed] = np.concatenate([track.values for track in self.tracks.values()])
        return values

    @cached_property
    def _known(self) -> Mask:
        return np.isfinite(self._values)

    @cached_property
    def _first(self) -> Ints:
        return self._known.argmax(axis=1)

    @cached_property
    def _last(self) -> Ints:
        return len(self._days) - 1 - self._known[:, ::-1].argmax(axis=1)
