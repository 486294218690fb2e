"""Speed and slack of the enclosures: `python -m benchmarks.bounds [--data efimov-june]`.

Without --data the eight June regions are the shipped, simulated ones. `--flu FILE` adds `seirs` on
the row `US` of a table of weekly influenza admissions. `--epidemics` measures four whole
epidemics in their place, with parameters that may switch and with constant ones. `--posteriors`
measures `posterior-box` for the models that it names.
"""

import argparse
import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np
import pandas as pd

from bayes_seir.bounds.analysis import peaks
from bayes_seir.bounds.box import Box, delta_box
from bayes_seir.bounds.boxes.estimates import central_estimate
from bayes_seir.bounds.boxes.intervals import Interval
from bayes_seir.bounds.draws import from_restart, restarted_box
from bayes_seir.bounds.enclose import Method, enclose, enclose_rises
from bayes_seir.bounds.inner import inner_hull, slack
from bayes_seir.bounds.proof.quantities import FINAL_SIZE, INFECTIOUS, reports_of
from bayes_seir.dynamics.equations import Equations
from bayes_seir.dynamics.system import System
from bayes_seir.evaluation.comparison.envelopes import LEVEL
from bayes_seir.posterior.fit import Fit, fit_setup
from bayes_seir.study.presets import SIMULATED, load_preset
from bayes_seir.study.selection import Selection
from bayes_seir.study.setup import Setup
from bayes_seir.study.specs import load_spec

DELTA = 0.075
DAYS, AHEAD = [40, 80, 120], 28
MODELS = ("seird", "continuous", "periodic", "seihr", "seirs")
EPIDEMICS, YEAR = ("slow", "fast", "three ages", "waning"), 365
AGE_SHARES = (0.3, 0.45, 0.25)
CONTACTS = np.array([[1.6, 0.9, 0.3], [0.7, 1.5, 0.5], [0.3, 0.7, 0.8]])
US_POPULATION = 335_000_000

FIRST_BOUNDS = """
from bayes_seir.bounds.box import Box, System
from bayes_seir.bounds.boxes.intervals import Interval
from bayes_seir.bounds.enclose import enclose
state = dict(S=(8, 9), E=(0, 0), I=(1, 2), R=(0, 0), D=(0, 0))
enclose(Box(System("sir", 10), dict(beta=(0.2, 0.3), gamma=(0.1, 0.2)), state), 5, "tight")
"""


def box_of(selection: Selection, region: str, model: str) -> tuple[Setup, Box]:
    setup = selection.setup(region, load_spec(model))
    return setup, delta_box(setup, central_estimate(setup, model), delta=DELTA)


def milliseconds(work: Callable[[], object]) -> float:
    """The best of five runs in CPU time, so compiling is left out."""
    times = []
    for _ in range(5):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return 1e3 * min(times)


def seconds_to_compile() -> float:
    """CPU time of a process with an empty cache, less that of the next one."""
    times = [resource.getrusage(resource.RUSAGE_CHILDREN).ru_utime]
    with tempfile.TemporaryDirectory() as cache:
        for _ in range(2):
            environment = os.environ | {"BAYES_SEIR_CACHE": cache}
            subprocess.run([sys.executable, "-c", FIRST_BOUNDS], env=environment, check=True)
            times.append(resource.getrusage(resource.RUSAGE_CHILDREN).ru_utime)
    return float(-np.diff(times, 2)[0])


def speeds(boxes: dict[str, tuple[Setup, Box]]) -> pd.DataFrame:
    """Milliseconds for all quantities, and for four weeks' new counts of one."""
    rows = {}
    cases: list[tuple[str, Method]] = [(model, "tight") for model in boxes]
    cases.insert(0, ("seird", "published"))
    for model, method in cases:
        setup, box = boxes[model]
        run = partial(enclose, box, method=method, mapping=setup.mapping)
        horizons = (30, 120) if box.form.constants else (30, 120, 600)
        weeks = partial(enclose_rises, box, method, setup.mapping, ["confirmed"], 7 * np.arange(5))
        times = {f"{days} days": milliseconds(partial(run, days)) for days in horizons}
        rows[f"{model}, {method}"] = times | {"4 weeks": milliseconds(weeks)}
    return pd.DataFrame.from_dict(rows, orient="index")


def slacks(boxes: dict[str, tuple[Setup, Box]]) -> dict[tuple[str, int], float]:
    """Outer over inner width of I."""
    row: dict[tuple[str, int], float] = {}
    for model, (_, box) in boxes.items():
        hull = inner_hull(box, DAYS[-1], quantities=["I"])
        methods: list[Method] = ["tight"] if box.system.continuous else ["published", "tight"]
        for method in methods:
            ratios = slack(enclose(box, DAYS[-1], method), hull)["I"]
            row |= {(model if box.system.continuous else method, day): ratios[day] for day in DAYS}
    return row


def epidemic(name: str) -> Box:
    """An SEIR epidemic among a million, from 100 exposed and 100 infectious, all ±δ."""
    shares = dict(zip("123", AGE_SHARES, strict=True)) if name == "three ages" else {"": 1.0}
    contacts = CONTACTS / np.abs(np.linalg.eigvals(CONTACTS)).max() if len(shares) > 1 else [[1]]
    values = {"beta": 0.5 if name == "fast" else 0.3, "sigma": 0.25, "gamma": 0.2}
    around, flows = np.array([1 - DELTA, 1 + DELTA]), {}
    initial: dict[str, Interval] = {}
    for (age, share), row in zip(shares.items(), contacts, strict=True):
        met = " + ".join(f"{c / shares[j]:.4f} * I{j}" for j, c in zip(shares, row, strict=True))
        rates = {"infection": f"beta * ({met}) / N", "onset": "sigma", "recovery": "gamma"}
        for (flow, rate), source, to in zip(rates.items(), "SEI", "EIR", strict=True):
            flows[flow + age] = {"from": source + age, "to": to + age, "rate": rate}
        counts = 1e6 - 200 * around[::-1], 100 * around, 100 * around, 0 * around
        initial |= {c + age: tuple(share * x) for c, x in zip("SEIR", counts, strict=True)}
    if name == "waning":
        values |= {"immunity": 180, "mu": 1 / (70 * 365)}
        flows["waning"] = {"from": "R", "to": "S", "rate": "1 / immunity"}
        flows["birth"] = {"to": "S", "rate": "mu * N"}
        flows |= {f"death_{c}": {"from": c, "rate": "mu"} for c in "SEIR"}
    content = {"name": name, "time": "continuous", "compartments": list(initial), "flows": flows}
    system = System(Equations.model_validate(content), 1e6)
    return Box(system, {n: tuple(x * around) for n, x in values.items()}, initial)


def through_the_peak(box: Box) -> dict[str, float]:
    """Upper bounds over what the inner search attains in a year.

    The worst group is the age whose own daily bounds are furthest off.
    """
    groups = box.form.infectious
    name = INFECTIOUS if len(groups) > 1 else groups[0]
    enclose(box, 1, "tight")
    start = time.process_time()
    bounds = enclose(box, YEAR, "tight", quantities=[*box.initial, name, FINAL_SIZE])
    peak, seconds = peaks(bounds, name).pessimistic, time.process_time() - start
    found = inner_hull(box, YEAR, quantities=[*groups, name, FINAL_SIZE], checkpoints=73).upper
    excess = {n: (bounds.upper[n] - found[n]).max() / found[n].max() for n in found}
    return {
        "peak": peak / found[name].max(),
        "final size": bounds.upper[FINAL_SIZE][-1] / found[FINAL_SIZE][-1],
        "daily excess": excess[name],
        "in the worst group": max(excess[n] for n in groups),
        "cases": bounds.certificate["cases"],
        "pieces": bounds.certificate.get("split", {}).get("pieces", 1),
        "CPU seconds": seconds,
    }


def around_a_posterior(fit: Fit) -> dict[str, float]:
    """Each quantity's width four weeks ahead over the credible band's.

    `fresh` is the share of the later chains' draws that a box around the earlier ones holds.
    """
    courses = fit.courses(AHEAD)
    day, half = courses.first_day + courses.days - AHEAD, len(courses.columns) // 2
    names = {reports_of(courses.system.equations, name): name for name in courses.quantities}
    bounds = enclose(restarted_box(courses, day, LEVEL), AHEAD, "tight", courses.mapping, names)
    row = {}
    for key, name in names.items():
        band = np.quantile(courses.noise_free(name)[:, -1], [0.025, 0.975])
        row[name] = (bounds.upper[key] - bounds.lower[key])[-1] / np.ptp(band)
    values = {name: x[:half] if np.ndim(x) else x for name, x in courses.values.items()}
    earlier = replace(courses, columns=courses.columns[:half], values=values, upsets={})
    held = restarted_box(earlier, day, LEVEL).contains(
        from_restart(courses, day), courses.states[:, -1 - AHEAD]
    )
    return row | {"fresh": held[half:].mean()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", help="efimov-june, or a table of the same regions")
    parser.add_argument("--flu", help="a table with the columns region, date and admissions")
    parser.add_argument("--epidemics", nargs="*", choices=EPIDEMICS, help="all, if none is named")
    parser.add_argument("--posteriors", nargs="+", metavar="MODEL")
    parser.add_argument("--regions", nargs="+", help="some of the eight")
    given = parser.parse_args()
    if given.epidemics is not None:
        for constant, name in product((False, True), given.epidemics or EPIDEMICS):
            row = through_the_peak(replace(epidemic(name), constant=constant))
            figures = ", ".join(f"{key} {value:.4g}" for key, value in row.items())
            print(f"{name}, {'constant' if constant else 'switching'}: {figures}", flush=True)
        return
    suffix = "" if given.data else SIMULATED
    regions = [name + suffix for name in given.regions or load_preset("efimov-june").regions]
    for spec in map(load_spec, given.posteriors or ()):
        chosen, rows = (
            Selection.of(given.data, regions, "efimov-june", settings={"holdout": AHEAD}),
            {},
        )
        for name in regions:
            fit = fit_setup(chosen.setup(name, spec), spec, 1)
            print(f"{name}: {fit.status}", flush=True)
            rows[name] = around_a_posterior(fit)
        table = pd.DataFrame.from_dict(rows, orient="index")
        median = np.median(table.drop(columns="fresh"))
        print(f"{table.round(3).to_string()}\nThe median for {spec.name} is {median:.2f}.\n")
    if given.posteriors:
        return
    june = Selection.of(given.data, regions, "efimov-june", settings={"holdout": 0})
    boxes = {name: {model: box_of(june, name, model) for model in MODELS} for name in regions}

    print(f"Compiling the kernels takes {seconds_to_compile():.1f} s.\n")
    print(f"Milliseconds, {regions[0]}\n{speeds(boxes[regions[0]]).round(1).to_string()}")
    table = pd.DataFrame.from_dict({name: slacks(boxes[name]) for name in regions}, orient="index")
    table = pd.concat([table, table.agg(["median", "max"])])
    print(f"\nOuter over inner width of I, δ = {DELTA}\n{table.round(3).to_string()}")
    if given.flu:
        settings = {"holdout": 0, "population": US_POPULATION}
        flu = Selection.of(given.flu, ["US"], settings=settings)
        ratios = slacks({"seirs": box_of(flu, "US", "seirs")}).values()
        print(f"\nseirs on influenza: {' / '.join(f'{ratio:.3f}' for ratio in ratios)}")


if __name__ == "__main__":
    main()
