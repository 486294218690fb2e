"""A warm `fit` of the boarding school, beside the time that importing PyMC and nutpie takes.

    python -m benchmarks.start_up --data boarding-school-1978.csv [--rounds 7] [--caches FOLDER]

The two alternate, each in a fresh process, and each keeps its best time.
"""

import argparse
import compileall
import tempfile
from pathlib import Path

import pandas as pd

from benchmarks.processes import ROOT, timed

_MODEL = ROOT / "tests" / "fixtures" / "boarding-school.toml"


def measure(data: Path, caches: Path, rounds: int) -> pd.DataFrame:
    options = ["--model", _MODEL, "--data", data, "--set", "population=763", "--seed", 1]
    commands = {
        "fit": ["-m", "bayes_seir", "fit", *options],
        "imports": ["-c", "import pymc, nutpie"],
    }
    compileall.compile_dir(ROOT / "bayes_seir", quiet=1)
    timed(commands["fit"], caches)
    runs = [
        timed(command, caches) | {"name": name}
        for _ in range(rounds)
        for name, command in commands.items()
    ]
    best = pd.DataFrame(runs).groupby("name")[["seconds", "cpu_seconds"]].min()
    best.loc["ratio"] = best.loc["fit"] / best.loc["imports"]
    return best


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="with columns date and in_bed")
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument("--caches", type=Path, help="a folder that keeps what is compiled")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        print(measure(given.data, given.caches or Path(scratch), given.rounds).round(2))
