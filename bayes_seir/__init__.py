"""Bayesian SEIR models, set against guaranteed bounds.

What is named here is the public API and stays in every later release. The subpackages are private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from bayes_seir.api import (
        Comparison,
        compare,
        example,
        fit,
        guaranteed_bounds,
        identify,
        prior_predictive,
    )
    from bayes_seir.classical.forward import simulate
    from bayes_seir.errors import InputError
    from bayes_seir.evaluation.forecasting.forecast import forecast
    from bayes_seir.evaluation.scenarios.study import scenarios
    from bayes_seir.posterior.fit import Fit
    from bayes_seir.runs.store import open_run
    from bayes_seir.series.counts import Counts
    from bayes_seir.series.load import load

__all__ = [
    "Comparison",
    "Counts",
    "Fit",
    "InputError",
    "compare",
    "example",
    "fit",
    "forecast",
    "guaranteed_bounds",
    "identify",
    "load",
    "open_run",
    "prior_predictive",
    "scenarios",
    "simulate",
]

_HOMES = {
    "Counts": "series.counts",
    "Fit": "posterior.fit",
    "InputError": "errors",
    "forecast": "evaluation.forecasting.forecast",
    "load": "series.load",
    "open_run": "runs.store",
    "scenarios": "evaluation.scenarios.study",
    "simulate": "classical.forward",
}


def __getattr__(name: str) -> Any:
    """Import on first use, so that the command line does not wait seconds for PyMC."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES.get(name, 'api')}"), name)


def __dir__() -> list[str]:
    return __all__
