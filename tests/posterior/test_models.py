"""The PyMC models, and the compiled code that nutpie runs."""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytensor
import pytest
import xarray as xr
from pytensor.graph.traversal import ancestors
from scipy import stats

import bayes_seir as bs
from bayes_seir.posterior import sampling
from bayes_seir.posterior.backend import compat, machine_code
from bayes_seir.posterior.diagnostics import convergence, diagnose
from bayes_seir.posterior.fit import family_of, fit_setup
from bayes_seir.posterior.models import family as family_module
from bayes_seir.posterior.models.priors import starting_points
from bayes_seir.posterior.trace import flat_draws
from bayes_seir.posterior.transforms.modes import find_modes, mass_shares
from bayes_seir.study.setup import prepare
from bayes_seir.study.specs import load_spec


def setup_of(region):
    return prepare(bs.example(region), "efimov-june")


@pytest.fixture(scope="module")
def fit():
    return fit_setup(setup_of("Spain"), "seird", seed=1)


@pytest.mark.parametrize("kind", ["seird", pytest.param("periodic", marks=pytest.mark.slow)])
def test_the_samplers_gradient_matches_finite_differences(kind):
    family, rng = family_of(load_spec(kind)), np.random.default_rng(0)
    model = sampling.compiled(family, family.observe(setup_of("Italy")))
    density = compat.log_density(model)
    for x in starting_points(family.spec.priors, compat.free_sizes(model), 3, rng):
        steps = 1e-6 * np.eye(len(x))
        differences = [(density(x + h)[0] - density(x - h)[0]) / 2e-6 for h in steps]
        np.testing.assert_allclose(density(x)[1], differences, rtol=1e-4, atol=1e-3)


@pytest.mark.slow
def test_the_sampler_takes_more_steps_a_day_if_its_draws_need_them(monkeypatch):
    taken, compiled = [], sampling.compiled
    monkeypatch.setattr(sampling, "_MARGIN", 1e9)
    monkeypatch.setattr(family_module, "TOLERANCE", 1e-9)
    monkeypatch.setattr(
        sampling, "compiled", lambda f, seen: taken.append(seen.steps) or compiled(f, seen)
    )
    fit = fit_setup(setup_of("Spain"), "continuous", seed=1)
    assert taken[-2] == 1 < taken[-1] < 8

    family, draws = family_of(load_spec("continuous")), flat_draws(fit.posterior)
    coarse, used, fine = (
        family.moments(draws, replace(family.observe(fit.setup), steps=n))[0]
        for n in (1, taken[-1], 64)
    )
    assert np.abs(used / fine - 1).max() < 2e-9 < np.abs(coarse / fine - 1).max()


@pytest.mark.slow
def test_a_continuous_model_takes_a_scaled_beta_prior_for_each_series(tmp_path):
    (path := tmp_path / "limited.toml").write_text(
        'kind = "continuous"\n[priors.dispersion]\n'
        'distribution = "beta"\nalpha = 2\nbeta = 2\nlower = 1\nupper = 60\n'
    )
    fit = fit_setup(setup_of("Spain"), path, seed=1)
    assert fit.status == "ok"
    xr.testing.assert_allclose(
        fit.posterior["dispersion"], 1 + 59 * fit.posterior["dispersion_unit"]
    )


def test_the_log_likelihood_is_the_documented_one(fit):
    """Written out again from docs/models.md, with SciPy's distribution."""
    draw = {name: x.values for name, x in fit.posterior.isel(chain=1, draw=7).items()}
    setup, alpha = fit.setup, fit.setup.settings.alpha1
    active = setup.training.active.to_numpy()
    totals = setup.training.table.to_numpy()
    start = setup.mapping.states(
        totals[0], draw["exposed_ratio"] * alpha * active[0], setup.population
    )
    values = setup.contacts | {name: x for name, x in draw.items() if x.ndim == 0}
    _, _, i, r, d = setup.system("seird").simulate(values, start, setup.origin).T
    tie = (active[:-1] + 1) / (i[:-1] / alpha + 1)
    means = np.array([np.diff((i + r) / alpha + d), np.diff(d) * tie, np.diff(r) / alpha * tie])
    means = (means + np.sqrt(means**2 + 4 * 0.03**2)) / 2

    stored = fit.trace["log_likelihood"]["reports"].isel(chain=1, draw=7)
    series, first, last = family_of(load_spec("seird")).observe(setup).spans.T
    size = draw["dispersion"][series]
    expected = stats.nbinom.logpmf(
        np.diff(totals, axis=0)[first, series], size, size / (size + means[series, first])
    )
    np.testing.assert_allclose(stored[last - first == 1], expected[last - first == 1], rtol=1e-5)


def test_pymc_itself_computes_the_same_pointwise_likelihood(fit):
    model, draw = fit.model, fit.posterior.isel(chain=0, draw=3)
    point = {f"{v.name}_log__": np.log(draw[v.name].values) for v in model.free_RVs}
    logp = model.compile_fn(
        model.logp(model["reports"], sum=False),
        inputs=model.value_vars,
        mode="FAST_COMPILE",
        on_unused_input="ignore",
    )
    stored = fit.trace["log_likelihood"]["reports"].isel(chain=0, draw=3)
    np.testing.assert_allclose(logp(point)[0], stored, rtol=1e-5)
    replicate = pm.draw(model["reports"], random_seed=0, mode="FAST_COMPILE")
    assert replicate.shape == stored.shape
    assert replicate.min() >= 0


def test_sampling_needs_no_scan_ode_op_or_python(fit):
    names = {type(v.owner.op).__name__ for v in ancestors([fit.model.logp()]) if v.owner}
    assert {"Kernel", "Expected"} <= names
    assert names.isdisjoint({"Scan", "DifferentialEquation"})
    family = family_of(fit.spec)
    sampling.compiled(family, family.observe(fit.setup))
    stored = machine_code._path(family.identity(family.observe(fit.setup))).read_bytes()
    # Object mode calls back into the interpreter.
    assert b"PyObject_CallFunctionObjArgs" not in stored
    assert b"PyObject_Call\0" not in stored


def test_one_compilation_serves_every_region_and_later_processes(fit, monkeypatch):
    def refuse(*_):
        raise AssertionError("compiled again")

    monkeypatch.setattr(sampling, "_compile", refuse)
    monkeypatch.setattr(sampling, "_compiled", {})
    assert fit_setup(setup_of("China"), "seird", seed=1).status == "ok"
    again = fit_setup(fit.setup, "seird", seed=1)
    np.testing.assert_array_equal(again.posterior["b"], fit.posterior["b"])


def test_a_damaged_cache_is_compiled_afresh(tmp_path, monkeypatch):
    monkeypatch.setenv("BAYES_SEIR_CACHE", str(tmp_path))
    path = machine_code._path("a model")
    path.parent.mkdir()
    path.write_bytes(b"cut short")
    assert machine_code.cached("a model", lambda: "fresh") == "fresh"


def test_the_search_finds_each_mode_and_its_share():
    weights, centres, sds = np.array([0.3, 0.7]), np.array([-4.0, 3.0]), np.array([0.1, 0.6])

    def density(x):
        parts = weights * stats.norm.pdf(x, centres, sds) + 1e-300
        return np.log(parts.sum()), np.array([parts @ ((centres - x) / sds**2) / parts.sum()])

    modes = find_modes(density, np.array([[-4.2], [-3.9], [1.0], [5.0]]))
    # The narrow mode is the higher one, and still comes second.
    np.testing.assert_allclose([mode.point[0] for mode in modes], [3, -4], atol=1e-3)
    np.testing.assert_allclose(mass_shares(modes), [0.7, 0.3], atol=1e-3)


def test_thinning_loses_no_divergence():
    rng, dims = np.random.default_rng(0), ("chain", "draw")
    stats = {name: (dims, rng.normal(size=(2, 400))) for name in sampling._STATISTICS}
    diverging = np.zeros((2, 400), dtype=bool)
    diverging[0, [5, 6, 7]] = True
    groups = {
        "posterior": xr.Dataset({"x": stats["logp"]}),
        "sample_stats": xr.Dataset(stats | {"diverging": (dims, diverging)}),
    }
    whole, thin = (sampling._thinned(groups, step) for step in (1, 4))
    before, after = (diagnose(convergence(draws), kept) for draws, kept in (whole, thin))
    assert thin[0].sizes["draw"] == 100
    assert (after.divergences, after.draws, after.bfmi_min) == (3, 800, before.bfmi_min)
    assert after.status == "unconverged"


def test_a_compiled_model_is_not_served_under_other_compiler_settings():
    usual = machine_code._path("a model")
    with pytensor.config.change_flags(numba__fastmath=not pytensor.config.numba__fastmath):
        assert machine_code._path("a model") != usual
