"""Each row's day: from a date, a week, separate columns, a date with no year or a day's number."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass
from datetime import date
from typing import Any

import numpy as np

from bayes_seir.errors import InputError
from bayes_seir.series.names import is_start, is_weekly
from bayes_seir.series.options import ReadOptions
from bayes_seir.series.readers import dates
from bayes_seir.series.readers.grid import Column, Ints, joined
from bayes_seir.series.readers.numbers import has_digit
from bayes_seir.series.text import fold, shown, tidy

_NOMINAL_YEAR = 2001


@dataclass(frozen=True)
class Calendar:
    """Reads one column of dates. A day is an ordinal, or 0 for a cell that gives none.

    Attributes:
        years, months: The table's columns of those, if it has them.
        single: True if the rows are one series, so that a day without a year may come twice.
    """

    name: str
    options: ReadOptions
    label: str
    notes: list[str]
    years: Column | None = None
    months: Column | None = None
    single: bool = False

    def days(self, cells: Column) -> Ints:
        if mostly(cells, dates.year_and_week):
            return self._weeks(cells.map(dates.year_and_week), cells)
        if mostly(cells, dates.without_year):
            return self._with_years(self._written(cells.map(dates.without_year)), cells)
        if mostly(cells, dates.looks_like_date) or not mostly(cells, _is_whole):
            return self._shifted(self._written(cells))
        numbers = cells.map(_whole)
        if is_weekly(self.name) or self.options.weeks in ("iso", "mmwr"):
            if self.options.first_day:
                return self._numbered(numbers, 7)
            years = self._years(numbers.ints(lambda week: week and 7 * week), cells)
            return self._weeks(joined(years, numbers), cells)
        if self.months is None:
            return self._numbered(numbers, 1)
        pairs = joined(self.months.map(dates.month_number), numbers)
        return self._with_years(pairs.ints(lambda p: dates.ordinal(dates.LEAP_YEAR, *p)), cells)

    def _written(self, cells: Column) -> Ints:
        days, notes = dates.read_dates(cells.values, self.options.date_order, self.label)
        self.notes.extend(notes)
        return cells.ints(days.get)

    def _shifted(self, days: Ints) -> Ints:
        """A week's count is complete on its last day."""
        seen = np.unique(days[days > 0])
        weekly = len(set((seen % 7).tolist())) == 1 and (is_weekly(self.name) or 7 in np.diff(seen))
        if self.options.weeks == "start" or (weekly and is_start(self.name)):
            self.notes.append(
                f"{shown(self.name)} names weeks by their first day. Each was dated by its last."
            )
            return np.where(days > 0, days + 6, 0)
        return days

    def _weeks(self, weeks: Column, cells: Column) -> Ints:
        system = self.options.weeks
        example = next(filter(has_digit, cells.values))
        if system not in ("iso", "mmwr"):
            marked = is_weekly(self.name) or re.search("[a-z]", tidy(example), re.IGNORECASE)
            if not marked and all(pair[1] <= 12 for pair in weeks.values if pair):
                raise InputError(
                    f"{self.label}: {shown(example)} could be a week or a month. For weeks, give "
                    "--set weeks=iso or --set weeks=mmwr. Write a month as its last day."
                )
            system = "mmwr" if re.search("mmwr|epi", fold(self.name)) else "iso"
            self.notes.append(
                "Each ISO week was dated by its last day, the Sunday. For weeks that end on "
                "Saturday, give --set weeks=mmwr."
                if system == "iso"
                else "Each MMWR week was dated by its last day, the Saturday. For weeks that end "
                "on Sunday, give --set weeks=iso."
            )
        return weeks.ints(lambda pair: pair and dates.week_end(pair[0], pair[1], system))

    def _with_years(self, leap_days: Ints, cells: Column) -> Ints:
        """From days that stand in `LEAP_YEAR` for want of their own."""
        days = Column.of(leap_days.tolist()).map(lambda day: date.fromordinal(day) if day else None)
        years = self._years(days.ints(lambda day: day and day.timetuple().tm_yday), cells)
        pairs = joined(years, days)
        found = pairs.ints(lambda p: p[1] and dates.ordinal(p[0], p[1].month, p[1].day))
        return self._shifted(found)

    def _years(self, within: Ints, cells: Column) -> Column:
        """The year of each row, given its day within the year (or 0)."""
        if self.years is not None:
            return self.years.map(_whole)
        known = within[within > 0]
        if self.options.year is None or not len(known):
            example = shown(cells[np.argmax(within > 0)])
            raise InputError(
                f"{self.label}: {example} in the column {shown(self.name)} has no year. Give that "
                "of the earliest date, as --set year=2021."
            )
        seen = np.unique(known)
        gaps = np.diff(seen, prepend=seen[-1] - 366)
        steps = (np.diff(known) + 183) % 366 - 183
        if gaps.max() > 2 * np.median(gaps) or len(seen) < 3:
            later = known < seen[gaps.argmax()]  # The series begins after the longest gap.
        elif self.single:
            elapsed = (known[0] - 1 + np.cumsum(np.append(0, steps))) // 366
            later = elapsed - elapsed.min()
        else:
            later = known < (known[0] if np.sign(steps).sum() >= 0 else known[-1])
        years = np.full(len(within), self.options.year)
        years[within > 0] += later
        if later.any():
            self.notes.append(f"The dates were taken to run on into {years.max()}.")
        return Column.of(years.tolist())

    def _numbered(self, numbers: Column, step: int) -> Ints:
        lowest = min(number for number in numbers.values if number is not None)
        if first := self.options.first_day:
            return numbers.ints(
                lambda n: n is not None and first.toordinal() + step * (n - lowest + 1) - 1
            )
        year = self.options.year or _NOMINAL_YEAR
        years = Column(np.zeros_like(numbers.codes), [year])
        if self.years is not None:
            years = self.years.map(_whole)
        else:
            self.notes.append(
                f"{shown(self.name)} numbers the days, and day 1 was dated {year}-01-01. For the "
                "true dates, give that of the lowest number, as --set first_day=2020-03-01."
            )

        def day(pair: tuple[int | None, int | None]) -> int:
            new_year = dates.ordinal(pair[0], 1, 1)
            return new_year + pair[1] - 1 if new_year and pair[1] is not None else 0

        return joined(years, numbers).ints(day)


def mostly(cells: Column, test: Callable[[Any], object]) -> bool:
    """Whether most rows pass, of those with a digit in them."""
    return bool(cells.where(test).sum() > cells.where(has_digit).sum() / 2)


def _whole(cell: Any) -> int | None:
    match = re.fullmatch(r"(?:(?:day|d|week|wk|k?w) ?)?(-?\d{1,4})(?:\.0*)?", tidy(cell).lower())
    return int(match[1]) if match else None


def _is_whole(cell: Any) -> bool:
    return _whole(cell) is not None
