"""How well envelopes hold the held-out reports, and each other."""

from typing import Any

import numpy as np
import pandas as pd

from bayes_seir.arrays import Floats
from bayes_seir.evaluation.comparison.envelopes import BOUNDS, Envelope
from bayes_seir.evaluation.forecasting.scores import interval_score

_ROUNDING = 1e-9
"""Simulated paths carry rounding errors of their own, which bounds on exact paths do not cover."""


def score(
    envelope: Envelope, credible: Envelope, paths: Floats, observed: pd.Series, days: np.ndarray
) -> dict[str, Any]:
    """One row of the comparison, over the held-out `days`.

    `paths` (draws, days) are the posterior's noise-free courses, and `observed` is indexed by date.
    Days past the end of a guarantee, and days without a trusted report, are not scored.
    """
    lower, middle, upper = envelope.on(days)
    band_lower, _, band_upper = credible.on(days)
    reports, dates = observed.to_numpy(), observed.index
    drawn = ~np.isnan(lower)
    scored = drawn & ~np.isnan(reports)

    def outside(low: Floats, high: Floats) -> np.ndarray:
        room = _ROUNDING * np.maximum(np.abs(upper), 1)
        return (low < lower - room) | (high > upper + room)

    def mean(values: Floats, where: np.ndarray) -> float:
        return float(values[where].mean()) if where.any() else np.nan

    def first(event: np.ndarray) -> Any:
        return dates[event.argmax()] if event.any() else pd.NaT

    missed = outside(reports, reports)
    compared = envelope.name in BOUNDS and drawn.any()
    band_width = mean(band_upper - band_lower, drawn)
    return {
        "envelope": envelope.name,
        "quantity": envelope.quantity,
        "days": int(scored.sum()),
        "coverage": mean(~missed, scored),
        "width": mean(upper - lower, drawn),
        "interval_score": mean(interval_score(lower, upper, reports), scored),
        "absolute_error": mean(np.abs(middle - reports), scored),
        "mean_observed": mean(reports, scored),
        "width_ratio": mean(upper - lower, drawn) / band_width if band_width > 0 else np.nan,
        "trajectories_inside": float(1 - outside(paths, paths).any(axis=1).mean())
        if drawn.any()
        else np.nan,
        "data_leave": first(missed),
        "band_leaves": first(outside(band_lower, band_upper)) if compared else pd.NaT,
        "guaranteed_until": dates[drawn][-1] if compared else pd.NaT,
    }


def widths_by_horizon(envelope: Envelope, credible: Envelope, days: np.ndarray) -> pd.DataFrame:
    """The width on each held-out day, and its ratio to the credible band's."""
    lower, _, upper = envelope.on(days)
    band_lower, _, band_upper = credible.on(days)
    band = np.where(band_upper > band_lower, band_upper - band_lower, np.nan)
    return pd.DataFrame(
        {
            "envelope": envelope.name,
            "quantity": envelope.quantity,
            "horizon": np.arange(1, len(days) + 1),
            "width": upper - lower,
            "width_ratio": (upper - lower) / band,
        }
    )[~np.isnan(band_lower)]
