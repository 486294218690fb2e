"""`seasonal` on an SIRS epidemic with periodic transmission, simulated without any of its code."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from bayes_seir.posterior.adaptive.window import recent
from bayes_seir.posterior.fit import fit_setup
from bayes_seir.series.counts import Counts
from bayes_seir.study.setup import prepare
from bayes_seir.study.specs import load_spec

SPEC = load_spec("seasonal")
DATES = pd.date_range("2020-07-04", periods=7 * 209, name="date")


def totals(seed):
    s, i, new = 0.7, 1e-4, []
    for day in range(-3650, len(DATES)):
        infected = 0.3 * (1 - 0.25 * np.cos(2 * np.pi * day / 365.25)) * s * (i + 2e-5)
        s, i = s - infected + (1 - s - i) / 500, 0.8 * i + infected
        new.append(infected)
    cases = np.random.default_rng(seed).poisson(1e5 * np.array(new[3650:]))
    return pd.Series(cases.cumsum(), DATES, float).where(DATES.day_of_week == 5)


TOTALS = totals(0)
WEEKS = TOTALS.dropna().diff()
PEAK = WEEKS["2023-07":].idxmax()


def setup_at(origin, own=TOTALS, peers=None, **settings):
    table = own.to_frame("confirmed").assign(deaths=np.nan, recovered=np.nan)
    counts = Counts("Testland", table, 10**8, peers=peers)
    return prepare(counts, overrides={"end": origin.date(), "holdout": 0, **settings})


def growth_ahead(setup, spec=SPEC):
    """What the season alone expects two weeks on."""
    return recent(setup, spec).season.course(10, 2)[:, -1].mean()


def test_it_sees_the_peak_coming_where_adaptive_does_not():
    origin = PEAK - pd.Timedelta(weeks=2)
    true = WEEKS[origin + pd.Timedelta(weeks=6)]
    errors = {}
    for model in ("seasonal", "adaptive"):
        fit = fit_setup(setup_at(origin), model, 1)
        assert fit.status == "ok"
        course = fit.project(42).noisy("confirmed")
        errors[model] = np.abs(np.log((course[:, 42] - course[:, 35] + 1) / true))
    assert np.median(errors["seasonal"]) < 0.7 * np.median(errors["adaptive"])


def test_the_rhythm_follows_the_true_growth_round_the_year():
    origins = WEEKS["2023-07":].index[:-2:4]
    expected = [recent(setup_at(day), SPEC).season.expected(10)[-1] for day in origins]
    true = (np.log(WEEKS).diff(2).shift(-2) / 14).rolling(3, center=True, min_periods=1).mean()
    assert np.corrcoef(expected, true[origins])[0, 1] > 0.9


def test_a_fit_keeps_every_year_of_a_long_series():
    setup = prepare(setup_at(PEAK).counts, spec=SPEC)
    assert setup.settings.end == PEAK.date()
    assert recent(setup, SPEC).season is not None


def test_a_larger_wave_burns_out_sooner():
    before = TOTALS[PEAK - pd.Timedelta(weeks=20)]
    larger = TOTALS + 2 * (TOTALS - before).clip(lower=0)
    usual, large = (recent(setup_at(PEAK, own), SPEC).season for own in (TOTALS, larger))
    assert large.expected(10)[-1] < usual.expected(10)[-1] - 0.01


def test_other_regions_count_up_to_the_origin_and_no_further():
    origin = PEAK - pd.Timedelta(weeks=8)
    peers = pd.DataFrame({seed: totals(seed) for seed in (1, 2, 3)})

    def surging(start):
        boost = np.exp(0.04 * np.maximum((DATES - start).days, 0).to_numpy().clip(max=60))
        return peers.dropna().diff().mul(boost[::7], axis=0).fillna(0).cumsum().reindex(DATES)

    calm, later, now = (
        setup_at(origin, peers=surging(origin + pd.Timedelta(weeks=weeks))) for weeks in (99, 0, -3)
    )
    assert growth_ahead(later) == growth_ahead(calm)
    assert growth_ahead(now) > growth_ahead(calm) + 0.005
    alone = SPEC.model_copy(update={"options": SPEC.options | {"pooling": 0}})
    assert growth_ahead(now, alone) == growth_ahead(setup_at(origin), alone)


def test_with_under_a_year_it_says_so_and_is_adaptive():
    setup = setup_at(PEAK, start=(PEAK - pd.Timedelta(weeks=50)).date())
    seasonal, adaptive = (fit_setup(setup, model, 1) for model in ("seasonal", "adaptive"))
    assert "under a year" in seasonal.notes[0]
    assert not adaptive.notes
    np.testing.assert_array_equal(seasonal.project(28).reported, adaptive.project(28).reported)


@pytest.mark.parametrize("fault", ["gap", "fall", "empty peer"])
def test_faults_in_earlier_years_change_little(fault):
    own, peers = TOTALS.copy(), None
    if fault == "gap":
        own["2022-05":"2022-07"] = np.nan
    elif fault == "fall":
        own["2022-06":] -= 2000
    else:
        peers = pd.DataFrame({"Nowhere": np.nan, "Nobody": 0.0}, DATES)
    setup = setup_at(PEAK, own)
    setup = replace(setup, counts=replace(setup.counts, peers=peers))
    assert growth_ahead(setup) == pytest.approx(growth_ahead(setup_at(PEAK)), abs=0.006)
