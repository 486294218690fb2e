"""Forward simulation from given parameters, with every value checked."""

from __future__ import annotations

import logging
import math
import secrets
from collections.abc import Iterable, Mapping
from dataclasses import replace
from datetime import date
from typing import Any

import numpy as np
import pandas as pd

from bayes_seir.arrays import Floats
from bayes_seir.classical.synthetic import noise_names, reports
from bayes_seir.dynamics import stochastic as whole_people
from bayes_seir.dynamics.courses import daily_values
from bayes_seir.dynamics.equations import Equations, stem
from bayes_seir.dynamics.expressions import Formula, evaluate, names_in
from bayes_seir.dynamics.groups import by_entry, with_sums
from bayes_seir.dynamics.reproduction import infection_of
from bayes_seir.dynamics.system import System
from bayes_seir.errors import InputError, did_you_mean
from bayes_seir.limits import MAX_DAYS, MAX_RUN_DAYS, runs_of
from bayes_seir.study.setup import without_counts
from bayes_seir.study.soundness import impossible
from bayes_seir.study.specs import Model, ModelSpec, load_spec
from bayes_seir.study.walks import walks

EXAMPLE = {"population": 65_256_000, "beta": 0.5, "sigma": 0.02, "gamma": 0.01, "E": 5000}
"""The forward example of Taghizadeh and Mohammad-Djafari."""

_LOG = logging.getLogger("bayes_seir")
_LARGEST = 1e15


def simulate(
    model: Model,
    parameters: Mapping[str, float] | None = None,
    initial: Mapping[str, float] | None = None,
    days: int = 420,
    start: date | str | None = None,
    *,
    observed: bool = False,
    noise: bool = False,
    stochastic: bool = False,
    runs: int | None = None,
    seed: int | None = None,
    **settings: Any,
) -> pd.DataFrame:
    """A shipped model's or a file's compartments by date, from t = 0 on `start` to `days` later.

    Args:
        parameters: What they leave out comes from a fixed prior, or a default in the file.
            An input may be among them, as one number for all days. What is by group, here and in
            `initial`, takes one number for each group alike, a list, or a dict by group.
        initial: Compartments in people, in place of the file's `[initial]`. The first is the rest.
        start: By default the file's own, or else 2020-01-01.
        observed: Add the expected value of each `[observe]`, on each day.
        noise: Give the reports alone, with their noise, as a table that `load` reads. Parameters
            that drift then take a random walk; otherwise they keep their value.
        stochastic: Make `runs` runs in whole people, by chance. The table is then by run and date,
            and its `attrs` have the `seed`, and each run's `final_size` and whether it has `ended`.
        settings: Keys of `Settings`, and the file's dates. `population` is needed, and the papers'
            models also read the lockdown, the contacts and σ.
    """
    spec = simulable(model)
    parameters = by_entry(spec.equations, parameters or {})
    initial = by_entry(spec.equations, initial or {})
    length = min(max(days, 0), MAX_DAYS)
    setup = without_counts(spec, settings | {"start": start}, length, but=parameters)
    settled, dates = setup.settings, setup.counts.dates
    for note in setup.notes:
        _LOG.warning(note)
    values = {name: setup.contacts[name] for name in spec.equations.contacts} | in_file(spec)
    if "sigma" in settings or (spec.equations.restarts and "sigma" not in values):
        values |= {"sigma": settled.sigma} if "sigma" in spec.priors else {}
    values |= parameters
    seed = secrets.randbelow(2**31) if seed is None else seed
    system, paths = setup.system(spec.equations), {}
    for k, walk in enumerate(walks(spec) if noise else ()):
        keys = [f"drift.{walk.name}.sd"]
        _check_values(system, {n: x for n, x in values.items() if n in spec.each_prior}, keys)
        if walk.name in values:
            lower, upper = walk.prior.support
            if not lower < values[walk.name] < upper:
                raise InputError(
                    f"{walk.name} drifts within the limits of its prior, so it must start between "
                    f"{lower:g} and {upper:g}, not at {values[walk.name]:g}."
                )
            units = np.random.default_rng([seed, 2, k]).standard_normal(walk.count(length))
            [sd] = evaluate([walk.sd], values | system.known)
            paths[walk.name] = walk.paths(values[walk.name], sd * units, length)
    for name in () if noise else spec.equations.drift:
        _LOG.warning(f"{name} keeps its first value. With --noise it takes a random walk.")
    course = values, initial, days, dates[0], 0, observed
    return run(system, *course, runs_of(stochastic, runs), seed, paths, noise)


def simulable(model: Model) -> ModelSpec:
    spec = load_spec(model)
    if spec.family == "curves":
        raise InputError(f"Cannot simulate {spec.name!r} from fixed parameters: its rates drift.")
    return spec


def in_file(spec: ModelSpec) -> dict[str, float]:
    """The parameters to which the file gives a value: a fixed prior, or else a default."""
    values = {name: spec.equations.domain(name).default for name in spec.equations.all_parameters}
    values |= {
        n: prior.value for n, prior in spec.each_prior.items() if prior.fixed and n in values
    }
    return {name: value for name, value in values.items() if value is not None}


def run(
    system: System,
    parameters: Mapping[str, float],
    initial: Mapping[str, float],
    days: int,
    start: pd.Timestamp,
    first_day: int = 0,
    observed: bool = False,
    runs: int | None = None,
    seed: int | None = None,
    paths: Mapping[str, Floats] | None = None,
    noise: bool = False,
) -> pd.DataFrame:
    """As `simulate`, for a `system` whose day `first_day` is `start`. No `runs` means no chance.

    `paths` have some of the parameters for each day from there on.
    """
    model, seed = system.equations, secrets.randbelow(2**31) if seed is None else seed
    if not 0 <= days <= MAX_DAYS:
        raise InputError(f"A simulation runs for 0 to {MAX_DAYS:,} days, not {days}.")
    steady = {name: (value,) for name, value in parameters.items() if name in model.inputs}
    system = replace(system, inputs={**system.inputs, **steady})
    of_noise = {name: parameters[name] for name in noise_names(model) if name in parameters}
    parameters = {name: x for name, x in parameters.items() if name not in (*steady, *of_noise)}
    if noise and (first_day or observed or not model.observables):
        raise InputError(
            "--noise needs a model that observes something, run from its first day. It gives the "
            "reports alone, so leave out --observed."
        )
    if observed and (first_day or not model.observe):
        raise InputError("--observed needs a model with [observe], run from its first day.")
    keys = [f"flows.{name}.{flow.key}" for name, flow in model.flows.items()]
    keys += [f"initial.{name}" for name in model.initial if name not in initial]
    wanted = ("share", "mean") * observed + ("share", "mean", "dispersion", "log_sd") * noise
    keys += [key for key in model.formulas if key.startswith("observe.") and key.endswith(wanted)]
    _check_values(system, parameters, keys)
    values: dict[str, Any] = dict(parameters) | system.known
    _check_speeds(system, values)
    counted = model.counted if observed or noise else ()
    course = {**parameters, **(paths or {})}, _state(model, values, initial), days, first_day
    values |= paths or {}
    dates = pd.date_range(start, periods=days + 1, name="date")
    attrs: dict[str, Any] = {}
    if runs is None:
        index: pd.Index = dates
        states = system.simulate(*course, counted=counted)
        if not np.isfinite(states).all():  # In discrete time, which `simulate` does not check.
            system.steps_needed(*course)
    else:
        index = pd.MultiIndex.from_product([range(1, runs + 1), dates], names=["run", "date"])
        states, attrs = _by_chance(system, *course, runs, seed)
    if noise:
        table = reports(
            system, values | of_noise, states.reshape(-1, *states.shape[-2:]), dates, seed
        )
        table.attrs = {"seed": seed}
        return table
    if runs is not None:  # A path is the same in every run.
        values |= {name: path[None] for name, path in (paths or {}).items()}
    people = states[..., : len(model.compartments)].reshape(len(index), -1)
    table = pd.DataFrame(people, index, model.compartments, float if runs is None else int)
    table = pd.DataFrame(with_sums(model, dict(table.items())))
    for name in model.observe if observed else ():
        expected = daily_values(system, model.observables[name], states, values)
        table[name + "_observed" * (name in table)] = expected.ravel()
    table.attrs = attrs
    return table


def _by_chance(
    system: System,
    parameters: Mapping[str, Any],
    first: Floats,
    days: int,
    first_day: int,
    runs: int,
    seed: int,
) -> tuple[Floats, dict[str, Any]]:
    """Each run's `Equations.columns`, and what became of its outbreak."""
    if runs * (days + 1) > MAX_RUN_DAYS:
        raise InputError(f"Runs × days may be {MAX_RUN_DAYS:,} at most. Lower --runs or --days.")
    model = system.equations
    parameters = {name: np.atleast_2d(value) for name, value in parameters.items()}
    starts, names = np.tile(first, (runs, 1)), [*model.compartments, *model.flows]
    columns = whole_people.simulate(system, parameters, starts, days, first_day, [seed])
    attrs: dict[str, Any] = {"seed": seed}
    if (infection := infection_of(model)).infected:
        infected, new = (
            [names.index(x) for x in own] for own in (infection.infected, infection.new)
        )
        sizes = columns[:, 0, infected].sum(axis=1) + columns[:, -1, new].sum(axis=1)
        attrs["final_size"] = tuple(sizes.astype(int).tolist())
        attrs["ended"] = tuple((columns[:, -1, infected].sum(axis=1) == 0).tolist())
    return columns[..., [names.index(name) for name in model.columns]], attrs


def _check_values(system: System, parameters: Mapping[str, float], keys: list[str]) -> None:
    """That the formulas of `keys` have all that they need, and that none comes out impossible."""
    model, known = system.equations, system.equations.all_parameters
    for name, value in parameters.items():
        if name in model.derived:
            source = ", ".join(model.parameters_in([model.formulas[f"derived.{name}"]]))
            raise InputError(f"In {model.name}, {name} is derived. Give {source} instead.")
        if name in model.dates:
            raise InputError(f"{name} is a date of {model.name}. Give it with --set {name}=DATE.")
        if name not in known:
            hint = did_you_mean(name, known) or f" It has {', '.join(known) or 'none'}."
            raise InputError(f"{model.name} has no parameter {name!r}.{hint}")
        domain = model.domain(name)
        low = 0 if name in model.contacts else max(domain.lower, -_LARGEST)
        if not low <= value <= (high := min(domain.upper, _LARGEST)):
            raise InputError(f"{name} must lie between {low:g} and {high:g}, not {value:g}.")
    needed = model.parameters_in(model.formulas[key] for key in keys)
    if missing := [name for name in needed if name not in parameters]:
        raise InputError(
            f"{model.name} needs {', '.join(missing)}. Give each as --parameter NAME=VALUE."
        )
    points = {name: (value, value) for name, value in parameters.items()}
    for key, names, fault in impossible(model, points, system.inputs):
        if key in keys:
            given = ", ".join(f"{name} = {parameters[name]:g}" for name in names)
            raise InputError(f"{model.name}: {key} {fault}{given and f' with {given}'}.")


def _check_speeds(system: System, values: Mapping[str, float]) -> None:
    model = system.equations
    if system.eta and not model.has_feedback:
        raise InputError(f"{model.name} has no feedback. Set eta=0, or choose a model that has.")
    for compartment in () if model.continuous else model.compartments:
        leaving = [n for n, f in model.flows.items() if f.source == compartment and f.per_person]
        total = _constant_part((model.rates[name] for name in leaving), values)
        if total > 1 + 1e-12:
            raise InputError(
                f"In {model.name} a day cannot empty {compartment} more than once: "
                f"{' + '.join(leaving)} is {total:g}, and must be at most 1. Continuous time has "
                "no such limit."
            )


def _constant_part(rates: Iterable[Formula], values: Mapping[str, float]) -> float:
    return sum(evaluate([rate for rate in rates if values.keys() >= {*names_in([rate])}], values))


def _state(model: Equations, values: Mapping[str, float], initial: Mapping[str, float]) -> Floats:
    first, rest = stem(model.rests[0]), [n for n in model.compartments if n not in model.rests]
    used = {end for flow in model.flows.values() for end in (flow.source, flow.to)}
    allowed = [name for name in rest if name in used or name in (*model.initial, *model.reported)]
    for name, people in initial.items():
        if name not in allowed and people:
            raise InputError(
                f"{model.name} starts from {', '.join(allowed)}, not {name!r}. {first} is the rest."
            )
    given = dict.fromkeys(model.reported, 0.0) | {n: float(x) for n, x in initial.items()}
    formulas = [given.get(name, model.formulas.get(f"initial.{name}", 0.0)) for name in rest]
    state = evaluate(formulas, {**values, **given})
    for name, people in zip(rest, state, strict=True):
        if not 0 <= people < math.inf:
            raise InputError(f"{name} must start at 0 people or more, not {people:g}.")
    others = dict(zip(rest, state, strict=True))
    for (_, *own), size in model.communities.items():
        if (people := sum(others[name] for name in own)) > (most := evaluate([size], values)[0]):
            raise InputError(
                f"{', '.join(filter(own.__contains__, allowed))} start at {people:,.0f} in all, "
                f"above the population of {most:,.0f}."
            )
    return np.array(model.filled(others, values["N"]))
