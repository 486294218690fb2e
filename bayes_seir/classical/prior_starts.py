"""Starting points for NLS and MAP of any model: draws from its priors, brought near the counts."""

from __future__ import annotations

from typing import Any, cast

import numpy as np

from bayes_seir.arrays import Floats
from bayes_seir.classical.link import INITIAL, Link
from bayes_seir.classical.marquardt import descend
from bayes_seir.classical.problem import Problem
from bayes_seir.study.specs import ModelSpec

_DRAWS = 16
"""For each start that is tried."""

_AT_ONCE = 200_000
"""Days of trajectories. It bounds the memory."""


class _Relative(Problem):
    """Squared misses of the logarithms, which point the way even from far too high or low."""

    def outputs(self, points: Floats) -> Floats:
        expected = self.residuals(points) + self.counts
        return np.log((np.where(expected.real < 0, 0, expected) + 1) / (np.abs(self.counts) + 1))


def prior_starts(problem: Problem, spec: ModelSpec, effort: int) -> Floats:
    """The same problem gives the same ones. `[sampler] starts` says how many modes to expect."""
    count = effort * max(spec.sampler.starts, 24)
    draws = _draws(problem, spec, _DRAWS * count)
    # A light penalty keeps each start plausible in what the counts leave open.
    rough = problem.recast(_Relative)
    rough = rough.under(spec, 0.1).stepped_for(draws[:1], rough=0.01)
    batches = np.array_split(draws, 1 + len(draws) * len(problem.observed) // _AT_ONCE)
    ranked = (descend(rough, batch, 0) for batch in batches)
    points, costs = (np.concatenate(parts) for parts in zip(*ranked, strict=True))
    best = points[np.argsort(costs, kind="stable")[: count - 1]]
    return descend(rough, np.concatenate([draws[:1], best]), 8)[0][: count // 2]


def _draws(problem: Problem, spec: ModelSpec, count: int) -> Floats:
    """The priors' medians, then a Latin hypercube."""
    rng = np.random.default_rng(0)
    values: dict[str, Any] = {}
    for item in problem.unknowns:
        levels = np.append(0.5, (rng.permutation(count) + 0.5) / count)
        prior = spec.prior_of(item.name)
        if item.name == INITIAL:
            values[INITIAL] = _first_active(problem.link)
        elif prior is None and item.prior:  # A walk's innovation, or a weekday's effect.
            values[item.name] = 0.0
        elif prior is None or prior.fixed:  # A phase that --phase has freed.
            values[item.name] = 2 * np.pi * (levels - 0.5)
        else:
            values[item.name] = prior.quantile(levels)
            if prior.distribution == "uniform" and prior.lower == 0:
                # A flat prior from 0 says nothing of the order of magnitude.
                values[item.name][1:] *= 1e-3 ** np.maximum(rng.uniform(-1, 1, count), 0)
    return problem.points(values)


def _first_active(link: Link) -> float:
    confirmed = link.observed[:, 0]
    weights = link.series["confirmed"].weights
    per_active, *per_closed = (
        cast(float, weights.get(n, 0)) for n in link.system.equations.reported
    )
    return max((confirmed[np.isfinite(confirmed)][0] - link.closed @ per_closed) / per_active, 1.0)
