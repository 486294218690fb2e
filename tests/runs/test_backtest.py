"""Fair backtests: the same days for all, own boxes, calibration, vintages, and stored runs."""

import json
import shutil
from dataclasses import replace
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import bayes_seir as bs
from bayes_seir.cli.main import app
from bayes_seir.evaluation.forecasting.origin import as_known, setup_at
from bayes_seir.runs.conformity import model_hashes, read_conformity
from bayes_seir.runs.forecasts import run_forecasts
from bayes_seir.runs.study import ForecastStudy
from bayes_seir.study.forecasters import load_forecasters

FIRST_RELEASE = Path(__file__).parents[1] / "fixtures" / "outlook-format-1"
ORIGINS = ("2021-01-30", "2021-02-06", "2021-02-13")


def run(*arguments):
    return CliRunner().invoke(app, [*map(str, arguments)], catch_exceptions=False)


def made_up(regions=10):
    """Noisy waves, in a long table from 2021-01-01."""
    rng, dates = np.random.default_rng(0), pd.date_range("2021-01-01", periods=72)
    tables = []
    for k in range(regions):
        cases = rng.poisson(2000 * np.exp(np.cumsum(rng.normal(0, 0.02, len(dates)))))
        totals = {"confirmed": 30_000 + cases.cumsum()}
        totals |= {"deaths": rng.poisson(cases / 50).cumsum(), "recovered": cases.cumsum() * 4 // 5}
        tables.append(
            pd.DataFrame({"date": dates, "region": f"={k}", "population": 10**8} | totals)
        )
    return pd.concat(tables, ignore_index=True)


def vintages(table):
    """Published two days after each origin and at the end, with the newest week a fifth short."""
    parts = []
    for last in pd.to_datetime([*ORIGINS, table["date"].max()]):
        known = table[table["date"] <= last].astype({"confirmed": float})
        new = known.groupby("region")["confirmed"].diff().where((last - known["date"]).dt.days < 7)
        known["confirmed"] -= (new.fillna(0) // 5).groupby(known["region"]).cumsum()
        parts.append(known.assign(as_of=last + pd.Timedelta(days=2)))
    return pd.concat(parts, ignore_index=True)


def backtest(folder, table, **options):
    folder.mkdir(exist_ok=True)
    table.to_csv(folder / "in.csv", index=False)
    usual = {"models": ["published"], "origins": ORIGINS, "train": 21, "calibrate": True, "jobs": 1}
    data = str(folder / "in.csv")
    return run_forecasts(
        ForecastStudy(command="backtest", data=data, out=folder / "out", **usual | options)
    )


@pytest.fixture(scope="module")
def calibrated(tmp_path_factory):
    return backtest(tmp_path_factory.mktemp("calibrated"), vintages(made_up()))


def test_calibration_starts_at_twenty_finished_weeks(calibrated):
    learned = calibrated.table("calibration").query("target == 'inc case'")
    weeks = learned.pivot(index="reference_date", columns="horizon", values="weeks")
    assert weeks.to_numpy().tolist() == [[0, 0, 0, 0], [10, 0, 0, 0], [20, 10, 0, 0]]
    rows = calibrated.table("forecasts").query("model_id == 'published-calibrated'")
    assert set(zip(rows["reference_date"].astype(str), rows["horizon"], strict=True)) == {
        (ORIGINS[2], 1)
    }
    assert rows["location"].nunique() == 10


def test_calibrated_bounds_are_the_enclosure_of_their_own_box(calibrated):
    delta = calibrated.table("calibration").dropna().query("target == 'inc case'")["value"].item()
    counts = as_known(bs.load(calibrated.settings["data"], "=3"), date.fromisoformat(ORIGINS[2]))
    lower, upper = bs.forecast(counts, "published", ORIGINS[2], train=21, delta=delta).table[
        "value"
    ][:2]
    rows = calibrated.table("forecasts").query(
        "model_id == 'published-calibrated' and location == '=3'"
    )
    assert rows["value"][:2].tolist() == [np.floor(lower), np.ceil(upper)]


def test_later_days_and_later_vintages_change_nothing_that_was_issued(calibrated, tmp_path):
    table = vintages(made_up())
    # The last vintage rewrites every day, those before the origins too.
    table.loc[table["as_of"] == table["as_of"].max(), ["confirmed", "deaths"]] *= 3
    shutil.copytree(calibrated.directory, tmp_path / "out")
    again = backtest(tmp_path, table)
    for name in ("forecasts", "calibration"):
        pd.testing.assert_frame_equal(again.table(name), calibrated.table(name))
    before, after = calibrated.table("scores"), again.table("scores")
    assert after["observed"].tolist() == (3 * before["observed"]).tolist()
    assert again.summary()["as_of"][:3].astype(str).tolist() == [
        "2021-02-01",
        "2021-02-08",
        "2021-02-15",
    ]


@pytest.mark.slow
def test_without_vintages_the_days_after_an_origin_do_not_reach_its_calibration(tmp_path):
    table = made_up()
    issued = backtest(tmp_path, table).table("forecasts")
    table.loc[table["date"] > ORIGINS[2], ["confirmed", "deaths"]] *= 3
    pd.testing.assert_frame_equal(backtest(tmp_path, table).table("forecasts"), issued)
    assert "published-calibrated" in set(issued["model_id"])


def test_a_fit_sees_its_own_vintage_and_the_earlier_ones(calibrated):
    counts, origin = bs.load(calibrated.settings["data"], "=0"), date(2021, 2, 3)
    seen = setup_at(as_known(counts, origin), origin, None, {}).counts
    assert list(seen.vintages) == [date(2021, 2, 1), date(2021, 2, 8)]
    assert [str(each.dates[-1].date()) for each in seen.vintages.values()] == [
        ORIGINS[0],
        "2021-02-03",
    ]
    assert seen.table["confirmed"].iloc[-1] < counts.table["confirmed"]["2021-02-03"]


def test_the_truth_may_come_from_another_file_but_the_baseline_never_does(tmp_path):
    final = made_up(1)
    final.assign(confirmed=2 * final["confirmed"]).to_csv(tmp_path / "final.csv", index=False)
    options = {"origins": ORIGINS[:1], "calibrate": False, "truth": tmp_path / "final.csv"}
    week = backtest(tmp_path, vintages(final), **options).table("scores").iloc[0]
    totals = final.set_index("date")["confirmed"]
    assert week["observed"] == 2 * (totals[ORIGINS[1]] - totals[ORIGINS[0]])
    # A baseline that had seen the doubled counts would be near them.
    assert week["baseline_wis"] > week["observed"] / 3


def test_a_forecast_applies_what_a_backtest_learned(calibrated, tmp_path):
    command = ["forecast", "--data", calibrated.settings["data"], "--region", "=0"]
    command += ["--calibrate", calibrated.directory, "--out", tmp_path]
    assert "published-calibrated" in run(*command).stdout
    stored = bs.open_run(tmp_path)
    needed = calibrated.table("scores").groupby(["target", "horizon"])["needed"].max()
    assert stored.table("calibration")["value"].tolist() == needed.tolist()
    assert stored.settings["train"] == 21
    assert "What is proven" in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert len(list((tmp_path / "figures").glob("forecast*.png"))) == 1

    assert "There is no published-calibrated" in run(*command, "--end", ORIGINS[1]).stderr
    for more, message in (
        ("--train=14", "made with --train 21"),
        ("--model=tight", "no scores of"),
    ):
        with pytest.raises(bs.InputError, match=message):
            run(*command, more)
    with pytest.raises(bs.InputError, match="learned nothing"):
        run("forecast", "--calibrate", FIRST_RELEASE / "backtest", "--out", tmp_path)


def test_what_one_model_learned_is_not_applied_to_another_of_its_name(calibrated, tmp_path):
    model = tmp_path / "mine.toml"
    model.write_text('kind = "seird"')
    folder = shutil.copytree(calibrated.directory, tmp_path / "past")
    scores = (folder / "scores.csv").read_text().replace("published", "mine")
    (folder / "scores.csv").write_text(scores)
    hashes = {"model_hashes": model_hashes(load_forecasters([model]))}
    (folder / "run.json").write_text(json.dumps(calibrated.manifest | hashes))
    study = ForecastStudy(calibration_run=folder, models=[str(model)])

    model.write_text('kind = "seird"\nsampler.draws = 3000')
    assert set(read_conformity(study, print)[1]["model_id"]) == {"mine"}
    model.write_text('kind = "seird"\npriors.mu = { distribution = "exponential", rate = 9 }')
    with pytest.raises(bs.InputError, match="another model called mine"):
        read_conformity(study, print)


@pytest.mark.slow
def test_the_report_gives_the_answer_and_calibration_is_derived_again(calibrated, tmp_path):
    shutil.copytree(calibrated.directory.parent, tmp_path, dirs_exist_ok=True)
    (tmp_path / "out" / "calibration.csv").unlink()
    (tmp_path / "study.toml").write_text(
        'data = "in.csv"\nmodels = ["published", "own-box"]\norigins = "2021-01-30:2021-02-13:7"\n'
        'train = 21\nout = "out"\ncalibrate = true'
    )
    assert run("backtest", tmp_path / "study.toml").stderr.count("kept from") == 30
    learned = bs.open_run(tmp_path / "out").table("calibration").query("model_id == 'published'")
    pd.testing.assert_frame_equal(learned, calibrated.table("calibration"))
    page = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert "Calibrated to 95%, published is" in page and "as wide as seird-own-box" in page


def test_a_lone_forecaster_is_not_asked_which_is_narrower(tmp_path):
    command = ["backtest", "--region", "Italy", "--origins", "2020-04-18", "--model", "published"]
    run(*command, "--out", tmp_path)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "Where and when each fails" in page and "Which is narrower" not in page


def test_train_gives_the_same_days_and_no_paper_unless_asked():
    counts, origin = replace(bs.example("Italy"), region="Italy"), date(2020, 4, 18)
    short = setup_at(counts, origin, None, {}, 21)
    assert (len(short.counts), short.settings.lockdown) == (21, "none")
    assert len(setup_at(counts, origin, None, {"start": "2020-04-09"}, 21).counts) == 10
    own, paper = (setup_at(counts, origin, preset, {}).settings for preset in (None, "efimov-june"))
    assert (own.r_normal, own.restart_factor, own.alpha1) == (3, 1, 5)
    assert (paper.r_normal, paper.restart_factor, paper.alpha1) == (25, 2, 7.7)


def test_own_box_means_each_model_with_a_point_estimate():
    def names(*models):
        return [model.name for model in load_forecasters(models)]

    assert names("adaptive", "own-box") == ["adaptive", "seird-own-box"]
    assert names("own-box", "sir", "sir-own-box") == ["sir-own-box", "sir"]
    assert names("adaptive-own-box", "hospital", "own-box") == [
        *("adaptive-own-box", "hospital", "hospital-own-box")
    ]


def test_an_own_box_needs_no_recoveries_and_closes_on_the_models_own_fit():
    counts = bs.example("Italy")
    counts = replace(counts, table=counts.table.assign(recovered=np.nan))
    with pytest.raises(bs.InputError, match="no usable recovered"):
        bs.forecast(counts, "tight", "2020-04-18", train=21)
    table = bs.forecast(counts, "seird-own-box", "2020-04-18", train=21, delta=0).table
    window = {"start": "2020-03-29", "end": "2020-04-18", "lockdown": "none"}
    course = bs.fit(counts, "seird", method="map", **window).trajectory(28)
    weeks = course.loc["2020-04-18"::7, ["confirmed", "deaths"]].diff().dropna().T.to_numpy()
    np.testing.assert_allclose(table["value"], np.repeat(weeks, 2), rtol=1e-6)


@pytest.mark.parametrize("command", ["forecast", "backtest"])
def test_the_first_releases_folders_open_whole_and_report(tmp_path, command):
    folder = shutil.copytree(FIRST_RELEASE / command, tmp_path / "run")
    stored = bs.open_run(folder)
    for path in folder.glob("*.csv"):
        numbers = (
            pd.read_csv(path)
            .select_dtypes("float")
            .drop(columns=["reason", "output_type_id"], errors="ignore")
        )
        pd.testing.assert_frame_equal(stored.table(path.stem)[numbers.columns], numbers)
    assert run("report", folder).stdout.strip() == str(folder / "report.html")
    assert stored.regions[0] in (folder / "report.html").read_text(encoding="utf-8")
    sampled, bounded = json.loads(run("diagnose", folder, "--json").stdout)["fits"]
    assert sampled["r_hat_max"] == stored.summary()["r_hat_max"][0]
    assert bounded["r_hat_max"] is None
    _, line = run("diagnose", folder, "--model", sampled["model"]).stdout.splitlines()
    assert (
        f"{sampled['reference_date']} {sampled['status']} {sampled['r_hat_max']:.3f}"
        in " ".join(line.split())
    )
    with pytest.raises(bs.InputError, match="keeps no draws"):
        run("diagnose", folder, "--plots")
    assert json.loads((folder / "run.json").read_text())["settings"]["command"] == command
    (folder / "summary.csv").unlink()
    with pytest.raises(bs.InputError, match="not finished"):
        run("report", folder)
