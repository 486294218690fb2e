"""Simulated reports: draws around their means."""

import numpy as np

from bayes_seir.arrays import Floats, Ints
from bayes_seir.compiling import inlined, kernel
from bayes_seir.dynamics.densities import BINOMIAL, LOGNORMAL, POISSON


@inlined
def _draw_count(mean: float, size: float, rng: np.random.Generator) -> float:
    """A negative binomial, as the gamma mixture of Poissons that it is."""
    if size < POISSON:
        mean = mean * rng.standard_gamma(size) / size
    return float(rng.poisson(min(mean, 1e15) if mean > 0 else 0.0))


def draw_reports(
    means: Floats, sizes: Floats, kinds: Ints | int, rng: np.random.Generator
) -> Floats:
    """(…, reports), each from the distribution of its kind in `KINDS`."""
    means, sizes, kinds = (np.array(x) for x in np.broadcast_arrays(means, sizes, kinds))
    counts = np.where(kinds == 0, means, 0.0)
    drawn = _draw_counts(counts.reshape(1, -1), sizes.reshape(1, -1), rng).reshape(means.shape)
    if (own := kinds == BINOMIAL).any():
        chances = np.nan_to_num(means[own] / sizes[own]).clip(0, 1)
        drawn[own] = rng.binomial(sizes[own].astype(int), chances)
    if (own := kinds == LOGNORMAL).any():
        drawn[own] = means[own] * np.exp(sizes[own] * rng.standard_normal(own.sum()))
    return drawn


@kernel
def _draw_counts(means: Floats, sizes: Floats, rng: np.random.Generator) -> Floats:
    counts = np.empty(means.shape)
    for k in range(means.shape[0]):
        for n in range(means.shape[1]):
            counts[k, n] = _draw_count(means[k, n], sizes[k, n], rng)
    return counts


@kernel
def draw_totals(
    totals: Floats,
    means: Floats,
    sizes: Floats,
    active: Floats,
    floor: float,
    rng: np.random.Generator,
) -> None:
    """Fill in confirmed, deaths and recovered `totals` (draws, days + 1, 3) after the first day.

    The others have the same shape. `active` is the modelled active cases that a series is tied to,
    or NaN. A tied series follows the simulated active cases, as it does the real ones in a fit.
    """
    for k in range(len(totals)):
        for t in range(1, totals.shape[1]):
            before = totals[k, t - 1]
            reported = max(before[0] - before[1] - before[2], 0.0)
            for n in range(3):
                tie = (reported + 1) / (active[k, t - 1, n] + 1)
                mean = means[k, t, n] * (1.0 if np.isnan(tie) else tie)
                mean = (mean + np.sqrt(mean * mean + 4 * floor * floor)) / 2
                totals[k, t, n] = before[n] + _draw_count(mean, sizes[k, t, n], rng)
