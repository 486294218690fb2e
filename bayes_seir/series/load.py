"""Counts from a file, a JHU folder, a named download or a DataFrame."""

from __future__ import annotations

from collections.abc import Mapping
from difflib import get_close_matches
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd
from pydantic import ValidationError

from bayes_seir.errors import InputError, did_you_mean
from bayes_seir.series.counts import Counts
from bayes_seir.series.hubverse import is_hub, target_data
from bayes_seir.series.names import role_of, series_named
from bayes_seir.series.options import DOWNLOADS, ROLES, ReadOptions, column_options
from bayes_seir.series.readers.grid import read_grid
from bayes_seir.series.readers.jhu import jhu_source
from bayes_seir.series.readers.matlab import script_source
from bayes_seir.series.readers.sheets import file_sheets, frame_sheet, read_bytes
from bayes_seir.series.readers.tables import Tables, several_sheets
from bayes_seir.series.source import Source, amended
from bayes_seir.series.text import decode

Data: TypeAlias = str | PathLike[str] | pd.DataFrame

_DEFAULTS = ReadOptions()


def load(
    source: Data,
    region: str | None = None,
    *,
    population: int | None = None,
    columns: Mapping[str, str] | None = None,
    peers: bool = False,
    **reading: Any,
) -> Counts:
    """One region's running totals, as they were reported.

    Args:
        source: A CSV, TSV, xlsx or Parquet file (which may be in a gz or zip), a JHU folder, a
            clone of a forecast hub, a DataFrame, or one of the downloads `"jhu"`,
            `"efimov-april"` and `"efimov-june"`.
        region: Its name or code, in any case. Needed only if the source has several.
        population: Inhabitants, in place of what the source says.
        columns: Columns whose names are not recognised, as `{"confirmed": "totale_casi"}`. A key
            that is not a role names a column for a model file, as `{"beds": "ricoverati"}`.
            With `{"group": "age"}`, each value of that column has series of its own.
        peers: Also read the source's other regions, which `adaptive` and `seasonal` learn from.
        **reading: Any of `ReadOptions`, as `date_order="dmy"` or `where={"sex": "female"}`.

    Raises:
        InputError: If the source cannot be read, or could be read in two ways.
    """
    if population is not None and not 1 <= population <= 10**11:
        raise InputError(f"population must be a number of people, not {population!r}.")
    given = _options(**reading)
    named = column_options(columns or {}, given.observe, _is_no_role)
    opened = open_source(source, _options(**reading | named))
    if region is None and len(opened.names) > 1:
        raise InputError(
            f"Name one region of {opened.label}: it has {opened.listing()}.{opened.whole}"
        )
    counts = opened.get(region or opened.names[0])
    counts = opened.with_peers(counts) if peers else counts
    return counts if population is None else amended(counts, population=int(population))


def open_source(source: Data, options: ReadOptions = _DEFAULTS) -> Source:
    """Read `source` once. `.names` lists its regions and `.get(name)` gives one."""
    if isinstance(source, pd.DataFrame):
        return _frame_source(source, options, "the DataFrame")
    scripted = str(source).lower().endswith(".m") or source in DOWNLOADS[1:]
    if scripted and options.where:
        raise InputError(f"{source} has no columns for --where to choose by. Use --region.")
    if isinstance(source, str) and source in DOWNLOADS:
        from bayes_seir.series.readers.downloads import downloaded_source

        return downloaded_source(source, options)
    path = _existing(source)
    if is_hub(path):
        return _frame_source(*target_data(path, options))
    if path.is_dir():
        return jhu_source(path, options, str(path))
    if path.suffix.lower() == ".m":
        return script_source(decode(read_bytes(path), options.encoding, str(path))[0], str(path))
    return _file_source(path, options)


def _frame_source(frame: pd.DataFrame, options: ReadOptions, label: str | Path) -> Source:
    grid = read_grid(frame_sheet(frame, str(label)), options)
    return Tables({grid: None}, options, str(label)).source()


def _file_source(path: Path, options: ReadOptions) -> Source:
    sheets = file_sheets(path, options)
    if len(sheets) > 1 and len({series_named(s.name) for s in sheets} - {None}) < len(sheets):
        raise several_sheets(str(path), [sheet.name for sheet in sheets])
    grids = dict.fromkeys(read_grid(sheet, options) for sheet in sheets)
    stem = Path(path.stem).stem if path.suffix.lower() in (".gz", ".zip") else path.stem
    return Tables(grids, options, str(path), stem).source()


def _existing(source: str | PathLike[str]) -> Path:
    if "://" in str(source):
        raise InputError(f"{source} is a web address. Download the file, and give its path.")
    try:
        path = Path(source).expanduser()
        if str(source) and path.exists():
            return path
        siblings = [entry.name for entry in path.parent.glob("*")]
    except (OSError, RuntimeError, ValueError) as error:
        raise InputError(f"Cannot read {str(source)[:200]!r}: {error}.") from None
    hint = did_you_mean(path.name, [*DOWNLOADS, *siblings])
    raise InputError(f"There is no file or folder {str(source)!r}.{hint}")


def _is_no_role(name: str) -> bool:
    """With no model to ask, any name will do but one that seems meant for a role."""
    return role_of(name)[0] in ("", "confirmed") and not get_close_matches(name, ROLES, 1, 0.8)


def _options(**values: Any) -> ReadOptions:
    try:
        return ReadOptions(**values)
    except ValidationError as failure:
        error = failure.errors()[0]
        key = str(error["loc"][0])
        if error["type"] == "extra_forbidden":
            hint = did_you_mean(key, ReadOptions.model_fields)
            raise InputError(f"There is no reading option {key!r}.{hint}") from None
        raise InputError(f"{key}: {error['msg'].removeprefix('Value error, ')}.") from None
