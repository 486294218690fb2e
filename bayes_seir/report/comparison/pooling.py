"""Each region alone and pooled, side by side, and which parameters differ between regions."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd
from markupsafe import Markup
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from bayes_seir.report import style, wording
from bayes_seir.report.comparison.evidence import Evidence, region_label
from bayes_seir.report.comparison.overview import forest_panels, hollow_key, intervals, region_name
from bayes_seir.report.page import MISSING, interval, table
from bayes_seir.runs.store import StoredFit
from bayes_seir.study.pooling import POOLED

CLEAR = 0.975
"""A region stands apart if it is this probable that it lies on one side of the regions' mean."""

CAPTION = (
    "Each region alone and pooled: posterior medians and 95% intervals. The grey band is the "
    "interval of the common centre, and the last row is what to expect of a region with no data."
)
_LOOKS = {"alone": style.Look(style.GREY, marker="s"), "pooled": style.Look(style.BLUE)}
_COLUMNS = 4


@dataclass(frozen=True, eq=False)
class Pooling:
    """One pooled model's finished `fits`, and the same regions' fits `alone`."""

    fits: list[StoredFit]
    alone: list[StoredFit]
    left_out: list[StoredFit]

    @classmethod
    def all_of(cls, evidence: Evidence) -> list[Pooling]:
        found = []
        for model in dict.fromkeys(f.model for f in evidence.finished if "pooling" in f.record):
            own = [fit for fit in evidence.run.fits if fit.model == model]
            fits = [fit for fit in own if fit.status != "failed"]
            regions, name = {fit.region for fit in fits}, model.removesuffix(POOLED)
            alone = [f for f in evidence.finished if f.model == name and f.region in regions]
            found.append(cls(fits, alone, [fit for fit in own if fit.status == "failed"]))
        return found

    @property
    def model(self) -> str:
        return self.fits[0].model

    @property
    def status(self) -> str:
        return self.fits[0].status

    @property
    def ahead(self) -> list[str]:
        """The regions that learned from days after their own last one, and by how many."""
        days = {region_label(fit): fit.record["pooling"]["days_ahead"] for fit in self.fits}
        return [f"{name} ({wording.counted(n, 'day')})" for name, n in days.items() if n]

    @cached_property
    def shared(self) -> pd.DataFrame:
        rows = self.fits[0].table("pooled")
        return rows.rename(columns={"middle": "median"}).set_index(["parameter", "quantity"])

    @property
    def parameters(self) -> list[str]:
        return list(self.shared.index.unique("parameter"))

    @cached_property
    def estimates(self) -> pd.DataFrame:
        """The regions' rows for the pooled parameters, with `way`: alone or pooled."""
        ways = {"alone": self.alone, "pooled": self.fits}
        rows = pd.concat(f.table("parameters").assign(way=w) for w in ways for f in ways[w])
        return rows[rows["parameter"].isin(self.parameters)]

    def apart(self, parameter: str) -> dict[str, list[str]]:
        """The regions that are clearly `higher` or `lower` than the regions' mean."""
        above = {region_label(f): f.record["pooling"]["above_mean"][parameter] for f in self.fits}
        sides = {
            "higher": [name for name, share in above.items() if share >= CLEAR],
            "lower": [name for name, share in above.items() if share <= 1 - CLEAR],
        }
        return {side: names for side, names in sides.items() if names}

    def headline(self) -> str:
        if self.status != "ok":
            return "The pooled fit did not converge, so it cannot say which parameters differ."
        differ = [name for name in self.parameters if self.apart(name)]
        rest = [name for name in self.parameters if name not in differ]
        verb = "differs" if len(differ) == 1 else "differ"
        parts = [f"{wording.listed(differ)} {verb} between regions."] * bool(differ)
        parts += [f"The data show no clear difference in {wording.listed(rest)}."] * bool(rest)
        return " ".join(parts)

    def overall(self) -> Markup:
        priors, rows = self.fits[0].record["pooling"]["spread_priors"], []
        for name in self.parameters:
            own = self.shared.xs(name)
            sides = [f"{side} in {wording.listed(who)}" for side, who in self.apart(name).items()]
            verdict = "; ".join(sides) or "none"
            rows.append(
                {"Parameter": name}
                | {str(q).replace("-", " ").capitalize(): _cell(row) for q, row in own.iterrows()}
                | {"Prior of the spread": priors[name.partition("[")[0]]}
                | {"Regions that stand apart": verdict if self.status == "ok" else MISSING}
            )
        return table(rows)

    def by_region(self) -> Markup:
        cells = {(r["region"], r["parameter"], r["way"]): r for _, r in self.estimates.iterrows()}
        return table(
            [
                {"Region": region_label(fit)}
                | {
                    f"{name} {way}": _cell(cells.get((fit.region, name, way)))
                    for name in self.parameters
                    for way in _LOOKS
                }
                for fit in self.fits
            ]
        )


def figure(pooling: Pooling, regions: list[str]) -> Figure:
    """A panel for each pooled parameter, with a row for each of the given regions."""
    labels = {fit.region: region_name(fit) for fit in pooling.fits if fit.region in regions}
    names, last = pooling.parameters, len(labels)
    columns, ticks = min(len(names), _COLUMNS), [*labels.values(), "A new region"]
    fig, axes = forest_panels(names, ticks, columns, 0.34 * len(ticks), across=0.3)
    rows = pooling.estimates[pooling.estimates["region"].isin(labels)]
    places = rows["region"].map({region: row for row, region in enumerate(labels)})
    rows = rows.assign(y=places + rows["way"].map({"alone": -0.17, "pooled": 0.17}))
    for name, ax in zip(names, axes, strict=True):
        own, shared = rows[rows["parameter"] == name], pooling.shared.xs(name)
        for way, look in _LOOKS.items():
            intervals(ax, own[own["way"] == way], look)
        intervals(ax, shared.loc[["new-region"]].assign(y=last), _LOOKS["pooled"])
        ax.axvspan(*shared.loc["centre", ["lower", "upper"]], color=style.FAINT, zorder=0)
        ax.axhline(last - 0.5, color=style.GREY, linewidth=0.6)
        least = min(own["lower"].min(), shared["lower"].min())
        style.count_axis(ax, log=least > 0, along="x", ticks=4)
        ax.autoscale_view()
    entries = [style.dot(look, way) for way, look in _LOOKS.items()]
    style.legend(fig, [*entries, Patch(color=style.FAINT, label="centre"), *hollow_key(rows)])
    return fig


def _cell(row: Any) -> Markup | str:
    if row is None:
        return MISSING
    return wording.tagged(interval(row["median"], row["lower"], row["upper"]), row["status"])
