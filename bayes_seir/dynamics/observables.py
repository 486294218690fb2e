"""What a model's reports measure, as weighted sums of its compartments and of its flows' totals."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from typing import Annotated, Any, Literal, Protocol, Self

import numpy as np
from pydantic import Field, model_validator

from bayes_seir.arrays import Floats
from bayes_seir.dynamics.expressions import Formula, Node, Text, evaluate
from bayes_seir.validation import Frozen

_DELAY_TAIL = 1e-9


class Delay(Frozen):
    """A gamma distribution, in days."""

    mean: Annotated[float, Field(gt=0, le=365)]
    shape: Annotated[float, Field(ge=0.1, le=1000)]


class Observed(Frozen):
    """What one column counts. `or_columns` stand in for it where the data lack it."""

    level: str | None = None
    flow: str | None = None
    total: str | None = None
    share: Text = 1.0
    delay: Delay | None = None
    distribution: Literal["negative-binomial", "poisson"] = "negative-binomial"
    dispersion: Text = None
    optional: bool = False
    or_columns: tuple[str, ...] = ()

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if [self.level, self.flow, self.total].count(None) != 2:
            raise ValueError("it needs exactly one of level, flow and total")
        if self.distribution == "poisson" and self.dispersion is not None:
            raise ValueError("a poisson distribution has no dispersion")
        if self.distribution != "poisson" and self.dispersion is None:
            raise ValueError('a negative-binomial needs a dispersion; or choose "poisson"')
        return self

    @property
    def kind(self) -> str:
        return next(key for key in ("level", "flow", "total") if getattr(self, key) is not None)

    @property
    def terms(self) -> list[str]:
        """The compartments, or the flows, that are added up."""
        return [term.strip() for term in getattr(self, self.kind).split("+")]


class Reports(Frozen):
    """The papers' link: the compartments that are α times the reported cases of each kind."""

    active: str
    recovered: str
    deaths: str


class Declared(Protocol):
    """What this module reads of a model's `Equations`, which are built on it."""

    compartments: tuple[str, ...]
    observe: dict[str, Observed]
    reports: Reports | None

    @property
    def formulas(self) -> dict[str, Formula]: ...
    @property
    def reported(self) -> tuple[str, ...]: ...
    @property
    def counted(self) -> tuple[str, ...]: ...
    def __hash__(self) -> int: ...


@dataclass(frozen=True, eq=False)
class Observable:
    """One series of reports.

    Its daily value is Σ `weights` × those columns, or with `rises` the change in that since the
    day before. A report's mean is `share` × the sum of the delayed values over its days.

    Attributes:
        weights: By compartment or counted flow; formulas in `Scheme`'s constants.
        lags: The share of a day's value that is reported 0, 1, 2… days later.
        share, dispersion: Formulas in the parameters. An infinite dispersion means Poisson.
        floor: Means are kept smoothly above zero: one of 0 becomes this.
        tied: Whether it is scaled by reported over modelled active cases.
        pooled: Whether a report of k days has k times the dispersion, as a sum of daily ones does.
    """

    weights: Mapping[str, Formula]
    rises: bool
    dispersion: Formula
    share: Formula = 1.0
    lags: tuple[float, ...] = (1.0,)
    floor: float = 1e-6
    tied: bool = False
    pooled: bool = False


PAPERS_FLOOR = 0.03


@cache
def observables(equations: Declared) -> dict[str, Observable]:
    """By series: those of `[observe]`, or the papers' confirmed, deaths and recovered."""
    if equations.reports:
        per_case = {
            n: 1.0 / Node(f"setting alpha{k + 1}") for k, n in enumerate(equations.reported)
        }
        _, recovered, dead = equations.reported
        sums = {"confirmed": equations.reported, "deaths": (dead,), "recovered": (recovered,)}
        return {
            series: Observable(
                {name: per_case[name] for name in names},
                rises=True,
                dispersion=Node(f"dispersion[{series}]"),
                floor=PAPERS_FLOOR,
                tied=len(names) == 1,
                pooled=True,
            )
            for series, names in sums.items()
        }
    return {
        series: Observable(
            {term: float(seen.terms.count(term)) for term in seen.terms},
            rises=seen.kind == "flow",
            dispersion=equations.formulas.get(f"observe.{series}.dispersion", math.inf),
            share=equations.formulas[f"observe.{series}.share"],
            lags=_lags(seen.delay) if seen.delay else (1.0,),
        )
        for series, seen in equations.observe.items()
    }


def daily_values(
    equations: Declared, series: str, states: Floats, values: Mapping[str, Any]
) -> Floats:
    """A declared observation's expected level, total or new count on each day, (…, days + 1).

    `states` (…, days + 1, columns) run from t = 0, with the totals of `equations.counted`. `values`
    has N, the settings, and the parameters, each a number or with the leading axes of `states`.
    """
    seen, columns = observables(equations)[series], (*equations.compartments, *equations.counted)
    curve = sum(weight * states[..., columns.index(n)] for n, weight in seen.weights.items())
    assert isinstance(curve, np.ndarray)
    if seen.rises:
        curve = np.diff(curve, axis=-1, prepend=curve[..., :1])
    delayed = seen.lags[0] * curve
    for lag, weight in enumerate(seen.lags[1 : curve.shape[-1]], 1):
        delayed[..., lag:] += weight * curve[..., :-lag]
    return np.asarray(evaluate([seen.share], values)[0])[..., None] * delayed


def over_reports(daily: Floats, first: np.ndarray, last: np.ndarray) -> Floats:
    """The sums of `daily_values` over the days (`first`, `last`] of each report."""
    edges = np.column_stack([first, last]).ravel() + 1
    padded = np.concatenate([daily, np.zeros_like(daily[..., :1])], axis=-1)
    return np.add.reduceat(padded, edges, axis=-1)[..., ::2]


def _lags(delay: Delay) -> tuple[float, ...]:
    """A gamma distribution, rounded to whole days."""
    from scipy.special import gammainc, gammainccinv

    scale = delay.mean / delay.shape
    longest = min(math.ceil(gammainccinv(delay.shape, _DELAY_TAIL) * scale), 10_000)
    due = gammainc(delay.shape, (np.arange(longest + 1) + 0.5) / scale)
    return tuple(np.diff(due, prepend=0).tolist())
