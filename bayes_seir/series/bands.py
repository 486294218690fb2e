"""Labels of groups, and the ages that they stand for: `0-19`, `[20,40)`, `under_1`, `65 plus`."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Sequence

from bayes_seir.series.text import fold, tidy, unaccented

Band = tuple[float, float]
"""From the first age up to, and without, the second."""

_OLDEST = 95
"""A band that reaches past this age has no upper end."""

_WORDS = r"(?<![a-z])(ages?|aged|group|with|years?|yrs?|old|ans|jahre|[axy])(?![a-z])"
_UNKNOWN = re.compile(
    r"(age)?(unknown|unk|missing|na|nan|none|null|not(known|stated|reported|specified|available)"
    r"|unspecified|unbekannt|inconnu|desconocido|nonnoto|onbekend|)(age)?"
)


def is_unknown_group(label: str) -> bool:
    return bool(_UNKNOWN.fullmatch(fold(label)))


def same_label(label: str, names: Iterable[str]) -> str | None:
    """The one of `names` that `label` is, in any case and, with no digit, any punctuation."""

    def plain(text: str) -> str:
        return tidy(text).casefold() if re.search(r"\d", text) else fold(text) or text

    names = list(names)
    return label if label in names else next((n for n in names if plain(n) == plain(label)), None)


def bands_of(labels: Sequence[str]) -> dict[str, Band]:
    """Of those labels that are ages. Where all are single numbers, each runs up to the next."""
    found = {label: ends for label in labels if (ends := _ends(label))}
    starts = sorted({low for low, _ in found.values()})
    closed = [high for _, high in found.values() if high is not None and high < math.inf]
    # In 0-5, 5-10 the upper end is left out, and in 0-4, 5-9 it is not.
    plain = [x for x in found if not re.search(r"\)|<(?!=)|under|below|less|lt", x.lower())]
    touching = any(low < (high or 0) in starts for low, high in map(found.__getitem__, plain))
    bands = {}
    for label, (low, high) in found.items():
        if high is None:
            high = low + 1 if closed else next((x for x in starts if x > low), math.inf)
        elif label in plain and not touching:
            high += 1
        bands[label] = low, high if high <= _OLDEST or high == low + 1 else math.inf
    return {label: band for label, band in bands.items() if band[0] < band[1]}


def _ends(label: str) -> tuple[float, float | None] | None:
    text = " ".join(re.sub(_WORDS, " ", unaccented(label).replace("_", " ")).split())
    if found := re.fullmatch(r"[\[(]?(\d{1,3}) ?(?:[-–—,.]|to| ) ?[a]?(\d{1,3}|inf)[\])]?", text):
        return float(found[1]), float(found[2])
    if found := re.fullmatch(r"(?:<=?|≤|under|below|less than|lt) ?(\d{1,3})", text):
        return 0.0, float(found[1])
    above = r"(?:\+|plus|(?:and|or) (?:over|older|above|more|up))"
    if found := re.fullmatch(rf"(\d{{1,3}}) ?{above}|(?:>=?|≥|over|ge) ?(\d{{1,3}})", text):
        return float(found[1] or found[2]), math.inf
    return (float(text), None) if re.fullmatch(r"\d{1,3}", text) else None


def tiling(band: Band, parts: dict[str, Band]) -> list[str] | None:
    """Those of `parts` that lie within `band`, in order, if they cover it once and wholly."""
    inside = [label for label, (low, high) in parts.items() if band[0] <= low and high <= band[1]]
    inside.sort(key=parts.__getitem__)
    ends = [band[0], *(end for label in inside for end in parts[label]), band[1]]
    return inside if ends[::2] == ends[1::2] else None


def written(band: Band) -> str:
    return f"{band[0]:g}+" if band[1] == math.inf else f"{band[0]:g}-{band[1] - 1:g}"
