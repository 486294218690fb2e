"""A normal approximation of a hierarchical posterior, from which `joint` takes its coordinates.

Each region's likelihood is fitted by a normal at its mode, under a normal stand-in for what the
other regions say. Those fits give the centres and spreads, and so a better stand-in, and so on.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import softmax

from bayes_seir.arrays import Floats, Ints
from bayes_seir.posterior.pooling.hierarchy import outline
from bayes_seir.posterior.transforms.modes import LogDensity, Mode, find_modes
from bayes_seir.study.priors import Prior, constrained, log_density, unconstrained

_ROUNDS = 3
_FOLLOWED = 3
"""The heaviest modes of each region that are climbed again under a new stand-in."""

_LEAST = 0.01
"""A likelihood is taken to have at least this share of the stand-in's precision."""

_LIMITS, _START, _WIDTH, _TERMS, FORM = *range(4), 10


def form_of(prior: Prior) -> Floats:
    """A prior as a row of numbers for `log_prior`, which compiled code calls too."""
    limits = int(np.isfinite(prior.support).sum())
    start, following = constrained(prior, np.array([-np.inf, np.inf if limits == 2 else 0.0]))
    return np.array([limits, *((start, following - start) if limits else (0, 1)), *prior.terms])


def log_prior(form: Floats, u: float) -> tuple[float, float, float, float]:
    """The log-density of the unconstrained u and its derivative, and then the value x and dx/du."""
    unit, above, below, stretch, bend = u, 1.0, 1.0, 1.0, 0.0
    if form[_LIMITS] == 1:
        unit = above = stretch = np.exp(u)
        bend = 1.0
    elif form[_LIMITS] == 2:
        unit, rest = 1 / (1 + np.exp(-u)), 1 / (1 + np.exp(u))
        above, below, stretch, bend = (
            form[_WIDTH] * unit,
            form[_WIDTH] * rest,
            unit * rest,
            rest - unit,
        )
    x, scaled = form[_START] + form[_WIDTH] * unit, form[_WIDTH] * stretch
    value, slope, _ = log_density(x, above, below, form[_TERMS:FORM])
    return value + np.log(stretch), slope * scaled + bend, x, scaled


@dataclass(frozen=True)
class Shared:
    """One pooled number: its `place` in a region's point, and its priors.

    `mean` and `variance` are the stand-in's. `level` and `scale` are the posterior mean and
    standard deviation of the unconstrained spread.
    """

    place: int
    centre: Prior
    spread: Prior
    mean: float
    variance: float
    level: float = 0.0
    scale: float = 1.0

    @classmethod
    def before_data(cls, place: int, centre: Prior, spread: Prior) -> Shared:
        mean, width = outline(centre)
        return cls(place, centre, spread, mean, width**2 + float(spread.quantile(0.5)) ** 2)

    def likelihood(self, at: float, precision: float) -> tuple[float, float]:
        """λ and β of exp(βx − λx²/2), from a mode and its precision under the stand-in."""
        own = max(precision - 1 / self.variance, _LEAST / self.variance)
        return own, own * at + (at - self.mean) / self.variance

    def marginal(self, mode: Mode) -> tuple[float, float]:
        return self.likelihood(mode.point[self.place], mode.spreads[self.place] ** -2)

    def given(self, modes: Sequence[Mode]) -> Shared:
        """After the regions' fits. The centre is integrated exactly, and the spread on a grid."""
        low, high = unconstrained(self.spread, self.spread.quantile(np.array([1e-4, 0.999])))
        grid, form = np.linspace(low, high + 2, 400), form_of(self.spread)
        heights, _, spreads, _ = np.array([log_prior(form, u) for u in grid]).T
        precisions, scores = np.array([self.marginal(mode) for mode in modes]).T
        variances, (mean, width) = spreads**2, outline(self.centre)
        kept = 1 / (1 + np.outer(variances, precisions))
        precision, score = width**-2 + kept @ precisions, mean / width**2 + kept @ scores
        heights += (np.log(kept).sum(axis=1) + variances * (kept @ scores**2)) / 2
        weights = softmax(heights + (score**2 / precision - np.log(precision)) / 2)
        centres = score / precision
        mean, level = weights @ centres, weights @ grid
        variance = weights @ (variances + 1 / precision + (centres - mean) ** 2)
        scale = max(np.sqrt(weights @ (grid - level) ** 2), grid[1] - grid[0])
        return replace(self, mean=mean, variance=variance, level=level, scale=scale)


@dataclass(frozen=True, eq=False)
class Pilot:
    """Each region's `modes`, the heaviest first, under the stand-ins of `shared`."""

    shared: list[Shared]
    modes: list[list[Mode]]

    @property
    def order(self) -> Ints:
        """The places in a region's point, the pooled ones first."""
        first, size = [each.place for each in self.shared], len(self.modes[0][0].point)
        return np.array([*first, *(k for k in range(size) if k not in first)])


def standing_in(density: LogDensity, shared: Sequence[Shared]) -> LogDensity:
    """A region's own density, with the stand-ins in place of the file's priors."""
    forms = [form_of(each.centre) for each in shared]

    def evaluate(x: Floats) -> tuple[float, Floats]:
        value, gradient = density(x)
        with np.errstate(all="ignore"):
            for each, form in zip(shared, forms, strict=True):
                height, slope, *_ = log_prior(form, x[each.place])
                off = x[each.place] - each.mean
                value -= height + off**2 / each.variance / 2
                gradient[each.place] -= slope + off / each.variance
        return (value, gradient) if np.isfinite(value) else (-np.inf, np.zeros(len(x)))

    return evaluate


def pilot(densities: Sequence[LogDensity], modes: list[list[Mode]], shared: list[Shared]) -> Pilot:
    """From each region's `modes` under the stand-ins of `shared`."""
    for _ in range(_ROUNDS):
        shared = [each.given([own[0] for own in modes]) for each in shared]
        modes = [
            find_modes(standing_in(density, shared), [mode.point for mode in own[:_FOLLOWED]])
            for density, own in zip(densities, modes, strict=True)
        ]
    return Pilot(shared, modes)
