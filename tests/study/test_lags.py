"""Generation times and delays, as users give them."""

import numpy as np
import pytest

from bayes_seir.errors import InputError
from bayes_seir.runs.study import Study
from bayes_seir.study.lags import probabilities
from bayes_seir.study.settings import Settings, validate


def settings(**given):
    return validate(Settings, given, "--set")


@pytest.mark.parametrize(
    ("mean", "sd", "least"),
    [(6.5, 3, 1), (1.6, 0.9, 1), (8, 3.5, 0), (2, 2, 0), (5, 0, 1), (0, 0, 0)],
)
def test_whole_days_keep_the_mean_and_the_spread(mean, sd, least):
    weights = probabilities(f"{mean}:{sd}", least)
    days = np.arange(len(weights))
    assert (weights.sum(), weights[:least].sum()) == pytest.approx((1, 0))
    assert weights @ days == pytest.approx(mean, abs=0.005)
    assert np.sqrt(weights @ (days - mean) ** 2) == pytest.approx(sd, abs=0.03)


@pytest.mark.parametrize(
    "text", ["0.7\n0.3\n", "p\n0\n0.7\n0.3", "day,p\n2,0.3\n1,0.7\n\n", "7e-1\n0.3", "0.7,0.3"]
)
def test_a_file_is_read_into_the_settings(tmp_path, text):
    (file := tmp_path / "days.csv").write_text(text)
    found = settings(generation_time=str(file))
    assert found.generation_time == (0, 0.7, 0.3)
    assert settings(**found.model_dump(mode="json")) == found


def test_a_studys_files_are_in_its_own_folder(tmp_path):
    (tmp_path / "days.csv").write_text("0.7\n0.3\n")
    text = '[settings]\nreport_delay = "days.csv"\ngeneration_time = "5:2"\n'
    (tmp_path / "study.toml").write_text(text)
    found = settings(**Study.load(tmp_path / "study.toml", {}).settings)
    assert (found.report_delay, found.generation_time) == ((0.7, 0.3), "5:2")


def test_a_list_of_delays_starts_on_day_0():
    assert settings(report_delay=np.array([0.7, 0.3])).report_delay == (0.7, 0.3)


@pytest.mark.parametrize(
    ("given", "reason"),
    [
        ("6.5", "neither MEAN:SD"),
        (6.5, "give MEAN:SD"),
        ("0.5:1", "mean must be over 1"),
        ("5:-1", "the sd from 0"),
        ("70\n30\n", "add up to 1, not 100"),
        ("0,0.5\n1,0.5\n", "day 0 must have the probability 0"),
        ("1,0.5\n1,0.5\n", "each given once"),
        ("1;0,5\n2;0,5\n", "line 1 of"),
        ("p\n0.5\nx\n0.5\n", "line 3 of"),
        ("nan\n1\n", "must be 0 or more"),
        ("\n", "each row must be"),
        ([None], "give MEAN:SD"),
    ],
)
def test_a_faulty_one_is_refused_with_the_reason(tmp_path, given, reason):
    if "\n" in str(given):
        (tmp_path / "days.csv").write_text(given)
        given = tmp_path / "days.csv"
    with pytest.raises(InputError, match=f"generation_time.*{reason}"):
        settings(generation_time=given)
