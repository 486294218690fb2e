"""The real-time backtests of docs/forecasts.md, beside the forecast hubs' own scores.

python -m benchmarks.backtest flu|europe|covid DATA OUT [--tuning] [--every 3] [--model FILE]

DATA has the folders `hubs` and `jhu`. This writes a study file, runs `bayes-seir backtest` on it,
which resumes, and prints the figures. Regions are sorted by name, without US: the first, third and
so on are the tuning set, and the others the test set.
"""

import argparse
import json
import subprocess
import sys
from pathlib import Path

import pandas as pd

from bayes_seir import open_run
from bayes_seir.evaluation.forecasting.rivals import Rivals
from bayes_seir.runs.store import ForecastRun

HUBS = {
    "flu": {
        "model": "seasonal",
        "data": "hubs/flu-vintages.csv.gz",
        "locations": "hubs/flu-locations.csv",
        "truth": "hubs/flu-final.csv",
        "tables": ["[columns]", 'confirmed = "admissions"', "[settings]", 'counts = "daily"'],
        "baseline": "FluSight-baseline",
        "rivals": ["FluSight-ensemble", "UMass-flusion"],
        "periods": {"2023-24": ("2023-08", "2024-08"), "2024-25": ("2024-08", "2025-08")},
    },
    "europe": {
        "model": "adaptive",
        "data": "hubs/europe-vintages.csv.gz",
        "locations": "hubs/europe-locations.csv",
        "truth": "jhu",
        "tables": [],
        "baseline": "EuroCOVIDhub-baseline",
        "rivals": ["EuroCOVIDhub-ensemble"],
        "periods": {"2021-22": ("2021-01", "2023-01")},
    },
    "covid": {
        "model": "adaptive",
        "data": "hubs/covid-hub",
        "locations": "hubs/covid-hub/auxiliary-data/locations.csv",
        "truth": "hubs/covid-final.csv",
        "tables": ["[settings]", 'counts = "daily"'],
        "baseline": "CovidHub-baseline",
        "rivals": ["CovidHub-ensemble"],
        "periods": {"2024-25": ("2024-11", "2025-10")},
    },
}


def study(arguments: argparse.Namespace, rivals: Rivals) -> str:
    hub, data = HUBS[arguments.hub], arguments.data.resolve()
    places = pd.read_csv(data / hub["locations"], index_col="location_name")
    regions = sorted(set(rivals.scores["location"]) - {"US"})[not arguments.tuning :: 2]
    origins = sorted(set(rivals.scores["reference_date"].dt.date))[:: arguments.every]
    truth = data / hub["truth"]
    if arguments.hub == "covid":  # The truth is read as the hub's data are, so by the same name.
        table = pd.read_csv(truth).rename(columns={"admissions": "observation"})
        table.to_csv(truth := arguments.out.resolve() / "truth.csv", index=False)
    values = {
        "data": data / hub["data"],
        "truth": truth,
        "models": [arguments.model or hub["model"]],
        "regions": regions,
        "origins": origins,
    }
    lines = [f"{key} = {json.dumps(value, default=str)}" for key, value in values.items()]
    lines += hub["tables"]
    for region in regions:
        lines += [f'[region."{region}"]', f"population = {places['population'][region]}"]
    return "\n".join(lines)


def report(hub: dict, rivals: Rivals, out: Path) -> None:
    """Each rival in a table of its own, on the rows that it, the baseline and we all have."""
    run = open_run(out)
    assert isinstance(run, ForecastRun)
    summary, scores = run.summary(), run.table("scores")
    print(summary["status"].value_counts().to_string())
    for period, (first, last) in hub["periods"].items():
        ours = scores[scores["reference_date"].between(first, last)]
        for name in hub["rivals"]:
            theirs = rivals.scores[rivals.scores["model_id"].isin([name, hub["baseline"]])]
            table = Rivals(rivals.path, theirs).beside(ours, None, lambda line: None)
            table = table[table["model_id"] != hub["baseline"]].set_index(["target", "model_id"])
            whole = table[table["horizon"] == "all"]
            weeks = table[table["horizon"] != "all"].pivot(columns="horizon", values="relative_wis")
            shown = whole[["forecasts", "relative_wis", "coverage_50", "coverage_95"]].join(weeks)
            print(f"\n{period}, {ours['reference_date'].nunique()} rounds; relative WIS by week")
            print(shown.sort_index().to_string(float_format="{:.3f}".format))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("hub", choices=HUBS)
    parser.add_argument("data", type=Path)
    parser.add_argument("out", type=Path)
    parser.add_argument("--tuning", action="store_true", help="use the tuning set's regions")
    parser.add_argument("--every", type=int, default=1, help="take every so many rounds")
    parser.add_argument("--model", help="another shipped model, or the full path of a file")
    arguments, flags = parser.parse_known_args()
    rivals = Rivals.read(arguments.data / "hubs" / f"{arguments.hub}-scores.csv.gz")
    arguments.out.mkdir(parents=True, exist_ok=True)
    path, out = arguments.out / "study.toml", arguments.out / "run"
    path.write_text(study(arguments, rivals))
    command = [sys.executable, "-m", "bayes_seir", "backtest", path, "--out", out, *flags]
    # An unconverged fit gives an exit code too, and is scored and counted with the rest.
    code = subprocess.run(command, check=False).returncode
    if not (out / "scores.csv").is_file():
        sys.exit(code)
    report(HUBS[arguments.hub], rivals, out)


if __name__ == "__main__":
    main()
