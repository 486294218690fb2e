"""What a forecast hub's configuration allows in a submission, and our forecasts in that form."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, timedelta
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from bayes_seir.errors import InputError, did_you_mean
from bayes_seir.evaluation.forecasting.weekly import LEVELS, WEEK
from bayes_seir.limits import USUAL_WEEKS
from bayes_seir.series.hubverse import LOCATIONS, TASKS, read_frame, read_locations
from bayes_seir.shipped import DATA

OUTPUT = "model-output"
_END_DATES = ("target_end_date", "target_date")
_FORMATS = ("csv", "parquet", "arrow")
_CALENDAR = Path("supporting-files", "forecasting_weeks.csv")
"""Where RespiCast lists the week that each horizon of a round stands for."""


@dataclass(frozen=True, eq=False)
class Hub:
    """A clone of a hub, or as much of one as lies around a file of tasks."""

    tasks: Path

    @classmethod
    def at(cls, path: Path) -> Hub:
        if path.is_dir() and not (path / TASKS).is_file():
            raise InputError(f"{path} is not a clone of a hub: it has no {TASKS.as_posix()}.")
        return cls(path / TASKS if path.is_dir() else path)

    @property
    def folder(self) -> Path:
        return self.tasks.resolve().parent.parent

    @cached_property
    def metadata_schema(self) -> dict[str, Any]:
        return self._configured("model-metadata-schema.json")

    @cached_property
    def file_format(self) -> str:
        taken = self._configured("admin.json").get("file_format") or _FORMATS
        if not (known := [name for name in _FORMATS if name in taken]):
            raise InputError(f"{self.folder} takes only {', '.join(taken)} files.")
        return known[0]

    @cached_property
    def output(self) -> str:
        """The name of the folder of submissions."""
        return Path(self._configured("admin.json").get("model_output_dir") or OUTPUT).name

    def submissions(self, round_date: date | None = None) -> Iterator[Path]:
        """Every team's file, for one round or for all."""
        files = (self.folder / self.output).glob(f"*/{round_date or '????-??-??'}-*")
        return (file for file in sorted(files) if file.suffix[1:] in _FORMATS)

    def locations(self, given: Path | None = None) -> pd.DataFrame:
        """From the file given, or the hub's own, or the US states'."""
        own = self.folder / LOCATIONS
        return read_locations(given or (own if own.is_file() else DATA / "us-states.csv"))

    def _configured(self, name: str) -> dict[str, Any]:
        path = self.tasks.with_name(name)
        try:
            return dict(json.loads(path.read_text("utf-8-sig"))) if path.is_file() else {}
        except (OSError, ValueError, TypeError) as error:
            raise InputError(f"Cannot read {path} as JSON: {error}.") from None


@dataclass(frozen=True, eq=False)
class Task:
    """One target of a hub, as quantiles by location and week.

    Attributes:
        allowed, required: The values of each task id, as text. An unused id allows none.
        round_id: The task id that dates a round.
        opens: The first day to submit, in days after the round's date; 0 if the hub does not say.
        text_ids: Whether the hub has any `output_type_id` that is not a number.
        value: The `type`, `minimum` and `maximum` of a quantile.
    """

    path: Path
    target: str
    allowed: dict[str, list[str]]
    required: dict[str, list[str]]
    round_id: str
    opens: int
    text_ids: bool
    levels: list[float]
    value: dict[str, Any]

    @property
    def rounds(self) -> list[date]:
        return sorted(map(date.fromisoformat, self.allowed[self.round_id]))

    def round_of(self, origin: date) -> date:
        """The first round that opens once the counts of `origin` are in.

        Its deadline is no guide, since hubs put that off, into the next round, over holidays.
        """
        for day in self.rounds:
            if 0 <= (day - origin).days + self.opens < WEEK:
                return day
        raise InputError(
            f"{self.path} has no round for a forecast from {origin}. Its {self.round_id} runs "
            f"from {self.rounds[0]} to {self.rounds[-1]}, perhaps with gaps. Choose the origin "
            "with --end, or the round with --round."
        )

    def origin_of(self, round_date: date) -> date:
        """The end of the last week before a round opens."""
        opening = round_date + timedelta(self.opens)
        return opening - timedelta((opening - self.week_zero(round_date)).days % WEEK)

    def week_zero(self, round_date: date) -> date:
        """The last day of the week that is horizon 0 in a round."""
        return round_date + self._shift

    @cached_property
    def _shift(self) -> timedelta:
        """If weeks end on another day than rounds, only an example shows how they are numbered."""
        name = next((name for name in _END_DATES if self.allowed.get(name)), None)
        end = date.fromisoformat(self.allowed[name][0]) if name else self.rounds[0]
        if end.weekday() == self.rounds[0].weekday():
            return timedelta(0)
        hub, columns = Hub(self.path), [self.round_id, "horizon", name]
        for file in (hub.folder / _CALENDAR, *hub.submissions()):
            rows = read_frame(file).reindex(columns=columns) if file.is_file() else pd.DataFrame()
            for day, horizon, last in rows.dropna().to_numpy()[:1]:
                with suppress(ValueError):
                    ahead = date.fromisoformat(last) - date.fromisoformat(day)
                    return ahead - timedelta(weeks=float(horizon))
        raise InputError(
            f"The rounds of {self.path} are on a {self.rounds[0]:%A} and its weeks end on a "
            f"{end:%A}, and it does not say which week is which horizon. Give --hub a clone that "
            f"has a submission in {hub.output}, or {_CALENDAR.as_posix()}."
        )

    def weeks(self, origin: date, round_date: date) -> dict[int, dict[str, str]]:
        """For each of our horizons that the hub takes, its task ids but for the location."""
        zero = self.week_zero(round_date)
        if (origin - zero).days % WEEK:
            raise InputError(
                f"The weeks of {self.path} end on a {zero:%A}, and {origin} is a {origin:%A}. "
                "Choose the origin with --end."
            )
        weeks = {}
        for horizon in range(1, USUAL_WEEKS + 1):
            end = origin + timedelta(weeks=horizon)
            ids = {name: values[0] if values else "NA" for name, values in self.allowed.items()}
            ids |= {name: str(end) for name in _END_DATES if self.allowed.get(name)}
            ids |= {"horizon": str((end - zero).days // WEEK), self.round_id: str(round_date)}
            if all(ids[name] in values for name, values in self.allowed.items() if values):
                weeks[horizon] = ids
        if not weeks:
            raise InputError(
                f"The round of {round_date} takes none of the four weeks after {origin}."
            )
        return weeks

    def check_complete(self, name: str, values: set[str]) -> None:
        if missing := [value for value in self.required[name] if value not in values]:
            raise InputError(
                f"{self.path} requires the {name} {', '.join(missing[:8])}, which this run lacks."
            )

    def typed(self, rows: pd.DataFrame) -> pd.DataFrame:
        """`rows` with the types that the hub's schema gives them, for a format that has types."""
        days = [name for name in (self.round_id, *_END_DATES) if self.allowed.get(name)]
        rows = rows.replace({name: {"NA": None} for name in self.allowed if not self.allowed[name]})
        rows = rows.assign(**{name: rows[name].map(date.fromisoformat) for name in days})
        value = "int32" if self.value.get("type") == "integer" else float
        level = str if self.text_ids else float
        return rows.astype({"horizon": "int32", "output_type_id": level, "value": value})

    def rows(
        self, forecasts: pd.DataFrame, codes: Mapping[str, str], round_date: date
    ) -> pd.DataFrame:
        """One model's rows of `forecasts.csv` for one target, as the hub takes them."""
        levels = forecasts["output_type_id"].astype(float)
        parts = []
        for (origin, horizon), rows in forecasts[levels.isin(self.levels)].groupby(
            ["reference_date", "horizon"]
        ):
            if ids := self.weeks(origin.date(), round_date).get(horizon):
                parts.append(rows.assign(**ids | {"location": rows["location"].map(codes)}))
        table = pd.concat(parts).sort_index()
        for name in ("location", "horizon"):
            self.check_complete(name, set(table[name]))
        values = table["value"].clip(self.value.get("minimum"), self.value.get("maximum"))
        table["value"] = (
            values.round().astype(int)
            if (values % 1 == 0).all() or self.value.get("type") == "integer"
            else values
        )
        return table[[*self.allowed, "output_type", "output_type_id", "value"]]


def read_task(path: Path, target: str | None, origin: date, round_date: date | None = None) -> Task:
    """The task for `target` in a round, by default the one that follows `origin`."""
    refusals = []
    for task in read_tasks(path, target):
        try:
            task.weeks(origin, round_date or task.round_of(origin))
            return task
        except InputError as error:
            refusals.append(error)
    raise refusals[-1]


def read_tasks(path: Path, target: str | None) -> list[Task]:
    """A target's task in each block of rounds that we can answer. A lone target needs no name."""
    try:
        rounds = json.loads(path.read_text(encoding="utf-8-sig"))["rounds"]
        offered = [
            (name, each, task)
            for each in rounds
            for task in each["model_tasks"]
            for name in _values(task["task_ids"].get("target"))
            or [task["target_metadata"][0]["target_id"]]
        ]
        names = list(dict.fromkeys(name for name, *_ in offered))
        target = names[0] if target is None and len(names) == 1 else target
        if target not in names:
            hint = did_you_mean(target or "", names) or f" It has {', '.join(map(repr, names))}."
            raise InputError(f"Name one of the targets of {path} with --target.{hint}")
        tasks, refusals = [], []
        for name, each, task in offered:
            try:
                tasks += [_task(path, name, each, task)] if name == target else []
            except InputError as error:
                refusals.append(error)
        if not tasks:
            raise refusals[-1]
        return sorted(tasks, key=lambda task: task.rounds[-1])
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    except (ValueError, LookupError, TypeError, AttributeError) as error:
        raise InputError(f"{path} is not a hub's tasks.json: {error!r}.") from None


def _task(path: Path, target: str, each: dict[str, Any], task: dict[str, Any]) -> Task:
    columns = dict.fromkeys(name for other in each["model_tasks"] for name in other["task_ids"])
    ids = {name: task["task_ids"].get(name) for name in columns}
    allowed = {name: _values(values) for name, values in ids.items()}
    if allowed.get("target"):
        allowed["target"] = [target]
    quantile, about = task["output_type"].get("quantile"), task["target_metadata"][0]
    about = next((m for m in task["target_metadata"] if m["target_id"] == target), about)

    def refuse(reason: str) -> InputError:
        return InputError(f"{path}: {target!r} {reason}. We forecast quantiles of weekly counts.")

    if not quantile:
        raise refuse("takes no quantiles")
    if not (allowed.get("horizon") and allowed.get("location") and each["round_id_from_variable"]):
        raise refuse("is not by date of the round, horizon and location")
    units = str(about.get("target_units", "count"))
    if about.get("time_unit", "week") != "week" or any(
        w in units.lower() for w in ("proportion", "rate", "percent", "per ")
    ):
        raise refuse(f"is a {units} by {about.get('time_unit', 'week')}")
    if "cum" in re.split(r"[\W_]", target.lower()) or "cumulative" in target.lower():
        raise refuse("is a running total")
    for other in each["model_tasks"]:
        for name in (other["task_ids"].get("target") or {}).get("required") or ():
            if name != target:
                raise InputError(
                    f"{path} requires the target {name!r} in every submission, and ours would hold "
                    f"only {target!r}."
                )
    for kind, output in task["output_type"].items():
        if kind != "quantile" and output.get(
            "is_required", bool((output.get("output_type_id") or {}).get("required"))
        ):
            raise refuse(f"also requires the output type {kind}")
    for name, values in allowed.items():
        if len(values) > 1 and name not in ("horizon", "location", each["round_id"], *_END_DATES):
            raise refuse(f"is also divided by {name}")
    if odd := set(quantile["output_type_id"].get("required") or ()) - set(LEVELS):
        raise refuse(f"requires the level {min(odd)}, which is not among our 23")
    outputs = [output for other in each["model_tasks"] for output in other["output_type"].values()]
    return Task(
        path,
        target,
        allowed,
        {name: [*map(str, (values or {}).get("required") or ())] for name, values in ids.items()},
        each["round_id"],
        _opening(each, allowed["horizon"]),
        any(map(_has_text_ids, outputs)),
        [float(level) for level in _values(quantile["output_type_id"])],
        quantile.get("value", {}),
    )


def _opening(each: dict[str, Any], horizons: list[str]) -> int:
    """`Task.opens`, as far as it shows which week's data a round is meant for."""
    due = each.get("submissions_due", {})
    if due.get("relative_to") != each["round_id"]:
        return 0
    # A round that is due after its date, and asks only of later weeks, has that date's data.
    dated_by_data = due["end"] > 0 and min(map(int, horizons)) > 0
    return max(int(due["start"]), 0 if dated_by_data else 1 - WEEK)


def _has_text_ids(output: dict[str, Any]) -> bool:
    ids = [id_ for ids in (output.get("output_type_id") or {}).values() for id_ in ids or ()]
    samples = output.get("output_type_id_params", {}).get("type") == "character"
    return samples or any(isinstance(id_, str) and id_ != "NA" for id_ in ids)


def _values(entry: dict[str, Any] | None) -> list[str]:
    return [
        str(value) for key in ("required", "optional") for value in (entry or {}).get(key) or ()
    ]
