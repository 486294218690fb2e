"""Rounding outward: the allowances that the proofs use, and interval arithmetic that holds."""

from __future__ import annotations

from typing import Any, Self

import numpy as np

from bayes_seir.arrays import Floats
from bayes_seir.dynamics.ranges import Range
from bayes_seir.limits import MAX_GROUPED_COMPARTMENTS, MAX_GROUPED_FLOWS


def allowance(compartments: int, flows: int) -> float:
    """A multiple of 2⁻⁴⁵ above all the relative rounding that one summand in a kernel can meet.

    The longest sums are a column's new weight in `carry_back`, and the two in `maximise`. Each flow
    adds at most five times, and each compartment four.
    No summand meets 40 operations besides.
    """
    return ((5 * flows + 4 * compartments + 40) // 256 + 1) * 2.0**-45


SLACK = allowance(MAX_GROUPED_COMPARTMENTS, MAX_GROUPED_FLOWS)

LONG_SLACK = SLACK * 3 * (MAX_GROUPED_COMPARTMENTS + 1)
"""For a sum over three stages of all terms, of which a flow has one for each compartment and 1."""

TINY = 1e-100
"""Covers underflow, and keeps later products clear of the slow subnormal numbers."""

TOTAL_TOLERANCE = 1e-13
"""How far from N, as a share of it, rounding may have left the total of a computed state."""

_LIBRARY_ERROR = 1e-14


class Outward(Range):
    """A range that holds the exact result. Signs, sums that are exact, and 0 and ±1 are kept."""

    @classmethod
    def compute(cls, operation: str, *arguments: Any) -> Self:
        a, b = cls.of(arguments[0]), cls.of(arguments[-1])
        with np.errstate(all="ignore"):
            if operation in ("+", "-"):
                low, high = (b.lower, b.upper) if operation == "+" else (-b.upper, -b.lower)
                return cls(_sum_below(a.lower, low), 0.0 - _sum_below(-a.upper, -high))
            if operation in ("*", "/"):
                return cls(*_product(a, b, operation == "/"))
            near = super().compute(operation, *arguments)
            if operation in ("min", "max", "after"):
                return near
            lower, upper = near.lower, near.upper
            if operation in ("sin", "cos"):
                lower, upper = lower - _LIBRARY_ERROR, upper + _LIBRARY_ERROR
                return cls(np.maximum(lower, -1), np.minimum(upper, 1))
            lower = _below(lower - _LIBRARY_ERROR * np.abs(lower))
            upper = upper + _LIBRARY_ERROR * np.abs(upper) + 1e-300
            if operation == "exp":
                upper = np.where(a.upper <= 0, np.minimum(upper, 1), upper)
            return cls(lower, upper)


def _below(value: Floats) -> Floats:
    """The next double down, but not past 0: a result that underflows keeps its sign."""
    return np.nextafter(value, np.where(np.signbit(value), -np.inf, 0.0))


def _sum_below(a: Floats, b: Floats) -> Floats:
    """Knuth's two-sum gives the rounding error itself."""
    total = a + b
    part = total - a
    return np.where((a - (total - part)) + (b - part) < 0, np.nextafter(total, -np.inf), total)


def _product(a: Range, b: Range, divide: bool) -> tuple[Floats, Floats]:
    ends = np.empty((4, *np.broadcast(a.lower, a.upper, b.lower, b.upper).shape))
    ends[0], ends[1], ends[2], ends[3] = a.lower, a.upper, b.lower, b.upper
    x, y = ends[:2, None], ends[2:]
    values = x / y if divide else x * y
    exact = (x == 0) | (np.abs(y) == 1) | (x == y if divide else (y == 0) | (np.abs(x) == 1))
    if divide:
        values = np.where((y[0] <= 0) & (y[1] >= 0), np.nan, values)
    lower = np.where(exact, values, _below(values)).min(axis=(0, 1))
    return lower, np.where(exact, values, -_below(-values)).max(axis=(0, 1))


def weighted(weights: Floats, ends: Floats) -> Floats:
    """Bounds (2, …) on `weights @ x`, where x lies between `ends[0]` and `ends[1]`.

    Each weight may carry one rounding. A weight of 1 that stands alone copies its range.
    """
    gain, loss = np.maximum(weights, 0), np.maximum(-weights, 0)
    sums = gain @ ends - loss @ ends[::-1]
    sizes = np.abs(ends)
    error = (weights.shape[1] + 8) * 2.0**-52 * (gain @ sizes + loss @ sizes[::-1])
    error += TINY * ((weights != 0) @ (sizes[0] + sizes[1] > 0))
    error[:, ((weights != 0).sum(axis=1) == 1) & (gain.sum(axis=1) == 1)] = 0
    # A sum of terms that are not negative is not negative.
    signed = loss @ sizes[1] + (weights != 0) @ (ends[0] < 0) + (loss > 0) @ (ends[1] > 0) > 0
    lower = sums[0] - error[0]
    return np.array([np.where(signed, lower, np.maximum(lower, 0)), sums[1] + error[1]])


def meet(first: Floats, second: Floats) -> Floats:
    """The intersection of two bounds (2, …). An end that is NaN says nothing."""
    return np.array([np.fmax(first[0], second[0]), np.fmin(first[1], second[1])])


def union(parts: list[Floats]) -> Floats:
    """The least bounds (2, …) that hold all of `parts`."""
    stacked = np.array(parts)
    return np.array([stacked[:, 0].min(axis=0), stacked[:, 1].max(axis=0)])
