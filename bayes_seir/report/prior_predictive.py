"""The prior predictive check: the reports that a model expects before it has seen any."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from bayes_seir.posterior.diagnostics import scalars
from bayes_seir.posterior.fit import family_of
from bayes_seir.posterior.idata import as_idata
from bayes_seir.posterior.predict import Predictor
from bayes_seir.posterior.trace import checks
from bayes_seir.report import style, wording
from bayes_seir.study.setup import Setup
from bayes_seir.study.specs import ModelSpec

_ENDS = {"lower": 0.025, "median": 0.5, "upper": 0.975}
_SHOWN_DRAWS = 20


@dataclass(frozen=True, eq=False, repr=False)
class PriorPredictive:
    """`trace` has the groups `prior`, `prior_predictive` and `observed_data`."""

    setup: Setup
    spec: ModelSpec
    trace: xr.DataTree

    @classmethod
    def of(cls, setup: Setup, spec: ModelSpec, seed: int | None) -> PriorPredictive:
        """On the reports that a fit would have. Nothing is sampled, and no graph is compiled."""
        family, rng = family_of(spec := setup.suited(spec)), np.random.default_rng(seed)
        seen = family.observe(family.window(setup))
        groups = checks(Predictor(family, seen, family.prior(seen, 1, rng)), 1, rng)
        kept = {name: groups[name] for name in ("prior", "prior_predictive", "observed_data")}
        return cls(setup, spec, xr.DataTree.from_dict(kept))

    def __repr__(self) -> str:
        return f"<Prior predictive of {self.spec.name} for {self.setup.region}>"

    @property
    def idata(self) -> Any:
        """`trace` in the form that the installed ArviZ and PyMC take."""
        return as_idata(self.trace)

    def parameters(self) -> pd.DataFrame:
        """The median and 95% interval of each parameter and derived quantity."""
        draws = scalars(self.trace["prior"].to_dataset())
        rows = {name: np.quantile(values, [*_ENDS.values()]) for name, values in draws.items()}
        return pd.DataFrame.from_dict(rows, orient="index", columns=[*_ENDS])

    def summary(self) -> pd.DataFrame:
        """For each series, the share of its reports that the 95% band holds, and its largest one.

        That `peak` stands beside the median and 95% interval of the predicted ones.
        """
        rows = {}
        for name, counts, draws in self._series():
            lower, _, upper = np.quantile(draws, [*_ENDS.values()], axis=0)
            peaks = np.quantile(draws.max(axis=1), [*_ENDS.values()])
            rows[name] = [len(counts), counts.between(lower, upper).mean(), counts.max(), *peaks]
        columns = ["reports", "held", "peak", *(f"peak_{end}" for end in _ENDS)]
        return pd.DataFrame.from_dict(rows, orient="index", columns=columns)

    def plot(self) -> Figure:
        """A panel for each series: its reports, the 50% and 95% bands, and a few of the draws."""
        series, held = self._series(), self.summary()["held"]
        width = style.WIDTH if len(series) > 1 else 7
        margins = 0.7, 0.15, 0.85, 0.45
        fig, axes = style.figure(len(series), min(len(series), 3), width=width, margins=margins)
        for ax, (name, counts, draws) in zip(axes, series, strict=True):
            x, ends = counts.index, np.quantile(draws, [0.025, 0.25, 0.75, 0.975], axis=0)
            handles = [
                ax.fill_between(x, ends[0], ends[3], color=style.SKY, alpha=0.25, linewidth=0),
                ax.fill_between(x, ends[1], ends[2], color=style.SKY, alpha=0.6, linewidth=0),
                ax.plot(x, draws[:_SHOWN_DRAWS].T, color=style.BLUE, alpha=0.4, linewidth=0.4)[0],
                ax.plot(x, counts, "o", color="black", markersize=3)[0],
            ]
            smallest = min(1.0, counts[counts > 0].min())
            ax.set_yscale("symlog", linthresh=smallest, linscale=0.3)
            ax.set_ylim(0, 2 * max(ends.max(), counts.max(), smallest))
            ax.yaxis.set_major_formatter(lambda value, _: style.short_number(value))
            style.title(ax, f"{style.plain(name, 24)}: {held[name]:.0%} inside the 95% band")
            style.date_axis(ax, 4)
        for handle, label in zip(handles, ("95%", "50%", "Prior draws", "Reports"), strict=True):
            handle.set_label(label)
        style.legend(fig, handles)
        region = wording.region_label(self.setup.region, self.setup.counts.simulated)
        heading = style.plain(f"What the priors of {self.spec.name} expect: {region}", 90)
        fig.text(0.7 / width, 1 - 0.5 / fig.get_figheight(), heading, size=11, color=style.INK)
        return fig

    def _series(self) -> list[tuple[str, pd.Series, np.ndarray]]:
        """Each one's name, its reports by date, and their draws (draws, reports)."""
        observed = self.trace["observed_data"]["reports"]
        counts = pd.Series(observed.values, observed["report_date"].values)
        draws = np.asarray(self.trace["prior_predictive"]["reports"])[0]
        names = np.asarray(observed["report_series"])
        return [(str(n), counts[names == n], draws[:, names == n]) for n in dict.fromkeys(names)]
