"""`bayes-seir simulate`: run a model forward, from given parameters or from fitted ones."""

from __future__ import annotations

import sys
from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Any

import typer

from bayes_seir.cli import options
from bayes_seir.cli.bounds import Origin
from bayes_seir.cli.whole import whole_setup
from bayes_seir.errors import InputError
from bayes_seir.limits import MAX_DAYS

if TYPE_CHECKING:
    import pandas as pd

    from bayes_seir.study.setup import Setup

_PEOPLE = {name + suffix: name for name in "SEIRD" for suffix in ("", "0")}
_RATES = ("beta", "gamma", "mu", "fatality", "a", "b", "omega", "phase")


def simulate(
    model: Annotated[
        str | None,
        typer.Option(
            help="sir, seir, seird, continuous or periodic. Default: continuous, or the preset's."
        ),
    ] = None,
    parameter: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=VALUE",
            help="A rate or contact number, as sigma=1/7, or a first state, as E=5000. Repeatable.",
        ),
    ] = None,
    days: Annotated[int, typer.Option(min=0, max=MAX_DAYS, help="Days to run.")] = 420,
    origin: Annotated[
        Origin, typer.Option(help="With data: start on the first day, or on the restart day.")
    ] = Origin.start,
    data: options.Data = None,
    region: options.Region = None,
    preset: options.Preset = None,
    start: options.Start = None,
    end: options.End = None,
    holdout: options.Holdout = None,
    column: options.Columns = None,
    where: options.Where = None,
    sets: options.Sets = None,
    seed: options.UnusedSeed = None,
) -> None:
    """Print S, E, I, R and D for each day as CSV, and note the peak.

    With --data, --region or --preset, whatever --parameter leaves out is estimated from the counts.
    """
    settings = options.settings(
        sets, start=start, end=end, holdout=holdout, where=options.choices(where)
    )
    # --set takes the parameters too, so that one need not know which names are settings.
    moved = {name: settings.pop(name) for name in (*_RATES, *_PEOPLE) if name in settings}
    given = _numbers(moved | options.pairs(parameter, "--parameter"))
    if data or region or preset:
        setup = whole_setup(data, region, preset, column, settings)
        if "sigma" in settings and model in ("continuous", "periodic"):
            # Least squares reads the setting, but a MAP estimate would replace it.
            given.setdefault("sigma", setup.settings.sigma)
        states = _from_counts(setup, model, given, days, origin)
    elif origin is Origin.end or column or {"end", "holdout", "where"} & settings.keys():
        raise InputError(
            "--origin, --end, --holdout, --column and --where need --data or --preset."
        )
    else:
        states = _from_parameters(model or "continuous", given, days, settings)

    from bayes_seir.classical.projection import peak
    from bayes_seir.runs.files import csv_text

    table = states.reset_index().rename_axis("day").reset_index()
    sys.stdout.write(csv_text(table))
    top = peak(states)
    rising = ", the last day: it may rise further" if top.still_rising else ""
    options.note([f"I is greatest at {top.height:,.0f} on {top.date}{rising}."])


def _numbers(texts: Mapping[str, str]) -> dict[str, float]:
    numbers = {}
    for name, text in texts.items():
        top, _, bottom = text.partition("/")
        try:
            numbers[_PEOPLE.get(name, name)] = float(top) / float(bottom or 1)
        except (ValueError, ZeroDivisionError):
            raise InputError(f"{name} takes a number, as 0.2 or 1/7, not {text!r}.") from None
    return numbers


def _apart(values: Mapping[str, float]) -> tuple[dict[str, float], dict[str, float]]:
    """The parameters, and the first state."""
    people = {name: value for name, value in values.items() if name in _PEOPLE}
    return {name: value for name, value in values.items() if name not in people}, people


def _from_parameters(
    model: str, given: dict[str, float], days: int, settings: dict[str, Any]
) -> pd.DataFrame:
    from bayes_seir.classical import forward
    from bayes_seir.study.settings import Settings, validate

    # Or a key such as `days` would collide with an argument of the call below.
    validate(Settings, settings, "Settings")
    open_names = ["population"]
    if model in ("continuous", "periodic"):
        open_names += [name for name in forward.names_of(model) if name in forward.EXAMPLE]
    if not {"E", "I"} & given.keys():
        if model == "sir":
            raise InputError("sir needs its first cases. Give them as --parameter I=100.")
        open_names.append("E")
    taken = {name: forward.EXAMPLE[name] for name in open_names if name not in given | settings}
    population = settings.pop("population", taken.get("population"))
    parameters, people = _apart({k: v for k, v in taken.items() if k != "population"} | given)
    states = forward.simulate(model, parameters, people, days, population=population, **settings)
    if taken:
        values = ", ".join(f"{name} = {value:,}" for name, value in taken.items())
        options.note([f"Taken from the continuous paper's example: {values}."])
    return states


def _from_counts(
    setup: Setup, model: str | None, given: dict[str, float], days: int, origin: Origin
) -> pd.DataFrame:
    from bayes_seir.classical import forward, least_squares, optimise

    model = model or setup.settings.equations
    names = forward.names_of(model)
    if model in least_squares.KINDS:
        found = least_squares.identify(setup, model)
        estimates, states, notes = found.parameters, found.states, found.notes
    else:
        fit = optimise.point_fit(setup, model, "map")
        estimates, states = fit.parameters, fit.states().iloc[: setup.origin + 1]
        notes = (*fit.notes, "What was not given is the MAP estimate.")
    options.note(notes)
    day = 0 if origin is Origin.start else len(states) - 1
    first = states.iloc[day].drop("S").to_dict()
    parameters, people = _apart({name: estimates[name] for name in names} | first | given)
    return forward.run(setup.system(model), parameters, people, days, states.index[day], day)
