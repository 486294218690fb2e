"""How far the data fix each combination of a walk's innovations.

The counts fix some combinations and say nothing of others, so neither a centred nor a non-centred
walk suits NUTS. The curvature at a mode of the non-centred one shows which are which. The model is
exact whatever is found here: a poor pilot only slows the sampler.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from bayes_seir.arrays import Floats
from bayes_seir.posterior.data import Observations, WalkPilot
from bayes_seir.posterior.models.declared import Declared
from bayes_seir.posterior.transforms.modes import Mode


def piloted(
    family: Declared, seen: Observations, mode: Mode, names: list[str], at: Mapping[str, Floats]
) -> Observations:
    """`names` has the parameter at each place of the non-centred `mode`, and `at` its variables."""
    draws = {
        **family.prior(seen, 1, np.random.default_rng(0)),
        **{n: x[None] for n, x in at.items()},
    }
    curvature, pilots = (mode.axes * mode.curvatures) @ mode.axes.T, {}
    for walk in family.walks:
        # With every other unknown held. What is left non-centred then moves no report, and so
        # nothing else has to follow it when the walk's sd changes.
        own, sd = np.equal(names, f"{walk.name}_steps_unit"), family.sd(walk, draws, seen).item()
        curvatures, axes = np.linalg.eigh(curvature[np.ix_(own, own)])
        precision = np.maximum(curvatures - 1, 0) / sd**2
        score = (precision + 1 / sd**2) * (at[f"{walk.name}_steps"] @ axes)
        spreads = np.sqrt((axes.T @ mode.axes[own]) ** 2 @ (1 / mode.curvatures))
        pilots[walk.name] = WalkPilot(
            axes, precision, score, np.sqrt(precision * sd**2 + 1) * spreads
        )
    return replace(seen, pilots=pilots)
