"""One region's weekly counts, forecast from the data up to an origin and no others."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_seir.arrays import Floats
from bayes_seir.bounds.box import Box
from bayes_seir.bounds.boxes.estimates import central_estimate
from bayes_seir.errors import InputError, UnusableRegion
from bayes_seir.evaluation.forecasting.bounded import bounded_rises, weekly_bounds
from bayes_seir.evaluation.forecasting.observed import observed_weeks
from bayes_seir.evaluation.forecasting.origin import setup_at
from bayes_seir.evaluation.forecasting.rates import rates
from bayes_seir.evaluation.forecasting.reported import current, targets_of, week_edges
from bayes_seir.evaluation.forecasting.weekly import (
    HORIZONS,
    LEVELS,
    WEEK,
)
from bayes_seir.limits import MIN_TRAINING_DAYS
from bayes_seir.series.counts import Counts
from bayes_seir.study.forecasters import (
    Forecaster,
    Predictor,
    has_fixed_rates,
    load_forecasters,
    spec_of,
)
from bayes_seir.study.pooling import PooledSpec
from bayes_seir.study.settings import Settings, validate
from bayes_seir.study.setup import Setup
from bayes_seir.study.specs import ModelSpec

if TYPE_CHECKING:
    from bayes_seir.posterior.fit import Fit
    from bayes_seir.posterior.observations import Observations

HUB_COLUMNS = (
    "model_id",
    "reference_date",
    "target",
    "horizon",
    "target_end_date",
    "location",
    "output_type",
    "output_type_id",
    "value",
)


@dataclass(frozen=True, eq=False)
class Forecast:
    """Weekly counts for the four weeks after `origin`. Read `status` before anything else.

    Attributes:
        status: `ok`, or `unconverged` if the fit failed its diagnostics.
        table: In the forecast hubs' columns: 23 quantiles of each target and horizon, or the
            interval predictor's `lower` and `upper` bound.
        rates: R(t), growth and doubling time up to the origin; empty unless the rates drift.
        details: What each target counts, the diagnostics, and the seconds spent sampling.
        ladder: `target, horizon, delta, lower, upper`: bounds for further δ, if any were asked for.
        nowcast: Quantiles of the last weeks' final counts, where their reports are incomplete.
    """

    region: str
    model: str
    origin: date
    status: str
    table: pd.DataFrame = field(repr=False)
    rates: pd.DataFrame = field(default_factory=pd.DataFrame, repr=False)
    details: dict[str, Any] = field(default_factory=dict, repr=False)
    ladder: pd.DataFrame = field(default_factory=pd.DataFrame, repr=False)
    nowcast: pd.DataFrame = field(default_factory=pd.DataFrame, repr=False)


def forecast(
    counts: Counts,
    model: str | Path | ModelSpec = "adaptive",
    origin: date | str | None = None,
    *,
    preset: str | None = None,
    seed: int = 0,
    train: int | None = None,
    **settings: Any,
) -> Forecast:
    """Fit `model` up to `origin` (default: the last day), on the newest vintage of the counts.

    Bounds are `published`, `tight` or `MODEL-own-box`. They and the models with fixed rates are
    given only the last `train` days, if that is set. `settings` are those of `--set`.
    """
    if decided := sorted({"end", "holdout"} & settings.keys()):
        raise InputError(f"A forecast takes an origin in place of {decided[0]}.")
    last = origin if isinstance(origin, str) else pd.Timestamp(origin or counts.dates[-1]).date()
    day = validate(Settings, {"end": last}, "The origin").end
    assert day is not None
    if train is not None and train < MIN_TRAINING_DAYS:
        raise InputError(f"train must be {MIN_TRAINING_DAYS} days or more, not {train}.")
    (forecaster,) = load_forecasters([model])
    train = train if has_fixed_rates(forecaster) else None
    setup = setup_at(counts, day, preset, settings, train, spec_of(forecaster))
    result = forecast_setup(setup, day, forecaster, seed)
    if failures := result.details.get("failures"):
        warnings.warn(f"{counts.region}: unconverged: {'; '.join(failures)}.", stacklevel=2)
    for line in result.details.get("warnings", ()):
        warnings.warn(f"{counts.region}: {line}", stacklevel=2)
    return result


def forecast_setup(
    setup: Setup,
    origin: date,
    model: Forecaster,
    seed: int,
    timeout: float | None = None,
    deltas: Sequence[float] = (),
) -> Forecast:
    """From a result of `setup_at`. Raises `InputError` if the counts give nothing to go on."""
    if isinstance(model, Predictor):
        return _bounded(setup, origin, model, deltas)
    # Imported here, so that the interval predictor and a finished run never load PyMC.
    from bayes_seir.posterior.fit import family_of, fit_setup

    wanted = _wanted(family_of(model).window(setup), origin, model)
    return _from_posterior(fit_setup(setup, model, seed, timeout), origin, *wanted)


def forecast_pooled(
    setups: Sequence[Setup], origin: date, model: PooledSpec, seed: int, timeout: float | None
) -> dict[str, Forecast | InputError]:
    """Each region's forecast from one joint fit, or why it was left out. All end by `origin`."""
    from bayes_seir.posterior.pooling.sampling import fit_pooled

    wanted, results = {}, dict[str, Forecast | InputError]()
    for setup in setups:
        try:
            wanted[setup.region] = _wanted(setup, origin, model)
        except InputError as error:
            results[setup.region] = error
    joint = fit_pooled([setup for setup in setups if setup.region in wanted], model, seed, timeout)
    results |= {region: InputError(reason) for region, reason in joint.left_out.items()}
    for fit in joint.in_turn():
        results[fit.setup.region] = _from_posterior(fit, origin, *wanted[fit.setup.region])
    return results


def _wanted(window: Setup, origin: date, model: ModelSpec) -> tuple[Observations | None, list[Any]]:
    """The papers' reports, or else the model's own weeks. Stale ones are refused before any fit."""
    if model.equations.reports:
        return current(window, origin), []
    return None, observed_weeks(window, model.equations, window.day_of(origin))


def _from_posterior(fit: Fit, origin: date, seen: Observations | None, own: list[Any]) -> Forecast:
    from bayes_seir.posterior.nowcast import nowcast

    setup, model, seed, day = fit.setup, fit.spec, fit.seed, fit.setup.day_of(origin)
    course: Any = fit.project(day + WEEK * int(HORIZONS[-1]) - fit.setup.origin)
    if seen is None:
        targets, weeks = {each.name: each.target for each in own}, [w.drawn(course) for w in own]
    else:
        edges = week_edges(seen, day, len(course.reported), np.random.default_rng(seed))
        targets = targets_of(seen)
        weeks = [
            np.diff(np.take_along_axis(course.noisy(column), edges - course.first_day, axis=1))
            for column, _ in targets.values()
        ]
    values = np.moveaxis(np.quantile(weeks, LEVELS, axis=1, method="inverted_cdf"), 0, -1)
    record = {
        "targets": targets,
        "notes": fit.notes,
        "diagnostics": asdict(fit.diagnostics),
        "failures": fit.diagnostics.failures,
        "warnings": fit.warnings,
        "seconds": fit.seconds,
        "attempts": fit.attempts,
    }
    table = _hub_table(setup.region, model, origin, list(targets), values.astype(np.int64))
    drift = rates(fit) if model.drifts else pd.DataFrame()
    now = nowcast(fit, {name: target.column for name, target in targets.items()}, LEVELS)
    return Forecast(setup.region, model.name, origin, fit.status, table, drift, record, nowcast=now)


def _bounded(setup: Setup, origin: date, model: Predictor, deltas: Sequence[float]) -> Forecast:
    day, spec = setup.day_of(origin), model.spec
    own = observed_weeks(setup, spec.equations, day) if spec and spec.equations.observe else []
    targets = {each.name: each.target for each in own} or targets_of(current(setup, origin))
    centre = central_estimate(setup, spec)

    def weeks(box: Box) -> Floats:
        if own:
            return np.array([each.bounded(box) for each in own])
        columns, edges = [t.column for t in targets.values()], day + WEEK * np.append(0, HORIZONS)
        return bounded_rises(box, model.method, centre.mapping, columns, edges)

    values, rungs = weekly_bounds(setup, centre, weeks, deltas)
    if np.isnan(values).all():
        raise UnusableRegion(
            f"{setup.region}: the guarantee of the bounds ends within a week of {origin}. "
            "Lower delta with --set."
        )
    table = _hub_table(setup.region, model, origin, list(targets), values).dropna(ignore_index=True)
    names = ["delta", "target", "horizon"]
    ladder = pd.MultiIndex.from_product([deltas, list(targets), HORIZONS], names=names).to_frame(
        False
    )
    ladder[["lower", "upper"]] = rungs.reshape(-1, 2)
    details = {"targets": targets}
    return Forecast(
        setup.region, model.name, origin, "ok", table, details=details, ladder=ladder.dropna()
    )


def _hub_table(
    region: str, model: Forecaster, origin: date, targets: list[str], values: Floats
) -> pd.DataFrame:
    """From `values` (targets, horizons, levels or bounds)."""
    bounded = isinstance(model, Predictor)
    kind, ids = ("bound", ["lower", "upper"]) if bounded else ("quantile", [*LEVELS])
    names = ["target", "horizon", "output_type_id"]
    table = pd.MultiIndex.from_product([targets, HORIZONS, ids], names=names).to_frame(index=False)
    return table.assign(
        model_id=model.name,
        reference_date=pd.Timestamp(origin),
        target_end_date=pd.Timestamp(origin) + pd.to_timedelta(WEEK * table["horizon"], unit="D"),
        location=region,
        output_type=kind,
        value=values.ravel(),
    )[list(HUB_COLUMNS)]
