"""Nonlinear least squares and maximum a posteriori fits of any model with fixed rates."""

from __future__ import annotations

import math
from dataclasses import replace
from pathlib import Path

import numpy as np

from bayes_seir.arrays import Floats
from bayes_seir.classical.marquardt import descend, race
from bayes_seir.classical.point import PointFit, summarise
from bayes_seir.classical.problem import Problem, pose
from bayes_seir.classical.starts import constant_starts, periodic_starts
from bayes_seir.dynamics.equations import shipped_equations
from bayes_seir.errors import InputError, UnusableRegion
from bayes_seir.study.setup import Setup
from bayes_seir.study.specs import ModelSpec, load_spec

_HEAT = 5
_FINAL = 400


def point_fit(
    setup: Setup,
    model: str | Path | ModelSpec,
    method: str = "nls",
    *,
    weight: float | None = None,
    mapping: str = "default",
    phase: bool = False,
    effort: int = 1,
) -> PointFit:
    """Fit `model` to the training days' confirmed, deaths and recovered totals.

    The rates, I and E on day 0 are estimated, from starts that are read off the counts. The search
    is deterministic and covers all periods from 5 days up.

    Args:
        method: `nls` minimises J, the sum of squared misses, and `map` J + λ (−log prior).
        weight: λ. By default twice the residual variance of NLS, as Gaussian errors imply.
        mapping: `default`, or the continuous paper's `published`.
        phase: Estimate φ in a(1 + b sin(ωt + φ)), even though the model file fixes it.
        effort: Multiplies the number of starts.
    """
    if method not in ("nls", "map"):
        raise InputError(f"Unknown method {method!r}. A point fit is nls or map.")
    if weight is not None and (method != "map" or not 0 <= weight < math.inf):
        raise InputError("lambda is a finite number from 0 up, and only for --method map.")
    spec = load_spec(model)
    problem, found, starts = _least_squares(setup, spec, mapping, phase, effort)
    if method == "map":
        problem, found = _with_priors(problem, spec, found, starts, weight)
    return summarise(setup, spec, method, problem, found[0])


def point_fits(
    setup: Setup, model: str | Path | ModelSpec, effort: int = 1
) -> tuple[PointFit, PointFit]:
    """NLS and MAP as `point_fit` gives them, for the price of MAP alone."""
    spec = load_spec(model)
    problem, found, starts = _least_squares(setup, spec, "default", False, effort)
    penalised, likeliest = _with_priors(problem, spec, found, starts, None)
    return (
        summarise(setup, spec, "nls", problem, found[0]),
        summarise(setup, spec, "map", penalised, likeliest[0]),
    )


def _least_squares(
    setup: Setup, spec: ModelSpec, mapping: str, phase: bool, effort: int
) -> tuple[Problem, Floats, Floats]:
    """The problem, the best points found (the optimum first), and the starts."""
    _check(setup, spec, mapping, phase, effort)
    problem = pose(setup, spec, mapping == "published", phase)
    if spec.kind == "periodic":
        nested, best, _ = _least_squares(setup, _constant(spec), mapping, False, effort)
        starts = periodic_starts(problem, nested.values(best[0]), effort)
    else:
        starts = constant_starts(problem, effort)
    # For `periodic` the first start is the constant optimum.
    found, costs = _search(problem, starts, starts[:1], effort)
    if not np.isfinite(costs[0]):
        raise UnusableRegion(
            f"{setup.region}: no start gives a finite fit of {spec.name}. Check the population, "
            "alpha1 and alpha2, and any value that the model file fixes."
        )
    return problem, found, starts


def _search(problem: Problem, starts: Floats, kept: Floats, effort: int) -> tuple[Floats, Floats]:
    """The best points, optimum first, and its cost. `kept` are never dropped for ranking low."""
    # Ranking starts needs few digits, so only the winner pays for small Runge–Kutta steps.
    finalists = race(replace(problem, fineness=0), starts, _HEAT, 2 * effort)
    finalists, _ = descend(replace(problem, fineness=0.2), finalists, 6 * _HEAT)
    ranked, _ = descend(problem, np.concatenate([finalists, kept]), 0)
    best, cost = descend(problem, ranked[:1], _FINAL)
    return np.concatenate([best, finalists]), cost


def _with_priors(
    problem: Problem, spec: ModelSpec, found: Floats, starts: Floats, weight: float | None
) -> tuple[Problem, Floats]:
    if weight is None:
        freedom = problem.known.sum() - len(problem.unknowns)
        weight = float(2 * (problem.residuals(found[:1]) ** 2).sum() / freedom)
    penalised = problem.under(spec, weight)
    flat = weight == 0 or all(item.prior is None for item in penalised.unknowns)
    if flat and ((penalised.lower <= found[0]) & (found[0] <= penalised.upper)).all():
        return penalised, found
    # NLS may have run to limits that the priors rule out, so the first starts race again.
    fresh = starts[:: max(1, len(starts) // len(found))]
    return penalised, _search(penalised, np.concatenate([found, fresh]), found[:1], 1)[0]


def _constant(spec: ModelSpec) -> ModelSpec:
    """The periodic model with b = 0."""
    priors = {"beta" if name == "a" else name: prior for name, prior in spec.priors.items()}
    for name in ("b", "omega", "phase"):
        del priors[name]
    return spec.model_copy(update={"equations": shipped_equations("continuous"), "priors": priors})


def _check(setup: Setup, spec: ModelSpec, mapping: str, phase: bool, effort: int) -> None:
    if spec.kind == "adaptive":
        raise InputError("adaptive has rates that drift, which only --method nuts can fit.")
    if mapping not in ("default", "published"):
        raise InputError(f"Unknown mapping {mapping!r}. Use default or published.")
    if mapping == "published" and not spec.continuous:
        raise InputError(f"The published mapping is for continuous and periodic, not {spec.name}.")
    if phase and spec.kind != "periodic":
        raise InputError(f"Only periodic has a phase, not {spec.name}.")
    if setup.settings.eta and spec.continuous:
        raise InputError(f"{spec.name} has no feedback. Set eta=0, or choose a discrete model.")
    if not 1 <= effort <= 100:
        raise InputError(f"effort runs from 1 to 100, not {effort}.")
