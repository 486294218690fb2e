"""A report's log-probability together with its derivatives, and its variance.

The negative binomial is most of a gradient's cost. Stirling's series lets the log-gamma and the
digamma share one logarithm, and leaves a main loop with no calls or branches, for SIMD lanes.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from bayes_seir.arrays import Floats, Ints
from bayes_seir.compiling import inlined, kernel
from bayes_seir.dynamics.observables import KINDS

BINOMIAL, LOGNORMAL = KINDS["binomial"], KINDS["lognormal"]

_LARGE = 12
"""From here on the series below are exact to 1e-12."""

_TINY, _HUGE = 1e-150, 1e150
"""Between these, every argument of `_log` is a normal number."""

POISSON = 1e10
"""From this size on, infinity included, a count is Poisson. Larger ones would lose all digits."""

_LOG_FACTORIAL = np.array([math.lgamma(k + 1) for k in range(_LARGE)])
_LOG_2 = math.log(2)
_HALF_LOG_TWO_PI = math.log(2 * math.pi) / 2

# Bit patterns of double-precision numbers.
_SQRT_HALF = 0x3FE6A09E667F3BCD
_ONE = 0x3FF0000000000000
_FRACTION = 2**52 - 1
_TWO_TO_52 = 0x4330000000000000

_kernel = kernel(fastmath={"contract"})
_part = inlined(fastmath={"contract"})


@intrinsic
def _bits(_: Any, value: Any) -> tuple[Any, Any]:
    return types.int64(types.float64), _bitcast(ir.IntType(64))


@intrinsic
def _number(_: Any, bits: Any) -> tuple[Any, Any]:
    return types.float64(types.int64), _bitcast(ir.DoubleType())


def _bitcast(target: Any) -> Any:
    return lambda context, builder, signature, arguments: builder.bitcast(arguments[0], target)


@_part
def _log(x: float) -> float:
    """ln x to a few units in the last place, for a normal x > 0. libm's cannot use SIMD lanes.

    With x = 2ᵏ m and m in [√½, √2), ln m = 2 artanh s for s = (m − 1)/(m + 1), and |s| < 0.172.
    """
    shifted = _bits(x) + (_ONE - _SQRT_HALF)
    # The exponent becomes a float by way of its bits, as AVX2 cannot convert 64-bit integers.
    k = _number((shifted >> 52) & 0x7FF | _TWO_TO_52) - (2.0**52 + 1023)
    m = _number((shifted & _FRACTION) + _SQRT_HALF)
    s = (m - 1) / (m + 1)
    z = s * s
    tail = 1 / 11 + z * (1 / 13 + z * (1 / 15 + z * (1 / 17 + z * (1 / 19))))
    series = 1 + z * (1 / 3 + z * (1 / 5 + z * (1 / 7 + z * (1 / 9 + z * tail))))
    return k * _LOG_2 + 2 * s * series


@_part
def _stirling(x: float) -> tuple[float, float]:
    log_x, inverse = _log(x), 1 / x
    z = inverse * inverse
    log_gamma = (x - 0.5) * log_x - x + _HALF_LOG_TWO_PI
    log_gamma += inverse * (1 / 12 - z * (1 / 360 - z * (1 / 1260 - z * (1 / 1680))))
    digamma = log_x - inverse / 2 - z * (1 / 12 - z * (1 / 120 - z * (1 / 252 - z * (1 / 240))))
    return log_gamma, digamma


@_part
def _log_gamma_and_digamma(x: float) -> tuple[float, float]:
    if not 0 < x < _LARGE:
        return _stirling(x)
    product, slope = 1.0, 0.0
    while x < _LARGE:
        slope = slope * x + product
        product *= x
        x += 1
    log_gamma, digamma = _stirling(x)
    return log_gamma - _log(product), digamma - slope / product


@_part
def _binomial(y: float, mean: float, size: float) -> tuple[float, float, float]:
    rest, missed = size - mean, size - y
    if not (mean > _TINY and (rest > 0 or rest == missed == 0)):
        return -np.inf, 0.0, 0.0
    logp = math.lgamma(size + 1) - math.lgamma(y + 1) - math.lgamma(missed + 1)
    logp += y * math.log(mean / size) + (missed * math.log(rest / size) if missed else 0.0)
    return logp, y / mean - (missed / rest if missed else 0.0), 0.0


@_part
def _lognormal(y: float, median: float, sd: float) -> tuple[float, float, float]:
    if not (_TINY < median < _HUGE and _TINY < sd < _HUGE and y > 0):
        return -np.inf, 0.0, 0.0
    z = math.log(y / median) / sd
    return -z * z / 2 - math.log(y * sd) - _HALF_LOG_TWO_PI, z / (sd * median), (z * z - 1) / sd


@_kernel
def forward(means: Floats, sizes: Floats, kinds: Ints, counts: Floats) -> tuple[Floats, Floats]:
    """Each count's log-probability, and its derivatives (2, reports) in the mean and the size."""
    logp, slopes = np.empty(len(counts)), np.empty((2, len(counts)))
    by_mean, by_size = slopes[0], slopes[1]
    values = np.empty(len(counts))
    for n in range(len(counts)):
        values[n] = counts[n]
    # The terms in the count and the size, as if no count were small; the next loop mends those.
    for n in range(len(counts)):
        log_gamma, by_size[n] = _stirling(values[n] + sizes[n])
        logp[n] = log_gamma - _stirling(values[n] + 1)[0]

    size = log_gamma_size = digamma_size = np.nan
    for n in range(len(counts)):
        if 0 <= counts[n] < _LARGE:
            log_gamma, by_size[n] = _log_gamma_and_digamma(counts[n] + sizes[n])
            logp[n] = log_gamma - _LOG_FACTORIAL[int(counts[n])]
        if sizes[n] != size:  # Neighbouring reports nearly always share theirs.
            size = sizes[n]
            log_gamma_size, digamma_size = _log_gamma_and_digamma(size)
        possible = counts[n] >= 0 and _TINY < size < _HUGE and _TINY < means[n] < _HUGE
        logp[n] = logp[n] - log_gamma_size if possible else -np.inf
        by_size[n] -= digamma_size

    for n in range(len(counts)):
        y, mean, size = values[n], means[n], sizes[n]
        inverse = 1 / (mean + size)
        log_failure = _log(size * inverse)
        logp[n] += size * log_failure + y * _log(mean * inverse)
        by_mean[n] = size * (y - mean) * inverse / mean
        by_size[n] += log_failure + (mean - y) * inverse

    for n in range(len(counts)):
        if kinds[n] == BINOMIAL:
            logp[n], by_mean[n], by_size[n] = _binomial(values[n], means[n], sizes[n])
        elif kinds[n] == LOGNORMAL:
            logp[n], by_mean[n], by_size[n] = _lognormal(values[n], means[n], sizes[n])
        elif sizes[n] >= POISSON and counts[n] >= 0 and _TINY < means[n] < _HUGE:
            y, mean = values[n], means[n]
            logp[n] = y * _log(mean) - mean - math.lgamma(y + 1)
            by_mean[n], by_size[n] = y / mean - 1, 0.0
    return logp, slopes


@_kernel
def adjoint(
    means: Floats,
    sizes: Floats,
    kinds: Ints,
    counts: Floats,
    logp: Floats,
    slopes: Floats,
    weights: Floats,
) -> tuple[Floats, Floats]:
    """The gradient of Σ `weights` · `logp` in `means` and `sizes`."""
    d_means, d_sizes = np.empty(len(counts)), np.empty(len(counts))
    for n in range(len(counts)):
        d_means[n], d_sizes[n] = weights[n] * slopes[0, n], weights[n] * slopes[1, n]
    return d_means, d_sizes


@_kernel
def forward_many(means: Floats, sizes: Floats, kinds: Ints, counts: Floats) -> Floats:
    """The log-probabilities of `forward` over a leading axis of draws."""
    logp = np.empty(means.shape)
    for k in range(len(means)):
        row = forward(means[k], sizes[k], kinds, counts)[0]
        for n in range(len(row)):
            logp[k, n] = row[n]
    return logp


def variance(means: Floats, sizes: Floats, kinds: Ints) -> Floats:
    """Its inverse is the information on the mean. For a lognormal it holds to first order."""
    relative = np.select([kinds == BINOMIAL, kinds == LOGNORMAL], [-1 / sizes, sizes**2], 1 / sizes)
    return means * (kinds != LOGNORMAL) + means**2 * relative
