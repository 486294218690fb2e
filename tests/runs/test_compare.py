import errno
import json
from pathlib import Path

import pandas as pd
import pytest

from bayes_seir.errors import InputError
from bayes_seir.runs import compare, job
from bayes_seir.runs.compare import run_study
from bayes_seir.runs.files import csv_text, folder_name
from bayes_seir.runs.store import open_run


@pytest.fixture
def fitted(monkeypatch):
    """The regions that were really fitted, in the order of their names."""
    regions = []

    def counting(task):
        regions.extend(entry.region for entry in task.setups)
        regions.sort()
        return job.run_job(task)

    monkeypatch.setattr(compare, "run_job", counting)
    return regions


def changed(study, **values):
    return study.model_copy(update=values)


def test_a_run_directory_keeps_its_contract(study):
    run = run_study(study)

    def header(name):
        return (study.out / name).read_text().partition("\n")[0]

    assert header("summary.csv").startswith(
        "region,model,status,r_hat_max,ess_bulk_min,ess_tail_min,divergences,seconds"
    )
    assert header("envelopes.csv").startswith(
        "region,model,envelope,quantity,date,lower,middle,upper,observed,held_out"
    )
    envelopes = pd.read_csv(study.out / "envelopes.csv")
    held_out = envelopes[envelopes["held_out"]].groupby(["region", "envelope", "quantity"]).size()
    assert held_out.tolist() == [6] * (2 * 6 * 3)
    assert len(pd.read_csv(study.out / "comparison.csv")) == 2 * 6 * 3
    manifest = json.loads((study.out / "run.json").read_text())
    assert {"format_version", "settings", "seed", "data_hash", "versions"} <= set(manifest)
    assert run.fits[0].folder == study.out / "North" / "quick"
    with run.fits[0].trace() as trace:
        groups = {"posterior", "sample_stats", "log_likelihood", "posterior_predictive"}
        assert groups | {"observed_data", "prior", "prior_predictive", "constant_data"} == set(
            trace.children
        )


def test_only_what_is_missing_or_stale_is_fitted_again(study, fitted):
    def refitted(again):
        fitted.clear()
        run_study(again)
        return fitted

    assert refitted(study) == ["North", "South"]
    first = (study.out / "envelopes.csv").read_bytes()
    assert refitted(changed(study, jobs=1)) == []

    (study.out / "South" / "quick" / "posterior.nc").write_bytes(b"cut short")
    assert open_run(study.out).summary()["status"].tolist()[1] == "failed"
    assert refitted(study) == ["South"]
    assert (study.out / "envelopes.csv").read_bytes() == first

    draws = study.out / "North" / "quick" / "posterior.nc"
    draws.write_bytes(draws.read_bytes()[:-1] + b"?")
    assert refitted(study) == ["North"]

    table = pd.read_csv(study.data)
    table.loc[3, "confirmed"] += 1
    table.to_csv(study.data, index=False)
    assert refitted(study) == ["North"]
    assert refitted(changed(study, region={"south": {"delta": 0.1}})) == ["South"]
    assert refitted(changed(study, regions=("North",), seed=5)) == ["North"]


def test_a_full_disk_leaves_no_half_written_fit(study, fitted, monkeypatch):
    write = Path.write_bytes

    def full(path, content):
        if "South" in path.parts and "posterior" in path.name:
            write(path, content[:1000])
            raise OSError(errno.ENOSPC, "No space left on device")
        return write(path, content)

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr(Path, "write_bytes", full)
        run_study(changed(study, jobs=1))
    assert not list((study.out / "South").rglob("*posterior*"))
    fitted.clear()
    assert "failed" not in set(run_study(study).summary()["status"])
    assert fitted == ["South"]


def test_one_regions_failure_leaves_the_others(study):
    table = pd.read_csv(study.data)
    table.loc[table["region"] == "South", ["confirmed", "deaths", "recovered"]] = 0
    table.to_csv(study.data, index=False)
    north, south = run_study(study).summary().to_dict("records")
    assert north["status"] != "failed"
    assert south["status"] == "failed"
    assert "zero" in south["reason"]


def test_a_time_out_is_recorded_and_tried_again(study):
    hurried = changed(study, regions=("North",), timeout=1e-6)
    assert "Timed out" in run_study(hurried).summary()["reason"].item()
    assert run_study(changed(hurried, timeout=None)).summary()["status"].item() != "failed"


def test_out_never_takes_over_another_folder(study):
    study.out.mkdir()
    (study.out / "summary.csv").write_text("mine")
    with pytest.raises(InputError, match="did not write"):
        run_study(study)
    assert [path.read_text() for path in study.out.iterdir()] == ["mine"]


def test_a_region_name_stays_text(study, cases, tmp_path):
    name = '=HYPERLINK("x")/../../<b>'
    run = run_study(changed(study, data=cases(Italy=name)))
    assert run.fits[0].folder.resolve().parents[1] == study.out.resolve()
    assert run.summary()["region"].item() == name
    for table in ("summary", "envelopes", "comparison", "loo"):
        assert set(pd.read_csv(study.out / f"{table}.csv")["region"]) == {"'" + name}


def test_folder_names_are_safe_and_distinct():
    names = [
        "..",
        ".",
        "",
        "a/b",
        "a\\b",
        "a_b",
        "CON",
        "Taiwan*",
        "run.json",
        "figures",
        "x" * 300,
    ]
    folders = [folder_name(name) for name in names]
    assert len(set(folders)) == len(names)
    assert not any(set(folder) & set("./\\*") or len(folder) > 60 for folder in folders)
    assert folder_name("Korea, South") == "Korea, South"


def test_formulas_are_defused_and_numbers_left_alone():
    frame = pd.DataFrame({"text": ["+1", " @x", "a-b"], "number": [-1.5, 2, 3]})
    assert csv_text(frame).splitlines()[1:] == ["'+1,-1.5", "' @x,2.0", "a-b,3.0"]
