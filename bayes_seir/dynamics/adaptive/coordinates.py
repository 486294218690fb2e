"""From the sampler's coordinates z to the drifting curves and their prior density, and the adjoint.

For each curve, with a coefficient's prior spread s (1 if it is steady, else `drift`):

    trust = pilot variance / (Poisson variance + 1 / dispersion)
    p = trust × precision + 1/s²          w = z/√p + trust × score/p
    x = mean + w × axes                   the coefficients, then the curve's values

`pilot` is (3, coefficients + 1, 2 + coefficients + values). A coefficient's row has its precision,
its score and its axis. The last row has the Poisson variance, the pilot variance and the mean.
The columns of `curves` are named below; it has a row each for cases, deaths and recoveries.
"""

import math

import numpy as np

from bayes_seir.arrays import Floats
from bayes_seir.compiling import kernel

DENSITY, LEVEL, COMPLETENESS, WEEKDAYS, KNOTS = 0, 1, 2, 3, 10
"""The log density of all z, in the first row; the value on day 0; the share of the newest report
that is in; the weekdays' effects from Monday on, which average one; and the knots of the slope."""

STEADY = 9
"""The first coefficients: level, first slope, completeness and six contrasts of weekdays."""

_HALF_LOG_TWO_PI = math.log(2 * math.pi) / 2
_kernel = kernel(fastmath={"contract", "reassoc"})


@_kernel
def forward(unit: Floats, drift: Floats, dispersion: Floats, pilot: Floats) -> tuple[Floats, ...]:
    """`curves`, and each curve's 1/√p followed by its x."""
    count, width = unit.shape[1], pilot.shape[2] - 2
    curves, work = np.empty((3, width - count)), np.empty((3, count + width))
    for c in range(3):
        trust = pilot[c, count, 1] / (pilot[c, count, 0] + 1 / dispersion[c])
        x = work[c, count:]
        for k in range(width):
            x[k] = pilot[c, count, 2 + k]
        for j in range(count):
            prior = 1.0 if j < STEADY else 1 / (drift[c] * drift[c])
            work[c, j] = scale = 1 / math.sqrt(trust * pilot[c, j, 0] + prior)
            w = scale * (unit[c, j] + scale * trust * pilot[c, j, 1])
            for k in range(width):
                x[k] += w * pilot[c, j, 2 + k]

        density, volume = -count * _HALF_LOG_TWO_PI, 1.0
        for j in range(count):
            per_spread = 1.0 if j < STEADY else 1 / drift[c]
            density -= (x[j] * per_spread) * (x[j] * per_spread) / 2
            volume *= work[c, j] * per_spread
            if volume < 1e-100:
                density, volume = density + math.log(volume), 1.0
        total = 0.0
        for k in range(1, width - count):
            curves[c, k] = math.exp(x[count + k]) if k < KNOTS else x[count + k]
            total += curves[c, k] if WEEKDAYS <= k < KNOTS else 0.0
        for k in range(WEEKDAYS, KNOTS):
            curves[c, k] *= 7 / total
        curves[c, DENSITY] = 0
        curves[0, DENSITY] += density + math.log(volume)
    return curves, work


@_kernel
def adjoint(
    unit: Floats,
    drift: Floats,
    dispersion: Floats,
    pilot: Floats,
    curves: Floats,
    work: Floats,
    weights: Floats,
) -> tuple[Floats, Floats, Floats]:
    """The gradient of Σ `weights` · `curves` in `unit`, `drift` and `dispersion`."""
    count, width = unit.shape[1], pilot.shape[2] - 2
    d_unit, d_drift, d_dispersion = np.empty((3, count)), np.empty(3), np.empty(3)
    d_x = np.empty(width)
    for c in range(3):
        variance = pilot[c, count, 0] + 1 / dispersion[c]
        trust, d_density = pilot[c, count, 1] / variance, weights[0, DENSITY]
        shared = 0.0
        for k in range(WEEKDAYS, KNOTS):
            shared += weights[c, k] * curves[c, k] / 7
        for k in range(width - count):
            weight = weights[c, k] - (shared if WEEKDAYS <= k < KNOTS else 0.0)
            d_x[count + k] = weight * curves[c, k] if k < KNOTS else weight
        d_x[count + DENSITY] = 0

        steps, d_steps, d_trust = 1 / (drift[c] * drift[c]), 0.0, 0.0
        for j in range(count):
            d_x[j] = -d_density * work[c, count + j] * (1.0 if j < STEADY else steps)
        for j in range(count):
            d_w, scale, x = 0.0, work[c, j], work[c, count + j]
            for k in range(width):
                d_w += d_x[k] * pilot[c, j, 2 + k]
            d_unit[c, j] = d_w * scale
            moved = scale * (unit[c, j] + 2 * scale * trust * pilot[c, j, 1])
            d_p = -scale * scale * (d_w * moved + d_density) / 2
            d_trust += d_p * pilot[c, j, 0] + d_w * scale * scale * pilot[c, j, 1]
            if j >= STEADY:
                d_steps += d_p + d_density * (1 / steps - x * x) / 2
        d_drift[c] = -2 * d_steps * steps / drift[c]
        d_dispersion[c] = d_trust * trust / (variance * dispersion[c] * dispersion[c])
    return d_unit, d_drift, d_dispersion
