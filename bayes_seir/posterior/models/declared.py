"""The posterior of any model that its file declares in full."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_seir.arrays import Floats
from bayes_seir.dynamics.arithmetic import Quantity
from bayes_seir.dynamics.expectation import Block, Expectation
from bayes_seir.dynamics.expressions import Formula, Node, evaluate
from bayes_seir.dynamics.observables import WEEKDAYS, weekday_units
from bayes_seir.dynamics.reproduction import summarised
from bayes_seir.dynamics.schedule import CONTACTS
from bayes_seir.posterior.data import Observations, WalkPilot
from bayes_seir.posterior.models import ops
from bayes_seir.posterior.models.family import Draws, Family
from bayes_seir.posterior.models.priors import declare, draw_priors
from bayes_seir.study.setup import Setup
from bayes_seir.study.walks import Walk, walks

_FAST = 0.995
"""The ODE's steps are sized for every parameter being at either such quantile of its prior."""

_CORNERS = 8
"""With more parameters than this, the corners of their ranges are sampled, not listed."""

_KNOTS_AT_ONCE = 8
"""A walk has a multiple of so many steps, so that one compilation serves many lengths of data."""

_WEEKDAY, _COMPLETENESS = "weekday_unit", "completeness_error_unit"


class Declared(Family):
    """Beside the file's priors it has the standard normal unknowns of `observables.implied`, and
    for each walk its innovations `NAME_steps`, which the sampler reaches through `NAME_steps_unit`.
    """

    @cached_property
    def walks(self) -> list[Walk]:
        return walks(self.spec)

    @cached_property
    def expectation(self) -> Expectation:
        names = (tuple(x for name in block for x in self.entries(name)) for block in self._blocks)
        paths = (Block((walk.name,), daily=True) for walk in self.walks)
        return Expectation(self.spec.equations, (*map(Block, names), *paths))

    def observe(self, setup: Setup) -> Observations:
        seen = super().observe(setup)
        return replace(seen, steps=self.steps_for(self._corners(), seen, strict=False))

    def coords(self) -> dict[str, Any]:
        return self._coords

    def dims(self, name: str) -> tuple[str, ...]:
        equations = self.spec.equations
        if name in equations.written.all_parameters or name in equations.written.derived:
            return ("group",) * (equations.entries(name) != (name,))
        own = {_WEEKDAY: ("contrast",), _COMPLETENESS: ("series",), "weekday": ("series", "day")}
        return own.get(name) or super().dims(name)

    def latent(self, observations: Observations) -> dict[str, int]:
        sizes = {_WEEKDAY: len(self.coords().get("contrast", ()))}
        sizes[_COMPLETENESS] = len(self.coords()["series"]) * bool(
            observations.revisions.spread.any()
        )
        for walk in self.walks:
            count = walk.fitted(observations.setup.origin)
            sizes[f"{walk.name}_steps_unit"] = count + -count % _KNOTS_AT_ONCE
        return {name: size for name, size in sizes.items() if size}

    def shares(self, observations: Observations) -> Floats:
        mean, spread = observations.revisions.logs(observations.spans, observations.setup.origin)
        return np.array([np.exp(mean), spread])

    def data(self, observations: Observations) -> dict[str, np.ndarray]:
        data = super().data(observations)
        for walk in self.walks:
            count = self.latent(observations)[f"{walk.name}_steps_unit"]
            pilot = observations.pilots.get(walk.name) or WalkPilot.none(count)
            basis = walk.basis(count, observations.setup.origin).T @ pilot.axes
            own = pilot._asdict() | {"basis": basis}
            data |= {f"{walk.name} {key}": np.ascontiguousarray(x) for key, x in own.items()}
        return data

    def variables(self, data: Mapping[str, Any], latent: Mapping[str, int]) -> None:
        priors = self.spec.priors
        values = {name: declare(name, prior, *self.dims(name)) for name, prior in priors.items()}
        for name in (_WEEKDAY, _COMPLETENESS):
            values |= {name: pm.Normal(name, dims=self.dims(name))} if name in latent else {}
        each = {
            entry: values[name][k] if self.dims(name) else values[name]
            for name in priors
            for k, entry in enumerate(self.entries(name) if self.walks else ())
        }
        paths = [self._path(walk, each, data, latent) for walk in self.walks]
        means, sizes, states = self.expected([*self.tensors(values), *paths], data)
        pm.Deterministic("states", states[:, : len(self.spec.equations.compartments)])
        self.likelihood(means, sizes, data)

    def _path(
        self,
        walk: Walk,
        values: Mapping[str, Any],
        data: Mapping[str, Any],
        latent: Mapping[str, int],
    ) -> Any:
        """Along each of the pilot's axes, the innovations are centred as far as the data fix them.

        This is exact whatever the pilot is: they are independent normals with the walk's `sd`.
        """
        name, known = walk.name, {n: _Tensor(x) for n, x in values.items()}
        known |= {n: _Tensor(data["numbers"][k]) for k, n in enumerate(self.expectation.given)}
        sd = _Tensor.of(evaluate(self.expectation.resolved([walk.sd]), known)[0])
        root = pt.sqrt(data[f"{name} precision"] + 1 / sd**2)
        shift, scale = data[f"{name} score"] / root, data[f"{name} scale"]
        count = latent[f"{name}_steps_unit"]
        unit = pm.Normal(f"{name}_steps_unit", -shift / scale, sd * root / scale, shape=count)
        turned = (unit * scale + shift) / root
        pm.Deterministic(f"{name}_steps", ops.product(turned, data[f"{name} axes"]))
        moved = ops.product(turned, data[f"{name} basis"])
        return pm.Deterministic(f"{name}_path", walk.path(values[name], moved, pt))

    def tensors(self, values: Mapping[str, Any]) -> list[Any]:
        """`blocks` but for the paths, from the variables of a PyMC model."""
        return [
            values.get(names[0], np.zeros(len(self.entries(names[0]))))
            if self.dims(names[0])
            else pt.stack([values[name] for name in names])
            for names in self._blocks
        ]

    def blocks(self, draws: Draws, observations: Observations) -> list[Floats]:
        flat = self._flat(draws)
        steady = [block.names for block in self.expectation.blocks if not block.daily]
        paths = self._paths(draws, observations, observations.setup.origin, None)
        return [
            *(np.column_stack([flat[name] for name in names]) for names in steady),
            *paths.values(),
        ]

    def prior(self, observations: Observations, size: int, rng: np.random.Generator) -> Draws:
        priors, latent = self.spec.priors, self.latent(observations)
        draws = draw_priors(priors, {n: self._shape(n) for n in priors}, size, rng)
        draws |= {name: rng.standard_normal((size, count)) for name, count in latent.items()}
        for walk in self.walks:
            units = draws.pop(f"{walk.name}_steps_unit")
            draws[f"{walk.name}_steps"] = self.sd(walk, draws, observations) * units
        return draws

    def values(
        self, draws: Draws, observations: Observations, days: int, rng: np.random.Generator | None
    ) -> Draws:
        values = {
            **super().values(draws, observations, days, rng),
            **self._weekdays(draws, observations),
        }
        return values | self._paths(draws, observations, days, rng)

    def derived(self, draws: Draws, observations: Observations) -> Draws:
        equations = self.spec.equations
        formulas: dict[str, Formula] = {n: Node(n) for n in equations.contacts if n != CONTACTS[0]}
        formulas |= {name: equations.formulas[f"derived.{name}"] for name in equations.derived}
        resolved = self.expectation.resolved([*formulas.values()])
        found = dict(zip(formulas, self.evaluate(resolved, draws, observations), strict=True))
        for name in filter(self.dims, equations.written.derived):
            found[name] = np.column_stack([found.pop(entry) for entry in self.entries(name)])
        values, system = (
            self.values(draws, observations, 1, None),
            observations.setup.system(equations),
        )
        found |= summarised(system, values, self.initial(draws, observations))
        if effects := self._weekdays(draws, observations):
            ones = np.ones(len(next(iter(effects.values()))))
            week = np.column_stack([effects.get(name, ones) for name in self.entries("weekday")])
            found["weekday"] = week.reshape(-1, *self._shape("weekday"))
        paths = self._paths(draws, observations, observations.setup.origin, None)
        return found | {f"{name}_path": path for name, path in paths.items()}

    def _paths(
        self, draws: Draws, seen: Observations, days: int, rng: np.random.Generator | None
    ) -> dict[str, Floats]:
        """Each walk (draws, days + 1). Past the steps in `draws`, `rng` carries it on."""
        paths, flat = {}, self._flat(draws)
        for walk in self.walks:
            first = flat[walk.name]
            steps = draws.get(f"{walk.name}_steps", np.zeros((len(first), 0)))
            if rng is not None and steps.size and (more := walk.count(days) - steps.shape[1]) > 0:
                # A stream of its own, drawn knot by knot, so that a longer horizon only adds to it.
                units = rng.spawn(1)[0].standard_normal((more, len(first))).T
                steps = np.hstack([steps, self.sd(walk, draws, seen) * units])
            paths[walk.name] = walk.paths(first, steps, days)
        return paths

    def sd(self, walk: Walk, draws: Draws, seen: Observations) -> Floats:
        """(draws, 1): that of each innovation."""
        return self.evaluate(self.expectation.resolved([walk.sd]), draws, seen)[0][:, None]

    def _weekdays(self, draws: Draws, seen: Observations) -> dict[str, Floats]:
        names = [
            *dict.fromkeys(n for x in self.spec.equations.observables.values() for n in x.weekday)
        ]
        effects = self.evaluate(self.expectation.resolved([*map(Node, names)]), draws, seen)
        return dict(zip(names, effects, strict=True))

    def _flat(self, draws: Draws) -> dict[str, Floats]:
        """A standard normal unknown that the draws lack is 0."""
        zeros = np.zeros(len(next(iter(draws.values()))))
        names = (x for block in self._blocks for name in block for x in self.entries(name))
        return dict.fromkeys(names, zeros) | super()._flat(draws)

    def _shape(self, name: str) -> list[int]:
        return [len(self.coords()[dim]) for dim in self.dims(name)]

    @cached_property
    def _coords(self) -> dict[str, Any]:
        equations = self.spec.equations
        coords: dict[str, Any] = {"series": list(equations.written.observables)}
        coords |= {"group": list(equations.groups.names)} if equations.groups else {}
        coords |= {"contact": list(CONTACTS[1:])} if equations.contacts else {}
        units = weekday_units(equations.observables.values())
        contrasts = [name.partition("[")[2][:-1] for name in units]
        return coords | ({"contrast": contrasts, "day": list(WEEKDAYS)} if units else {})

    @cached_property
    def _blocks(self) -> list[list[str]]:
        """The variables in each but the paths: all the scalars in one, and each vector alone."""
        spec, observables = self.spec, self.spec.equations.observables.values()
        names = [name for name in spec.priors if name not in spec.equations.written.drift]
        names += [_WEEKDAY] * any(seen.weekday for seen in observables)
        names += [_COMPLETENESS] * any(seen.completeness for seen in observables)
        scalars = [name for name in names if not self.dims(name)]
        return [scalars] * bool(scalars) + [[name] for name in names if name not in scalars]

    def _corners(self) -> Draws:
        """Draws with each parameter at one end of its prior or the other."""
        priors = self.spec.priors
        varying = [name for name in priors if not priors[name].fixed]
        ends = np.array(list(product((0, 1), repeat=min(len(varying), _CORNERS))))
        more = np.random.default_rng(0).integers(2, size=(len(ends), len(varying) - ends.shape[1]))
        levels = dict(zip(varying, np.hstack([ends, more]).T, strict=True))
        draws = {}
        for name, prior in priors.items():
            level = np.array([1 - _FAST, _FAST])[levels.get(name, [0] * len(ends))]
            draws[name] = prior.quantile(np.multiply.outer(level, np.ones(self._shape(name))))
        return draws


class _Tensor(Quantity):
    """A PyTensor variable as a kind of number, so that a formula can be evaluated on it."""

    def __init__(self, variable: Any) -> None:
        self.variable = variable

    @staticmethod
    def of(x: Any) -> Any:
        return x.variable if isinstance(x, _Tensor) else x

    @classmethod
    def compute(cls, operation: str, *arguments: Any) -> "_Tensor":
        names = {"+": "add", "-": "sub", "*": "mul", "/": "true_div", "**": "pow", "<": "lt"}
        names |= {"min": "minimum", "max": "maximum"}
        return cls(getattr(pt, names.get(operation, operation))(*map(cls.of, arguments)))
