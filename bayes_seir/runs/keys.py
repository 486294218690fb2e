"""Names for results that change whenever anything that they depend on does."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Mapping
from functools import cache
from importlib.metadata import version
from typing import TYPE_CHECKING, Any, TypeVar

from bayes_seir.disk import source_digest

if TYPE_CHECKING:
    from bayes_seir.study.setup import Setup
    from bayes_seir.study.specs import ModelSpec

_Fit = TypeVar("_Fit")
_PACKAGES = ("bayes-seir", "pymc", "pytensor", "nutpie", "numba", "arviz-stats", "numpy", "scipy")
_COMPUTING = (
    "series",
    "dynamics",
    "study",
    "classical",
    "posterior",
    "bounds",
    "evaluation",
    "runs",
)


@cache
def versions() -> dict[str, str]:
    return {name: version(name) for name in _PACKAGES}


def fit_key(setup: Setup, spec: ModelSpec | None, seed: int, *extra: Any) -> str:
    """A hash of the counts, settings, model, seed, software and any `extra` values."""
    parts = [
        setup.region,
        setup.counts.digest(),
        setup.settings.model_dump(mode="json"),
        spec and spec.model_dump(mode="json"),
        setup.inputs,
        seed,
        versions(),
        source_digest(*_COMPUTING),
        extra,
    ]
    return hashlib.sha256(json.dumps(parts, default=str).encode()).hexdigest()


def pooled_keys(keys: Mapping[_Fit, str]) -> dict[_Fit, str]:
    """The keys of regions that are fitted together: each then depends on all the others."""
    company = hashlib.sha256("".join(sorted(keys.values())).encode()).hexdigest()
    return {fit: hashlib.sha256((key + company).encode()).hexdigest() for fit, key in keys.items()}
