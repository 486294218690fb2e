"""Models compared by PSIS leave-one-out cross-validation, on the reports that they share.

Only a report's own term of the likelihood is left out. In the papers' models the report still
enters the reported active cases, which scale the means of later deaths and recoveries, and those
terms stay. So the score is of one-step conditionals, and somewhat kinder than a true omission.
"""

import numpy as np
import pandas as pd
import xarray as xr
from arviz_stats.base import array_stats
from scipy.special import logsumexp

from bayes_seir.arrays import Floats

BAD_K = 0.7
"""Above this Pareto k, a report's leave-one-out estimate is unreliable."""

_REPORT = ["series", "date", "days", "count"]
_FLAT = 1e-9


def leave_one_out(log_likelihood: Floats) -> tuple[Floats, Floats]:
    """From (reports, chains, draws), each report's expected log predictive density and Pareto k."""
    elpd, pareto_k = log_likelihood.mean(axis=(1, 2)), np.zeros(len(log_likelihood))
    # A report that no parameter reaches, such as a fixed first state, has no tail to smooth.
    for report in np.flatnonzero(~(np.ptp(log_likelihood, axis=(1, 2)) < _FLAT)):
        own = log_likelihood[report]
        r_eff = np.nan_to_num(array_stats.ess(np.exp(own - own.max()), method="mean") / own.size)
        log_weights, pareto_k[report] = array_stats.psislw(own.ravel(), r_eff=r_eff)
        elpd[report] = logsumexp(log_weights + own.ravel())
    return elpd, pareto_k


def pointwise_loo(trace: xr.DataTree) -> pd.DataFrame:
    """Each report's expected log predictive density when it is left out, and its Pareto k."""
    observed = trace["observed_data"]["reports"]
    by_report = np.moveaxis(np.asarray(trace["log_likelihood"]["reports"]), -1, 0)
    elpd, pareto_k = leave_one_out(np.ascontiguousarray(by_report, dtype=float))
    return pd.DataFrame(
        {
            "series": observed["report_series"].values,
            "date": observed["report_date"].values,
            "days": observed["report_days"].values,
            "count": observed.values,
            "elpd": elpd,
            "pareto_k": pareto_k,
        }
    )


def rank_models(pointwise: pd.DataFrame) -> pd.DataFrame:
    """For each region and model of stacked `pointwise_loo` tables, the total and its shortfall.

    Only reports that every model of the region was fitted to are counted.
    """
    rows = []
    for region, table in pointwise.groupby("region", sort=False):
        wide = table.pivot(index=_REPORT, columns="model", values=["elpd", "pareto_k"])
        wide = wide[wide["elpd"].notna().all(axis=1)]
        elpd = wide["elpd"]
        totals = elpd.sum().sort_values(ascending=False)
        for model, total in totals.items() if len(wide) else ():
            behind = elpd[model] - elpd[totals.index[0]]
            rows.append(
                {
                    "region": region,
                    "model": model,
                    "reports": len(wide),
                    "elpd": total,
                    "elpd_difference": behind.sum(),
                    "difference_se": np.sqrt(len(wide)) * behind.std(ddof=0),
                    "bad_k": int((~(wide["pareto_k"][model] <= BAD_K)).sum()),
                }
            )
    columns = ["region", "model", "reports", "elpd", "elpd_difference", "difference_se", "bad_k"]
    return pd.DataFrame(rows, columns=columns)
