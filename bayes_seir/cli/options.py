"""The options that commands share.

Those that go together are a dataclass, which a command takes as one argument.
"""

from __future__ import annotations

import inspect
import sys
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, is_dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, get_type_hints

import typer

from bayes_seir.errors import InputError

if TYPE_CHECKING:
    from bayes_seir.study.setup import Setup
    from bayes_seir.study.specs import ModelSpec

SIMULATED_NOTE = "These counts are simulated, not real."

Regions = Annotated[
    list[str] | None, typer.Option("--region", help="A region's name, or 'all'. Repeatable.")
]
_MODEL_HELP = "A shipped model (`bayes-seir model` lists them), or a TOML file."
Model = Annotated[str | None, typer.Option("--model", help=_MODEL_HELP)]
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
Timeout = Annotated[
    float | None,
    typer.Option(min=0, metavar="SECONDS", help="Give up on a fit that samples for longer."),
]
Stochastic = Annotated[
    bool, typer.Option("--stochastic", help="Run the model in whole people, by chance.")
]
Runs = Annotated[int | None, typer.Option(help="How many runs of --stochastic. Default: 1,000.")]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]


@dataclass(frozen=True)
class Source:
    """Which counts to read, and the settings that go with them."""

    data: Annotated[
        str | None,
        typer.Option(
            help="A CSV, TSV or xlsx file (or a gz or zip of one), a JHU folder, or a download: "
            "jhu, efimov-april, efimov-june. Default: the shipped examples."
        ),
    ] = None
    region: Regions = None
    preset: Annotated[
        str | None,
        typer.Option(help="efimov-march, efimov-april, efimov-june, tomchin-sir or tomchin-seir."),
    ] = None
    start: Annotated[str | None, typer.Option(metavar="DATE", help="First day, as 2020-03-12.")] = (
        None
    )
    end: Annotated[
        str | None, typer.Option(metavar="DATE", help="Last day, held-out days included.")
    ] = None
    holdout: int | None = field(default=None, init=False)
    column: Columns = None
    where: Where = None
    sets: Sets = None

    @cached_property
    def settings(self) -> dict[str, Any]:
        return settings(
            self.sets,
            start=self.start,
            end=self.end,
            holdout=self.holdout,
            where=choices(self.where),
        )

    @property
    def columns(self) -> dict[str, str]:
        return pairs(self.column, "--column")

    @property
    def named(self) -> bool:
        """Whether any counts were asked for."""
        return bool(self.data or self.region or self.preset)


@dataclass(frozen=True)
class OneRegion(Source):
    region: Annotated[str | None, typer.Option(help="The region's name.")] = None  # type: ignore[assignment]
    holdout: Holdout = None

    def setup(self, spec: ModelSpec | None = None) -> Setup:
        """The region that was chosen, with its notes printed. Nothing is held out unless asked."""
        from bayes_seir.study.selection import Selection

        selection = Selection.of(
            data=self.data,
            regions=[self.region] if self.region else [],
            preset=self.preset,
            columns=self.columns,
            settings={"holdout": 0} | self.settings,
            specs=[spec] if spec else (),
        )
        setup = selection.single(spec)
        simulated = [SIMULATED_NOTE] * setup.counts.simulated
        note([*simulated, *selection.notes, *setup.counts.notes, *setup.notes])
        return setup


@dataclass(frozen=True)
class ManyFits(Source):
    """What `compare`, `forecast` and `backtest` all take."""

    study: Annotated[
        Path | None, typer.Argument(help="A TOML file of these options. Flags override it.")
    ] = None
    model: Annotated[list[str] | None, typer.Option(help=f"{_MODEL_HELP} Repeatable.")] = None
    pool: Annotated[
        list[str] | None,
        typer.Option(
            metavar="PARAMETER",
            help="Also fit the regions together, as MODEL-pooled, with this parameter varying "
            "around a common centre. Repeatable.",
        ),
    ] = None
    seed: Seed = None
    out: Out = None
    jobs: Annotated[
        int | None, typer.Option(min=1, help="Fits to run at once. Default: one for each core.")
    ] = None
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run the fits on this Dask cluster.")
    ] = None
    timeout: Timeout = None

    def flags(self) -> dict[str, Any]:
        """By the keys of a study file; None where one was not given."""
        alike = (
            "data",
            "preset",
            "columns",
            "settings",
            "seed",
            "out",
            "jobs",
            "scheduler",
            "timeout",
        )
        lists = {"regions": self.region, "models": self.model, "pool": self.pool}
        return {k: getattr(self, k) for k in alike} | {k: v or None for k, v in lists.items()}


def flattened(command: Callable[..., None]) -> Callable[..., None]:
    """`command` as Typer takes it, with the fields of each dataclass argument in its place."""
    parameters, groups = [], {}
    for name, parameter in inspect.signature(command, eval_str=True).parameters.items():
        own = {name: parameter}
        if isinstance(group := parameter.annotation, type) and is_dataclass(group):
            hints = get_type_hints(group, include_extras=True)
            fields = inspect.signature(group).parameters
            own = {key: each.replace(annotation=hints[key]) for key, each in fields.items()}
            groups[name] = group, list(own)
        parameters += [each.replace(kind=each.KEYWORD_ONLY) for each in own.values()]

    def call(**given: Any) -> None:
        for name, (group, keys) in groups.items():
            given[name] = group(**{key: given.pop(key) for key in keys})
        command(**given)

    call.__name__, call.__doc__ = command.__name__, command.__doc__
    call.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    call.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return call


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


def say(line: str) -> None:
    print(line, file=sys.stderr)


PICTURES = (".svg", ".png", ".pdf")


def save(figure: Any, path: Path) -> None:
    from bayes_seir.report.style import any_script

    try:
        with any_script():
            figure.savefig(path, dpi=160)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from None


def warn(lines: Iterable[str]) -> None:
    for line in lines:
        say(f"warning: {line}")


def note(lines: Iterable[str]) -> None:
    for line in lines:
        say(f"note: {line}")
