"""Downloads, from a server on loopback. No test can reach the real addresses."""

import hashlib
import socket
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pandas as pd
import pytest

from bayes_seir import limits
from bayes_seir.errors import InputError
from bayes_seir.series.load import load, open_source
from bayes_seir.series.readers import downloads

SCRIPT = (
    b"I0 = [9 9 9];\r\nCountry = 'France';\r\n% I0 = [7 7 7];\r\n"
    b"I0 = [10 20 40]; % infected [sic]\r\nD0 = [0 1 2];\r\nH0 = [0, 1, 5]; % recovered\r\n"
    b"J = length(I0);\r\nT0 = datetime(2020,3,05); % first day\r\nif x\r\n    I0 = [1];\r\nend\r\n"
    b"Country = 'NY state';\r\nI0 = [3 4];\r\nD0 = [0 0];\r\nH0 = [1 1];\r\n"
    b"T0 = datetime(2020,3,16);\r\n"
)
WIDE = b"Province/State,Country/Region,Lat,Long,1/22/20,1/23/20\n,Atlantis,1.5,2.5,%d,%d\n"
LOOKUP = (
    b"UID,Admin2,Province_State,Country_Region,Population\n1,,,Atlantis,5000\n2,X,,Atlantis,7\n"
)
ROOT = "/CSSEGISandData/COVID-19/master/csse_covid_19_data/"
SERIES = ROOT + "csse_covid_19_time_series/time_series_covid19_{}_global.csv"
DEATHS = SERIES.format("deaths")
JUNE = "/EfDe2020/IP_COVID-19/738e4d4726db3ba40402b2e6107d57e4616805e2/run_main1.m"
FILES = {
    SERIES.format("confirmed"): WIDE % (10, 30),
    DEATHS: WIDE % (1, 2),
    SERIES.format("recovered"): WIDE % (3, 4),
    ROOT + "UID_ISO_FIPS_LookUp_Table.csv": LOOKUP,
    JUNE: SCRIPT,
}


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.asked.append(self.path)
        status, body, missing = self.server.faults.get(self.path, (200, FILES[self.path], 0))
        self.send_response(status)
        self.send_header("Content-Length", str(len(body) + missing))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


@pytest.fixture(autouse=True)
def server(monkeypatch, tmp_path):
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.asked, server.faults = [], {}
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setenv("BAYES_SEIR_DOWNLOAD_URL", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setenv("BAYES_SEIR_CACHE", str(tmp_path))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        pinned = downloads.SCRIPTS["efimov-june"]
        ours = downloads.Script(pinned.commit, hashlib.sha256(SCRIPT).hexdigest())
        monkeypatch.setitem(downloads.SCRIPTS, "efimov-june", ours)
        yield server
        server.shutdown()


def test_jhu_is_fetched_once(server, capsys):
    counts = load("jhu")
    assert counts.table.to_numpy().tolist() == [[10, 1, 3], [30, 2, 4]]
    assert (counts.region, counts.population) == ("Atlantis", 5000)
    assert "SHA-256" in counts.source
    printed = capsys.readouterr()
    assert (printed.out, printed.err.count("Downloading")) == ("", 4)
    assert load("jhu").source == counts.source
    assert len(server.asked) == 4


def test_a_terminal_gets_a_progress_bar(monkeypatch, capsys):
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    load("efimov-june", "France")
    assert f"{len(SCRIPT)}/{len(SCRIPT)} bytes" in capsys.readouterr().err


def test_the_script_is_read_as_text():
    source = open_source("efimov-june")
    france, new_york = map(source.get, source.names)
    assert france.table.to_numpy().tolist() == [[10, 0, 0], [20, 1, 1], [40, 2, 5]]
    assert france.dates[0] == pd.Timestamp("2020-03-05")
    assert (new_york.region, len(new_york)) == ("New York", 2)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (b"[0 1 2]", b"[0 1 x]", "'x' in D0"),
        (b"[0 1 2]", b"[0 1 2]*2", "no line that gives D0"),
        (b"2020,3,05", b"2020,13,05", "T0"),
    ],
)
def test_a_script_that_is_not_plain_numbers(tmp_path, old, new, message):
    (tmp_path / "run.m").write_bytes(SCRIPT.replace(old, new))
    with pytest.raises(InputError, match=message):
        load(tmp_path / "run.m", "France")
    assert len(load(tmp_path / "run.m", "New York")) == 2


@pytest.mark.parametrize(
    ("name", "path", "fault", "message"),
    [
        ("jhu", DEATHS, (404, b"", 0), "answered 404"),
        ("jhu", DEATHS, (503, FILES[DEATHS], 0), "answered 503"),
        ("jhu", DEATHS, (200, FILES[DEATHS], 50), "cut short"),
        ("jhu", DEATHS, (200, FILES[DEATHS][:-3], 0), "ends early"),
        ("jhu", DEATHS, (200, b"<html>Please log in</html>", 0), "not the expected file"),
        ("jhu", DEATHS, (200, b"", 0), "not the expected file"),
        ("efimov-june", JUNE, (200, SCRIPT.replace(b"40", b"41"), 0), "SHA-256"),
    ],
)
def test_a_failed_download_is_not_kept(server, tmp_path, name, path, fault, message):
    server.faults[path] = fault
    with pytest.raises(InputError, match=message):
        open_source(name)
    assert not list(tmp_path.rglob(path.rpartition("/")[2]))
    server.faults.clear()
    source = open_source(name)
    assert source.get(source.names[0]).table["confirmed"].iloc[0] == 10


def test_a_damaged_cache_is_fetched_again(server, tmp_path):
    clean = load("jhu").digest()
    next(tmp_path.rglob("*deaths*.csv")).write_bytes(WIDE % (1, 9))
    assert load("jhu").digest() == clean
    assert server.asked[4:] == [DEATHS]


def test_offline(monkeypatch):
    load("jhu")
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        monkeypatch.setenv("BAYES_SEIR_DOWNLOAD_URL", f"http://127.0.0.1:{closed.getsockname()[1]}")
        assert load("jhu").region == "Atlantis"
        with pytest.raises(InputError, match=r"offline.*--data PATH"):
            load("efimov-april")


def test_an_oversized_download_is_stopped(monkeypatch):
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", 20)
    with pytest.raises(InputError, match="limit"):
        load("efimov-june")


def test_an_unusable_cache_folder(monkeypatch, tmp_path):
    (tmp_path / "file").touch()
    monkeypatch.setenv("BAYES_SEIR_CACHE", str(tmp_path / "file"))
    with pytest.raises(InputError, match="BAYES_SEIR_CACHE"):
        load("jhu")


def test_a_failure_of_tls_or_of_a_proxy_is_not_called_offline(server, monkeypatch):
    monkeypatch.setenv("BAYES_SEIR_DOWNLOAD_URL", f"https://127.0.0.1:{server.server_port}")
    # The server answers the handshake in plain text, and knows no CONNECT.
    monkeypatch.setattr(Handler, "timeout", 0.2)
    with pytest.raises(InputError, match="certificate") as failure:
        load("efimov-june")
    assert "offline" not in str(failure.value)
    monkeypatch.setenv("https_proxy", f"http://127.0.0.1:{server.server_port}")
    monkeypatch.delenv("no_proxy")
    monkeypatch.delenv("NO_PROXY", raising=False)
    with pytest.raises(InputError, match="the proxy") as failure:
        load("efimov-june")
    assert "offline" not in str(failure.value)
