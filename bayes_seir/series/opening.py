"""The totals that a model with the papers' reports starts from."""

import numpy as np
import pandas as pd

from bayes_seir.arrays import Floats

MAX_AGE = 7
"""Days for which the nearest known total still stands in for an unknown one."""

OPEN_DAYS = 14
"""Where recoveries are unknown, day 0 starts with this many days' cases still active."""


def first_totals(totals: pd.DataFrame, cases: pd.DataFrame) -> Floats:
    """Confirmed, deaths and recovered on day 0, from `trusted_totals` and `reports_of` cases."""
    confirmed, deaths, recovered = totals.bfill(limit=MAX_AGE).iloc[0]
    confirmed, deaths = np.nan_to_num([confirmed, deaths])
    if np.isnan(recovered):
        early = cases.head(7)
        daily = early["value"].sum() / max((early["t1"] - early["t0"]).sum(), 1)
        recovered = max(0.0, confirmed - deaths - OPEN_DAYS * daily)
    # An epidemic needs somebody to start from.
    return np.array([max(confirmed, deaths + recovered + 1), deaths, recovered])
