"""What an enclosure assumes, whether that holds, and for how long."""

from collections.abc import Mapping
from fractions import Fraction
from itertools import product
from typing import Any

import numpy as np

from bayes_seir.arrays import Floats
from bayes_seir.bounds.box import Box
from bayes_seir.bounds.boxes import papers
from bayes_seir.bounds.kernels.layout import CARRIER, COLUMN, SOURCE
from bayes_seir.bounds.proof.coefficients import atoms_of, values_over
from bayes_seir.bounds.proof.network import Network, degree_and_uses
from bayes_seir.bounds.rounding import SLACK
from bayes_seir.dynamics.expressions import Formula, Node, names_in

PROMISE = (
    "The bounds hold every trajectory of the model whose parameters and initial state are in the "
    "box. They promise nothing about reporting noise or a wrong model."
)

CONSTANT_PROMISE = (
    "The bounds hold every trajectory of the model whose parameters and initial state are in the "
    "box, and whose parameters do not change with time. They promise nothing about parameters that "
    "move, reporting noise or a wrong model."
)

TUBE_PROMISE = (
    "The bounds hold every trajectory of the model whose parameters and initial state are in the "
    "box and in its tube, which follows the posterior's correlations. They promise nothing about "
    "other combinations of the intervals, reporting noise or a wrong model."
)

Checks = dict[str, tuple[Floats, np.ndarray]]
"""For each condition, its value on each day and whether it holds."""

_MOST_PEOPLE = 1e18
_MAX_EXACT_CORNERS = 64


def daily_checks(box: Box, network: Network, losses: Floats, totals: Floats) -> Checks:
    """From the upper share that each column loses in each step, and each day's upper total.

    In continuous time no compartment can turn negative, so its losses need no check.
    """
    equations, checks = box.system.equations, {}
    sources = {flow.source for flow in equations.flows.values()}
    names = {name: f"outflows of {name} ≤ 1" for name in equations.compartments if name in sources}
    names = papers.CONDITIONS if papers.is_theirs(equations) else names
    for name, condition in () if equations.continuous else names.items():
        column = network.columns.index(name)
        values = losses[:, column]
        holds = values <= 1 - SLACK
        # Where rounding could decide, exact arithmetic does.
        if (close := np.flatnonzero(np.abs(values - 1) <= 2 * SLACK)).size:
            holds[close] |= _exactly_within(box, network, column, close)
        checks[condition] = values, holds
    if network.born.any():
        checks["population ≤ 10¹⁸"] = totals, totals <= _MOST_PEOPLE
    return checks


def first_failure(checks: Checks, days: int) -> tuple[int, str | None]:
    """For how many days all conditions hold, and the one that then fails."""
    failures = [(int(holds.argmin()), n) for n, (_, holds) in checks.items() if not holds.all()]
    return min(failures, key=lambda failure: failure[0], default=(days, None))


def certify(
    box: Box, method: str, network: Network, coefficients: Floats, checks: Checks, forces: Floats
) -> dict[str, Any]:
    """The certificate of an enclosure with these upper `coefficients`, and λ⁺ on each day.

    Days are counted from day 0 of the data. `guaranteed_through` is the last day whose bounds are
    proven; `ends` is None if that is the last day asked for, and else gives the day and reason.
    """
    equations, days, ends = box.system.equations, len(forces), None
    proven, name = first_failure(checks, days)
    if name is not None:
        day = int(box.first_day + proven)
        ends = {
            "day": day,
            "reason": f"{name} fails on day {day}, at {checks[name][0][proven]:.6g}",
        }
    seen = slice(proven + 1)
    conditions = [
        _condition(name, values[seen], holds[seen].all(), required=True)
        for name, (values, holds) in checks.items()
    ]
    if papers.is_theirs(equations) and equations.schedule and not equations.continuous:
        own = network.carried & (network.terms[:, COLUMN] == network.columns.index(papers.EXPOSED))
        doubled = 2 * box.system.population * coefficients[:, own].sum(axis=1)
        conditions.append(_condition(papers.DOUBLED, doubled, (doubled <= 1).all(), required=False))
    return {
        "method": method,
        "promise": TUBE_PROMISE if box.tube else CONSTANT_PROMISE if box.constant else PROMISE,
        "constant": box.constant,
        "box": box.to_json(),
        "constant_in_time": list(box.parameters if box.constant else box.form.constants),
        "conditions": conditions,
        "force_upper": forces[seen].tolist(),
        "first_day": int(box.first_day),
        "last_day": int(box.first_day + days),
        "guaranteed_through": int(box.first_day + proven),
        "ends": ends,
    }


def describe(certificate: dict[str, Any]) -> list[str]:
    """The certificate in a few sentences."""
    span = f"from day {certificate['first_day']} through day {certificate['guaranteed_through']}"
    lines = [f"Guaranteed {span}. {certificate['promise']}"]
    if (tube := certificate["box"].get("tube")) and tube["through"] < certificate["last_day"]:
        lines.append(f"After day {tube['through']} the bounds are those of the intervals alone.")
    if certificate["ends"]:
        lines.append(f"The guarantee ends there: {certificate['ends']['reason']}.")
    if steps := certificate.get("steps_per_day"):
        lines.append(f"The error of time-stepping ({steps} a day) and of rounding is inside them.")
    if constants := certificate.get("constant_in_time"):
        lines.append(f"These may not change with time: {', '.join(constants)}.")
    if split := certificate.get("split"):
        met = (
            "which meets"
            if split["excess"] <= split["tolerance"]
            else "the budget having ended short of"
        )
        lines.append(
            f"In {split['pieces']} piece{'s' * (split['pieces'] > 1)}, the bounds on "
            f"{', '.join(split['compartments'])} are never further from courses that occur than "
            f"{split['excess']:.1%} of the peak, {met} the tolerance of {split['tolerance']:.1%}."
        )
    states = [
        f"{c['condition']} {'holds' if c['holds'] else 'fails'} (at most {c['largest']:.3g}"
        + (")" if c["required"] else "; the proof does not need it)")
        for c in certificate["conditions"]
    ]
    return [*lines, f"Conditions: {', '.join(states)}."] if states else lines


def _exactly_within(box: Box, network: Network, column: int, days: np.ndarray) -> Any:
    """Whether a column's outflows add up to 1 at most on these days; False if that is not plain."""
    if (network.channels[network.channels[:, SOURCE] == column, CARRIER] >= 0).any():
        return False
    formulas = [k for group in network.groups for k in group.formulas]
    own = np.flatnonzero(network.draining & (network.terms[:, COLUMN] == column))
    total = sum(formulas[term] for term in own)
    known, count = (
        atoms_of(box, network, values_over(box, np.ones(days[-1] + 1, int))),
        days[-1] + 1,
    )
    ends = {
        name: [np.broadcast_to(end, count) for end in (known[name].lower, known[name].upper)]
        for name in names_in([total])
    }
    decided: dict[tuple[Any, ...], bool] = {}
    holds = []
    for day in days:
        options = tuple(tuple({float(end[day]) for end in pair}) for pair in ends.values())
        if options not in decided:
            wide = [name for name, values in zip(ends, options, strict=True) if len(values) > 1]
            decided[options] = (
                2 ** len(wide) <= _MAX_EXACT_CORNERS
                and all(degree_and_uses(total, name)[0] == 1 for name in wide)
                and all(
                    _exact(total, dict(zip(ends, corner, strict=True))) <= 1
                    for corner in product(*options)
                )
            )
        holds.append(decided[options])
    return np.array(holds)


def _exact(polynomial: Formula, values: Mapping[str, float]) -> Fraction:
    if not isinstance(polynomial, Node) or not polynomial.arguments:
        return Fraction(values[polynomial.head] if isinstance(polynomial, Node) else polynomial)
    left, right = (_exact(argument, values) for argument in polynomial.arguments)
    return {"+": left + right, "-": left - right, "*": left * right}[polynomial.head]


def _condition(name: str, values: Floats, holds: Any, required: bool) -> dict[str, Any]:
    largest = float(values.max(initial=0.0))
    return {"condition": name, "largest": largest, "holds": bool(holds), "required": required}
