"""Questions asked of bounds: where their width comes from, which δ suffices, and the peaks."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from bayes_seir.arrays import Floats
from bayes_seir.bounds.box import Box, Estimate, delta_box, start_of
from bayes_seir.bounds.boxes.intervals import by_day, remainders
from bayes_seir.bounds.enclose import Enclosure, Method, enclose_with_rises
from bayes_seir.bounds.inner import inner_hull
from bayes_seir.bounds.proof.quantities import FINAL_SIZE, reports_of
from bayes_seir.bounds.proof.run import Proof
from bayes_seir.dynamics.mapping import QUANTITIES, ReportMapping
from bayes_seir.errors import InputError
from bayes_seir.limits import MAX_COMPARTMENTS

if TYPE_CHECKING:
    from bayes_seir.study.setup import Setup

_DELTA_GRID, _FIRST_TRIAL, _GUESSES = 1000, 100, 8
_MAX_FINER_STEPS, _FINER_WORK = 64, 512


def width_shares(
    box: Box,
    days: int,
    mapping: ReportMapping | None = None,
    quantities: Collection[str] | None = None,
) -> pd.DataFrame:
    """How much of the width on the last day is owed to each interval, the greatest first.

    Each interval in turn is left open with all others at their middle, and the spread of real
    trajectories is measured. A column holds one quantity's spreads as shares of their sum: active,
    confirmed and deaths with a mapping, else I, removed and D; or for a model with observations of
    its own, its infectious and those. The rows are parameters, and compartments for the initial
    state. Intervals that are points, or that these days never use, have none.
    """
    names = list(quantities or _summary(box, mapping))
    spreads = {}
    for name in _open_intervals(box, days):
        hull = inner_hull(_alone(box, name), days, mapping, names, checkpoints=1)
        spreads[name] = [hull.upper[q][-1] - hull.lower[q][-1] for q in names]
    table = pd.DataFrame.from_dict(spreads, orient="index", columns=names, dtype=float)
    shares = (table / table.sum()).fillna(0.0).rename_axis("interval")
    return shares.sort_values(names[0], ascending=False)


def _summary(box: Box, mapping: ReportMapping | None) -> tuple[str, ...]:
    equations = box.system.equations
    if equations.restarts:
        return QUANTITIES if mapping else (equations.reported[0], "removed", equations.reported[2])
    known = (not box.first_day or box.past) and set(box.form.shares) <= box.parameters.keys()
    return (
        box.form.focus,
        *(reports_of(equations, name) for name in equations.written.observe if known),
    )


def _open_intervals(box: Box, days: int) -> list[str]:
    days = max(days, 1)
    used = [name for name, acts in box.in_use(days).items() if acts.any()]
    intervals = {name: box.parameters[name] for name in used}
    rests = box.equations.rests if box.adds_up else ()
    intervals |= {name: ends for name, ends in box.initial.items() if name not in rests}
    return [
        n for n, ends in intervals.items() if (by_day(ends[0], days) < by_day(ends[1], days)).any()
    ]


def _alone(box: Box, name: str) -> Box:
    """The box with every interval but one closed to its middle."""

    def middle(lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        span = max(np.size(lower), np.size(upper))
        return (((by_day(lower, span) + by_day(upper, span)) / 2).squeeze(),) * 2

    parameters = {n: ends if n == name else middle(*ends) for n, ends in box.parameters.items()}
    initial = {
        other: box.initial[other] if other == name else (value, value)
        for other, value in zip(box.initial, box.central_state, strict=True)
    }
    if box.adds_up:
        initial |= remainders(box.system, initial)
    past = {series: middle(*ends) for series, ends in box.past.items()}
    return replace(box, parameters=parameters, initial=initial, past=past)


def smallest_delta(
    setup: Setup,
    identification: Estimate,
    lower: Mapping[str, Floats],
    upper: Mapping[str, Floats] | None = None,
    *,
    first_day: int | None = None,
    origin: Literal["start", "end"] = "end",
    method: Method = "tight",
    mapping: ReportMapping | None = None,
) -> float | None:
    """The least δ, to 0.001, whose guaranteed bounds hold the given curves. None if none below 1.

    Args:
        lower, upper: Curves by quantity, one value a day; NaN is skipped. Leave out `upper` for
            data. Values from before the origin are skipped too.
        first_day: The day of the curves' first value; by default that of the origin.
        mapping: By default the setup's.
    """
    start = start_of(identification, origin)[0]
    offset = 0 if first_day is None else first_day - start
    upper = lower if upper is None else upper
    curves = np.array([[side[name] for name in lower] for side in (lower, upper)], dtype=float)
    if not np.isfinite(curves[..., max(-offset, 0) :]).any():
        raise InputError(f"There are no values from day {start} on for the bounds to hold.")
    curves = np.pad(curves, [(0, 0), (0, 0), (max(offset, 0), 0)], constant_values=np.nan)
    curves = curves[..., max(-offset, 0) :]
    days = int(np.flatnonzero(np.isfinite(curves).any(axis=(0, 1)))[-1])
    low, high = curves[..., : days + 1]

    def bounds_at(trial: int, cases: bool) -> Enclosure:
        box = delta_box(setup, identification, origin, trial / _DELTA_GRID)
        given = box, days, method, mapping or setup.mapping, list(lower)
        return enclose_with_rises(*given, {}, cases)[0]

    # Cases cost the most, and only narrow the bounds: a δ too small without them stays so.
    found, too_small = _search(partial(bounds_at, cases=False), low, high, -1, _FIRST_TRIAL)
    if method == "tight" and too_small + 1 < _DELTA_GRID:
        found, _ = _search(partial(bounds_at, cases=True), low, high, too_small, too_small + 1)
    return found


def _search(
    bounds_at: Callable[[int], Enclosure], low: Floats, high: Floats, too_small: int, first: int
) -> tuple[float | None, int]:
    """The least δ above `too_small` thousandths that holds the curves, and the most that fails."""
    found, enough = None, _DELTA_GRID
    tried: list[tuple[int, Floats]] = []
    while enough - too_small > 1:
        trial = _next_trial(tried, too_small, enough) if tried else first
        try:
            bounds = bounds_at(trial)
        except InputError:
            if not trial:
                raise
            # This box is too wide to enclose, but a narrower one may not be.
            enough = trial
            tried.append((trial, np.array(np.nan)))
            continue
        least, most = np.array([[*bounds.lower.values()], [*bounds.upper.values()]])
        tried.append((trial, np.arcsinh([least, high]) - np.arcsinh([low, most])))
        if (low < least).any() or (high > most).any():
            too_small = trial
        else:
            # Where the guarantee ends too early, only a smaller δ can help.
            enough = trial
            found = trial / _DELTA_GRID if bounds.guaranteed.all() else found
    return found, too_small


def _next_trial(tried: list[tuple[int, Floats]], too_small: int, enough: int) -> int:
    """The secant's guess at where the last miss closes, or else the middle of what is left.

    `tried` has each trial's misses by day. On a log scale they fall nearly in line with δ.
    """
    guess = np.inf
    if len(tried) < 2:
        guess = 2 * too_small
    elif len(tried) < _GUESSES:
        (before, earlier), (last, misses) = tried[-2:]
        with np.errstate(all="ignore"):
            slopes = (earlier - misses) / (last - before)
            closes = (last + misses / slopes)[slopes > 0]
        guess = np.ceil(closes.max()) if closes.size else guess
    if not too_small <= guess <= enough:
        return (too_small + enough) // 2
    return int(np.clip(guess, too_small + 1, enough - 1))


@dataclass(frozen=True)
class Peaks:
    """Bounds on the peak, and the days on which the daily bounds peak.

    Days count from day 0 of the data. Over the guaranteed days,
    every trajectory's greatest value lies between the two heights, at a
    time from `earliest_day` to `latest_day`. In continuous time that includes the moments between
    whole days. The bounds' own peak days promise nothing.

    Attributes:
        still_rising: The upper bound is greatest on the last guaranteed day, so a longer horizon
            may show a higher peak.
    """

    optimistic: float
    optimistic_day: int
    pessimistic: float
    pessimistic_day: int
    earliest_day: int
    latest_day: int
    still_rising: bool


def peaks(enclosure: Enclosure, quantity: str | None = None) -> Peaks:
    """The optimistic and the pessimistic peak of a quantity; by default of the infectious."""
    quantity, proven = quantity or enclosure.box.form.focus, enclosure.guaranteed
    proven &= ~np.isnan(enclosure.upper[quantity])
    days = enclosure.days[proven]
    lower, upper = enclosure.lower[quantity][proven], enclosure.upper[quantity][proven]
    between = _between_days(enclosure, quantity, days, upper.max())
    least = max(float(lower.max()), enclosure.least_peaks.get(quantity, -np.inf))
    possible = upper >= least
    possible[:-1] |= between >= least
    possible[1:] |= between >= least
    return Peaks(
        optimistic=least,
        optimistic_day=int(days[lower.argmax()]),
        pessimistic=float(between.max(initial=upper.max())),
        pessimistic_day=int(days[upper.argmax()]),
        earliest_day=int(days[possible][0]),
        latest_day=int(days[possible][-1]),
        still_rising=bool(upper.argmax() == len(upper) - 1),
    )


def outcomes(enclosure: Enclosure) -> dict[str, Any]:
    """The `peak` of the infectious and, if it was enclosed, the `final_size`, ready for JSON.

    That is all infections from the box's first day to the last guaranteed one.
    """
    found = {"peak": {"compartment": enclosure.box.form.focus} | asdict(peaks(enclosure))}
    if FINAL_SIZE in enclosure.lower:
        last = int(enclosure.guaranteed.sum()) - 1
        lower, upper = (
            float(side[FINAL_SIZE][last]) for side in (enclosure.lower, enclosure.upper)
        )
        found["final_size"] = {"lower": lower, "upper": upper, "day": int(enclosure.days[last])}
    return found


def _between_days(enclosure: Enclosure, quantity: str, days: np.ndarray, top: float) -> Floats:
    """The most that a quantity can be from each of `days` to the next; −∞ where it has no value.

    The days on which that could pass `top` are gone through again, in finer steps; but not
    for many groups, where that would triple the time, or for a tube, which has no steps.
    """
    box, reading = enclosure.box, enclosure.readings[quantity]
    if not box.system.continuous or reading.observed or len(days) < 2:
        return np.full(len(days) - 1, -np.inf)
    start, end = int(days[0] - box.first_day), int(days[-1] - box.first_day)
    rough = enclosure.within[quantity][:end].copy()
    doubtful = [day for day in np.argsort(-rough).tolist() if day >= start and rough[day] > top]
    worthwhile = len(box.initial) <= MAX_COMPARTMENTS and not box.tube
    if (doubtful := doubtful[: _FINER_WORK // 2]) and worthwhile:
        steps = min(2 ** int(np.log2(_FINER_WORK / len(doubtful))), _MAX_FINER_STEPS)
        finer = Proof(
            box, max(doubtful) + 1, "tight", [reading], finer=dict.fromkeys(doubtful, steps)
        )
        rough[: finer.days] = np.fmin(rough[: finer.days], finer.within_each_day()[1, 0])
    return rough[start:]
