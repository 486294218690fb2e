"""The hierarchical model. On the scale of `unconstrained`, for each pooled parameter,

    centre ~ the file's prior      spread ~ its own prior      a region's ~ Normal(centre, spread)

and every other parameter is each region's own.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from scipy.special import ndtr

from bayes_seir.arrays import Floats
from bayes_seir.posterior.data import Observations
from bayes_seir.posterior.diagnostics import AUXILIARY
from bayes_seir.posterior.models.declared import Declared
from bayes_seir.posterior.models.family import Draws
from bayes_seir.posterior.models.priors import declare
from bayes_seir.study.pooling import SHARED, PooledSpec
from bayes_seir.study.priors import Prior, constrained, unconstrained
from bayes_seir.study.setup import Setup

REGION = "region"


def outline(prior: Prior) -> tuple[float, float]:
    """The median and standard deviation, by the middle 68%, on the unconstrained scale."""
    low, middle, high = unconstrained(prior, prior.quantile(ndtr([-1.0, 0.0, 1.0])))
    return float(middle), float(abs(high - low) / 2)


@dataclass(frozen=True)
class Hierarchy(Declared):
    """A model file for regions that are fitted together."""

    spec: PooledSpec

    def spread(self, name: str) -> Prior:
        """By default, regions may differ by about as much as the centre is in doubt."""
        width = float(f"{outline(self.spec.priors[name])[1]:.3g}")
        return self.spec.spreads.get(name) or Prior(distribution="halfnormal", sd=width)

    def observe(self, setup: Setup) -> Observations:
        """All regions share one graph, so the completeness of their reports is taken as known."""
        seen = super().observe(setup)
        return replace(seen, revisions=replace(seen.revisions, spread=0 * seen.revisions.spread))

    def dims(self, name: str) -> tuple[str, ...]:
        stem, _, part = name.rpartition("_")
        return super().dims(stem if stem in self.spec.pool and part in SHARED else name)

    def prior(self, observations: Observations, size: int, rng: np.random.Generator) -> Draws:
        draws = dict(super().prior(observations, size, rng))
        for name in self.spec.pool:
            draws[f"{name}_centre"] = draws[name]
            draws[f"{name}_spread"] = self.spread(name).quantile(rng.random(draws[name].shape))
            draws[name] = self.new_region(name, draws, rng)
        return draws

    def new_region(self, name: str, draws: Draws, rng: np.random.Generator) -> Floats:
        """A further region's value, for each draw of the centre and the spread."""
        prior = self.spec.priors[name]
        centre = unconstrained(prior, draws[f"{name}_centre"])
        return constrained(prior, centre + draws[f"{name}_spread"] * rng.normal(size=centre.shape))

    def joint_model(self, regions: Sequence[Observations]) -> pm.Model:
        """`reports` has the regions' one after another."""
        coords = self.coords() | {REGION: [seen.setup.region for seen in regions]}
        with pm.Model(coords=coords, check_bounds=False) as model:
            values = {name: self._declare(name) for name in self.spec.priors}
            for name in self.latent(regions[0]):
                values[name] = pm.Normal(name, dims=(REGION, *self.dims(name)))
            parts = [
                self.expected(self.tensors({n: x[k] for n, x in values.items()}), self.data(seen))
                for k, seen in enumerate(regions)
            ]
            means, sizes = (pt.concatenate([part[k] for part in parts]) for k in range(2))
            keys = "report_counts", "report kinds"
            joined = {
                key: np.concatenate([self.data(seen)[key] for seen in regions]) for key in keys
            }
            self.likelihood(means, sizes, joined)
        return model

    def auxiliaries(self, posterior: xr.Dataset) -> dict[str, xr.DataArray]:
        """The draws of what `joint_model` samples in place of a named variable."""
        priors, found = dict(self.spec.priors), {}
        for name in self.spec.pool:
            found[f"{name}_scaled"] = unconstrained(priors[name], posterior[name])
            priors |= {f"{name}_centre": priors.pop(name), f"{name}_spread": self.spread(name)}
        for name, prior in priors.items():
            if prior.distribution == "beta" and prior.support != (0, 1):
                found[f"{name}_unit"] = (posterior[name] - prior.support[0]) / np.ptp(prior.support)
        return {name: values.assign_attrs({AUXILIARY: 1}) for name, values in found.items()}

    def _declare(self, name: str) -> Any:
        prior, dims = self.spec.priors[name], self.dims(name)
        if name not in self.spec.pool:
            return declare(name, prior, (REGION, *dims))
        centre = unconstrained(prior, declare(f"{name}_centre", prior, dims or None), pt)
        spread = declare(f"{name}_spread", self.spread(name), dims or None)
        scaled = pm.Normal(f"{name}_scaled", centre, spread, dims=(REGION, *dims))
        return pm.Deterministic(name, constrained(prior, scaled, pt), dims=(REGION, *dims))
