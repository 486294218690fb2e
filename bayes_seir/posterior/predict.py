"""Trajectories and reports for every draw, in compiled code."""

from dataclasses import dataclass, replace

import numpy as np

from bayes_seir.arrays import Floats
from bayes_seir.dynamics import densities, noise
from bayes_seir.dynamics.courses import Courses
from bayes_seir.dynamics.schedule import Schedule
from bayes_seir.dynamics.system import System
from bayes_seir.posterior.data import Observations
from bayes_seir.posterior.models.family import Draws, Family
from bayes_seir.study.reports import samples_by_day, sums_of


@dataclass(frozen=True, eq=False)
class Predictor:
    """Prior or posterior draws of one model for one region, and what follows from them."""

    family: Family
    observations: Observations
    draws: Draws

    @property
    def system(self) -> System:
        return self.observations.setup.system(self.family.spec.equations)

    def moments(self) -> Floats:
        """(2, draws, reports): each training report's expected count, and its size."""
        return self.family.moments(self.draws, self.observations)

    def log_likelihood(self, moments: Floats) -> Floats:
        return densities.forward_many(*moments, self.observations.kinds, self.observations.counts)

    def replicate(self, moments: Floats, rng: np.random.Generator) -> Floats:
        """The training reports drawn afresh, given the reported active cases."""
        means, sizes = moments
        return noise.draw_reports(means, sizes, self.observations.kinds, rng)

    def hindcast(self, rng: np.random.Generator, last_day: int | None = None) -> Courses:
        """Run freely from day 0, through the training days or up to `last_day`."""
        seen = self.observations
        days = seen.setup.origin if last_day is None else last_day
        values = self.family.values(self.draws, seen, days, rng)
        return self._run(self.system, 0, days, values, self.family.initial(self.draws, seen), rng)

    def project(
        self, last_day: int, rng: np.random.Generator, schedule: Schedule | None = None
    ) -> Courses:
        """From the anchor day up to `last_day`, under another `schedule` if given."""
        family, seen = self.family, self.observations
        system = self.system if schedule is None else replace(self.system, schedule=schedule)
        values = family.values(self.draws, seen, last_day, rng)
        state = family.initial(self.draws, seen)
        if system.equations.restarts:
            fitted = self.system.simulate(values, state, seen.anchor)[:, -1]
            ahead = {
                name: value[:, min(seen.anchor, value.shape[1] - 1) :] if value.ndim == 2 else value
                for name, value in values.items()
            }
            state = self._restart(fitted)
            values = family.resumed(ahead, fitted, state, seen)
        return self._run(system, seen.anchor, last_day, values, state, rng)

    def _run(
        self,
        system: System,
        first_day: int,
        last_day: int,
        values: Draws,
        state: Floats,
        rng: np.random.Generator,
    ) -> Courses:
        seen, days = self.observations, last_day - first_day
        counted = system.equations.counted
        columns = system.simulate(values, state, days, first_day, counted=counted)
        upsets = self.family.upsets(seen, len(state), first_day, days, rng)
        seed = int(rng.integers(2**62))
        samples = samples_by_day(seen.setup.counts, system.equations)
        mapping, untied = seen.setup.mapping_of(system.equations), not seen.knows_active
        noise = seed, untied, upsets, samples, sums_of(seen.reported, system.equations)
        return Courses(system, first_day, values, columns, mapping, *noise)

    def _restart(self, states: Floats) -> Floats:
        """The fitted states on the anchor day, with every total that was reported put in."""
        setup = self.observations.setup
        mapping = setup.mapping_of(self.system.equations)
        assert mapping is not None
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
