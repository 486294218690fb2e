"""The intervals of a ±δ box around a point estimate."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from bayes_seir.arrays import Floats
from bayes_seir.bounds.boxes.forms import form_of
from bayes_seir.bounds.boxes.intervals import Interval, check_given, checked, from_day, remainders
from bayes_seir.bounds.boxes.papers import OWN_CONTACTS
from bayes_seir.bounds.rounding import Outward
from bayes_seir.dynamics.expressions import evaluate, names_in, uses
from bayes_seir.dynamics.groups import in_each
from bayes_seir.dynamics.mapping import ReportMapping
from bayes_seir.dynamics.system import System
from bayes_seir.errors import InputError

if TYPE_CHECKING:
    from bayes_seir.study.setup import Setup


class Estimate(Protocol):
    """A point estimate, with its states (days, compartments) from day 0 to the restart day.

    A parameter that drifts has a value for each day from day 0, the last of which holds.
    """

    @property
    def system(self) -> System: ...
    @property
    def mapping(self) -> ReportMapping | None: ...
    @property
    def parameters(self) -> Mapping[str, Any]: ...
    @property
    def states(self) -> Any: ...


def start_of(estimate: Estimate, origin: str) -> tuple[int, Floats]:
    """The day on which bounds from `origin` start, and the estimated state on it."""
    if origin not in ("start", "end"):
        raise InputError(f"The origin is 'start' or 'end', not {origin!r}.")
    states = np.asarray(getattr(estimate.states, "values", estimate.states), dtype=float)
    day = 0 if origin == "start" else len(states) - 1
    return day, states[day]


class Around:
    """The parts of `delta_box`."""

    def __init__(
        self,
        setup: Setup,
        estimate: Estimate,
        origin: str,
        delta: float,
        given: dict[str, Interval],
    ) -> None:
        given = in_each(estimate.system.equations, given)
        self.estimate, self.system, self.delta, self.given = estimate, estimate.system, delta, given
        self.first_day, self.state = start_of(estimate, origin)
        self.spread = delta * (setup.settings.restart_factor if origin == "end" else 1)
        equations = self.equations = estimate.system.equations
        form = self.form = form_of(equations)
        check_given(given, equations, tuple(form.twins))

        self.values = setup.contacts | dict(estimate.parameters)
        names = [name for name in (*equations.parameters, *form.shares) if name in self.values]
        held = () if setup.settings.vary_p else set(OWN_CONTACTS) & set(equations.contacts)
        self.parameters = {name: self._parameter(name, name in held) for name in names}
        for twin, (name, phase) in form.twins.items():
            if equations.schedule[name][phase] in held:
                self.parameters[twin] = self._parameter(equations.schedule[name][phase])
        self.parameters |= {n: ends for n, ends in given.items() if n not in equations.compartments}

    def initial(self) -> dict[str, Interval]:
        equations, population, form = self.equations, self.system.population, self.form
        adds_up = form.conserved or self.first_day == 0
        ends = np.clip(_around(self.state, self.spread), 0, population if adds_up else None)
        initial = dict(zip(equations.compartments, map(tuple, ends.T.tolist()), strict=True))
        for name in initial.keys() & self.given.keys():
            initial[name] = checked(name, self.given[name], constant=True)
        initial |= self._from_parameters(initial)
        for first, left in remainders(self.system, initial).items() if adds_up else ():
            # It must have room for whatever the others leave. The papers give it ±δ as well.
            own = initial[first] if equations.restarts else left
            if first not in self.given:
                initial[first] = min(own[0], left[0]), max(own[1], left[1])
        return initial

    def past(self) -> dict[str, Interval]:
        """±δ, as for the states, on what later reports still owe to the days before the box."""
        equations, counted = self.equations, self.equations.counted
        owing = [n for n, seen in equations.observe.items() if seen.delay or seen.kind == "total"]
        if not (owing and self.first_day):
            return {}
        start = start_of(self.estimate, "start")[1]
        states = self.system.simulate(self.values, start, self.first_day, counted=counted)
        columns = dict(zip((*equations.compartments, *counted), states.T, strict=True))
        past = {}
        for name in (name for name in owing if not equations.observables[name].parts):
            seen = equations.observables[name]
            curve = np.sum([weight * columns[n] for n, weight in seen.weights.items()], axis=0)
            curve = curve if equations.observe[name].level else np.diff(curve, prepend=0)
            past[name] = tuple(np.maximum(_around(curve, self.spread), 0))
        return past

    def _parameter(self, name: str, held: bool = False) -> Interval:
        """It stops at the ends of its domain, and a share that is taken from 1 stops at 1."""
        value = from_day(self.values, self.first_day)[name]
        least, most = self.form.limits(name)
        lower, upper = _around(
            value, 0 if held or self.equations.domain(name).exact else self.delta
        )
        if name in self.form.fractions and np.max(np.abs(value)) <= 1:
            least, most = max(least, -1.0), min(most, 1.0)
        # The box refuses by name a value that is impossible itself.
        if least <= np.min(value) and np.max(value) <= most:
            return np.maximum(lower, least), np.minimum(upper, most)
        return lower, upper

    def _from_parameters(self, initial: dict[str, Interval]) -> dict[str, Interval]:
        """The range of each first count whose expression has a parameter with a given interval."""
        equations, named = self.equations, self.given.keys() - initial.keys()
        found = {}
        for name in equations.initial:
            formula = equations.formulas[f"initial.{name}"]
            own = [n for n in names_in([formula]) if n in named]
            if self.first_day and (idle := set(own) - {*equations.parameters, *self.form.shares}):
                raise InputError(
                    f"{min(idle)} only sets the state on day 0, and these bounds start on day "
                    f"{self.first_day}. Use the origin start, or give an interval for {name}."
                )
            if self.first_day or not uses(formula, named) or name in self.given:
                continue
            ranges = {n: (x, x) for n, x in self.system.known.items()} | initial
            for n in set(names_in([formula])) - ranges.keys():
                ends = self.given[n] if n in named else [np.ravel(x)[0] for x in self._parameter(n)]
                ranges[n] = checked(n, ends, *self.form.limits(n), constant=True)
            [count] = evaluate([formula], {n: Outward(*ends) for n, ends in ranges.items()})
            if not 0 <= count.lower <= self.system.population:
                raise InputError(
                    f"With this interval for {', '.join(own)}, {name} on day 0 can be negative, "
                    "undefined or above the population. Narrow it."
                )
            found[name] = float(count.lower), min(float(count.upper), self.system.population)
        return found


def _around(value: Any, delta: float) -> Interval:
    ends = np.multiply(value, 1 - delta), np.multiply(value, 1 + delta)
    return np.minimum(*ends), np.maximum(*ends)
