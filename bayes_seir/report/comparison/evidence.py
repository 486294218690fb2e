"""A run's scores, gathered once for the findings and the tables across regions."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from bayes_seir.report import wording
from bayes_seir.runs.store import Run, StoredFit
from bayes_seir.study.presets import load_preset
from bayes_seir.study.settings import Settings

INSIDE, OVERLAP, APART = "inside", "overlap", "apart"
"""A credible band lies inside bounds on every day, or meets them on every day, or does not."""
PAPERS = ("published", "tight")
"""Bounds that owe nothing to a model's fit, and so are the same for all of a region's models."""

_BOX = ("delta", "restart_factor")


@dataclass(frozen=True, eq=False)
class Evidence:
    run: Run

    @cached_property
    def regions(self) -> dict[str, list[StoredFit]]:
        """Each region's fits, failed ones included."""
        regions: dict[str, list[StoredFit]] = {}
        for fit in self.run.fits:
            regions.setdefault(fit.region, []).append(fit)
        return regions

    @cached_property
    def finished(self) -> list[StoredFit]:
        return [fit for fit in self.run.fits if fit.status != "failed"]

    @cached_property
    def models(self) -> list[str]:
        return list(dict.fromkeys(fit.model for fit in self.run.fits))

    @cached_property
    def labels(self) -> dict[str, str]:
        return {region: region_label(*fits) for region, fits in self.regions.items()}

    @cached_property
    def leading_model(self) -> str | None:
        """The model to show first: one with the papers' own equations, so that like meets like."""
        alike = [
            f for f in self.finished if f.record["kind"] == f.record["bounds"].get("equations")
        ]
        return next((fit.model for fit in [*alike, *self.finished]), None)

    @cached_property
    def quantity(self) -> str:
        return leading_quantity(self.finished)

    @cached_property
    def scores(self) -> pd.DataFrame:
        """`comparison.csv`, with `held` (reports inside) and the credible band's `relation`."""
        tables = [_with_relations(fit) for fit in self.finished]
        if not tables:
            return pd.DataFrame()
        scores = pd.concat(tables, ignore_index=True)
        return scores.assign(held=(scores["coverage"] * scores["days"]).round().fillna(0))

    @cached_property
    def envelopes(self) -> list[str]:
        """Those that any fit has."""
        return [name for name in wording.ENVELOPES if (self.scores["envelope"] == name).any()]

    @cached_property
    def reference(self) -> str:
        """The bounds that bands are set against first: the papers', or else each model's own."""
        alone = "own-box" in self.envelopes and "published" not in self.envelopes
        return "own-box" if alone else "published"

    @cached_property
    def new_scores(self) -> pd.DataFrame:
        """The same for the held-out weeks' new counts, where `days` counts weeks."""
        keys = ["region", "model", "status", "simulated", "envelope", "quantity"]
        rows = self.run.table("new_counts")
        if rows.empty:
            return pd.DataFrame(columns=[*keys, "days", "held"])
        rows = rows[rows["held_out"]].dropna(subset=["lower", "observed"])
        held = rows["observed"].between(rows["lower"], rows["upper"])
        groups = rows.assign(held=held).groupby(keys, sort=False)["held"]
        return groups.agg(days="size", held="sum").reset_index()

    @cached_property
    def mostly_simulated(self) -> bool:
        """Real and simulated data are never pooled. Headlines are about the more plentiful."""
        return bool(self.scores.groupby("simulated")["days"].sum().idxmax())

    @cached_property
    def regional_boxes(self) -> dict[str, str]:
        """The half-widths of each ±δ box that was set for its region, and not for all alike."""
        given = self.run.manifest.get("settings", {}).get("settings", {})
        boxes = {}
        for fit in self.finished:
            setup = fit.record["setup"]
            for_all = (load_preset(setup["preset"]).defaults if setup["preset"] else {}) | given
            common = Settings(**{key: for_all[key] for key in _BOX if key in for_all})
            delta, factor = (setup["settings"][key] for key in _BOX)
            if (delta, factor) != (common.delta, common.restart_factor):
                boxes[fit.region] = f"rates ±{100 * delta:g}%, state ±{100 * delta * factor:g}%"
        return boxes

    @cached_property
    def best_forecast(self) -> dict[str, str]:
        """By region, the converged model whose predictive band has the least interval score.

        Each quantity's score is taken relative to its mean report, so that all count alike.
        """
        rows = self.scores.query("envelope == 'predictive' and status == 'ok' and days > 0")
        size = rows["mean_observed"].where(rows["mean_observed"] > 0, 1)
        rows = rows.assign(relative=rows["interval_score"] / size)
        means = rows.groupby(["region", "model"], sort=False)["relative"].mean()
        return {
            str(region): models.idxmin()[1]
            for region, models in means.groupby("region", sort=False)
            if len(models) > 1
        }


def leading_quantity(fits: Sequence[StoredFit]) -> str:
    """The first that has a held-out report: active cases, unless recoveries are missing."""
    rows = [fit.table("comparison")[["quantity", "days"]] for fit in fits]
    scored = wording.in_order(q for own in rows for q in own["quantity"][own["days"] > 0])
    drawn = wording.in_order(q for own in rows for q in own["quantity"] if q != "active")
    return next(iter(scored + drawn), "confirmed")


def region_label(*fits: StoredFit) -> str:
    return wording.region_label(fits[0].region, any(fit.record["simulated"] for fit in fits))


def coverage(scores: pd.DataFrame) -> float:
    """The share of held-out reports inside the envelopes of these rows, all pooled."""
    days = scores["days"].sum()
    return float(scores["held"].sum() / days) if days else np.nan


def coverages(scores: pd.DataFrame) -> pd.Series:
    """By envelope and model, of converged fits. The papers' bounds have no model."""
    papers = scores["envelope"].isin(PAPERS)
    shared = scores[papers].drop_duplicates(["region", "envelope", "quantity"]).assign(model="")
    rows = pd.concat([scores[~papers & (scores["status"] == "ok")], shared])
    shares = {key: coverage(part) for key, part in rows.groupby(["envelope", "model"], sort=False)}
    return pd.Series(shares, dtype=float)


def _with_relations(fit: StoredFit) -> pd.DataFrame:
    scores, envelopes = fit.table("comparison"), fit.table("envelopes")
    ahead, none = envelopes[envelopes["held_out"]], np.empty(0, int)
    ends = ahead[["lower", "upper"]].to_numpy(float)
    rows = ahead.groupby(["envelope", "quantity"]).indices
    relations: list[str | None] = []
    for name, quantity, leaves in scores[["envelope", "quantity", "band_leaves"]].to_numpy():
        bounds, band = (ends[rows.get((each, quantity), none)] for each in (name, "credible"))
        apart = ((band[:, 0] > bounds[:, 1]) | (band[:, 1] < bounds[:, 0])).any()
        # Where the proof ends early, nothing can be said of every day.
        if name not in wording.BOUNDS or (np.isnan(bounds).any() and not apart):
            relations.append(None)
        else:
            relations.append(INSIDE if pd.isna(leaves) else APART if apart else OVERLAP)
    return scores.assign(relation=relations)
