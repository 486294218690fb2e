"""What an NLS or MAP fit gives: estimates, their errors, fit statistics and the trajectory."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import pandas as pd

from bayes_seir.arrays import Floats
from bayes_seir.classical.problem import Problem
from bayes_seir.classical.published_mapping import PublishedMapping
from bayes_seir.dynamics.groups import with_sums
from bayes_seir.study.setup import Setup


@dataclass(frozen=True, eq=False, repr=False)
class PointFit:
    """An NLS or MAP estimate on the training days of `setup`.

    Attributes:
        parameters: Estimated, fixed and derived values, named as in the posterior. With the
            papers' reports, `initial_infectious` is I on day 0.
        standard_errors: For each estimate. They allow for a day's error staying in all later
            totals, but not for a wrong model. None if the data say nothing.
        independent_errors: The textbook ones, which take every total's error as independent.
        undetermined: Parameters that the data alone leave open: a standard error above 0.5
            (relative, for a rate), a rate at a limit of the search, or a phase never reached.
        statistics: `J`, Pearson's `chi2`, `aic`, `bic`, `observations` and `unknowns`; and
            `log_likelihood`, where that is what was maximised.
        weight: λ; 0 for NLS.
        warnings: Each reason to doubt the model or the data.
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
    warnings: tuple[str, ...]
    _problem: Problem = field(repr=False)
    _point: Floats = field(repr=False)

    def __repr__(self) -> str:
        return f"<{self.method.upper()} fit of {self.model} to {self.setup.region}>"

    def states(self, days: int = 0) -> pd.DataFrame:
        """The compartments by date, from day 0: the training and held-out days, and `days` more."""
        names, (states, _) = self._problem.system.compartments, self._run(days)
        columns = with_sums(
            self._problem.system.equations, dict(zip(names, states.T, strict=False))
        )
        return pd.DataFrame(columns, self.setup.dates(len(states) - 1))

    def trajectory(self, days: int = 0) -> pd.DataFrame:
        """`states` as they would be reported: confirmed, deaths, recovered and active cases.

        With `[observe]`, each series that has data: its level, its total, or each day's new count.
        """
        states, values = self._run(days)
        return self._problem.link.course(states, values).set_axis(self.setup.dates(len(states) - 1))

    def paths(self, days: int = 0) -> pd.DataFrame:
        """Each parameter that drifts, on the dates of `states`. It has no later innovation."""
        states, values = self._run(days)
        paths = {walk.name: values[walk.name] for walk in self._problem.walks}
        return pd.DataFrame(paths, self.setup.dates(len(states) - 1))

    def summary(self) -> pd.DataFrame:
        """A row for each parameter: `estimate`, both standard errors, and `status`."""
        status = dict.fromkeys(self.parameters, "set")
        status |= dict.fromkeys(self.standard_errors, "estimated")
        equations = self._problem.system.equations
        status |= dict.fromkeys({"r0", *equations.derived} - {*equations.all_parameters}, "derived")
        status |= dict.fromkeys(self.undetermined, "undetermined")
        errors = {"standard_error": self.standard_errors, "if_independent": self.independent_errors}
        table = pd.DataFrame({"estimate": self.parameters} | errors, dtype=float)
        return table.reindex(list(self.parameters)).assign(status=pd.Series(status))

    def to_dict(self) -> dict[str, Any]:
        """Everything, ready for JSON. `trajectory` has a list for `date` and for each series."""
        trajectory = self.trajectory()
        published = isinstance(self._problem.link.mapping, PublishedMapping)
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
            "warnings": list(self.warnings),
            "trajectory": {"date": [str(day.date()) for day in trajectory.index]}
            | trajectory.to_dict("list"),
        }

    def _run(self, days: int) -> tuple[Floats, dict[str, Any]]:
        last, point = len(self.setup.counts) - 1 + days, self._point[None]
        if last not in self._courses:
            self._courses[last] = self._problem.run(point, last)[0][0]
        values = self._problem.values(self._point) | self._problem.system.known
        values |= self._problem.paths(values, last)
        return self._courses[last].copy(), values

    @cached_property
    def _courses(self) -> dict[int, Floats]:
        return {}
