"""Coordinates for a posterior that lies on a thin, curved sheet, as precise counts make it.

    x = mode + Σᵢ yᵢ × axisᵢ          yᵢ = mᵢ(y₁ … yᵢ₋₁) + exp(sᵢ(y₁ … yᵢ₋₁)) zᵢ

This is a triangular transport map (Parno and Marzouk, 2018). The axes are a Cholesky root of
Laplace's covariance, from the widest unknown to the narrowest, so each narrow one follows the sheet
as the wider ones move along it. Each mᵢ is a cubic, and each sᵢ is linear. They are fitted by
regression to a swarm of particles, which moves by Hamiltonian steps in the map as it improves.

NUTS moves in z, on the model's own density times the Jacobian, so a poor map slows it and leaves
the posterior as it is.
"""

from __future__ import annotations

import math
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np
from numba import carray
from scipy.linalg import cholesky, lapack, solve_triangular
from threadpoolctl import threadpool_limits

from bayes_seir.arrays import Floats, Ints
from bayes_seir.compiling import inlined, kernel
from bayes_seir.posterior.backend import compat
from bayes_seir.posterior.backend.compat import FATAL, NOT_FINITE, around, call
from bayes_seir.posterior.transforms.modes import LogDensity, Mode
from bayes_seir.progress import working

MOST_UNKNOWNS = 200
"""With more, the particles would be too few for the regressions."""

_PARTICLES, _ROUNDS, _LEAPFROGS = 1500, 20, 3

_PRODUCTS = 360
"""The terms of second and third degree, which go to the axes that bend the most."""

_POWER = 0.6
"""The particles follow this power of the density, so that they reach further than chains will."""

# The table has these whole numbers, and then the arrays of a `_Map`.
_DENSITY, _EXPAND, _DATA, _TERMS, _HEAD = range(5)

_part = inlined(fastmath={"contract", "reassoc"})


class _Map(NamedTuple):
    """Views of the table. u is 1 and then y.

    Attributes:
        terms: (terms, 2): each is the u at one place times an earlier term, in order of that place.
        means: (terms, unknowns): the coefficients of m.
        scales: (unknowns + 1, unknowns): those of s, on u.
    """

    mode: Floats
    axes: Floats
    scales: Floats
    means: Floats
    terms: Ints


def bent(model: Any, mode: Mode, rng: np.random.Generator) -> Any:
    """The compiled `model` in these coordinates, with its chains' starts. Draws are in its own."""
    n, axes = len(mode.point), _widest_first(mode)
    terms = _terms(_most_bent(compat.log_density(model), mode.point, axes, rng))
    table = np.zeros(_length.py_func(n, len(terms)))
    table[:_HEAD].view(np.int64)[:] = *compat.addresses(model), len(terms)
    own = _opened.py_func(n, table)
    own.mode[:], own.axes[:], own.terms[:] = mode.point, axes, terms
    # With one thread, so that a seed gives the same map everywhere.
    with working("Learning the posterior's shape"), threadpool_limits(1), np.errstate(all="ignore"):
        particles = _learn(table, own, rng)
    return compat.starting_from(
        around(model, _density, _expand, table),
        lambda seed: np.random.default_rng(seed).choice(particles),
    )


def _widest_first(mode: Mode) -> Floats:
    """Axes as rows. Each moves one unknown by its sd given the wider ones, and the rest with it."""
    root, order, _, _ = lapack.dpstrf((mode.axes / mode.curvatures) @ mode.axes.T, lower=1, tol=0)
    return np.tril(root)[np.argsort(order)].T


def _most_bent(density: LogDensity, mode: Floats, axes: Floats, rng: np.random.Generator) -> Ints:
    """The places in u, by how fast the curvature of the narrower axes changes along each."""

    def change(axis: Floats, probe: Floats) -> Floats:
        corners = ((a * b, mode + 0.02 * (a * axis + b * probe)) for a in (1, -1) for b in (1, -1))
        return axes @ sum(sign * density(point)[1] for sign, point in corners)

    probes = rng.standard_normal((6, len(mode))) @ axes
    changes = np.array([[change(axis, probe) for probe in probes] for axis in axes])
    return 1 + np.argsort(-np.triu((changes**2).sum(axis=1)).sum(axis=1)[:-1])


def _terms(places: Ints) -> Ints:
    """A constant, each of the `places`, and the products of those that come first."""
    ranks = range(len(places))
    products: list[tuple[int, ...]] = [*combinations_with_replacement(ranks, 2)]
    products += combinations_with_replacement(ranks[:40], 3)
    # A product costs more than its factors do, so those are among the terms too.
    products.sort(key=lambda factors: math.prod(math.e**2 * (1 + rank) for rank in factors))
    chosen: list[tuple[int, ...]] = [(), *zip(ranks), *products[:_PRODUCTS]]
    terms = sorted(sorted(places[list(factors)], reverse=True) for factors in chosen)
    index = {tuple(term): k for k, term in enumerate(terms)}
    return np.array([(max(term, default=0), index[tuple(term[1:])]) for term in terms])


def _learn(table: Floats, own: _Map, rng: np.random.Generator) -> Floats:
    """Fit the map in `table`, whose views are `own`, and return the particles' z."""
    z, step = 0.2 * rng.standard_normal((_PARTICLES, len(own.mode))), 0.2
    for _ in range(_ROUNDS):
        z, slopes, y, accepted = _moved(table, z, step, rng)
        step = min(step * math.exp(2 * (accepted - 0.75)), 0.8)
        u = np.column_stack([np.ones(len(y)), y])
        terms = np.ones((len(y), len(own.terms)), order="F")
        for k, (place, earlier) in enumerate(own.terms):
            terms[:, k] = u[:, place] * terms[:, earlier]
        # Maximum likelihood, with the gradient as a control variate: its mean is 0 whatever the
        # wider unknowns are, and where the map is right it cancels z and leaves no noise.
        trust = 1 / np.maximum(_POWER * np.mean(slopes**2, axis=0), 1)
        own.means[:] = _regressions(
            terms, own.terms[:, 0], y + trust * slopes * np.exp(u @ own.scales)
        )
        excess = _POWER * z**2 - 1 + trust * (_POWER * z * slopes + 1)
        own.scales[:] += _regressions(u, np.arange(u.shape[1]), (excess / 2).clip(-5, 5)) / 2
        z = (y - terms @ own.means) / np.exp(u @ own.scales)
    return z


def _moved(
    table: Floats, z: Floats, step: float, rng: np.random.Generator
) -> tuple[Floats, Floats, Floats, float]:
    """One Hamiltonian transition of each particle: z, the gradient, y, and the share accepted."""
    steps = step * np.exp(rng.uniform(-1.5, 0.5, (len(z), 1)))
    momenta, (height, slopes, y) = rng.standard_normal(z.shape), _evaluate(z, table)
    energy, start = (momenta**2).sum(axis=1) / 2 - _POWER * height, (z, slopes, y)
    for _ in range(_LEAPFROGS):
        momenta = momenta + steps * _POWER**0.5 * slopes / 2
        z = z + steps * momenta / _POWER**0.5
        height, slopes, y = _evaluate(z, table)
        momenta = momenta + steps * _POWER**0.5 * slopes / 2
    energy -= (momenta**2).sum(axis=1) / 2 - _POWER * height
    accepted = energy > np.log(rng.random(len(z)))
    z, slopes, y = (
        np.where(accepted[:, None], new, old)
        for new, old in zip((z, slopes, y), start, strict=True)
    )
    return z, slopes, y, float(accepted.mean())


def _regressions(terms: Floats, places: Ints, targets: Floats) -> Floats:
    """Each target on the terms that use only wider unknowns. One factorisation serves them all."""
    gram = terms.T @ terms
    root = cholesky(gram + 1e-4 * np.diag(gram.diagonal()), lower=True)
    usable = places[:, None] <= np.arange(targets.shape[1])
    return solve_triangular(root.T, usable * solve_triangular(root, terms.T @ targets, lower=True))


@inlined
def _length(n: int, terms: int) -> int:
    return _HEAD + (2 * n + 2 + terms) * n + 2 * terms


@inlined
def _opened(n: int, table: Floats) -> _Map:
    count = table[:_HEAD].view(np.int64)[_TERMS]
    rows = table[_HEAD : len(table) - 2 * count].reshape(-1, n)
    terms = table[len(table) - 2 * count :].view(np.int64).reshape(-1, 2)
    axes, scales, means = rows[1 : n + 1], rows[n + 1 : 2 * n + 2], rows[2 * n + 2 :]
    return _Map(rows[0], axes, scales, means, terms)


@_part
def _add(total: Floats, row: Floats, times: float) -> None:
    for i in range(len(total)):
        total[i] += row[i] * times


@_part
def _dot(a: Floats, b: Floats) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@kernel(no_cpython_wrapper=True)
def _place(z: Floats, own: _Map, y: Floats) -> tuple[Floats, Floats, Floats, Floats]:
    """Fill in y, and return x, u, the terms' values and s."""
    n, k = len(z), 0
    x, u, values, s = own.mode.copy(), np.ones(n + 1), np.ones(len(own.terms)), np.zeros(n)
    y[:] = 0
    for i in range(n):
        while k < len(values) and own.terms[k, 0] == i:
            values[k] = u[i] * values[own.terms[k, 1]]
            _add(y[i:], own.means[k, i:], values[k])
            k += 1
        _add(s[i:], own.scales[i, i:], u[i])
        y[i] += math.exp(s[i]) * z[i]
        u[i + 1] = y[i]
        _add(x, own.axes[i], y[i])
    return x, u, values, s


@kernel(no_cpython_wrapper=True)
def _in_z(z: Floats, table: Floats, gradient: Floats, y: Floats) -> float:
    """The log density with the Jacobian, or −∞. Fills in its `gradient`, and y."""
    n, head = len(z), table[:_HEAD].view(np.int64)
    own, d_x, value = _opened(n, table), np.empty(n), np.empty(1)
    x, u, values, s = _place(z, own, y)
    status = call(
        head[_DENSITY], (n, x.ctypes.data, d_x.ctypes.data, value.ctypes.data, head[_DATA])
    )
    d_y, d_s, d_values, d_u, k = (
        np.empty(n),
        np.empty(n),
        np.zeros(len(values)),
        0.0,
        len(values) - 1,
    )
    for i in range(n - 1, -1, -1):
        d_y[i] = _dot(own.axes[i], d_x) + d_u
        gradient[i] = d_y[i] * math.exp(s[i])
        d_s[i] = gradient[i] * z[i] + 1
        d_u = _dot(own.scales[i, i:], d_s[i:])
        while k > 0 and own.terms[k, 0] == i:
            d_term = d_values[k] + _dot(own.means[k, i:], d_y[i:])
            d_u += d_term * values[own.terms[k, 1]]
            d_values[own.terms[k, 1]] += d_term * u[i]
            k -= 1
    # Reading x here keeps it alive during the call.
    finite = not status and math.isfinite(x[0] + value[0] + gradient.sum())
    return value[0] + s.sum() if finite else -math.inf


@kernel
def _evaluate(z: Floats, table: Floats) -> tuple[Floats, Floats, Floats]:
    """For each row of z, the log density, its gradient, and y."""
    heights, slopes, y = np.empty(len(z)), np.empty(z.shape), np.empty(z.shape)
    for k in range(len(z)):
        heights[k] = _in_z(z[k], table, slopes[k], y[k])
        if heights[k] == -math.inf:
            slopes[k] = 0
    return heights, slopes, y


@inlined
def _table(n: int, data: Any) -> Floats:
    return carray(data, _length(n, carray(data, _HEAD, np.int64)[_TERMS]), np.float64)


def _density(size: int, z: Any, gradient: Any, value: Any, data: Any) -> int:
    n = np.int64(size)
    value[0] = _in_z(carray(z, n), _table(n, data), carray(gradient, n), np.empty(n))
    return 0 if math.isfinite(value[0]) else NOT_FINITE


def _expand(size: int, count: int, z: Any, values: Any, data: Any) -> int:
    n, head = np.int64(size), carray(data, _HEAD, np.int64)
    x = _place(carray(z, n), _opened(n, _table(n, data)), np.empty(n))[0]
    status = call(head[_EXPAND], (size, count, x.ctypes.data, values, head[_DATA]))
    return FATAL if math.isnan(x[0]) else status
