"""Many draws of one model as the compiled loops take them, and those loops."""

from dataclasses import dataclass, replace
from functools import cache
from typing import Any, Self

import numpy as np

from bayes_seir.arrays import Floats
from bayes_seir.dynamics.arithmetic import apply
from bayes_seir.dynamics.native import Compiled, Function
from bayes_seir.dynamics.scheme import CONSTANTS, Scheme
from bayes_seir.dynamics.stepping import Course, tape_width


@dataclass(frozen=True)
class Trajectories:
    """All that determines them but the steps. The arrays are C-ordered.

    Attributes:
        by_day: (days, `known_by_day`).
        starts: (draws, compartments), real or complex.
        table: (draws, rows, parameters), of the same type. The last row holds from then on.
    """

    scheme: Scheme
    first_day: int
    constants: Floats
    by_day: Floats
    starts: Floats
    table: Floats

    @property
    def days(self) -> int:
        return len(self.by_day)

    def of(self, draws: Any) -> Self:
        """The real parts of some of the draws."""
        starts, table = (np.ascontiguousarray(x[draws].real) for x in (self.starts, self.table))
        return replace(self, starts=starts, table=table)

    def row(self, draw: Any, day: Any) -> dict[str, Any]:
        """What formulas name, besides compartments and t. Both may be arrays."""
        equations, own = self.scheme.equations, np.minimum(day, self.table.shape[1] - 1)
        values = dict(zip(CONSTANTS, self.constants, strict=True))
        values |= zip(equations.parameters, self.table[draw, own].real.T, strict=True)
        return values | dict(zip(equations.known_by_day, self.by_day[day].T, strict=True))

    def states(self, steps: int) -> Floats:
        """(draws, days + 1, columns)."""
        arguments = self._arguments(steps)
        _forward(self.scheme, complex if np.iscomplexobj(self.table) else float)(*arguments)
        return arguments[-1]

    def gradient(self, steps: int, weights: Floats) -> tuple[Floats, Floats, Floats]:
        """The states, and the gradient of Σ `weights` · states in `starts` and in `table`."""
        *inputs, states = self._arguments(steps)
        weights = np.array(np.broadcast_to(weights, states.shape), dtype=float, order="C")
        tape = np.empty(self.days * steps * tape_width(self.scheme))
        d_starts, d_table = np.empty(self.starts.shape), np.zeros(self.table.shape)
        _backward(self.scheme)(*inputs, states, tape, weights, d_starts, d_table)
        return states, d_starts, d_table

    def _arguments(self, steps: int) -> list[Any]:
        draws, rows = self.table.shape[:2]
        states = np.empty((draws, self.days + 1, len(self.scheme.columns)), self.table.dtype)
        sizes = draws, self.days, self.first_day, steps, rows
        return [*sizes, self.starts, self.table, self.constants, self.by_day, states]


def _function(number: type, **more: Any) -> Function:
    sizes = dict.fromkeys(("draws", "days", "first_day", "steps", "rows"), int)
    inputs = {"initial": [number], "parameters": [number], "constants": [float], "by_day": [float]}
    return Function(**sizes, **inputs, states=[number], **more)


def _draw(code: Function, scheme: Scheme, k: Any) -> tuple[Course, list[Any], Any]:
    """The k-th draw's course and first state, and where its states begin."""
    _, days, first_day, steps, rows, initial, parameters, constants, by_day, *_ = code.arguments
    equations, count = scheme.equations, len(scheme.equations.compartments)
    own = parameters.at(k * rows * len(equations.parameters))

    def row(day: Any) -> dict[str, Any]:
        values = own.row(apply("min", day, rows - 1), equations.parameters)
        return values | constants.row(0, CONSTANTS) | by_day.row(day, equations.known_by_day)

    course = Course(code, scheme, days, first_day, steps, rows, row)
    start = initial.at(k * count).read(count) + [0.0] * len(scheme.counted)
    return course, start, k * (days + 1) * len(scheme.columns)


@cache
def _forward(scheme: Scheme, number: type) -> Compiled:
    code = _function(number)
    with code.loop(0, code.arguments[0]) as k:
        course, start, place = _draw(code, scheme, k)
        course.forward(start, code.arguments[-1].at(place))
    return code.compile()


@cache
def _backward(scheme: Scheme) -> Compiled:
    code = _function(float, tape=[float], weights=[float], d_initial=[float], d_table=[float])
    states, tape, weights, d_initial, d_table = code.arguments[-5:]
    count, width = len(scheme.equations.compartments), len(scheme.equations.parameters)
    with code.loop(0, code.arguments[0]) as k:
        course, start, place = _draw(code, scheme, k)
        course.forward(start, states.at(place), tape)
        own = d_table.at(k * course.rows * width)

        def add(day: Any, slopes: list[Any]) -> None:
            own.at(apply("min", day, course.rows - 1) * width).add(slopes)

        d_initial.at(k * count).write(course.backward(tape, weights.at(place), add)[:count])
    return code.compile()
