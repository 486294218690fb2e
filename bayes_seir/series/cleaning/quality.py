"""What is wrong with reported counts, and what is left to fit.

A verdict on every day of every series gives the reports, the levels and the findings. Each function
looks only at the `Counts` it is given, so cut to the training days first.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date
from enum import IntEnum

import numpy as np
import pandas as pd

from bayes_seir.arrays import Floats, Ints, Mask
from bayes_seir.series.cleaning import faults
from bayes_seir.series.cleaning.faults import SIZEABLE
from bayes_seir.series.counts import SERIES, Counts

MAX_AGE = 7
"""Days for which the nearest known total still stands in for an unknown one."""

OPEN_DAYS = 14
"""Where recoveries are unknown, day 0 starts with this many days' cases still active."""

_SLOWEST_RECOVERY = 1 / 200
_Fault = tuple[str, Ints, float, str]


class Verdict(IntEnum):
    """What a day's total is. Up to `SILENT` it can be trusted as a level."""

    REPORTED = 0
    SILENT = 1
    MISSING = 2
    TYPO = 3
    UNCONFIRMED = 4
    FROZEN = 5
    RESET = 6
    ALWAYS_ZERO = 7
    HOLE = 8


_STRETCHES = {
    Verdict.TYPO: "leaves its path {when} and returns to it: taken for a typo, and bridged",
    Verdict.UNCONFIRMED: "is far from its only neighbour {when}: it may be a typo, and is not used",
    Verdict.FROZEN: "is frozen at {value:,.0f} {when} while cases are active: not used as a level",
    Verdict.RESET: "has fallen to 0 {when}: those days are not used",
    Verdict.ALWAYS_ZERO: "is always 0 {when}: taken as not reported, and not used",
}


@dataclass(frozen=True)
class Audit:
    """One series: its rounded totals and a `Verdict` by day, and its reports.

    Report `i` is the rise over the days (`days[i]`, `days[i + 1]`]. Totals include an
    estimate for each hole in new counts, so that the rules see no false lull there.
    """

    totals: Floats
    verdicts: Ints
    days: Ints
    backlog: Mask

    @property
    def rises(self) -> Floats:
        return np.diff(self.totals[self.days])

    @property
    def observed(self) -> Mask:
        """Which rises were really reported, having no hole in them."""
        return np.diff(np.cumsum(self.verdicts == Verdict.HOLE)[self.days]) == 0

    @property
    def withdrawn(self) -> Floats:
        """How far each day's total is too high, by a backlog that was later taken back."""
        amounts = faults.withdrawn(self.days, self.totals[self.days], self.backlog)
        return np.append(0, amounts)[self.days.searchsorted(np.arange(len(self.totals)), "right")]

    @property
    def levels(self) -> Floats:
        return np.where(self.verdicts <= Verdict.SILENT, self.totals - self.withdrawn, np.nan)


def audit(counts: Counts) -> dict[str, Audit]:
    """Each series of `counts`, judged from those days alone."""
    confirmed, deaths, recovered = (
        counts.totals(s, bridge=True).to_numpy().round() for s in SERIES
    )
    audits = {"confirmed": _audit(confirmed), "deaths": _audit(deaths)}
    active = audits["confirmed"].levels - np.nan_to_num(audits["deaths"].levels) - recovered
    audits["recovered"] = _audit(recovered, np.nan_to_num(active))
    for series in counts.incident:
        audits[series].verdicts[counts.holes(series).to_numpy()] = Verdict.HOLE
    return audits


def _audit(totals: Floats, active: Floats | None = None) -> Audit:
    """`active` is given for recoveries alone, which have to keep pace with it."""
    verdicts = np.where(np.isfinite(totals), Verdict.REPORTED, Verdict.MISSING)

    def reported() -> Ints:
        return np.flatnonzero(verdicts == Verdict.REPORTED)

    days = reported()
    if active is not None and not totals[days].any():
        verdicts[days] = Verdict.ALWAYS_ZERO
    else:
        highest = np.maximum.accumulate(totals[days])
        lost = (totals[days] == 0) & (highest >= (SIZEABLE if active is None else 1))
        verdicts[days[lost]] = Verdict.RESET

    days = reported()
    verdicts[days[faults.typos(days, totals[days])]] = Verdict.TYPO
    days = reported()
    verdicts[days[faults.lone_falls(totals[days])]] = Verdict.UNCONFIRMED

    days = reported()
    least_rate = np.zeros(len(days)) if active is None else _SLOWEST_RECOVERY * active[days]
    silent = faults.silences(days, totals[days], least_rate)
    verdicts[days[silent]] = Verdict.SILENT
    if active is not None:
        verdicts[days[faults.frozen(days, totals[days], silent, active[days])]] = Verdict.FROZEN

    days = reported()
    backlog = faults.backlogs(days, totals[days])
    if backlog[-1:].any() and totals[days[-1]] > 5 * totals[days[-2]] >= 5 * SIZEABLE:
        # As likely an extra digit as a backlog, and no later report can tell which.
        verdicts[days[-1] :][np.isfinite(totals[days[-1] :])] = Verdict.UNCONFIRMED
        days, backlog = days[:-1], backlog[:-1]
    return Audit(totals, verdicts, days, backlog)


@dataclass(frozen=True)
class Finding:
    """One fault in one series.

    Attributes:
        kind: `revision`, `backlog`, `withdrawn` or `typo`, whose `size` is in people; or `gap`,
            `hole`, `pending`, `unconfirmed`, `frozen`, `reset`, `always-zero`, `absent` or
            `excess`, in days.
        text: A sentence that says what was found and which rule was applied.
    """

    kind: str
    series: str
    first: date
    last: date
    size: float
    text: str

    def __str__(self) -> str:
        return self.text


def reports(counts: Counts) -> pd.DataFrame:
    """The observations for a count likelihood, as the columns `series, first, last, count`.

    `count` is the rise of the total over the days (`first`, `last`], which index `counts.table`.
    Days without a total, and typos, are merged into the next report. Holes in new counts, downward
    revisions, backlogs and unusable recoveries are left out.
    """
    names: list[str] = []
    rows = []
    for series, checked in audit(counts).items():
        usable = (checked.rises >= 0) & ~checked.backlog & checked.observed
        rows.append(np.column_stack([checked.days[:-1], checked.days[1:], checked.rises])[usable])
        names += [series] * int(usable.sum())
    frame = pd.DataFrame(np.concatenate(rows).astype(np.int64), columns=["first", "last", "count"])
    frame.insert(0, "series", pd.Series(names, dtype=str))
    return frame


def trusted_totals(counts: Counts) -> pd.DataFrame:
    """`counts.bridged` less withdrawn backlogs, with NaN where a level cannot be trusted."""
    audits = audit(counts)
    excess = _excess(audits)
    totals = counts.bridged.copy()
    for series, checked in audits.items():
        untrusted = np.isnan(checked.levels) | excess[series]
        totals[series] = (totals[series] - checked.withdrawn).mask(untrusted)
    return totals


def first_totals(totals: pd.DataFrame, cases: pd.DataFrame) -> Floats:
    """Confirmed, deaths and recovered on day 0, from `trusted_totals` and `reports_of` cases."""
    confirmed, deaths, recovered = totals.bfill(limit=MAX_AGE).iloc[0]
    confirmed, deaths = np.nan_to_num([confirmed, deaths])
    if np.isnan(recovered):
        early = cases.head(7)
        daily = early["value"].sum() / max((early["t1"] - early["t0"]).sum(), 1)
        recovered = max(0.0, confirmed - deaths - OPEN_DAYS * daily)
    # An epidemic needs somebody to start from.
    return np.array([max(confirmed, deaths + recovered + 1), deaths, recovered])


def findings(counts: Counts) -> list[Finding]:
    """Every fault that `reports` and `trusted_totals` act on, by series and date."""
    audits = audit(counts)
    excess = _excess(audits)
    dates = counts.dates.date
    found = []
    for series, checked in audits.items():
        faults = [
            *_gaps(checked, series in counts.incident),
            *_stretches(checked),
            *_jumps(checked),
        ]
        if excess[series].any():
            days = np.flatnonzero(excess[series])
            text = "leaves fewer than 0 active cases {days}: not used as a level"
            faults.append(("excess", days, len(days), text))
        for kind, days, size, text in sorted(faults, key=lambda fault: fault[1][0]):
            first, last = dates[days[0]], dates[days[-1]]
            when = f"on {first}" if first == last else f"from {first} to {last}"
            many = when if first == last else f"on {len(days):,} days {when}"
            text = text.format(when=when, days=many, value=checked.totals[days[0]])
            sentence = f"The {series} total {text}."
            found.append(Finding(kind, series, first, last, float(size), sentence))
    return found


def _excess(audits: dict[str, Audit]) -> dict[str, Mask]:
    """Days with more outcomes than cases. Recoveries, the least reliable, take the blame first."""
    confirmed, deaths, recovered = (checked.levels for checked in audits.values())
    return {
        "confirmed": np.zeros(len(confirmed), bool),
        "deaths": deaths > confirmed,
        "recovered": recovered + np.nan_to_num(deaths) > confirmed,
    }


def _gaps(checked: Audit, incident: bool) -> Iterator[_Fault]:
    if len(holes := np.flatnonzero(checked.verdicts == Verdict.HOLE)):
        text = "lacks its new count {days}: not fitted, and estimated where a later total is needed"
        yield "hole", holes, len(holes), text
    quiet = np.flatnonzero(np.isin(checked.verdicts, (Verdict.SILENT, Verdict.MISSING)))
    if len(quiet) and np.isnan(checked.totals).all():
        yield "absent", quiet, len(quiet), "is not given: only the other series can be fitted"
    elif len(checked.days):
        if incident:  # The reader has said what a day with no new count is.
            quiet = np.flatnonzero(checked.verdicts == Verdict.SILENT)
        between = quiet[quiet < checked.days[-1]]
        if len(between):
            text = "has no new report {days}: the next report is taken to cover them"
            yield "gap", between, len(between), text
        pending = quiet[quiet > checked.days[-1]]
        if len(pending):
            text = "has no new report {when}: taken as not yet reported, rather than as no change"
            yield "pending", pending, len(pending), text


def _stretches(checked: Audit) -> Iterator[_Fault]:
    known = np.flatnonzero(checked.verdicts != Verdict.MISSING)
    for days in np.split(known, np.flatnonzero(np.diff(checked.verdicts[known])) + 1):
        if len(days) and (verdict := Verdict(checked.verdicts[days[0]])) in _STRETCHES:
            size = float(days[-1] - days[0] + 1)
            if verdict is Verdict.TYPO:
                path = np.interp(days, checked.days, checked.totals[checked.days])
                size = np.abs(checked.totals[days] - path).max().round()
            yield verdict.name.lower().replace("_", "-"), days, size, _STRETCHES[verdict]


def _jumps(checked: Audit) -> Iterator[_Fault]:
    days, rises = checked.days[1:], checked.rises
    rule = "left out of the likelihood"
    for i in np.flatnonzero(checked.backlog & checked.observed):
        text = f"jumps by {rises[i]:,.0f} {{when}}: taken for a backlog, and {rule}"
        yield "backlog", days[i : i + 1], rises[i], text
    if len(high := np.flatnonzero(amounts := checked.withdrawn)):
        text = f"holds up to {amounts.max():,.0f} {{days}} that it later takes back: not counted"
        yield "withdrawn", high, amounts.max(), text
    # Some regions have dozens of tiny corrections, which would bury the ones that matter.
    minor = (rises < 0) & (-rises < np.clip(0.001 * checked.totals[days], 10, 1000))
    minor &= minor.sum() > 3
    for i in np.flatnonzero((rises < 0) & ~minor):
        text = f"falls by {-rises[i]:,.0f} {{when}}: a revision, {rule}"
        yield "revision", days[i : i + 1], -rises[i], text
    if minor.any():
        size = -rises[minor].sum()
        text = f"falls slightly {{days}}, by {size:,.0f} in all: revisions, {rule}"
        yield "revision", days[minor], size, text
