"""What a stored backtest has learned, for `forecast --calibrate RUN`."""

import hashlib
import json
from collections.abc import Callable, Iterable

import pandas as pd

from bayes_seir.errors import InputError
from bayes_seir.evaluation.forecasting.conformal import in_margins
from bayes_seir.runs.store import ForecastRun, open_run
from bayes_seir.runs.study import ForecastStudy
from bayes_seir.study.forecasters import Forecaster, spec_of
from bayes_seir.study.settings import Settings

_OF_THE_DATA = ("population", "start", "end", "holdout")


def model_hashes(models: Iterable[Forecaster]) -> dict[str, str]:
    """By name, a hash of all in each model's file that its forecasts depend on."""
    hashes = {}
    for model in models:
        if spec := spec_of(model):
            said = spec.model_dump(
                mode="json", exclude={"description", "sampler"}, exclude_defaults=True
            )
            text = json.dumps(said, sort_keys=True)
            hashes[model.name] = hashlib.sha256(text.encode()).hexdigest()
    return hashes


def read_conformity(
    study: ForecastStudy, say: Callable[[str], None]
) -> tuple[ForecastStudy, pd.DataFrame | None]:
    """The backtest's conformity scores, and `study` with its models and `train` by default.

    A δ or a margin belongs to the way in which the forecasts were made, so another model of the
    same name or another `train` is refused, and any other setting that differs is said.
    """
    folder = study.calibration_run
    if folder is None:
        return study, None
    run = open_run(folder)
    if not isinstance(run, ForecastRun) or "needed" not in (scores := run.table("scores")):
        raise InputError(
            f"{folder} has learned nothing: it is not a scored run of backtest --calibrate. "
            "Adding --calibrate to a finished backtest refits no posterior."
        )
    theirs, given = run.settings, study.model_fields_set
    inherited = {"models": tuple(theirs["models"]), "train": theirs["train"]}
    if "models" not in given:
        inherited["pool"] = tuple(theirs.get("pool", ()))
    study = study.model_copy(update={k: v for k, v in inherited.items() if k not in given})
    if study.train != theirs["train"]:
        used = f"--train {theirs['train']}" if theirs["train"] else "no --train"
        raise InputError(f"{folder} was made with {used}. Leave --train out to do the same.")
    scores = in_margins(scores)
    tested = list(scores["model_id"].unique())
    models = study.forecasters()
    _check_models(run, [model for model in models if model.name in tested], say)
    for model in models:
        if model.name not in tested and "models" in given:
            raise InputError(
                f"{folder} has no scores of {model.name}. It has {', '.join(tested) or 'none'}."
            )
    then, now = ({"preset": s["preset"], **s["settings"]} for s in (theirs, study.model_dump()))
    for key in ("preset", *Settings.model_fields):
        if key not in (*_OF_THE_DATA, "delta") and str(then.get(key)) != str(now.get(key)):
            say(
                f"{folder} was made with {key} = {then.get(key, 'its default')}, and this forecast "
                f"with {now.get(key, 'its default')}. Its calibration may not carry over."
            )
    if scores["simulated"].any():
        say(f"{folder} learned from simulated data, which say nothing about real epidemics.")
    return study, scores


def _check_models(run: ForecastRun, models: list[Forecaster], say: Callable[[str], None]) -> None:
    now, then = model_hashes(models), run.manifest.get("model_hashes")
    if then is None:
        # Earlier releases recorded only the paths, so the files that are there now must do.
        try:
            paths = {key: run.settings.get(key, ()) for key in ("models", "pool")}
            then = model_hashes(ForecastStudy(**paths).forecasters())
        except InputError:
            then = {}
        if now:
            say(
                f"{run.directory} is from a release that did not record its models. Its "
                f"calibration holds only if {', '.join(now)} has not changed since."
            )
    for name in now:
        if then.get(name, now[name]) != now[name]:
            raise InputError(
                f"{run.directory} tested another model called {name}: the equations, priors or "
                "options differ. Run backtest --calibrate with this one."
            )
