"""What partial pooling costs and whether it is calibrated, for docs/pooling.md.

python -m benchmarks.pooling calibration [--simulations 40]    simulated data
python -m benchmarks.pooling gradient                          simulated data
python -m benchmarks.pooling june --data efimov-june           real data
"""

import argparse
import time
import timeit
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import stats
from threadpoolctl import threadpool_limits

from bayes_seir.arrays import Floats
from bayes_seir.posterior.backend import compat
from bayes_seir.posterior.calibration import simulated
from bayes_seir.posterior.fit import fit_setup
from bayes_seir.posterior.pooling.hierarchy import Hierarchy
from bayes_seir.posterior.pooling.sampling import JointModel, fit_pooled
from bayes_seir.runs.study import Study
from bayes_seir.study.pooling import SHARED, PooledSpec, pooled_specs
from bayes_seir.study.setup import Setup
from bayes_seir.study.specs import ModelSpec, load_spec
from benchmarks.problem import region

POOL = ("sigma", "mu")
_SHORT = {"chains": 2, "tune": 300, "draws": 400, "starts": 2, "retries": 0}


def models(**effort: int) -> tuple[ModelSpec, PooledSpec]:
    spec = load_spec("seird")
    spec = spec.model_copy(update={"sampler": spec.sampler.model_copy(update=effort)})
    return spec, pooled_specs([spec], POOL)[0]


def named(setup: Setup, name: str, scale: float = 1.0) -> Setup:
    table = (setup.counts.table * scale).round()
    return replace(setup, counts=replace(setup.counts, region=name, table=table))


def simulations(count: int) -> Iterator[dict[str, float]]:
    """Truth from the priors. Eleven regions have 20 to 40 days, and one has 10 from 30 cases."""
    spec, pooled = models(**_SHORT)
    family = Hierarchy(pooled)
    templates = [named(region(days - 1), f"{days} days") for days in range(20, 41, 2)]
    templates.append(named(region(9), "short", 0.01))
    seen = family.observe(templates[0])
    for seed in range(count):
        rng = np.random.default_rng(seed)
        shared, setups = family.prior(seen, 1, rng), []
        for template in templates:
            truth = dict(family.prior(seen, 1, rng))
            truth |= {name: family.new_region(name, shared, rng) for name in POOL}
            setups.append(simulated(template, spec, truth, rng))
        joint = fit_pooled(setups, pooled, seed)
        row = {"divergences": joint.diagnostics.divergences, "left out": len(joint.left_out)}
        for name in (f"{name}_{part}" for name in POOL for part in SHARED):
            draws = joint.posterior[name].values
            row |= {f"rank {name}": (draws < shared[name]).mean()}
            row |= {f"true {name}": shared[name].item(), f"found {name}": np.median(draws)}
        if "short" in joint.fits:
            fits = {"alone": fit_setup(setups[-1], spec, seed), "pooled": joint["short"]}
            for name, (way, fit) in ((name, each) for name in POOL for each in fits.items()):
                errors = np.log(fit.posterior[name].values / truth[name])
                low, middle, high = np.quantile(errors, [0.025, 0.5, 0.975])
                row |= {f"short {name} width {way}": high - low}
                row |= {f"short {name} error {way}": abs(middle)}
                row |= {f"short {name} held {way}": low < 0 < high}
        yield row


def calibration(count: int) -> None:
    table = pd.DataFrame(simulations(count)).astype(float)
    print(f"{len(table)} simulations\n{table[['divergences', 'left out']].sum().to_string()}")
    for name in (f"{name}_{part}" for name in POOL for part in SHARED):
        ranks = table[f"rank {name}"]
        held = {level: int(((ranks - 0.5).abs() <= level / 2).sum()) for level in (0.5, 0.95)}
        alike = stats.spearmanr(table[f"true {name}"], table[f"found {name}"]).statistic
        uniform = stats.cramervonmises(ranks, "uniform").pvalue
        print(f"{name}: held {held}, uniform p = {uniform:.2f}, rank correlation {alike:.2f}")
    print(table.filter(like="short").agg(["mean", "count"]).T.round(3).to_string())


def gradient() -> None:
    """The least of several timings, in CPU time, for copies of an 80-day region."""
    family = Hierarchy(models(starts=2)[1])
    two = JointModel.of(family, [family.observe(named(region(), name)) for name in "AB"], 0, {})
    for copies in (1, 5, 10, 20, 40):
        pilot = replace(two.pilot, modes=two.pilot.modes * copies)
        own = [
            compat.with_data(model, family.data(two.regions[0])) for model in two.models * copies
        ]
        model = replace(two, models=own, pilot=pilot).joint
        call = {"density": compat.log_density(model), "point": np.zeros(model.n_dim)}
        timings = timeit.repeat("density(point)", "", time.process_time, 7, 100, call)
        each = 1e4 * min(timings)
        print(f"{len(own)} regions: {each:.0f} µs, {each / len(own):.1f} for each")


def _clocks() -> Floats:
    return np.array([time.perf_counter(), time.process_time()])


def june(data: str) -> None:
    """Seconds on the clock and of all threads' CPU, once compiled."""
    spec, pooled = models()
    selection = Study(data=data, preset="efimov-june").selection()
    setups = [selection.setup(name, spec) for name in selection.names]
    fit_pooled(setups[:2], models(**_SHORT | {"tune": 20, "draws": 20})[1], 0)
    for seed in range(3):
        began = _clocks()
        alone = [fit_setup(setup, spec, seed).status for setup in setups]
        between = _clocks()
        joint = fit_pooled(setups, pooled, seed)
        print(f"seed {seed}: alone {(between - began).round(1)} s, {alone.count('ok')} ok")
        print(f"  pooled {(_clocks() - between).round(1)} s, {joint.attempts} attempts")
        print(f"  {joint.status}: {joint.diagnostics}", flush=True)
    print(joint.pooled().to_string(index=False), joint.differences().round(3), sep="\n")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["calibration", "gradient", "june"])
    parser.add_argument("--simulations", type=int, default=40)
    parser.add_argument("--data", default="efimov-june")
    given = parser.parse_args()
    # As in the commands. BLAS threads that spin while they wait would count as work.
    threadpool_limits(1)
    match given.what:
        case "calibration":
            calibration(given.simulations)
        case "gradient":
            gradient()
        case "june":
            june(given.data)
