import io
import json
import shutil
from html.parser import HTMLParser
from pathlib import Path

import pandas as pd
import pytest

from bayes_seir.runs.store import fit_folder, open_run, write_fit

FIXTURE = Path(__file__).parents[1] / "fixtures" / "run-format-1"


class Page(HTMLParser):
    """A page's visible text, and its elements as (tag, attributes)."""

    def __init__(self, path):
        super().__init__()
        self.path, self.elements, self._pieces = path, [], []
        self.feed(path.read_text(encoding="utf-8"))
        self.text = " ".join("".join(self._pieces).split())

    def handle_starttag(self, tag, attrs):
        self.elements.append((tag, dict(attrs)))
        if tag in ("td", "th"):
            self._pieces.append(" ")

    def handle_data(self, data):
        if self.lasttag != "style" or not data.strip():
            self._pieces.append(data)

    def values(self, attribute):
        return [attrs[attribute] for _, attrs in self.elements if attribute in attrs]


class Builder:
    """A run made of altered copies of one really sampled fit."""

    def __init__(self, directory):
        stored = open_run(FIXTURE)
        self.source = max(stored.fits, key=lambda fit: len(fit.record["bounds"]["envelopes"]))
        self.directory, self.manifest = directory, stored.manifest | {"fits": []}

    def add(self, region, model="mine", tables=None, **changes):
        """`tables` maps a table's name to a function that alters it, or to None to drop it."""
        files = {n: (self.source.folder / n).read_bytes() for n in self.source.record["files"]}
        for name, alter in (tables or {}).items():
            stored = files.pop(f"{name}.csv", None)
            if alter:
                table = alter(stored and pd.read_csv(io.BytesIO(stored)))
                files[f"{name}.csv"] = table.to_csv(index=False).encode()
        healthy = {"status": "ok", "failures": [], "simulated": False, "modes": []}
        return self._write(region, model, self.source.record | healthy | changes, files)

    def fail(self, region, error, model="mine"):
        return self._write(
            region, model, {"status": "failed", "error": error, "simulated": False}, {}
        )

    def run(self):
        (self.directory / "run.json").write_text(json.dumps(self.manifest))
        return open_run(self.directory)

    def _write(self, region, model, record, files):
        write_fit(fit_folder(self.directory, region, model), "key", record, files)
        self.manifest["fits"].append({"region": region, "model": model, "key": "key"})
        return self


@pytest.fixture
def build(tmp_path):
    return Builder(tmp_path / "run")


@pytest.fixture(scope="session")
def read_page():
    return Page


@pytest.fixture(scope="session")
def stored(tmp_path_factory):
    """A copy of the stored run, which tests may add files to."""
    return open_run(shutil.copytree(FIXTURE, tmp_path_factory.mktemp("stored") / "run"))


@pytest.fixture(scope="session")
def report(stored):
    from bayes_seir.report.comparison.writing import write_report

    return Page(write_report(stored))
