"""The point estimate that a ±δ box is put around."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from bayes_seir.bounds.boxes.forms import form_of
from bayes_seir.bounds.boxes.intervals import Interval, check_given, checked
from bayes_seir.classical import forward
from bayes_seir.classical.least_squares import KINDS, Identification, identify
from bayes_seir.classical.optimise import point_fit
from bayes_seir.classical.point import PointFit
from bayes_seir.dynamics.courses import Courses
from bayes_seir.dynamics.equations import stem
from bayes_seir.dynamics.expressions import Node, evaluate
from bayes_seir.dynamics.groups import in_each
from bayes_seir.dynamics.mapping import ReportMapping
from bayes_seir.dynamics.system import System
from bayes_seir.errors import InputError
from bayes_seir.study.setup import Setup
from bayes_seir.study.specs import Model, ModelSpec, load_spec

_PATH_DAYS = 365


@dataclass(frozen=True, eq=False)
class Fitted:
    """A centre in the shape of an `Identification`. `states` end on the last training day."""

    system: System
    mapping: ReportMapping | None
    parameters: dict[str, Any]
    states: pd.DataFrame = field(repr=False)
    notes: tuple[str, ...]


def central_estimate(
    setup: Setup,
    model: Model | None = None,
    intervals: Mapping[str, Interval] | None = None,
) -> Identification | Fitted:
    """The papers' least squares for `sir`, `seir` and `seird`, and MAP for any other model.

    With nothing to fit, or nothing to fit it to, it is the file's values and the middles of
    `intervals`.
    """
    if model is None or model in KINDS:
        return identify(setup, None if model is None else str(model))
    spec = setup.suited(boundable(model, intervals or {}))
    equations, has_counts = spec.equations, bool(setup.counts.names)
    free = [n for n in equations.all_parameters if n not in spec.priors or not spec.priors[n].fixed]
    if equations.restarts or (equations.observe and has_counts and set(free) & set(_acting(spec))):
        return centred_on(point_fit(setup, spec, "map"), spec)
    return _from_file(setup, spec, in_each(equations, intervals or {}))


def boundable(model: Model, intervals: Mapping[str, Interval]) -> ModelSpec:
    """The model's file, with what would stop its bounds refused before anything is fitted."""
    spec = load_spec(model)
    check_given(intervals, spec.equations, tuple(form_of(spec.equations).twins))
    return spec


def lacking(spec: ModelSpec, intervals: Mapping[str, Interval]) -> list[str]:
    """What a box still needs from data: parameters with no value and no interval, or reports."""
    equations, intervals = spec.equations, in_each(spec.equations, intervals)
    starts = [equations.formulas[f"initial.{n}"] for n in equations.initial if n not in intervals]
    known = {*forward.in_file(spec), *intervals, *equations.contacts}
    needed = equations.parameters_in([*equations.rates.values(), *starts])
    return [name for name in needed if name not in known] + ["reports"] * bool(equations.restarts)


def _acting(spec: ModelSpec) -> tuple[str, ...]:
    """The parameters of the flows, the first state and the shares."""
    formulas = spec.equations.formulas
    idle = [key for key in formulas if key.startswith("derived.") or key.endswith(".dispersion")]
    return spec.equations.parameters_in(formulas[key] for key in formulas if key not in idle)


def _from_file(setup: Setup, spec: ModelSpec, intervals: Mapping[str, Interval]) -> Fitted:
    equations, form = spec.equations, form_of(spec.equations)
    if missing := lacking(spec, intervals):
        fit = ", or give --data to estimate from" if equations.observe else ""
        raise InputError(
            f"{spec.name} has no value of {', '.join(dict.fromkeys(map(stem, missing)))}. Give "
            f"each as --interval NAME=LO:HI or a fixed prior{fit}."
        )
    values = {name: setup.contacts[name] for name in equations.contacts} | forward.in_file(spec)
    ranges = {}
    for name, ends in intervals.items():
        if name in equations.compartments and name not in equations.rests:
            ranges[name] = checked(name, ends, constant=True)
        elif name in equations.all_parameters:
            lower, upper = (np.ravel(end)[0] for end in checked(name, ends, *form.limits(name)))
            if not lower <= values.get(name, np.nan) <= upper:
                ranges[name] = float(lower), float(upper)
    system = setup.system(equations)
    values |= _middles(system, values, ranges)
    people = {name: values.pop(name) for name in equations.compartments if name in values}
    states = forward.run(system, values, people, setup.origin, setup.counts.dates[0])
    states = states[list(equations.compartments)]
    note = "Nothing is fitted: the box is around the file's values and the intervals' middles."
    walks = [f"Nothing holds the walk of {name} inside its interval." for name in equations.drift]
    return Fitted(system, None, values, states, (note, *walks))


def _middles(
    system: System, values: dict[str, float], ranges: dict[str, Interval]
) -> dict[str, float]:
    """The middle of each range; or as near to it as leaves no more than N people on day 0."""
    equations = system.equations
    counts = [
        Node(name) if name in ranges else equations.formulas.get(f"initial.{name}", 0.0)
        for name in equations.compartments
        if name not in equations.rests
    ]

    def placed(places: Mapping[str, Any]) -> dict[str, Any]:
        return {n: low + places.get(n, 0.5) * (high - low) for n, (low, high) in ranges.items()}

    def people(places: Mapping[str, Any]) -> Any:
        return sum(evaluate(counts, values | system.known | placed(places)))

    # Each range that bears on the first state moves toward its end with fewer people.
    way = np.linspace(0, 0.5, 501)
    moves = {name: 0.5 + way * np.sign(people({name: 0}) - people({name: 1})) for name in ranges}
    first = int(np.argmax(people(moves) <= system.population))
    return placed({name: float(move[first]) for name, move in moves.items()})


def centred_on(fit: PointFit, spec: ModelSpec) -> Fitted:
    """The centre that a MAP fit of `spec` gives."""
    setup, equations = fit.setup, fit.setup.suited(spec).equations
    notes = [*fit.notes, *fit.warnings]
    notes.append("The box is around the MAP estimate, and its states are the fitted ones.")
    if setup.settings.eta and not equations.has_feedback:
        notes.append(f"{spec.name} has no feedback, so eta is not used.")
    paths = fit.paths(_PATH_DAYS).items() if equations.drift else ()
    if equations.drift:
        notes.append(
            f"The box follows the fitted path of {', '.join(equations.drift)}, and past the data "
            "the expected one. A walk may leave it."
        )
    if fit.undetermined:
        notes.append(
            f"The data do not determine {', '.join(fit.undetermined)}, so ±δ may be far too narrow."
        )
    return Fitted(
        setup.system(equations),
        setup.mapping_of(equations),
        {name: fit.parameters[name] for name in equations.all_parameters if name in fit.parameters}
        | {str(name): path.to_numpy() for name, path in paths},
        fit.states()[list(equations.compartments)].iloc[: setup.origin + 1],
        tuple(notes),
    )


def centred_on_draws(courses: Courses) -> Fitted:
    """The median state on the first day of `courses`, and each later day's median parameters.

    It serves only from that day on: earlier states are NaN.
    """
    system, before = courses.system, courses.first_day
    states = np.full((before + 1, len(system.compartments)), np.nan)
    states[-1] = np.median(courses.states[:, 0], axis=0)
    states[-1, 0] = system.population - states[-1, 1:].sum()
    medians = {n: np.median(np.atleast_1d(x), axis=0) for n, x in courses.parameters.items()}
    parameters = {n: np.pad(x, (before, 0), "edge") if x.ndim else x for n, x in medians.items()}
    return Fitted(system, courses.mapping, parameters, pd.DataFrame(states), ())
