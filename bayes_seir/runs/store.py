"""The run directory: its layout, and reading it back. docs/commands.md describes the format."""

from __future__ import annotations

import json
import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_seir.disk import write_atomic
from bayes_seir.dynamics.equations import Equations, shipped_equations
from bayes_seir.errors import InputError
from bayes_seir.runs.files import folder_name
from bayes_seir.runs.forecast_store import ForecastRun

if TYPE_CHECKING:
    import xarray as xr

FORMAT = 1
MANIFEST = "run.json"
RECORD = "fit.json"
"""Written after a fit's other files, so that its presence means that they are complete."""

POSTERIOR = "posterior.nc"
REPORT = "report.html"
_PLOTS = ("rank.png", "pair.png", "energy.png")
"""What `diagnose --plots` adds beside the draws, and a refit makes stale."""

_DATES = ("date", "data_leave", "band_leaves", "guaranteed_until")
_DIAGNOSTICS = ("r_hat_max", "ess_bulk_min", "ess_tail_min", "divergences")
_FURTHER_DIAGNOSTICS = ("bfmi_min", "tree_depth_max", "draws")


def fit_folder(directory: Path, region: str, model: str) -> Path:
    return directory / folder_name(region) / folder_name(model)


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
    write_atomic(folder / RECORD, json_text(record | {"key": key, "files": sizes}))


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
        """One of the fit's CSV files, led by region and model; empty if it has no such file."""
        if f"{name}.csv" not in self.record["files"]:
            return pd.DataFrame()
        return _read_table(self, name).copy()

    def trace(self) -> xr.DataTree:
        """The draws, read on demand. Close the tree, or use it in a `with` block."""
        import xarray as xr

        return xr.open_datatree(self.folder / POSTERIOR, engine="netcdf4")

    @cached_property
    def idata(self) -> Any:
        """The draws in memory, as the installed ArviZ and PyMC take them."""
        from bayes_seir.posterior.idata import as_idata

        with self.trace() as trace:
            return as_idata(trace.load())


@lru_cache(maxsize=256)
def _read_table(fit: StoredFit, name: str) -> pd.DataFrame:
    """Kept for a while, since a report asks for each several times."""
    table = pd.read_csv(fit.folder / f"{name}.csv")
    for column in table.columns.intersection(_DATES):
        table[column] = pd.to_datetime(table[column], format="%Y-%m-%d")
    return labelled(table, fit.region, fit.model, fit.status, fit.record["simulated"])


@dataclass(frozen=True, eq=False)
class Run:
    """A stored run. `manifest` is its `run.json`."""

    directory: Path
    manifest: dict[str, Any]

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
        if name == "pooled":
            return self.pooled()
        tables = [table for fit in self.fits if len(table := fit.table(name))]
        return pd.concat(tables, ignore_index=True) if tables else pd.DataFrame()

    def summary(self) -> pd.DataFrame:
        """A row for each fit: its status and diagnostics, and why it is not `ok`."""
        rows = []
        for fit in self.fits:
            record, measured = fit.record, fit.record.get("diagnostics", {})
            rows.append(
                {"region": fit.region, "model": fit.model, "status": fit.status}
                | {name: measured.get(name) for name in _DIAGNOSTICS}
                | {"seconds": record.get("seconds")}
                | {name: measured.get(name) for name in _FURTHER_DIAGNOSTICS}
                | {"attempts": record.get("attempts"), "simulated": record["simulated"]}
                | {"reason": record.get("error") or "; ".join(record["failures"])}
                | {"warnings": " ".join(record.get("warnings", ()))}
            )
        whole = ["divergences", "tree_depth_max", "draws", "attempts"]
        real = ["r_hat_max", "ess_bulk_min", "ess_tail_min", "seconds", "bfmi_min"]
        types = dict.fromkeys(whole, "Int64") | dict.fromkeys(real, "float64")
        return pd.DataFrame(rows).astype(types)

    def pooled(self) -> pd.DataFrame:
        """Each pooled model's centres and spreads, which every one of its regions has a copy of."""
        copies = {fit.model: fit for fit in self.fits if "pooled.csv" in fit.record["files"]}
        tables = [pd.read_csv(fit.folder / "pooled.csv") for fit in copies.values()]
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


def open_run(directory: str | Path) -> Run | ForecastRun:
    """Open a folder that `bayes-seir compare`, `fit`, `forecast` or `backtest` wrote."""
    path = Path(directory) / MANIFEST
    try:
        manifest = json.loads(path.read_text(encoding="utf-8"))
        stored, command = manifest["format_version"], manifest.get("settings", {}).get("command")
    except OSError:
        raise InputError(
            f"{directory} is not a run of compare, forecast or backtest: it has no {MANIFEST}."
        ) from None
    except (ValueError, KeyError, TypeError, AttributeError):
        raise InputError(f"{path} is damaged. Run the same command again.") from None
    if stored != FORMAT:
        raise InputError(
            f"{directory} has format {stored}, and this release reads format {FORMAT}. "
            "Upgrade bayes-seir."
        )
    if command in ("forecast", "backtest"):
        return ForecastRun(Path(directory), manifest)
    if "fits" not in manifest:
        raise InputError(f"{directory} is not a run of compare: its {MANIFEST} lists no fits.")
    return Run(Path(directory), manifest)
