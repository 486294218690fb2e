"""The window and the reports that a model is given."""

from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import bayes_seir as bs
from bayes_seir.study.pooling import last_training_day
from bayes_seir.study.reports import reports_of
from bayes_seir.study.selection import Selection
from bayes_seir.study.setup import prepare
from bayes_seir.study.specs import load_spec

SCHOOL = Path(__file__).parents[1] / "fixtures" / "boarding-school.toml"
FAULTS = SCHOOL.parent / "faults"


@pytest.mark.parametrize(
    ("gap", "end", "holdout", "expected"),
    [
        (1, "2021-02-28", 14, "2021-02-14"),
        (7, "2021-02-28", 14, "2021-02-14"),
        (7, None, 14, "2021-02-19"),
        (7, "2021-02-28", 0, "2021-02-26"),
        (7, "2030-01-01", 14, "2021-02-19"),
    ],
)
def test_held_out_days_count_back_from_the_end_that_is_given(gap, end, holdout, expected):
    dates = pd.date_range("2021-01-01", "2021-03-05", freq=f"{gap}D")
    frame = pd.DataFrame({"date": dates, "in_bed": range(1, len(dates) + 1)})
    counts = bs.load(frame, region="School", population=763)
    setup = prepare(counts, None, {"end": end, "holdout": holdout}, spec=load_spec(SCHOOL))
    assert str(last_training_day(setup)) == expected


def prepared(name, model=None, train=None, **settings):
    counts = bs.load(FAULTS / f"{name}.csv")
    spec = load_spec(model or FAULTS / f"{name}.toml")
    return prepare(counts, None, {"holdout": 0} | settings, spec=spec, train=train), spec


def test_the_week_after_two_blank_ones_is_fitted_as_one():
    counts = bs.load(FAULTS / "flow_after_blank.csv", population=100_000)
    fit = bs.fit(counts, FAULTS / "flow_after_blank.toml", method="map")
    assert fit.summary().loc["r0", "estimate"] == pytest.approx(1.5, abs=0.03)


def blanked(new, seed):
    """Both ends stay, so that the window does."""
    holes = np.random.default_rng(seed).random(new.shape) < 0.25
    holes[[0, 1, -1]] = False
    return new.mask(holes)


@pytest.mark.filterwarnings("ignore:.*k is .* far out in its prior")
@pytest.mark.parametrize("step", [1, 7])
def test_blanking_noise_free_new_counts_leaves_the_estimates(step):
    def flows(_, y):
        return [-0.3 * y[0] * y[1] / 1e7, 0.3 * y[0] * y[1] / 1e7 - 0.2 * y[1]]

    days = np.arange(7 - step, 204, step)
    susceptible = solve_ivp(flows, (0, 203), [1e7 - 10, 10], t_eval=days, rtol=1e-10).y[0]
    dates = pd.Timestamp("2023-01-01") + pd.to_timedelta(days[1:], "D")
    new = pd.DataFrame({"new_cases": np.round(-0.3 * np.diff(susceptible))}, dates)
    whole, holed = (
        bs.fit(bs.load(table, population=10**7), FAULTS / "flow_after_blank.toml", method="map")
        .summary()
        .loc[["beta", "gamma", "rho"], "estimate"]
        for table in (new, blanked(new, step))
    )
    np.testing.assert_allclose(whole, [0.3, 0.2, 0.3], rtol=0.01)
    np.testing.assert_allclose(holed, whole, rtol=0.01)


def test_blanking_leaves_a_fit_to_totals_where_it_was():
    france = bs.example("France (simulated)")
    new = france.truth.round().diff().fillna(france.truth.round()).add_prefix("new_")
    whole, holed = (
        bs.fit(bs.load(table, "France"), "seird", method="map", preset="efimov-june")
        .summary()
        .loc[["b", "gamma", "mu"], "estimate"]
        for table in (new, blanked(new, 0))
    )
    np.testing.assert_allclose(holed, whole, rtol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("origin", ["2023-05-20", "2023-05-13"])
def test_a_steady_series_with_blank_weeks_is_forecast_to_stay(origin):
    counts = bs.load(FAULTS / "weekly_blank_weeks.csv", population=5_000_000)
    table = bs.forecast(counts, origin=origin).table
    assert table.query("output_type_id == 0.5")["value"].iloc[0] == pytest.approx(1000, rel=0.1)


def test_train_leaves_a_fixed_first_state_where_it_is():
    whole, spec = prepared("fixed_seed", end=date(2021, 2, 1))
    setup, _ = prepared("fixed_seed", train=14, end=date(2021, 2, 1))
    assert setup.counts.dates.equals(whole.counts.dates)
    expected = reports_of(whole.training, spec.equations).tail(14).reset_index(drop=True)
    pd.testing.assert_frame_equal(reports_of(setup.training, spec.equations), expected)


def test_train_moves_a_first_state_that_is_estimated():
    setup, _ = prepared("fixed_seed", "seihr", train=14, end=date(2021, 2, 1))
    assert setup.settings.start == date(2021, 1, 18)


@pytest.mark.slow
def test_a_forecast_from_the_last_days_of_a_seeded_outbreak_holds_the_truth():
    counts = bs.load(FAULTS / "fixed_seed.csv")
    table = bs.forecast(counts, FAULTS / "fixed_seed.toml", "2021-02-01", train=14).table
    low, high = table.query("horizon == 1 and output_type_id in (0.025, 0.975)")["value"]
    assert low < 8336 < high


@pytest.mark.parametrize(
    ("name", "settings", "note"),
    [
        ("fixed_seed", {"start": "2021-01-20"}, "is not estimated, is applied on 2021-01-19"),
        ("fixed_seed", {"end": "2030-01-01"}, "before the end of 2030-01-01"),
        ("measles", {}, "No phase of [schedule] starts"),
        ("measles", {"lockdown": "2025-02-15"}, "`quarantine` from 2025-02-20"),
        ("measles", {"lockdown": "2025-02-15", "tau_r": 0}, "`quarantine` from 2025-02-15"),
    ],
)
def test_a_note_says_what_a_window_or_a_schedule_does(name, settings, note):
    setup, _ = prepared(name, population=10**6, **settings)
    assert any(note in line for line in setup.notes)


def test_more_cases_than_people_are_refused_unless_they_can_fall_ill_again():
    with pytest.raises(bs.InputError, match=r"population \(5,000\) is below the .* of confirmed"):
        prepared("flow_after_blank", population=5000)
    prepared("flow_after_blank", "seirs", population=5000)
    with pytest.raises(bs.InputError, match="below the 2,503"):
        prepared("flow_after_blank", "seirs", population=2000)


def test_a_parameter_with_the_name_of_an_unread_column_is_warned_of():
    setup, _ = prepared("survey_sample_size", population=100_000)
    [warning] = setup.warnings
    assert "column tested is not read" in warning


def test_a_column_that_was_loaded_for_a_role_is_observed_as_the_file_has_it():
    frame = pd.read_csv(FAULTS / "fixed_seed.csv").head(20)
    counts = bs.load(frame.assign(cases=frame["cases"].cummax()))
    assert counts.is_total("confirmed")
    spec = load_spec(FAULTS / "fixed_seed.toml")
    fitted = reports_of(prepare(counts, None, {"holdout": 0}, spec=spec).training, spec.equations)
    assert fitted["value"].tolist() == frame["cases"].cummax().tolist()


@pytest.fixture
def hospital(tmp_path):
    days = pd.date_range("2021-01-01", periods=20)
    frame = pd.DataFrame({"date": days, "positive": np.arange(20) + 50, "beds": 1, "wind": -0.5})
    frame.to_csv(tmp_path / "hospital.csv", index=False)
    return str(tmp_path / "hospital.csv")


def test_column_names_the_column_of_any_observation(hospital):
    spec, columns = load_spec("seihr"), {"beds": "positive"}
    command = Selection.of(hospital, columns=columns, specs=[spec]).read("hospital")
    for counts in (command, bs.load(hospital, columns=columns)):
        fitted = reports_of(counts, spec.equations)
        assert set(fitted["series"]) == {"beds"}
        assert fitted["value"].tolist() == list(range(50, 70))
        assert set(counts.values("wind")) == {-0.5}


@pytest.mark.parametrize(
    ("model", "columns", "message"),
    [
        ("seird", {"beds": "positive"}, "'beds' is not a role"),
        ("seihr", {"bed": "positive"}, "'bed' is not a role"),
        ("seihr", {"beds": "positives"}, "no column 'positives' for --column beds"),
    ],
)
def test_a_column_that_nothing_would_read_is_refused(hospital, model, columns, message):
    with pytest.raises(bs.InputError, match=message):
        Selection.of(hospital, columns=columns, specs=[load_spec(model)]).read("hospital")


def test_a_first_week_is_not_fitted_as_one_day_of_an_epidemic_under_way():
    weeks = pd.date_range("2021-01-02", periods=8, freq="7D")
    counts = bs.load(pd.DataFrame({"date": weeks, "admissions": 700}), population=10**6)
    setup = prepare(counts, spec=(spec := load_spec("seihr")))
    table = reports_of(setup.counts, spec.equations)
    assert (table["t1"] - table["t0"]).tolist() == [7] * 7
    assert "admissions is left out on 2021-01-02: it is partly of days before t = 0." in setup.notes
