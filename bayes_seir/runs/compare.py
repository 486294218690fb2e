"""The main job: plan the fits, run those that are missing, and gather their tables."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, product
from pathlib import Path
from typing import Any

from bayes_seir.disk import write_atomic
from bayes_seir.errors import InputError, UnusableRegion
from bayes_seir.runs.execute import Resources, execute
from bayes_seir.runs.files import claim, write_csv, write_stacked
from bayes_seir.runs.job import Job, compilations, failure, run_job
from bayes_seir.runs.keys import fit_key, pooled_keys, versions
from bayes_seir.runs.reuse import set_aside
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
from bayes_seir.study.pooling import PooledSpec, check_company
from bayes_seir.study.selection import Selection
from bayes_seir.study.setup import Setup
from bayes_seir.study.specs import ModelSpec

_STACKED = ("envelopes", "comparison", "widths", "new_counts", "parameters")
_GATHERED = (*(f"{name}.csv" for name in (*_STACKED, "summary", "loo", "pooled")), REPORT)
_REFUSED = "refused"


@dataclass(frozen=True)
class FitPlan:
    """The setup of each region and model, or the reason why it has none."""

    settings: dict[str, Any]
    seed: int
    specs: dict[str, ModelSpec]
    setups: dict[tuple[str, str], Setup | InputError]

    def __post_init__(self) -> None:
        for model in self.pooled:
            check_company(self.usable(model))

    @property
    def pooled(self) -> list[str]:
        return [model for model, spec in self.specs.items() if isinstance(spec, PooledSpec)]

    def usable(self, model: str) -> list[Setup]:
        return [s for at, s in self.setups.items() if at[1] == model and isinstance(s, Setup)]

    @cached_property
    def keys(self) -> dict[tuple[str, str], str]:
        keys = {
            (region, model): fit_key(setup, self.specs[model], self.seed)
            if isinstance(setup, Setup)
            else _REFUSED
            for (region, model), setup in self.setups.items()
        }
        for model in self.pooled:
            keys |= pooled_keys(
                {at: k for at, k in keys.items() if at[1] == model and k != _REFUSED}
            )
        return keys

    def begin(self, directory: Path, say: Callable[[str], None]) -> Run:
        """Make this the run in `directory`, clearing away what an earlier one left."""
        for name in _GATHERED:
            (directory / name).unlink(missing_ok=True)
        set_aside(directory, {fit_folder(directory, *at): k for at, k in self.keys.items()}, say)
        manifest = self._manifest()
        write_atomic(directory / MANIFEST, json_text(manifest))
        return Run(directory, manifest)

    def _manifest(self) -> dict[str, Any]:
        digests: dict[str, str] = {}
        for (region, _), setup in self.setups.items():
            if isinstance(setup, Setup) and region not in digests:
                digests[region] = setup.counts.digest()
        return {
            "format_version": FORMAT,
            "settings": self.settings,
            "seed": self.seed,
            "data_hash": hashlib.sha256(json_text(digests).encode()).hexdigest(),
            "region_hashes": digests,
            "versions": versions(),
            "fits": [
                {"region": region, "model": model, "key": key}
                for (region, model), key in self.keys.items()
            ],
        }


def run_study(study: Study, say: Callable[[str], None] = lambda line: None) -> Run:
    """Fit every region and model of `study` into `study.out`, skipping those already there.

    Bad settings raise `InputError` before anything is written. A fit that fails is recorded as
    such and leaves the others alone. `say` is given a line for each note and each finished fit.
    """
    specs = {spec.name: spec for spec in study.specs(say)}
    settings = study.model_dump(mode="json", exclude={"out", "jobs", "scheduler"})
    plan = FitPlan(
        settings, study.seed, specs, _prepare(study.selection(specs.values()), specs, say)
    )
    resources = Resources(study.jobs, study.scheduler)
    resources.check()
    directory = claim(study.out, "compare")
    run = plan.begin(directory, say)

    jobs = _missing(plan, directory, study.timeout, say)
    if jobs:
        say(f"Posteriors to fit: {len(jobs)}. Each model is compiled first, slowly the first time.")
    ahead = compilations((job.setup, job.spec) for job in jobs)
    for job, outcome in execute(run_job, jobs, resources, "Fitting", preparations=ahead):
        for setup in (job.setup, *job.company):
            at = setup.region, job.spec.name
            record, files = (
                (failure(outcome, setup.counts.simulated), {})
                if isinstance(outcome, Exception)
                else outcome[setup.region]
            )
            write_fit(fit_folder(directory, *at), plan.keys[at], record, files)
            reason = record.get("error") or "; ".join(record["failures"])
            say(f"{', '.join(at)}: {record['status']}" + (reason and f" ({reason})"))
            for line in record.get("warnings", ()):
                say(f"{', '.join(at)}: warning: {line}")

    _gather(run)
    return run


def _missing(
    plan: FitPlan, directory: Path, timeout: float | None, say: Callable[[str], None]
) -> list[Job]:
    """The fits that `directory` lacks, the pooled ones first as they take longest."""
    jobs = []
    for at, setup in plan.setups.items():
        if not isinstance(setup, Setup):
            write_fit(fit_folder(directory, *at), _REFUSED, failure(setup, simulated=False), {})
    for model, spec in plan.specs.items():
        usable = plan.usable(model)
        for setups in [usable] if isinstance(spec, PooledSpec) else [[each] for each in usable]:
            fits = [(setup.region, model) for setup in setups]
            records = [read_record(fit_folder(directory, *at), plan.keys[at]) for at in fits]
            if all(r and (r["status"] != "failed" or r.get("left_out")) for r in records):
                for at in fits:
                    say(f"{', '.join(at)}: kept from an earlier run")
            else:
                jobs.append(Job(setups[0], spec, plan.seed, timeout, tuple(setups[1:])))
    return sorted(jobs, key=lambda job: not job.company)


def _prepare(
    selection: Selection, specs: dict[str, ModelSpec], say: Callable[[str], None]
) -> dict[tuple[str, str], Setup | InputError]:
    outcomes: dict[tuple[str, str], Setup | InputError] = {}
    for region, model in product(selection.names, specs):
        try:
            outcomes[region, model] = selection.setup(region, specs[model])
        except InputError as error:
            if not (selection.everything or isinstance(error, UnusableRegion)):
                raise
            outcomes[region, model] = error
    refusals = [outcome for outcome in outcomes.values() if isinstance(outcome, InputError)]
    if len(refusals) == len(outcomes):
        raise refusals[0]
    setups = [outcome for outcome in outcomes.values() if isinstance(outcome, Setup)]
    if any(setup.settings.holdout == 0 for setup in setups):
        raise InputError("compare needs days to test on. Give --holdout 1 or more.")
    for line in selection.notes:
        say(line)
    for region in selection.names:
        notes = {model: _notes(outcomes[region, model]) for model in specs}
        for line in dict.fromkeys(chain(*notes.values())):
            whose = [model for model in specs if line in notes[model]]
            say(f"{', '.join([region, *whose] if len(whose) < len(specs) else [region])}: {line}")
    return outcomes


def _notes(outcome: Setup | InputError) -> tuple[str, ...]:
    if isinstance(outcome, Setup):
        return (*outcome.counts.notes, *outcome.notes)
    return (f"failed ({outcome})",)


def _gather(run: Run) -> None:
    """The tables across fits, stacked one fit at a time so that memory stays flat."""
    for name in _STACKED:
        write_stacked(run.directory / f"{name}.csv", (fit.table(name) for fit in run.fits))
    if len(pooled := run.pooled()):
        write_csv(run.directory / "pooled.csv", pooled)
    write_csv(run.directory / "loo.csv", run.loo())
    write_csv(run.directory / "summary.csv", run.summary())
