"""The interval predictor of Efimov and Ushirobira, rounded outward. docs/bounds.md has the proof.

A range is (2, 5): the lower and the upper S, E, I, R, D. Nothing here may use fastmath.
"""

import numpy as np

from bayes_seir.arrays import Floats
from bayes_seir.bounds.rates import BETA_E, BETA_I, FATALITY, GAMMA, MU, SIGMA, Model
from bayes_seir.compiling import kernel

SLACK = 2.0**-48
"""32 unit roundoffs: the relative error allowed to an expression up to 24 operations deep."""
TINY = 1e-100
"""Covers underflow, and keeps later products clear of the slow subnormal numbers."""


@kernel
def widen(value: float, side: int) -> float:
    """A bound below (side 0) or above (side 1) a computed sum of non-negative products."""
    return value * (1 + SLACK) + TINY if side else max(0.0, value * (1 - SLACK) - TINY)


@kernel
def kept(loss: float, side: int) -> float:
    """A bound on 1 − `loss`, the share that stays in a compartment."""
    return max(0.0, 1 - widen(loss, 1 - side))


@kernel
def crowd(now: Floats, model: Model, side: int) -> float:
    """The least (side 0) or greatest (side 1) N (1 + ηZ), which divides the force."""
    population, _, _, crowd_i, crowd_d = model
    return population + crowd_i * now[side, 2] + crowd_d * now[side, 4]


@kernel
def force(now: Floats, rates: Floats, model: Model, side: int) -> float:
    """λ⁻ or λ⁺ from separate bounds on E and I."""
    pressure = rates[side, BETA_I] * now[side, 2] + rates[side, BETA_E] * now[side, 1]
    return widen(pressure / crowd(now, model, 1 - side), side)


@kernel
def step(now: Floats, forces: Floats, rates: Floats, model: Model, out: Floats) -> None:
    """Write tomorrow's range to `out`, given today's range and (λ⁻, λ⁺)."""
    population, kappa, direct, _, _ = model
    for side in range(2):
        other = 1 - side
        s, e, i, r, d = now[side, 0], now[side, 1], now[side, 2], now[side, 3], now[side, 4]
        infected = forces[side] * s
        onsets = rates[side, SIGMA] * e
        removed = rates[side, GAMMA] * i
        out[side, 0] = kept(forces[other], side) * s
        out[side, 1] = kept((1 + kappa) * rates[other, SIGMA], side) * e + (1 - direct) * infected
        out[side, 2] = kept(rates[other, GAMMA] + rates[other, MU], side) * i + onsets
        out[side, 2] += direct * infected
        out[side, 3] = r + removed * (1 - rates[other, FATALITY]) + kappa * onsets
        out[side, 4] = d + removed * rates[side, FATALITY] + rates[side, MU] * i
        for k in range(5):
            out[side, k] = min(widen(out[side, k], side), population)


@kernel
def predict(initial: Floats, rates: Floats, model: Model) -> tuple[Floats, Floats]:
    """Ranges (days + 1, 2, 5) and forces (days, 2), whether or not the conditions hold."""
    ranges = np.empty((len(rates) + 1, 2, 5))
    forces = np.empty((len(rates), 2))
    for side in range(2):
        for k in range(5):
            ranges[0, side, k] = initial[side, k]
    for t in range(len(rates)):
        for side in range(2):
            forces[t, side] = force(ranges[t], rates[t], model, side)
        step(ranges[t], forces[t], rates[t], model, ranges[t + 1])
    return ranges, forces
