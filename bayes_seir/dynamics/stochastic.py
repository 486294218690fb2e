"""A model's flows in whole people, by chance.

In continuous time each flow is a Poisson process whose intensity is its people a day. While counts
are small, events are drawn one at a time, which is exact (Gillespie's direct method). Where many
would happen before any count changes by 3%, they are drawn together in a leap, with intensities
from the leap's middle. Flows that touch a compartment of few people stay exact even then (Cao,
Gillespie and Petzold's critical reactions).

Each day is cut into pieces, which no event's waiting time crosses, so parameters and inputs may
change from day to day. A rate that uses t has the value of its piece's middle, in pieces that end
at its corners and are much shorter than the integrator's steps.

In discrete time the people of each compartment choose among its flows once a day: a chain binomial.
"""

from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np

from bayes_seir.arrays import Floats
from bayes_seir.compiling import inlined, kernel
from bayes_seir.dynamics.expressions import evaluate, names_in
from bayes_seir.dynamics.native import Compiled, Function
from bayes_seir.dynamics.scheme import CONSTANTS, Scheme
from bayes_seir.dynamics.system import System
from bayes_seir.errors import InputError

_CHANGE = 0.03
"""The most, as a share, by which a leap is expected to change a count that any flow depends on."""
_FEW = 1 / _CHANGE
_WORTH_A_LEAP = 20
"""Events. With fewer, drawing them one at a time costs about the same."""
_PIECES_A_STEP = 32
_TRIED_DRAWS = 20
_MOST_PEOPLE = 1e15


def simulate(
    system: System,
    parameters: Mapping[str, Any],
    initial: Floats,
    days: int,
    first_day: int = 0,
    seed: Sequence[int] = (0,),
) -> Floats:
    """(runs, days + 1, the compartments and then each flow's total), with one run for each draw.

    The arguments are as `System.simulate` takes them for several draws. A first state that is not
    whole is rounded up or down by chance, so as to keep its mean. Each run has a random stream of
    its own, and does not depend on how many others there are.
    """
    model = system.equations
    paths = system.trajectories(parameters, initial, days, first_day, ())
    scheme, names, pieces = paths.scheme, model.compartments, 1
    used = names_in(scheme.amounts.values())
    if model.continuous and "t" in used:
        tried = {n: x[:_TRIED_DRAWS] if np.ndim(x) else x for n, x in parameters.items()}
        course = tried, initial[:_TRIED_DRAWS], days, first_day
        pieces = _PIECES_A_STEP * system.steps_needed(*course, strict=False)
    ends = [(flow.source, flow.to) for flow in model.flows.values()]
    links = np.array([[names.index(end) if end else -1 for end in pair] for pair in ends])
    # A flow's source matters even if its amount does not name it, since it can run out.
    matters = np.array([name in used or k in links[:, 0] for k, name in enumerate(names)])
    layout = links, matters, model.continuous, pieces, len(scheme.breaks)
    amounts, held = _amounts(scheme).function, np.minimum(np.arange(days), paths.table.shape[1] - 1)
    known = np.hstack([np.tile(paths.constants, (days, 1)), paths.by_day])
    columns = np.zeros((len(initial), days + 1, len(names) + len(links)))
    for run, own in enumerate(columns):
        rng = np.random.default_rng([*seed, run])
        own[0, : len(names)] = _whole(paths.starts[run], rng)
        rows = np.hstack([paths.table[run, held], known])
        day, flow = _run(amounts, rows, first_day, *layout, rng, own)
        if flow >= 0:
            raise InputError(
                f"In run {run + 1} of {model.name}, the flow {list(model.flows)[flow]} is "
                f"negative, undefined or overflows on day {first_day + day}."
            )
    return columns


def _whole(state: Floats, rng: np.random.Generator) -> Floats:
    """The first compartment takes what the others leave of the total."""
    whole = np.floor(state + rng.uniform(size=len(state)))
    whole[0] = max(round(state.sum()) - whole[1:].sum(), 0)
    return whole


@cache
def _amounts(scheme: Scheme) -> Compiled:
    """From a day's row, and the compartments and t: each flow's people a day, then the corners."""
    code, model = Function(row=[float], state=[float], out=[float]), scheme.equations
    row, state, out = code.arguments
    values = row.row(0, (*model.parameters, *CONSTANTS, *model.known_by_day))
    values |= state.row(0, (*model.compartments, "t"))
    corners = (scheme.coefficients[name] for name in scheme.breaks)
    out.write(evaluate([*scheme.amounts.values(), *corners], values))
    return code.compile()


@kernel
def _run(
    amounts: Any,
    rows: Floats,
    first_day: int,
    links: np.ndarray,
    matters: np.ndarray,
    continuous: bool,
    pieces: int,
    corners: int,
    rng: np.random.Generator,
    out: Floats,
) -> tuple[int, int]:
    """Fill `out` from its first row. Gives the day and the flow of any fault, or else −1."""
    count, flows = len(matters), len(links)
    # The last of the state is t.
    state, totals = out[0, : count + 1].copy(), np.zeros(flows)
    now, later = np.empty(flows + corners), np.empty(flows + corners)
    for day in range(len(rows)):
        time = begin = float(first_day + day)
        state[count], piece = begin, 1
        fault = _evaluate(amounts, rows[day], state, links, now)
        if not continuous and fault < 0:
            _choose(state, totals, links, now, later, rng)
        while continuous and piece <= pieces and fault < 0:
            end = begin + piece / pieces
            for corner in now[flows:]:
                end = corner if time < corner < end else end
            piece += end == begin + piece / pieces
            state[count] = (time + end) / 2
            fault = _advance(
                amounts, rows[day], state, totals, links, matters, now, later, end - time, rng
            )
            time = end
        if fault >= 0:
            return day, fault
        for k in range(count + flows):
            out[day + 1, k] = state[k] if k < count else totals[k - count]
    return -1, -1


@inlined
def _advance(
    amounts: Any,
    row: Floats,
    state: Floats,
    totals: Floats,
    links: np.ndarray,
    matters: np.ndarray,
    now: Floats,
    later: Floats,
    left: float,
    rng: np.random.Generator,
) -> int:
    """Through a piece of a day, by single events and leaps. Gives any flow at fault, or else −1."""
    flows = len(links)
    exact, traffic = np.empty(flows), np.empty(len(matters))
    while left > 0:
        fault = _evaluate(amounts, row, state, links, now)
        if fault >= 0:
            return fault
        span = _span(state, links, matters, now, exact, traffic, left)
        if span == 0:
            total = now[:flows].sum()
            left -= rng.exponential() / total if total > 0 else left
            if left > 0:
                _move(state, totals, links, _pick(now[:flows], rng), 1.0)
            continue
        middle = state.copy()
        for k in range(flows):
            _shift(middle, links, k, now[k] * (1 - exact[k]) * span / 2)
        fault = _evaluate(amounts, row, middle, links, later)
        if fault >= 0:
            return fault
        left -= _leap(state, totals, links, now, later, exact, span, rng)
    return -1


@inlined
def _evaluate(amounts: Any, row: Floats, state: Floats, links: np.ndarray, out: Floats) -> int:
    """Each flow's intensity, which is 0 from an empty compartment. Gives any flow at fault."""
    amounts(row.ctypes.data, state.ctypes.data, out.ctypes.data)
    for k in range(len(links)):
        if links[k, 0] >= 0 and state[links[k, 0]] <= 0:
            out[k] = 0.0
        if not 0 <= out[k] < _MOST_PEOPLE:
            return k
    return -1


@inlined
def _span(
    state: Floats,
    links: np.ndarray,
    matters: np.ndarray,
    now: Floats,
    exact: Floats,
    traffic: Floats,
    longest: float,
) -> float:
    """How long a leap may be, or 0 if none is worth making. It marks the `exact` flows with 1."""
    traffic[:], together, alone = 0.0, 0.0, 0.0
    for k in range(len(links)):
        exact[k] = 0.0
        for end in links[k]:
            if end >= 0 and matters[end] and state[end] < _FEW:
                exact[k] = 1.0
        alone += now[k] * exact[k]
        together += now[k] * (1 - exact[k])
        for end in links[k]:
            if end >= 0 and matters[end]:
                traffic[end] += now[k] * (1 - exact[k])
    for k in range(len(traffic)):
        if traffic[k] > 0:
            longest = min(longest, _CHANGE * state[k] / traffic[k])
    return longest if together * longest >= _WORTH_A_LEAP and together > alone else 0.0


@inlined
def _leap(
    state: Floats,
    totals: Floats,
    links: np.ndarray,
    now: Floats,
    middle: Floats,
    exact: Floats,
    span: float,
    rng: np.random.Generator,
) -> float:
    """Leap over `span`, or to the first event of an `exact` flow, and give the time taken.

    Intensities follow the straight line from `now` through their values in the `middle`.
    """
    first, slope = 0.0, 0.0
    for k in range(len(links)):
        first += exact[k] * now[k]
        slope += exact[k] * (middle[k] - now[k]) / span
    # The wait w solves first × w + slope × w² = hazard.
    hazard, taken = rng.exponential(), span
    if (first + slope * span) * span > hazard:
        taken = 2 * hazard / (first + np.sqrt(first**2 + 4 * slope * hazard))
    for k in range(len(links)):
        mean = max(now[k] + (middle[k] - now[k]) * taken / span, 0.0)
        if not exact[k]:
            _move(state, totals, links, k, float(rng.poisson(mean * taken)))
        exact[k] *= mean
    if taken < span:
        _move(state, totals, links, _pick(exact, rng), 1.0)
    return taken


@inlined
def _choose(
    state: Floats,
    totals: Floats,
    links: np.ndarray,
    amounts: Floats,
    moving: Floats,
    rng: np.random.Generator,
) -> None:
    """One day of discrete time. Each flow draws from those whom its source's others have left."""
    for k in range(len(links)):
        source = links[k, 0]
        if source < 0:
            moving[k] = rng.poisson(amounts[k])
            continue
        left = expected = state[source]
        for earlier in range(k):
            if links[earlier, 0] == source:
                left, expected = left - moving[earlier], expected - amounts[earlier]
        chance = amounts[k] / expected if expected > amounts[k] else 1.0
        moving[k] = rng.binomial(int(left), chance) if amounts[k] > 0 else 0
    for k in range(len(links)):
        _move(state, totals, links, k, moving[k])


@inlined
def _pick(weights: Floats, rng: np.random.Generator) -> int:
    left, chosen = rng.random() * weights.sum(), 0
    for k in range(len(weights)):
        if weights[k] > 0 and left >= 0:
            left, chosen = left - weights[k], k
    return chosen


@inlined
def _move(state: Floats, totals: Floats, links: np.ndarray, flow: int, people: float) -> None:
    if links[flow, 0] >= 0:
        people = min(people, state[links[flow, 0]])
    _shift(state, links, flow, people)
    totals[flow] += people


@inlined
def _shift(state: Floats, links: np.ndarray, flow: int, people: float) -> None:
    source, to = links[flow, 0], links[flow, 1]
    if source >= 0:
        state[source] -= people
    if to >= 0:
        state[to] += people
