"""Coordinates for a posterior that lies on a thin, curved sheet, as precise counts make it.

    x = mode + Σᵢ yᵢ × axisᵢ × sdᵢ          yᵢ = zᵢ + Σ bendᵢⱼₖ zⱼ zₖ  over k ≤ j < i

The axes are those of Laplace's approximation, from the widest to the narrowest, so each narrow one
follows the sheet as the wider ones move along it. The bends cancel those third derivatives of the
log density. The map is triangular and keeps volumes, so any bends give the same posterior.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numba import carray

from bayes_seir.arrays import Floats
from bayes_seir.compiling import inlined
from bayes_seir.posterior.backend import compat
from bayes_seir.posterior.backend.compat import FATAL, around, call
from bayes_seir.posterior.transforms.modes import LogDensity, Mode

MOST_UNKNOWNS = 100
"""The bends cost the cube of the unknowns, and past this more than they save."""

_STEP = 0.02
"""Of the differences, in standard deviations."""

# The table has these, then the mode, the scaled axes as rows, and a row of bends for each j and k.
_DENSITY, _EXPAND, _DATA, _HEAD = range(4)

_part = inlined(fastmath={"contract", "reassoc"})


def bent(model: Any, mode: Mode) -> Any:
    """The compiled `model` in these coordinates, with its chains' starts. Draws are in its own."""
    head = np.array(compat.addresses(model), dtype=np.int64).view(float)
    table = np.concatenate([head, _table(compat.log_density(model), mode)])
    # nutpie takes its first scales from the gradient, which is of one size everywhere here.
    return compat.starting_from(
        around(model, _density, _expand, table),
        lambda seed: np.random.default_rng(seed).choice([-0.5, 0.5], len(mode.point)),
    )


def _table(log_density: LogDensity, mode: Mode) -> Floats:
    axes, size = (mode.axes / np.sqrt(mode.curvatures)).T, len(mode.point)

    def second(direction: Floats) -> Floats:
        ends = (log_density(mode.point + sign * _STEP * direction)[1] for sign in (1, -1))
        return axes @ (sum(ends) - 2 * centre) / _STEP**2

    centre = log_density(mode.point)[1]
    own, rows = [second(axis) for axis in axes], []
    for j in range(size):
        for k in range(j + 1):
            third = own[j] if j == k else second(axes[j] + axes[k]) - own[j] - own[k]
            rows.append(third[j + 1 :] / 2)
    return np.concatenate([mode.point, axes.ravel(), *rows])


@_part
def _parts(n: int, data: Any) -> tuple[Floats, Floats, Floats]:
    table = carray(data, _HEAD + n + n * n + (n**3 - n) // 6, np.float64)[_HEAD:]
    return table[:n], table[n : n + n * n], table[n + n * n :]


@_part
def _place(z: Any, n: int, data: Any) -> Floats:
    (mode, axes, bends), y, x, row = _parts(n, data), np.empty(n), np.empty(n), 0
    for i in range(n):
        y[i], x[i] = z[i], mode[i]
    for j in range(n):
        narrower = y[j + 1 :]
        for k in range(j + 1):
            own, product = bends[row : row + len(narrower)], z[j] * z[k]
            for i in range(len(narrower)):
                narrower[i] += own[i] * product
            row += len(narrower)
        own = axes[j * n : (j + 1) * n]
        for i in range(n):
            x[i] += y[j] * own[i]
    return x


def _density(size: int, z: Any, gradient: Any, value: Any, data: Any) -> int:
    n, head = np.int64(size), carray(data, _HEAD, np.int64)
    x, d_x, d_y = _place(z, n, data), np.empty(n), np.empty(n)
    status = call(head[_DENSITY], (size, x.ctypes.data, d_x.ctypes.data, value, head[_DATA]))
    _, axes, bends = _parts(n, data)
    for j in range(n):
        d_y[j] = gradient[j] = _dot(axes[j * n : (j + 1) * n], d_x)
    row = 0
    for j in range(n):
        narrower = d_y[j + 1 :]
        for k in range(j + 1):
            slope = _dot(bends[row : row + len(narrower)], narrower)
            gradient[j] += slope * z[k]
            gradient[k] += slope * z[j]
            row += len(narrower)
    # Reading it here keeps it alive during the call.
    return FATAL if math.isnan(x[0]) and not status else status


@_part
def _dot(a: Floats, b: Floats) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


def _expand(size: int, count: int, z: Any, values: Any, data: Any) -> int:
    head, x = carray(data, _HEAD, np.int64), _place(z, np.int64(size), data)
    status = call(head[_EXPAND], (size, count, x.ctypes.data, values, head[_DATA]))
    return FATAL if math.isnan(x[0]) else status
