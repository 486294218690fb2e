"""Whether a column holds running totals or new counts."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from bayes_seir.arrays import Floats
from bayes_seir.errors import InputError
from bayes_seir.series.names import declared_counting, is_level, role_of, words
from bayes_seir.series.options import ReadOptions
from bayes_seir.series.readers.grid import Ints
from bayes_seir.series.text import shown

_ADVICE = "Give --set counts=daily or --set counts=cumulative."


@dataclass(frozen=True)
class Shape:
    """How often a column changes, falls, and falls by more than a revision would.

    `slides` counts the falls that follow two others, as revisions hardly ever do.
    `unlike_totals` counts the regions whose rows are weekly, or whose last two changes are falls.
    """

    changes: int
    falls: int
    steep_falls: int
    halvings: int
    slides: int
    unlike_totals: int

    @classmethod
    def of(cls, samples: Iterable[tuple[Ints, Floats]]) -> Shape:
        """From the days and values of some regions, each in order of date."""
        tally = np.zeros(6, int)
        for days, sample in samples:
            values = sample[np.isfinite(sample)]
            steps = np.diff(values)
            steep = steps < -0.05 * values[:-1]
            weekly = len(days) > 1 and np.diff(days).min() >= 7
            odd = weekly or (steps[steps != 0][-2:] < 0).sum() == 2
            halved = steep & (steps <= -0.5 * values[:-1])
            falls = steps[steps != 0] < 0
            slides = falls[2:] & falls[1:-1] & falls[:-2]
            tally += [len(falls), falls.sum(), steep.sum(), halved.sum(), slides.sum(), odd]
        return cls(*tally.tolist())

    @property
    def daily(self) -> bool:
        return (
            self.falls >= min(max(4, 0.6 * self.changes), max(8, 0.35 * self.changes))
            or self.steep_falls >= max(4, 0.25 * self.changes)
            or self.slides >= max(4, 0.05 * self.changes)
        )

    @property
    def unsure(self) -> bool:
        """Whether it halves, and changes too seldom to show that this is a revision."""
        return self.halvings > 0 and self.changes < 10

    @property
    def cumulative(self) -> bool:
        return not self.daily and self.steep_falls < max(2, 0.12 * self.changes)


def roughly_merged(days: Ints, values: Floats, adding: bool) -> tuple[Ints, Floats]:
    """One value a day, good enough to judge a shape by. A part with holes would spoil a sum."""
    days, which, sizes = np.unique(days, return_inverse=True, return_counts=True)
    merged = np.full(len(days), np.nan)
    np.fmax.at(merged, which, values)
    if adding and len(days) and (len(set(sizes)) == 1 or not (values > 1).any()):
        merged = np.where(np.isnan(merged), np.nan, np.bincount(which, np.nan_to_num(values)))
    return days, merged


def daily_series(
    titles: Mapping[str, str], shapes: Mapping[str, Shape], options: ReadOptions, label: str
) -> tuple[set[str], list[str]]:
    """The series that are new counts, and notes.

    A column's name decides if it can, and otherwise `options.counts` or the shape of the numbers.
    If every name says which it is, `options.counts` overrules them. `options.daily` always does.
    """
    if options.counts == "rows":
        return set(titles), ["Each row was counted as one case, and the cases added up from 0."]
    for series in options.daily:
        if series not in titles:
            raise InputError(f"{label} has no {series} column for --set daily={series}.")
    declared = {series: declared_counting(title) for series, title in titles.items()}
    plain = [series for series in titles if declared[series] is None]
    notes = []
    if options.counts:
        declared |= dict.fromkeys(plain or titles, options.counts)
    elif not options.daily:
        falling = ",".join(s for s, shape in shapes.items() if shape.unsure or not shape.cumulative)
        for series, counting in declared.items():
            if counting == "cumulative" and shapes[series].daily:
                raise InputError(
                    f"{label}: {shown(titles[series])} is named as a total, but often falls, as "
                    f"daily counts do. If it holds them, give --set daily={falling}, and otherwise "
                    "--set counts=cumulative."
                )
        counting = _by_shape({series: shapes[series] for series in plain}, titles, label)
        if counting == "cumulative" and {*declared.values()} == {"daily", None}:
            notes += _beside_daily([(titles[s], shapes[s]) for s in plain], label)
        declared |= dict.fromkeys(plain, counting)
        unproven = "confirmed" in plain and (
            shapes["confirmed"].unlike_totals or "confirmed" not in words(titles["confirmed"])
        )
        if counting == "cumulative" and unproven:
            notes.append(
                f"{shown(titles['confirmed'])} hardly ever falls, so it was read as running "
                "totals. If it holds new cases, give --set counts=daily."
            )
    daily = [s for s in titles if declared[s] == "daily" or s in options.daily]
    if daily:
        notes.append(
            f"Read {', '.join(shown(titles[series]) for series in daily)} as daily counts, and "
            "added them up from 0. If they are running totals, give --set counts=cumulative."
        )
    for title in (titles[series] for series in daily if series in plain):
        if is_level(title) or not (options.counts or options.daily or role_of(title)[0]):
            notes.append(
                f"If {shown(title)} is the people who are ill on each day, they should not have "
                "been added up. Observe that column as a `level` in a model file."
            )
    return set(daily), notes


def _beside_daily(plain: list[tuple[str, Shape]], label: str) -> list[str]:
    """Notes on columns that look like totals, in a table whose other columns are new counts."""
    for title, shape in plain:
        if shape.unsure:
            raise InputError(
                f"{label}: {shown(title)} stands beside daily counts, and falls in {shape.falls} "
                f"of its {shape.changes} changes. Is it daily counts or running totals? {_ADVICE}"
            )
    return [
        f"{shown(title)} was read as running totals. If it holds new counts, like the other "
        "columns, give --set counts=daily."
        for title, shape in plain
        if shape.changes
    ]


def _by_shape(shapes: Mapping[str, Shape], titles: Mapping[str, str], label: str) -> str:
    daily = [series for series, shape in shapes.items() if shape.daily]
    rising = [series for series, s in shapes.items() if s.cumulative and s.changes >= 10]
    steady = rising or [series for series, s in shapes.items() if s.changes >= 7 and not s.falls]
    doubtful = [series for series, shape in shapes.items() if not shape.cumulative]
    if daily and not steady:
        return "daily"
    if doubtful and (daily or not rising):
        shape = shapes[doubtful[0]]
        found = (
            f"{shown(titles[doubtful[0]])} falls in {shape.falls} of its {shape.changes} changes"
        )
        if steady:
            raise InputError(
                f"{label}: {found}, while {shown(titles[steady[0]])} keeps rising. If daily counts "
                f"stand beside running totals, give --set daily={','.join(doubtful)}. If all are "
                "of one kind, give --set counts=daily or --set counts=cumulative."
            )
        raise InputError(f"{label}: {found}. Are these daily counts or running totals? {_ADVICE}")
    return "cumulative"
