"""The cost of a log-density with its gradient, ours beside four other ways to write the model.

    python -m benchmarks.gradients [--released] [--json]

Each is called the way that its sampler calls it: from a compiled loop where there is one. Each
takes its fastest setting whose value and gradient are within `ACCURACY` of the converged solution,
and so do we. Rounds alternate between the contenders, and each keeps its best, so that load on the
machine cancels out.
"""

import argparse
import json
import sys
import tempfile
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import nutpie
import pandas as pd
from numpyro.infer.util import potential_energy

from bayes_seir.arrays import Floats
from benchmarks import released
from benchmarks.densities import Contender, Ours, from_nutpie
from benchmarks.peers import in_jax, in_pymc
from benchmarks.problem import DAYS, machine, peer_data, region

ACCURACY = 1e-4
"""The relative error allowed in the log-density and in its gradient, at each of 50 points."""

_ROUNDS = 40
_OURS = ("seird", "continuous", "periodic", "adaptive")

Ladder = Iterable[tuple[str, Callable[[], Contender]]]
"""One method's settings, each dearer and more accurate than the one before."""


def _scan(ours: Ours) -> Contender:
    model = in_pymc.model(ours.family.spec, peer_data(ours.seen))
    return from_nutpie(nutpie.compile_pymc_model(model), ours.points)


def _pymc_ode(ours: Ours) -> Contender:
    model = in_pymc.model(ours.family.spec, peer_data(ours.seen))
    # The solver calls back into Python, which the C backend does most cheaply.
    function = model.logp_dlogp_function(ravel_inputs=True, mode="CVM")
    function.set_extra_values({})
    return Contender(function, lambda x: [function(point) for point in x], ours.points[:2])


def _jax(ours: Ours, solver: in_jax.Solver) -> Contender:
    spec = ours.family.spec
    joint = in_jax.model(solver, spec, peer_data(ours.seen))
    shapes = {name: in_jax.SHAPES.get(name, ()) for name in spec.priors}
    ends = np.cumsum([int(np.prod(shape)) for shape in shapes.values()])

    def value(x: Any) -> Any:
        parts = zip(shapes.items(), jnp.split(x, ends[:-1]), strict=True)
        return -potential_energy(joint, (), {}, {n: part.reshape(s) for (n, s), part in parts})

    def forward(x: Any) -> Any:
        return jax.jacfwd(lambda x: (value(x),) * 2, has_aux=True)(x)[::-1]

    density = forward if solver.forward_mode else jax.value_and_grad(value)
    many = jax.jit(lambda x: jax.lax.map(density, x))
    return Contender(jax.jit(density), lambda x: jax.block_until_ready(many(x)), ours.points)


def _error(contender: Contender, points: Floats, exact: list[tuple[float, Floats]]) -> float:
    errors = []
    for point, (value, gradient) in zip(points, exact, strict=True):
        found, slope = contender.evaluate(point)
        gap = np.linalg.norm(slope - gradient) / np.linalg.norm(gradient)
        errors += [abs(float(found) / float(value) - 1), gap]
    return float(np.max(errors))


def _accurate(ladders: Iterable[Ladder], exact: Contender) -> dict[str, tuple[Contender, float]]:
    """Each ladder's first setting that is accurate enough, with its error."""
    truth, found = [exact.evaluate(point) for point in exact.points], {}
    for ladder in ladders:
        for setting, build in ladder:
            error = _error(contender := build(), exact.points, truth)
            print(f"{setting}: error {error:.2g}", file=sys.stderr)
            if error <= ACCURACY:
                found[setting] = contender, error
                break
    if not found:
        raise SystemExit("No setting is accurate enough.")
    return found


def _entrants(seird: Ours, continuous: Ours) -> dict[str, dict[str, tuple[Contender, float]]]:
    def in_jax_by(ladders: Iterable[Iterable[in_jax.Solver]]) -> list[Ladder]:
        return [[(str(s), partial(_jax, continuous, s)) for s in ladder] for ladder in ladders]

    own = [(f"steps a day: {n}", partial(continuous.with_steps, n)) for n in range(1, 9)]
    ladders: dict[str, list[Ladder]] = {
        "continuous_fastest": [own],
        "jax_scan": in_jax_by(in_jax.SCANS),
        "diffrax": in_jax_by(in_jax.DIFFRAX),
        "pymc_ode": [[("LSODA; it takes no settings", partial(_pymc_ode, continuous))]],
        "continuous": [[(f"steps a day: {continuous.seen.steps}", lambda: continuous.contender)]],
    }
    exact = _jax(continuous, in_jax.CONVERGED)
    scan = _accurate([[("in Numba", partial(_scan, seird))]], seird.contender)
    return {"scan": scan} | {name: _accurate(each, exact) for name, each in ladders.items()}


def measure() -> dict[str, Any]:
    ours = {name: Ours(name, region(DAYS)) for name in _OURS}
    entrants = _entrants(ours["seird"], ours["continuous"])
    ours |= {f"{name}_10x_days": Ours(name, region(10 * DAYS)) for name in _OURS[:2]}
    entrants = {name: {"": (own.contender, 0.0)} for name, own in ours.items()} | entrants

    times = {name: dict.fromkeys(settings, np.inf) for name, settings in entrants.items()}
    for _ in range(_ROUNDS):
        for name, settings in entrants.items():
            for setting, (contender, _) in settings.items():
                times[name][setting] = min(times[name][setting], contender.microseconds())
    chosen = {name: min(each, key=each.__getitem__) for name, each in times.items()}
    best = {name: times[name][setting] for name, setting in chosen.items()}
    odes = ("pymc_ode", "diffrax", "jax_scan")
    return {
        "speedup": {"scan": best["scan"] / best["seird"]}
        | {name: best[name] / best["continuous_fastest"] for name in odes},
        "speedup_as_shipped": {name: best[name] / best["continuous"] for name in odes},
        "microseconds": best,
        "setting": {name: setting for name, setting in chosen.items() if setting},
        "disagreement": {name: entrants[name][s][1] for name, s in chosen.items() if s},
        "cost_of_10x_days": {name: best[f"{name}_10x_days"] / best[name] for name in _OURS[:2]},
        "tried": {name: each for name, each in times.items() if len(each) > 1},
        "accuracy": ACCURACY,
        "days": DAYS,
        "machine": machine(),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--released", action="store_true", help="also run benchmarks.released")
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    given, result = parser.parse_args(), measure()
    if given.released:
        with tempfile.TemporaryDirectory() as scratch:
            result["released"] = released.measure(Path(scratch))
    if given.json:
        print(json.dumps(result))
    else:
        shown = ("microseconds", "speedup", "speedup_as_shipped", "disagreement", "setting")
        tables = [pd.DataFrame({name: result[name] for name in shown})]
        tables += [pd.DataFrame(result["released"]).T] if given.released else []
        for table in tables:
            print(table.to_string(float_format="{:.4g}".format, na_rep=""), end="\n\n")
