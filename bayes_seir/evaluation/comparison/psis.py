"""ArviZ's Pareto-smoothed leave-one-out (Vehtari et al. 2024), for all reports at once.

ArviZ takes them one by one, which costs a tenth of a whole fit. It still gets any odd ones.
"""

import numpy as np
from arviz_stats.base import array_stats
from scipy.special import logsumexp, softmax

from bayes_seir.arrays import Floats

_FEWEST_DRAWS = 226
_FLAT = 1e-9


def leave_one_out(log_likelihood: Floats) -> tuple[Floats, Floats]:
    """From (reports, draws), each report's expected log predictive density and Pareto k."""
    elpd, pareto_k = np.full((2, len(log_likelihood)), np.nan)
    if log_likelihood.shape[1] >= _FEWEST_DRAWS:
        with np.errstate(all="ignore"):
            elpd, pareto_k = _smoothed(np.sort(-log_likelihood))
    # A report that no parameter reaches, such as a fixed first state, has no tail to smooth.
    flat = np.ptp(log_likelihood, axis=1) < _FLAT
    elpd[flat], pareto_k[flat] = log_likelihood[flat].mean(axis=1), 0
    if (odd := ~np.isfinite(elpd + pareto_k)).any():
        log_weights, pareto_k[odd] = array_stats.psislw(log_likelihood[odd])
        elpd[odd] = logsumexp(log_weights + log_likelihood[odd], axis=1)
    return elpd, pareto_k


def _smoothed(log_ratios: Floats) -> tuple[Floats, Floats]:
    """For sorted rows. A weight times the likelihood is 1, but where the tail is smoothed."""
    draws, largest = log_ratios.shape[1], log_ratios[:, -1:]
    size = int(3 * np.sqrt(draws))
    body, tail = np.split(np.exp(log_ratios - largest), [draws - size], axis=1)
    k, sigma = _fit_pareto(tail - body[:, -1:])
    levels = np.arange(0.5, size) / size
    smooth = np.minimum(body[:, -1:] + sigma * np.expm1(-k * np.log1p(-levels)) / k, 1)
    weighted = draws - size + (smooth / tail).sum(axis=1)
    return np.log(weighted / (body.sum(axis=1) + smooth.sum(axis=1))) - largest[:, 0], k[:, 0]


def _fit_pareto(excess: Floats) -> tuple[Floats, Floats]:
    """Zhang and Stephens's estimate of k and σ, as columns, with k drawn a little towards 0.5."""
    size = excess.shape[1]
    points = 30 + int(np.sqrt(size))
    quartile = excess[:, [int(size / 4 + 0.5) - 1]]
    quartile[quartile <= excess[:, :1]] = np.nan
    grid = (1 - np.sqrt(points / np.arange(0.5, points))) / (3 * quartile) + 1 / excess[:, -1:]
    shapes = np.column_stack([np.log1p(-b[:, None] * excess).mean(axis=1) for b in grid.T])
    weights = softmax(size * (np.log(-grid / shapes) - shapes - 1), axis=1)
    b = (grid * weights).sum(axis=1, keepdims=True)
    k = np.log1p(-b * excess).mean(axis=1, keepdims=True)
    return (size * k + 10 * 0.5) / (size + 10), -k / b
