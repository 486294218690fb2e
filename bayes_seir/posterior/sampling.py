"""NUTS through nutpie: compile once, start at the heaviest mode, and retry with more effort."""

import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import nutpie
import pandas as pd
import pytensor
import xarray as xr
from arviz_stats.base import array_stats

from bayes_seir.arrays import Floats
from bayes_seir.errors import InputError
from bayes_seir.posterior.backend import compat
from bayes_seir.posterior.backend.machine_code import cached
from bayes_seir.posterior.data import Observations
from bayes_seir.posterior.diagnostics import Diagnostics, convergence, diagnose
from bayes_seir.posterior.models.declared import Declared
from bayes_seir.posterior.models.family import Draws, Family
from bayes_seir.posterior.models.priors import parameters_of, starting_points
from bayes_seir.posterior.trace import completed, flat_draws
from bayes_seir.posterior.transforms.bending import MOST_UNKNOWNS, bent
from bayes_seir.posterior.transforms.centring import piloted
from bayes_seir.posterior.transforms.coordinates import Coordinates
from bayes_seir.posterior.transforms.modes import LogDensity, Mode, find_modes, mass_shares
from bayes_seir.posterior.transforms.rotation import Rotation
from bayes_seir.progress import working
from bayes_seir.study.specs import Sampler

_CROSSING_STEP = 0.65
"""This times √(1 − target_accept) is the step of chains that cross between modes."""

_STARTS, _MARGIN = 200, 0.1
"""Runge–Kutta steps are chosen at so many starts, for this share of the error that is allowed."""

# nutpie's names for its statistics, and the ones that ArviZ looks for.
_STATISTICS = {
    "diverging": "diverging",
    "energy": "energy",
    "logp": "lp",
    "depth": "tree_depth",
    "maxdepth_reached": "reached_max_treedepth",
    "n_steps": "n_steps",
    "step_size": "step_size",
    "mean_tree_accept": "acceptance_rate",
}

GRAPH_LOCK = threading.RLock()
"""PyTensor's settings and caches are global, so one thread at a time builds or compiles."""

_compiled: dict[str, Any] = {}


@dataclass(frozen=True, eq=False)
class Sample:
    """The last attempt's draws, and each mode's share of the mass, height and place."""

    posterior: xr.Dataset
    sample_stats: xr.Dataset
    measures: pd.DataFrame
    diagnostics: Diagnostics
    attempts: int
    seconds: float
    modes: list[dict[str, Any]]
    steps: int = 1


def compiled(family: Family, observations: Observations) -> Any:
    """The nutpie model with this region's data. Each model file is compiled once in a process."""
    with working(f"Compiling {family.spec.name}"), GRAPH_LOCK:
        key = family.identity(observations)
        if key not in _compiled:
            _compiled[key] = cached(key, lambda: _compile(family, observations))
    return compat.with_data(_compiled[key], family.data(observations))


def _compile(family: Family, observations: Observations) -> Any:
    model = family.model(observations)
    stored = [v.name for v in model.unobserved_RVs if v.name not in family.unstored]
    # nutpie asks for Numba where it matters; its one look at the shapes needs no compiler.
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        return nutpie.compile_pymc_model(model, var_names=stored)


def sample(
    family: Family,
    observations: Observations,
    rng: np.random.Generator,
    timeout: float | None = None,
) -> Sample:
    """Raises `TimeoutError` after `timeout` seconds, compiling aside."""
    model, effort = compiled(family, observations), family.spec.sampler
    began = time.monotonic()
    rotation, modes = searched(model, family, observations, rng)
    with GRAPH_LOCK:
        model = rotation.applied(model)
    coordinates = Coordinates.of(model, modes, family.spec)

    def stepped(steps: int) -> Any:
        own = compiled(family, replace(observations, steps=steps))
        with GRAPH_LOCK:
            return coordinates.applied(rotation.applied(own))

    complete, steps = partial(completed, family, observations), 1
    if family.spec.continuous:
        starts = _starts(stepped(observations.steps), family, observations)
        steps = family.fewest_steps(starts, observations, _MARGIN)
    missed, crossing = coordinates.missed, coordinates.crossing
    bends = (
        isinstance(family, Declared) and coordinates.ridge is None and model.n_dim <= MOST_UNKNOWNS
    )
    while True:
        own = stepped(steps)
        bend = partial(bent, own, modes[0], rng) if bends else None
        # Learning the bends costs as much as an easy posterior does, and a walk's is seldom easy.
        if bend and family.spec.equations.drift:
            own, effort, bend = bend(), _for_bends(family.spec.sampler), None
        result = converged(own, effort, complete, missed, rng, began, timeout, 1, crossing, bend)
        if (needed := family.fewest_steps(flat_draws(result.posterior), observations)) <= steps:
            return replace(result, modes=_describe(model, modes), steps=steps)
        steps = needed


def with_pilots(family: Family, seen: Observations, rng: np.random.Generator) -> Observations:
    """With the coordinates that suit each of the model's walks on these data."""
    if not (isinstance(family, Declared) and family.walks):
        return seen
    rotation, [mode, *_] = searched(model := compiled(family, seen), family, seen, rng)
    with GRAPH_LOCK:
        at = compat.constrained(rotation.applied(model), mode.point)
    return piloted(family, seen, mode, parameters_of(compat.free_sizes(model)), at)


def _starts(model: Any, family: Family, observations: Observations) -> Draws:
    """Where many chains would start: a rough posterior. The prior gives the fixed parameters."""
    points = [compat.constrained(model, model.initial_point_func(seed)) for seed in range(_STARTS)]
    sampled = {name: np.array([point[name] for point in points]) for name in points[0]}
    return {**family.prior(observations, _STARTS, np.random.default_rng(0)), **sampled}


def searched(
    model: Any,
    family: Family,
    observations: Observations,
    rng: np.random.Generator,
    density_of: Callable[[Any], LogDensity] = compat.log_density,
) -> tuple[Rotation, list[Mode]]:
    """The modes that are found from draws of the priors, with any angles rotated to suit them."""
    spec = family.spec
    starts = starting_points(spec.priors, compat.free_sizes(model), spec.sampler.starts, rng)
    if not (modes := find_modes(density_of(model), starts)):
        family.steps_for(family.prior(observations, 8, rng), observations)  # May name a flow.
        raise InputError(
            f"{observations.setup.region}: no draw from the priors of {spec.name} gives "
            "these counts a finite likelihood. Check the priors and the population."
        )
    with GRAPH_LOCK:
        rotated = (rotation := Rotation.of(model, modes, spec)).applied(model)
    if rotated is not model:
        modes = find_modes(density_of(rotated), [rotation.from_own(mode.point) for mode in modes])
    return rotation, modes


def converged(
    model: Any,
    effort: Sampler,
    complete: Callable[[xr.Dataset], xr.Dataset],
    missed: float,
    rng: np.random.Generator,
    began: float,
    timeout: float | None,
    thinning: int = 1,
    crossing: bool = False,
    bend: Callable[[], Any] | None = None,
) -> Sample:
    """NUTS, with more effort until the draws that `complete` makes pass, or the retries end.

    `missed` is the mass in modes that no chain starts in. `timeout` counts from `began`. Each
    of the `effort`'s draws stands for `thinning` transitions. `crossing` says that the chains
    will cross between modes that are laid side by side. `bend` gives the model in bent
    coordinates, for the retries.
    """
    deadline = None if timeout is None else began + timeout
    kept, attempts = effort.draws, 0
    while True:
        longer = effort.model_copy(update={"draws": thinning * effort.draws})
        trace = _run(model, longer, int(rng.integers(2**62)), deadline, crossing)
        posterior, stats = _thinned(trace, thinning * max(effort.draws // (2 * kept), 1))
        posterior = complete(posterior)
        measures = convergence(posterior)
        diagnostics = diagnose(measures, stats := stats.assign_attrs(mass_missed=missed))
        attempts += 1
        # No effort brings a chain to a mode that it cannot reach.
        if (diagnostics.mixed and not diagnostics.diverged) or attempts > effort.retries:
            break
        effort = _escalated(effort, diagnostics)
        if bend:
            model, effort, bend = bend(), _for_bends(effort), None
    return Sample(posterior, stats, measures, diagnostics, attempts, time.monotonic() - began, [])


def _for_bends(effort: Sampler) -> Sampler:
    """The map leaves no correlations, and its errors in the tails call for smaller steps."""
    update = {"mass_matrix": "diagonal", "target_accept": max(effort.target_accept, 0.98)}
    return effort.model_copy(update=update)


def _escalated(effort: Sampler, missed: Diagnostics) -> Sampler:
    """A longer warm-up, with smaller steps for divergences and longer chains for poor mixing."""
    update: dict[str, float] = {"tune": 2 * effort.tune}
    if missed.diverged:
        update["target_accept"] = 1 - (1 - effort.target_accept) / 4
    if not missed.mixed:
        update["draws"] = 4 * effort.draws
    return effort.model_copy(update=update)


def _thinned(trace: Any, step: int) -> tuple[xr.Dataset, xr.Dataset]:
    """Every `step`-th draw, so that long chains do not slow all that follows.

    No divergence is thinned away: a kept draw counts those of the transitions it stands for.
    """
    stats = compat.group(trace, "sample_stats")[list(_STATISTICS)].rename(_STATISTICS)
    posterior = compat.group(trace, "posterior")
    if step == 1:
        return posterior, stats
    bfmi = array_stats.bfmi(stats["energy"].values)
    divergences = stats["diverging"].values.reshape(stats.sizes["chain"], -1, step).sum(axis=2)
    posterior, stats = (
        group.thin(draw=step).assign_coords(draw=np.arange(divergences.shape[1]))
        for group in (posterior, stats)
    )
    dims = "chain", "draw"
    stats = stats.assign(diverging=(dims, divergences > 0), divergences=(dims, divergences))
    return posterior, stats.assign_attrs(thinning=step, bfmi_min=float(bfmi.min()))


def _run(model: Any, effort: Sampler, seed: int, deadline: float | None, crossing: bool) -> Any:
    # A fixed step cannot shrink to make up for a poor first guess at a low-rank matrix.
    options = compat.mass_matrix_option(effort.mass_matrix == "low-rank" and not crossing)
    if crossing:
        # A crossing loses acceptance however small the step is, so tuning would shrink it without
        # end. Leapfrog's own loss goes with the step's square, and these coordinates are standard.
        options["step_size_adapt_method"] = str(_CROSSING_STEP * (1 - effort.target_accept) ** 0.5)
    # In the background, since nutpie's own waiting turns Ctrl-C into a short trace.
    sampler = nutpie.sample(
        model,
        chains=effort.chains,
        tune=effort.tune,
        draws=effort.draws,
        target_accept=effort.target_accept,
        seed=seed,
        save_warmup=False,
        progress_bar=False,
        blocking=False,
        **options,
    )
    try:
        left = None if deadline is None else max(deadline - time.monotonic(), 1e-3)
        with working(f"Sampling {effort.chains} chains of {effort.draws:,} draws"):
            return sampler.wait(timeout=left)
    except BaseException:
        sampler.cancel()
        raise


def _describe(model: Any, modes: list[Mode]) -> list[dict[str, Any]]:
    def scalar_values(point: Floats) -> dict[str, float]:
        values = compat.constrained(model, point)
        return {name: float(value) for name, value in values.items() if value.ndim == 0}

    return [
        {"share": float(share), "log_density": mode.log_density, "at": scalar_values(mode.point)}
        for mode, share in zip(modes, mass_shares(modes), strict=True)
    ]
