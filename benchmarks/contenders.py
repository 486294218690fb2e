"""One posterior in one fresh process; `benchmarks.posterior` starts and times these.

python -m benchmarks.contenders NAME DAYS FOLDER
"""

import json
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np

PEERS = {"scan": "seird"} | dict.fromkeys(("jax_scan", "diffrax", "pymc_ode"), "continuous")

Draws = dict[str, np.ndarray]


def ours(kind: str, days: int, folder: Path) -> tuple[Draws, float]:
    """Also leaves the data, and a start at the posterior median, for the peers."""
    from bayes_seir.posterior.data import observe
    from bayes_seir.posterior.fit import fit_setup
    from benchmarks.problem import peer_data, region

    fit = fit_setup(region(days), kind, seed=1)
    draws = {name: fit.posterior[name].values for name in fit.spec.priors}
    start = {f"start_{name}": np.median(values, axis=(0, 1)) for name, values in draws.items()}
    data: dict[str, Any] = peer_data(observe(fit.setup, fit.spec.equations)) | start
    np.savez(folder / f"{kind}-{days}.npz", **data)
    return draws, fit.seconds


def peer(name: str, days: int, folder: Path) -> tuple[Draws, float]:
    from bayes_seir.study.specs import load_spec

    spec = load_spec(PEERS[name])
    data = dict(np.load(folder / f"{spec.kind}-{days}.npz"))
    start = {variable: data[f"start_{variable}"] for variable in spec.priors}
    if name in ("jax_scan", "diffrax"):
        return _numpyro(name, spec, data, start)
    return _pymc(spec, data, start)


def _pymc(spec: Any, data: Draws, start: Draws) -> tuple[Draws, float]:
    import nutpie
    import pymc as pm

    from bayes_seir.posterior.backend.compat import group, mass_matrix_option
    from benchmarks.peers import in_pymc

    model = in_pymc.model(spec, data)
    effort = spec.sampler.model_dump(include={"chains", "tune", "draws", "target_accept"})
    if spec.kind == "seird":
        compiled = nutpie.compile_pymc_model(model, initial_points=start, jitter_rvs=set())
        began = time.perf_counter()
        trace = nutpie.sample(
            compiled, seed=1, progress_bar=False, **effort, **mass_matrix_option(True)
        )
    else:
        began = time.perf_counter()
        options = {"init": "adapt_full", "nuts_sampler": "pymc", "compile_kwargs": {"mode": "CVM"}}
        trace = pm.sample(model=model, initvals=start, random_seed=1, cores=2, **effort, **options)
    posterior = group(trace, "posterior")
    return {name: posterior[name].values for name in start}, time.perf_counter() - began


def _numpyro(peer: str, spec: Any, data: Draws, start: Draws) -> tuple[Draws, float]:
    import numpyro

    effort = spec.sampler
    numpyro.set_host_device_count(effort.chains)

    import jax
    from numpyro.infer import MCMC, NUTS, init_to_value

    from benchmarks.peers import in_jax

    kernel = NUTS(
        in_jax.model(in_jax.IN_POSTERIOR[peer], spec, data),
        dense_mass=True,
        target_accept_prob=effort.target_accept,
        init_strategy=init_to_value(values=start),
    )
    sizes = {"num_warmup": effort.tune, "num_samples": effort.draws, "num_chains": effort.chains}
    # diffrax's adjoint fails under `pmap`; of the other two methods this is the faster.
    chain_method = "vectorized" if peer == "diffrax" else "parallel"
    sampler = MCMC(kernel, progress_bar=False, chain_method=chain_method, **sizes)
    began = time.perf_counter()
    sampler.run(jax.random.key(1))
    draws = {name: np.asarray(x) for name, x in sampler.get_samples(group_by_chain=True).items()}
    return {name: draws[name] for name in start}, time.perf_counter() - began


def summarise(draws: Draws) -> dict[str, Any]:
    from arviz_stats.base import array_stats

    stacked = np.vstack([np.moveaxis(np.atleast_3d(values), -1, 0) for values in draws.values()])
    tail = array_stats.ess(stacked, method="tail", prob=(0.05, 0.95))
    return {
        "r_hat_max": float(array_stats.rhat(stacked).max()),
        "ess_min": float(min(array_stats.ess(stacked).min(), tail.min())),
        "means": stacked.mean(axis=(1, 2)).tolist(),
        "errors": array_stats.mcse(stacked).tolist(),
    }


if __name__ == "__main__":
    name, days, folder = sys.argv[1], int(sys.argv[2]), Path(sys.argv[3])
    draws, seconds = (peer if name in PEERS else ours)(name, days, folder)
    print(json.dumps(summarise(draws) | {"sampling_seconds": seconds}))
