"""One region's weekly counts, forecast from the data up to an origin and no others."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from datetime import date
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_seir.arrays import Floats
from bayes_seir.bounds.box import Estimate, delta_box
from bayes_seir.bounds.boxes.estimates import central_estimate, centred_on_draws
from bayes_seir.dynamics.courses import Courses
from bayes_seir.dynamics.equations import shipped_equations
from bayes_seir.dynamics.observables import COUNTS
from bayes_seir.errors import InputError, UnusableRegion
from bayes_seir.evaluation.forecasting.origin import last_reported, setup_at
from bayes_seir.evaluation.forecasting.rates import rates
from bayes_seir.evaluation.forecasting.targets import Weeks, bounded_weeks, weeks_of
from bayes_seir.evaluation.forecasting.weekly import (
    LEVELS,
    WEEK,
)
from bayes_seir.limits import MAX_WEEKS, MIN_TRAINING_DAYS, USUAL_WEEKS
from bayes_seir.series.counts import Counts
from bayes_seir.study.forecasters import (
    Forecaster,
    Predictor,
    load_forecasters,
    spec_of,
    takes_train,
)
from bayes_seir.study.pooling import PooledSpec
from bayes_seir.study.settings import Settings, validate
from bayes_seir.study.setup import Setup
from bayes_seir.study.specs import Model

if TYPE_CHECKING:
    from bayes_seir.posterior.fit import Fit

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
    """Weekly counts for the weeks after `origin`. Read `status` before anything else.

    Attributes:
        status: `ok`, or `unconverged` if the fit failed its diagnostics.
        table: In the forecast hubs' columns: 23 quantiles of each target and horizon, or the
            interval predictor's `lower` and `upper` bound.
        rates: R(t), growth and doubling time up to the origin; empty if the model has none.
        details: What each target counts, the diagnostics, the seconds spent sampling, and as
            `reproduction` the latest informed R in words. `hindsight` is that of the `Fit`.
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
    model: Model = "adaptive",
    origin: date | str | None = None,
    *,
    preset: str | None = None,
    seed: int = 0,
    train: int | None = None,
    weeks: int = USUAL_WEEKS,
    **settings: Any,
) -> Forecast:
    """Fit `model` up to `origin` (default: the last day), on the newest vintage of the counts.

    Bounds are `published`, `tight` or `MODEL-own-box`. They, and all models but the drifting
    curves, are given only the last `train` days, if that is set. `settings` are those of `--set`.
    """
    if decided := sorted({"end", "holdout"} & settings.keys()):
        raise InputError(f"A forecast takes an origin in place of {decided[0]}.")
    (forecaster,) = load_forecasters([model])
    origin = origin or last_reported(counts, [spec_of(forecaster)])
    last = origin if isinstance(origin, str) else pd.Timestamp(origin).date()
    day = validate(Settings, {"end": last}, "The origin").end
    assert day is not None
    if train is not None and train < MIN_TRAINING_DAYS:
        raise InputError(f"train must be {MIN_TRAINING_DAYS} days or more, not {train}.")
    if not 1 <= weeks <= MAX_WEEKS:
        raise InputError(f"weeks must be from 1 to {MAX_WEEKS}, not {weeks}.")
    train = train if takes_train(forecaster) else None
    setup = setup_at(counts, day, preset, settings, train, spec_of(forecaster))
    result = forecast_setup(setup, day, forecaster, seed, weeks=weeks)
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
    weeks: int = USUAL_WEEKS,
) -> Forecast:
    """From a result of `setup_at`. Raises `InputError` if the counts give nothing to go on."""
    if isinstance(model, Predictor):
        return _bounded(setup, origin, model, deltas, weeks, seed, timeout)
    # Imported here, so that the interval predictor and a finished run never load PyMC.
    from bayes_seir.posterior.fit import family_of, fit_setup

    model = setup.suited(model)
    wanted = weeks_of(family_of(model).window(setup), model.equations, origin, weeks)
    return _from_posterior(fit_setup(setup, model, seed, timeout), origin, wanted)


def forecast_pooled(
    setups: Sequence[Setup],
    origin: date,
    model: PooledSpec,
    seed: int,
    timeout: float | None,
    weeks: int,
) -> dict[str, Forecast | InputError]:
    """Each region's forecast from one joint fit, or why it was left out. All end by `origin`."""
    from bayes_seir.posterior.pooling.sampling import fit_pooled

    wanted, results = {}, dict[str, Forecast | InputError]()
    for setup in setups:
        try:
            wanted[setup.region] = weeks_of(setup, model.equations, origin, weeks)
        except InputError as error:
            results[setup.region] = error
    joint = fit_pooled([setup for setup in setups if setup.region in wanted], model, seed, timeout)
    results |= {region: InputError(reason) for region, reason in joint.left_out.items()}
    for fit in joint.in_turn():
        results[fit.setup.region] = _from_posterior(fit, origin, wanted[fit.setup.region])
    return results


def _from_posterior(fit: Fit, origin: date, wanted: list[Weeks]) -> Forecast:
    from bayes_seir.posterior.nowcast import nowcast

    setup, model, targets = fit.setup, fit.spec, {each.name: each.target for each in wanted}
    courses = _courses(fit, origin, len(wanted[0].edges) - 1)
    weeks = [each.drawn(courses, fit.seed) for each in wanted]
    values = np.moveaxis(np.quantile(weeks, LEVELS, axis=1, method="inverted_cdf"), 0, -1)
    record = {"targets": targets, **_record(fit)}
    whole = all(model.equations.observables[each.series].distribution in COUNTS for each in wanted)
    table = _hub_table(
        setup.region, model, origin, list(targets), values.astype(int) if whole else values
    )
    drift, record["reproduction"] = rates(fit)
    record["hindsight"] = fit.hindsight
    now = nowcast(fit, {each.name: (each.series, each.target.column) for each in wanted}, LEVELS)
    return Forecast(setup.region, model.name, origin, fit.status, table, drift, record, nowcast=now)


def _courses(fit: Fit, origin: date, weeks: int) -> Courses:
    return fit.courses(fit.setup.day_of(origin) + WEEK * weeks - fit.setup.origin)


def _record(fit: Fit) -> dict[str, Any]:
    return {
        "notes": fit.notes,
        "diagnostics": asdict(fit.diagnostics),
        "failures": fit.diagnostics.failures,
        "warnings": fit.warnings,
        "seconds": fit.seconds,
        "attempts": fit.attempts,
    }


def _bounded(
    setup: Setup,
    origin: date,
    model: Predictor,
    deltas: Sequence[float],
    count: int,
    seed: int,
    timeout: float | None,
) -> Forecast:
    """Each δ has a box of its own. Those of the ladder are rounded outward to whole counts."""
    spec = model.spec and setup.suited(model.spec)
    equations = spec.equations if spec else shipped_equations(setup.settings.equations)
    status, details = "ok", dict[str, Any]()
    if model.spec and model.spec.family == "curves":
        from bayes_seir.posterior.fit import family_of, fit_setup

        wanted = weeks_of(family_of(model.spec).window(setup), equations, origin, count)
        fit = fit_setup(setup, model.spec, seed, timeout)
        setup, status, details = fit.setup, fit.status, _record(fit)
        centre: Estimate = centred_on_draws(_courses(fit, origin, count))
    else:
        wanted = weeks_of(setup, equations, origin, count)
        centre = central_estimate(setup, model.spec)
    targets = details["targets"] = {each.name: each.target for each in wanted}

    def weeks(delta: float | None) -> Floats:
        box = delta_box(setup, centre, "end", delta)
        return bounded_weeks(wanted, box, model.method, centre.mapping)

    values = weeks(None)
    rungs = np.full((len(deltas), *values.shape), np.nan)
    with suppress(InputError):  # The box has outgrown what can be enclosed, as any later one has.
        for rung, delta in zip(rungs, deltas, strict=True):
            rung[:] = weeks(delta)
    if np.isnan(values).all():
        raise UnusableRegion(
            f"{setup.region}: the guarantee of the bounds ends within a week of {origin}. "
            "Lower delta with --set."
        )
    table = _hub_table(setup.region, model, origin, list(targets), values).dropna(ignore_index=True)
    names = ["delta", "target", "horizon"]
    ladder = pd.MultiIndex.from_product(
        [deltas, list(targets), range(1, count + 1)], names=names
    ).to_frame(False)
    counts = [equations.observables[each.series].distribution in COUNTS for each in wanted]
    outward = np.stack([np.floor(rungs[..., 0]), np.ceil(rungs[..., 1])], axis=-1)
    ladder[["lower", "upper"]] = np.where(np.reshape(counts, (-1, 1, 1)), outward, rungs).reshape(
        -1, 2
    )
    return Forecast(
        setup.region, model.name, origin, status, table, details=details, ladder=ladder.dropna()
    )


def _hub_table(
    region: str, model: Forecaster, origin: date, targets: list[str], values: Floats
) -> pd.DataFrame:
    """From `values` (targets, horizons, levels or bounds)."""
    bounded = isinstance(model, Predictor)
    kind, ids = ("bound", ["lower", "upper"]) if bounded else ("quantile", [*LEVELS])
    names = ["target", "horizon", "output_type_id"]
    table = pd.MultiIndex.from_product(
        [targets, range(1, values.shape[1] + 1), ids], names=names
    ).to_frame(index=False)
    return table.assign(
        model_id=model.name,
        reference_date=pd.Timestamp(origin),
        target_end_date=pd.Timestamp(origin) + pd.to_timedelta(WEEK * table["horizon"], unit="D"),
        location=region,
        output_type=kind,
        value=values.ravel(),
    )[list(HUB_COLUMNS)]
