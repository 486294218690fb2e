"""Credible bands and guaranteed bounds in one form, on the scale of the reports."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from bayes_seir.arrays import Floats, Ints
from bayes_seir.bounds.enclose import Enclosure
from bayes_seir.dynamics.mapping import QUANTITIES
from bayes_seir.posterior.predict import Projection
from bayes_seir.series.cleaning.quality import trusted_totals
from bayes_seir.series.counts import active_cases
from bayes_seir.study.setup import Setup

BANDS = ("credible", "predictive")
BOUNDS = ("published", "tight", "own-box", "posterior-box")
LEVEL = 0.95
TAILS = [(1 - LEVEL) / 2, 0.5, (1 + LEVEL) / 2]


@dataclass(frozen=True, eq=False)
class Envelope:
    """One quantity's lower, middle and upper curve, (3, days), from `first_day` on.

    With `days`, it exists on those days alone, as reports of several days do.
    """

    name: str
    quantity: str
    first_day: int
    curves: Floats
    days: Ints | None = None

    def on(self, days: np.ndarray) -> Floats:
        """The three curves on `days`, which the envelope must cover."""
        return self.curves[:, days - self.first_day]


@dataclass(frozen=True, eq=False)
class Drawn:
    """A fit's envelopes, and what they are scored on.

    Attributes:
        observed, truth: Each quantity by date. The truth is known for simulated data alone.
        paths: By quantity, the posterior's noise-free courses (draws, held-out days).
        details, new_counts: As in `held_out.Tables`.
    """

    envelopes: list[Envelope]
    observed: pd.DataFrame
    truth: pd.DataFrame | None
    paths: dict[str, Floats]
    details: dict[str, Any]
    new_counts: pd.DataFrame = field(default_factory=pd.DataFrame)


def bands(hindcast: Projection, projection: Projection, quantity: str) -> list[Envelope]:
    """Equal-tailed bands: run freely through the training days, then from the last totals."""
    envelopes = []
    for name, paths in zip(BANDS, (Projection.noise_free, Projection.noisy), strict=True):
        before = paths(hindcast, quantity)[:, : projection.first_day + 1]
        joined = np.hstack([before, paths(projection, quantity)[:, 1:]])
        envelopes.append(Envelope(name, quantity, 0, quantiles(joined, TAILS)))
    return envelopes


def bounds(name: str, enclosure: Enclosure, middle: Floats, quantity: str) -> Envelope:
    """An enclosure around `middle`. Days past the end of its guarantee stay empty."""
    curves = np.array([enclosure.lower[quantity], middle, enclosure.upper[quantity]])
    curves[:, ~enclosure.guaranteed] = np.nan
    return Envelope(name, quantity, enclosure.box.first_day, curves)


def reported(setup: Setup) -> pd.DataFrame:
    """Each quantity by date, exactly as reported; NaN where the report cannot be trusted."""
    return with_active(trusted_totals(setup.counts))


def envelope_table(drawn: Drawn, setup: Setup) -> pd.DataFrame:
    """A row for each envelope, quantity and date."""
    observed = drawn.observed
    true = observed * np.nan if drawn.truth is None else drawn.truth
    parts = []
    for envelope in drawn.envelopes:
        every = envelope.first_day + np.arange(envelope.curves.shape[1])
        days = every if envelope.days is None else envelope.days
        columns = {
            "envelope": envelope.name,
            "quantity": envelope.quantity,
            "date": setup.counts.dates[days],
            **dict(zip(("lower", "middle", "upper"), envelope.on(days), strict=True)),
            "observed": observed[envelope.quantity].to_numpy()[days],
            "held_out": days > setup.origin,
            "truth": true[envelope.quantity].to_numpy()[days],
        }
        parts.append(pd.DataFrame(columns))
    return pd.concat(parts, ignore_index=True)


def with_active(totals: pd.DataFrame) -> pd.DataFrame:
    return totals.assign(active=active_cases(totals))[list(QUANTITIES)]


def quantiles(paths: Floats, levels: list[float]) -> Floats:
    """(levels, days) of `paths` (draws, days)."""
    # Sorted rows make NumPy's selection several times faster than it is on raw columns.
    return np.quantile(np.sort(np.ascontiguousarray(paths.T)), levels, axis=1)
