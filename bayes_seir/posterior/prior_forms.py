"""Any prior's log-density on the unconstrained scale u, as a row of numbers for compiled code.

Up to a constant, with x the value that u stands for, it is

    slope u − bend u²/2 − tail log(1 + eᵘ) − rate x − precision (x − mean)²/2
"""

import numpy as np

from bayes_seir.arrays import Floats
from bayes_seir.study.priors import Prior

_LIMITS, _START, _WIDTH, _SLOPE, _BEND, _TAIL, _RATE, _MEAN, _PRECISION, FORM = range(10)


def form_of(prior: Prior) -> Floats:
    form, (lower, upper) = np.zeros(FORM), prior.support
    limits = int(np.isfinite(prior.support).sum())
    form[_LIMITS] = limits
    form[_START] = lower if np.isfinite(lower) else upper if limits else 0.0
    form[_WIDTH] = upper - lower if limits == 2 else -1.0 if np.isfinite(upper) else 1.0
    match prior.distribution:
        case "lognormal":
            form[[_SLOPE, _BEND]] = np.array([np.log(prior.median), 1]) / prior.log_sd**2
        case "normal" | "halfnormal":
            form[[_SLOPE, _TAIL]] = limits > 0, 2 * (limits == 2)
            form[[_MEAN, _PRECISION]] = prior.mean, prior.sd**-2
        case "exponential" | "gamma":
            form[[_SLOPE, _RATE]] = prior.shape, prior.rate
        case "beta" | "uniform":
            form[[_SLOPE, _TAIL]] = prior.alpha, prior.alpha + prior.beta
        case _:
            raise ValueError(f"A {prior.distribution} prior has no density.")
    return form


def log_prior(form: Floats, u: float) -> tuple[float, float, float, float]:
    """The log-density and its derivative, and then x and dx/du."""
    unit, stretch = u, 1.0
    value, slope = (form[_SLOPE] - form[_BEND] * u / 2) * u, form[_SLOPE] - form[_BEND] * u
    if form[_LIMITS] == 1:
        unit = stretch = np.exp(u)
    elif form[_LIMITS] == 2:
        unit = 1 / (1 + np.exp(-u))
        stretch = unit * (1 - unit)
        value -= form[_TAIL] * (u - np.log(unit))
        slope -= form[_TAIL] * unit
    x, stretch = form[_START] + form[_WIDTH] * unit, form[_WIDTH] * stretch
    pull = form[_PRECISION] * (x - form[_MEAN])
    value -= form[_RATE] * x + pull * (x - form[_MEAN]) / 2
    return value, slope - (form[_RATE] + pull) * stretch, x, stretch
