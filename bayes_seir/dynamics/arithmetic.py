"""The operations that a model's expressions may use, on any kind of number.

Arrays, symbols, intervals, dual numbers and machine registers all go through `apply`, so one
expression gives values, ranges, derivatives and compiled code.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

FUNCTIONS = ("exp", "log", "sqrt", "sin", "cos", "min", "max")

_ON_ARRAYS: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.true_divide,
    "**": np.power,
    "<": lambda a, b: np.less(np.real(a), np.real(b)) * 1.0,
    "after": lambda a, t: np.less_equal(np.real(a), np.real(t)) * 1.0,
    "min": np.minimum,
    "max": np.maximum,
    "gammainc": lambda shape, x: _gammainc(shape, x),
    **{name: getattr(np, name) for name in FUNCTIONS[:5]},
}

# For each operation, its derivative in each argument, given the result and the arguments.
PARTIALS: dict[str, tuple[Callable[..., Any], ...]] = {
    "+": (lambda y, a, b: 1.0, lambda y, a, b: 1.0),
    "-": (lambda y, a, b: 1.0, lambda y, a, b: -1.0),
    "*": (lambda y, a, b: b, lambda y, a, b: a),
    "/": (lambda y, a, b: 1.0 / b, lambda y, a, b: -y * (1.0 / b)),
    "**": (
        lambda y, a, b: b * a ** (b - 1.0),
        lambda y, a, b: y * apply("log", apply("max", a, 1e-300)),
    ),
    "<": (lambda y, a, b: 0.0, lambda y, a, b: 0.0),
    "after": (lambda y, a, t: 0.0, lambda y, a, t: 0.0),
    "min": (lambda y, a, b: 1.0 - apply("<", b, a), lambda y, a, b: apply("<", b, a)),
    "max": (lambda y, a, b: 1.0 - apply("<", a, b), lambda y, a, b: apply("<", a, b)),
    "gammainc": (lambda y, shape, x: 0.0, lambda y, shape, x: _gamma_density(shape, x)),
    "exp": (lambda y, a: y,),
    "log": (lambda y, a: 1.0 / a,),
    "sqrt": (lambda y, a: 0.5 / y,),
    "sin": (lambda y, a: apply("cos", a),),
    "cos": (lambda y, a: -apply("sin", a),),
}


def apply(operation: str, *arguments: Any) -> Any:
    """`operation` on numbers, arrays or `Quantity`s. `<` and `after` give 1 or 0."""
    kinds = [type(argument) for argument in arguments if isinstance(argument, Quantity)]
    if not kinds:
        with np.errstate(all="ignore"):
            result = _ON_ARRAYS[operation](*arguments)
        return result.item() if isinstance(result, np.generic) else result
    first, last = (x if isinstance(x, int | float) else None for x in (arguments[0], arguments[-1]))
    if (operation, last) in (("+", 0), ("-", 0), ("*", 1), ("/", 1), ("**", 1)):
        return arguments[0]
    if (operation, first) in (("+", 0), ("*", 1)):
        return arguments[1]
    if (operation, first) == ("/", 0):
        return 0.0
    if operation == "*" and 0 in (first, last):
        return 0 if isinstance(first if last is None else last, int) else 0.0
    return (Dual if Dual in kinds else kinds[0]).compute(operation, *arguments)


def _gammainc(shape: float, x: Any) -> Any:
    """The gamma distribution's CDF, for a constant shape, with imaginary parts to first order."""
    from scipy.special import gammainc

    value = gammainc(shape, np.real(x))
    return value + 1j * np.imag(x) * _gamma_density(shape, x.real) if np.iscomplexobj(x) else value


def _gamma_density(shape: float, x: Any) -> Any:
    return apply("exp", (shape - 1.0) * apply("log", x) - x - math.lgamma(shape))


def _operator(operation: str) -> tuple[Any, Any]:
    return (lambda a, b: apply(operation, a, b)), (lambda a, b: apply(operation, b, a))


class Quantity:
    """A kind of number. It defines `compute`, and gets Python's operators."""

    __array_ufunc__ = None

    @classmethod
    def compute(cls, operation: str, *arguments: Any) -> Any:
        raise NotImplementedError

    __add__, __radd__ = _operator("+")
    __sub__, __rsub__ = _operator("-")
    __mul__, __rmul__ = _operator("*")
    __truediv__, __rtruediv__ = _operator("/")
    __pow__, __rpow__ = _operator("**")

    def __neg__(self) -> Any:
        return apply("*", -1.0, self)


class Dual(Quantity):
    """A value, and its derivative in one direction."""

    def __init__(self, value: Any, slope: Any) -> None:
        self.value, self.slope = value, slope

    @classmethod
    def compute(cls, operation: str, *arguments: Any) -> Dual:
        values = [x.value if isinstance(x, Dual) else x for x in arguments]
        result = apply(operation, *values)
        pairs = zip(PARTIALS[operation], arguments, strict=True)
        slopes = (rule(result, *values) * x.slope for rule, x in pairs if isinstance(x, Dual))
        return Dual(result, sum(slopes))
