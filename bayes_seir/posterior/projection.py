"""A fit's draws of every compartment, flow and observation, by date."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_seir.arrays import Floats
from bayes_seir.dynamics.courses import Courses


class _Values(dict[str, Floats]):
    def __init__(self, draws: Mapping[str, Floats], method: Callable[[], Any]) -> None:
        super().__init__(draws)
        self._method = method

    def __call__(self) -> Any:
        return self._method()


class Projection(xr.Dataset):
    """An ordinary dataset, along `chain`, `draw` and `date`.

    What `Fit.project` returns also answers to the attributes and methods of its `Courses`.
    """

    __slots__ = ("_courses", "_quantities")

    @property
    def values(self) -> Any:  # type: ignore[override]
        """Called, it is any mapping's `values`. Indexed, it has the draws of each parameter."""
        drawn = getattr(getattr(self, "_courses", None), "values", {})
        return _Values(drawn, super().values)

    @property
    def quantities(self) -> tuple[str, ...]:
        """The observations that have data."""
        return self._quantities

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
    hindcast: Courses,
    ahead: Courses,
    dates: pd.DatetimeIndex,
    chains: int,
    attrs: dict[str, Any],
    reported: list[str],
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
    quantities = [name for name in ahead.quantities if ahead.mapping or name in reported]
    object.__setattr__(found, "_quantities", tuple(quantities))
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
