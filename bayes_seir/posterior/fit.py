"""One model's posterior for one region."""

from __future__ import annotations

import secrets
import zlib
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from bayes_seir.dynamics.courses import Courses
from bayes_seir.dynamics.schedule import Schedule
from bayes_seir.errors import InputError
from bayes_seir.limits import MAX_HORIZON
from bayes_seir.posterior.adaptive.model import Adaptive
from bayes_seir.posterior.adaptive.window import Recent
from bayes_seir.posterior.diagnostics import (
    Diagnostics,
    against_prior,
    misfits,
    predictive_coverage,
    scalars,
)
from bayes_seir.posterior.idata import as_idata
from bayes_seir.posterior.models.declared import Declared
from bayes_seir.posterior.models.family import Family
from bayes_seir.posterior.predict import Predictor
from bayes_seir.posterior.projection import Projection, projection
from bayes_seir.posterior.sampling import GRAPH_LOCK, Sample, sample, with_pilots
from bayes_seir.posterior.trace import checks, flat_draws
from bayes_seir.study.criticism import forewarnings, prior_conflicts
from bayes_seir.study.lags import LAGS
from bayes_seir.study.setup import Setup
from bayes_seir.study.specs import ModelSpec, load_spec

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SAMPLING, _CHECKS, _HINDCAST, _PROJECTION, _PILOT = range(5)


class Sampled:
    """What the posterior of one region has in common with that of several."""

    _sample: Sample

    @property
    def status(self) -> str:
        """`ok`, or `unconverged` if the last attempt still failed its diagnostics."""
        return self.diagnostics.status

    @property
    def diagnostics(self) -> Diagnostics:
        """The worst R-hat and ESS, divergences, BFMI and tree depth."""
        return self._sample.diagnostics

    @property
    def attempts(self) -> int:
        """How many times NUTS ran. More than 1 means that a run missed its diagnostics."""
        return self._sample.attempts

    @property
    def seconds(self) -> float:
        """The time spent on finding modes and sampling, compiling aside."""
        return self._sample.seconds

    @property
    def posterior(self) -> xr.Dataset:
        """The draws alone, which unlike `trace` need no predictive simulation."""
        return self._sample.posterior

    @cached_property
    def trace(self) -> xr.DataTree:
        raise NotImplementedError

    @cached_property
    def idata(self) -> Any:
        """`trace` in the form that the installed ArviZ and PyMC take."""
        return as_idata(self.trace)


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Sampled):
    """A sampled posterior. Read `status` before anything else.

    `setup` has the region, its settings, and the days that were fitted and held out. `whole` is
    the same before the model chose its window.
    """

    setup: Setup
    whole: Setup
    spec: ModelSpec
    seed: int
    _sample: Sample
    _predictor: Predictor

    def __repr__(self) -> str:
        return f"<Fit of {self.spec.name} to {self.setup.region}: {self.status}>"

    @property
    def notes(self) -> tuple[str, ...]:
        """What the model itself has to say of these counts, a sentence each."""
        notes = self.setup.notes[len(self.whole.notes) :]
        revisions = self._predictor.observations.revisions
        if self.setup.settings.completeness and not np.any([revisions.mean, revisions.spread]):
            why = "its last reports are held out, or none of its series is marked `incomplete`"
            notes += (f"{self.spec.name} does not use completeness: {why}.",)
        for name in LAGS:
            if getattr(self.setup.settings, name) and self.spec.family != "curves":
                notes += (f"Only adaptive and seasonal use {name}, and {self.spec.name} does not.",)
        return notes

    @property
    def hindsight(self) -> dict[str, float]:
        """What `adaptive` learned from the past about the weeks to come. Empty for other models."""
        found = self.setup.hindsight if isinstance(self.setup, Recent) else None
        return found.learned if found else {}

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        """Each reason to doubt the model, the data or the draws, whatever the `status`."""
        return (
            *forewarnings(self.setup, self.spec),
            *prior_conflicts(self._medians(), self.spec),
            *misfits(self.trace),
            *self.diagnostics.warnings,
        )

    def _medians(self) -> dict[str, float]:
        """Of the quantities that the file's priors are on."""
        return {name: float(np.median(draws)) for name, draws in scalars(self.posterior).items()}

    @cached_property
    def model(self) -> pm.Model:
        """The PyMC model with this region's data, free to extend and sample again."""
        with GRAPH_LOCK:
            return self._predictor.family.model(self._predictor.observations)

    @cached_property
    def trace(self) -> xr.DataTree:
        """Posterior, sample stats, prior, predictives, log likelihood and observed data."""
        groups = {"posterior": self._sample.posterior, "sample_stats": self._sample.sample_stats}
        groups |= checks(self._predictor, self.spec.sampler.chains, self._random(_CHECKS))
        tree = xr.DataTree.from_dict(groups)
        tree.attrs = self._about
        return tree

    def summary(self) -> pd.DataFrame:
        """Each parameter's mean, median and 95% interval, prior, R-hat, ESS, and the status."""
        return self._summary.copy()

    @cached_property
    def _summary(self) -> pd.DataFrame:
        table = against_prior(self._sample.posterior, self.trace["prior"].to_dataset())
        return table.join(self._sample.measures).assign(status=self.status)

    def to_dict(self) -> dict[str, Any]:
        """The posterior medians and the diagnostics, ready for JSON."""
        return {
            "region": self.setup.region,
            "model": self.spec.name,
            "method": "nuts",
            "simulated": self.setup.counts.simulated,
            "status": self.status,
            "seed": self.seed,
            "parameters": self.summary()["median"].to_dict(),
            "diagnostics": asdict(self.diagnostics),
            "failures": self.diagnostics.failures,
            "warnings": list(self.warnings),
            "attempts": self.attempts,
            "seconds": self.seconds,
            "modes": self._sample.modes,
            "predictive_coverage": predictive_coverage(self.trace),
        } | ({"hindsight": self.hindsight} if self.hindsight else {})

    @property
    def steps(self) -> int:
        """The Runge–Kutta steps a day that it was fitted with."""
        return self._predictor.observations.steps

    def courses(self, days: int, restart: bool = True) -> Courses:
        """Every draw up to `days` after the last training day; without `restart`, from day 0."""
        last_day, rng = self.setup.origin + days, self._random(_PROJECTION)
        predictor = self._predictor
        return predictor.project(last_day, rng) if restart else predictor.hindcast(rng, last_day)

    def hindcast(self) -> Courses:
        """Every draw over the training days, run freely from day 0."""
        return self._predictor.hindcast(self._random(_HINDCAST))

    def project(self, days: int, schedule: Schedule | None = None) -> Projection:
        """Every compartment, flow and observation, from t = 0 to `days` after the last fitted day.

        An observation NAME has its expected value, and `NAME_reported` with reporting noise.
        """
        if not 0 <= days <= MAX_HORIZON:
            raise InputError(f"A projection runs for 0 to {MAX_HORIZON:,} days, not {days}.")
        last_day = self.setup.origin + days
        ahead = self._predictor.project(last_day, self._random(_PROJECTION), schedule)
        dates, chains = self.setup.dates(last_day), self.posterior.sizes["chain"]
        attrs = self._about | {"last_fitted_day": str(dates[self.setup.origin].date())}
        return projection(
            self.hindcast() if ahead.first_day else ahead,
            ahead,
            dates,
            chains,
            attrs,
            self._predictor.observations.reported,
        )

    @property
    def _about(self) -> dict[str, Any]:
        return {
            "region": self.setup.region,
            "model": self.spec.name,
            "status": self.status,
            "simulated": int(self.setup.counts.simulated),
        }

    def plot(self, days: int | None = None) -> Figure:
        """The reports, the fit, and its projection `days` past the last training day.

        By default that is through the held-out days, or 28 if there are none. Each observed series
        has a panel, in the units of its reports, and so has each parameter that drifts.
        """
        from bayes_seir.report.projection import plot_fit

        return plot_fit(self, days)

    def _random(self, purpose: int) -> np.random.Generator:
        return _random(self.seed, self.setup, self.spec, purpose)


def family_of(spec: ModelSpec) -> Family:
    return Adaptive(spec) if spec.family == "curves" else Declared(spec)


def fit_setup(
    setup: Setup,
    model: str | Path | ModelSpec,
    seed: int | None = None,
    timeout: float | None = None,
) -> Fit:
    """Sample `model` on the training days. Raises `TimeoutError` after `timeout` seconds."""
    spec = setup.suited(load_spec(model))
    if all(prior.fixed for prior in spec.priors.values()):
        raise InputError(f"Every parameter of {spec.name} is fixed, so there is nothing to fit.")
    seed = secrets.randbelow(2**31) if seed is None else seed
    family = family_of(spec)
    whole, setup = setup, family.window(setup)
    observations = with_pilots(family, family.observe(setup), _random(seed, setup, spec, _PILOT))
    result = sample(family, observations, _random(seed, setup, spec, _SAMPLING), timeout)
    # The steps suit the priors, and the data may have led beyond those.
    observations = replace(observations, steps=max(observations.steps, result.steps))
    return Fit(
        setup,
        whole,
        spec,
        seed,
        result,
        Predictor(family, observations, flat_draws(result.posterior)),
    )


def _random(seed: int, setup: Setup, spec: ModelSpec, purpose: int) -> np.random.Generator:
    """A stream of its own for each fit and use, so that neither order nor company matters."""
    names = [zlib.crc32(name.encode()) for name in (setup.region, spec.kind)]
    return np.random.default_rng([seed, *names, purpose])
