"""Three scenarios of 120 days from a stored fit, beside the time that the fit took.

    python -m benchmarks.scenarios --model winter.toml --data winter.csv [--rounds 3] [--caches DIR]

The model must have `beta` and observe `beds`. Each command runs in a fresh process, once to fill
the caches and then `rounds` times, and keeps its best time.
"""

import argparse
import tempfile
from pathlib import Path

import pandas as pd

from benchmarks.processes import timed

_SETTINGS = ("--set", "population=59600000", "--end", "2020-11-01", "--seed", 1)
_PLANS = "days = 120\ncapacity = { beds = 30000 }\n" + "".join(
    f'[[scenario.cut-{cut}]]\nparameter = "beta"\ntimes = {1 - cut / 100}\nfrom = 2020-11-02\n'
    for cut in (15, 30, 50)
)


def measure(model: Path, data: Path, scratch: Path, caches: Path, rounds: int) -> pd.DataFrame:
    fit, plans = scratch / "fit", scratch / "plans.toml"
    plans.write_text(_PLANS)
    commands = {
        "fit": ["--model", model, "--data", data, *_SETTINGS, "--out", fit],
        "scenario": ["--fit", fit, "--plans", plans, "--out", scratch / "scenario"],
    }
    runs = [
        timed(["-m", "bayes_seir", name, *options], caches) | {"name": name}
        for _ in range(rounds + 1)
        for name, options in commands.items()
    ]
    best = pd.DataFrame(runs[len(commands) :]).groupby("name")[["seconds", "cpu_seconds"]].min()
    best.loc["ratio"] = best.loc["scenario"] / best.loc["fit"]
    return best


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", type=Path, required=True)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--caches", type=Path, help="a folder that keeps what is compiled")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        paths = given.model.resolve(), given.data.resolve(), Path(scratch)
        print(measure(*paths, given.caches or Path(scratch), given.rounds).round(2))
