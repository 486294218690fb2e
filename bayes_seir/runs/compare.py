"""The main job: plan the fits, run those that are missing, and gather their tables."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, product
from pathlib import Path
from typing import Any

from bayes_seir.errors import InputError, UnusableRegion
from bayes_seir.runs.execute import Resources
from bayes_seir.runs.files import claimed, write_csv, write_stacked
from bayes_seir.runs.job import Job, failure, run_job
from bayes_seir.runs.keys import fit_key, pooled_keys
from bayes_seir.runs.resume import begin, manifest_of, resume
from bayes_seir.runs.store import STACKED, Entry, Run, fit_folder, write_fit
from bayes_seir.runs.study import Study
from bayes_seir.study.pooling import PooledSpec, check_company
from bayes_seir.study.selection import Selection
from bayes_seir.study.setup import Setup
from bayes_seir.study.specs import ModelSpec

_REFUSED = "refused"


@dataclass(frozen=True)
class FitPlan:
    """The setup of each region and model, or the reason why it has none."""

    settings: dict[str, Any]
    specs: dict[str, ModelSpec]
    setups: dict[Entry, Setup | InputError]

    def __post_init__(self) -> None:
        for company in self.companies:
            check_company([self.usable[entry] for entry in company])

    @cached_property
    def usable(self) -> dict[Entry, Setup]:
        return {entry: setup for entry, setup in self.setups.items() if isinstance(setup, Setup)}

    @cached_property
    def companies(self) -> list[list[Entry]]:
        """The entries of each pooled model."""
        pooled = (model for model, spec in self.specs.items() if isinstance(spec, PooledSpec))
        return [[entry for entry in self.usable if entry.model == model] for model in pooled]

    @cached_property
    def keys(self) -> dict[Entry, str]:
        keys = dict.fromkeys(self.setups, _REFUSED)
        for entry, setup in self.usable.items():
            keys[entry] = fit_key(setup, self.specs[entry.model], self.settings["seed"])
        for company in self.companies:
            keys |= pooled_keys({entry: keys[entry] for entry in company})
        return keys

    def begin(self, directory: Path, say: Callable[[str], None]) -> Run:
        digests: dict[str, str] = {}
        for entry, setup in self.usable.items():
            digests.setdefault(entry.region, setup.counts.digest())
        fits = [{"region": at.region, "model": at.model, "key": k} for at, k in self.keys.items()]
        run = Run(directory, manifest_of(self.settings, digests) | {"fits": fits})
        begin(run, self.keys, say)
        return run


def run_study(study: Study, say: Callable[[str], None] = lambda line: None) -> Run:
    """Fit every region and model of `study` into `study.out`, skipping those already there.

    Bad settings raise `InputError` before anything is written. `say` is given a line for each note
    and each finished fit.
    """
    specs = {spec.name: spec for spec in study.specs(say)}
    plan = FitPlan(study.recorded(), specs, _prepare(study.selection(specs.values()), specs, say))
    resources = Resources(study.jobs, study.scheduler)
    resources.check()

    def jobs(groups: list[list[Entry]]) -> Iterator[Job]:
        for group in groups:
            setups = {entry: plan.usable[entry] for entry in group}
            yield Job(setups, specs[group[0].model], study.seed, study.timeout)

    with claimed(study.out, "compare"):
        run = plan.begin(study.out, say)
        for entry, setup in plan.setups.items():
            if isinstance(setup, InputError):
                write_fit(fit_folder(study.out, *entry), _REFUSED, *failure(setup, None))
        alone = [[at] for at in plan.usable if not isinstance(specs[at.model], PooledSpec)]
        alone.sort(key=lambda group: list(specs).index(group[0].model))
        resume(study.out, plan.keys, plan.companies + alone, jobs, run_job, resources, say)
        _gather(run)
    return run


def _prepare(
    selection: Selection, specs: dict[str, ModelSpec], say: Callable[[str], None]
) -> dict[Entry, Setup | InputError]:
    outcomes: dict[Entry, Setup | InputError] = {}
    for region, model in product(selection.names, specs):
        try:
            outcomes[Entry(region, model)] = selection.setup(region, specs[model])
        except InputError as error:
            if not (selection.everything or isinstance(error, UnusableRegion)):
                raise
            outcomes[Entry(region, model)] = error
    refusals = [outcome for outcome in outcomes.values() if isinstance(outcome, InputError)]
    if len(refusals) == len(outcomes):
        raise refusals[0]
    setups = [outcome for outcome in outcomes.values() if isinstance(outcome, Setup)]
    if any(setup.settings.holdout == 0 for setup in setups):
        raise InputError("compare needs days to test on. Give --holdout 1 or more.")
    for line in selection.notes:
        say(line)
    for region in selection.names:
        notes = {model: _notes(outcomes[Entry(region, model)]) for model in specs}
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
    for name in STACKED:
        write_stacked(run.directory / f"{name}.csv", (fit.table(name) for fit in run.fits))
    if len(pooled := run.pooled()):
        write_csv(run.directory / "pooled.csv", pooled)
    write_csv(run.directory / "loo.csv", run.loo())
    write_csv(run.directory / "summary.csv", run.summary())
