"""Starting points for NLS and MAP of the papers' models, read off the counts.

For a given σ the counts imply E, and so each day's infections. Transmission is then a linear
regression, which is cheap enough to repeat for every frequency that the data could resolve.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_seir.arrays import Floats
from bayes_seir.classical.least_squares import daily_contacts
from bayes_seir.classical.link import INITIAL, Link
from bayes_seir.classical.problem import FACTORS, Problem
from bayes_seir.classical.published_mapping import PublishedMapping
from bayes_seir.dynamics.mapping import COMPARTMENTS
from bayes_seir.dynamics.schedule import CONTACTS
from bayes_seir.series.cleaning.quality import OPEN_DAYS

NO_SEASON = {"b": 0.0, "omega": 0.0, "phase": 0.0}

_SEASON = {"a", *NO_SEASON}
_SYMBOLS = {"beta", "b", "sigma", "gamma", "mu", "fatality", "exposed_ratio"}
_SIGMAS = (1 / 7, 1 / 25, 1 / 2)
_SHORTEST_PERIOD = 5
_SCATTER = 0.7


@dataclass(frozen=True)
class _Guess:
    """Parameters, and the daily regression `infections` ≈ transmission × `meetings`."""

    values: dict[str, Any]
    infections: Floats
    meetings: Floats


def readable(problem: Problem) -> bool:
    """Whether the model is in the papers' symbols, each with `search` limits of its own."""
    equations = problem.system.equations
    if equations.compartments != COMPARTMENTS or equations.reported != COMPARTMENTS[2:]:
        return False
    own = set(equations.all_parameters) - set(equations.contacts)
    searched = all(equations.domain(name).search for name in own - {"phase"})
    return searched and own <= _SYMBOLS | (_SEASON if own >= _SEASON else set())


def constant_starts(problem: Problem, effort: int) -> Floats:
    """A guess for each of a few σ, then scattered copies. The same problem gives the same ones."""
    guesses = np.concatenate([problem.points(g.values) for g in _guesses(problem)])
    copies = np.resize(guesses, (6 * effort - len(guesses), guesses.shape[1]))
    scale = _SCATTER * np.array([item.logarithmic for item in problem.unknowns])
    scatter = np.random.default_rng(0).normal(size=copies.shape) * scale
    return np.concatenate([guesses, copies + scatter])


def periodic_starts(problem: Problem, constant: dict[str, Any], effort: int) -> Floats:
    """Starts across all frequencies. Some are the `constant` optimum with b = 0.

    The descent never goes uphill, so those keep the periodic fit from being the worse one.
    """
    days = len(problem.observed)
    spread = np.geomspace(1.5 / days, 2 * np.pi / 14, effort * (4 + days // 25))
    flat = constant | {"b": 0.0, "omega": spread, "phase": 0.0}
    starts = [problem.points(flat)]
    if "phase" in problem.names:
        starts.append(problem.points(flat | {"phase": np.pi / 2}))
    for k, guess in enumerate(_guesses(problem)):
        omegas = np.concatenate([_peaks(guess, 2 * effort), spread[k::2]])
        starts += [problem.points(_seasonal(problem, guess, omega)) for omega in omegas]
    return np.concatenate(starts)


def _guesses(problem: Problem) -> list[_Guess]:
    system, states = problem.system, _rough_states(problem.link, problem.system.population)
    incubates = any(flow.to == "E" for flow in system.equations.flows.values())
    infectious = np.maximum(states[:, 2], 0)
    ill = states[:, 2:].sum(axis=1)
    days_ill = max(_between(infectious).sum(), 1.0)
    removed, dead = np.ptp(states[:, 3:].sum(axis=1)), np.ptp(states[:, 4])
    gamma = max(removed / days_ill, 1e-4)
    common = dict.fromkeys(FACTORS.values(), 1.0) | {
        "gamma": gamma,
        "mu": max(dead / days_ill, 1e-7),
        "fatality": min(dead / days_ill / gamma, 0.9),
        INITIAL: max(infectious[0], 1.0),
    }
    onsets = np.gradient(ill)
    guesses = []
    for sigma in _SIGMAS:
        exposed = onsets / sigma * incubates
        if isinstance(problem.link.mapping, PublishedMapping):
            exposed = states[:, 1]
            sigma *= 7 * max(onsets.sum(), 1.0) / max(exposed.sum(), 1.0)
        share = np.clip(1 - (ill + exposed) / system.population, 0.01, 1)
        meetings = infectious * share
        if system.equations.contacts == CONTACTS:
            p, r = daily_contacts(system, dict(problem.fixed), len(ill))
            meetings = (p * infectious + r * np.maximum(exposed, 0)) * share
        infections, meetings = np.diff(ill + exposed), _between(meetings)
        rate = max(infections.sum() / max(meetings.sum(), 1.0), 1e-3)
        ratio = np.clip(exposed[:3].mean(), 1, system.population / 10) / common[INITIAL]
        own = {"sigma": sigma, "beta": rate, "a": rate, "b": rate, "exposed_ratio": ratio}
        guesses.append(_Guess(common | own, infections, meetings))
    return guesses


def _rough_states(link: Link, population: float) -> Floats:
    table = pd.DataFrame(link.observed).interpolate(limit_area="inside")
    confirmed, deaths = table[0].ffill().bfill(), table[1].ffill().fillna(0)
    lagged = (confirmed.shift(OPEN_DAYS, fill_value=0) - deaths).clip(lower=0)
    totals = np.column_stack([confirmed, deaths, table[2].fillna(lagged)])
    if isinstance(link.mapping, PublishedMapping):
        return link.mapping.states(totals, population)
    assert link.mapping is not None
    return link.mapping.states(totals, 0.0, population)


def _between(values: Floats) -> Floats:
    return (values[1:] + values[:-1]) / 2


def _regress(guess: _Guess, waves: list[Floats]) -> tuple[Floats, Floats]:
    """Coefficients of 1 and of each wave (…, days) in transmission, and the variance explained.

    Days count as Poisson noise would have them, so that the peak does not decide alone.
    """
    design = np.stack([np.ones_like(waves[0]), *waves], axis=-2)
    moments = design @ guess.infections
    gram = (design * guess.meetings) @ design.swapaxes(-1, -2)
    coefficients = (np.linalg.pinv(gram, hermitian=True) @ moments[..., None])[..., 0]
    return coefficients, (coefficients * moments).sum(axis=-1)


def _peaks(guess: _Guess, count: int) -> Floats:
    """The frequencies that explain most. A wrong σ shifts the phase, so any phase counts."""
    days = len(guess.meetings)
    omegas = np.arange(1, days * 2 * np.pi / _SHORTEST_PERIOD, 0.5) / days
    explained = []
    for some in np.array_split(omegas, 1 + len(omegas) // 200):  # Bounds the memory.
        angles = np.outer(some, np.arange(days) + 0.5)
        explained.append(_regress(guess, [np.sin(angles), np.cos(angles)])[1])
    height = np.concatenate([[-np.inf], *explained, [-np.inf]])
    tops = np.flatnonzero((height[1:-1] >= height[:-2]) & (height[1:-1] >= height[2:]))
    return omegas[tops[np.argsort(-height[tops + 1], kind="stable")[:count]]]


def _seasonal(problem: Problem, guess: _Guess, omega: float) -> dict[str, Any]:
    omega = problem.fixed.get("omega", omega)
    phase = problem.fixed.get("phase", 0.0)
    angles = omega * (np.arange(len(guess.meetings)) + 0.5) + phase
    if "phase" in problem.names:
        mean, sine, cosine = _regress(guess, [np.sin(angles), np.cos(angles)])[0]
        swing, phase = np.hypot(sine, cosine), np.arctan2(cosine, sine)
    else:
        mean, swing = _regress(guess, [np.sin(angles)])[0]
    mean = max(mean, guess.values["beta"] / 3)
    return guess.values | {"a": mean, "b": swing / mean, "omega": omega, "phase": phase}
