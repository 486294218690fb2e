"""Forecasts for many regions, models and origins. Each is stored as it ends, so a run resumes."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice

from bayes_seir.errors import InputError
from bayes_seir.evaluation.forecasting.conformal import DELTAS
from bayes_seir.evaluation.forecasting.forecast import Forecast, forecast_pooled, forecast_setup
from bayes_seir.evaluation.forecasting.origin import as_of
from bayes_seir.evaluation.forecasting.rivals import Rivals
from bayes_seir.runs.conformity import model_hashes, read_conformity
from bayes_seir.runs.execute import Resources
from bayes_seir.runs.files import claimed, csv_files
from bayes_seir.runs.forecast_plan import ForecastPlan
from bayes_seir.runs.forecast_tables import gather
from bayes_seir.runs.hubs import (
    Submission,
    hub_populations,
    hub_rivals,
    remove_submissions,
    with_hub,
)
from bayes_seir.runs.job import Job, failure
from bayes_seir.runs.resume import announce, begin, manifest_of, resume
from bayes_seir.runs.store import Entry, ForecastRun, Record, Results
from bayes_seir.runs.study import ForecastStudy
from bayes_seir.study.forecasters import Predictor
from bayes_seir.study.pooling import PooledSpec
from bayes_seir.study.setup import Setup


def run_forecasts(
    study: ForecastStudy, say: Callable[[str], None] = lambda line: None
) -> ForecastRun:
    """Make the forecasts of `study` that its folder lacks, and gather them all into tables.

    A region that gives nothing to fit is skipped, with the reason; if all do, `InputError` is
    raised. `say` is given a line for each note and each forecast.
    """
    study, conformity = read_conformity(with_hub(study, say), say)
    rivals = None if study.against is None else Rivals.read(study.against)
    plan = ForecastPlan(study, say, hub_populations(study))
    if rivals is not None:
        rivals.check({(entry.region, entry.origin) for entry in plan.keys}, study.target)
    submission = None
    if study.hub is not None and study.command == "forecast":
        submission = Submission.planned(plan)
    elif study.hub is not None and rivals is None:
        rivals = hub_rivals(plan)
    resources = Resources(study.jobs, study.scheduler)
    resources.check()
    hashes = {"model_hashes": model_hashes(plan.models.values())}
    run = ForecastRun(study.out, manifest_of(study.recorded(), plan.digests) | hashes)
    with claimed(study.out, study.command):
        remove_submissions(study.out)
        begin(run, plan.keys, say)
        gather(study.out, plan, _make(plan, resources), conformity, rivals)
        if (run.summary()["status"] == "skipped").all():
            raise InputError(run.summary()["reason"].iloc[0])
        if submission is not None:
            submission.write(run, say)
    return run


def _make(plan: ForecastPlan, resources: Resources) -> dict[Entry, Record]:
    study = plan.study
    records = {entry: {"status": "skipped", "error": why} for entry, why in plan.reasons.items()}
    for entry, record in records.items():
        announce(entry, record, plan.say)

    def jobs(groups: list[list[Entry]]) -> Iterator[Job]:
        prepared = plan.setups([entry for group in groups for entry in group])
        for group in groups:
            setups = {e: one for e, one in islice(prepared, len(group)) if isinstance(one, Setup)}
            assert len(setups) == len(group)
            yield Job(setups, plan.models[group[0].model], study.seed, study.timeout)

    def needs(entry: Entry) -> set[str]:
        bounds = isinstance(plan.models[entry.model], Predictor)
        return {"ladder.csv"} if study.calibrates and bounds else set()

    groups = [company for company in plan.companies.values() if len(company) > 1]
    groups += [[e] for e in plan.keys if not isinstance(plan.models[e.model], PooledSpec)]
    work = partial(_run, calibrates=study.calibrates, weeks=study.weeks)
    records |= resume(study.out, plan.keys, groups, jobs, work, resources, plan.say, needs)
    return {entry: records[entry] for entry in plan.entries}


def _run(job: Job, calibrates: bool, weeks: int) -> dict[str, Results]:
    setups, origin = list(job.setups.values()), next(iter(job.setups)).origin
    assert origin is not None
    deltas = list(DELTAS) if calibrates and isinstance(job.model, Predictor) else []
    try:
        if isinstance(job.model, PooledSpec):
            results = forecast_pooled(setups, origin, job.model, job.seed, job.timeout, weeks)
            return {setup.region: _stored(setup, results[setup.region]) for setup in setups}
        result = forecast_setup(setups[0], origin, job.model, job.seed, job.timeout, deltas, weeks)
    except InputError as error:
        return {setup.region: _stored(setup, error) for setup in setups}
    return {setups[0].region: _stored(setups[0], result)}


def _stored(setup: Setup, result: Forecast | InputError) -> Results:
    if isinstance(result, InputError):
        return failure(result, setup, status="skipped")
    record = result.details | {
        "status": result.status,
        "simulated": setup.counts.simulated,
        "as_of": as_of(setup.counts),
        "settings": setup.settings.model_dump(mode="json"),
    }
    return record, csv_files(
        forecasts=result.table,
        rates=result.rates.reset_index(),
        ladder=result.ladder,
        nowcast=result.nowcast,
    )
