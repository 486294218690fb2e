"""`--pool` in compare and backtest, with real but short fits."""

import json

import pandas as pd
import pytest

from bayes_seir.errors import InputError
from bayes_seir.report.comparison.writing import write_report
from bayes_seir.runs.compare import run_study
from bayes_seir.runs.forecasts import run_forecasts
from bayes_seir.runs.study import ForecastStudy, Study


def test_models_that_lack_a_pooled_parameter_are_only_fitted_alone():
    notes = []
    specs = Study(models=("sir", "seird", "adaptive"), pool=("mu", "sigma")).specs(notes.append)
    assert [spec.name for spec in specs] == ["sir", "seird", "seird-pooled", "adaptive"]
    assert [note.split()[0] for note in notes] == ["sir", "adaptive"]


def test_looking_ahead_is_refused_before_anything_is_written(study):
    study = study.model_copy(update={"pool": ("mu",)})
    with pytest.raises(InputError, match=r"North would learn.*--set pool_ahead=true"):
        run_study(study)
    assert not study.out.exists()


@pytest.mark.slow
def test_compare_stores_each_region_alone_and_pooled_and_resumes(study):
    def kept(**changes):
        lines = []
        run = run_study(study.model_copy(update=changes), lines.append)
        return run, {line.partition(":")[0] for line in lines if "kept from" in line}

    own = {"North": {"pool_ahead": True}}
    study = study.model_copy(update={"pool": ("sigma", "mu"), "region": own, "jobs": 1})
    run, _ = kept()
    table = pd.read_csv(study.out / "pooled.csv")
    assert list(table)[:6] == ["model", "parameter", "quantity", "lower", "middle", "upper"]
    assert list(table["quantity"]) == ["centre", "spread", "new-region"] * 2
    summary = run.summary().set_index(["model", "region"])
    assert summary.loc["quick-pooled", "r_hat_max"].nunique() == 1
    envelopes = run.table("envelopes").groupby(["model", "region"])["envelope"].agg(frozenset)
    assert envelopes["quick-pooled"].equals(envelopes["quick"])
    page = write_report(run).read_text(encoding="utf-8")
    assert "quick-pooled looks ahead" in page
    assert "did not converge, so it cannot say which parameters differ" in page

    assert len(kept()[1]) == 4
    assert kept(region={"South": {"holdout": 13}})[1] == {"North, quick"}
    kept(pool=(), region={"South": {"holdout": 13}})
    assert not (study.out / "pooled.csv").exists()


@pytest.mark.slow
def test_a_pooled_backtest_sees_no_regions_later_days(study, tmp_path):
    table = pd.read_csv(study.data)
    origin = sorted(table.groupby("region")["date"].min())[-1]
    origin = str((pd.Timestamp(origin) + pd.Timedelta(days=20)).date())
    stale = table[table["region"] == "North"].head(8).assign(region="Stale")
    stale["date"] = pd.date_range("2020-01-01", periods=8).strftime("%Y-%m-%d")
    table = pd.concat([table, stale])

    def forecasts(name, say=lambda line: None):
        table.to_csv(tmp_path / "all.csv", index=False)
        given = {"command": "backtest", "origins": origin, "pool": ["mu"], "jobs": 1}
        where = {"data": str(tmp_path / "all.csv"), "out": tmp_path / name}
        return run_forecasts(ForecastStudy(models=study.models, **given, **where), say)

    first, lines = forecasts("first"), []
    statuses = first.summary().set_index(["model", "region"])["status"]["quick-pooled"]
    assert statuses.to_dict() == {
        "North": "unconverged",
        "South": "unconverged",
        "Stale": "skipped",
    }
    assert json.loads((first.directory / "run.json").read_text())["settings"]["pool"] == ["mu"]
    forecasts("first", lines.append)
    assert [line for line in lines if "North, quick-pooled" in line and "kept from" in line]
    table.loc[table["date"] > origin, "confirmed"] *= 2
    pd.testing.assert_frame_equal(forecasts("second").table("forecasts"), first.table("forecasts"))
