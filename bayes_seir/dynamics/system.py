"""A model's equations in one population: trajectories and their gradients, for many draws."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date
from functools import cache, partial
from typing import Any, Literal

import numpy as np

from bayes_seir.arrays import Floats, Ints
from bayes_seir.dynamics.arithmetic import apply
from bayes_seir.dynamics.equations import FEEDBACK, SETTINGS, Equations, shipped_equations
from bayes_seir.dynamics.expressions import evaluate
from bayes_seir.dynamics.native import Compiled, Function
from bayes_seir.dynamics.schedule import PHASES, Schedule
from bayes_seir.dynamics.scheme import CONSTANTS, Scheme, scheme_of
from bayes_seir.dynamics.stepping import Course, tape_width
from bayes_seir.errors import InputError
from bayes_seir.limits import MAX_STEPS


@dataclass(frozen=True, init=False)
class System:
    """A model's equations, with everything in them that is not estimated.

    Attributes:
        kappa, alphas: The settings that the equations can name.
        eta, feedback: A flow with feedback is divided by 1 + η × that compartment.
        start: The date of t = 0, if there is one.
    """

    equations: Equations = field(repr=False)
    population: float
    schedule: Schedule
    kappa: float
    eta: float
    feedback: Literal["I", "D"]
    alphas: tuple[float, ...]
    start: date | None

    def __init__(
        self,
        equations: Equations | str | None = None,
        population: float = 1.0,
        schedule: Schedule | None = None,
        kappa: float = 0.0,
        eta: float = 0.0,
        feedback: Literal["I", "D"] = "I",
        alphas: tuple[float, ...] = (1.0, 1.0, 1.0),
        kind: str | None = None,
        start: date | None = None,
    ) -> None:
        """A shipped model may be given by name, first or as `kind`."""
        model = kind or equations or ""
        model = shipped_equations(model) if isinstance(model, str) else model
        values = model, population, schedule or Schedule(), kappa, eta, feedback, alphas, start
        self.__dict__.update(zip(self.__dataclass_fields__, values, strict=True))

    @property
    def kind(self) -> str:
        return self.equations.kind

    @property
    def continuous(self) -> bool:
        return self.equations.continuous

    @property
    def compartments(self) -> tuple[str, ...]:
        return self.equations.compartments

    @property
    def known(self) -> dict[str, float]:
        """N, and the settings that the equations name."""
        settings = dict(zip(SETTINGS, (self.kappa, *self.alphas), strict=True))
        return {"N": float(self.population)} | {n: settings[n] for n in self.equations.settings}

    @property
    def constants(self) -> Floats:
        """The values of `CONSTANTS`."""
        etas = [self.eta * (name == self.feedback) for name in FEEDBACK]
        return np.array([self.population, self.kappa, *self.alphas, *etas], dtype=float)

    def phases(self, days: int, first_day: int = 0) -> Ints:
        """Each day's index into `PHASES`; 0 in a model with no schedule."""
        if not self.equations.schedule:
            return np.zeros(days, dtype=np.int64)
        return np.array(self.schedule.phases(days, first_day), dtype=np.int64)

    def by_day(self, days: int, first_day: int = 0) -> Floats:
        """(days, `equations.known_by_day`): the values that hold from each day to the next."""
        count = len(self.equations.known_by_day)
        return np.eye(len(PHASES), count)[self.phases(days, first_day)]

    def simulate(
        self,
        parameters: Mapping[str, Any],
        initial: Floats,
        days: int,
        first_day: int = 0,
        steps: int | None = None,
        counted: Sequence[str] = (),
    ) -> Floats:
        """States from `first_day` to `first_day + days`, and the totals of `counted` flows after.

        With `initial` of shape (compartments,) the result is (days + 1, columns), and a parameter
        is a number or one value a day, the last of which holds from then on. With (draws,
        compartments) it has a leading axis of draws, and a parameter is a number, (draws,) or
        (draws, days). Imaginary parts are carried to first order, which gives derivatives by
        complex step. `steps` a day default to enough for these parameters.
        """
        scheme = scheme_of(self.equations, tuple(counted))
        sizes, starts, table = self._arranged(parameters, initial, days, first_day, steps)
        states = np.empty((len(starts), days + 1, len(scheme.columns)), dtype=table.dtype)
        kernel = _forward(scheme, complex if np.iscomplexobj(table) else float)
        kernel(*sizes, starts, table, self.constants, self.by_day(days, first_day), states)
        return states[0] if np.ndim(initial) == 1 else states

    def course(self, days: int, steps: int) -> Callable[[Floats, Floats], Floats]:
        """`simulate` from day 0 with the observed flows' totals, for a solver that calls it often.

        It takes first states and `equations.parameters`, as C-ordered (draws, …) of one type.
        """
        scheme = scheme_of(self.equations, self.equations.counted)
        inputs = self.constants, self.by_day(days)
        return partial(_course, scheme, days, steps, inputs)

    def gradient(
        self,
        parameters: Mapping[str, Any],
        initial: Floats,
        weights: Floats,
        first_day: int = 0,
        steps: int | None = None,
        counted: Sequence[str] = (),
    ) -> tuple[Floats, Floats, dict[str, Floats]]:
        """The states, and the gradient of each draw's Σ `weights` · states.

        `weights` is (draws, days + 1, columns). The gradient is in `initial`, and in each parameter
        as (draws, rows), where `rows` is the most days that any parameter is given for.
        """
        scheme, days = scheme_of(self.equations, tuple(counted)), weights.shape[1] - 1
        sizes, starts, table = self._arranged(parameters, initial, days, first_day, steps)
        states = np.empty((len(starts), days + 1, len(scheme.columns)))
        weights = np.array(np.broadcast_to(weights, states.shape), dtype=float, order="C")
        tape = np.empty(days * sizes[3] * tape_width(scheme))
        d_starts, d_table = np.empty(starts.shape), np.zeros(table.shape)
        inputs = starts, table, self.constants, self.by_day(days, first_day)
        _backward(scheme)(*sizes, *inputs, states, tape, weights, d_starts, d_table)
        by_name = zip(self.equations.parameters, np.moveaxis(d_table, 2, 0), strict=True)
        return states, d_starts, dict(by_name)

    def steps_per_day(
        self, parameters: Mapping[str, Any], days: int, first_day: int = 0, fineness: float = 1.0
    ) -> int:
        """Enough steps for a relative error of 1e-5 at any of these values; 1 in discrete time.

        They are sized for the fastest eigenvalue while nobody is infected, the fastest rate with
        everyone in one compartment, and the fastest wave.
        """
        if not self.continuous:
            return 1
        scheme, count = scheme_of(self.equations), len(self.compartments)
        # The axes are: where everyone is, time, the phase, and the parameters' own two.
        values = dict(zip(CONSTANTS, self.constants, strict=True))
        values |= {
            name: np.real(_by_draw_and_day(x)) for name, x in self._given(parameters).items()
        }
        for phase, row in zip(PHASES, np.eye(len(PHASES)), strict=True):
            values[f"in {phase}"] = row[:, None, None]
        known = dict(
            zip(scheme.coefficients, evaluate(scheme.coefficients.values(), values), strict=True)
        )
        known["t"] = first_day + days * np.linspace(0, 1, 8).reshape(-1, 1, 1, 1)
        known |= dict.fromkeys(scheme.turning, np.resize([1.0, -1.0], 8).reshape(-1, 1, 1, 1))
        corners = self.population * np.eye(count)

        def greatest(formulas: Any, state: Any) -> Floats:
            sizes = evaluate(formulas, known | dict(zip(self.compartments, state, strict=True)))
            return np.array([np.abs(x).max(where=np.isfinite(x), initial=0) for x in sizes])

        entries = [entry for row in scheme.jacobian for entry in row]
        jacobian = greatest(entries, corners[0]).reshape(count, count) * (1 - 2 * np.eye(count))
        per_head = [
            scheme.rates[name] for name, flow in self.equations.flows.items() if flow.source
        ]
        drain = greatest(per_head, corners.reshape(count, count, 1, 1, 1, 1)).max(initial=0)
        wave = max((np.abs(known[frequency]).max() for frequency, _ in scheme.waves), default=0)
        decay = np.abs(np.linalg.eigvals(jacobian)).max()
        needed = fineness * max(decay / 0.3, drain / 0.6, np.nan_to_num(wave) / 0.3)
        return max(1, math.ceil(min(needed, MAX_STEPS)))

    def _given(self, parameters: Mapping[str, Any]) -> dict[str, Any]:
        """A value for each parameter of the flows, from its default if need be."""
        values = {}
        for name in self.equations.parameters:
            values[name] = parameters.get(name, self.equations.domain(name).default)
            if values[name] is None:
                raise InputError(f"{self.equations.name} needs a value of {name}.")
        return values

    def _arranged(
        self, parameters: Mapping[str, Any], initial: Floats, days: int, first_day: int, steps: Any
    ) -> tuple[tuple[int, ...], Floats, Floats]:
        """The kernels' sizes, first states, and parameters (draws, rows, parameters)."""
        single = np.ndim(initial) == 1
        values = {n: _by_draw_and_day(x, single) for n, x in self._given(parameters).items()}
        dtype = complex if any(map(np.iscomplexobj, [initial, *values.values()])) else float
        starts = np.array(np.atleast_2d(initial), dtype=dtype, order="C")
        if starts.shape[1:] != (len(self.compartments),) or days < 0:
            raise InputError(
                f"A trajectory needs days, and a start for {', '.join(self.compartments)}."
            )
        rows = max(min(days, max((x.shape[1] for x in values.values()), default=1)), 1)
        table: Floats = np.empty((len(starts), rows, len(values)), dtype=dtype)
        for k, value in enumerate(values.values()):
            given = min(value.shape[1], rows)
            table[:, :given, k], table[:, given:, k] = value[:, :given], value[:, -1:]
        steps = steps or self.steps_per_day(values, days, first_day)
        return (len(starts), days, first_day, steps, rows), starts, table


def _course(
    scheme: Scheme, days: int, steps: int, inputs: tuple[Any, ...], starts: Floats, table: Floats
) -> Floats:
    states = np.empty((len(starts), days + 1, len(scheme.columns)), dtype=table.dtype)
    kernel = _forward(scheme, complex if np.iscomplexobj(table) else float)
    kernel(len(starts), days, 0, steps, 1, starts, table, *inputs, states)
    return states


def _by_draw_and_day(value: Any, single: bool = False) -> Floats:
    array = np.asarray(value)
    if array.ndim == 2:
        return array
    return array.reshape(1, -1) if single else array.reshape(-1, 1)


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
