"""Single forecasts: which days make up a week, and the interval predictor's weekly bounds."""

from dataclasses import replace
from datetime import date

import numpy as np
import pandas as pd
import pytest

from bayes_seir.bounds.box import delta_box
from bayes_seir.bounds.enclose import enclose_rises
from bayes_seir.classical.least_squares import identify
from bayes_seir.dynamics.equations import shipped_equations
from bayes_seir.errors import UnusableRegion
from bayes_seir.evaluation.forecasting.forecast import forecast, setup_at
from bayes_seir.evaluation.forecasting.targets import weeks_of
from bayes_seir.series.counts import SERIES, Counts
from bayes_seir.study.examples import example

SATURDAY = date(2021, 3, 6)


def steady(silent):
    """100 cases a day up to `SATURDAY`, with the total repeated on the days that `silent` picks."""
    dates = pd.date_range(end=SATURDAY, periods=60, name="date")
    totals = pd.Series(1000.0 + 100 * np.arange(60), dates).mask(silent(dates)).ffill()
    return Counts("Testland", totals.to_frame("confirmed").reindex(columns=SERIES), 10**7)


def week_lengths(silent):
    setup = setup_at(steady(silent), SATURDAY, None, {})
    [weeks] = weeks_of(setup, shipped_equations("seird"), SATURDAY)
    return np.diff(weeks.ends(400, seed=0))


def test_a_regular_silence_leaves_weeks_of_seven_days():
    assert (week_lengths(lambda dates: dates.day_of_week > 4) == 7).all()


def test_an_unusual_silence_is_made_up_in_the_first_week():
    lengths = week_lengths(lambda dates: dates > "2021-03-04")
    assert set(lengths[:, 0]) == {7, 9}
    assert np.median(lengths, axis=0).tolist() == [9, 7, 7, 7]


def test_a_region_that_stopped_reporting_is_not_forecast():
    with pytest.raises(UnusableRegion, match="last report of cases, on 2021-01-31"):
        forecast(steady(lambda dates: dates > "2021-01-31"))


@pytest.mark.slow
def test_steady_cases_are_forecast_to_stay_and_absent_deaths_not_at_all():
    result = forecast(steady(lambda dates: dates.day_of_week > 4))
    assert result.status == "ok"
    assert set(result.table["target"]) == {"inc case"}
    medians = result.table.query("output_type_id == 0.5")["value"]
    np.testing.assert_allclose(medians, 700, rtol=0.08)


@pytest.mark.slow
def test_a_fixed_rate_model_forecasts_the_data_that_it_made():
    counts = example("Italy (simulated)")
    origin = counts.dates[-29]
    table = forecast(counts, "seird", origin, preset="efimov-june").table
    wide = table.pivot(index=["target", "horizon"], columns="output_type_id", values="value")
    true = counts.truth.loc[origin::7, ["confirmed", "deaths"]].diff().dropna().T.to_numpy().ravel()
    assert ((wide[0.01] <= true) & (true <= wide[0.99])).all()


@pytest.mark.parametrize(("preset", "eta"), [("efimov-june", 0), ("tomchin-sir", 1e-6)])
def test_weekly_bounds_hold_every_trajectory_and_close_on_one(preset, eta):
    counts = replace(example("Spain (simulated)"), region="Testland")
    setup = setup_at(counts, counts.dates[45].date(), preset, {"eta": eta})
    found, quantities = identify(setup), ["confirmed", "deaths"]
    edges = setup.origin + 7 * np.arange(5)

    def rises(parameters, box):
        states = box.system.simulate(parameters, box.central_state, 30, box.first_day)
        totals = (
            states[edges - box.first_day] @ np.array([*map(setup.mapping.weights, quantities)]).T
        )
        return np.diff(totals.T)

    point = delta_box(setup, found, "end", delta=0)
    for end in enclose_rises(point, "published", setup.mapping, quantities, edges):
        np.testing.assert_allclose(end, rises(found.parameters, point), rtol=1e-8)

    box, rng = delta_box(setup, found, "end"), np.random.default_rng(0)
    lower, upper = enclose_rises(box, "tight", setup.mapping, quantities, edges)
    for _ in range(40):
        weeks = rises({name: rng.choice(ends) for name, ends in box.parameters.items()}, box)
        assert ((lower <= weeks) & (weeks <= upper)).all()


def test_more_weeks_only_add_to_a_forecast():
    counts = example("Italy (simulated)")
    usual, longer = (
        forecast(counts, "tight", counts.dates[45], preset="efimov-june", weeks=weeks).table
        for weeks in (4, 6)
    )
    assert longer["horizon"].max() == 6
    assert longer["target_end_date"].max() == counts.dates[45] + pd.Timedelta(weeks=6)
    np.testing.assert_allclose(longer.query("horizon <= 4")["value"], usual["value"], rtol=0.01)
