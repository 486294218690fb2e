"""What sampling and prediction need to know about a model, and the parts that models share."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pymc as pm

from bayes_seir.arrays import Floats
from bayes_seir.compiling import module_digest
from bayes_seir.dynamics import observation
from bayes_seir.dynamics.negative_binomial import POISSON
from bayes_seir.posterior.models import ops
from bayes_seir.posterior.models.priors import DIMS
from bayes_seir.posterior.observations import Observations, observe
from bayes_seir.study.setup import Setup
from bayes_seir.study.specs import ModelSpec

Draws = Mapping[str, Floats]
"""Each variable's draws, with the chains joined along the first axis."""

_TOLERANCE = 1e-5
"""The relative error that Runge–Kutta steps are sized for."""


@dataclass(frozen=True)
class Family(ABC):
    """One model file, for any region.

    The graph that `variables` builds may depend on `spec` alone. Whatever is the region's goes
    through `data`, so that one compilation serves every region.
    """

    spec: ModelSpec

    UNSTORED: ClassVar[tuple[str, ...]] = ("states", "expected_reports")
    """Variables whose length is the region's own, and which compiled code recomputes faster."""

    def window(self, setup: Setup) -> Setup:
        """The part of the series that this model is fitted to."""
        return setup

    def observe(self, setup: Setup) -> Observations:
        """The reports of that `window`."""
        return observe(setup)

    @abstractmethod
    def coords(self) -> dict[str, Any]:
        """The labels along each dimension of the variables."""

    def dims(self, name: str) -> tuple[str, ...]:
        """A variable's dimensions, besides chain and draw."""
        return (DIMS[name],) if DIMS.get(name) in self.coords() else ()

    @abstractmethod
    def data(self, observations: Observations) -> dict[str, np.ndarray]:
        """The region's arrays, which become `pm.Data`."""

    def identity(self) -> str:
        """All that the compiled graph depends on, the package's own source included."""
        settings = self.spec.model_dump_json(include={"priors", "options"})
        return self.spec.equations.identity + settings + module_digest(type(self).__module__)

    def model(self, observations: Observations) -> pm.Model:
        with pm.Model(coords=self.coords(), check_bounds=False) as model:
            data = {name: pm.Data(name, value) for name, value in self.data(observations).items()}
            self.variables(data)
        return model

    @abstractmethod
    def variables(self, data: Mapping[str, Any]) -> None:
        """Declare the priors, `states` and `reports` in the current model."""

    @abstractmethod
    def prior(self, observations: Observations, size: int, rng: np.random.Generator) -> Draws:
        """Draws from the prior, under the names that the posterior has."""

    @abstractmethod
    def parameters(
        self, draws: Draws, observations: Observations, days: int, rng: np.random.Generator
    ) -> Draws:
        """The parameters of `System.simulate` for `days` days from day 0."""

    def derived(self, draws: Draws, observations: Observations) -> Draws:
        """Further scalar quantities worth reporting."""
        return {}

    def steps_for(self, draws: Draws, observations: Observations) -> int:
        """The Runge–Kutta steps a day that these draws need."""
        return 1

    def fewest_steps(self, draws: Draws, observations: Observations, share: float = 1.0) -> int:
        """The fewest steps a day that keep every draw's expected reports within the tolerance.

        They are held against the steps of `observations`, to `share` of the error that is allowed.
        """

        def means(steps: int) -> Floats:
            return self.moments(
                draws, replace(observations, steps=steps), np.random.default_rng(0)
            )[0]

        most, error = observations.steps, share * _TOLERANCE
        if most == 1:
            return 1
        exact = means(most)
        return next((n for n in range(1, most) if np.allclose(means(n), exact, error, error)), most)

    @abstractmethod
    def initial(self, draws: Draws, observations: Observations) -> Floats:
        """Each draw's state on day 0."""

    def states(
        self, draws: Draws, parameters: Draws, observations: Observations, days: int
    ) -> Floats:
        """(draws, days + 1, columns) from day 0: the compartments, then any observed totals."""
        equations, initial = self.spec.equations, self.initial(draws, observations)
        system = observations.setup.system(equations)
        return system.simulate(parameters, initial, days, 0, observations.steps, equations.counted)

    def resumed(
        self, ahead: Draws, fitted: Floats, initial: Floats, observations: Observations
    ) -> Draws:
        """The parameters `ahead`, once the reported state `initial` has replaced `fitted`."""
        return ahead

    @abstractmethod
    def moments(self, draws: Draws, observations: Observations, rng: np.random.Generator) -> Floats:
        """(2, draws, reports): each training report's expected count, and its size."""

    def draw_totals(
        self,
        draws: Draws,
        states: Floats,
        first_day: int,
        observations: Observations,
        rng: np.random.Generator,
    ) -> Floats:
        """(draws, days + 1, 3): the totals that would be reported of `states`."""
        mapping, tied = (
            observations.setup.mapping_of(self.spec.equations),
            observations.knows_active,
        )
        return observation.draw_totals(states, mapping, draws["dispersion"], tied, rng)


def declare_counts(mean: Any, size: Any, counts: Any) -> None:
    """The likelihood: negative binomial, or Poisson where the size is infinite."""
    pm.CustomDist(
        "reports",
        pm.Deterministic("expected_reports", mean),
        size,
        logp=_logp,
        random=_random,
        dtype="int64",
        observed=counts,
    )


def _logp(counts: Any, mean: Any, size: Any) -> Any:
    return ops.report_logp(mean, size, counts)


def _random(mean: Floats, shape: Floats, rng: np.random.Generator, size: Any = None) -> np.ndarray:
    shape = np.minimum(shape, POISSON)
    return rng.poisson(np.nan_to_num(rng.gamma(shape, mean / shape, size=size)).clip(0, 1e15))
