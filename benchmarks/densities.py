"""Timing a compiled log-density, with either this checkout's package or the released one.

Run as a script, it answers `benchmarks.released`: a line of JSON out for each line in.
"""

import ctypes
import json
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
from numba import njit

from bayes_seir.arrays import Floats
from bayes_seir.posterior.fit import family_of
from bayes_seir.posterior.sampling import compiled
from bayes_seir.series.counts import Counts
from bayes_seir.study.setup import Setup, prepare
from bayes_seir.study.specs import load_spec

try:
    from bayes_seir.posterior.backend import compat
    from bayes_seir.posterior.models.priors import starting_points
    from bayes_seir.posterior.transforms.modes import LogDensity, find_modes
except ModuleNotFoundError:  # The released package has them in other modules.
    from bayes_seir.posterior.sampling import (  # type: ignore[attr-defined]
        LogDensity,
        compat,
        find_modes,
        starting_points,
    )

_POINTS = 50
_CALLBACK = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_uint64, *[ctypes.c_uint64] * 4)


@dataclass(frozen=True)
class Contender:
    """`run` evaluates at every row of `points`."""

    evaluate: LogDensity
    run: Callable[[Floats], Any]
    points: Floats

    def microseconds(self, clock: Callable[[], float] = time.perf_counter) -> float:
        began = clock()
        self.run(self.points)
        return 1e6 * (clock() - began) / len(self.points)


@njit
def _loop(callback: Any, points: Floats, user_data: int) -> None:
    gradient, value = np.empty(points.shape[1]), np.empty(1)
    for point in points:
        callback(len(point), point.ctypes.data, gradient.ctypes.data, value.ctypes.data, user_data)
    points[0, 0] += 0 * (gradient[0] + value[0])  # Keeps both buffers alive to the end.


def from_nutpie(model: Any, points: Floats) -> Contender:
    callback = _CALLBACK(model.compiled_logp_func.address)
    return Contender(
        compat.log_density(model), lambda x: _loop(callback, x, model.user_data.ctypes.data), points
    )


class Ours:
    """One of our models on one region, with points around its mode."""

    def __init__(self, name: str, setup: Setup) -> None:
        self.family, rng = family_of(load_spec(name)), np.random.default_rng(0)
        self.seen = self.family.observe(self.family.window(setup))
        self.model = compiled(self.family, self.seen)
        starts = starting_points(self.family.spec.priors, compat.free_sizes(self.model), 8, rng)
        mode = find_modes(compat.log_density(self.model), starts)[0]
        self.points = np.array([mode.draw(rng) for _ in range(_POINTS)])
        self.contender = from_nutpie(self.model, self.points)

    def steps(self) -> int:
        """The Runge–Kutta steps a day that the priors call for. NUTS may take fewer."""
        return int(self.seen.steps)

    def microseconds(self, steps: int) -> float:
        return self.with_steps(steps).microseconds(time.thread_time)

    def with_steps(self, steps: int) -> Contender:
        return from_nutpie(compiled(self.family, replace(self.seen, steps=steps)), self.points)

    def parameters(self) -> list[dict[str, Any]]:
        """The points, as values of the parameters that have priors."""
        values = [compat.constrained(self.model, point) for point in self.points]
        return [{n: at[n].tolist() for n in self.family.spec.priors if n in at} for at in values]

    def prior_draws(self) -> list[dict[str, Any]]:
        """As `parameters`, from the priors."""
        draws = self.family.prior(self.seen, _POINTS, np.random.default_rng(0))
        names = self.parameters()[0]
        return [{name: draws[name][k].tolist() for name in names} for k in range(_POINTS)]

    def log_likelihoods(self, parameters: list[dict[str, Any]]) -> list[list[float]]:
        """Of each report at each of `parameters`, through the PyMC model."""
        model = self.family.model(self.seen)
        terms = pm.logp(model["reports"], self.seen.counts)
        inputs = [model[name] for name in parameters[0]]
        evaluate = pytensor.function(inputs, terms, mode="FAST_COMPILE")
        return [evaluate(*at.values()).tolist() for at in parameters]


if __name__ == "__main__":
    path, region = sys.argv[1], json.loads(sys.argv[2])
    table = pd.read_csv(path, index_col="date", parse_dates=True)
    setup = prepare(Counts(region["name"], table), region["preset"], region["settings"])
    models: dict[str, Ours] = {}
    for name, method, *arguments in map(json.loads, sys.stdin):
        if name not in models:
            models[name] = Ours(name, setup)
        print(json.dumps(getattr(models[name], method)(*arguments)), flush=True)
