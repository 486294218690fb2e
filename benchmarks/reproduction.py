"""R by date of infection against the truth of SIMULATED epidemics, and against EpiEstim.

    python -m benchmarks.reproduction DATA [--weekly]

DATA has renewal-simulated.csv, pyrenew-simulated.csv and pyrenew-admission-delay.csv. Each series
is forecast from its last day and from 5 weeks before, and scored on the days that are informed.
EpiEstim needs Rscript, and is given the same generation time and its usual weekly windows. Its
dates are moved back by the mean delay, and for `centred` by half a window as well.
"""

import argparse
import io
import subprocess
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import bayes_seir as bs
from bayes_seir.study.lags import probabilities, read_lag

_PYRENEW = [0.6327, 0.2328, 0.0856, 0.0315, 0.0116, 0.0043, 0.0016]
_STEADY_DAYS = 7
_EPIESTIM = """
rows <- lapply(strsplit(readLines(file("stdin")), " "), as.numeric)
config <- EpiEstim::make_config(list(si_distr = rows[[2]] / sum(rows[[2]])))
found <- EpiEstim::estimate_R(rows[[1]], "non_parametric_si", config = config)$R
write.csv(found[c("t_end", "Median(R)")], row.names = FALSE)
"""


def series(folder: Path) -> Iterator[tuple[str, pd.Series, pd.Series, dict[str, Any]]]:
    """Each one's name, daily counts, true R and settings."""
    table = pd.read_csv(folder / "renewal-simulated.csv", index_col="date", parse_dates=True)
    for name, own in table.groupby("region", sort=False):
        lags = {"generation_time": "6.5:3", "report_delay": "8:3.5"}
        yield str(name), own["new_cases"], own["true_R"], lags | {"population": 10**9}
    own = pd.read_csv(folder / "pyrenew-simulated.csv", index_col="date", parse_dates=True)
    given = {"generation_time": _PYRENEW, "report_delay": folder / "pyrenew-admission-delay.csv"}
    yield "PyRenew", own["daily_hosp_admits"], own["true_rt"], given | {"population": 39_512_223}


def epiestim(daily: pd.Series, settings: dict[str, Any]) -> pd.Series:
    """Its median, on the last day of each window less the mean delay."""
    generation = probabilities(read_lag(settings["generation_time"], 1), 1)
    delay = probabilities(read_lag(settings["report_delay"], 0), 0)
    text = "".join(" ".join(map(str, row)) + "\n" for row in (daily, generation))
    found = subprocess.run(
        ["Rscript", "-e", _EPIESTIM], input=text, text=True, capture_output=True, check=True
    )
    ends, medians = pd.read_csv(io.StringIO(found.stdout)).to_numpy().T
    shift = pd.Timedelta(days=round(delay @ np.arange(len(delay))))
    return pd.Series(medians, daily.index[ends.astype(int) - 1] - shift)


def days(daily: pd.Series, true: pd.Series, settings: dict[str, Any], weekly: bool) -> pd.DataFrame:
    """A row for each informed day of one forecast."""
    reports = daily.rolling(7).sum().iloc[::-7].dropna().iloc[::-1] if weekly else daily
    counts = bs.load(reports.rename("confirmed").reset_index(), counts="daily")
    result = bs.forecast(counts, **settings)
    rates, theirs = result.rates[result.rates["informed"]], epiestim(daily, settings)
    middle, lower, upper = (rates[f"reproduction_number{end}"] for end in ("", "_lower", "_upper"))
    steady = true.rolling(2 * _STEADY_DAYS + 1, 1, center=True).apply(np.ptp) == 0
    true = true[rates.index]
    estimates = {"ours": middle, "epiestim": theirs, "centred": theirs.shift(-3, "D")}
    errors = pd.DataFrame({name: (own - true).abs() for name, own in estimates.items()})
    return errors.loc[rates.index].assign(
        held=true.between(lower, upper),
        steady_error=(middle / true - 1).abs().where(steady),
        ok=rates["status"] == "ok",
    )


def scores(rows: pd.DataFrame) -> pd.Series:
    """Mean errors are on the days that all three have."""
    steady = rows["steady_error"]
    return pd.Series(
        {"days": len(rows), "ok": rows["ok"].mean(), "held": rows["held"].mean()}
        | dict(rows[["ours", "epiestim", "centred"]].dropna().mean())
        | {"steady_mean": steady.mean(), "steady_worst": steady.max()}
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--weekly", action="store_true", help="give ours only weekly sums")
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    found = {
        name: pd.concat(
            days(daily.iloc[: len(daily) - back], true, settings, given.weekly) for back in (0, 35)
        )
        for name, daily, true, settings in series(given.data)
    }
    found["all"] = pd.concat(found.values())
    print(pd.DataFrame({name: scores(rows) for name, rows in found.items()}).T.round(3).to_string())
