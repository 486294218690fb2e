"""Bytes to text, and the forms in which names are compared."""

from __future__ import annotations

import codecs
import re
import unicodedata
from collections.abc import Iterable

from bayes_seir.errors import InputError

# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp932", "gb18030", "cp949", "big5"]
_INVISIBLE = re.compile(r"\x1b\[[\d;]*m|[\x00-\x08\x0e-\x1f\x7f\u200b\u200e\u200f\ufeff]")


def decode(content: bytes, encoding: str | None, label: str) -> tuple[str, list[str]]:
    """The text, and a note if its encoding had to be guessed."""
    encoding = encoding or _evident_encoding(content)
    try:
        return content.decode(encoding or "utf-8").removeprefix("\ufeff"), []
    except UnicodeError:
        if encoding:
            raise InputError(
                f"{label} is not valid {encoding}. Name its encoding, as --set encoding=cp1252."
            ) from None
    text, guess = _guess(content.removeprefix(codecs.BOM_UTF8))
    return text, [
        f"The file is not UTF-8, and was read as {guess}. "
        "If names look wrong, give --set encoding=NAME."
    ]


def _evident_encoding(content: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return encoding
    head = content[:1000]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if abs(even - odd) > len(head) / 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _guess(content: bytes) -> tuple[str, str]:
    # Statistical detection is erratic on a table that holds a few accented names. Western
    # accents come singly, beside plain letters; other scripts fill whole words.
    escaped = content.decode("utf-8", "surrogateescape")
    strays = re.findall("[\udc80-\udcff]+", escaped)
    if max(map(len, strays)) <= 2 and not re.search("[\u0250-\u1fff\u2200-\ud7ff]", escaped):
        western = {0xDC00 + b: bytes([b]).decode("cp1252", "replace") for b in range(128, 256)}
        return escaped.translate(western), "cp1252"

    from charset_normalizer import from_bytes

    words = dict.fromkeys(re.findall(rb"[^,;\t\r\n]*[\x80-\xff][^,;\t\r\n]*", content[: 2**20]))
    best = from_bytes(b" ".join(words), cp_isolation=_CODE_PAGES).best()
    encoding = best.encoding if best else "cp1252"
    return content.decode(encoding, "replace"), encoding


def tidy(cell: object) -> str:
    """A cell as text, without control characters or stray spaces."""
    if cell is None:
        return ""
    text = str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell)
    return " ".join(unicodedata.normalize("NFC", _INVISIBLE.sub("", text)).split())


def unaccented(text: str) -> str:
    """Lower case, with no accents on Latin letters."""
    return re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", text.casefold()))


def fold(name: str) -> str:
    """A name without its case, accents, punctuation or spaces, for comparing."""
    return re.sub(r"[\W_]+", "", unaccented(name))


def matching(wanted: str, names: Iterable[str]) -> list[str]:
    """The names that are `wanted`: in any case, or else loosely, with `1` for `01`."""

    def loose(name: str) -> str:
        # Between digits, punctuation matters: the ages 1-14 are not 11-4, nor is 60+ 60.
        return name.lstrip("0") if re.search(r"\d", name) else fold(name) or name

    names, wanted = list(names), tidy(wanted).casefold()
    exact = [name for name in names if name.casefold() == wanted]
    return exact or [name for name in names if name and loose(name.casefold()) == loose(wanted)]


def shown(cell: object) -> str:
    """A cell, quoted and short enough for a one-line message."""
    text = tidy(cell)
    return repr(text if len(text) <= 40 else text[:39] + "…")


def listing(cells: Iterable[object], most: int = 12) -> str:
    """The first few cells, for a message."""
    cells = list(cells)
    more = f" and {len(cells) - most:,} more" if len(cells) > most else ""
    return ", ".join(map(shown, cells[:most])) + more
