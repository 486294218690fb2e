"""What `compare`, `forecast` and `backtest` are told, by flags or by one TOML file.

Checking it loads no numerical library.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from datetime import date, timedelta
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AliasChoices, Field, field_validator, model_validator

from bayes_seir.errors import InputError
from bayes_seir.limits import MAX_DAYS, MAX_WEEKS, MIN_TRAINING_DAYS, USUAL_WEEKS
from bayes_seir.series.options import DOWNLOADS
from bayes_seir.study.forecasters import CALIBRATED, Forecaster, load_forecasters, spec_of
from bayes_seir.study.lags import from_folder
from bayes_seir.study.pooling import with_pooled
from bayes_seir.study.selection import Selection
from bayes_seir.study.settings import Frozen, validate
from bayes_seir.study.specs import ModelSpec, load_spec
from bayes_seir.validation import read_toml

DEFAULT_MODELS = ("seird", "continuous", "periodic", "adaptive")
_TABLES = ("columns", "settings")
_SHORTHANDS = ("start", "end", "holdout", "where")


class Study(Frozen):
    """The keys of a study file. `region.NAME` tables hold settings for that region alone."""

    data: str | None = None
    regions: tuple[str, ...] = ()
    models: Annotated[tuple[str, ...], Field(min_length=1)] = DEFAULT_MODELS
    pool: tuple[str, ...] = ()
    preset: str | None = None
    columns: dict[str, str] = Field(default_factory=dict)
    settings: dict[str, Any] = Field(default_factory=dict)
    region: dict[str, dict[str, Any]] = Field(default_factory=dict)
    seed: Annotated[int, Field(ge=0)] = 0
    out: Path = Path("bayes-seir-run")
    jobs: Annotated[int, Field(ge=1)] | None = None
    scheduler: str | None = None
    timeout: Annotated[float, Field(gt=0)] | None = None

    @classmethod
    def load(cls, path: Path | None, flags: Mapping[str, Any]) -> Self:
        """The study in the file at `path`, if any, with each flag that was given laid over it."""
        values = {} if path is None else _from_file(cls, path)
        for key, value in flags.items():
            if key in _TABLES:
                where = values.get(key, {}).get("where")
                values[key] = values.get(key, {}) | value
                if isinstance(where, dict) and isinstance(value.get("where"), dict):
                    values[key]["where"] = where | value["where"]
            elif value is not None:
                values[key] = value
        return validate(cls, values, "Options")

    def recorded(self) -> dict[str, Any]:
        """What the results depend on, for `run.json`."""
        return self.model_dump(mode="json", exclude={"out", "jobs", "scheduler"})

    def selection(self, specs: Iterable[ModelSpec] = ()) -> Selection:
        """The data, with the columns that `specs` observe."""
        return Selection.of(
            self.data, self.regions, self.preset, self.columns, self.settings, self.region, [*specs]
        )

    def specs(self, say: Callable[[str], None] = lambda line: None) -> list[ModelSpec]:
        """Each model, followed by its pooled form if it has one. `say` is told which have none."""
        specs = with_pooled([load_spec(m) for m in dict.fromkeys(self.models)], self.pool, say)
        _check_distinct([spec.name for spec in specs])
        return specs


class ForecastStudy(Study):
    """A study with origins. Without any, `forecast` takes the last day and `backtest` a few.

    Attributes:
        train: The days up to each origin that fixed-rate models and bounds are given.
        calibrate: In a backtest, whether to add calibrated forecasters.
        calibration_run: For a forecast, the backtest whose calibration it applies.
        truth, against: For a backtest, the counts to score on, and other forecasters' scores.
        hub, target, locations: A hub's folder, which also gives the data if nothing else does, or
            its `tasks.json`. A backtest is set beside its teams.
        team, round: For a forecast, the submission to write.
    """

    command: Literal["forecast", "backtest"] = "forecast"
    models: Annotated[tuple[str, ...], Field(min_length=1)] = ("adaptive",)
    origins: Annotated[tuple[date, ...], Field(max_length=MAX_DAYS)] = ()
    train: Annotated[int, Field(ge=MIN_TRAINING_DAYS, le=MAX_DAYS)] | None = None
    weeks: Annotated[int, Field(ge=1, le=MAX_WEEKS)] = USUAL_WEEKS
    calibrate: bool = False
    calibration_run: Path | None = Field(
        None, validation_alias=AliasChoices("calibration_run", "lessons")
    )
    truth: Path | None = None
    against: Path | None = None
    hub: Path | None = None
    target: str | None = None
    locations: Path | None = None
    team: str = "bayes_seir"
    round: date | None = None

    @field_validator("origins", mode="before")
    @classmethod
    def _dates(cls, given: Any) -> tuple[date, ...]:
        return parse_origins(map(str, given if isinstance(given, list | tuple) else [given]))

    @model_validator(mode="after")
    def _complete(self) -> Self:
        others = (
            ("calibrate", "origins", "truth", "against")
            if self.command == "forecast"
            else ("calibration_run", "round")
        )
        if "command" in self.model_fields_set and (
            misplaced := [key for key in others if getattr(self, key)]
        ):
            raise ValueError(f"{self.command} does not take {misplaced[0]}")
        if self.hub is None and (
            self.locations or self.round or (self.target and not self.against)
        ):
            raise ValueError("--target, --round and --locations are a hub's, so they need --hub")
        if self.hub and self.weeks < USUAL_WEEKS:
            raise ValueError(f"a hub takes {USUAL_WEEKS} weeks, so --weeks cannot be fewer")
        return self

    @property
    def calibrates(self) -> bool:
        return self.calibrate or self.calibration_run is not None

    def specs(self, say: Callable[[str], None] = lambda line: None) -> list[ModelSpec]:
        return [spec for model in self.forecasters(say) if (spec := spec_of(model))]

    def forecasters(self, say: Callable[[str], None] = lambda line: None) -> list[Forecaster]:
        models = with_pooled(load_forecasters(self.models), self.pool, say)
        names = [model.name for model in models]
        _check_distinct(names + [name + CALIBRATED for name in names if self.calibrates])
        return models


def parse_origins(texts: Iterable[str]) -> tuple[date, ...]:
    """Dates, and ranges written FIRST:LAST:DAYS, between commas; sorted and without repeats."""
    origins: set[date] = set()
    for item in (part.strip() for text in texts for part in text.split(",")):
        try:
            first, *rest = item.split(":")
            start = date.fromisoformat(first)
            last, step = rest or (first, "1")
            days = range(0, (date.fromisoformat(last) - start).days + 1, max(int(step), 0))
        except ValueError:
            raise InputError(
                f"--origins takes dates such as 2020-05-02, or FIRST:LAST:DAYS, not {item!r}."
            ) from None
        if not 0 < len(days) <= MAX_DAYS:
            raise InputError(f"--origins {item} must run forward, over at most {MAX_DAYS:,} dates.")
        origins.update(start + timedelta(day) for day in days)
    return tuple(sorted(origins))


def _check_distinct(models: list[str]) -> None:
    """A model's name is its folder, and some systems ignore case."""
    name, uses = Counter(model.casefold() for model in models).most_common(1)[0]
    if uses > 1:
        raise InputError(f"Two models are called {name!r}. Give one another name in its file.")


def _from_file(schema: type[Study], path: Path) -> dict[str, Any]:
    """The file's values, with its paths taken from its own folder."""
    content = read_toml(path)
    shorthands = {key: content.pop(key) for key in _SHORTHANDS if key in content}
    study = validate(schema, content, str(path))
    values = study.model_dump(exclude_unset=True)
    values["settings"] = from_folder(shorthands | study.settings, path.parent)
    values["region"] = {name: from_folder(own, path.parent) for name, own in study.region.items()}
    if study.data is not None and study.data not in DOWNLOADS:
        values["data"] = str(path.parent / study.data)
    values |= {key: path.parent / value for key, value in values.items() if isinstance(value, Path)}
    if "models" in values:
        values["models"] = [
            str(path.parent / model) if ".toml" in model.lower() else model
            for model in study.models
        ]
    return values
