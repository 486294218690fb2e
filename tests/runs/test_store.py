import os
import subprocess
import sys

import pandas as pd
import pytest
from typer.testing import CliRunner

import bayes_seir as bs
from bayes_seir.cli.main import app
from bayes_seir.runs.files import claimed, csv_files, csv_text
from bayes_seir.runs.store import Run, fit_folder, write_fit


def test_names_come_back_as_they_were_and_are_escaped_once(tmp_path):
    table = pd.DataFrame({"model": ["=m", "'m"], "parameter": ["-x", "NA"], "middle": [-1.0, 2]})
    record = {"status": "ok", "simulated": False}
    write_fit(fit_folder(tmp_path, "01", "=m"), "k", record, csv_files(pooled=table))
    run = Run(tmp_path, {"settings": {}, "fits": [{"region": "01", "model": "=m", "key": "k"}]})
    pd.testing.assert_frame_equal(run.table("pooled"), table)
    assert csv_text(run.table("pooled")).splitlines()[1] == "'=m,'-x,-1.0"
    assert run.table("rates").empty
    with pytest.raises(bs.InputError, match="Did you mean 'envelopes'"):
        run.fits[0].table("envelope")


@pytest.mark.parametrize(
    "command",
    [
        "compare --region France --model seird",
        "fit --region France",
        "forecast --region France --model published",
        "backtest --region Italy --model published",
        "scenario",
        "reproduce",
    ],
)
def test_two_commands_never_share_a_folder(command, tmp_path):
    name = command.split()[0]
    with claimed(tmp_path, name):
        (tmp_path / "summary.csv").write_text("the first command's")
        with pytest.raises(bs.InputError, match="Another command is writing"):
            CliRunner().invoke(app, [*command.split(), f"--out={tmp_path}"], catch_exceptions=False)
    with claimed(tmp_path, name):
        assert (tmp_path / "summary.csv").read_text() == "the first command's"


def test_output_is_spelled_out_where_the_encoding_lacks_a_character():
    done = subprocess.run(
        [sys.executable, "-m", "bayes_seir", "bounds", "--help"],
        env=os.environ | {"PYTHONIOENCODING": "cp1252"},
        capture_output=True,
        check=True,
    )
    assert "±delta" in done.stdout.decode("cp1252")
