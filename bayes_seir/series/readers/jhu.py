"""A folder of the JHU CSSE global time series."""

from __future__ import annotations

import csv
import io
from pathlib import Path

from bayes_seir.errors import InputError
from bayes_seir.series.counts import SERIES
from bayes_seir.series.options import ReadOptions
from bayes_seir.series.readers.dimensions import Place
from bayes_seir.series.readers.grid import Grid, read_grid
from bayes_seir.series.readers.header import read_header
from bayes_seir.series.readers.sheets import file_sheets, read_bytes
from bayes_seir.series.readers.tables import Tables
from bayes_seir.series.source import Source
from bayes_seir.series.text import decode, tidy

FILES = {series: f"time_series_covid19_{series}_global.csv" for series in SERIES}
LOOKUP = "UID_ISO_FIPS_LookUp_Table.csv"
SUBFOLDER = "csse_covid_19_time_series"


def jhu_source(folder: Path, options: ReadOptions, label: str) -> Source:
    """Only the confirmed file is needed. `folder` may also be part of a clone of the archive."""
    archive = folder / "csse_covid_19_data"
    nearby = [folder, folder / SUBFOLDER, archive / SUBFOLDER]
    home = next((path for path in nearby if (path / FILES["confirmed"]).is_file()), None)
    if home is None:
        raise InputError(
            f"{folder} is a folder without JHU's {FILES['confirmed']}. "
            "For a table of your own, give the file itself."
        )
    present = [series for series in SERIES if (home / FILES[series]).is_file()]
    notes = [f"The folder has no {FILES[series]}." for series in SERIES if series not in present]
    grids = {read_wide(home / FILES[series], options): series for series in present}
    lookups = [path for path in (home / LOOKUP, home.parent / LOOKUP) if path.is_file()]
    if not lookups:
        notes.append(f"The folder has no {LOOKUP}, so populations are not known.")
    populations = read_populations(lookups[0]) if lookups else {}
    totals = options.model_copy(update={"counts": options.counts or "cumulative"})
    return Tables(grids, totals, label, populations=populations, notes=notes).source()


def read_wide(path: Path, options: ReadOptions) -> Grid:
    grid = read_grid(file_sheets(path, options)[0], options)
    if not read_header(grid.header, options, str(path)).days:
        raise InputError(f"{path} is not laid out as JHU's files are, with a column for each date.")
    return grid


def read_populations(path: Path) -> dict[Place, int]:
    """Inhabitants of countries and provinces. Ships and the Olympics have none."""
    text, _ = decode(read_bytes(path), None, str(path))
    separator = max(",;\t", key=text.partition("\n")[0].count)
    rows = csv.DictReader(io.StringIO(text, newline=None), delimiter=separator, restval="")
    populations = {}
    try:
        for row in rows:
            if not row.get("Admin2") and row["Population"].strip():
                names = tidy(row["Country_Region"]), tidy(row["Province_State"])
                place = tuple(name.casefold() for name in names if name)
                populations[place] = int(float(row["Population"]))
    except (KeyError, ValueError, OverflowError, csv.Error):
        populations = {}
    if not populations:
        raise InputError(f"{path} is not JHU's table of populations. Replace it or remove it.")
    return populations
