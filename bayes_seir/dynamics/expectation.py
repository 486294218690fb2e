"""From a model's unknowns to the mean and the dispersion of every report, and the adjoint.

This is all of a likelihood but its last step, in one piece of machine code: the first state, each
day's parameters, the trajectory, and each `Observable`.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np

from bayes_seir.arrays import Floats, Ints
from bayes_seir.dynamics.arithmetic import apply
from bayes_seir.dynamics.courses import weekdays
from bayes_seir.dynamics.equations import Equations
from bayes_seir.dynamics.expressions import Formula, Node, evaluate, gradient, names_in
from bayes_seir.dynamics.native import Compiled, Function, Memory
from bayes_seir.dynamics.observables import Observable, implied
from bayes_seir.dynamics.scheme import CONSTANTS, Scheme, scheme_of
from bayes_seir.dynamics.stepping import Course, tape_width
from bayes_seir.dynamics.system import System

DAYS, STEPS, REPORTS, WORK, WIDTH, SCRATCH, _STARTS = range(7)
"""The first entries of a `layout`."""


class Block(NamedTuple):
    """One array of unknowns, by their names in formulas. A `daily` one has days + 1 such rows."""

    names: tuple[str, ...]
    daily: bool = False


@dataclass(frozen=True)
class Expectation:
    """The kernels of one model, whose unknowns come in these `blocks`.

    A parameter in a daily block changes from each day to the next. If a block has the states
    themselves, the flows are not integrated.
    """

    equations: Equations
    blocks: tuple[Block, ...]

    @property
    def scheme(self) -> Scheme:
        return scheme_of(self.equations, self.equations.counted)

    @property
    def given(self) -> tuple[str, ...]:
        """The region's own numbers: `CONSTANTS`, the contacts as set, and the first reports."""
        equations = self.equations
        return *CONSTANTS, *(f"set {name}" for name in equations.contacts), *equations.reported

    @cached_property
    def parameters(self) -> list[Formula]:
        """Those of `System.simulate`, as formulas in the unknowns and what is `given`."""
        return self.resolved([*map(Node, self.equations.parameters)])

    @cached_property
    def initial(self) -> list[Formula]:
        return self.resolved(self.equations.first_state({"N": Node("N")}))

    def resolved(self, formulas: Sequence[Formula]) -> list[Formula]:
        """A file's formulas, with its settings, its contacts and what is `implied` put in."""
        return evaluate(formulas, self._known)

    @cached_property
    def _known(self) -> dict[str, Formula]:
        equations, unknowns = self.equations, {n for block in self.blocks for n in block.names}
        known: dict[str, Formula] = {name: Node(f"setting {name}") for name in equations.settings}
        for name in equations.contacts:
            factor = f"contact_factor[{name}]"
            known[name] = Node(f"set {name}") * (Node(factor) if factor in unknowns else 1.0)
        return known | {
            n: x for n, x in implied(equations.observables).items() if n not in unknowns
        }

    def packed(
        self,
        system: System,
        values: Mapping[str, float],
        spans: Ints,
        shares: Floats,
        active: Floats,
        steps: int,
    ) -> tuple[Floats, Ints]:
        """A region as the kernels' `numbers` and `layout`.

        `values` has what is `given`. `spans` has a row (series, first, last) for each report,
        sorted by series. `shares` has their a and b: a × completenessᵇ of a report is in, and a
        binomial's a is its sample size. `active` has each day's reported active cases, and a
        negative number where they are unknown.
        """
        days, width, series = len(active) - 1, len(self.scheme.columns), self.equations.observables
        tape = days * steps * tape_width(self.scheme)
        work = 2 * len(spans) + 3 * len(series) * (days + 1) + tape
        scratch = (days + 1) * (width + 3 + sum(bool(seen.parts) for seen in series.values()))
        sizes = [days, steps, len(spans), work, width, scratch]
        starts = np.searchsorted(spans[:, 0], np.arange(len(series) + 1))
        layout: list[Any] = [sizes, starts, *spans.T[1:], shares[1] != 0, weekdays(system, days)]
        numbers: list[Any] = [
            [values[name] for name in self.given],
            *shares,
            active,
            system.by_day(days + 1),
        ]
        return np.concatenate([np.ravel(x) for x in numbers]), np.concatenate(layout).astype(
            np.int64
        )

    def moments(self, blocks: Sequence[Floats], numbers: Floats, layout: Ints) -> Floats:
        """(2, draws, reports): the means and sizes, for blocks with a leading axis of draws."""
        moments = np.empty((2, len(blocks[0]), layout[REPORTS]))
        states, work = np.empty((layout[DAYS] + 1, layout[WIDTH])), np.empty(layout[WORK])
        arrays = (np.ascontiguousarray(block, dtype=float) for block in blocks)
        self.forward(len(blocks[0]), *arrays, numbers, layout, *moments, states, work)
        return moments

    @property
    def forward(self) -> Compiled:
        """(draws, *blocks, numbers, layout, means, sizes), then room for the states and work."""
        return _forward(self)

    @property
    def adjoint(self) -> Compiled:
        """The arguments of `forward`, then (d_means, d_sizes, d_states, scratch, *d_blocks).

        The first three are weights, and in place of `draws` stands how many rows `d_states` has.
        """
        return _adjoint(self)


def _function(model: Expectation, *more: str) -> Function:
    blocks = {f"block {k}": [float] for k in range(len(model.blocks))}
    rest = {name: [float] for name in ("means", "sizes", "states", "work", *more)}
    return Function(count=int, **blocks, numbers=[float], layout=[int], **rest)


@cache
def _forward(model: Expectation) -> Compiled:
    code = _function(model)
    draws, *blocks, numbers, layout, means, sizes, states, work = code.arguments
    with code.loop(0, draws) as k:
        own = [x.at(k * _size(b, layout)) for x, b in zip(blocks, model.blocks, strict=True)]
        place = k * layout[REPORTS]
        _Writer(model, code, own, numbers, layout, states, work).forward(
            means.at(place), sizes.at(place)
        )
    return code.compile()


@cache
def _adjoint(model: Expectation) -> Compiled:
    count = len(model.blocks)
    weights = "d_means", "d_sizes", "d_states", "scratch", *(f"d_block {k}" for k in range(count))
    code = _function(model, *weights)
    rows, *blocks, numbers, layout, means, _, states, work = code.arguments[: -len(weights)]
    d_means, d_sizes, d_states, scratch, *d_blocks = code.arguments[-len(weights) :]
    for memory, size in [(scratch, layout[SCRATCH])] + [
        (x, _size(block, layout)) for x, block in zip(d_blocks, model.blocks, strict=True)
    ]:
        with code.loop(0, size) as k:
            memory[k] = 0.0
    with code.loop(0, rows * layout[WIDTH]) as k:
        scratch[k] = d_states[k]
    writer = _Writer(model, code, blocks, numbers, layout, states, work, d_blocks)
    writer.adjoint(means, d_means, d_sizes, scratch)
    return code.compile()


def _size(block: Block, layout: Memory) -> Any:
    return len(block.names) * (layout[DAYS] + 1 if block.daily else 1)


class _Writer:
    """Writes the code for one draw.

    `work` has each report's floored sum and its sum of weekday effects; each series' daily values,
    before and after their delay, and its lags; and the integrator's tape.
    """

    def __init__(
        self,
        model: Expectation,
        code: Function,
        blocks: list[Memory],
        numbers: Memory,
        layout: Memory,
        states: Memory,
        work: Memory,
        d_blocks: Sequence[Memory] = (),
    ) -> None:
        self.model, self.code, self.layout, self.d_blocks = model, code, layout, d_blocks
        self.columns, self.days, reports = model.scheme.columns, layout[DAYS], layout[REPORTS]
        self.names = list(model.equations.observables)
        self.series = list(model.equations.observables.values())
        self.first, self.last, self.incomplete, self.weekday = (
            layout.at(_STARTS + len(self.series) + 1 + k * reports) for k in range(4)
        )
        self.factor, self.power, self.active = (
            numbers.at(len(model.given) + k * reports) for k in range(3)
        )
        self.sums, self.effects, self.daily = (work.at(k * reports) for k in range(3))
        self.tape = self.daily.at(3 * len(self.series) * (self.days + 1))
        self.values, self.states = numbers.row(0, model.given), states
        self.tables = [(self.active.at(self.days + 1), model.equations.known_by_day)]
        self.given_states: int | None = None
        for k, (memory, block) in enumerate(zip(blocks, model.blocks, strict=True)):
            if block == (self.columns, True):
                self.states, self.given_states = memory, k
            elif block.daily:
                self.tables.append((memory, block.names))
            else:
                self.values |= memory.row(0, block.names)
        rows = self.days if len(self.tables) > 1 else 1
        self.course = Course(code, model.scheme, self.days, 0, layout[STEPS], rows, self._row)

    def forward(self, means: Memory, sizes: Memory) -> None:
        code, overfull = self.code, 0.0
        if self.given_states is None:
            initial = evaluate(self.model.initial, self._on(0))
            totals = [0.0] * len(self.model.equations.counted)
            self.course.forward(initial + totals, self.states, self.tape)
            # NaN if the other compartments start with more people than there are, and else 0.
            rests = (initial[self.columns.index(name)] for name in self.model.equations.rests)
            overfull = sum(apply("min", apply("sqrt", rest), 0.0) for rest in rests)
        for k, seen in enumerate(self.series):
            prompt, delayed, lags = self._curves(k, seen)
            prompt[0] = 0.0
            with code.loop(int(seen.rises), self.days + 1) as day:
                value = evaluate([self._value(seen)], self._around(seen, day))[0]
                prompt[day] = value + sum(x * self._reported(n, day) for n, x in seen.parts.items())
            if not seen.lags:
                due = code.local([0.0])
                with code.loop(0, self._reach(seen)) as lag:
                    now = evaluate([self._due(seen)], self.values | {"days late": lag})[0]
                    lags[lag], due[0] = now - due[0], now
            if seen.delay:
                with code.loop(0, self.days + 1) as day:
                    total = code.local([0.0])
                    with self._lags(seen, day) as lag:
                        total[0] += lags[lag] * prompt[day - lag]
                    delayed[day] = total[0]
            share, dispersion = self.model.resolved([seen.share, seen.dispersion])
            effects, completeness = self._reporting(seen)
            week, complete = (
                code.local(evaluate(effects, self.values)),
                evaluate([completeness], self.values)[0],
            )
            with self._reports_of(k) as n:
                sums = code.local([overfull, 0.0])
                with self._days_of(n) as day:
                    sums[0] += evaluate([share], self._reported_on(seen, day))[0] * delayed[day]
                    sums[1] += week[self.weekday[day]] if seen.weekday else 0.0
                self.sums[n], self.effects[n], means[n] = sums[0], sums[1], self.factor[n]
                if seen.completeness:
                    with code.when_below(0, self.incomplete[n]):
                        means[n] *= complete ** self.power[n]
            # In a loop of its own, so that roots and divisions run in SIMD lanes.
            with self._reports_of(k) as n:
                length = self.last[n] - self.first[n]
                self.sums[n] = _floored(self.sums[n], seen.floor)
                means[n] *= self.sums[n] * (self.effects[n] / length if seen.weekday else 1.0)
                sizes[n] = evaluate([dispersion], self.values)[0] * (length if seen.pooled else 1.0)
                if seen.of:
                    sizes[n] = self.factor[n]

    def adjoint(self, means: Memory, d_means: Memory, d_sizes: Memory, scratch: Memory) -> None:
        code, model, width = self.code, self.model, len(self.columns)
        d_states = scratch if self.given_states is None else self.d_blocks[self.given_states]
        sums: list[tuple[Observable, Memory]] = []
        # A sum comes after its parts, and so passes its adjoint back before they need it.
        for k, seen in reversed(list(enumerate(self.series))):
            prompt, delayed, lags = self._curves(k, seen)
            d_prompt, d_delayed, d_lags, d_sum = (
                scratch.at((self.days + 1) * (width + j)) for j in (0, 1, 2, 3 + len(sums))
            )
            if seen.parts:
                sums.append((seen, d_prompt := d_sum))
            with code.loop(0, self.days + 1) as day:
                d_prompt[day] = d_lags[day] = 0.0
                name = self.names[k]
                d_delayed[day] = sum(x.parts[name] * d[day] for x, d in sums if name in x.parts)
            share, dispersion = model.resolved([seen.share, seen.dispersion])
            d_week, d_others = code.local([0.0] * len(seen.weekday)), code.local([0.0, 0.0])
            with self._reports_of(k) as n:
                d_log, total = d_means[n] * means[n], self.sums[n]
                d_total = d_log * total / (total * total + seen.floor**2)
                d_others[0] += d_sizes[n] * (self.last[n] - self.first[n] if seen.pooled else 1.0)
                d_others[1] += d_log * self.power[n]
                d_effect = d_log / self.effects[n]
                with self._days_of(n) as day:
                    d_delayed[day] += d_total
                    if seen.weekday:
                        d_week[self.weekday[day]] += d_effect
            effects, completeness = self._reporting(seen)
            self._pull(effects, d_week.read(len(effects)))
            self._pull([dispersion, apply("log", completeness)], d_others.read(2))
            with code.loop(0, self.days + 1) as day:
                values = self._reported_on(seen, day)
                self._pull([share], [d_delayed[day] * delayed[day]], _before(day), values)
                d_day = d_delayed[day] * evaluate([share], values)[0]
                with self._lags(seen, day) as lag:
                    d_prompt[day - lag] += lags[lag] * d_day if seen.delay else d_day
                    if not seen.lags:
                        d_lags[lag] += prompt[day - lag] * d_day
            if not seen.lags:
                later = code.local([0.0])
                with code.loop(0, self._reach(seen), backward=True) as lag:
                    values = self.values | {"days late": lag}
                    self._pull([self._due(seen)], [d_lags[lag] - later[0]], 0, values)
                    later[0] = d_lags[lag]
            with code.loop(int(seen.rises), self.days + 1) as day:
                places, d_day = self._places(seen), d_prompt[day]
                slopes = evaluate(gradient(self._value(seen), [*places]), self._around(seen, day))
                for place, slope in zip(places.values(), slopes, strict=True):
                    d_states[day * width + place] += d_day * slope
        if self.given_states is None:
            d_initial = self.course.backward(
                self.tape, d_states, lambda day, slopes: self._pull(model.parameters, slopes, day)
            )
            self._pull(model.initial, d_initial[: len(model.initial)])

    def _pull(
        self, formulas: list[Formula], weights: list[Any], day: Any = 0, values: Any = None
    ) -> None:
        """Add the gradient of Σ `weights` · `formulas`, on this day, to the blocks' gradients."""
        names = [f"weight {k}" for k in range(len(weights))]
        total = sum(Node(name) * formula for name, formula in zip(names, formulas, strict=True))
        values = (values or self._on(day)) | dict(zip(names, weights, strict=True))
        named = set(names_in(formulas))
        for d_block, block in zip(self.d_blocks, self.model.blocks, strict=True):
            used = [name for name in block.names if name in named]
            row = d_block.at(day * len(block.names) if block.daily else 0)
            for name, slope in zip(used, evaluate(gradient(total, used), values), strict=True):
                row[block.names.index(name)] += slope

    def _on(self, day: Any) -> dict[str, Any]:
        """All that holds from this day to the next."""
        rows = (memory.row(day, names) for memory, names in self.tables)
        return self.values | {name: value for row in rows for name, value in row.items()}

    def _row(self, day: Any) -> dict[str, Any]:
        values, names = self._on(day), self.model.equations.parameters
        return values | dict(zip(names, evaluate(self.model.parameters, values), strict=True))

    def _reported_on(self, seen: Observable, day: Any) -> dict[str, Any]:
        return self._on(_before(day)) | {"t": seen.time(day)}

    def _reported(self, series: str, day: Any) -> Any:
        """A series' daily value, after its delay and its share."""
        seen = self.series[k := self.names.index(series)]
        [share] = evaluate(self.model.resolved([seen.share]), self._reported_on(seen, day))
        return share * self._curves(k, seen)[1][day]

    def _reporting(self, seen: Observable) -> tuple[list[Formula], Formula]:
        """The weekdays' effects, and the completeness."""
        completeness = Node(seen.completeness) if seen.completeness else 1.0
        *effects, completeness = self.model.resolved([*map(Node, seen.weekday), completeness])
        return effects, completeness

    def _curves(self, series: int, seen: Observable) -> tuple[Memory, Memory, Memory]:
        """A series' daily values, before and after its delay, and its lags."""
        prompt, delayed, lags = (
            self.daily.at((3 * series + k) * (self.days + 1)) for k in range(3)
        )
        lags = self.code.table(seen.lags) if seen.lags else lags
        return prompt, delayed if seen.delay else prompt, lags

    def _due(self, seen: Observable) -> Formula:
        assert seen.delay is not None
        return seen.due(Node("days late"), *self.model.resolved(seen.delay[:1]))

    def _reach(self, seen: Observable) -> Any:
        """How many lags matter."""
        if seen.lags or seen.delay is None:
            return len(seen.lags)
        [mean] = evaluate(self.model.resolved(seen.delay[:1]), self.values)
        return self.code.whole(apply("min", self.days + 1.0, seen.longest * mean + 2.0))

    def _reports_of(self, series: int) -> Any:
        return self.code.loop(self.layout[_STARTS + series], self.layout[_STARTS + series + 1])

    def _days_of(self, n: Any) -> Any:
        return self.code.loop(self.first[n] + 1, self.last[n] + 1)

    def _lags(self, seen: Observable, day: Any) -> Any:
        """A loop over how many days before `day` its reported values are from."""
        reach = apply("min", day + 1, self._reach(seen))
        return self.code.loop(0, reach) if seen.delay else nullcontext(0)

    def _value(self, seen: Observable) -> Formula:
        """A day's value, in the states `now` and on the day `before`."""
        value: Any = sum(
            weight * (Node(f"{name} now") - seen.rises * Node(f"{name} before"))
            for name, weight in seen.weights.items()
        )
        if not seen.tie:
            return value
        modelled = sum(weight * Node(f"{name} before") for name, weight in seen.tie.items())
        unknown = apply("<", Node("reported active"), 0.0)
        tie = (Node("reported active") + 1.0) / (modelled + 1.0)
        return value * (tie * (1.0 - unknown) + unknown)

    def _places(self, seen: Observable) -> dict[str, int]:
        """Where each state in `_value` lies, from the start of the day's row."""
        width, used = len(self.columns), names_in([self._value(seen)])
        names = [f"{name} {when}" for when in ("before", "now") for name in self.columns]
        return {name: k - width for k, name in enumerate(names) if name in used}

    def _around(self, seen: Observable, day: Any) -> dict[str, Any]:
        row = self.states.at(day * len(self.columns))
        values = self.values | {name: row[place] for name, place in self._places(seen).items()}
        return values | ({"reported active": self.active[day - 1]} if seen.tie else {})


def _before(day: Any) -> Any:
    """The row of parameters that holds during the day whose report has this number."""
    return apply("max", day - 1, 0)


def _floored(mean: Any, floor: float) -> Any:
    """(m + √(m² + 4 floor²)) / 2, in a form that loses no digits for either sign of m."""
    root = apply("sqrt", mean * mean + 4 * floor**2)
    return apply("max", mean, 0.0) + 2 * floor**2 / (root + apply("max", mean, -mean))
