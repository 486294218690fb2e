"""A model's equations in one population: trajectories and their gradients, for many draws."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date
from typing import Any, Literal

import numpy as np

from bayes_seir.arrays import Floats, Ints
from bayes_seir.dynamics import accuracy
from bayes_seir.dynamics.equations import FEEDBACK, SETTINGS, Equations, shipped_equations
from bayes_seir.dynamics.groups import expanded
from bayes_seir.dynamics.schedule import PHASES, Schedule
from bayes_seir.dynamics.scheme import scheme_of
from bayes_seir.dynamics.trajectories import Trajectories
from bayes_seir.errors import InputError
from bayes_seir.limits import MAX_STEPS


@dataclass(frozen=True, init=False)
class System:
    """A model's equations, with everything in them that is not estimated.

    Attributes:
        kappa, alphas: The settings that the equations can name.
        eta, feedback: A flow with feedback is divided by 1 + η × that compartment.
        start: The date of t = 0, if there is one.
        inputs: The value of each input from t = 0 to 1, from 1 to 2 and so on, and the t of each
            date. The last value holds from then on.
    """

    equations: Equations = field(repr=False)
    population: float
    schedule: Schedule
    kappa: float
    eta: float
    feedback: Literal["I", "D"]
    alphas: tuple[float, ...]
    start: date | None
    inputs: Mapping[str, Sequence[float]] = field(repr=False, hash=False)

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
        inputs: Mapping[str, Sequence[float]] | None = None,
    ) -> None:
        """A shipped model may be given by name, first or as `kind`."""
        model = kind or equations or ""
        model = expanded(shipped_equations(model)) if isinstance(model, str) else model
        values = model, population, schedule or Schedule(), kappa, eta, feedback, alphas, start
        self.__dict__.update(zip(self.__dataclass_fields__, (*values, inputs or {}), strict=True))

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
        equations = self.equations
        columns = [np.eye(len(PHASES))[self.phases(days, first_day)]] * bool(equations.schedule)
        for name in (*equations.dates, *equations.inputs):
            if name not in self.inputs:
                raise InputError(f"{equations.name} needs the values of its input {name}.")
            columns.append(np.take(self.inputs[name], first_day + np.arange(days), mode="clip"))
        return np.ascontiguousarray(np.column_stack([np.empty((days, 0)), *columns]), dtype=float)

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
        complex step. Without `steps` a day, each draw is checked as `steps_needed` says.
        """
        paths = self.trajectories(parameters, initial, days, first_day, counted)
        if steps or not self.continuous:
            states = paths.states(steps or 1)
            for k in map(self.compartments.index, self.equations.rationed):
                states[..., k][states[..., k].real < 0] = 0  # By rounding.
        else:
            needed, states = accuracy.checked(paths)
            if np.iscomplexobj(paths.table):
                states = paths.states(2 * int(needed.max()))
        return states[0] if np.ndim(initial) == 1 else states

    def steps_needed(
        self,
        parameters: Mapping[str, Any],
        initial: Floats,
        days: int,
        first_day: int = 0,
        tolerance: float = accuracy.TOLERANCE,
        strict: bool = True,
    ) -> int:
        """Steps a day at which finer ones change no draw by `tolerance`; 1 in discrete time.

        The arguments are those of `simulate`. An `InputError` names the flow and the day if no
        affordable steps suffice for some draw, or a compartment falls below zero. Unless `strict`,
        such draws are passed over, as suits guesses that the data may never come near.
        """
        if not (strict or self.continuous):
            return 1
        paths = self.trajectories(parameters, initial, days, first_day, self.equations.counted)
        return int(accuracy.checked(paths, tolerance, strict)[0].max()) or MAX_STEPS

    def course(self, days: int, steps: int) -> Callable[[Floats, Floats], Floats]:
        """`simulate` from day 0 with the observed flows' totals, for a solver that calls it often.

        It takes first states, and `equations.parameters` as (draws, rows, …), both of one type.
        """
        scheme = scheme_of(self.equations, self.equations.counted)
        known = scheme, 0, self.constants, self.by_day(days)
        return lambda starts, table: Trajectories(*known, starts, table).states(steps)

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
        days = weights.shape[1] - 1
        steps = steps or 2 * self.steps_needed(parameters, initial, days, first_day, strict=False)
        paths = self.trajectories(parameters, initial, days, first_day, counted)
        states, d_starts, d_table = paths.gradient(steps, weights)
        by_name = zip(self.equations.parameters, np.moveaxis(d_table, 2, 0), strict=True)
        return states, d_starts, dict(by_name)

    def _given(self, parameters: Mapping[str, Any]) -> dict[str, Any]:
        """A value for each parameter of the flows, from its default if need be."""
        values = {}
        for name in self.equations.parameters:
            values[name] = parameters.get(name, self.equations.domain(name).default)
            if values[name] is None:
                raise InputError(f"{self.equations.name} needs a value of {name}.")
        return values

    def trajectories(
        self,
        parameters: Mapping[str, Any],
        initial: Floats,
        days: int,
        first_day: int,
        counted: Sequence[str],
    ) -> Trajectories:
        """The arguments of `simulate`, as the compiled loops take them."""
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
        scheme, by_day = scheme_of(self.equations, tuple(counted)), self.by_day(days, first_day)
        return Trajectories(scheme, first_day, self.constants, by_day, starts, table)


def _by_draw_and_day(value: Any, single: bool = False) -> Floats:
    array = np.asarray(value)
    if array.ndim == 2:
        return array
    return array.reshape(1, -1) if single else array.reshape(-1, 1)
