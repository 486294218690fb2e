"""The criterion of NLS and MAP: J + λ (−log prior), with J = Σ ‖reported totals − model‖²."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayes_seir.arrays import Floats
from bayes_seir.classical.published_mapping import PublishedMapping
from bayes_seir.classical.unknowns import Unknown, unknown
from bayes_seir.dynamics.mapping import ReportMapping
from bayes_seir.dynamics.schedule import CONTACTS
from bayes_seir.dynamics.system import System
from bayes_seir.errors import UnusableRegion
from bayes_seir.series.counts import SERIES
from bayes_seir.series.quality import trusted_totals
from bayes_seir.study.setup import Setup
from bayes_seir.study.specs import ModelSpec

INITIAL = "initial_infectious"
FACTORS = {name: f"contact_factor[{name}]" for name in CONTACTS[1:]}


@dataclass(frozen=True, eq=False)
class Problem:
    """One model on one region's training days. A point is (…, k), a coordinate for each unknown.

    Attributes:
        observed: Confirmed, deaths and recovered (days, 3); NaN where J leaves one out.
        fixed: The parameters that are not estimated, and the contact numbers as set.
        weight: λ.
        fineness: Runge–Kutta steps, as a multiple of those that give an error of 1e-5. At 0
            there is one step a day, whatever the rates.
    """

    system: System
    mapping: ReportMapping | PublishedMapping
    observed: Floats
    unknowns: tuple[Unknown, ...]
    fixed: Mapping[str, float]
    weight: float = 0.0
    fineness: float = 2.0

    @property
    def names(self) -> list[str]:
        return [item.name for item in self.unknowns]

    @cached_property
    def lower(self) -> Floats:
        return np.array([item.coordinate(item.lower) for item in self.unknowns])

    @cached_property
    def upper(self) -> Floats:
        return np.array([item.coordinate(item.upper) for item in self.unknowns])

    @cached_property
    def known(self) -> np.ndarray:
        return np.isfinite(self.observed)

    def under(self, spec: ModelSpec, weight: float) -> Problem:
        """The same problem with the priors of `spec`, at λ = `weight`."""
        priors = (spec.priors.get(name.partition("[")[0]) for name in self.names)
        return replace(
            self, unknowns=tuple(map(Unknown.under, self.unknowns, priors)), weight=weight
        )

    def points(self, values: Mapping[str, Any]) -> Floats:
        """Parameters, each a number or (starts,), as points (starts, k) within the limits."""
        columns = [np.atleast_1d(item.coordinate(values[item.name])) for item in self.unknowns]
        return np.stack(np.broadcast_arrays(*columns), axis=1)

    def values(self, points: Floats) -> dict[str, Any]:
        """Every parameter at `points`, with the contact numbers multiplied by their factors."""
        values: dict[str, Any] = dict(self.fixed)
        for k, item in enumerate(self.unknowns):
            values[item.name] = item.value(points[..., k])
        if self.system.equations.contacts:
            values |= {name: values[name] * values[factor] for name, factor in FACTORS.items()}
        return values

    def states(self, points: Floats, days: int) -> Floats:
        """Trajectories (starts, days + 1, 5) for points (starts, k), real or complex."""
        values = self.values(points)
        initial = self._initial(values)
        parameters = {name: values[name] for name in self.system.equations.parameters}
        return self.system.simulate(parameters, initial, days, steps=self._steps(parameters))

    def residuals(self, points: Floats) -> Floats:
        """Model less report (…, 3 × days), in order of day; 0 where the report is left out."""
        states = self.states(points.reshape(-1, points.shape[-1]), len(self.observed) - 1)
        misses = (states.reshape(-1, 5) @ self._to_totals).reshape(len(states), -1)
        misses -= np.nan_to_num(self.observed).ravel()
        misses[:, ~self.known.ravel()] = 0
        return misses.reshape(*points.shape[:-1], -1)

    def penalty(self, points: Floats) -> tuple[Floats, Floats, Floats]:
        terms = np.zeros((3, *points.shape))
        for k, item in enumerate(self.unknowns):
            if item.prior is not None:
                terms[..., k] = item.surprise(points[..., k])
        value, slope, curvature = self.weight * terms
        return value, slope, curvature

    @cached_property
    def _to_totals(self) -> Floats:
        return self.mapping.totals(np.eye(5))

    @cached_property
    def _closed(self) -> Floats:
        """R and D on day 0, as reported, or at the share of cases with which their series begin."""
        table = pd.DataFrame(self.observed)
        confirmed = table[0].interpolate(limit_direction="both").clip(lower=1)
        _, deaths, recovered = table.div(confirmed, axis=0).bfill().fillna(0).iloc[0] * confirmed[0]
        if isinstance(self.mapping, PublishedMapping):
            return np.array([recovered, 0.0])
        return self.mapping.alphas[1:] * [recovered, deaths]

    def _initial(self, values: Mapping[str, Any]) -> Floats:
        state = np.zeros((len(values[INITIAL]), 5), dtype=values[INITIAL].dtype)
        state[:, 1] = values[INITIAL] * values.get("exposed_ratio", 0.0)
        state[:, 2] = values[INITIAL]
        state[:, 3:] = self._closed
        taken = self.mapping.totals(state) if isinstance(self.mapping, PublishedMapping) else state
        state[:, 0] = self.system.population - taken.sum(axis=1)
        # NaN makes the solver step back from a start with more cases than people.
        state[state[:, 0].real < 0] = np.nan
        return state

    def _steps(self, parameters: Mapping[str, Any]) -> int:
        if not (self.system.continuous and self.fineness):
            return 1
        return self.system.steps_per_day(parameters, len(self.observed), 0, self.fineness)


def pose(setup: Setup, spec: ModelSpec, published: bool = False, phase: bool = False) -> Problem:
    """The NLS problem for `spec`. Of its priors only the fixed values count here."""
    system = setup.system(spec.equations)
    fixed = {name: p.value for name, p in spec.priors.items() if p.distribution == "fixed"}
    names = [name for name in spec.equations.parameters if name not in CONTACTS]
    if phase:
        fixed.pop("phase", None)
    if published:
        fixed["fatality"] = 0.0
    if spec.equations.contacts:
        floor = spec.options["contact_floor"] * setup.settings.r_normal
        fixed |= {name: value or floor for name, value in setup.contacts.items()}
        reached = np.concatenate(system.schedule.contact_indices(setup.origin))
        for name, factor in FACTORS.items():
            if "contact_factor" not in fixed and CONTACTS.index(name) in reached:
                names.append(factor)
            else:
                fixed[factor] = fixed.get("contact_factor", 1.0)
    if spec.kind != "sir":
        names.append("exposed_ratio")
    unknowns = [unknown(name, spec.kind, system.kappa) for name in names if name not in fixed]
    unknowns.append(Unknown(INITIAL, 1e-3, system.population))
    mapping = PublishedMapping() if published else setup.active_mapping
    return Problem(system, mapping, _observed(setup, len(unknowns)), tuple(unknowns), fixed)


def _observed(setup: Setup, unknowns: int) -> Floats:
    training = setup.training
    totals = trusted_totals(training)[list(SERIES)]
    if not training.table["deaths"].max() > 0:
        # No deaths at all is a likely truth, as no recoveries at all is not.
        totals["deaths"] = training.table["deaths"]
    days, values = totals["confirmed"].count(), totals.count().sum()
    if days < 4 or values <= unknowns + 1:
        raise UnusableRegion(
            f"{setup.region}: too few days. {days} days with usable totals give {values} values "
            f"for {unknowns} unknowns. Widen --start and --end, or shorten --holdout."
        )
    open_cases = totals["confirmed"] - totals[["deaths", "recovered"]].sum(axis=1)
    if not (open_cases > 0).any():
        raise UnusableRegion(
            f"{setup.region} has zero active cases on every day, so no rate can be estimated. "
            "Change --start and --end."
        )
    return np.array(totals, dtype=float)
