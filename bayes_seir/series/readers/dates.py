"""Dates in any usual spelling. The order of day and month is settled once for a whole column."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterable
from datetime import date
from functools import lru_cache
from itertools import pairwise
from statistics import median

import pandas as pd

from bayes_seir.errors import InputError
from bayes_seir.series.text import shown, tidy, unaccented

Parts = tuple[str, str, str]

# English, French, German, Italian, Spanish and Portuguese, whole or cut short.
_MONTHS = (
    "january janvier januar gennaio enero janeiro",
    "february fevrier februar febbraio febrero fevereiro",
    "march mars marz maerz mrz marzo marco",
    "april avril aprile abril",
    "may mai maggio mayo maio",
    "june juin juni giugno junio junho",
    "july juillet juli luglio julio julho",
    "august aout agosto",
    "september septembre settembre septiembre setembro",
    "october octobre oktober ottobre octubre outubro",
    "november novembre noviembre novembro",
    "december decembre dezember dicembre diciembre dezembro",
)
_MONTH = {
    name[:length]: number
    for number, names in enumerate(_MONTHS, 1)
    for name in names.split()
    for length in range(3, len(name) + 1)
    if name[:length] != "jui"
}
_TIME = re.compile(
    r"(?:(?<=\d)t|[ ,]+)\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)? ?(?:[ap]m)? ?"
    r"(?:z|utc|gmt)? ?(?:[+-]\d\d(?::?\d\d)?)?$"
)
_IGNORED = re.compile(
    r"(mon|tues?|wed(nes)?|thu(rs?)?|fri|sat(ur)?|sun)(day)?|st|nd|rd|th|er|of|de"
)
_NUMERIC = re.compile(r"x?(\d{1,4}) ?[-/._ 年] ?(\d{1,2}) ?[-/._ 月] ?(\d{1,4})[.日]?")
_SPREADSHEET_EPOCH = date(1899, 12, 30).toordinal()
_FIRST_YEAR, _LAST_YEAR = 1800, 2200
_WEEK = r"(?:(?:week|wk|[ke]?w|se?)[- ]?)"
_YEAR_WEEK = re.compile(
    rf"(?P<year>(?:19|20)\d\d)(?:[-_/ ]?{_WEEK}|[-_/ ]|(?=\d\d))(?P<week>\d\d?)"
)
_WEEK_YEAR = re.compile(rf"{_WEEK}?(?P<week>\d\d?)[-_/, ]+(?P<year>(?:19|20)\d\d)")
LEAP_YEAR = 2000


def looks_like_date(cell: Hashable) -> bool:
    return _spelling(cell) is not None


def year_and_week(cell: Hashable) -> tuple[int, int] | None:
    """From `2021-W10`, `2021-10`, `202110` or `10/2021`."""
    text = unaccented(tidy(cell))
    match = _YEAR_WEEK.fullmatch(text) or _WEEK_YEAR.fullmatch(text)
    return (int(match["year"]), int(match["week"])) if match else None


def without_year(cell: Hashable) -> str | None:
    """`13 March` or `13/03`, written out in `LEAP_YEAR`."""
    text = tidy(cell)
    if match := re.fullmatch(r"(\d\d?)([-/.])(0?[1-9]|[1-3]\d)\.?", text):
        return match[2].join([match[1], match[3], str(LEAP_YEAR)])
    whole = f"{text} {LEAP_YEAR}"
    named = len(re.findall(r"\d+", text)) == 1 and isinstance(_written(whole), date)
    return whole if named else None


def month_number(cell: Hashable) -> int | None:
    text = unaccented(tidy(cell)).removesuffix(".0").rstrip(".")
    return int(text) if re.fullmatch(r"\d\d?", text) else _MONTH.get(text)


def ordinal(year: int | None, month: int | None, day: int | None) -> int:
    """0 if there is no such day."""
    found = _date(year or 0, month or 0, day or 0)
    return found.toordinal() if found else 0


def week_end(year: int | None, week: int | None, system: str) -> int:
    """The ordinal of the last day of an ISO week (a Sunday) or an MMWR week (a Saturday), or 0.

    In both, a week belongs to the year that holds its fourth day.
    """
    if not (fourth := ordinal(year, 1, 4)) or not week:
        return 0
    if week == 53 and not _has_week_53(year or 0):
        # The week runs into January, and the column of years is the calendar's.
        return week_end(year - 1, week, system) if year and _has_week_53(year - 1) else 0
    end = fourth + ((0 if system == "iso" else 6) - fourth) % 7 + 7 * (week - 1)
    return end if date.fromordinal(end - 3).year == year else 0


def _has_week_53(year: int) -> bool:
    """In either system: the year has 53 Wednesdays or 53 Thursdays."""
    return any(date(year, *day).weekday() in (2, 3) for day in ((1, 1), (12, 31)))


def read_dates(
    cells: Iterable[Hashable], order: str | None, label: str
) -> tuple[dict[Hashable, int], list[str]]:
    """The ordinal of each distinct cell that is a date, and notes. A time of day is dropped."""
    days: dict[Hashable, date] = {}
    year_first: dict[Hashable, Parts] = {}
    others: dict[Hashable, Parts] = {}
    for cell in dict.fromkeys(cells):
        spelling = _spelling(cell)
        if isinstance(spelling, date):
            days[cell] = spelling
        elif spelling:
            (year_first if len(spelling[0]) == 4 else others)[cell] = spelling
    notes = []
    if any(re.search(r"\dW\d|-W\d", str(cell), re.IGNORECASE) for cell in days):
        notes.append("Each ISO week was dated by its last day, the Sunday.")
    native = [day for cell, day in days.items() if isinstance(cell, date)]
    for group, orders in ((year_first, ["ymd", "ydm"]), (others, ["dmy", "mdy", "ymd"])):
        if group:
            # With both spellings in a column, the option is for the one that it fits.
            fits = order in orders or not (year_first and others)
            chosen = order if order and fits else _settle(group, orders, label)
            days |= _read_all(group, chosen)
            if chosen == "ydm" and not order:
                notes.append("Dates were read as year-day-month, the only order that fits them.")
    if native and others:
        _check_half_converted(native, [days[cell] for cell in others if cell in days], label)
    return {cell: day.toordinal() for cell, day in days.items()}, notes


def _spelling(cell: Hashable) -> date | Parts | None:
    """A date, or three numbers whose order is still open, or None."""
    if isinstance(cell, pd.Period):
        cell = cell.end_time
    if isinstance(cell, date):
        return _date(cell.year, cell.month, cell.day)
    return _written(cell if isinstance(cell, str) else tidy(cell))


@lru_cache(maxsize=2**14)
def _written(cell: str) -> date | Parts | None:
    text = _TIME.sub("", unaccented(tidy(cell)).lstrip("'"))
    text = re.sub("[\u2010-\u2015\u2212]", "-", text)
    if len(ends := re.split(" (?:to|-|au|al|a|bis) ", text)) == 2 and all(map(_written, ends)):
        return _written(ends[1])  # A period's count is complete on its last day.
    if match := _NUMERIC.fullmatch(text) or re.fullmatch(r"((?:19|20)\d\d)(\d\d)(\d\d)", text):
        return match[1], match[2], match[3]
    if match := re.fullmatch(r"([2-6]\d{4})([.,]\d+)?", text):
        return date.fromordinal(_SPREADSHEET_EPOCH + int(match[1]))
    if match := re.fullmatch(r"(\d{4})-?w(\d\d?)", text):
        try:
            return date.fromisocalendar(int(match[1]), int(match[2]), 7)
        except ValueError:
            return None
    tokens = [t for t in re.findall(r"\d{1,4}|[^\W\d]+", text) if not _IGNORED.fullmatch(t)]
    numbers = [token for token in tokens if token.isdecimal()]
    months = [_MONTH[token] for token in tokens if token in _MONTH]
    if (len(tokens), len(numbers), len(months)) == (3, 2, 1):
        year, day = numbers if len(numbers[0]) == 4 else numbers[::-1]
        return _in_order((year, str(months[0]), day), "ymd")
    if len(tokens) == len(numbers) == 3 and tokens != re.findall(r"\w+", text):
        return (numbers[0], numbers[1], numbers[2]) if re.match("[a-z]{3}", text) else None
    return None


def _date(year: int, month: int, day: int) -> date | None:
    try:
        return date(year, month, day) if _FIRST_YEAR <= year <= _LAST_YEAR else None
    except ValueError:
        return None


def _in_order(parts: Parts, order: str) -> date | None:
    year, month, day = (parts[order.index(letter)] for letter in "ymd")
    century = {2: 1900 if int(year) >= 69 else 2000, 4: 0}.get(len(year))
    return None if century is None else _date(century + int(year), int(month), int(day))


def _read_all(group: dict[Hashable, Parts], order: str) -> dict[Hashable, date]:
    return {cell: day for cell, parts in group.items() if (day := _in_order(parts, order))}


def _step(days: Iterable[date]) -> float:
    """The usual number of days from one date to the next."""
    return median([(b - a).days for a, b in pairwise(sorted(set(days)))] or [0])


def _settle(group: dict[Hashable, Parts], orders: list[str], label: str) -> str:
    """The order that makes most of the cells dates. The rest are then reported row by row."""
    readings = {order: _read_all(group, order) for order in orders}
    steps = {order: _step(days.values()) for order, days in readings.items()}
    # 13/03/20, 14/03/20, ... is not the 20th of March in successive years.
    likely = [order for order in orders if readings[order] and steps[order] < 300] or orders
    best = max(likely, key=lambda order: len(readings[order]))
    for rival in likely:
        differing = [c for c, day in readings[rival].items() if readings[best].get(c, day) != day]
        tied = len(readings[rival]) == len(readings[best])
        # A standard date is doubted, and one mistyped date wins, only if it scatters the days.
        scattered = steps[best] >= 28 and 0 < steps[rival] <= 7
        short_year = rival == "ymd" != best and steps[rival] >= steps[best]
        if differing and (scattered or (tied and rival != "ydm" and not short_year)):
            cell = differing[0]
            raise InputError(
                f"{label}: the date {shown(cell)} could be {readings[best][cell]:%d %B %Y} or "
                f"{readings[rival][cell]:%d %B %Y}. Is the day or the month first? Give "
                f"--set date_order={best} or --set date_order={rival}."
            )
    return best


def _check_half_converted(native: list[date], written: list[date], label: str) -> None:
    """A spreadsheet in another locale swaps day and month where it can, and leaves text."""
    if written and all(day.day <= 12 for day in native):
        swapped = [date(day.year, day.day, day.month) for day in native] + written
        if max(swapped) - min(swapped) < max(native + written) - min(native + written):
            raise InputError(
                f"{label}: some dates are text, and the others seem to have had their day and "
                "month swapped by a spreadsheet. Import the original again with dates as text."
            )
