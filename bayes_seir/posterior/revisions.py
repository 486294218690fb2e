"""How complete the newest reports are."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bayes_seir.arrays import Floats, Ints
from bayes_seir.series.counts import SERIES
from bayes_seir.study.setup import Setup

AGES = 28
"""Reports of days older than this are taken to be final."""


@dataclass(frozen=True, eq=False)
class Revisions:
    """The logarithm of the share of a day's final count that is reported by the origin.

    It is `mean` + `spread` × ε, each (series, `AGES`) from the origin back, with one standard
    normal ε for each series: a vintage that is short on its last day is short on those before.
    """

    mean: Floats
    spread: Floats

    @classmethod
    def none(cls) -> Revisions:
        return cls(*np.zeros((2, len(SERIES), AGES)))

    def of_reports(self, spans: Ints, origin: int) -> tuple[Floats, Floats]:
        """Each report's a and b: its share is a × cᵇ, where c is the origin's own."""
        series, first, last = spans.T
        oldest, newest = np.minimum([origin - first, origin - last], AGES)
        sums = np.insert(np.cumsum([self.mean, self.spread], axis=2), 0, 0, axis=2)
        mean, spread = (sums[:, series, oldest] - sums[:, series, newest]) / (last - first)
        power = spread / np.maximum(self.spread[series, 0], 1e-300)
        return np.exp(mean - power * self.mean[series, 0]), power


def revisions_of(setup: Setup) -> Revisions:
    shares = np.ones(AGES // 7)
    shares[: len(setup.settings.completeness)] = setup.settings.completeness
    mean = np.tile(np.log(shares).repeat(7), (len(SERIES), 1))
    if not mean.any():
        return Revisions.none()
    spread = np.abs(mean) / np.abs(mean).max()
    spread[:, :7] = 1
    return Revisions(mean, setup.settings.completeness_sd * spread)
