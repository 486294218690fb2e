"""The days ahead under any scenario: for a posterior's draws, and for a box.

Every scenario, a cycle of lockdowns included, is a list of edits to each day's parameters. The same
edits are made to the draws and to the ends of a box.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from datetime import date, timedelta
from functools import cached_property
from typing import Any, Literal

import numpy as np

from bayes_seir.arrays import Floats, Ints
from bayes_seir.bounds.box import Box
from bayes_seir.bounds.boxes.intervals import by_day
from bayes_seir.bounds.draws import from_restart, restarted_box, with_tube
from bayes_seir.bounds.proof.quantities import reports_of, total_of
from bayes_seir.dynamics import stochastic
from bayes_seir.dynamics.courses import Courses
from bayes_seir.dynamics.equations import Equations
from bayes_seir.dynamics.expressions import uses
from bayes_seir.dynamics.mapping import QUANTITIES, ReportMapping
from bayes_seir.dynamics.schedule import Schedule
from bayes_seir.dynamics.system import System
from bayes_seir.errors import InputError
from bayes_seir.evaluation.comparison.envelopes import LEVEL
from bayes_seir.evaluation.scenarios.plans import Change
from bayes_seir.study.setup import Setup
from bayes_seir.study.soundness import impossible


@dataclass(frozen=True, eq=False)
class Edit:
    """On the `days` that are true, counted from day 0, a parameter or an input is changed.

    It is set to `value`, or to the parameter that has its place in another `phase` of the model's
    schedule, if either is given, and is then multiplied by `times`.
    """

    parameter: str
    days: np.ndarray
    times: float = 1.0
    value: float | None = None
    phase: str | None = None


@dataclass(frozen=True, eq=False)
class Scenario:
    """`meaning` says in words what it does. `schedule` replaces the lockdowns that were fitted."""

    name: str
    meaning: str = ""
    edits: tuple[Edit, ...] = ()
    schedule: Schedule | None = None

    @property
    def idle(self) -> bool:
        """Whether it is plain that nothing is changed."""
        kept = (edit.value is edit.phase is None and edit.times == 1 for edit in self.edits)
        return self.schedule is None and all(kept)


@dataclass(frozen=True)
class Output:
    """A `flow` has each day's count, and a `total` the running sum of those.

    Attributes:
        source: Its name among the compartments, the flows or, if `observed`, the observed series.
        bounded: The name that `enclose` has for it, or for a flow of the model for its total.
    """

    kind: Literal["level", "flow", "total"]
    source: str
    bounded: str
    observed: bool = False


def outputs_of(model: Equations) -> dict[str, Output]:
    """The observed series, the compartments and the flows, by the names that tables give them."""
    own = {n: Output("level", n, n) for n in (*model.written.compartments, *model.compartments)}
    own |= {n: Output("flow", n, total_of(n)) for n in (*model.written.flows, *model.flows)}
    kinds: dict[str, Any] = {name: seen.kind for name, seen in model.observables.items()}
    if model.restarts:
        kinds = {name: "level" if name == "active" else "total" for name in QUANTITIES}
    seen = {
        name + "_observed" * (name in own): Output(kind, name, reports_of(model, name), True)
        for name, kind in kinds.items()
    }
    return seen | own


@dataclass(frozen=True, eq=False)
class Guarantee:
    """A box, which serves every scenario, and the mapping from its states to reports.

    A posterior's box may hold only the products of one parameter and the contacts. `apart` then
    holds the same draws with an interval for each, for a scenario that sets one of them. Each
    scenario gets a tube of its own, around those `draws` of a horizon that the box's tube holds.
    """

    box: Box
    mapping: ReportMapping | None
    apart: Box | None = None
    draws: tuple[Horizon, Ints] | None = None


@dataclass(frozen=True, eq=False)
class Horizon:
    """Every curve here has a value for day `start`, and for each day from there to the end.

    Attributes:
        draws: Their first states, and their parameters up to the end.
        days: How far the end is past the last fitted day.
        back: How far `start` is before that day, for scenarios that change the past.
        seed: With one, the days from `start` on are run in whole people.
    """

    setup: Setup
    draws: Courses
    days: int
    back: int = 0
    seed: int | None = None

    @property
    def start(self) -> int:
        return self.setup.origin - self.back

    @property
    def last_day(self) -> int:
        return self.setup.origin + self.days

    @cached_property
    def today(self) -> date:
        """The last fitted day."""
        return self.setup.counts.dates[self.setup.origin].date()

    @property
    def end(self) -> date:
        return self.date_of(self.days)

    @property
    def ahead(self) -> Ints:
        """The days of a curve, counted from the last fitted one."""
        return np.arange(-self.back, self.days + 1)

    @property
    def model(self) -> Equations:
        return self.draws.system.equations

    @cached_property
    def quantities(self) -> dict[str, Output]:
        return outputs_of(self.model)

    def date_of(self, days_ahead: float) -> date:
        return self.today + timedelta(days=int(days_ahead))

    def scenario(self, name: str, changes: Iterable[Change]) -> Scenario:
        """A date's parameters are those of the day that ends with that date's report."""
        ends, edits, words = np.arange(1, self.last_day + 1), [], []
        for change in changes:
            first, last = change.first or self.date_of(1), change.last or self.end
            days = (self.setup.day_of(first) <= ends) & (ends <= self.setup.day_of(last))
            times = 1.0 if change.times is None else change.times
            edits += [Edit(name, days, times, change.value) for name in change.targets(self.model)]
            what = f"= {change.value:g}" if change.times is None else f"× {times:g}"
            what += f" in {', '.join(change.group)}" * bool(change.group)
            until = f" to {_spoken(last)}" * (last < self.end)
            words.append(f"{change.parameter} {what} from {_spoken(first)}{until}")
        return Scenario(name, "; ".join(words) or "nothing is changed", tuple(edits))

    def system(self, scenario: Scenario, system: System | None = None) -> System:
        system = system or self.draws.system
        inputs = {name: np.array(x, dtype=float) for name, x in system.inputs.items()}
        inputs = _edited(inputs, scenario.edits, 0, self.model, self.model)
        daily = {name: tuple(values.tolist()) for name, values in inputs.items()}
        return replace(system, schedule=scenario.schedule or system.schedule, inputs=daily)

    def check(self, scenario: Scenario) -> None:
        """Refuse changes that take any draw to where the model has no meaning."""
        model, rows = self.model, self._rows(scenario, slice(None))
        ranges = {name: (float(x.min()), float(x.max())) for name, x in rows.items()}
        for name in (edit.parameter for edit in scenario.edits if edit.parameter in ranges):
            domain, (low, high) = model.domain(name), ranges[name]
            if low < domain.lower or high > domain.upper:
                raise InputError(
                    f"The scenario {scenario.name} takes {name} to "
                    f"{low if low < domain.lower else high:.3g} in some draws, but it must lie "
                    f"from {domain.lower:g} to {domain.upper:g}."
                )
        edited = {edit.parameter for edit in scenario.edits}
        for key, _, fault in impossible(model, ranges, self.system(scenario).inputs):
            if key.startswith("flows.") and uses(model.formulas[key], edited):
                raise InputError(f"Under the scenario {scenario.name}, {key} {fault}.")

    def run(self, scenario: Scenario, which: Ints | slice = slice(None)) -> Simulated:
        """The draws that `which` picks. Up to its first change, a scenario is the unchanged run."""
        first, system = self.draws.first_day, self.system(scenario)
        rows, before = self._rows(scenario, which), self._rows(Scenario(""), which)
        days = self.last_day - first
        differs = (system.by_day(days, first) != self.draws.system.by_day(days, first)).any(axis=1)
        edited = {edit.parameter for edit in scenario.edits} & rows.keys()
        for name in edited:
            differs |= (rows[name] != before[name]).any(axis=0)
        columns = self._unchanged[which]
        if differs.any():
            columns = self._continued(columns[:, : differs.argmax() + 1], system, rows, days)
        values = {n: x[which] if np.ndim(x) else x for n, x in self.draws.values.items()}
        return Simulated(self, system, values | {name: rows[name] for name in edited}, columns)

    @cached_property
    def _unchanged(self) -> Floats:
        """(draws, days from the draws' first on, compartments and each flow's total)."""
        first, rows = self.draws.states[:, :1], self._rows(Scenario(""), slice(None))
        columns = np.pad(first, [(0, 0), (0, 0), (0, len(self.model.flows))])
        for last in (self.start, self.last_day):
            days = last - self.draws.first_day
            columns = self._continued(columns, self.draws.system, rows, days)
        return columns

    def _continued(
        self, columns: Floats, system: System, rows: Mapping[str, Floats], days: int
    ) -> Floats:
        """`columns`, run on until they span `days`."""
        done, count = columns.shape[1] - 1, len(system.compartments)
        if done == days:
            return columns
        ahead = {name: x[:, min(done, x.shape[1] - 1) :] for name, x in rows.items()}
        day, flows = self.draws.first_day + done, tuple(self.model.flows)
        given = ahead, columns[:, -1, :count], days - done, day
        if self.seed is None or day < self.start:
            later = system.simulate(*given, counted=flows)
        else:
            later = stochastic.simulate(system, *given, seed=(self.seed, day))
        later[..., count:] += columns[:, -1:, count:]
        return np.concatenate([columns, later[:, 1:]], axis=1)

    def _rows(self, scenario: Scenario, which: Ints | slice) -> dict[str, Floats]:
        """The flows' parameters, (draws, days or 1)."""
        size, days = len(self.draws.columns), self.last_day - self.draws.first_day
        rows = {}
        for name, value in self.draws.parameters.items():
            own = np.reshape(value, (size, -1)) if np.ndim(value) else np.full((size, 1), value)
            rows[name] = by_day(own[which], days) if own.shape[1] > 1 else own[which]
        return _edited(rows, scenario.edits, self.draws.first_day, self.model, self.model)

    def posterior_guarantee(self, schedule: Schedule | None = None) -> Guarantee:
        """One box from day `start` on, so that all scenarios' bounds rest on the same draws.

        It holds every parameter of those draws. A `schedule` is for a search of lockdown cycles,
        which cannot afford a tube for each. It only decides which 5% of the draws are left out.
        """
        assert self.seed is None, "Bounds have no chance."
        courses = self.run(Scenario("")).courses
        system, done = courses.system, self.start - courses.first_day
        values, states = from_restart(courses, self.start), courses.states[:, done]
        if schedule:
            chosen = replace(courses, system=replace(system, schedule=schedule))
            box = replace(restarted_box(chosen, self.start, LEVEL, tube=False), system=system)
        else:
            box = restarted_box(courses, self.start, LEVEL)
        inside = np.flatnonzero(box.contains(values, states))
        draws = (self, inside) if box.tube else None
        if not box.form.scale:
            return Guarantee(box, self.draws.mapping, None, draws)
        factors = {name: values[name][inside] for name in (box.form.scale, *box.form.phased)}
        ends = {name: (x.min(axis=0), x.max(axis=0)) for name, x in factors.items()}
        apart = replace(box, parameters={**box.parameters, **ends})
        return Guarantee(box, self.draws.mapping, apart, draws)

    def box_under(self, scenario: Scenario, guarantee: Guarantee) -> Box:
        """The same uncertainty, with this scenario's orders and edits."""
        box, tube = guarantee.box, guarantee.box.tube
        if tube and scenario.idle:
            return box
        factors = box.form.scale, *box.form.phased
        if any(edit.value and edit.parameter in factors for edit in scenario.edits):
            box = guarantee.apart or box
        lower, upper = (
            _edited(
                {name: ends[side] for name, ends in box.parameters.items()},
                scenario.edits,
                box.first_day,
                self.model,
                box.equations,
                outward,
            )
            for side, outward in enumerate((-np.inf, np.inf))
        )
        parameters = {name: (lower[name], upper[name]) for name in lower}
        box = replace(box, system=self.system(scenario, box.system), parameters=parameters)
        if not (tube and guarantee.draws):
            return box
        horizon, kept = guarantee.draws
        return with_tube(box, horizon.run(scenario).courses, kept, tube.emulator.days)


@dataclass(frozen=True, eq=False)
class Simulated:
    """Some draws under one scenario. `columns` are the compartments and each flow's total."""

    horizon: Horizon
    system: System
    values: Mapping[str, Any]
    columns: Floats

    @cached_property
    def courses(self) -> Courses:
        columns = self.columns[..., [self._place(name) for name in self.system.equations.columns]]
        return replace(self.horizon.draws, system=self.system, values=self.values, columns=columns)

    def path(self, quantity: str) -> Floats:
        """(draws, `Horizon.ahead`), free of reporting noise."""
        own = self.horizon.quantities[quantity]
        if own.observed:
            curve = self.courses.noise_free(own.source)
        else:
            parts = self.system.equations.sums.get(own.source, [own.source])
            curve = self.columns[..., [*map(self._place, parts)]].sum(axis=-1)
            curve = np.diff(curve, prepend=curve[:, :1]) if own.kind == "flow" else curve
        return curve[:, -len(self.horizon.ahead) :]

    def _place(self, name: str) -> int:
        return [*self.system.compartments, *self.system.equations.flows].index(name)


def _spoken(day: date) -> str:
    return f"{day.day} {day:%b %Y}"


def _edited(
    values: Mapping[str, Any],
    edits: Iterable[Edit],
    first_day: int,
    model: Equations,
    twinned: Equations,
    outward: float | None = None,
) -> dict[str, Any]:
    """`values`, with one a day from `first_day` on for those that are edited, in order.

    Args:
        twinned: The equations that `values` are of. A box may give a parameter of `model` a twin
            for some phases of the schedule, which is edited with it.
        outward: The way in which products are rounded, for an end of a box.
    """
    rows, changed = twinned.schedule, dict(values)
    twins = {rows[n][phase]: own for n, row in model.schedule.items() for phase, own in row.items()}
    for edit in edits:
        days = edit.days[first_day:]
        for name in (name for name in values if twins.get(name, name) == edit.parameter):
            new = old = by_day(changed[name], len(days))
            if edit.value is not None:
                new = np.full_like(old, edit.value)
            elif edit.phase is not None:
                row = next(row for row in rows.values() if name in row.values())
                new = by_day(values[row[edit.phase]], len(days))
            new = edit.times * new
            if outward and edit.times not in (0, 1):
                new = np.where(new == 0, 0.0, np.nextafter(new, outward))
            changed[name] = np.where(days, new, old)
    return changed
