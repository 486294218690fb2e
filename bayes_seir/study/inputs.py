"""A model's `[inputs]`, read for one region and laid out by day."""

from __future__ import annotations

import re
from collections.abc import Iterable
from datetime import date
from functools import lru_cache
from pathlib import Path

import pandas as pd

from bayes_seir.dynamics.equations import Equations, Groups, Input, stem
from bayes_seir.dynamics.expressions import Formula, evaluate, uses
from bayes_seir.errors import InputError, UnusableRegion, did_you_mean
from bayes_seir.series.bands import bands_of, same_label
from bayes_seir.series.counts import Counts
from bayes_seir.series.load import open_source
from bayes_seir.series.options import ReadOptions
from bayes_seir.series.source import Source
from bayes_seir.study.grouping import labelled
from bayes_seir.validation import validate


def read_inputs(
    equations: Equations,
    counts: Counts,
    origin: date | None = None,
    names: Iterable[str] | None = None,
) -> dict[str, pd.Series]:
    """Each input's rows by date, with its file's notes in `attrs`.

    Those after `origin` are left out, unless they were `known`.
    """
    found = {}
    for name in equations.inputs if names is None else names:
        given = equations.inputs[name]
        try:
            column, groups = (
                given.column or stem(name),
                equations.groups if given.by_group else None,
            )
            table = _table(given, column, counts, groups)
            rows = _rows(_of_group(table, column, groups, name) if groups else column, table)
        except InputError as error:
            raise type(error)(
                f"{equations.name}: inputs.{name}: {_advised(error, given)}"
            ) from None
        found[name] = rows if origin is None or given.known else rows[: pd.Timestamp(origin)]
        remarks = table.notes if given.file else ()
        found[name].attrs["notes"] = [f"Input {name}: {_advised(x, given)}" for x in remarks]
    return found


def _advised(message: object, given: Input) -> str:
    """The reader's advice names flags, and those reach the data alone."""
    if given.file is None or not re.search("--(set|where|column)", str(message)):
        return str(message)
    return f"{message} For this file, such options go in its entry, as reading = {{ KEY = VALUE }}."


def _of_group(counts: Counts, column: str, groups: Groups, name: str) -> str:
    """The series of one group's input. Bands are not merged, as it may be no count."""
    found, group = labelled(counts, column, groups.names), name.removeprefix(stem(name))[1:-1]
    band, bands = bands_of(groups.names).get(group), bands_of([*found])
    if label := same_label(group, found) or next((x for x in bands if bands[x] == band), None):
        return found[label]
    raise InputError(
        f"the data of {counts.region} have no {column} for the group {group}. Give it a column "
        f"{column}_{group}, or rows of that group."
    )


def _table(given: Input, column: str, counts: Counts, groups: Groups | None) -> Counts:
    if given.file is None:
        return counts
    reading = given.reading | {"observe": (column,), "grouped": (column,) * bool(groups)}
    if groups and groups.column and isinstance(roles := reading.get("columns", {}), dict):
        reading["columns"] = {"group": groups.column} | roles
    options = validate(ReadOptions, reading, "reading")
    path = Path(given.file)
    source = _opened(path, path.exists() and path.stat().st_mtime_ns, options.model_dump_json())
    # With no data there is no region either, and so a file's only one is meant.
    alone = source.anonymous or (not counts.names and len(source.names) == 1)
    try:
        return source.get(source.names[0] if alone else counts.region)
    except InputError as error:
        raise UnusableRegion(str(error)) from None


@lru_cache(maxsize=8)
def _opened(path: Path, changed: int, options: str) -> Source:
    return open_source(path, ReadOptions.model_validate_json(options))


def _rows(column: str, counts: Counts) -> pd.Series:
    names = {counts.titles.get(name, name).casefold(): name for name in counts.names}
    series = column if column in counts.names else names.get(column.casefold())
    if series is None:
        hint = did_you_mean(column, counts.names)
        raise InputError(
            f"the data of {counts.region} have no column {column!r} with numbers.{hint}"
        )
    rows = pd.concat([counts.earlier, counts.reports])
    rows = rows[rows["series"] == series].dropna(subset="value")
    return pd.Series(rows["value"].to_numpy(float), pd.DatetimeIndex(rows["last"]))


def by_day(
    equations: Equations, inputs: dict[str, pd.Series], zero: date, last: date | None = None
) -> tuple[dict[str, tuple[float, ...]], list[str]]:
    """`System.inputs` where t = 0 is the date `zero`, and a note on each value that is assumed.

    A row's value holds during its day, which ends at its date's t, and until the next row. If
    nothing after `last` will be asked for, there is no note on later days.
    """
    values, notes, first = {}, [], pd.Timestamp(zero) + pd.Timedelta(days=1)
    in_people = [equations.rates[n] for n, flow in equations.flows.items() if flow.key == "people"]
    for name, rows in inputs.items():
        before = equations.inputs[name].before
        notes += rows.attrs["notes"]
        if before is None and (rows.empty or rows.index[0] > first):
            alone = any(_vanishes(formula, name) for formula in in_people)
            if rows.empty and not alone:
                raise UnusableRegion(
                    f"{equations.name}: inputs.{name} has no row up to the origin. Give it a value "
                    "`before` its rows, or say that they were `known = true`."
                )
            before = 0.0 if alone else rows.iloc[0]
            since = (
                "on all days" if rows.empty else f"before its first row, of {rows.index[0].date()}"
            )
            notes.append(f"The input {name} is taken as {before:g} {since}; `before` changes that.")
        days = pd.date_range(first, max([first, *rows.index[-1:]]))
        values[name] = tuple(rows.reindex(days, method="ffill").fillna(before or 0.0).tolist())
        if len(rows) and (last is None or rows.index[-1].date() < last):
            notes.append(
                f"After {rows.index[-1].date()} the input {name} keeps its last value, "
                f"{rows.iloc[-1]:g}."
            )
    return values, notes


def _vanishes(formula: Formula, name: str) -> bool:
    """Whether a flow stops with this input at 0, as doses do before a campaign."""
    return uses(formula, [name]) and evaluate([formula], {name: 0.0})[0] == 0
