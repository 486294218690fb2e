"""Everything that `forecast` and `backtest` are told. Checking it loads no numerical library."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from datetime import date, timedelta
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AliasChoices, Field, field_validator, model_validator

from bayes_seir.errors import InputError
from bayes_seir.limits import MAX_DAYS, MIN_TRAINING_DAYS
from bayes_seir.runs.study import Study, check_distinct
from bayes_seir.study.forecasters import CALIBRATED, Forecaster, load_forecasters, spec_of
from bayes_seir.study.pooling import with_pooled
from bayes_seir.study.specs import ModelSpec


class ForecastStudy(Study):
    """A study with origins. Without any, `forecast` takes the last day and `backtest` a few.

    Attributes:
        train: The days up to each origin that fixed-rate models and bounds are given.
        calibrate: In a backtest, whether to add calibrated forecasters.
        calibration_run: For a forecast, the backtest whose calibration it applies.
        truth, against: For a backtest, the counts to score on, and other forecasters' scores.
        hub, target, locations, team: For a forecast, the submission to write.
    """

    command: Literal["forecast", "backtest"] = "forecast"
    models: Annotated[tuple[str, ...], Field(min_length=1)] = ("adaptive",)
    origins: Annotated[tuple[date, ...], Field(max_length=MAX_DAYS)] = ()
    train: Annotated[int, Field(ge=MIN_TRAINING_DAYS, le=MAX_DAYS)] | None = None
    calibrate: bool = False
    calibration_run: Path | None = Field(
        None, validation_alias=AliasChoices("calibration_run", "lessons")
    )
    truth: Path | None = None
    against: Path | None = None
    hub: Path | None = None
    target: str | None = None
    locations: Path | None = None
    team: Annotated[str, Field(pattern=r"^[A-Za-z0-9_+]{1,16}$")] = "bayes_seir"

    @field_validator("origins", mode="before")
    @classmethod
    def _dates(cls, given: Any) -> tuple[date, ...]:
        return parse_origins(map(str, given if isinstance(given, list | tuple) else [given]))

    @model_validator(mode="after")
    def _complete(self) -> Self:
        others = (
            ("calibrate", "origins", "truth", "against")
            if self.command == "forecast"
            else ("calibration_run", "hub")
        )
        if "command" in self.model_fields_set and (
            misplaced := [key for key in others if getattr(self, key)]
        ):
            raise ValueError(f"{self.command} does not take {misplaced[0]}")
        if self.hub is None and (self.locations or (self.target and not self.against)):
            raise ValueError("--target and --locations describe a submission, so they need --hub")
        return self

    @property
    def calibrates(self) -> bool:
        return self.calibrate or self.calibration_run is not None

    def specs(self, say: Callable[[str], None] = lambda line: None) -> list[ModelSpec]:
        return [spec for model in self.forecasters(say) if (spec := spec_of(model))]

    def forecasters(self, say: Callable[[str], None] = lambda line: None) -> list[Forecaster]:
        models = with_pooled(load_forecasters(self.models), self.pool, say)
        names = [model.name for model in models]
        check_distinct(names + [name + CALIBRATED for name in names if self.calibrates])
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
