"""A round, and a backtest, from a clone of a hub. The hub and its counts are made up."""

import json
from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import bayes_seir as bs
from bayes_seir.cli.main import app
from bayes_seir.errors import InputError
from bayes_seir.evaluation.forecasting.hub import read_task
from bayes_seir.evaluation.forecasting.weekly import LEVELS
from bayes_seir.runs.forecast_plan import ForecastPlan
from bayes_seir.runs.hubs import Submission, hub_populations, hub_rivals, with_hub
from bayes_seir.runs.study import ForecastStudy

TARGET = "wk inc hosp"
ENDS = [date(2023, 10, 7) + timedelta(weeks=week) for week in range(24)]
LAST = ENDS[15]
ADMISSIONS = {"01": 300 + 10 * np.arange(24), "02": 900 - 10 * np.arange(24)}
QUICK = "kind = 'adaptive'\n[sampler]\nchains = 2\ntune = 100\ndraws = 60\nretries = 0"


def write_tasks(hub, rounds=ENDS, ends=ENDS, horizons=range(-1, 4), due=(-6, -3), required=None):
    ids = {"reference_date": rounds, "target": [TARGET], "horizon": horizons}
    ids |= {"location": ["01", "02", "03"], "target_end_date": ends}
    task = {
        "task_ids": {name: {"required": None, "optional": [*own]} for name, own in ids.items()},
        "output_type": {"quantile": {"output_type_id": {"required": LEVELS.tolist()}}},
        "target_metadata": [{"target_id": TARGET}],
    }
    task["task_ids"]["target"]["required"] = required
    window = {"relative_to": "reference_date", "start": due[0], "end": due[1]}
    each = {"round_id_from_variable": True, "round_id": "reference_date", "model_tasks": [task]}
    path = hub / "hub-config" / "tasks.json"
    path.write_text(json.dumps({"rounds": [each | {"submissions_due": window}]}, default=str))
    return path


def configure(hub, name, **content):
    (hub / "hub-config" / f"{name}.json").write_text(json.dumps(content))


@pytest.fixture
def hub(tmp_path):
    hub = tmp_path / "hub"
    for folder in ("hub-config", "auxiliary-data", "target-data"):
        (hub / folder).mkdir(parents=True)
    write_tasks(hub)
    (hub / "auxiliary-data" / "locations.csv").write_text(
        "abbreviation,location,location_name,population\nNO,01,North,5e6\nSO,02,South,7000000.0\n"
    )
    rows = [
        (ENDS[known] + timedelta(4), target, code, ENDS[week], float(counts[week]) * scale, 0.5)
        for target, scale in ((TARGET, 1), ("wk inc prop", 1e-4))
        for code, counts in ADMISSIONS.items()
        for known in (11, 15)
        for week in range(known + 1)
    ]
    columns = ["as_of", "target", "location", "target_end_date", "observation", "weekly_rate"]
    pd.DataFrame(rows, columns=columns).to_parquet(hub / "target-data" / "time-series.parquet")
    return hub


def planned(hub, said=None, **options):
    say = (lambda line: None) if said is None else said.append
    study = with_hub(ForecastStudy(hub=hub, **options), say)
    return ForecastPlan(study, say, hub_populations(study))


def submit(hub, team, day, middle, codes=("01", "02"), ending="csv", ahead=0):
    """Every quantile is the same, so the WIS is the absolute error."""
    rows = pd.MultiIndex.from_product(
        [codes, range(4), LEVELS], names=["location", "horizon", "output_type_id"]
    ).to_frame(False)
    ends = [day + timedelta(7 * horizon + ahead) for horizon in rows["horizon"]]
    rows = rows.assign(reference_date=day, target_end_date=ends, target=TARGET)
    rows = rows.assign(output_type="quantile", value=middle)
    (folder := hub / "model-output" / team).mkdir(parents=True, exist_ok=True)
    getattr(rows, f"to_{ending}")(folder / f"{day}-{team}.{ending}", index=False)


@pytest.mark.parametrize("layout", ["parquet", "csv", "partitions"])
@pytest.mark.parametrize("region", ["South", "02", "SO"])
def test_a_clone_gives_one_targets_counts_with_vintages_and_populations(hub, layout, region):
    file = hub / "target-data" / "time-series.parquet"
    table = pd.read_parquet(file)
    if layout != "parquet":
        file.unlink()
    if layout == "csv":
        table.to_csv(file.with_suffix(".csv"), index=False)
    elif layout == "partitions":
        table.to_parquet(file.with_suffix(""), partition_cols=["as_of"])
    counts = bs.load(hub, region, where={"target": TARGET})
    assert (counts.region, counts.population, len(counts.vintages)) == ("South", 7_000_000, 2)
    assert counts.of("confirmed")["value"].tolist() == ADMISSIONS["02"][:16].tolist()
    assert counts.incident == counts.names == ("confirmed",)


def test_one_of_several_targets_must_be_named(hub):
    with pytest.raises(InputError, match=r"Name one target.*'wk inc prop'"):
        bs.load(hub, "North")


@pytest.mark.parametrize("value", ["observation", "oracle_value"])
def test_a_hubs_file_needs_no_options_even_while_its_counts_only_rise(hub, value):
    table = pd.read_parquet(hub / "target-data" / "time-series.parquet")
    table = table[table["target"] == TARGET].rename(columns={"observation": value})
    table.to_parquet(hub / "own.parquet", index=False)
    assert bs.load(hub / "own.parquet", "01").table.max().iloc[0] == ADMISSIONS["01"][:16].sum()
    (hub / "cut.parquet").write_bytes((hub / "own.parquet").read_bytes()[:200])
    with pytest.raises(InputError, match="damaged"):
        bs.load(hub / "cut.parquet")


def test_your_own_data_get_their_populations_from_the_hub(hub):
    own = pd.DataFrame({"date": ENDS[:16], "region": "North", "new_cases": ADMISSIONS["01"][:16]})
    own.to_csv(hub / "own.csv", index=False)
    plan = planned(hub / "hub-config" / "tasks.json", data=str(hub / "own.csv"))
    assert plan.selection.read("North").population == 5_000_000
    assert Submission.planned(plan).codes == {"North": "01"}


@pytest.mark.parametrize("due", [(-6, -3), (-6, 3), (-13, -3)])
def test_neither_a_late_deadline_nor_an_early_opening_moves_the_round(hub, due):
    task = read_task(write_tasks(hub, due=due), None, LAST)
    assert task.round_of(LAST) == ENDS[16]
    assert task.origin_of(ENDS[16]) == LAST


def test_flusights_round_when_its_deadline_was_put_off(reference_data):
    path, origin = reference_data / "hubs" / "flusight-tasks-extended.json", date(2025, 12, 20)
    assert read_task(path, "wk inc flu hosp", origin).round_of(origin) == date(2025, 12, 27)


def test_a_round_that_is_named_sets_the_origin(hub):
    plan = planned(hub, round=ENDS[13])
    assert {entry.origin for entry in plan.keys} == {ENDS[12]}
    assert Submission.planned(plan).round_date == ENDS[13]
    with pytest.raises(InputError, match=f"The nearest is {ENDS[13]}"):
        planned(hub, round=ENDS[13] + timedelta(1))


@pytest.mark.parametrize("evidence", ["calendar", "submission"])
def test_weeks_that_end_on_another_day_are_numbered_as_the_hub_shows(hub, evidence):
    wednesdays, sundays = ([day + timedelta(days) for day in ENDS] for days in (4, 1))
    path = write_tasks(hub, wednesdays, sundays, range(-1, 5), due=(-6, 0))
    with pytest.raises(InputError, match="on a Wednesday and its weeks end on a Sunday"):
        read_task(path, None, sundays[10])
    if evidence == "calendar":
        (hub / "supporting-files").mkdir()
        (hub / "supporting-files" / "forecasting_weeks.csv").write_text(
            f"reference_date,horizon,target_end_date\n{wednesdays[3]},1,{sundays[3]}\n"
        )
    else:
        submit(hub, "a-b", wednesdays[3], 1, ahead=-10)
    task = read_task(path, None, sundays[10])
    assert task.round_of(sundays[10]) == wednesdays[11]
    first = task.weeks(sundays[10], wednesdays[11])[1]
    assert (first["horizon"], first["target_end_date"]) == ("1", str(sundays[11]))
    assert task.origin_of(wednesdays[11]) == sundays[10]


def test_another_required_target_is_refused(hub):
    write_tasks(hub, required=["wk inc death"])
    with pytest.raises(InputError, match="requires the target 'wk inc death'"):
        planned(hub, target=TARGET)


def test_names_follow_the_hubs_own_rules(hub):
    models = [hub / f"a_model_with_a_long_name_{number}.toml" for number in (1, 2)]
    for model in models:
        model.write_text(QUICK)

    def names(**options):
        return Submission.planned(planned(hub, regions=["North"], **options)).names

    with pytest.raises(InputError, match="would both be a_model_with_a_l"):
        names(models=list(map(str, models)))
    with pytest.raises(InputError, match="up to 16 letters"):
        names(team="x" * 17)
    rule = {"pattern": "^[a-z0-9_+]+$", "maxLength": 30}
    configure(hub, "model-metadata-schema", properties={"team_abbr": rule, "model_abbr": rule})
    assert [*names(models=list(map(str, models)), team="x" * 17).values()] == [
        m.stem for m in models
    ]
    for team, message in (("a+b", "letters, digits and underscores"), ("Lab", "must match")):
        with pytest.raises(InputError, match=message):
            names(team=team)


def test_the_hubs_teams_are_scored_on_our_truth(hub):
    submit(hub, "Hub-baseline", ENDS[12], 100)
    submit(hub, "Lab-good", ENDS[12], 400, ending="parquet")
    submit(hub, "Lab-partial", ENDS[12], 400, codes=["01"])
    submit(hub, "Lab-late", ENDS[13], 400)
    said = []
    rivals = hub_rivals(planned(hub, said, command="backtest", origins=[ENDS[11]]))
    ours = pd.DataFrame({"location": "North", "horizon": [1, 2], "observed": [420.0, 430]}).assign(
        model_id="ours", reference_date=np.datetime64(ENDS[11], "s"), target="inc case", wis=65.0
    )
    ours = ours.assign(baseline_wis=1.0, coverage_50=1.0, coverage_95=1.0)
    table = rivals.beside(ours, TARGET, said.append).query("horizon == 'all'").set_index("model_id")
    assert table["wis"].to_dict() == pytest.approx(
        {"Hub-baseline": 325, "Lab-good": 25, "ours": 65}
    )
    assert table.loc["ours", "relative_wis"] == pytest.approx(0.2)
    assert any("too many of the weeks: Lab-partial." in line for line in said)


def test_a_backtests_truth_is_the_oracle_output(hub):
    rows = [
        (TARGET, "01", day, horizon, kind, value)
        for day in ENDS
        for horizon in range(4)
        for kind, value in (("quantile", 777), ("pmf", 1))
    ]
    columns = ["target", "location", "target_end_date", "horizon", "output_type", "oracle_value"]
    pd.DataFrame(rows, columns=columns).to_csv(hub / "target-data/oracle-output.csv", index=False)
    plan = planned(hub, command="backtest", origins=[ENDS[11]], regions=["North"])
    assert plan.truth("North").of("confirmed")["value"].tolist() == [777] * len(ENDS)


def test_a_backtest_notes_a_vintage_from_long_after_its_origin(hub):
    plan = planned(hub, command="backtest", origins=[ENDS[11], ENDS[12]], regions=["North"])
    notes = {entry.origin: " ".join(lines) for entry, lines in plan.notes.items()}
    assert "25 days later" in notes[ENDS[12]] and "days later" not in notes[ENDS[11]]


@pytest.mark.slow
def test_one_command_makes_a_round_and_one_a_backtest(hub, tmp_path):
    (model := tmp_path / "quick.toml").write_text(QUICK)
    configure(hub, "admin", file_format=["parquet"])
    configure(hub, "model-metadata-schema", required=["team_abbr", "license"])
    submit(hub, "Hub-baseline", ENDS[12], 100)

    def run(command, *words):
        common = ["--hub", hub, "--model", model, "--jobs", 1, "--out", tmp_path / command]
        result = CliRunner().invoke(app, list(map(str, [command, *common, *words])))
        assert result.exit_code == 0, result.output
        return result.output

    assert "2 of 3 locations. It lacks 03." in run("forecast", "--team", "Lab")
    out = tmp_path / "forecast"
    rows = pd.read_parquet(out / "model-output" / "Lab-quick" / f"{ENDS[16]}-Lab-quick.parquet")
    assert len(rows) == 2 * 4 * len(LEVELS)
    first = rows.query("location == '01' and horizon == 0 and output_type_id == 0.5").iloc[0]
    assert (first["target_end_date"], first["value"]) == (ENDS[16], pytest.approx(460, rel=0.1))
    metadata = (out / "model-metadata" / "Lab-quick.yml").read_text().splitlines()
    assert metadata[1:] == ['team_abbr: "Lab"', 'license: "TO FILL IN"']

    run("backtest", "--origins", ENDS[11], "--region", "01")
    against = bs.open_run(tmp_path / "backtest").table("against").query("horizon == 'all'")
    assert against.set_index("model_id").loc["Hub-baseline", "wis"] == pytest.approx(335)
