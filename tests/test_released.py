"""What earlier releases offered, and what they stored, goes on working."""

import dataclasses
import inspect
import json
import pkgutil
import shutil
import tarfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import typer
from typer.testing import CliRunner

import bayes_seir as bs
from bayes_seir.cli.main import app
from bayes_seir.runs.conformity import read_conformity
from bayes_seir.runs.study import ForecastStudy

STORED = Path(__file__).parent / "fixtures" / "second-release"
SOURCE = "data region preset start end column where set seed"
MANY = f"{SOURCE} model pool out jobs scheduler timeout"
FLAGS = {
    "compare": f"{MANY} holdout",
    "report": "",
    "diagnose": "region model plots json",
    "data": SOURCE,
    "model": "diagram data region column where set",
    "bounds": f"{SOURCE} holdout model method origin days interval reported certificate",
    "identify": f"{SOURCE} holdout model split table alpha contacts days out json",
    "fit": f"{SOURCE} holdout model method lambda mapping phase effort out json",
    "simulate": f"{SOURCE} holdout model parameter days origin observed",
    "forecast": f"{MANY} holdout train calibrate hub target locations team",
    "backtest": f"{MANY} origins train calibrate truth against target",
    "scenario": f"{SOURCE} holdout model schedule capacity days immediate out",
    "reproduce": "data out",
}
ARGUMENTS = {
    "load": "source region population columns",
    "example": "region",
    "fit": "counts model method pool",
    "compare": "fit",
    "identify": "counts model preset",
    "simulate": "model parameters initial days observed",
    "guaranteed_bounds": "counts model days method origin intervals preset",
    "forecast": "counts model origin seed train",
    "scenarios": "fit schedules days capacity immediate",
    "open_run": "directory",
}
NAMES = {
    "bayes_seir": "Comparison Counts Fit InputError",
    "bayes_seir:Counts": "table active region population simulated notes between",
    "bayes_seir:Fit": "status diagnostics summary trace idata model to_dict",
    "bayes_seir:Comparison": "summary plot envelopes new_counts widths details",
    "bayes_seir.bounds.analysis": "smallest_delta width_shares",
    "bayes_seir.bounds.draws": "posterior_box box_probability unopened",
    "bayes_seir.bounds.enclose": "enclose_reports enclose_rises",
    "bayes_seir.classical.delays": "step_delay crossing_delays",
    "bayes_seir.classical.forward": "simulate",
    "bayes_seir.classical.least_squares": "identify",
    "bayes_seir.classical.least_squares:Identification": "rates states windows",
    "bayes_seir.classical.optimise": "point_fit",
    "bayes_seir.classical.projection": "identify_split scenario_grid peak",
    "bayes_seir.classical.published_mapping": "daily_rates",
    "bayes_seir.progress": "working",
    # What the public functions return. These classes may move, but not lose an attribute.
    "bayes_seir.classical.point:PointFit": "parameters summary states trajectory statistics",
    "bayes_seir.evaluation.forecasting.forecast:Forecast": "status table rates nowcast",
    "bayes_seir.evaluation.scenarios.study:Scenarios": "summary search",
    "bayes_seir.posterior.pooling.fit:PooledFit": "status diagnostics summary pooled differences "
    "fits left_out trace idata model",
}


def test_every_flag_is_still_taken():
    commands = typer.main.get_command(app).commands
    for name, flags in FLAGS.items():
        taken = {flag for option in commands[name].params for flag in option.opts}
        assert {f"--{flag}" for flag in flags.split()} <= taken, name


def test_every_documented_name_and_argument_is_still_there():
    for name, arguments in ARGUMENTS.items():
        assert set(arguments.split()) <= set(inspect.signature(getattr(bs, name)).parameters), name
    for place, names in NAMES.items():
        owner = pkgutil.resolve_name(place)
        fields = dataclasses.fields(owner) if dataclasses.is_dataclass(owner) else ()
        assert set(names.split()) <= {*dir(owner), *(field.name for field in fields)}, place


def unpacked(name, folder):
    with tarfile.open(STORED / f"{name}.tar.xz") as archive:
        archive.extractall(folder, filter="data")
    return folder / name


@pytest.mark.parametrize("name", ["declared", "pooled", "fit", "backtest", "scenario"])
def test_a_stored_run_opens_whole(name, tmp_path):
    run = bs.open_run(folder := unpacked(name, tmp_path))
    assert set(run.summary()["status"]) <= {"ok", "unconverged"}
    for path in (path for path in folder.glob("*.csv") if path.stat().st_size):
        written, read = pd.read_csv(path), run.table(path.stem)
        assert len(read) == len(written) and set(written) <= set(read), path.name
        for column in written.select_dtypes("number").dropna(axis=1, how="all"):
            np.testing.assert_allclose(read[column].astype(float), written[column], atol=1e-9)
    assert len(getattr(run, "fits", ())) == len(list(folder.glob("*/*/posterior.nc")))
    for fit in getattr(run, "fits", ()):
        with fit.trace() as trace:
            medians = {key: draws.median().item() for key, draws in trace["posterior"].items()}
        assert medians["gamma"] == pytest.approx(fit.record["parameters"]["gamma"])
    with pytest.raises(bs.InputError, match=r"no table 'sumary'\. Did you mean 'summary'"):
        run.table("sumary")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["declared", "pooled", "fit", "backtest"])
def test_a_stored_run_is_diagnosed_and_reported(name, tmp_path):
    folder = unpacked(name, tmp_path)
    found = CliRunner().invoke(app, ["diagnose", str(folder), "--json"], catch_exceptions=False)
    assert len(json.loads(found.stdout)["fits"]) == len(bs.open_run(folder).summary())
    CliRunner().invoke(app, ["report", str(folder)], catch_exceptions=False)
    assert "unconverged" in (folder / "report.html").read_text(encoding="utf-8")


def test_a_backtest_that_stretched_its_bands_gives_margins(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(STORED / "quick.toml", tmp_path)
    folder, said = unpacked("backtest", tmp_path), []
    _, scores = read_conformity(ForecastStudy(lessons=folder), said.append)
    band = scores.query("model_id == 'quick' and observed > 100 and observed != `median`")
    lower, count, upper = np.log1p(band[["lower_95", "observed", "upper_95"]]).to_numpy().T
    outside = np.where(band["observed"] < band["median"], lower - count, count - upper)
    np.testing.assert_allclose(band["needed"], outside, atol=0.05)
    stored = bs.open_run(folder).table("scores").query("model_id == 'published'")
    assert scores.query("model_id == 'published'")["needed"].equals(stored["needed"])
    assert "only if quick has not changed" in said[0]

    (tmp_path / "other").mkdir()
    (tmp_path / "other" / "quick.toml").write_text('kind = "seir"')
    with pytest.raises(bs.InputError, match="another model called quick"):
        read_conformity(ForecastStudy(lessons=folder, models=["other/quick.toml"]), said.append)
