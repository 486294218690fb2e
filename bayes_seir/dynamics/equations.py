"""A model as its file declares it: compartments, flows, the first state, and what is observed."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping
from functools import cache, cached_property
from operator import attrgetter
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, ConfigDict, Field, StrictInt, model_validator

from bayes_seir import limits
from bayes_seir.dynamics.expressions import Formula, Node, evaluate, linear, names_in, parse
from bayes_seir.dynamics.faults import FEEDBACK as FEEDBACK
from bayes_seir.dynamics.faults import faults
from bayes_seir.dynamics.schedule import CONTACTS
from bayes_seir.errors import InputError, did_you_mean
from bayes_seir.shipped import MODELS
from bayes_seir.validation import Frozen, read_toml, validate

SETTINGS = ("kappa", "alpha1", "alpha2", "alpha3")
"""The settings that an expression can name, once the file lists them under `settings`."""


def _expression(text: Any) -> Any:
    if isinstance(text, bool) or not isinstance(text, str | int | float):
        raise ValueError("it must be a number, or an expression in quotes")
    parse(text)
    return text


Text = Annotated[Any, AfterValidator(_expression)]


class Flow(Frozen):
    """`rate` is for each person in `source`, a day; with no source it is people a day.

    With `feedback` it is divided by 1 + η × the compartment that the settings name.
    """

    source: str | None = Field(None, validation_alias="from", serialization_alias="from")
    to: str | None = None
    rate: Text
    feedback: bool = False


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


class Parameter(Frozen):
    """Where a parameter can lie. `default` serves a simulation, and ±δ leaves an `exact` one be.

    NLS and MAP look between the two ends of `search`, which may name the settings.
    """

    model_config = ConfigDict(allow_inf_nan=True)

    lower: float = -math.inf
    upper: float = math.inf
    default: float | None = None
    exact: bool = False
    search: tuple[Text, Text] | None = None

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if not self.lower < self.upper:
            raise ValueError(f"lower ({self.lower:g}) is not below upper ({self.upper:g})")
        if self.default is not None and not self.lower <= self.default <= self.upper:
            raise ValueError(f"default must lie from {self.lower:g} to {self.upper:g}")
        return self

    @property
    def search_formulas(self) -> list[Formula]:
        return [parse(end) for end in self.search or ()]


class Equations(Frozen):
    """docs/model-files.md describes each key. `kind` is the shipped model that this is, if any."""

    name: str
    kind: str = "declared"
    time: Literal["discrete", "continuous"]
    compartments: Annotated[
        tuple[str, ...], Field(min_length=1, max_length=limits.MAX_COMPARTMENTS)
    ]
    days_before: Annotated[StrictInt, Field(ge=0, le=limits.MAX_HORIZON)] = 0
    settings: tuple[Literal["kappa", "alpha1", "alpha2", "alpha3"], ...] = ()
    flows: Annotated[dict[str, Flow], Field(min_length=1, max_length=limits.MAX_FLOWS)]
    schedule: dict[str, dict[str, str]] = Field(default_factory=dict)
    initial: dict[str, Text] = Field(default_factory=dict)
    observe: dict[str, Observed] = Field(default_factory=dict, max_length=limits.MAX_OBSERVATIONS)
    reports: Reports | None = None
    derived: dict[str, Text] = Field(default_factory=dict, max_length=limits.MAX_PARAMETERS)
    domains: dict[str, Parameter] = Field(
        default_factory=dict, validation_alias="parameters", serialization_alias="parameters"
    )

    def __hash__(self) -> int:
        return hash(self.identity)

    def __eq__(self, other: object) -> bool:
        """Every cache of kernels asks this, and comparing field by field would be slow."""
        own = attrgetter("identity", "name", "kind", "days_before")
        return isinstance(other, Equations) and own(self) == own(other)

    @cached_property
    def identity(self) -> str:
        """Text that is the same for the same equations, whatever they are called."""
        return self.model_dump_json(exclude={"name", "kind", "days_before"})

    @property
    def continuous(self) -> bool:
        return self.time == "continuous"

    @property
    def closed(self) -> bool:
        """Whether nobody is born and nobody leaves, so that the compartments add up to N."""
        return all(flow.source and flow.to for flow in self.flows.values())

    @property
    def has_feedback(self) -> bool:
        return any(flow.feedback for flow in self.flows.values())

    @cached_property
    def formulas(self) -> dict[str, Formula]:
        """Every expression by its key in the file, with derived names replaced by their own."""
        known: dict[str, Formula] = {}
        for name, text in self.derived.items():
            [known[name]] = evaluate([parse(text)], known)
        texts = dict(self._texts())
        return dict(zip(texts, evaluate(map(parse, texts.values()), known), strict=True))

    @cached_property
    def rates(self) -> dict[str, Formula]:
        """Each flow's rate, in parameters, scheduled names, settings, compartments, N and t."""
        return {name: self.formulas[f"flows.{name}.rate"] for name in self.flows}

    @cached_property
    def linear_rates(self) -> dict[str, dict[str, Formula] | None]:
        """Each rate's coefficient of each compartment, and its constant under ""; or None."""
        return {name: linear(rate, self.compartments) for name, rate in self.rates.items()}

    @cached_property
    def parameters(self) -> tuple[str, ...]:
        """Those that the flows depend on, which `System.simulate` takes."""
        return self.parameters_in(self.rates.values())

    @cached_property
    def all_parameters(self) -> tuple[str, ...]:
        """Those too that only the first state, the observations or derived quantities use."""
        return self.parameters_in(self.formulas.values())

    @property
    def contacts(self) -> tuple[str, ...]:
        """The scheduled parameters that are also settings."""
        phased = {name for phases in self.schedule.values() for name in phases.values()}
        return tuple(name for name in CONTACTS if name in phased)

    @cached_property
    def reported(self) -> tuple[str, ...]:
        """The compartments that start from the first reports: active, recovered and dead."""
        return tuple(self.reports.model_dump().values()) if self.reports else ()

    @cached_property
    def counted(self) -> tuple[str, ...]:
        """The flows whose running totals are observed."""
        seen = [o.terms for o in self.observe.values() if o.kind != "level"]
        return tuple(name for name in self.flows if any(name in terms for terms in seen))

    def domain(self, parameter: str) -> Parameter:
        return self.domains.get(parameter, Parameter())

    def first_state(self, values: Mapping[str, Any]) -> list[Any]:
        """Each compartment at t = 0. `values` has parameters, settings, N, and those `reported`."""
        rest = evaluate(self._first_formulas, values)
        return [values["N"] - sum(rest), *rest]

    @cached_property
    def _first_formulas(self) -> list[Formula]:
        return [
            Node(name) if name in self.reported else self.formulas.get(f"initial.{name}", 0.0)
            for name in self.compartments[1:]
        ]

    def parameters_in(self, formulas: Iterable[Formula]) -> tuple[str, ...]:
        names = names_in(formulas)
        phased = [p for name in names for p in self.schedule.get(name, {}).values()]
        phased.sort(key=lambda name: CONTACTS.index(name) if name in CONTACTS else len(CONTACTS))
        others = {"N", "t", *self.compartments, *self.schedule, *self.settings}
        return tuple(dict.fromkeys(name for name in (*names, *phased) if name not in others))

    def _texts(self) -> Iterator[tuple[str, Any]]:
        yield from ((f"flows.{name}.rate", flow.rate) for name, flow in self.flows.items())
        yield from ((f"initial.{name}", text) for name, text in self.initial.items())
        for column, observed in self.observe.items():
            yield f"observe.{column}.share", observed.share
            if observed.dispersion is not None:
                yield f"observe.{column}.dispersion", observed.dispersion
        yield from ((f"derived.{name}", text) for name, text in self.derived.items())

    @model_validator(mode="after")
    def _coherent(self) -> Self:
        if fault := next(faults(self), None):
            raise ValueError(fault)
        return self


KEYS = tuple(str(field.validation_alias or key) for key, field in Equations.model_fields.items())
"""The keys of a model file that belong to its equations."""


def model_names() -> list[str]:
    return sorted(path.stem for path in MODELS.glob("*.toml"))


@cache
def shipped_equations(name: str) -> Equations:
    if name not in model_names():
        raise InputError(f"Unknown model {name!r}.{did_you_mean(name, model_names())}")
    content = read_toml(MODELS / f"{name}.toml")
    if "kind" in content:
        return shipped_equations(content["kind"])
    own = {key: value for key, value in content.items() if key in KEYS}
    return validate(Equations, own | {"name": name, "kind": name}, name)
