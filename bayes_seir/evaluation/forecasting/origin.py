"""What was known at an origin: the vintage of the counts, its days, and the settings they imply."""

import hashlib
from collections.abc import Iterable, Mapping
from dataclasses import replace
from datetime import date
from typing import Any

import pandas as pd

from bayes_seir.errors import UnusableRegion
from bayes_seir.series.counts import Counts
from bayes_seir.series.source import Vintages
from bayes_seir.study.grouping import gathered, suited
from bayes_seir.study.inputs import read_inputs
from bayes_seir.study.reports import columns_of
from bayes_seir.study.setup import Setup, prepare
from bayes_seir.study.specs import ModelSpec


def as_known(counts: Counts, origin: date) -> Counts:
    """The first vintage whose data reach `origin`, with the earlier ones; else the newest."""
    vintages = counts.vintages or {}
    for as_of, known in vintages.items():
        if len(known) and known.dates[-1].date() >= origin:
            so_far = [day for day in vintages if day <= as_of]
            return replace(known, vintages=Vintages(so_far, vintages.__getitem__))
    return counts


def as_of(counts: Counts) -> date | None:
    """The day on which these counts were published, if the table said."""
    return max(counts.vintages) if counts.vintages else None


def last_reported(counts: Counts, specs: Iterable[ModelSpec | None]) -> date:
    """The last day of the counts, not counting later rows that only give the models' inputs."""
    models = [spec.equations for spec in specs if spec is not None]
    if not any(model.read for model in models):
        return counts.dates[-1].date()
    observed: list[str] = []
    for model in models:
        counts = gathered(counts, model)
        observed += columns_of(counts, suited(model, counts)).values()
    days = [counts.values(column).last_valid_index() for column in observed]
    return pd.DatetimeIndex(days or counts.dates).max().date()


def setup_at(
    counts: Counts,
    origin: date,
    preset: str | None,
    given: Mapping[str, Any],
    train: int | None = None,
    spec: ModelSpec | None = None,
    backtest: bool = False,
) -> Setup:
    """The cut comes first, so that no later day can reach the cleaning or any default.

    Nor is any setting taken from a paper, unless `preset` names it. `train` keeps only so many
    days, and then no lockdown is inferred: no model gets more to go on than another. A model's
    inputs are cut too, unless they were `known` or this is a forecast from the newest day.
    """
    if pd.Timestamp(origin) < counts.dates[0]:
        raise UnusableRegion(
            f"{counts.region}: the origin {origin} is before the first day of data, "
            f"{counts.dates[0].date()}. Choose a later one."
        )
    settings = {**given, "end": origin, "holdout": 0}
    if train is not None and preset is None:
        settings.setdefault("lockdown", "none")
    counts = gathered(counts, spec.equations) if spec else counts
    known = counts.between(end=origin)
    past = backtest or origin < last_reported(counts, [spec])
    inputs = read_inputs(spec.equations, counts, origin if past else None) if spec else None
    setup = prepare(known, preset, settings, spec=spec, borrow=False, train=train, inputs=inputs)
    if not (vintages := counts.vintages):
        return setup
    cut = Vintages(vintages, lambda day: vintages[day].between(end=origin))
    return replace(setup, counts=replace(setup.counts, vintages=cut))


def vintages_digest(counts: Counts) -> str:
    """A hash of every vintage's day, dates and totals, and those of its peers."""
    digest = hashlib.sha256()
    for day, known in (counts.vintages or {}).items():
        digest.update(f"{day} {known.dates[:1].to_numpy()} {len(known)}".encode())
        digest.update(known.table.to_numpy(float).tobytes())
        if known.peers is not None:
            digest.update(known.peers.fillna(-1).to_numpy(float).tobytes())
    return digest.hexdigest()
