"""The options that commands share."""

from __future__ import annotations

import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any

import typer

from bayes_seir.errors import InputError

Data = Annotated[
    str | None,
    typer.Option(
        help="A CSV, TSV or xlsx file (or a gz or zip of one), a JHU folder, or a download: jhu, "
        "efimov-april, efimov-june. Default: the shipped examples."
    ),
]
Regions = Annotated[
    list[str] | None, typer.Option("--region", help="A region's name, or 'all'. Repeatable.")
]
Region = Annotated[str | None, typer.Option("--region", help="The region's name.")]
_MODEL_HELP = "A shipped model (`bayes-seir model` lists them), or a TOML file."
Models = Annotated[list[str] | None, typer.Option("--model", help=f"{_MODEL_HELP} Repeatable.")]
Model = Annotated[str | None, typer.Option("--model", help=_MODEL_HELP)]
Pool = Annotated[
    list[str] | None,
    typer.Option(
        metavar="PARAMETER",
        help="Also fit the regions together, as MODEL-pooled, with this parameter varying around "
        "a common centre. Repeatable.",
    ),
]
Preset = Annotated[
    str | None,
    typer.Option(help="efimov-march, efimov-april, efimov-june, tomchin-sir or tomchin-seir."),
]
Start = Annotated[str | None, typer.Option(metavar="DATE", help="First day, as 2020-03-12.")]
End = Annotated[str | None, typer.Option(metavar="DATE", help="Last day, held-out days included.")]
Holdout = Annotated[
    int | None, typer.Option(metavar="DAYS", help="Last days to keep out of the fit.")
]
Seed = Annotated[int | None, typer.Option(min=0, help="Equal seeds give equal results.")]
UnusedSeed = Annotated[
    int | None, typer.Option(min=0, help="Accepted as everywhere; nothing here is random.")
]
Out = Annotated[Path | None, typer.Option(metavar="DIR", help="Where to write the results.")]
Columns = Annotated[
    list[str] | None,
    typer.Option(
        "--column", metavar="ROLE=NAME", help="Name a column, as confirmed=totale_casi. Repeatable."
    ),
]
Where = Annotated[
    list[str] | None,
    typer.Option(
        metavar="COLUMN=VALUE", help="Read only the rows with this value, as sex=all. Repeatable."
    ),
]
Sets = Annotated[
    list[str] | None,
    typer.Option(
        "--set",
        metavar="KEY=VALUE",
        help="Change a setting, as population=67064000, or how the file is read. Repeatable.",
    ),
]
Jobs = Annotated[
    int | None, typer.Option(min=1, help="Fits to run at once. Default: one for each core.")
]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Run the fits on this Dask cluster.")
]
Timeout = Annotated[
    float | None,
    typer.Option(min=0, metavar="SECONDS", help="Give up on a fit that samples for longer."),
]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]


def pairs(items: Iterable[str] | None, option: str) -> dict[str, str]:
    """Repeated KEY=VALUE options as a dictionary."""
    result: dict[str, str] = {}
    for item in items or ():
        key, equals, value = (part.strip() for part in item.partition("="))
        if not (key and equals and value):
            raise InputError(f"{option} takes KEY=VALUE, not {item!r}.")
        if result.setdefault(key, value) != value:
            raise InputError(f"{option} gives {key} twice, as {result[key]!r} and {value!r}.")
    return result


def choices(items: Iterable[str] | None) -> dict[str, list[str]] | None:
    """Repeated `--where` options. A column may be given several values, or an empty one."""
    result: dict[str, list[str]] = {}
    for item in items or ():
        column, equals, value = (part.strip() for part in item.partition("="))
        if not (column and equals):
            raise InputError(f"--where takes COLUMN=VALUE, not {item!r}.")
        result.setdefault(column, []).append(value)
    return result or None


def settings(sets: list[str] | None, **flags: Any) -> dict[str, Any]:
    """What `--set` gave, with the settings that have an option of their own laid over it."""
    return pairs(sets, "--set") | {key: value for key, value in flags.items() if value is not None}


def warn(lines: Iterable[str]) -> None:
    for line in lines:
        print(f"warning: {line}", file=sys.stderr)


def note(lines: Iterable[str]) -> None:
    for line in lines:
        print(f"note: {line}", file=sys.stderr)
