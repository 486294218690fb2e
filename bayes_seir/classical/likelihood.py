"""MAP's criterion for a model that declares its observations: −2 log L + 2λ (−log prior).

It is minimised as a sum of squares is. Each report gives its deviance residual, and each series one
more term, for its dispersion.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from bayes_seir.arrays import Floats, Ints
from bayes_seir.classical.problem import Problem
from bayes_seir.dynamics.expressions import evaluate
from bayes_seir.dynamics.observables import KINDS, Observable

_POISSON = 1e7
"""The greatest size. Past it the density would lose the digits that the search needs."""

_NUDGE = 0.01


class Likelihood(Problem):
    """Its outputs are the logarithms of each report's mean, and then of each series' size."""

    def outputs(self, points: Floats) -> Floats:
        flat = points.reshape(-1, points.shape[-1])
        states, values = self.run(flat)
        means = self.link.expected(states, values)
        floor = np.array([seen.floor for seen in self._seen])[self._series]
        means = np.where(means.real > 0, means, 0)
        means = (means + np.sqrt(means**2 + 4 * floor**2)) / 2
        means[~np.isfinite(states[:, -1]).all(axis=1)] = np.nan
        sizes = np.empty((len(flat), len(self._seen)), points.dtype)
        for k, size in enumerate(evaluate([seen.dispersion for seen in self._seen], values)):
            sizes[:, k] = np.where(np.real(size) < _POISSON, size, _POISSON)
        return np.log(np.hstack([means, sizes])).reshape(*points.shape[:-1], -1)

    def misfit(self, outputs: Floats) -> Floats:
        """−2 log L."""
        return -2 * self._density(*self._moments(outputs))[0].sum(axis=-1)

    def scoring(self, outputs: Floats) -> tuple[Floats, Floats]:
        mean, size = self._moments(outputs)
        logp, by_mean, by_size = self._density(mean, size)
        slope, best = -mean * by_mean, np.maximum(self.counts, 1e-100)
        deviance = 2 * (self._density(best, size)[0] - logp)
        # Gauss–Newton on the deviance residuals, which close to 0 are Pearson's.
        curvature = np.where(
            deviance > 1e-4,
            slope**2 / np.maximum(deviance, 1e-4),
            mean**2 / self._variance(mean, size),
        )

        nudged = size * np.exp(_NUDGE)
        pulled = -(np.minimum(size, _POISSON) * by_size) @ self._members
        bend = (
            -(np.minimum(nudged, 2 * _POISSON) * self._density(mean, nudged)[2]) @ self._members
            - pulled
        ) / _NUDGE
        # Where the criterion is flat or concave in a size, that moves by a factor of e at most.
        bend = np.maximum(np.maximum(bend, np.abs(pulled)), 1e-12)
        scales = np.sqrt(np.concatenate([curvature, bend], axis=-1))
        return np.concatenate([slope, pulled], axis=-1) / scales, scales

    def penalty(self, points: Floats) -> tuple[Floats, Floats, Floats]:
        value, slope, curvature = super().penalty(points)
        return 2 * value, 2 * slope, 2 * curvature

    def whitened(self, outputs: Floats, jacobian: Floats) -> tuple[Floats, Floats]:
        """The root of the Fisher information (k, outputs), and each report's standard deviation."""
        mean, size = self._moments(outputs)
        spread = np.sqrt(self._variance(mean, size))
        return jacobian * np.append(mean / spread, self.scoring(outputs)[1][len(mean) :]), spread

    def _density(self, mean: Floats, size: Floats) -> Floats:
        """(3, …, reports): each log-probability, and its derivatives in the mean and the size."""
        from bayes_seir.dynamics.densities import forward

        counts = self.counts if self._kinds.any() else self.counts.astype(int)
        arrays = np.broadcast_arrays(mean, size, self._kinds, counts)
        logp, slopes = forward(*(array.flatten() for array in arrays))
        return np.vstack([logp, slopes]).reshape(3, *arrays[0].shape)

    def _variance(self, mean: Floats, size: Floats) -> Floats:
        from bayes_seir.dynamics.densities import variance

        return variance(mean, size, self._kinds)

    def _moments(self, outputs: Floats) -> tuple[Floats, Floats]:
        natural, reports = np.exp(outputs), len(self.counts)
        return natural[..., :reports], np.where(
            np.isnan(self._sizes), natural[..., reports + self._series], self._sizes
        )

    @cached_property
    def _seen(self) -> list[Observable]:
        return list(self.link.series.values())

    @cached_property
    def _kinds(self) -> Ints:
        return np.array([KINDS[seen.distribution] for seen in self._seen])[self._series]

    @cached_property
    def _sizes(self) -> Floats:
        """Those that are given: a Poisson's and a binomial's. NaN for the others."""
        given = np.array([np.inf if seen.dispersion == np.inf else np.nan for seen in self._seen])
        binomial = self._kinds == KINDS["binomial"]
        return np.where(binomial, self.link.in_order("sample"), given[self._series])

    @cached_property
    def _series(self) -> Ints:
        return np.nonzero(self.known)[1]

    @cached_property
    def _members(self) -> Floats:
        return np.eye(len(self._seen))[self._series]
