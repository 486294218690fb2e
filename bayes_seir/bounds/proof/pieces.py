"""Constant parameters: the box is cut into pieces until its bounds are near courses that occur.

The pieces always cover the box, and each is enclosed as any box is. So the choice of cuts, and the
courses that guide it, need no proof.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayes_seir.arrays import Floats, Ints
from bayes_seir.bounds.box import Box
from bayes_seir.bounds.boxes.intervals import Interval
from bayes_seir.bounds.inner import inner_hull
from bayes_seir.bounds.kernels.predictor import START
from bayes_seir.bounds.kernels.simd import WIDTH
from bayes_seir.bounds.proof.flowpipe import Flowpipe
from bayes_seir.bounds.rounding import union
from bayes_seir.errors import InputError

TOLERANCE = 0.09
"""How far a bound may lie beyond the courses found, as a share of their highest peak."""

# The budget: so many pieces, or so many operations on blocks of bounds, whichever comes first.
_MOST_PIECES, _MOST_WORK = 256, 4e8
_CHECKPOINTS, _HALVINGS = 24, 2

_SPARSE_STOPS, _FEW_DAYS = 6, 60


@dataclass(frozen=True, eq=False)
class _Piece:
    """`excess` (days + 1,) is how far its bounds lie beyond the courses found."""

    box: Box
    pipes: list[Flowpipe]
    excess: Floats

    def stops(self, edges: Ints, last: int) -> Ints:
        """The steps at which to narrow its parts: every other day that is far off, and a few.

        They include the worst day, which is often one that its own stops passed over.
        """
        days, far_off = np.arange(len(edges)), self.excess > TOLERANCE
        due = (days - self.excess.argmax()) % np.where(far_off, 2, _SPARSE_STOPS) == 0
        # No later stop can narrow an earlier day, so after the last such day its own ranges do.
        due &= days <= days[far_off][-1] + 1
        return np.unique([0, *edges[due | (len(edges) <= _FEW_DAYS)], edges[-1], last])


def cut_into_pieces(
    box: Box, pipes: list[Flowpipe], edges: Ints, flowpipe: Callable[[Box, list[str]], Flowpipe]
) -> tuple[list[Flowpipe], dict[str, Any]]:
    """Flowpipes that hold what `pipes` do on the days between `edges`, and what they achieve.

    `flowpipe` starts that of a piece, given its intervals in the order in which they matter.
    """
    watched, days = box.form.infectious, len(edges) - 1
    columns = [box.system.compartments.index(name) for name in watched]
    hull = inner_hull(box, days, quantities=watched, checkpoints=_CHECKPOINTS)
    lowest, highest = (np.array([*side.values()]) for side in (hull.lower, hull.upper))
    peaks = np.maximum(highest.max(axis=1, keepdims=True), 1)

    def piece(part: Box, own: list[Flowpipe]) -> _Piece:
        lower, upper = union([x.states[edges, START][:, columns].T for x in own])
        return _Piece(part, own, (np.maximum(upper - highest, lowest - lower) / peaks).max(axis=0))

    effects = _effects(box, days, columns, peaks, int(np.diff(edges).max(initial=1)))
    order = sorted(effects, key=lambda name: -effects[name])
    pieces, enclosed, work = [piece(box, pipes)], 0, 0.0
    while effects and enclosed < _MOST_PIECES and work < _MOST_WORK:
        worst = max(pieces, key=lambda x: x.excess.max())
        if worst.excess.max() <= TOLERANCE:
            break
        parts, stops = [worst.box], worst.stops(edges, len(pipes[0].flows))
        for _ in range(_HALVINGS):
            parts = [half for part in parts for half in _halves(part, box, effects)]
        pieces.remove(worst)
        for part in parts:
            pipe = flowpipe(part, order)
            pipe.tighten(stops)
            pipe.narrow(worst.pipes)
            pieces.append(piece(part, [pipe]))
            work += stops.sum() * pipe.model.size * math.ceil(2 * len(pipe.columns) / WIDTH)
        enclosed += len(parts)
    achieved = {
        "pieces": len(pieces),
        "budget_used": float(max(enclosed / _MOST_PIECES, work / _MOST_WORK)),
        "compartments": list(watched),
        "tolerance": TOLERANCE,
        "excess": max(0.0, *(float(x.excess.max()) for x in pieces)),
    }
    return [pipe for x in pieces for pipe in x.pipes], achieved


def _intervals(box: Box) -> dict[str, Interval]:
    """Those that can be cut: of the flows' parameters, and of the first state."""
    ends = {name: box.parameters[name] for name in box.equations.parameters}
    return ends | dict(list(box.initial.items())[box.adds_up :])


def _effects(
    box: Box, days: int, columns: list[int], peaks: Floats, steps: int
) -> dict[str, float]:
    """For each interval that has any, the most that it alone moves the watched compartments."""
    ends = {name: pair for name, pair in _intervals(box).items() if pair[0] < pair[1]}
    system, trials = replace(box.system, equations=box.equations), np.arange(2 * len(ends))
    centre = dict(zip(box.initial, box.central_state, strict=True))
    values = {n: np.full(len(trials), np.mean(pair)) for n, pair in box.parameters.items()}
    values |= {name: np.full(len(trials), people) for name, people in centre.items()}
    for k, name in enumerate(ends):
        values[name][2 * k : 2 * k + 2] = ends[name]
    if not ends:
        return {}
    initial = np.column_stack([values[name] for name in box.initial])
    courses = system.simulate(values, initial, days, box.first_day, steps)[..., columns] / peaks.T
    moved = np.abs(courses[::2] - courses[1::2]).max(axis=(1, 2))
    return {name: effect for name, effect in zip(ends, moved, strict=True) if effect > 0}


def _halves(part: Box, whole: Box, effects: dict[str, float]) -> Iterator[Box]:
    """Cut where most effect is left."""
    now, first = _intervals(part), _intervals(whole)
    name = max(effects, key=lambda n: effects[n] * np.ptp(now[n]) / np.ptp(first[n]))
    lower, upper = now[name]
    field = "initial" if name in part.initial else "parameters"
    for half in ((lower, (lower + upper) / 2), ((lower + upper) / 2, upper)):
        try:
            changed: dict[str, Any] = {field: {**getattr(part, field), name: half}}
            yield replace(part, **changed)
        except InputError:
            # No state of this half adds up to N, which is all that a half can be refused for.
            continue
