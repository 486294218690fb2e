"""A run directory of any command: its layout, and reading it back. The docs describe its files."""

from __future__ import annotations

import io
import json
import math
import zlib
from collections.abc import Collection
from dataclasses import dataclass, field
from datetime import date
from functools import cached_property, lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_seir.disk import write_atomic
from bayes_seir.dynamics.equations import Equations, shipped_equations
from bayes_seir.errors import InputError, did_you_mean
from bayes_seir.runs.files import folder_name
from bayes_seir.study.forecasters import CALIBRATED

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

    from bayes_seir.posterior.fit import Fit

FORMAT = 1
MANIFEST = "run.json"
RECORD = "fit.json"
"""Written after a fit's other files, so that its presence means that they are complete."""

POSTERIOR = "posterior.nc"
SETUP = "setup.json"
REPORT = "report.html"
_PLOTS = ("rank.png", "pair.png", "energy.png")
"""What `diagnose --plots` adds beside the draws, and a refit makes stale."""

FINISHED = ("ok", "unconverged")
DIAGNOSTICS = ("r_hat_max", "ess_bulk_min", "ess_tail_min", "divergences")
_FURTHER_DIAGNOSTICS = ("bfmi_min", "tree_depth_max", "draws")

STACKED = ("envelopes", "comparison", "widths", "new_counts", "parameters")
_OF_A_FIT = (*STACKED, "pooled", "point_fits", "pointwise_loo", "rates")
_OF_FORECASTS = (
    *("summary", "forecasts", "rates", "nowcast", "observed", "against"),
    *("scores", "scores_overall", "scores_by_horizon", "scores_by_region"),
    *("calibration", "coverage_by_width", "equal_coverage"),
)
TABLES = {
    **dict.fromkeys(("compare", "fit"), ("summary", *STACKED, "pooled", "loo")),
    **dict.fromkeys(("forecast", "backtest"), _OF_FORECASTS),
    "scenario": ("scenarios", "outcomes", "bounds", "envelopes", "phases", "search", "frontier"),
}
"""The CSV files that each command may write beside its report."""

_NAMES = (
    *("region", "location", "model", "model_id", "against", "target", "output_type_id"),
    *("series", "quantity", "parameter", "schedule", "scenario", "reason"),
)
"""Columns that are text, even if a region is called NA or 01."""
_DATES = (
    *("date", "reference_date", "target_end_date", "as_of"),
    *("data_leave", "band_leaves", "guaranteed_until", "guaranteed_through"),
    *(f"{name}{end}" for name in ("peak_date", "date_over") for end in ("", "_lower", "_upper")),
)
_FORECAST = ["model_id", "location", "reference_date"]
_HEADLINE = ["location", "model_id", "status", "reference_date", "target"]

Record = dict[str, Any]
Results = tuple[Record, dict[str, bytes]]
"""What is kept of a fit: its record, and its files by name."""


class Entry(NamedTuple):
    """One fit of a run. Only a forecast has an origin, and only if its region can be read."""

    region: str
    model: str
    origin: date | None = None

    def __str__(self) -> str:
        return ", ".join(map(str, filter(None, self)))


def fit_folder(directory: Path, region: str, model: str, origin: date | None = None) -> Path:
    return directory / folder_name(region) / folder_name(model) / str(origin or "")


def reason_of(record: Record) -> str:
    """Why a fit is not `ok`; empty if it is."""
    return record.get("error") or "; ".join(record.get("failures", ()))


def read_table(path: Path, content: bytes | None = None) -> pd.DataFrame:
    """A run's CSV file, or its `content`, with names as the text that they were; empty if none."""
    source = path if content is None else io.BytesIO(content)
    try:
        table = pd.read_csv(
            source, dtype=dict.fromkeys(_NAMES, str), keep_default_na=False, na_values=[""]
        )
        for column in table.columns.intersection(_DATES):
            table[column] = pd.to_datetime(table[column], format="%Y-%m-%d").astype("datetime64[s]")
    except (FileNotFoundError, pd.errors.EmptyDataError):
        return pd.DataFrame()
    except ValueError:
        raise InputError(f"{path} is damaged. Run the same command again.") from None
    for column in (name for name, kind in table.dtypes.items() if kind.kind == "O"):
        if escaped := [text for text in table[column].unique() if str(text).startswith("'")]:
            table[column] = table[column].replace({text: text[1:] for text in escaped})
    return table


def _check_table(name: str, known: Collection[str], folder: Path) -> None:
    if name not in known and not (folder / f"{name}.csv").is_file():
        hint = did_you_mean(name, known) or f" Its tables are {', '.join(dict.fromkeys(known))}."
        raise InputError(f"{folder} has no table {name!r}.{hint}")


def marked(table: pd.DataFrame, summary: pd.DataFrame, columns: list[str]) -> pd.DataFrame:
    """`table` with these columns of its fits' summary. A calibrated forecast has its model's."""
    if table.empty:
        return table.reindex(columns=[*table, *columns])
    fits = summary.rename(columns={"region": "location", "model": "model_id"})[_FORECAST + columns]
    both = pd.concat([fits, fits.assign(model_id=fits["model_id"] + CALIBRATED)])
    return table.merge(both.drop_duplicates(_FORECAST), "left", _FORECAST)


def labelled(
    table: pd.DataFrame, region: str, model: str, status: str, simulated: bool
) -> pd.DataFrame:
    """A fit's table with its name in front, and behind it what no reader may overlook."""
    marked = table.assign(region=region, model=model, status=status, simulated=simulated)
    return marked[list(dict.fromkeys(["region", "model", *table, "status", "simulated"]))]


def json_text(content: Any) -> str:
    """Strict JSON: NaN and infinity become null, and dates become text."""

    def plain(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: plain(item) for key, item in value.items()}
        if isinstance(value, list | tuple | np.ndarray):
            return [plain(item) for item in value]
        value = value.item() if isinstance(value, np.generic) else value
        return None if isinstance(value, float) and not math.isfinite(value) else value

    return json.dumps(plain(content), indent=1, default=str, allow_nan=False) + "\n"


def any_record(folder: Path) -> dict[str, Any] | None:
    """A fit's record if it can be read, whatever it was made from."""
    try:
        record = json.loads((folder / RECORD).read_text(encoding="utf-8"))
        return record if "key" in record and isinstance(record["files"], dict) else None
    except (OSError, ValueError, KeyError, TypeError):
        return None


def read_record(folder: Path, key: str) -> dict[str, Any] | None:
    """A fit's record, if it is there, whole, and made from the inputs that `key` stands for."""
    record = any_record(folder)
    if record is None or record["key"] != key:
        return None
    try:
        sizes = record["files"].items()
        return record if all((folder / n).stat().st_size == size for n, size in sizes) else None
    except OSError:
        return None


def is_intact(folder: Path, record: Record) -> bool:
    """Whether the draws match their checksum, if they have one. Damaged ones can hang a reader."""
    stored = record.get("posterior_crc32")
    return stored is None or stored == zlib.crc32((folder / POSTERIOR).read_bytes())


def files_of(folder: Path) -> list[str]:
    """The names of what was written for a fit, its record first."""
    listed = [Path(name).name for name in (any_record(folder) or {}).get("files", ())]
    return [RECORD, *listed, *(name for name in _PLOTS if (folder / name).exists())]


def remove_fit(folder: Path) -> None:
    for name in files_of(folder):
        (folder / name).unlink(missing_ok=True)


def write_fit(folder: Path, key: str, record: dict[str, Any], files: dict[str, bytes]) -> None:
    remove_fit(folder)
    for name, content in files.items():
        write_atomic(folder / name, content)
    sizes = {name: len(content) for name, content in files.items()}
    checksum = {"posterior_crc32": zlib.crc32(files[POSTERIOR])} if POSTERIOR in files else {}
    write_atomic(folder / RECORD, json_text(record | checksum | {"key": key, "files": sizes}))


def equations_of(record: dict[str, Any]) -> Equations:
    """Those of a finished fit. The first release stored only a shipped model's name."""
    stored = record.get("spec", {}).get("equations")
    return _parsed(json.dumps(stored)) if stored else shipped_equations(record["kind"])


@lru_cache(maxsize=32)
def _parsed(text: str) -> Equations:
    return Equations.model_validate(json.loads(text))


@dataclass(frozen=True, eq=False)
class StoredFit:
    """One region and model of a run. `record` is its `fit.json`."""

    region: str
    model: str
    folder: Path
    record: dict[str, Any]

    @property
    def status(self) -> str:
        """`ok`, `unconverged` or `failed`."""
        return str(self.record["status"])

    def table(self, name: str) -> pd.DataFrame:
        """One of the fit's CSV files, led by region and model; empty if this fit has none."""
        _check_table(name, _OF_A_FIT, self.folder)
        if f"{name}.csv" not in self.record["files"]:
            return pd.DataFrame()
        return _fit_table(self, name).copy()

    def trace(self) -> xr.DataTree:
        """The draws, read on demand. Close the tree, or use it in a `with` block."""
        import xarray as xr

        if not is_intact(self.folder, self.record):
            raise InputError(f"{self.folder / POSTERIOR} is damaged. Run the same command again.")
        return xr.open_datatree(self.folder / POSTERIOR, engine="netcdf4")

    def project(self, days: int) -> xr.Dataset:
        """As `Fit.project`."""
        return self.restore().project(days)

    def plot(self, days: int | None = None) -> Figure:
        """As `Fit.plot`."""
        return self.restore().plot(days)

    def restore(self) -> Fit:
        """The `Fit` as it was made, to project or to run scenarios from, with no sampling."""
        from bayes_seir.runs.restore import restored

        if self.status == "failed":
            raise InputError(f"{self.folder} holds no posterior: {self.record['error']}")
        if SETUP not in self.record["files"]:
            raise InputError(
                f"{self.folder} is from a release that did not keep a fit's counts. Run the "
                "command that made it again."
            )
        try:
            with self.trace() as trace:
                setup = (self.folder / SETUP).read_text(encoding="utf-8")
                return restored(self.record, setup, trace)
        except (OSError, KeyError, json.JSONDecodeError):
            raise InputError(f"{self.folder} is damaged. Delete it, and fit again.") from None

    @cached_property
    def idata(self) -> Any:
        """The draws in memory, as the installed ArviZ and PyMC take them."""
        from bayes_seir.posterior.idata import as_idata

        with self.trace() as trace:
            return as_idata(trace.load())


@lru_cache(maxsize=256)
def _fit_table(fit: StoredFit, name: str) -> pd.DataFrame:
    """Kept for a while, since a report asks for each several times."""
    table = read_table(fit.folder / f"{name}.csv")
    return labelled(table, fit.region, fit.model, fit.status, fit.record["simulated"])


@dataclass(frozen=True, eq=False)
class StoredRun:
    """The folder of a command. `manifest` is its `run.json`."""

    directory: Path
    manifest: dict[str, Any] = field(repr=False)
    _tables: dict[str, pd.DataFrame] = field(default_factory=dict, init=False, repr=False)

    @property
    def settings(self) -> dict[str, Any]:
        return dict(self.manifest["settings"])

    @property
    def command(self) -> str:
        return str(self.settings.get("command", "compare"))

    def summary(self) -> pd.DataFrame:
        """The first of the command's tables, with a row and a status for each fit or scenario."""
        name = TABLES[self.command][0]
        # It is written last, so that its presence means that the other tables are complete.
        if not (self.directory / f"{name}.csv").is_file():
            raise InputError(f"{self.directory} is not finished. Run the same command again.")
        return self._stored(name).fillna({"reason": ""})

    def table(self, name: str) -> pd.DataFrame:
        """One of the command's tables; empty if this run gave no rows for it."""
        summary = self.summary()
        _check_table(name, ("summary", *TABLES[self.command]), self.directory)
        return summary if name == "summary" else self._stored(name).copy()

    def _stored(self, name: str) -> pd.DataFrame:
        if name not in self._tables:
            self._tables[name] = read_table(self.directory / f"{name}.csv")
        return self._tables[name]


class Run(StoredRun):
    """A run of posteriors. Its tables come from its fits, so it opens before it is finished."""

    @cached_property
    def fits(self) -> list[StoredFit]:
        """Every planned fit, in order. One that never finished counts as failed."""
        fits = []
        for entry in self.manifest["fits"]:
            folder = fit_folder(self.directory, entry["region"], entry["model"])
            record = read_record(folder, entry["key"]) or {
                "status": "failed",
                "error": "Not finished, or its files are damaged. Run the same command again.",
                "simulated": False,
                "files": {},
            }
            fits.append(StoredFit(entry["region"], entry["model"], folder, record))
        return fits

    def table(self, name: str) -> pd.DataFrame:
        """That table of every fit, stacked."""
        across = {"summary": self.summary, "pooled": self.pooled, "loo": self.loo}
        if name in across:
            return across[name]()
        if not (fits := [fit for fit in self.fits if f"{name}.csv" in fit.record["files"]]):
            _check_table(name, (*TABLES[self.command], *_OF_A_FIT), self.directory)
            return self._stored(name).copy()
        return pd.concat([fit.table(name) for fit in fits], ignore_index=True)

    def summary(self) -> pd.DataFrame:
        """A row for each fit: its status and diagnostics, and why it is not `ok`."""
        rows = []
        for fit in self.fits:
            record, measured = fit.record, fit.record.get("diagnostics", {})
            rows.append(
                {"region": fit.region, "model": fit.model, "status": fit.status}
                | {name: measured.get(name) for name in DIAGNOSTICS}
                | {"seconds": record.get("seconds")}
                | {name: measured.get(name) for name in _FURTHER_DIAGNOSTICS}
                | {"attempts": record.get("attempts"), "simulated": record["simulated"]}
                | {"reason": reason_of(record), "warnings": " ".join(record.get("warnings", ()))}
            )
        whole = ["divergences", "tree_depth_max", "draws", "attempts"]
        real = ["r_hat_max", "ess_bulk_min", "ess_tail_min", "seconds", "bfmi_min"]
        types = dict.fromkeys(whole, "Int64") | dict.fromkeys(real, "float64")
        return pd.DataFrame(rows).astype(types)

    def pooled(self) -> pd.DataFrame:
        """Each pooled model's centres and spreads, which every one of its regions has a copy of."""
        copies = {fit.model: fit for fit in self.fits if "pooled.csv" in fit.record["files"]}
        tables = [read_table(fit.folder / "pooled.csv") for fit in copies.values()]
        return pd.concat(tables, ignore_index=True) if tables else pd.DataFrame()

    def loo(self) -> pd.DataFrame:
        """Each region's models, ranked by PSIS-LOO."""
        from bayes_seir.evaluation.comparison.loo import rank_models

        pointwise = self.table("pointwise_loo")
        if pointwise.empty:
            return pointwise
        return rank_models(pointwise).merge(
            self.summary()[["region", "model", "status", "simulated"]]
        )


class ForecastRun(StoredRun):
    """A run of `forecast` or `backtest`."""

    @property
    def regions(self) -> list[str]:
        """Those with any forecast."""
        summary = self.summary()
        return list(summary["region"][summary["status"].isin(FINISHED)].unique())

    def table(self, name: str) -> pd.DataFrame:
        """Forecasts gain their fit's `status`."""
        table = super().table(name)
        return marked(table, self.summary(), ["status"]) if name == "forecasts" else table

    def reproduction(self) -> pd.Series:
        """By region and model, the latest informed R in words. Earlier releases stored none."""
        table = self.summary().reindex(columns=["region", "model", "reproduction"]).dropna()
        return table.set_index(["region", "model"])["reproduction"]

    def hindsight(self) -> dict[tuple[str, str], dict[str, float]]:
        """By region and model, the `Fit.hindsight` of the last forecast that has one."""
        names = ["peers", "memory", "reversion", "surprise"]
        table = self.summary().set_index(["region", "model"]).reindex(columns=names)
        return {key: row.to_dict() for key, row in table.dropna().iterrows()}

    def headlines(self, dated: bool = False) -> pd.DataFrame:
        """Each forecast's weeks side by side, as text: the median and 95% interval, or bounds.

        With `dated`, a column's name has its week's last day, so each origin has its own columns.
        """
        rows, seen = [], self.table("observed").reindex(columns=["target", "observed"])
        uncounted = set(seen["target"][seen["observed"] % 1 > 0])  # Rates, and concentrations.
        for names, forecast in self.table("forecasts").groupby(_HEADLINE, sort=False):
            row = dict(zip(_HEADLINE, names, strict=True))
            small = 999.5 if row["target"] in uncounted else -math.inf
            for (horizon, end), week in forecast.groupby(["horizon", "target_end_date"]):
                ends = week[["output_type_id", "value"]].to_numpy()
                at = {i: format(x, ".3g" if x < small else ",.0f") for i, x in ends}
                row[f"week {horizon}" + f", to {end:%Y-%m-%d}" * dated] = (
                    f"{at['0.5']} ({at['0.025']} to {at['0.975']})"
                    if "0.5" in at
                    else f"{at['lower']} to {at['upper']}"
                )
            rows.append(row)
        return pd.DataFrame(rows).fillna("")


def open_run(directory: str | Path) -> StoredRun:
    """Open a folder that `compare`, `fit`, `forecast`, `backtest` or `scenario` wrote."""
    directory = Path(directory)
    path = directory / MANIFEST
    # Earlier releases gave a scenario's folder only this file, with no format number.
    if early := not path.exists() and (directory / "scenario.json").exists():
        path = directory / "scenario.json"
    try:
        manifest = json.loads(path.read_text(encoding="utf-8"))
        if early:
            settings = {"command": "scenario", "settings": manifest["settings"]}
            manifest |= {"format_version": 1, "settings": settings}
        stored, command = manifest["format_version"], manifest.get("settings", {}).get("command")
    except OSError:
        raise InputError(
            f"{directory} is not a run of {', '.join(TABLES)}: it has no {MANIFEST}."
        ) from None
    except (ValueError, KeyError, TypeError, AttributeError):
        raise InputError(f"{path} is damaged. Run the same command again.") from None
    if stored != FORMAT:
        raise InputError(
            f"{directory} has format {stored}, and this release reads format {FORMAT}. "
            "Upgrade bayes-seir."
        )
    if command in ("forecast", "backtest"):
        return ForecastRun(directory, manifest)
    if command == "scenario":
        return StoredRun(directory, manifest)
    if "fits" not in manifest:
        raise InputError(f"{directory} is not a run of compare: its {MANIFEST} lists no fits.")
    return Run(directory, manifest)
