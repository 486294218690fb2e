"""The folder of `forecast` and `backtest`: each forecast's files, and the tables across them."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from datetime import date
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from bayes_seir.evaluation.forecasting.forecast import HUB_COLUMNS
from bayes_seir.evaluation.forecasting.scores import score, summarise
from bayes_seir.runs.files import write_csv, write_stacked
from bayes_seir.runs.store import REPORT, fit_folder
from bayes_seir.series.counts import Counts

FINISHED = ("ok", "unconverged")

_POOLED = {"scores_overall": [], "scores_by_horizon": ["horizon"], "scores_by_region": ["location"]}
GATHERED = (REPORT, *(f"{n}.csv" for n in ("forecasts", "rates", "summary", "scores", *_POOLED)))

_HEADLINE = ["location", "model_id", "status", "reference_date", "target"]
_DIAGNOSTICS = ("r_hat_max", "ess_bulk_min", "ess_tail_min", "divergences")


class Entry(NamedTuple):
    """One forecast. A region that cannot be read has no origin."""

    region: str
    model: str
    origin: date | None


@dataclass(frozen=True, eq=False)
class ForecastRun:
    """What a command wrote to `directory`.

    `summary` has a row for each region, model and origin, whose `status` is `ok`, `unconverged`,
    `skipped` or `failed`. `scores` is empty unless this is a backtest with some weeks to score.
    """

    directory: Path
    summary: pd.DataFrame
    scores: pd.DataFrame
    truth: Callable[[str], Counts] | None = None
    """In a backtest, the counts of a region that its forecasts were scored against."""

    @property
    def regions(self) -> list[str]:
        """Those with any forecast."""
        return list(self.summary["region"][self.summary["status"].isin(FINISHED)].unique())

    def table(self, name: str, region: str) -> pd.DataFrame:
        """One region's `forecasts` or `rates`, with each fit's status; empty if it has none."""
        rows = self.summary[self.summary["region"] == region]
        parts = []
        for model, origin, status in rows[["model", "reference_date", "status"]].to_numpy():
            path = folder_of(self.directory, Entry(region, model, origin.date())) / f"{name}.csv"
            if status in FINISHED and path.is_file():
                names = {"model_id": model, "location": region, "reference_date": origin}
                part = _read(path).drop(columns=list(names), errors="ignore")
                parts.append(pd.DataFrame(names, part.index).join(part).assign(status=status))
        return pd.concat(parts, ignore_index=True) if parts else pd.DataFrame()

    def headlines(self) -> pd.DataFrame:
        """Each forecast's weeks side by side, as text: the median and 95% interval, or bounds."""
        stacked = pd.concat(self.table("forecasts", region) for region in self.regions)
        rows = []
        for names, forecast in stacked.groupby(_HEADLINE, sort=False):
            row = dict(zip(_HEADLINE, names, strict=True))
            for horizon, week in forecast.groupby("horizon"):
                at = {i: f"{x:,.0f}" for i, x in week[["output_type_id", "value"]].to_numpy()}
                row[f"week {horizon}"] = (
                    f"{at['0.5']} ({at['0.025']} to {at['0.975']})"
                    if "0.5" in at
                    else f"{at['lower']} to {at['upper']}"
                )
            rows.append(row)
        return pd.DataFrame(rows).fillna("")


def folder_of(directory: Path, entry: Entry) -> Path:
    return fit_folder(directory, entry.region, entry.model) / str(entry.origin)


def gather(
    directory: Path,
    records: Mapping[Entry, Mapping[str, Any]],
    truth: Callable[[str], Counts] | None,
) -> ForecastRun:
    """Write the tables across forecasts, a region at a time. With `truth`, score them too."""
    run = ForecastRun(directory, _summary(records), pd.DataFrame(), truth)
    hub = (run.table("forecasts", region)[list(HUB_COLUMNS)] for region in run.regions)
    write_stacked(directory / "forecasts.csv", hub)
    if any(record.get("kind") == "adaptive" for record in records.values()):
        write_stacked(directory / "rates.csv", (run.table("rates", name) for name in run.regions))
    if truth is not None and run.regions:
        scores = pd.concat(score(run.table("forecasts", name), truth(name)) for name in run.regions)
        fits = run.summary.rename(columns={"region": "location", "model": "model_id"})
        marks = fits[["model_id", "location", "reference_date", "status", "simulated"]]
        run = replace(run, scores=scores.merge(marks))
        write_csv(directory / "scores.csv", run.scores)
        for name, by in _POOLED.items():
            write_csv(directory / f"{name}.csv", summarise(run.scores, by))
    write_csv(directory / "summary.csv", run.summary)
    return run


def _summary(records: Mapping[Entry, Mapping[str, Any]]) -> pd.DataFrame:
    rows = [
        {"region": entry.region, "model": entry.model, "status": record["status"]}
        | {name: record.get("diagnostics", {}).get(name) for name in _DIAGNOSTICS}
        | {"seconds": record.get("seconds"), "reference_date": entry.origin}
        | {name: record.get(name) for name in ("attempts", "simulated", "reason")}
        for entry, record in records.items()
    ]
    types = dict.fromkeys([*_DIAGNOSTICS, "seconds"], "float64")
    types |= {"divergences": "Int64", "attempts": "Int64", "reference_date": "datetime64[s]"}
    return pd.DataFrame(rows).astype(types)


def _read(path: Path) -> pd.DataFrame:

    table = pd.read_csv(path, dtype={"output_type_id": str})
    for column in table.columns.intersection(["date", "target_end_date"]):
        table[column] = pd.to_datetime(table[column], format="%Y-%m-%d")
    return table
