"""Every figure that docs/comparison.md and the README quote, from the files of their runs.

python -m benchmarks.comparison COUNTRIES JUNE JUNE_COMMON [--jhu FOLDER] [--pictures docs]

docs/comparison.md has the commands that make the runs. `--jhu` checks the choice of countries.
"""

import argparse
import shutil
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayes_seir.evaluation.forecasting.conformal import choose
from bayes_seir.evaluation.forecasting.equal_coverage import shared, standing, trend, width_ratios
from bayes_seir.report.comparison.evidence import Evidence, coverages
from bayes_seir.report.forecasting import verdict
from bayes_seir.runs.store import ForecastRun, Run, open_run
from bayes_seir.study.forecasters import CALIBRATED
from bayes_seir.study.selection import Selection

SCALES: dict[str, tuple[Any, Any]] = {
    "log": (np.log1p, np.expm1),
    "square root": (np.sqrt, np.square),
}


def show(title: str, table: Any) -> None:
    print(f"\n## {title}\n{table.to_string(float_format='{:.3f}'.format)}")


def chosen_by_rule(jhu: str, origin: pd.Timestamp, count: int) -> list[str]:
    selection, deaths = Selection.of(jhu, ["all"]), {}
    for name in selection.names:
        counts = selection.read(name)
        week = counts.table.diff(7).loc[origin]
        if counts.population and week["recovered"] > 0:
            deaths[name] = week["deaths"]
    return list(pd.Series(deaths).nlargest(count).index)


def stretched(scores: pd.DataFrame, scale: str) -> pd.DataFrame:
    """With each band calibrated another way: stretched about its median, on one of `SCALES`."""
    there, back = SCALES[scale]
    issued = scores[~scores["model_id"].str.endswith(CALIBRATED)].dropna(subset="median")
    issued = issued[issued["observed"] >= 0]
    lower, middle, upper, seen = (
        there(issued[name]) for name in ("lower_95", "median", "upper_95", "observed")
    )
    # A band with no width on one side is given half a count there.
    least = there(issued["median"] + 0.5) - middle
    below, above = np.maximum(middle - lower, least), np.maximum(upper - middle, least)
    issued = issued.assign(needed=np.maximum((middle - seen) / below, (seen - middle) / above))
    factor = pd.Series(np.nan, issued.index)
    for _, own in issued.groupby(["model_id", "target", "horizon"]):
        for origin, now in own.groupby("reference_date"):
            factor[now.index] = choose(own[own["target_end_date"] <= origin])[0]
    bands = issued.assign(
        model_id=issued["model_id"] + CALIBRATED,
        lower_95=back((middle - factor * below).clip(lower=0)).round(),
        upper_95=back(middle + factor * above).round(),
    )[factor.notna()]
    bands["coverage_95"] = bands["observed"].between(bands["lower_95"], bands["upper_95"])
    return pd.concat([scores[scores["median"].isna()], bands])


def countries(runs: list[ForecastRun]) -> None:
    """Each forecaster is calibrated on its own, so they may come from several runs."""
    summary, scores = (
        pd.concat([run.table(name) for run in runs], ignore_index=True)
        for name in ("summary", "scores")
    )
    for run in runs:
        print({key: run.settings[key] for key in ("models", "train", "seed", "timeout")})
    show("Forecasts", pd.crosstab(summary["model"], summary["status"]))
    show("Retried", (summary["attempts"].fillna(1) > 1).groupby(summary["model"]).sum())
    lacking = summary[summary["status"] != "ok"]
    show("Not ok", lacking.groupby(["model", "status", "region"]).size())
    rows = pd.concat([shared(own) for _, own in scores.groupby("model_id", sort=False)])
    show("Each on all of its own weeks", standing(rows).sort_values("target", kind="stable"))
    calibrated = rows[rows["model_id"].str.endswith(CALIBRATED)]
    for by in (trend(calibrated).rename("trend"), "horizon", "reference_date", "location"):
        table = calibrated.pivot_table("coverage_95", by, ["target", "model_id"], observed=True)
        show(
            "Calibrated coverage", table.rename(columns=lambda name: name.removesuffix(CALIBRATED))
        )
    ways = {"a margin on the log scale": scores}
    ways |= {f"a stretch of the {scale}": stretched(scores, scale) for scale in SCALES}
    for way, own in ways.items():
        pairs = width_ratios(own).replace(CALIBRATED, "", regex=True)
        show(f"Ratios of width, with bands widened by {way}", pairs[pairs["horizon"] == "all"])
    learned = pd.concat(verdict.next_calibration(run.table("scores")) for run in runs)
    show("Learned", learned.pivot_table(["value", "held"], ["model_id", "target"], "horizon"))


def june(run: Run) -> None:
    evidence = Evidence(run)
    print(f"\n# {run.directory}: {run.manifest['settings']['settings']}", evidence.regional_boxes)
    show("Fits", run.summary().value_counts(["model", "status"]))
    scores, columns = evidence.scores, {}
    for label, rows in (("", scores), ("weekly new ", evidence.new_scores)):
        columns |= {f"{label}{q}": coverages(own) for q, own in rows.groupby("quantity")}
        columns[f"{label}all"] = coverages(rows)
    show("Held", pd.DataFrame(columns))
    relative = scores.assign(
        relative_width=scores["width"] / scores["mean_observed"],
        relative_error=scores["absolute_error"] / scores["mean_observed"],
    )
    measures = ["relative_width", "relative_error", "width_ratio"]
    medians = relative.pivot_table(measures, ["envelope", "model"], "quantity", "median")
    show("Medians over regions", medians)

    model = evidence.leading_model
    active = scores[(scores["model"] == model) & (scores["quantity"] == "active")]
    table = active[active["envelope"] == "published"].set_index("region")
    table = table[["width_ratio", "trajectories_inside", "relation"]]
    for fit in evidence.finished:
        if fit.model == model:
            bounds = fit.record["bounds"]
            for key in ("delta_for_band", "delta_for_data"):
                table.loc[fit.region, key] = bounds[key]["active"]
            table.loc[fit.region, "box_probability"] = bounds["box_probability"]
            table.loc[fit.region, "own_box_probability"] = bounds["own_box"]["box_probability"]
    show(f"Active cases under {model}", table)
    widths = run.table("widths").query("model == @model and quantity == 'active'")
    by_day = widths[widths["horizon"].isin([7, 28, 40])]
    show(
        "Width over the band's", by_day.pivot_table("width_ratio", "envelope", "horizon", "median")
    )
    show("LOO", run.loo().pivot_table("elpd_difference", "region", "model"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("runs", nargs="+", type=Path)
    parser.add_argument("--jhu")
    parser.add_argument("--pictures", type=Path)
    arguments = parser.parse_args()
    runs = [*map(open_run, arguments.runs)]
    comparisons = [run for run in runs if isinstance(run, Run)]
    if backtests := [run for run in runs if isinstance(run, ForecastRun)]:
        countries(backtests)
    if backtests and arguments.jhu:
        settings = backtests[0].settings
        regions, first = settings["regions"], pd.Timestamp(settings["origins"][0])
        chosen = chosen_by_rule(arguments.jhu, first, len(regions))
        print("By the rule:", set(chosen) == set(regions))
    for run in comparisons:
        june(run)
    if comparisons and arguments.pictures:
        picture = comparisons[0].directory / "figures" / "regions.png"
        shutil.copyfile(picture, arguments.pictures / picture.name)


if __name__ == "__main__":
    main()
