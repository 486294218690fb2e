import numpy as np
import pandas as pd
import pytest

import bayes_seir as bs
from bayes_seir.evaluation.comparison.agreement import score, widths_by_horizon
from bayes_seir.evaluation.comparison.envelopes import Envelope
from bayes_seir.evaluation.comparison.loo import rank_models

DATES = pd.date_range("2020-05-01", periods=4)
DAYS = np.arange(11, 15)
BAND = Envelope(
    "credible", "active", np.arange(10, 15), np.array([[9.0] * 5, [10] * 5, [11, 11, 11, 21, 21]])
)
BOUNDS = Envelope(
    "tight", "active", DAYS, np.array([[5, 5, 5, np.nan], [9] * 4, [15, 15, 15, np.nan]])
)


def test_a_worked_example():
    paths = np.array([[10, 10, 10, 99], [10, 16, 10, 10], [15, 5, 15, 10], [4, 10, 10, 10]])
    row = score(BOUNDS, BAND, paths, pd.Series([np.nan, 18, 7, 1000], DATES), DAYS)
    # Day 1 has no report, and on day 4 the guarantee has ended.
    assert (row["days"], row["coverage"], row["width"]) == (2, 0.5, 10)
    expected = np.array([10 + 40 * (18 - 15), 10])
    assert row["interval_score"] == pytest.approx(expected.mean())
    assert row["trajectories_inside"] == 0.5
    assert (row["data_leave"], row["band_leaves"]) == (DATES[1], DATES[2])
    assert row["guaranteed_until"] == DATES[2]
    ratios = widths_by_horizon(BOUNDS, BAND, DAYS)["width_ratio"]
    np.testing.assert_allclose(ratios, [5, 5, 10 / 12, np.nan])


def test_models_are_ranked_on_their_common_reports_only():
    def rows(model, elpd, k):
        reports = {"series": "confirmed", "date": DATES[-len(elpd) :], "days": 1, "count": 5}
        return pd.DataFrame(reports | {"region": "X", "model": model, "elpd": elpd, "pareto_k": k})

    stacked = pd.concat([rows("long", [-50, -1, -2, -3], 0.1), rows("short", [-2, -4, -3], 0.9)])
    best, worst = rank_models(stacked).to_dict("records")
    assert (best["model"], best["elpd"], best["reports"], best["bad_k"]) == ("long", -6, 3, 0)
    assert (worst["elpd_difference"], worst["bad_k"]) == (-3, 3)
    assert worst["difference_se"] == pytest.approx(2**0.5)


@pytest.mark.parametrize("model", ["seird", pytest.param("periodic", marks=pytest.mark.slow)])
def test_the_envelopes_nest_as_they_promise(model):
    fit = bs.fit(bs.example("France (simulated)"), model, preset="efimov-june", holdout=20, seed=1)
    comparison = bs.compare(fit)
    rows = comparison.envelopes.query("held_out").set_index(["envelope", "quantity", "date"])
    tight, published = rows.loc["tight"], rows.loc["published"]
    assert (tight["lower"] >= published["lower"]).all()
    assert (tight["upper"] <= published["upper"]).all()
    assert tight["middle"].between(tight["lower"], tight["upper"]).all()

    scores = comparison.summary().set_index("envelope")
    assert (scores.loc["posterior-box", "trajectories_inside"] >= 0.95).all()
    assert (scores.loc["credible", "trajectories_inside"] < 0.951).all()
    assert len(comparison.plot().axes) == 3

    own = rows.loc["own-box"].loc["confirmed"]
    point = bs.fit(fit.whole.counts, model, method="map", preset="efimov-june", holdout=20)
    np.testing.assert_allclose(own["middle"], point.trajectory()["confirmed"][-20:], rtol=1e-4)
    assert own["middle"].between(own["lower"], own["upper"]).all()
    weeks = comparison.new_counts.query("held_out and quantity == 'confirmed'").set_index(
        "envelope"
    )
    reported = fit.whole.counts.table["confirmed"].iloc[-21::7].diff().dropna()
    assert weeks.loc["predictive", "observed"].tolist() == reported.tolist()
    rises = point.trajectory()["confirmed"].iloc[-21::7].diff().dropna().to_numpy()
    assert (weeks.loc["own-box", "lower"] < rises).all() and (
        rises < weeks.loc["own-box", "upper"]
    ).all()
    if model == "seird":  # The model that made the data.
        box = rows.loc["posterior-box"]
        assert box["truth"].notna().all()
        assert scores.loc["predictive", "coverage"].mean() > 0.8
