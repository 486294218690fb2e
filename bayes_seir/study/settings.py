"""One region's settings: what `--set KEY=VALUE` and the presets can change."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from functools import partial
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from bayes_seir.limits import MAX_DAYS, MAX_HORIZON
from bayes_seir.study.lags import Lag, read_lag
from bayes_seir.validation import Day, Frozen
from bayes_seir.validation import validate as validate

Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
Delay = Annotated[int, Field(ge=0, le=365)]


class Settings(Frozen):
    """The defaults are the June report's method, with France's contacts."""

    population: Annotated[int, Field(gt=0, le=10**11)] | None = None
    start: Day | None = None
    end: Day | None = None
    holdout: Annotated[int, Field(ge=0, le=MAX_HORIZON)] = 14

    # In place of a model file's own. They are given by their names, which `with_dates` gathers.
    dates: dict[str, Day] = Field(default_factory=dict)

    # Hidden people for each reported case, recovery and death.
    alpha1: Positive = 5.0
    alpha2: Positive = 5.0
    alpha3: Positive = 1.0

    lockdown: Day | Literal["auto", "none"] = "auto"
    tau_r: Delay = 5
    tau_p: Delay = 25
    strict_weeks: Annotated[int, Field(ge=1, le=MAX_DAYS // 7)] = 8
    relaxed_weeks: Annotated[int, Field(ge=0, le=MAX_DAYS // 7)] = 16
    r_normal: Positive = 3.0
    r_relaxed: NonNegative = 0.5
    p_quarantine: NonNegative = 0.7
    p_cluster: NonNegative = 0.2
    p_relaxed: NonNegative = 0.3

    sigma: Annotated[float, Field(gt=0, le=1)] = 1 / 7
    kappa: Annotated[float, Field(ge=0, le=1)] = 0.1
    eta: NonNegative = 0.0
    feedback: Literal["I", "D"] = "I"

    # The share of the final count that is reported so far, for the newest week and those before.
    completeness: Annotated[
        tuple[Annotated[float, Field(gt=0, le=2)], ...], Field(max_length=4)
    ] = ()
    completeness_sd: Annotated[float, Field(ge=0, le=1)] = 0.1

    # With either, R is the renewal equation's. They are days from an infection to the next, and
    # to its report.
    generation_time: Annotated[Lag, BeforeValidator(partial(read_lag, least=1))] | None = None
    report_delay: Annotated[Lag, BeforeValidator(partial(read_lag, least=0))] | None = None

    # Whether a pooled region may learn from the others' later days. No fit alone depends on it.
    pool_ahead: bool = Field(default=False, exclude=True)

    # The least-squares identification.
    equations: Literal["sir", "seir", "seird"] = "seird"
    infectious: Literal["active", "confirmed"] = "active"
    windows: Literal["growing", "moving", "single"] = "moving"
    window: Annotated[int, Field(ge=2, le=MAX_DAYS)] = 5
    positive_gamma: bool = True
    min_contacts: NonNegative = 0.2

    # The interval predictor.
    delta: Annotated[float, Field(ge=0, lt=1)] = 0.075
    restart_factor: NonNegative = 1.0
    vary_p: bool = True

    @field_validator("completeness", mode="before")
    @classmethod
    def _listed(cls, value: Any) -> Any:
        return value if isinstance(value, list | tuple) else str(value).strip("[]").split(",")

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.start and self.end and self.start > self.end:
            raise ValueError(f"start ({self.start}) is after end ({self.end})")
        if self.tau_p < self.tau_r:
            raise ValueError(f"tau_p ({self.tau_p}) is less than tau_r ({self.tau_r})")
        return self


def with_dates(given: Mapping[str, Any], names: Collection[str]) -> dict[str, Any]:
    """Settings with the keys that are `names` of a model's dates gathered under `dates`."""
    dates = {key: value for key, value in given.items() if key in names}
    rest = {k: value for k, value in given.items() if k not in dates or k in Settings.model_fields}
    return rest | ({"dates": {**rest.get("dates", {}), **dates}} if dates else {})
