"""The series inside Efimov and Ushirobira's MATLAB script, which is read and never run."""

from __future__ import annotations

import re
from datetime import date
from functools import partial

import pandas as pd

from bayes_seir.errors import InputError
from bayes_seir.series.counts import Counts
from bayes_seir.series.readers.dimensions import check_regions
from bayes_seir.series.readers.grid import check_days
from bayes_seir.series.readers.numbers import NotANumber, read_numbers
from bayes_seir.series.source import Source

_VECTORS = {"I0": "confirmed", "D0": "deaths", "H0": "recovered"}
_RENAMED = {"NY state": "New York"}
_COUNTRY = re.compile(r"Country\s*=\s*'([^']+)'")
_ASSIGNMENT = re.compile(r"(I0|D0|H0|T0)\s*=\s*(?:\[([^\]]*)\]|datetime\(([^)]*)\))\s*;?\s*(%|$)")


def script_source(text: str, label: str) -> Source:
    """A region runs from its `Country = '…';` line to the next. Other lines are ignored."""
    regions: dict[str, dict[str, list[str]]] = {}
    current: dict[str, list[str]] = {}
    for line in text.splitlines():
        if match := _COUNTRY.match(line):
            current = regions.setdefault(_RENAMED.get(match[1], match[1]), {})
        elif match := _ASSIGNMENT.match(line):
            current[match[1]] = (match[2] or match[3] or "").replace(",", " ").split()
    regions = {name: found for name, found in regions.items() if found}
    if not regions:
        raise InputError(f"{label} has no line such as Country = 'France'; followed by counts.")
    check_regions(len(regions), label)
    readers = {name: partial(_counts, name, found, label) for name, found in regions.items()}
    return Source(label, list(regions), readers)


def _counts(name: str, found: dict[str, list[str]], label: str) -> Counts:
    where = f"{label}: {name!r}"
    for variable in (*_VECTORS, "T0"):
        if not found.get(variable):
            raise InputError(f"{where} has no line that gives {variable} as plain numbers.")
    try:
        start = date(*map(int, found["T0"]))
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{where} has a T0 that is not datetime(year,month,day).") from None
    columns = {}
    for variable, series in _VECTORS.items():
        try:
            columns[series] = pd.Series(read_numbers(found[variable], "."))
        except NotANumber as error:
            cell = found[variable][error.position]
            raise InputError(f"{where} has {cell!r} in {variable}, which is not a count.") from None
    table = pd.DataFrame(columns)
    check_days(len(table), where)
    table.index = pd.date_range(start, periods=len(table), name="date")
    uneven = len({len(column) for column in columns.values()}) > 1
    notes = ("The series differ in length; each was taken to start on T0.",) if uneven else ()
    return Counts(name, table, None, label, notes)
