"""One posterior, from counts to finished files. It touches no disk, so it runs anywhere.

PyMC is imported late: a run with nothing left to fit never loads it, and processes that share a
run load it side by side.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

from bayes_seir.errors import InputError
from bayes_seir.runs.execute import failure_text
from bayes_seir.study.pooling import POOLED, PooledSpec
from bayes_seir.study.setup import Setup
from bayes_seir.study.specs import ModelSpec


@dataclass(frozen=True)
class Job:
    """`company` has the further regions of a pooled model."""

    setup: Setup
    spec: ModelSpec
    seed: int
    timeout: float | None
    company: tuple[Setup, ...] = ()


def run_job(job: Job) -> dict[str, tuple[dict[str, Any], dict[str, bytes]]]:
    """Each region's record, and its files by name."""
    from bayes_seir.posterior.fit import fit_setup
    from bayes_seir.posterior.pooling.sampling import fit_pooled
    from bayes_seir.runs.results import compared

    if not isinstance(job.spec, PooledSpec):
        return {job.setup.region: compared(fit_setup(job.setup, job.spec, job.seed, job.timeout))}
    setups = {setup.region: setup for setup in (job.setup, *job.company)}
    joint = fit_pooled(list(setups.values()), job.spec, job.seed, job.timeout)
    table, results = joint.pooled(), {}
    for fit in joint.in_turn():
        try:
            results[fit.setup.region] = compared(fit, pooled=table)
        except Exception as error:
            results[fit.setup.region] = failure(error, fit.setup.counts.simulated), {}
    for region, reason in joint.left_out.items():
        record = failure(InputError(reason), setups[region].counts.simulated)
        results[region] = record | {"left_out": True}, {}
    return results


def failure(error: Exception, simulated: bool) -> dict[str, Any]:
    return {"status": "failed", "error": failure_text(error), "simulated": simulated}


def compilations(fits: Iterable[tuple[Setup, ModelSpec]]) -> list[Callable[[], None]]:
    """The `preparations` of `execute`: compiling each model, and the package's kernels.

    The kernels come second, so that the first model leaves PyTensor's cache filled for the others.
    """
    first: dict[str, tuple[Setup, ModelSpec]] = {}
    for setup, spec in fits:
        first.setdefault(spec.name.removesuffix(POOLED), (setup, spec))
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
