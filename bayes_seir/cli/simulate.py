"""`bayes-seir simulate`: run a model forward, from given parameters or from fitted ones."""

from __future__ import annotations

import math
import sys
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Annotated, Any

import typer

from bayes_seir.cli import options
from bayes_seir.cli.bounds import Origin
from bayes_seir.errors import InputError
from bayes_seir.limits import MAX_DAYS, runs_of

if TYPE_CHECKING:
    import pandas as pd

    from bayes_seir.study.setup import Setup
    from bayes_seir.study.specs import ModelSpec

_USUAL = "continuous"
_OF_THE_EXAMPLE = (_USUAL, "periodic")
"""The models that take from the continuous paper's example any rate that is not given."""


def simulate(
    source: options.OneRegion,
    model: Annotated[
        str | None,
        typer.Option(help="A shipped model or a TOML file. Default: continuous, or the preset's."),
    ] = None,
    parameter: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=VALUE",
            help="A parameter, as sigma=1/7, or a first state, as E=5000. Repeatable.",
        ),
    ] = None,
    days: Annotated[int, typer.Option(min=0, max=MAX_DAYS, help="Days to run.")] = 420,
    origin: Annotated[
        Origin, typer.Option(help="With data: start on the first day, or on the restart day.")
    ] = Origin.start,
    observed: Annotated[
        bool, typer.Option("--observed", help="Add the expected value of each observed series.")
    ] = False,
    noise: Annotated[
        bool, typer.Option("--noise", help="Print only the reports, with their noise, for `fit`.")
    ] = False,
    stochastic: options.Stochastic = False,
    runs: options.Runs = None,
    seed: options.Seed = None,
) -> None:
    """Print a model's compartments for each day as CSV, and note the peak.

    What --parameter leaves out comes from the model file's fixed priors, defaults and first state.
    With --data, --region or --preset, it is estimated from the counts.
    """
    from bayes_seir.classical.forward import simulable

    settings, chance = source.settings, (runs_of(stochastic, runs), seed, noise)
    with_data = source.named
    spec = simulable(model or _USUAL) if model or not with_data else None
    given = _given(spec, settings, options.pairs(parameter, "--parameter"))
    if with_data:
        setup = source.setup(spec)
        model = model or setup.settings.equations
        spec = spec or simulable(model)
        states = _from_counts(setup, model, spec, given, days, origin, observed, settings, *chance)
    elif origin is Origin.end or source.column or {"end", "holdout", "where"} & settings.keys():
        raise InputError(
            "--origin, --end, --holdout, --column and --where need --data or --preset."
        )
    else:
        assert spec is not None
        states = _from_parameters(spec, given, days, observed, settings, *chance)

    from bayes_seir.classical.projection import peak
    from bayes_seir.runs.files import csv_text

    table = states.reset_index()
    if noise:
        sys.stdout.write(csv_text(table))
        return options.note([f"These reports are simulated, with the seed {states.attrs['seed']}."])
    table.insert(int(stochastic), "day", table.index % (days + 1))
    sys.stdout.write(csv_text(table))
    if stochastic:
        options.note(
            _outbreaks(states.attrs, states.iloc[0][list(spec.equations.compartments)].sum())
        )
        return
    equations = spec.equations.written
    spreading = [n for rate in equations.rates.values() for n in getattr(rate, "names", ())]
    for name in [n for n in (*equations.reported, "I", *spreading) if n in states][:1]:
        top = peak(states, name)
        rising = ", the last day: it may rise further" if top.still_rising else ""
        options.note([f"{name} is greatest at {top.height:,.0f} on {top.date}{rising}."])


def _outbreaks(runs: Mapping[Any, Any], population: float) -> Iterator[str]:
    """An outbreak is minor below N^(2/3) cases, the size of one at R₀ = 1 that takes off."""
    import numpy as np

    yield f"The seed is {runs['seed']}. Fits and bounds are those of the deterministic model."
    if "ended" not in runs:
        return
    sizes, ended = np.array(runs["final_size"]), np.array(runs["ended"])
    limit = max(math.ceil(population ** (2 / 3)), 2)
    minor = ended & (sizes < limit)
    share = minor.mean()
    yield (
        f"In {minor.sum():,} of {len(sizes):,} runs the outbreak died out with under {limit:,} "
        f"infected: a probability of {share:.3f}, with a standard error of "
        f"{math.sqrt(share * (1 - share) / len(sizes)):.3f}."
    )
    for which, what in ((minor, "Those runs"), (~minor, "The others")):
        if which.any():
            lower, middle, upper = np.quantile(sizes[which], [0.025, 0.5, 0.975]).round()
            yield (
                f"{what} had infected a median of {middle:,.0f} by the last day, and 95% of them "
                f"{lower:,.0f} to {upper:,.0f}."
            )
    if not ended.all():
        yield f"In {(~ended).sum():,} runs some are still infected, so those sizes are not final."


def _given(
    spec: ModelSpec | None, settings: dict[str, Any], texts: Mapping[str, str]
) -> dict[str, float]:
    """Parameters and compartments. Those among `settings` are taken out of it.

    --set takes them too, so that one need not know which names are settings.
    """
    from bayes_seir.classical.least_squares import KINDS
    from bayes_seir.dynamics.equations import shipped_equations
    from bayes_seir.dynamics.groups import by_entry

    models = (
        [spec.equations, spec.equations.written]
        if spec
        else [shipped_equations(kind) for kind in KINDS]
    )
    names = {name + "0": name for model in models for name in model.compartments}
    for model in models:
        both = {*model.contacts, *["sigma"] * bool(model.restarts)}
        own = {*model.compartments, *model.all_parameters, *model.derived, *model.inputs} - both
        names |= {name: name for name in own}
    moved = {name: settings.pop(name) for name in names if name in settings}
    numbers: dict[str, Any] = {}
    for name, text in (moved | dict(texts)).items():
        parts = str(text).strip("[]").split(",") if models[0].groups else [str(text)]
        try:
            fractions = (part.partition("/") for part in parts)
            values = [float(top) / float(bottom or 1) for top, _, bottom in fractions]
            numbers[names.get(name, name)] = values if len(values) > 1 else values[0]
        except (ValueError, ZeroDivisionError):
            raise InputError(f"{name} takes a number, as 0.2 or 1/7, not {text!r}.") from None
    return by_entry(models[0], numbers)


def _apart(spec: ModelSpec, values: Mapping[str, float]) -> list[dict[str, float]]:
    """The parameters, and the first state."""
    people = {name: value for name, value in values.items() if name in spec.equations.compartments}
    return [{name: value for name, value in values.items() if name not in people}, people]


def _from_parameters(
    spec: ModelSpec,
    given: dict[str, float],
    days: int,
    observed: bool,
    settings: dict[str, Any],
    runs: int | None,
    seed: int | None,
    noise: bool,
) -> pd.DataFrame:
    from bayes_seir.classical import forward
    from bayes_seir.study.settings import Settings, validate, with_dates

    # Or a key such as `days` would collide with an argument of the call below.
    validate(Settings, with_dates(settings, spec.equations.dates), "Settings")
    equations, shipped = spec.equations, spec.kind != "declared"
    open_names = ["population"] * (shipped and bool(equations.restarts))
    if spec.kind in _OF_THE_EXAMPLE:
        open_names += [name for name in equations.parameters if name in forward.EXAMPLE]
    closed = {equations.compartments[0], *equations.reported[1:]}
    if equations.restarts and not (set(equations.compartments) - closed) & given.keys():
        if not (shipped and "E" in equations.initial):
            first = f"--parameter {equations.reported[0]}=100"
            raise InputError(f"{spec.name} needs its first cases. Give them as {first}.")
        open_names.append("E")
    had = given | settings | forward.in_file(spec)
    taken = {name: forward.EXAMPLE[name] for name in open_names if name not in had}
    population = settings.pop("population", taken.get("population"))
    parameters, people = _apart(spec, {k: v for k, v in taken.items() if k != "population"} | given)
    states = forward.simulate(
        spec,
        parameters,
        people,
        days,
        observed=observed,
        noise=noise,
        stochastic=bool(runs),
        runs=runs,
        seed=seed,
        population=population,
        **settings,
    )
    if taken:
        values = ", ".join(f"{name} = {value:,}" for name, value in taken.items())
        options.note([f"Taken from the continuous paper's example: {values}."])
    return states


def _from_counts(
    setup: Setup,
    model: str,
    spec: ModelSpec,
    given: dict[str, float],
    days: int,
    origin: Origin,
    observed: bool,
    settings: Mapping[str, Any],
    runs: int | None,
    seed: int | None,
    noise: bool,
) -> pd.DataFrame:
    from bayes_seir.classical import forward, least_squares, optimise

    equations, paths = spec.equations, {}
    if model in least_squares.KINDS:
        found = least_squares.identify(setup, model)
        estimates, states, notes = found.parameters, found.states, found.notes
    else:
        fit = optimise.point_fit(setup, spec, "map")
        estimates, states = fit.parameters, fit.states().iloc[: setup.origin + 1]
        paths = {
            name: path.to_numpy() for name, path in fit.paths(days).items() if name not in given
        }
        notes = (*fit.notes, *fit.warnings, "What was not given is the MAP estimate.")
        if "sigma" in settings and "sigma" in equations.all_parameters:
            # Least squares reads the setting, but a MAP estimate would replace it.
            given = {"sigma": setup.settings.sigma} | given
    options.note(notes)
    day = 0 if origin is Origin.start else len(states) - 1
    first = states.iloc[day][list(equations.compartments)].drop(list(equations.rests)).to_dict()
    for name in equations.initial:
        changed = given.keys() & equations.parameters_in([equations.formulas[f"initial.{name}"]])
        if changed and not day:
            del first[name]
        elif idle := changed - set(equations.parameters):
            raise InputError(f"{min(idle)} sets only the first state. Leave out --origin end.")
    known = {name: estimates[name] for name in equations.all_parameters if name in estimates}
    parameters, people = _apart(spec, known | first | given)
    system = setup.system(equations)
    course = parameters, people, days, states.index[day], day, observed
    ahead = {str(name): path[day:] for name, path in paths.items()}
    return forward.run(system, *course, runs, seed, ahead, noise)
