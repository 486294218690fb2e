"""The five models of the released commit against today's: a gradient's cost, and the likelihood.

    python -m benchmarks.released [MODEL ...] [--caches FOLDER]

Each side has a process of its own and the same SIMULATED counts. Rounds alternate, and each side
keeps its best CPU time. Log likelihoods are compared at 50 points around the released posterior's
mode, and at 50 draws of the priors.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.problem import DAYS, region
from benchmarks.processes import ROOT, environment, released_tree

MODELS = ("sir", "seir", "seird", "continuous", "periodic")
_ROUNDS = 200


def measure(folder: Path, models: Sequence[str] = MODELS) -> dict[str, dict[str, float]]:
    """`folder` takes the released tree and both sides' caches, which a later call reuses."""
    folder.mkdir(parents=True, exist_ok=True)
    setup, tree = region(DAYS), folder / "tree"
    trees = {"released": tree if tree.is_dir() else released_tree(tree), "today": ROOT}
    setup.counts.table.to_csv(folder / "counts.csv", index_label="date")
    settings = setup.settings.model_dump(mode="json", exclude_unset=True)
    settings["end"] = str(setup.counts.dates[-1].date())
    given = {"name": setup.region, "preset": setup.preset, "settings": settings}
    script = [ROOT / "benchmarks" / "densities.py", folder / "counts.csv", json.dumps(given)]
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with ExitStack() as stack:
        sides = [
            subprocess.Popen(
                [sys.executable, "-P", *script], env=environment(folder / side, tree), **pipes
            )
            for side, tree in trees.items()
        ]
        asked = [partial(_ask, stack.enter_context(process)) for process in sides]
        return {name: _compare(name, *asked) for name in models}


def _ask(process: Any, *question: Any) -> Any:
    print(json.dumps(question), file=process.stdin, flush=True)
    return json.loads(process.stdout.readline() or sys.exit(f"{question[:2]} failed."))


def _compare(
    name: str, released: Callable[..., Any], today: Callable[..., Any]
) -> dict[str, float]:
    sides = released, today
    old_steps, steps = (side(name, "steps") for side in sides)
    timings = (released, old_steps), (today, steps), (today, old_steps)
    rounds = [[side(name, "microseconds", n) for side, n in timings] for _ in range(_ROUNDS)]
    before, now, alike = np.min(rounds, axis=0).tolist()
    row = {
        "released_microseconds": before,
        "microseconds": now,
        "ratio": now / before,
        "released_steps": old_steps,
        "steps": steps,
        "ratio_at_equal_steps": alike / before,
    }
    for where, method in (("around_mode", "parameters"), ("at_prior_draws", "prior_draws")):
        points = released(name, method)
        old, new = (np.sum(side(name, "log_likelihoods", points), axis=1) for side in sides)
        row[f"difference_{where}"] = float(np.abs(new - old).max())
        row[f"relative_{where}"] = float(np.abs(old / new - 1).max())
    print(name, json.dumps(row), file=sys.stderr)
    return row


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=MODELS)
    parser.add_argument("--caches", type=Path, help="a folder that keeps what is compiled")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        rows = measure((given.caches or Path(scratch)).absolute(), given.models)
    print(pd.DataFrame.from_dict(rows, orient="index").to_string(float_format="{:.3g}".format))
