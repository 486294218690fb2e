"""The expressions of a model file: parsed, evaluated, and differentiated. None reaches `eval`."""

from __future__ import annotations

import ast
import math
import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from functools import reduce
from typing import Annotated, Any, TypeAlias

from pydantic import AfterValidator

from bayes_seir.dynamics.arithmetic import FUNCTIONS, PARTIALS, Quantity, apply
from bayes_seir.errors import did_you_mean
from bayes_seir.limits import MAX_EXPRESSION_DEPTH, MAX_EXPRESSION_LENGTH

_OPERATORS = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "**"}
_NAME = re.compile(r"(?<![\w.])[^\W\d]\w*")
_SWITCHES = {"after": "a time", "between": "two times", "ramp": "a time and a number of days"}
MIXING = ("contact", "total")
"""The functions across groups. `dynamics.groups` writes them out, so nothing evaluates them."""

_ALLOWED = f"use numbers, names, + - * / ** and {', '.join([*FUNCTIONS, *_SWITCHES])}"
_INSTANT = 1e-9
"""Days. A ramp of no length takes this long."""


class Node(Quantity):
    """A name, or an operation on formulas. `names` are all those within it, left to right."""

    def __init__(self, head: str, *arguments: Formula) -> None:
        self.head, self.arguments = head, arguments
        self.names: tuple[str, ...] = names_in(arguments) if arguments else (head,)
        self.depth: int = 1 + max((x.depth for x in arguments if isinstance(x, Node)), default=0)
        self._hash = hash((head, arguments))

    @classmethod
    def compute(cls, operation: str, *arguments: Any) -> Node:
        return Node(operation, *(x if isinstance(x, Node) else float(x) for x in arguments))

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        same = isinstance(other, Node) and self._hash == other._hash and self.head == other.head
        return same and self.arguments == other.arguments  # type: ignore[attr-defined]

    def __reduce__(self) -> tuple[Any, ...]:
        return Node, (self.head, *self.arguments)

    def __repr__(self) -> str:
        if self.head in _OPERATORS.values():
            return f"({self.arguments[0]!r} {self.head} {self.arguments[1]!r})"
        return self.head + (f"({', '.join(map(repr, self.arguments))})" if self.arguments else "")


Formula: TypeAlias = Node | float


def names_in(formulas: Iterable[Formula]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(n for x in formulas if isinstance(x, Node) for n in x.names))


def uses(formula: Formula, names: Collection[str]) -> bool:
    return isinstance(formula, Node) and any(name in names for name in formula.names)


def syntax(text: str) -> ast.expr:
    """An expression's tree, just as it is written."""
    if len(text) > MAX_EXPRESSION_LENGTH:
        raise ValueError(f"an expression may have {MAX_EXPRESSION_LENGTH} characters at most")
    if stray := re.search(r"[^\w\s.,()*/+-]", text):
        hint = "write a power as **" if stray[0] == "^" else _ALLOWED
        raise ValueError(f"{stray[0]!r} is not allowed; {hint}")
    # Names are numbered, so that Python's keywords, such as lambda, can be parameters.
    names = _NAME.findall(text)
    numbered = _NAME.sub(lambda found: f"_{names.index(found[0])}", " ".join(text.split()))
    try:
        tree = ast.parse(numbered, mode="eval").body
    except (SyntaxError, RecursionError, MemoryError):
        raise ValueError(
            "it is not a whole expression; check its brackets, and write every * out"
        ) from None
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            if not re.fullmatch(r"_\d+", node.id):
                raise ValueError(f"it is not plain arithmetic; {_ALLOWED}")
            node.id = names[int(node.id[1:])]
    return tree


def without_factor(text: str, name: str) -> str | None:
    """An expression over `name`, if that is a factor of each of its terms."""

    def divided(node: ast.expr) -> ast.expr | None:
        if not isinstance(node, ast.BinOp):
            return one if isinstance(node, ast.Name) and node.id == name else None
        left, right = divided(node.left), divided(node.right)
        if isinstance(node.op, ast.Add | ast.Sub):
            return ast.BinOp(left, node.op, right) if left and right else None
        if isinstance(node.op, ast.Mult) and (left or right):
            a, b = (left, node.right) if left else (node.left, right or one)
            return b if a is one else a if b is one else ast.BinOp(a, node.op, b)
        return (
            ast.BinOp(left, node.op, node.right) if left and isinstance(node.op, ast.Div) else None
        )

    one = ast.Constant(1)
    rest = divided(syntax(text))
    return ast.unparse(rest) if rest else None


def parse(text: str | float) -> Formula:
    """Raises `ValueError`, with the reason, for anything but arithmetic."""
    if not isinstance(text, str):
        return _finite(float(text))

    def build(node: ast.expr, depth: int) -> Formula:
        if depth > MAX_EXPRESSION_DEPTH:
            raise ValueError(f"it is more than {MAX_EXPRESSION_DEPTH} operations deep")
        match node:
            case ast.Constant(value=int() | float() as number):
                return float(number)
            case ast.Name(id=name):
                return math.pi if name == "pi" else Node(name)
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign):
                return (-1.0 if isinstance(sign, ast.USub) else 1.0) * build(
                    node.operand, depth + 1
                )
            case ast.BinOp(op=operator) if type(operator) in _OPERATORS:
                sides = build(node.left, depth + 1), build(node.right, depth + 1)
                return _finite(apply(_OPERATORS[type(operator)], *sides))
            case ast.Call(func=ast.Name(id=name), keywords=[]):
                return _call(name, [build(x, depth + 1) for x in node.args])
        raise ValueError(f"it is not plain arithmetic; {_ALLOWED}")

    return _finite(build(syntax(text), 0))


def expression(text: Any) -> Any:
    if isinstance(text, bool) or not isinstance(text, str | int | float):
        raise ValueError("it must be a number, or an expression in quotes")
    parse(text)
    return text


Text = Annotated[Any, AfterValidator(expression)]
"""An expression, as the value of a key in a model file."""


def _call(name: str, arguments: list[Formula]) -> Formula:
    if name in _SWITCHES:
        return _switch(name, arguments)
    if name in MIXING:
        return _mixing(name, arguments)
    if name not in FUNCTIONS:
        hint = did_you_mean(name, [*FUNCTIONS, *_SWITCHES, *MIXING])
        raise ValueError(f"{name} is not a function.{hint}")
    if name in ("min", "max") and len(arguments) >= 2:
        return reduce(lambda a, b: apply(name, a, b), arguments)
    if len(arguments) != len(PARTIALS[name]):
        raise ValueError(f"{name} takes {'two or more' if name in ('min', 'max') else 'one'} value")
    return _finite(apply(name, *arguments))


def _mixing(name: str, arguments: list[Formula]) -> Node:
    """A matrix's name joins the head. N is a second argument, so that no number can replace it."""
    match name, arguments:
        case _, [inner]:
            return Node(name, inner, Node("N"))
        case "contact", [inner, Node(arguments=()) as matrix]:
            return Node(f"contact {matrix.head}", inner, Node("N"))
    then = ", and then may name a matrix, as in contact(I, school)" * (name == "contact")
    raise ValueError(f"{name} takes one value{then}")


def _switch(name: str, arguments: list[Formula]) -> Formula:
    if len(arguments) != (1 if name == "after" else 2):
        raise ValueError(f"{name} takes {_SWITCHES[name]}")
    if "t" in names_in(arguments):
        raise ValueError(f"{name} takes {_SWITCHES[name]}, which cannot depend on t")
    first, last = arguments[0], arguments[-1]
    if name == "ramp":
        if isinstance(last, float) and last < 0:
            raise ValueError("a ramp's days cannot be negative; a falling one is 1 - ramp(...)")
        return ramp(first, last)
    if name == "between" and isinstance(first - last, float) and first >= last:  # type: ignore[operator]
        raise ValueError("between takes the earlier time first")
    started, ended = (apply("after", time, Node("t")) for time in (first, last))
    return started if name == "after" else apply("max", started - ended, 0.0)


def ramp(start: Formula, days: Formula) -> Formula:
    """0 up to t = `start`, and 1 from `days` later on."""
    share = (Node("t") - start) / apply("max", days, _INSTANT)
    return apply("min", apply("max", share, 0.0), 1.0)


def _finite(formula: Formula) -> Formula:
    if isinstance(formula, Node):
        numbers = [x for x in formula.arguments if not isinstance(x, Node)]
        if formula.head == "/" and formula.arguments[1] == 0:
            raise ValueError("it divides by 0")
    else:
        numbers = [formula]
    if not all(map(math.isfinite, numbers)):
        raise ValueError("a number in it is not finite")
    return formula


def evaluate(formulas: Iterable[Formula], values: Mapping[str, Any]) -> list[Any]:
    """Each formula with `values` for its names. Other names stay, so this substitutes too."""
    known: dict[Node, Any] = {}

    def value(formula: Formula) -> Any:
        if not isinstance(formula, Node):
            return formula
        if not formula.arguments:
            return values.get(formula.head, formula)
        if formula not in known:
            known[formula] = apply(formula.head, *map(value, formula.arguments))
        return known[formula]

    return [value(formula) for formula in formulas]


def nodes_in(formulas: Iterable[Formula]) -> list[Node]:
    """Each name and operation once, after its arguments."""
    order: dict[Node, None] = {}

    def visit(node: Formula) -> None:
        if isinstance(node, Node) and node not in order:
            for argument in node.arguments:
                visit(argument)
            order[node] = None

    for formula in formulas:
        visit(formula)
    return list(order)


def rewritten(formula: Formula, rule: Callable[[Node], Formula | None]) -> Formula:
    """With each part, from the inside out, replaced by what `rule` gives for it, if anything."""
    done: dict[Formula, Formula] = {}
    for node in nodes_in([formula]):
        parts = [done.get(argument, argument) for argument in node.arguments]
        whole = apply(node.head, *parts) if parts else node
        new = rule(whole) if isinstance(whole, Node) else None
        done[node] = whole if new is None else new
    return done.get(formula, formula)


def gradient(formula: Formula, names: Sequence[str]) -> list[Formula]:
    """The derivative in each of `names`, by reverse accumulation, so that they share their work."""
    wanted = set(names)
    order = dict.fromkeys(node for node in nodes_in([formula]) if uses(node, wanted))
    adjoint: dict[Formula, Any] = {formula: 1.0}
    for node in reversed(order):
        for rule, argument in zip(PARTIALS.get(node.head, ()), node.arguments, strict=False):
            if argument in order:
                term = adjoint[node] * rule(node, *node.arguments)
                adjoint[argument] = adjoint.get(argument, 0.0) + term
    return [adjoint.get(Node(name), 0.0) for name in names]


def linear(formula: Formula, names: Collection[str]) -> dict[str, Formula] | None:
    """The coefficient of each of `names`, with the constant under ""; None if it is not linear."""
    if not uses(formula, names):
        return {"": formula}
    assert isinstance(formula, Node)
    if not formula.arguments:
        return {formula.head: 1.0}
    if formula.head not in ("+", "-", "*", "/"):
        return None
    left, right = (linear(argument, names) for argument in formula.arguments)
    if left is None or right is None:
        return None
    if formula.head in ("+", "-"):
        return {n: apply(formula.head, left.get(n, 0.0), right.get(n, 0.0)) for n in left | right}
    if right.keys() == {""}:
        return {name: apply(formula.head, term, right[""]) for name, term in left.items()}
    if left.keys() == {""} and formula.head == "*":
        return {name: left[""] * term for name, term in right.items()}
    return None
