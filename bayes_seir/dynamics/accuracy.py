"""How many steps a day a trajectory needs, found by trying finer ones.

Two runs can agree by both missing a narrow peak in t. So the trial starts from steps that are
shorter than any such peak, and those are found by interval arithmetic, which misses nothing.
"""

from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from bayes_seir.arrays import Floats, Ints
from bayes_seir.dynamics.arithmetic import apply
from bayes_seir.dynamics.expressions import (
    Formula,
    Node,
    evaluate,
    gradient,
    linear,
    nodes_in,
    rewritten,
    uses,
)
from bayes_seir.dynamics.ranges import Range
from bayes_seir.dynamics.scheme import Scheme, scheme_of
from bayes_seir.dynamics.trajectories import Trajectories
from bayes_seir.errors import InputError
from bayes_seir.limits import MAX_STEPS

TOLERANCE = 1e-5
"""The relative error allowed in each day's compartments, and in each counted flow of a day."""

_AT_MOST = 5e-5
"""What is still accepted of the finest steps. It is 1e-4 if halving them only halves the error."""

_SUDDEN = (
    f"changes too suddenly to be followed with {MAX_STEPS} steps a day. Spread the change out, or "
    "write it with after, between or ramp"
)

_AT_ONCE = 128
"""Draws. A hopeless one is then refused before all the others have been tried."""


def checked(
    paths: Trajectories, tolerance: float = TOLERANCE, strict: bool = True
) -> tuple[Ints, Floats]:
    """Each draw's steps a day, and its states at finer steps than those.

    A draw that fails raises an `InputError`; or unless `strict`, it has 0 steps.
    """
    count, compartments = paths.starts.shape
    needed = np.zeros(count, dtype=int)
    states = np.full((count, paths.days + 1, len(paths.scheme.columns)), np.nan)
    first = _resolving(paths, strict)
    # Errors fall erratically at a corner or a peak, so there one agreement may be by chance.
    finer = (2, 4) if _is_rough(paths.scheme) else (2,)
    for begin in range(0, count, _AT_ONCE):
        left, steps, runs = np.arange(begin, min(begin + _AT_ONCE, count)), first, list[Floats]()
        while len(left) and steps <= (MAX_STEPS if paths.scheme.equations.continuous else 1):
            runs += [paths.of(left).states(k * steps) for k in (1, *finer)[len(runs) :]]
            allowed = max(tolerance, _AT_MOST) if steps == MAX_STEPS else tolerance
            wrong = np.any([_wrong_days(paths, runs[0], run, allowed) for run in runs[1:]], axis=0)
            done = ~wrong.any(axis=1)
            needed[left[done]], states[left[done]] = steps, runs[-1][done]
            left, steps, runs = left[~done], 2 * steps, [run[~done] for run in runs[1:]]
        if strict and len(left):
            raise _unfollowed(paths.of(left[:1]), int(wrong[~done][0].argmax()))
    people = states[..., :compartments]
    if strict and (negative := people < -tolerance * _negligible(paths)).any():
        draw, day, column = np.argwhere(negative)[0]
        raise _overdrawn(paths.of([draw]), states[draw], day, column)
    np.maximum(people, 0, out=people)
    return needed, states


def _negligible(paths: Trajectories) -> float:
    """People. The error of a smaller number is held against this, which is far above rounding."""
    population = float(paths.constants[0])
    return min(0.1, 1e-5 * population) + 1e-8 * population


def _wrong_days(paths: Trajectories, coarse: Floats, fine: Floats, tolerance: float) -> Any:
    """(draws, days + 1). A value that starts or ends is held against its size on a day beside."""
    totals = np.s_[:, 1:, paths.starts.shape[1] :]
    with np.errstate(all="ignore"):
        error, size = coarse - fine, fine.copy()
        for values in (error, size):
            values[totals] = np.diff(values[..., totals[2]], axis=1)
            np.abs(values, out=values)
        size[totals] += 1e-8 * np.abs(fine[totals])
        error = error / tolerance - _negligible(paths)
        right = error < size
        right[:, 1:] |= error[:, 1:] < size[:, :-1]
        right[:, :-1] |= error[:, :-1] < size[:, 1:]
    return np.logical_not(right).any(axis=2)


@cache
def _is_rough(scheme: Scheme) -> bool:
    return any(node.head in ("t", "min", "max") for node in nodes_in(scheme.changes))


@cache
def _curves(scheme: Scheme) -> dict[str, list[Node]]:
    """In each flow that has any, the functions of time alone that could make a narrow peak.

    Sums and products make none of parts that have none, and a plain wave is never flat.
    """

    def curved(node: Node) -> bool:
        if node.head in ("sin", "cos"):
            return linear(node.arguments[0], ["t"]) is None
        return (
            uses(node.arguments[1], ["t"])
            if node.head == "/"
            else node.head not in ("t", "+", "-", "*")
        )

    found: dict[str, list[Node]] = {}
    for name, amount in scheme.amounts.items():
        for node in nodes_in([_within_piece(amount)]):
            if uses(node, ["t"]) and not uses(node, scheme.columns) and curved(node):
                found.setdefault(name, []).append(node)
                if node.head in ("min", "max"):  # Where one side pokes through the other.
                    gap = node.arguments[0] - node.arguments[1]
                    found[name] += [apply(side, gap, 0.0) for side in ("min", "max")]
    return found


def _within_piece(formula: Formula) -> Formula:
    """With each step as it stands in the `middle` of a stretch of time, since none lies within."""

    def held(node: Node) -> Formula | None:
        return apply("after", node.arguments[0], Node("middle")) if node.head == "after" else None

    return rewritten(formula, held)


def _resolving(paths: Trajectories, strict: bool) -> int:
    """Steps a day that no peak can fall between, for each parameter's least and greatest draw."""
    equations, most = paths.scheme.equations, 1
    for flow, curves in _curves(paths.scheme).items() if equations.continuous else ():
        used = [k for k, n in enumerate(equations.parameters) if any(n in c.names for c in curves)]
        sizes = paths.table[:, :, used].real.mean(axis=1)
        for draw in {0, *sizes.argmin(axis=0), *sizes.argmax(axis=0)}:
            steps, unresolved = _bisected(paths, draw, flow, curves)
            if not len(unresolved):
                most = max(most, steps)
            elif strict:
                raise _refusal(paths, flow, unresolved.min() + 1, _SUDDEN)
    return most


def _bisected(paths: Trajectories, draw: int, flow: str, curves: list[Node]) -> tuple[int, Ints]:
    """The steps at which no curve can cover over half of its whole range in one step.

    A step is also short enough if the flow is all but constant in it. The days on which the finest
    steps are still too long come second.
    """
    scheme, day = paths.scheme, np.arange(paths.days)
    breaks = evaluate([scheme.coefficients[name] for name in scheme.breaks], paths.row(draw, day))
    dawn = paths.first_day + day
    edges = np.sort([dawn, dawn + 1, *(np.clip(time, dawn, dawn + 1) for time in breaks)], axis=0)
    pieces = edges[:-1] < edges[1:]
    start, end, day = edges[:-1][pieces], edges[1:][pieces], np.nonzero(pieces)[1]
    people = float(paths.constants[0]) / len(scheme.equations.compartments)
    state = dict.fromkeys(scheme.equations.compartments, people)
    whole = _within_piece(scheme.amounts[flow])
    least, greatest = np.full(len(curves), np.inf), np.full(len(curves), -np.inf)
    steps = 1
    while True:
        row = paths.row(draw, day) | state | {"middle": (start + end) / 2}
        seen = np.array(evaluate(curves, row | {"t": np.array([start, (start + end) / 2, end])}))
        finite: Any = {"axis": (1, 2), "where": np.isfinite(seen)}
        least = np.minimum(least, seen.min(initial=np.inf, **finite))
        greatest = np.maximum(greatest, seen.max(initial=-np.inf, **finite))
        amount, *ranges = evaluate([whole, *curves], row | {"t": Range(start, end)})
        with np.errstate(all="ignore"):
            widths = np.array([each.upper - each.lower for each in ranges])
            gradual = (widths <= (greatest - least)[:, None] * 0.5001).all(axis=0)
            at_stake = (amount.upper - amount.lower) * (end - start)
            long = ~gradual & ~(at_stake <= TOLERANCE * np.abs(amount.lower) + 1e-12 * people)
        start, end, day = start[long], end[long], day[long]
        if not len(day) or steps == MAX_STEPS:
            return steps, day
        steps, middle = 2 * steps, (start + end) / 2
        start, end, day = np.append(start, middle), np.append(middle, end), np.tile(day, 2)


def _unfollowed(path: Trajectories, day: int) -> InputError:
    """For one draw whose finest steps first disagree at the end of `day`."""
    equations = path.scheme.equations
    if day == 0:
        return InputError(f"{equations.name} has no finite first state. Check [initial].")
    path = replace(path, scheme=scheme_of(equations, tuple(equations.flows)))
    path = replace(path, by_day=path.by_day[:day])
    coarse, fine = (path.states(k * MAX_STEPS)[0, -2:] for k in (1, 2))
    values = _values(path, fine[0], day - 1)
    amounts = path.scheme.amounts
    speeds = {
        name: np.abs(evaluate(gradient(amount, equations.compartments), values)).max()
        for name, amount in amounts.items()
    }
    if np.nanmax(fine[0]) > 1e100:
        sizes = np.abs(evaluate(amounts.values(), values))
        return _refusal(path, list(amounts)[sizes.argmax()], day, "overflows. Lower its rate")
    with np.errstate(all="ignore"):
        errors = np.abs(np.diff(coarse - fine, axis=0))[0, len(equations.compartments) :]
    fastest = list(speeds)[np.argmax(list(speeds.values()))]
    if np.isnan(speeds[fastest]) or not equations.continuous:
        return _refusal(path, fastest, day, "has no finite value. Check what it divides by")
    if speeds[fastest] < 30 and np.isfinite(errors).all():
        return _refusal(path, list(amounts)[errors.argmax()], day, _SUDDEN)
    rate = equations.rates[fastest]
    crowded = uses(rate, equations.compartments) and not uses(rate, ["N"])
    advice = "A rate of infection is usually divided by N" if crowded else "Lower it"
    fault = f"is too fast: rates of hundreds a day cannot be followed. {advice}"
    return _refusal(path, fastest, day, fault)


def _overdrawn(path: Trajectories, states: Floats, day: int, column: int) -> InputError:
    """The flow at fault is the one that takes most from the compartment once that is empty."""
    equations = path.scheme.equations
    name = equations.compartments[column]
    if day == 0:
        return InputError(f"{equations.name}: {name} starts below zero. Check [initial].")
    values = _values(path, states[day], day - 1) | {name: 1e-9}
    taken = {
        flow: ((ends.source == name) - (ends.to == name)) * amount
        for (flow, ends), amount in zip(
            equations.flows.items(), evaluate(path.scheme.amounts.values(), values), strict=True
        )
        if name in (ends.source, ends.to) and flow not in equations.rationed.get(name, ())
    }
    fault = f"takes {name} below zero. Give it as people = ..., which stops when {name} is empty"
    return _refusal(
        path, max(taken or equations.rationed[name], key=lambda n: taken.get(n, 0)), day, fault
    )


def _values(path: Trajectories, state: Floats, day: int) -> dict[str, Any]:
    named = dict(zip(path.scheme.columns, state, strict=True))
    return named | path.row(0, day) | {"t": path.first_day + day + 0.5}


def _refusal(paths: Trajectories, flow: str, day: int, fault: str) -> InputError:
    """`day` counts from the trajectories' first, and ends at that time."""
    equations, declared = paths.scheme.equations, paths.scheme.equations.flows[flow]
    return InputError(
        f"{equations.name}: on day {paths.first_day + day} the flow {flow}, with {declared.key} "
        f'"{declared.text}", {fault}.'
    )
