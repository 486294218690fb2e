"""The posterior of any declared model whose parameters do not drift."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_seir.arrays import Floats
from bayes_seir.dynamics.expectation import Expectation, expectation_of
from bayes_seir.dynamics.expressions import Formula, evaluate
from bayes_seir.dynamics.schedule import CONTACTS
from bayes_seir.dynamics.scheme import CONSTANTS
from bayes_seir.posterior.models.family import Draws, Family, declare_counts
from bayes_seir.posterior.models.means_op import Expected
from bayes_seir.posterior.models.priors import declare, draw_priors
from bayes_seir.posterior.observations import Observations, observe, observe_columns
from bayes_seir.series.counts import SERIES
from bayes_seir.study.setup import Setup

_FAST = 0.995
"""The ODE's steps are sized for every parameter being at either such quantile of its prior."""

_CORNERS = 8
"""With more parameters than this, the corners of their ranges are sampled, not listed."""

_NO_FACTORS = np.ones(len(CONTACTS) - 1)


class FixedRates(Family):
    @property
    def expectation(self) -> Expectation:
        return expectation_of(self.spec.equations)

    def observe(self, setup: Setup) -> Observations:
        equations = self.spec.equations
        seen = observe(setup) if equations.reports else observe_columns(setup, equations)
        return (
            replace(seen, steps=self.steps_for(self._corners(), seen))
            if self.spec.continuous
            else seen
        )

    def coords(self) -> dict[str, Any]:
        equations = self.spec.equations
        coords = {"series": list(SERIES)} if equations.reports else {}
        return coords | ({"contact": list(CONTACTS[1:])} if equations.contacts else {})

    def data(self, observations: Observations) -> dict[str, np.ndarray]:
        numbers, layout = self.expectation.packed(
            observations.setup.system(self.spec.equations),
            self._given(observations),
            observations.spans,
            observations.active,
            observations.steps,
        )
        return {"numbers": numbers, "layout": layout, "report_counts": observations.counts}

    def identity(self) -> str:
        """Naming the kernels also loads them, which a graph from the cache needs."""
        return (
            super().identity() + self.expectation.forward.symbol + self.expectation.adjoint.symbol
        )

    def variables(self, data: Mapping[str, Any]) -> None:
        priors = self.spec.priors
        values = {name: declare(name, prior, *self.dims(name)) for name, prior in priors.items()}
        means, sizes, states = self.expected(values, data)
        pm.Deterministic("states", states[:, : len(self.spec.equations.compartments)])
        declare_counts(means, sizes, data["report_counts"])

    def expected(self, values: Mapping[str, Any], data: Mapping[str, Any]) -> list[Any]:
        """Each report's mean and size, and the daily states, as tensors of the priors' `values`."""
        scalars, *vectors = (
            [values.get(name, _NO_FACTORS) for name in names] for names in self._parts()
        )
        parts = (
            pt.stack(scalars) if scalars else np.empty(0),
            *(part[0] if part else np.empty(0) for part in vectors),
        )
        operation = Expected(self.spec.equations)
        return operation(*parts, data["numbers"], data["layout"], return_list=True)[:3]

    def thetas(self, draws: Draws) -> Floats:
        """(draws, unknowns), as the kernels take them."""
        ones = np.tile(_NO_FACTORS, (len(next(iter(draws.values()))), 1))
        return np.column_stack([draws.get(n, ones) for part in self._parts() for n in part]).astype(
            float, order="C"
        )

    def _parts(self) -> list[list[str]]:
        """The variables in `Expectation.unknowns`: scalars, contact factors, and dispersions."""
        names = dict.fromkeys(name.partition("[")[0] for name in self.expectation.unknowns)
        return [
            [n for n in names if self.dims(n) == dims] for dims in ((), ("contact",), ("series",))
        ]

    def prior(self, observations: Observations, size: int, rng: np.random.Generator) -> Draws:
        return draw_priors(self.spec.priors, self.coords(), size, rng)

    def parameters(
        self, draws: Draws, observations: Observations, days: int, rng: np.random.Generator | None
    ) -> Draws:
        values = self._evaluate(self.expectation.parameters, draws, observations)
        return dict(zip(self.spec.equations.parameters, values, strict=True))

    def initial(self, draws: Draws, observations: Observations) -> Floats:
        return np.column_stack(self._evaluate(self.expectation.initial, draws, observations))

    def moments(self, draws: Draws, observations: Observations, rng: np.random.Generator) -> Floats:
        data, thetas = self.data(observations), self.thetas(draws)
        return self.expectation.moments(thetas, data["numbers"], data["layout"])

    def derived(self, draws: Draws, observations: Observations) -> Draws:
        equations = self.spec.equations
        rates = self.parameters(draws, observations, 0, None)
        contacts = {name: rates[name] for name in equations.contacts if name != CONTACTS[0]}
        formulas = [equations.formulas[f"derived.{name}"] for name in equations.derived]
        known = {**rates, **observations.setup.system(equations).known}
        values = self._evaluate(formulas, draws, observations, known)
        return contacts | dict(zip(equations.derived, values, strict=True))

    def steps_for(self, draws: Draws, observations: Observations) -> int:
        setup = observations.setup
        parameters = self.parameters(draws, observations, 0, None)
        return setup.system(self.spec.equations).steps_per_day(parameters, setup.origin)

    def _corners(self) -> Draws:
        """Draws with each parameter at one end of its prior or the other."""
        priors, coords = self.spec.priors, self.coords()
        varying = [name for name in priors if not priors[name].fixed]
        ends = np.array(list(product((0, 1), repeat=min(len(varying), _CORNERS))))
        more = np.random.default_rng(0).integers(2, size=(len(ends), len(varying) - ends.shape[1]))
        levels = dict(zip(varying, np.hstack([ends, more]).T, strict=True))
        draws = {}
        for name, prior in priors.items():
            values = prior.quantile(np.array([1 - _FAST, _FAST]))[levels.get(name, [0] * len(ends))]
            draws[name] = np.multiply.outer(
                values, np.ones([len(coords[d]) for d in self.dims(name)])
            )
        return draws

    def _given(self, observations: Observations) -> dict[str, float]:
        """The region's numbers, by the names of `Expectation.given`."""
        setup, equations = observations.setup, self.spec.equations
        given = dict(zip(CONSTANTS, setup.system(equations).constants, strict=True))
        floor = self.spec.contact_floor * setup.settings.r_normal
        given |= {f"set {name}": value or floor for name, value in setup.contacts.items()}
        first = observations.initial_state[setup.active_mapping.columns]
        return given | dict(zip(equations.reported, first, strict=False))

    def _evaluate(
        self, formulas: list[Formula], draws: Draws, seen: Observations, more: Any = ()
    ) -> list[Floats]:
        thetas = self.thetas(draws)
        values = self._given(seen) | dict(zip(self.expectation.unknowns, thetas.T, strict=True))
        return [np.full(len(thetas), x) for x in evaluate(formulas, values | dict(more))]
