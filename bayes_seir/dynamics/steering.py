"""The daily rates under which the discrete model follows three given curves, and the adjoint.

    βS/N = exp(g) − 1 + σ          so that E grows by the factor exp(g)
    μ    = due / (due + I)         where due = case fatality × delayed onsets
    γ    = (1 − μ) × odds / (1 + odds)

`curves` is a flattened (3, 1 + knots): the logarithm on day 0 and the knots of the daily slope, for
E, for case fatality and for the odds of recovery. E's own level comes from `initial`.
`interpolation` (knots, days) turns knots into daily slopes, and `delays` (days, days) spreads a
row's onsets over later columns. On each day β makes up for the susceptible people lost by the day
`last_known`: fitted growth already holds their effect, whereas a future wave must slow itself down.
"""

import math

import numpy as np

from bayes_seir.arrays import Floats, Ints
from bayes_seir.compiling import kernel
from bayes_seir.dynamics import discrete

SOFTNESS = 0.004
"""Transmission is kept smoothly above zero: a rate of 0 becomes this."""

_ENDLESS = 1e100
_LEAST_LEFT = 0.01
_TINY = 1e-12

# The rows of the daily work that `plan` returns.
BETA, DEATH, SURVIVOR_RECOVERY, _FACTOR, _CONTACT, _LEFT, _FATALITY, _DUE, _RECOVERY = range(9)

_kernel = kernel(fastmath={"contract", "reassoc"})


@_kernel
def transmission(factor: float, sigma: float) -> float:
    """The βS/N at which E grows by `factor` a day; for numbers or arrays."""
    exact = factor - 1 + sigma
    return (exact + np.sqrt(exact * exact + 4 * SOFTNESS**2)) / 2


@_kernel
def _endless(initial: Floats, constants: Floats) -> tuple[Floats, Floats]:
    """The same start in a population so large that infection never thins it."""
    initial, constants = initial.copy(), constants.copy()
    initial[0] = constants[1] = _ENDLESS
    return initial, constants


@_kernel
def plan(
    initial: Floats,
    curves: Floats,
    sigma: Floats,
    interpolation: Floats,
    delays: Floats,
    last_known: Ints,
    constants: Floats,
) -> tuple[Floats, Floats, Floats]:
    """The daily work (9, days), and the states in an endless population and without deaths."""
    knots, days = interpolation.shape
    slopes, work, none = np.zeros((3, days)), np.zeros((9, days)), np.zeros(1)
    for c in range(3):
        for k in range(knots):
            knot = curves[c * (knots + 1) + 1 + k]
            for t in range(days):
                slopes[c, t] += knot * interpolation[k, t]
    log_fatality, log_odds = curves[knots + 1], curves[2 * (knots + 1)]
    for t in range(days):
        work[_FACTOR, t] = math.exp(slopes[0, t])
        work[_CONTACT, t] = transmission(work[_FACTOR, t], sigma[0])
        work[_FATALITY, t] = math.exp(min(log_fatality, 30.0))
        work[SURVIVOR_RECOVERY, t] = 1 / (1 + math.exp(-log_odds))
        log_fatality += slopes[1, t]
        log_odds += slopes[2, t]

    start, vast = _endless(initial, constants)
    endless = discrete.forward(start, none, work[_CONTACT], sigma, none, none, vast)
    for t in range(days):
        _, e, i, r, d = endless[last_known[t]]
        left = 1 - (e + i + r + d) / constants[1]
        work[_LEFT, t] = left if left > _LEAST_LEFT else _LEAST_LEFT
        work[BETA, t] = work[_CONTACT, t] / work[_LEFT, t]

    recovery = work[SURVIVOR_RECOVERY]
    spared = discrete.forward(initial, none, work[BETA], sigma, recovery, none, constants)
    due = work[_DUE]
    for s in range(days):
        onsets = sigma[0] * spared[s, 1]
        for t in range(days):
            due[t] += onsets * delays[s, t]
    for t in range(days):
        due[t] *= work[_FATALITY, t]
        work[DEATH, t] = due[t] / (due[t] + spared[t, 2] + _TINY)
        work[_RECOVERY, t] = recovery[t] * (1 - work[DEATH, t])
    return work, endless, spared


@_kernel
def forward(
    initial: Floats,
    curves: Floats,
    sigma: Floats,
    interpolation: Floats,
    delays: Floats,
    last_known: Ints,
    constants: Floats,
) -> tuple[Floats, Floats, Floats, Floats]:
    """The states (days + 1, 5) under those rates, and what `plan` gives."""
    work, endless, spared = plan(
        initial, curves, sigma, interpolation, delays, last_known, constants
    )
    states = discrete.forward(
        initial, np.zeros(1), work[BETA], sigma, work[_RECOVERY], work[DEATH], constants
    )
    return states, work, endless, spared


@_kernel
def adjoint(
    initial: Floats,
    curves: Floats,
    sigma: Floats,
    interpolation: Floats,
    delays: Floats,
    last_known: Ints,
    constants: Floats,
    states: Floats,
    work: Floats,
    endless: Floats,
    spared: Floats,
    weights: Floats,
) -> tuple[Floats, Floats, Floats]:
    """The gradient of Σ `weights` · `states` in `initial`, `curves` and `sigma`."""
    days = len(last_known)
    beta, death, recovery = work[BETA], work[DEATH], work[SURVIVOR_RECOVERY]
    none = np.zeros(1)
    d_initial, _, d_beta, d_sigma, d_recovery, d_death = discrete.adjoint(
        initial, none, beta, sigma, work[_RECOVERY], death, constants, states, weights
    )

    # Back through the deaths that are due, to the run without deaths.
    d_daily, d_delayed, d_spared = np.zeros((3, days)), np.zeros(days), np.zeros(spared.shape)
    for t in range(days):
        share = (d_death[t] - d_recovery[t] * recovery[t]) / (work[_DUE, t] + spared[t, 2] + _TINY)
        d_spared[t, 2] = -share * death[t]
        d_daily[1, t] = share * (1 - death[t]) * work[_DUE, t]
        d_delayed[t] = share * (1 - death[t]) * work[_FATALITY, t]
    for s in range(days):
        d_onsets = 0.0
        for t in range(days):
            d_onsets += delays[s, t] * d_delayed[t]
        d_spared[s, 1] = d_onsets * sigma[0]
        d_sigma[0] += d_onsets * spared[s, 1]
    second = discrete.adjoint(
        initial, none, beta, sigma, recovery, none, constants, spared, d_spared
    )

    # Back through the susceptible share, to the endless run.
    d_endless = np.zeros(endless.shape)
    for t in range(days):
        d_chance = d_recovery[t] * (1 - death[t]) + second[4][t]
        d_daily[2, t] = d_chance * recovery[t] * (1 - recovery[t])
        d_beta[t] = (d_beta[t] + second[2][t]) / work[_LEFT, t]
        if work[_LEFT, t] > _LEAST_LEFT:
            for k in range(1, 5):
                d_endless[last_known[t], k] += d_beta[t] * beta[t] / constants[1]
    start, vast = _endless(initial, constants)
    third = discrete.adjoint(
        start, none, work[_CONTACT], sigma, none, none, vast, endless, d_endless
    )
    for k in range(5):
        d_initial[k] += second[0][k] + third[0][k]
    d_sigma[0] += second[3][0] + third[3][0]
    for t in range(days):
        square = work[_CONTACT, t] ** 2
        d_exact = (d_beta[t] + third[2][t]) * square / (square + SOFTNESS**2)
        d_sigma[0] += d_exact
        d_daily[0, t] = d_exact * work[_FACTOR, t]
    return d_initial, _by_knot(d_daily, interpolation), d_sigma


@_kernel
def _by_knot(d_daily: Floats, interpolation: Floats) -> Floats:
    """From gradients in daily growth, log fatality and log odds, that in `curves`."""
    knots, days = interpolation.shape
    d_curves = np.zeros(3 * (knots + 1))
    for c in range(3):
        level = c * (knots + 1)
        for t in range(days - 1, -1, -1):
            if c > 0:  # A day's slope moves the curve on every later day.
                d_daily[c, t], d_curves[level] = d_curves[level], d_curves[level] + d_daily[c, t]
        for k in range(knots):
            total = 0.0
            for t in range(days):
                total += d_daily[c, t] * interpolation[k, t]
            d_curves[level + 1 + k] = total
    return d_curves


@_kernel
def plan_many(
    initial: Floats,
    curves: Floats,
    sigma: Floats,
    interpolation: Floats,
    delays: Floats,
    last_known: Ints,
    constants: Floats,
) -> Floats:
    """(3, draws, days): `BETA`, `DEATH` and `SURVIVOR_RECOVERY` over a leading axis of draws."""
    rates = np.empty((3, len(initial), len(last_known)))
    for n in range(len(initial)):
        work = plan(initial[n], curves[n], sigma[n], interpolation, delays, last_known, constants)[
            0
        ]
        for row in range(3):
            for t in range(len(last_known)):
                rates[row, n, t] = work[row, t]
    return rates
