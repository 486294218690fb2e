"""One region, ready for any method: its window of counts and its settled settings."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from datetime import date, timedelta
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from bayes_seir.dynamics.equations import Equations, shipped_equations, stem
from bayes_seir.dynamics.expressions import nodes_in, uses
from bayes_seir.dynamics.groups import Grouped
from bayes_seir.dynamics.mapping import ReportMapping
from bayes_seir.dynamics.observables import COUNTS
from bayes_seir.dynamics.reproduction import infection_of
from bayes_seir.dynamics.schedule import CONTACTS, PHASES, Schedule
from bayes_seir.dynamics.system import System
from bayes_seir.errors import InputError, UnusableRegion
from bayes_seir.limits import MAX_DAYS, MIN_TRAINING_DAYS
from bayes_seir.series.cleaning.suitability import (
    incomplete_end,
    incomplete_totals,
    require_counts,
    require_series,
)
from bayes_seir.series.counts import Counts
from bayes_seir.study.defaults import (
    first_wave,
    fit_alphas,
    lockdown_from_growth,
    settings_without_preset,
    whole_window,
    window,
)
from bayes_seir.study.grouping import gathered, suited
from bayes_seir.study.inputs import by_day, read_inputs
from bayes_seir.study.presets import load_preset
from bayes_seir.study.reports import (
    column_notes,
    columns_of,
    left_out_notes,
    reports_of,
    with_titles,
)
from bayes_seir.study.settings import Settings, validate, with_dates
from bayes_seir.study.soundness import check_known
from bayes_seir.study.specs import ModelSpec

MIN_REPORTS = 4

_Spec = TypeVar("_Spec", bound=ModelSpec)

START = "2020-01-01"
"""The date of t = 0 where there are no data, and the model gives none."""


@dataclass(frozen=True, eq=False)
class Setup:
    """What every estimator is given. Day 0 is the first day of `counts`.

    Attributes:
        counts: The training days followed by the held-out ones.
        settings: With population, start, end and lockdown all settled.
        notes: Each choice that was made for the user, in a sentence.
        warnings: Each reason to doubt any fit to these counts, in a sentence.
        inputs: The model's `[inputs]`, as `System.inputs` has them.
    """

    counts: Counts
    settings: Settings
    preset: str | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = field(default=(), kw_only=True)
    inputs: Mapping[str, tuple[float, ...]] = field(default_factory=dict, kw_only=True, repr=False)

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

    def mapping_of(self, equations: Equations) -> ReportMapping | None:
        """`active_mapping` for a model's own compartments, if the totals are part of them."""
        names = {"compartments": equations.compartments, "reported": equations.reported}
        return replace(self.active_mapping, **names) if equations.restarts else None  # type: ignore[arg-type]

    def system(self, model: Equations | str) -> System:
        """A model's equations, or a shipped model's by name, in this region."""
        s = self.settings
        equations = shipped_equations(model) if isinstance(model, str) else model
        kappa = s.kappa if "kappa" in equations.settings else 0.0
        start = self.counts.dates[0].date() if len(self.counts) else None
        others = s.eta, s.feedback, (s.alpha1, s.alpha2, s.alpha3)
        # The day of a date ends at that date's t, and so begins one earlier.
        dates = {n: (self.day_of(s.dates.get(n, day)) - 1.0,) for n, day in equations.dates.items()}
        known: Any = {"start": start, "inputs": {**self.inputs, **dates}}
        return System(equations, float(self.population), self.schedule, kappa, *others, **known)

    def suited(self, spec: _Spec) -> _Spec:
        """`spec` with a series for each band of these counts that is coarser than its groups."""
        return _suited(spec, self.counts)

    def day_of(self, when: date) -> int:
        return (pd.Timestamp(when) - self.counts.dates[0]).days

    def dates(self, days: int, first_day: int = 0) -> pd.DatetimeIndex:
        """The dates of a trajectory of `days` steps, which may run past the data."""
        first = self.counts.dates[0] + pd.Timedelta(days=first_day)
        return pd.date_range(first, periods=days + 1, name="date")


def _suited(spec: _Spec, counts: Counts) -> _Spec:
    equations = suited(spec.equations, counts)
    return spec if equations is spec.equations else spec.model_copy(update={"equations": equations})


def prepare(
    counts: Counts,
    preset: str | None = None,
    overrides: Mapping[str, Any] | None = None,
    *,
    spec: ModelSpec | None = None,
    borrow: bool = True,
    train: int | None = None,
    whole: bool = False,
    inputs: dict[str, pd.Series] | None = None,
) -> Setup:
    """Settle a region's settings and cut its counts to their window, as `spec` takes them.

    `overrides` (keys of `Settings`; None means not given) come before the preset's entry for the
    region, and that before the preset's defaults. What is still open is chosen from the training
    days alone, and said in the notes. With no preset, `borrow` lets a region that the June report
    lists have its settings, which were chosen with hindsight. No `spec` means any of the papers'
    models. `train` keeps only the reports of so many days up to the given `end`. With no
    preset, `whole` keeps all the days, and not only the first wave. `inputs` are what
    `read_inputs` gives, if not all of their rows may be seen.
    """
    own = None if spec is None or spec.equations.restarts else spec
    if whole and not preset and own is None:
        overrides = {**whole_window(counts), **(overrides or {})}
    given = {key: value for key, value in (overrides or {}).items() if value is not None}
    if spec is not None:
        given = with_dates(given, spec.equations.dates)
        if groups := spec.equations.groups:
            given.setdefault("population", counts.population or round(groups.size(groups.names)))
        inputs = read_inputs(spec.equations, counts) if inputs is None else inputs
    if spec is not None and spec.has_season and len(counts):
        given.setdefault("end", counts.dates[-1].date())  # Not its first wave.
    earliest = None if train is None else given["end"] - timedelta(train - 1)
    if earliest and (own is None or (_estimates_first_state(own) and not _is_timed(own))):
        given["start"] = max(earliest, pd.Timestamp(given.get("start", earliest)).date())
    if own is None:
        require_series(counts)
    else:
        counts = with_titles(
            gathered(counts, own.equations), [*own.equations.observe, *own.observes]
        )
        spec = own = _suited(own, counts)
    notes = [] if own is None else column_notes(counts, own.equations)
    settings = _settings(counts, preset, given, notes, borrow and own is None)
    if settings.population is None:
        if own is None:
            require_counts(counts)  # No use asking for the population of a rate.
        raise InputError(
            f"The population of {counts.region} is not known. Give it with --set population=N, "
            "or in a population column."
        )

    counts = replace(counts, population=settings.population)
    if own is None:
        counts = first_wave(window(counts, ["confirmed"], settings, notes), settings, notes)
    else:
        counts = window(counts, list(columns_of(counts, own.equations).values()), settings, notes)
    # Four weeks are enough to fit, even if a paper holds out more days than that.
    if "holdout" not in given and settings.holdout > max(len(counts) // 2, len(counts) - 28):
        settings = settings.model_copy(update={"holdout": len(counts) // 4})
        notes.append(f"The series is short, so only {settings.holdout} days are held out.")
    setup = Setup(counts, settings, preset, tuple(notes))
    setup = _for_papers(setup, given) if own is None else _for_observations(setup, own, earliest)

    dates = setup.counts.dates
    span = {"start": dates[0].date(), "end": dates[-1].date()}
    setup = replace(setup, settings=setup.settings.model_copy(update=span))
    if spec is None:
        return setup
    if spec.equations.schedule and spec.kind == "declared":
        setup = replace(setup, notes=(*setup.notes, _schedule_note(setup)))
    if undefined := infection_of(spec.equations).undefined:
        setup = replace(setup, notes=(*setup.notes, f"{spec.name} has no R(t): {undefined}."))
    for name, day in spec.equations.dates.items():
        if not span["start"] <= (day := setup.settings.dates.get(name, day)) <= span["end"]:
            note = f"{name}, {day}, is outside these days, {span['start']} to {span['end']}."
            setup = replace(setup, notes=(*setup.notes, note))
    setup = _with_inputs(_noting_groups(setup, spec), spec, inputs or {})
    check_known(spec.equations, spec.priors, setup.system(spec.equations).inputs)
    return setup


def without_counts(
    spec: ModelSpec, given: Mapping[str, Any], days: int | None = None, but: Collection[str] = ()
) -> Setup:
    """A region that is only a population and a date of t = 0, with a model's inputs, `but` some."""
    equations = spec.equations
    start = given.get("start") or equations.start
    own = {name: entry for name, entry in equations.inputs.items() if name not in but}
    if lacking := [name for name, entry in own.items() if entry.file is None]:
        raise InputError(
            f"The input {lacking[0]} of {spec.name} is a column of the data. Give --data, or name "
            "its file in [inputs]."
        )
    if start is None and (equations.dates or own):
        raise InputError(
            f"{spec.name} goes by dates, so it needs the date of t = 0. Give --start DATE, or "
            "`start` in its file."
        )
    values = with_dates(given, equations.dates) | {"start": start or START, "holdout": 0}
    if equations.groups and values.get("population") is None:
        values["population"] = round(equations.groups.size(equations.groups.names))
    settings = validate(Settings, values, "Settings")
    if settings.population is None:
        raise InputError(f"{spec.name} needs the population. Give it with --set population=N.")
    dates = pd.DatetimeIndex([settings.start], name="date")
    setup = Setup(Counts(spec.name, pd.DataFrame(index=dates)), settings)
    rows = read_inputs(equations, setup.counts, names=own)
    last = None if days is None else dates[0].date() + timedelta(days)
    return _with_inputs(_noting_groups(setup, spec), spec, rows, last)


def _noting_groups(setup: Setup, spec: ModelSpec) -> Setup:
    if (groups := spec.equations.groups) is None:
        return setup
    notes, total = list(groups.notes), groups.size(groups.names)
    if total < len(groups.names) + 1 and setup.population == round(total):
        raise InputError(
            f"The groups of {spec.name} have {total:g} people in all. If those are shares, give "
            "the population with --set population=N."
        )
    if abs(setup.population - total) >= 1:
        notes.append(
            f"The groups of {spec.name} add up to {total:,.0f}, and were scaled to the population "
            f"of {setup.population:,}."
        )
    return replace(setup, notes=(*setup.notes, *notes))


def _with_inputs(
    setup: Setup, spec: ModelSpec, rows: dict[str, pd.Series], last: date | None = None
) -> Setup:
    inputs, notes = by_day(spec.equations, rows, setup.counts.dates[0].date(), last)
    return replace(setup, inputs=inputs, notes=(*setup.notes, *notes))


def _settings(
    counts: Counts, preset: str | None, given: Mapping[str, Any], notes: list[str], borrow: bool
) -> Settings:
    if preset is None:
        inherited = settings_without_preset(counts, given, notes, borrow)
    else:
        paper = load_preset(preset)
        inherited = paper.defaults | paper.listed(counts.region)
        if not paper.listed(counts.region):
            notes.append(f"{preset} does not list {counts.region}, so its defaults apply.")
    # A preset's population is the paper's, and so comes before the data source's.
    values = {"population": counts.population} | inherited | dict(given)
    return validate(Settings, values, f"Settings for {counts.region}")


def _for_papers(setup: Setup, given: Mapping[str, Any]) -> Setup:
    """With α and the lockdown chosen from the training days, where nothing gives them."""
    counts, settings, notes = setup.counts, setup.settings, list(setup.notes)
    training = counts.between(end=counts.dates[max(setup.origin, 0)])
    require_counts(training)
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
    _check_population(setup, np.nanmax(counts.table["confirmed"]), "confirmed cases")

    update: dict[str, Any] = fit_alphas(training, settings, given, notes)
    end = counts.dates[-1].date()
    if isinstance(settings.lockdown, date) and settings.lockdown > end:
        notes.append(
            f"The lockdown of {settings.lockdown} is after the last day, {end}, so contacts are "
            "constant in these days."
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
    counts = _remarked(counts, incomplete_end(training))
    return Setup(counts, settings.model_copy(update=update), setup.preset, tuple(notes))


def _for_observations(setup: Setup, spec: ModelSpec, earliest: date | None) -> Setup:
    """With day 0 at the model's t = 0, which is `days_before` empty days before the first report.

    Reports before `earliest` are dropped, and t = 0 stays where it is.
    """
    counts, settings, equations = setup.counts, setup.settings, spec.equations
    if settings.holdout >= len(counts):
        raise InputError(
            f"{counts.region}: too few days to hold out {settings.holdout}. Shorten --holdout."
        )
    zero, last = counts.dates[0] - pd.Timedelta(days=equations.days_before), counts.dates[-1]
    # The held-out days count back from a given end, whichever day this region last reported on.
    if settings.end is not None and (settings.end - last.date()).days < settings.holdout:
        last = pd.Timestamp(settings.end)
    notes = list(setup.notes)
    if equations.start is not None:
        zero = pd.Timestamp(equations.start)
        if not 0 <= (last - zero).days <= MAX_DAYS:
            raise UnusableRegion(
                f"{counts.region}: {spec.name} starts on {equations.start}, which must be before "
                f"the last report, of {last.date()}, and by {MAX_DAYS:,} days at most."
            )
        if zero > counts.dates[0]:
            notes.append(f"{spec.name} starts on {equations.start}, so no earlier report is used.")
            counts = counts.between(start=equations.start)
    if settings.start is not None or earliest is not None:
        seeded = "" if _estimates_first_state(spec) else ", which is not estimated,"
        notes.append(f"The first state of {spec.name}{seeded} is applied on {zero.date()}, t = 0.")
    dates = pd.date_range(zero, last, name="date", unit=counts.dates.unit)
    truth = None if counts.truth is None else counts.truth.reindex(dates)
    counts = replace(counts.between(start=earliest), dates=dates, truth=truth)
    if settings.lockdown == "auto":
        settings = settings.model_copy(update={"lockdown": "none"})
    setup = replace(setup, counts=counts, settings=settings)

    training, columns = setup.training, columns_of(counts, equations)
    fitted = reports_of(training, equations)
    if len(fitted) < MIN_REPORTS:
        raise UnusableRegion(
            f"{counts.region}: too few reports to fit ({len(fitted)}; at least {MIN_REPORTS} are "
            "needed). Widen --start and --end, or shorten --holdout."
        )
    remarks = []
    for series, rows in fitted.groupby("series"):
        column, kind = columns[str(series)], equations.observe[str(series)].kind
        if equations.observe[str(series)].distribution not in COUNTS:
            continue
        people = _people(rows["value"], str(series), equations)
        _check_population(setup, people, f"of {column}")
        if isinstance(equations, Grouped):
            groups, members = equations.groups, equations.bands[str(series)]
            if people > (
                size := setup.population * groups.size(members) / groups.size(groups.names)
            ):
                raise InputError(
                    f"{setup.region}: the population of {', '.join(members)} ({size:,.0f}) is "
                    f"below the {people:,.0f} of {column}. Correct groups.population."
                )
        if kind == "flow":
            remarks += incomplete_totals(_running(rows), str(series))
            if column in counts.hole_notes and not counts.is_total(column):
                remarks.append(counts.hole_notes[column])
    unread = {name.casefold() for name in counts.names if name not in columns.values()}
    warnings = tuple(
        f"{name} is a parameter of {spec.name}, so it is one number for all days. The data's "
        f"column {name} is not read; list it under [inputs] if it should be."
        for name in equations.all_parameters
        if name.casefold() in unread
    )
    notes += left_out_notes(training, equations)
    return replace(setup, counts=_remarked(counts, remarks), notes=tuple(notes), warnings=warnings)


def _estimates_first_state(spec: ModelSpec) -> bool:
    """Whether each entry of `[initial]` has a free parameter, so that t = 0 can be any day."""
    equations, fixed = spec.equations, {name for name, p in spec.priors.items() if p.fixed}
    entries = [equations.formulas[f"initial.{name}"] for name in equations.initial]
    return bool(entries) and all(set(equations.parameters_in([one])) - fixed for one in entries)


def _is_timed(spec: ModelSpec) -> bool:
    """Whether a rate or share changes at a time counted from t = 0, which then cannot move."""
    equations = spec.equations
    formulas = [*equations.rates.values(), *(x.share for x in equations.observables.values())]
    changes = [node for node in nodes_in(formulas) if uses(node, ["t"])]
    return any(node.head in ("after", "min", "max") for node in changes)


def _people(values: pd.Series, series: str, equations: Equations) -> float:
    """How many people one observation's reports must be about, at the least."""
    observed = equations.written.observe[stem(series) if equations.groups else series]
    if observed.kind == "level":
        return float(values.max())
    new = values if observed.kind == "flow" else values.diff().fillna(0)
    # Peel off the flows into dead ends. If none are left, nobody can take any flow twice.
    flows = list(equations.written.flows.values())
    for _ in equations.written.compartments:
        flows = [flow for flow in flows if flow.to in {other.source for other in flows}]
    once = equations.closed and not flows
    total = values.sum() if observed.kind == "flow" else values.max()
    return float(total if once else new.max()) / len(observed.terms)


def _check_population(setup: Setup, people: float, what: str) -> None:
    if people > setup.population:
        raise InputError(
            f"{setup.region}: the population ({setup.population:,}) is below the {people:,.0f} "
            f"{what}. Correct it with --set population=N."
        )


def _running(reports: pd.DataFrame) -> pd.Series:
    """The running total of new counts, with a hole at the rate of the report after it."""
    lengths = reports["t1"] - reports["t0"]
    since = reports["t1"].diff().fillna(lengths)
    return (reports["value"] * since / lengths).cumsum().set_axis(pd.DatetimeIndex(reports["last"]))


def _remarked(counts: Counts, remarks: list[str]) -> Counts:
    return replace(counts, notes=tuple(dict.fromkeys([*counts.notes, *remarks])))


def _schedule_note(setup: Setup) -> str:
    if not isinstance(lockdown := setup.settings.lockdown, date):
        return (
            "No phase of [schedule] starts: every day is `normal`. Give the date of the order "
            "with --set lockdown=DATE."
        )
    # Far enough to show the first lockdown's phases, even if the data end before them.
    schedule, ordered = setup.schedule, setup.day_of(lockdown)
    days = max(len(setup.counts), ordered + schedule.tau_r + schedule.strict_days + 1)
    phases, dates = schedule.phases(days), setup.dates(days).date
    starts = np.flatnonzero(np.diff(phases, prepend=-1))[:7]
    listed = ", ".join(f"`{PHASES[phases[day]]}` from {dates[day]}" for day in starts)
    return (
        f"The phases of [schedule] are {listed}; each first shows in the next day's report. The "
        f"order of {lockdown} takes effect after tau_r = {schedule.tau_r} days; --set tau_r=0 "
        "makes that at once."
    )
