"""Trajectories and reports for every draw, in compiled code."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayes_seir.arrays import Floats
from bayes_seir.dynamics import negative_binomial, observation
from bayes_seir.dynamics.mapping import QUANTITIES, ReportMapping
from bayes_seir.dynamics.schedule import Schedule
from bayes_seir.dynamics.system import System
from bayes_seir.posterior.courses import ObservedProjection
from bayes_seir.posterior.models.family import Draws, Family
from bayes_seir.posterior.observations import Observations


@dataclass(frozen=True, eq=False)
class Projection:
    """Every draw's course from `first_day` on.

    Attributes:
        parameters: As `System.simulate` takes them, from `first_day` on.
        states: (draws, days + 1, compartments), free of noise.
        reported: (draws, days + 1, 3): confirmed, deaths and recovered, with reporting noise.
    """

    system: System
    mapping: ReportMapping
    first_day: int
    parameters: Draws
    states: Floats
    reported: Floats

    @property
    def quantities(self) -> tuple[str, ...]:
        return QUANTITIES

    def noise_free(self, quantity: str) -> Floats:
        """(draws, days + 1) of `active`, `confirmed` or `deaths`."""
        return self.states @ self.mapping.weights(quantity)

    def noisy(self, quantity: str) -> Floats:
        """The same as it would be reported."""
        confirmed, deaths, recovered = np.moveaxis(self.reported, -1, 0)
        if quantity == "active":
            return np.maximum(confirmed - deaths - recovered, 0)
        return {"confirmed": confirmed, "deaths": deaths}[quantity]


@dataclass(frozen=True, eq=False)
class Predictor:
    """Prior or posterior draws of one model for one region, and what follows from them."""

    family: Family
    observations: Observations
    draws: Draws

    @property
    def system(self) -> System:
        return self.observations.setup.system(self.family.spec.equations)

    def moments(self, rng: np.random.Generator) -> Floats:
        """(2, draws, reports): each training report's expected count, and its size."""
        return self.family.moments(self.draws, self.observations, rng)

    def log_likelihood(self, moments: Floats) -> Floats:
        return negative_binomial.forward_many(*moments, self.observations.counts)

    def replicate(self, moments: Floats, rng: np.random.Generator) -> Floats:
        """The training reports drawn afresh, given the reported active cases."""
        return observation.draw_counts(*moments, rng)

    def hindcast(self, rng: np.random.Generator) -> Any:
        """The training days, run freely from day 0."""
        origin = self.observations.setup.origin
        if not self.system.equations.reports:
            return self.project(origin, rng)
        parameters = self._parameters(origin, rng)
        return self._observed(self.system, 0, parameters, self._from_start(parameters, origin), rng)

    def project(
        self, last_day: int, rng: np.random.Generator, schedule: Schedule | None = None
    ) -> Any:
        """Up to `last_day`, under another `schedule` if given.

        With the papers' reports it is a `Projection` from the last reported totals. A model that
        declares its own observations runs on from day 0, as an `ObservedProjection`.
        """
        system = self.system if schedule is None else replace(self.system, schedule=schedule)
        if not system.equations.reports:
            return self._own(system, last_day, rng)
        anchor = self.observations.anchor
        parameters = self._parameters(last_day, rng)
        fitted = self._from_start(parameters, anchor)[:, -1]
        initial = self._restart(fitted)
        ahead: Draws = {
            name: value[:, min(anchor, value.shape[1] - 1) :] if value.ndim == 2 else value
            for name, value in parameters.items()
        }
        ahead = self.family.resumed(ahead, fitted, initial, self.observations)
        states = system.simulate(ahead, initial, last_day - anchor, anchor, self.observations.steps)
        return self._observed(system, anchor, ahead, states, rng)

    def _parameters(self, days: int, rng: np.random.Generator) -> Draws:
        return self.family.parameters(self.draws, self.observations, days, rng)

    def _from_start(self, parameters: Draws, days: int) -> Floats:
        return self.family.states(self.draws, parameters, self.observations, days)

    def _own(self, system: System, days: int, rng: np.random.Generator) -> ObservedProjection:
        seen, parameters = self.observations, self._parameters(days, rng)
        initial, counted = self.family.initial(self.draws, seen), system.equations.counted
        columns = system.simulate(parameters, initial, days, 0, seen.steps, counted)
        series = tuple(seen.series[k] for k in np.unique(seen.spans[:, 0]))
        values = {**self.draws, **parameters}
        return ObservedProjection(system, series, values, columns, int(rng.integers(2**62)))

    def _restart(self, states: Floats) -> Floats:
        """The fitted states on the anchor day, with every total that was reported put in."""
        setup = self.observations.setup
        mapping = setup.mapping_of(self.system.equations)
        confirmed, deaths, recovered = self.observations.latest
        totals = mapping.totals(states)
        active = states @ mapping.weights("active")
        totals[:, 0] = confirmed
        totals[:, 1] = np.minimum(totals[:, 1], confirmed) if np.isnan(deaths) else deaths
        not_dead = np.maximum(confirmed - totals[:, 1], 0)
        totals[:, 2] = np.clip(not_dead - active if np.isnan(recovered) else recovered, 0, not_dead)
        restarted = mapping.states(totals, 0.0, setup.population)
        # Births and exits may have moved the population from N.
        restarted[:, 0] += (
            0.0 if self.system.equations.closed else states.sum(axis=1) - setup.population
        )
        for k in mapping.hidden:
            restarted[:, k] = np.minimum(states[:, k], restarted[:, 0])
            restarted[:, 0] -= restarted[:, k]
        return np.maximum(restarted, 0)

    def _observed(
        self,
        system: System,
        first_day: int,
        parameters: Draws,
        states: Floats,
        rng: np.random.Generator,
    ) -> Projection:
        mapping = self.observations.setup.mapping_of(system.equations)
        reported = self.family.draw_totals(self.draws, states, first_day, self.observations, rng)
        return Projection(system, mapping, first_day, parameters, states, reported)
