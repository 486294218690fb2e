"""What a model's reports measure, as weighted sums of its compartments and of its flows' totals."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, StrictBool, model_validator

from bayes_seir.dynamics.expressions import Formula, Node, Text
from bayes_seir.validation import Frozen

Series = Literal["confirmed", "deaths", "recovered"]

WEEKDAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
PAPERS_FLOOR = 0.03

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

    def lowered(self, series: str, formulas: Mapping[str, Formula]) -> Observable:
        """`formulas` are those of the file, by their keys."""
        return Observable(
            self.kind,
            dict.fromkeys(self.terms, 1.0),
            formulas.get(f"observe.{series}.dispersion", math.inf),
            formulas[f"observe.{series}.share"],
            _lags(self.delay) if self.delay else (1.0,),
        )


class Reports(Frozen):
    """The papers' link: the compartments that are α times the reported cases of each kind."""

    active: str
    recovered: str
    deaths: str
    tied: tuple[Series, ...] = ("deaths", "recovered")
    weekday: StrictBool = False
    incomplete: StrictBool = False

    def lowered(self) -> dict[str, Observable]:
        """Each day's rise in the totals of confirmed cases, deaths and recoveries."""
        active, recovered, dead = (
            {name: 1.0 / Node(f"setting alpha{k}")}
            for k, name in enumerate((self.active, self.recovered, self.deaths), 1)
        )
        totals = {"confirmed": active | recovered | dead, "deaths": dead, "recovered": recovered}
        return {
            series: Observable(
                "flow",
                weights,
                Node(f"dispersion[{series}]"),
                floor=PAPERS_FLOOR,
                pooled=True,
                tie=active if series in self.tied else {},
                cleaned=True,
                restarts=True,
                weekday=tuple(f"weekday[{series}, {day}]" for day in WEEKDAYS if self.weekday),
                completeness=f"completeness[{series}]" if self.incomplete else None,
            )
            for series, weights in totals.items()
        }


@dataclass(frozen=True, eq=False)
class Observable:
    """One series of reports, whichever way its file declares it.

    Its daily value is Σ `weights` × those columns, or for a flow the rise in that since the day
    before. A report's mean is the sum over its days of `share` × the delayed values, times their
    mean weekday effect, times the share of the report that is in so far.

    Attributes:
        weights: By compartment or counted flow; formulas in `Scheme`'s constants.
        dispersion, share: Formulas in the parameters. An infinite dispersion means Poisson.
        lags: The share of a day's value that is reported 0, 1, 2… days later.
        floor: Means are kept smoothly above zero: one of 0 becomes this.
        pooled: Whether a report of k days has k times the dispersion, as a sum of daily ones does.
        tie: Weights that give the active cases. Each day's value is scaled by the reported over
            these, both with one added so that zero is harmless. That ties a rate of removal to the
            reported level, which daily counts alone do not determine.
        cleaned: Whether its reports go through the rules for faults in running totals.
        restarts: Whether its total is part of the state. The model then starts from the first
            reported total, predicts from the last one, and states its predictions as totals.
        weekday: The unknowns that are each weekday's effect, from Monday on.
        completeness: The unknown that is the share of the newest day's count that is in.
    """

    kind: str
    weights: Mapping[str, Formula]
    dispersion: Formula = math.inf
    share: Formula = 1.0
    lags: tuple[float, ...] = (1.0,)
    floor: float = 1e-6
    pooled: bool = False
    tie: Mapping[str, Formula] = field(default_factory=dict)
    cleaned: bool = False
    restarts: bool = False
    weekday: tuple[str, ...] = ()
    completeness: str | None = None

    @property
    def rises(self) -> bool:
        return self.kind == "flow"


def _lags(delay: Delay) -> tuple[float, ...]:
    """A gamma distribution, rounded to whole days."""
    from scipy.special import gammainc, gammainccinv

    scale = delay.mean / delay.shape
    longest = min(math.ceil(gammainccinv(delay.shape, _DELAY_TAIL) * scale), 10_000)
    due = gammainc(delay.shape, (np.arange(longest + 1) + 0.5) / scale)
    return tuple(np.diff(due, prepend=0).tolist())
