"""A verdict on every day of every series, from which reports, levels and findings all follow."""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

from bayes_seir.series.cleaning import faults
from bayes_seir.series.cleaning.faults import Days, Mask, Values
from bayes_seir.series.counts import SERIES, Counts

# Totals below this are too small for a relative change to mean anything.
_SIZEABLE = 20
_SLOWEST_RECOVERY = 1 / 200
_FROZEN_DAYS = 10
_LONGEST_ILLNESS = 28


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


@dataclass(frozen=True)
class Audit:
    """One series: its rounded totals and a `Verdict` by day, and its reports.

    Report `i` is the rise over the days (`days[i]`, `days[i + 1]`]. Totals include an
    estimate for each hole in new counts, so that the rules see no false lull there.
    """

    totals: Values
    verdicts: NDArray[np.int_]
    days: Days
    backlog: Mask

    @property
    def rises(self) -> Values:
        return np.diff(self.totals[self.days])

    @property
    def observed(self) -> Mask:
        """Which rises were really reported, having no hole in them."""
        return np.diff(np.cumsum(self.verdicts == Verdict.HOLE)[self.days]) == 0

    @property
    def levels(self) -> Values:
        return np.where(self.verdicts <= Verdict.SILENT, self.totals, np.nan)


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


def _audit(totals: Values, active: Values | None = None) -> Audit:
    """`active` is given for recoveries alone, which have to keep pace with it."""
    verdicts = np.where(np.isfinite(totals), Verdict.REPORTED, Verdict.MISSING)

    def reported() -> Days:
        return np.flatnonzero(verdicts == Verdict.REPORTED)

    days = reported()
    if active is not None and not totals[days].any():
        verdicts[days] = Verdict.ALWAYS_ZERO
    else:
        highest = np.maximum.accumulate(totals[days])
        lost = (totals[days] == 0) & (highest >= (_SIZEABLE if active is None else 1))
        verdicts[days[lost]] = Verdict.RESET

    days = reported()
    verdicts[days[faults.typos(days, totals[days])]] = Verdict.TYPO
    days = reported()
    verdicts[days[_lone_falls(totals[days])]] = Verdict.UNCONFIRMED

    days = reported()
    least_rate = np.zeros(len(days)) if active is None else _SLOWEST_RECOVERY * active[days]
    silent = faults.silences(days, totals[days], least_rate)
    verdicts[days[silent]] = Verdict.SILENT
    if active is not None:
        verdicts[days[_frozen(days, totals[days], silent, active[days])]] = Verdict.FROZEN

    days = reported()
    backlog = faults.backlogs(days, totals[days])
    if backlog[-1:].any() and totals[days[-1]] > 5 * totals[days[-2]] >= 5 * _SIZEABLE:
        # As likely an extra digit as a backlog, and no later report can tell which.
        verdicts[days[-1] :][np.isfinite(totals[days[-1] :])] = Verdict.UNCONFIRMED
        days, backlog = days[:-1], backlog[:-1]
    return Audit(totals, verdicts, days, backlog)


def _lone_falls(totals: Values) -> Mask:
    """A first or last value set apart by a fall of over a quarter, with no side to bridge to."""
    doubtful = np.zeros(len(totals), bool)
    if len(totals) > 2:
        steep = (totals[1:] < 0.75 * totals[:-1]) & (totals[:-1] >= _SIZEABLE)
        doubtful[[0, -1]] = steep[[0, -1]]
    return doubtful


def _frozen(days: Days, recovered: Values, silent: Mask, active: Values) -> Mask:
    """Recoveries that stand still for so long that their level is out of date."""
    starts = np.flatnonzero(np.diff(recovered, prepend=np.nan) != 0)
    sizes = np.diff(starts, append=len(days))
    ends = starts + sizes - 1
    length = days[ends] - days[starts]
    overdue = (length >= _LONGEST_ILLNESS) | (silent[ends] & (length >= _FROZEN_DAYS))
    frozen = np.repeat(overdue & (recovered[starts] > 0) & (active[starts] >= _SIZEABLE), sizes)
    frozen[starts] = False
    return frozen
