"""What the bounds read from a model's equations: its coefficients, and its parameters' roles."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from functools import cache, cached_property

from bayes_seir.dynamics.arithmetic import apply
from bayes_seir.dynamics.equations import Equations, stem
from bayes_seir.dynamics.expressions import (
    Formula,
    Node,
    evaluate,
    linear,
    names_in,
    uses,
)
from bayes_seir.dynamics.ranges import Range
from bayes_seir.dynamics.schedule import PHASES
from bayes_seir.errors import InputError
from bayes_seir.study.soundness import ranges_of
from bayes_seir.study.specs import ModelSpec

SHIFTED_TIME = "t − phase_day"


class Form:
    """Raises `InputError` for a model that the proofs do not cover.

    Attributes:
        constants: The parameters in the angle of a sine or cosine of t. They do not move in time.
        offsets: For each parameter that is only ever added to such an angle, the angle's frequency.
        coefficients: As `Equations.linear_rates`, with an offset's angle in `SHIFTED_TIME`.
        numbers: The values of the names that stand for numbers there, so that none is rounded.
    """

    def __init__(self, equations: Equations) -> None:
        self.equations = equations
        if uncovered := _uncovered(equations):
            raise InputError(f"There are no guaranteed bounds for {equations.name}: {uncovered}.")
        for name, terms in equations.linear_rates.items():
            if terms is None:
                raise InputError(
                    f"There are no guaranteed bounds for {equations.name}: the rate of the flow "
                    f"{name}, {equations.flows[name].text}, is not linear in the compartments. "
                    "Bounds need rates such as gamma or beta * (I + c * E) / N; the model can "
                    "still be simulated and fitted."
                )
        nodes = _nodes(equations.rates.values())
        waves = [x for x in nodes if x.head in ("sin", "cos") and uses(x, ["t"])]
        self.constants = tuple(n for n in names_in(waves) if n in equations.parameters)
        self.offsets: dict[str, Formula] = {}
        self._rewritten: dict[Formula, Formula] = {}
        self.numbers: dict[str, float] = {}
        for name in self.constants:
            self._find_offset(name, waves)
        self.coefficients = {
            name: linear(self.unrounded(rate), equations.compartments) or {}
            for name, rate in equations.rates.items()
        }

    @cached_property
    def conserved(self) -> bool:
        return all(flow.source and flow.to for flow in self.equations.flows.values())

    @cached_property
    def shares(self) -> tuple[str, ...]:
        """The parameters that only the observations' shares and delays use."""
        equations = self.equations
        names = names_in(x for name in equations.observe for x in reporting(equations, name))
        return tuple(n for n in names if n in equations.all_parameters if n not in self.flowing)

    @property
    def flowing(self) -> tuple[str, ...]:
        return self.equations.parameters

    @cached_property
    def phased(self) -> tuple[str, ...]:
        """The parameters that act only in some phases of the schedule."""
        direct = names_in(self.equations.rates.values())
        return tuple(name for name in self.flowing if name not in direct)

    @cached_property
    def twins(self) -> dict[str, tuple[str, str]]:
        """Where two scheduled names share a parameter, a box may give the second its own.

        That of r in quarantine is `r_quarantine`. Each comes with its scheduled name and phase.
        """
        twins, schedule = {}, self.equations.schedule
        for phase in PHASES:
            seen = set()
            for name, phases in schedule.items():
                if phases[phase] in seen and f"{name}_{phase}" not in self.equations.all_parameters:
                    twins[f"{name}_{phase}"] = name, phase
                seen.add(phases[phase])
        return twins

    @cached_property
    def scale(self) -> str | None:
        """The parameter, if any, of which only the products with the scheduled ones matter."""
        schedule = self.equations.schedule
        formulas = [x for terms in self.coefficients.values() for x in terms.values()]
        scheduled = [x for x in formulas if uses(x, schedule)]
        phased = {name for phases in schedule.values() for name in phases.values()}
        if not scheduled or phased - set(self.phased):
            return None
        reported = names_in(x for n in self.equations.observe for x in reporting(self.equations, n))
        if {*phased, *schedule}.intersection(reported):
            return None
        for name in (name for name in self.flowing if name not in reported):
            if name in self.unsigned and all(
                _is_product(x, name, schedule) for x in formulas if uses(x, [name, *schedule])
            ):
                return name
        return None

    @cached_property
    def unsigned(self) -> set[str]:
        """The parameters that are factors of a rate, a share or a first count."""
        formulas = [x for terms in self.coefficients.values() for x in terms.values()]
        formulas += [x for key, x in self.equations.formulas.items() if key[:7] != "derived"]
        names = set()
        for factors in map(_factors, formulas):
            leaves = [x.head for x in factors if isinstance(x, Node) and not x.arguments]
            numbers = [x for x in factors if not isinstance(x, Node)]
            if min([0, *numbers, *(self.numbers.get(name, 0) for name in leaves)]) == 0:
                names.update(leaves)
        schedule = self.equations.schedule
        return names.union(*(schedule[name].values() for name in names & schedule.keys()))

    @cached_property
    def fractions(self) -> set[str]:
        """The parameters that are taken from 1, as in 1 − p, or that scale a wave around 1."""
        found = set()
        for node in _nodes(self.equations.formulas.values()):
            if node.head in ("+", "-") and 1 in node.arguments:
                factors = _factors(node.arguments[node.arguments[0] == 1], divisors=False)
                rest = [x for x in factors if getattr(x, "head", "") not in ("sin", "cos")]
                signed = node.head == "-" or len(rest) < len(factors)
                if signed and len(rest) == 1 and isinstance(rest[0], Node):
                    found.add(rest[0].head)
        return found

    @cached_property
    def rationed(self) -> dict[str, str]:
        """The source of each flow in people that has one."""
        return {n: source for source, names in self.equations.rationed.items() for n in names}

    @cached_property
    def infections(self) -> tuple[str, ...]:
        """The flows out of a compartment whose rate grows with another."""
        flows, rates = self.equations.flows, self.equations.rates
        pressed = [name for name in flows if uses(rates[name], self.equations.compartments)]
        return tuple(name for name in pressed if flows[name].source and name not in self.rationed)

    @cached_property
    def infectious(self) -> tuple[str, ...]:
        """The compartments that drive those flows, the `focus` last."""
        equations = self.equations
        # Not those that only the rewriting of N − S as a sum has brought in.
        pressing = {
            name
            for flow in self.infections
            for name in self.coefficients[flow]
            if uses(equations.rates[flow], [name])
        }
        names = [name for name in equations.compartments if name in pressing - {*equations.rests}]
        focus = (*equations.reported, *names[-1:], equations.compartments[-1])[0]
        return (*(name for name in names if name != focus), focus)

    @property
    def focus(self) -> str:
        """The compartment that summaries are about; with groups, its sum over them."""
        return stem(self.infectious[-1])

    def limits(self, name: str) -> tuple[float, float]:
        """What an interval for this parameter must keep within."""
        if name in self.twins:
            name = self.equations.schedule[self.twins[name][0]][self.twins[name][1]]
        domain = self.equations.domain(name)
        return max(domain.lower, 0.0) if name in self.unsigned else domain.lower, domain.upper

    def is_steady(self, name: str) -> bool:
        """Whether its interval must be the same on all days."""
        return name in self.constants or name not in (
            *self.flowing,
            *self.twins,
            *self.equations.drift,
        )

    def unrounded(self, formula: Formula) -> Formula:
        """With names for its numbers, which later arithmetic would otherwise fold and round."""
        if formula not in self._rewritten:
            if not isinstance(formula, Node):
                if formula in (0, 1, -1):
                    return formula
                self.numbers[repr(formula)] = formula
                return Node(repr(formula))
            parts = [self.unrounded(argument) for argument in formula.arguments]
            if formula.head in ("sin", "cos") and uses(formula, self.offsets):
                parts = evaluate(parts, {"t": Node(SHIFTED_TIME)})
            whole = apply(formula.head, *parts) if parts else formula
            self._rewritten[formula] = self._as_sum(whole) if formula.head == "-" else whole
        return self._rewritten[formula]

    def _as_sum(self, difference: Formula) -> Formula:
        """Where the total stays N, N − S is the other compartments, and 1 − S / N their share."""
        names = self.equations.compartments
        terms = linear(difference, names) or {}
        for unit in (1.0, 1.0 / Node("N")) if self.conserved and len(terms) > 1 else ():
            whole = Node("N") if unit == 1 else 1.0
            if terms == {"": whole} | {name: 0.0 - unit for name in terms if name}:
                return unit * sum(Node(name) for name in names if name not in terms)
        return difference

    def _find_offset(self, name: str, waves: list[Node]) -> None:
        equations = self.equations
        angles = {wave.arguments[0] for wave in waves if uses(wave, [name])}
        parts = linear(next(iter(angles)), ["t", name]) or {}
        shares = [x for series in equations.observe for x in reporting(equations, series)]
        outside = _nodes([*equations.rates.values(), *shares], but=waves)
        alone = len(angles) == 1 and Node(name) not in outside
        plain = not uses(
            next(iter(angles)), [*self.offsets, *equations.schedule, *equations.inputs]
        )
        if alone and plain and parts.get(name) == 1.0 and "t" in parts:
            self.offsets[name] = parts["t"]


def reporting(equations: Equations, series: str) -> list[Formula]:
    """An observation's share, and the mean of its delay if it has one."""
    seen = equations.observables[series]
    parts = [formula for part in seen.parts for formula in reporting(equations, part)]
    return parts or [seen.share, *(seen.delay or ())[:1]]


def _uncovered(equations: Equations) -> str:
    for name in (name for names in equations.rationed.values() for name in names):
        if equations.flows[name].feedback:
            return f"the proofs do not cover feedback on a flow in people, such as {name}"
    return ""


@cache
def form_of(equations: Equations) -> Form:
    return Form(equations)


@cache
def with_twins(equations: Equations, twins: tuple[str, ...]) -> Equations:
    """The same model, with these of `Form.twins` as parameters of their own."""
    if not twins:
        return equations
    content = equations.model_dump(by_alias=True, exclude_none=True)
    for twin in twins:
        name, phase = form_of(equations).twins[twin]
        content["schedule"][name][phase] = twin
    return Equations.model_validate(content)


def availability(spec: ModelSpec) -> str:
    """Whether a model has bounds, as far as its file tells, in one sentence."""
    if spec.family == "curves":
        return "Only around a posterior, in `compare` and as a forecaster."
    if uncovered := _uncovered(spec.equations):
        return f"None: {uncovered}."
    if curved := [name for name, terms in spec.equations.linear_rates.items() if terms is None]:
        return f"None: the rate of {', '.join(curved)} is not linear in the compartments."
    form = form_of(spec.equations)
    values = ranges_of(spec.equations, {name: p.support for name, p in spec.priors.items()})
    known = values | form.numbers | {SHIFTED_TIME: Range(-float("inf"), float("inf"))}
    subtracted = [
        (Range.of(value).upper > 0, flow, column)
        for flow, terms in form.coefficients.items()
        for column, value in zip(terms, evaluate(terms.values(), known), strict=True)
        if Range.of(value).lower < 0
    ]
    if not subtracted:
        return "Available: every rate is linear in the compartments."
    sometimes, flow, column = min(subtracted)
    term = f"term in {column}" if column else "constant term"
    if sometimes:
        return f"Only for boxes in which the rate of {flow} has no negative {term}."
    return f"None: the rate of {flow} has a negative {term}. Write it as a sum, if it is one."


def _nodes(formulas: Iterable[Formula], but: Iterable[Node] = ()) -> dict[Node, None]:
    """Every name and operation within `formulas`, left to right."""
    found: dict[Node, None] = {}
    barred, waiting = set(but), list(formulas)[::-1]
    while waiting:
        node = waiting.pop()
        if isinstance(node, Node) and node not in found and node not in barred:
            found[node] = None
            waiting += node.arguments[::-1]
    return found


def _factors(formula: Formula, divisors: bool = True) -> list[Formula]:
    def walk(part: Formula, depth: int) -> Iterator[Formula]:
        if isinstance(part, Node) and part.head in ("*", "/") and depth < 10:
            yield from walk(part.arguments[0], depth + 1)
            whole = part.head == "/" and not divisors
            yield from [1.0 / part.arguments[1]] if whole else walk(part.arguments[1], depth + 1)
        else:
            yield part

    return list(walk(formula, 0))


def _is_product(formula: Formula, scale: str, scheduled: Iterable[str]) -> bool:
    """Whether it is `scale` × one scheduled name × what has neither."""
    names = [scale, *scheduled]
    own = [x.head for x in _factors(formula, False) if isinstance(x, Node) and uses(x, names)]
    return len(own) == 2 and own.count(scale) == 1 and set(own) <= set(names)
