"""`forecast` and `backtest` as users run them."""

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

from bayes_seir.cli.main import app
from bayes_seir.errors import InputError
from bayes_seir.runs import forecasts
from bayes_seir.runs.study import parse_origins
from bayes_seir.study.examples import example

ORIGIN = "2020-04-18"
HUB = "model_id,reference_date,target,horizon,target_end_date,location,output_type,output_type_id"


def run(*arguments):
    return CliRunner().invoke(app, [*map(str, arguments)], catch_exceptions=False)


def rows(region="Testland", population=6e7):
    table = example("Italy (simulated)").table.reset_index()
    return table.assign(region=region, population=population)


@pytest.fixture
def hasty(tmp_path):
    """Real sampling of `adaptive`, but too little of it to pass the diagnostics."""
    path = tmp_path / "hasty.toml"
    path.write_text("kind = 'adaptive'\n[sampler]\nchains = 2\ntune = 100\ndraws = 60\nretries = 0")
    return path


def test_nothing_after_the_origin_touches_a_forecast(tmp_path, hasty):
    table = rows()
    later = table["date"] > ORIGIN
    # A fall that would make the last days before the origin look like a typo, then an explosion.
    wrecked = table.copy()
    wrecked.loc[later, "confirmed"] = (
        table["confirmed"][~later].iloc[-3] + np.arange(later.sum()) ** 4
    )
    wrecked.loc[later, ["deaths", "recovered"]] = 0
    results = {}
    for name, frame in {"whole": table, "wrecked": wrecked, "cut": table[~later]}.items():
        frame.to_csv(tmp_path / f"{name}.csv", index=False)
        data, out = ["--data", tmp_path / f"{name}.csv"], tmp_path / name
        models = ["--model", hasty, "--model", "published"]
        assert run("backtest", *data, *models, "--origins", ORIGIN, "--out", out).exit_code == 0
        results[name] = [(out / f"{file}.csv").read_bytes() for file in ("forecasts", "rates")]
    assert results["whole"] == results["wrecked"] == results["cut"]
    whole, wrecked, cut = (pd.read_csv(tmp_path / name / "scores.csv") for name in results)
    assert whole["observed"][1] != wrecked["observed"][1]
    assert cut.empty


def test_a_backtest_marks_simulated_data_and_unconverged_fits(tmp_path, hasty):
    out = tmp_path / "out"
    result = run(
        "backtest", "--region", "Italy", "--model", hasty, "--origins", ORIGIN, "--out", out
    )
    assert "relative_wis" in result.stdout
    for name in ("summary", "scores", "rates"):
        assert set(pd.read_csv(out / f"{name}.csv")["status"]) == {"unconverged"}
    assert pd.read_csv(out / "scores_by_horizon.csv")["unconverged"].tolist() == [1] * 8
    page = (out / "report.html").read_text(encoding="utf-8")
    assert "failed their diagnostics" in page
    assert "are simulated data" in page
    assert (out / "figures" / "calibration.png").is_file()


def test_forecast_writes_the_hubs_file(tmp_path):
    result = run("forecast", "--region", "France", "--out", tmp_path)
    assert result.exit_code == 0
    table = pd.read_csv(tmp_path / "forecasts.csv", dtype={"output_type_id": str})
    assert ",".join(table.columns) == HUB + ",value"
    assert len(table) == 2 * 4 * 23
    assert table["output_type_id"][:5].tolist() == ["0.01", "0.025", "0.05", "0.1", "0.15"]
    assert set(table["reference_date"]) == {"2020-03-26"}
    assert table["target_end_date"].unique().tolist() == [f"2020-04-{d:02}" for d in (2, 9, 16, 23)]
    assert (np.diff(table["value"].to_numpy().reshape(8, 23)) >= 0).all()
    assert table["value"].min() >= 0
    assert pd.read_csv(tmp_path / "rates.csv")["reproduction_number_lower"].iloc[7] > 1
    assert f"{table['value'][11]:,}" in result.stdout
    learned = pd.read_csv(tmp_path / "summary.csv").iloc[0]
    assert learned[["peers", "memory", "reversion", "surprise"]].tolist() == [0, 0.72, 0.025, 1]
    for text in (result.stderr, (tmp_path / "report.html").read_text(encoding="utf-8")):
        assert "with nothing learned from the past, growth keeps 72% of itself" in text


def test_all_regions_end_forecast_or_skipped_and_the_run_resumes(tmp_path, monkeypatch):
    empty = rows("Nowhere").assign(confirmed=0, deaths=0, recovered=0)
    table = pd.concat([rows("=1+1"), rows("../<b>"), rows("Ship", np.nan), empty])
    table.to_csv(tmp_path / "in.csv", index=False)
    command = ["forecast", "--data", tmp_path / "in.csv", "--region", "all", "--model", "published"]
    command += ["--out", tmp_path / "out"]

    def breaking(setup, *rest, real=forecasts.forecast_setup):
        if setup.region == "=1+1":
            raise MemoryError
        return real(setup, *rest)

    with monkeypatch.context() as patch:
        patch.setattr(forecasts, "forecast_setup", breaking)
        assert run(*command).exit_code == 1
    summary = pd.read_csv(tmp_path / "out" / "summary.csv", index_col="region")
    assert summary["status"].to_dict() == {
        "'=1+1": "failed",
        "../<b>": "ok",
        "Ship": "skipped",
        "Nowhere": "skipped",
    }
    assert "population" in summary["reason"]["Ship"]

    again = run(*command)
    assert (again.exit_code, again.stderr.count("kept from")) == (0, 1)
    assert {path.name for path in tmp_path.iterdir()} == {"in.csv", "out"}
    assert run(*command, "--set", "delta=0.05").stderr.count("kept from") == 0
    table.loc[table["region"] == "=1+1", "confirmed"] += 1
    table.to_csv(tmp_path / "in.csv", index=False)
    assert run(*command, "--set", "delta=0.05").stderr.count("kept from") == 1


def test_origins_are_dates_or_ranges():
    found = parse_origins(["2020-06-01, 2020-05-02:2020-06-27:28", "2020-05-02"])
    assert [*map(str, found)] == ["2020-05-02", "2020-05-30", "2020-06-01", "2020-06-27"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["backtest", "--origins", "2020-13-01"], "takes dates"),
        (["backtest", "--origins", "2020-05-01:2020-06-01:0"], "takes dates"),
        (["backtest", "--origins", "2020-05-01:2020-04-01:7"], "run forward"),
        (["backtest", "--origins", "2019-01-01"], "before the first day"),
        (["forecast", "--model", "adaptiv"], "Did you mean 'adaptive'"),
        (["forecast", "--set", "population=10"], "below the"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(tmp_path, arguments, message):
    with pytest.raises(InputError, match=message):
        run(*arguments, "--out", tmp_path / "out")
    assert not (tmp_path / "out").exists()
