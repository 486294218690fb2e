"""A stored fit's draws, read for plotting."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from bayes_seir.arrays import Floats
from bayes_seir.errors import InputError
from bayes_seir.posterior.diagnostics import scalars
from bayes_seir.report import wording
from bayes_seir.runs.store import POSTERIOR, StoredFit, equations_of

_PREDICTIVE_DRAWS = 1000
_SHOWN = 6


@dataclass(frozen=True, eq=False)
class Draws:
    """`posterior` and `prior` hold each scalar as (chain, draw).

    `reports` has a row for each training report: `series`, `date`, `days`, `count`, and the 95%
    predictive bands `prior_lower`, `prior_upper`, `posterior_lower` and `posterior_upper`.
    """

    posterior: dict[str, Floats]
    prior: dict[str, Floats]
    energy: Floats
    diverging: np.ndarray
    reports: pd.DataFrame


@contextmanager
def opened(fit: StoredFit) -> Iterator[xr.DataTree]:
    """The fit's trace. It is read on demand, so damage may only show inside the block."""
    try:
        with fit.trace() as trace:
            yield trace
    except (OSError, KeyError, RuntimeError):
        raise InputError(
            f"{fit.folder / POSTERIOR} is damaged. Delete it and run the same command again."
        ) from None


def read_draws(fit: StoredFit) -> Draws:
    with opened(fit) as trace:
        seen, stats = trace["observed_data"].to_dataset(), trace["sample_stats"].to_dataset()
        reports = {name: seen[f"report_{name}"].values for name in ("series", "date", "days")}
        reports["count"] = seen["reports"].values
        for stage in ("prior", "posterior"):
            draws = np.concatenate(trace[f"{stage}_predictive/reports"].to_numpy())
            thinned = draws[:: max(len(draws) // _PREDICTIVE_DRAWS, 1)]
            lower, upper = np.quantile(thinned, [0.025, 0.975], axis=0)
            reports |= {f"{stage}_lower": lower, f"{stage}_upper": upper}
        return Draws(
            scalars(trace["posterior"].to_dataset().load()),
            scalars(trace["prior"].to_dataset().load()),
            stats["energy"].values,
            stats["diverging"].values.astype(bool),
            pd.DataFrame(reports),
        )


def worth_plotting(measures: pd.DataFrame) -> list[str]:
    """The main parameters, and the one that mixed worst. `measures` is indexed by parameter."""
    names = [name for name in wording.MEANINGS if name in measures.index]
    names = [name for name in names if name not in ("omega", "growth_now")]
    worst = str(measures["r_hat"].fillna(np.inf).idxmax())
    return list(dict.fromkeys([*names[: _SHOWN - 2], worst, *names, *measures.index]))[:_SHOWN]


def worth_pairing(fit: StoredFit, measures: pd.DataFrame) -> list[str]:
    """The same of those that have a prior or a walk. The others are functions of these."""
    free = {*fit.record["spec"]["priors"], *(f"{n}_path" for n in equations_of(fit.record).drift)}
    return worth_plotting(measures[[name.partition("[")[0] in free for name in measures.index]])
