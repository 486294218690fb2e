"""What 16 groups of SEIR cost: a first posterior, a gradient, and bounds for 120 days.

    python -m benchmarks.groups [--only posterior|gradient|bounds]

The matrix is made up, with no zeros, and the 120 days of cases by group are SIMULATED. Each group
has a reported share of its own. The posterior and the bounds are whole commands from empty caches.
"""

import argparse
import json
import tempfile
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

import bayes_seir as bs
from bayes_seir.posterior.backend import compat
from bayes_seir.posterior.fit import family_of
from bayes_seir.posterior.models.priors import starting_points
from bayes_seir.posterior.sampling import compiled
from bayes_seir.study.setup import prepare
from bayes_seir.study.specs import load_spec
from benchmarks.densities import from_nutpie
from benchmarks.problem import machine
from benchmarks.processes import timed

GROUPS, DAYS = 16, 120
TRUTH = {"q": 0.03, "sigma": 0.25, "gamma": 0.2, "seed": 1e-4, "case_dispersion": 20.0}


def files(folder: Path, count: int) -> tuple[Path, Path, np.ndarray]:
    """`seir-ages` with `count` groups of 12 contacts a day, its counts, and the true shares."""
    ages = np.arange(count)
    people = np.linspace(800_000, 400_000, count).round()
    meetings = np.outer(people, people) * (0.1 + np.exp(-np.abs(ages - ages[:, None]) / 2))
    contacts = 12 * people.sum() / meetings.sum() * meetings / people[:, None]
    model, data = folder / f"groups-{count}.toml", folder / f"groups-{count}.csv"
    names = [f"{5 * k}-{5 * k + 4}" for k in ages]
    table = {"names": names, "population": people.tolist(), "contacts": contacts.tolist()}
    keys = "".join(f"{key} = {json.dumps(value)}\n" for key, value in table.items())
    model.write_text(f'kind = "seir-ages"\n[groups]\n{keys}')
    shares = np.linspace(0.1, 0.6, count)
    bs.simulate(model, TRUTH | {"reported": shares}, days=DAYS, noise=True, seed=0).to_csv(data)
    return model, data, shares


def posterior(folder: Path) -> dict[str, Any]:
    model, data, shares = files(folder, GROUPS)
    options = ["--model", model, "--data", data, "--seed", 0, "--json"]
    run = timed(["-m", "bayes_seir", "fit", *options], folder / "empty")
    fit = json.loads(run.pop("line"))
    found = [value for name, value in fit["parameters"].items() if name.startswith("reported[")]
    error = float(np.abs(found / shares - 1).max())
    return run | {"status": fit["status"], "attempts": fit["attempts"], "worst_share": error}


def gradient(folder: Path) -> dict[str, float]:
    """With one step a day on both sides, at the priors' medians."""
    times = {}
    for count in (1, GROUPS):
        model, data, _ = files(folder, count)
        spec = load_spec(model)
        family, setup = family_of(spec), prepare(bs.load(data), None, {"holdout": 0}, spec=spec)
        density = compiled(family, replace(family.observe(setup), steps=1))
        sizes, rng = compat.free_sizes(density), np.random.default_rng(0)
        centre = np.median(starting_points(spec.priors, sizes, 4001, rng), axis=0)
        contender = from_nutpie(density, np.tile(centre, (200, 1)))
        assert np.isfinite(contender.evaluate(centre)[0])
        times[count] = min(contender.microseconds(time.thread_time) for _ in range(20))
    return {"one": times[1], "many": times[GROUPS], "ratio": times[GROUPS] / times[1]}


def bounds(folder: Path) -> dict[str, Any]:
    model, _, _ = files(folder, GROUPS)
    ends = {name: f"{0.925 * value}:{1.075 * value}" for name, value in TRUTH.items()}
    options = [f"--interval={name}={ends[name]}" for name in ("q", "sigma", "gamma", "seed")]
    command = ["-m", "bayes_seir", "bounds", "--model", model, "--days", DAYS, *options]
    runs = {state: timed(command, folder / "bounds") for state in ("cold", "warm")}
    return {state: {k: x for k, x in run.items() if k != "line"} for state, run in runs.items()}


if __name__ == "__main__":
    parts = {part.__name__: part for part in (posterior, gradient, bounds)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts)
    only = parser.parse_args().only
    print(machine())
    with tempfile.TemporaryDirectory() as scratch:
        for name in [only] if only else parts:
            print(name, json.dumps(parts[name](Path(scratch))), flush=True)
