"""`continuous` in NumPyro, solved with `jax.lax.scan` or with diffrax."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from bayes_seir.study.specs import ModelSpec, Prior
from benchmarks.peers import equations as eq

jax.config.update("jax_enable_x64", True)

SHAPES = {"dispersion": (3,)}


def model(solver: "Solver", spec: ModelSpec, data: eq.Data) -> Callable[[], None]:
    def joint() -> None:
        values = {
            name: numpyro.sample(name, _distribution(prior).expand(SHAPES.get(name, ())))
            for name, prior in spec.priors.items()
        }
        initial = jnp.stack(eq.start(data, values["exposed_ratio"]))
        rates = jnp.stack([values[name] for name in ("beta", "sigma", "gamma", "fatality")])
        states = solver(rates, initial, data)
        sizes = values["dispersion"][data["report_series"]]
        reports = dist.NegativeBinomial2(eq.report_means(jnp, states, data), sizes)
        numpyro.sample("reports", reports, obs=data["report_counts"])

    return joint


def _distribution(prior: Prior) -> Any:
    if prior.distribution == "beta":
        return dist.Beta(prior.alpha, prior.beta)
    return dist.LogNormal(np.log(prior.median), prior.log_sd)


@dataclass(frozen=True)
class Scan:
    """A Runge–Kutta method of `order` 2 or 4, with `steps` a day, in `jax.lax.scan`."""

    order: int
    steps: int
    unroll: int = 1
    forward_mode: bool = False

    def __call__(self, rates: Any, initial: Any, data: eq.Data) -> Any:
        def change(y: Any) -> Any:
            return jnp.stack(eq.seir_slopes(y, rates, data["population"])) / self.steps

        def step(y: Any, _: None) -> tuple[Any, Any]:
            k1 = change(y)
            k2 = change(y + k1 / 2)
            if self.order == 2:
                return y + k2, y + k2
            k3 = change(y + k2 / 2)
            following = y + (k1 + 2 * k2 + 2 * k3 + change(y + k3)) / 6
            return following, following

        length = int(data["days"]) * self.steps
        _, later = jax.lax.scan(step, initial, length=length, unroll=self.unroll)
        return jnp.concatenate([initial[None], later])[:: self.steps]


@dataclass(frozen=True)
class Diffrax:
    """Constant steps of so many `days`, interpolated; or adaptive ones, with a `tolerance`."""

    method: str
    days: float | None = None
    tolerance: float | None = None
    forward_mode: bool = False

    def __call__(self, rates: Any, initial: Any, data: eq.Data) -> Any:
        last, population = float(data["days"]), float(data["population"])
        if self.days is None:
            control, most = diffrax.PIDController(self.tolerance, self.tolerance), 64
        else:
            control, most = diffrax.ConstantStepSize(), int(last / self.days) + 2
        # Every step is kept, so that none is computed twice.
        reverse = diffrax.RecursiveCheckpointAdjoint(checkpoints=most)
        return diffrax.diffeqsolve(
            diffrax.ODETerm(lambda _, y, args: jnp.stack(eq.seir_slopes(y, args, population))),
            getattr(diffrax, self.method)(),
            t0=0.0,
            t1=last,
            dt0=self.days or 1.0,
            y0=initial,
            args=rates,
            saveat=diffrax.SaveAt(ts=jnp.arange(last + 1)),
            stepsize_controller=control,
            adjoint=diffrax.ForwardMode() if self.forward_mode else reverse,
            max_steps=most,
            throw=False,
        ).ys


Solver = Scan | Diffrax

CONVERGED = Scan(4, 128)
"""What errors are measured against."""

# Ladders of settings, each from the cheapest up.
SCANS = [
    *([Scan(4, n, unroll, f) for n in (1, 2, 4)] for unroll in (1, 4) for f in (False, True)),
    [Scan(2, n) for n in (1, 2, 4, 8)],
]
DIFFRAX = [
    ladder
    for f in (False, True)
    for ladder in (
        [Diffrax("Tsit5", days, forward_mode=f) for days in (8, 4, 2, 1)],
        [Diffrax("Tsit5", tolerance=10.0**-n, forward_mode=f) for n in (4, 5, 6, 7)],
    )
]

IN_POSTERIOR: dict[str, Solver] = {"jax_scan": Scan(4, 1), "diffrax": Diffrax("Tsit5", 1)}
"""The settings in `benchmarks.posterior`: one step a day."""
