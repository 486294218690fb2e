"""A rough course for any rates and first state, from a regression on draws that were simulated.

A tube is laid around it. It may be as wrong as it likes, so nothing here needs a proof.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement, pairwise

import numpy as np

from bayes_seir.arrays import Floats, Ints

FEWEST_PEOPLE = 1e-3
"""What stands for an empty compartment on the log scale."""

_SPANS, _AXES, _DRAWS_A_REGRESSOR = 32, 6, 5
_PRODUCTS = math.comb(_AXES + 1, 2) + math.comb(_AXES + 2, 3)

# Spans of days grow in proportion to the days gone by, plus this many.
_EVEN = 7


Span = tuple[int, int, int]
"""The number of a rate, and the days (first, past the last) over which it is added up."""


@dataclass(frozen=True, eq=False)
class Emulator:
    """The log of a course is linear in some features, and cubic in their sums along a few `axes`.

    The features are the first state, the sums of rates over `spans`, and the logs of both. Each
    rate is a number, or (days or 1, draws or 1).

    Attributes:
        axes, slopes: (features, axes) and (regressors, days + 1, compartments).
    """

    spans: tuple[Span, ...]
    axes: Floats
    slopes: Floats

    @classmethod
    def fitted(cls, rates: Sequence[Floats], courses: Floats) -> Emulator | None:
        """To `courses` (draws, days + 1, compartments), or None if they are too few.

        The axes are those that best predict the principal components of the courses.
        """
        count, days = len(courses), courses.shape[1] - 1
        spans = _distinct_spans(rates, days, count)
        if (2 * (len(spans) + courses.shape[2]) + _PRODUCTS) * _DRAWS_A_REGRESSOR > count:
            return None
        features = _features(rates, spans, courses[:, 0], days)
        logs = np.log(np.maximum(courses, FEWEST_PEOPLE))
        sample = logs[:, _spread_days(days, 8)].reshape(count, -1)
        scores = (sample - sample.mean(axis=0)) / (sample.std(axis=0) + 1e-3)
        axes = _regression(features, scores @ np.linalg.eigh(scores.T @ scores)[1][:, -_AXES:])
        slopes = _regression(_with_products(features, axes), logs.reshape(count, -1))
        return cls(spans, axes, slopes.reshape(-1, *logs.shape[1:]))

    @property
    def days(self) -> int:
        return self.slopes.shape[1] - 1

    def log_courses(self, rates: Sequence[Floats], states: Floats) -> Floats:
        """(days + 1, compartments, draws), from first `states` (draws, compartments)."""
        features = _features(rates, self.spans, states, self.days)
        return np.tensordot(self.slopes, _with_products(features, self.axes), (0, 1))


def _distinct_spans(rates: Sequence[Floats], days: int, count: int) -> tuple[Span, ...]:
    """One for each set of sums that are multiples of each other, as in a contact matrix."""
    edges, found = [*_spread_days(days - 1, _SPANS).tolist(), days], dict[bytes, Span]()
    for k, rate in enumerate(rates):
        some = np.broadcast_to(rate, (days, count))[:, :: max(count // 8, 1)]
        for first, last in pairwise(edges):
            sums = some[first:last].sum(axis=0)
            if np.ptp(sums):
                found.setdefault((sums / sums.max()).round(9).tobytes(), (k, first, last))
    return tuple(found.values())


def _features(rates: Sequence[Floats], spans: Sequence[Span], states: Floats, days: int) -> Floats:
    """(draws, features), of which the first is 1."""
    shape = days, len(states)
    sums = [np.broadcast_to(rates[k], shape)[first:last].sum(axis=0) for k, first, last in spans]
    plain = np.vstack([states.T, *sums])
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
