"""An optimum as a `PointFit`: the estimates, their errors, and the statistics of the fit."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from bayes_seir.arrays import Floats
from bayes_seir.classical.likelihood import Likelihood
from bayes_seir.classical.marquardt import STEP, linearise
from bayes_seir.classical.point import PointFit
from bayes_seir.classical.problem import FACTORS, Problem
from bayes_seir.classical.unknowns import angles
from bayes_seir.dynamics.expressions import Node, evaluate, names_in
from bayes_seir.study.criticism import forewarnings, misfit, prior_conflicts
from bayes_seir.study.setup import Setup
from bayes_seir.study.specs import ModelSpec

_VAGUE = 0.5
"""A standard error, relative for a rate, at which the 95% interval spans a factor of 7."""

_NEAR = 1e-5

_ROUNDING = 1 / 12
"""The variance of rounding to whole people. No count is known better than that."""


def summarise(
    setup: Setup, spec: ModelSpec, method: str, problem: Problem, point: Floats
) -> PointFit:
    """The fit at the optimum `point` of `problem`."""
    point = _wrapped(problem, spec, point)
    nudged = _with_derived(setup, problem, point + 1j * STEP * np.eye(len(point)))
    exact = _with_derived(setup, problem, point)
    values = {name: float(exact[name]) for name in [*problem.names, *exact]}
    values = {
        name: value
        for name, value in values.items()
        if math.isfinite(value) and "_unit[" not in name
    }
    slopes = {name: np.imag(nudged[name]) / STEP for name in values if np.ndim(nudged[name])}
    # An eigenvalue takes no complex step, so R₀ has central differences.
    around = point + _NEAR * np.vstack([0 * point, np.eye(len(point)), -np.eye(len(point))])
    for name, numbers in problem.reproduction(around).items():
        values[name], (above, below) = float(numbers[0]), np.split(numbers[1:], 2)
        if (above != below).any():
            slopes[name] = (above - below) / (2 * _NEAR)
    # A rate's errors are relative, and another unknown's are in the units that the solver used.
    units = {name: abs(values[name]) or 1.0 for name in slopes}
    units |= {item.name: item.unit for item in problem.unknowns if not item.logarithmic}
    directions = np.array([slopes[name] / units[name] for name in slopes])

    outputs, jacobian = (x[0] for x in linearise(problem, point[None]))
    misses = problem.residuals(point[None])[0]
    if isinstance(problem, Likelihood):
        (jacobian, spread), variance = problem.whitened(outputs, jacobian), 1.0
    else:
        spread = np.ones(len(misses))
        variance = max(misses @ misses / (len(misses) - len(point)), _ROUNDING)
    shocks = _shocks(problem, misses, jacobian[:, : len(misses)] / spread)
    curvature = problem.penalty(point)[2] / 2
    errors, independent = _errors(directions, jacobian, shocks, variance, curvature)
    data_alone = _errors(directions, jacobian, shocks, variance, 0 * curvature)[0]

    def named(spreads: Floats) -> dict[str, float | None]:
        pairs = zip(slopes, spreads, strict=True)
        return {name: float(x * units[name]) if x < 1e3 else None for name, x in pairs}

    vague = {name for name, x in zip(slopes, data_alone, strict=True) if not x <= _VAGUE}
    room = np.minimum(point - problem.lower, problem.upper - point)
    vague |= {
        u.name for u, x in zip(problem.unknowns, room, strict=True) if u.logarithmic and x < 1e-6
    }
    if "contact_factor" not in problem.fixed:
        vague |= {factor for factor in FACTORS.values() if factor in problem.fixed}
    vague |= {contact for contact, factor in FACTORS.items() if factor in vague}
    return PointFit(
        setup,
        spec.name,
        method,
        values,
        named(errors),
        named(independent),
        tuple(name for name in values if name in vague),
        _statistics(problem, misses, outputs),
        problem.weight,
        (*problem.link.notes, *_held(problem)),
        tuple(_warnings(setup, spec, problem, values, misses)),
        problem,
        point,
    )


def _warnings(
    setup: Setup, spec: ModelSpec, problem: Problem, values: dict[str, float], misses: Floats
) -> list[str]:
    found, series = forewarnings(setup, spec), np.nonzero(problem.known)[1]
    if problem.weight:
        found += prior_conflicts(
            {name: values[name] for name in problem.names if name in values}, spec
        )
    for index, name in enumerate(problem.link.series):
        counts = problem.counts[series == index]
        found += misfit(name, counts, counts + misses[series == index])
    return found


def _held(problem: Problem) -> list[str]:
    sds = (evaluate([walk.sd], problem.fixed)[0] for walk in problem.walks)
    return [
        f"The sd of the walk of {walk.name} is held at {sd:.3g}, as its prior's median gives it. "
        "Only --method nuts estimates that."
        for walk, sd in zip(problem.walks, sds, strict=True)
        if isinstance(walk.sd, Node) and isinstance(sd, float)
    ]


def _wrapped(problem: Problem, spec: ModelSpec, point: Floats) -> Floats:
    """With each free phase within half a turn of 0, or of the middle of its uniform prior."""
    point = point.copy()
    for name in set(angles(problem.system)) & set(problem.names):
        prior, k = spec.each_prior[name], problem.names.index(name)
        flat = prior.distribution == "uniform"
        if problem.upper[k] - problem.lower[k] == math.inf and problem.unknowns[k].prior is None:
            centre = sum(prior.support) / 2 if flat else 0.0
            point[k] = centre + math.remainder(point[k] - centre, 2 * math.pi)
    return point


def _with_derived(setup: Setup, problem: Problem, points: Floats) -> dict[str, Any]:
    equations, values = problem.system.equations, problem.values(points)
    values.pop("contact_factor", None)
    known = values | problem.system.known
    for name in equations.derived:
        formula = equations.formulas[f"derived.{name}"]
        if known.keys() >= set(names_in([formula])):
            [values[name]] = evaluate([formula], known)
    for walk, path in zip(problem.walks, problem.paths(values, setup.origin).values(), strict=True):
        for day in (*range(walk.drift.every, setup.origin, walk.drift.every), setup.origin):
            values[f"{walk.name}_path[{setup.counts.dates[day].date()}]"] = path[..., day]
    return values


def _statistics(problem: Problem, misses: Floats, outputs: Floats) -> dict[str, float]:
    n, k, total = len(misses), len(problem.unknowns), float(misses @ misses)
    own = {}
    if isinstance(problem, Likelihood):
        deviance = float(problem.misfit(outputs))
        own["log_likelihood"] = -deviance / 2
    else:
        deviance = n * math.log(max(total / n, np.finfo(float).tiny))
    return own | {
        "J": total,
        "chi2": float((misses**2 / np.maximum(np.abs(misses + problem.counts), 1)).sum()),
        "aic": deviance + 2 * k,
        "bic": deviance + k * math.log(n),
        "observations": n,
        "unknowns": k,
    }


def _shocks(problem: Problem, misses: Floats, pulls: Floats) -> Floats:
    """(k, days): how each day's own errors move the criterion's gradient.

    In a total, a day's own error is the change in the miss, and it acts on all later reports too.
    """
    (k, n), (days, series) = pulls.shape, np.nonzero(problem.known)
    shocks = np.zeros((k, len(problem.observed)))
    for index, seen in enumerate(problem.link.series.values()):
        own, pull = misses[series == index], pulls[:, series == index]
        if seen.kind == "total":
            own, pull = np.diff(own, prepend=0), np.cumsum(pull[:, ::-1], axis=1)[:, ::-1]
        shocks[:, days[series == index]] += pull * own
    return shocks * math.sqrt(n / max(n - k, 1))


def _errors(
    directions: Floats, jacobian: Floats, shocks: Floats, variance: float, curvature: Floats
) -> tuple[Floats, Floats]:
    """Standard errors along `directions`: the sandwich estimate, and the textbook one."""
    # The SVD of the Jacobian keeps the digits that forming its square would lose.
    _, sizes, axes = np.linalg.svd(np.hstack([jacobian, np.diag(np.sqrt(curvature))]).T, False)
    scaled = axes.T / np.maximum(sizes, max(sizes[0] * 1e-13, 1e-100))
    along = directions @ scaled
    independent = variance * (along**2).sum(axis=1)
    sandwich = ((along @ (scaled.T @ shocks)) ** 2).sum(axis=1)
    # The sandwich sees no direction in which the residuals cannot move, so it has a floor.
    return np.sqrt(np.maximum(sandwich, independent)), np.sqrt(independent)
