"""The data that ship with the package: one real table, and eight simulated regions."""

import tomllib
import zlib
from functools import partial

import numpy as np
import pandas as pd

from bayes_seir.series.counts import SERIES, Counts
from bayes_seir.series.source import Source
from bayes_seir.shipped import DATA
from bayes_seir.study.presets import SIMULATED, load_preset
from bayes_seir.study.settings import Settings
from bayes_seir.study.setup import Setup

MARCH_FRANCE = "France"


def example_presets() -> dict[str, str]:
    """Each example's name, and the preset that it goes with."""
    june = [name + SIMULATED for name in load_preset("efimov-june").regions]
    return {MARCH_FRANCE: "efimov-march"} | dict.fromkeys(june, "efimov-june")


def example_source() -> Source:
    names = list(example_presets())
    readers = {name: partial(example, name) for name in names}
    return Source("the shipped examples (no --data was given)", names, readers)


def example(name: str) -> Counts:
    """One of `example_presets`."""
    return _march_france() if name == MARCH_FRANCE else _simulated(name.removesuffix(SIMULATED))


def _march_france() -> Counts:
    table = pd.read_csv(DATA / "france-march-2020.csv", index_col="date", parse_dates=True)
    return Counts(
        MARCH_FRANCE,
        table.astype(float),
        load_preset("efimov-march").regions["France"]["population"],
        "Table I of Efimov and Ushirobira's March 2020 report",
    )


def _simulated(region: str) -> Counts:
    from bayes_seir.dynamics.courses import Courses

    recipes = tomllib.loads((DATA / "simulated-june.toml").read_text(encoding="utf-8"))
    recipe = recipes["regions"][region]
    preset = load_preset("efimov-june")
    settings = Settings(**preset.defaults | preset.regions[region])
    dates = pd.date_range(settings.start, settings.end, name="date")
    setup = Setup(Counts(region, pd.DataFrame(index=dates)), settings)

    mapping, system = setup.active_mapping, setup.system("seird")
    start = np.array([recipe["active"], 0.0, 0.0])
    exposed = recipes["exposed_ratio"] * mapping.alpha1 * recipe["active"]
    states = system.simulate(
        {name: recipe[name] for name in ("b", "gamma", "mu")}
        | {"sigma": settings.sigma}
        | setup.contacts,
        mapping.states(start, exposed, setup.population),
        len(dates) - 1,
    )
    sizes = {f"dispersion[{series}]": recipes["dispersion"] for series in SERIES}
    reported = Courses(
        system, 0, sizes, states[None], mapping, zlib.crc32(region.encode())
    ).reported
    return Counts(
        region + SIMULATED,
        pd.DataFrame(reported[0], dates, SERIES),
        setup.population,
        "Simulated from the parameters of Efimov and Ushirobira's June 2020 report",
        truth=pd.DataFrame(mapping.totals(states), dates, SERIES),
    )
