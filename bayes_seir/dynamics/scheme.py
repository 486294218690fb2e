"""A model's flows, arranged so that the innermost loop does as little as it can.

What depends on neither the state nor t becomes a coefficient, which is worked out once a day. The
sine of an angle that is linear in t becomes a wave, which advances by rotation. A time at which
a rate has a corner becomes a break, which no step crosses.
"""

from collections.abc import Iterable
from functools import cache, cached_property
from itertools import islice, product

from bayes_seir.dynamics.arithmetic import apply
from bayes_seir.dynamics.equations import FEEDBACK, SETTINGS, Equations
from bayes_seir.dynamics.expressions import (
    Formula,
    Node,
    evaluate,
    gradient,
    linear,
    names_in,
    nodes_in,
    uses,
)
from bayes_seir.dynamics.schedule import PHASES

CONSTANTS = ("N", *(f"setting {name}" for name in SETTINGS), *(f"eta {name}" for name in FEEDBACK))
"""What `System.constants` holds. Names with a space cannot be a model's own."""

_MAX_LINES = 8
"""Corners of a sum of more lines than this are left to finer steps."""


class Scheme:
    """The change of each of `columns`: the compartments, then the totals of the `counted` flows.

    Attributes:
        coefficients: By the name that `changes` has for each, in parameters, `CONSTANTS` and
            `Equations.known_by_day`.
        waves: The names of each wave's frequency and offset among the coefficients. `changes` has
            the k-th as `sin k` and `cos k`.
        breaks: The names of their times among the coefficients.
        amounts: The people a day along each flow, in the names of a day's row, compartments and t.
        read: The compartments that any change depends on.
    """

    def __init__(self, equations: Equations, counted: tuple[str, ...]) -> None:
        self.equations, self.counted = equations, counted
        self.columns = (*equations.compartments, *counted)
        self.coefficients: dict[str, Formula] = {}
        self.waves: list[tuple[str, str]] = []
        self._lifted: dict[Formula, Formula] = {}
        self.amounts = _amounts(equations)
        corners = _corners(self.amounts.values()) if equations.continuous else []
        corners = [time for time in corners if not uses(time, equations.compartments)]
        self.breaks = list(dict.fromkeys(map(self._coefficient, corners)))
        self._amounts = {name: self._lift(amount) for name, amount in self.amounts.items()}
        changes = dict.fromkeys(self.columns, 0.0) | {name: self._amounts[name] for name in counted}
        for name, flow in equations.flows.items():
            if flow.to:
                changes[flow.to] += self._amounts[name]
            if flow.source:
                changes[flow.source] -= self._amounts[name]
        self.changes: list[Formula] = list(changes.values())
        self.read = [name for name in equations.compartments if name in names_in(self.changes)]
        self.turning = [f"{f} {k}" for k in range(len(self.waves)) for f in ("sin", "cos")]

    @cached_property
    def pulled_back(self) -> dict[str, Formula]:
        """The gradient of Σ `adjoint COLUMN` × its change, in all that it depends on."""
        total: Formula = 0.0
        for name, flow in self.equations.flows.items():
            gained, lost, counted = (
                Node(f"adjoint {column}") if column in self.columns else 0.0
                for column in (flow.to, flow.source, name)
            )
            total += (gained - lost + counted) * self._amounts[name]
        names = [*self.read, *self.coefficients, *self.turning, "t"]
        return dict(zip(names, gradient(total, names), strict=True))

    @cached_property
    def pulled_to_parameters(self) -> list[Formula]:
        """The gradient of Σ `adjoint COEFFICIENT` × that coefficient, in the parameters."""
        total = sum(Node(f"adjoint {name}") * value for name, value in self.coefficients.items())
        return gradient(total, self.equations.parameters)

    @cached_property
    def breaks_move(self) -> bool:
        """Whether a gradient must allow for the steps themselves moving with the parameters."""
        return any(uses(self.coefficients[name], self.equations.parameters) for name in self.breaks)

    def _lift(self, formula: Formula) -> Formula:
        if formula not in self._lifted:
            self._lifted[formula] = (
                self._rewritten(formula) if isinstance(formula, Node) else formula
            )
        return self._lifted[formula]

    def _rewritten(self, node: Node) -> Formula:
        moving = {"t", *self.equations.compartments}
        if not uses(node, moving):
            return Node(self._coefficient(node))
        if node.head == "/" and not uses(node.arguments[1], moving):
            return self._lift(node.arguments[0]) * self._lift(1.0 / node.arguments[1])
        if node.head in ("sin", "cos") and (angle := linear(node.arguments[0], ["t"])):
            varying = [*moving, *self.equations.known_by_day]
            if not any(uses(part, varying) for part in angle.values()):
                wave = self._coefficient(angle["t"]), self._coefficient(angle.get("", 0.0))
                self.waves += [wave] * (wave not in self.waves)
                return Node(f"{node.head} {self.waves.index(wave)}")
        return apply(node.head, *map(self._lift, node.arguments)) if node.arguments else node

    def _coefficient(self, formula: Formula) -> str:
        name = next((n for n, f in self.coefficients.items() if f == formula), None)
        name = name or f"coefficient {len(self.coefficients)}"
        self.coefficients[name] = formula
        return name


@cache
def scheme_of(equations: Equations, counted: tuple[str, ...] = ()) -> Scheme:
    return Scheme(equations, counted)


def _corners(formulas: Iterable[Formula]) -> list[Formula]:
    """The times at which a `min` or `max` of straight lines in t may change from one to another."""
    times = []
    for node in nodes_in(formulas):
        if node.head in ("min", "max") and uses(node, ["t"]):
            for one, other in product(*map(_lines, node.arguments)):
                gap = linear(one - other, ["t"]) or {}
                if slope := gap.get("t"):
                    # A slope of 0 gives a needless break, where dividing by it would give NaN.
                    inverse = (
                        slope / (slope * slope + 1e-200) if isinstance(slope, Node) else 1 / slope
                    )
                    times.append(-gap.get("", 0.0) * inverse)
    return times


def _lines(formula: Formula) -> list[Formula]:
    """The straight lines in t of which a formula is pieced together; none if it is curved."""
    if linear(formula, ["t"]) is not None:
        return [formula]
    assert isinstance(formula, Node)
    parts = [_lines(argument) for argument in formula.arguments]
    if formula.head in ("min", "max"):
        return [*parts[0], *parts[1]]
    joined = [apply(formula.head, *lines) for lines in islice(product(*parts), _MAX_LINES)]
    return [line for line in joined if linear(line, ["t"]) is not None]


def _amounts(equations: Equations) -> dict[str, Formula]:
    rates = _rates(equations)
    return {
        name: _times(rates[name], Node(flow.source)) if flow.source else rates[name]
        for name, flow in equations.flows.items()
    }


def _times(rate: Formula, source: Node) -> Formula:
    """`min(doses / S, 1)` × S is `min(doses, S)`, which does not divide by an empty compartment."""
    if any(node.head == "/" and node.arguments[1] == source for node in nodes_in([rate])):
        assert isinstance(rate, Node)
        if rate.head in ("min", "max"):
            return apply(rate.head, *(_times(x, source) for x in rate.arguments))
        if rate.head == "/" and rate.arguments[1] == source:
            return rate.arguments[0]
    return rate * source


def _rates(equations: Equations) -> dict[str, Formula]:
    """With the schedule and feedback put in, and no day taking more than a compartment holds."""
    known: dict[str, Formula] = {name: Node(f"setting {name}") for name in equations.settings}
    for name, phases in equations.schedule.items():
        known[name] = sum(Node(f"in {phase}") * Node(phases[phase]) for phase in PHASES)
    rates = {}
    for name, flow in equations.flows.items():
        rate, terms = equations.rates[name], equations.linear_rates[name]
        if terms is not None:
            rate = sum(term * (Node(column) if column else 1.0) for column, term in terms.items())
        if flow.feedback:
            rate /= 1.0 + sum(Node(f"eta {column}") * Node(column) for column in FEEDBACK)
        [rates[name]] = evaluate([rate], known)
    for compartment in () if equations.continuous else equations.compartments:
        leaving = [name for name, flow in equations.flows.items() if flow.source == compartment]
        total = sum(rates[name] for name in leaving)
        for name in leaving:
            alone = len(leaving) == 1
            rates[name] = (
                apply("min", total, 1.0) if alone else rates[name] / apply("max", total, 1.0)
            )
    return rates
