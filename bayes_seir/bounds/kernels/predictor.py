"""The interval predictor of Efimov and Ushirobira, for any network and rounded outward.

In continuous time it gives the ranges during each step. docs/bounds.md has the proofs. The last
axis of every array is (lower, upper). Nothing here may use fastmath.
"""

import numpy as np

from bayes_seir.arrays import Floats
from bayes_seir.bounds.kernels.layout import (
    CARRIER,
    CHANNEL,
    COLUMN,
    COUNTER,
    CROWDED,
    HAZARD,
    RATIONED,
    SOURCE,
    TARGET,
    IntervalModel,
)
from bayes_seir.bounds.rounding import SLACK, TINY
from bayes_seir.compiling import inlined, kernel

START, DURING, LOSS, GAIN, WANTED = range(5)
"""`states[n, kind, column]`: at the start of step n, and over it; the share lost; the inflow; and
what rationed channels would take."""

PRESSURE, FORCE, SHARE, AMOUNT = range(4)
"""`flows[n, kind, channel]` over step n: P, λ = P / C, y = s / C, and what the channel carries.
The y of a rationed channel is the share of P that it carries."""

_ROUNDS, _SETTLED = 64, 1e-4


@inlined(_nrt=False)
def widen(value: float, side: int) -> float:
    """A bound below (side 0) or above (side 1) a computed sum of non-negative products."""
    lower = value * (1 - SLACK) - TINY
    return value * (1 + SLACK) + TINY if side else (lower if lower > 0 else 0.0)


@inlined(_nrt=False)
def inner(a: float, b: float, side: int) -> float:
    """The narrower of two bounds on that side; `a` if `b` is NaN."""
    return b if (b < a if side else b > a) else a


@inlined(_nrt=False)
def _less(value: float, taken: float, side: int) -> float:
    """A bound on that side of `value` − `taken`, which stops at 0."""
    if not taken:
        return value
    return 0.0 if value <= taken else widen(value - taken, side)


@inlined(_nrt=False)
def _ration(model: IntervalModel, states: Floats, flows: Floats, n: int, c: int) -> bool:
    """Narrow the share of P that the rationed channel c carries. Say whether that moved it much."""
    j, least, most = model.channels[c, SOURCE], flows[n, SHARE, c, 0], flows[n, SHARE, c, 1]
    kept = widen((1 - widen(states[n, LOSS, j, 1], 1)) * states[n, START, j, 0], 0)
    if kept > widen(states[n, WANTED, j, 1], 1):
        flows[n, SHARE, c, 0] = 1.0
    supply = states[n, START, j, 1]
    if model.continuous:
        # A source that starts empty, and gains less than is wanted, passes on only its inflow.
        gain = widen(states[n, GAIN, j, 1], 1)
        supply = gain if not supply and gain < widen(states[n, WANTED, j, 0], 0) else np.inf
    flows[n, SHARE, c, 1] = inner(most, widen(supply / flows[n, PRESSURE, c, 0], 1), 1)
    return flows[n, SHARE, c, 0] > least or flows[n, SHARE, c, 1] < most * (1 - _SETTLED)


@kernel(_nrt=False)
def advance(
    model: IntervalModel, states: Floats, flows: Floats, totals: Floats, first: int, last: int
) -> None:
    """From the ranges at the start of step `first`, fill in all up to the start of step `last`.

    A range for the force that is already there is kept where it is narrower. `totals` are upper
    bounds on the sum of the compartments, at the start of each step and during the one before.
    """
    channels, terms, coefficients, one = model.channels, model.terms, model.coefficients, model.one
    columns = states.shape[2] - 1
    for n in range(first, last):
        total, born, bred = totals[n], model.births[n, 0], model.births[n, 1]
        if born + bred > 0:
            present = 0.0
            for j in range(one):
                present += states[n, START, j, 1]
            total = inner(total, widen(present, 1), 1)
            total = (total + born) / (1 - bred) if model.continuous else total * (1 + bred) + born
            total = widen(total, 1)
        totals[n + 1] = total
        for j in range(columns):
            # In continuous time these begin as all that is possible, and each round narrows them.
            loose = model.continuous and j < one
            states[n, DURING, j, 0] = 0.0 if loose else states[n, START, j, 0]
            states[n, DURING, j, 1] = total if loose else states[n, START, j, 1]
        for c in range(len(channels)):
            if channels[c, RATIONED]:
                flows[n, SHARE, c, 0], flows[n, SHARE, c, 1] = 0.0, 1.0

        for _ in range(_ROUNDS):
            settled = True
            for side in range(2):
                for j in range(columns):
                    states[n, LOSS, j, side], states[n, GAIN, j, side] = model.drains[n, j, side], 0
                    states[n, WANTED, j, side] = 0
                for c in range(len(channels)):
                    flows[n, PRESSURE, c, side] = 0
                for t in range(len(terms)):
                    part = coefficients[n, t, side] * states[n, DURING, terms[t, COLUMN], side]
                    flows[n, PRESSURE, terms[t, CHANNEL], side] += part
                for c in range(len(channels)):
                    amount, carrier = flows[n, PRESSURE, c, side], channels[c, CARRIER]
                    if carrier >= 0:
                        crowding = states[n, DURING, model.crowding, 1 - side]
                        crowd = 1 + channels[c, CROWDED] * model.eta * crowding
                        force = inner(flows[n, FORCE, c, side], widen(amount / crowd, side), side)
                        carried = states[n, DURING, carrier, side]
                        flows[n, FORCE, c, side], amount = force, force * carried
                        flows[n, SHARE, c, side] = widen(carried / crowd, side)
                        states[n, LOSS, channels[c, SOURCE], side] += force
                        states[n, GAIN, channels[c, HAZARD], side] += flows[n, PRESSURE, c, side]
                    elif channels[c, RATIONED]:
                        states[n, WANTED, channels[c, SOURCE], side] += amount
                        amount *= flows[n, SHARE, c, side]
                    flows[n, AMOUNT, c, side] = amount = widen(amount, side) if amount else 0.0
                    states[n, GAIN, channels[c, TARGET], side] += amount
                    states[n, GAIN, channels[c, COUNTER], side] += amount

            for j in range(columns):
                for side in range(2):
                    now = end = states[n, START, j, side]
                    gain, loss = states[n, GAIN, j, side], states[n, LOSS, j, 1 - side]
                    # What nothing can enter or leave keeps its interval, free of rounding.
                    if states[n, GAIN, j, 1] + states[n, LOSS, j, 1] > 0:
                        loss = widen(loss, 1 - side)
                        end = widen((1 - loss if loss < 1 else 0.0) * now + gain, side)
                        if model.continuous and not (side or loss < 1):
                            end = 0.0
                    wanted = states[n, WANTED, j, 1 - side]
                    wanted = widen(wanted, 1 - side) if wanted else 0.0
                    if model.continuous:
                        old = states[n, DURING, j, side]
                        new = _less(inner(end, now, 1 - side), 0.0 if side else wanted, side)
                        new = states[n, DURING, j, side] = inner(old, new, side) if j < one else new
                        settled = settled and abs(new - old) <= _SETTLED * new
                        if end != now:
                            end = inner(end, widen((now + gain) / (1 + loss), side), 1 - side)
                        end = _less(end, widen(wanted / (1 + loss), 0) if side else wanted, side)
                    elif wanted:
                        left = widen((1 - loss if loss < 1 else 0.0) * now, side)
                        end = _less(left, wanted, side) + gain
                        end = widen(end, side) if end else 0.0
                    states[n + 1, START, j, side] = inner(total if j < one else np.inf, end, 1)
            for c in range(len(channels)):
                if channels[c, RATIONED]:
                    settled &= not _ration(model, states, flows, n, c)
            if settled:
                break
