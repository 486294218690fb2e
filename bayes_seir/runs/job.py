"""One posterior, from counts to finished files. It touches no disk, so it runs anywhere.

PyMC is imported late: a run with nothing left to fit never loads it, and processes that share a
run load it side by side.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

from bayes_seir.errors import InputError
from bayes_seir.runs.store import Entry, Results
from bayes_seir.study.forecasters import Forecaster
from bayes_seir.study.pooling import POOLED, PooledSpec
from bayes_seir.study.setup import Setup
from bayes_seir.study.specs import ModelSpec


@dataclass(frozen=True)
class Job:
    """One entry, or all those that share a pooled fit."""

    setups: dict[Entry, Setup]
    model: Forecaster
    seed: int
    timeout: float | None


def run_job(job: Job) -> dict[str, Results]:
    """Each region's posterior, compared with the bounds."""
    from bayes_seir.posterior.fit import fit_setup
    from bayes_seir.posterior.pooling.sampling import fit_pooled
    from bayes_seir.runs.results import compared

    assert isinstance(job.model, ModelSpec)
    setups = {entry.region: setup for entry, setup in job.setups.items()}
    if not isinstance(job.model, PooledSpec):
        ((region, setup),) = setups.items()
        return {region: compared(fit_setup(setup, job.model, job.seed, job.timeout))}
    joint = fit_pooled(list(setups.values()), job.model, job.seed, job.timeout)
    table, results = joint.pooled(), {}
    for fit in joint.in_turn():
        try:
            results[fit.setup.region] = compared(fit, pooled=table)
        except Exception as error:
            results[fit.setup.region] = failure(error, fit.setup)
    for region, reason in joint.left_out.items():
        results[region] = failure(InputError(reason), setups[region], left_out=True)
    return results


def failure(error: Exception, setup: Setup | None, **marks: Any) -> Results:
    simulated = setup is not None and setup.counts.simulated
    return {"status": "failed", "error": _in_one_line(error), "simulated": simulated} | marks, {}


def _in_one_line(error: Exception) -> str:
    if isinstance(error, InputError):
        return str(error)
    if isinstance(error, TimeoutError):
        return "Timed out. Allow longer with --timeout."
    return " ".join(f"{type(error).__name__}: {error}".split())[:500]


def compilations(jobs: Iterable[Job]) -> list[Callable[[], None]]:
    """The `preparations` of `execute`: compiling each model, and the package's kernels.

    The kernels come second, so that the first model leaves PyTensor's cache filled for the others.
    """
    first: dict[str, tuple[Setup, ModelSpec]] = {}
    for job in jobs:
        if isinstance(job.model, ModelSpec):
            setup = next(iter(job.setups.values()))
            first.setdefault(job.model.name.removesuffix(POOLED), (setup, setup.suited(job.model)))
    models = list(first.values())
    compiles = [partial(_compile, *fit) for fit in models]
    kernels = [partial(_rehearse, *fit) for fit in models[:1]]
    return [*compiles[:1], *kernels, *compiles[1:]]


def _compile(setup: Setup, spec: ModelSpec) -> None:
    from bayes_seir.posterior.fit import family_of
    from bayes_seir.posterior.sampling import compiled

    family = family_of(spec)
    compiled(family, family.observe(family.window(setup)))


def _rehearse(setup: Setup, spec: ModelSpec) -> None:
    from bayes_seir.runs.results import rehearse

    rehearse(setup, spec)
