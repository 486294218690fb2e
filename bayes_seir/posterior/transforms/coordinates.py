"""The choice of the coordinates that NUTS moves in, and of where its chains start."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np

from bayes_seir.arrays import Floats
from bayes_seir.posterior.backend import compat
from bayes_seir.posterior.diagnostics import MAX_MASS_MISSED
from bayes_seir.posterior.models.priors import parameters_of
from bayes_seir.posterior.transforms.modes import VISITED, Mode, mass_shares
from bayes_seir.posterior.transforms.ridge import Ridge, straightened, trace_ridge
from bayes_seir.study.specs import ModelSpec

_PIVOTS = 3
"""So many parameters are tried as the pivot, after the file's own, before a mode is given up."""


@dataclass(frozen=True, eq=False)
class Coordinates:
    """The model's own around the heaviest of `modes`, or those along a `ridge`.

    `logits` are the places in a point of the parameters with two limits.
    """

    modes: list[Mode]
    ridge: Ridge | None
    logits: list[int]

    @classmethod
    def of(cls, model: Any, modes: list[Mode], spec: ModelSpec) -> Coordinates:
        """Along the file's pivot or, if that misses a mode, along what best tells them apart."""
        names = parameters_of(compat.free_sizes(model))
        limited = {name for name, prior in spec.priors.items() if np.isfinite(prior.support).all()}
        logits = [k for k, name in enumerate(names) if name in limited]

        def along(pivot: int) -> Coordinates:
            return cls(modes, trace_ridge(compat.log_density(model), modes, pivot), logits)

        tried = [k for k, name in enumerate(names) if name == spec.sampler.pivot][:1]
        best = along(tried[0]) if tried else cls(modes, None, logits)
        for pivot in [k for k in _most_apart(modes) if k not in tried][:_PIVOTS]:
            if best.missed > MAX_MASS_MISSED:
                best = min(best, along(pivot), key=lambda each: each.missed)
        return best

    @property
    def missed(self) -> float:
        """The share of the mass in modes that the chains cannot reach."""
        return float(mass_shares(self.modes)[~self._reached()].sum())

    @property
    def crossing(self) -> bool:
        """Whether the chains will cross between modes that are laid side by side."""
        return bool((mass_shares(self.modes)[self._reached()][1:] > VISITED).any())

    def applied(self, model: Any) -> Any:
        """The compiled `model` in these coordinates, with its chains' starts."""
        if self.ridge is not None:
            model = straightened(model, self.ridge, self.logits)
        return compat.starting_from(model, self._start)

    def _start(self, seed: int) -> Floats:
        rng = np.random.default_rng(seed)
        if self.ridge is None:
            return self.modes[0].draw(rng)
        # nutpie takes its first scales from the gradient, which is near ±1 here.
        return rng.choice([-1.0, 1.0], len(self.modes[0].point))

    def _reached(self) -> np.ndarray:
        if self.ridge is None:
            return np.arange(len(self.modes)) == 0
        return np.array([self.ridge.holds(mode) for mode in self.modes])


def _most_apart(modes: list[Mode]) -> list[int]:
    """The coordinates, by how far apart each sets the closest two of the modes with any mass."""
    heavy = modes[: max(2, int((mass_shares(modes) > MAX_MASS_MISSED).sum()))]
    gaps = [np.abs(a.point - b.point) / (a.spreads + b.spreads) for a, b in combinations(heavy, 2)]
    return np.argsort(-np.min(gaps, axis=0)).tolist() if gaps else []
