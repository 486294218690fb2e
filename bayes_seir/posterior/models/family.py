"""What sampling and prediction need to know about a model, and the parts that models share."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
import pymc as pm

from bayes_seir.arrays import Floats
from bayes_seir.compiling import module_digest
from bayes_seir.dynamics.accuracy import TOLERANCE
from bayes_seir.dynamics.expectation import Expectation
from bayes_seir.dynamics.expressions import Formula, evaluate
from bayes_seir.dynamics.noise import draw_reports
from bayes_seir.dynamics.scheme import CONSTANTS
from bayes_seir.posterior.data import Observations, observe
from bayes_seir.posterior.models import ops
from bayes_seir.posterior.models.expectation_op import Expected
from bayes_seir.posterior.models.priors import DIMS
from bayes_seir.study.setup import Setup
from bayes_seir.study.specs import ModelSpec

Draws = Mapping[str, Floats]
"""Each variable's draws, with the chains joined along the first axis."""


@dataclass(frozen=True)
class Family(ABC):
    """One model file, for any region.

    The graph that `variables` builds may depend on `spec` and `latent` alone. Whatever else is the
    region's goes through `data`, so that one compilation serves every region.
    """

    spec: ModelSpec

    @property
    def unstored(self) -> list[str]:
        """Variables whose length is the region's own, and which compiled code recomputes faster."""
        return ["states", "expected_reports", *(f"{n}_path" for n in self.spec.equations.drift)]

    def window(self, setup: Setup) -> Setup:
        """The part of the series that this model is fitted to."""
        return setup

    def observe(self, setup: Setup) -> Observations:
        """The reports of that `window`."""
        return observe(setup, self.spec.equations)

    @abstractmethod
    def coords(self) -> dict[str, Any]:
        """The labels along each dimension of the variables."""

    def dims(self, name: str) -> tuple[str, ...]:
        """A variable's dimensions, besides chain and draw."""
        return (DIMS[name],) if DIMS.get(name) in self.coords() else ()

    def entries(self, name: str) -> tuple[str, ...]:
        """What formulas call each number of a variable, as `dispersion[deaths]`."""
        labels = product(*(map(str, self.coords()[dim]) for dim in self.dims(name)))
        return tuple(f"{name}[{', '.join(own)}]" if own else name for own in labels)

    @property
    @abstractmethod
    def expectation(self) -> Expectation:
        """The kernels from the unknowns to the reports."""

    @abstractmethod
    def blocks(self, draws: Draws, observations: Observations) -> list[Floats]:
        """The draws as those kernels take them."""

    def data(self, observations: Observations) -> dict[str, np.ndarray]:
        """The region's arrays, which become `pm.Data`."""
        numbers, layout = self._packed(observations)
        reports = {"report_counts": observations.counts, "report kinds": observations.kinds}
        return {"numbers": numbers, "layout": layout} | reports

    def latent(self, observations: Observations) -> dict[str, int]:
        """The size of each variable without a prior in the file, if that can differ by region."""
        return {}

    @abstractmethod
    def shares(self, observations: Observations) -> Floats:
        """(2, reports): a × completenessᵇ of each is in."""

    def identity(self, observations: Observations) -> str:
        """All that the compiled graph depends on, the package's own source included.

        Naming the kernels also loads them, which a graph from the cache needs.
        """
        kernels = self.expectation.forward.symbol + self.expectation.adjoint.symbol
        priors = self.spec.model_dump_json(include={"priors"})
        shapes = self.coords(), self.latent(observations), observations.distributions
        drift = self.spec.equations.drift, self.spec.equations.derived
        return f"{kernels} {priors} {shapes} {drift} {module_digest(type(self).__module__)}"

    def model(self, observations: Observations) -> pm.Model:
        with pm.Model(coords=self.coords(), check_bounds=False) as model:
            data = {name: pm.Data(name, value) for name, value in self.data(observations).items()}
            self.variables(data, self.latent(observations))
        return model

    @abstractmethod
    def variables(self, data: Mapping[str, Any], latent: Mapping[str, int]) -> None:
        """Declare the priors, `states` and `reports` in the current model."""

    def expected(self, blocks: list[Any], data: Mapping[str, Any]) -> list[Any]:
        """Each report's mean and size, and the daily states, from `blocks` that are tensors."""
        return Expected(self.expectation)(*blocks, data["numbers"], data["layout"])[:3]

    def likelihood(self, means: Any, sizes: Any, data: Mapping[str, Any]) -> None:
        """Declare `reports`, each with the distribution of its series."""
        pm.CustomDist(
            "reports",
            pm.Deterministic("expected_reports", means),
            sizes,
            data["report kinds"],
            logp=_logp,
            random=_random,
            dtype="float64" if "float" in str(data["report_counts"].dtype) else "int64",
            observed=data["report_counts"],
        )

    @abstractmethod
    def prior(self, observations: Observations, size: int, rng: np.random.Generator) -> Draws:
        """Draws from the prior, under the names that the posterior has."""

    def values(
        self, draws: Draws, observations: Observations, days: int, rng: np.random.Generator | None
    ) -> Draws:
        """All that formulas name, for `days` days from day 0: each (draws,) or (draws, days)."""
        parameters = self.evaluate(self.expectation.parameters, draws, observations)
        return self._flat(draws) | dict(
            zip(self.spec.equations.parameters, parameters, strict=True)
        )

    def derived(self, draws: Draws, observations: Observations) -> Draws:
        """Further scalar quantities worth reporting."""
        return {}

    def steps_for(self, draws: Draws, observations: Observations, **how: Any) -> int:
        """`System.steps_needed` for these draws over the training days, given `how`."""
        if not self.spec.continuous:
            return 1
        setup, initial = observations.setup, self.initial(draws, observations)
        parameters = self.values(draws, observations, setup.origin, np.random.default_rng(0))
        system = setup.system(self.spec.equations)
        return system.steps_needed(parameters, initial, setup.origin, **how)

    def fewest_steps(self, draws: Draws, observations: Observations, share: float = 1.0) -> int:
        """The fewest steps a day that keep every draw's expected reports within the tolerance.

        That may be fewer or more than the compartments need. A `share` of the tolerance leaves a
        margin for draws that are only a guess at the posterior, and none of those is refused.
        """

        def means(steps: int) -> Floats:
            return self.moments(draws, replace(observations, steps=steps))[0]

        if not self.spec.continuous:
            return 1
        error = share * TOLERANCE
        most = self.steps_for(draws, observations, tolerance=error, strict=share == 1)
        exact = means(2 * most)
        tried = sorted({round(1.3**k) for k in range(24)} & {*range(2 * most)})
        good = (n for n in tried if np.allclose(means(n), exact, error, error, equal_nan=True))
        return next(good, 2 * most)

    def initial(self, draws: Draws, observations: Observations) -> Floats:
        """Each draw's state on day 0."""
        return np.column_stack(self.evaluate(self.expectation.initial, draws, observations))

    def resumed(
        self, ahead: Draws, fitted: Floats, initial: Floats, observations: Observations
    ) -> Draws:
        """The parameters `ahead`, once the reported state `initial` has replaced `fitted`."""
        return ahead

    def moments(self, draws: Draws, observations: Observations) -> Floats:
        """(2, draws, reports): each training report's expected count, and its size."""
        blocks = self.blocks(draws, observations)
        return self.expectation.moments(blocks, *self._packed(observations))

    def upsets(
        self, seen: Observations, draws: int, first_day: int, days: int, rng: np.random.Generator
    ) -> Draws:
        """As `Courses.upsets`."""
        return {}

    def evaluate(self, formulas: list[Formula], draws: Draws, seen: Observations) -> list[Floats]:
        """(draws,) of each formula that `Expectation.resolved` gave."""
        size, values = len(next(iter(draws.values()))), self._given(seen) | self._flat(draws)
        return [np.full(size, x) for x in evaluate(formulas, values)]

    def _flat(self, draws: Draws) -> dict[str, Floats]:
        flat: dict[str, Floats] = {}
        for name, values in draws.items():
            if values.ndim == 1 + len(self.dims(name)):
                flat |= zip(self.entries(name), values.reshape(len(values), -1).T, strict=True)
        return flat

    def _given(self, seen: Observations) -> dict[str, Any]:
        """The region's numbers, by the names of `Expectation.given`."""
        setup, equations = seen.setup, self.spec.equations
        given = dict(zip(CONSTANTS, setup.system(equations).constants, strict=True))
        floor = self.spec.contact_floor * setup.settings.r_normal
        given |= {f"set {name}": value or floor for name, value in setup.contacts.items()}
        first = seen.initial_state[setup.active_mapping.columns]
        return given | dict(zip(equations.reported, first, strict=False))

    def _packed(self, seen: Observations) -> tuple[Floats, np.ndarray]:
        system, given = seen.setup.system(self.spec.equations), self._given(seen)
        shares = self.shares(seen) * [seen.samples, np.ones(len(seen.samples))]
        arrays = seen.spans, shares, seen.active
        return self.expectation.packed(system, given, *arrays, seen.steps)


def _logp(counts: Any, mean: Any, size: Any, kinds: Any) -> Any:
    return ops.report_logp(mean, size, kinds, counts)


def _random(
    mean: Floats, shape: Floats, kinds: Any, rng: np.random.Generator, size: Any = None
) -> Any:
    return draw_reports(mean if size is None else np.broadcast_to(mean, size), shape, kinds, rng)
