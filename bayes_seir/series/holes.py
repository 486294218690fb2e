"""The days that each new count covers, where a column has empty cells or skips dates.

Days are ordinals. A hole is a report that was due and is not there. Its count is unknown, unless
the table shows that the next report includes it.
"""

from __future__ import annotations

from datetime import date
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from bayes_seir.arrays import Floats

Ints = NDArray[np.integer]

_WEEKLY = 7
"""Reports that are at least this many days apart follow no pattern of weekdays."""

_QUIET = 5
"""Beside counts up to this, a table that lists no zero may well have left its zeros out."""

_CLEAR = 3.0
"""The log likelihood ratio at which the sizes of the counts overrule the table's layout."""


class Spans(NamedTuple):
    """One series' reports in order of day, holes included, and what was assumed of those."""

    first: Ints
    last: Ints
    value: Floats
    least: Floats
    assumed: str = ""


def spans(
    days: Ints, values: Floats, holes: str | None = None, partial: Floats | None = None
) -> Spans:
    """From a column's rows, with NaN for an empty cell, of which `partial` may be known.

    `holes` is the reading option.
    """
    first, last, reported, assumed = _spans(days, values, holes)
    least = np.zeros(len(last))
    if partial is not None and len(last):
        unknown = np.isnan(values) & (days >= first[0]) & (days <= last[-1])
        np.add.at(least, last.searchsorted(days[unknown]), partial[unknown])
    if holes == "zero":
        reported = np.nan_to_num(reported)
    return Spans(first, last, reported + least, least, assumed)


def _spans(days: Ints, values: Floats, holes: str | None) -> tuple[Ints, Ints, Floats, str]:
    rows = _due(days, np.isfinite(values))
    days, values = days[rows], values[rows]
    if (known := np.isfinite(values)).sum() < 2:
        return days[known], days[known], values[known], ""
    gaps = np.diff(days)
    usual, punctual = _usual_lengths(days)
    skips = gaps >= usual + np.maximum(1, usual - 3)
    own = np.where(skips, usual, gaps)

    # From here on, each array is of the known reports after the first.
    at = np.flatnonzero(known)[1:]
    last, counts, since = days[at], values[at], np.diff(days[known])
    blank, own_length = ~known[at - 1], own[at - 1]
    skipped = skips[at - 1] & ~blank
    covers_blanks = covers_skips = holes == "covered"
    if holes is None:
        evidence = _evidence(last, counts, own_length, since)
        # Where all reports follow empty cells none can be compared, but a timetable can be seen.
        timetable = blank.all() and not np.isin(days[~known] % 7, last % 7).any()
        covers_blanks = blank.sum() >= 3 and (timetable or evidence[blank].sum() > _CLEAR)
        beside = np.minimum(counts, values[known][:-1])[skipped]
        zeros_left_out = skipped.any() and values.all() and np.median(beside) <= _QUIET
        # The more dates break the rhythm, the likelier it is that there is none to have holes in.
        odds_on_holes = min(_CLEAR, 30 * (punctual - 0.75))
        covers_skips = zeros_left_out or evidence[skipped].sum() > odds_on_holes

    missed = [np.arange(days[i + 1] - own[i], days[i], -own[i]) for i in np.flatnonzero(skips)]
    due = [days[known if covers_blanks else ...], *([] if covers_skips else missed)]
    ends = np.unique(np.concatenate(due))
    reported = np.full(len(ends), np.nan)
    reported[np.searchsorted(ends, days[known])] = values[known]
    lengths = np.diff(ends)
    opening = int(np.median(lengths[(lengths < _WEEKLY) == (lengths[0] < _WEEKLY)]))
    said = [
        f"{what} (the first before {date.fromordinal(last[after][0])}) were taken "
        + ("to be counted in the next report" if covered else "as unknown")
        for what, after, covered in (
            ("empty cells", blank, covers_blanks),
            ("dates with no row", skipped, covers_skips),
        )
        if after.any() and holes is None
    ]
    return ends - np.append(opening, lengths) + 1, ends, reported, ", and ".join(said)


def _due(days: Ints, known: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """The rows from the first number on, less the empty days between weekly reports."""
    if known.sum() < 2 or known.all():
        return known
    weekly = _weekly(np.diff(days[known]))[(known.cumsum() - 1).clip(0, known.sum() - 2)]
    return known | (known.cumsum() > 0) & ~(weekly & (np.diff(days, prepend=0) < _WEEKLY))


def _weekly(gaps: Ints) -> NDArray[np.bool_]:
    """Whether each gap lies where reports come weekly or more seldom, as many do in later years."""
    return sliding_window_view(np.pad(gaps >= _WEEKLY, 2, "reflect"), 5).sum(axis=1) >= 3


def _usual_lengths(days: Ints) -> tuple[Ints, float]:
    """The days that each row after the first should cover, and the share of rows that do."""
    gaps = np.diff(days)
    weekly, usual = _weekly(gaps), np.ones_like(gaps)
    for part in (weekly, ~weekly):
        if part.any():  # Holes only lengthen gaps, so the rhythm shows in the short ones.
            usual[part] = np.quantile(gaps[part], 0.25, method="lower")
    weekdays = np.bincount(days[1:][~weekly] % 7, minlength=7)
    if weekdays.max() >= 3:  # A Monday covers the weekend, if weekends hardly ever have a row.
        reporting = weekdays > 0.15 * weekdays.max()
        back = reporting[(days[1:, None] - np.arange(1, 8)) % 7].argmax(axis=1) + 1
        usual = np.where(weekly, usual, np.maximum(usual, back))
    on_time = np.abs(gaps - usual) <= usual // 14  # Months differ in length.
    return usual, 1.0 if np.gcd.reduce(gaps) > 1 else float(on_time.mean())


def _evidence(days: Ints, counts: Floats, own: Ints, since: Ints) -> Floats:
    """Each count's log likelihood ratio for covering `since` days, and not just its `own`.

    Log rates are taken as normal around the line between the nearest reports that follow no hole.
    """
    rates, plain = np.log((counts.clip(0) + 0.5) / own), own == since
    if plain.sum() < 3:
        return np.zeros(len(days))
    excess = rates - np.interp(days, days[plain], rates[plain], np.nan, np.nan)
    variance = np.mean(np.diff(rates[plain]) ** 2) + 0.01
    return np.nan_to_num(excess**2 - (excess - np.log(since / own)) ** 2) / (2 * variance)
