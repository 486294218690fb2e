import os
from pathlib import Path

import pytest

# Set before NumPy loads: with tests in parallel, BLAS threads only get in each other's way.
for _name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(_name, "1")

_DEFAULT = Path(__file__).parents[2] / "shared" / "data"

# Files that sample the same model share a worker, or each worker would spend a minute compiling it.
_MODEL_OF_FILE = {
    **dict.fromkeys(
        ("test_adaptive", "test_revisions", "test_seasonal", "test_forecast_commands"), "adaptive"
    ),
    **dict.fromkeys(("test_pooling", "test_pooled_runs"), "seird"),
    **dict.fromkeys(
        ("test_fits", "test_idata", "test_models", "test_compare", "test_compare_command"), "seird"
    ),
}


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        file = item.path.stem
        group = file if item.get_closest_marker("slow") else _MODEL_OF_FILE.get(file, file)
        item.add_marker(pytest.mark.xdist_group(group))


@pytest.fixture(scope="session")
def reference_data():
    """The folder of real case series, which the project may not hold. CI must have it."""
    folder = Path(os.environ.get("BAYES_SEIR_TEST_DATA", _DEFAULT))
    if not (folder / "efimov" / "june.csv").is_file():
        reason = f"no reference data in {folder}; set BAYES_SEIR_TEST_DATA"
        if os.environ.get("CI"):
            pytest.fail(reason)
        pytest.skip(reason)
    return folder


@pytest.fixture(scope="session")
def random_model():
    """A function from a generator to a random model's equations and parameter values.

    Its flows include cycles, births, exits, waves, and rates that are not linear.
    """
    from bayes_seir.dynamics.equations import Equations

    forms = [
        "{k}",
        "{k} * {x} / N",
        "({k} * {x} + {j} * {y}) / N",
        "{k} * (1 + 0.6 * sin({j} * t + {k})) * {x} / N",
        "{k} * (1.5 + cos(2 * {j} * t))",
        "{k} * exp(-{j} * t / 10) * {x} / N",
        "{k} * ({x} / N + 0.01) ** (1 + {j})",
        "sqrt({k} * {j}) / (1 + {y} / N)",
        "{k} * log(2 + {x} / N) / (1 + {j})",
    ]

    def draw(rng, time):
        states = list("ABCFGH")[: rng.integers(2, 7)]
        names, flows = ["k0", "k1", "k2", "lambda"], {}
        for n in range(rng.integers(2, 8)):
            source, to = map(str, rng.choice(states, 2, replace=False))
            (k, j), (x, y) = rng.choice(names, 2), rng.choice(states, 2)
            rate = rng.choice(forms).format(k=k, j=j, x=x, y=y)
            flows[f"f{n}"] = {"from": source, "to": to, "rate": rate}
            if (end := rng.uniform()) < 0.1:
                flows[f"f{n}"] = {"to": to, "rate": f"N * ({rate}) / 50"}
            elif end < 0.2:
                del flows[f"f{n}"]["to"]
        initial = {name: f"N * start / {rng.integers(2, 20)}" for name in states[1:]}
        delay = {"mean": rng.uniform(1, 9), "shape": rng.uniform(1, 4)}
        observe = {
            "level": {"level": " + ".join(states[-2:]), "dispersion": "1 / k0"},
            "flow": {"flow": "f0", "share": "start", "delay": delay, "distribution": "poisson"},
            "total": {"total": "f0 + f1", "share": "k1 * k2", "dispersion": 7},
        }
        content = {"time": time, "compartments": states, "flows": flows, "initial": initial}
        equations = Equations.model_validate(content | {"name": "random", "observe": observe})
        return equations, {name: rng.uniform(0.03, 0.25) for name in equations.all_parameters}

    return draw
