"""What the kernels read in place of a model.

The columns of a state are the compartments, the constant 1, the totals of counted flows, and a
last one for "nowhere", whose weight is always 0. A **channel** carries P = Σ k × column over its
**terms**, or, if it has a carrier s, s × P / C, where the crowd C is 1 or 1 + ηZ. A **group** is
the terms of one column whose coefficients k share parameters, and has a **slot** for each term at
each corner of those.
"""

from typing import NamedTuple

from bayes_seir.arrays import Floats, Ints

SOURCE, TARGET, COUNTER, CARRIER, CROWDED = range(5)
"""The entries of a channel. Its carrier is −1 if it has none."""

CHANNEL, COLUMN = range(2)
"""The entries of a term."""


class IntervalModel(NamedTuple):
    """All that a kernel reads of a box. Time is in steps, and the last axes are (lower, upper).

    Attributes:
        groups: The first term, the one after the last, the number of corners, and the first slot.
        slots, coefficients: (steps, slots, 2), and over all corners (steps, terms, 2).
        drains: (steps, columns, 2): the share that a column loses to channels with no carrier.
        births: (steps, 2): at most so many a step, and so many more for each person.
        one, crowding: The columns of the constant and of Z.
        total: What the first state adds up to; NaN if that is not known.
    """

    channels: Ints
    terms: Ints
    groups: Ints
    slots: Floats
    coefficients: Floats
    drains: Floats
    births: Floats
    one: int
    crowding: int
    eta: float
    total: float
    continuous: bool
