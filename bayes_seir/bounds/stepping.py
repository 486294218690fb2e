"""What the continuous models need: a step size, slices of ω, and a range over each step."""

import math
from dataclasses import replace
from itertools import pairwise, product

import numpy as np

from bayes_seir.arrays import Floats
from bayes_seir.bounds.box import Box
from bayes_seir.bounds.published import kept, widen
from bayes_seir.bounds.rates import BETA_I, FATALITY, GAMMA, SIGMA, season_spreads
from bayes_seir.compiling import kernel
from bayes_seir.errors import InputError

_FASTEST = 32
_MAX_SLICES = 12
_MAX_FINE_STEPS = 16
_MAX_WORK = 48  # Steps a day times slices, unless the rates demand more.


def steps_per_day(box: Box, days: int) -> int:
    """A power of 2 that keeps each step's rates below ½, as the proof needs, and errors small."""
    size = {name: max(np.abs(end).max() for end in ends) for name, ends in box.parameters.items()}
    seasonal = box.system.kind == "periodic"
    rates = {"sigma": size["sigma"], "gamma": size["gamma"]}
    rates |= {"a(1 + |b|)": size["a"] * (1 + size["b"])} if seasonal else {"beta": size["beta"]}
    name = max(rates, key=rates.__getitem__)
    if rates[name] > _FASTEST:
        raise InputError(
            f"{name} reaches {rates[name]:.3g} a day, and continuous bounds allow {_FASTEST}. "
            "Narrow its interval."
        )
    spread = _spread(box, days)
    swing = 4 * size["b"] * size["omega"] / spread if seasonal else 0
    fine = max(2 * rates[name] / math.sqrt(spread), swing)
    affordable = min(_MAX_FINE_STEPS, _MAX_WORK // len(season_slices(box, days)))
    return 2 ** math.ceil(math.log2(max(1, min(fine, affordable), 2.001 * rates[name])))


def _spread(box: Box, days: int) -> float:
    """The relative uncertainty of β, the angle aside. Errors need only be small beside it."""
    seasonal = box.system.kind == "periodic"
    low, high = box.daily("a" if seasonal else "beta", max(days, 1)).mean(axis=1)
    amplitude = np.ptp(box.daily("b", max(days, 1)), axis=0).mean() if seasonal else 0
    return max(float((high - low) / (high or 1) + amplitude), 1e-3)


def season_slices(box: Box, days: int) -> list[Box]:
    """Boxes that together cover `box`, with narrower intervals for ω and the phase.

    The enclosure lets the angle move freely within its range, though ω and the phase are
    constants. Slices take most of that freedom back.
    """
    if box.system.kind != "periodic":
        return [box]
    spreads, counts = np.array(season_spreads(box, days)), np.ones(2, dtype=int)
    tolerance = _spread(box, days) / 2
    while (spreads / counts).sum() > tolerance:
        more = counts + (np.arange(2) == (spreads / counts).argmax())
        if more.prod() > _MAX_SLICES:
            break
        counts = more
    omegas, phases = (
        pairwise(np.clip(np.linspace(*box.parameters[name], count + 1), *box.parameters[name]))
        for name, count in zip(("omega", "phase"), counts, strict=True)
    )
    return [
        replace(box, parameters={**box.parameters, "omega": omega, "phase": phase})
        for omega, phase in product(omegas, phases)
    ]


@kernel
def rough_step(now: Floats, rates: Floats, population: float, forces: Floats) -> None:
    """Move the range `now` (2, 5) over one step, and write the range of λ during it to `forces`.

    `rates` are for each step, and at most ½. This is only accurate to first order.
    """
    beta, sigma = rates[1, BETA_I] * now[1, 0] / population, rates[1, SIGMA]
    growth = 1 / (1 - beta * sigma)
    exposed = (
        widen(kept(sigma, 0) * now[0, 1], 0),
        widen((now[1, 1] + beta * now[1, 2]) * growth, 1),
    )
    infectious = (
        widen(kept(rates[1, GAMMA], 0) * now[0, 2], 0),
        widen((now[1, 2] + sigma * now[1, 1]) * growth, 1),
    )
    for side in range(2):
        forces[side] = widen(rates[side, BETA_I] * infectious[side] / population, side)
    # Decay at a rate x leaves between 1 − x and 1 / (1 + x) of what there was.
    now[0, 0] *= kept(forces[1], 0)
    now[0, 1] = (now[0, 1] + forces[0] * now[0, 0]) * kept(sigma, 0)
    now[0, 2] = (now[0, 2] + rates[0, SIGMA] * exposed[0]) * kept(rates[1, GAMMA], 0)
    now[1, 1] = now[1, 1] / (1 + rates[0, SIGMA]) + forces[1] * now[1, 0]
    now[1, 2] = now[1, 2] / (1 + rates[0, GAMMA]) + sigma * exposed[1]
    now[1, 0] /= 1 + forces[0]
    for side in range(2):
        removed = rates[side, GAMMA] * infectious[side]
        now[side, 3] += removed * (1 - rates[1 - side, FATALITY])
        now[side, 4] += removed * rates[side, FATALITY]
        for k in range(5):
            now[side, k] = min(widen(now[side, k], side), population)
