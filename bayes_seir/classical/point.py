"""What an NLS or MAP fit gives: estimates, their errors, fit statistics and the trajectory."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from bayes_seir.arrays import Floats
from bayes_seir.classical.marquardt import linearise
from bayes_seir.classical.problem import FACTORS, Problem
from bayes_seir.classical.published_mapping import PublishedMapping
from bayes_seir.dynamics.mapping import COMPARTMENTS
from bayes_seir.series.counts import SERIES, active_cases
from bayes_seir.study.setup import Setup
from bayes_seir.study.specs import ModelSpec

_VAGUE = 0.5
"""A standard error, relative for a rate, at which the 95% interval spans a factor of 7."""

_ROUNDING = 1 / 12
"""The variance of rounding to whole people. No count is known better than that."""


@dataclass(frozen=True, eq=False, repr=False)
class PointFit:
    """An NLS or MAP estimate on the training days of `setup`.

    Attributes:
        parameters: Estimated and fixed values, named as in the posterior. `initial_infectious`
            is I on day 0, and `exposed_ratio` is E over it.
        standard_errors: For each estimate. They allow for a day's error staying in all later
            totals, but not for a wrong model. None if the data say nothing.
        independent_errors: The textbook ones, which take every total's error as independent.
        undetermined: Parameters that the data alone leave open: a standard error above 0.5
            (relative, for a rate), a rate at a limit of the search, or a phase never reached.
        statistics: `J`, Pearson's `chi2`, `aic`, `bic`, `observations` and `unknowns`.
        weight: λ; 0 for NLS.
    """

    setup: Setup
    model: str
    method: str
    parameters: dict[str, float]
    standard_errors: dict[str, float | None]
    independent_errors: dict[str, float | None]
    undetermined: tuple[str, ...]
    statistics: dict[str, float]
    weight: float
    notes: tuple[str, ...]
    _problem: Problem = field(repr=False)
    _point: Floats = field(repr=False)

    def __repr__(self) -> str:
        return f"<{self.method.upper()} fit of {self.model} to {self.setup.region}>"

    def states(self, days: int = 0) -> pd.DataFrame:
        """S, E, I, R, D by date: the training and held-out days, and `days` more."""
        last = len(self.setup.counts) - 1 + days
        states = self._problem.states(self._point[None], last)[0]
        return pd.DataFrame(states, self.setup.dates(last), COMPARTMENTS)

    def trajectory(self, days: int = 0) -> pd.DataFrame:
        """`states` converted back to confirmed, deaths, recovered and active cases."""
        states = self.states(days)
        totals = pd.DataFrame(self._problem.mapping.totals(states.to_numpy()), states.index, SERIES)
        return totals.join(active_cases(totals))

    def summary(self) -> pd.DataFrame:
        """A row for each parameter: `estimate`, both standard errors, and `status`."""
        status = dict.fromkeys(self.parameters, "set")
        status |= dict.fromkeys(self.standard_errors, "estimated")
        status |= dict.fromkeys(self.undetermined, "undetermined")
        errors = {"standard_error": self.standard_errors, "if_independent": self.independent_errors}
        table = pd.DataFrame({"estimate": self.parameters} | errors, dtype=float)
        return table.reindex(list(self.parameters)).assign(status=pd.Series(status))

    def to_dict(self) -> dict[str, Any]:
        """Everything, ready for JSON. `trajectory` has a list for `date` and for each total."""
        trajectory = self.trajectory()
        published = isinstance(self._problem.mapping, PublishedMapping)
        return {
            "region": self.setup.region,
            "model": self.model,
            "method": self.method,
            "mapping": "published" if published else "default",
            "simulated": self.setup.counts.simulated,
            "parameters": dict(self.parameters),
            "standard_errors": dict(self.standard_errors),
            "independent_errors": dict(self.independent_errors),
            "undetermined": list(self.undetermined),
            **self.statistics,
            "lambda": self.weight,
            "initial_state": self.states().iloc[0].to_dict(),
            "notes": list(self.notes),
            "trajectory": {"date": [str(day.date()) for day in trajectory.index]}
            | trajectory.to_dict("list"),
        }


def summarise(
    setup: Setup, spec: ModelSpec, method: str, problem: Problem, point: Floats
) -> PointFit:
    """The fit at the optimum `point` of `problem`."""
    residuals, jacobian = (x[0] for x in linearise(problem, point[None]))
    statistics = _statistics(problem, residuals)
    values = {name: float(value) for name, value in problem.values(point).items()}
    values.pop("contact_factor", None)
    if "phase" in problem.names:
        values["phase"] = math.remainder(values["phase"], 2 * math.pi)

    curvature = problem.penalty(point)[2] / 2
    errors, independent = _errors(problem, residuals, jacobian, curvature)
    data_alone = _errors(problem, residuals, jacobian, 0 * curvature)[0]
    relative = np.array([item.logarithmic for item in problem.unknowns])
    at_limit = relative & (np.minimum(point - problem.lower, problem.upper - point) < 1e-6)
    vague = np.array(problem.names)[(data_alone > _VAGUE) | at_limit].tolist()
    scale = np.where(relative, [values[name] for name in problem.names], 1.0)

    def named(spreads: Floats) -> dict[str, float | None]:
        found = {
            name: float(spread * unit) if spread < 1e3 else None
            for name, spread, unit in zip(problem.names, spreads, scale, strict=True)
        }
        for contact, factor in FACTORS.items():
            if factor in found:
                found[contact] = (own := found[factor]) and own * problem.fixed[contact]
        return found

    if spec.equations.contacts:
        if "contact_factor" not in problem.fixed:
            vague += [factor for factor in FACTORS.values() if factor not in problem.names]
        vague += [contact for contact, factor in FACTORS.items() if factor in vague]
    order = [*problem.names, *values]
    return PointFit(
        setup,
        spec.name,
        method,
        {name: values[name] for name in order},
        named(errors),
        named(independent),
        tuple(vague),
        statistics,
        problem.weight,
        _notes(setup, problem),
        problem,
        point,
    )


def _statistics(problem: Problem, residuals: Floats) -> dict[str, float]:
    n, k = int(problem.known.sum()), len(problem.unknowns)
    misses = residuals[problem.known.ravel()]
    fitted = misses + problem.observed[problem.known]
    total = float(misses @ misses)
    deviance = n * math.log(max(total / n, np.finfo(float).tiny))
    return {
        "J": total,
        "chi2": float((misses**2 / np.maximum(np.abs(fitted), 1)).sum()),
        "aic": deviance + 2 * k,
        "bic": deviance + k * math.log(n),
        "observations": n,
        "unknowns": k,
    }


def _errors(
    problem: Problem, residuals: Floats, jacobian: Floats, curvature: Floats
) -> tuple[Floats, Floats]:
    """Standard errors of the coordinates: if errors accumulate in the totals, and if they do not.

    The first is a sandwich estimate. A day's own error is the change in the residual, and it acts
    through the derivatives of that day's totals and of all later ones.
    """
    k, n = len(jacobian), problem.known.sum()
    variance = max(residuals @ residuals / (n - k), _ROUNDING)
    # The SVD of the Jacobian keeps the digits that forming its square would lose.
    _, sizes, axes = np.linalg.svd(np.hstack([jacobian, np.diag(np.sqrt(curvature))]).T, False)
    sizes = np.maximum(sizes, max(sizes[0] * 1e-13, 1e-100))
    scaled = axes.T / sizes
    independent = variance * (scaled**2).sum(axis=1)

    known = pd.DataFrame(np.where(problem.known, residuals.reshape(-1, 3), np.nan))
    own = np.diff(known.ffill().fillna(0).to_numpy(), axis=0, prepend=0)
    onward = np.cumsum(jacobian.reshape(k, -1, 3)[:, ::-1], axis=1)[:, ::-1]
    shifts = scaled @ (scaled.T @ (onward * own).sum(axis=2))
    accumulated = (shifts**2).sum(axis=1) * n / (n - k)
    # The sandwich sees no direction in which the residuals cannot move, so it has a floor.
    return np.sqrt(np.maximum(accumulated, independent)), np.sqrt(independent)


def _notes(setup: Setup, problem: Problem) -> tuple[str, ...]:
    dropped = setup.training.table[list(SERIES)].count() - problem.known.sum(axis=0)
    return tuple(
        f"J leaves out {count} {series} totals that cannot be trusted; `bayes-seir data` says why."
        for series, count in dropped.items()
        if count
    )
