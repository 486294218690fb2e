"""The discrete SEIR model with rates that drift. docs/adaptive.md has the details."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_seir.arrays import Floats
from bayes_seir.dynamics.adaptive import inversion
from bayes_seir.dynamics.adaptive.coordinates import (
    COMPLETENESS,
    DENSITY,
    KNOTS,
    LEVEL,
    STEADY,
    WEEKDAYS,
)
from bayes_seir.dynamics.expectation import Block, Expectation
from bayes_seir.dynamics.observables import WEEKDAYS as DAY_NAMES
from bayes_seir.posterior.adaptive.curves import CURVES, LEVELS, Drift
from bayes_seir.posterior.adaptive.hindsight import WEEK
from bayes_seir.posterior.adaptive.window import Recent, recent
from bayes_seir.posterior.data import Observations
from bayes_seir.posterior.models import ops
from bayes_seir.posterior.models.family import Draws, Family
from bayes_seir.posterior.models.priors import declare, draw_priors
from bayes_seir.posterior.transforms.whitening import draw_units, pilot_table
from bayes_seir.series.counts import SERIES
from bayes_seir.study.setup import Setup

_DIMS = {
    "drift": ("curve",),
    "curves_unit": ("curve", "coordinate"),
    "trend": ("curve", "week"),
    "weekday": ("series", "day"),
    "completeness": ("series",),
}
# Where each variable lies in the kernels' `curves`.
_PARTS: dict[str, Any] = {
    **{name: (k, LEVEL) for k, name in enumerate(LEVELS)},
    "completeness": np.s_[:, COMPLETENESS],
    "weekday": np.s_[:, WEEKDAYS:KNOTS],
    "trend": np.s_[:, KNOTS:],
}


class Adaptive(Family):
    def window(self, setup: Setup) -> Setup:
        return recent(setup, self.spec)

    @cached_property
    def expectation(self) -> Expectation:
        """It reads the weekdays and the completeness from `curves`, and is given the states."""
        names = np.full((len(CURVES), KNOTS + len(self.coords()["week"])), "", dtype=object)
        for name in ("completeness", "weekday"):
            names[_PARTS[name]].flat = self.entries(name)
        equations = self.spec.equations
        blocks = Block(self.entries("dispersion")), Block(tuple(names.flat))
        return Expectation(equations, (*blocks, Block(equations.columns, daily=True)))

    def blocks(self, draws: Draws, observations: Observations) -> list[Floats]:
        days, system = observations.setup.origin, observations.setup.system(self.spec.equations)
        rates = self.values(draws, observations, days, None)
        states = system.simulate(rates, self.initial(draws, observations), days)
        return [draws["dispersion"], _curves(draws), states]

    def coords(self) -> dict[str, Any]:
        weeks = int(self.spec.options["weeks"])
        return {
            "series": list(SERIES),
            "curve": list(CURVES),
            "coordinate": list(range(STEADY + weeks)),
            "week": list(range(-weeks, 1)),
            "day": list(DAY_NAMES),
        }

    def dims(self, name: str) -> tuple[str, ...]:
        return _DIMS.get(name) or super().dims(name)

    def data(self, observations: Observations) -> dict[str, np.ndarray]:
        return super().data(observations) | {
            "pilot": pilot_table(self.drift(observations), observations),
            "calendar": self._calendar(observations, observations.setup.origin),
        }

    def shares(self, observations: Observations) -> Floats:
        return np.array(
            observations.revisions.of_reports(observations.spans, observations.setup.origin)
        )

    def variables(self, data: Mapping[str, Any], latent: Mapping[str, int]) -> None:
        sigma, dispersion, drift = (
            declare(name, self.spec.priors[name], *self.dims(name))
            for name in ("sigma", "dispersion", "drift")
        )
        given = drift, dispersion, data["pilot"]
        unit = pm.CustomDist(
            "curves_unit",
            np.zeros((len(CURVES), len(self.coords()["coordinate"]))),
            *given,
            logp=lambda unit, _, *given: ops.drifting_curves(unit, *given)[0, DENSITY],
            random=lambda _, *given, rng, size: draw_units(*given, rng, size),  # type: ignore[call-arg]
            signature="(c,k),(c),(c),(c,r,w)->(c,k)",
            dims=self.dims("curves_unit"),
        )
        curves = ops.drifting_curves(unit, *given)
        for name, part in _PARTS.items():
            pm.Deterministic(name, curves[part], dims=self.dims(name))
        states = ops.following_states(curves, pt.atleast_1d(sigma), data["calendar"])
        states = pm.Deterministic("states", states)
        means, sizes, _ = self.expected([dispersion, curves, states], data)
        self.likelihood(means, sizes, data)

    def prior(self, observations: Observations, size: int, rng: np.random.Generator) -> Draws:
        drift, priors = self.drift(observations), self.spec.priors
        shapes = {"sigma": [], "dispersion": [len(SERIES)]}
        draws = draw_priors({name: priors[name] for name in shapes}, shapes, size, rng)
        draws["drift"] = priors["drift"].quantile(rng.uniform(size=(size, len(CURVES))))
        coefficients = rng.standard_normal((len(CURVES), size, STEADY + drift.weeks))
        coefficients[..., STEADY:] *= draws["drift"].T[..., None]
        curves = drift.centres() + (coefficients @ drift.loadings().swapaxes(1, 2)).swapaxes(0, 1)
        curves[..., :KNOTS] = np.exp(curves[..., :KNOTS])
        curves[..., WEEKDAYS:KNOTS] /= curves[..., WEEKDAYS:KNOTS].mean(axis=-1, keepdims=True)
        return draws | {name: curves[:, *part] for name, part in _PARTS.items()}

    def values(
        self, draws: Draws, observations: Observations, days: int, rng: np.random.Generator | None
    ) -> Draws:
        trend = draws["trend"]
        if rng is not None:
            active = observations.initial_state[2] / observations.setup.settings.alpha1
            first = WEEK * draws["sigma"] * draws["exposed_ratio"] * active
            trend = self.drift(observations).continued(trend, draws["drift"], first, days, rng)
        beta, death, recovery = inversion.rates_many(
            _curves({**draws, "trend": trend}),
            np.array(draws["sigma"][:, None], order="C"),
            self._calendar(observations, days),
        )
        return self._flat(draws) | {"beta": beta, **_removal(death, recovery)}

    def resumed(
        self, ahead: Draws, fitted: Floats, initial: Floats, observations: Observations
    ) -> Draws:
        """Rates that give the same infections and deaths from `initial` as from `fitted`."""
        system, days = observations.setup.system(self.spec.equations), ahead["beta"].shape[1]
        thinning = np.clip((fitted[:, :1] + 1) / (initial[:, :1] + 1), 0.5, 2)
        rescaled = {**ahead, "beta": ahead["beta"] * thinning}
        deaths = np.diff(system.simulate(ahead, fitted, days)[..., 4])
        active = system.simulate(rescaled, initial, days)[:, :-1, 2]
        death = ahead["gamma"] * ahead["fatality"]
        recovery = (ahead["gamma"] - death) / np.maximum(1 - death, 1e-12)
        return {**rescaled, **_removal((deaths / (active + 1e-12)).clip(0, 1), recovery.clip(0, 1))}

    def upsets(
        self, seen: Observations, draws: int, first_day: int, days: int, rng: np.random.Generator
    ) -> Draws:
        factors = self.drift(seen).upsets(draws, first_day - 1, days + 1, rng)
        return dict(zip(SERIES, factors.swapaxes(0, 1), strict=True))

    def derived(self, draws: Draws, observations: Observations) -> Draws:
        growth, sigma = draws["trend"][:, 0, -1], draws["sigma"]
        transmission = inversion.transmission.py_func(np.exp(growth), sigma)
        return {"growth_now": growth, "r_now": transmission / sigma}

    def contact(self, draws: Draws, observations: Observations) -> Floats:
        """(draws, training days): βS/N."""
        growth = draws["trend"][:, 0] @ self.drift(observations).interpolation()
        return inversion.transmission.py_func(np.exp(growth), draws["sigma"][:, None])

    def drift(self, observations: Observations) -> Drift:
        """The prior of the curves. The observations must be those of `window`."""
        setup = observations.setup
        assert isinstance(setup, Recent)
        return Drift(self.spec, setup.origin, observations.revisions, setup.season, setup.hindsight)

    def _calendar(self, seen: Observations, days: int) -> Floats:
        """The `calendar` of the kernels, for `days` days from day 0."""
        setup, drift = seen.setup, self.drift(seen)
        size = max(days, inversion.FIXED_SIZE)
        calendar = np.full((inversion.FIXED + 1, size), -1.0)
        delay, calendar[inversion.EARLIER] = drift.delays(size)
        calendar[inversion.DELAY] = delay[::-1]
        lead = WEEK * drift.weeks - setup.origin
        fixed = *seen.initial_state, setup.origin, days, lead
        calendar[inversion.FIXED, : inversion.FIXED_SIZE] = fixed
        return calendar


def _curves(draws: Draws) -> Floats:
    """(draws, 3, values): the kernels' `curves`."""
    size, count, knots = draws["trend"].shape
    curves = np.zeros((size, count, KNOTS + knots))
    for name, part in _PARTS.items():
        curves[:, *part] = draws[name]
    return curves


def _removal(death: Floats, recovery: Floats) -> Draws:
    """γ and fatality, from the day's chance of death and the survivors' chance of recovery."""
    gamma = np.minimum(death + (1 - death) * recovery, 1)
    return {"gamma": gamma, "fatality": death / np.maximum(gamma, 1e-300)}
