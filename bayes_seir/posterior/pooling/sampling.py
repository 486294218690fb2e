"""Sampling several regions in one hierarchical posterior."""

import secrets
import time
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from bayes_seir.arrays import Floats
from bayes_seir.errors import InputError
from bayes_seir.limits import MAX_STEPS
from bayes_seir.posterior.backend import compat
from bayes_seir.posterior.data import Observations
from bayes_seir.posterior.models.declared import Declared
from bayes_seir.posterior.models.priors import parameters_of
from bayes_seir.posterior.pooling.fit import PooledFit
from bayes_seir.posterior.pooling.hierarchy import REGION, Hierarchy
from bayes_seir.posterior.pooling.joint import joint
from bayes_seir.posterior.sampling import GRAPH_LOCK, Sample, compiled, converged, searched
from bayes_seir.posterior.trace import as_dataset, completed, flat_draws
from bayes_seir.posterior.transforms.modes import LogDensity, mass_shares
from bayes_seir.posterior.transforms.pilot import Pilot, Shared, pilot, standing_in
from bayes_seir.posterior.transforms.rotation import Rotation
from bayes_seir.study.pooling import SHARED, PooledSpec
from bayes_seir.study.priors import constrained
from bayes_seir.study.setup import Setup

_TARGET_ACCEPT, _THINNING = 0.95, 2
"""The steps must be short enough, and the chains long enough, for the hardest of the regions."""


def fit_pooled(
    setups: Sequence[Setup], spec: PooledSpec, seed: int | None = None, timeout: float | None = None
) -> PooledFit:
    """Sample `spec` on all training days of all the regions, which the caller has checked may meet.

    A region that gives the model nothing to fit is left out. The regions' order does not matter.
    Raises `TimeoutError` after `timeout` seconds, compiling aside.
    """
    seed = secrets.randbelow(2**31) if seed is None else seed
    family, seen, left_out = Hierarchy(spec), {}, {}
    for setup in sorted(setups, key=lambda setup: setup.region):
        try:
            seen[setup.region] = family.observe(setup)
        except InputError as error:
            left_out[setup.region] = str(error)
    while True:
        together = JointModel.of(family, list(seen.values()), seed, left_out)
        result = together.sample(np.random.default_rng(seed), timeout)
        seen = {each.setup.region: each for each in together.regions}
        # The steps suit the priors, and the data may have led beyond those.
        finer = {}
        for region, each in seen.items():
            steps = family.steps_for(flat_draws(result.posterior.sel({REGION: region})), each)
            if steps > each.steps:
                finer[region] = replace(each, steps=min(2 * steps, MAX_STEPS))
        if not finer:
            break
        seen |= finer
    given = [seen[setup.region] for setup in setups if setup.region in seen]
    result = replace(
        result, posterior=result.posterior.sel({REGION: [s.setup.region for s in given]})
    )
    return PooledFit(spec, seed, left_out, given, result)


@dataclass(frozen=True, eq=False)
class JointModel:
    """Regions, the one compiled model with each one's data, and the pilot of their posterior."""

    family: Hierarchy
    regions: list[Observations]
    models: list[Any]
    rotations: list[Rotation]
    pilot: Pilot
    seconds: float

    @classmethod
    def of(
        cls, family: Hierarchy, regions: list[Observations], seed: int, left_out: dict[str, str]
    ) -> "JointModel":
        """Any region that has no mode is added to `left_out`."""
        _require_two(len(regions), left_out)
        alone = Declared(family.spec)
        models = [compiled(alone, seen) for seen in regions]
        began = time.monotonic()
        shared = [
            Shared.before_data(place, family.spec.priors[name], family.spread(name))
            for place, name in enumerate(parameters_of(compat.free_sizes(models[0])))
            if name in family.spec.pool
        ]

        def density_of(model: Any) -> LogDensity:
            return standing_in(compat.log_density(model), shared)

        found = []
        for seen, model in zip(regions, models, strict=True):
            rng = np.random.default_rng([seed, zlib.crc32(seen.setup.region.encode())])
            try:
                rotation, own = searched(model, alone, seen, rng, density_of)
                found.append((seen, rotation.applied(model), rotation, own))
            except InputError as error:
                left_out[seen.setup.region] = str(error)
        _require_two(len(found), left_out)
        regions, models, rotations, modes = map(list, zip(*found, strict=True))
        guide = pilot([compat.log_density(model) for model in models], modes, shared)
        return cls(family, regions, models, rotations, guide, time.monotonic() - began)

    @cached_property
    def joint(self) -> Any:
        with GRAPH_LOCK:
            return joint(self.models, self.pilot)

    def sample(self, rng: np.random.Generator, timeout: float | None) -> Sample:
        model, effort = self.joint, self.family.spec.sampler
        accept = max(effort.target_accept, _TARGET_ACCEPT)
        effort = effort.model_copy(update={"mass_matrix": "diagonal", "target_accept": accept})
        missed = max(float(mass_shares(modes)[1:].sum()) for modes in self.pilot.modes)
        began = time.monotonic() - self.seconds
        return converged(model, effort, self._posterior, missed, rng, began, timeout, _THINNING)

    def _posterior(self, stored: xr.Dataset) -> xr.Dataset:
        """The named variables, from the sampler's `point`."""
        family, priors, count = self.family, self.family.spec.priors, len(self.pilot.shared)
        shape = stored.sizes["chain"], stored.sizes["draw"]
        names = np.array(parameters_of(compat.free_sizes(self.models[0])))
        points = flat_draws(stored)["point"]
        own, shared = np.split(points, [-2 * count], axis=1)

        def columns(block: Floats, labels: np.ndarray, name: str) -> Floats:
            return block[:, labels == name][:, slice(None) if family.dims(name) else 0]

        common, pooled = {}, names[self.pilot.order[:count]]
        for name in family.spec.pool:
            parts = SHARED, (priors[name], family.spread(name)), np.hsplit(shared, 2)
            for part, prior, block in zip(*parts, strict=True):
                common[f"{name}_{part}"] = constrained(prior, columns(block, pooled, name))
        regions = []
        blocks = map(Rotation.to_own, self.rotations, np.hsplit(own, len(self.regions)))
        for seen, block in zip(self.regions, blocks, strict=True):
            draws = {
                n: constrained(priors[n], columns(block, names, n)) for n in priors if n in names
            }
            draws |= {name: columns(block, names, name) for name in family.latent(seen)}
            regions.append(completed(Declared(family.spec), seen, as_dataset(draws, shape, family)))
        labels = xr.DataArray(
            [seen.setup.region for seen in self.regions], dims=REGION, name=REGION
        )
        stacked = xr.concat(regions, labels).transpose("chain", "draw", REGION, ...)
        return as_dataset(common, shape, family).merge(stacked)


def _require_two(count: int, left_out: dict[str, str]) -> None:
    if count < 2:
        raise InputError(
            " ".join(["Pooling needs two regions that can be fitted.", *left_out.values()])
        )
