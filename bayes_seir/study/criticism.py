"""Signs that a model cannot be right: estimates far outside its priors, or a gross misfit."""

from collections.abc import Mapping

import numpy as np
from scipy.special import bdtr

from bayes_seir.arrays import Floats
from bayes_seir.study.angles import turns
from bayes_seir.study.setup import Setup
from bayes_seir.study.specs import ModelSpec

_FALSE_ALARMS = 0.004
"""The chance that any of a fit's estimates is called far outside a prior that it was drawn from."""

_FEW = 5
"""Added to both counts of a ratio, so that chance among a handful of people is not a miss."""


def forewarnings(setup: Setup, spec: ModelSpec) -> list[str]:
    """What is known before any fit. The `warnings` of every kind of fit start with these."""
    return [*spec.equations.warnings, *setup.warnings]


def prior_conflicts(estimates: Mapping[str, float], spec: ModelSpec) -> list[str]:
    """A sentence for each estimate in a far tail of its prior. `NAME[label]` has that of `NAME`."""
    angles = turns(spec)
    own = {label: spec.prior_of(label) for label in estimates if label not in angles}
    free = {label: prior for label, prior in own.items() if prior and not prior.fixed}
    tail, found = _FALSE_ALARMS / 2 / max(len(free), 1), []
    for label, prior in free.items():
        least, most = prior.quantile(np.array([tail, 1 - tail]))
        if estimates[label] > most or (estimates[label] < least and not prior.favours_zero):
            found.append(
                f"{label} is {estimates[label]:.3g}, far out in its prior, {prior}. "
                "The prior, the model or the data are wrong."
            )
    return found


def misfit(
    series: str, counts: Floats, fitted: Floats, band: tuple[Floats, Floats] | None = None
) -> list[str]:
    """A sentence if one series' `counts`, in order of date, are far from their `fitted` values.

    Either too few lie in the 95% predictive `band`, or the misses are large and come in runs. The
    second is what remains where a free dispersion has taken the misfit for noise.
    """
    start = f"The fit misses {series} grossly"
    if band is not None:
        held = int(((band[0] <= counts) & (counts <= band[1])).sum())
        if held < 0.6 * len(counts) and bdtr(held, len(counts), 0.95) < 1e-4:
            return [f"{start}: its 95% band holds {held} of the {len(counts)} fitted reports."]
    few = _FEW * np.min(
        counts[counts > 0], initial=1.0
    )  # Less for concentrations, which are fractions.
    misses = np.log((np.maximum(counts, 0) + few) / (np.maximum(fitted, 0) + few))
    large, products = int((np.abs(misses) > np.log(2)).sum()), misses[1:] * misses[:-1]
    # Neighbours' misses are correlated by over a half, and by over three standard errors.
    in_runs = products.sum() > max(misses @ misses / 2, 3 * np.linalg.norm(products))
    if in_runs and large >= len(counts) / 4:
        return [
            f"{start}: {large} of the {len(counts)} fitted reports are off by a factor of over 2, "
            "in long runs on one side."
        ]
    return []
