"""From a model's unknowns to the mean and the dispersion of every report, and the adjoint.

This is all of a fixed-rate likelihood but its last step, in one piece of machine code: the first
state, the trajectory, and each `Observable`. A tied series is scaled by reported over modelled
active cases, each with one added so that zero is harmless. That ties the rates of removal to the
reported level of active cases, which daily counts alone do not determine.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cache, cached_property
from typing import Any

import numpy as np

from bayes_seir.arrays import Floats, Ints
from bayes_seir.dynamics.arithmetic import apply
from bayes_seir.dynamics.equations import Equations
from bayes_seir.dynamics.expressions import Formula, Node, evaluate, gradient
from bayes_seir.dynamics.native import Compiled, Function, Memory
from bayes_seir.dynamics.observables import Observable, observables
from bayes_seir.dynamics.schedule import CONTACTS
from bayes_seir.dynamics.scheme import CONSTANTS, scheme_of
from bayes_seir.dynamics.stepping import Course, tape_width
from bayes_seir.dynamics.system import System

DAYS, STEPS, REPORTS, WORK, WIDTH, _STARTS = range(6)
"""The first entries of a `layout`."""


class Expectation:
    """The kernels of one model.

    Attributes:
        unknowns: The entries of the vector `theta`.
        given: The region's own numbers: `CONSTANTS`, the contacts as set, and the first reports.
        parameters, initial: Formulas in those two, for `System.simulate`.
    """

    def __init__(self, equations: Equations) -> None:
        self.scheme = scheme_of(equations, equations.counted)
        self.series = observables(equations)
        contacts = equations.contacts
        self.unknowns = [name for name in equations.all_parameters if name not in contacts]
        self.unknowns += [f"contact_factor[{name}]" for name in CONTACTS[1:] if contacts]
        self.unknowns += [f"dispersion[{name}]" for name in self.series if equations.reports]
        self.given = [*CONSTANTS, *(f"set {name}" for name in contacts), *equations.reported]

        known: dict[str, Any] = {name: Node(f"setting {name}") for name in equations.settings}
        for name in contacts:
            factor = 1.0 if name == CONTACTS[0] else Node(f"contact_factor[{name}]")
            known[name] = Node(f"set {name}") * factor
        self.parameters = evaluate(map(Node, equations.parameters), known)
        self.initial = equations.first_state(known | {"N": Node("N")})
        scales = [x for seen in self.series.values() for x in (seen.share, seen.dispersion)]
        self._scales: list[Formula] = evaluate(scales, known)

    def packed(
        self, system: System, values: Mapping[str, float], spans: Ints, active: Floats, steps: int
    ) -> tuple[Floats, Ints]:
        """A region as the kernels' `numbers` and `layout`.

        `values` has what `given` names beyond the constants. `spans` has a row (series, first,
        last) for each report, sorted by series. `active` has each day's reported active cases,
        and a negative number where they are unknown.
        """
        days, width = len(active) - 1, len(self.scheme.columns)
        own = [values[name] for name in self.given[len(CONSTANTS) :]]
        work = days * steps * tape_width(self.scheme) + len(spans) + days + 1
        starts = np.searchsorted(spans[:, 0], np.arange(len(self.series) + 1))
        sizes = [days, steps, len(spans), work, width]
        layout = np.concatenate([sizes, starts, spans[:, 1], spans[:, 2]])
        return np.concatenate(
            [system.constants, own, active, system.by_day(days).ravel()]
        ), layout.astype(np.int64)

    def moments(self, thetas: Floats, numbers: Floats, layout: Ints) -> Floats:
        """(2, draws, reports): the means and the dispersions, for `thetas` (draws, unknowns)."""
        moments = np.empty((2, len(thetas), layout[REPORTS]))
        states, work = np.empty((layout[DAYS] + 1, layout[WIDTH])), np.empty(layout[WORK])
        self.forward(len(thetas), thetas, numbers, layout, *moments, states, work)
        return moments

    @cached_property
    def forward(self) -> Compiled:
        """(draws, theta, numbers, layout, means, sizes), then room for a draw's states and work."""
        code = Function(draws=int, **_ARRAYS)
        draws, theta, numbers, layout, means, sizes, states, work = code.arguments
        with code.loop(0, draws) as k:
            writer = _Writer(self, code, theta.at(k * len(self.unknowns)), numbers, layout)
            place = k * layout[REPORTS]
            writer.forward(means.at(place), sizes.at(place), states, work)
        return code.compile()

    @cached_property
    def adjoint(self) -> Compiled:
        """The arrays of `forward` for one draw, then (d_means, d_sizes, d_states, d_theta).

        The first three are weights. `d_states` needs room for a column more, and is used up.
        """
        weights = ("d_means", "d_sizes", "d_states", "d_theta")
        code = Function(**_ARRAYS, **{name: [float] for name in weights})
        theta, numbers, layout, means, _, *rest = code.arguments
        _Writer(self, code, theta, numbers, layout).adjoint(means, *rest)
        return code.compile()


_ARRAYS = {"theta": [float], "numbers": [float], "layout": [int]} | {
    name: [float] for name in ("means", "sizes", "states", "work")
}


@cache
def expectation_of(equations: Equations) -> Expectation:
    return Expectation(equations)


class _Writer:
    """Writes the code for one draw. `work` has each report's sum, the tape, and a day's values."""

    def __init__(
        self, model: Expectation, code: Function, theta: Memory, numbers: Memory, layout: Memory
    ) -> None:
        self.model, self.code, self.layout = model, code, layout
        self.columns, self.days, self.reports = model.scheme.columns, layout[DAYS], layout[REPORTS]
        self.values = dict(zip(model.unknowns, theta.read(len(model.unknowns)), strict=True))
        self.values |= zip(model.given, numbers.read(len(model.given)), strict=True)
        self.active = numbers.at(len(model.given))
        self.first = layout.at(_STARTS + len(model.series) + 1)
        self.last = self.first.at(self.reports)
        self.scales = evaluate(model._scales, self.values)
        self.course = Course(code, model.scheme, self.days, 0, layout[STEPS], 1, self._row)

    def _row(self, day: Any) -> dict[str, Any]:
        equations = self.model.scheme.equations
        values = self.values | self.active.at(self.days + 1).row(day, equations.known_by_day)
        parameters = evaluate(self.model.parameters, values)
        return values | dict(zip(equations.parameters, parameters, strict=True))

    def forward(self, means: Memory, sizes: Memory, states: Memory, work: Memory) -> None:
        code, equations = self.code, self.model.scheme.equations
        initial = evaluate(self.model.initial, self.values)
        self.course.forward(initial + [0.0] * len(equations.counted), states, work.at(self.reports))
        # NaN if the other compartments start with more people than there are, and else 0.
        overfull = 0.0 if equations.reports else apply("min", apply("sqrt", initial[0]), 0.0)
        daily = work.at(self.layout[WORK] - self.days - 1)
        for k, seen in enumerate(self.model.series.values()):
            share, dispersion = self.scales[2 * k : 2 * k + 2]
            daily[0] = 0.0
            with code.loop(int(seen.rises), self.days + 1) as day:
                daily[day] = self._daily(seen, states, day)
            with self._reports_of(k) as n:
                total = code.local([overfull])
                with self._days_of(seen, n) as (day, weight):
                    total[0] += weight * daily[day]
                work[n] = total[0]
            with self._reports_of(k) as n:
                means[n] = _floored(share * work[n], seen.floor)
                sizes[n] = dispersion * self._length(seen, n)

    def adjoint(
        self, means: Memory, states: Memory, work: Memory, d_means: Memory, d_sizes: Memory,
        d_states: Memory, d_theta: Memory,
    ) -> None:  # fmt: skip
        code, model, d_daily = (
            self.code,
            self.model,
            d_states.at((self.days + 1) * len(self.columns)),
        )
        d_scales = code.local([0.0] * len(self.scales))
        for k, seen in enumerate(model.series.values()):
            with code.loop(0, self.days + 1) as day:
                d_daily[day] = 0.0
            with self._reports_of(k) as n:
                square = means[n] * means[n]
                worth = d_means[n] * square / (square + seen.floor**2)
                d_scales[2 * k] += worth * work[n]
                d_scales[2 * k + 1] += d_sizes[n] * self._length(seen, n)
                with self._days_of(seen, n) as (day, weight):
                    d_daily[day] += weight * (worth * self.scales[2 * k])
            with code.loop(int(seen.rises), self.days + 1) as day:
                formula, places = self._formula(seen)
                slopes = evaluate(gradient(formula, list(places)), self._read(seen, states, day))
                worth = d_daily[day]
                for place, slope in zip(places.values(), slopes, strict=True):
                    d_states[day * len(self.columns) + place] += worth * slope

        d_parameters = code.local([0.0] * len(model.parameters))
        d_initial = self.course.backward(
            work.at(self.reports), d_states, lambda _, slopes: d_parameters.add(slopes)
        )
        formulas = [*model.parameters, *model._scales, *model.initial]
        worths = [
            *d_parameters.read(len(model.parameters)),
            *d_scales.read(len(self.scales)),
            *d_initial,
        ]
        total = sum(Node(f"worth {k}") * x for k, x in enumerate(formulas) if isinstance(x, Node))
        values = self.values | {f"worth {k}": worth for k, worth in enumerate(worths)}
        d_theta.write(evaluate(gradient(total, model.unknowns), values))

    def _reports_of(self, series: int) -> Any:
        return self.code.loop(self.layout[_STARTS + series], self.layout[_STARTS + series + 1])

    def _length(self, seen: Observable, n: Any) -> Any:
        return self.last[n] - self.first[n] if seen.pooled else 1.0

    @contextmanager
    def _days_of(self, seen: Observable, n: Any) -> Iterator[tuple[Any, Any]]:
        """Each day whose value is in the n-th report, with its weight there."""
        with self.code.loop(self.first[n] + 1, self.last[n] + 1) as day:
            if len(seen.lags) == 1:
                yield day, seen.lags[0]
                return
            with self.code.loop(0, apply("min", day + 1, len(seen.lags))) as lag:
                yield day - lag, self.code.table(seen.lags)[lag]

    def _formula(self, seen: Observable) -> tuple[Formula, dict[str, int]]:
        """A day's value, and where each state in it lies from the start of that day's row."""
        places = {f"{name} now": self.columns.index(name) for name in seen.weights}
        for k, name in enumerate(self.columns if seen.rises else ()):
            places[f"{name} before"] = k - len(self.columns)
        formula: Any = sum(
            weight * (Node(f"{name} now") - seen.rises * Node(f"{name} before"))
            for name, weight in seen.weights.items()
        )
        if seen.tied:
            ill = Node(f"{self.model.scheme.equations.reported[0]} before")
            tie = (Node("reported active") + 1.0) / (ill * (1.0 / Node("setting alpha1")) + 1.0)
            unknown = apply("<", Node("reported active"), 0.0)
            formula *= tie * (1.0 - unknown) + unknown
        return formula, {name: place for name, place in places.items() if name in formula.names}

    def _read(self, seen: Observable, states: Memory, day: Any) -> dict[str, Any]:
        row = states.at(day * len(self.columns))
        values = self.values | {name: row[place] for name, place in self._formula(seen)[1].items()}
        return values | ({"reported active": self.active[day - 1]} if seen.tied else {})

    def _daily(self, seen: Observable, states: Memory, day: Any) -> Any:
        return evaluate([self._formula(seen)[0]], self._read(seen, states, day))[0]


def _floored(mean: Any, floor: float) -> Any:
    """(m + √(m² + 4 floor²)) / 2, in a form that loses no digits for either sign of m."""
    root = apply("sqrt", mean * mean + 4 * floor**2)
    return apply("max", mean, 0.0) + 2 * floor**2 / (root + apply("max", mean, -mean))
