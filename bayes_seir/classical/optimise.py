"""Nonlinear least squares and maximum a posteriori fits of any declared model."""

from __future__ import annotations

import math
from pathlib import Path

import numpy as np

from bayes_seir.arrays import Floats
from bayes_seir.classical.likelihood import Likelihood
from bayes_seir.classical.marquardt import descend, race
from bayes_seir.classical.point import PointFit
from bayes_seir.classical.prior_starts import prior_starts
from bayes_seir.classical.problem import Problem, pose
from bayes_seir.classical.starts import NO_SEASON, constant_starts, periodic_starts, readable
from bayes_seir.classical.summary import summarise
from bayes_seir.classical.unknowns import angles
from bayes_seir.dynamics.mapping import COMPARTMENTS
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
    """Fit `model` to the training days. The search is deterministic, and needs no first guess.

    Args:
        method: `nls` minimises J, the sum of squared misses. `map` minimises J + λ (−log prior)
            with the papers' reports, and −log likelihood + λ (−log prior) with `[observe]`.
        weight: λ. Beside J it defaults to twice the residual variance of NLS, as Gaussian errors
            imply, and beside a likelihood to 1.
        mapping: `default`, or the continuous paper's `published`.
        phase: Estimate φ in a(1 + b sin(ωt + φ)), even though the model file fixes it.
        effort: Multiplies the number of starts.
    """
    if method not in ("nls", "map"):
        raise InputError(f"Unknown method {method!r}. A point fit is nls or map.")
    if weight is not None and (method != "map" or not 0 <= weight < math.inf):
        raise InputError("lambda is a finite number from 0 up, and only for --method map.")
    spec = setup.suited(load_spec(model))
    _check(setup, spec, method, mapping, phase, effort)
    if method == "map" and not spec.equations.restarts:
        problem, found = _likeliest(setup, spec, phase, effort, 1.0 if weight is None else weight)
    else:
        problem, found, starts = _least_squares(setup, spec, mapping == "published", phase, effort)
        if method == "map":
            problem, found = _with_priors(problem, spec, found, starts, weight)
    return summarise(setup, spec, method, problem, found[0])


def point_fits(
    setup: Setup, model: str | Path | ModelSpec, effort: int = 1
) -> tuple[PointFit, ...]:
    """NLS and MAP as `point_fit` gives them; with the papers' reports, for the price of MAP.

    A model that drifts has only MAP.
    """
    spec = load_spec(model)
    if not spec.equations.restarts:
        methods = ("map",) if spec.drifts else ("nls", "map")
        return tuple(point_fit(setup, spec, method, effort=effort) for method in methods)
    _check(setup, spec, "map", "default", False, effort)
    problem, found, starts = _least_squares(setup, spec, False, False, effort)
    penalised, likeliest = _with_priors(problem, spec, found, starts, None)
    return (
        summarise(setup, spec, "nls", problem, found[0]),
        summarise(setup, spec, "map", penalised, likeliest[0]),
    )


def _least_squares(
    setup: Setup, spec: ModelSpec, published: bool, phase: bool, effort: int
) -> tuple[Problem, Floats, Floats]:
    """The problem, the best points found (the optimum first), and the starts."""
    problem = pose(setup, spec, published, phase)
    if not readable(problem):
        starts = prior_starts(problem, spec, effort)
    elif "omega" in spec.equations.parameters:
        steady = problem.holding(NO_SEASON)
        starts = constant_starts(steady, effort)
        best = _search(steady, starts, starts[:1], effort)[1][0]
        starts = periodic_starts(problem, steady.values(best), effort)
    else:
        starts = constant_starts(problem, effort)
    problem, found = _search(problem, starts, starts[:1], effort)
    _check_finite(setup, spec, problem, found)
    return problem, found, starts


def _with_priors(
    problem: Problem, spec: ModelSpec, found: Floats, starts: Floats, weight: float | None
) -> tuple[Problem, Floats]:
    if weight is None:
        freedom = len(problem.counts) - len(problem.unknowns)
        weight = float(2 * (problem.residuals(found[:1]) ** 2).sum() / freedom)
    penalised = problem.under(spec, weight)
    flat = weight == 0 or all(item.prior is None for item in penalised.unknowns)
    if flat and ((penalised.lower <= found[0]) & (found[0] <= penalised.upper)).all():
        return penalised, found
    # NLS may have run to limits that the priors rule out, so the first starts race again.
    fresh = starts[:: max(1, len(starts) // len(found))]
    return _search(penalised, np.concatenate([found, fresh]), found[:1], 1)


def _likeliest(
    setup: Setup, spec: ModelSpec, phase: bool, effort: int, weight: float
) -> tuple[Problem, Floats]:
    posed = pose(setup, spec, phase=phase, dispersions=True)
    likelihood = posed.recast(Likelihood)
    starts = prior_starts(posed, spec, effort)
    problem, found = _search(likelihood.under(spec, weight), starts, starts[:1], effort)
    _check_finite(setup, spec, problem, found)
    return problem, found


def _search(problem: Problem, starts: Floats, kept: Floats, effort: int) -> tuple[Problem, Floats]:
    """The best points, optimum first, and the problem with enough steps for that one.

    `kept` are never dropped for ranking low.
    """
    # Ranking starts needs few digits, so only the winner pays for small Runge–Kutta steps.
    rough = problem.stepped_for(np.median(starts, axis=0, keepdims=True), rough=0.1)
    finalists = race(rough, starts, _HEAT, 2 * effort)
    finalists, _ = descend(problem.stepped_for(finalists, rough=0.01), finalists, 6 * _HEAT)
    best = np.concatenate([finalists, kept])
    best = descend(problem.stepped_for(best, rough=1e-5), best, 0)[0][:1]
    finer = problem.stepped_for(best, rough=1e-5)
    while True:
        problem, (best, _) = finer, descend(finer, best, _FINAL)
        if (finer := problem.stepped_for(best)).steps <= problem.steps:
            return problem, np.concatenate([best, finalists])


def _check_finite(setup: Setup, spec: ModelSpec, problem: Problem, found: Floats) -> None:
    if not np.isfinite(descend(problem, found[:1], 0)[1][0]):
        settings = "alpha1 and alpha2" if spec.equations.restarts else "[initial]"
        raise UnusableRegion(
            f"{setup.region}: no start gives a finite fit of {spec.name}. Check the population, "
            f"{settings}, and any value that the model file fixes."
        )


def _check(
    setup: Setup, spec: ModelSpec, method: str, mapping: str, phase: bool, effort: int
) -> None:
    equations = spec.equations
    if spec.drifts and (equations.restarts or method == "nls"):
        ways = "nuts" if equations.restarts else "map or nuts"
        raise InputError(
            f"{spec.name} has rates that drift, and least squares has no prior to hold them "
            f"together. Only --method {ways} can fit it."
        )
    if mapping not in ("default", "published"):
        raise InputError(f"Unknown mapping {mapping!r}. Use default or published.")
    papers = equations.compartments == COMPARTMENTS and equations.reported == COMPARTMENTS[2:]
    if mapping == "published" and not (papers and spec.continuous and "fatality" in spec.priors):
        raise InputError(f"The published mapping is for continuous and periodic, not {spec.name}.")
    if phase and not angles(setup.system(equations)):
        raise InputError(f"Only periodic rates have a phase, and {spec.name} has none.")
    if setup.settings.eta and not equations.has_feedback:
        raise InputError(f"{spec.name} has no feedback. Set eta=0, or choose a model that has.")
    if not 1 <= effort <= 100:
        raise InputError(f"effort runs from 1 to 100, not {effort}.")
