"""Single intervals: reading them, checking them, and spreading them over days."""

import math
from collections.abc import Collection, Iterable, Mapping
from fractions import Fraction
from typing import Any

import numpy as np

from bayes_seir.arrays import Floats
from bayes_seir.dynamics.equations import Equations
from bayes_seir.dynamics.expressions import evaluate
from bayes_seir.dynamics.groups import in_each
from bayes_seir.dynamics.system import System
from bayes_seir.errors import InputError, did_you_mean

Interval = tuple[Any, Any]
"""(lower, upper), each a number or one value a day."""

LARGEST = 1e15
"""Far above any real rate or population, and low enough that no rounding argument overflows."""


def checked(
    name: str, interval: Any, least: float = 0.0, most: float = LARGEST, constant: bool = False
) -> Interval:
    """The interval as floats or read-only arrays, or an `InputError` that names it."""
    subject = f"The interval for {name}"
    least, most = max(least, -LARGEST), min(most, LARGEST)
    # A short cut for the usual case, since searches build thousands of intervals.
    match interval:
        case (float() as start, float() as end) if least <= start <= end <= most:
            return float(start), float(end)
    try:
        lower, upper = (np.array(end, dtype=float) for end in interval)
    except (TypeError, ValueError):
        raise InputError(f"{subject} must be a pair (lower, upper), not {interval!r}.") from None
    if max(lower.ndim, upper.ndim) > (0 if constant else 1) or not (lower.size and upper.size):
        raise InputError(
            f"{subject} takes a number{'' if constant else ' or one a day'} at each end."
        )

    days = max(lower.size, upper.size)
    low, high = by_day(lower, days), by_day(upper, days)
    large = f"is too large. Keep its size within {most:g}"
    small = f"is {'too small' if least else 'negative'}. Start it at {least:g} or above"
    for wrong, reason in (
        (~(np.isfinite(low) & np.isfinite(high)), "is not finite. Give two numbers"),
        (low > high, "is reversed. Give the lower end first"),
        (low < least, large if least == -most else small),
        (high > most, large),
    ):
        if wrong.any():
            day = int(wrong.argmax())
            when = f" on its day {day}" if days > 1 else ""
            raise InputError(f"{subject}, [{low[day]:g}, {high[day]:g}]{when}, {reason}.")
    lower.flags.writeable = upper.flags.writeable = False
    return (lower if lower.ndim else float(lower)), (upper if upper.ndim else float(upper))


def check_names(
    given: Collection[str], required: tuple[str, ...], optional: tuple[str, ...], subject: str
) -> None:
    for name in given:
        if name not in required + optional:
            known = ", ".join(dict.fromkeys(required + optional))
            hint = did_you_mean(name, required + optional) or f" It has {known}."
            raise InputError(f"{subject} has no {name!r}.{hint}")
    if missing := [name for name in required if name not in given]:
        raise InputError(f"{subject} needs an interval for {', '.join(missing)}.")


def check_given(names: Collection[str], equations: Equations, twins: tuple[str, ...]) -> None:
    """That a user's intervals are for parameters or compartments."""
    names = in_each(equations, dict.fromkeys(names))
    for name in filter(equations.derived.__contains__, names):
        parts = ", ".join(equations.parameters_in([equations.formulas[f"derived.{name}"]]))
        raise InputError(f"{name} is derived, so it takes no interval. Give one for {parts}.")
    known = (*equations.all_parameters, *twins, *equations.compartments)
    check_names(names, (), known, f"A box for {equations.name}")


def remainders(system: System, initial: Mapping[str, Interval]) -> dict[str, Interval]:
    """What the other compartments' intervals leave for the first, in each group."""
    groups = system.equations.communities
    sizes = evaluate(groups.values(), {"N": float(system.population)})
    return {
        first: remainder(size, [initial[name] for name in others])
        for (first, *others), size in zip(groups, sizes, strict=True)
    }


def remainder(population: float, others: Iterable[Interval]) -> Interval:
    """What some intervals leave of a population, with room for rounding."""
    least, most = (math.fsum(ends) for ends in zip((0, 0), *others, strict=True))
    room = 4 * math.ulp(population)
    ends = population - most - room, population - least + room
    lower, upper = (min(max(end, 0.0), population) for end in ends)
    return lower, upper


def by_day(values: Any, days: int) -> Floats:
    """The last axis of `values` cut to `days`, or stretched by holding its last value."""
    if isinstance(values, float):
        return np.full(days, values)
    values = np.atleast_1d(values)
    return values[..., np.minimum(np.arange(days), values.shape[-1] - 1)]


def from_day(parameters: Mapping[str, Any], day: int) -> dict[str, Any]:
    """From `day` on, for one course's parameters that are each a number or a value a day."""
    return {n: x[min(day, len(x) - 1) :] if np.ndim(x) else x for n, x in parameters.items()}


def daily_product(first: Floats, second: Floats) -> Floats:
    """The product of two arrays (draws or 1, days or 1) that may cover different spans."""
    days = max(first.shape[1], second.shape[1])
    return by_day(first, days) * by_day(second, days)


def nearest_turn(angles: Floats, centre: float) -> Floats:
    """The angles moved by whole turns to within π of `centre`."""
    return angles - 2 * np.pi * np.round((angles - centre) / (2 * np.pi))


def parse_intervals(texts: Mapping[str, str]) -> dict[str, Interval]:
    """Texts such as "0.1:0.2" or "1/12:1/2", by name, as intervals."""
    intervals = {}
    for name, text in texts.items():
        try:
            lower, upper = (float(Fraction(end) if "/" in end else end) for end in text.split(":"))
        except (ValueError, ArithmeticError):
            raise InputError(
                f"The interval for {name} must be LO:HI, as 0.1:0.2 or 1/12:1/2, not {text!r}."
            ) from None
        # Which may be negative depends on the model, so the box checks that.
        intervals[name] = checked(name, (lower, upper), -LARGEST)
    return intervals
