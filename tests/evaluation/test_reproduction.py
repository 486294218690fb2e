import socket
from datetime import date

import pandas as pd
import pytest
from typer.testing import CliRunner

from bayes_seir.cli.main import app
from bayes_seir.errors import InputError
from bayes_seir.evaluation.papers.ledger import about, compare, printed_rows
from bayes_seir.evaluation.papers.reproduce import reproduce
from bayes_seir.evaluation.papers.sources import Library


def test_a_number_reproduces_only_if_ours_rounds_to_it():
    row = {"printed": "0.0360", "low": "", "high": ""}
    assert compare(row, 0.03604) == (pytest.approx(4e-5), True)
    assert not compare(row, 0.03606)[1]
    words = {"printed": "May", "low": "2020-05-01", "high": "2020-05-31"}
    assert compare(words, date(2020, 5, 9)) == (0, True)
    assert compare(words, date(2020, 6, 3)) == (3, False)


def test_printed_values_are_the_reports(reference_data):
    expected = pd.read_csv(reference_data / "efimov" / "expected-parameters.csv")
    ours = {(f"efimov-{r['paper']}", r["region"], r["quantity"]): r for r in printed_rows()}
    for row in expected.itertuples():
        assert float(ours[row.preset, row.region, row.parameter]["printed"]) == row.printed
    assert {row["reason"] for row in printed_rows()} - {""} == set(about()["reasons"])


def test_other_counts_do_not_stand_in_for_the_authors(reference_data):
    library = Library.of([str(reference_data / "efimov" / "june.csv")])
    assert len(library.authors("efimov-june")) == 8
    assert library.authors("efimov-april") == []


def test_a_named_file_that_is_missing_is_refused(tmp_path):
    with pytest.raises(InputError, match="absent"):
        Library.of([str(tmp_path / "absent.csv")])


@pytest.mark.slow
def test_offline_it_does_march_and_names_what_the_rest_needs(tmp_path, monkeypatch):
    monkeypatch.setattr(socket.socket, "connect", lambda *_: pytest.fail("used the network"))
    result = CliRunner().invoke(app, ["reproduce", "--out", str(tmp_path)], catch_exceptions=False)
    assert "--data efimov-april --data efimov-june --data jhu" in result.stderr
    numbers = pd.read_csv(tmp_path / "numbers.csv")
    assert set(numbers.query("paper == 'march'")["status"]) == {"reproduced"}
    assert set(numbers.query("paper != 'march'")["status"]) == {"not run"}
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "0.038732" in page
    assert page.count("data:image/png") == len(list((tmp_path / "figures").glob("*.png"))) > 10


@pytest.mark.slow
def test_with_all_the_data_every_number_is_computed_and_every_miss_explained(reference_data):
    numbers = reproduce([str(reference_data / name) for name in ("efimov", "jhu")]).numbers
    assert set(numbers["status"]) == {"reproduced", "differs"}
    assert set(numbers.query("status == 'differs'")["reason"]) <= set(about()["reasons"].values())
    rows = numbers.set_index(["paper", "region", "quantity"])
    assert "ten times" in rows.loc[("june", "China", "mu"), "reason"]
    april = numbers.query("paper == 'april' and quantity in ('gamma', 'b')")
    assert list(april["status"]) == ["reproduced"] * 12
