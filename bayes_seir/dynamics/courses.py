"""Many draws' trajectories, and what would be reported of them."""

from __future__ import annotations

import zlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from bayes_seir.arrays import Floats, Ints
from bayes_seir.dynamics.expressions import Formula, evaluate, names_in
from bayes_seir.dynamics.mapping import QUANTITIES, ReportMapping
from bayes_seir.dynamics.observables import KINDS, WEEKDAYS, Observable
from bayes_seir.dynamics.scheme import CONSTANTS
from bayes_seir.dynamics.system import System


def daily_values(
    system: System, seen: Observable, states: Floats, values: Mapping[str, Any], first_day: int = 0
) -> Floats:
    """An observable's expected level, total or new count on each day, (…, days + 1).

    `states` are (…, days + 1, `Equations.columns`). Each of the parameters' `values` is a number,
    or has the leading axes of `states`, or those and one for days, whose last value holds from
    then on. Weekday effects and ties are left out.
    """
    if seen.parts:
        own = system.equations.observables
        parts = (
            x * daily_values(system, own[n], states, values, first_day)
            for n, x in seen.parts.items()
        )
        return sum(parts, next(parts))
    curve = _summed(system, seen.weights, states)
    if seen.rises:
        curve = np.diff(curve, axis=-1, prepend=curve[..., :1])
    days = np.arange(curve.shape[-1])

    def on_days(formula: Formula) -> Any:
        rows, known = np.maximum(days - 1, 0), {**values, **system.known}
        daily = {"t": seen.time(first_day + days)}
        for name in names_in([formula]):
            if name in system.equations.known_by_day:
                column = system.equations.known_by_day.index(name)
                daily[name] = system.by_day(len(days), first_day)[rows, column]
            elif name != "t":
                value = np.asarray(known[name])
                daily[name] = (
                    value.take(rows, -1, mode="clip")
                    if value.ndim == curve.ndim
                    else value[..., None]
                )
        return evaluate([formula], daily)[0]

    if seen.delay:
        lags = np.array(seen.lags[: len(days)])
        if not seen.lags:
            mean = on_days(seen.delay[0])
            reach = np.ceil(seen.longest * np.nanmax(mean.real))
            lags = np.diff(seen.due(days[days <= reach], mean), prepend=0)
        prompt, curve = curve, lags[..., :1] * curve
        for lag in range(1, lags.shape[-1]):
            curve[..., lag:] += lags[..., lag, None] * prompt[..., :-lag]
    return curve if seen.share == 1 else on_days(seen.share) * curve


def weekday_effects(
    system: System, seen: Observable, values: Mapping[str, Any], days: int, first_day: int = 0
) -> Floats:
    """(…, days + 1): each date's effect on its report; 1 where `values` has none."""
    effects = [values.get(name, 1.0) for name in seen.weekday] or [1.0] * len(WEEKDAYS)
    week = np.stack(np.broadcast_arrays(*effects), axis=-1)
    return week[..., weekdays(system, days, first_day)]


def over_reports(daily: Floats, first: Ints, last: Ints) -> Floats:
    """The sums of `daily_values` over the days (`first`, `last`] of each report."""
    if (last - first == 1).all():
        return daily.take(last, axis=-1)
    edges = np.column_stack([first, last]).ravel() + 1
    padded = np.concatenate([daily, np.zeros_like(daily[..., :1])], axis=-1)
    return np.add.reduceat(padded, edges, axis=-1)[..., ::2]


def weekdays(system: System, days: int, first_day: int = 0) -> Ints:
    """Of each of the `days` + 1 dates from `first_day` on, with Monday as 0."""
    start = system.start.weekday() if system.start else 0
    return (start + first_day + np.arange(days + 1)) % len(WEEKDAYS)


def _summed(system: System, weights: Mapping[str, Formula], states: Floats) -> Floats:
    constants, columns = (
        dict(zip(CONSTANTS, system.constants, strict=True)),
        system.equations.columns,
    )
    terms = zip(weights, evaluate(weights.values(), constants), strict=True)
    first, *rest = (weight * states[..., columns.index(name)] for name, weight in terms)
    return sum(rest, first)


@dataclass(frozen=True, eq=False)
class Courses:
    """Every draw's course from `first_day` on.

    A quantity is an observed series. Those that restart are stated as running totals, and have
    `active` beside them. Spans of days are counted from day 0.

    Attributes:
        values: The draws of every unknown, each (draws,) or (draws, days) from `first_day` on.
        columns: (draws, days + 1, `Equations.columns`), free of noise.
        mapping: From the states to the reported totals, if those are part of them.
        seed: Of the reporting noise.
        untied: Whether ties are ignored, as they are where the active cases are not reported.
        samples: For each binomial, the size of its sample on each day from day 0; the last holds
            from then on. Its quantity is the share of a sample that is positive.
        upsets: By series, a further factor (draws, days + 1) on each day's reports.
        sums: The series that are reported as the sum of others' reports, with those others.
    """

    system: System
    first_day: int
    values: Mapping[str, Any]
    columns: Floats
    mapping: ReportMapping | None = None
    seed: int = 0
    untied: bool = False
    upsets: Mapping[str, Floats] = field(default_factory=dict)
    samples: Mapping[str, Floats] = field(default_factory=dict)
    sums: Mapping[str, tuple[str, ...]] = field(default_factory=dict)

    @property
    def parameters(self) -> dict[str, Floats]:
        """As `System.simulate` takes them."""
        return {name: self.values[name] for name in self.system.equations.parameters}

    @property
    def states(self) -> Floats:
        return self.columns[..., : len(self.system.compartments)]

    @property
    def days(self) -> int:
        return self.columns.shape[1] - 1

    @property
    def quantities(self) -> tuple[str, ...]:
        return QUANTITIES if self.mapping else tuple(self.system.equations.observables)

    def noise_free(self, quantity: str) -> Floats:
        """(draws, days + 1) of a level, a total, or each day's new count."""
        if self.mapping:
            return self.states @ self.mapping.weights(quantity)
        return self._daily(self.system.equations.observables[quantity])

    def noisy(self, quantity: str) -> Floats:
        """The same as it would be reported, were there a report every day."""
        days = self.first_day + np.arange(self.days + 1)
        return self.drawn(quantity, days - 1, days)

    def expected(self, quantity: str, first: Ints, last: Ints) -> Floats:
        """(draws, reports) over the days (`first`, `last`]; of a level or total, one day each."""
        return self._over(self.noise_free(quantity), first, last)

    def drawn(self, quantity: str, first: Ints, last: Ints) -> Floats:
        """The same as it would be reported."""
        from bayes_seir.dynamics.noise import draw_reports

        observables = self.system.equations.observables
        if quantity in self.sums:
            return np.sum([self.drawn(part, first, last) for part in self.sums[quantity]], axis=0)
        if self.mapping:
            totals = dict(zip(observables, np.moveaxis(self.reported, -1, 0), strict=True))
            closed = totals["deaths"] + totals["recovered"]
            totals["active"] = np.maximum(totals["confirmed"] - closed, 0)
            return self._over(totals[quantity], first, last)
        effects = self._over(self._effects(quantity), first, last) / np.subtract(last, first)
        seen, means = observables[quantity], self.expected(quantity, first, last) * effects
        rng, kind = (
            np.random.default_rng([self.seed, zlib.crc32(quantity.encode())]),
            KINDS[seen.distribution],
        )
        if not seen.of:
            return draw_reports(means, self._size(seen), kind, rng)
        samples = self.samples[quantity].take(last, mode="clip")
        return draw_reports(means * samples, samples, kind, rng) / samples

    @cached_property
    def reported(self) -> Floats:
        """(draws, days + 1, series): the totals that restart, with reporting noise."""
        from bayes_seir.dynamics.noise import draw_totals

        assert self.mapping is not None
        observables = self.system.equations.observables
        totals = self.mapping.totals(self.states).round()
        means, sizes, active = np.full((3, *totals.shape), np.nan)
        for k, (series, seen) in enumerate(observables.items()):
            means[..., k], sizes[..., k] = (
                self._daily(seen) * self._effects(series),
                self._size(seen),
            )
            if seen.tie and not self.untied:
                active[..., k] = _summed(self.system, seen.tie, self.columns)
        # The sizes of upsets suit means with no floor.
        floor = 0.0 if self.upsets else observables["confirmed"].floor
        draw_totals(totals, means, sizes, active, floor, np.random.default_rng(self.seed))
        return totals

    def _over(self, daily: Floats, first: Ints, last: Ints) -> Floats:
        return over_reports(daily, *(np.asarray(days) - self.first_day for days in (first, last)))

    def _daily(self, seen: Observable) -> Floats:
        return daily_values(self.system, seen, self.columns, self.values, self.first_day)

    def _size(self, seen: Observable) -> Floats:
        return np.reshape(
            evaluate([seen.dispersion], {**self.values, **self.system.known}), (-1, 1)
        )

    def _effects(self, series: str) -> Floats:
        """(…, days + 1): what reporting does to each day's count, noise aside."""
        seen = self.system.equations.observables[series]
        effects = weekday_effects(self.system, seen, self.values, self.days, self.first_day)
        return effects * self.upsets.get(series, 1)
