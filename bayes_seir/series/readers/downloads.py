"""The named downloads. A file enters the cache only when it is whole and has been checked."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import requests
from rich.console import Console
from rich.progress import BarColumn, DownloadColumn, Progress

from bayes_seir.disk import cache_folder
from bayes_seir.errors import InputError
from bayes_seir.series.options import ReadOptions
from bayes_seir.series.readers import jhu
from bayes_seir.series.readers.dimensions import read_table
from bayes_seir.series.readers.matlab import script_source
from bayes_seir.series.readers.numbers import is_unknown
from bayes_seir.series.readers.sheets import check_size
from bayes_seir.series.source import Source

_HOST = "https://raw.githubusercontent.com"
_JHU = "CSSEGISandData/COVID-19/master/csse_covid_19_data"
_TIMEOUT_SECONDS = 30


@dataclass(frozen=True)
class Script:
    """A version of the authors' script, pinned by commit and by content."""

    commit: str
    sha256: str


SCRIPTS = {
    "efimov-april": Script(
        "c52bee7948095c63ac732af5fede6ea9504da240",
        "e8c3f9bcb2c424c3722160ab67c2a9d4092e5421ca045ddb71ef1aac675525b9",
    ),
    "efimov-june": Script(
        "738e4d4726db3ba40402b2e6107d57e4616805e2",
        "45074325c9d8bd4e1f2bf32b6df1afe628c417daa0c43b9b139e4d729c3d511d",
    ),
}


def downloaded_source(name: str, options: ReadOptions) -> Source:
    """`jhu` or one of `SCRIPTS`, from the cache if it is there. `Counts.source` gets its hash."""
    folder = cache_folder() / name
    if name in SCRIPTS:
        script, path = SCRIPTS[name], folder / "run_main1.m"
        address = f"EfDe2020/IP_COVID-19/{script.commit}/{path.name}"
        _fetch(address, path, partial(_check_hash, expected=script.sha256))
        source = script_source(path.read_text("ascii", "replace"), name)
        return source.credited(f"Efimov and Ushirobira's {path.name} (SHA-256 {script.sha256})")

    hashes = [
        _fetch(f"{_JHU}/{jhu.SUBFOLDER}/{file}", folder / file, _check_jhu)
        for file in jhu.FILES.values()
    ]
    hashes.append(_fetch(f"{_JHU}/{jhu.LOOKUP}", folder / jhu.LOOKUP, jhu.read_populations))
    digest = hashlib.sha256("".join(hashes).encode()).hexdigest()
    return jhu.jhu_source(folder, options, name).credited(
        f"JHU CSSE COVID-19 Data, CC BY 4.0 (SHA-256 {digest})"
    )


def _sha256(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()


def _check_hash(path: Path, expected: str) -> None:
    if _sha256(path) != expected:
        raise InputError("Its SHA-256 differs from the published file's.")


def _check_jhu(path: Path) -> None:
    # These files differ in their line ends from copy to copy, so no hash is pinned.
    table = read_table(jhu.read_wide(path, ReadOptions()), ReadOptions())
    if table.columns[table.layout.days[-1]].take(table.rows >= 0).where(is_unknown).any():
        raise InputError("One of its rows ends early.")


def _fetch(address: str, path: Path, check: Callable[[Path], object]) -> str:
    """Make sure that `path` holds the file, and return its SHA-256."""
    receipt = path.with_suffix(".sha256")
    url = f"{(os.environ.get('BAYES_SEIR_DOWNLOAD_URL') or _HOST).rstrip('/')}/{address}"
    try:
        if path.is_file() and receipt.is_file():
            digest = _sha256(path)
            if digest.encode() == receipt.read_bytes():
                return digest
        path.parent.mkdir(parents=True, exist_ok=True)
        with TemporaryDirectory(dir=path.parent) as scratch:
            fresh = Path(scratch) / path.name
            _download(url, fresh)
            try:
                check(fresh)
            except InputError as error:
                reason = str(error).replace(str(fresh), "It")[:200]
                raise _failure(
                    url, f"this is not the expected file. {reason.rstrip('.')}"
                ) from None
            digest = _sha256(fresh)
            fresh.replace(path)
        receipt.write_text(digest, encoding="ascii")
    except OSError as error:
        raise InputError(
            f"Cannot keep downloads in {path.parent}: {error.strerror}. "
            "Set BAYES_SEIR_CACHE to another folder."
        ) from None
    return digest


def _download(url: str, path: Path) -> None:
    try:
        _transfer(url, path)
    except requests.HTTPError as error:
        status = getattr(error.response, "status_code", "with an error")
        who = "the proxy wants a login, and" if status == 407 else "the server"
        raise _failure(url, f"{who} answered {status}") from None
    except requests.exceptions.ProxyError:
        raise _failure(
            url, "the proxy cannot be reached, or refused. Check HTTPS_PROXY and NO_PROXY"
        ) from None
    except requests.exceptions.SSLError:
        raise _failure(
            url,
            "no secure connection could be made, as when a certificate is not trusted. If "
            "your network inspects traffic, set REQUESTS_CA_BUNDLE to its certificate's file",
        ) from None
    except (requests.ConnectionError, requests.Timeout):
        raise _failure(url, "there is no connection. Are you offline?") from None
    except requests.exceptions.ChunkedEncodingError:
        raise _failure(url, "the transfer was cut short") from None
    except requests.RequestException as error:
        raise _failure(url, str(error)) from None
    except OSError as error:
        if "certificate" not in str(error):
            raise
        raise _failure(url, f"{error}. Check REQUESTS_CA_BUNDLE") from None


def _transfer(url: str, path: Path) -> None:
    console = Console(stderr=True)
    console.print(f"Downloading {url}", markup=False, highlight=False, soft_wrap=True)
    bar = Progress(BarColumn(), DownloadColumn(), console=console, disable=not console.is_terminal)
    task = bar.add_task("", total=None)
    with bar, requests.get(url, stream=True, timeout=_TIMEOUT_SECONDS) as response:
        response.raise_for_status()
        announced = int(response.headers.get("Content-Length", 0))
        with path.open("wb") as file:
            for chunk in response.iter_content(2**16):
                file.write(chunk)
                # A compressed transfer yields more bytes than its header announces.
                size = max(announced, file.tell())
                check_size(size, url)
                bar.update(task, completed=file.tell(), total=size)


def _failure(url: str, reason: str) -> InputError:
    stop = "" if reason.endswith("?") else "."
    return InputError(
        f"Could not download {url}: {reason}{stop} Try again, give your own copy with --data PATH, "
        "or leave out --data to use the shipped examples."
    )
