from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import bayes_seir as bs
from bayes_seir.runs.results import netcdf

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


@pytest.mark.parametrize("engine", ["netcdf4", "h5netcdf"])
def test_packed_draws_are_read_back_exactly(tmp_path, engine):
    with bs.open_run(FORMAT_1).fits[0].trace() as stored:
        trace = stored.load().map_over_datasets(xr.Dataset.drop_encoding)
    # A prior can predict what no 32-bit integer holds.
    trace["prior_predictive/reports"].values.flat[:2] = np.nan, 1e15
    (tmp_path / "packed.nc").write_bytes(netcdf(trace))
    with xr.open_datatree(tmp_path / "packed.nc", engine=engine) as packed:
        assert packed["log_likelihood/reports"].encoding["zlib"]
        assert packed["posterior_predictive/reports"].dtype == np.int32
        xr.testing.assert_identical(packed, trace)
