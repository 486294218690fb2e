"""Bounds through and past a peak, by sorting the courses into cases. docs/bounds.md has the proof.

One flowpipe forgets that a course with many infectious has used up its susceptibles. So every few
days the states are sorted by s, a weighted sum of the susceptibles, and each case is bounded on its
own until the next sorting.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bayes_seir.arrays import Floats, Ints
from bayes_seir.bounds.kernels.layout import CARRIER, CHANNEL, COLUMN, CROWDED, HAZARD
from bayes_seir.bounds.kernels.predictor import FORCE, LOSS, START
from bayes_seir.bounds.proof.directions import Directions
from bayes_seir.bounds.proof.flowpipe import Flowpipe, States
from bayes_seir.bounds.rounding import SLACK, TINY

# The doubt is the integral of λ⁺ − λ⁻. Cases pay if it passes the first, and begin at the second.
_WORTH_SORTING, _FIRST_SORTING = 0.3, 0.08
_HAZARD_BETWEEN_SORTINGS, _MOST_DAYS = 0.45, 32
_FEWEST_CASES, _MOST_CASES = 4, 24
_NEAR_PEAK = 0.8
_HALVINGS, _STRIPS, _TANGENTS = 2, 8, 3

# In operations on one bound: the budget for each day, and what Python adds to a case.
_BUDGET_A_DAY, _LEAST_DAYS, _WORK_A_DAY, _WORK_A_SORTING = 2.5e5, 60, 5e3, 4e4

# Covers `exp`, and a sum over all steps in its argument.
_EXP_ERROR = 1e-8


class _Outline(NamedTuple):
    """What the states of one case keep to: d · x ≤ height + slope × s, for each of its lines.

    Attributes:
        span: The least and the most s.
        level: The most d · x, for each direction that has one bound.
        slopes, heights: (directions, lines), for the others.
    """

    span: Floats
    level: Floats
    slopes: Floats
    heights: Floats
    peaks: Floats


def narrow_by_cases(whole: Flowpipe, edges: Ints, share: float) -> int:
    """Narrow a tightened flowpipe on the days between `edges`, with this `share` of the work.

    The result is the number of cases, which is 1 where more would not pay or would cost too much.
    """
    model, carriers = whole.model, whole.model.channels[:, CARRIER]
    infections, days = (carriers >= 0) & (carriers < model.one), len(edges) - 1

    def daily(rates: Floats) -> Floats:
        greatest = rates[: edges[-1], infections].max(axis=1, initial=0)
        return np.diff(np.append(0, np.cumsum(greatest))[edges])

    forces = whole.flows[:, FORCE]
    doubt, unsorted = np.cumsum(daily(forces[..., 1] - forces[..., 0])), daily(forces[..., 1])
    if days < 2 or not share or not _WORTH_SORTING < doubt[-1] < np.inf:
        return 1
    day = max(int(np.searchsorted(doubt, _FIRST_SORTING)), 1)
    directions = Directions(whole, edges[day - 1])
    sweeps = len(directions.at(edges[day])[1]) * (edges[-1] - edges[day]) * model.size
    sortings = min(unsorted[day:].sum() / _HAZARD_BETWEEN_SORTINGS + 1, days - day)
    work = sweeps + _WORK_A_DAY * (days - day) + _WORK_A_SORTING * sortings
    affordable = share * _BUDGET_A_DAY * max(days, _LEAST_DAYS) / work
    count = int(min(affordable, _FEWEST_CASES + 16 * doubt[-1], _MOST_CASES))
    if count < _FEWEST_CASES:
        return 1

    pressing = np.zeros(whole.states.shape[2])
    pressing[model.terms[infections[model.terms[:, CHANNEL]], COLUMN]] = 1
    cases, step, highest = [whole], edges[day], 0.0
    while day < days:
        # The unsorted forces say how the hazard goes on, and the narrowed ones how great it is.
        scale = daily(forces[..., 1])[day - 1] / (unsorted[day - 1] + TINY)
        hazard = np.cumsum(scale * unsorted[day : day + _MOST_DAYS])
        last = day + max(int(np.searchsorted(hazard, _HAZARD_BETWEEN_SORTINGS)), 1)
        first, stops = edges[day], edges[day : last + 1] - edges[day]
        sums = directions.susceptible, *directions.at(first)
        outlines = [_outline(case, step, *sums) for case in cases]
        starts = list(_sorted(outlines, count, *sums))
        highest = max([highest, *(float(states.box[:, 1] @ pressing) for states, _ in starts)])
        cases = []
        for states, peaks in starts:
            case = whole.restarted(first, edges[last], _with_depletion(states, whole, first))
            # A case that may hold the highest peak is also narrowed between whole days.
            near_peak = states.box[:, 1] @ pressing > _NEAR_PEAK * highest
            case.tighten(np.union1d(stops, np.arange(0, stops[-1], 2)) if near_peak else stops)
            case.peaks = np.fmax(peaks, case.at(stops)[0].max(axis=1))
            cases.append(case)
        if not cases:
            break
        whole.narrow(cases, first)
        day, step = last, stops[-1]
    return count


def _outline(
    case: Flowpipe, step: int, susceptible: Floats, level: Floats, sloped: Floats
) -> _Outline:
    """Every line is proven by `support`, whatever its slope.

    The slopes are those of chords between the points at which earlier lines seemed to touch.
    """
    most, points = case.support(np.vstack([-susceptible, susceptible, level, sloped]), step)
    span, level_tops, tops = np.split(most, [2, 2 + len(level)])
    span = np.array([max(0.0, -span[0]), span[1]])
    slopes, heights = [np.zeros((len(sloped), 1))], [tops[:, None]]
    across, up = np.tile(points[:2] @ susceptible, (len(sloped), 1)), sloped @ points[:2].T
    for _ in range(_HALVINGS if len(sloped) else 0):
        runs = np.diff(across)
        chords = np.where(runs > 1e-6 * abs(span[1] - span[0]), np.diff(up) / runs, 0)
        # An entry may carry only one rounding, so the product's is allowed for here.
        tilts = chords[..., None] * susceptible
        targets = sloped[:, None] - (tilts - SLACK * np.abs(tilts))
        tops, points = case.support(targets.reshape(-1, len(susceptible)), step)
        slopes.append(chords)
        heights.append(tops.reshape(chords.shape))
        points = points.reshape(targets.shape)
        across = np.hstack([across, points @ susceptible])
        up = np.hstack([up, (points * sloped[:, None]).sum(axis=2)])
        order = across.argsort(axis=1)
        across, up = np.take_along_axis(across, order, 1), np.take_along_axis(up, order, 1)
    return _Outline(span, level_tops, np.hstack(slopes), np.hstack(heights), case.peaks)


def _sorted(
    outlines: list[_Outline], count: int, susceptible: Floats, level: Floats, sloped: Floats
) -> Iterator[tuple[States, Floats]]:
    """At most `count` sets that hold every state of the `outlines`, each with its `peaks`.

    There are none if the s of some outline is not known.
    """
    spans, level_tops, slopes, heights, peaks = map(np.array, zip(*outlines, strict=True))
    if not np.isfinite(spans).all():
        return
    cuts = np.linspace(spans[:, 0].min(), spans[:, 1].max(), count * _STRIPS + 1)
    for k in range(0, count * _STRIPS, _STRIPS):
        # Each old case's part of each strip of this new one, where it has any.
        low = np.maximum(spans[:, :1], cuts[k : k + _STRIPS])
        high = np.minimum(spans[:, 1:], cuts[k + 1 : k + _STRIPS + 1])
        old, strip = np.nonzero(low <= high)
        if not old.size:
            continue
        low, high = low[old, strip, None, None], high[old, strip, None, None]
        lines = slopes[old], heights[old]

        # The new line is parallel to the chord from the first strip to the last.
        left = _tops(*lines, low, low, 0)[strip == strip.min()].max(axis=0)
        right = _tops(*lines, high, high, 0)[strip == strip.max()].max(axis=0)
        slope = ((right - left) / (high.max() - low.min() + TINY))[:, None]
        tilts, tops = slope * susceptible, level_tops[old].max(axis=0)
        ends = 2 * (len(susceptible) - 1)
        box = np.append(tops[:ends], [0, 0]).reshape(-1, 2) * [-1, 1]
        faces = [
            (level[ends:], tops[ends:]),
            (sloped, _tops(*lines, low, high, 0).max(axis=0)),
            (sloped - (tilts + SLACK * np.abs(tilts)), _tops(*lines, low, high, slope).max(axis=0)),
            ([-susceptible, susceptible], [-low.min(), high.max()]),
        ]
        normals, limits = map(np.concatenate, zip(*faces, strict=True))
        yield States(box, normals, limits), peaks[old].min(axis=0)


def _tops(
    slopes: Floats, heights: Floats, low: Floats, high: Floats, slope: Floats | int
) -> Floats:
    """(parts, directions): the most d · x − `slope` × s, under all lines, for s in each part."""
    tilts = slopes - slope
    most = heights + tilts * np.where(tilts > 0, high, low)
    return np.fmin.reduce(most + SLACK * (np.abs(heights) + np.abs(tilts) * high) + TINY, axis=2)


def _with_depletion(states: States, whole: Flowpipe, step: int) -> States:
    """With faces for a e⁻ᴴ ≤ S ≤ b e⁻ᴴ, where the source S has no inflow and H is its hazard."""
    model, units = whole.model, np.eye(len(states.box))
    normals, limits = [states.normals], [states.limits]
    for hazard in np.setdiff1d(model.channels[:, HAZARD], [len(units) - 1]):
        own = model.channels[model.channels[:, HAZARD] == hazard]
        if model.eta and own[:, CROWDED].any():
            continue
        source = own[0, CARRIER]
        least_drained, most_drained = model.drains[:step, source].sum(axis=0)
        if not model.continuous:
            # A day that takes ℓ lowers log S by at most ℓ + ℓ² / (2 (1 − ℓ)).
            lost = whole.states[:step, LOSS, source, 1] * (1 + SLACK)
            most_drained += (lost**2 / (2 * np.maximum(1 - lost, 0))).sum()
        first = whole.states[0, START, source]
        a = first[0] * np.exp(-most_drained) * (1 - _EXP_ERROR)
        b = first[1] * np.exp(-least_drained) * (1 + _EXP_ERROR) + TINY

        # The curve lies over its tangents; and S + slope × H, being convex, is greatest at an end.
        ends = np.maximum(states.box[hazard], 0)
        touching = np.linspace(ends[0], ends[1], _TANGENTS)
        heights = a * np.exp(-touching)
        heights[heights < TINY] = 0
        normals.append(-units[source] - np.outer(heights, units[hazard]))
        limits.append(-heights * (1 + touching) * (1 - SLACK))
        curve = b * np.exp(-ends) + TINY
        slope = max((curve[0] - curve[1]) / (ends[1] - ends[0] + TINY), 0)
        normals.append(units[[source]] + slope * units[hazard])
        limits.append((curve + slope * ends).max(keepdims=True) * (1 + SLACK))
    return States(states.box, np.vstack(normals), np.concatenate(limits))
