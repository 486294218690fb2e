"""Other forecasters' scores beside ours, on the weeks that all of them forecast."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd

from bayes_seir.errors import InputError
from bayes_seir.evaluation.forecasting.hub import Hub, Task
from bayes_seir.evaluation.forecasting.scores import (
    central,
    covered,
    relative,
    weighted_interval_score,
)
from bayes_seir.evaluation.forecasting.weekly import LEVELS, our_target
from bayes_seir.series.hubverse import read_frame

OWN_BASELINE = "flat baseline"

_WEEK = ["location", "reference_date", "target", "horizon"]
_SYNONYMS = {
    "model_id": ("model",),
    "location": ("location_name", "region"),
    "reference_date": ("origin",),
    "observed": ("truth",),
    "coverage_50": ("covered_50",),
    "coverage_95": ("covered_95",),
}
_REQUIRED = ["model_id", *_WEEK, "wis"]
_MEANS = ["wis", "coverage_50", "coverage_95"]
_QUANTILES = list(LEVELS.astype(str))
_SHARED = 0.8
"""A hub's team is left out if, with it, fewer of the weeks than this would be common to all."""


@dataclass(frozen=True, eq=False)
class Rivals:
    """A file's rows, under the names that `scores.csv` has; or a hub's, with their quantiles."""

    path: Path
    scores: pd.DataFrame

    @classmethod
    def read(cls, path: Path) -> Rivals:
        try:
            table = pd.read_csv(path, dtype=str, keep_default_na=False, na_values=[""])
        except (OSError, ValueError, EOFError) as error:
            raise InputError(f"Cannot read {path} as CSV: {error}.") from None
        for name, others in _SYNONYMS.items():
            if found := next((other for other in others if other in table), None):
                table[name] = table[found]
        if missing := [name for name in _REQUIRED if name not in table]:
            wanted = (" or ".join([name, *_SYNONYMS.get(name, ())]) for name in missing)
            raise InputError(f"{path} needs a column {'; and '.join(wanted)}.")
        table = table.reindex(columns=list(dict.fromkeys([*_REQUIRED, *_MEANS, "observed"])))
        for column in ("reference_date", "horizon", "observed", *_MEANS):
            table[column] = _parsed(table[column], path)
        table = table.dropna(subset=_REQUIRED)
        if len(twice := table[table.duplicated(["model_id", *_WEEK])]):
            raise InputError(f"{path}: line {twice.index[0] + 2} scores the same forecast again.")
        return cls(path, table)

    @classmethod
    def in_hub(
        cls,
        hub: Hub,
        tasks: Mapping[date, Task],
        codes: Mapping[str, str],
        target: str,
        say: Callable[[str], None],
    ) -> Rivals | None:
        """The teams' forecasts from the origins of `tasks`, for our regions, named `target`."""
        parts = []
        for origin, task in tasks.items():
            for file in hub.submissions(task.round_of(origin)):
                try:
                    parts.append(_submitted(file, task, origin, codes).assign(target=target))
                except InputError as error:
                    say(f"{error} It is left out.")
        if not sum(map(len, parts)):
            say(f"{hub.folder / hub.output} has no forecasts for these origins to compare with.")
            return None
        rows = pd.concat(parts).drop_duplicates(["model_id", *_WEEK])
        weeks = {
            str(model): set(own[_WEEK].itertuples(index=False))
            for model, own in rows.groupby("model_id")
        }
        fullest = sorted(weeks, key=lambda model: (not _is_baseline(model), -len(weeks[model])))
        shared, kept = weeks[fullest[0]], []
        for model in fullest:
            if len(shared & weeks[model]) >= _SHARED * len(weeks[fullest[0]]):
                shared = shared & weeks[model]
                kept.append(model)
        if left := sorted(weeks.keys() - kept):
            say(f"Left out, as they skip too many of the weeks: {', '.join(left)}.")
        return cls(hub.folder / hub.output, rows[rows["model_id"].isin(kept)])

    def check(self, origins: Collection[tuple[str, date | None]], target: str | None) -> None:
        """Refuse a file that has none of these regions and origins, or not that target."""
        names = list(self.scores["target"].unique())
        if target is not None and target not in names:
            raise InputError(f"{self.path} has no target {target!r}. It has {', '.join(names)}.")
        theirs = zip(self.scores["location"], self.scores["reference_date"].dt.date, strict=True)
        if set(theirs).isdisjoint(origins):
            raise InputError(
                f"{self.path} scores none of this run's regions at any of its origins. Regions "
                "are matched by name, and an origin is the last day with data."
            )

    def beside(
        self, ours: pd.DataFrame, target: str | None, say: Callable[[str], None]
    ) -> pd.DataFrame:
        """`against.csv`: each forecaster with a WIS, by target, over all horizons and by each.

        Relative WIS is against the file's baseline if it has exactly one, and else against ours.
        """
        ours = ours.dropna(subset="wis")
        theirs = self._matched(set(ours["target"]), target, say)
        theirs = theirs.merge(
            ours[[*_WEEK, "observed"]].drop_duplicates(_WEEK), on=_WEEK, suffixes=("", "_ours")
        )
        if theirs.empty:
            raise InputError(
                f"{self.path} shares no location, origin, target and horizon with the quantile "
                "forecasts of this run. An origin is the last day with data, and horizon 1 is next."
            )
        if _QUANTILES[0] in theirs:
            theirs = _scored(theirs)
        differing = theirs[(theirs["observed"] - theirs["observed_ours"]).abs() > 0.5]
        if weeks := len(differing.drop_duplicates(_WEEK)):
            say(f"{self.path} has another truth in {weeks} of the weeks. --truth FILE sets ours.")
        clash = theirs["model_id"].isin(ours["model_id"])
        theirs.loc[clash, "model_id"] += f" ({self.path.name})"
        baselines = [name for name in theirs["model_id"].unique() if "baseline" in name.casefold()]
        baselines = [name for name in baselines if _is_baseline(name)] or baselines
        if len(baselines) != 1:
            flat = ours.dropna(subset="baseline_wis").drop_duplicates(_WEEK)
            flat = flat[_WEEK].assign(model_id=OWN_BASELINE, wis=flat["baseline_wis"])
            theirs, baselines = pd.concat([theirs, flat]), [OWN_BASELINE]
        rows = pd.concat([ours[["model_id", *_WEEK, *_MEANS]], theirs], ignore_index=True)
        return self._pooled(rows[rows["target"].isin(theirs["target"])], baselines[0])

    def _matched(
        self, ours: Collection[str], chosen: str | None, say: Callable[[str], None]
    ) -> pd.DataFrame:
        """The rows of the targets that stand for one of ours, under our names."""
        names = list(self.scores["target"].unique())
        wanted = (
            [chosen]
            if chosen and chosen in names
            else [name for name in names if name in ours] or names
        )
        meant = {name: found for name in wanted if (found := our_target(name, ours))}
        if len(set(meant.values())) < len(meant):
            raise InputError(f"Choose one of {', '.join(meant)} in {self.path} with --target.")
        for name, found in meant.items():
            if name != found:
                say(f"{name!r} in {self.path} is taken to be our {found!r}.")
        return self.scores.assign(target=self.scores["target"].map(meant)).dropna(subset="target")

    def _pooled(self, rows: pd.DataFrame, baseline: str) -> pd.DataFrame:
        available = rows.groupby(["model_id", "target"]).size()
        everyone = rows.groupby("target")["model_id"].transform("nunique")
        rows = rows[rows.groupby(_WEEK)["model_id"].transform("size") == everyone]
        if rows.empty:
            fewest = available.idxmin()[0]
            raise InputError(
                f"No week is forecast by all the forecasters of this run and of {self.path}. "
                f"{fewest} has the fewest; leave some out."
            )
        base = rows.loc[rows["model_id"] == baseline, [*_WEEK, "wis"]]
        rows = rows.merge(base.rename(columns={"wis": "baseline_wis"}), "left", _WEEK)
        horizons = rows["horizon"].astype(int).astype(str)
        rows = pd.concat([rows.assign(horizon="all"), rows.assign(horizon=horizons)])
        keys = ["model_id", "target", "horizon"]
        table = rows.groupby(keys)[_MEANS].mean()
        table.insert(0, "relative_wis", relative(rows, keys, "wis"))
        table.insert(0, "forecasts", rows.groupby(keys).size())
        table = table.reset_index().assign(baseline=baseline)
        table = table.join(available.rename("available"), ["model_id", "target"])
        return table.sort_values(["target", "horizon", "relative_wis"], ignore_index=True)


def _is_baseline(model: str) -> bool:
    """Hubs call theirs TEAM-baseline, and may have variants of it with longer names."""
    return model.casefold().endswith("baseline")


def _submitted(file: Path, task: Task, origin: date, codes: Mapping[str, str]) -> pd.DataFrame:
    """A row for each week of a team's file that has all the quantiles, in our terms."""
    rows = read_frame(file)
    if missing := {"horizon", "location", "output_type", "output_type_id", "value"} - {*rows}:
        raise InputError(f"{file} has no column {min(missing)}.")
    rows = rows[
        (rows["output_type"] == "quantile") & (rows.get("target", task.target) == task.target)
    ]
    numbers = rows[["horizon", "output_type_id", "value"]].apply(pd.to_numeric, errors="coerce")
    weeks = task.weeks(origin, task.round_of(origin))
    numbers = numbers.assign(
        horizon=numbers["horizon"].map({int(ids["horizon"]): ours for ours, ids in weeks.items()}),
        output_type_id=numbers["output_type_id"].astype(float).round(3).astype(str),
        location=rows["location"].map({code: region for region, code in codes.items()}),
    )
    wide = numbers.groupby(["location", "horizon", "output_type_id"])["value"].first().unstack()
    table = wide.reindex(columns=_QUANTILES).dropna().reset_index()
    day = np.datetime64(origin, "s")
    return table.assign(model_id=file.parent.name, reference_date=day).astype({"horizon": int})


def _scored(rows: pd.DataFrame) -> pd.DataFrame:
    """Quantiles, against the same truth as ours."""
    quantiles, observed = rows[_QUANTILES].to_numpy(float), rows["observed"].to_numpy()
    held = {f"coverage_{c}": covered(*central(quantiles, c), observed) for c in (50, 95)}
    wis = weighted_interval_score(quantiles, observed)
    return rows.drop(columns=_QUANTILES).assign(wis=wis, observed_ours=observed, **held)


def _parsed(cells: pd.Series, path: Path) -> pd.Series:
    """Dates or numbers, with true and false as 1 and 0. Any other cell is refused."""
    cells = cells.astype(object).replace({"NA": np.nan})
    if cells.name == "reference_date":
        values = pd.to_datetime(cells, format="%Y-%m-%d", errors="coerce").astype("datetime64[s]")
    else:
        flags = cells.astype(str).str.lower().map({"true": 1.0, "false": 0.0})
        values = pd.to_numeric(cells, errors="coerce").astype(float).fillna(flags)
    if len(bad := cells[values.isna() & cells.notna()]):
        raise InputError(f"{path}: line {bad.index[0] + 2} has {bad.iloc[0]!r} for {cells.name}.")
    return values
