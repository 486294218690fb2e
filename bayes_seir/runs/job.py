"""One region and model, from counts to finished files. It touches no disk, so it runs anywhere.

PyMC is imported late: a run with nothing left to fit never loads it, and processes that share a
run load it side by side.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

from bayes_seir.study.setup import Setup
from bayes_seir.study.specs import ModelSpec


@dataclass(frozen=True)
class Job:
    setup: Setup
    spec: ModelSpec
    seed: int
    timeout: float | None
    key: str


def run_job(job: Job) -> tuple[dict[str, Any], dict[str, bytes]]:
    """The fit's record, and its files by name."""
    from bayes_seir.posterior.fit import fit_setup
    from bayes_seir.runs.results import compared

    return compared(fit_setup(job.setup, job.spec, job.seed, job.timeout))


def compilations(fits: Iterable[tuple[Setup, ModelSpec]]) -> list[Callable[[], None]]:
    """The `preparations` of `execute`: compiling each model, and then the package's kernels."""
    first: dict[str, tuple[Setup, ModelSpec]] = {}
    for setup, spec in fits:
        first.setdefault(spec.name, (setup, spec))
    models = list(first.values())
    return [partial(_compile, *fit) for fit in models] + [
        partial(_rehearse, *f) for f in models[:1]
    ]


def _compile(setup: Setup, spec: ModelSpec) -> None:
    from bayes_seir.posterior.fit import family_of
    from bayes_seir.posterior.sampling import compiled

    family = family_of(spec)
    compiled(family, family.observe(family.window(setup)))


def _rehearse(setup: Setup, spec: ModelSpec) -> None:
    from bayes_seir.runs.results import rehearse

    rehearse(setup, spec)
