"""Parameters that are angles, such as a season's phase: a whole turn of one changes nothing."""

import math
from collections.abc import Mapping
from functools import cache

import numpy as np

from bayes_seir.arrays import Floats
from bayes_seir.dynamics.equations import Equations
from bayes_seir.dynamics.expressions import Formula, Node, evaluate, linear, uses
from bayes_seir.study.specs import ModelSpec

NEARLY = 0.999
"""A range of this share of a turn is a whole one, since 2π may be spelt 6.28."""


def turn(equations: Equations, name: str, known: Mapping[str, float]) -> float | None:
    """The period of `name`, if only sines and cosines use it. `known` are constants."""

    @cache
    def speeds(formula: Formula) -> set[Formula]:
        if not isinstance(formula, Node) or not uses(formula, [name]):
            return set()
        if formula.head in ("sin", "cos") and (terms := linear(formula.arguments[0], [name])):
            return {terms[name]}
        return set().union(*map(speeds, formula.arguments)) if formula.arguments else {formula}

    formulas = [f for key, f in equations.formulas.items() if not key.startswith("derived.")]
    found = set().union(*map(speeds, evaluate(formulas, known)))
    sizes = [abs(speed) for speed in found if not isinstance(speed, Node) and speed]
    if not sizes or len(sizes) < len(found):
        return None
    harmonics = np.array(sizes) / min(sizes)
    return 2 * math.pi / min(sizes) if np.allclose(harmonics, harmonics.round()) else None


def turns(spec: ModelSpec) -> dict[str, float]:
    """The period of each estimated angle. One that is pooled, drifts or has limits, has ends."""
    equations, pooled = spec.equations, getattr(spec, "pool", ())
    fixed = {name: prior.value for name, prior in spec.each_prior.items() if prior.fixed}
    return {
        name: period
        for name in spec.priors
        if name not in (*fixed, *pooled, *equations.drift)
        and not equations.domain(name).model_fields_set & {"lower", "upper"}
        and (period := turn(equations, name, fixed))
    }


def widest_gap(angles: Floats, period: float) -> float:
    """The point of the circle that is furthest from all of `angles`."""
    ordered = np.sort(angles % period, axis=None)
    gaps = np.diff(ordered, append=ordered[0] + period)
    return float(ordered[gaps.argmax()] + gaps.max() / 2)


def unwrapped(angles: Floats, period: float, near: float) -> Floats:
    """`angles` moved by whole turns, to lie together with their median nearest to `near`."""
    together = angles - period * np.floor((angles - widest_gap(angles, period)) / period)
    return together - period * np.round((np.median(together) - near) / period)
