"""The region that the speed benchmarks fit, and how they describe the machine."""

import os
import platform
from dataclasses import replace
from importlib.metadata import PackageNotFoundError, version
from typing import Any

import numpy as np
import pandas as pd

from bayes_seir.dynamics.courses import Courses
from bayes_seir.posterior.data import Observations
from bayes_seir.series.counts import SERIES, Counts
from bayes_seir.study.examples import example
from bayes_seir.study.setup import Setup, prepare
from bayes_seir.study.specs import load_spec

DAYS = 80
_PACKAGES = ("pymc", "pytensor", "nutpie", "numba", "jax", "numpyro", "diffrax")


def region(days: int = DAYS) -> Setup:
    """`days` days of a SIMULATED France, all for training.

    The epidemic is slow enough to last for years, so ten times the days is ten times the work.
    """
    settings = {"holdout": 0, "start": "2020-03-12", "strict_weeks": 8, "relaxed_weeks": 4}
    setup = prepare(example("France (simulated)"), "efimov-june", settings)
    mapping, start = setup.active_mapping, np.array([3000.0, 0.0, 0.0])
    states = setup.system("seird").simulate(
        {"b": 0.09, "sigma": 1 / 7, "gamma": 0.035, "mu": 0.0005} | setup.contacts,
        mapping.states(start, 1e5, setup.population),
        days,
    )
    sizes = {f"dispersion[{series}]": 10.0 for series in SERIES}
    reported = Courses(setup.system("seird"), 0, sizes, states[None], mapping).reported[0]
    table, truth = (
        pd.DataFrame(totals, setup.dates(days), SERIES)
        for totals in (reported, mapping.totals(states))
    )
    return replace(setup, counts=Counts(setup.region, table, setup.population, truth=truth))


def peer_data(seen: Observations) -> dict[str, Any]:
    """The region as the peers take it."""
    setup = seen.setup
    p_index, r_index = setup.schedule.contact_indices(setup.origin)
    contacts = np.array(list(setup.contacts.values()), dtype=float)
    floor = load_spec("seird").options["contact_floor"] * contacts[0]
    return {
        "days": setup.origin,
        "population": setup.population,
        "kappa": setup.settings.kappa,
        "initial_state": seen.initial_state,
        "alphas": setup.active_mapping.alphas,
        "reported_active": seen.active,
        "spans": seen.spans,
        "report_series": seen.spans[:, 0],
        "report_counts": seen.counts,
        "set_contacts": np.where(contacts > 0, contacts, floor),
        "p_index": p_index,
        "r_index": r_index,
    }


def machine() -> dict[str, object]:
    found: dict[str, object] = {
        "processor": platform.machine(),
        "cores": os.cpu_count(),
        "python": platform.python_version(),
    }
    for name in _PACKAGES:
        try:
            found[name] = version(name)
        except PackageNotFoundError:
            continue
    return found
