import json

import numpy as np
import pytest
from scipy import optimize
from scipy.integrate import solve_ivp

from bayes_seir.classical.marquardt import linearise
from bayes_seir.classical.optimise import point_fit, point_fits
from bayes_seir.classical.problem import pose
from bayes_seir.classical.unknowns import Unknown, surprise
from bayes_seir.errors import InputError
from bayes_seir.study.selection import Selection
from bayes_seir.study.specs import Prior, load_spec

CONSTANT = {"a": 0.3, "b": 0, "omega": 0, "sigma": 0.2, "gamma": 0.1}


def seasonal(period):
    return {"a": 0.22, "b": 0.4, "omega": 2 * np.pi / period, "sigma": 0.2, "gamma": 0.1}


def with_noise(totals, rng):
    daily = np.diff(totals, axis=0)
    return np.cumsum([totals[0], *(daily * rng.gamma(100, 1 / 100, daily.shape))], axis=0)


@pytest.fixture(scope="module")
def noisy(setup_of, solved):
    return setup_of(with_noise(solved(**CONSTANT, days=140), np.random.default_rng(0)))


@pytest.mark.parametrize("period", [20, 45, 90, 200])
def test_nls_recovers_the_periodic_model_from_whole_counts(setup_of, solved, period):
    truth = seasonal(period)
    fit = point_fit(setup_of(solved(**truth).round()), "periodic")
    assert {name: fit.parameters[name] for name in truth} == pytest.approx(truth, rel=0.02)
    assert fit.states()["E"].iloc[0] == pytest.approx(800, rel=0.02)
    assert not fit.undetermined


def test_nls_recovers_a_phase_from_a_start_with_nobody_ill(setup_of, solved):
    truth = seasonal(60) | {"phase": 1.1}
    fit = point_fit(setup_of(solved(**truth, infectious=0)), "periodic", phase=True)
    assert {name: fit.parameters[name] for name in truth} == pytest.approx(truth, rel=1e-4)


def test_nls_recovers_seird_and_names_the_phases_never_reached(setup_of, stepped):
    def contacts(t):
        return (0.9, 3) if t < 15 else (0.9, 0.9) if t < 35 else (0.1, 0.1)

    totals = stepped(0.1, 0.03, 0.002, contacts, kappa=0.1, sigma=0.2, days=60)
    fit = point_fit(setup_of(totals, lockdown="2020-03-11", holdout=10), "seird")
    truth = {
        "b": 0.1,
        "sigma": 0.2,
        "gamma": 0.03,
        "mu": 0.002,
        "p_quarantine": 0.9,
        "p_cluster": 0.1,
    }
    assert {name: fit.parameters[name] for name in truth} == pytest.approx(truth, rel=1e-5)
    assert {name for name in fit.undetermined if "[" not in name} == {"r_relaxed", "p_relaxed"}
    np.testing.assert_allclose(fit.trajectory().iloc[:, :3], totals, rtol=1e-5, atol=1e-6)


def test_a_frequency_with_no_amplitude_is_undetermined(setup_of, solved):
    fit = point_fit(setup_of(solved(**CONSTANT, days=100)), "periodic")
    assert "omega" in fit.undetermined
    assert fit.parameters["gamma"] == pytest.approx(0.1, rel=1e-3)
    json.dumps(fit.to_dict(), allow_nan=False)


def test_derivatives_match_finite_differences(noisy):
    problem = pose(noisy, load_spec("periodic"), phase=True)
    rest = {"phase": 0.3, "fatality": 0.1, "exposed_ratio": 2, "initial_infectious": 300}
    point = problem.points(seasonal(50) | rest)
    steps = 1e-6 * np.eye(point.shape[1])
    central = (problem.residuals(point + steps) - problem.residuals(point - steps)) / 2e-6
    np.testing.assert_allclose(linearise(problem, point)[1][0], central, rtol=1e-5, atol=1)


def test_optimum_errors_and_statistics_match_scipy(noisy):
    fit = point_fit(noisy, "continuous")
    problem = pose(noisy, load_spec("continuous"))
    rest = {"beta": 0.3, "fatality": 0.03, "exposed_ratio": 2.5, "initial_infectious": 300}
    theirs = optimize.least_squares(
        lambda x: problem.residuals(x[None])[0],
        problem.points(CONSTANT | rest)[0],
        "3-point",
        (problem.lower, problem.upper),
    )
    assert fit.statistics["J"] <= 2 * theirs.cost * (1 + 1e-5)
    assert fit.parameters["gamma"] == pytest.approx(problem.values(theirs.x)["gamma"], rel=1e-3)

    fitted = fit.trajectory().iloc[:, :3].to_numpy()[problem.known]
    squares = (fitted - problem.observed[problem.known]) ** 2
    n, k = len(squares), 6
    covariance = np.linalg.inv(theirs.jac.T @ theirs.jac) * squares.sum() / (n - k)
    relative = fit.independent_errors["gamma"] / fit.parameters["gamma"]
    assert relative == pytest.approx(np.sqrt(covariance[2, 2]), rel=0.05)
    deviance = n * np.log(squares.mean())
    expected = {"J": squares.sum(), "chi2": (squares / np.maximum(fitted, 1)).sum()}
    expected |= {"aic": deviance + 2 * k, "bic": deviance + k * np.log(n)}
    assert fit.statistics == pytest.approx(expected | {"observations": n, "unknowns": k})


@pytest.mark.slow
def test_standard_errors_cover_the_truth_where_the_textbook_ones_do_not(setup_of, solved):
    truth, rng = solved(**CONSTANT, days=140), np.random.default_rng(1)
    fits = [point_fit(setup_of(with_noise(truth, rng)), "continuous") for _ in range(60)]
    misses = np.array([abs(fit.parameters["gamma"] - 0.1) for fit in fits])
    ours = np.mean(misses < [1.96 * fit.standard_errors["gamma"] for fit in fits])
    textbook = np.mean(misses < [1.96 * fit.independent_errors["gamma"] for fit in fits])
    assert ours >= 0.85
    assert textbook < 0.6


def test_map_with_flat_priors_or_no_weight_is_nls(noisy, tmp_path):
    uppers = {"beta": 10, "sigma": 3, "gamma": 3, "fatality": 1, "exposed_ratio": 1e10}
    flat = tmp_path / "flat.toml"
    flat.write_text(
        'kind = "continuous"\n'
        + "".join(
            f'[priors.{name}]\ndistribution = "uniform"\nlower = 0\nupper = {upper}\n'
            for name, upper in uppers.items()
        )
    )
    nls = point_fit(noisy, "continuous").parameters
    assert point_fit(noisy, flat, "map", weight=1e9).parameters == nls
    assert point_fit(noisy, "continuous", "map", weight=0).parameters == nls


def test_map_minimises_the_criterion_with_scipys_densities(noisy):
    nls, fit = point_fits(noisy, "continuous")
    spec = load_spec("continuous")
    problem = pose(noisy, spec)

    def criterion(x):
        values = problem.values(x)
        names = set(problem.names) & set(spec.priors)
        penalty = -sum(spec.priors[name].scipy().logpdf(values[name]) for name in names)
        return (problem.residuals(x[None]) ** 2).sum() / fit.weight + penalty

    ours = problem.points(fit.parameters)[0]
    polished = optimize.minimize(criterion, ours, method="Nelder-Mead", options={"maxfev": 200})
    assert criterion(ours) < polished.fun + 1e-3
    assert criterion(ours) < criterion(problem.points(nls.parameters)[0])
    assert fit.statistics["J"] > nls.statistics["J"]


@pytest.mark.parametrize("logarithmic", [True, False])
@pytest.mark.parametrize(
    "prior",
    [
        {"distribution": "lognormal", "median": 0.3, "log_sd": 0.5},
        {"distribution": "normal", "mean": 0.2, "sd": 0.1},
        {"distribution": "halfnormal", "sd": 0.4},
        {"distribution": "beta", "alpha": 2, "beta": 5, "lower": 0.1, "upper": 2},
    ],
)
def test_penalties_match_scipy(prior, logarithmic):
    item = Unknown("x", 1e-3, 3, logarithmic).under(Prior(**prior))
    grid = item.coordinate(0.35) + 1e-4 * np.array([-1, 0, 1])
    theirs = -Prior(**prior).scipy().logpdf(item.value(grid))
    value, slope, curvature = surprise(item.value(grid), np.array(item.terms))
    np.testing.assert_allclose(np.diff(value), np.diff(theirs), rtol=1e-7)
    assert slope[1] == pytest.approx((theirs[2] - theirs[0]) / 2e-4, rel=1e-5)
    assert curvature[1] == pytest.approx(np.diff(theirs, 2)[0] / 1e-8, rel=1e-4)


def test_a_fixed_prior_is_not_estimated(noisy, tmp_path):
    file = tmp_path / "fixed.toml"
    file.write_text('kind = "continuous"\n[priors.sigma]\ndistribution = "fixed"\nvalue = 0.2\n')
    fit = point_fit(noisy, file)
    assert fit.summary().loc["sigma", ["estimate", "status"]].tolist() == [0.2, "set"]
    assert fit.parameters["beta"] == pytest.approx(0.3, rel=0.05)


def test_published_mapping_recovers_counts_made_by_it(setup_of):
    def slope(_, y):
        infected = 0.08 * y[0] * y[2] / 1e7
        return [-infected, infected - 0.05 * y[1], 0.05 * y[1] - 0.004 * y[2], 0.004 * y[2]]

    first = [1e7 - (5000 + 1500 + 500), 3000, 5000, 500]
    _, e, i, r = solve_ivp(slope, (0, 9), first, t_eval=range(10), rtol=1e-11).y
    setup = setup_of(np.column_stack([i, i - e - r, r]))
    fit = point_fit(setup, "continuous", mapping="published")
    truth = {"beta": 0.08, "sigma": 0.05, "gamma": 0.004}
    assert {name: fit.parameters[name] for name in truth} == pytest.approx(truth, rel=1e-5)


@pytest.mark.slow
def test_periodic_is_no_worse_than_constant_on_france(reference_data):
    window = {"start": "2020-03-01", "end": "2021-06-30", "holdout": 0}
    setup = Selection.of(str(reference_data / "jhu"), ["France"], settings=window).single()
    constant, periodic = (point_fit(setup, m).statistics for m in ("continuous", "periodic"))
    assert periodic["J"] <= constant["J"]
    assert periodic["observations"] == constant["observations"]


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        ("continuous", {"method": "nuts"}, "nls or map"),
        ("continuous", {"weight": 1}, "only for --method map"),
        ("seird", {"mapping": "published"}, "for continuous and periodic"),
        ("sir", {"phase": True}, "Only periodic"),
    ],
)
def test_options_that_do_not_apply_are_refused(noisy, model, options, message):
    with pytest.raises(InputError, match=message):
        point_fit(noisy, model, **options)


def test_counts_with_nothing_to_fit_are_refused(setup_of):
    with pytest.raises(InputError, match="zero active cases"):
        point_fit(setup_of([[100 + 3 * t, 20 + t, 80 + 2 * t] for t in range(20)]), "sir")
    sparse = np.full((20, 3), np.nan)
    sparse[[0, 19]] = [[100, 1, 5], [900, 20, 80]]
    with pytest.raises(InputError, match="too few days"):
        point_fit(setup_of(sparse), "sir")
