"""The data of a model that declares its own observations: the whole file, with nothing inferred."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_seir.dynamics.equations import Equations
from bayes_seir.dynamics.observables import Observed
from bayes_seir.errors import InputError, UnusableRegion, did_you_mean
from bayes_seir.series.cleaning.suitability import incomplete_totals
from bayes_seir.series.counts import SERIES, Counts
from bayes_seir.study.presets import load_preset
from bayes_seir.study.settings import Settings, validate
from bayes_seir.study.setup import Setup, prepare
from bayes_seir.study.specs import ModelSpec

MIN_REPORTS = 4


def prepare_for(
    spec: ModelSpec | None,
    counts: Counts,
    preset: str | None = None,
    overrides: Mapping[str, Any] | None = None,
) -> Setup:
    """A region as `spec` takes it. With the papers' reports, or no `spec`, that is `prepare`.

    Otherwise day 0 is the model's t = 0, which is `days_before` empty days before the first row.
    """
    if (
        spec is not None
        and spec.has_season
        and (overrides or {}).get("end") is None
        and len(counts)
    ):
        overrides = {**(overrides or {}), "end": counts.dates[-1].date()}  # Not its first wave.
    if spec is None or spec.equations.reports:
        return prepare(counts, preset, overrides)
    given = {key: value for key, value in (overrides or {}).items() if value is not None}
    paper = load_preset(preset) if preset else None
    inherited = paper.defaults | paper.listed(counts.region) if paper else {}
    values = {"population": counts.population} | inherited | given
    settings = validate(Settings, values, f"Settings for {counts.region}")
    if settings.population is None:
        raise InputError(
            f"The population of {counts.region} is not known. Give it with --set population=N, "
            "or in a population column."
        )
    sources, notes = _sources(spec.equations, counts)
    counts = counts.between(settings.start, settings.end)
    reported = _numbers(counts)[list(dict.fromkeys(sources.values()))].dropna(how="all").index
    if reported.empty:
        raise UnusableRegion(
            f"{counts.region} has no counts in these days. Change --start and --end."
        )
    counts = counts.between(reported[0], reported[-1])
    holdout = settings.holdout
    if "holdout" not in given and holdout > max(len(counts) // 2, len(counts) - 28):
        holdout = len(counts) // 4
        notes.append(f"The series is short, so only {holdout} days are held out.")
    if holdout >= len(counts):
        raise InputError(f"{counts.region}: too few days to hold out {holdout}. Shorten --holdout.")

    first = reported[0] - pd.Timedelta(days=spec.equations.days_before)
    # The held-out days count back from a given end, whichever day this region last reported on.
    last = pd.Timestamp(settings.end or reported[-1])
    last = last if (last - reported[-1]).days < holdout else reported[-1]
    dates = pd.date_range(first, last, name="date", unit=counts.dates.unit)
    frames = {name: getattr(counts, name) for name in ("table", "truth", "columns")}
    padded = {name: frame.reindex(dates) for name, frame in frames.items() if frame is not None}
    counts = replace(counts, population=settings.population, **padded)
    update = {"start": first.date(), "end": dates[-1].date(), "holdout": holdout}
    update |= {"lockdown": "none"} if settings.lockdown == "auto" else {}
    setup = Setup(counts, settings.model_copy(update=update), preset)
    table, left_out = _reports(spec.equations, setup.training)
    if len(table) < MIN_REPORTS:
        raise UnusableRegion(
            f"{counts.region}: too few reports to fit ({len(table)}; at least {MIN_REPORTS} are "
            "needed). Widen --start and --end, or shorten --holdout."
        )
    remarks = list(counts.notes)
    for series, rows in table.groupby("series"):
        if spec.equations.observe[str(series)].kind == "flow":
            remarks += incomplete_totals(
                rows["count"].cumsum().set_axis(dates[rows["last"]]), str(series)
            )
    counts = replace(counts, notes=tuple(dict.fromkeys(remarks)))
    return replace(setup, counts=counts, notes=(*notes, *left_out))


def observed_reports(equations: Equations, counts: Counts) -> pd.DataFrame:
    """`series, first, last, count`: each report of each observation, by series and day.

    A flow's count is of the days (`first`, `last`], which index `counts.table`. A level or a total
    is of day `last`, and has `first` = `last` − 1. Give it `setup.training` for what is fitted.
    """
    return _reports(equations, counts)[0]


def columns_of(equations: Equations, counts: Counts) -> dict[str, str]:
    """The column that each observation reads, for those that have any number."""
    return _found(equations, [str(name) for name in _numbers(counts)])


def _numbers(counts: Counts) -> pd.DataFrame:
    return pd.concat([counts.table, counts.columns], axis=1).dropna(axis="columns", how="all")


def _sources(equations: Equations, counts: Counts) -> tuple[dict[str, str], list[str]]:
    """The column that each observation reads, and a note on any that is not its own."""
    if not equations.observe:
        raise InputError(
            f"{equations.name} observes nothing, so it can only be simulated. Add [observe.COLUMN]."
        )
    present = [str(name) for name in _numbers(counts)]
    sources, notes = _found(equations, present), []
    for name, observed in equations.observe.items():
        if name not in sources and not (observed.optional and sources):
            hint = did_you_mean(name, present) or f" They have {', '.join(present) or 'none'}."
            way = f" Name it with --column {name}=NAME." if name in SERIES else ""
            raise InputError(
                f"{equations.name}: observe.{name}: the data of {counts.region} have no column "
                f"{name!r} with numbers.{hint}{way}"
            )
        if name not in sources:
            notes.append(f"The data have no {name}, so {equations.name} is fitted without it.")
        elif sources[name] != name:
            notes.append(f"{equations.name} takes its {name} from the column {sources[name]}.")
    return sources, notes


def _found(equations: Equations, present: list[str]) -> dict[str, str]:
    spelled = {name.casefold(): name for name in present} | {name: name for name in present}
    return {
        name: options[0]
        for name, observed in equations.observe.items()
        if (
            options := [
                c
                for n in (name, *observed.or_columns)
                if (c := spelled.get(n, spelled.get(n.casefold())))
            ]
        )
    }


def _reports(equations: Equations, counts: Counts) -> tuple[pd.DataFrame, list[str]]:
    numbers = _numbers(counts).reset_index(drop=True)
    parts, notes = [pd.DataFrame(columns=["series", "first", "last", "count"])], []
    for name, column in _found(equations, [str(name) for name in numbers]).items():
        observed, values = equations.observe[name], numbers[column].dropna()
        if (broken := values[(values - values.round()).abs() > 1e-6]).size:
            raise InputError(
                f"{counts.region}: {column} is {broken.iloc[0]:g} on "
                f"{counts.dates[broken.index[0]].date()}. It looks like rates or averages, and "
                f"{equations.name} needs counts of people."
            )
        rows = _spans(observed, _as_observed(observed, values, column, counts)).assign(series=name)
        unfit = {
            "negative, as a revision is": rows["count"] < 0,
            "the first total, whose rise is not known": rows["count"].isna(),
            "of t = 0, before anything has flowed; days_before moves that": (rows["last"] == 0)
            & (observed.kind != "level")
            & rows["count"].notna(),
        }
        for why, which in unfit.items():
            if which.any():
                day = counts.dates[rows["last"][which].iloc[0]].date()
                many = f"{which.sum()} reports, from {day} on" if which.sum() > 1 else f"{day}"
                notes.append(f"{column} is left out on {many}: it is {why}.")
        parts.append(rows[~np.any(list(unfit.values()), axis=0)])
    table = pd.concat(parts, ignore_index=True)
    whole = table[["first", "last", "count"]].astype(float).round().astype(np.int64)
    return table[["series"]].astype(str).join(whole), notes


def _as_observed(observed: Observed, values: pd.Series, column: str, counts: Counts) -> pd.Series:
    """The roles are kept as running totals, which a flow, or a level read as new counts, undoes."""
    incident = column in counts.incident
    if (
        column not in SERIES
        or observed.kind == "total"
        or (observed.kind == "level" and not incident)
    ):
        return values
    return values.diff().fillna(values.iloc[0]) if incident else values.diff()


def _spans(observed: Observed, values: pd.Series) -> pd.DataFrame:
    last = values.index.to_numpy()
    first = last - 1
    if observed.kind == "flow":
        usual = int(np.median(np.diff(last))) if len(last) > 1 else last[0]
        first = np.append(max(last[0] - usual, 0), last[:-1])
    return pd.DataFrame({"first": first, "last": last, "count": values.to_numpy()})
