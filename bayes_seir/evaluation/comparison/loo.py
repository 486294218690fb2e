"""Models compared by PSIS leave-one-out cross-validation, on the reports that they share.

Only a report's own term of the likelihood is left out. In the papers' models the report still
enters the reported active cases, which scale the means of later deaths and recoveries, and those
terms stay. So the score is of one-step conditionals, and somewhat kinder than a true omission.
"""

import numpy as np
import pandas as pd
import xarray as xr

from bayes_seir.evaluation.comparison.psis import leave_one_out

BAD_K = 0.7
"""Above this Pareto k, a report's leave-one-out estimate is unreliable."""

_REPORT = ["series", "date", "days", "count"]


def pointwise_loo(trace: xr.DataTree) -> pd.DataFrame:
    """Each report's expected log predictive density when it is left out, and its Pareto k."""
    observed = trace["observed_data"]["reports"]
    by_report = np.asarray(trace["log_likelihood"]["reports"]).reshape(-1, observed.size).T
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
