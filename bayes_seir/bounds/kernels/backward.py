"""Linear bounds, carried back in time to the initial box. docs/bounds.md has the proofs.

A bound is a weight w for each column, the constant's included. It claims that its target is at most
w · x, where x is the state after so many steps. Arrays hold bounds in blocks of `WIDTH`, with the
block first and the lane last. Nothing here may use fastmath.
"""

from typing import Any

import numpy as np

from bayes_seir.arrays import Floats, Ints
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
from bayes_seir.bounds.kernels.predictor import DURING, FORCE, GAIN, LOSS, SHARE, WANTED, widen
from bayes_seir.bounds.kernels.simd import add, broadcast, load, pick, store
from bayes_seir.bounds.rounding import LONG_SLACK, SLACK, TINY
from bayes_seir.compiling import inlined, kernel

# Rows of the work array: p₀ = w, p₁ and p₂; H of each; each channel's weight on P, and its sum over
# the stages; ρ; ρG; and for each corner, what holding the parameters there adds to the bound.
_CHANGE, _NET, _NETS, _MISS, _FED, _HELD = 3, 6, 7, 8, 9, 10
WORK_ROWS = 11

# A bound with a greater weight is dropped, before anything can overflow.
_HUGE = 1e100


@inlined(_nrt=False)
def _up(value: Any) -> Any:
    """A summand, raised by more than all the rounding that it has met and will meet."""
    return value + SLACK * abs(value)


@inlined(_nrt=False)
def _far_up(value: Any) -> Any:
    """The same, for a summand in a sum over all terms."""
    return value + LONG_SLACK * abs(value)


@inlined(_nrt=False)
def plane(net: Any, mix: Any, flows: Floats, n: int, c: int) -> tuple[Any, Any, Any]:
    """(y, λ, k) with net × amount ≤ net × (yP + λs − kC), for a channel with a carrier s.

    McCormick's two planes on that side are mixed in the proportion `mix`, any number in [0, 1].
    """
    least, most = flows[n, SHARE, c, 0], flows[n, SHARE, c, 1]
    weak, strong = flows[n, FORCE, c, 0], flows[n, FORCE, c, 1]
    first, second = (1 - mix) * pick(net, most, least), mix * pick(net, least, most)
    return first + second, (1 - mix) * weak + mix * strong, first * weak + second * strong


@kernel(_nrt=False)
def carry_back(
    model: IntervalModel, states: Floats, flows: Floats, seeds: Floats, marks: Ints,
    mixes: Floats, choices: Floats, work: Floats,
) -> None:  # fmt: skip
    """Write to `work[block, 0]` weights w with Σₘ `seeds[m]` · x(`marks[m]`) ≤ w · x(0).

    `marks` are rising step numbers. `choices` (blocks, steps, …) gets each channel's net
    weight, then each one's weight on P, then the best corner of each group.
    """
    channels, terms, groups, one = model.channels, model.terms, model.groups, model.one
    stages, held = 3 if model.continuous else 1, model.corners.shape[1]
    for b in range(len(seeds)):
        for j in range(seeds.shape[2]):
            store(work, (b, 0, j), 0.0)
        for corner in range(held):
            store(work, (b, _HELD, corner), 0.0)
        mark = len(marks) - 1
        for edge in range(marks[mark], -1, -1):
            if mark >= 0 and marks[mark] == edge:
                for j in range(seeds.shape[2]):
                    store(work, (b, 0, j), _up(load(work, (b, 0, j)) + load(seeds, (b, mark, j))))
                mark -= 1
            n = edge - 1
            if n < 0:
                break

            granted = broadcast(0.0)
            for p in range(stages):
                # H(p), for which p · (the change of x) ≤ H(p) · x.
                h = _CHANGE + p
                for j in range(one + 1):
                    store(work, (b, h, j), TINY)
                for c in range(len(channels)):
                    moved = load(work, (b, p, channels[c, TARGET]))
                    moved -= load(work, (b, p, channels[c, SOURCE]))
                    net = _up(moved) + _up(load(work, (b, 0, channels[c, COUNTER])))
                    store(choices, (b, n, c), net)
                    if channels[c, CARRIER] >= 0:
                        share, force, offset = plane(net, load(mixes, (b, n, c)), flows, n, c)
                        spared = _up(0 - net * offset)
                        add(work, (b, h, channels[c, CARRIER]), _up(net * force))
                        add(work, (b, h, one), spared)
                        add(
                            work,
                            (b, h, model.crowding),
                            spared * (channels[c, CROWDED] * model.eta),
                        )
                        net = _up(net * share) + _up(load(work, (b, 0, channels[c, HAZARD])))
                    elif channels[c, RATIONED]:
                        net = _up(net * pick(net, flows[n, SHARE, c, 1], flows[n, SHARE, c, 0]))
                    store(work, (b, _NET, c), net)
                    store(choices, (b, n, len(channels) + c), net)
                    if held:
                        before = load(work, (b, _NETS, c)) if p else broadcast(0.0)
                        store(work, (b, _NETS, c), before + _up(net))
                for g in range(len(groups)):
                    best, where, slot = broadcast(-np.inf), broadcast(0.0), groups[g, 3]
                    for corner in range(groups[g, 2]):
                        value = broadcast(0.0)
                        for t in range(groups[g, 0], groups[g, 1]):
                            net = load(work, (b, _NET, terms[t, CHANNEL]))
                            value += net * pick(
                                net, model.slots[n, slot, 1], model.slots[n, slot, 0]
                            )
                            slot += 1
                        best, where = (
                            pick(best - value, best, value),
                            pick(best - value, where, corner),
                        )
                    column = terms[groups[g, 0], COLUMN]
                    add(work, (b, h, column), _up(best))
                    store(choices, (b, n, 2 * len(channels) + g), where)
                    if held:
                        granted += _far_up(0 - best * states[n, DURING, column, 0])
                for j in range(one + 1 if p + 1 < stages else 0):
                    ahead = load(work, (b, 0, j)) + load(work, (b, h, j)) * (0.5 + 0.5 * p)
                    store(work, (b, p + 1, j), ahead)

            # H granted each group its best corner. At a fixed one, so much less is due.
            row = min(n, len(model.corners) - 1)
            for corner in range(held):
                due = granted + TINY
                for t in range(len(terms)):
                    net = load(work, (b, _NETS, terms[t, CHANNEL]))
                    k = pick(
                        net, model.corners[row, corner, t, 1], model.corners[row, corner, t, 0]
                    )
                    due += _far_up(net * k * states[n, DURING, terms[t, COLUMN], 0])
                total = load(work, (b, _HELD, corner)) + _up(due * (1 / stages))
                store(work, (b, _HELD, corner), _up(total))

            for j in range(one + 1):
                change = load(work, (b, _CHANGE + stages - 1, j))
                weight = load(work, (b, stages - 1, j))
                if model.continuous:
                    # The midpoint rule's defect acts on x, which stays above `kept` of its start.
                    half = load(work, (b, 1, j))
                    defect = (change - 2 * (weight - half)) * (1 / 3)
                    error = SLACK * (abs(half) + abs(weight) + abs(change)) + TINY
                    miss = pick(defect, defect, 0.0) * (1 + SLACK) + error
                    kept = widen(1 - widen(states[n, LOSS, j, 1], 1), 0)
                    kept = 0.0 if states[n, WANTED, j, 1] else kept
                    store(work, (b, _MISS, j), miss)
                    change = miss + pick(defect, 0.0, defect) * kept
                weight = _up(weight) + change
                store(work, (b, 0, j), pick(_HUGE - abs(weight), weight, np.nan))
            if model.continuous:
                # x stays below its start plus its inflow, which is bounded in the same way.
                for j in range(one + 1):
                    store(work, (b, _FED, j), 0.0)
                for t in range(len(terms)):
                    c = terms[t, CHANNEL]
                    share = flows[n, SHARE, c, 1] if channels[c, CARRIER] >= 0 else 1.0
                    miss = load(work, (b, _MISS, channels[c, TARGET]))
                    miss *= widen(share * model.coefficients[n, t, 1], 1)
                    add(work, (b, _FED, terms[t, COLUMN]), miss)
                for j in range(one + 1):
                    fed = _up(load(work, (b, _FED, j)))
                    add(work, (b, 0, j), fed)
                    add(work, (b, 0, one), fed * states[n, GAIN, j, 1])

        if held:
            # The worst corner counts, and one that is NaN saves nothing.
            saved = broadcast(np.inf)
            for corner in range(held):
                own = 0 - load(work, (b, _HELD, corner))
                own = pick(own, pick(_HUGE - own, own, 0.0), 0.0)
                saved = pick(saved - own, own, saved)
            store(work, (b, 0, one), _up(load(work, (b, 0, one)) - saved))
