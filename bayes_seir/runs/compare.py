"""The main job: plan the fits, run those that are missing, and gather their tables."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from bayes_seir.disk import write_atomic
from bayes_seir.errors import InputError, UnusableRegion
from bayes_seir.runs.execute import Resources, execute, failure_text
from bayes_seir.runs.files import claim, write_csv, write_stacked
from bayes_seir.runs.job import Job, run_job
from bayes_seir.runs.keys import fit_key, versions
from bayes_seir.runs.store import (
    FORMAT,
    MANIFEST,
    REPORT,
    Run,
    fit_folder,
    json_text,
    read_record,
    write_fit,
)
from bayes_seir.runs.study import Study
from bayes_seir.study.selection import Selection
from bayes_seir.study.setup import Setup
from bayes_seir.study.specs import ModelSpec

_STACKED = ("envelopes", "comparison", "widths", "new_counts", "parameters")
_GATHERED = (*(f"{name}.csv" for name in (*_STACKED, "summary", "loo")), REPORT)
_REFUSED = "refused"


@dataclass(frozen=True)
class _Plan:
    """Each region's setup, or the reason why it has none."""

    study: Study
    specs: list[ModelSpec]
    regions: dict[str, Setup | InputError]

    def key(self, region: str, spec: ModelSpec) -> str:
        setup = self.regions[region]
        return fit_key(setup, spec, self.study.seed) if isinstance(setup, Setup) else _REFUSED

    def manifest(self) -> dict[str, Any]:
        usable = {name: setup for name, setup in self.regions.items() if isinstance(setup, Setup)}
        digests = {name: setup.counts.digest() for name, setup in usable.items()}
        return {
            "format_version": FORMAT,
            "settings": self.study.model_dump(mode="json", exclude={"out", "jobs", "scheduler"}),
            "seed": self.study.seed,
            "data_hash": hashlib.sha256(json_text(digests).encode()).hexdigest(),
            "region_hashes": digests,
            "versions": versions(),
            "fits": [
                {"region": region, "model": spec.name, "key": self.key(region, spec)}
                for region in self.regions
                for spec in self.specs
            ],
        }


def run_study(study: Study, say: Callable[[str], None] = lambda line: None) -> Run:
    """Fit every region and model of `study` into `study.out`, skipping those already there.

    Bad settings raise `InputError` before anything is written. A fit that fails is recorded as
    such and leaves the others alone. `say` is given a line for each note and each finished fit.
    """
    specs = study.specs()
    plan = _Plan(study, specs, _prepare(study.selection(), say))
    resources = Resources(study.jobs, study.scheduler)
    resources.check()
    directory = claim(study.out, "compare")
    for name in _GATHERED:
        (directory / name).unlink(missing_ok=True)
    manifest = plan.manifest()
    write_atomic(directory / MANIFEST, json_text(manifest))

    jobs = []
    for spec in specs:
        for region, setup in plan.regions.items():
            folder, key = fit_folder(directory, region, spec.name), plan.key(region, spec)
            if not isinstance(setup, Setup):
                write_fit(folder, key, _failure(setup, simulated=False), {})
            elif (read_record(folder, key) or {"status": "failed"})["status"] == "failed":
                jobs.append(Job(setup, spec, study.seed, study.timeout, key))
            else:
                say(f"{region}, {spec.name}: kept from an earlier run")

    if jobs:
        say(f"Fitting {len(jobs)} posteriors. Each model is compiled first, slowly the first time.")
    for job, outcome in execute(run_job, jobs, resources, "Fitting"):
        failed = isinstance(outcome, Exception)
        record, files = (
            (_failure(outcome, job.setup.counts.simulated), {})
            if isinstance(outcome, Exception)
            else outcome
        )
        write_fit(fit_folder(directory, job.setup.region, job.spec.name), job.key, record, files)
        reason = record["error"] if failed else "; ".join(record["failures"])
        say(
            f"{job.setup.region}, {job.spec.name}: {record['status']}" + (reason and f" ({reason})")
        )

    run = Run(directory, manifest)
    _gather(run)
    return run


def _prepare(selection: Selection, say: Callable[[str], None]) -> dict[str, Setup | InputError]:
    regions: dict[str, Setup | InputError] = {}
    for name in selection.names:
        try:
            regions[name] = selection.setup(name)
        except InputError as error:
            if not (selection.everything or isinstance(error, UnusableRegion)):
                raise
            regions[name] = error
    refusals = [outcome for outcome in regions.values() if isinstance(outcome, InputError)]
    if len(refusals) == len(regions):
        raise refusals[0]
    setups = [outcome for outcome in regions.values() if isinstance(outcome, Setup)]
    if any(setup.settings.holdout == 0 for setup in setups):
        raise InputError("compare needs days to test on. Give --holdout 1 or more.")
    for line in selection.notes:
        say(line)
    for name, outcome in regions.items():
        lines = (
            (*outcome.counts.notes, *outcome.notes)
            if isinstance(outcome, Setup)
            else [f"failed ({outcome})"]
        )
        for line in lines:
            say(f"{name}: {line}")
    return regions


def _failure(error: Exception, simulated: bool) -> dict[str, Any]:
    return {"status": "failed", "error": failure_text(error), "simulated": simulated}


def _gather(run: Run) -> None:
    """The tables across fits, stacked one fit at a time so that memory stays flat."""
    for name in _STACKED:
        write_stacked(run.directory / f"{name}.csv", (fit.table(name) for fit in run.fits))
    write_csv(run.directory / "loo.csv", run.loo())
    write_csv(run.directory / "summary.csv", run.summary())
