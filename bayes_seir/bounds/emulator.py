"""A rough course for any rates and first state, from a regression on draws that were simulated.

A tube is laid around it. It may be as wrong as it likes, so nothing here needs a proof.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from bayes_seir.arrays import Floats, Ints

FEWEST_PEOPLE = 1e-3
"""What stands for an empty compartment on the log scale."""

_SPANS, _AXES, _DRAWS_A_REGRESSOR = 32, 6, 5

# Spans of days grow in proportion to the days gone by, plus this many.
_EVEN = 7


@dataclass(frozen=True, eq=False)
class Emulator:
    """The log of a course is linear in some features, and cubic in their sums along a few `axes`.

    The features are the first state and the `rates`, and the logs of both. Each rate is a number,
    or (days or 1, draws or 1).

    Attributes:
        varying: For each rate, whether it is a feature in each span of days, or once.
        axes, slopes: (features, axes) and (regressors, days + 1, compartments).
    """

    varying: tuple[bool, ...]
    axes: Floats
    slopes: Floats

    @classmethod
    def fitted(cls, rates: Sequence[Floats], courses: Floats) -> Emulator | None:
        """To `courses` (draws, days + 1, compartments), or None if they are too few.

        The axes are those that best predict the principal components of the courses.
        """
        days, varying = courses.shape[1] - 1, tuple(k.ndim > 0 and len(k) > 1 for k in rates)
        features = _features(rates, varying, courses[:, 0], days)
        logs = np.log(np.maximum(courses, FEWEST_PEOPLE))
        sample = logs[:, _spread_days(days, 8)].reshape(len(logs), -1)
        scores = (sample - sample.mean(axis=0)) / (sample.std(axis=0) + 1e-3)
        axes = _regression(features, scores @ np.linalg.eigh(scores.T @ scores)[1][:, -_AXES:])
        regressors = _with_products(features, axes)
        if regressors.shape[1] * _DRAWS_A_REGRESSOR > len(logs):
            return None
        slopes = _regression(regressors, logs.reshape(len(logs), -1))
        return cls(varying, axes, slopes.reshape(-1, *logs.shape[1:]))

    @property
    def days(self) -> int:
        return self.slopes.shape[1] - 1

    def log_courses(self, rates: Sequence[Floats], states: Floats) -> Floats:
        """(days + 1, compartments, draws), from first `states` (draws, compartments)."""
        features = _features(rates, self.varying, states, self.days)
        return np.tensordot(self.slopes, _with_products(features, self.axes), (0, 1))


def _features(
    rates: Sequence[Floats], varying: Sequence[bool], states: Floats, days: int
) -> Floats:
    """(draws, features), of which the first is 1."""
    rows, spans = [states.T], _spread_days(days - 1, _SPANS)
    for rate, changes in zip(rates, varying, strict=True):
        daily = np.broadcast_to(rate, (days, len(states)))
        rows.append(np.add.reduceat(daily, spans) if changes else daily[:1])
    plain = np.vstack(rows)
    return np.vstack([np.ones(len(states)), plain, np.log(np.maximum(plain, 1e-30))]).T


def _spread_days(last: int, count: int) -> Ints:
    """At most `count` days from 0 to `last`, closest together at first."""
    return np.unique(np.geomspace(_EVEN, last + _EVEN, count).round().astype(int)) - _EVEN


def _with_products(features: Floats, axes: Floats) -> Floats:
    sums = (features @ axes).T
    products = [
        sums[np.array([*combinations_with_replacement(range(len(sums)), degree)])].prod(axis=1)
        for degree in (2, 3)
    ]
    return np.hstack([features, np.vstack(products).T])


def _regression(features: Floats, targets: Floats) -> Floats:
    """Least squares, without the directions in which the draws hardly vary. Column 0 is all 1."""
    centre, spread = features.mean(axis=0), features.std(axis=0)
    spread[spread <= 1e-6 * np.abs(centre)] = np.inf
    scores = (features - centre) / spread
    slopes = np.linalg.pinv(scores.T @ scores, 1e-8, hermitian=True) @ (scores.T @ targets)
    slopes /= spread[:, None]
    slopes[0] = targets.mean(axis=0) - centre @ slopes
    return slopes
