"""`forecast --hub`: a file for each model, named and laid out as the hub wants it."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass
from datetime import date
from pathlib import Path

import pandas as pd

from bayes_seir.disk import write_atomic
from bayes_seir.errors import InputError
from bayes_seir.evaluation.forecasting.hub import Task, read_task
from bayes_seir.evaluation.forecasting.weekly import our_target
from bayes_seir.runs.forecast_plan import ForecastPlan
from bayes_seir.runs.store import ForecastRun
from bayes_seir.series.text import fold
from bayes_seir.shipped import DATA
from bayes_seir.study.forecasters import CALIBRATED, Predictor

FOLDER = "model-output"
_LONGEST_NAME = 16


@dataclass(frozen=True, eq=False)
class Submission:
    """`codes` has the hub's location for each region that it knows."""

    task: Task
    round_date: date
    codes: dict[str, str]
    team: str

    @classmethod
    def planned(cls, plan: ForecastPlan) -> Submission:
        """Refuses, before anything is fitted, what the hub could not take."""
        study = plan.study
        assert study.hub is not None
        if all(isinstance(model, Predictor) for model in plan.models.values()):
            raise InputError("A hub takes quantiles, and bounds have none. Add another --model.")
        names: dict[str, str] = {}
        for model in [*plan.models, *(n + CALIBRATED for n in plan.models if study.calibrates)]:
            if (other := names.setdefault(_abbreviated(model).casefold(), model)) != model:
                raise InputError(
                    f"At the hub, {other} and {model} would both be {_abbreviated(model)}. Give "
                    "one of them a shorter `name` in its model file."
                )
        origins = {entry.region: entry.origin for entry in plan.keys if entry.origin}
        task = read_task(study.hub, study.target, max(origins.values()))
        round_date = task.round_of(max(origins.values()))
        known = _codes(task, study.locations)
        codes: dict[str, str] = {}
        for region, origin in origins.items():
            try:
                if fold(region) not in known:
                    raise InputError(
                        f"{study.hub} has no location {region!r}. Give its code in a file with "
                        "the columns location and location_name, with --locations."
                    )
                if known[fold(region)] in codes.values():
                    raise InputError(f"{region} has the same location code as another region.")
                weeks = task.weeks(origin, round_date).values()
                task.check_complete("horizon", {ids["horizon"] for ids in weeks})
                codes[region] = known[fold(region)]
            except InputError as error:
                if not plan.selection.everything or (not codes and region == [*origins][-1]):
                    raise
                plan.say(f"{region} is left out of the submission: {error}")
        task.check_complete("location", set(codes.values()))
        return cls(task, round_date, codes, study.team)

    def write(self, run: ForecastRun, say: Callable[[str], None]) -> None:
        rows = run.table("forecasts")
        rows = rows[(rows["output_type"] == "quantile") & rows["location"].isin(self.codes)]
        ours = our_target(self.task.target, set(rows["target"]))
        if ours is None:
            raise InputError(
                f"No submission is written: no one target of {run.directory / 'forecasts.csv'} "
                f"stands for {self.task.target!r}. Name its series with --column confirmed=NAME."
            )
        for model, own in rows[rows["target"] == ours].groupby("model_id", sort=False):
            name = f"{self.team}-{_abbreviated(str(model))}"
            path = run.directory / FOLDER / name / f"{self.round_date}-{name}.csv"
            table = self.task.rows(own, self.codes, self.round_date)
            # Not through `write_csv`, which would guard a horizon of -1 as if it were a formula.
            write_atomic(path, table.to_csv(index=False, lineterminator="\n"))
            say(f"{path} has our {ours!r} as {self.task.target!r}.")
            if len(doubtful := own.loc[own["status"] != "ok", "location"].unique()):
                say(f"{path} includes unconverged fits, unmarked: {', '.join(doubtful)}.")


def remove_submissions(directory: Path) -> None:
    """Those of an earlier run in this folder, which must not be sent by mistake."""
    for path in (directory / FOLDER).glob("*/*.csv"):
        if path.stem.endswith(path.parent.name):
            path.unlink()


def _abbreviated(model: str) -> str:
    """Hubs allow a model's name 16 letters, digits and underscores."""
    mark = "_cal" * model.endswith(CALIBRATED)
    plain = re.sub(r"[^A-Za-z0-9_+]", "_", model.removesuffix(CALIBRATED))
    return plain[: _LONGEST_NAME - len(mark)] + mark


def _codes(task: Task, given: Path | None) -> dict[str, str]:
    """By folded name: from the file given, or the hub's own beside its tasks, or the US states'."""
    beside = task.path.resolve().parent.parent / "auxiliary-data" / "locations.csv"
    path = given or (beside if beside.is_file() else DATA / "us-states.csv")
    try:
        table = pd.read_csv(path, dtype=str, keep_default_na=False)
        table = table[table["location"].isin(task.allowed["location"])]
        names = ["location_name", *table.columns.intersection(["abbreviation"])]
        codes = {
            fold(n): c
            for name in names
            for n, c in zip(table[name], table["location"], strict=True)
        }
    except (OSError, ValueError, KeyError):
        raise InputError(
            f"{path} must be a CSV file with the columns location and location_name."
        ) from None
    return codes | {fold(code): code for code in task.allowed["location"]}
