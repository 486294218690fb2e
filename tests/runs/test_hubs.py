"""Submissions that a hub's own description allows, and other forecasters' scores beside ours."""

import json
from datetime import date

import numpy as np
import pandas as pd
import pytest

from bayes_seir.errors import InputError
from bayes_seir.evaluation.forecasting.hub import read_task
from bayes_seir.evaluation.forecasting.rivals import Rivals
from bayes_seir.evaluation.forecasting.weekly import LEVELS
from bayes_seir.runs.forecasts import run_forecasts
from bayes_seir.runs.study import ForecastStudy

FLU = "wk inc flu hosp"


@pytest.fixture
def tasks(reference_data):
    return reference_data / "hubs" / "flusight-tasks.json"


@pytest.fixture
def study(tmp_path, tasks):
    """Made-up weekly admissions up to Saturday 2024-01-06."""
    dates = pd.date_range(end="2024-01-06", periods=14, freq="7D")
    table = pd.MultiIndex.from_product([["Alabama", "Atlantis"], dates], names=["region", "date"])
    counts = np.random.default_rng(0).poisson(300, len(table))
    table.to_frame().assign(admissions=counts, population=5e6).to_csv(
        tmp_path / "in.csv", index=False
    )
    (tmp_path / "my model.toml").write_text(
        "kind = 'adaptive'\n[sampler]\nchains = 2\ntune = 100\ndraws = 60\nretries = 0"
    )
    return ForecastStudy(
        data=str(tmp_path / "in.csv"),
        regions=("Alabama",),
        models=(str(tmp_path / "my model.toml"),),
        columns={"confirmed": "admissions"},
        settings={"counts": "daily"},
        hub=tasks,
        target=FLU,
        out=tmp_path / "out",
    )


def test_a_submission_is_what_flusight_allows(study, tasks):
    said = []
    run = run_forecasts(study.model_copy(update={"regions": ("all",), "jobs": 1}), said.append)
    (path,) = (study.out / "model-output").rglob("*.csv")
    assert path.parts[-2:] == ("bayes_seir-my_model", "2024-01-13-bayes_seir-my_model.csv")
    rows = pd.read_csv(path, dtype=str)
    task = json.loads(tasks.read_text())["rounds"][0]["model_tasks"][1]
    assert list(rows) == [*task["task_ids"], "output_type", "output_type_id", "value"]
    for name, allowed in task["task_ids"].items():
        assert set(rows[name]) <= set(map(str, allowed["optional"]))
    levels = task["output_type"]["quantile"]["output_type_id"]["required"]
    assert rows["output_type_id"].tolist() == [*map(str, levels)] * 4
    assert (set(rows["location"]), set(rows["target"])) == ({"01"}, {FLU})
    weeks = rows[["horizon", "target_end_date"]].drop_duplicates().to_numpy().tolist()
    assert weeks == [
        ["0", "2024-01-13"],
        ["1", "2024-01-20"],
        ["2", "2024-01-27"],
        ["3", "2024-02-03"],
    ]
    ours = run.table("forecasts").query("location == 'Alabama'")
    assert rows["value"].astype(int).tolist() == ours["value"].tolist()
    assert any("Atlantis is left out" in line for line in said)
    assert any("includes unconverged fits" in line for line in said)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"regions": ("Atlantis",)}, "no location 'Atlantis'"),
        ({"target": "wk inc flu hosps"}, "Did you mean 'wk inc flu hosp'"),
        ({"target": None}, "Name one of the targets"),
        ({"target": "wk flu hosp rate change"}, "takes no quantiles"),
        ({"target": "peak inc flu hosp"}, "is not by"),
        ({"target": "wk inc flu prop ed visits"}, "is a proportion"),
        ({"models": ("tight",)}, "bounds have none"),
        ({"settings": {"counts": "daily", "end": "2024-01-04"}}, "end on a Saturday"),
    ],
)
def test_what_a_hub_could_not_take_is_refused_before_any_fit(study, change, message):
    with pytest.raises(InputError, match=message):
        run_forecasts(study.model_copy(update=change))
    assert not study.out.exists()


def test_the_shipped_codes_are_the_hubs(reference_data):
    from bayes_seir.shipped import DATA

    theirs = pd.read_csv(reference_data / "hubs" / "flu-locations.csv", dtype=str)[1:]
    ours = pd.read_csv(DATA / "us-states.csv", dtype=str)
    assert len(ours.merge(theirs)) == len(theirs)


def test_a_hub_whose_rounds_are_dated_by_the_last_data_keeps_our_horizons(tmp_path):
    ids = {"origin_date": ["2024-01-06", "2024-01-13"], "horizon": [1, 2], "location": ["DE"]}
    task = {
        "task_ids": {name: {"required": None, "optional": values} for name, values in ids.items()},
        "output_type": {"quantile": {"output_type_id": {"required": [0.25, 0.5, 0.75]}}},
        "target_metadata": [{"target_id": "inc hosp"}],
    }
    due = {"relative_to": "origin_date", "start": 1, "end": 4}
    each = {"round_id_from_variable": True, "round_id": "origin_date", "submissions_due": due}
    path, origin = tmp_path / "tasks.json", date(2024, 1, 6)
    path.write_text(json.dumps({"rounds": [each | {"model_tasks": [task]}]}))
    found = read_task(path, None, origin)
    ours = pd.MultiIndex.from_product(
        [range(1, 5), LEVELS.astype(str)], names=["horizon", "output_type_id"]
    )
    ours = ours.to_frame(False).assign(reference_date=pd.Timestamp(origin), location="Germany")
    rows = found.rows(
        ours.assign(output_type="quantile", value=range(92)),
        {"Germany": "DE"},
        found.round_of(origin),
    )
    assert rows.iloc[-1].tolist() == ["2024-01-06", "2", "DE", "quantile", "0.75", 39]
    assert len(rows) == 6
    with pytest.raises(InputError, match="no round for a forecast from 2024-06-01"):
        read_task(path, None, date(2024, 6, 1))
    path.write_text("[]")
    with pytest.raises(InputError, match="not a hub's"):
        read_task(path, None, origin)


def test_rivals_are_scored_on_the_rows_that_all_share_against_their_baseline(tmp_path):
    ours = pd.DataFrame({"location": [*"aab"], "horizon": [1, 2, 1], "wis": [1.0, 99, 8]}).assign(
        model_id="ours",
        reference_date=np.datetime64("2024-01-06", "s"),
        target="inc case",
        observed=10.0,
        baseline_wis=16.0,
        coverage_50=0.0,
        coverage_95=1.0,
    )
    rows = ["hub-baseline,a,1,4", "hub-baseline,a,2,4", "hub-baseline,b,1,8", "team,a,1,8"]
    rows += ["team,b,1,16", "elsewhere,c,1,1"]
    path, said = tmp_path / "scores.csv", []

    def beside(rows):
        lines = (f"{row},2024-01-06,{FLU},11" for row in rows)
        path.write_text("\n".join(["model,location_name,horizon,wis,origin,target,truth", *lines]))
        table = Rivals.read(path).beside(ours, None, said.append)
        return table[table["horizon"] == "all"].set_index("model_id")

    table = beside(rows)
    assert table["relative_wis"].to_dict() == pytest.approx(
        {"ours": 0.5, "hub-baseline": 1, "team": 2}
    )
    assert table[["forecasts", "available"]].loc["ours"].tolist() == [2, 3]
    assert "is taken to be our 'inc case'" in said[0] and "another truth in 3" in said[1]
    assert beside(rows[3:])["relative_wis"]["team"] == pytest.approx(0.5**0.5)
    with pytest.raises(InputError, match="none of this run's regions"):
        Rivals.read(path).check({("a", date(2024, 1, 13))}, None)
    for bad, message in (
        (rows[5:], "shares no"),
        (rows * 2, "line 8"),
        (["team,a,1,x"], "'x' for wis"),
    ):
        with pytest.raises(InputError, match=message):
            beside(bad)
