"""The folder of `forecast` or `backtest`, read back. docs/forecasts.md describes its files."""

from __future__ import annotations

import io
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from bayes_seir.errors import InputError
from bayes_seir.study.forecasters import CALIBRATED

FINISHED = ("ok", "unconverged")

_TEXT = ("region", "location", "model", "model_id", "against", "target", "output_type_id", "reason")
_DATES = ("date", "reference_date", "target_end_date", "as_of")
_FIT = ["model_id", "location", "reference_date"]
_HEADLINE = ["location", "model_id", "status", "reference_date", "target"]


@dataclass(frozen=True, eq=False)
class ForecastRun:
    """A stored run of `forecast` or `backtest`. `manifest` is its `run.json`."""

    directory: Path
    manifest: dict[str, Any] = field(repr=False)
    _tables: dict[str, pd.DataFrame] = field(default_factory=dict, init=False, repr=False)

    @property
    def settings(self) -> dict[str, Any]:
        return dict(self.manifest["settings"])

    @property
    def regions(self) -> list[str]:
        """Those with any forecast."""
        summary = self.summary()
        return list(summary["region"][summary["status"].isin(FINISHED)].unique())

    def summary(self) -> pd.DataFrame:
        """A row for each region, model and origin: `ok`, `unconverged`, `skipped` or `failed`."""
        # It is written last, so that its presence means that the other tables are complete.
        if not (self.directory / "summary.csv").is_file():
            raise InputError(f"{self.directory} is not finished. Run the same command again.")
        return self._stored("summary").fillna({"reason": ""})

    def table(self, name: str) -> pd.DataFrame:
        """One of the run's CSV files; empty if it has none. Forecasts gain their fit's `status`."""
        summary = self.summary()
        table = self._stored(name)
        return marked(table, summary, ["status"]) if name == "forecasts" else table.copy()

    def headlines(self) -> pd.DataFrame:
        """Each forecast's weeks side by side, as text: the median and 95% interval, or bounds."""
        rows = []
        for names, forecast in self.table("forecasts").groupby(_HEADLINE, sort=False):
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

    def _stored(self, name: str) -> pd.DataFrame:
        if name not in self._tables:
            self._tables[name] = read_table(self.directory / f"{name}.csv")
        return self._tables[name]


def marked(table: pd.DataFrame, summary: pd.DataFrame, columns: list[str]) -> pd.DataFrame:
    """`table` with these columns of its fits' summary. A calibrated forecast has its model's."""
    if table.empty:
        return table.reindex(columns=[*table, *columns])
    fits = summary.rename(columns={"region": "location", "model": "model_id"})[_FIT + columns]
    both = pd.concat([fits, fits.assign(model_id=fits["model_id"] + CALIBRATED)])
    return table.merge(both.drop_duplicates(_FIT), "left", _FIT)


def read_table(path: Path, content: bytes | None = None) -> pd.DataFrame:
    """A run's CSV file, or its `content`, with names as the text that they were; empty if none."""
    source = path if content is None else io.BytesIO(content)
    try:
        # A region may be called NA, or 01.
        table = pd.read_csv(
            source, dtype=dict.fromkeys(_TEXT, str), keep_default_na=False, na_values=[""]
        )
        for column in table.columns.intersection(_DATES):
            table[column] = pd.to_datetime(table[column], format="%Y-%m-%d").astype("datetime64[s]")
    except (FileNotFoundError, pd.errors.EmptyDataError):
        return pd.DataFrame()
    except ValueError:
        raise InputError(f"{path} is damaged. Run the same command again.") from None
    for column in table.columns.intersection(_TEXT):
        escaped = [name for name in table[column].dropna().unique() if name.startswith("'")]
        table[column] = table[column].replace({name: name[1:] for name in escaped})
    return table
