"""A fit's draws, laid out in the groups that ArviZ expects."""

from typing import Any

import numpy as np
import xarray as xr
from pymc.pytensorf import convert_data

from bayes_seir.posterior.data import Observations
from bayes_seir.posterior.diagnostics import AUXILIARY, KNOTS
from bayes_seir.posterior.models.family import Draws, Family
from bayes_seir.posterior.predict import Predictor
from bayes_seir.study.angles import turns, unwrapped

PRIOR_DRAWS = 500


def flat_draws(posterior: xr.Dataset) -> Draws:
    return {
        str(name): variable.values.reshape(-1, *variable.shape[2:])
        for name, variable in posterior.data_vars.items()
    }


def completed(family: Family, observations: Observations, posterior: xr.Dataset) -> xr.Dataset:
    """The sampled variables, with the fixed ones and the derived ones beside them.

    An angle's draws are laid together, so that every summary and diagnostic suits them.
    """
    shape = posterior.sizes["chain"], posterior.sizes["draw"]
    for name, period in turns(family.spec).items():
        near = family.spec.priors[name].quantile(0.5)
        angles = posterior[name].copy(data=unwrapped(posterior[name].values, period, near))
        posterior = posterior.assign({name: angles})
    sampled = flat_draws(posterior)
    fixed = family.prior(observations, shape[0] * shape[1], np.random.default_rng(0))
    added = {name: values for name, values in fixed.items() if name not in sampled}
    added |= family.derived({**sampled, **added}, observations)
    posterior = posterior.drop_vars([name for name in sampled if name.endswith("__")])
    for name in sampled.keys() - family.spec.priors.keys():
        if name.endswith(("_unit", "_steps")):
            posterior[name].attrs[AUXILIARY] = 1
    return posterior.merge(as_dataset(added, shape, family, observations))


def checks(predictor: Predictor, chains: int, rng: np.random.Generator) -> dict[str, xr.Dataset]:
    """The prior, both predictive distributions, the pointwise log likelihood and the data."""
    family, seen = predictor.family, predictor.observations
    labels: dict[str, Any] = {name: ("report", value) for name, value in seen.labels().items()}
    labels["report"] = np.arange(len(seen.counts))

    def by_report(values: np.ndarray, chains: int) -> xr.Dataset:
        # Single precision halves the stored file, and is far finer than the Monte Carlo error.
        values = values.reshape(chains, -1, len(seen.counts)).astype(np.float32)
        coords = {"chain": np.arange(chains), "draw": np.arange(values.shape[1]), **labels}
        return xr.Dataset({"reports": (("chain", "draw", "report"), values)}, coords)

    prior = Predictor(family, seen, family.prior(seen, PRIOR_DRAWS, rng))
    assumed = prior.moments()
    fitted = predictor.moments()
    prior_draws = {**prior.draws, **family.derived(prior.draws, seen)}
    return {
        "prior": as_dataset(prior_draws, (1, PRIOR_DRAWS), family, seen),
        "prior_predictive": by_report(prior.replicate(assumed, rng), 1),
        "posterior_predictive": by_report(predictor.replicate(fitted, rng), chains),
        "log_likelihood": by_report(predictor.log_likelihood(fitted), chains),
        "observed_data": xr.Dataset({"reports": ("report", seen.counts)}, labels),
        # Without it PyMC takes the data for changed, and redraws whatever depends on them.
        # PyMC 6 refuses them unless they have the types that `pm.Data` gave them.
        "constant_data": xr.Dataset(
            {
                name: ([f"{name}_dim_{k}" for k in range(value.ndim)], convert_data(value))
                for name, value in family.data(seen).items()
            }
        ),
    }


def as_dataset(
    draws: Draws, shape: tuple[int, int], family: Family, seen: Observations | None = None
) -> xr.Dataset:
    """A walk's path needs `seen` for its dates, and is summarised at its knots alone."""
    coords: dict[str, Any] = {"chain": np.arange(shape[0]), "draw": np.arange(shape[1])}
    variables, paths = {}, {f"{name}_path": x for name, x in family.spec.equations.drift.items()}
    for name, values in draws.items():
        dims, attrs = family.dims(name), {}
        coords |= {dim: family.coords()[dim] for dim in dims}
        if seen and name in paths:
            dims, attrs, coords["date"] = (
                ("date",),
                {KNOTS: paths[name].every},
                seen.setup.training.dates,
            )
        elif values.ndim > 1 + len(dims):
            dims, attrs = (f"{name}_dim_0",), {AUXILIARY: 1}
        variables[name] = (
            ("chain", "draw", *dims),
            values.reshape(*shape, *values.shape[1:]),
            attrs,
        )
    return xr.Dataset(variables, coords)
