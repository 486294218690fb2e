"""`bayes-seir scenario`: lockdown schedules side by side, and the cheapest under a capacity."""

from dataclasses import replace
from typing import Annotated

import typer

from bayes_seir.cli import options

_EXAMPLE = "France (simulated)"
"""The real March table ends ten days into the lockdown, too soon to compare schedules."""


def scenario(
    source: options.OneRegion,
    model: Annotated[
        str, typer.Option(help="seird, seir, seird-continuous, or a TOML file with their schedule.")
    ] = "seird",
    schedule: Annotated[
        list[str] | None,
        typer.Option(
            help="Strict and relaxed weeks (8+4), lockdown dates (2020-06-10:2020-07-20,…), none "
            "or always. Add @0.5 to halve the contacts in lockdown. Repeatable. "
            "Default: none, 6+2, 12+4 and 6+2@0.5."
        ),
    ] = None,
    capacity: Annotated[
        float | None,
        typer.Option(
            metavar="CASES",
            help="Reported active cases. Adds the probability of passing it, and the cycle with "
            "the fewest strict days that stays under it.",
        ),
    ] = None,
    days: Annotated[
        int | None, typer.Option(help="Days to run after the data. Default: 182.")
    ] = None,
    immediate: Annotated[
        bool,
        typer.Option(
            "--immediate", help="New lockdowns skip the weeks in which contacts are still falling."
        ),
    ] = False,
    seed: options.Seed = None,
    out: options.Out = None,
) -> None:
    """Set lockdown schedules side by side, from the day after the data."""
    from bayes_seir.evaluation.scenarios import plans
    from bayes_seir.runs.files import claimed
    from bayes_seir.study.specs import load_spec

    spec = load_spec(model)
    days = plans.DEFAULT_DAYS if days is None else days
    plans.check_question(spec, days, capacity)
    schedules = schedule or plans.DEFAULT_PLANS
    parsed = plans.parse_plans(schedules)
    setup = (source if source.named else replace(source, region=_EXAMPLE)).setup()
    plans.check_dates(parsed, setup.counts.dates[setup.origin].date(), days)
    with claimed(out, "scenario"):
        from bayes_seir.evaluation.scenarios.study import scenarios
        from bayes_seir.posterior.fit import fit_setup
        from bayes_seir.report.scenarios.words import assumptions, warnings
        from bayes_seir.report.scenarios.writing import scenario_text, write_scenarios

        options.note([f"Fitting {spec.name} to {setup.region}. The first run also compiles it."])
        fit = fit_setup(setup, spec, seed)
        result = scenarios(fit, schedules, days=days, capacity=capacity, immediate=immediate)
        options.note([f"The seed is {fit.seed}.", *assumptions(result)])
        print(scenario_text(result), flush=True)
        options.warn(warnings(result))
        if out is not None:
            print(f"\nReport: {write_scenarios(result, out, fit.seed)}")
