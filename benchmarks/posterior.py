"""The time from process start to a converged posterior, and how it grows with the work.

    python -m benchmarks.posterior [--json] [--limit SECONDS]

Each contender runs twice with caches of its own: cold, when they are empty, and then warm. All take
the same chains, warm-up and draws. The peers are handed a start at the posterior median, while our
time includes the search for one.
"""

import argparse
import json
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayes_seir.posterior.diagnostics import MAX_R_HAT, MIN_ESS
from benchmarks.contenders import PEERS
from benchmarks.problem import DAYS, machine, region
from benchmarks.processes import NO_LIMIT, timed


def contend(name: str, days: int, folder: Path, limit: float = NO_LIMIT) -> dict[str, Any]:
    print(f"{name}, {days} days", file=sys.stderr)
    run = timed(["-m", "benchmarks.contenders", name, days, folder], folder / name, limit)
    return run | json.loads(run.pop("line", "{}"))


def race(folder: Path, limit: float) -> dict[str, dict[str, Any]]:
    rows, warm = {}, {}
    for name in ("seird", "continuous", *PEERS):
        allowed = limit if name in PEERS else NO_LIMIT
        cold, warm[name] = (contend(name, DAYS, folder, allowed) for _ in range(2))
        run, own = warm[name], warm[PEERS.get(name, name)]
        rows[name] = {"cold_seconds": cold["seconds"], "warm_seconds": run["seconds"]}
        if run["seconds"] is not None:
            gaps = np.subtract(run["means"], own["means"]) / np.hypot(run["errors"], own["errors"])
            rows[name] |= {
                "warm_over_ours": run["seconds"] / own["seconds"],
                "converged": run["r_hat_max"] <= MAX_R_HAT and run["ess_min"] >= MIN_ESS,
                "ess_per_second": run["ess_min"] / run["sampling_seconds"],
                "megabytes": run["megabytes"],
                "worst_mean_gap_in_mcse": float(np.abs(gaps).max()),
            }
    return rows


def growth(folder: Path) -> dict[str, dict[str, Any]]:
    """Warm runs of `seird`: one posterior for more days, and all of `compare` for more regions."""
    runs = {f"{days}_days": contend("seird", days, folder) for days in (DAYS, 10 * DAYS)}
    setup = region(DAYS)
    for count in (1, 2, 20):  # The first only warms the caches of the bounds and the point fits.
        table = setup.counts.table.assign(population=setup.population)
        copies = [table.assign(region=f"Copy {n} (simulated)") for n in range(count)]
        pd.concat(copies).to_csv(folder / "regions.csv")
        options = ["--data", str(folder / "regions.csv"), "--out", str(folder / f"run-{count}")]
        print(f"compare, {count} regions", file=sys.stderr)
        arguments = ["-m", "bayes_seir", "compare", "--model", "seird", "--preset", "efimov-june"]
        runs[f"{count}_regions"] = timed([*arguments, *options], folder / "seird")
    del runs["1_regions"]
    shown = ("seconds", "sampling_seconds", "megabytes")
    return {name: {key: run.get(key) for key in shown} for name, run in runs.items()}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    parser.add_argument("--limit", type=float, default=600, help="seconds allowed for a peer")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        result = {"posterior": race(Path(scratch), given.limit), "growth": growth(Path(scratch))}
    if given.json:
        print(json.dumps(result | {"limit_seconds": given.limit, "machine": machine()}))
    else:
        for rows in result.values():
            print(pd.DataFrame.from_dict(rows, orient="index").round(1).to_string(), end="\n\n")
        print(f"A missing time is a run that was stopped after {given.limit:g} s.")
