"""Simulation-based calibration of each model, with rank plots. All of its data are simulated.

python -m benchmarks.calibration [--simulations 100] [--days 42] [--out FOLDER] [MODEL ...]
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import stats

from bayes_seir.posterior.calibration import RANKS, ranks, template, uniformity
from bayes_seir.runs.execute import Resources, execute
from bayes_seir.study.specs import load_spec, model_names
from benchmarks.problem import region

_BINS = 10
_COLUMNS = 6


def calibrate(model: str, simulations: int, days: int, population: int) -> pd.DataFrame:
    spec = load_spec(model)
    # One attempt each, so that the hard cases are in the ranks as the sampler first leaves them.
    spec = spec.model_copy(update={"sampler": spec.sampler.model_copy(update={"retries": 0})})
    setup = region(days) if spec.equations.restarts else template(spec, population, days)
    return ranks(setup, spec, simulations, seed=0)


def rank_plot(model: str, table: pd.DataFrame) -> Figure:
    """A histogram for each scalar, over the range that holds 99% of a uniform's bars."""
    p_values = uniformity(table)
    rows = -(-len(p_values) // _COLUMNS)
    figure = Figure(figsize=(2.2 * _COLUMNS, 0.6 + 1.5 * rows), layout="constrained")
    figure.suptitle(f"{model}: rank of the truth among posterior draws, {len(table)} simulations")
    expected = stats.binom.interval(0.99, len(table), 1 / _BINS)
    for index, (name, p_value) in enumerate(p_values.items(), start=1):
        ax = figure.add_subplot(rows, _COLUMNS, index)
        ax.axhspan(*expected, color="0.88")
        ax.hist(table[name], np.linspace(0, RANKS, _BINS + 1), color="#0072B2", rwidth=0.85)
        ax.set_title(f"{name}\np = {p_value:.2g}", fontsize=8)
    return figure


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=model_names(), help="names or model files")
    parser.add_argument("--days", type=int, default=42)
    parser.add_argument("--population", type=int, default=10_000_000, help="with [observe]")
    parser.add_argument("--simulations", type=int, default=100)
    parser.add_argument("--out", type=Path, default=Path("bayes-seir-calibration"))
    given = parser.parse_args()
    given.out.mkdir(parents=True, exist_ok=True)
    sizes = given.simulations, given.days, given.population
    work = execute(
        lambda m: calibrate(m, *sizes), given.models, Resources(), "Models", len(given.models)
    )
    for model, table in work:
        if isinstance(table, Exception):
            raise table
        name = Path(model).stem
        table.to_csv(given.out / f"{name}.csv", index=False)
        rank_plot(name, table).savefig(given.out / f"{name}.png", dpi=110)
        p_values = uniformity(table)
        print(
            f"{name}: {len(table)} simulations, {(table['status'] == 'ok').sum()} converged, "
            f"{(table['warnings'] != '').sum()} with a warning; "
            f"of {len(p_values)} scalars {(p_values < 0.01).sum()} have p < 0.01; "
            f"the least is {p_values.min():.2g} ({p_values.idxmin()})",
            flush=True,
        )
