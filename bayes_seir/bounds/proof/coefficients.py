"""A box as the kernels read it: the range of every coefficient over every step, rounded outward."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bayes_seir.arrays import Floats, Ints
from bayes_seir.bounds.box import Box
from bayes_seir.bounds.boxes.forms import SHIFTED_TIME
from bayes_seir.bounds.boxes.intervals import LARGEST
from bayes_seir.bounds.kernels.layout import CHANNEL, COLUMN, IntervalModel
from bayes_seir.bounds.proof.network import Network, network_of
from bayes_seir.bounds.rounding import SLACK, TINY, Outward
from bayes_seir.dynamics.expressions import Node, evaluate, names_in, uses
from bayes_seir.dynamics.schedule import PHASES
from bayes_seir.errors import InputError

_MOST_HELD = 4


def network_for(box: Box, counted: tuple[str, ...] = ()) -> Network:
    equations = box.system.equations
    wide = [n for n, (lower, upper) in box.parameters.items() if np.ndim(lower) or np.ndim(upper)]
    wide += [n for n, ends in box.parameters.items() if n not in wide and ends[0] < ends[1]]
    return network_of(
        equations, counted, frozenset([*wide, *equations.schedule, "t", SHIFTED_TIME])
    )


def values_over(box: Box, steps: Ints) -> dict[str, Outward]:
    """The range of every name over each step, where day k has `steps[k]`, a power of 2."""
    days, system = len(steps), box.system
    day = np.repeat(np.arange(days), steps)
    values = {name: Outward(x, x) for name, x in (system.known | box.form.numbers).items()}
    for name, ends in box.parameters.items():
        steady = isinstance(ends[0], float) and isinstance(ends[1], float)
        values[name] = Outward(*(ends if steady else box.daily(name, days)[:, day]))
    phases = box.phases(days)[day]
    for name, parameters in box.equations.schedule.items():
        choices = [values[parameters[phase]] for phase in PHASES]
        values[name] = Outward(
            np.choose(phases, [x.lower for x in choices]),
            np.choose(phases, [x.upper for x in choices]),
        )
    known = system.by_day(days, box.first_day)[day].T
    values |= {n: Outward(x, x) for n, x in zip(system.equations.known_by_day, known, strict=True)}
    edges = box.first_day + np.append(0, np.cumsum(1 / steps[day]))
    values["t"] = Outward(edges[:-1], edges[1:] if system.continuous else edges[:-1])
    return values


def atoms_of(box: Box, network: Network, values: Mapping[str, Outward]) -> dict[str, Any]:
    """`values`, with the range of each of the network's atoms."""
    time = values["t"]
    known = {
        **values,
        SHIFTED_TIME: Outward(time.lower - box.phase_day, time.upper - box.phase_day),
    }
    return known | dict(zip(network.atoms, evaluate(network.atoms.values(), known), strict=True))


def coefficients_of(
    box: Box, network: Network, values: Mapping[str, Outward], shape: tuple[int, int]
) -> tuple[Floats, Floats, Floats]:
    """The `slots`, `coefficients` and `drains` of `IntervalModel`, a day, each led by `shape`.

    `shape` is (slices, steps), and each of `values` broadcasts to (slices, 1, steps).
    """
    known = atoms_of(box, network, values)
    slots = np.empty((network.slots, 2, *shape))
    coefficients = np.empty((len(network.terms), 2, *shape))
    drains = np.zeros((len(network.columns), 2, *shape))
    for group, (first, end, corners, slot) in zip(network.groups, network.group_table, strict=True):
        at_corners = _at_corners(known, group.shared)
        own = slots[slot : slot + corners * (end - first)].reshape(corners, end - first, 2, *shape)
        for k, value in enumerate(map(Outward.of, evaluate(group.formulas, known | at_corners))):
            by_slice = own[:, k].transpose(1, 2, 0, 3)
            by_slice[0], by_slice[1] = value.lower, value.upper
        _check(box, network, first, own)
        # No coefficient is so small that a product with it could underflow.
        own[:, :, 0] *= own[:, :, 0] >= TINY
        np.maximum(own[:, :, 1], TINY * (own[:, :, 1] > 0), out=own[:, :, 1])
        coefficients[first:end, 0] = own[:, :, 0].min(axis=0)
        coefficients[first:end, 1] = own[:, :, 1].max(axis=0)
        lost = own[:, network.draining[first:end]].sum(axis=1)
        drains[network.terms[first, COLUMN], 0] += lost[:, 0].min(axis=0)
        drains[network.terms[first, COLUMN], 1] += lost[:, 1].max(axis=0)
    return tuple(table.transpose(2, 3, 0, 1) for table in (slots, coefficients, drains))  # type: ignore[return-value]


def interval_models(
    box: Box, network: Network, steps: Ints, slices: Mapping[str, Outward], held: Sequence[str] = ()
) -> list[IntervalModel]:
    """One for each slice of the constants, whose ranges have the shape (slices, 1, 1).

    Corners are made of the first few of the parameters `held`, which must be constant in time.
    """
    system, length = box.system, np.repeat(1 / steps, steps)
    count = max((len(ends.lower) for ends in slices.values()), default=1)
    values = values_over(box, steps) | dict(slices)
    slots, coefficients, drains = (
        np.multiply(table, length[:, None, None], order="C")
        for table in coefficients_of(box, network, values, (count, len(length)))
    )
    births = np.zeros((count, len(length), 2))
    if network.born.any():
        by_column = coefficients[..., 1] @ by_columns(network, network.born) * (1 + SLACK)
        births[..., 0], births[..., 1] = (
            by_column[..., network.one],
            by_column[..., : network.one].max(axis=-1),
        )
    corners = _corners(box, network, values, held, length)
    crowding = network.columns.index(system.feedback) if system.eta else network.one
    model = IntervalModel(
        network.channels, network.terms, network.group_table, slots, coefficients, corners, drains,
        births, network.one, crowding, float(system.eta), system.continuous,
    )  # fmt: skip
    own = {"slots": slots, "coefficients": coefficients, "drains": drains, "births": births}
    return [model._replace(**{name: x[k] for name, x in own.items()}) for k in range(count)]


def _corners(
    box: Box, network: Network, values: Mapping[str, Outward], held: Sequence[str], length: Floats
) -> Floats:
    """`IntervalModel.corners`, for steps of this `length`."""
    steady = {*box.parameters, *box.system.known, *box.form.numbers, *box.equations.dates}
    formulas = {name: network.atoms.get(name, Node(name)) for name in network.linear_atoms}
    formulas = {n: x for n, x in formulas.items() if steady.issuperset(names_in([x]))}
    atoms = [n for parameter in held for n, x in formulas.items() if uses(x, [parameter])]
    if not (atoms := list(dict.fromkeys(atoms))[:_MOST_HELD]):
        return np.empty((1, 0, len(network.terms), 2))
    known = atoms_of(box, network, values)
    known |= _at_corners(known, atoms)
    corners = np.empty((len(length), 2 ** len(atoms), len(network.terms), 2))
    terms = evaluate([k for group in network.groups for k in group.formulas], known)
    for t, k in enumerate(map(Outward.of, terms)):
        corners[:, :, t, 0], corners[:, :, t, 1] = (
            np.atleast_2d(end * length).T for end in (k.lower, k.upper)
        )
    return corners[:1].copy() if (corners == corners[:1]).all() else corners


def _at_corners(known: Mapping[str, Outward], names: Sequence[str]) -> dict[str, Outward]:
    """Each name's value at every corner of them all, along the last axis but one."""
    corners = np.arange(2 ** len(names))[:, None]
    return {
        name: Outward.of(np.where((corners >> k) & 1, known[name].upper, known[name].lower))
        for k, name in enumerate(names)
    }


def by_columns(network: Network, chosen: np.ndarray) -> Floats:
    """(terms, columns): the matrix that adds up the `chosen` terms of each column."""
    return np.eye(len(network.columns))[network.terms[:, COLUMN]] * chosen[:, None]


def _check(box: Box, network: Network, first: int, own: Floats) -> None:
    if own.min(initial=0) >= 0 and own.max(initial=0) <= LARGEST:
        return
    wrong = ~((own >= 0) & (own <= LARGEST)).all(axis=(0, 2, 3, 4))
    term = int(wrong.argmax())
    flow = network.flows[network.terms[first + term, CHANNEL]]
    equations = box.system.equations
    names = [name for name in names_in([equations.rates[flow]]) if name in box.parameters]
    advice = f"Narrow the interval of {' or '.join(names)}" if names else "Rewrite it"
    fault = "can be undefined or infinite"
    if (own[:, term] < 0).any():
        fault = "has a term that can be negative"
        if len(box.form.coefficients[flow]) > 1:
            rewrite = "it as a sum in which no compartment is subtracted"
            narrowing_helps = names and (own[:, term] > 0).any()
            advice = f"{advice}, or write {rewrite}" if narrowing_helps else f"Write {rewrite}"
    raise InputError(
        f"There are no bounds for this box: the rate of the flow {flow}, "
        f"{equations.flows[flow].text}, {fault}. {advice}."
    )
