"""What the kernels read in place of a model.

The columns of a state are the compartments, the constant 1, the totals of counted flows, the
hazards, and a last one for "nowhere", whose weight is always 0. A **channel** carries P = Σ k ×
column over its **terms**, or, if it has a carrier s, s × P / C, where the crowd C is 1 or 1 + ηZ.
A **rationed** one carries P only while its source has people. The **hazard** of a carrier with no
inflow is the running total of the P that act on it. A **group** is the terms of one column whose
coefficients k share parameters, and has a **slot** for each term at each corner of those.
"""

from typing import NamedTuple

from bayes_seir.arrays import Floats, Ints

SOURCE, TARGET, COUNTER, CARRIER, CROWDED, HAZARD, RATIONED = range(7)
"""The entries of a channel. Its carrier is −1 if it has none."""

CHANNEL, COLUMN = range(2)
"""The entries of a term."""


class IntervalModel(NamedTuple):
    """All that a kernel reads of a box. Time is in steps, and the last axes are (lower, upper).

    Attributes:
        groups: The first term, the one after the last, the number of corners, and the first slot.
        slots, coefficients: (steps, slots, 2), and over all corners (steps, terms, 2).
        corners: (steps or 1, corners, terms, 2): the coefficients at each corner of some atoms that
            are constant in time. There are no corners unless the box's parameters are constant.
        drains: (steps, columns, 2): the share that a column loses at rates with no compartment.
        births: (steps, 2): at most so many a step, and so many more for each person.
        one, crowding: The columns of the constant and of Z.
    """

    channels: Ints
    terms: Ints
    groups: Ints
    slots: Floats
    coefficients: Floats
    corners: Floats
    drains: Floats
    births: Floats
    one: int
    crowding: int
    eta: float
    continuous: bool

    def during(self, first: int, last: int) -> "IntervalModel":
        """The steps from `first` up to `last`, with no use made of constant parameters."""
        timed = ("slots", "coefficients", "drains", "births")
        own = {name: getattr(self, name)[first:last] for name in timed}
        return self._replace(**own, corners=self.corners[:1, :0])

    @property
    def size(self) -> int:
        """About how many operations carry a bound back by one stage."""
        return self.slots.shape[1] + len(self.channels) + self.drains.shape[1]
