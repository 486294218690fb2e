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
    SOURCE,
    TARGET,
    IntervalModel,
)
from bayes_seir.bounds.kernels.predictor import FORCE, GAIN, LOSS, SHARE, START, widen
from bayes_seir.bounds.kernels.simd import add, broadcast, load, pick, store
from bayes_seir.bounds.rounding import SLACK, TINY, TOTAL_TOLERANCE
from bayes_seir.compiling import inlined, kernel

# Rows of the work array: p₀ = w, p₁ and p₂; H of each; each channel's net weight; ρ; and ρG.
_CHANGE, _NET, _MISS, _FED = 3, 6, 7, 8
WORK_ROWS = 9

# A bound with a greater weight is dropped, before anything can overflow.
_HUGE = 1e100


@inlined(_nrt=False)
def _up(value: Any) -> Any:
    """A summand, raised by more than all the rounding that it has met and will meet."""
    return value + SLACK * abs(value)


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
    mixes: Floats, choices: Floats, work: Floats, greatest: Floats,
) -> None:  # fmt: skip
    """Write to `greatest` (blocks) the most that each Σₘ `seeds[m]` · x(`marks[m]`) can be.

    `marks` are rising step numbers. `choices` (blocks, steps, channels + groups) gets each
    channel's net weight and the best corner of each group, and `work[block, 0]` the last weights.
    """
    channels, terms, groups, one = model.channels, model.terms, model.groups, model.one
    stages = 3 if model.continuous else 1
    for b in range(len(seeds)):
        for j in range(seeds.shape[2]):
            store(work, (b, 0, j), 0.0)
        mark = len(marks) - 1
        for edge in range(marks[mark], -1, -1):
            if mark >= 0 and marks[mark] == edge:
                for j in range(seeds.shape[2]):
                    store(work, (b, 0, j), _up(load(work, (b, 0, j)) + load(seeds, (b, mark, j))))
                mark -= 1
            n = edge - 1
            if n < 0:
                break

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
                        net = _up(net * share)
                    store(work, (b, _NET, c), net)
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
                    add(work, (b, h, terms[groups[g, 0], COLUMN]), best)
                    store(choices, (b, n, len(channels) + g), where)
                for j in range(one + 1 if p + 1 < stages else 0):
                    ahead = load(work, (b, 0, j)) + load(work, (b, h, j)) * (0.5 + 0.5 * p)
                    store(work, (b, p + 1, j), ahead)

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

        least = broadcast(np.inf)
        for shifted in range(2):
            # The compartments add up to N, so the first one's weight may be moved onto N.
            shift = load(work, (b, 0, 0)) * shifted
            moved = shift * (model.total if shifted else 0.0)
            value = _up(load(work, (b, 0, one))) + _up(moved) + TOTAL_TOLERANCE * abs(moved) + TINY
            for j in range(one):
                weight = load(work, (b, 0, j)) - shift
                value += _up(weight * pick(weight, states[0, START, j, 1], states[0, START, j, 0]))
            least = pick(least - value, value, least)
        store(greatest, (b,), least)
