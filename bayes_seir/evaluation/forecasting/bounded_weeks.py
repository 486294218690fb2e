"""The interval predictor as a forecaster: bounds on each week's new cases and deaths."""

import numpy as np

from bayes_seir.arrays import Floats, Ints
from bayes_seir.bounds.box import Box
from bayes_seir.bounds.enclose import Method, enclose_rises
from bayes_seir.dynamics.mapping import ReportMapping


def bounded_rises(
    box: Box, method: Method, mapping: ReportMapping | None, quantities: list[str], edges: Ints
) -> Floats:
    """(quantities, weeks, 2): the least and greatest rise between neighbouring days of `edges`.

    A rise is negative where the model's total can fall, as confirmed cases do if α₂ is above α₁.
    NaN where the guarantee has ended.
    """
    return np.moveaxis(enclose_rises(box, method, mapping, quantities, edges), 0, -1)
