"""The hierarchical density of any number of regions, around their model's compiled one.

It is the sum of the regions' own densities, with the file's prior of each pooled value exchanged
for Normal(c, τ). NUTS moves in z, from which each unknown follows given those before it:

    τ from level + scale z        c = (M + z √P) / P        x = (β + c/τ² + z √p) / p

p = λ + 1/τ², where exp(βx − λx²/2) is the `Pilot`'s fit to that region's likelihood, and P and M
are the same for the centre with the regions' values integrated out. So a region that knows x well
is sampled centred, and one that knows nothing of it as c + τ z. A region's other unknowns have no
1/τ². The Jacobian is included, so a poor pilot slows NUTS and leaves the posterior as it is.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numba import carray
from numba.extending import register_jitable

from bayes_seir.arrays import Floats
from bayes_seir.compiling import inlined, kernel
from bayes_seir.posterior.backend import compat
from bayes_seir.posterior.backend.compat import FATAL, NOT_FINITE, around, call
from bayes_seir.posterior.pooling.hierarchy import outline
from bayes_seir.posterior.transforms.modes import Mode
from bayes_seir.posterior.transforms.pilot import FORM, Pilot, Shared, form_of, log_prior
from bayes_seir.study.priors import log_density

# The table has these whole numbers, the pilot's order, and the address of each region's data.
_DENSITY, _REGIONS, _SIZE, _POOLED, _LENGTH, _HEAD = range(6)
# Then a row for each pooled number: these, and the forms of its centre's and spread's priors.
_LEVEL, _SCALE, _PRIOR_PRECISION, _PRIOR_SCORE, _FORMS = range(5)
_SHARED = _FORMS + 2 * FORM
# Then a row for each unknown of each region: these, and how its β moves with each earlier one.
_PRECISION, _SCORE, _MARGINAL_PRECISION, _MARGINAL_SCORE, _COUPLING = range(5)
# What `_place` leaves for each pooled number: 1/τ², 1/√P, and d/dτ² of c and of log(1/√P).
_TIGHTNESS, _ROOT, _SHIFT, _TURN, _WORK = range(5)

register_jitable(error_model="numpy")(log_density)
_log_prior = inlined(log_prior)


def joint(models: Sequence[Any], pilot: Pilot) -> Any:
    """For nutpie, from one compiled model with each region's data.

    It stores `point`: the regions' unconstrained points, then the centres, then the spreads.
    """
    order, count = pilot.order, len(pilot.shared)
    rows = [_shared_row(each) for each in pilot.shared]
    rows += [_region_rows(modes[0], pilot).ravel() for modes in pilot.modes]
    head = [compat.addresses(models[0])[0], len(models), len(order), count, 0, *order]
    head += [compat.addresses(model)[2] for model in models]
    head[_LENGTH] = len(head) + sum(map(len, rows))
    table = np.concatenate([np.array(head, dtype=np.int64).view(float), *rows])
    size = len(models) * len(order) + 2 * count
    model = compat.resized(around(models[0], _density, _expand, table), size)

    def start(seed: int, _owners: Any = tuple(models)) -> Floats:
        return np.random.default_rng(seed).normal(size=size) / 2

    return compat.starting_from(model, start)


def _shared_row(each: Shared) -> Floats:
    mean, width = outline(each.centre)
    first = [each.level, each.scale, width**-2, mean / width**2]
    return np.concatenate([first, form_of(each.centre), form_of(each.spread)])


def _region_rows(mode: Mode, pilot: Pilot) -> Floats:
    axes, point = mode.axes[pilot.order], mode.point[pilot.order]
    inverse = np.linalg.inv(np.linalg.cholesky(axes / mode.curvatures @ axes.T))
    rows = np.zeros((len(point), _COUPLING + len(point)))
    rows[:, _PRECISION] = inverse.diagonal() ** 2
    rows[:, _SCORE] = rows[:, _PRECISION] * point
    for row, each, at in zip(rows, pilot.shared, point, strict=False):
        row[:_COUPLING] = *each.likelihood(at, row[_PRECISION]), *each.marginal(mode)
    rows[:, _COUPLING:] = -inverse.diagonal()[:, None] * np.tril(inverse, -1)
    rows[:, _SCORE] -= rows[:, _COUPLING:] @ point
    return rows


@inlined
def _opened(data: Any) -> tuple[Any, Floats]:
    """The whole numbers, and the rows."""
    head = carray(data, _HEAD, np.int64)
    whole = _HEAD + head[_SIZE] + head[_REGIONS]
    return carray(data, whole, np.int64), carray(data, head[_LENGTH], np.float64)[whole:]


@inlined
def _row(head: Any, rows: Floats, region: int, unknown: int) -> Floats:
    n = head[_SIZE]
    return rows[head[_POOLED] * _SHARED + (region * n + unknown) * (_COUPLING + n) :]


@kernel(no_cpython_wrapper=True)
def _place(z: Any, x: Any, head: Any, rows: Floats) -> tuple[Floats, float]:
    """Fills `x`, and gives the work of each pooled number and the log-Jacobian."""
    regions, n, pooled = head[_REGIONS], head[_SIZE], head[_POOLED]
    work, log_jacobian = np.empty(pooled * _WORK), 0.0
    for j in range(pooled):
        row, c, s = rows[j * _SHARED :], regions * n + j, regions * n + pooled + j
        x[s] = row[_LEVEL] + row[_SCALE] * z[s]
        spread = _log_prior(row[_FORMS + FORM :], x[s])[2]
        precision, score, d_precision, d_score = row[_PRIOR_PRECISION], row[_PRIOR_SCORE], 0.0, 0.0
        for r in range(regions):
            own = _row(head, rows, r, j)
            kept = 1 / (1 + own[_MARGINAL_PRECISION] * spread * spread)
            weight, vote = own[_MARGINAL_PRECISION] * kept, own[_MARGINAL_SCORE] * kept
            precision, score = precision + weight, score + vote
            d_precision, d_score = d_precision - weight * weight, d_score - weight * vote
        mean, root, turn = score / precision, 1 / math.sqrt(precision), -d_precision / precision / 2
        x[c] = mean + root * z[c]
        log_jacobian += math.log(root)
        work[j * _WORK + _TIGHTNESS] = 1 / (spread * spread)
        work[j * _WORK + _ROOT] = root
        work[j * _WORK + _SHIFT] = d_score / precision + turn * (2 * mean + root * z[c])
        work[j * _WORK + _TURN] = turn
    for r in range(regions):
        for j in range(n):
            row = _row(head, rows, r, j)
            precision, score = row[_PRECISION], row[_SCORE]
            for i in range(j):
                score += row[_COUPLING + i] * x[r * n + head[_HEAD + i]]
            if j < pooled:
                precision += work[j * _WORK + _TIGHTNESS]
                score += work[j * _WORK + _TIGHTNESS] * x[regions * n + j]
                log_jacobian -= math.log(precision) / 2
            x[r * n + head[_HEAD + j]] = (score + z[r * n + j] * math.sqrt(precision)) / precision
    return work, log_jacobian


def _density(size: int, z: Any, gradient: Any, value: Any, data: Any) -> int:
    head, rows = _opened(data)
    regions, n, pooled = head[_REGIONS], head[_SIZE], head[_POOLED]
    x, slopes = np.empty(np.int64(size)), np.empty(n)
    work, total = _place(z, x, head, rows)
    # Until the end, these places gather the derivatives in c and in 1/τ².
    for k in range(regions * n, len(x)):
        gradient[k] = 0.0
    for r in range(regions):
        arguments = n, x[r * n :].ctypes.data, slopes.ctypes.data, value, head[_HEAD + n + r]
        status = call(head[_DENSITY], arguments)
        if status != 0:
            return status
        total += value[0]
        for j in range(n - 1, -1, -1):
            row, own, unit = _row(head, rows, r, j), x[r * n + head[_HEAD + j]], z[r * n + j]
            precision, slope = row[_PRECISION], slopes[head[_HEAD + j]]
            if j < pooled:
                c, tight = regions * n + j, work[j * _WORK + _TIGHTNESS]
                height, rise, _, _ = _log_prior(rows[j * _SHARED + _FORMS :], own)
                off, precision = own - x[c], precision + tight
                total += (math.log(tight) - tight * off * off) / 2 - height
                slope -= rise + tight * off
                gradient[c] += tight * (off + slope / precision)
                gradient[c + pooled] += (1 / tight - 1 / precision - off * off) / 2
                gradient[c + pooled] += slope * (unit / math.sqrt(precision) / 2 - off) / precision
            gradient[r * n + j] = slope / math.sqrt(precision)
            for i in range(j):
                slopes[head[_HEAD + i]] += row[_COUPLING + i] * slope / precision
    for j in range(pooled):
        row, left, c = rows[j * _SHARED :], work[j * _WORK :], regions * n + j
        height, rise, _, _ = _log_prior(row[_FORMS:], x[c])
        total, slope = total + height, gradient[c] + rise
        height, rise, spread, stretch = _log_prior(row[_FORMS + FORM :], x[c + pooled])
        total += height
        d_variance = slope * left[_SHIFT] + left[_TURN]
        d_variance -= gradient[c + pooled] * left[_TIGHTNESS] * left[_TIGHTNESS]
        gradient[c] = slope * left[_ROOT]
        gradient[c + pooled] = (2 * spread * stretch * d_variance + rise) * row[_SCALE]
    value[0] = total
    return 0 if math.isfinite(total) else NOT_FINITE


def _expand(size: int, count: int, z: Any, values: Any, data: Any) -> int:
    head, rows = _opened(data)
    x = np.empty(np.int64(size))
    log_jacobian = _place(z, x, head, rows)[1]
    for k in range(len(x)):
        values[k] = x[k]
    return 0 if math.isfinite(log_jacobian) else FATAL
