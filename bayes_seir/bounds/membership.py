"""Whether draws lie in a box."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from bayes_seir.arrays import Floats
from bayes_seir.bounds.forms import form_of
from bayes_seir.bounds.intervals import by_day, daily_product, nearest_turn
from bayes_seir.bounds.rounding import TOTAL_TOLERANCE
from bayes_seir.dynamics.expressions import evaluate
from bayes_seir.dynamics.system import System
from bayes_seir.errors import InputError

if TYPE_CHECKING:
    from bayes_seir.bounds.box import Box


def inside(
    box: Box,
    parameters: Mapping[str, Any],
    initial: Floats,
    days: int | None = None,
    untested: Collection[str] = (),
) -> np.ndarray:
    """`Box.contains`, with the `untested` parameters and compartments free."""
    states, (lower, upper) = np.atleast_2d(initial), box.initial_ends
    free = [name in untested for name in box.initial]
    found = ((lower <= states) & (states <= upper) | free).all(axis=1)
    if box.adds_up:
        found &= np.isclose(states.sum(axis=1), box.system.population, rtol=TOTAL_TOLERANCE, atol=0)
    values = by_draw(box.system, parameters, np.ndim(initial) == 1)
    sizes = [np.size(end) for ends in box.parameters.values() for end in ends]
    span = days or max([1, *sizes, *(value.shape[1] for value in values.values())])
    for name, value, ends in _comparisons(box, values, span, every_phase=not days):
        if value.shape[1] == 1:
            ends = np.array([[ends[0].max()], [ends[1].min()]])
        found &= ((ends[0] <= value) & (value <= ends[1])).all(axis=1) | (name in untested)
    return found if np.ndim(initial) == 2 else found[0]


def by_draw(
    system: System, parameters: Mapping[str, Any], single: bool = False
) -> dict[str, Floats]:
    """The flows' parameters, and those of the shares that are given, as (draws or 1, days or 1)."""
    equations, values = system.equations, {}
    for name in (
        *equations.parameters,
        *filter(parameters.__contains__, form_of(equations).shares),
    ):
        if (given := parameters.get(name, equations.domain(name).default)) is None:
            raise InputError(f"{equations.name} needs a value of {name}.")
        value = np.asarray(given, dtype=float)
        values[name] = value if value.ndim == 2 else value.reshape((1, -1) if single else (-1, 1))
    return values


def frequency_of(system: System, offset: str, values: Mapping[str, Floats]) -> Floats:
    """Radians a day, for each draw, of the angle that has this `offset`."""
    formula = form_of(system.equations).offsets[offset]
    return np.atleast_2d(evaluate([formula], system.known | dict(values))[0])


def _comparisons(
    box: Box, values: dict[str, Floats], days: int, every_phase: bool
) -> Iterator[tuple[str, Floats, Floats]]:
    """Values (draws or 1, days or 1) with the ends (2, days) that they must keep to."""
    form, schedule = box.form, box.system.equations.schedule
    for name, used in box.in_use(days).items():
        own = schedule[form.twins[name][0]][form.twins[name][1]] if name in form.twins else name
        if name == form.scale or own not in values:
            continue
        value, ends, used = values[own], box.daily(name, days), used | every_phase
        if form.scale and own in form.phased:
            value, ends = (
                daily_product(values[form.scale], value),
                ends * box.daily(form.scale, days),
            )
        elif name in form.offsets:
            turned = frequency_of(box.system, name, values) * box.phase_day
            value = nearest_turn(value + turned, ends.mean())
        if used.any():
            yield (
                name,
                value if value.shape[1] == 1 else by_day(value, days)[:, used],
                ends[:, used],
            )
