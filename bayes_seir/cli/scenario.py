"""`bayes-seir scenario`: what-if plans, or the papers' lockdown schedules, side by side."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from bayes_seir.cli import options
from bayes_seir.errors import InputError
from bayes_seir.runs.files import claimed

if TYPE_CHECKING:
    from bayes_seir.posterior.fit import Fit

_EXAMPLE = "France (simulated)"
"""The real March table ends ten days into the lockdown, too soon to compare schedules."""


def scenario(
    source: options.OneRegion,
    plans: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="A TOML file of scenarios that change parameters."),
    ] = None,
    fit: Annotated[
        Path | None,
        typer.Option(
            metavar="RUN",
            help="Use the posterior that fit --out or compare stored. --region and --model choose "
            "among several.",
        ),
    ] = None,
    model: Annotated[
        str | None, typer.Option(help="A shipped model or a TOML file. Default: seird.")
    ] = None,
    schedule: Annotated[
        list[str] | None,
        typer.Option(
            help="With no --plans: strict and relaxed weeks (8+4), lockdown dates "
            "(2020-06-10:2020-07-20,…), none or always. Add @0.5 to halve the contacts in "
            "lockdown. Repeatable. "
            "Default: none, 6+2, 12+4 and 6+2@0.5."
        ),
    ] = None,
    capacity: Annotated[
        float | None,
        typer.Option(
            metavar="CASES",
            help="For schedules, in active cases. Adds the probability of passing it, and the "
            "cycle with the fewest strict days that stays under it.",
        ),
    ] = None,
    days: Annotated[
        int | None, typer.Option(help="Days to run after the data. Default: the plans', or 182.")
    ] = None,
    immediate: Annotated[
        bool,
        typer.Option(
            "--immediate", help="New lockdowns skip the weeks in which contacts are still falling."
        ),
    ] = False,
    stochastic: options.Stochastic = False,
    runs: options.Runs = None,
    seed: options.Seed = None,
    out: options.Out = None,
) -> None:
    """Set scenarios side by side: peaks, totals and capacities, with bands and bounds."""
    from bayes_seir.evaluation.scenarios.question import check_question, read_question
    from bayes_seir.study.specs import load_spec

    found = None if fit is None else _stored(fit, source, model)
    spec = found.spec if found else load_spec(model or "seird")
    asked = schedule or None, plans, days, capacity, immediate, stochastic, runs
    question = read_question(spec, *asked)
    if found:
        setup = found.setup
    else:
        setup = (source if source.named else replace(source, region=_EXAMPLE)).setup(spec)
    check_question(question, spec, setup)
    with claimed(out, "scenario"):
        from bayes_seir.evaluation.scenarios.study import answered
        from bayes_seir.posterior.fit import fit_setup
        from bayes_seir.report.scenarios.words import assumptions, warnings
        from bayes_seir.report.scenarios.writing import scenario_text, write_scenarios

        if not found:
            options.note(
                [f"Fitting {spec.name} to {setup.region}. The first run also compiles it."]
            )
            found = fit_setup(setup, spec, seed)
        result = answered(found, question, seed)
        options.note([f"The fit's seed is {found.seed}.", *assumptions(result)])
        print(scenario_text(result), flush=True)
        options.warn(warnings(result))
        if out is not None:
            print(f"\nReport: {write_scenarios(result, out, found.seed)}")


def _stored(folder: Path, source: options.OneRegion, model: str | None) -> Fit:
    from bayes_seir.runs.store import Run, open_run
    from bayes_seir.study.presets import SIMULATED

    if source.data or source.preset or source.columns or source.settings:
        raise InputError(
            "--fit brings its own counts and settings. Leave out the options for data."
        )
    run = open_run(folder)
    if not isinstance(run, Run):
        raise InputError(f"{folder} is a run of {run.command}, and keeps no posterior for --fit.")
    region = (source.region or "").casefold()
    fits = [
        fit
        for fit in run.fits
        if region in ("", fit.region.casefold(), fit.region.casefold().removesuffix(SIMULATED))
        and model in (None, fit.model)
    ]
    if len(fits) != 1:
        some = "; ".join(f"{fit.region}, {fit.model}" for fit in (fits or run.fits)[:8])
        raise InputError(f"Choose one fit of {folder} with --region and --model. It has {some}.")
    return fits[0].restore()
