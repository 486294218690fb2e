"""Forecasts for many regions, models and origins. Each is stored as it ends, so a run resumes."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

import pandas as pd

from bayes_seir.disk import write_atomic
from bayes_seir.errors import InputError
from bayes_seir.evaluation.forecasting.conformal import DELTAS
from bayes_seir.evaluation.forecasting.forecast import Forecast, forecast_pooled, forecast_setup
from bayes_seir.evaluation.forecasting.origin import as_of
from bayes_seir.evaluation.forecasting.rivals import Rivals
from bayes_seir.runs.conformity import read_conformity
from bayes_seir.runs.execute import Resources, execute, failure_text
from bayes_seir.runs.files import claim, csv_text
from bayes_seir.runs.forecast_plan import Entry, ForecastPlan
from bayes_seir.runs.forecast_store import ForecastRun
from bayes_seir.runs.forecast_study import ForecastStudy
from bayes_seir.runs.forecast_tables import GATHERED, folder_of, gather
from bayes_seir.runs.job import compilations
from bayes_seir.runs.reuse import set_aside
from bayes_seir.runs.store import MANIFEST, json_text, read_record, write_fit
from bayes_seir.runs.submission import Submission, remove_submissions
from bayes_seir.study.forecasters import Forecaster, Predictor
from bayes_seir.study.pooling import PooledSpec
from bayes_seir.study.setup import Setup

_Stored = tuple[dict[str, Any], dict[str, bytes]]


@dataclass(frozen=True)
class _Task:
    """One entry, or all those that share a pooled fit."""

    setups: dict[Entry, Setup]
    model: Forecaster
    seed: int
    timeout: float | None
    deltas: Sequence[float]


def run_forecasts(
    study: ForecastStudy, say: Callable[[str], None] = lambda line: None
) -> ForecastRun:
    """Make the forecasts of `study` that its folder lacks, and gather them all into tables.

    A region that gives nothing to fit is skipped, with the reason; if all do, `InputError` is
    raised. A fit that fails is recorded as such, and leaves the others alone. `say` is given a line
    for each note and each forecast.
    """
    study, conformity = read_conformity(study, say)
    rivals = None if study.against is None else Rivals.read(study.against)
    plan = ForecastPlan(study, say)
    if rivals is not None:
        rivals.check({(entry.region, entry.origin) for entry in plan.keys}, study.target)
    submission = None if study.hub is None else Submission.planned(plan)
    resources = Resources(study.jobs, study.scheduler)
    resources.check()
    directory = claim(study.out, study.command)
    for name in GATHERED:
        (directory / name).unlink(missing_ok=True)
    remove_submissions(directory)
    set_aside(directory, {folder_of(directory, e): key for e, key in plan.keys.items()}, say)
    manifest = plan.manifest()
    write_atomic(directory / MANIFEST, json_text(manifest))

    records = _make(plan, directory, resources)
    gather(directory, plan, records, conformity, rivals)
    run = ForecastRun(directory, manifest)
    if (run.summary()["status"] == "skipped").all():
        raise InputError(run.summary()["reason"].iloc[0])
    if submission is not None:
        submission.write(run, say)
    return run


def _make(plan: ForecastPlan, directory: Path, resources: Resources) -> dict[Entry, dict[str, Any]]:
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
        for line in record.get("warnings", ()):
            plan.say(f"{name}: warning: {line}")

    for entry, reason in plan.reasons.items():
        finish(entry, {"status": "skipped", "reason": reason})
    missing = []
    alone = [[e] for e in plan.keys if not isinstance(plan.models[e.model], PooledSpec)]
    for group in (*(company for company in plan.companies.values() if len(company) > 1), *alone):
        kept = {e: r for e in group if (r := read_record(folder_of(directory, e), plan.keys[e]))}
        whole = all(not _deltas(plan, e) or "ladder.csv" in r["files"] for e, r in kept.items())
        if whole and len(kept) == len(group):
            for entry, record in kept.items():
                finish(entry, record, "kept from an earlier run")
        else:
            missing.append(group)

    tasks = _tasks(plan, missing)
    firsts = {group[0].model: group[:1] for group in reversed(missing)}
    sampled = _tasks(plan, [firsts[name] for name in plan.models if name in firsts])
    ahead = compilations(
        (setup, task.model)
        for task in sampled
        for setup in task.setups.values()
        if not isinstance(task.model, Predictor)
    )
    for task, outcome in execute(_run, tasks, resources, "Forecasting", len(missing), ahead):
        for entry in task.setups:
            if isinstance(outcome, Exception):
                finish(entry, _shortfall(outcome))
                continue
            record, files = outcome[entry.region]
            record["notes"] = [*plan.notes[entry], *record.get("notes", ())]
            write_fit(folder_of(directory, entry), plan.keys[entry], record, files)
            finish(entry, record)
    return {entry: records[entry] for entry in plan.entries}


def _deltas(plan: ForecastPlan, entry: Entry) -> list[float]:
    wanted = plan.study.calibrates and isinstance(plan.models[entry.model], Predictor)
    return list(DELTAS) if wanted else []


def _tasks(plan: ForecastPlan, groups: list[list[Entry]]) -> Iterator[_Task]:
    seed, timeout = plan.study.seed, plan.study.timeout
    prepared = plan.setups([entry for group in groups for entry in group])
    for group in groups:
        setups = {e: setup for e, setup in islice(prepared, len(group)) if isinstance(setup, Setup)}
        assert len(setups) == len(group)
        yield _Task(setups, plan.models[group[0].model], seed, timeout, _deltas(plan, group[0]))


def _run(task: _Task) -> dict[str, _Stored]:
    """Each region's record, and its files by name. It touches no disk, so it runs anywhere."""
    setups, origin = list(task.setups.values()), next(iter(task.setups)).origin
    assert origin is not None
    if isinstance(task.model, PooledSpec):
        results = forecast_pooled(setups, origin, task.model, task.seed, task.timeout)
        return {setup.region: _stored(setup, results[setup.region]) for setup in setups}
    result = forecast_setup(setups[0], origin, task.model, task.seed, task.timeout, task.deltas)
    return {setups[0].region: _stored(setups[0], result)}


def _shortfall(error: Exception) -> dict[str, Any]:
    status = "skipped" if isinstance(error, InputError) else "failed"
    return {"status": status, "reason": failure_text(error)}


def _stored(setup: Setup, result: Forecast | InputError) -> _Stored:
    if isinstance(result, InputError):
        return _shortfall(result), {}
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
