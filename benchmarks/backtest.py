"""The backtests that docs/forecasts.md reports, and a forecast of every country with its memory.

python -m benchmarks.backtest tuning|consulted|untouched|all JHU_FOLDER OUT
"""

import argparse
import resource
import sys
import time
from pathlib import Path

from bayes_seir.evaluation.forecasting.scores import summarise
from bayes_seir.runs.forecasts import run_forecasts
from bayes_seir.runs.outlook import Outlook, parse_origins

RUNS = {
    "tuning": ("France,Italy,Spain,Germany,Brazil,Russia,US", "2020-05-02:2021-03-06:28"),
    # Its overshoot at the start of Omicron is the reason for the option `lasting_slope`.
    "consulted": (
        "India,Japan,Mexico,Poland,South Africa,United Kingdom",
        "2021-05-01:2022-12-10:84",
    ),
    # Chosen after the settings were final, and before any of its scores were seen.
    "untouched": (
        "Canada,Colombia,Czechia,Indonesia,Israel,Portugal",
        "2021-04-10:2022-11-19:84",
    ),
    "all": ("all", "2020-11-07"),
}
_EVERY = 20


def peak_megabytes() -> float:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name", choices=RUNS)
    parser.add_argument("data")
    parser.add_argument("out", type=Path)
    arguments = parser.parse_args()
    regions, origins = RUNS[arguments.name]
    outlook = Outlook(
        command="forecast" if arguments.name == "all" else "backtest",
        data=arguments.data,
        regions=tuple(regions.split(",")),
        origins=parse_origins([origins]),
        out=arguments.out,
    )
    finished: list[str] = []

    def watch(line: str) -> None:
        if ", adaptive, " in line:
            finished.append(line)
            if len(finished) % _EVERY == 0:
                print(f"after {len(finished)}: peak {peak_megabytes():.0f} MB", flush=True)

    began = time.monotonic()
    run = run_forecasts(outlook, watch)
    print(run.summary()["status"].value_counts().to_string())
    if len(scores := run.table("scores")):
        print(summarise(scores).to_string(index=False, float_format="{:.3f}".format))
    print(
        f"{time.monotonic() - began:.0f} s, {time.process_time():.0f} s of CPU, "
        f"peak {peak_megabytes():.0f} MB"
    )


if __name__ == "__main__":
    main()
