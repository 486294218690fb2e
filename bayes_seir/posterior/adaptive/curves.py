"""The three curves that drift: log new cases, log fatality and log recovery.

A curve's daily slope is linear between weekly knots, counted back from the last training day. From
knot to knot, slope' = memory × slope + step. With a memory below 1, a trend fades away. With a
`Season`, that holds for the departure of the growth of cases from what the season would give.
Without one, `Hindsight` gives the future's memory and the size of its steps.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import repeat

import numpy as np
from scipy.linalg import helmert
from scipy.special import gammainc

from bayes_seir.arrays import Floats
from bayes_seir.dynamics.adaptive.coordinates import COMPLETENESS, KNOTS, LEVEL, STEADY, WEEKDAYS
from bayes_seir.posterior.adaptive.hindsight import WEEK, Hindsight, carried, height
from bayes_seir.posterior.adaptive.season import Season, burnout, waning
from bayes_seir.study.revisions import Revisions
from bayes_seir.study.specs import ModelSpec

CURVES = ("growth", "fatality", "recovery")
"""In the order of the series that each is seen through: confirmed, deaths and recovered."""

LEVELS = ("exposed_ratio", "case_fatality", "recovery")
"""The priors of the curves' values on day 0."""

_UPSET_FREEDOM = 3
_VAST = 1e6


@dataclass(frozen=True)
class Drift:
    """The prior of the curves of `spec`, over the days from 0 to `origin`."""

    spec: ModelSpec
    origin: int
    revisions: Revisions
    season: Season | None = None
    hindsight: Hindsight | None = None

    @property
    def weeks(self) -> int:
        return int(self.spec.options["weeks"])

    def setting(self, name: str) -> Floats:
        """Each curve's `memory`, `step` or `start`."""
        values = np.array([self.spec.options[f"{curve}_{name}"] for curve in CURVES])
        if self.season and name == "memory":
            values[0] = self.spec.options["season_memory"]
        return values

    def centres(self) -> Floats:
        """(3, values): the prior mean of what `loadings` gives."""
        centres = np.zeros((len(CURVES), KNOTS + self.weeks + 1))
        centres[:, LEVEL] = [np.log(self.spec.priors[name].median) for name in LEVELS]
        centres[:, COMPLETENESS] = self.revisions.mean[:, 0]
        if self.season:
            centres[0, KNOTS:] = self.season.expected(self.weeks)
        return centres

    def loadings(self) -> Floats:
        """(3, values, coefficients): the kernels' `curves`, in logarithms but for the knots.

        They are linear in the coefficients, of which the first `STEADY` are standard normal and
        the rest have the spread `drift`. Knots before a short series begins repeat its first.
        """
        knots = np.arange(self.weeks + 1)
        first = max(0, self.weeks - -(-self.origin // WEEK))
        lags = knots[:, None] - knots[1:]
        felt = (lags >= 0) & (knots[1:] > first)
        memory, step, start = map(self.setting, ("memory", "step", "start"))
        loadings = np.zeros((*self.centres().shape, STEADY + self.weeks))
        for k, block in enumerate(loadings):
            block[LEVEL, 0] = self.spec.priors[LEVELS[k]].log_sd
            block[KNOTS:, 1] = start[k] * memory[k] ** np.maximum(knots - first, 0)
            block[COMPLETENESS, 2] = self.revisions.spread[k, 0]
            block[WEEKDAYS:KNOTS, 3:STEADY] = self.spec.options["weekday_sd"] * helmert(WEEK).T
            block[KNOTS:, STEADY:] = step[k] * felt * memory[k] ** np.maximum(lags, 0)
        return loadings

    def interpolation(self) -> Floats:
        """(knots, training days): each day's slope from the knots."""
        places = self.weeks + (np.arange(self.origin) - self.origin) / WEEK
        return np.maximum(1 - np.abs(places - np.arange(self.weeks + 1)[:, None]), 0)

    def accumulation(self) -> Floats:
        """(knots, training days): how far each knot has moved its curve since day 0."""
        slopes = self.interpolation()
        return slopes.cumsum(axis=1) - slopes

    def continued(
        self, trend: Floats, drift: Floats, first: Floats, days: int, rng: np.random.Generator
    ) -> Floats:
        """The knots `trend` (draws, 3, weeks + 1), with future ones drawn to cover `days` days.

        `first` is each draw's weekly rate of cases on day 0.
        """
        options, memory, ahead = self.spec.options, self.setting("memory"), self._weeks_ahead(days)
        if not ahead:
            return trend
        steps = rng.standard_t(options["future_freedom"], (ahead, *drift.shape))
        steps[..., 0] *= np.where(steps[..., 0] > 0, options["future_rise"], options["future_fall"])
        knots = np.pad(trend, [(0, 0), (0, 0), (0, ahead)])
        growth = knots[:, 0]
        expected = self._expected(growth, rng)
        pulls: Iterator[Floats | float] = repeat(0.0)
        if past := self.hindsight:
            # The surprise and the drift both say how fast growth changes, so the drift counts half.
            steps[..., 0] *= past.surprise / drift[:, 0] ** (options["hindsight"] / 2)
            memory[0] = past.memory
            pulls = self._pulls(past, growth, self._pool(past, growth, first, rng))
        own = knots[..., self.weeks].copy()
        own[:, 0] -= next(expected)
        lagged = self.delays(knots.shape[-1], WEEK)[0]
        for k, step in enumerate(steps * self.setting("step") * drift, self.weeks + 1):
            step[:, 0] -= next(pulls)
            knots[..., k] = own = np.clip(carried(own, memory, options) + step, -1, 1)
            growth[:, k] += next(expected)
            surge = np.maximum(growth[:, : k + 1] @ lagged[k::-1], 0)
            knots[:, 1, k] -= options["surge_mildness"] * surge
        return knots

    def _pool(
        self, past: Hindsight, growth: Floats, first: Floats, rng: np.random.Generator
    ) -> Floats:
        """Move the rate and the growth at the origin towards the other regions', by two knots.

        Returns the log of that rate over the usual one.
        """
        fitted, reach = growth[:, : self.weeks + 1], self.interpolation().sum(axis=1)
        excess = np.log(first / past.usual) + fitted @ reach
        shifts = past.shifts(fitted, np.column_stack([excess, fitted[:, -1]]), rng)
        level, slope = self.spec.options["pooling"] * shifts.T
        fitted[:, -1] += slope
        fitted[:, -2] += (level - slope * reach[-1]) / reach[-2]
        return excess + level

    def _pulls(self, past: Hindsight, growth: Floats, excess: Floats) -> Iterator[Floats]:
        """What the height at the origin and each later knot takes off, as `growth` is filled in."""
        for k in range(self.weeks, growth.shape[1] - 1):
            yield past.reversion * height(excess)
            excess = excess + WEEK * (growth[:, k] + growth[:, k + 1]) / 2

    def _expected(self, growth: Floats, rng: np.random.Generator) -> Iterator[Floats | float]:
        """What the season gives at the origin and each later knot, as `growth` is filled in."""
        if self.season is None:
            yield from repeat(0.0)
            return
        options, load = self.spec.options, self.season.load[-1]
        week: Floats | float = self.season.newest
        courses = self.season.course(self.weeks, growth.shape[1] - self.weeks - 1)
        timing = rng.integers(len(courses), size=len(growth))
        for k in range(self.weeks, growth.shape[1]):
            yield courses[timing, k] - burnout(load, options)
            week = np.minimum(week * np.exp(WEEK * growth[:, k]), _VAST)
            load = waning(options) * load + week

    def upsets(self, draws: int, first_day: int, days: int, rng: np.random.Generator) -> Floats:
        """(draws, 3, days): a factor on each future week's reports, and 1 on training days.

        It stands for the backlogs, revisions and holidays that the likelihood is shielded from.
        """
        week = np.maximum(-((self.origin - first_day - 1 - np.arange(days)) // WEEK), 0)
        shape = draws, len(CURVES), week.max(initial=0) + 1
        logs = rng.standard_t(_UPSET_FREEDOM, shape) * self.spec.options["weekly_upset"]
        logs *= self.hindsight.surprise if self.hindsight else 1
        logs[..., 0] = 0
        return np.exp(logs.clip(-3, 3))[..., week]

    def delays(self, count: int, days: int = 1) -> tuple[Floats, Floats]:
        """The share of deaths that are due 0, 1, … times `days` after onset, and that due later.

        The days before day 0 are taken to be like it; the first slope of fatality corrects that.
        """
        mean, shape = (self.spec.options[name] for name in ("death_delay", "death_delay_shape"))
        due = gammainc(shape, np.maximum(np.arange(-1, count) + 0.5, 0) * days * shape / mean)
        return np.diff(due), 1 - due[1:]

    def _weeks_ahead(self, days: int) -> int:
        return max(0, -((self.origin - days) // WEEK))
