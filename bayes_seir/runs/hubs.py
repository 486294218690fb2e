"""`--hub`: what a run takes from a forecast hub, and the submission that it writes for one."""

from __future__ import annotations

import json
import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from typing import Any

import pandas as pd

from bayes_seir.disk import replacing, write_atomic
from bayes_seir.errors import InputError
from bayes_seir.evaluation.forecasting.hub import Hub, Task, read_task, read_tasks
from bayes_seir.evaluation.forecasting.rivals import Rivals
from bayes_seir.evaluation.forecasting.weekly import our_target
from bayes_seir.runs.forecast_plan import ForecastPlan
from bayes_seir.runs.store import ForecastRun
from bayes_seir.runs.study import ForecastStudy
from bayes_seir.series.hubverse import ORACLE, by_any_name, target_file
from bayes_seir.series.text import fold
from bayes_seir.study.forecasters import CALIBRATED, Predictor

_METADATA = "model-metadata"
_USUAL_LONGEST = 16
_TO_FILL = "TO FILL IN"


def with_hub(study: ForecastStudy, say: Callable[[str], None]) -> ForecastStudy:
    """A study with what its hub settles: the data, regions and truth, and a round's origin."""
    if study.hub is None:
        return study
    tasks = read_tasks(Hub.at(study.hub).tasks, study.target)
    update: dict[str, Any] = {}
    settings = dict(study.settings)
    if study.round is not None:
        task = next((task for task in tasks if study.round in task.rounds), None)
        if task is None:
            rounds = [day for task in tasks for day in task.rounds]
            nearest = min(rounds, key=lambda day: abs(day - (study.round or day)))
            raise InputError(f"{study.hub} has no round {study.round}. The nearest is {nearest}.")
        settings.setdefault("end", task.origin_of(study.round))
    if study.data is None and study.hub.is_dir():
        settings["where"] = {**settings.get("where", {}), "target": tasks[0].target}
        update = {"data": str(study.hub), "regions": study.regions or ("all",)}
        oracle = target_file(study.hub, ORACLE)
        if study.command == "backtest" and study.truth is None and oracle:
            update["truth"] = study.hub
            say(f"The truth is {oracle}.")
    return study.model_copy(update=update | {"settings": settings})


def hub_populations(study: ForecastStudy) -> dict[str, int]:
    """By each folded name and code of the hub's locations."""
    if study.hub is None:
        return {}
    people = by_any_name(Hub.at(study.hub).locations(study.locations), "population")
    numbers = pd.to_numeric(pd.Series(people, dtype=str), errors="coerce")
    return {str(name): round(size) for name, size in numbers[numbers >= 1].items()}


def hub_rivals(plan: ForecastPlan) -> Rivals | None:
    """The hub's teams, in the rounds that follow a backtest's origins."""
    study = plan.study
    assert study.hub is not None
    hub, tasks = Hub.at(study.hub), {}
    for origin in sorted({entry.origin for entry in plan.keys if entry.origin}):
        try:
            tasks[origin] = task = read_task(hub.tasks, study.target, origin)
        except InputError as error:
            plan.say(f"No team is compared at {origin}: {error}")
    if not tasks:
        return None
    known = _codes(task, hub.locations(study.locations))
    codes = {name: known[fold(name)] for name in plan.selection.names if fold(name) in known}
    return Rivals.in_hub(hub, tasks, codes, _name_among_ours(study, task), plan.say)


@dataclass(frozen=True, eq=False)
class Submission:
    """`codes` has the hub's location for each region, and `names` its name for each model."""

    hub: Hub
    task: Task
    round_date: date
    codes: dict[str, str]
    names: dict[str, str]
    study: ForecastStudy

    @classmethod
    def planned(cls, plan: ForecastPlan) -> Submission:
        """Refuses, before anything is fitted, what the hub could not take."""
        study = plan.study
        assert study.hub is not None
        hub = Hub.at(study.hub)
        if all(isinstance(model, Predictor) for model in plan.models.values()):
            raise InputError("A hub takes quantiles, and bounds have none. Add another --model.")
        _check_name(hub, "team_abbr", study.team, "Choose another --team.")
        calibrated = [name + CALIBRATED for name in plan.models if study.calibrates]
        names = _model_names(hub, [*plan.models, *calibrated])
        origins = {entry.region: entry.origin for entry in plan.keys if entry.origin}
        task = read_task(hub.tasks, study.target, max(origins.values()), study.round)
        round_date = study.round or task.round_of(max(origins.values()))
        known = _codes(task, hub.locations(study.locations))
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
        plan.say(f"The submission is for the round of {round_date}, as {hub.file_format}.")
        return cls(hub, task, round_date, codes, names, study)

    def write(self, run: ForecastRun, say: Callable[[str], None]) -> None:
        rows = run.table("forecasts")
        rows = rows[(rows["output_type"] == "quantile") & rows["location"].isin(self.codes)]
        ours = our_target(_name_among_ours(self.study, self.task), set(rows["target"]))
        if ours is None:
            raise InputError(
                f"No submission is written: no one target of {run.directory / 'forecasts.csv'} "
                f"stands for {self.task.target!r}. Name its series with --column confirmed=NAME."
            )
        for model, own in rows[rows["target"] == ours].groupby("model_id", sort=False):
            name = f"{self.study.team}-{self.names[str(model)]}"
            file = f"{self.round_date}-{name}.{self.hub.file_format}"
            path = run.directory / self.hub.output / name / file
            self._write_table(path, table := self.task.rows(own, self.codes, self.round_date))
            wanted, sent = self.task.allowed["location"], set(table["location"])
            lacking = [code for code in wanted if code not in sent]
            listed = f" It lacks {', '.join(lacking[:12])}{', …' * (len(lacking) > 12)}."
            say(
                f"{path} has our {ours!r} as {self.task.target!r}, for {len(sent)} of "
                f"{len(wanted)} locations.{listed * bool(lacking)}"
            )
            if len(doubtful := own.loc[own["status"] != "ok", "location"].unique()):
                say(f"{path} includes unconverged fits, unmarked: {', '.join(doubtful)}.")
            homes = (self.hub.folder / _METADATA, run.directory / _METADATA)
            if not any(
                (home / f"{name}.{end}").is_file() for home in homes for end in ("yml", "yaml")
            ):
                write_atomic(path := homes[1] / f"{name}.yml", self._metadata(str(model)))
                say(f"The hub has no metadata for {name}. Complete {path}, and send it too.")

    def _write_table(self, path: Path, table: pd.DataFrame) -> None:
        with replacing(path) as partial:
            if path.suffix == ".csv":
                # Not through `write_csv`, which would guard a horizon of -1 as a formula.
                table.to_csv(partial, index=False, lineterminator="\n")
            elif path.suffix == ".parquet":
                self.task.typed(table).to_parquet(partial, index=False)
            else:
                self.task.typed(table).reset_index(drop=True).to_feather(partial)

    def _metadata(self, model: str) -> str:
        """YAML with each key that the hub requires. JSON's values are YAML's too."""
        known = {
            "team_abbr": self.study.team,
            "model_abbr": self.names[model],
            "model_id": f"{self.study.team}-{self.names[model]}",
            "model_name": f"bayes-seir {model}",
            "data_inputs": self.task.target,
            "methods": f"The Bayesian compartmental model {model} of bayes-seir, sampled by NUTS.",
            "ensemble_of_models": False,
            "ensemble_of_hub_models": False,
        }
        schema = self.hub.metadata_schema
        usual = ["team_name", "team_abbr", "model_name", "model_abbr", "methods"]
        lines = [f"# Replace each {_TO_FILL}, and check the rest."]
        for key in schema.get("required", usual):
            about = schema.get("properties", {}).get(key, {})
            choices = f"One of: {', '.join(map(str, about['enum']))}." if "enum" in about else ""
            if remark := " ".join(f"{about.get('description', '')} {choices}".split()):
                lines.append(f"# {remark}")
            lines.append(f"{key}: {json.dumps(known.get(key, _blank(about)), ensure_ascii=False)}")
        return "\n".join(lines) + "\n"


def remove_submissions(directory: Path) -> None:
    """Those of an earlier run in this folder, which must not be sent by mistake."""
    for path in directory.glob("*/*-*/????-??-??-*.*"):
        if path.stem[len("2020-01-01-") :] == path.parent.name:
            path.unlink()


def _name_among_ours(study: ForecastStudy, task: Task) -> str:
    """A hub's own data are read as cases, whatever they count, unless `--column` says otherwise."""
    as_cases = study.data == str(study.hub) and "deaths" not in study.columns
    return "inc case" if as_cases else task.target


def _blank(about: dict[str, Any]) -> Any:
    """A value to fill in, in the shape that a JSON schema asks for."""
    if about.get("type") == "array":
        return [_blank(about.get("items", {}))]
    if about.get("type") == "object":
        inner = about.get("properties", {})
        return {key: _blank(inner.get(key, {})) for key in about.get("required", inner)}
    return _TO_FILL


def _longest(hub: Hub, key: str) -> int:
    rules = hub.metadata_schema.get("properties", {}).get(key, {})
    return int(rules.get("maxLength", _USUAL_LONGEST))


def _check_name(hub: Hub, key: str, name: str, advice: str) -> None:
    """The hubverse cannot parse a file's name with a +, though some hubs' patterns allow one."""
    pattern = hub.metadata_schema.get("properties", {}).get(key, {}).get("pattern", "")
    if not re.fullmatch(rf"[A-Za-z0-9_]{{1,{_longest(hub, key)}}}", name):
        raise InputError(
            f"This hub takes a name of up to {_longest(hub, key)} letters, digits and underscores, "
            f"and not {name!r}. {advice}"
        )
    with suppress(re.error):  # JSON's patterns are not all Python's.
        if not re.search(pattern, name):
            raise InputError(
                f"This hub's {key} must match {pattern}, and {name!r} does not. {advice}"
            )


def _model_names(hub: Hub, models: Iterable[str]) -> dict[str, str]:
    """Each model's name, as the hub can take it."""
    names: dict[str, str] = {}
    advice = "Give the model another `name` in its file."
    for model in models:
        mark = "_cal" * model.endswith(CALIBRATED)
        plain = re.sub(r"[^A-Za-z0-9_]", "_", model.removesuffix(CALIBRATED))
        name = plain[: _longest(hub, "model_abbr") - len(mark)] + mark
        _check_name(hub, "model_abbr", name, advice)
        if other := next((m for m in names if names[m].casefold() == name.casefold()), None):
            raise InputError(f"At the hub, {other} and {model} would both be {name}. {advice}")
        names[model] = name
    return names


def _codes(task: Task, locations: pd.DataFrame) -> dict[str, str]:
    """The locations that the task takes, by each of their folded names."""
    taken = locations[locations["location"].isin(task.allowed["location"])]
    return by_any_name(taken, "location") | {fold(code): code for code in task.allowed["location"]}
