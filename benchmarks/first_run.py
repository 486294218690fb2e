"""What a new user waits for, beside the released commit on the same Python.

    python -m benchmarks.first_run [--data JUNE.csv] [--alone] [--keep FOLDER] [--json]

Each side runs the June comparison of four models with every cache empty, and then again into a new
folder. Then a model of six compartments, which is not shipped, is fitted from empty caches to 100
SIMULATED days. Keep the machine quiet meanwhile.
"""

import argparse
import compileall
import json
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import bayes_seir as bs
from benchmarks.problem import machine
from benchmarks.processes import ROOT, released_tree, timed

MODELS = ("seird", "continuous", "periodic", "adaptive")
_SIX = Path(__file__).with_name("six-compartments.toml")
_RATIOS = ("seconds", "cpu_seconds", "stored_megabytes")


def comparison(data: str, tree: Path, caches: Path, out: Path) -> dict[str, Any]:
    options = ["--data", data, "--preset", "efimov-june", "--out", out]
    models = [f"--model={name}" for name in MODELS]
    run = timed(["-m", "bayes_seir", "compare", *options, *models], caches, tree=tree)
    del run["line"]
    summary = pd.read_csv(out / "summary.csv")
    return run | {
        "stored_megabytes": _megabytes(out, "*"),
        "draws_megabytes": _megabytes(out, "*.nc"),
        "fits": len(summary),
        "converged": int((summary["status"] == "ok").sum()),
        "retries": int((summary["attempts"] - 1).sum()),
    }


def _megabytes(folder: Path, pattern: str) -> float:
    return sum(path.stat().st_size for path in folder.rglob(pattern) if path.is_file()) / 1e6


def new_model(folder: Path, caches: Path) -> dict[str, Any]:
    """From process start to the printed posterior."""
    truth = {"beta": 0.5, "sigma": 0.25, "gamma": 0.2, "admitted": 0.05, "stay": 8.0}
    people, rng = 1_000_000, np.random.default_rng(0)
    states = bs.simulate(_SIX, truth, {"E": 150, "I": 150}, 100, population=people)
    onsets = -0.6 * (states["S"] + states["E"]).diff()
    means = pd.DataFrame({"onsets": onsets, "beds": states["H"]}).iloc[1:]
    counts = pd.DataFrame(rng.negative_binomial(20, 20 / (20 + means)), means.index, means.columns)
    counts.assign(region="Town (simulated)", population=people).to_csv(folder / "town.csv")
    options = ["--data", folder / "town.csv", "--model", _SIX, "--seed", 0, "--json"]
    run = timed(["-m", "bayes_seir", "fit", *options], caches)
    status = json.loads(run.pop("line"))["status"]
    return run | {"fits": 1, "converged": int(status == "ok")}


def measure(data: str, folder: Path, alone: bool) -> dict[str, Any]:
    trees = {"today": ROOT} | ({} if alone else {"released": released_tree(folder / "tree")})
    compileall.compile_dir(ROOT / "bayes_seir", quiet=1)
    runs = {}

    def keep(name: str, run: dict[str, Any]) -> None:
        runs[name] = run
        print(name, json.dumps(run), file=sys.stderr)

    for side, tree in trees.items():
        for state in ("cold", "warm"):
            keep(f"{side}_{state}", comparison(data, tree, folder / side, folder / (side + state)))
    keep("new_model_cold", new_model(folder, folder / "empty"))
    ratios = {
        state: {
            key: runs[f"today_{state}"][key] / runs[f"released_{state}"][key] for key in _RATIOS
        }
        for state in (() if alone else ("cold", "warm"))
    }
    return {"runs": runs, "today_over_released": ratios, "machine": machine()}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", default="efimov-june", help="a file, to spare the download")
    parser.add_argument("--alone", action="store_true", help="leave out the released commit")
    parser.add_argument("--keep", type=Path, help="a new folder for the runs and their caches")
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = (given.keep or Path(scratch, "runs")).absolute()
        folder.mkdir(parents=True)
        result = measure(given.data, folder, given.alone)
    if given.json:
        print(json.dumps(result))
    else:
        for section in ("runs", "today_over_released"):
            table = pd.DataFrame.from_dict(result[section], orient="index")
            print(table.round(2).to_string(na_rep="") if len(table) else "", end="\n\n")
