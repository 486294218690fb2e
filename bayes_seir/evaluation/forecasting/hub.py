"""What a forecast hub's `tasks.json` allows in a submission, and our forecasts in that form."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date, timedelta
from pathlib import Path
from typing import Any

import pandas as pd

from bayes_seir.errors import InputError, did_you_mean
from bayes_seir.evaluation.forecasting.weekly import HORIZONS, LEVELS, WEEK

_END_DATES = ("target_end_date", "target_date")


@dataclass(frozen=True, eq=False)
class Task:
    """One target of a hub, as quantiles by location and week.

    Attributes:
        allowed, required: The values of each task id, as text. An unused id allows none.
        round_id: The task id that dates a round.
        due: The last day to submit, in days after the round's date, if the hub says so.
        value: The `type`, `minimum` and `maximum` of a quantile.
    """

    path: Path
    target: str
    allowed: dict[str, list[str]]
    required: dict[str, list[str]]
    round_id: str
    due: int | None
    levels: list[float]
    value: dict[str, Any]

    def round_of(self, origin: date) -> date:
        """The first round that is still open once the counts of `origin` are in."""
        earliest = origin if self.due is None else origin + timedelta(1 - self.due)
        days = sorted(map(date.fromisoformat, self.allowed[self.round_id]))
        for day in days:
            if 0 <= (day - earliest).days < WEEK:
                return day
        raise InputError(
            f"{self.path} has no round for a forecast from {origin}. Its {self.round_id} runs "
            f"from {days[0]} to {days[-1]}, perhaps with gaps. Choose the origin with --end."
        )

    def weeks(self, origin: date, round_date: date) -> dict[int, dict[str, str]]:
        """For each of our horizons that the hub takes, its task ids but for the location."""
        if (origin - round_date).days % WEEK:
            raise InputError(
                f"The weeks of {self.path} end on a {round_date:%A}, and {origin} is a "
                f"{origin:%A}. Choose the origin with --end."
            )
        weeks = {}
        for horizon in map(int, HORIZONS):
            end = origin + timedelta(weeks=horizon)
            ids = {name: values[0] if values else "NA" for name, values in self.allowed.items()}
            ids |= {name: str(end) for name in _END_DATES if self.allowed.get(name)}
            ids |= {"horizon": str((end - round_date).days // WEEK), self.round_id: str(round_date)}
            if all(ids[name] in values for name, values in self.allowed.items() if values):
                weeks[horizon] = ids
        if not weeks:
            raise InputError(f"{self.path} takes none of the four weeks after {origin}.")
        return weeks

    def check_complete(self, name: str, values: set[str]) -> None:
        if missing := [value for value in self.required[name] if value not in values]:
            raise InputError(
                f"{self.path} requires the {name} {', '.join(missing[:8])}, which this run lacks."
            )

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


def read_task(path: Path, target: str | None, origin: date) -> Task:
    """The task for `target` in the round that follows `origin`. A hub with one needs no name."""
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
        refusals = []
        for name, each, task in offered:
            try:
                if name == target:
                    found = _task(path, name, each, task)
                    found.weeks(origin, found.round_of(origin))
                    return found
            except InputError as error:
                refusals.append(error)
        raise refusals[-1]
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
    due = each.get("submissions_due", {})
    return Task(
        path,
        target,
        allowed,
        {name: [*map(str, (values or {}).get("required") or ())] for name, values in ids.items()},
        each["round_id"],
        due["end"] if due.get("relative_to") == each["round_id"] else None,
        [float(level) for level in _values(quantile["output_type_id"])],
        quantile.get("value", {}),
    )


def _values(entry: dict[str, Any] | None) -> list[str]:
    return [
        str(value) for key in ("required", "optional") for value in (entry or {}).get(key) or ()
    ]
