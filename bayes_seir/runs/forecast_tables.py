"""The tables across a run's forecasts, derived from their stored files and the counts."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayes_seir.errors import InputError
from bayes_seir.evaluation.forecasting.conformal import Ladder
from bayes_seir.evaluation.forecasting.equal_coverage import shared, trade_off, width_ratios
from bayes_seir.evaluation.forecasting.forecast import HUB_COLUMNS
from bayes_seir.evaluation.forecasting.rivals import Rivals
from bayes_seir.evaluation.forecasting.scores import score, summarise
from bayes_seir.evaluation.forecasting.weekly import (
    FORECAST_WEEK,
    REPORTED_WEEK,
    WEEK,
    Target,
    weeks_ending,
)
from bayes_seir.runs.files import write_csv
from bayes_seir.runs.forecast_plan import ForecastPlan
from bayes_seir.runs.store import (
    DIAGNOSTICS,
    FINISHED,
    Entry,
    Record,
    fit_folder,
    marked,
    read_table,
    reason_of,
)
from bayes_seir.series.counts import Counts
from bayes_seir.study.forecasters import Predictor

_POOLED = {"scores_overall": [], "scores_by_horizon": ["horizon"], "scores_by_region": ["location"]}
_ROW = re.compile(rb'(?:[^"\n]+|"[^"]*")+')
_LEAD_IN = pd.Timedelta(weeks=16)

Records = Mapping[Entry, Record]


def gather(
    directory: Path,
    plan: ForecastPlan,
    records: Records,
    conformity: pd.DataFrame | None,
    rivals: Rivals | None,
) -> None:
    """Write every table. `conformity` are the conformity scores of a backtest, to calibrate by."""
    stored = _Stored(directory, plan, records)
    tables = {"forecasts": pd.DataFrame(columns=HUB_COLUMNS)}
    if len(stored.forecasts):
        tables = stored.tables(conformity)
    if rivals is not None and "scores" in tables:
        try:
            tables["against"] = rivals.beside(tables["scores"], plan.study.target, plan.say)
        except InputError as error:  # The forecasts are made, and must not be lost to this.
            plan.say(f"--against: {error}")
    for name, table in (tables | {"summary": stored.summary}).items():
        if len(table.columns):
            write_csv(directory / f"{name}.csv", table)


@dataclass(frozen=True, eq=False)
class _Stored:
    directory: Path
    plan: ForecastPlan
    records: Records

    @cached_property
    def summary(self) -> pd.DataFrame:
        rows = [
            {"region": entry.region, "model": entry.model, "status": record["status"]}
            | {name: record.get("diagnostics", {}).get(name) for name in DIAGNOSTICS}
            | {"seconds": record.get("seconds"), "reference_date": entry.origin}
            | {name: record.get(name) for name in ("attempts", "simulated")}
            | {"reason": reason_of(record), "as_of": record.get("as_of")}
            | {"notes": " ".join([*self.plan.notes.get(entry, ()), *record.get("notes", ())])}
            | {"warnings": " ".join(record.get("warnings", ()))}
            | {"reproduction": record.get("reproduction")}
            | record.get("hindsight", {})
            for entry, record in self.records.items()
        ]
        types = dict.fromkeys([*DIAGNOSTICS, "seconds"], "float64")
        types |= {"divergences": "Int64", "attempts": "Int64", "reference_date": "datetime64[s]"}
        return pd.DataFrame(rows).astype(types)

    @cached_property
    def forecasts(self) -> pd.DataFrame:
        return self._stacked("forecasts")

    @cached_property
    def targets(self) -> dict[str, Target]:
        stored = (record.get("targets", {}) for record in self.records.values())
        return {name: Target(*target) for own in stored for name, target in own.items()}

    def tables(self, conformity: pd.DataFrame | None) -> dict[str, pd.DataFrame]:
        study = self.plan.study
        ladders = self._ladders() if study.calibrates else []
        learned = [self._calibration(ladder, conformity) for ladder in ladders]
        calibrated = [ladder.issue(own) for ladder, own in zip(ladders, learned, strict=True)]
        forecasts = pd.concat([self.forecasts, *filter(len, calibrated)], ignore_index=True)
        tables = {
            "forecasts": _whole_as_such(forecasts[list(HUB_COLUMNS)]),
            "rates": self._stacked("rates"),
            "nowcast": self._stacked("nowcast"),
            "observed": self._observed(),
            "calibration": pd.concat(learned) if learned else pd.DataFrame(),
        }
        return tables | self._scored(forecasts, ladders) if study.command == "backtest" else tables

    def _scored(self, forecasts: pd.DataFrame, ladders: list[Ladder]) -> dict[str, pd.DataFrame]:
        plan = self.plan
        parts = [
            score(
                rows, plan.truth(name), partial(plan.known, plan.selection.read(name)), self.targets
            )
            for name, rows in forecasts.groupby("location", sort=False)
        ]
        scores = marked(pd.concat(parts, ignore_index=True), self.summary, ["status", "simulated"])
        tables = {name: summarise(scores, by) for name, by in _POOLED.items()}
        if ladders and len(scores):
            needed = []
            for ladder in ladders:
                observed = ladder.weeks.merge(scores, "left", FORECAST_WEEK)["observed"]
                needed.append(ladder.weeks.assign(needed=ladder.needed(observed.to_numpy(float))))
            rows = shared(scores)
            tables["coverage_by_width"] = pd.concat(trade_off(ladder, rows) for ladder in ladders)
            tables["equal_coverage"] = width_ratios(scores)
            scores = scores.merge(pd.concat(needed), "left", FORECAST_WEEK)
        return tables | {"scores": scores}

    def _ladders(self) -> list[Ladder]:
        populations = {
            entry.region: record["settings"]["population"]
            for entry, record in self.records.items()
            if record["status"] in FINISHED
        }
        ladders = []
        for name, rows in self.forecasts.groupby("model_id", sort=False):
            if not isinstance(self.plan.models[str(name)], Predictor):
                ladders.append(Ladder.of_bands(rows, populations))
            elif len(rungs := self._stacked("ladder", str(name))):
                ends = rungs["reference_date"] + pd.to_timedelta(WEEK * rungs["horizon"], unit="D")
                ladders.append(Ladder.of_bounds(rungs.assign(target_end_date=ends)))
        return ladders

    def _calibration(self, ladder: Ladder, conformity: pd.DataFrame | None) -> pd.DataFrame:
        """What each origin learns: from `conformity`, or from the counts as they then stood."""
        weeks, parts = ladder.weeks, []
        for origin in sorted(weeks["reference_date"].unique()):
            needed = conformity
            if needed is None:
                seen = self._seen[origin].reindex(pd.MultiIndex.from_frame(weeks[REPORTED_WEEK]))
                needed = weeks.assign(needed=ladder.needed(seen.to_numpy()))
            parts.append(ladder.learn(needed, origin))
        return pd.concat(parts, ignore_index=True)

    @cached_property
    def _seen(self) -> pd.DataFrame:
        """The count of each `REPORTED_WEEK` that is forecast, as it stood at each origin."""
        origins, parts = self.forecasts["reference_date"].unique(), []
        weeks = self.forecasts[REPORTED_WEEK].drop_duplicates()
        for region, own in weeks.groupby("location", sort=False):
            counts, index = self.plan.selection.read(str(region)), pd.MultiIndex.from_frame(own)
            known = (self.plan.known(counts, day.date()).between(end=day) for day in origins)
            columns = [self._reported(each, own).reindex(index) for each in known]
            parts.append(pd.concat(columns, axis=1, keys=origins))
        return pd.concat(parts)

    def _observed(self) -> pd.DataFrame:
        """The true weeks around the forecasts, which the report draws."""
        parts = []
        for region, rows in self.forecasts.groupby("location", sort=False):
            weeks = self._reported(self.plan.truth(str(region)), rows).dropna().reset_index()
            first, dates = rows["reference_date"].min(), weeks["target_end_date"]
            near = dates.between(first - _LEAD_IN, rows["target_end_date"].max())
            parts.append(weeks[near & (dates.dt.day_of_week == first.day_of_week)])
        return pd.concat(parts)

    def _stacked(self, name: str, only: str | None = None) -> pd.DataFrame:
        """That table of every finished forecast, or of one model's, with its names and status."""
        # Thousands of small files are parsed as one, each line led by the number of its forecast.
        header, lines = b"", []
        fits: list[tuple[Any, ...]] = []
        for entry, record in self.records.items():
            path = fit_folder(self.directory, *entry) / f"{name}.csv"
            if record["status"] in FINISHED and only in (None, entry.model) and path.is_file():
                header, *rows = _ROW.findall(path.read_bytes())
                lines += [b"%d,%s" % (len(fits), row) for row in rows]
                fits.append((entry.model, entry.region, entry.origin, record["status"]))
        if not fits:
            return pd.DataFrame()
        table = read_table(self.directory, b"\n".join([b"fit," + header, *lines]))
        names = pd.DataFrame(fits, columns=[*FORECAST_WEEK[:3], "status"])
        names = names.astype({"reference_date": "datetime64[s]"}).iloc[table.pop("fit")]
        table = table.assign(**{column: names[column].to_numpy() for column in names})
        return table[list(dict.fromkeys([*FORECAST_WEEK[:3], *table]))]

    def _reported(self, counts: Counts, rows: pd.DataFrame) -> pd.Series:
        """By `REPORTED_WEEK`, for the one region and the targets of `rows`."""
        region, names = rows["location"].iloc[0], rows["target"].unique()
        weeks = {(region, name): weeks_ending(counts, self.targets[name]) for name in names}
        return pd.concat(weeks, names=REPORTED_WEEK).rename("observed")


def _whole_as_such(forecasts: pd.DataFrame) -> pd.DataFrame:
    """Whole counts are written with no decimal point, whatever else is in the run."""
    values = forecasts["value"].to_numpy(float)
    cells = values.astype(object)
    cells[values % 1 == 0] = values[values % 1 == 0].astype(np.int64)
    return forecasts.assign(value=cells)
