"""The most that a linear bound can be over the states from which a flowpipe starts.

Those states lie in a box, and keep to a · x ≤ 0 for each row a of `faces`. Only `maximise` carries
a proof, which is in docs/bounds.md: the simplex method merely suggests multipliers. Nothing here
may use fastmath.
"""

from typing import NamedTuple

import numpy as np

from bayes_seir.arrays import Floats, Ints
from bayes_seir.bounds.rounding import SLACK, TINY
from bayes_seir.compiling import inlined, kernel

_NEGLIGIBLE, _LEAST_PIVOT, _PIVOTS_A_COLUMN = 1e-13, 1e-11, 5


class Polytope(NamedTuple):
    """`box` is (columns, 2), and `faces` (faces, columns).

    Attributes:
        normals, offsets: The faces, then the box's upper and lower sides, as z · normal ≤ offset,
            where z is the place in the box from 0 to 1. `normals` is (columns, rows).
        scales: What each face was divided by.
    """

    box: Floats
    faces: Floats
    normals: Floats
    offsets: Floats
    scales: Floats


class Vertices(NamedTuple):
    """Where the simplex method last stood for each target, and so where it starts next.

    Attributes:
        active: (targets, columns): the rows that hold with equality; −1 before the first use.
        edges: (targets, columns, columns): the direction in which z crosses each active row, and
            keeps to the others.
        gaps: (targets, rows): offset − z · normal.
    """

    active: Ints
    edges: Floats
    gaps: Floats


def polytope(box: Floats, faces: Floats) -> Polytope:
    units, spans = np.eye(len(box)), faces * (box[:, 1] - box[:, 0])
    scales = np.abs(spans).sum(axis=1) + TINY
    normals = np.vstack([spans / scales[:, None], units, -units]).T.copy()
    offsets = np.concatenate([-faces @ box[:, 0] / scales, np.ones(len(box)), np.zeros(len(box))])
    return Polytope(box.copy(), faces.copy(), normals, offsets, scales)


def vertices(start: Polytope, targets: int) -> Vertices:
    columns, rows = start.normals.shape
    shape = targets, columns
    return Vertices(np.full(shape, -1), np.zeros((*shape, columns)), np.empty((targets, rows)))


@kernel
def maximise(
    start: Polytope, known: Vertices, weights: Floats, greatest: Floats, corners: Floats
) -> None:
    """Write to `greatest` (blocks, lanes) an upper bound on each `weights[block, 0]` · x.

    For any multipliers y ≥ 0 that is at most (w − Σ y a) · x, which is greatest at a corner of the
    box. `corners` (blocks, columns, lanes) gets the state at which w · x seems greatest.
    """
    box, faces, count = start.box, start.faces, len(start.box)
    slopes, multipliers, reduced = np.empty(count), np.empty(count), np.empty(count)
    along, rates = np.empty(count), np.empty(len(start.offsets))
    for target in range(len(known.active)):
        b, lane = divmod(target, greatest.shape[1])
        for j in range(count):
            slopes[j] = weights[b, 0, j, lane] * (box[j, 1] - box[j, 0])
        _simplex(start, known, target, slopes, multipliers, along, rates)

        for j in range(count):
            reduced[j] = _up(weights[b, 0, j, lane])
        for k in range(count):
            face = known.active[target, k]
            if face < len(faces) and multipliers[k] > 0:
                y = multipliers[k] / start.scales[face]
                for j in range(count):
                    reduced[j] += _up(-y * faces[face, j])
        with_faces = without = TINY
        for j in range(count):
            weight = weights[b, 0, j, lane]
            without += _up(weight * box[j, 1 if weight > 0 else 0])
            with_faces += _up(reduced[j] * box[j, 1 if reduced[j] > 0 else 0])
            place = known.gaps[target, len(faces) + count + j]
            corners[b, j, lane] = box[j, 0] + place * (box[j, 1] - box[j, 0])
        greatest[b, lane] = with_faces if -np.inf < with_faces < without else without


@inlined(_nrt=False)
def _up(value: float) -> float:
    return value + SLACK * abs(value)


@inlined(_nrt=False)
def _simplex(
    start: Polytope, known: Vertices, t: int, slopes: Floats,
    multipliers: Floats, along: Floats, rates: Floats,
) -> None:  # fmt: skip
    """Move target t to the vertex at which `slopes` · z is greatest, and give its `multipliers`.

    The first target starts from the box's best corner, and dual pivots bring it inside. Each other
    starts where the one before it ended, and primal pivots take it uphill.
    """
    normals, count, faces = start.normals, len(slopes), len(start.faces)
    active, edges, gaps = known.active, known.edges, known.gaps
    cold = active[t, 0] < 0 and t == 0
    if cold:
        for r in range(len(rates)):
            gaps[t, r] = start.offsets[r]
        for j in range(count):
            rising = slopes[j] > 0
            active[t, j], edges[t, j, j] = (faces + j, 1.0) if rising else (faces + count + j, -1.0)
            for r in range(len(rates) if rising else 0):
                gaps[t, r] -= normals[j, r]
    elif active[t, 0] < 0:
        for r in range(len(rates)):
            gaps[t, r] = gaps[t - 1, r]
        for k in range(count):
            active[t, k] = active[t - 1, k]
            for j in range(count):
                edges[t, k, j] = edges[t - 1, k, j]
    size = 0.0
    for k in range(count):
        multiplier = 0.0
        for j in range(count):
            multiplier += slopes[j] * edges[t, k, j]
        multipliers[k] = multiplier
        size += abs(slopes[k])

    for _ in range(_PIVOTS_A_COLUMN * count):
        entering, leaving = -1, -1
        if cold:
            entering = _least(gaps[t], -_NEGLIGIBLE)
            cold = entering >= 0
        if cold:
            _rates_along_edges(normals, entering, edges[t], along)
            leaving = _first_to_vanish(multipliers, along)
        else:
            leaving = _least(multipliers, -_NEGLIGIBLE * size)
        if leaving < 0:
            return
        for r in range(len(rates)):
            rates[r] = 0.0
        for j in range(count):
            edge = edges[t, leaving, j]
            for r in range(len(rates) if edge else 0):
                rates[r] -= edge * normals[j, r]
        if not cold:
            for k in range(count):
                rates[active[t, k]] = -1.0 if k == leaving else 0.0
            entering = _first_to_vanish(gaps[t], rates)
            if entering < 0:
                return
            _rates_along_edges(normals, entering, edges[t], along)

        distance, step = gaps[t, entering] / rates[entering], multipliers[leaving] / along[leaving]
        for r in range(len(rates)):
            gaps[t, r] -= distance * rates[r]
        for j in range(count):
            edges[t, leaving, j] /= along[leaving]
        for k in range(count):
            slope = along[k]
            if k != leaving and slope:
                multipliers[k] -= step * slope
                for j in range(count):
                    edges[t, k, j] -= slope * edges[t, leaving, j]
        multipliers[leaving], active[t, leaving] = step, entering


@inlined(_nrt=False)
def _least(values: Floats, below: float) -> int:
    found = -1
    for k in range(len(values)):
        if values[k] < below:
            found, below = k, values[k]
    return found


@inlined(_nrt=False)
def _first_to_vanish(values: Floats, rates: Floats) -> int:
    """The ratio test. A hair is added to each value, so that ties go to the greatest pivot."""
    found, soonest = -1, np.inf
    for k in range(len(values)):
        if rates[k] > _LEAST_PIVOT:
            value = max(values[k], 0.0) + 1e-15
            if value < soonest * rates[k]:
                found, soonest = k, value / rates[k]
    return found


@inlined(_nrt=False)
def _rates_along_edges(normals: Floats, row: int, edges: Floats, along: Floats) -> None:
    for k in range(len(along)):
        along[k] = 0.0
    for j in range(len(along)):
        entry = normals[j, row]
        for k in range(len(along) if entry else 0):
            along[k] += entry * edges[k, j]
