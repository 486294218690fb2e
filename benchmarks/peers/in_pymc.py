"""`seird` with `pytensor.scan`, and `continuous` with `pymc.ode`."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

from bayes_seir.posterior.models.priors import DIMS, declare
from bayes_seir.study.specs import ModelSpec
from benchmarks.peers import equations as eq


def model(spec: ModelSpec, data: eq.Data) -> pm.Model:
    with pm.Model(coords={"series": range(3), "contact": range(4)}, check_bounds=False) as built:
        values = {name: declare(name, prior, DIMS.get(name)) for name, prior in spec.priors.items()}
        initial = pt.stack(eq.start(data, values["exposed_ratio"]))
        later = (_scan if not spec.continuous else _ode)(values, initial, data)
        pm.NegativeBinomial(
            "reports",
            mu=eq.report_means(pt, pt.concatenate([initial[None], later]), data),
            alpha=values["dispersion"][data["report_series"]],
            observed=data["report_counts"],
        )
    return built


def _scan(values: dict[str, Any], initial: Any, data: eq.Data) -> Any:
    def day(beta_i: Any, beta_e: Any, *rest: Any) -> list[Any]:
        return eq.seird_day(rest[:5], beta_i, beta_e, rest[5:], data)

    p, r = eq.daily_contacts(pt, values["contact_factor"], data)
    # Five scalar states run much faster under Numba than one vector does.
    columns = pytensor.scan(
        day,
        sequences=[values["b"] * p, values["b"] * r],
        outputs_info=[initial[k] for k in range(5)],
        non_sequences=[values["sigma"], values["gamma"], values["mu"]],
        return_updates=False,
    )
    return pt.stack(columns, axis=1)


def _ode(values: dict[str, Any], initial: Any, data: eq.Data) -> Any:
    days, population = int(data["days"]), float(data["population"])
    solve = pm.ode.DifferentialEquation(
        lambda y, _, rates: eq.seir_slopes(y, rates, population),
        times=np.arange(1, days + 1),
        n_states=5,
        n_theta=4,
    )
    rates = [values[name] for name in ("beta", "sigma", "gamma", "fatality")]
    return solve(y0=[initial[k] for k in range(5)], theta=rates)
