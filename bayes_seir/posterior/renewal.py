"""R by date of infection, from the renewal equation. docs/reproduction-number.md has the model.

    infections(t) = R(t) Σ generation(s) infections(t − s)
    expected reports(t) = weekday(t) Σ delay(s) infections(t − s)

Given its three scales and the days of its jumps, log R has a normal prior. The logarithms of the
expected reports are nearly linear in it, and are taken to be so around the posterior's mean. It can
then be integrated out exactly, and the chains move only in the scales and the jumps.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_solve, helmert, solve_triangular, toeplitz
from scipy.optimize import brentq

from bayes_seir.arrays import Floats, Ints
from bayes_seir.posterior.diagnostics import mixed

_WEEK = 7
_FIRST, _LEVEL = 0.7, 10.0
"""The prior standard deviations of the first log R, and of the first log infections."""

_MEDIANS, _SPREADS = np.log([0.01, 0.005, 15.0]), np.array([1.0, 1.0, 1.5])
"""The lognormal priors of the scales: log R's daily step, its slope, and the dispersion."""

_MEMORY = 14.0
"""The days in which a slope of log R fades to 1/e."""

_JUMP, _JUMP_EVERY = 0.4, 100.0
"""The standard deviation of a jump in log R, and the mean of the days between jumps."""

_MOST_JUMPS, _STRIDES = 4, np.array([0.5, 0.5, 0.3])
_ROUNDS, _WARM_UP, _CHAINS, _DRAWS, _THINNINGS = 4, 80, 4, 750, (1, 3, 9)

_FEWEST = 10
"""With fewer cases than this in a week, errors are far from normal and R is not informed."""


class Reproduction(NamedTuple):
    """Draws of R (chains, draws, days), and the days that the reports inform."""

    draws: Floats
    informed: np.ndarray
    converged: bool


@dataclass(frozen=True, eq=False)
class Renewal:
    """One series' reports, and what is assumed of them.

    Attributes:
        counts: (reports,).
        covered: (reports, days): 1 on each day that a report covers.
        weekdays: (days,), from 0 to 6.
        weekday_sd: The prior spread of the logarithm of each weekday's effect.
        completeness: (2, reports): the mean and the spread of the logarithm of the share of each
            that is in so far. One standard normal moves them all.
        generation, delay: The probabilities of 0, 1, 2, … days.
    """

    counts: Floats
    covered: Floats
    weekdays: Ints
    weekday_sd: float
    completeness: Floats
    generation: Floats
    delay: Floats

    @cached_property
    def lead(self) -> int:
        """R is constant until so many days before the first, and changes from then on."""
        return int(np.searchsorted(self.delay.cumsum(), 0.95)) + 1

    @cached_property
    def days(self) -> int:
        """Those that have an R of their own."""
        return self.lead + self.covered.shape[1]

    @cached_property
    def reach(self) -> Floats:
        """(reports, days of infection): the share of each day's infections in each report."""
        size, days = self.days + max(len(self.generation), len(self.delay)), self.covered.shape[1]
        delayed = toeplitz(np.pad(self.delay, (0, size - len(self.delay))), np.zeros(size))
        return self.covered @ delayed[-days:]

    @cached_property
    def _effects(self) -> Floats:
        """(reports, 7): how the six free weekday effects, and completeness, move each log mean."""
        shares = self.covered @ np.eye(_WEEK)[self.weekdays] / self.covered.sum(axis=1)[:, None]
        return np.column_stack([self.weekday_sd * shares @ helmert(_WEEK).T, self.completeness[1]])

    def course(self, point: Floats) -> tuple[Floats, Floats, Floats]:
        """Infections by day, the reports' means, and the Jacobian of the means' logarithms.

        A point is each day's log R, the first log infections, and the standardised effects.
        """
        n, before, ahead = self.days, self.reach.shape[1] - self.days, self.generation[:0:-1]
        growth, lags = growth_rate(point[0], self.generation), np.arange(len(self.generation))
        # Each row is a day's infections, and their derivatives in log R and in the first level.
        rows, earlier = np.zeros((before + n, n + 2)), np.arange(-before, 0)
        rows[:before, 0] = rows[:before, -1] = np.exp(point[n] + growth * earlier)
        tilted = self.generation * np.exp(point[0] - growth * lags)
        rows[:before, 1] = rows[:before, 0] * earlier / (tilted @ lags)
        for day, at in enumerate(range(before, before + n)):
            rows[at] = np.exp(point[day]) * ahead @ rows[at - len(ahead) : at]
            rows[at, 1 + day] += rows[at, 0]
        reported = self.reach @ rows
        means = reported[:, 0] * np.exp(self.completeness[0] + self._effects @ point[n + 1 :])
        return rows[-n:, 0], means, np.hstack([reported[:, 1:] / reported[:, :1], self._effects])

    @cached_property
    def _loadings(self) -> tuple[Floats, Floats, Floats]:
        """A point is a sum of these matrices times standard normals: fixed, steps and slopes."""
        n, kept = self.days, np.exp(-1 / _MEMORY)
        steps = np.tril(np.ones((n + 1 + _WEEK, n)))
        steps[n:] = 0
        fixed = np.eye(len(steps))[:, n - 1 :]
        fixed[:, 0], fixed[n, 1] = _FIRST * steps[:, 0], _LEVEL
        slopes = toeplitz(kept ** np.arange(n), np.zeros(n)) * np.sqrt(1 - kept**2)
        slopes[:, 0] = kept ** np.arange(n)
        return fixed, steps[:, 1:], steps[:, 1:] @ slopes[1:]

    def sample(self, rng: np.random.Generator) -> Reproduction:
        """Chains that fail their diagnostics on an informed day run again, for longer."""
        point, state = self._mode(), _State(_MEDIANS, np.zeros(_MOST_JUMPS, int))
        for _ in range(_ROUNDS):
            linear = _Linear(self, point)
            *states, state = linear.chain(state, _WARM_UP, rng)[_WARM_UP // 4 :]
            point = np.mean([linear.point(each, rng, noise=0.0) for each in states], axis=0)
        linear, informed = _Linear(self, point), self._informed(self.course(point)[0])
        for thinning in _THINNINGS:
            chains = []
            for _ in range(_CHAINS):
                start = _State(_MEDIANS + _SPREADS * rng.normal(size=3), 0 * state.jumps)
                states = linear.chain(start, thinning * (_WARM_UP + _DRAWS), rng)[::thinning]
                chains.append([linear.point(each, rng) for each in states[_WARM_UP:]])
            draws = np.exp(np.array(chains)[..., self.lead : self.days])
            if converged := not informed.any() or mixed(draws[..., informed]):
                break
        return Reproduction(draws, informed, converged)

    def _informed(self, infections: Floats) -> np.ndarray:
        """Whether half of each day's infections are reported, and its week has enough of them."""
        days, last = self.covered.shape[1], np.flatnonzero(self.covered[-1])
        # A report of many days says little about the later ones alone.
        due = np.arange(days) + np.searchsorted(self.delay.cumsum(), 0.5) <= last.mean()
        week = np.convolve(infections, np.ones(_WEEK))[self.lead : self.days]
        return due & (week >= _FEWEST)

    def _mode(self) -> Floats:
        """By damped Gauss–Newton steps, with scales that let R follow almost any counts."""
        fixed, steps, _ = self._loadings
        root, lengths = np.hstack([fixed, 0.05 * steps]), self.covered.sum(axis=1)
        sizes = np.exp(_MEDIANS[2]) * lengths

        def cost(units: Floats) -> float:
            means = self.course(root @ units)[1]
            terms = (self.counts + sizes) * np.log(means + sizes) - self.counts * np.log(means)
            return float(terms.sum() + units @ units / 2)

        units = np.zeros(root.shape[1])
        units[1] = np.log(np.median((self.counts + 0.5) / lengths)) / _LEVEL
        least = cost(units)
        for _ in range(100):
            _, means, jacobian = self.course(root @ units)
            design, weights = jacobian @ root, 1 / (1 / means + 1 / sizes)
            slope = design.T @ (weights * (self.counts / means - 1)) - units
            step = np.linalg.solve(design.T * weights @ design + np.eye(len(units)), slope)
            if slope @ step < 1e-3:
                break
            step /= max(1, np.abs(root @ step).max())
            for share in 0.5 ** np.arange(20):
                if (trial := cost(units + share * step)) < least:
                    units, least = units + share * step, trial
                    break
        return root @ units


class _State(NamedTuple):
    """The logarithms of the scales, and the day of each jump; 0 for one that does not happen."""

    scales: Floats
    jumps: Ints


class _Linear:
    """The model with normal errors, and with log means that are linear around `point`."""

    def __init__(self, model: Renewal, point: Floats) -> None:
        _, means, self.jacobian = model.course(point)
        self.targets = model.counts / means - 1 + self.jacobian @ point
        self.variances = 1 / means, 1 / model.covered.sum(axis=1)
        fixed, steps, slopes = model._loadings
        self.loadings = fixed, steps, slopes
        self.jumps = _JUMP * np.column_stack([np.zeros(len(steps)), steps])
        self.seen = self.jacobian @ self.jumps
        self.columns = np.column_stack([self.targets, self.seen])
        self.parts = [(seen := self.jacobian @ part) @ seen.T for part in self.loadings]
        happens = min(model.days / _JUMP_EVERY / _MOST_JUMPS, 0.9)
        self.jump_prior = np.log([1 - happens, *[happens / (model.days - 1)] * (model.days - 1)])

    def chain(self, state: _State, length: int, rng: np.random.Generator) -> list[_State]:
        """A step sums one jump out, moves the scales by Metropolis's rule, and draws that jump."""
        states = []
        for k in range(length):
            scales, jumps, which = state.scales.copy(), state.jumps.copy(), k % _MOST_JUMPS
            jumps[which] = 0
            if rng.random() < 0.5:
                scales += _STRIDES * rng.normal(size=3)
                gain = _log_prior(scales) - _log_prior(state.scales)
            else:  # A proposal from the prior suits scales that the data leave open.
                scales[:2], gain = _MEDIANS[:2] + _SPREADS[:2] * rng.normal(size=2), 0.0
            heights, proposed = (self._heights(_State(s, jumps)) for s in (state.scales, scales))
            if (
                gain + np.logaddexp.reduce(proposed) - np.logaddexp.reduce(heights)
                > -rng.exponential()
            ):
                heights = proposed
            else:
                scales = state.scales
            jumps[which] = np.argmax(heights + rng.gumbel(size=len(heights)))
            states.append(state := _State(scales, jumps))
        return states

    def _errors(self, state: _State) -> Floats:
        return self.variances[0] + self.variances[1] * np.exp(-state.scales[2])

    def _root(self, state: _State) -> Floats:
        """The Cholesky factor of the covariance of the targets."""
        (step, slope), seen = np.exp(2 * state.scales[:2]), self.seen[:, state.jumps]
        total = self.parts[0] + step * self.parts[1] + slope * self.parts[2] + seen @ seen.T
        return np.linalg.cholesky(total + np.diag(self._errors(state)))

    def _heights(self, state: _State) -> Floats:
        """The log-density of the targets and one more jump, on each day that it can have."""
        root = self._root(state)
        white = solve_triangular(root, self.columns, lower=True, check_finite=False)
        targets, jumps = white[:, 0], white[:, 1:]
        # A jump adds a matrix of rank one to the covariance.
        sizes = 1 + (jumps**2).sum(axis=0)
        misfits = targets @ targets - (targets @ jumps) ** 2 / sizes + np.log(sizes)
        return self.jump_prior - misfits / 2 - np.log(root.diagonal()).sum()

    def point(self, state: _State, rng: np.random.Generator, noise: float = 1.0) -> Floats:
        """A draw given `state` or, with no `noise`, the mean.

        It is a draw of the prior, moved by the regression of points on targets (Matheron's rule).
        """
        (fixed, steps, slopes), (step, slope) = self.loadings, np.exp(state.scales[:2])
        whole = np.hstack([fixed, step * steps, slope * slopes, self.jumps[:, state.jumps]])
        point = noise * whole @ rng.normal(size=whole.shape[1])
        misses = self.targets - self.jacobian @ point
        misses -= noise * rng.normal(0, np.sqrt(self._errors(state)))
        pulls = self.jacobian.T @ cho_solve((self._root(state), True), misses, check_finite=False)
        return point + whole @ (pulls @ whole)


def _log_prior(scales: Floats) -> float:
    return float(-np.square((scales - _MEDIANS) / _SPREADS).sum() / 2)


def growth_rate(log_r: float, generation: Floats) -> float:
    """The steady daily growth at which each infection causes exp(`log_r`): Euler and Lotka's."""
    lags, most = np.flatnonzero(generation), 2 * abs(log_r) + 1e-9
    logs = np.log(generation[lags])
    return float(brentq(lambda r: log_r + np.logaddexp.reduce(logs - r * lags), -most, most))
