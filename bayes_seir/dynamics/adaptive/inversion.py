"""The discrete SEIR model under the daily rates that make it follow three curves, and the adjoint.

    βS/N = exp(g) − 1 + σ          so that E grows by the factor exp(g)
    μ    = due / (due + I)         where due = case fatality × delayed onsets
    γ    = (1 − μ) × odds / (1 + odds)

`curves` is laid out as in `coordinates`, for E over I, case fatality and the odds of recovery.
Their daily slopes are linear between weekly knots. Up to the origin β makes up for the susceptible
people lost: fitted growth already holds their effect, whereas a future wave must slow itself down.

`calendar` has a column a day, and the rows named below. Its last row is not by day: it starts with
the state on day 0, with nobody exposed, and goes on as `ORIGIN` and the rest say.
"""

import math

import numpy as np

from bayes_seir.arrays import Floats
from bayes_seir.compiling import inlined, kernel
from bayes_seir.dynamics.adaptive.coordinates import KNOTS, LEVEL

SOFTNESS = 0.004
"""Transmission is kept smoothly above zero: a rate of 0 becomes this."""

DELAY, EARLIER, FIXED = range(3)
"""The share of deaths due so many days after onset, longest first; and that due later still."""

ORIGIN, DAYS, LEAD, FIXED_SIZE = range(5, 9)
"""`LEAD` is the days from the first knot to day 0. The last knot must come after the last day."""

# The rows of the daily work.
BETA, DEATH, SURVIVOR_RECOVERY, _FACTOR, _FATALITY, _ODDS, _CONTACT, _ONSETS, _DUE = range(9)

_LEAST_LEFT = 0.01
_TINY = 1e-12

_kernel = kernel(fastmath={"contract", "reassoc"})


@inlined
def transmission(factor: float, sigma: float) -> float:
    """The βS/N at which E grows by `factor` a day; for numbers or arrays."""
    exact = factor - 1 + sigma
    return (exact + np.sqrt(exact * exact + 4 * SOFTNESS * SOFTNESS)) / 2


@_kernel
def forward(curves: Floats, sigma: Floats, calendar: Floats) -> tuple[Floats, Floats]:
    """The states (days + 1, 5), and the daily work."""
    fixed = calendar[FIXED]
    days, origin, s, i, r, d = (
        int(fixed[DAYS]),
        fixed[ORIGIN],
        fixed[0],
        fixed[2],
        fixed[3],
        fixed[4],
    )
    states, work = np.empty((days + 1, 5)), np.empty((9, days))
    # Between two knots exp(slope) is a geometric series, which spares most of the exponentials.
    for c in range(3):
        t = -int(fixed[LEAD])
        for k in range(KNOTS, curves.shape[1] - 1):
            factor, ratio = math.exp(curves[c, k]), math.exp((curves[c, k + 1] - curves[c, k]) / 7)
            for _ in range(7):
                if 0 <= t < days:
                    work[_FACTOR + c, t] = factor
                t, factor = t + 1, factor * ratio
    for t in range(days):
        work[_CONTACT, t] = transmission(work[_FACTOR, t], sigma[0])

    per_head, e = 1 / (s + i + r + d), curves[0, LEVEL] * i
    s, left = s - e, 1.0
    for t in range(days):
        states[t, 0], states[t, 1], work[_ONSETS, t] = s, e, sigma[0] * e
        if t <= origin:
            left = max(s * per_head, _LEAST_LEFT)
        work[BETA, t] = beta = work[_CONTACT, t] / left
        infected = min(beta * (e * per_head), 1.0) * s
        s, e = s - infected, (1 - sigma[0]) * e + infected
    states[days, 0], states[days, 1] = s, e

    fatality, odds = curves[1, LEVEL], curves[2, LEVEL]
    for t in range(days):
        delayed, back = (
            work[_ONSETS, 0] * calendar[EARLIER, t],
            np.uint64(calendar.shape[1] - 1 - t),
        )
        for day in range(np.uint64(t + 1)):
            delayed += work[_ONSETS, day] * calendar[DELAY, back + day]
        work[_DUE, t], work[SURVIVOR_RECOVERY, t] = fatality * delayed, odds / (1 + odds)
        fatality, work[_FATALITY, t] = fatality * work[_FATALITY, t], fatality
        odds *= work[_ODDS, t]
    for t in range(days):
        states[t, 2], states[t, 3], states[t, 4] = i, r, d
        work[DEATH, t] = death = work[_DUE, t] / (work[_DUE, t] + i + _TINY)
        survivors, recovery = i - death * i, work[SURVIVOR_RECOVERY, t]
        r, d = r + recovery * survivors, d + death * i
        i = (1 - recovery) * survivors + work[_ONSETS, t]
    states[days, 2], states[days, 3], states[days, 4] = i, r, d
    return states, work


@_kernel
def adjoint(
    curves: Floats, sigma: Floats, calendar: Floats, states: Floats, work: Floats, weights: Floats
) -> tuple[Floats, Floats]:
    """The gradient of Σ `weights` · `states` in `curves` and `sigma`."""
    fixed, days = calendar[FIXED], len(states) - 1
    per_head = 1 / (fixed[0] + fixed[2] + fixed[3] + fixed[4])
    d_curves, d_sigma, d_daily = np.zeros(curves.shape), np.zeros(1), np.empty((5, days))
    # wi, wr and so on are what one more person in each compartment is worth.
    wi = wr = wd = d_fatality = d_odds = d_earlier = 0.0
    for t in range(days - 1, -1, -1):
        wi, wr, wd = wi + weights[t + 1, 2], wr + weights[t + 1, 3], wd + weights[t + 1, 4]
        i, death, recovery = states[t, 2], work[DEATH, t], work[SURVIVOR_RECOVERY, t]
        survivor = wi + recovery * (wr - wi)
        d_death = (wd - survivor) * (i / (work[_DUE, t] + i + _TINY))
        d_daily[1, t], d_daily[2, t], d_daily[3, t] = d_fatality, d_odds, wi
        d_daily[4, days - 1 - t] = d_delayed = d_death * (1 - death) * work[_FATALITY, t]
        d_earlier += d_delayed * calendar[EARLIER, t]
        d_fatality += d_death * (1 - death) * work[_DUE, t]
        d_odds += (wr - wi) * (1 - death) * i * recovery * (1 - recovery)
        wi = survivor + death * (wd - survivor - d_death)

    ws = we = d_left = 0.0
    for t in range(days - 1, -1, -1):
        ws, we = ws + weights[t + 1, 0], we + weights[t + 1, 1]
        s, e, contact, beta = states[t, 0], states[t, 1], work[_CONTACT, t], work[BETA, t]
        onset, back = d_earlier if t == 0 else 0.0, np.uint64(calendar.shape[1] - days + t)
        for later in range(np.uint64(days - t)):
            onset += d_daily[4, later] * calendar[DELAY, back + later]
        onset += d_daily[3, t] - we
        force = beta * (e * per_head)
        pressure = 0.0 if force > 1 else (we - ws) * (s * per_head * beta)
        d_exact = pressure * e * contact / (contact * contact + SOFTNESS * SOFTNESS)
        d_daily[0, t] = d_exact * work[_FACTOR, t]
        d_sigma[0] += d_exact + onset * e
        ws += (we - ws) * min(force, 1.0)
        we += pressure + onset * sigma[0]
        d_left -= pressure * e
        if t <= fixed[ORIGIN]:
            ws, d_left = ws + (d_left * (1 / s) if s * per_head > _LEAST_LEFT else 0.0), 0.0

    for c in range(3):
        t = -int(fixed[LEAD])
        for k in range(KNOTS, curves.shape[1] - 1):
            whole = later_share = 0.0
            for day in range(7):
                if 0 <= t + day < days:
                    whole += d_daily[c, t + day]
                    later_share += d_daily[c, t + day] * (day / 7)
            d_curves[c, k] += whole - later_share
            d_curves[c, k + 1] += later_share
            t += 7
    d_curves[0, LEVEL] = (we + weights[0, 1] - ws - weights[0, 0]) * fixed[2]
    d_curves[1, LEVEL], d_curves[2, LEVEL] = (
        d_fatality / curves[1, LEVEL],
        d_odds / curves[2, LEVEL],
    )
    return d_curves, d_sigma


@kernel
def rates_many(curves: Floats, sigma: Floats, calendar: Floats) -> Floats:
    """(3, draws, days): `BETA`, `DEATH` and `SURVIVOR_RECOVERY` over a leading axis of draws."""
    rates = np.empty((3, len(curves), int(calendar[FIXED, DAYS])))
    for n in range(len(curves)):
        work = forward(curves[n], sigma[n], calendar)[1]
        for row in range(3):
            for t in range(work.shape[1]):
                rates[row, n, t] = work[row, t]
    return rates
