"""The coordinates that NUTS moves in, and where its chains start."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_seir.arrays import Floats
from bayes_seir.posterior.backend import compat
from bayes_seir.posterior.diagnostics import MAX_MASS_MISSED
from bayes_seir.posterior.models.priors import parameters_of
from bayes_seir.posterior.transforms.modes import Mode, mass_shares
from bayes_seir.posterior.transforms.ridge import Ridge, trace_ridge
from bayes_seir.posterior.transforms.straightening import straightened
from bayes_seir.study.specs import ModelSpec

_VISITED = 1e-3
"""A chain is likely to enter a mode with this share of the mass during its warm-up."""


@dataclass(frozen=True, eq=False)
class Chart:
    """The model's own coordinates around the heaviest of `modes`, or those along a `ridge`.

    `logits` are the places in a point of the parameters with two limits.
    """

    modes: list[Mode]
    ridge: Ridge | None
    logits: list[int]

    @classmethod
    def of(cls, model: Any, modes: list[Mode], spec: ModelSpec) -> Chart:
        """Along the file's pivot or, if a second mode has mass, along what tells the two apart."""
        names = parameters_of(compat.free_sizes(model))
        pivot = names.index(spec.sampler.pivot) if spec.sampler.pivot in names else None
        if pivot is None and len(modes) > 1 and mass_shares(modes)[1] > MAX_MASS_MISSED:
            spreads = [modes[0].spread(k) + modes[1].spread(k) for k in range(len(names))]
            pivot = int(np.argmax(np.abs(modes[0].point - modes[1].point) / spreads))
        ridge = None if pivot is None else trace_ridge(compat.log_density(model), modes, pivot)
        limited = {name for name, prior in spec.priors.items() if np.isfinite(prior.support).all()}
        return cls(modes, ridge, [k for k, name in enumerate(names) if name in limited])

    @property
    def missed(self) -> float:
        """The share of the mass in modes that the chains cannot reach."""
        return float(mass_shares(self.modes)[~self._reached()].sum())

    @property
    def crossing(self) -> bool:
        """Whether the chains will cross between modes that are laid side by side."""
        return bool((mass_shares(self.modes)[self._reached()][1:] > _VISITED).any())

    def placed(self, model: Any) -> Any:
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
