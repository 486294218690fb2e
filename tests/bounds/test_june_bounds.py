"""The June report's regions, on their real series."""

import numpy as np
import pandas as pd
import pytest

from bayes_seir.bounds.box import delta_box
from bayes_seir.bounds.boxes.estimates import central_estimate
from bayes_seir.bounds.enclose import enclose
from bayes_seir.bounds.inner import inner_hull, slack
from bayes_seir.classical.least_squares import identify
from bayes_seir.study.selection import Selection


@pytest.fixture(scope="module")
def setups(reference_data):
    data = str(reference_data / "efimov" / "june.csv")
    selection = Selection.of(data, ["all"], "efimov-june", settings={"holdout": 0})
    return {setup.region: setup for setup in selection.setups()}


def test_the_published_predictor_gives_the_expected_bounds(setups, reference_data):
    expected = pd.read_csv(reference_data / "efimov" / "expected-bounds.csv")
    assert len(expected) == 60
    for region, rows in expected.groupby("region"):
        bounds = enclose(delta_box(setups[region], identify(setups[region])), 120)
        ours = [
            (bounds.lower[r.compartment][r.day], bounds.upper[r.compartment][r.day])
            for r in rows.itertuples()
        ]
        np.testing.assert_allclose(ours, rows[["lower", "upper"]], rtol=1e-6)


def test_china_breaks_the_papers_condition_and_keeps_the_guarantee(setups):
    certificate = enclose(delta_box(setups["China"], identify(setups["China"])), 120).certificate
    (broken,) = (c for c in certificate["conditions"] if not c["holds"])
    assert broken["largest"] == pytest.approx(1.65, abs=0.01)
    assert not broken["required"]
    assert certificate["guaranteed_through"] == 120


def test_tight_leaves_little_slack_on_day_40(setups):
    ratios = []
    for setup in setups.values():
        box = delta_box(setup, identify(setup), delta=0.075)
        ratios.append(slack(enclose(box, 40, "tight"), inner_hull(box, 40))["I"][40])
    assert len(ratios) == 8
    assert min(ratios) >= 1
    assert np.median(ratios) <= 1.06
    assert max(ratios) <= 1.25


@pytest.mark.slow
@pytest.mark.parametrize("model", ["continuous", "periodic"])
def test_the_continuous_models_leave_little_slack_on_day_40(model, setups):
    for setup in setups.values():
        box = delta_box(setup, central_estimate(setup, model), delta=0.075)
        assert 1 <= slack(enclose(box, 40, "tight"), inner_hull(box, 40))["I"][40] <= 1.5
