"""A model's flows, arranged so that the innermost loop does as little as it can.

What depends on neither the state nor t becomes a coefficient, which is worked out once a day. The
sine of an angle that is linear in t becomes a wave, which advances by rotation. A time at which
a rate has a step or a corner becomes a break, which no step crosses.
"""

import math
from collections.abc import Iterable
from functools import cache, cached_property
from itertools import product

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
        breaks: The names of their times among the coefficients. `changes` has `passed k`, which is
            1 after the k-th, and `middle`, the time halfway between the breaks on either side.
        amounts: The people a day along each flow, in the names of a day's row, compartments and t.
        settled: Each column once flows in `people` have given back what their source did not have.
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
        settled = _settled(equations, self.amounts, self.columns)
        self.settled = [self._lift(formula) for formula in settled.values()]
        self._amounts = {
            name: self._lift(evaluate([amount], settled)[0])
            for name, amount in self.amounts.items()
        }
        changes = dict.fromkeys(self.columns, 0.0) | {name: self._amounts[name] for name in counted}
        for name, flow in equations.flows.items():
            if flow.to:
                changes[flow.to] += self._amounts[name]
            if flow.source:
                changes[flow.source] -= self._amounts[name]
        self.changes: list[Formula] = list(changes.values())
        self.settles = equations.continuous and bool(equations.rationed)
        used = names_in(self.changes)
        self.read = [name for name in equations.compartments if name in used or self.settles]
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
        return self._gradient(total)

    @cached_property
    def settled_back(self) -> dict[str, Formula]:
        """The same of Σ `adjoint COLUMN` × its `settled` value."""
        pairs = zip(self.columns, self.settled, strict=True)
        return self._gradient(sum(Node(f"adjoint {name}") * value for name, value in pairs))

    def _gradient(self, total: Formula) -> dict[str, Formula]:
        names = [*self.columns, *self.coefficients, *self.turning, "t"]
        return dict(zip(names, gradient(total, names), strict=True))

    @cached_property
    def pulled_to_parameters(self) -> list[Formula]:
        """The gradient of Σ `adjoint COEFFICIENT` × that coefficient, in the parameters."""
        total = sum(Node(f"adjoint {name}") * value for name, value in self.coefficients.items())
        return gradient(total, self.equations.parameters)

    @cached_property
    def drains(self) -> dict[str, Formula]:
        """The people a day that each source of flows in `people` loses, in the names of `amounts`.

        What other such flows bring is left out, since it may stop at any time.
        """
        flows = self.equations.flows.items()
        return {
            source: sum(self.amounts[name] for name, flow in flows if flow.source == source)
            - sum(self.amounts[n] for n, flow in flows if flow.to == source and flow.key == "rate")
            for source in self.equations.rationed
            if self.settles
        }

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
        moving = {"t", "middle", *self.columns}
        if not uses(node, moving):
            return Node(self._coefficient(node))
        if node.head == "after":
            return Node(f"passed {self.breaks.index(self._coefficient(node.arguments[0]))}")
        if self.breaks and _is_corner(node) and not uses(node, self.columns):
            # A whole piece is on one side, so that its ends have that side's derivatives too.
            a, b = node.arguments
            gap = evaluate([b - a if node.head == "min" else a - b], {"t": Node("middle")})[0]
            second = self._lift(apply("<", gap, 0.0))
            return second * self._lift(b) + (1.0 - second) * self._lift(a)
        if node.head == "/" and not uses(node.arguments[1], moving):
            return self._lift(node.arguments[0]) * self._lift(1.0 / node.arguments[1])
        if (
            node.head in ("sin", "cos")
            and (angle := linear(node.arguments[0], ["t"]))
            and "t" in angle
        ):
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
    """The times of steps, and those at which a `min` or `max` may change from line to line."""
    times = []
    for node in nodes_in(formulas):
        if node.head == "after":
            times.append(node.arguments[0])
        elif node.head in ("min", "max") and uses(node, ["t"]):
            for one, other in product(*map(_lines, node.arguments)):
                gap = linear(one - other, ["t"]) or {}
                if slope := gap.get("t"):
                    # A slope of 0 gives a needless break, where dividing by it would give NaN.
                    inverse = (
                        slope / (slope * slope + 1e-200) if isinstance(slope, Node) else 1 / slope
                    )
                    times.append(-gap.get("", 0.0) * inverse)
    return times


def _is_corner(node: Node) -> bool:
    """Whether it is a `min` or `max` that changes sides at breaks alone."""
    return node.head in ("min", "max") and uses(node, ["t"]) and bool(_lines(node))


def _lines(formula: Formula) -> list[Formula]:
    """The straight lines in t of which a formula is pieced together; none if it is curved."""
    if linear(formula, ["t"]) is not None:
        return [formula]
    assert isinstance(formula, Node)
    parts = [_lines(argument) for argument in formula.arguments]
    if not all(parts) or math.prod(map(len, parts)) > _MAX_LINES:
        return []
    if formula.head in ("min", "max"):
        return [*parts[0], *parts[1]]
    joined = [apply(formula.head, *lines) for lines in product(*parts)]
    return joined if all(linear(line, ["t"]) is not None for line in joined) else []


def _amounts(equations: Equations) -> dict[str, Formula]:
    """In discrete time, flows in `people` share what the others leave of their source."""
    rates = _rates(equations)
    amounts = {
        name: _times(rates[name], Node(flow.source or "")) if flow.per_person else rates[name]
        for name, flow in equations.flows.items()
    }
    for source, names in () if equations.continuous else equations.rationed.items():
        others = [n for n, f in equations.flows.items() if f.source == source and f.per_person]
        left = apply("max", Node(source) - sum(amounts[name] for name in others), 0.0)
        taken = apply("min", sum(amounts[name] for name in names), left)
        amounts |= {name: taken * share for name, share in _shares(amounts, names).items()}
    return amounts


def _settled(
    equations: Equations, amounts: dict[str, Formula], columns: tuple[str, ...]
) -> dict[str, Formula]:
    """Each column, after every overdraft by flows in `people` is taken back from where they lead.

    Steps apply this at each stage and at their end. A source that stays empty then passes on just
    what enters it, and to the method's full order.
    """
    state: dict[str, Formula] = {name: Node(name) for name in columns}
    for source, names in equations.rationed.items() if equations.continuous else ():
        held = apply("max", state[source], 0.0)
        overdraft, state[source] = held - state[source], held
        for name, share in _shares(amounts, names).items():
            for column in (equations.flows[name].to, name):
                if column in state:
                    state[column] -= share * overdraft
    return state


def _shares(amounts: dict[str, Formula], names: list[str]) -> dict[str, Formula]:
    """Of each flow in the sum of these. They are equal where that is 0."""
    parts = {name: apply("max", amounts[name], 0.0) + 1e-100 for name in names}
    return {n: part / sum(parts.values()) if len(names) > 1 else 1.0 for n, part in parts.items()}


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
        # A matrix is cheaper as it stands than with a coefficient for each of its entries.
        if terms is not None and len(equations.communities) == 1:
            rate = sum(term * (Node(column) if column else 1.0) for column, term in terms.items())
        if flow.feedback:
            rate /= 1.0 + sum(Node(f"eta {column}") * Node(column) for column in FEEDBACK)
        [rates[name]] = evaluate([rate], known)
    for compartment in () if equations.continuous else equations.compartments:
        leaving = [
            n for n, f in equations.flows.items() if f.source == compartment and f.per_person
        ]
        total = sum(rates[name] for name in leaving)
        for name in leaving:
            alone = len(leaving) == 1
            rates[name] = (
                apply("min", total, 1.0) if alone else rates[name] / apply("max", total, 1.0)
            )
    return rates
