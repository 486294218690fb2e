"""A model with drift: effective draws a CPU-second beside CmdStan, and a gradient's cost by days.

    python -m benchmarks.drift WINTER.csv [--cmdstan FOLDER]

WINTER.csv has Italy's `new_cases`, `beds` and `new_deaths`. FOLDER is CmdStan's, with its makefile.
Neither side's compiling is counted; ours includes its searches for the mode. CmdStan runs with the
walk centred and non-centred, with a dense metric, and from our posterior medians.
"""

import argparse
import json
import os
import shutil
import subprocess
import tempfile
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from arviz_stats.base import array_stats

import bayes_seir as bs
from bayes_seir.posterior.backend import compat
from bayes_seir.posterior.calibration import template
from bayes_seir.posterior.fit import family_of
from bayes_seir.posterior.models.priors import starting_points
from bayes_seir.posterior.sampling import compiled
from bayes_seir.study.specs import load_spec
from benchmarks.densities import from_nutpie
from benchmarks.problem import machine
from benchmarks.processes import ROOT

MODEL = ROOT / "tests" / "fixtures" / "winter.toml"
POPULATION, CHAINS = 59_600_000, 4


def scored(draws: np.ndarray, seconds: float, divergences: int) -> dict[str, float]:
    """`draws` are (parameters, chains, draws), of the parameters that have priors."""
    least = float(array_stats.ess(draws, method="bulk").min())
    return {
        "cpu_seconds": seconds,
        "least_ess": least,
        "ess_per_cpu_second": least / seconds,
        "r_hat": float(array_stats.rhat(draws, method="rank").max()),
        "divergences": divergences,
    }


def ours(table: pd.DataFrame) -> tuple[dict[str, float], Any]:
    counts = bs.load(table, population=POPULATION)
    bs.fit(counts, MODEL, seed=0, draws=20, sampler={"tune": 20, "retries": 0})  # Compiles.
    began = time.process_time()
    fit = bs.fit(counts, MODEL, seed=1)
    seconds, draws = time.process_time() - began, [fit.posterior[n] for n in fit.spec.priors]
    return scored(np.array(draws), seconds, fit.diagnostics.divergences), fit


def stan(program: Path, table: pd.DataFrame, fit: Any, centred: bool) -> dict[str, float]:
    data = {"days": len(table), "N": POPULATION, "centred": int(centred)}
    data |= table.drop(columns="date").to_dict("list")
    middle = fit.posterior.median(("chain", "draw"))
    start = {name: float(middle[name]) for name in fit.spec.priors}
    steps = middle["beta_steps"].values[: -(-len(table) // 7)]
    start["unit"] = (steps / (1 if centred else start["volatility"])).tolist()
    for name, content in (("data", data), ("start", start)):
        program.with_name(f"{name}.json").write_text(json.dumps(content))
    began, chains = os.times(), []
    for chain in range(CHAINS):
        command = (
            f"sample algorithm=hmc metric=dense_e adapt delta=0.9 id={chain + 1} random seed=1"
        )
        command += " data file=data.json init=start.json output file=draws.csv"
        subprocess.run(
            [program, *command.split()], cwd=program.parent, check=True, capture_output=True
        )
        chains.append(pd.read_csv(program.with_name("draws.csv"), comment="#"))
    seconds = sum(os.times()[2:4]) - sum(began[2:4])
    draws = np.array([[chain[name] for chain in chains] for name in fit.spec.priors])
    return scored(draws, seconds, int(sum(chain["divergent__"].sum() for chain in chains)))


def gradient_microseconds(days: int) -> float:
    """With one step a day, near a steady epidemic of any length."""
    spec = load_spec(MODEL)
    family = family_of(spec)
    model = compiled(family, replace(family.observe(template(spec, POPULATION, days)), steps=1))
    sizes = compat.free_sizes(model)
    centre = np.median(starting_points(spec.priors, sizes, 4001, np.random.default_rng(0)), axis=0)
    contender = from_nutpie(model, np.tile(centre, (200, 1)))
    assert np.isfinite(contender.evaluate(centre)[0])
    return min(contender.microseconds(time.thread_time) for _ in range(20))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--cmdstan", type=Path)
    given = parser.parse_args()
    table = pd.read_csv(given.data)
    short, long = (gradient_microseconds(days) for days in (len(table), 10 * len(table)))
    print(
        f"A gradient takes {short:.0f} µs, and {long / short:.1f} times that for 10 times the days"
    )
    own, fit = ours(table)
    print(machine(), "\nours:", own, flush=True)
    if given.cmdstan:
        with tempfile.TemporaryDirectory() as folder:
            program = Path(shutil.copy(Path(__file__).parent / "peers" / "winter.stan", folder))
            make = ["make", "STANCFLAGS=--O1", "STAN_NO_RANGE_CHECKS=true", program.with_suffix("")]
            subprocess.run(make, cwd=given.cmdstan, check=True, capture_output=True)
            for centred in (True, False):
                theirs = stan(program.with_suffix(""), table, fit, centred)
                ratio = own["ess_per_cpu_second"] / theirs["ess_per_cpu_second"]
                print(f"CmdStan, {centred=}: {theirs}; ours is {ratio:.0f} times that", flush=True)
