"""Guaranteed bounds as a forecaster: the ±δ box at the origin, and each week's enclosure."""

from collections.abc import Sequence

import numpy as np

from bayes_seir.arrays import Floats
from bayes_seir.bounds.box import delta_box
from bayes_seir.bounds.estimates import central_estimate
from bayes_seir.errors import InputError
from bayes_seir.evaluation.forecasting.bounded_weeks import bounded_rises
from bayes_seir.evaluation.forecasting.weekly import HORIZONS, WEEK
from bayes_seir.study.forecasters import Predictor
from bayes_seir.study.setup import Setup


def weekly_bounds(
    setup: Setup, origin: int, model: Predictor, quantities: list[str], deltas: Sequence[float] = ()
) -> tuple[Floats, Floats]:
    """(quantities, horizons, 2) at the setting's δ, and the same for each of the rising `deltas`.

    Each is the enclosure of a box of its own, and NaN where that has no guarantee. Those of
    `deltas` are rounded outward to whole counts, as reports and quantiles are whole.
    """
    centre = central_estimate(setup, model.spec)
    edges = origin + WEEK * np.append(0, HORIZONS)

    def rises(delta: float | None) -> Floats:
        box = delta_box(setup, centre, "end", delta)
        return bounded_rises(box, model.method, centre.mapping, quantities, edges)

    own = rises(None)
    ladder = np.full((len(deltas), *own.shape), np.nan)
    for rung, delta in zip(ladder, deltas, strict=False):
        try:
            rung[:] = rises(delta)
        except InputError:  # The box has outgrown what can be enclosed, as every later one has.
            break
    return own, np.stack([np.floor(ladder[..., 0]), np.ceil(ladder[..., 1])], axis=-1)
