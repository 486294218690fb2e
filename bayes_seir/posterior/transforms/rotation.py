"""Coordinates in which the ends of a flat prior on an angle are away from the posterior.

PyMC samples the logit of an angle's place between its limits, so a posterior around those limits
is torn in two. Here the logit is that of the place p in a turn that starts where there is no mode.
The model's own place is q = share × ((p + shift) mod 1), where a turn is that share of the prior.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numba import carray
from scipy.special import expit, logit

from bayes_seir.arrays import Floats
from bayes_seir.compiling import inlined
from bayes_seir.posterior.backend import compat
from bayes_seir.posterior.backend.compat import FATAL, NOT_FINITE, around, call
from bayes_seir.posterior.models.priors import parameters_of
from bayes_seir.posterior.transforms.modes import VISITED, Mode, mass_shares
from bayes_seir.study.angles import NEARLY, turns, widest_gap
from bayes_seir.study.specs import ModelSpec

# The table has these addresses, then each coordinate's shift, and then its share.
_DENSITY, _EXPAND, _DATA, _HEAD = range(4)


@dataclass(frozen=True, eq=False)
class Rotation:
    """A `shift` and a `share` for each coordinate. One with a share of 0 is left alone."""

    shift: Floats
    share: Floats

    @classmethod
    def of(cls, model: Any, modes: list[Mode], spec: ModelSpec) -> Rotation:
        """Each turn starts as far as it can from the `modes` that have any mass."""
        names, periods = parameters_of(compat.free_sizes(model)), turns(spec)
        points = np.array([mode.point for mode in modes])[mass_shares(modes) > VISITED]
        shift, share = np.zeros((2, len(names)))
        for k, name in enumerate(names):
            if name in periods and spec.priors[name].distribution == "uniform":
                count = np.ptp(spec.priors[name].support) / periods[name]
                if count > NEARLY:
                    share[k] = min(1 / count, 1)
                    shift[k] = widest_gap(expit(points[:, k]) / share[k], 1)
        return cls(shift, share)

    def applied(self, model: Any) -> Any:
        """The compiled `model` in these coordinates. Its draws come out in the model's own."""
        if not self.share.any():
            return model
        head = np.array(compat.addresses(model), dtype=np.int64).view(float)
        return around(model, _density, _expand, np.concatenate([head, self.shift, self.share]))

    def from_own(self, point: Floats) -> Floats:
        places = expit(point) / np.where(self.share, self.share, 1)
        return np.where(self.share, logit((places - self.shift) % 1), point)

    def to_own(self, points: Floats) -> Floats:
        return np.where(self.share, logit(self.share * ((expit(points) + self.shift) % 1)), points)


@inlined
def _place(z: Any, n: int, data: Any) -> tuple[Floats, Floats]:
    """The model's own point, and each coordinate's p, q and share."""
    table = carray(data, _HEAD + 2 * n, np.float64)
    x, places = np.empty(n), np.empty((n, 3))
    for k in range(n):
        p, share = 1 / (1 + math.exp(-z[k])), table[_HEAD + n + k]
        q = share * ((p + table[_HEAD + k]) % 1)
        x[k] = math.log(q / (1 - q)) if share else z[k]
        places[k, 0], places[k, 1], places[k, 2] = p, q, share
    return x, places


def _density(size: int, z: Any, gradient: Any, value: Any, data: Any) -> int:
    head, (x, places) = carray(data, _HEAD, np.int64), _place(z, np.int64(size), data)
    status = call(head[_DENSITY], (size, x.ctypes.data, gradient, value, head[_DATA]))
    for k in range(len(x)):
        p, q, share = places[k, 0], places[k, 1], places[k, 2]
        if share:
            stretch = share * p * (1 - p) / (q * (1 - q))
            value[0] += math.log(stretch) if math.isfinite(x[k]) else math.nan
            gradient[k] = (gradient[k] - (1 - 2 * q)) * stretch + 1 - 2 * p
    return status if status or math.isfinite(value[0]) else NOT_FINITE


def _expand(size: int, count: int, z: Any, values: Any, data: Any) -> int:
    head, x = carray(data, _HEAD, np.int64), _place(z, np.int64(size), data)[0]
    status = call(head[_EXPAND], (size, count, x.ctypes.data, values, head[_DATA]))
    # Reading it here keeps it alive during the call.
    return FATAL if math.isnan(x[0]) else status
