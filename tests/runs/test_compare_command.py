import json
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pandas as pd
import pytest

import bayes_seir as bs
from bayes_seir.cli.main import main
from bayes_seir.runs.study import Study

FORMAT_1 = Path(__file__).parents[1] / "fixtures" / "run-format-1"


@pytest.fixture
def command(monkeypatch, capsys):
    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["bayes-seir", *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code, *capsys.readouterr()

    return run


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--set alpha=2", "unknown key 'alpha'"),
        ("--set alpha1", "KEY=VALUE"),
        ("--start 2020-05-01 --end 2020-04-01", "is after end"),
        ("--start yesterday", "start = 'yesterday'"),
        ("--holdout 100", "hold-out of 100 days"),
        ("--holdout 0", "days to test on"),
        ("--holdout 99999", "holdout"),
        ("--set population=100", "below the"),
        ("--model sierd", "Did you mean"),
        ("--preset june", "efimov-june"),
        ("--region Itlay", "Italy"),
        ("--data nowhere.csv", "nowhere.csv"),
    ],
)
def test_bad_input_is_refused_in_one_line_before_anything_is_written(
    command, tmp_path, arguments, message
):
    status, out, error = command("compare", "--out", tmp_path / "run", *arguments.split())
    assert (status, out, error.count("\n")) == (2, "", 1)
    assert message in error
    assert not (tmp_path / "run").exists()


def test_a_study_file_is_read_from_its_own_folder_and_flags_override_it(tmp_path):
    path = tmp_path / "study.toml"
    path.write_text(
        'data = "cases.csv"\nmodels = ["seird", "mine.toml"]\nholdout = 9\nseed = 3\n'
        "[settings]\ndelta = 0.2\n[region.North]\nlockdown = 2020-03-09\n"
    )
    study = Study.load(path, {"seed": 4, "settings": {"delta": "0.1"}, "preset": None})
    assert (study.data, study.models[1]) == (
        str(tmp_path / "cases.csv"),
        str(tmp_path / "mine.toml"),
    )
    assert (study.seed, study.settings) == (4, {"holdout": 9, "delta": "0.1"})

    path.write_text('modles = ["seird"]')
    with pytest.raises(bs.InputError, match=r"unknown key 'modles'. Did you mean 'models'"):
        Study.load(path, {})


def test_a_failed_region_gives_status_1_and_shows_in_the_report(command, study):
    with Path(study.data).open("a") as file:
        file.write("2020-03-12,5,0,0,Tiny,1000\n")
    status, out, _ = command(
        "compare", "--data", study.data, "--model", *study.models, "--out", study.out,
        "--region", "north", "--region", "tiny",
    )  # fmt: skip
    assert status == 1
    assert out.splitlines()[-1] == str(study.out / "report.html")
    assert "Tiny: too few days" in (study.out / "report.html").read_text(encoding="utf-8")


def test_a_run_of_format_1_opens_whole():
    run = bs.open_run(FORMAT_1)
    stored = pd.read_csv(FORMAT_1 / "summary.csv")
    assert run.summary()["status"].tolist() == stored["status"].tolist()
    assert "failed" not in set(stored["status"])
    for name in ("envelopes", "comparison", "parameters"):
        numbers = pd.read_csv(FORMAT_1 / f"{name}.csv").select_dtypes("float")
        pd.testing.assert_frame_equal(run.table(name)[numbers.columns], numbers)
    for fit in run.fits:
        with fit.trace() as trace:
            assert trace["sample_stats"]["diverging"].size == fit.record["diagnostics"]["draws"]


def test_a_later_format_is_refused(tmp_path):
    run = shutil.copytree(FORMAT_1, tmp_path / "run")
    manifest = json.loads((run / "run.json").read_text())
    (run / "run.json").write_text(json.dumps(manifest | {"format_version": 2}))
    with pytest.raises(bs.InputError, match="format 2"):
        bs.open_run(run)


@pytest.mark.slow
@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGINT])
def test_a_stopped_run_resumes(command, study, cases, stop):
    data = cases(Italy="A", Spain="B", Germany="C", Russia="D")
    arguments = [
        "compare",
        "--data",
        data,
        "--model",
        *study.models,
        "--out",
        study.out,
        "--jobs",
        "1",
    ]
    first = study.out / "A" / "quick" / "fit.json"
    with subprocess.Popen([sys.executable, "-m", "bayes_seir", *arguments]) as process:
        while not first.exists():
            assert process.poll() is None
            time.sleep(0.01)
        process.send_signal(stop)
    assert process.returncode == (130 if stop == signal.SIGINT else -stop)
    assert not (study.out / "summary.csv").exists()

    written = first.stat().st_mtime_ns
    status, _, notes = command(*arguments)
    assert (status, first.stat().st_mtime_ns) == (0, written)
    assert "A, quick: kept from an earlier run" in notes
    assert "failed" not in set(pd.read_csv(study.out / "summary.csv")["status"])


@pytest.mark.slow
def test_the_june_regions_converge_and_start_near_the_reports(command, reference_data, tmp_path):
    data = reference_data / "efimov" / "june.csv"
    status, *_ = command(
        "compare", "--data", data, "--preset", "efimov-june", "--model", "seird", "--out", tmp_path
    )
    assert status == 0
    assert pd.read_csv(tmp_path / "summary.csv")["status"].tolist() == ["ok"] * 8
    rows = pd.read_csv(tmp_path / "envelopes.csv").query(
        "held_out and envelope == 'predictive' and quantity == 'active'"
    )
    first = rows.drop_duplicates("region")
    assert ((first["middle"] / first["observed"] - 1).abs() < 0.15).all()


def test_fit_stores_a_posterior_that_the_other_commands_read(command, study):
    arguments = ["fit", "--data", study.data, "--model", *study.models, "--out", study.out]
    status, out, _ = command(*arguments, "--region", "North", "--json")
    printed = json.loads(out)
    (fit,) = bs.open_run(study.out).fits
    assert (status, fit.status, fit.record["seed"]) == (0, printed["status"], printed["seed"])
    assert fit.record["setup"]["settings"]["holdout"] == 0
    assert float(fit.idata.posterior["b"].median()) == pytest.approx(printed["parameters"]["b"])

    status, out, _ = command("diagnose", study.out, "--json")
    assert json.loads(out)["fits"][0]["diagnostics"] == pytest.approx(printed["diagnostics"])
    assert command("report", study.out)[0] == 0
    page = (study.out / "report.html").read_text(encoding="utf-8")
    assert all(f"{part} of quick" in page for part in ("the posterior", "The flows", "Priors"))
    assert "%. These are" in page
    assert fit.record["spec"]["kind"] == "seird"

    _, _, notes = command(*arguments, "--region", "South")
    assert "1 earlier fit is not part of this run" in notes
    assert [fit.region for fit in bs.open_run(study.out).fits] == ["South"]
    assert not any((study.out / name).exists() for name in ("North", "report.html"))
    assert command(*arguments, "--region", "South", "--method", "nls")[0] == 2
