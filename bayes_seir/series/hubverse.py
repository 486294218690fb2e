"""The tables in a clone of a forecast hub: its target data, and its locations."""

from __future__ import annotations

from pathlib import Path

import pandas as pd

from bayes_seir.errors import InputError, did_you_mean
from bayes_seir.series.names import HUB_VALUES, role_of
from bayes_seir.series.options import ReadOptions
from bayes_seir.series.text import fold, listing

TASKS = Path("hub-config", "tasks.json")
LOCATIONS = Path("auxiliary-data", "locations.csv")
TIME_SERIES, ORACLE = "time-series", "oracle-output"

_DATES = ("target_end_date", "target_date", "date", "time")
# An oracle's value is repeated for each of these.
_REDUNDANT = ("horizon", "reference_date", "origin_date", "output_type", "output_type_id")


def is_hub(folder: Path) -> bool:
    return (folder / TASKS).is_file()


def target_file(hub: Path, name: str) -> Path | None:
    """`TIME_SERIES` or `ORACLE`, which may be a folder of partitions."""
    paths = (hub / "target-data" / (name + ending) for ending in (".parquet", ".csv", ""))
    return next((path for path in paths if path.exists()), None)


def read_frame(path: Path) -> pd.DataFrame:
    """A hub's file or folder of partitions, with every cell as text and "" for an empty one."""
    if path.is_dir():
        files = sorted(file for file in path.rglob("*") if file.suffix in (".csv", ".parquet"))
        if not files:
            raise InputError(f"{path} holds no CSV or Parquet file.")
        keys = [dict(p.split("=", 1) for p in f.relative_to(path).parts if "=" in p) for f in files]
        parts = [read_frame(file).assign(**own) for file, own in zip(files, keys, strict=True)]
        return pd.concat(parts, ignore_index=True).fillna("")
    try:
        if path.suffix == ".csv":
            return pd.read_csv(path, dtype=str, keep_default_na=False, encoding="utf-8-sig")
        frame = pd.read_parquet(path) if path.suffix == ".parquet" else pd.read_feather(path)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read {path}: {str(error).rstrip('.')}.") from None
    return frame.astype(str).where(frame.notna(), "")


def read_locations(path: Path) -> pd.DataFrame:
    """`location, location_name, abbreviation, population`, with "" for what a hub does not give."""
    table = read_frame(path)
    if not {"location", "location_name"} <= {*table}:
        raise InputError(f"{path} must be a CSV file with the columns location and location_name.")
    columns = ["location", "location_name", "abbreviation", "population"]
    return table.reindex(columns=columns, fill_value="").drop_duplicates("location")


def by_any_name(locations: pd.DataFrame, column: str) -> dict[str, str]:
    """One column of `read_locations`, by each location's folded name, abbreviation and code."""
    return {
        fold(name): value
        for key in ("location_name", "abbreviation", "location")
        for name, value in zip(locations[key], locations[column], strict=True)
        if name and value
    }


def target_data(hub: Path, options: ReadOptions) -> tuple[pd.DataFrame, ReadOptions, Path]:
    """One target's new counts as a long table, the options that read it, and its file.

    `options.sheet` may ask for `ORACLE`, and `options.where` chooses the target.
    """
    names = [options.sheet] if options.sheet else [TIME_SERIES, ORACLE]
    if (path := next(filter(None, (target_file(hub, name) for name in names)), None)) is None:
        raise InputError(
            f"{hub} has no target-data/{names[0]}.csv or .parquet. Give the file that holds its "
            "counts with --data."
        )
    table, where = read_frame(path), dict(options.where)
    wanted = where.pop("target", ())
    if "target" in table:
        targets = list(table["target"].unique())
        if len(wanted := wanted or tuple(targets)) > 1 or wanted[0] not in targets:
            hint = did_you_mean(wanted[0], targets) if len(wanted) == 1 else ""
            raise InputError(
                f"Name one target of {path}, with --target or --where target=NAME.{hint} It has "
                f"{listing(targets)}."
            )
        table = table[table.pop("target") == wanted[0]]
    if "output_type" in table:  # The oracle's probabilities of categories are no counts.
        table = table[~table["output_type"].isin(["pmf", "cdf"])]
    value = next((name for name in (*HUB_VALUES, "value") if name in table), None)
    day = next((name for name in _DATES if name in table), None)
    if table.empty or value is None or day is None or "location" not in table:
        raise InputError(
            f"{path} needs rows with the columns location, target_end_date (or date), and "
            f"observation or oracle_value. It has {listing(table)}. Or give --data."
        )
    # Other amounts, such as a rate, are of no use, but a label may still divide the rows.
    labels = [
        name
        for name in table.columns.difference([value, day, *_REDUNDANT], sort=False)
        if name in where or name == "as_of" or not (role_of(name)[0] or _holds_amounts(table[name]))
    ]
    table = table[["location", day, value, *labels]].drop_duplicates()
    table = _named(table.rename(columns={day: "date", value: HUB_VALUES[0]}), hub / LOCATIONS)
    columns = {"deaths": "none", "recovered": "none"} | options.columns
    claimed = HUB_VALUES[0] in (*columns.values(), *options.renamed.values())
    columns.setdefault("confirmed", "none" if claimed else HUB_VALUES[0])
    update = {"columns": columns, "where": where, "counts": options.counts or "daily"}
    return table, options.model_copy(update=update), path


def _holds_amounts(cells: pd.Series) -> bool:
    return bool(pd.to_numeric(cells, errors="coerce").notna().any())


def _named(table: pd.DataFrame, path: Path) -> pd.DataFrame:
    """With each location's name as its region, and its population, where the hub lists them."""
    codes = table["location"]
    table = table.rename(columns={"location": "region"})
    if not path.is_file():
        return table
    known = read_locations(path).set_index("location")
    names = known["location_name"].drop_duplicates(keep=False)
    rest = {name: codes.map(known[name]).fillna("") for name in ("abbreviation", "population")}
    return table.assign(region=codes.map(names).fillna(codes), location_code=codes, **rest)
