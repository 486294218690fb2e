"""Interval arithmetic: every value that an expression can take while its names stay in ranges."""

from __future__ import annotations

from typing import Any, Self

import numpy as np

from bayes_seir.dynamics.arithmetic import Quantity


class Range(Quantity):
    """From `lower` to `upper`, each a number or an array. NaN means that it may be undefined.

    Ends are rounded to the nearest. A proof needs a subclass that moves them outward.
    """

    def __init__(self, lower: Any, upper: Any) -> None:
        self.lower, self.upper = np.asarray(lower, dtype=float), np.asarray(upper, dtype=float)

    @classmethod
    def of(cls, value: Any) -> Self:
        return value if isinstance(value, cls) else cls(value, value)

    @classmethod
    def compute(cls, operation: str, *arguments: Any) -> Self:
        a, b = cls.of(arguments[0]), cls.of(arguments[-1])
        with np.errstate(all="ignore"):
            lower, upper = _ends(operation, a, b)
        undefined = np.isnan(a.lower) | np.isnan(a.upper) | np.isnan(b.lower) | np.isnan(b.upper)
        return cls(np.where(undefined, np.nan, lower), np.where(undefined, np.nan, upper))


def _ends(operation: str, a: Range, b: Range) -> tuple[Any, Any]:
    match operation:
        case "+":
            return a.lower + b.lower, a.upper + b.upper
        case "-":
            return a.lower - b.upper, a.upper - b.lower
        case "*":
            return _corners(np.multiply, a, b)
        case "/":
            # An end of 0 is approached from within.
            lower, upper = _corners(np.divide, a, Range(b.lower + 0.0, -(0.0 - b.upper)))
            through = (b.lower < 0) & (b.upper > 0)
            return np.where(through, -np.inf, lower), np.where(through, np.inf, upper)
        case "**":
            return _power(a, b)
        case "min" | "max":
            choose = np.minimum if operation == "min" else np.maximum
            return choose(a.lower, b.lower), choose(a.upper, b.upper)
        case "<":
            return a.upper < b.lower, a.lower < b.upper
        case "after":
            # A stretch of time leaves out its last moment, which belongs to the next one.
            return a.upper <= b.lower, (a.lower < b.upper) | (a.lower <= b.lower)
        case "sin" | "cos":
            return _wave(getattr(np, operation), np.pi / 2 * (operation == "sin"), a)
    rising = getattr(np, operation)
    return rising(a.lower), rising(a.upper)


def _corners(function: Any, a: Range, b: Range) -> tuple[Any, Any]:
    """0 × ∞ and the like count as 0, since the other corners hold their limits."""
    values = [function(x, y) for x in (a.lower, a.upper) for y in (b.lower, b.upper)]
    stacked = np.stack(np.broadcast_arrays(*values))
    stacked = np.where(np.isnan(stacked), 0.0, stacked)
    return stacked.min(axis=0), stacked.max(axis=0)


def _power(a: Range, b: Range) -> tuple[Any, Any]:
    lower, upper = _corners(np.power, a, b)
    whole = (b.lower == b.upper) & (b.lower % 1 == 0)
    through = (a.lower < 0) & (a.upper >= 0)
    lower = np.where(through & (b.lower > 0), np.minimum(lower, 0), lower)
    undefined = (a.lower < 0) & (~whole | (through & (b.lower < 0)))
    return np.where(undefined, np.nan, lower), np.where(undefined, np.nan, upper)


def _wave(function: Any, crest: float, angle: Range) -> tuple[Any, Any]:
    def passes(place: float) -> Any:
        turns = (angle.lower - place) / (2 * np.pi), (angle.upper - place) / (2 * np.pi)
        room = 1e-13 * (1 + np.abs(turns[0]) + np.abs(turns[1]))
        return np.ceil(turns[0] - room) <= turns[1] + room

    ends = function(angle.lower), function(angle.upper)
    return (
        np.where(passes(crest - np.pi), -1.0, np.minimum(*ends)),
        np.where(passes(crest), 1.0, np.maximum(*ends)),
    )
