"""Whether a fit's draws can be trusted, by ArviZ's measures."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from arviz_stats.base import array_stats

from bayes_seir.arrays import Floats
from bayes_seir.study.criticism import misfit

MAX_R_HAT = 1.01
MIN_ESS = 400
MAX_DIVERGENT_SHARE = 0.001
MIN_BFMI = 0.3
MAX_MASS_MISSED = 0.01

AUXILIARY = "auxiliary"
"""Marks a variable that is only the sampler's coordinates for others, and so is not reported."""

KNOTS = "days_between_knots"
"""Marks a path by date. Only its knots after the first are reported, and its last day."""


@dataclass(frozen=True)
class Diagnostics:
    """The worst value over all parameters of each measure. `draws` counts all chains, unthinned."""

    r_hat_max: float
    ess_bulk_min: float
    ess_tail_min: float
    divergences: int
    bfmi_min: float
    tree_depth_max: int
    tree_depth_hits: int
    draws: int
    mass_missed: float = 0.0
    """The posterior's share, by Laplace's approximation, in modes that no chain was sent to."""

    @property
    def diverged(self) -> bool:
        return self.divergences > MAX_DIVERGENT_SHARE * self.draws

    @property
    def mixed(self) -> bool:
        return all(self._mixing().values())

    @property
    def failures(self) -> list[str]:
        """The thresholds that were missed, in words."""
        checks = self._mixing()
        checks[f"{self.divergences} of {self.draws} draws diverged"] = not self.diverged
        missed = f"no chain reaches modes with about {self.mass_missed:.0%} of the posterior"
        checks[missed] = self.mass_missed <= MAX_MASS_MISSED
        return [failure for failure, passed in checks.items() if not passed]

    def _mixing(self) -> dict[str, bool]:
        """Each possible failure, and whether it was avoided. A NaN misses its threshold."""
        return {
            f"R-hat {self.r_hat_max:.3f} > {MAX_R_HAT}": self.r_hat_max <= MAX_R_HAT,
            f"bulk ESS {self.ess_bulk_min:.0f} < {MIN_ESS}": self.ess_bulk_min >= MIN_ESS,
            f"tail ESS {self.ess_tail_min:.0f} < {MIN_ESS}": self.ess_tail_min >= MIN_ESS,
        }

    @property
    def warnings(self) -> list[str]:
        """Signs of slow exploration, which do not fail a fit."""
        found = []
        if self.bfmi_min < MIN_BFMI:
            found.append(f"BFMI {self.bfmi_min:.2f} < {MIN_BFMI}: the tails are explored slowly.")
        if self.tree_depth_hits:
            found.append(f"{self.tree_depth_hits} draws hit the maximum tree depth.")
        return found

    @property
    def status(self) -> str:
        return "unconverged" if self.failures else "ok"


def scalars(draws: xr.Dataset, constant: bool = False) -> dict[str, Floats]:
    """Every element of every variable as (chain, draw), under ArviZ's labels.

    Those that never vary are left out, unless `constant` is set.
    """
    columns = {}
    for name, variable in draws.data_vars.items():
        if variable.attrs.get(AUXILIARY):
            continue
        values = variable.transpose("chain", "draw", ...)
        if every := variable.attrs.get(KNOTS):
            days = values.sizes["date"]
            values = values.isel(date=[*range(every, days - 1, every), days - 1])
            values = values.assign_coords(date=values["date"].dt.strftime("%Y-%m-%d"))
        labels = [values[dim].values for dim in values.dims[2:]]
        for index in np.ndindex(values.shape[2:]):
            where = ", ".join(str(along[k]) for along, k in zip(labels, index, strict=True))
            columns[f"{name}[{where}]" if where else str(name)] = values.values[(..., *index)]
    return {name: values for name, values in columns.items() if constant or np.ptp(values) != 0}


def convergence(posterior: xr.Dataset) -> pd.DataFrame:
    """Rank R-hat and bulk and tail ESS, a row for each scalar."""
    columns = scalars(posterior)
    stacked = np.stack(list(columns.values()))
    with np.errstate(all="ignore"):  # A chain that never moved has no variance.
        measures = {
            "r_hat": array_stats.rhat(stacked, method="rank"),
            "ess_bulk": array_stats.ess(stacked, method="bulk"),
            "ess_tail": array_stats.ess(stacked, method="tail", prob=(0.05, 0.95)),
        }
    return pd.DataFrame(measures, index=pd.Index(columns, name="parameter"))


def mixed(draws: Floats) -> bool:
    """Whether (chains, draws, scalars) all meet the thresholds of R-hat and ESS."""
    table = convergence(xr.Dataset({"x": (("chain", "draw", "scalar"), draws)}))
    return bool((table.pop("r_hat") <= MAX_R_HAT).all() and (table >= MIN_ESS).all(axis=None))


def diagnose(measures: pd.DataFrame, sample_stats: xr.Dataset) -> Diagnostics:
    """From the table of `convergence` and the sampler's own statistics."""
    whole = {
        "thinning": 1,
        "bfmi_min": array_stats.bfmi(sample_stats["energy"].values).min(),
        "r_hat_max": measures["r_hat"].max(skipna=False),
        "ess_bulk_min": measures["ess_bulk"].min(skipna=False),
        "ess_tail_min": measures["ess_tail"].min(skipna=False),
    }
    # Thinned chains, and one region's share of a pooled fit, carry what they would lose.
    whole |= sample_stats.attrs
    return Diagnostics(
        r_hat_max=float(whole["r_hat_max"]),
        ess_bulk_min=float(whole["ess_bulk_min"]),
        ess_tail_min=float(whole["ess_tail_min"]),
        divergences=int(sample_stats.get("divergences", sample_stats["diverging"]).sum()),
        bfmi_min=float(whole["bfmi_min"]),
        tree_depth_max=int(sample_stats["tree_depth"].max()),
        tree_depth_hits=int(sample_stats["reached_max_treedepth"].sum()),
        draws=int(sample_stats["diverging"].size * whole["thinning"]),
        mass_missed=float(whole.get("mass_missed", 0.0)),
    )


def against_prior(posterior: xr.Dataset, prior: xr.Dataset) -> pd.DataFrame:
    """Each scalar's posterior beside its prior.

    `contraction` is 1 − the ratio of their interquartile ranges, in logarithms for a positive
    parameter: near 0, the data say nothing about it.
    """
    before = scalars(prior)
    rows = {}
    for name, values in scalars(posterior).items():
        assumed = before.get(name, np.full(1, np.nan))
        scale = np.log if min(values.min(), assumed.min()) > 0 else np.asarray
        spread = [np.ptp(np.quantile(scale(x), [0.25, 0.75])) for x in (values, assumed)]
        rows[name] = [
            values.mean(),
            values.std(ddof=1),
            *np.quantile(values, [0.025, 0.5, 0.975]),
            *np.quantile(assumed, [0.025, 0.5, 0.975]),
            1 - spread[0] / spread[1],
        ]
    ends = ["lower", "median", "upper"]
    columns = ["mean", "sd", *ends, *(f"prior_{end}" for end in ends), "contraction"]
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("parameter")


def predictive_coverage(trace: xr.DataTree) -> dict[str, dict[str, float]]:
    """For each series, the share of reports inside the prior and posterior 95% predictive bands."""
    coverage: dict[str, dict[str, float]] = {}
    for stage in ("prior", "posterior"):
        for name, (counts, lower, _, upper) in _predicted(trace, stage).items():
            inside = (lower <= counts) & (counts <= upper)
            coverage.setdefault(name, {})[stage] = float(inside.mean())
    return coverage


def misfits(trace: xr.DataTree) -> list[str]:
    """A sentence for each series that the posterior predictive misses grossly."""
    return [
        line
        for name, (counts, lower, middle, upper) in _predicted(trace, "posterior").items()
        for line in misfit(name, counts, middle, (lower, upper))
    ]


def _predicted(trace: xr.DataTree, stage: str) -> dict[str, Floats]:
    """For each series, four rows: its reports, and their predicted 2.5%, 50% and 97.5% points."""
    observed = trace["observed_data"]["reports"]
    draws = np.asarray(trace[f"{stage}_predictive"]["reports"]).reshape(-1, observed.size)
    rows = np.vstack([observed, np.quantile(np.sort(draws.T), [0.025, 0.5, 0.975], axis=1)])
    series = np.asarray(observed["report_series"])
    return {str(name): rows[:, series == name] for name in dict.fromkeys(series)}
