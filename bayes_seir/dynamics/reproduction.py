"""R₀ and R(t) of any model, from its next-generation matrix.

Near no infection, the infected compartments change as dx/dt = (F − V) x, where F has the new
infections and V every other flow. R is the spectral radius of F V⁻¹. In discrete time the change is
that of a day, and the matrix is the same.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np

from bayes_seir.arrays import Floats
from bayes_seir.dynamics.equations import Equations
from bayes_seir.dynamics.expressions import (
    Formula,
    Node,
    evaluate,
    gradient,
    names_in,
    rewritten,
    uses,
)
from bayes_seir.dynamics.schedule import PHASES
from bayes_seir.errors import InputError

if TYPE_CHECKING:
    from bayes_seir.dynamics.system import System
    from bayes_seir.dynamics.trajectories import Trajectories

_FEW = 1e-12
"""The share of the population that stands in for nobody, in a flow for each person."""

_SMALL, _SQUARINGS = 8, 10

_AT_ONCE = 2_000_000
"""Entries of matrices. It bounds the memory."""


@dataclass(frozen=True)
class Infection:
    """How infection passes through a model.

    Attributes:
        infected: The compartments from which it can still spread.
        susceptible: The sources of the `new` infections.
        drivers: For each flow, the infected compartments that it rises with, besides its source.
        undefined: Why there is no R, if there is none.
    """

    infected: tuple[str, ...]
    susceptible: tuple[str, ...]
    new: tuple[str, ...]
    drivers: Mapping[str, tuple[str, ...]]
    undefined: str


@cache
def infection_of(equations: Equations) -> Infection:
    """The infected are those on a circle that has transmission in it, unless the file says."""
    flows = equations.flows
    drivers = {name: _drivers(equations, name) for name in flows}
    infected = equations.infected or _infected(equations, drivers)
    drivers = {name: tuple(x for x in own if x in infected) for name, own in drivers.items()}
    entering = [n for n, f in flows.items() if f.to in infected and f.source not in infected]
    new = [name for name in entering if drivers[name]]
    susceptible = {flows[name].source for name in new}
    if susceptible - {None}:
        # What the infected shed into a reservoir, such as water, is no new infection.
        peopled = {flow.to for flow in flows.values() if flow.source}
        new = [name for name in new if flows[name].to in peopled]
    moves = [(flow.source, flow.to) for flow in flows.values() if flow.source]
    stuck = [name for name in infected if _reached([name], moves) <= set(infected)]
    undefined = ""
    if not new:
        undefined = "no flow into an infected compartment is in proportion to the number infected"
    elif curved := [
        n for n in flows if _is_curved(equations, n, infected, drivers[n] * (n in new))
    ]:
        undefined = f"the flow {curved[0]} is not in proportion to the infected while they are few"
    elif stuck:
        undefined = f"nobody ever leaves {' or '.join(stuck)}, so a case infects without end"
    ordered = tuple(name for name in equations.compartments if name in susceptible)
    return Infection(infected, ordered, tuple(new), drivers, undefined)


def _drivers(equations: Equations, flow: str) -> tuple[str, ...]:
    """The compartments that raise a flow's rate while all but its source are nearly empty."""

    others = [name for name in equations.compartments if name != equations.flows[flow].source]
    slopes = _probed(equations, gradient(_switched_on(equations, flow), others), others, 1e-30)
    return tuple(name for name, x in zip(others, slopes, strict=True) if np.any(x > 1e-20))


def _is_curved(
    equations: Equations, name: str, infected: tuple[str, ...], drivers: tuple[str, ...]
) -> bool:
    """Whether what one infected person adds to a flow has no limit as they become few."""
    flow, rate = equations.flows[name], _switched_on(equations, name)
    each = gradient(rate, drivers)
    if flow.source in infected:
        each.append(rate if flow.per_person else rate / Node(flow.source))
    few, fewer = (_probed(equations, each, infected, share) for share in (1e-15, 1e-30))
    return not all(np.allclose(a, b, 1e-3, 1e-9, True) for a, b in zip(few, fewer, strict=True))


def _switched_on(equations: Equations, flow: str) -> Formula:
    def steady(node: Node) -> Formula | None:
        timed = node.head in ("after", "min", "max", "sin", "cos")
        return 0.3 if timed and not uses(node, equations.compartments) else None

    return rewritten(equations.rates[flow], steady)


def _probed(
    equations: Equations, formulas: list[Formula], rare: Iterable[str], share: float
) -> list[Any]:
    """At some arbitrary values of every name, with a small `share` of people in the `rare`."""
    rng = np.random.default_rng(0)
    values = {name: rng.uniform(0.05, 0.95, 32) for name in names_in(formulas)}
    return evaluate(formulas, values | dict.fromkeys(rare, share) | {"N": 1.0})


def _infected(equations: Equations, drivers: Mapping[str, tuple[str, ...]]) -> tuple[str, ...]:
    flows = equations.flows
    causes = [(driver, flow.to) for name, flow in flows.items() for driver in drivers[name]]
    moves = [(flow.source, flow.to) for n, flow in flows.items() if flow.source and not drivers[n]]
    # Those who are infected but infect nobody themselves are susceptible, and on no circle. Nor
    # do they come to be on one by waning immunity and imported cases.
    caught = [
        (flow, drivers[name]) for name, flow in flows.items() if flow.source and drivers[name]
    ]
    healthy = {f.source for f, own in caught if _reached([f.to], causes + moves) & set(own)}
    healthy -= {x for flow, own in caught for x in (flow.to, *own)} - {*equations.rests}
    links = [link for link in causes + moves if healthy.isdisjoint(link)]
    circles = [
        _reached([end], links) & _reached([start], [link[::-1] for link in links])
        for start, end in causes
        if (start, end) in links
    ]
    return tuple(name for name in equations.compartments if any(name in on for on in circles))


def _reached(starts: Iterable[Any], links: list[tuple[Any, Any]]) -> set[Any]:
    found = set(starts)
    while more := {end for start, end in links if start in found} - found:
        found |= more
    return found


def summarised(system: System, parameters: Mapping[str, Any], initial: Floats) -> dict[str, Floats]:
    """R₀ as a summary has it: as `r0`, unless there is none or the file has its own."""
    equations = system.equations
    own = *equations.written.all_parameters, *equations.written.derived
    if "r0" in own or infection_of(equations).undefined:
        return {}
    numbers = basic_number(system, parameters, initial)
    if not np.isfinite(numbers).any():
        return {}
    # Where no estimate affects it, rounding must not look like a chain that fails to mix.
    steady = np.ptp(numbers) <= 1e-10 * numbers[0]
    return {"r0": np.full(len(numbers), numbers[0]) if steady else numbers}


def basic_number(system: System, parameters: Mapping[str, Any], initial: Floats) -> Floats:
    """(draws,) of R₀, at the rates of t = 0, for arguments as `System.simulate` takes them.

    Each susceptible compartment keeps its people, and gets back those who lie beyond it.
    """
    equations, infection = system.equations, _defined(system.equations)
    paths, names = system.trajectories(parameters, initial, 1, 0, ()), equations.compartments
    back = [(flow.to, flow.source) for flow in equations.flows.values() if flow.source]
    back = [link for link in back if link[0] not in infection.susceptible]
    state = np.zeros(paths.starts.shape)
    for k, name in enumerate(names):
        earlier = _reached([name], back)
        homes = [home for home in infection.susceptible if home in earlier]
        if homes or name not in infection.infected:
            state[:, names.index((*homes, name)[0])] += paths.starts[:, k].real
    draws = np.arange(len(state))
    return _radius(*_matrices(paths, state, draws, 0 * draws))


def effective_numbers(
    system: System, parameters: Mapping[str, Any], states: Floats
) -> tuple[Floats, Floats]:
    """R(t) and the growth rate (draws, days), were each day's first rates and susceptibles to stay.

    `states` are (draws, days + 1, columns) from t = 0.
    """
    count, days = len(states), states.shape[1] - 1
    size, states = len(_defined(system.equations).infected), states[..., : len(system.compartments)]
    paths = system.trajectories(parameters, states[:, 0], days, 0, ())
    results = np.empty((2, count * days))
    for part in np.array_split(np.arange(count * days), 1 + count * days * size**2 // _AT_ONCE):
        draw, day = np.divmod(part, days)
        new, onward = _matrices(paths, states[draw, day], draw, day)
        results[:, part] = _radius(new, onward), _greatest_eigenvalue(new - onward)
    numbers, growth = results.reshape(2, count, days)
    with np.errstate(all="ignore"):
        return numbers, growth if system.continuous else np.log1p(np.maximum(growth, -1))


def by_phase(system: System, parameters: Mapping[str, Any], states: Floats, day: int) -> Floats:
    """(phases, draws): R at the `states` of one `day`, were each phase of the schedule to last."""
    paths, draws = system.trajectories(parameters, states, 1, day, ()), np.arange(len(states))
    numbers = []
    for phase in np.eye(len(PHASES)):
        within = replace(paths, by_day=np.r_[phase, paths.by_day[0, len(PHASES) :]][None])
        numbers.append(_radius(*_matrices(within, states, draws, 0 * draws)))
    return np.array(numbers)


def _defined(equations: Equations) -> Infection:
    if (infection := infection_of(equations)).undefined:
        raise InputError(f"{equations.name} has no reproduction number: {infection.undefined}.")
    return infection


def _matrices(paths: Trajectories, states: Floats, draw: Any, day: Any) -> tuple[Floats, Floats]:
    """F and V, each (states, infected, infected).

    A flow that is not linear in the infected counts with what each of them causes at this state.
    """
    equations, population = paths.scheme.equations, paths.constants[0]
    infection = infection_of(equations)
    place = {name: k for k, name in enumerate(infection.infected)}
    now = paths.row(draw, day) | dict(zip(equations.compartments, states.T, strict=True))
    now |= {name: np.maximum(now[name], _FEW * population) for name in place}
    now["t"] = paths.first_day + day + 0.0
    # Not at 0 itself, where a power of the infected has no slope and their sum may be a divisor.
    nearly_none = now | dict.fromkeys(place, _FEW * population)
    new, onward = np.zeros((2, len(states), len(place), len(place)))
    for name, flow in equations.flows.items():
        amount, drivers = paths.scheme.amounts[name], infection.drivers[name]
        if flow.source in place:
            rate = evaluate([amount], now)[0] / now[flow.source]
            onward[:, place[flow.source], place[flow.source]] += rate
            if flow.to in place:
                onward[:, place[flow.to], place[flow.source]] -= rate
        elif flow.to in place and drivers:
            slopes = evaluate(gradient(amount, drivers), nearly_none)
            linear = sum(slope * now[x] for slope, x in zip(slopes, drivers, strict=True))
            imported = evaluate([amount], now | dict.fromkeys(drivers, 1e-200))[0]
            caused = evaluate([amount], now)[0] - imported
            with np.errstate(all="ignore"):  # Beside many imported cases, few are lost to rounding.
                scale = np.where(linear > 1e-6 * imported + 1e-100, caused / linear, 1.0)
            matrix, sign = (new, 1) if name in infection.new else (onward, -1)
            for slope, driver in zip(slopes, drivers, strict=True):
                matrix[:, place[flow.to], place[driver]] += sign * scale * slope
    return new, onward


def _radius(new: Floats, onward: Floats) -> Floats:
    """Only the compartments that new infections enter matter, and often there is just one."""
    entered = np.flatnonzero(new.any(axis=(0, 2)))
    if not len(entered):
        return np.zeros(len(new))
    units = np.eye(new.shape[1])
    # Where a rate of 0 leaves someone infected for ever, R is infinite and not an error.
    closed = np.linalg.slogdet(np.nan_to_num(onward))[0] == 0
    stays = np.linalg.solve(np.where(closed[:, None, None], units, onward), units[None, :, entered])
    return np.where(closed, np.inf, _greatest_eigenvalue(new[:, entered] @ stays))


def _greatest_eigenvalue(matrices: Floats) -> Floats:
    """It is real, since no entry off the diagonal is negative."""
    if matrices.shape[1] == 1:
        return matrices[:, 0, 0]
    if matrices.shape[1] == 2:
        (a, b), (c, d) = matrices.transpose(1, 2, 0)
        return (a + d) / 2 + np.sqrt(np.maximum((a - d) ** 2 / 4 + b * c, 0))
    finite, values = np.isfinite(matrices).all(axis=(1, 2)), np.full(len(matrices), np.nan)
    if matrices.shape[1] > _SMALL:
        values[finite] = _by_squaring(matrices[finite])
    left = finite & np.isnan(values)
    values[left] = np.linalg.eigvals(matrices[left]).real.max(axis=1)
    return values


def _by_squaring(matrices: Floats) -> Floats:
    """The same, several times faster; NaN where it is not certain.

    For any positive x it lies between the least and the greatest (A x)ᵢ / xᵢ (Collatz and
    Wielandt). High powers of A, shifted to have no negative entry, give an x at which those meet.
    """
    units = np.eye(matrices.shape[1])
    shift = 1.5 * np.maximum(-np.einsum("kii->ki", matrices), 0).max(axis=1, initial=0)
    power = shifted = matrices + shift[:, None, None] * units
    with np.errstate(all="ignore"):
        for _ in range(_SQUARINGS // 2):
            power = power / power.max(axis=(1, 2), keepdims=True, initial=0)
            power = np.linalg.matrix_power(power, 4)
        vectors = power.sum(axis=2, keepdims=True)
        ratios = (shifted @ vectors / vectors)[..., 0]
    least, most = ratios.min(axis=1), ratios.max(axis=1)
    certain = (most - least <= 1e-12 * most) & (shifted >= 0).all(axis=(1, 2))
    return np.where(certain, most - shift, np.nan)
