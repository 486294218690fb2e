"""The window of a model that declares its own observations."""

from pathlib import Path

import pandas as pd
import pytest

import bayes_seir as bs
from bayes_seir.study.pooling import last_training_day
from bayes_seir.study.setup import prepare
from bayes_seir.study.specs import load_spec

SCHOOL = Path(__file__).parents[1] / "fixtures" / "boarding-school.toml"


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
