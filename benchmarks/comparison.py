"""Every figure that docs/comparison.md and the README quote, from the files of three runs.

python -m benchmarks.comparison COUNTRIES JUNE JUNE_COMMON [--jhu FOLDER] [--pictures docs]

docs/comparison.md has the commands that make the runs. `--jhu` checks the choice of countries.
"""

import argparse
import shutil
from pathlib import Path
from typing import Any

import pandas as pd

from bayes_seir.evaluation.forecasting.equal_coverage import shared, standing, trend
from bayes_seir.report.comparison.evidence import Evidence, coverages
from bayes_seir.report.forecasting import verdict
from bayes_seir.runs.store import ForecastRun, Run, open_run
from bayes_seir.study.forecasters import CALIBRATED
from bayes_seir.study.selection import Selection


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


def countries(run: ForecastRun) -> None:
    summary, scores = run.summary(), run.table("scores")
    print({key: run.settings[key] for key in ("models", "train", "preset", "settings", "seed")})
    show("Forecasts", pd.crosstab(summary["model"], summary["status"]))
    skipped = summary[summary["status"].isin(["skipped", "failed"])]
    show("Not made", skipped.groupby(["model", "region"]).size())
    held = scores.pivot_table("coverage_95", "model_id", "target", ["mean", "size"], sort=False)
    show("Coverage, each on all of its own weeks", held)
    rows = shared(scores)
    show("Shared", rows[["location", "reference_date"]].nunique())
    show("On the weeks that all have", standing(rows).sort_values("target", kind="stable"))
    calibrated = rows[rows["model_id"].str.endswith(CALIBRATED)]
    for by in (trend(calibrated).rename("trend"), "horizon", "reference_date", "location"):
        table = calibrated.pivot_table("coverage_95", by, ["target", "model_id"], observed=True)
        show(
            "Calibrated coverage", table.rename(columns=lambda name: name.removesuffix(CALIBRATED))
        )
    show(
        "Weeks by trend", pd.crosstab(trend(calibrated), calibrated["target"], normalize="columns")
    )
    pairs = run.table("equal_coverage")
    show("Ratios of width", pairs[pairs["horizon"] == "all"].drop(columns="horizon"))
    ratios = pairs.pivot_table("width_ratio", ["target", "model_id", "against"], "horizon")
    show("By horizon", ratios)
    curves = run.table("coverage_by_width")
    enough = curves[curves["coverage"] >= 0.95].drop_duplicates(["model_id", "target"])
    show("The one setting that holds 95%, with hindsight", enough)
    learned = verdict.next_calibration(scores)
    show("Learned", learned.pivot_table(["value", "held"], ["model_id", "target"], "horizon"))
    needed = scores.dropna(subset="needed").groupby(["target", "model_id", "reference_date"])
    show("The setting that each origin needed", needed["needed"].quantile(0.95).unstack())
    show("Relative scores", run.table("scores_overall"))
    print(*verdict.answers(rows, pairs), *verdict.shortfalls(run.table("calibration")), sep="\n")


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
    pictures: dict[str, Path] = {}
    for run in map(open_run, arguments.runs):
        if isinstance(run, Run):
            june(run)
            pictures.setdefault("regions.png", run.directory / "figures" / "regions.png")
            continue
        countries(run)
        pictures["coverage.png"] = run.directory / "figures" / "coverage.png"
        if arguments.jhu:
            regions, first = run.settings["regions"], pd.Timestamp(run.settings["origins"][0])
            print(
                "By the rule:",
                set(chosen_by_rule(arguments.jhu, first, len(regions))) == set(regions),
            )
    for name, path in pictures.items() if arguments.pictures else ():
        shutil.copyfile(path, arguments.pictures / name)


if __name__ == "__main__":
    main()
