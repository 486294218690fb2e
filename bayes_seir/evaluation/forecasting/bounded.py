"""Guaranteed bounds as a forecaster: the ±δ box at the origin, and each week's enclosure."""

from collections.abc import Callable, Sequence

import numpy as np

from bayes_seir.arrays import Floats, Ints
from bayes_seir.bounds.box import Box, delta_box
from bayes_seir.bounds.boxes.estimates import Fitted
from bayes_seir.bounds.enclose import Method, enclose_rises
from bayes_seir.classical.least_squares import Identification
from bayes_seir.dynamics.mapping import ReportMapping
from bayes_seir.errors import InputError
from bayes_seir.study.setup import Setup


def bounded_rises(
    box: Box, method: Method, mapping: ReportMapping | None, quantities: list[str], edges: Ints
) -> Floats:
    """(quantities, weeks, 2): the least and greatest rise between neighbouring days of `edges`.

    A rise is negative where the model's total can fall, as confirmed cases do if α₂ is above α₁.
    NaN where the guarantee has ended.
    """
    return np.moveaxis(enclose_rises(box, method, mapping, quantities, edges), 0, -1)


def weekly_bounds(
    setup: Setup,
    centre: Identification | Fitted,
    weeks: Callable[[Box], Floats],
    deltas: Sequence[float] = (),
) -> tuple[Floats, Floats]:
    """`weeks` (targets, horizons, 2) at the setting's δ, and at each of the rising `deltas`.

    Each is the enclosure of a box of its own, and NaN where that has no guarantee. Those of
    `deltas` are rounded outward to whole counts, as reports and quantiles are whole.
    """
    own = weeks(delta_box(setup, centre, "end"))
    ladder = np.full((len(deltas), *own.shape), np.nan)
    for rung, delta in zip(ladder, deltas, strict=True):
        try:
            rung[:] = weeks(delta_box(setup, centre, "end", delta))
        except InputError:  # The box has outgrown what can be enclosed, as every later one has.
            break
    return own, np.stack([np.floor(ladder[..., 0]), np.ceil(ladder[..., 1])], axis=-1)
