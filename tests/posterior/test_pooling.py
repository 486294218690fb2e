"""The hierarchical posterior, against PyMC's own density, SciPy, and simulated truth."""

from dataclasses import replace

import numpy as np
import pytest

import bayes_seir as bs
from bayes_seir.posterior.backend import compat
from bayes_seir.posterior.calibration import simulated
from bayes_seir.posterior.diagnostics import convergence, diagnose
from bayes_seir.posterior.fit import fit_setup
from bayes_seir.posterior.models.priors import (
    parameter_of,
    parameters_of,
)
from bayes_seir.posterior.pooling.hierarchy import Hierarchy
from bayes_seir.posterior.pooling.sampling import JointModel, fit_pooled
from bayes_seir.posterior.transforms.pilot import form_of, log_prior
from bayes_seir.study.pooling import pooled_specs
from bayes_seir.study.priors import constrained, unconstrained
from bayes_seir.study.setup import prepare
from bayes_seir.study.specs import Prior, load_spec

SEIRD = load_spec("seird")


def region(name, days, scale=1.0, lockdown="none"):
    counts = bs.example("Italy")
    table = (counts.table.head(days) * scale).round()
    settings = {"holdout": 0, "start": table.index[0].date(), "lockdown": lockdown}
    return prepare(replace(counts, region=name, table=table, truth=None), None, settings)


@pytest.mark.parametrize(
    "given",
    [
        {"distribution": "lognormal", "median": 0.1, "log_sd": 0.7},
        {"distribution": "normal", "mean": -2, "sd": 3},
        {"distribution": "normal", "mean": 2, "sd": 1, "lower": 0.5},
        {"distribution": "normal", "mean": 2, "sd": 1, "upper": 3},
        {"distribution": "normal", "mean": 2, "sd": 1, "lower": 1, "upper": 5},
        {"distribution": "halfnormal", "sd": 0.3},
        {"distribution": "exponential", "rate": 5},
        {"distribution": "gamma", "shape": 3, "rate": 2},
        {"distribution": "beta", "alpha": 2, "beta": 5, "lower": -1, "upper": 1},
        {"distribution": "uniform", "lower": 2, "upper": 3},
    ],
)
def test_every_prior_has_scipys_density_on_the_unconstrained_scale(given):
    prior, h = Prior(**given), 1e-6
    values = prior.quantile(np.linspace(0.01, 0.99, 7))
    points = unconstrained(prior, values)
    stretch = (constrained(prior, points + h) - constrained(prior, points - h)) / (2 * h)
    found, above, below = (
        np.array([log_prior(form_of(prior), u + step) for u in points]).T for step in (0, h, -h)
    )
    assert np.ptp(found[0] - prior.scipy().logpdf(values) - np.log(np.abs(stretch))) < 1e-7
    np.testing.assert_allclose(found[1], (above[0] - below[0]) / (2 * h), atol=1e-6)
    np.testing.assert_allclose(found[2:], [values, stretch], rtol=1e-7)


def test_the_sampled_density_is_the_pymc_models_times_the_jacobian():
    bounded = {"mu": Prior(distribution="uniform", lower=0.1, upper=2)}
    spec = SEIRD.model_copy(update={"spreads": bounded})
    family = Hierarchy(pooled_specs([spec], ["sigma", "mu", "dispersion"])[0])
    regions = [family.observe(region(*each)) for each in [("A", 12), ("B", 25), ("C", 18, 0.1)]]
    company = JointModel.of(family, regions, 0, {})
    density, model = compat.log_density(company.joint), family.joint_model(regions)
    plain = model.compile_logp(mode="FAST_COMPILE")
    sizes = compat.free_sizes(company.models[0])
    names = np.array(parameters_of(sizes))
    pooled = names[np.isin(names, family.spec.pool)]

    def place(z):
        return compat.constrained(company.joint, z)["point"]

    def as_pymc(x):
        own, shared = x[: 3 * len(names)].reshape(3, -1), x[3 * len(names) :].reshape(2, -1)
        values = {}
        for name in family.spec.priors:
            values[name] = values[f"{name}_scaled"] = own[:, names == name].squeeze()
            values[f"{name}_centre"] = shared[0, pooled == name].squeeze()
            values[f"{name}_spread"] = shared[1, pooled == name].squeeze()
        return {v.name: values[parameter_of(v.name)] for v in model.value_vars}

    gaps, steps = [], 1e-4 * np.eye(company.joint.n_dim)
    for z in np.random.default_rng(0).normal(size=(4, len(steps))):
        value, gradient = density(z)
        differences = [(density(z + h)[0] - density(z - h)[0]) / 2e-4 for h in steps]
        np.testing.assert_allclose(gradient, differences, rtol=1e-4, atol=1e-4)
        jacobian = [(place(z + h) - place(z - h)) / 2e-4 for h in steps]
        gaps.append(value - plain(as_pymc(place(z))) - np.linalg.slogdet(jacobian)[1])
    assert np.ptp(gaps) < 1e-4


@pytest.mark.slow
def test_twelve_regions_give_back_the_truth_and_help_the_one_with_ten_days():
    once = SEIRD.model_copy(update={"sampler": SEIRD.sampler.model_copy(update={"retries": 0})})
    (spec,) = pooled_specs([once], ["sigma", "mu"])
    rng, setups = np.random.default_rng(0), []
    mus = 0.002 * np.exp(0.4 * rng.normal(size=12))
    for k, mu in enumerate(mus):
        truth = {"b": 0.06, "sigma": 0.143, "gamma": 0.04, "mu": mu, "exposed_ratio": 1.0}
        truth |= {"contact_factor": [1.0] * 4, "dispersion": [20.0] * 3}
        draws = {name: np.array([value]) for name, value in truth.items()}
        template = region(f"R{k}", 45, lockdown="2020-03-12") if k else region("R0", 10, 0.001)
        setups.append(simulated(template, SEIRD, draws, rng))
    joint = fit_pooled(setups, spec, 0)
    assert joint.status == "ok"
    table = joint.pooled().set_index(["parameter", "quantity"])
    for at, true, widest in [(("mu", "centre"), 0.002, 2), (("mu", "spread"), 0.4, 3.5)]:
        lower, upper = table.loc[at, ["lower", "upper"]]
        assert lower < true < upper < widest * lower
    clear = (joint.differences() - 0.5).abs().max() > 0.475
    assert clear.to_dict() == {"sigma": False, "mu": True}

    short, alone = joint["R0"], fit_setup(setups[0], SEIRD, 0)
    errors = [np.log(fit.posterior["mu"].values / mus[0]) for fit in (short, alone)]
    assert errors[0].std() < 0.8 * errors[1].std()
    assert np.mean(errors[0] ** 2) < np.mean(errors[1] ** 2)
    stats = short.trace["sample_stats"].to_dataset()
    assert diagnose(convergence(short.posterior), stats) == joint.diagnostics
    np.testing.assert_allclose(short.summary()["r_hat"], convergence(short.posterior)["r_hat"])


def test_regions_keep_their_own_settings_and_one_with_no_cases_is_left_out(tmp_path):
    quick = tmp_path / "quick.toml"
    quick.write_text('kind = "seird"\n[sampler]\nchains = 2\ntune = 60\ndraws = 40\nretries = 0')
    regions = [region(*each).counts for each in [("B", 20), ("A", 15)]]
    regions.append(replace(regions[0], region="Empty", table=regions[0].table * 0))
    given = {"pool": ["mu"], "seed": 1, "region": {"A": {"alpha1": 2}}, "pool_ahead": True}
    with pytest.warns(UserWarning, match="quick-pooled to 2 regions: unconverged"):
        joint, turned = (bs.fit(each, quick, **given) for each in (regions, regions[::-1]))
    assert [fit.setup.settings.alpha1 for fit in joint.values()] == [5, 2]
    assert "zero confirmed" in joint.left_out["Empty"]
    assert "up to 5 days after" in joint["A"].notes[0]
    assert not joint["B"].notes
    assert joint["A"].posterior.equals(turned["A"].posterior)
    assert {"mu_centre", "mu_spread", "mu[A]", "dispersion[B, deaths]"} < set(joint.summary().index)
    assert {v.name for v in joint.model.free_RVs} <= set(joint.trace["posterior"])
    observed = joint.model.rvs_to_values[joint.model["reports"]].eval(mode="FAST_COMPILE")
    np.testing.assert_array_equal(observed, joint.trace["observed_data"]["reports"])


@pytest.mark.parametrize(
    ("regions", "options", "message"),
    [
        ([("A", 20), ("B", 15)], {"pool": ["mu"]}, "B would learn.*--set pool_ahead=true"),
        ([("A", 20)], {"pool": ["mu"]}, "two regions or more"),
        ([("A", 20), ("A", 20)], {"pool": ["mu"]}, "called A"),
        ([("A", 20), ("B", 20)], {}, r"pool=\[name"),
        ([("A", 20), ("B", 20)], {"pool": ["sigm"]}, "Did you mean 'sigma'"),
        ([("A", 20), ("B", 20)], {"pool": ["mu"], "method": "map"}, "Only the method 'nuts'"),
        ([("A", 20), ("B", 20)], {"pool": ["sigma"], "model": "adaptive"}, "rates drift"),
        ([("A", 20), ("B", 20)], {"pool": ["phase"], "model": "periodic"}, "phase is fixed"),
    ],
)
def test_refusals(regions, options, message):
    with pytest.raises(bs.InputError, match=message):
        bs.fit([region(*each).counts for each in regions], **options)


def test_a_file_can_change_the_prior_of_a_spread(tmp_path):
    path = tmp_path / "model.toml"
    path.write_text('kind = "seird"\nspreads.mu = { distribution = "exponential", rate = 4 }')
    family = Hierarchy(pooled_specs([load_spec(path)], ["sigma", "mu"])[0])
    assert str(family.spread("mu")) == "exponential(rate 4)"
    assert str(family.spread("sigma")) == "halfnormal(sd 0.25)"
    path.write_text('kind = "seird"\nspreads.mu = { distribution = "normal", mean = 0, sd = 1 }')
    with pytest.raises(bs.InputError, match=r"spreads\.mu must be a distribution of positive"):
        load_spec(path)
