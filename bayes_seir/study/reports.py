"""The reports that a model is fitted to and scored on, from the columns that it observes."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from typing import cast

import numpy as np
import pandas as pd

from bayes_seir.arrays import Floats, Ints, Mask
from bayes_seir.dynamics.equations import Equations, stem
from bayes_seir.dynamics.groups import Grouped
from bayes_seir.dynamics.observables import COUNTS
from bayes_seir.errors import InputError, did_you_mean
from bayes_seir.series.cleaning import quality
from bayes_seir.series.counts import SERIES, Counts, ordinals
from bayes_seir.study.grouping import suited

_BY_GROUP = "given by group"


def reports_of(counts: Counts, equations: Equations) -> pd.DataFrame:
    """`series, first, last, value, sample, t0, t1`: every usable report, by observable and day.

    A new count covers the dates from `first` to `last`, both included, which is the time from `t0`
    to `t1` in days from the first of `counts`. A level or a total is of one day. Holes are left
    out, as is whatever cleaning rejects. That judges by `counts` alone, so give it
    `setup.training` for what is fitted. `sample` is a binomial's size, and else 1.
    """
    if any(seen.cleaned for seen in equations.observables.values()):
        table = quality.reports(counts).set_axis(["series", "t0", "t1", "value"], axis="columns")
        table["sample"] = 1.0
    else:
        table = _candidates(counts, equations).query("fault == ''").reset_index(drop=True)
    last = counts.dates[table["t1"]]
    first = last - pd.to_timedelta(table["t1"] - table["t0"] - 1, "D").to_numpy()
    table = table.assign(first=first, last=last, value=table["value"].astype(float))
    return table[["series", "first", "last", "value", "sample", "t0", "t1"]]


def sums_of(reported: Collection[str], equations: Equations) -> dict[str, tuple[str, ...]]:
    """Each count of all groups together that is known by its parts, with the series of those."""
    sums = {}
    for name, seen in equations.written.observe.items() if isinstance(equations, Grouped) else ():
        bands, parts, covered = cast(Grouped, equations).bands, [], set[str]()
        for series in (x for x in bands if x in reported and x != name == stem(x)):
            if covered.isdisjoint(bands[series]):
                parts.append(series)
                covered.update(bands[series])
        if covered == set(bands[name]) and seen.distribution in COUNTS:
            sums[name] = tuple(parts)
    return sums


def samples_by_day(counts: Counts, equations: Equations) -> dict[str, Floats]:
    """For each binomial, the size of its nearest earlier sample on each day, or of its first."""
    samples = {}
    for name, seen in equations.observe.items():
        if seen.of:
            sizes = counts.values(_spelled(counts, seen.of) or seen.of)
            samples[name] = sizes.where(sizes > 0).ffill().bfill().fillna(1).to_numpy()
    return samples


def columns_of(counts: Counts, equations: Equations) -> dict[str, str]:
    """The series of `counts` that each observable reads, for those that have any number."""
    assert suited(equations, counts) is equations, "The model must come from `Setup.suited`."
    wanted = {name: (name, *seen.or_columns) for name, seen in equations.observe.items()}
    found = {
        name: next(filter(None, (_spelled(counts, column) for column in columns)), "")
        for name, columns in (wanted or {name: (name,) for name in SERIES}).items()
    }
    return {name: column for name, column in found.items() if column}


def _spelled(counts: Counts, column: str) -> str | None:
    names = {name.casefold(): name for name in counts.names}
    return column if column in counts.names else names.get(column.casefold())


def with_titles(counts: Counts, wanted: Iterable[str]) -> Counts:
    """Counts in which a model finds a column, such as `cases`, that was loaded for a role.

    It gets the numbers as the file has them, as it does when a command reads the file for it.
    """
    missing = {name.casefold() for name in wanted} - {name.casefold() for name in counts.names}
    titles = {role: title for role, title in counts.titles.items() if title.casefold() in missing}
    if not titles:
        return counts
    reports, earlier = (
        None if rows is None else rows.assign(series=rows["series"].replace(titles))
        for rows in (counts.reports, counts.earlier)
    )
    assert reports is not None
    hole_notes = {titles.get(name, name): note for name, note in counts.hole_notes.items()}
    return replace(counts, reports=reports, earlier=earlier, hole_notes=hole_notes)


def column_notes(counts: Counts, equations: Equations) -> list[str]:
    """Refuse data that lack a column of `[observe]`, and remark on any stand-in."""
    if not equations.observe:
        raise InputError(
            f"{equations.name} observes nothing, so it can only be simulated. Add [observe.COLUMN]."
        )
    columns, notes = columns_of(counts, equations), []
    by_group = (
        {stem(name): stem(column) for name, column in columns.items()} if equations.groups else {}
    )
    for name, observed in equations.written.observe.items():
        if name in by_group:
            notes += _group_notes(name, columns, equations)
            columns[name] = by_group[name]
        if name not in columns and not (observed.optional and columns):
            present = ", ".join(counts.names) or "none"
            hint = did_you_mean(name, counts.names) or f" They have {present}."
            raise InputError(
                f"{equations.name}: observe.{name}: the data of {counts.region} have no column "
                f"{name!r} with numbers.{hint} Name it with --column {name}=NAME."
                + f" By group it takes columns {name}_GROUP, or rows with --column group=NAME."
                * bool(equations.groups)
            )
        if name not in columns:
            notes.append(f"The data have no {name}, so {equations.name} is fitted without it.")
        elif columns[name] != name:
            notes.append(f"{equations.name} takes its {name} from the column {columns[name]}.")
    return notes


def _group_notes(name: str, columns: Mapping[str, str], equations: Equations) -> list[str]:
    assert isinstance(equations, Grouped)
    seen = {g for x in columns if stem(x) == name and x != name for g in equations.bands[x]}
    if not seen:
        return [f"The data have {name} only as a sum, so it is fitted to the sum of the groups."]
    lacking = ", ".join(group for group in equations.groups.names if group not in seen)
    return [f"The data have no {name} for {lacking}."] * bool(lacking)


def left_out_notes(counts: Counts, equations: Equations) -> list[str]:
    """A sentence on each kind of report that `[observe]` cannot use."""
    notes = []
    unusable = _candidates(counts, equations).query("fault != ''")
    for (column, fault), days in unusable.groupby(["column", "fault"], sort=False)["t1"]:
        if fault == _BY_GROUP:
            notes.append(f"Wherever the groups of {column} are fitted, their sum is not.")
            continue
        day = counts.dates[days.iloc[0]].date()
        many = f"{len(days)} reports, from {day} on" if len(days) > 1 else day
        notes.append(f"{column} is left out on {many}: it is {fault}.")
    return notes


def _candidates(counts: Counts, equations: Equations) -> pd.DataFrame:
    """Every report of `[observe]`, with its `column`, and the `fault` if it is of no use."""
    parts, zero = [], ordinals(counts.dates[:1])
    # With a first state to estimate, people may have flowed before t = 0.
    under_way = bool(
        equations.parameters_in(equations.formulas[f"initial.{n}"] for n in equations.initial)
    )
    taken: dict[tuple[str, str], Mask] = {}
    for name, column in columns_of(counts, equations).items():
        seen, rows = equations.observe[name], counts.of(column)
        kind, whole = seen.kind, seen.distribution != "lognormal"
        rows = rows[rows["value"].notna()]
        values, t1 = rows["value"].to_numpy(), ordinals(rows["last"]) - zero
        t0 = ordinals(rows["first"]) - zero - 1 if kind == "flow" else t1 - 1
        if (broken := np.flatnonzero(np.abs(values - values.round()) > 1e-6)).size and whole:
            raise InputError(
                f"{counts.region}: {column} is {values[broken[0]]:g} on "
                f"{counts.dates[t1[broken[0]]].date()}. It looks like rates or averages, and "
                f"{equations.name} needs counts of people, unless its distribution is lognormal."
            )
        if kind == "flow" and counts.is_total(column):
            values, t0 = np.diff(values, prepend=np.nan), np.append(t1[0] - 1, t1[:-1])
        elif kind == "total" and column in counts.incident:
            values = counts.totals(column, bridge=True).to_numpy()[t1]
        values = values.round() if whole else values
        sample = _sample(counts, seen.of, column, values, t1) if seen.of else np.ones(len(t1))
        cut = counts.earlier is not None and column in counts.earlier.dropna()["series"].array
        faults = {
            "negative, as a revision is": values < 0,
            "0, which a lognormal cannot be": (values == 0) & (not whole),
            "of an empty sample": sample == 0,
            "the first total, whose rise is not known": np.isnan(values),
            "of t = 0, before anything has flowed; days_before moves that": (t1 == 0)
            & (kind != "level"),
            "partly of days before t = 0": (t0 < 0) & (kind == "flow") & (cut or under_way),
        }
        fault = np.select(list(faults.values()), list(faults), "")
        t0 = t0.clip(0) if kind == "flow" else t0
        if isinstance(equations, Grouped):
            # Nobody may count twice, and single groups come before their sums.
            days = [
                taken.setdefault((stem(name), g), np.zeros(len(counts), bool))
                for g in equations.bands[name]
            ]
            twice = np.append(0, np.any(days, axis=0).cumsum())
            fault = np.where((twice[t1 + 1] > twice[t0 + 1]) & (fault == ""), _BY_GROUP, fault)
            for own in days:
                for first, last in zip(t0[fault == ""], t1[fault == ""], strict=True):
                    own[first + 1 : last + 1] = True
        cells = {"series": name, "column": column, "t0": t0, "t1": t1, "value": values}
        parts.append(pd.DataFrame(cells | {"sample": sample, "fault": fault}))
    empty = pd.DataFrame(0, [], ["series", "column", "t0", "t1", "value", "sample", "fault"])
    return pd.concat(parts or [empty], ignore_index=True)


def _sample(counts: Counts, of: str, column: str, positive: Floats, days: Ints) -> Floats:
    """The size of the sample behind each of a binomial's reports."""
    if (name := _spelled(counts, of)) is None:
        hint = did_you_mean(of, counts.names) or f" They have {', '.join(counts.names)}."
        raise InputError(f"{counts.region}: {column} is out of {of!r}, which the data lack.{hint}")
    if np.isnan(positive).any():
        raise InputError(
            f"{counts.region}: {column} is a running total, and a sample needs its own count."
        )
    sizes = counts.values(name).to_numpy()[days]
    if (wrong := np.flatnonzero(~(positive <= sizes) | (sizes % 1 != 0))).size:
        size, day = sizes[wrong[0]], counts.dates[days[wrong[0]]].date()
        raise InputError(
            f"{counts.region}: on {day} {column} is {positive[wrong[0]]:g} and {name} is "
            f"{'blank' if np.isnan(size) else f'{size:g}'}. A sample's size must be a whole "
            "number, and at least its count."
        )
    return sizes
