"""Rows of one day and place: the columns in which they differ, and what to ask of the user."""

from __future__ import annotations

import shlex
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from bayes_seir.series.cleaning.faults import Values
from bayes_seir.series.counts import SERIES
from bayes_seir.series.readers.dates import looks_like_date
from bayes_seir.series.readers.grid import Column, Ints, distinct
from bayes_seir.series.readers.names import (
    declared_counting,
    is_code,
    is_everything,
    is_rate,
    role_of,
)
from bayes_seir.series.readers.text import listing, shown, tidy


@dataclass(frozen=True, eq=False)
class Repeats:
    """Records of one place, of which some share a day. `origin` gives their rows in `labels`."""

    days: Ints
    values: Values
    origin: Ints
    labels: Mapping[str, Column]

    @cached_property
    def differing(self) -> dict[str, Column]:
        """The labels in which records of one day differ, those that explain most first."""
        size, most = len(self.days), self._each_day.max()
        found = []
        for name, column in self.labels.items():
            cells = column.take(self.origin)
            apart, kinds = distinct(self.days, cells.codes), len(cells.values)
            amounts = column.numeric and not is_code(name)
            # Amounts differ too, but keep changing from day to day.
            if apart > len(self._each_day) and not (amounts and (kinds > most or apart < size)):
                found.append(((amounts, not self._recurs(cells), -apart, kinds), name, cells))
        found.sort(key=lambda item: item[0])
        return {name: cells for (amounts, *_), name, cells in found if amounts == found[0][0][0]}

    @cached_property
    def totalled(self) -> str | None:
        """A label in which some of the records are named as the total."""
        labels = self.differing.items()
        return next((n for n, c in labels if any(is_everything(tidy(v)) for v in c.values)), None)

    def dimension(self) -> str | None:
        """The label whose values each have a series of their own."""
        recurring = [name for name, cells in self.differing.items() if self._recurs(cells)]
        usual = (self._each_day > 1).mean() >= 0.2
        return self.totalled or (recurring[0] if recurring and usual else None)

    def unlike(self, name: str) -> str | None:
        """Advice, if the values of `name` say what is counted or how, and not whom."""
        values = [tidy(value) for value in self.differing[name].values]
        roles = {role_of(value)[0] for value in values} & {"value", *SERIES}
        countings = {declared_counting(value) for value in values} - {None}
        # A lone word proves nothing: Mobile is a county, and "recovered" may be a case's outcome.
        if not (len(countings) > 1 or (roles and len({*map(is_rate, values)}) > 1)):
            return None
        return (
            f"the rows of {listing(values, 4)} in the column {shown(name)} are different measures, "
            "so they cannot be added up. Choose the one that counts the cases, as with "
            f"{option('--where', name, min(values, key=is_rate))}."
        )

    def recounted(self, name: str) -> str | None:
        """Advice, if the groups in `name` divide the same people in several ways."""
        inner = self.differing[name]
        for other, outer in self.differing.items():
            if len(outer.values) < len(inner.values) == distinct(inner.codes, outer.codes):
                sums = np.bincount(outer.codes, np.nan_to_num(self.values))
                if sums.min() > max(20, 0.99 * sums.max()):
                    return (
                        f"the rows of {listing(outer.values, 4)} in the column {shown(other)} each "
                        "add up to the same counts, so they cannot be added to each other. Choose "
                        f"one, as with {option('--where', other, tidy(outer.values[0]))}."
                    )
        return None

    def clash(self, leading: bool, new: bool) -> tuple[int, int] | None:
        """The positions of two records that cannot count as one.

        `leading` says that this is the table's largest series, and `new` that it is new counts.
        """
        days, values, known = self.days, self.values, np.isfinite(self.values)
        first = pd.Series(values).groupby(days).transform("first").to_numpy()
        again = pd.Series(days).where(known).duplicated().to_numpy() & known
        wrong = again & (values != first)
        # Equal new counts in different groups are different people, unless whole series repeat.
        chance = new and self.differing and len(set(values[again])) < 5
        if not wrong.any() and leading and (self._ones or chance):
            wrong = again & (values != 0)
        if not wrong.any():
            return None
        later = int(wrong.argmax())
        return int(np.argmax((days == days[later]) & known)), later

    def advice(self) -> str:
        if self._ones:
            return (
                "Every row counts 1. If each is one case, give --set counts=rows or "
                "--set duplicates=sum. If they are repeats, give --set duplicates=first."
            )
        if not self.differing:
            return (
                "Give --set duplicates=first, last or sum, or --column region=NAME if they are "
                "different places."
            )
        (name, cells), *others = self.differing.items()
        if unlike := self.unlike(name):
            return unlike[0].upper() + unlike[1:]
        if all(map(looks_like_date, cells.values)) and not cells.numeric:
            way = (
                f"give {option('--column', 'date', name)} if they date the counts or "
                f"{option('--column', 'as_of', name)} if they are days of publication"
            )
        elif role_of(name)[0] == "series":
            way = f"give {option('--column', 'series', name)} if it says what is counted"
        else:
            column = option("--column", "region", "NAME" if others else name)
            way = f"name one with --region (or their column with {column}) if they are places"
        columns = [f"{shown(n)} ({listing(c.values, 4)})" for n, c in [(name, cells), *others[:3]]]
        return (
            f"They differ in the column {' and in '.join(columns)}. Either choose rows, as with "
            f"{option('--where', name, tidy(cells.values[0]))}, or {way}, or add them up with "
            "--set duplicates=sum if they are parts of one whole."
        )

    def _recurs(self, cells: Column) -> bool:
        return bool(len(cells.values) <= max(self._each_day.max(), len(self.days) / 2))

    @cached_property
    def _each_day(self) -> Ints:
        return np.unique(self.days, return_counts=True)[1]

    @property
    def _ones(self) -> bool:
        return bool((self.values == 1).all())


def option(flag: str, key: str, value: str) -> str:
    """As it would be typed in a shell."""
    return f"{flag} {shlex.quote(f'{key}={value}')}"
