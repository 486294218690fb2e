"""The rules that tell reporting faults from the epidemic, on one series of running totals.

Every function takes `days`, increasing integers, and `totals`, the known values on those days.
A rate is a rise per day. The rules lean towards keeping data: the likelihood is overdispersed,
so they only have to catch what no plausible noise would explain.
"""

from __future__ import annotations

import numpy as np

from bayes_seir.arrays import Floats, Ints, Mask

# Totals below this are too small for a relative change to mean anything.
SIZEABLE = 20

_WEEK = 7
_LONGEST_TYPO = 3
_FROZEN_DAYS = 10
_LONGEST_ILLNESS = 28

# A run of zeros is a silence if a negative binomial of this dispersion gives it so small a chance.
_DISPERSION = 5.0
_CHANCE = 0.005
# Below this rate, an outbreak may simply have ended.
_LOWEST_RATE = 2.0

_SMALLEST_BACKLOG = 50
_TIMES_LEVEL = 5.0
_TIMES_PEAK = 3.0
_TIMES_ADJACENT = 2.0
_FASTEST_GROWTH = 2.0


def typos(days: Ints, totals: Floats) -> Mask:
    """Values that dip or spike for up to three reports, after which the series resumes its path.

    Each fall is the start of a dip, the end of a spike, or a real revision. The reading that
    leaves rates nearest to the local median wins.
    """
    wrong = np.zeros(len(days), bool)
    rises = np.diff(totals)
    rates = rises / np.diff(days)
    for fall in np.flatnonzero(rises < 0).tolist():
        if wrong[fall] or wrong[fall + 1]:
            continue
        usual = np.median(np.maximum(rates[max(fall - _WEEK, 0) : fall + _WEEK + 1], 0))
        best, stretch = 0.0, slice(0)
        for width in range(1, _LONGEST_TYPO + 1):
            for jump in (fall - width, fall + width):
                if not 0 <= jump < len(rises):
                    continue
                before, after = min(fall, jump), max(fall, jump) + 1
                bridged = (totals[after] - totals[before]) / (days[after] - days[before])
                mirrored = -rises[fall] >= 0.25 * rises[jump]
                if width > 1:
                    # A wide bridge could swallow a real revision, so the two must match closely.
                    down, up = usual - rates[fall], rates[jump] - usual
                    mirrored = mirrored and 0.75 * up <= down <= 1.25 * up
                gain = abs(rates[jump] - usual) - abs(bridged - usual)
                if bridged >= 0 and mirrored and gain > best and not wrong[before]:
                    best, stretch = gain, slice(before + 1, after)
        wrong[stretch] = True
    return wrong


def lone_falls(totals: Floats) -> Mask:
    """A first or last value set apart by a fall of over a quarter, with no side to bridge to."""
    doubtful = np.zeros(len(totals), bool)
    if len(totals) > 2:
        steep = (totals[1:] < 0.75 * totals[:-1]) & (totals[:-1] >= SIZEABLE)
        doubtful[[0, -1]] = steep[[0, -1]]
    return doubtful


def silences(days: Ints, totals: Floats, least_rate: Floats) -> Mask:
    """Values that repeat the one before, in runs too long to be chance at the local rate.

    `least_rate` is, for each day, a rate that is known on other grounds to be exceeded.
    """
    changes, ends = _runs(totals)
    if len(changes) == len(days):
        return np.zeros(len(days), bool)
    knots = days[changes]
    length = days[ends] - knots
    # Spreading each rise over the days since the last one gives rates for any reporting rhythm.
    risen = np.append(0, np.cumsum(np.maximum(np.diff(totals[changes]), 0)))
    before = _mean_rate(knots, risen, knots - _WEEK, knots)
    after = _mean_rate(knots, risen, knots[1:], knots[1:] + _WEEK)
    across = np.diff(risen) / np.diff(knots)

    rate = np.empty(len(knots))
    rate[:-1] = np.where(
        length[:-1] <= _WEEK,
        np.median([before[:-1], across, after], axis=0),
        # A long lull between two outbreaks is real unless the next report makes up for it.
        np.minimum(across, np.maximum(before[:-1], after)),
    )
    # The last run has no later report to judge by. Two busy weeks rule out a lone cluster.
    rate[-1] = before[-1]
    if knots[-1] - knots[0] >= 2 * _WEEK:
        earlier = _mean_rate(knots, risen, knots[-1:] - 2 * _WEEK, knots[-1:] - _WEEK)
        rate[-1] = min(rate[-1], earlier[0])
    rate = np.maximum(rate, least_rate[changes])

    log_chance = -_DISPERSION * length * np.log1p(rate / _DISPERSION)
    implausible = (rate >= _LOWEST_RATE) & (log_chance < np.log(_CHANCE))
    return _repeats_in(implausible, changes, ends)


def frozen(days: Ints, recovered: Floats, silent: Mask, active: Floats) -> Mask:
    """Recoveries that stand still for so long that their level is out of date."""
    starts, ends = _runs(recovered)
    length = days[ends] - days[starts]
    overdue = (length >= _LONGEST_ILLNESS) | (silent[ends] & (length >= _FROZEN_DAYS))
    stale = overdue & (recovered[starts] > 0) & (active[starts] >= SIZEABLE)
    return _repeats_in(stale, starts, ends)


def backlogs(days: Ints, totals: Floats) -> Mask:
    """Which of the `len(days) - 1` rises are far above all that surrounds them.

    A backlog towers over the adjacent reports (a new level does not), over the weeks on either
    side, and over the second highest report within two weeks (a weekly peak does not).
    """
    rises = np.maximum(np.diff(totals), 0)
    found = np.zeros(len(rises), bool)
    if len(rises) < 5:
        return found
    rates = rises / np.diff(days)
    risen = np.append(0, np.cumsum(rises))
    level = np.maximum(
        _mean_rate(days, risen, days[:-1] - _WEEK, days[:-1]),
        _mean_rate(days, risen, days[1:], days[1:] + _WEEK),
    )
    adjacent = np.maximum(np.append(0, rates[:-1]), np.append(rates[1:], 0))
    towering = (rates > _TIMES_LEVEL * level) & (rates > _TIMES_ADJACENT * adjacent)
    for i in np.flatnonzero(towering & (rises >= _SMALLEST_BACKLOG)):
        lag = days[i + 1] - days[1:]
        apart = np.abs(np.arange(len(rises)) - i)
        near = (apart > 0) & ((np.abs(lag) <= 2 * _WEEK) | (apart <= 3))
        peers = rates[near]
        if days[-1] - days[i + 1] < _WEEK:
            # With little after it, a report is judged against earlier growth carried forward.
            peers = peers * _growth(days[: i + 1], risen[: i + 1]) ** lag[near].clip(0, 3 * _WEEK)
        # At either end, nothing shows that a high report is not part of another level.
        caution = 2 if i in (0, len(rises) - 1) else 1
        found[i] = (
            rates[i] > caution * max(_TIMES_PEAK * np.sort(peers)[-2], _TIMES_LEVEL * level[i])
            and rises[i] >= caution * _SMALLEST_BACKLOG
        )
    return found


def withdrawn(days: Ints, totals: Floats, backlog: Mask) -> Floats:
    """How much of each total is a backlog that a later fall of about its size takes back."""
    rises, lengths = np.diff(totals), np.diff(days)
    plain, amounts = ~backlog & (rises >= 0), np.zeros(len(days))
    if not (backlog.any() and plain.any()):
        return amounts
    usual = lengths * np.interp(days[1:], days[1:][plain], (rises / lengths)[plain])
    excess, falls = rises - usual, rises < 0
    for jump in np.flatnonzero(backlog)[::-1]:
        matching = falls & (np.abs(excess + excess[jump]) <= 0.25 * excess[jump])
        if len(later := jump + np.flatnonzero(matching[jump:])):
            amounts[jump + 1 : later[0] + 1] += min(excess[jump], -excess[later[0]]).round()
            falls[later[0]] = False
    return np.minimum(amounts, totals)


def _runs(totals: Floats) -> tuple[Ints, Ints]:
    """The first and the last position of each run of equal values."""
    starts = np.flatnonzero(np.diff(totals, prepend=np.nan) != 0)
    return starts, starts + np.diff(starts, append=len(totals)) - 1


def _repeats_in(chosen: Mask, starts: Ints, ends: Ints) -> Mask:
    """Every value of the chosen runs but their first, which was a real report."""
    repeats = np.repeat(chosen, ends - starts + 1)
    repeats[starts] = False
    return repeats


def _growth(days: Ints, risen: Floats) -> float:
    """The daily factor by which the rate grew over the last two weeks, and at least 1."""
    span = min(_WEEK, (days[-1] - days[0]) / 2)
    if span == 0:
        return _FASTEST_GROWTH
    earlier, later = np.diff(np.interp(days[-1] - span * np.array([2, 1, 0]), days, risen))
    return float(np.clip(((later + 1) / (earlier + 1)) ** (1 / span), 1, _FASTEST_GROWTH))


def _mean_rate(days: Ints, risen: Floats, start: Ints, stop: Ints) -> Floats:
    """The mean rate over the part of each window that has data; 0 if none has."""
    start, stop = start.clip(days[0], days[-1]), stop.clip(days[0], days[-1])
    rise = np.interp(stop, days, risen) - np.interp(start, days, risen)
    return rise / np.maximum(stop - start, 1)
