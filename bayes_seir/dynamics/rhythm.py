"""Expected reports, with a weekly rhythm and incomplete last days, and the adjoint.

A report's expected count is the model's flow over its days, divided by α, times the mean effect of
their weekdays, times the share of it that is in so far. Recoveries are scaled by reported over
modelled active cases. Deaths are not, so that they do not inherit the faults of recoveries.

`curves` is as in `coordinates`, and `calendar` as in `steering`. `reports` has a column (series,
first day, last day, a, b) for each report, of which the share a × completenessᵇ is in.
"""

import math
from typing import Any

import numpy as np

from bayes_seir.arrays import Floats
from bayes_seir.compiling import inlined, kernel
from bayes_seir.dynamics.adaptive.coordinates import COMPLETENESS, WEEKDAYS
from bayes_seir.dynamics.adaptive.inversion import ACTIVE, ALPHA, FIXED, WEEKDAY

_FLOOR = 0.03
"""Expected counts are kept smoothly above zero: one of 0 becomes this."""


@inlined
def _span(reports: Floats, n: int) -> tuple[Any, Any, Any]:
    """Unsigned, which spares each use as an index a test for counting from the end."""
    series, first, last = int(reports[0, n]), int(reports[1, n]), int(reports[2, n])
    return np.uint64(series), np.uint64(first), np.uint64(last)


@kernel
def forward(
    states: Floats, curves: Floats, calendar: Floats, reports: Floats
) -> tuple[Floats, Floats]:
    """The expected count of each report, and its flow and sum of weekday effects."""
    days, count, alpha = len(states) - 1, reports.shape[1], calendar[FIXED, ALPHA]
    means, work, daily = np.empty(count), np.empty((2, count)), np.empty((6, days))
    for t in range(days):
        recovered, deaths = states[t + 1, 3] - states[t, 3], states[t + 1, 4] - states[t, 4]
        daily[0, t], daily[1, t] = states[t + 1, 2] - states[t, 2] + recovered + deaths, deaths
        # Reported over modelled active cases, each with one added so that zero is harmless.
        tie = (calendar[ACTIVE, t] + 1) * alpha / (states[t, 2] + alpha)
        daily[2, t] = recovered * tie if calendar[ACTIVE, t] >= 0 else recovered
        for series in range(3):
            daily[3 + series, t] = curves[series, np.uint64(WEEKDAYS + int(calendar[WEEKDAY, t]))]
    for n in range(count):
        series, first, last = _span(reports, n)
        flow, effects = daily[series, first], daily[series + np.uint64(3), first]
        while (first := first + np.uint64(1)) < last:
            flow, effects = (
                flow + daily[series, first],
                effects + daily[series + np.uint64(3), first],
            )
        work[0, n], work[1, n] = flow, effects
        means[n] = 1.0 if reports[4, n] == 0 else curves[series, COMPLETENESS] ** reports[4, n]
    for n in range(count):  # In a loop of its own, so that roots and divisions run in SIMD lanes.
        flow = work[0, n] * (1 / alpha)
        root = math.sqrt(flow * flow + 4 * _FLOOR * _FLOOR)
        work[0, n] = (flow + root) / 2 if flow > 0 else 2 * _FLOOR * _FLOOR / (root - flow)
        means[n] *= work[0, n] * work[1, n] * reports[3, n] / (reports[2, n] - reports[1, n])
    return means, work


@kernel
def adjoint(
    states: Floats,
    curves: Floats,
    calendar: Floats,
    reports: Floats,
    means: Floats,
    work: Floats,
    weights: Floats,
) -> tuple[Floats, Floats]:
    """The gradient of Σ `weights` · `means` in `states` and `curves`."""
    days, count, alpha = len(states) - 1, reports.shape[1], calendar[FIXED, ALPHA]
    d_states, d_curves = np.zeros(states.shape), np.zeros(curves.shape)
    d_work, d_daily = np.empty((2, count)), np.zeros((3, days))
    for n in range(count):
        d_log, flow = weights[n] * means[n], work[0, n]
        d_work[0, n] = d_log * flow / ((flow * flow + _FLOOR * _FLOOR) * alpha)
        d_work[1, n] = d_log / work[1, n]
    for n in range(count):
        series, t, last = _span(reports, n)
        if reports[4, n] != 0:
            d_log = weights[n] * means[n] * reports[4, n]
            d_curves[series, COMPLETENESS] += d_log / curves[series, COMPLETENESS]
        while t < last:
            d_daily[series, t] += d_work[0, n]
            d_curves[series, np.uint64(WEEKDAYS + int(calendar[WEEKDAY, t]))] += d_work[1, n]
            t += np.uint64(1)
    for t in range(days):
        d_cases, d_recovered, d_active = d_daily[0, t], d_daily[2, t], 0.0
        if calendar[ACTIVE, t] >= 0:
            per_active = 1 / (states[t, 2] + alpha)
            d_recovered *= (calendar[ACTIVE, t] + 1) * alpha * per_active
            d_active = d_recovered * (states[t + 1, 3] - states[t, 3]) * per_active
        r, d = d_cases + d_recovered, d_cases + d_daily[1, t]
        d_states[t + 1, 2], d_states[t + 1, 3], d_states[t + 1, 4] = d_cases, r, d
        d_states[t, 2] -= d_cases + d_active
        d_states[t, 3] -= r
        d_states[t, 4] -= d
    return d_states, d_curves


@kernel
def forward_many(states: Floats, curves: Floats, calendar: Floats, reports: Floats) -> Floats:
    """The means of `forward` over a leading axis of draws."""
    means = np.empty((len(states), reports.shape[1]))
    for k in range(len(states)):
        row = forward(states[k], curves[k], calendar, reports)[0]
        for n in range(len(row)):
            means[k, n] = row[n]
    return means
