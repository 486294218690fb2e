"""The criterion of NLS and the papers' MAP: J + λ (−log prior), with J = Σ (model − report)²."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from bayes_seir.arrays import Floats
from bayes_seir.classical.link import INITIAL, Link, link_of
from bayes_seir.classical.unknowns import Unknown, angles, surprise, unknown
from bayes_seir.dynamics.accuracy import TOLERANCE
from bayes_seir.dynamics.expressions import Formula, evaluate, names_in
from bayes_seir.dynamics.observables import implied, weekday_units
from bayes_seir.dynamics.reproduction import summarised
from bayes_seir.dynamics.schedule import CONTACTS, PHASES
from bayes_seir.dynamics.system import System
from bayes_seir.errors import InputError, UnusableRegion
from bayes_seir.study.priors import Prior
from bayes_seir.study.setup import Setup
from bayes_seir.study.specs import ModelSpec
from bayes_seir.study.walks import Walk, walks

FACTORS = {name: f"contact_factor[{name}]" for name in CONTACTS[1:]}

_STANDARD = Prior(distribution="normal", mean=0, sd=1)


@dataclass(frozen=True, eq=False)
class Problem:
    """One model on one region's training days. A point is (…, k), a coordinate for each unknown.

    Attributes:
        fixed: The parameters that are not estimated, and the contact numbers as set.
        walks: Those whose innovations, in sds, are the unknowns `NAME_unit[k]`.
        weight: λ.
        steps: Runge–Kutta steps a day.
    """

    system: System
    link: Link
    unknowns: tuple[Unknown, ...]
    fixed: Mapping[str, float]
    walks: tuple[Walk, ...] = ()
    weight: float = 0.0
    steps: int = 4

    @cached_property
    def names(self) -> list[str]:
        return [item.name for item in self.unknowns]

    @cached_property
    def lower(self) -> Floats:
        return np.array([item.coordinate(item.lower) for item in self.unknowns])

    @cached_property
    def upper(self) -> Floats:
        return np.array([item.coordinate(item.upper) for item in self.unknowns])

    @property
    def observed(self) -> Floats:
        return self.link.observed

    @cached_property
    def known(self) -> np.ndarray:
        return np.isfinite(self.observed)

    @cached_property
    def counts(self) -> Floats:
        return self.observed[self.known]

    def under(self, spec: ModelSpec, weight: float) -> Self:
        """The same problem with the priors of `spec`, at λ = `weight`."""
        priors = map(spec.prior_of, self.names)
        return replace(
            self, unknowns=tuple(map(Unknown.under, self.unknowns, priors)), weight=weight
        )

    def recast(self, kind: type[Problem]) -> Problem:
        """The same unknowns and data under another criterion."""
        return kind(self.system, self.link, self.unknowns, self.fixed, self.walks)

    def holding(self, values: Mapping[str, float]) -> Self:
        """The same problem with these parameters fixed."""
        rest = tuple(item for item in self.unknowns if item.name not in values)
        return replace(self, unknowns=rest, fixed={**self.fixed, **values})

    def stepped_for(self, points: Floats, rough: float = 0.0) -> Self:
        """With twice the steps that `points` need; or with those for a `rough` relative error.

        Only the first refuses a point that cannot be followed, or that overdraws a compartment.
        """
        initial, rates, _ = self._inputs(points)
        parameters = dict(
            zip(self.system.equations.parameters, np.moveaxis(rates, 2, 0), strict=True)
        )
        trial = parameters, np.maximum(initial, 0), len(self.observed) - 1
        steps = self.system.steps_needed(*trial, tolerance=rough or TOLERANCE, strict=not rough)
        steps *= 1 if rough else 2
        return self if steps == self.steps else replace(self, steps=steps)

    def points(self, values: Mapping[str, Any]) -> Floats:
        """Parameters, each a number or (starts,), as points (starts, k) within the limits."""
        columns = [np.atleast_1d(item.coordinate(values[item.name])) for item in self.unknowns]
        return np.stack(np.broadcast_arrays(*columns), axis=1)

    def values(self, points: Floats) -> dict[str, Any]:
        """Every parameter at a point or points (starts, k); contacts are times their factors."""
        values: dict[str, Any] = dict(self.fixed)
        values.update(zip(self.names, self._natural(points).T, strict=True))
        values |= zip(self._implied, evaluate(self._implied.values(), values), strict=True)
        return values | {n: values[n] * values[f] for n, f in FACTORS.items() if f in values}

    def paths(self, values: Mapping[str, Any], days: int) -> dict[str, Floats]:
        """Each walk (…, days + 1) under these `values`. It has no innovation after the data."""
        paths = {}
        for walk in self.walks:
            units = [values[name] for name in self.names if name.startswith(f"{walk.name}_unit[")]
            [sd] = evaluate([walk.sd], {**values, **self._constants})
            steps = np.asarray(sd)[..., None] * np.stack(units, axis=-1)
            paths[walk.name] = walk.paths(values[walk.name], steps, days)
        return paths

    def run(self, points: Floats, days: int | None = None) -> tuple[Floats, dict[str, Any]]:
        """States (starts, days + 1, columns) for points (starts, k), and all that formulas name."""
        initial, rates, values = self._inputs(points, days)
        # NaN makes the solver step back from a start with more cases than people.
        initial[(initial[:, self._rests].real < 0).any(axis=1)] = np.nan
        if days is None:
            return self._course(initial, rates), values
        counted = self.system.equations.counted
        return self.system.simulate(values, initial, days, counted=counted), values

    def reproduction(self, points: Floats) -> dict[str, Floats]:
        """R₀ at points (starts, k), if a summary has it."""
        initial, _, values = self._inputs(points)
        return summarised(self.system, values, initial)

    def _inputs(
        self, points: Floats, days: int | None = None
    ) -> tuple[Floats, Floats, dict[str, Any]]:
        """The first states, the parameters (starts, rows, parameters), and all the values."""
        equations, values = self.system.equations, self.values(points) | self._constants
        days = len(self.observed) - 1 if days is None else days
        initial = np.empty((len(points), len(equations.compartments)), points.dtype)
        for k, column in enumerate(self.link.first_state(values)):
            initial[:, k] = column
        values |= (paths := self.paths(values, days))
        rates = np.empty(
            (len(points), days if paths else 1, len(equations.parameters)), points.dtype
        )
        for k, name in enumerate(equations.parameters):
            rates[..., k] = (
                paths[name][:, :-1] if name in paths else np.reshape(values[name], (-1, 1))
            )
        return initial, rates, values

    def residuals(self, points: Floats) -> Floats:
        """Model less report (…, values), in order of day. Points may be complex."""
        expected = self.link.expected(*self.run(points.reshape(-1, points.shape[-1])))
        expected -= self.counts
        return expected.reshape(*points.shape[:-1], -1)

    def outputs(self, points: Floats) -> Floats:
        return self.residuals(points)

    def misfit(self, outputs: Floats) -> Floats:
        return np.einsum("...i,...i", outputs, outputs)

    def scoring(self, outputs: Floats) -> tuple[Floats, Floats | None]:
        return outputs, None

    def penalty(self, points: Floats) -> tuple[Floats, Floats, Floats]:
        if not self.weight:
            return (np.zeros(points.shape),) * 3
        value, slope, curvature = surprise(self._natural(points), self._terms)
        return self.weight * value, self.weight * slope, self.weight * curvature

    def _natural(self, points: Floats) -> Floats:
        logarithmic, unit = self._terms[-2:]
        return np.exp(points, out=unit * points, where=logarithmic > 0)

    @cached_property
    def _terms(self) -> Floats:
        return np.array([item.terms for item in self.unknowns], dtype=float).T

    @cached_property
    def _implied(self) -> dict[str, Formula]:
        """The weekday effects that are estimated."""
        formulas = implied(self.link.series)
        return {name: x for name, x in formulas.items() if set(names_in([x])) <= set(self.names)}

    @cached_property
    def _rests(self) -> list[int]:
        return [*map(self.system.compartments.index, self.system.equations.rests)]

    @cached_property
    def _constants(self) -> dict[str, float]:
        return self.system.known

    @cached_property
    def _course(self) -> Callable[[Floats, Floats], Floats]:
        return self.system.course(len(self.observed) - 1, self.steps)


def pose(
    setup: Setup,
    spec: ModelSpec,
    published: bool = False,
    phase: bool = False,
    dispersions: bool = False,
) -> Problem:
    """The NLS problem for `spec`; `dispersions` adds the parameters that only those use.

    Of the priors only the fixed values count, and the limits of those with no `search`.
    """
    equations, system = spec.equations, setup.system(spec.equations)
    link = link_of(setup, system, published)
    freed = angles(system) if phase else ()
    priors = spec.each_prior
    fixed = {name: p.value for name, p in priors.items() if p.fixed and name not in freed}
    if published:
        fixed["fatality"] = 0.0
    parts = ("share", "delay", *("dispersion", "log_sd") * dispersions)
    keys = ("flows.", "initial.", *(f"observe.{n}.{part}" for n in link.series for part in parts))
    names = equations.parameters_in(f for k, f in equations.formulas.items() if k.startswith(keys))
    unknowns = [
        unknown(name, system, priors[name])
        for name in names
        if name not in (*fixed, *equations.contacts)
    ]
    own_walks, standard = tuple(walk for walk in walks(spec) if walk.name in names), []
    for walk in own_walks:
        # The joint mode of a walk and its sd says little of either, so the sd is held.
        held = set(equations.parameters_in([walk.sd])) - set(names)
        fixed |= {name: float(priors[name].quantile(0.5)) for name in held}
        standard += [f"{walk.name}_unit[{k}]" for k in range(walk.fitted(setup.origin))]
    standard += weekday_units(link.series.values()) * dispersions
    unknowns += [Unknown(name, -np.inf, np.inf, False, _STANDARD) for name in standard]
    unknowns += _contacts(setup, spec, system, fixed)
    if equations.restarts:
        unknowns.append(Unknown(INITIAL, 1e-3, system.population))

    if not unknowns:
        raise InputError(
            f"{spec.name} leaves nothing to estimate. Give a parameter a prior that is not fixed, "
            "or run it with `bayes-seir simulate`."
        )
    if (values := np.isfinite(link.observed).sum()) <= len(unknowns) + 1 and not dispersions:
        raise UnusableRegion(
            f"{setup.region}: too few days. They give {values} usable values for {len(unknowns)} "
            "unknowns. Widen --start and --end, or shorten --holdout."
        )
    return Problem(system, link, tuple(unknowns), fixed, own_walks)


def _contacts(
    setup: Setup, spec: ModelSpec, system: System, fixed: dict[str, float]
) -> list[Unknown]:
    """A factor for each contact number that the days reach. The others are added to `fixed`."""
    equations, prior = spec.equations, spec.priors.get("contact_factor")
    floor = spec.contact_floor * setup.settings.r_normal
    phases = [PHASES[k] for k in np.unique(system.phases(setup.origin))]
    reached = {by_phase[phase] for by_phase in equations.schedule.values() for phase in phases}
    unknowns = []
    for name in equations.contacts:
        fixed[name] = setup.contacts[name] or floor
        if prior is None or name not in FACTORS:
            continue
        if name in reached and not prior.fixed:
            unknowns.append(Unknown(FACTORS[name], 1e-4, 1e3))
        else:
            fixed[FACTORS[name]] = fixed.get("contact_factor", 1.0)
    return unknowns
