"""`Fit.plot` on draws whose courses are known, and reports of series that are not counts."""

import tarfile
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from matplotlib.dates import num2date

import bayes_seir as bs
from bayes_seir.evaluation.forecasting.equal_coverage import shared
from bayes_seir.posterior.fit import Fit, family_of
from bayes_seir.posterior.predict import Predictor
from bayes_seir.report.comparison import tables
from bayes_seir.report.comparison.checks import checks_figure
from bayes_seir.report.comparison.draws import read_draws, worth_pairing
from bayes_seir.report.comparison.writing import write_report
from bayes_seir.report.envelopes import plot_envelopes
from bayes_seir.report.projection import panels_of
from bayes_seir.runs.forecast_plan import ForecastPlan
from bayes_seir.runs.store import ForecastRun
from bayes_seir.runs.study import ForecastStudy
from bayes_seir.study.setup import prepare
from bayes_seir.study.specs import load_spec

N, DAYS = 100_000, 42
DECAY = {
    "time": "discrete",
    "compartments": ["R", "I"],
    "days_before": 1,
    "flows": {"recovery": {"from": "I", "to": "R", "rate": "gamma"}},
    "initial": {"I": 10_000},
    "drift": {"gamma": {"sd": 1e-9}},
    "observe": {
        "ended": {"flow": "recovery", "distribution": "poisson"},
        "positive": {"level": "I", "distribution": "binomial", "of": "tested"},
        "virus": {"level": "I", "share": 1e-12, "distribution": "lognormal", "log_sd": 0.1},
    },
    "priors": {"gamma": {"distribution": "lognormal", "median": 0.05, "log_sd": 1e-9}},
}


def ill(day):
    return 10_000 * 0.95 ** np.asarray(day)


def of_the_prior(counts, model, status="ok", **settings):
    """A fit whose draws are the prior's, which is all that drawing needs."""
    spec = load_spec(model)
    family, setup = family_of(spec), prepare(counts, None, settings, spec=spec)
    seen = family.observe(setup)
    predictor = Predictor(family, seen, family.prior(seen, 400, np.random.default_rng(0)))
    sample = SimpleNamespace(diagnostics=SimpleNamespace(status=status))
    return Fit(setup, setup, spec, 1, sample, predictor)


@pytest.fixture(scope="module")
def decay():
    day = np.arange(1, DAYS + 1)
    rows = {"date": pd.date_range("2021-01-01", periods=DAYS), "region": "Town (simulated)"}
    rows["ended"] = np.where(day % 7 == 0, (ill(day - 7) - ill(day)).round(), np.nan)
    rows |= {"tested": 1000, "positive": (ill(day) / 100).round(), "virus": ill(day) * 1e-12}
    counts = bs.load(pd.DataFrame(rows), population=N, observe=list(rows)[2:])
    return of_the_prior(counts, DECAY, "unconverged", holdout=7)


def test_each_panel_is_in_the_units_of_its_reports(decay):
    ended, positive, virus, gamma = panels_of(decay, 21)
    weeks, days = np.arange(7, 57, 7), np.arange(1, 57)
    expected = ill(weeks - 7) - ill(weeks), ill(days) / N, ill(days) * 1e-12
    for panel, true in zip((ended, positive, virus), expected, strict=True):
        assert panel.dates[-1] == pd.Timestamp("2021-02-25")
        np.testing.assert_allclose(panel.bands["credible"][1], true, rtol=1e-6)
        np.testing.assert_allclose(panel.reports, true[: len(panel.reports)], rtol=0.05)
        lower, _, upper = panel.bands["predictive"]
        assert (lower < true).all() and (true < upper).all()
    np.testing.assert_allclose(gamma.bands["credible"], np.full((3, 57), 0.05), rtol=1e-6)


def test_the_picture_marks_what_is_held_out_simulated_or_unconverged(decay):
    fig = decay.plot()
    assert "Town (simulated)" in fig.get_suptitle() and "unconverged" in fig.get_suptitle()
    titles = ["ended a week", "positive, share of tested", "virus", "gamma, which drifts"]
    assert [ax.get_title("left") for ax in fig.axes] == titles
    (marked,) = (line for line in fig.axes[0].lines if line.get_label() == "held-out report")
    assert [f"{day:%d %b}" for day in num2date(marked.get_xdata())] == ["11 Feb"]
    assert 1e-8 < fig.axes[2].get_ylim()[1] < 2e-8
    assert "held-out report" not in [text.get_text() for text in decay.plot(0).legends[0].texts]
    for days in (-1, 2.5, "7", True, 10**6):
        with pytest.raises(bs.InputError, match="days is a whole number"):
            decay.plot(days)


def test_the_papers_models_show_new_counts_with_no_jump_at_the_restart():
    fit = of_the_prior(bs.example("Italy"), "seird", holdout=14)
    cases, origin = panels_of(fit, 20)[0], fit.setup.origin
    rises = fit.setup.counts.table["confirmed"].diff()
    assert cases.title == "New cases a day"
    np.testing.assert_array_equal(cases.reports, rises[cases.reports.index])
    for courses, first in ((fit.hindcast(), 0), (fit.courses(20), origin)):
        median = np.median(np.diff(courses.noise_free("confirmed")), axis=0)
        np.testing.assert_allclose(cases.bands["credible"][1, first:][: len(median)], median)


def test_envelopes_of_tiny_values_fill_their_panel():
    values = np.linspace(1e-8, 2e-8, 10)
    rows = pd.DataFrame({"date": pd.date_range("2021-01-01", periods=10), "observed": values})
    rows = rows.assign(lower=0.9 * values, middle=values, upper=1.1 * values)
    rows = rows.assign(envelope="credible", quantity="virus", held_out=rows.index > 6)
    bottom, top = plot_envelopes(rows, "virus").get_ylim()
    assert 0 <= bottom < 1e-8 and 2.2e-8 < top < 3e-8


def test_a_released_fit_opens_on_its_reports_and_pairs_nothing_derived(tmp_path, read_page):
    with tarfile.open(Path(__file__).parents[1] / "fixtures/second-release/fit.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    run = bs.open_run(tmp_path / "fit")
    text = read_page(write_report(run)).text
    order = ["with no projection", "figures/fit.png", "Parameters", "Diagnostics", "figures/checks"]
    assert sorted(order, key=text.index) == order and str(tmp_path) not in text
    measures = run.fits[0].table("parameters").set_index("parameter")
    paired = worth_pairing(run.fits[0], measures)
    assert {"b", "gamma"} < set(paired) and not {"r0", "p_cluster"} & set(paired)


def test_a_forecast_of_tiny_values_is_not_rounded_to_counts(tmp_path):
    week = {"location": "Town", "target": "virus", "target_end_date": "2021-01-08"}
    made = {"model_id": "mine", "reference_date": "2021-01-01", "horizon": 1} | week
    levels = {"output_type_id": ["0.025", "0.5", "0.975"], "value": [1e-6, 2e-6, 4e-6]}
    fit = {"region": "Town", "model": "mine", "reference_date": "2021-01-01", "status": ["ok"]}
    pd.DataFrame(made | levels).to_csv(tmp_path / "forecasts.csv", index=False)
    pd.DataFrame(week | {"observed": [2e-6]}).to_csv(tmp_path / "observed.csv", index=False)
    pd.DataFrame(fit).to_csv(tmp_path / "summary.csv", index=False)
    run = ForecastRun(tmp_path, {"settings": {"command": "forecast"}})
    assert run.headlines()["week 1"].item() == "2e-06 (1e-06 to 4e-06)"

    scores = pd.DataFrame(made | {"observed": [2e-6], "lower_95": 1e-6, "upper_95": 4e-6})
    assert shared(scores)["relative_width"].item() == pytest.approx(1.5)


def test_calibration_refuses_a_lognormal_series(tmp_path):
    (file := tmp_path / "sewage.toml").write_text(
        'kind = "seihr"\nobserve.virus = { level = "I", distribution = "lognormal", log_sd = 0.3 }'
    )
    with pytest.raises(bs.InputError, match="whole counts, and virus of sewage is lognormal"):
        ForecastPlan(ForecastStudy(command="backtest", models=[str(file)], calibrate=True), print)


def test_no_cleaning_is_claimed_for_a_model_that_has_none(stored):
    fit = next(fit for fit in stored.fits if fit.status != "failed")
    setup = fit.record["setup"] | {"notes": [], "findings": [{"text": "A backlog is left out."}]}
    papers = replace(fit, record=fit.record | {"setup": setup})
    own = replace(papers, model="own", record=papers.record | {"kind": "seihr", "spec": {}})
    assert tables.data_notes([papers]) == ["A backlog is left out."]
    assert tables.data_notes([own]) == ["For own, no report is taken for a backlog or a typo."]


def test_priors_and_series_by_group_reach_the_page(stored):
    groups = {"names": ["young", "old"], "population": [N, N]}
    priors = {"gamma": {"distribution": "fixed", "value": [0.1, 0.2]}}
    ended = {"ended": DECAY["observe"]["ended"]}
    spec = load_spec(DECAY | {"groups": groups, "priors": priors, "drift": {}, "observe": ended})
    fit = next(fit for fit in stored.fits if fit.status != "failed")
    written = spec.model_dump(mode="json", exclude_unset=True, by_alias=True)
    grouped = replace(fit, record=fit.record | {"spec": written})
    assert "fixed(value 0.1 0.2) by group" in tables.priors(grouped)
    assert "lognormal(median" in tables.priors(fit)

    draws, parameters = read_draws(fit), fit.table("parameters")
    draws = replace(draws, reports=draws.reports.assign(series="ended[old]"))
    assert checks_figure(grouped, draws, parameters).get_figheight() == pytest.approx(8.1)
