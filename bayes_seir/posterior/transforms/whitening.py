"""Coordinates in which the posterior of the drifting curves is nearly a standard normal.

The counts fix some combinations of a curve's steps and say nothing about others, so neither a
centred nor a non-centred form suits NUTS. A quick log-linear fit shows which are which, and each
is then centred as far as it is known. This is an exact change of variables: a poor pilot fit slows
the sampler, and leaves the posterior as it is.
"""

from typing import Any, NamedTuple

import numpy as np

from bayes_seir.arrays import Floats
from bayes_seir.dynamics.adaptive.coordinates import COMPLETENESS, KNOTS, LEVEL, STEADY, WEEKDAYS
from bayes_seir.posterior.adaptive.curves import WEEK, Drift
from bayes_seir.posterior.data import Observations

_ITERATIONS = 20


class _Pilot(NamedTuple):
    """A series' fitted coefficients, and the normal stand-in for its likelihood in them."""

    fitted: Floats
    precision: Floats
    score: Floats
    size: float
    daily_count: float


def pilot_table(drift: Drift, observations: Observations) -> Floats:
    """The `pilot` of the kernel `coordinates`."""
    parts = drift.centres(), drift.loadings(), _pilots(drift, observations)
    return np.array(list(map(_rotated, *parts)))


def draw_units(
    drift: Floats, dispersion: Floats, pilot: Floats, rng: np.random.Generator, size: Any = None
) -> Floats:
    """(…, 3, coefficients): draws of the sampler's coordinates from their prior."""
    count = pilot.shape[-2] - 1
    precision, score = pilot[..., :-1, 0], pilot[..., :-1, 1]
    axes, mean = pilot[..., :-1, 2 : 2 + count], pilot[..., -1, 2 : 2 + count]
    trust = (pilot[..., -1, 1] / (pilot[..., -1, 0] + 1 / dispersion))[..., None]
    spread = np.where(np.arange(count) < STEADY, 1.0, drift[..., None])
    root = np.sqrt(trust * precision + spread**-2)
    shape = root.shape if size is None else (*size, *root.shape[-2:])
    moved = spread * rng.standard_normal(shape) - mean
    return (moved[..., None, :] @ np.linalg.inv(axes))[..., 0, :] * root - trust * score / root


def _weekday_shares(observations: Observations) -> Floats:
    """(reports, 7): the share of each report's days that are Mondays, Tuesdays and so on."""
    weekdays = observations.setup.training.dates[1:].day_of_week
    return _day_shares(observations) @ np.eye(WEEK)[weekdays]


def _day_shares(observations: Observations) -> Floats:
    """(reports, days): the matrix that averages daily flows over each report's days."""
    _, first, last = observations.spans.T[:, :, None]
    days = np.arange(observations.setup.origin)
    return ((first <= days) & (days < last)) / (last - first)


def _pilots(drift: Drift, seen: Observations) -> list[_Pilot]:
    days, averaged = drift.origin, _day_shares(seen)
    loadings, centres = drift.loadings(), drift.centres()
    curve = np.zeros((days, centres.shape[1]))
    curve[:, LEVEL], curve[:, KNOTS:] = 1, drift.accumulation().T
    design = averaged @ curve
    design[:, WEEKDAYS:KNOTS] = _weekday_shares(seen)
    share, design[:, COMPLETENESS] = drift.revisions.of_reports(seen.spans, days)
    usual_size = float(drift.spec.priors["dispersion"].quantile(0.5))

    def pilot(series: int, base: Floats) -> _Pilot:
        own = seen.spans[:, 0] == series
        offset = np.log(averaged[own] @ base * (seen.lengths * share)[own])
        offset += design[own] @ centres[series]
        columns = design[own] @ loadings[series]
        return _regression(columns, offset, seen.counts[own], seen.lengths[own], usual_size)

    active = seen.start[0] - seen.start[1:].sum()
    onsets = np.full(days, drift.spec.priors["sigma"].quantile(0.5) * active)
    cases = pilot(0, onsets)
    onsets = onsets * np.exp(curve @ (centres[0] + loadings[0] @ cases.fitted))
    known = seen.active[:-1]
    open_cases = np.where(known >= 0, known + 1, 2 * WEEK * onsets)
    delay, earlier = drift.delays(days)
    due = np.convolve(onsets, delay)[:days] + onsets[0] * earlier
    return [cases, pilot(1, due), pilot(2, open_cases)]


def _regression(
    design: Floats, offset: Floats, counts: Floats, lengths: Floats, size: float
) -> _Pilot:
    """Negative-binomial regression with standard normal priors, by reweighted least squares."""
    mean, usual = counts + 0.5, size
    for _ in range(_ITERATIONS):
        weights = 1 / (1 / mean + 1 / (size * lengths))
        working = np.log(mean) - offset + np.minimum(counts / mean - 1, 3)
        precision, score = design.T * weights @ design, design.T @ (weights * working)
        covariance = np.linalg.inv(precision + np.eye(len(score)))
        fitted = covariance @ score
        mean = np.exp(np.clip(offset + design @ fitted, -10, 25))
        # Move the size until the Pearson residuals, with a little prior weight, average one.
        pearson = np.minimum((counts / mean - 1) ** 2 * weights, 10).sum()
        freedom = max(len(counts) - np.trace(covariance @ precision), 0)
        size = max(size * (freedom + 1) / (pearson + size / usual), 0.2)
    daily_count = np.median(mean / lengths) if len(mean) else 1.0
    return _Pilot(fitted, precision, score, size, float(daily_count))


def _rotated(centres: Floats, loadings: Floats, pilot: _Pilot) -> Floats:
    """Turn the steady coefficients, and the steps, to axes on which the pilot is uncorrelated."""
    steady, steps = slice(STEADY), slice(STEADY, None)
    precision, score = pilot.precision, pilot.score
    steady_precision, steady_axes = np.linalg.eigh(precision[steady, steady] + np.eye(STEADY))
    cross = steady_axes.T @ precision[steady, steps]
    by_steps = cross / steady_precision[:, None]
    steady_mean = steady_axes.T @ score[steady] / steady_precision
    step_precision, step_axes = np.linalg.eigh(precision[steps, steps] - cross.T @ by_steps)

    # The last row is the mean, and the others are what each coordinate adds to it.
    rotated = np.eye(len(score) + 1, len(score))
    rotated[STEADY:-1, steady], rotated[-1, steady] = -(by_steps @ step_axes).T, steady_mean
    values = (
        rotated @ np.hstack([loadings[:, steady] @ steady_axes, loadings[:, steps] @ step_axes]).T
    )
    values[-1] += centres
    known = np.zeros((len(rotated), 2))
    known[:-1, 0] = np.maximum(np.append(steady_precision - 1, step_precision), 0)
    known[STEADY:-1, 1] = step_axes.T @ (score[steps] - cross.T @ steady_mean)
    known[-1] = 1 / pilot.daily_count, 1 / pilot.daily_count + 1 / pilot.size
    return np.hstack([known, rotated, values])
