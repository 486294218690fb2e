"""Expected reports with a weekly rhythm, and the adjoint.

A report's expected count is that of `observation`, times the mean effect of its days' weekdays.
Only recoveries are tied to the reported active cases, so that deaths do not inherit their faults.

`logs` is a flattened (3, 7): each series' log effects from Monday on, which are scaled to average
one. `weekdays` has the weekday on which each day's flow is reported. `spans` is sorted by series.
"""

import math

import numpy as np

from bayes_seir.arrays import Floats, Ints
from bayes_seir.compiling import kernel
from bayes_seir.dynamics import observation


@kernel
def _effects(logs: Floats) -> Floats:
    effects = np.empty((3, 7))
    for series in range(3):
        total = 0.0
        for day in range(7):
            effects[series, day] = math.exp(logs[7 * series + day])
            total += effects[series, day]
        for day in range(7):
            effects[series, day] *= 7 / total
    return effects


@kernel
def _untied(active: Floats, spans: Ints) -> tuple[Floats, int]:
    """Active cases that are all unknown, and how many reports come before the recoveries."""
    count = 0
    while count < len(spans) and spans[count, 0] < 2:
        count += 1
    return np.full(len(active), -1.0), count


@kernel
def forward(
    states: Floats, logs: Floats, active: Floats, alphas: Floats, spans: Ints, weekdays: Ints
) -> tuple[Floats, Floats]:
    """The expected count of each report, with the rhythm and without it."""
    unknown, split = _untied(active, spans)
    free = observation.forward(states, unknown, alphas, spans[:split])
    tied = observation.forward(states, active, alphas, spans[split:])
    effects, means, plain = _effects(logs), np.empty(len(spans)), np.empty(len(spans))
    for n in range(len(spans)):
        total = 0.0
        for t in range(spans[n, 1], spans[n, 2]):
            total += effects[spans[n, 0], weekdays[t]]
        plain[n] = free[n] if n < split else tied[n - split]
        means[n] = plain[n] * total / (spans[n, 2] - spans[n, 1])
    return means, plain


@kernel
def adjoint(
    states: Floats,
    logs: Floats,
    active: Floats,
    alphas: Floats,
    spans: Ints,
    weekdays: Ints,
    means: Floats,
    plain: Floats,
    weights: Floats,
) -> tuple[Floats, Floats]:
    """The gradient of Σ `weights` · `means` in `states` and `logs`."""
    effects, d_plain = _effects(logs), np.empty(len(spans))
    d_logs, d_totals = np.zeros(len(logs)), np.zeros(3)
    for n in range(len(spans)):
        series, first, last = spans[n, 0], spans[n, 1], spans[n, 2]
        d_plain[n] = weights[n] * means[n] / plain[n]
        d_totals[series] += weights[n] * means[n]
        share = weights[n] * plain[n] / (last - first)
        for t in range(first, last):
            d_logs[7 * series + weekdays[t]] += share * effects[series, weekdays[t]]
    for series in range(3):
        for day in range(7):
            d_logs[7 * series + day] -= d_totals[series] * effects[series, day] / 7

    unknown, k = _untied(active, spans)
    d_states = observation.adjoint(states, unknown, alphas, spans[:k], plain[:k], d_plain[:k])
    tied = observation.adjoint(states, active, alphas, spans[k:], plain[k:], d_plain[k:])
    for t in range(len(states)):
        for column in range(5):
            d_states[t, column] += tied[t, column]
    return d_states, d_logs


@kernel
def forward_many(
    states: Floats, logs: Floats, active: Floats, alphas: Floats, spans: Ints, weekdays: Ints
) -> Floats:
    """The means of `forward` over a leading axis of draws."""
    means = np.empty((len(states), len(spans)))
    for k in range(len(states)):
        row = forward(states[k], logs[k], active, alphas, spans, weekdays)[0]
        for n in range(len(row)):
            means[k, n] = row[n]
    return means
