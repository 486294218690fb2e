"""Forecasts for many regions, models and origins. Each is stored as it ends, so a run resumes."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from datetime import date, timedelta
from typing import Any

from bayes_seir.disk import write_atomic
from bayes_seir.errors import InputError, UnusableRegion
from bayes_seir.evaluation.forecasting.forecast import forecast_setup, setup_at
from bayes_seir.evaluation.forecasting.weekly import WEEK
from bayes_seir.runs.execute import Resources, execute, failure_text
from bayes_seir.runs.files import claim, csv_text
from bayes_seir.runs.forecast_store import GATHERED, Entry, ForecastRun, folder_of, gather
from bayes_seir.runs.keys import fit_key, versions
from bayes_seir.runs.outlook import Outlook
from bayes_seir.runs.store import FORMAT, MANIFEST, json_text, read_record, write_fit
from bayes_seir.series.counts import Counts
from bayes_seir.study.forecasters import Forecaster, name_of
from bayes_seir.study.selection import Selection
from bayes_seir.study.settings import Settings
from bayes_seir.study.setup import MIN_TRAINING_DAYS, Setup

_DEFAULT_WEEKS_BACK = (8, 6, 4)


@dataclass(frozen=True)
class _Task:
    entry: Entry
    setup: Setup
    model: Forecaster
    seed: int
    timeout: float | None
    key: str


@dataclass
class _Plan:
    """Each region's origins, each with the reason to skip it, if there is one.

    It holds no counts, which are prepared again when their turn comes, so that memory stays flat.
    """

    outlook: Outlook
    selection: Selection
    uses_settings: bool
    origins: dict[str, dict[date | None, str]] = field(default_factory=dict)
    digests: dict[str, str] = field(default_factory=dict)

    def add(self, region: str, say: Callable[[str], None]) -> None:
        try:
            counts = self.selection.read(region)
        except InputError as error:
            self.origins[region] = {None: self._reason(error)}
            return
        for line in counts.notes:
            say(f"{region}: {line}")
        self.digests[region], self.origins[region] = counts.digest(), {}
        for origin in self.outlook.origins or self._default_origins(counts):
            try:
                setup = self.setup(counts, origin)
                self.origins[region][origin] = ""
                for line in setup.notes if self.uses_settings else ():
                    say(f"{region}, {origin}: {line}")
            except InputError as error:
                self.origins[region][origin] = self._reason(error)

    def setup(self, counts: Counts, origin: date) -> Setup:
        preset = self.selection.preset_of(counts.region)
        return setup_at(counts, origin, preset, self.selection.overrides(counts.region))

    def truth(self, region: str) -> Counts:
        return self.selection.read(region).between(end=self._settings(region).end)

    def manifest(self) -> dict[str, Any]:
        return {
            "format_version": FORMAT,
            "settings": self.outlook.model_dump(mode="json", exclude={"out", "jobs", "scheduler"}),
            "seed": self.outlook.seed,
            "data_hash": hashlib.sha256(json_text(self.digests).encode()).hexdigest(),
            "region_hashes": self.digests,
            "versions": versions(),
        }

    def _settings(self, region: str) -> Settings:
        given = {"holdout": 0, **self.selection.overrides(region)}
        return Settings(**{key: given[key] for key in ("end", "holdout") if key in given})

    def _default_origins(self, counts: Counts) -> list[date]:
        """The end; for a backtest, three origins two weeks apart whose weeks are all known."""
        settings = self._settings(counts.region)
        first, last = counts.dates[0].date(), counts.dates[-1].date()
        if self.outlook.command == "forecast":
            return [(settings.end or last) - timedelta(settings.holdout)]
        last = min(last, settings.end or last)
        origins = [last - timedelta(weeks=weeks) for weeks in _DEFAULT_WEEKS_BACK]
        enough = [origin for origin in origins if (origin - first).days >= MIN_TRAINING_DAYS]
        return enough or [last - timedelta(WEEK)]

    def _reason(self, error: InputError) -> str:
        """A region that was asked for by name must have settings that make sense."""
        if not (self.selection.everything or isinstance(error, UnusableRegion)):
            raise error
        return str(error)


def run_forecasts(outlook: Outlook, say: Callable[[str], None] = lambda line: None) -> ForecastRun:
    """Make the forecasts of `outlook` that its folder lacks, and gather them all into tables.

    A region that gives nothing to fit is skipped, with the reason; if all do, `InputError` is
    raised. A fit that fails is recorded as such, and leaves the others alone. `say` is given a line
    for each note and each forecast.
    """
    models = outlook.forecasters()
    # `adaptive` picks its own window and α and has no lockdown, so notes on those would mislead.
    uses_settings = any(isinstance(model, str) or model.kind != "adaptive" for model in models)
    plan = _Plan(outlook, outlook.selection(), uses_settings)
    for line in plan.selection.notes:
        say(line)
    for region in plan.selection.names:
        plan.add(region, say)
    reasons = [reason for origins in plan.origins.values() for reason in origins.values()]
    if all(reasons):
        raise InputError(reasons[0])
    resources = Resources(outlook.jobs, outlook.scheduler)
    resources.check()
    directory = claim(outlook.out, outlook.command)
    for name in GATHERED:
        (directory / name).unlink(missing_ok=True)
    write_atomic(directory / MANIFEST, json_text(plan.manifest()))

    records: dict[Entry, dict[str, Any]] = {
        Entry(region, name_of(model), origin): {"status": "skipped", "reason": reason}
        for region, origins in plan.origins.items()
        for model in models
        for origin, reason in origins.items()
    }

    def finish(entry: Entry, record: dict[str, Any], remark: str = "") -> None:
        records[entry] = record
        why = "; ".join(filter(None, [record["reason"], remark]))
        say(f"{', '.join(map(str, filter(None, entry)))}: {record['status']}{why and f' ({why})'}")

    wanted, missing = [], []
    for entry, record in records.items():
        if record["reason"]:
            finish(entry, record)
        else:
            wanted.append(entry)
    for task in _tasks(plan, models, wanted):
        if kept := read_record(folder_of(directory, task.entry), task.key):
            finish(task.entry, kept, "kept from an earlier run")
        else:
            missing.append(task.entry)

    tasks = _tasks(plan, models, missing)
    for task, outcome in execute(_run, tasks, resources, "Forecasting", len(missing)):
        if isinstance(outcome, Exception):
            status = "skipped" if isinstance(outcome, InputError) else "failed"
            finish(task.entry, {"status": status, "reason": failure_text(outcome)})
        else:
            write_fit(folder_of(directory, task.entry), task.key, *outcome)
            finish(task.entry, outcome[0])

    run = gather(directory, records, plan.truth if outlook.command == "backtest" else None)
    if (run.summary["status"] == "skipped").all():
        raise InputError(run.summary["reason"].iloc[0])
    return run


def _tasks(plan: _Plan, models: list[Forecaster], entries: list[Entry]) -> Iterator[_Task]:
    by_name, outlook = {name_of(model): model for model in models}, plan.outlook
    for entry in entries:
        assert entry.origin is not None
        setup = plan.setup(plan.selection.read(entry.region), entry.origin)
        model = by_name[entry.model]
        key = fit_key(setup, None if isinstance(model, str) else model, outlook.seed, *entry)
        yield _Task(entry, setup, model, outlook.seed, outlook.timeout, key)


def _run(task: _Task) -> tuple[dict[str, Any], dict[str, bytes]]:
    """The forecast's record, and its files by name. It touches no disk, so it runs anywhere."""
    assert task.entry.origin is not None
    result = forecast_setup(task.setup, task.entry.origin, task.model, task.seed, task.timeout)
    tables = {"forecasts": result.table, "rates": result.rates.reset_index()}
    record = result.details | {
        "status": result.status,
        "reason": "; ".join(result.details.get("failures", ())),
        "simulated": task.setup.counts.simulated,
    }
    return record, {f"{name}.csv": csv_text(t).encode() for name, t in tables.items() if len(t)}
