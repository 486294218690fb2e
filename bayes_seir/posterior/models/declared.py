"""The posterior of any declared model that its file declares in full."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_seir.arrays import Floats
from bayes_seir.dynamics.expectation import Block, Expectation
from bayes_seir.dynamics.expressions import Node
from bayes_seir.dynamics.reproduction import summarised
from bayes_seir.dynamics.schedule import CONTACTS
from bayes_seir.posterior.data import Observations
from bayes_seir.posterior.models.family import Draws, Family, declare_counts
from bayes_seir.posterior.models.priors import declare, draw_priors
from bayes_seir.study.setup import Setup

_FAST = 0.995
"""The ODE's steps are sized for every parameter being at either such quantile of its prior."""

_CORNERS = 8
"""With more parameters than this, the corners of their ranges are sampled, not listed."""


class Declared(Family):
    @cached_property
    def expectation(self) -> Expectation:
        names = (tuple(x for name in block for x in self.entries(name)) for block in self._blocks)
        return Expectation(self.spec.equations, tuple(map(Block, names)))

    def observe(self, setup: Setup) -> Observations:
        seen = super().observe(setup)
        return replace(seen, steps=self.steps_for(self._corners(), seen, strict=False))

    def coords(self) -> dict[str, Any]:
        equations = self.spec.equations
        coords = {"series": list(equations.observables)} if equations.restarts else {}
        return coords | ({"contact": list(CONTACTS[1:])} if equations.contacts else {})

    def variables(self, data: Mapping[str, Any]) -> None:
        priors = self.spec.priors
        values = {name: declare(name, prior, *self.dims(name)) for name, prior in priors.items()}
        means, sizes, states = self.expected(self.tensors(values), data)
        pm.Deterministic("states", states[:, : len(self.spec.equations.compartments)])
        declare_counts(means, sizes, data["report_counts"])

    def tensors(self, values: Mapping[str, Any]) -> list[Any]:
        """`blocks`, from the variables of a PyMC model."""
        return [
            values[names[0]] if self.dims(names[0]) else pt.stack([values[n] for n in names])
            for names in self._blocks
        ]

    def blocks(self, draws: Draws, observations: Observations) -> list[Floats]:
        return [np.column_stack([draws[name] for name in names]) for names in self._blocks]

    @property
    def _blocks(self) -> list[list[str]]:
        """The variables in each: all the scalars in one, and each vector alone."""
        scalars = [name for name in self.spec.priors if not self.dims(name)]
        return [scalars] * bool(scalars) + [[n] for n in self.spec.priors if n not in scalars]

    def prior(self, observations: Observations, size: int, rng: np.random.Generator) -> Draws:
        return draw_priors(self.spec.priors, self.coords(), size, rng)

    def derived(self, draws: Draws, observations: Observations) -> Draws:
        equations = self.spec.equations
        formulas = {name: Node(name) for name in equations.contacts if name != CONTACTS[0]}
        formulas |= {name: equations.formulas[f"derived.{name}"] for name in equations.derived}  # type: ignore[misc]
        resolved = self.expectation.resolved([*formulas.values()])
        own = dict(zip(formulas, self.evaluate(resolved, draws, observations), strict=True))
        values = self.values(draws, observations, 1, np.random.default_rng(0))
        system = observations.setup.system(equations)
        return own | summarised(system, values, self.initial(draws, observations))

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
