"""Each week's new cases and deaths, which show a poor fit that running totals hide."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from bayes_seir.arrays import Floats, Ints
from bayes_seir.dynamics.courses import Courses
from bayes_seir.evaluation.comparison.envelopes import TAILS, quantiles
from bayes_seir.evaluation.forecasting.weekly import WEEK
from bayes_seir.study.setup import Setup

NEW = ("confirmed", "deaths")
_TRAINING_WEEKS = 6


def week_ends(setup: Setup) -> Ints:
    """The days that end a week, in step with the last training day. A shorter hold-out is one."""
    step = min(WEEK, setup.settings.holdout)
    first = setup.origin - step * min(_TRAINING_WEEKS, setup.origin // step)
    return np.arange(first, len(setup.counts), step)


def new_counts(
    setup: Setup,
    late: int,
    courses: tuple[Courses, Courses],
    bounds: Mapping[str, Floats],
    quantities: list[str],
) -> pd.DataFrame:
    """The rows of `new_counts.csv`: the predictive band's, and each of `bounds`'.

    `courses` are the hindcast and the projection, whose days count from day `late` of `setup`.
    `bounds` are (2, `NEW`, held-out weeks). A count that is unknown or negative is left empty.
    """
    ends = week_ends(setup)
    ends = ends[ends >= late]
    stretches = ends[ends <= setup.origin], ends[ends >= setup.origin]
    parts = []
    for index, quantity in enumerate(NEW):
        if quantity not in quantities:
            continue
        rises = setup.counts.rises(quantity, min(WEEK, setup.settings.holdout)).to_numpy()[ends[1:]]
        weeks = pd.DataFrame(
            {
                "quantity": quantity,
                "date": setup.counts.dates[ends[1:]],
                "days": np.diff(ends),
                "observed": np.where(rises >= 0, rises, np.nan),
                "held_out": ends[1:] > setup.origin,
            }
        )
        drawn = [
            np.diff(course.noisy(quantity)[:, days - late - course.first_day])
            for course, days in zip(courses, stretches, strict=True)
        ]
        lower, middle, upper = quantiles(np.hstack(drawn), TAILS)
        parts.append(weeks.assign(envelope="predictive", lower=lower, middle=middle, upper=upper))
        for name, own in bounds.items():
            lower, upper = own[:, index]
            parts.append(weeks[weeks["held_out"]].assign(envelope=name, lower=lower, upper=upper))
    columns = ["envelope", "quantity", "date", "days", "lower", "middle", "upper"]
    return pd.concat(parts, ignore_index=True)[[*columns, "observed", "held_out"]]
