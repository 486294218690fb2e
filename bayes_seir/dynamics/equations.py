"""A model as its file declares it: compartments, flows, the first state, and what is observed."""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from functools import cache, cached_property
from graphlib import CycleError, TopologicalSorter
from operator import attrgetter
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, ConfigDict, Field, StrictBool, StrictInt, model_validator

from bayes_seir import limits
from bayes_seir.dynamics.arithmetic import FUNCTIONS
from bayes_seir.dynamics.expressions import (
    MIXING,
    Formula,
    Node,
    Text,
    evaluate,
    expression,
    linear,
    names_in,
    nodes_in,
    parse,
    ramp,
    rewritten,
    uses,
    without_factor,
)
from bayes_seir.dynamics.observables import Observable, Observed, Reports
from bayes_seir.dynamics.schedule import CONTACTS, PHASES
from bayes_seir.errors import InputError, did_you_mean
from bayes_seir.shipped import MODELS
from bayes_seir.validation import Day, Frozen, read_toml, validate

SETTINGS = ("kappa", "alpha1", "alpha2", "alpha3")
"""The settings that an expression can name, once the file lists them under `settings`."""

FEEDBACK = ("I", "D")
"""The compartments that a flow's feedback can read."""

_RESERVED = ("N", "t", "pi", "chain", "draw", "date", "day", *FUNCTIONS)
_VARIABLES = (
    *("states", "reports", "expected_reports", "numbers", "layout", "report_counts"),
    *("report", "series", "contact", "region"),
)
"""The names that the PyMC model and its trace have for variables and dimensions of their own."""

_NAME = r"[^\W\d_]\w{0,59}"
_LABEL = r"(?! )[^\[\],=/\\]{1,60}(?<! )"


class Flow(Frozen):
    """`rate` is for each person in `source`, a day; with no source it is people a day.

    `people`, in its place, are moved each day for as long as the source has any. With `feedback`
    either is divided by 1 + η × the compartment that the settings name.
    """

    source: str | None = Field(None, validation_alias="from", serialization_alias="from")
    to: str | None = None
    rate: Text | None = None
    people: Text | None = None
    feedback: bool = False

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if (self.rate is None) == (self.people is None):
            fault = "rate is missing" if self.rate is None else "it has both"
            raise ValueError(f"{fault}; it needs either a rate, or people a day")
        return self

    @property
    def key(self) -> str:
        return "people" if self.rate is None else "rate"

    @property
    def text(self) -> str | float:
        return getattr(self, self.key)

    @property
    def per_person(self) -> bool:
        return self.source is not None and self.rate is not None


class Input(Frozen):
    """A column of the data or of a `file`, which is by default named as the input is.

    Attributes:
        reading: `ReadOptions` for the file.
        before: Its value before its first row.
        known: Whether its later rows were known at any earlier date, as a plan's are.
        by_group: Whether each group has rows of its own.
    """

    column: str | None = None
    file: str | None = None
    reading: dict[str, Any] = Field(default_factory=dict)
    before: float | None = None
    known: StrictBool = False
    by_group: StrictBool = False


def _named(contacts: Any) -> Any:
    return contacts if isinstance(contacts, Mapping) else {"all": contacts}


class Groups(Frozen):
    """As `study.contacts` has settled them: every number is in the order of `names`.

    Attributes:
        contacts: Each matrix by name. Row i has the daily contacts of one person of group i.
        column: The column of a long table that has each row's group.
        notes: What was assumed or doubted in reading them, a sentence each.
    """

    names: Annotated[tuple[str, ...], Field(min_length=1, max_length=limits.MAX_GROUPS)]
    population: tuple[Annotated[float, Field(gt=0, le=1e11)], ...]
    contacts: Annotated[dict[str, tuple[tuple[float, ...], ...]], BeforeValidator(_named)] = Field(
        default_factory=dict
    )
    column: str | None = None
    notes: tuple[str, ...] = ()

    def size(self, members: Iterable[str]) -> float:
        return math.fsum(self.population[self.names.index(name)] for name in members)

    @model_validator(mode="after")
    def _whole(self) -> Self:
        count = len(self.names)
        for name in self.names:
            if not re.fullmatch(_LABEL, name) or not name.isprintable():
                raise ValueError(f"{name[:60]!r} cannot name a group; leave out [ ] , = and /")
            if [other.casefold() for other in self.names].count(name.casefold()) > 1:
                raise ValueError(f"names has {name} twice")
        sizes = [len(part) for rows in self.contacts.values() for part in (rows, *rows)]
        if {len(self.population), *sizes} != {count}:
            raise ValueError(f"the population and each matrix must be for {count} groups")
        return self


def of_group(name: str, group: str) -> str:
    """`I[0-19]`; or with no group, the name of the sum."""
    return f"{name}[{group}]" if group else name


def stem(name: str) -> str:
    """`I` of `I[0-19]`."""
    return name.rpartition("[")[0] if name.endswith("]") else name


def _first(given: Any) -> Any:
    """A first state: one expression, or a list or a table of them by group."""
    many = given.values() if isinstance(given, dict) else given
    for text in many if isinstance(given, dict | list | tuple) else [given]:
        expression(text)
    return given


class Drift(Frozen):
    """A random walk with a knot `every` so many days. `study.walks` has its equations."""

    every: Annotated[StrictInt, Field(ge=1, le=limits.MAX_HORIZON)] = 7
    sd: Text
    memory: Annotated[float, Field(ge=0, le=1)] = 0.0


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
    start: Day | None = None
    dates: dict[str, Day] = Field(default_factory=dict, max_length=limits.MAX_PARAMETERS)
    inputs: dict[str, Input] = Field(default_factory=dict, max_length=limits.MAX_PARAMETERS)
    groups: Groups | None = None
    infected: tuple[str, ...] = ()
    settings: tuple[Literal["kappa", "alpha1", "alpha2", "alpha3"], ...] = ()
    flows: Annotated[dict[str, Flow], Field(min_length=1, max_length=limits.MAX_FLOWS)]
    schedule: dict[str, dict[str, str]] = Field(default_factory=dict)
    drift: dict[str, Drift] = Field(default_factory=dict)
    initial: dict[str, Annotated[Any, BeforeValidator(_first)]] = Field(default_factory=dict)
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
    def written(self) -> Equations:
        """As the file has them, before `dynamics.groups` wrote them out for each group."""
        return self

    @cached_property
    def communities(self) -> dict[tuple[str, ...], Formula]:
        """Each group's compartments, with its people at t = 0. The first holds the rest."""
        return {self.compartments: Node("N")}

    @cached_property
    def sums(self) -> dict[str, tuple[str, ...]]:
        """With groups, each compartment and flow of the file, and those that add up to it."""
        return {}

    def entries(self, name: str) -> tuple[str, ...]:
        """A name of the file in each group; or itself, if it is the same in all."""
        return (name,)

    @property
    def rests(self) -> tuple[str, ...]:
        """The compartments that start with whatever the others leave."""
        return tuple(names[0] for names in self.communities)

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
        """Each flow's `rate` or `people`, in the file's own names.

        In discrete time t is the day's start, and a step counts for the share of the day after it.
        """

        def daily(node: Node) -> Formula | None:
            return ramp(node.arguments[0] - 1.0, 1.0) if node.head == "after" else None

        rates = {name: self.formulas[f"flows.{name}.{f.key}"] for name, f in self.flows.items()}
        return rates if self.continuous else {n: rewritten(x, daily) for n, x in rates.items()}

    @cached_property
    def rationed(self) -> dict[str, list[str]]:
        """The flows in `people` out of each compartment. Each comes before those that it feeds."""
        order, flows = TopologicalSorter[str](), dict[str, list[str]]()
        for name, flow in self.flows.items():
            if flow.source and not flow.per_person:
                flows.setdefault(flow.source, []).append(name)
                order.add(flow.to or "", flow.source)
        return {source: flows[source] for source in order.static_order() if source in flows}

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
    def known_by_day(self) -> tuple[str, ...]:
        """What is given for each day, in `System.by_day`. `in PHASE` is 1 in that phase, else 0."""
        return *(f"in {phase}" for phase in PHASES if self.schedule), *self.dates, *self.inputs

    @property
    def read(self) -> tuple[str, ...]:
        """The columns of the data that are inputs."""
        return tuple(given.column or name for name, given in self.inputs.items() if not given.file)

    @property
    def contacts(self) -> tuple[str, ...]:
        """The scheduled parameters that are also settings."""
        phased = {name for phases in self.schedule.values() for name in phases.values()}
        return tuple(name for name in CONTACTS if name in phased)

    @cached_property
    def reported(self) -> tuple[str, ...]:
        """The compartments that start from the first reports: active, recovered and dead."""
        return attrgetter("active", "recovered", "deaths")(self.reports) if self.reports else ()

    @cached_property
    def observables(self) -> dict[str, Observable]:
        """By series, in the one form that `[observe]` and `[reports]` are both lowered to."""
        own = {n: seen.lowered(n, self.formulas, Node("N"), n) for n, seen in self.observe.items()}
        return self.reports.lowered() if self.reports else own

    @property
    def restarts(self) -> bool:
        """Whether the reported totals are part of the state, as `Observable.restarts` says."""
        return any(seen.restarts for seen in self.observables.values())

    @cached_property
    def counted(self) -> tuple[str, ...]:
        """The flows whose running totals are observed."""
        seen = [o.terms for o in self.observe.values() if o.kind != "level"]
        return tuple(name for name in self.flows if any(name in terms for terms in seen))

    @property
    def columns(self) -> tuple[str, ...]:
        """What the observables are read from: the compartments, then the `counted` totals."""
        return (*self.compartments, *self.counted)

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        """What is allowed but was probably not meant, a sentence each."""
        return tuple(
            f'The rate of the flow {name} is for each person in {flow.source}, so "{flow.rate}" '
            f'is multiplied by {flow.source} again. Did you mean "{meant}"?'
            for name, flow in self.flows.items()
            if flow.per_person and (meant := without_factor(str(flow.rate), flow.source or ""))
        )

    def domain(self, parameter: str) -> Parameter:
        return self.domains.get(parameter, Parameter())

    def first_state(self, values: Mapping[str, Any]) -> list[Any]:
        """Each compartment at t = 0. `values` has parameters, settings, N, and those `reported`."""
        given = evaluate(self._first_formulas.values(), values)
        return self.filled(dict(zip(self._first_formulas, given, strict=True)), values["N"])

    def filled(self, others: Mapping[str, Any], population: Any) -> list[Any]:
        """A whole state, from the people in all compartments but the `rests`."""
        state, sizes = dict(others), evaluate(self.communities.values(), {"N": population})
        for (first, *rest), size in zip(self.communities, sizes, strict=True):
            state[first] = size - sum(others[name] for name in rest)
        return [state[name] for name in self.compartments]

    def first_texts(self, compartment: str) -> dict[str, Any]:
        """Its entry in `[initial]`, for each group that has one."""
        given, names = self.initial[compartment], self.groups.names if self.groups else ()
        if isinstance(given, list | tuple):
            return dict(zip(names, given, strict=False))
        return given if isinstance(given, dict) else dict.fromkeys(names, given)

    @cached_property
    def _first_formulas(self) -> dict[str, Formula]:
        return {
            name: Node(name) if name in self.reported else self.formulas.get(f"initial.{name}", 0.0)
            for _, *rest in self.communities
            for name in rest
        }

    def parameters_in(self, formulas: Iterable[Formula]) -> tuple[str, ...]:
        names = names_in(formulas)
        phased = [p for name in names for p in self.schedule.get(name, {}).values()]
        phased.sort(key=lambda name: CONTACTS.index(name) if name in CONTACTS else len(CONTACTS))
        others = {"N", "t", *self.compartments, *self.schedule, *self.settings, *self.known_by_day}
        return tuple(dict.fromkeys(name for name in (*names, *phased) if name not in others))

    def _texts(self) -> Iterator[tuple[str, Any]]:
        yield from ((f"flows.{name}.{f.key}", f.text) for name, f in self.flows.items())
        for name, given in self.initial.items():
            own = self.first_texts(name) if isinstance(given, dict | list | tuple) else {"": given}
            yield from ((f"initial.{of_group(name, group)}", text) for group, text in own.items())
        for column, observed in self.observe.items():
            yield from ((f"observe.{column}.{key}", text) for key, text in observed.texts.items())
        yield from ((f"drift.{name}.sd", drift.sd) for name, drift in self.drift.items())
        yield from ((f"derived.{name}", text) for name, text in self.derived.items())

    @model_validator(mode="after")
    def _coherent(self) -> Self:
        if self.written is self and (fault := next(_faults(self), None)):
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


def _faults(model: Equations) -> Iterator[str]:
    """What is wrong with a file, each led by its key. A check trusts those before it."""
    for check in (_names, _flows, _groups, _data, _expressions, _parameters):
        yield from check(model)


def _unknown(
    key: str, names: Iterable[str | None], known: Collection[str], what: str
) -> Iterator[str]:
    for name in names:
        if name is not None and name not in known:
            hint = did_you_mean(name, known) or f" There are {', '.join(known) or 'none'}"
            yield f"{key}: {name!r} is not a {what}.{hint}"


def _names(model: Equations) -> Iterator[str]:
    if not re.fullmatch(r"[^\s./\\][^/\\]{0,199}", model.name) or not model.name.isprintable():
        yield f"name: {model.name[:60]!r} cannot name a folder; use letters, digits, spaces or -"
    taken = dict.fromkeys(_RESERVED, "has a meaning of its own")
    for key in ("compartments", "settings", "schedule", "derived", "dates", "inputs"):
        for name in getattr(model, key):
            if not re.fullmatch(_NAME, name):
                yield f"{key}: {name[:60]!r} is not a name; use a letter, then letters, digits or _"
            if name in taken:
                yield f"{key}: the name {name} is taken: it {taken[name]}"
            taken[name] = f"is already in {key}"
    for name, phases in model.schedule.items():
        named = all(re.fullmatch(_NAME, p) and p not in taken for p in phases.values())
        if set(phases) != set(PHASES) or not named:
            yield f"schedule.{name}: it needs a parameter's name for each of {', '.join(PHASES)}"


def _flows(model: Equations) -> Iterator[str]:
    states = model.compartments
    for name, flow in model.flows.items():
        if not re.fullmatch(r"[\w-]+", name) or name in states:
            yield f"flows.{name}: a flow needs a name of its own, of letters, digits, _ or -"
        yield from _unknown(f"flows.{name}.from", [flow.source], states, "compartment")
        yield from _unknown(f"flows.{name}.to", [flow.to], states, "compartment")
        if flow.source == flow.to:
            yield f"flows.{name}: it needs a from or a to, and they must differ"
        if flow.feedback and not set(FEEDBACK) <= set(states):
            yield f"flows.{name}.feedback: it needs the compartments I and D"
    yield from _unknown("infected", model.infected, states, "compartment")
    try:
        _ = model.rationed
    except CycleError as circle:
        yield f"flows: those in people lead round, {' to '.join(circle.args[1])}; give one a rate"


def _groups(model: Equations) -> Iterator[str]:
    groups, needs = model.groups, "it needs [groups]"
    names = groups.names if groups else ()
    for name, given in model.initial.items():
        if isinstance(given, dict | list | tuple) and not groups:
            yield f"initial.{name}: it must be a number or an expression; by group {needs}"
        if isinstance(given, dict):
            yield from _unknown(f"initial.{name}", given, names, "group")
        elif isinstance(given, list | tuple) and len(given) != len(names):
            yield f"initial.{name}: it has {len(given)} entries, for {len(names)} groups"
    for key, formula in model.formulas.items():
        for node in nodes_in([formula]):
            function, _, matrix = node.head.partition(" ")
            if node.arguments and function in MIXING and not groups:
                yield f"{key}: {function}() goes across groups, so {needs}"
            if node.arguments and function == "contact" and groups:
                if not groups.contacts:
                    yield f"{key}: contact() needs a matrix, as groups.contacts"
                yield from _unknown(key, [matrix or None], groups.contacts, "contact matrix")
    for name, seen in model.observe.items():
        for label, members in seen.groups.items():
            key = f"observe.{name}.groups"
            yield from _unknown(key, members, names, "group") if groups else [f"{key}: {needs}"]
            if label in names or not re.fullmatch(_LABEL, label):
                yield f"{key}: {label[:60]!r} cannot name a sum of groups"
            if not 1 < len(members) == len(set(members)):
                yield f"{key}: {label} must have two groups or more, each once"
    if not groups:
        yield from (f"inputs.{n}.by_group: {needs}" for n, x in model.inputs.items() if x.by_group)
        return
    devices = {"reports": model.reports, "schedule": model.schedule, "feedback": model.has_feedback}
    for key in filter(devices.get, devices):
        yield f"{key}: the papers define it for one population, so it cannot go with [groups]"
    if "group" in (*model.all_parameters, *model.derived):
        yield "group cannot be a name of this model's own: its posterior has that already"
    yield from (
        f"observe.{n}: with [groups] it cannot end in ]" for n in model.observe if stem(n) != n
    )


def _data(model: Equations) -> Iterator[str]:
    states = model.compartments
    yield from _unknown("reports", model.reported, states[1:], "compartment after the first")
    if len(set(model.reported)) < len(model.reported):
        yield "reports: active, recovered and deaths each need a compartment of their own"
    if model.reports and (model.observe or model.days_before):
        yield "reports: it sets what is observed, from day 0 on; leave out observe and days_before"
    if model.start and (model.reports or model.days_before):
        yield f"start: {'reports' if model.reports else 'days_before'} already says when t = 0 is"
    for key in ("dates", "inputs"):
        for name in getattr(model, key):
            if name not in names_in(model.formulas.values()):
                yield f"{key}.{name}: it is in no expression"
    for name, given in model.inputs.items():
        if given.reading and not given.file:
            yield f"inputs.{name}.reading: it is for a file; --set says how the data are read"
    for name in model.initial:
        yield from _unknown(f"initial.{name}", [name], states, "compartment")
        if name in (states[0], *model.reported):
            source = "the first reports" if name in model.reported else "the rest of the population"
            yield f"initial.{name}: {name} starts from {source}; leave it out"
    for column, seen in model.observe.items():
        key, level = f"observe.{column}.{seen.kind}", seen.kind == "level"
        if not column.strip() or column in ("date", "region", "population"):
            yield f"observe.{column}: that cannot be a column of counts"
        if set(seen.terms) & set(model.flows if level else states):
            yield f"{key}: level names compartments, and flow and total name flows"
        known, what = (states, "compartment") if level else (model.flows, "flow")
        yield from _unknown(key, seen.terms, known, what)
        if twice := [name for name in seen.terms if seen.terms.count(name) > 1]:
            yield f"{key}: it names {twice[0]} twice"


def _expressions(model: Equations) -> Iterator[str]:
    # A fault in a derived quantity is also in all that uses it, so those come first.
    for key, formula in sorted(model.formulas.items(), key=lambda x: x[0][:8] != "derived."):
        barred = {*model.derived}
        if not key.startswith("flows."):
            allowed = model.reported if key.startswith("initial.") else ()
            if key.endswith(".share") and not model.observe[key[8:-6]].total:
                allowed = ("t", *model.dates, *model.inputs)
            elif key.startswith(("observe.", "drift.")):
                barred |= model.drift.keys()
            barred |= {"t", *model.schedule, *model.compartments, *model.known_by_day} - {*allowed}
        for name in sorted(barred.intersection(names_in([formula]))):
            why = "is not defined above it" if name in model.derived else "changes with time"
            why = "is a date, for use beside t" if name in model.dates else why
            total = key.endswith(".share") and name in ("t", *model.drift, *model.known_by_day)
            way = "; a total adds up many days, so observe its flow" * total
            yield f"{key}: it cannot use {name}, which {why}{way}"
        steps = [node for node in nodes_in([formula]) if node.head == "after"]
        if moving := set(model.compartments).intersection(names_in(steps)):
            yield f"{key}: the time of a step cannot depend on the compartment {min(moving)}"
        if isinstance(formula, Node) and formula.depth > limits.MAX_EXPRESSION_DEPTH:
            yield f"{key}: it is more than {limits.MAX_EXPRESSION_DEPTH} operations deep"


def _parameters(model: Equations) -> Iterator[str]:
    reserved = (*_RESERVED, *_VARIABLES, *["initial_infectious"] * bool(model.reports))
    if taken := set(_VARIABLES) & model.derived.keys():
        yield f"derived.{min(taken)}: the PyMC model has a variable of that name"
    for k, name in enumerate(model.all_parameters):
        key = next((key for key, f in model.formulas.items() if uses(f, [name])), "schedule")
        if name in reserved or name.startswith("_") or name.endswith(("__", "_unit")):
            yield f"{key}: {name} cannot be a parameter's name"
        if k == limits.MAX_PARAMETERS:
            yield f"{key}: a model may have {limits.MAX_PARAMETERS} parameters at most"
    shares = [seen.share for seen in model.observables.values()]
    moving = set(model.parameters_in([*model.rates.values(), *shares])) - set(model.contacts)
    yield from _unknown("drift", model.drift, sorted(moving), "parameter of a rate or a share")
    own = [f"{name}_{part}" for name in model.drift for part in ("path", "steps")]
    own += ["weekday", "contrast"] * any(seen.weekday for seen in model.observables.values())
    for name in sorted({*own} & {*model.all_parameters, *model.derived}):
        yield f"{name} cannot be a name of this model's own: its posterior has that already"
    yield from _unknown("parameters", model.domains, model.all_parameters, "parameter")
    for name, domain in model.domains.items():
        named = names_in(domain.search_formulas)
        yield from _unknown(f"parameters.{name}.search", named, ("N", *model.settings), "setting")
