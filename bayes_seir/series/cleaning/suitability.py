"""Whether counts are fit for the models of cases, deaths and recoveries."""

from __future__ import annotations

from datetime import timedelta

import numpy as np
import pandas as pd

from bayes_seir.arrays import Floats, Mask
from bayes_seir.errors import InputError
from bayes_seir.series.counts import SERIES, Counts
from bayes_seir.series.names import is_rate, is_window, no_counts
from bayes_seir.series.text import shown

_WEEK = 7
_LONGEST_LAG = 14
_SIZEABLE = 30
_SHORT, _FAR_SHORT = 0.75, 0.5


def require_series(counts: Counts) -> None:
    """Refuse a table that has only further columns, which a model file alone can observe."""
    if counts.columns is not None and counts.table.isna().all(axis=None):
        refusal = no_counts(list(counts.columns), counts.source)
        raise InputError(f"{refusal} A model file can observe any column.")


def require_counts(counts: Counts) -> None:
    """Refuse rates and averages: the noise of a count follows from its size, and theirs does not.

    A model's own output is let through, though it is not in whole numbers.
    """
    for series in () if counts.simulated else SERIES:
        title = counts.titles.get(series, series)
        totals = counts.table[series].dropna().to_numpy()
        new = np.diff(totals, prepend=0)
        new = new[new != 0]
        broken = new[~_is_whole(new)]
        if is_rate(title) and len(new):
            reason = "is named as one"
        elif is_window(title) and _is_daily(counts.table[series]):
            reason = "is named as a sum over several days, but has a row for each"
        elif len(broken) >= max(3, len(new) / 4) and not _is_computed(
            new, series in counts.incident
        ):
            reason = f"rises by amounts such as {broken[-1]:.6g}"
        else:
            continue
        other = "" if series == "confirmed" else f", or leave it out with --column {series}=none"
        raise InputError(
            f"{counts.region}: the {series} counts look like rates or averages ({shown(title)} "
            f"{reason}). The models need numbers of people, as their noise depends on the count. "
            f"Name a column of counts with --column {series}=NAME{other}."
        )


def incomplete_end(counts: Counts) -> list[str]:
    """A sentence, if the last reports are far below what the ones before them lead to expect."""
    series = next((s for s in SERIES[:2] if counts.table[s].notna().any()), SERIES[0])
    return incomplete_totals(counts.bridged[series].dropna(), series)


def incomplete_totals(totals: pd.Series, series: str) -> list[str]:
    """The same for any running totals, indexed by the days on which they are known."""
    # Days of no change at the end are already taken as not yet reported.
    totals = totals.iloc[: len(np.trim_zeros(np.diff(totals.to_numpy()), "b")) + 1]
    if len(totals) < 6:
        return []
    days = (totals.index - totals.index[0]).days.to_numpy()
    step = _WEEK if np.median(np.diff(days[-9:])) >= _WEEK else 1
    new = np.diff(np.interp(np.arange(days[-1], -1, -step)[::-1], days, totals))
    short, expected = _shortfall(new, _WEEK // step)
    if not short:
        return []
    end = totals.index[-1].date() - timedelta(short * step)
    unit = "day" if step == 1 else "week"
    span = f"last {unit} looks" if short == 1 else f"last {short} {unit}s look"
    return [
        f"The {span} incomplete: {new[-short:].sum():,.0f} new {series} after {end}, where the "
        f"weeks before suggest about {expected:,.0f}. A fit can take that for a real fall. If "
        f"reports are still coming in, give --end {end}."
    ]


def _shortfall(new: Floats, week: int) -> tuple[int, float]:
    """How many of the last counts fall short, and the sum that was expected of them.

    Each is set against the same weekday before the shortfall, less any decline under way.
    """
    for short in range(min(_LONGEST_LAG * week // _WEEK, len(new) - week - 2), 0, -1):
        past, recent = new[:-short].clip(0), new[-short:]
        last, before = past[-week:], past[-2 * week : -week]
        trend = min(1, last[-len(before) :].sum() / max(before.sum(), 1))
        usual = np.minimum(last, before * trend) if len(before) == week else last
        ahead = np.arange(short)
        expected = usual[ahead % week] * trend ** (ahead // week + 1)
        # In a series that often swings as far, a low day shows nothing.
        swings = ((past[week:] + 1) / (past[:-week] + 1))[-max(4 * week, 8) :]
        lowest = np.quantile(swings, 0.1) / max(np.median(swings), 1e-9)
        if (
            expected.sum() >= _SIZEABLE
            and (recent >= 0).all()
            and (recent <= _SHORT * expected).all()
            and recent[-1] < min(_FAR_SHORT, _SHORT * lowest) * expected[-1]
            and expected.sum() - recent.sum() > 4 * np.sqrt(expected.sum())
        ):
            return short, float(expected.sum())
    return 0, 0.0


def _is_daily(totals: pd.Series) -> bool:
    return bool(totals.notna().mean() > 0.5)


def _is_whole(values: Floats, tolerance: float = 1e-6) -> Mask:
    return np.abs(values - values.round()) < tolerance


def _is_computed(new: Floats, incident: bool) -> bool:
    """Whether fractions are a model's output, rather than counts divided by something."""
    unit = np.diff(np.unique(new.round(9)), prepend=0)
    unit = unit[unit > 1e-7].min(initial=np.inf)
    divided = any(_is_whole(new / unit * parts, 1e-3).all() for parts in range(1, 50))
    if divided or len(new) < 6 or _is_whole(100 * new).all():
        return False
    smooth = np.median(np.abs(np.diff(np.log(np.abs(new[1:])), 3))) < 0.01
    return bool(smooth or not (incident or _is_whole(1000 * new, 1e-4).all()))
