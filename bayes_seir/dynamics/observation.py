"""Simulated reports: counts around their means, and the papers' totals from hidden states."""

import numpy as np

from bayes_seir.arrays import Floats
from bayes_seir.compiling import inlined, kernel
from bayes_seir.dynamics.mapping import ReportMapping
from bayes_seir.dynamics.negative_binomial import POISSON
from bayes_seir.dynamics.observables import PAPERS_FLOOR


@inlined
def _draw_count(mean: float, size: float, rng: np.random.Generator) -> float:
    """A negative binomial, as the gamma mixture of Poissons that it is."""
    if size < POISSON:
        mean = mean * rng.standard_gamma(size) / size
    return float(rng.poisson(min(mean, 1e15) if mean > 0 else 0.0))


@kernel
def draw_counts(means: Floats, sizes: Floats, rng: np.random.Generator) -> Floats:
    """Counts (draws, reports). An infinite size gives a Poisson."""
    counts = np.empty(means.shape)
    for k in range(means.shape[0]):
        for n in range(means.shape[1]):
            counts[k, n] = _draw_count(means[k, n], sizes[k, n], rng)
    return counts


def draw_totals(
    states: Floats, mapping: ReportMapping, dispersion: Floats, tied: bool, rng: np.random.Generator
) -> Floats:
    """Reported confirmed, deaths and recovered (draws, days + 1, 3), from the first state's on.

    With `tied`, removals follow the simulated active cases, as they follow the real ones in the
    likelihood. `dispersion` is (draws, 3).
    """
    totals = np.empty((*states.shape[:2], 3))
    totals[:, 0] = mapping.totals(states[:, 0]).round()
    people = np.ascontiguousarray(states[..., mapping.columns])
    _draw_totals(totals, people, 1 / mapping.alphas, np.array(dispersion, order="C"), tied, rng)
    return totals


@kernel
def _draw_totals(
    totals: Floats,
    people: Floats,
    shares: Floats,
    sizes: Floats,
    tied: bool,
    rng: np.random.Generator,
) -> None:
    for k in range(len(people)):
        for t in range(people.shape[1] - 1):
            recovered = (people[k, t + 1, 1] - people[k, t, 1]) * shares[1]
            deaths = (people[k, t + 1, 2] - people[k, t, 2]) * shares[2]
            cases = (people[k, t + 1, 0] - people[k, t, 0]) * shares[0] + recovered + deaths
            active = max(totals[k, t, 0] - totals[k, t, 1] - totals[k, t, 2], 0.0)
            tie = (active + 1) / (people[k, t, 0] * shares[0] + 1) if tied else 1.0
            for series, rise in enumerate((cases, deaths * tie, recovered * tie)):
                mean = (rise + np.sqrt(rise * rise + 4 * PAPERS_FLOOR**2)) / 2
                totals[k, t + 1, series] = totals[k, t, series] + _draw_count(
                    mean, sizes[k, series], rng
                )
