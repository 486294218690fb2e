"""A set of models: an interval for each parameter and for each initial compartment."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from bayes_seir.arrays import Floats, Ints
from bayes_seir.bounds.boxes.delta import Around
from bayes_seir.bounds.boxes.delta import Estimate as Estimate
from bayes_seir.bounds.boxes.delta import start_of as start_of
from bayes_seir.bounds.boxes.forms import Form, form_of, with_twins
from bayes_seir.bounds.boxes.intervals import (
    Interval,
    by_day,
    check_names,
    checked,
    daily_product,
    nearest_turn,
)
from bayes_seir.bounds.rounding import TOTAL_TOLERANCE
from bayes_seir.bounds.tube import Tube
from bayes_seir.dynamics.equations import Equations
from bayes_seir.dynamics.expressions import evaluate
from bayes_seir.dynamics.schedule import PHASES
from bayes_seir.dynamics.system import System
from bayes_seir.errors import InputError

if TYPE_CHECKING:
    from bayes_seir.study.setup import Setup


@dataclass(frozen=True, eq=False)
class Box:
    """Every trajectory of `system` that starts in `initial` and keeps to `parameters`.

    A parameter may move freely inside its interval, from day to day or, in continuous time, from
    moment to moment. Only those in the angle of a sine or cosine of t are constants, unless the
    box says that all are `constant`.

    Attributes:
        parameters: (lower, upper) for each parameter of the flows, and for those of any
            observation's share. An end is a number, or one value a day from `first_day` on, the
            last of which holds from then on. `Form.twins` may be given too. An interval for
            any other parameter is only recorded: `initial` alone sets the first state.
        initial: (lower, upper) for each compartment on `first_day`, in people. See `adds_up`.
        phase_day: The day on which an angle equals its offset; the model's own is 0. Far from day
            0, the angle on a nearby day is known much better than frequency and offset are apart.
        past: For an observation with a delay or of a total, if `first_day` is above 0: its level or
            new count on each day from 0 to `first_day`, before the share and the delay.
        tube: With one, the box holds only those trajectories that are in it too. It is cut to the
            draws of this very box, and might hold none of another, so `replace` leaves it out.
    """

    system: System
    parameters: Mapping[str, Interval]
    initial: Mapping[str, Interval]
    first_day: int = 0
    phase_day: int = 0
    past: Mapping[str, Interval] = field(default_factory=dict)
    constant: bool = False
    tube: Tube | None = field(default=None, init=False)

    def __post_init__(self) -> None:
        system, equations, form = self.system, self.system.equations, self.form
        for name in ("population", "kappa", "eta"):
            checked(name, (float(getattr(system, name)),) * 2)
        kappa, eta = (
            system.kappa * ("kappa" in equations.settings),
            system.eta * equations.has_feedback,
        )
        if (kappa, eta) != (system.kappa, system.eta):
            object.__setattr__(self, "system", replace(system, kappa=kappa, eta=eta))
        if self.constant and equations.drift:
            raise InputError(
                f"In {equations.name}, {', '.join(equations.drift)} drifts, so its parameters are "
                "not constant. Leave out --constant, or take [drift] out of the model."
            )
        defaults = {name: equations.domain(name).default for name in equations.parameters}
        given = {n: (x, x) for n, x in defaults.items() if x is not None} | dict(self.parameters)
        optional = (*form.twins, *equations.all_parameters)
        check_names(given, equations.parameters, optional, f"A box for {equations.name}")
        check_names(self.initial, equations.compartments, (), "The initial state of a box")
        check_names(self.past, (), tuple(equations.observe), "The past of a box")
        names = [n for n in dict.fromkeys((*equations.parameters, *optional)) if n in given]
        fields = {
            "parameters": {
                n: checked(n, given[n], *form.limits(n), self.constant or form.is_steady(n))
                for n in names
            },
            "initial": {n: checked(n, self.initial[n], constant=True) for n in system.compartments},
            "past": {name: checked(name, ends) for name, ends in self.past.items()},
        }
        for name, intervals in fields.items():
            object.__setattr__(self, name, MappingProxyType(intervals))
        least, most = (math.fsum(ends) for ends in self.initial_ends)
        population, first = system.population, system.compartments[0]
        if self.adds_up and max(least - population, population - most) > 4 * math.ulp(population):
            raise InputError(
                f"The intervals for {', '.join(system.compartments)} add up to between "
                f"{least:,.1f} and {most:,.1f}, which leaves out the population of "
                f"{population:,.0f}. Widen {first}, or change the others."
            )

    def __reduce__(self) -> tuple[Any, ...]:
        days = self.first_day, self.phase_day
        intervals = dict(self.parameters), dict(self.initial)
        given = self.system, *intervals, *days, dict(self.past), self.constant
        return Box, given, {"tube": self.tube}

    def cut_to(self, tube: Tube) -> Box:
        box = replace(self)
        object.__setattr__(box, "tube", tube)
        return box

    @property
    def form(self) -> Form:
        return form_of(self.system.equations)

    @cached_property
    def equations(self) -> Equations:
        """The system's, with each twin that has an interval as a parameter of its own."""
        twins = tuple(name for name in self.form.twins if name in self.parameters)
        return with_twins(self.system.equations, twins)

    @property
    def adds_up(self) -> bool:
        """Whether the initial compartments add up to N: not after births or exits."""
        return self.form.conserved or self.first_day == 0

    @property
    def initial_ends(self) -> Floats:
        """The lower and the upper initial state, (2, compartments)."""
        return np.array(list(self.initial.values())).T.copy()

    @property
    def central_state(self) -> Floats:
        """The initial state that lies equally far along every interval, and adds up if need be."""
        low, high = self.initial_ends
        along = (self.system.population - low.sum()) / ((high - low).sum() or 1)
        return np.clip(low + (along if self.adds_up else 0.5) * (high - low), low, high)

    def daily(self, name: str, days: int) -> Floats:
        """A parameter's lower and upper end on each of `days` days, (2, days)."""
        return np.array([by_day(end, days) for end in self.parameters[name]])

    def phases(self, days: int) -> Ints:
        return self.system.phases(days, self.first_day)

    def in_use(self, days: int) -> dict[str, np.ndarray]:
        """For each parameter of the flows and the shares, the days on which it acts."""
        equations, phases = self.equations, self.phases(days)
        names = [
            name for name in (*equations.parameters, *self.form.shares) if name in self.parameters
        ]
        used = {name: np.full(days, name not in form_of(equations).phased) for name in names}
        for parameters in equations.schedule.values():
            for k, phase in enumerate(PHASES):
                if parameters[phase] in used:
                    used[parameters[phase]] |= phases == k
        return used

    def contains(
        self,
        parameters: Mapping[str, Any],
        initial: Floats,
        days: int | None = None,
        untested: Collection[str] = (),
    ) -> np.ndarray:
        """Whether each draw is in the box, and so bound by its enclosures.

        `initial` is (draws, compartments) or (compartments,), and `parameters` are as
        `System.simulate` takes them. Where only the products of a parameter and the contacts reach
        the equations, those are what is tested. With `days`, what they never use is not tested;
        nor are the parameters and compartments in `untested`.
        """
        states, (lower, upper) = np.atleast_2d(initial), self.initial_ends
        free = [name in untested for name in self.initial]
        found = ((lower <= states) & (states <= upper) | free).all(axis=1)
        if self.adds_up:
            found &= np.isclose(
                states.sum(axis=1), self.system.population, rtol=TOTAL_TOLERANCE, atol=0
            )
        values = by_draw(self.system, parameters, np.ndim(initial) == 1)
        sizes = [np.size(end) for ends in self.parameters.values() for end in ends]
        span = days or max([1, *sizes, *(value.shape[1] for value in values.values())])
        for name, value, ends in _comparisons(self, values, span, every_phase=not days):
            if value.shape[1] == 1:
                ends = np.array([[ends[0].max()], [ends[1].min()]])
            kept = (ends[0] <= value) & (value <= ends[1])
            kept &= (value == value[:, :1]) | (not self.constant)
            found &= kept.all(axis=1) | (name in untested)
        if self.tube:
            found &= self.tube.holds(self.system, self.first_day, values, states)
        return found if np.ndim(initial) == 2 else found[0]

    def to_json(self) -> dict[str, Any]:
        """The box in lists, numbers and text."""
        system, schedule, equations = self.system, self.system.schedule, self.system.equations

        def listed(intervals: Mapping[str, Interval]) -> dict[str, Any]:
            return {n: [np.asarray(end).tolist() for end in ends] for n, ends in intervals.items()}

        tube = self.tube and {
            "through": int(self.first_day + self.tube.days),
            "note": "The bounds are those of a part of these intervals, and not of all of them.",
        }
        own = {"time", "flows", "schedule", "derived"} | ({"groups"} if equations.groups else set())
        declared = equations.written.model_dump(mode="json", by_alias=True, include=own)
        return {
            "model": equations.name,
            **({"equations": declared} if equations.kind == "declared" or equations.groups else {}),
            "population": float(system.population),
            "kappa": system.kappa,
            "eta": system.eta,
            "feedback": system.feedback,
            "schedule": vars(schedule)
            | {"switches": [[int(d), bool(s)] for d, s in schedule.switches]}
            if equations.schedule
            else None,
            **({"inputs": {n: [*x] for n, x in system.inputs.items()}} if system.inputs else {}),
            "first_day": int(self.first_day),
            "phase_day": int(self.phase_day),
            "parameters": listed(self.parameters),
            "initial": listed(self.initial),
            **({"past": listed(self.past)} if self.past else {}),
            **({"tube": tube} if tube else {}),
        }


def delta_box(
    setup: Setup,
    identification: Estimate,
    origin: Literal["start", "end"] = "start",
    delta: float | None = None,
    intervals: Mapping[str, Interval] | None = None,
    constant: bool = False,
) -> Box:
    """The papers' box: each estimate × [1 − δ, 1 + δ], on day 0 or on the restart day.

    δ defaults to the setting. At the restart the states get `restart_factor` × δ. An `exact`
    parameter stays fixed, and so does p unless `vary_p` is set. `intervals` replace those of the
    parameters or compartments that they name, and of the compartments that start from those.
    """
    delta = setup.settings.delta if delta is None else delta
    if not 0 <= delta < 1:
        raise InputError(f"delta must be at least 0 and below 1, not {delta}.")
    around = Around(setup, identification, origin, delta, dict(intervals or {}))
    system, first_day = identification.system, around.first_day
    return Box(
        system,
        around.parameters,
        around.initial(),
        first_day,
        past=around.past(),
        constant=constant,
    )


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
    scale = None if box.constant else form.scale
    for name, used in box.in_use(days).items():
        own = schedule[form.twins[name][0]][form.twins[name][1]] if name in form.twins else name
        if name == scale or own not in values:
            continue
        value, ends, used = values[own], box.daily(name, days), used | every_phase
        if scale and own in form.phased:
            value, ends = (
                daily_product(values[scale], value),
                ends * box.daily(scale, days),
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
