"""What-if plans as a user writes them: scenarios, each a list of changes between dates."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from datetime import date
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import Field, StrictInt, field_validator, model_validator

from bayes_seir.dynamics.equations import Equations, of_group
from bayes_seir.dynamics.expressions import uses
from bayes_seir.errors import InputError, did_you_mean
from bayes_seir.validation import Frozen, read_toml, validate

UNCHANGED = "unchanged"
DEFAULT_DAYS = 182
MAX_DAYS_AHEAD = 730
MAX_SCENARIOS = 12

_Number = Annotated[float, Field(strict=True, allow_inf_nan=False)]


class Change(Frozen):
    """A parameter or an input, multiplied by `times` or set to `value`, on the days given.

    Both ends are included. They are by default the day after the data, and the horizon's last.
    It is made in one `group`, in a list of them, or by default in all.
    """

    parameter: str
    group: tuple[str, ...] = ()
    times: Annotated[_Number, Field(ge=0)] | None = None
    value: _Number | None = None
    first: date | None = Field(None, validation_alias="from", serialization_alias="from")
    last: date | None = Field(None, validation_alias="to", serialization_alias="to")

    def targets(self, model: Equations) -> tuple[str, ...]:
        """The names that `model` has for what is changed."""
        named = tuple(of_group(self.parameter, group) for group in dict.fromkeys(self.group))
        return named or model.entries(self.parameter)

    @field_validator("group", mode="before")
    @classmethod
    def _several(cls, given: Any) -> Any:
        return [given] if isinstance(given, str) else given

    @field_validator("first", "last", mode="before")
    @classmethod
    def _no_number(cls, given: Any) -> Any:
        if isinstance(given, int | float):
            raise ValueError("it must be a date, as 2020-11-02")
        return given

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if (self.times is None) == (self.value is None):
            raise ValueError("a change needs either times or value")
        if self.first and self.last and self.last < self.first:
            raise ValueError(f"it ends on {self.last}, before it starts on {self.first}")
        return self


class Search(Change):
    """The change whose factor is sought, on the way from 1 to `times`."""

    times: Annotated[_Number, Field(ge=0)] = 0.0

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if self.value is not None or self.times == 1:
            raise ValueError("it looks for a factor from 1 to times, so give other times, no value")
        if self.first and self.last and self.last < self.first:
            raise ValueError(f"it ends on {self.last}, before it starts on {self.first}")
        return self


class Plans(Frozen):
    """The keys of a plan file, which docs/scenarios.md describes."""

    days: Annotated[StrictInt, Field(ge=1, le=MAX_DAYS_AHEAD)] = DEFAULT_DAYS
    capacity: dict[str, Annotated[_Number, Field(gt=0)]] = Field(default_factory=dict)
    scenario: dict[str, Annotated[list[Change], Field(min_length=1)]] = Field(
        default_factory=dict, max_length=MAX_SCENARIOS
    )
    search: Search | None = None

    @field_validator("scenario", mode="before")
    @classmethod
    def _listed(cls, given: Any) -> Any:
        """`[scenario.NAME]`, with single brackets, is a list of one."""
        if not isinstance(given, Mapping):
            raise ValueError("each scenario needs a name, as in [[scenario.distancing]]")
        return {name: [own] if isinstance(own, Mapping) else own for name, own in given.items()}

    @field_validator("capacity", mode="before")
    @classmethod
    def _named(cls, given: Any) -> Any:
        if not isinstance(given, Mapping):
            raise ValueError("it must name its series, as in capacity = { beds = 30000 }")
        return given

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if UNCHANGED in self.scenario or not all(name.strip() for name in self.scenario):
            raise ValueError(f"each scenario needs a name, and {UNCHANGED} is added for you")
        if self.search and not self.capacity:
            raise ValueError("search needs a capacity to stay under")
        return self

    def changes(self) -> Iterator[tuple[str, Change]]:
        """Each with its key in the file."""
        yield from ((f"scenario.{n}", one) for n, own in self.scenario.items() for one in own)
        if self.search:
            yield "search", self.search

    def check(self, model: Equations, start: date, today: date) -> None:
        """Refuse a change that this model, run from t = 0 on `start`, would never feel."""
        for key, change in self.changes():
            if fault := _unchangeable(change.parameter, model.written):
                raise InputError(f"{key}: {fault}")
            names = model.groups.names if model.groups else ()
            for group in (group for group in change.group if group not in names):
                hint = did_you_mean(group, names) or f" It has {', '.join(names) or 'none'}."
                raise InputError(f"{key}: {model.name} has no group {group!r}.{hint}")
            if change.first and change.first <= start:
                raise InputError(
                    f"{key}: it starts on {change.first}, but {model.name} runs from the end of "
                    f"{start}. Start it later, or fit from an earlier day."
                )
            if change.first and (change.first - today).days > self.days:
                raise InputError(
                    f"{key}: it starts on {change.first}, more than days = {self.days} after the "
                    f"fitted data end on {today}. Raise days."
                )
            if not change.first and change.last and change.last <= today:
                raise InputError(f"{key}: it ends within the fitted days, so it needs a from.")


def read_plans(plans: str | Path | Mapping[str, Any] | Plans, **overrides: Any) -> Plans:
    """From a TOML file, or the same keys in a dictionary. `overrides` of None are not given."""
    if isinstance(plans, Plans):
        plans = plans.model_dump(by_alias=True, exclude_unset=True)
    source = "The plans" if isinstance(plans, Mapping) else str(plans)
    content = plans if isinstance(plans, Mapping) else read_toml(Path(plans))
    given = {key: value for key, value in overrides.items() if value is not None}
    return validate(Plans, {**content, **given}, source)


def _unchangeable(name: str, model: Equations) -> str | None:
    known = (*model.parameters, *model.inputs)
    if any(seen.delay and uses(seen.delay[0], [name]) for seen in model.observables.values()):
        return f"{name} sets a delay of reporting, which cannot change from one day to the next."
    if name in known:
        return None
    if name in model.derived or name in model.schedule:
        formula = model.formulas.get(f"derived.{name}")
        parts = model.parameters_in([formula]) if formula else model.schedule[name].values()
        return f"{name} follows from {', '.join(dict.fromkeys(parts))}. Change one of those."
    if name in model.dates:
        return f"{name} is a date. Change a parameter or an input from that date."
    if name in model.all_parameters:
        return f"no flow of {model.name} depends on {name}, so changing it changes no course."
    hint = did_you_mean(name, known) or f" Its flows have {', '.join(known) or 'none'}."
    return f"{model.name} has no parameter {name!r}.{hint}"
