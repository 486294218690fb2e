"""A model's expressions and equations as they would be written by hand: dS/dt = −β S I/N."""

from __future__ import annotations

import ast
import re
import unicodedata

from bayes_seir.dynamics.equations import Equations, Flow
from bayes_seir.dynamics.expressions import syntax

_GREEK = {
    unicodedata.name(letter).split()[-1].lower().replace("lamda", "lambda"): letter
    for letter in "αβγδεζηθικλμνξπρστυφχψω"
}
_SUM, _PRODUCT, _POWER, _ATOM = range(4)


def symbol(name: str) -> str:
    """β for beta, and β_h for beta_h."""
    return re.sub(r"^[a-z]+", lambda word: _GREEK.get(word[0], word[0]), name)


def written(text: str | float) -> str:
    """An expression of a model file, with its numbers and derived names as they stand there."""
    return _written(_tree(text))


def amount(model: Equations, flow: Flow) -> str:
    """The people who pass along a flow in a day, as one term of a sum."""
    above, below = _factors(_tree(flow.text))
    if flow.source and flow.per_person:
        moving = [
            any(isinstance(x, ast.Name) and x.id in model.compartments for x in ast.walk(factor))
            for factor in above
        ]
        above.insert(moving.index(True) if any(moving) else len(above), ast.Name(flow.source))
    return _fraction(above, below, flow.feedback)


def equations(model: Equations) -> list[str]:
    """A line for each compartment that any flow touches."""
    lines = []
    for name in model.compartments:
        flows = model.flows.values()
        terms = [f"+ {amount(model, flow)}" for flow in flows if flow.to == name]
        terms += [f"− {amount(model, flow)}" for flow in flows if flow.source == name]
        change = " ".join(terms)
        if terms and model.continuous:
            lines.append(f"d{name}/dt = {re.sub('^− ', '−', change.removeprefix('+ '))}")
        elif terms:
            lines.append(f"{name}(t+1) = {name} {change}")
    return lines


def _tree(text: str | float) -> ast.expr:
    return syntax(text) if isinstance(text, str) else ast.Constant(text)


def _factors(node: ast.expr) -> tuple[list[ast.expr], list[ast.expr]]:
    """Those above and below the line."""
    if not (isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult | ast.Div)):
        return [node], []
    (above, below), right = _factors(node.left), _factors(node.right)
    up, down = right if isinstance(node.op, ast.Mult) else right[::-1]
    return above + up, below + down


def _fraction(
    above: list[ast.expr], below: list[ast.expr], feedback: bool, signed: bool = False
) -> str:
    def product(factors: list[str]) -> str:
        parts = [x for x in factors if x != "1"] or ["1"]
        return parts[0] + "".join((" × " if x[0].isdigit() else " ") + x for x in parts[1:])

    if isinstance(above[0], ast.UnaryOp) and isinstance(above[0].op, ast.USub) and signed:
        return "−" + _fraction([above[0].operand, *above[1:]], below, feedback)
    top, bottom = ([_written(x, _POWER) for x in side] for side in (above, below))
    bottom += ["h"] * feedback
    under = f"({product(bottom)})" if len(bottom) > 1 else "".join(bottom)
    return product(top) + f"/{under}" * bool(bottom)


def _written(node: ast.expr, context: int = _SUM) -> str:
    """In brackets if it binds less tightly than its `context` needs."""
    match node:
        case _ if _factors(node) != ([node], []):
            text, binding = _fraction(*_factors(node), False, context == _SUM), _PRODUCT
        case ast.Constant(value=int() | float() as number):
            text, binding = f"{number:.12g}".replace("-", "−"), _ATOM if number >= 0 else _SUM
        case ast.Name(id=name):
            text, binding = symbol(name), _ATOM
        case ast.Call(func=ast.Name(id=name), args=arguments):
            text, binding = f"{name}({', '.join(map(_written, arguments))})", _ATOM
        case ast.UnaryOp(op=sign, operand=operand):
            text, binding = "−" * isinstance(sign, ast.USub) + _written(operand, _PRODUCT), _SUM
        case ast.BinOp(left=left, op=ast.Pow(), right=right):
            text, binding = f"{_written(left, _ATOM)}^{_written(right, _ATOM)}", _POWER
        case _:
            assert isinstance(node, ast.BinOp)
            sign_text = "+" if isinstance(node.op, ast.Add) else "−"
            text = f"{_written(node.left)} {sign_text} {_written(node.right, _PRODUCT)}"
            binding = _SUM
    return f"({text})" if binding < context else text
