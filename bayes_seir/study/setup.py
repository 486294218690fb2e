"""One region, ready for any method: its window of counts and its settled settings."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import date, timedelta
from typing import Any

import numpy as np
import pandas as pd

from bayes_seir.dynamics.equations import Equations, shipped_equations
from bayes_seir.dynamics.mapping import ReportMapping
from bayes_seir.dynamics.schedule import CONTACTS, Schedule
from bayes_seir.dynamics.system import System
from bayes_seir.errors import InputError, UnusableRegion
from bayes_seir.limits import MIN_TRAINING_DAYS
from bayes_seir.series.cleaning.suitability import incomplete_end, require_counts, require_series
from bayes_seir.series.counts import Counts
from bayes_seir.study.defaults import (
    fit_alphas,
    lockdown_from_growth,
    settings_without_preset,
    window,
)
from bayes_seir.study.presets import load_preset
from bayes_seir.study.settings import Settings, validate


@dataclass(frozen=True, eq=False)
class Setup:
    """What every estimator is given. Day 0 is the first day of `counts`.

    Attributes:
        counts: The training days followed by the held-out ones.
        settings: With population, start, end and lockdown all settled.
        notes: Each choice that was made for the user, in a sentence.
        warnings: Each reason to doubt any fit to these counts, in a sentence.
    """

    counts: Counts
    settings: Settings
    preset: str | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = field(default=(), kw_only=True)

    @property
    def region(self) -> str:
        return self.counts.region

    @property
    def population(self) -> int:
        assert self.settings.population is not None
        return self.settings.population

    @property
    def origin(self) -> int:
        """The last training day."""
        return len(self.counts) - self.settings.holdout - 1

    @property
    def training(self) -> Counts:
        return self.counts.between(end=self.counts.dates[self.origin])

    @property
    def mapping(self) -> ReportMapping:
        """The paper's mapping, for least squares and the bounds around it."""
        s = self.settings
        return ReportMapping(s.alpha1, s.alpha2, s.alpha3, s.infectious)

    @property
    def active_mapping(self) -> ReportMapping:
        """I = α₁ × active cases whatever the paper, so that all fits predict the same thing."""
        return replace(self.mapping, infectious="active")

    @property
    def contacts(self) -> dict[str, float]:
        return {name: getattr(self.settings, name) for name in CONTACTS}

    @property
    def schedule(self) -> Schedule:
        s = self.settings
        lockdown = self.day_of(s.lockdown) if isinstance(s.lockdown, date) else None
        return Schedule(lockdown, s.tau_r, s.tau_p, 7 * s.strict_weeks, 7 * s.relaxed_weeks)

    def lockdowns(
        self, schedule: Schedule | None = None, last_day: int | None = None
    ) -> list[tuple[date, date]]:
        """The first and last day of each lockdown, as ordered; by default those of the window."""
        dates = self.counts.dates if last_day is None else self.dates(last_day)
        strict = (schedule or self.schedule).strict(np.arange(len(dates)))
        edges = np.flatnonzero(np.diff(strict, prepend=False, append=False)).reshape(-1, 2)
        return [(dates[first].date(), dates[end - 1].date()) for first, end in edges]

    def mapping_of(self, equations: Equations) -> ReportMapping:
        """`active_mapping` for the compartments of a model that has the papers' reports."""
        names = {"compartments": equations.compartments, "reported": equations.reported}
        return replace(self.active_mapping, **names)  # type: ignore[arg-type]

    def system(self, model: Equations | str) -> System:
        """A model's equations, or a shipped model's by name, in this region."""
        s = self.settings
        equations = shipped_equations(model) if isinstance(model, str) else model
        kappa = s.kappa if "kappa" in equations.settings else 0.0
        others = s.eta, s.feedback, (s.alpha1, s.alpha2, s.alpha3)
        return System(equations, float(self.population), self.schedule, kappa, *others)

    def day_of(self, when: date) -> int:
        return (pd.Timestamp(when) - self.counts.dates[0]).days

    def dates(self, days: int, first_day: int = 0) -> pd.DatetimeIndex:
        """The dates of a trajectory of `days` steps, which may run past the data."""
        first = self.counts.dates[0] + pd.Timedelta(days=first_day)
        return pd.date_range(first, periods=days + 1, name="date")


def prepare(
    counts: Counts,
    preset: str | None = None,
    overrides: Mapping[str, Any] | None = None,
    *,
    borrow: bool = True,
) -> Setup:
    """Settle a region's settings and cut its counts to their window.

    `overrides` (keys of `Settings`; None means not given) come before the preset's entry for the
    region, and that before the preset's defaults. What is still open is chosen from the training
    days alone, and said in the notes. With no preset, `borrow` lets a region that the June report
    lists have its settings, which were chosen with hindsight.
    """
    require_series(counts)
    given = {key: value for key, value in (overrides or {}).items() if value is not None}
    notes: list[str] = []
    if preset is None:
        inherited = settings_without_preset(counts, given, notes, borrow)
    else:
        paper = load_preset(preset)
        inherited = paper.defaults | paper.listed(counts.region)
        if not paper.listed(counts.region):
            notes.append(f"{preset} does not list {counts.region}, so its defaults apply.")
    # A preset's population is the paper's, and so comes before the data source's.
    values = {"population": counts.population} | inherited | given
    settings = validate(Settings, values, f"Settings for {counts.region}")
    if settings.population is None:
        require_counts(counts)  # No use asking for the population of a rate.
        raise InputError(
            f"The population of {counts.region} is not known. Give it with --set population=N, "
            "or in a population column."
        )

    counts = replace(window(counts, settings, notes), population=settings.population)
    # Four weeks are enough to fit, even if a paper holds out more days than that.
    if "holdout" not in given and settings.holdout > max(len(counts) // 2, len(counts) - 28):
        settings = settings.model_copy(update={"holdout": len(counts) // 4})
        notes.append(f"The series is short, so only {settings.holdout} days are held out.")
    training = counts.between(end=counts.dates[max(len(counts) - settings.holdout - 1, 0)])
    require_counts(training)
    _check_sizes(counts, settings)
    counts = replace(counts, notes=tuple(dict.fromkeys([*counts.notes, *incomplete_end(training)])))

    update: dict[str, Any] = {"start": counts.dates[0].date(), "end": counts.dates[-1].date()}
    update |= fit_alphas(training, settings, given, notes)
    if isinstance(settings.lockdown, date) and settings.lockdown > update["end"]:
        notes.append(
            f"The lockdown of {settings.lockdown} is after the last day, {update['end']}, so "
            "contacts are constant in these days."
        )
    if settings.lockdown == "auto":
        slowdown = lockdown_from_growth(training)
        if slowdown is None:
            update["lockdown"] = "none"
            notes.append(
                "No lockdown date was given and growth never slows: contacts are constant."
            )
        else:
            update["lockdown"] = slowdown - timedelta(days=settings.tau_r)
            notes.append(
                f"No lockdown date was given. {update['lockdown']} is inferred from where growth "
                "slows in the training days; --set lockdown=DATE replaces it."
            )
    return Setup(counts, settings.model_copy(update=update), preset, tuple(notes))


def _check_sizes(counts: Counts, settings: Settings) -> None:
    if len(counts) - settings.holdout < MIN_TRAINING_DAYS:
        cause = f"{len(counts)} days of data"
        advice = "Widen --start and --end"
        if settings.holdout:
            cause += f" and a hold-out of {settings.holdout} days"
            advice += ", or shorten --holdout"
        raise (UnusableRegion if len(counts) < MIN_TRAINING_DAYS else InputError)(
            f"{counts.region}: too few days. With {cause}, fewer than {MIN_TRAINING_DAYS} are left "
            f"to fit. {advice}."
        )
    cases = np.nanmax(counts.table["confirmed"])
    if settings.population is not None and cases > settings.population:
        raise InputError(
            f"{counts.region}: the population ({settings.population:,}) is below the "
            f"{cases:,.0f} confirmed cases. Correct it with --set population=N."
        )
