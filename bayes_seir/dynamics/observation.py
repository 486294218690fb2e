"""From hidden states to expected reports, with the adjoint, and to simulated reports.

A day's expected new cases are the rise of I/α₁ + R/α₂ + D/α₃. Its expected deaths and recoveries
are the rises of D/α₃ and R/α₂, scaled by reported over modelled active cases. That scaling ties the
rates of removal to the reported level of active cases, which daily counts alone do not determine.

`spans` has a row (series, first, last) for each report: the rise of confirmed (0), deaths (1) or
recovered (2) from day `first` to day `last`. `active` is each day's reported active cases, with a
negative number where they are unknown.
"""

from typing import Any

import numpy as np

from bayes_seir.arrays import Floats, Ints
from bayes_seir.compiling import kernel

_FLOOR = 0.03
"""Expected counts are kept smoothly above zero: one of 0 becomes this."""

_part = kernel(forceinline=True)


@_part
def _floored(mean: float) -> float:
    root = np.sqrt(mean * mean + 4 * _FLOOR**2)
    return (mean + root) / 2 if mean > 0 else 2 * _FLOOR**2 / (root - mean)


@_part
def _tie(infectious: float, active: float, per_case: float) -> float:
    """Reported over modelled active cases, each with one added so that zero is harmless."""
    return 1.0 if active < 0 else (active + 1) / (infectious * per_case + 1)


@_part
def _rises(states: Floats, t: int, active: float, shares: tuple[float, ...]) -> tuple[float, ...]:
    """The expected new cases, deaths and recoveries from day `t` to the next."""
    recovered = (states[t + 1, 3] - states[t, 3]) * shares[1]
    deaths = (states[t + 1, 4] - states[t, 4]) * shares[2]
    cases = (states[t + 1, 2] - states[t, 2]) * shares[0] + recovered + deaths
    tie = _tie(states[t, 2], active, shares[0])
    return cases, deaths * tie, recovered * tie


@_part
def _span(spans: Ints, n: int) -> tuple[Any, Any, Any]:
    """Unsigned, which spares each use as an index a test for counting from the end."""
    return np.uint64(spans[n, 0]), np.uint64(spans[n, 1]), np.uint64(spans[n, 2])


@kernel
def forward(states: Floats, active: Floats, alphas: Floats, spans: Ints) -> Floats:
    """The expected count of each report."""
    shares = 1 / alphas[0], 1 / alphas[1], 1 / alphas[2]
    # Days and reports have loops of their own, so that divisions and roots run in SIMD lanes.
    rises = np.empty((3, len(states) - 1))
    for t in range(len(states) - 1):
        rises[0, t], rises[1, t], rises[2, t] = _rises(states, t, active[t], shares)
    means = np.empty(len(spans))
    for n in range(len(spans)):
        series, first, last = _span(spans, n)
        means[n] = rises[series, first] if last - first == 1 else rises[series, first:last].sum()
    for n in range(len(means)):
        means[n] = _floored(means[n])
    return means


@kernel
def adjoint(
    states: Floats, active: Floats, alphas: Floats, spans: Ints, means: Floats, weights: Floats
) -> Floats:
    """The gradient of Σ `weights` · `means` in `states`."""
    per_case, per_recovery, per_death = 1 / alphas[0], 1 / alphas[1], 1 / alphas[2]
    d_totals = np.empty(len(spans))
    for n in range(len(spans)):
        d_totals[n] = weights[n] * means[n] ** 2 / (means[n] ** 2 + _FLOOR**2)
    d_rises = np.zeros((3, len(states) - 1))
    for n in range(len(spans)):
        series, first, last = _span(spans, n)
        if last - first == 1:
            d_rises[series, first] += d_totals[n]
        else:
            d_rises[series, first:last] += d_totals[n]

    d_states = np.zeros(states.shape)
    for t in range(len(states) - 1):
        tie = _tie(states[t, 2], active[t], per_case)
        d_cases, d_deaths, d_recovered = d_rises[0, t], d_rises[1, t] * tie, d_rises[2, t] * tie
        i = d_cases * per_case
        r = (d_cases + d_recovered) * per_recovery
        d = (d_cases + d_deaths) * per_death
        d_states[t + 1, 2], d_states[t + 1, 3], d_states[t + 1, 4] = i, r, d
        if active[t] >= 0:
            tied = d_recovered * per_recovery * (states[t + 1, 3] - states[t, 3])
            tied += d_deaths * per_death * (states[t + 1, 4] - states[t, 4])
            i += tied / (states[t, 2] + alphas[0])
        d_states[t, 2] -= i
        d_states[t, 3] -= r
        d_states[t, 4] -= d
    return d_states


@kernel
def forward_many(states: Floats, active: Floats, alphas: Floats, spans: Ints) -> Floats:
    """`forward` over a leading axis of draws."""
    means = np.empty((len(states), len(spans)))
    for k in range(len(states)):
        means[k] = forward(states[k], active, alphas, spans)
    return means


@kernel
def draw_count(mean: float, size: float, rng: np.random.Generator) -> float:
    """A negative binomial, as the gamma mixture of Poissons that it is."""
    return float(rng.poisson(min(mean * rng.standard_gamma(size) / size, 1e15)))


@kernel
def draw_counts(means: Floats, sizes: Floats, rng: np.random.Generator) -> Floats:
    """`draw_count` over (draws, reports)."""
    counts = np.empty(means.shape)
    for k in range(means.shape[0]):
        for n in range(means.shape[1]):
            counts[k, n] = draw_count(means[k, n], sizes[k, n], rng)
    return counts


@kernel
def draw_totals(
    states: Floats,
    start: Floats,
    alphas: Floats,
    dispersion: Floats,
    tied: bool,
    rng: np.random.Generator,
) -> Floats:
    """Reported confirmed, deaths and recovered (draws, days + 1, 3), from `start` (draws, 3) on.

    With `tied`, removals follow the simulated active cases, as they follow the real ones in the
    likelihood. `dispersion` is (draws, 3).
    """
    shares = 1 / alphas[0], 1 / alphas[1], 1 / alphas[2]
    totals = np.empty((states.shape[0], states.shape[1], 3))
    for k in range(len(states)):
        path = states[k]
        for series in range(3):
            totals[k, 0, series] = start[k, series]
        for t in range(states.shape[1] - 1):
            active = max(totals[k, t, 0] - totals[k, t, 1] - totals[k, t, 2], 0.0) if tied else -1.0
            for series, rise in enumerate(_rises(path, t, active, shares)):
                count = draw_count(_floored(rise), dispersion[k, series], rng)
                totals[k, t + 1, series] = totals[k, t, series] + count
    return totals
