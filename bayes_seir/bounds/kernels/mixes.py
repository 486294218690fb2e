"""Tuning the mixtures of planes. Every mixture is valid, so nothing here needs a proof."""

from typing import Any

from bayes_seir.arrays import Floats
from bayes_seir.bounds.kernels.backward import plane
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
from bayes_seir.bounds.kernels.predictor import FORCE, SHARE
from bayes_seir.bounds.kernels.simd import add, load, pick, store
from bayes_seir.bounds.rounding import TINY
from bayes_seir.compiling import inlined, kernel

# Rows of the work array.
_STATE, _MIDDLE, _NEXT, _CHOSEN, _PRESSURE = range(5)
WORK_ROWS = 5

_SLOWEST, _FASTEST = 0.25, 4.0


@inlined(_nrt=False)
def _unit(value: Any) -> Any:
    """The nearest number in [0, 1]; 0 for NaN."""
    return pick(value, pick(1 - value, value, 1.0), 0.0)


@kernel(_nrt=False)
def improve_mixes(
    model: IntervalModel, flows: Floats, last: int,
    mixes: Floats, paces: Floats, choices: Floats, corners: Floats, work: Floats,
) -> None:  # fmt: skip
    """Follow the worst cases that `carry_back` found, and move their `corners` to step `last`.

    Each mix shifts toward the plane that is nearer to the true amount on the way. Its pace has the
    sign of its last shift, grows while that stays the same, and halves when it turns.
    """
    channels, terms, groups = model.channels, model.terms, model.groups
    stages = 2 if model.continuous else 1
    for b in range(len(mixes)):
        for j in range(corners.shape[1]):
            store(work, (_STATE, j), load(corners, (b, j)))
        for n in range(last):
            for g in range(len(groups)):
                best, slot = load(choices, (b, n, 2 * len(channels) + g)), groups[g, 3]
                for corner in range(groups[g, 2]):
                    for t in range(groups[g, 0], groups[g, 1]):
                        net = load(choices, (b, n, len(channels) + terms[t, CHANNEL]))
                        k = pick(net, model.slots[n, slot, 1], model.slots[n, slot, 0])
                        store(work, (_CHOSEN, t), pick(corner - best, load(work, (_CHOSEN, t)), k))
                        slot += 1
            for stage in range(stages):
                final = stage == stages - 1
                for c in range(len(channels)):
                    store(work, (_PRESSURE, c), 0.0)
                for t in range(len(terms)):
                    part = load(work, (_CHOSEN, t)) * load(work, (stage, terms[t, COLUMN]))
                    add(work, (_PRESSURE, terms[t, CHANNEL]), part)
                for j in range(corners.shape[1]):
                    store(work, (_NEXT, j), load(work, (_STATE, j)))
                for c in range(len(channels)):
                    amount = pressure = load(work, (_PRESSURE, c))
                    if channels[c, CARRIER] >= 0:
                        net, mix = load(choices, (b, n, c)), load(mixes, (b, n, c))
                        share, force, offset = plane(net, mix, flows, n, c)
                        carried = load(work, (stage, channels[c, CARRIER]))
                        crowd = 1 + channels[c, CROWDED] * model.eta * load(
                            work, (stage, model.crowding)
                        )
                        amount = share * pressure + force * carried - offset * crowd
                        if final:
                            least, weak = flows[n, SHARE, c, 0], flows[n, FORCE, c, 0]
                            per_share = 1 / (flows[n, SHARE, c, 1] - least + TINY)
                            per_force = 1 / (flows[n, FORCE, c, 1] - weak + TINY)
                            per_head = 1 / crowd
                            across = _unit((carried * per_head - least) * per_share)
                            along = _unit((pressure * per_head - weak) * per_force)
                            lean = along - pick(net, across, 1 - across)
                            pace = load(paces, (b, n, c))
                            pace = abs(pace) * pick(pace * lean, 1.5, 0.5)
                            pace = pick(
                                pace - _FASTEST, _FASTEST, pick(pace - _SLOWEST, pace, _SLOWEST)
                            )
                            store(paces, (b, n, c), pick(lean, pace, 0 - pace))
                            store(mixes, (b, n, c), _unit(mix + pace * lean))
                    elif channels[c, RATIONED]:
                        net = load(choices, (b, n, c))
                        amount *= pick(net, flows[n, SHARE, c, 1], flows[n, SHARE, c, 0])
                    add(work, (_NEXT, channels[c, HAZARD]), pressure)
                    amount *= 1.0 if final else 0.5
                    add(work, (_NEXT, channels[c, TARGET]), amount)
                    add(work, (_NEXT, channels[c, COUNTER]), amount)
                    add(work, (_NEXT, channels[c, SOURCE]), 0 - amount)
                for j in range(corners.shape[1]):
                    store(work, (_STATE if final else _MIDDLE, j), load(work, (_NEXT, j)))
        for j in range(corners.shape[1] - 1):
            store(corners, (b, j), load(work, (_STATE, j)))
