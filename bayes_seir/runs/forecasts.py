"""Forecasts for many regions, models and origins. Each is stored as it ends, so a run resumes."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from bayes_seir.disk import write_atomic
from bayes_seir.errors import InputError
from bayes_seir.evaluation.forecasting.conformal import DELTAS
from bayes_seir.evaluation.forecasting.forecast import forecast_setup
from bayes_seir.evaluation.forecasting.origin import as_of
from bayes_seir.evaluation.forecasting.rivals import Rivals
from bayes_seir.runs.execute import Resources, execute, failure_text
from bayes_seir.runs.files import claim, csv_text
from bayes_seir.runs.forecast_plan import Entry, Plan
from bayes_seir.runs.forecast_store import ForecastRun
from bayes_seir.runs.forecast_tables import GATHERED, folder_of, gather
from bayes_seir.runs.job import compilations
from bayes_seir.runs.lessons import read_lessons
from bayes_seir.runs.outlook import Outlook
from bayes_seir.runs.reuse import set_aside
from bayes_seir.runs.store import MANIFEST, json_text, read_record, write_fit
from bayes_seir.runs.submission import Submission, remove_submissions
from bayes_seir.study.forecasters import Forecaster, Predictor
from bayes_seir.study.setup import Setup


@dataclass(frozen=True)
class _Task:
    entry: Entry
    setup: Setup
    model: Forecaster
    seed: int
    timeout: float | None
    deltas: Sequence[float]


def run_forecasts(outlook: Outlook, say: Callable[[str], None] = lambda line: None) -> ForecastRun:
    """Make the forecasts of `outlook` that its folder lacks, and gather them all into tables.

    A region that gives nothing to fit is skipped, with the reason; if all do, `InputError` is
    raised. A fit that fails is recorded as such, and leaves the others alone. `say` is given a line
    for each note and each forecast.
    """
    outlook, lessons = read_lessons(outlook, say)
    rivals = None if outlook.against is None else Rivals.read(outlook.against)
    plan = Plan(outlook, say)
    if rivals is not None:
        rivals.check({(entry.region, entry.origin) for entry in plan.keys}, outlook.target)
    submission = None if outlook.hub is None else Submission.planned(plan)
    resources = Resources(outlook.jobs, outlook.scheduler)
    resources.check()
    directory = claim(outlook.out, outlook.command)
    for name in GATHERED:
        (directory / name).unlink(missing_ok=True)
    remove_submissions(directory)
    set_aside(directory, {folder_of(directory, e): key for e, key in plan.keys.items()}, say)
    manifest = plan.manifest()
    write_atomic(directory / MANIFEST, json_text(manifest))

    records = _make(plan, directory, resources)
    gather(directory, plan, records, lessons, rivals)
    run = ForecastRun(directory, manifest)
    if (run.summary()["status"] == "skipped").all():
        raise InputError(run.summary()["reason"].iloc[0])
    if submission is not None:
        submission.write(run, say)
    return run


def _make(plan: Plan, directory: Path, resources: Resources) -> dict[Entry, dict[str, Any]]:
    """Every entry's record, from an earlier run where that still holds."""
    records: dict[Entry, dict[str, Any]] = {}

    def finish(entry: Entry, record: dict[str, Any], remark: str = "") -> None:
        records[entry] = record
        name = ", ".join(map(str, filter(None, entry)))
        why = "; ".join(filter(None, [record["reason"], remark]))
        plan.say(f"{name}: {record['status']}{why and f' ({why})'}")
        for line in record.get("notes", ()):
            if line not in plan.notes[entry]:
                plan.say(f"{name}: {line}")

    for entry, reason in plan.reasons.items():
        finish(entry, {"status": "skipped", "reason": reason})
    missing = []
    for entry, key in plan.keys.items():
        kept = read_record(folder_of(directory, entry), key)
        if kept and (not _deltas(plan, entry) or "ladder.csv" in kept["files"]):
            finish(entry, kept, "kept from an earlier run")
        else:
            missing.append(entry)

    tasks = _tasks(plan, missing)
    firsts = {entry.model: entry for entry in reversed(missing)}
    sampled = _tasks(plan, [firsts[name] for name in plan.models if name in firsts])
    ahead = compilations((t.setup, t.model) for t in sampled if not isinstance(t.model, Predictor))
    for task, outcome in execute(_run, tasks, resources, "Forecasting", len(missing), ahead):
        if isinstance(outcome, Exception):
            status = "skipped" if isinstance(outcome, InputError) else "failed"
            finish(task.entry, {"status": status, "reason": failure_text(outcome)})
        else:
            record, files = outcome
            record["notes"] = [*plan.notes[task.entry], *record.get("notes", ())]
            write_fit(folder_of(directory, task.entry), plan.keys[task.entry], record, files)
            finish(task.entry, record)
    return {entry: records[entry] for entry in plan.entries}


def _deltas(plan: Plan, entry: Entry) -> list[float]:
    wanted = plan.outlook.calibrates and isinstance(plan.models[entry.model], Predictor)
    return list(DELTAS) if wanted else []


def _tasks(plan: Plan, entries: list[Entry]) -> Iterator[_Task]:
    seed, timeout = plan.outlook.seed, plan.outlook.timeout
    for entry, setup in plan.setups(entries):
        assert isinstance(setup, Setup)
        yield _Task(entry, setup, plan.models[entry.model], seed, timeout, _deltas(plan, entry))


def _run(task: _Task) -> tuple[dict[str, Any], dict[str, bytes]]:
    """The forecast's record, and its files by name. It touches no disk, so it runs anywhere."""
    setup, origin = task.setup, task.entry.origin
    assert origin is not None
    result = forecast_setup(setup, origin, task.model, task.seed, task.timeout, task.deltas)
    tables: dict[str, pd.DataFrame] = {
        "forecasts": result.table,
        "rates": result.rates.reset_index(),
        "ladder": result.ladder,
        "nowcast": result.nowcast,
    }
    record = result.details | {
        "status": result.status,
        "reason": "; ".join(result.details.get("failures", ())),
        "simulated": setup.counts.simulated,
        "as_of": as_of(setup.counts),
        "settings": setup.settings.model_dump(mode="json"),
    }
    return record, {f"{name}.csv": csv_text(t).encode() for name, t in tables.items() if len(t)}
