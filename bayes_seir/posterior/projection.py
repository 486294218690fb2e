"""A fit's draws of every compartment, flow and observation, by date."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_seir.arrays import Floats
from bayes_seir.dynamics.courses import Courses


class Projection(xr.Dataset):
    """An ordinary dataset, along `chain`, `draw` and `date`.

    What `Fit.project` returns also answers to the attributes and methods of its `Courses`.
    """

    __slots__ = ("_courses",)

    def __getattr__(self, name: str) -> Any:
        try:
            return super().__getattr__(name)
        except AttributeError:
            if name.startswith("_") or not hasattr(
                courses := getattr(self, "_courses", None), name
            ):
                raise
            return getattr(courses, name)


def projection(
    hindcast: Courses, ahead: Courses, dates: pd.DatetimeIndex, chains: int, attrs: dict[str, Any]
) -> Projection:
    """The `hindcast` up to the day on which `ahead` starts, and that from then on."""
    late, cut = _series(ahead), ahead.first_day
    early = _series(hindcast) if cut else late
    variables = {}
    for name, (values, about) in late.items():
        whole = np.hstack([early[name][0][:, : cut + 1], values[:, 1:]]) if cut else values
        draws = whole.reshape(chains, -1, len(dates))
        variables[name] = ("chain", "draw", "date"), draws, {"description": about}
    coords = {"chain": np.arange(chains), "draw": np.arange(draws.shape[1]), "date": dates}
    found = Projection(variables, coords, attrs)
    object.__setattr__(found, "_courses", ahead)
    return found


def _series(courses: Courses) -> dict[str, tuple[Floats, str]]:
    system, flows = courses.system, tuple(courses.system.equations.flows)
    start = courses.parameters, courses.states[:, 0], courses.days, courses.first_day
    columns = np.moveaxis(system.simulate(*start, counted=flows), -1, 0)
    states, totals = np.split(columns, [len(system.compartments)])
    found = {name: (x, "People") for name, x in zip(system.compartments, states, strict=True)}
    for name, total in zip(flows, totals, strict=True):
        found[name] = np.diff(total, prepend=0), "People who passed along the flow that day"
    for name, parts in system.equations.sums.items():
        found[name] = sum(found[part][0] for part in parts), f"{found[parts[0]][1]}, in all groups"
    for quantity in courses.quantities:
        name = quantity + "_observed" * (quantity in found)
        found[name] = courses.noise_free(quantity), "The expected report"
        found[f"{name}_reported"] = courses.noisy(quantity), "The report, with its noise"
    for name in system.equations.drift:
        path = courses.values[name].take(range(courses.days + 1), axis=1, mode="clip")
        found[f"{name}_path"] = path, "The parameter, from that day to the next"
    return found
