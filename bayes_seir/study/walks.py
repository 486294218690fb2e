"""The random walk of a parameter under `[drift]`.

On the unconstrained scale of the parameter's prior, a knot every `every` days is the one before
plus a step, and a step is `memory` times the one before plus a normal innovation. Days lie on the
straight line between knots.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_seir.arrays import Floats
from bayes_seir.dynamics.equations import Drift
from bayes_seir.dynamics.expressions import Formula
from bayes_seir.errors import InputError
from bayes_seir.limits import MAX_KNOTS
from bayes_seir.study.priors import Prior, constrained, unconstrained
from bayes_seir.study.specs import ModelSpec


@dataclass(frozen=True)
class Walk:
    name: str
    prior: Prior
    drift: Drift
    sd: Formula

    def count(self, days: int) -> int:
        """How many innovations reach t = `days`."""
        return -(-days // self.drift.every)

    def fitted(self, days: int) -> int:
        """`count` for the training days, which are refused if there are too many to estimate."""
        if self.count(days) > MAX_KNOTS:
            raise InputError(
                f"drift.{self.name}: {days:,} days would have {self.count(days):,} knots, and "
                f"{MAX_KNOTS} is the most. Raise `every`, or fit fewer days."
            )
        return self.count(days)

    def basis(self, count: int, days: int) -> Floats:
        """(count, days + 1): how far each innovation has moved the walk at each t."""
        knots = np.arange(count)
        lags = knots - knots[:, None]
        steps = (lags >= 0) * self.drift.memory ** np.maximum(lags, 0)
        return steps @ np.clip(np.arange(days + 1) / self.drift.every - knots[:, None], 0, 1)

    def path(self, first: Any, moved: Any, library: Any = np) -> Any:
        """The parameter, from its value at t = 0 and the innovations times their `basis`."""
        return constrained(self.prior, unconstrained(self.prior, first, library) + moved, library)

    def paths(self, first: Any, innovations: Floats, days: int) -> Floats:
        """(…, days + 1), from `innovations` (…, any number). Those that are missing are 0."""
        count = innovations.shape[-1]
        moved = innovations @ self.basis(max(count, self.count(days)), days)[:count]
        with np.errstate(over="ignore", divide="ignore"):
            return self.path(np.asarray(first)[..., None], moved)


def walks(spec: ModelSpec) -> list[Walk]:
    formulas, priors = spec.equations.formulas, spec.each_prior
    return [
        Walk(name, priors[name], drift, formulas[f"drift.{name}.sd"])
        for name, drift in spec.equations.drift.items()
    ]
