from dataclasses import replace
from datetime import date
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from matplotlib.dates import date2num

from bayes_seir.dynamics.equations import model_names, shipped_equations
from bayes_seir.errors import InputError
from bayes_seir.report import page, style, ticks, wording
from bayes_seir.report.comparison import estimators, overview
from bayes_seir.report.comparison.checks import checks_figure
from bayes_seir.report.comparison.draws import read_draws, worth_plotting
from bayes_seir.report.envelopes import envelope_figure, plot_envelopes

DATES = pd.date_range("2020-03-01", periods=30)


def envelopes(observed=1000.0, **uppers):
    """The columns that envelopes.csv promises, with 10 of 30 days held out."""
    columns = {"region": "R", "model": "m", "quantity": "active", "date": DATES.astype(str)}
    columns |= {"lower": 0.8 * observed, "middle": observed, "observed": observed}
    table = pd.DataFrame(columns | {"held_out": np.arange(30) >= 20})
    uppers = {"credible": 1.2 * observed} | uppers
    return pd.concat(table.assign(envelope=name, upper=upper) for name, upper in uppers.items())


def line(ax, colour):
    return next(line for line in ax.lines if line.get_color() == colour)


def test_bounds_are_drawn_where_they_are_and_stop_with_their_guarantee():
    upper = np.r_[np.linspace(1100, 1500, 25), [np.nan] * 5]
    ax = plot_envelopes(envelopes(tight=upper), "active")
    x, y = line(ax, style.ENVELOPES["tight"].colour).get_data()
    np.testing.assert_array_equal(y[-30:], upper)
    np.testing.assert_array_equal(x[-30:], date2num(DATES))
    np.testing.assert_array_equal(line(ax, "black").get_xdata(), date2num(DATES[20:]))
    assert ax.get_yscale() == "linear"
    assert ax.get_ylim()[0] < 800 and ax.get_ylim()[1] > 1500


def test_bounds_that_dwarf_the_reports_get_a_log_scale_and_a_note():
    ax = plot_envelopes(envelopes(published=2e9), "active")
    assert ax.get_yscale() == "log" and "log scale" in ax.get_ylabel()
    assert ax.get_ylim()[0] < 1000 < ax.get_ylim()[1] < 1e6
    assert [text.get_text() for text in ax.texts] == ["off scale:\nup to 2bn"]


@pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")
@pytest.mark.parametrize("observed", [0.0, np.nan, -5.0])
@pytest.mark.parametrize(("upper", "scale"), [(1.0, "linear"), (1e6, "log")])
def test_empty_series_still_get_an_axis(observed, upper, scale):
    ax = plot_envelopes(envelopes(observed, tight=upper), "active")
    assert ax.get_yscale() == scale
    ax.figure.canvas.draw()
    assert np.isfinite(ax.get_ylim()).all() and np.diff(ax.get_ylim()) > 0


def test_a_figure_marks_simulated_data_and_unconverged_fits():
    fig = envelope_figure(envelopes().assign(truth=990.0, status="unconverged"))
    assert fig.axes[0].get_title("left") == "R (simulated), m (unconverged)"
    assert "true course (simulated)" in [text.get_text() for text in fig.legends[0].texts]


def test_what_cannot_be_drawn_is_refused_by_name():
    with pytest.raises(InputError, match=r"'deaths'.*active"):
        plot_envelopes(envelopes(), "deaths")
    with pytest.raises(InputError, match="more than one model"):
        plot_envelopes(pd.concat([envelopes(), envelopes().assign(model="n")]))


@pytest.mark.parametrize("days", [2, 5, 9, 16, 29, 45, 58, 80, 130, 400, 700, 1200, 9000])
def test_any_span_of_dates_gets_a_few_ticks_with_a_year(days):
    _, (ax,) = style.figure()
    style.date_axis(ax, 4)
    for start in date2num(date(2020, 1, 1)) + np.arange(0, 366, 23):
        ax.set_xlim(start, start + days)
        marks = ax.get_xticks()
        assert 2 <= len(marks) <= 5 and start <= marks[0] and marks[-1] <= start + days
        assert ax.xaxis.get_major_formatter().format_ticks(marks)[0][-4:-2] == "20"


def test_date_labels_are_the_dates():
    marks = date2num([date(2020, 12, 17), date(2020, 12, 31), date(2021, 1, 14)])
    assert ticks.DateLabels().format_ticks(marks) == ["17 Dec\n2020", "31 Dec", "14 Jan\n2021"]


@pytest.mark.parametrize("ratio", [1.01, 1.5, 3, 7, 40, 1e3, 1e9])
def test_any_log_range_gets_a_few_ticks(ratio):
    for low in np.geomspace(1e-3, 1e6, 37):
        marks = ticks.log_ticks(low, low * ratio)
        assert 2 <= len(marks) <= 5 and low <= marks[0] and marks[-1] <= low * ratio


def test_numbers_read_well_and_never_overstate():
    values = [12345.6, 999.7, 0.038712, -2.5, np.nan, pd.NaT, pd.Timestamp("2020-05-05")]
    expected = ["12,346", "1,000", "0.0387", "−2.5", "–", "–", "5 May 2020"]
    assert [page.number(value) for value in values] == expected
    assert [page.percent(x) for x in (0, 0.001, 0.999, 1)] == ["0%", "<1%", ">99%", "100%"]
    assert [style.short_number(x) for x in (999.9, 12500, 3.52e6)] == ["1k", "12.5k", "3.52M"]


def test_the_drawn_reports_and_their_band_are_those_of_the_trace(stored):
    for fit in (fit for fit in stored.fits if fit.status != "failed"):
        draws = read_draws(fit)
        with fit.trace() as trace:
            seen = trace["observed_data"]
            assert (draws.reports["date"] == seen["report_date"].values).all()
            assert (draws.reports["series"] == seen["report_series"].values).all()
            upper = trace["prior_predictive"]["reports"].quantile(0.975, ("chain", "draw"))
            np.testing.assert_allclose(draws.reports["prior_upper"], upper, rtol=1e-4)


def test_the_worst_parameter_is_always_among_those_plotted():
    names = ["r0", "b", "sigma", "gamma", "mu", "exposed_ratio", "dispersion[deaths]"]
    measures = pd.DataFrame({"r_hat": [1.0] * 6 + [np.nan]}, names)
    assert "dispersion[deaths]" in worth_plotting(measures)[:5]


@pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")
def test_chains_that_never_moved_are_still_drawn(build):
    fit = build.source
    draws = read_draws(fit)
    stuck = {name: 0 * values + values[:, :1] for name, values in draws.posterior.items()}
    draws = replace(draws, posterior=stuck, energy=0 * draws.energy, diverging=~draws.diverging)
    fig = checks_figure(fit, draws, fit.table("parameters"))
    fig.canvas.draw()
    pixels = np.asarray(fig.canvas.buffer_rgba())[..., :3]
    assert (pixels == (0xD5, 0x5E, 0x00)).all(axis=-1).any(), "divergences are shown"


def test_the_drawn_transmission_is_that_of_the_equations():
    from bayes_seir.dynamics.schedule import Schedule
    from bayes_seir.dynamics.system import System

    values = {"a": 0.3, "b": -0.6, "omega": 0.05, "phase": 0.4}
    fit = SimpleNamespace(
        record={"kind": "periodic", "spec": {"priors": {"phase": {"value": 0.4}}}}
    )
    posterior = {name: np.full((1, 1), values[name]) for name in ("a", "b", "omega")}
    beta = estimators.transmission(fit, posterior, np.arange(60) + 0.5)[0]
    # With I held at 1 in an endless population, E grows by the day's mean β.
    system = System("periodic", 1e15, Schedule(None, 0, 0, 7, 0))
    rates = values | {"sigma": 0.0, "gamma": 0.0, "fatality": 0.0}
    states = system.simulate(rates, np.array([1e15, 0, 1, 0, 0]), 60)
    np.testing.assert_allclose(beta, np.diff(states[..., 1].ravel()), rtol=1e-3)


@pytest.mark.parametrize(
    ("bic", "verdict"),
    [(50, "favours periodic"), (95, "does not decide"), (150, "favours constant")],
)
def test_constant_against_periodic_follows_the_bic(bic, verdict):
    fits = [
        SimpleNamespace(record={"kind": kind, "point_fits": {"nls": {"J": 1.0, "bic": value}}})
        for kind, value in (("continuous", 100), ("periodic", bic))
    ]
    assert verdict in estimators.constant_or_periodic(fits)
    assert estimators.constant_or_periodic(fits[:1]) is None


def test_every_model_has_a_look_of_its_own():
    looks = style.model_looks([*model_names(), "mine", "yours"]).values()
    assert len({(look.colour, look.marker) for look in looks}) == len(looks)
    few = style.model_looks(["seird", "seird-continuous", "adaptive", "seasonal", "mine"]).values()
    assert len({look.colour for look in few}) == 5


def test_the_papers_meanings_are_not_lent_to_other_models():
    told = [wording.meaning("b", shipped_equations(n)) for n in ("seird", "periodic", "seirs")]
    assert told == ["infections a contact", "relative swing of transmission", ""]


def test_the_forest_shows_parameters_whatever_they_are_called():
    rows = {"parameter": ["contact", "days_ill"], "lower": 1.0, "median": 2.0, "upper": 3.0}
    about = {"region": "A", "model": "own", "status": "ok"}
    table = pd.DataFrame(rows | about)
    fit = SimpleNamespace(**about, record={"simulated": False}, table=lambda _: table)
    titles = [ax.get_title("left") for ax in overview.forest([fit]).axes]
    assert titles == rows["parameter"]
