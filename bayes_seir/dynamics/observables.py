"""What a model's reports measure, as weighted sums of its compartments and of its flows' totals."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, StrictBool, model_validator

from bayes_seir.dynamics.arithmetic import apply
from bayes_seir.dynamics.expressions import Formula, Node, Text, parse
from bayes_seir.validation import Frozen

Series = Literal["confirmed", "deaths", "recovered"]

WEEKDAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
KINDS = {"negative-binomial": 0, "poisson": 0, "binomial": 1, "lognormal": 2}
"""For the kernels. A binomial's size is its sample's, and a lognormal's mean is its median."""

COUNTS = ("negative-binomial", "poisson")
PAPERS_FLOOR = 0.03

_NEEDS = {"negative-binomial": "dispersion", "binomial": "of", "lognormal": "log_sd"}
_OF = 'the column of its sample sizes, as of = "tested"'
_WEEKDAY_SD = 0.3
_DELAY_TAIL = 1e-9


class Delay(Frozen):
    """A gamma distribution, in days. Its mean is a number, or an expression in parameters."""

    mean: Text
    shape: Annotated[float, Field(ge=0.1, le=1000)]

    @model_validator(mode="after")
    def _in_range(self) -> Self:
        if not isinstance(mean := parse(self.mean), Node) and not 0 < mean <= 365:
            raise ValueError("its mean must be above 0 and at most 365 days")
        return self


class Observed(Frozen):
    """What one column counts. `or_columns` stand in for it where the data lack it.

    `groups` has, by their labels, the sums of a model's groups that the data may have.
    """

    level: str | None = None
    flow: str | None = None
    total: str | None = None
    share: Text = 1.0
    delay: Delay | None = None
    distribution: Literal["negative-binomial", "poisson", "binomial", "lognormal"] = (
        "negative-binomial"
    )
    dispersion: Text = None
    of: str | None = None
    log_sd: Text = None
    weekday: StrictBool = False
    incomplete: StrictBool | None = None
    optional: bool = False
    or_columns: tuple[str, ...] = ()
    groups: dict[str, tuple[str, ...]] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if [self.level, self.flow, self.total].count(None) != 2:
            raise ValueError("it needs exactly one of level, flow and total")
        for distribution, key in _NEEDS.items():
            if self.distribution != distribution and getattr(self, key) is not None:
                raise ValueError(f"a {self.distribution} distribution has no {key}")
        if (key := _NEEDS.get(self.distribution, "")) and getattr(self, key) is None:
            way = {"dispersion": 'a dispersion; or choose "poisson"', "of": _OF}.get(key, key)
            raise ValueError(f"a {self.distribution} needs {way}")
        if self.weekday and (self.total or self.of):
            raise ValueError("weekday effects would not show in a total, or in a sample's share")
        if self.incomplete and not self._counts_flow:
            raise ValueError("only the new counts of a flow can be incomplete")
        return self

    @property
    def texts(self) -> dict[str, Text]:
        """Its expressions, by their keys."""
        texts: dict[str, Any] = {
            "share": self.share,
            "dispersion": self.dispersion,
            "log_sd": self.log_sd,
        }
        texts["delay.mean"] = self.delay.mean if self.delay else None
        return {key: text for key, text in texts.items() if text is not None}

    @property
    def _counts_flow(self) -> bool:
        return self.kind == "flow" and self.distribution in COUNTS

    @property
    def kind(self) -> str:
        return next(key for key in ("level", "flow", "total") if getattr(self, key) is not None)

    @property
    def terms(self) -> list[str]:
        """The compartments, or the flows, that are added up."""
        return [term.strip() for term in re.split(r"\+(?![^\[]*\])", getattr(self, self.kind))]

    def lowered(
        self, series: str, formulas: Mapping[str, Formula], people: Formula, source: str
    ) -> Observable:
        """`formulas` are those of the file, by their keys. A sample is drawn from `people`."""
        own = {key: formulas[f"observe.{series}.{key}"] for key in self.texts}
        return Observable(
            self.kind,
            dict.fromkeys(self.terms, 1.0),
            own.get("dispersion", own.get("log_sd", math.inf)),
            own["share"] / people if self.of else own["share"],
            (own["delay.mean"], self.delay.shape) if self.delay else None,
            floor=1e-6 if self.distribution in COUNTS else 1e-30,
            distribution=self.distribution,
            of=self.of,
            **_reporting(source, self.weekday, self._counts_flow and self.incomplete is not False),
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
                **_reporting(series, self.weekday, self.incomplete),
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
        dispersion: A formula in the parameters: infinite for a Poisson, and a lognormal's `log_sd`.
        share: A formula that may also use t and what is known by day. A binomial's includes 1/N.
        delay: A gamma distribution's mean, as a formula, and its shape.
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
        of: A binomial's column of sample sizes. Its daily value is a probability.
        source: What its weekday effects and completeness are named after. All groups share those.
        parts: For a sum of groups that differ in share or delay, a weight on each one's series.
            Its daily value is then the sum of what they would report, and it has no `weights`.
    """

    kind: str
    weights: Mapping[str, Formula]
    dispersion: Formula = math.inf
    share: Formula = 1.0
    delay: tuple[Formula, float] | None = None
    floor: float = 1e-6
    pooled: bool = False
    tie: Mapping[str, Formula] = field(default_factory=dict)
    cleaned: bool = False
    restarts: bool = False
    weekday: tuple[str, ...] = ()
    completeness: str | None = None
    distribution: str = "negative-binomial"
    of: str | None = None
    source: str = ""
    parts: Mapping[str, float] = field(default_factory=dict)

    @property
    def rises(self) -> bool:
        return self.kind == "flow"

    def time(self, day: Any) -> Any:
        """The t of a day's share: the middle of that day for a flow, and its end for a level."""
        return apply("max", day - (0.5 if self.rises else 1e-9), 0.0)

    @cached_property
    def longest(self) -> float:
        """The delay, in means, that all but a billionth of people are within."""
        from scipy.special import gammainccinv

        return gammainccinv(self.delay[1], _DELAY_TAIL) / self.delay[1] if self.delay else 0.0

    def due(self, lag: Any, mean: Any) -> Any:
        """The share of a day's value that is reported within `lag` whole days."""
        assert self.delay is not None
        return apply("gammainc", self.delay[1], (lag + 0.5) * (self.delay[1] / mean))

    @cached_property
    def lags(self) -> tuple[float, ...]:
        """The share that is reported 0, 1, 2… days later. It is empty if the delay is estimated."""
        if self.delay is None or isinstance(mean := self.delay[0], Node):
            return () if self.delay else (1.0,)
        lags = np.arange(min(math.ceil(self.longest * mean), 10_000) + 1)
        return tuple(np.diff(self.due(lags, mean), prepend=0).tolist())


def _reporting(series: str, weekday: bool, incomplete: bool) -> dict[str, Any]:
    return {
        "source": series,
        "weekday": tuple(f"weekday[{series}, {day}]" for day in WEEKDAYS if weekday),
        "completeness": f"completeness[{series}]" if incomplete else None,
    }


def implied(observables: Mapping[str, Observable]) -> dict[str, Formula]:
    """Each weekday effect and completeness, as a formula in standard normal unknowns.

    The logarithms of a week's effects add up to 0 before the effects are scaled to average 1.
    """
    found: dict[str, Any] = {}
    for series, seen in {seen.source: seen for seen in observables.values()}.items():
        units = [Node(name) * _WEEKDAY_SD for name in weekday_units([seen])]
        # Helmert's contrasts: the k-th sets a weekday against those before it.
        logs: list[Any] = [0.0] * len(seen.weekday)
        for k, unit in enumerate(units, 1):
            weights = np.array([1] * k + [-k] + [0] * (len(units) - k)) / math.sqrt(k * (k + 1))
            logs = [log + unit * float(weight) for log, weight in zip(logs, weights, strict=True)]
        effects = [apply("exp", log) for log in logs]
        found |= {n: 7.0 * x / sum(effects) for n, x in zip(seen.weekday, effects, strict=True)}
        if seen.completeness:
            found[seen.completeness] = apply("exp", Node(f"completeness_error_unit[{series}]"))
    return found


def weekday_units(observables: Iterable[Observable]) -> list[str]:
    sources = dict.fromkeys(seen.source for seen in observables if seen.weekday)
    return [f"weekday_unit[{source} {day}]" for source in sources for day in WEEKDAYS[1:]]
