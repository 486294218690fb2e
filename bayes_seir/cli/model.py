"""`bayes-seir model`: check a model file, and print what it says."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from bayes_seir.cli import options
from bayes_seir.errors import InputError

if TYPE_CHECKING:
    from bayes_seir.study.specs import ModelSpec


def model(
    name: Annotated[
        str | None,
        typer.Argument(metavar="[NAME_OR_FILE]", help="Default: list the shipped models."),
    ] = None,
    diagram: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Save the flow diagram, as SVG, PNG or PDF.")
    ] = None,
    data: Annotated[
        str | None, typer.Option(help="Also check that these data have what the model observes.")
    ] = None,
    region: options.Regions = None,
    column: options.Columns = None,
    where: options.Where = None,
    sets: options.Sets = None,
) -> None:
    """Check a model, and print its equations, first state, observations and priors."""
    from bayes_seir.bounds.boxes.forms import availability
    from bayes_seir.study.description import columns, describe
    from bayes_seir.study.specs import load_spec, model_names

    if not data and (region or column or where or sets):
        raise InputError("--region, --column, --where and --set need --data.")
    if diagram and diagram.suffix.lower() not in options.PICTURES:
        raise InputError(f"--diagram takes a file that ends in {', '.join(options.PICTURES)}.")
    if name is None:
        if data or diagram:
            raise InputError("--data and --diagram need a model's name or file.")
        print("\n".join(columns((n, load_spec(n).description) for n in model_names())))
        return
    spec = load_spec(name)
    parts = [
        describe(spec),
        f"Reproduction number\n  {_reproduction(spec)}",
        f"Guaranteed bounds\n  {availability(spec)}",
    ]
    if data:
        reading = options.pairs(column, "--column")
        settings = options.settings(sets, where=options.choices(where))
        try:
            lines = _checked(spec, data, region or [], reading, settings)
        except InputError as error:
            lacking = [f"observe.{n}: " for n in spec.observes if repr(n) in str(error)]
            reason = str(error).removeprefix(f"{spec.equations.name}: ")
            key = "" if reason.startswith("observe.") else "".join(lacking[:1])
            raise InputError(f"{name}: {key}{reason}") from None
        parts.append("\n  ".join([f"Data in {data}", *columns(lines)]))
    if diagram:
        from bayes_seir.report.diagram import flow_diagram

        options.save(flow_diagram(spec.equations), diagram)
    print("\n\n".join(parts))
    options.note(spec.equations.groups.notes if spec.equations.groups and not data else ())
    options.warn(spec.equations.warnings)


def _reproduction(spec: ModelSpec) -> str:
    from bayes_seir.dynamics.equations import stem
    from bayes_seir.dynamics.reproduction import infection_of

    infection = infection_of(spec.equations)
    if infection.undefined:
        return f"None: {infection.undefined}."
    infected, new = (
        ", ".join(dict.fromkeys(map(stem, x))) for x in (infection.infected, infection.new)
    )
    return f"The infected are {infected}, and new cases come by {new}."


def _checked(
    spec: ModelSpec, data: str, regions: list[str], named: dict[str, str], settings: dict[str, Any]
) -> list[tuple[str, str, str]]:
    """For each region and series, the reports that a fit would have."""
    from bayes_seir.study.reports import reports_of
    from bayes_seir.study.selection import Selection
    from bayes_seir.study.setup import prepare

    given = {"holdout": 0} | settings
    selection = Selection.of(data, regions, None, named, given, specs=[spec])
    lines = []
    for name in selection.names:
        counts, own = selection.read(name), selection.overrides(name)
        if (
            counts.population is None
            and "population" not in own
            and spec.equations.observe
            and not spec.equations.groups
        ):
            options.note(
                [f"The population of {name} is not known. A fit needs --set population=N."]
            )
            own["population"] = 10**11
        setup = prepare(counts, selection.preset_of(name), own, spec=spec)
        options.note(f"{name}: {note}" for note in (*setup.counts.notes, *setup.notes))
        table = reports_of(setup.training, setup.suited(spec).equations)
        for series, days in table.groupby("series", sort=False)["last"]:
            first, last = days.min().date(), days.max().date()
            lines.append((name, str(series), f"{len(days)} reports, from {first} to {last}"))
    return lines
