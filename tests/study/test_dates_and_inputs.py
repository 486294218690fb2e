"""A model file's dates and inputs, from the file and the command to each day's rates."""

import json
from datetime import date
from io import StringIO
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import bayes_seir as bs
from bayes_seir.cli.main import app
from bayes_seir.evaluation.forecasting.origin import last_reported, setup_at
from bayes_seir.runs.keys import fit_key
from bayes_seir.runs.study import Study
from bayes_seir.study.setup import prepare
from bayes_seir.study.specs import load_spec

N = 1_000_000
MODEL = """
time = "continuous"
compartments = ["S", "I", "R", "V"]
start = 2021-01-01
dates.closure = 2021-01-20
inputs.mobility = { column = "workplaces" }
inputs.doses = { column = "first_doses", file = "doses.csv" }
initial.I = 500
observe.onsets = { flow = "infection", distribution = "poisson" }

[flows]
recovery = { from = "I", to = "R", rate = 0.2 }
vaccination = { from = "S", to = "V", people = "doses" }

[flows.infection]
from = "S"
to = "I"
rate = "beta * (1 - 0.5 * ramp(closure + lag, length)) * exp(k * mobility) * I / N"

[priors]
beta = { distribution = "lognormal", median = 0.3, log_sd = 0.5 }
k = { distribution = "normal", mean = 0, sd = 0.02 }
lag = { distribution = "normal", mean = 0, sd = 4 }
length = { distribution = "lognormal", median = 5, log_sd = 0.7 }
"""
TRUTH = {"beta": 0.45, "k": 0.01, "lag": 2.4, "length": 7.7}
DATES = pd.date_range("2021-01-02", periods=60)
MOBILITY = (20 * np.sin(np.arange(60) / 2)).round(1) - 5
DOSES = "date,first_doses\n2021-01-11,1000\n2021-01-18,\n2021-02-01,2500.5\n2021-02-20,4000\n"


def simulated_onsets():
    """By the midpoint rule in short steps, with none of the package's code."""
    y, onsets, h = np.array([N - 500.0, 500, 0]), [], 0.02
    for day, mobility in enumerate(MOBILITY):
        doses = 0 if day < 9 else 1000 if day < 30 else 2500.5 if day < 49 else 4000

        def change(t, y, mobility=mobility, doses=doses):
            closed = min(max((t - 18 - TRUTH["lag"]) / TRUTH["length"], 0), 1)
            new = TRUTH["beta"] * (1 - closed / 2) * np.exp(0.01 * mobility) * y[0] * y[1] / N
            return np.array([-new - doses, new - 0.2 * y[1], new])

        y[2] = 0
        for t in day + np.arange(50) * h:
            y = y + h * change(t + h / 2, y + h / 2 * change(t, y))
        onsets.append(round(y[2]))
    return onsets


@pytest.fixture(scope="module")
def table():
    return pd.DataFrame({"date": DATES, "onsets": simulated_onsets(), "workplaces": MOBILITY})


@pytest.fixture
def model(tmp_path):
    def write(*changes):
        text = MODEL
        for old, new in zip(changes[::2], changes[1::2], strict=True):
            assert old in text
            text = text.replace(old, new)
        (tmp_path / "own.toml").write_text(text)
        return tmp_path / "own.toml"

    (tmp_path / "doses.csv").write_text(DOSES)
    return write


def run(*words):
    return CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)


@pytest.mark.parametrize("method", ["nls", "map"])
def test_a_point_fit_finds_a_ramp_beside_inputs(model, table, tmp_path, method):
    pd.concat([table[:5].assign(onsets=None), table[5:]]).to_csv(tmp_path / "data.csv", index=False)
    words = "--model", model(), "--data", tmp_path / "data.csv", "--set", f"population={N}"
    result = run("fit", *words, "--method", method, "--json", "--set", "closure=2021-01-17")
    found = json.loads(result.stdout)
    expected = TRUTH | {"lag": 5.4, "r0": 0.45 * np.exp(0.01 * MOBILITY[0]) / 0.2}
    assert found["parameters"] == pytest.approx(expected, rel=5e-3)
    assert 0 < found["standard_errors"]["r0"] < 0.02
    assert "doses is taken as 0 before its first row, of 2021-01-11" in result.stderr
    assert "After 2021-02-20 the input doses keeps its last value, 4000" in result.stderr


def test_simulate_takes_files_dates_and_a_steady_input(model, table, caplog):
    given = [word for name, x in TRUTH.items() for word in ("--parameter", f"{name}={x}")]
    words = "simulate", "--model", model(), *given, "--set", f"population={N}", "--days", 60
    with pytest.raises(bs.InputError, match=r"mobility .* is a column of the data"):
        run(*words)
    usual, early = (
        pd.read_csv(StringIO(run(*words, "--parameter", "mobility=0", *more).stdout), index_col=1)
        for more in ([], ["--set", "closure=2021-01-10"])
    )
    assert usual["V"].diff().round(6)["2021-01-10":"2021-01-12"].tolist() == [0, 1000, 1000]
    assert "doses keeps its last value" in caplog.text
    assert usual.index[~np.isclose(usual["I"], early["I"], rtol=1e-5)][0] == "2021-01-12"


def inputs_at(path, counts, origin, **how):
    spec = load_spec(path)
    system = setup_at(counts, origin, None, {}, spec=spec, **how).system(spec.equations)
    return dict(zip(spec.equations.known_by_day, system.by_day(70).T, strict=True))


def test_a_backtest_sees_no_input_after_its_origin_unless_it_was_known(model, table):
    counts, origin = bs.load(table, population=N), date(2021, 1, 25)
    seen = inputs_at(model(), counts, origin)
    assert (seen["mobility"][23:] == MOBILITY[23]).all() and seen["doses"].max() == 1000
    assert (seen["closure"] == 18).all()
    seen = inputs_at(model('" }\ninputs', '", known = true }\ninputs'), counts, origin)
    assert (seen["mobility"][:60] == MOBILITY).all() and seen["doses"].max() == 1000
    assert not inputs_at(model(), counts, date(2021, 1, 9))["doses"].any()

    so_far = counts.between(end=origin)
    assert inputs_at(model(), so_far, origin)["doses"].max() == 4000
    assert inputs_at(model(), so_far, origin, backtest=True)["doses"].max() == 1000


def test_a_forecast_starts_from_the_last_report_and_uses_later_inputs(model, table):
    counts = bs.load(table.assign(onsets=table["onsets"][:40]), population=N)
    origin = last_reported(counts, [load_spec(model())])
    assert origin == DATES[39].date()
    assert (inputs_at(model(), counts, origin)["mobility"][:60] == MOBILITY).all()


def test_an_input_file_has_its_own_reading_options_and_notes(model, table, tmp_path):
    counts = bs.load(table, population=N)
    (tmp_path / "doses.csv").write_text("date;first_doses\n03/01/2021;1,5\n04/01/2021;2\n")
    with pytest.raises(bs.InputError, match=r"day or the month first.* reading = "):
        prepare(counts, spec=load_spec(model()))
    spec = load_spec(model("file =", 'reading.date_order = "dmy", file ='))
    assert prepare(counts, spec=spec).inputs["doses"] == (0, 1.5, 2)
    (tmp_path / "doses.csv").write_text("day,first_doses\n1,10\n2,20\n3,30\n")
    notes = prepare(counts, spec=load_spec(model())).notes
    assert any(note.startswith("Input doses: 'day' numbers the days") for note in notes)


def test_the_window_moves_neither_dates_nor_inputs(model, table):
    counts, spec = bs.load(table, population=N), load_spec(model())
    whole, late = (
        prepare(counts, None, given, spec=spec) for given in ({}, {"start": "2021-02-01"})
    )
    assert late.system(spec.equations) == whole.system(spec.equations)


def test_a_changed_input_file_is_another_fit(model, table, tmp_path):
    counts, spec = bs.load(table, population=N), load_spec(model())
    before = fit_key(prepare(counts, spec=spec), spec, 0)
    (tmp_path / "doses.csv").write_text(DOSES.replace("4000", "400"))
    assert fit_key(prepare(counts, spec=spec), spec, 0) != before


def test_each_region_has_its_own_dates_and_rows(model, table, tmp_path):
    regions = pd.concat([table.assign(region=name) for name in ("North", "South")])
    regions.to_csv(tmp_path / "data.csv", index=False)
    (tmp_path / "doses.csv").write_text(
        "date,region,first_doses\n2021-01-02,North,7\n2021-01-02,South,9\n"
    )
    study = Study(
        data=str(tmp_path / "data.csv"),
        settings={"population": N, "closure": "2021-01-12"},
        region={"South": {"closure": date(2021, 1, 15)}},
    )
    spec = load_spec(model())
    selection = study.selection([spec, load_spec("seihr")])
    rows = [
        selection.setup(name, spec).system(spec.equations).by_day(1) for name in selection.names
    ]
    assert np.vstack(rows)[:, [0, 2]].tolist() == [[10, 7], [13, 9]]
    with pytest.raises(bs.InputError, match=r"unknown key 'closre'. Did you mean 'closure'"):
        Study(settings={"closre": "2021-01-12"}).selection([spec])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("exp(k * mobility)", "(1 + mobility / 10) * exp(k)", "negative with these values"),
        ('"workplaces"', '"workplace"', r"inputs.mobility: .*Did you mean 'workplaces'"),
        ("doses.csv", "dose.csv", r"inputs.doses: There is no file"),
        ("start = 2021-01-01", "start = 2022-01-01", "starts on 2022-01-01, which must be before"),
        ("start = 2021-01-01", "start = 2021-01-01\ndays_before = 3", "start: days_before"),
        ("closure", "end", r"dates.end: --set end has a meaning of its own"),
        ("closure + lag", "lag", "dates.closure: it is in no expression"),
        ("2021-01-20", '"soon"', "dates.closure = 'soon'"),
        ("2021-01-20", "0", "dates.closure = 0"),
        ("initial.I = 500", 'initial.I = "mobility"', "initial.I: it cannot use mobility"),
        ("closure + lag", "closure + lag + t", "ramp takes .* cannot depend on t"),
        ("ramp(closure + lag, length)", "ramp(closure)", "ramp takes a time and a number of days"),
        ("ramp(", "after(I) * ramp(", "cannot depend on the compartment I"),
        ("ramp(", "between(9, 5) * ramp(", "the earlier time first"),
        ('people = "doses"', 'people = "doses", rate = 1', "either a rate, or people"),
        ('"I", to = "R", rate = 0.2', '"V", to = "S", people = 2', "lead round"),
    ],
)
def test_mistakes_are_refused(model, table, old, new, message):
    with pytest.raises(bs.InputError, match=message):
        prepare(bs.load(table, population=N), spec=load_spec(model(old, new)))


@pytest.mark.slow
def test_a_posterior_has_the_ramp_r0_and_rt(model, table):
    result = bs.forecast(bs.load(table, population=N), model("file =", "known = true, file ="))
    assert result.status == "ok"
    first = result.rates.iloc[0]
    truth = 0.45 * np.exp(0.01 * MOBILITY[0]) / 0.2 * (1 - 500 / N)
    assert first["reproduction_number_lower"] < truth < first["reproduction_number_upper"]


@pytest.mark.slow
def test_the_uk_pandemic_of_2009(reference_data):
    counts = bs.load(reference_data / "fits" / "uk-flu-2009.csv", population=55_000_000)
    fit = bs.fit(counts, Path(__file__).parents[1] / "fixtures/fits/uk-flu-2009.toml", seed=1)
    expected = {"r0": (1.372, 0.0108), "reported": (0.0392, 0.0018)}
    expected |= {"seed": (9.2e-6, 1.0e-6), "k": (17.3, 4.0)}
    assert fit.status == "ok"
    for name, (mean, sd) in expected.items():
        assert float(fit.posterior[name].mean()) == pytest.approx(mean, abs=0.2 * sd)
