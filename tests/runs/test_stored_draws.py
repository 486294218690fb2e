from pathlib import Path

import numpy as np
import pytest

import bayes_seir as bs

FORMAT_1 = Path(__file__).parents[1] / "fixtures" / "run-format-1"


@pytest.mark.filterwarnings("ignore")
def test_arviz_takes_a_stored_fit_and_agrees_with_its_tables():
    import arviz as az

    fit = bs.open_run(FORMAT_1).fits[0]
    ours = fit.table("parameters").set_index("parameter")
    theirs = az.summary(fit.idata, round_to="none").reindex(ours.index)
    np.testing.assert_allclose(theirs["mean"].astype(float), ours["mean"], rtol=1e-9)
    np.testing.assert_allclose(theirs["ess_bulk"].astype(float), ours["ess_bulk"], rtol=1e-6)
    loo = az.loo(fit.idata, pointwise=True, reff=1.0)
    elpd = loo.elpd_i if hasattr(loo, "elpd_i") else loo.loo_i
    np.testing.assert_allclose(elpd, fit.table("pointwise_loo")["elpd"], atol=0.05)
