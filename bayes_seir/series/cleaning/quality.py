"""What is wrong with reported counts, and what is left to fit.

Each function looks only at the `Counts` it is given, so cut to the training days first.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date

import numpy as np
import pandas as pd

from bayes_seir.series.cleaning.audit import Audit, Verdict, audit
from bayes_seir.series.cleaning.faults import Days, Mask
from bayes_seir.series.counts import Counts

_Fault = tuple[str, Days, float, str]

_STRETCHES = {
    Verdict.TYPO: "leaves its path {when} and returns to it: taken for a typo, and bridged",
    Verdict.UNCONFIRMED: "is far from its only neighbour {when}: it may be a typo, and is not used",
    Verdict.FROZEN: "is frozen at {value:,.0f} {when} while cases are active: not used as a level",
    Verdict.RESET: "has fallen to 0 {when}: those days are not used",
    Verdict.ALWAYS_ZERO: "is always 0 {when}: taken as not reported, and not used",
}


@dataclass(frozen=True)
class Finding:
    """One fault in one series.

    Attributes:
        kind: `revision`, `backlog` or `typo`, whose `size` is in people; or `gap`, `hole`,
            `pending`, `unconfirmed`, `frozen`, `reset`, `always-zero`, `absent` or `excess`,
            in days.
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
    """`counts.bridged`, with NaN where a value cannot be trusted as a level."""
    audits = audit(counts)
    excess = _excess(audits)
    totals = counts.bridged.copy()
    for series, checked in audits.items():
        totals[series] = totals[series].mask(np.isnan(checked.levels) | excess[series])
    return totals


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
