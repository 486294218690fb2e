"""A model file's priors as PyMC variables."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_seir.arrays import Floats
from bayes_seir.study.priors import Prior, unconstrained

DIMS = {"dispersion": "series", "contact_factor": "contact"}
"""The priors that stand for several independent variables, in a model that has the dimension."""


def declare(name: str, prior: Prior, dims: str | tuple[str, ...] | None = None) -> Any:
    """The variable `name` in the current model; a fixed value is a constant."""
    (lower, upper), given = prior.support, prior.argument
    match prior.distribution:
        case "lognormal":
            return pm.LogNormal(name, np.log(given("median")), given("log_sd"), dims=dims)
        case "normal" if np.isinf(prior.support).all():
            return pm.Normal(name, given("mean"), given("sd"), dims=dims)
        case "normal":
            limits = {"lower": prior.lower, "upper": prior.upper}
            return pm.TruncatedNormal(name, given("mean"), given("sd"), **limits, dims=dims)
        case "halfnormal":
            return pm.HalfNormal(name, given("sd"), dims=dims)
        case "exponential":
            return pm.Exponential(name, given("rate"), dims=dims)
        case "gamma":
            return pm.Gamma(name, given("shape"), given("rate"), dims=dims)
        case "uniform":
            return pm.Uniform(name, lower, upper, dims=dims)
        case "beta" if prior.support == (0, 1):
            return pm.Beta(name, given("alpha"), given("beta"), dims=dims)
        case "beta":
            unit = pm.Beta(f"{name}_unit", given("alpha"), given("beta"), dims=dims)
            value = lower + (upper - lower) * unit
            return pm.Deterministic(name, value, dims=dims)
    along = (dims,) if isinstance(dims, str) else dims or ()
    shape = [len(pm.modelcontext(None).coords[dim]) for dim in along]
    return pt.constant(np.full(shape, given("value"), dtype=float), name=name)


def draw_priors(
    priors: Mapping[str, Prior],
    shapes: Mapping[str, list[int]],
    size: int,
    rng: np.random.Generator,
) -> dict[str, Floats]:
    """`size` draws of each prior, in its shape, with no graph to compile."""
    return {n: prior.quantile(rng.uniform(size=(size, *shapes[n]))) for n, prior in priors.items()}


def parameter_of(value_name: str) -> str:
    """The parameter that one of PyMC's unconstrained variables stands for."""
    return re.sub(r"(_unit_logodds|_[a-z]+)__$", "", value_name)


def parameters_of(sizes: Mapping[str, int]) -> list[str]:
    """The parameter at each place of a point, for value variables of these `sizes`."""
    return [parameter_of(name) for name, size in sizes.items() for _ in range(size)]


def starting_points(
    priors: Mapping[str, Prior], sizes: Mapping[str, int], count: int, rng: np.random.Generator
) -> Floats:
    """`count` unconstrained points drawn from the priors, for value variables of these `sizes`.

    A variable that has no entry in `priors` is taken to be standardised already.
    """
    columns = []
    for value_name, size in sizes.items():
        prior = priors.get(parameter_of(value_name))
        if prior is None:
            columns.append(rng.standard_normal((count, size)))
            continue
        with np.errstate(divide="ignore"):  # A draw may be rounded onto a limit.
            columns.append(unconstrained(prior, prior.quantile(rng.uniform(size=(count, size)))))
    return np.hstack(columns)
