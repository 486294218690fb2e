"""The settings `generation_time` and `report_delay`: distributions of a whole number of days."""

from __future__ import annotations

import csv
import math
import re
from numbers import Real
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from bayes_seir.arrays import Floats

Lag: TypeAlias = str | tuple[float, ...]
"""`MEAN:SD`, or the probabilities of 0, 1, 2, … days."""

LAGS = ("generation_time", "report_delay")

_LONGEST = 200
_NEGLIGIBLE, _SLACK = 1e-4, 0.02
_MEAN_SD = re.compile(":".join([r"\s*([-+]?(?:\d+\.?\d*|\.\d+))\s*"] * 2))


def read_lag(given: Any, least: int) -> Lag:
    """From `MEAN:SD`, a file or a list. Raises `ValueError` if it can be under `least` days.

    A file is read at once, so that a stored run has its numbers and not its name.
    """
    if isinstance(given, str) and (found := _MEAN_SD.fullmatch(given)):
        mean, sd = map(float, found.groups())
        if not (least <= mean <= 60 and 0 <= sd <= 30) or (mean == least and sd):
            raise ValueError(
                f"the mean must be over {least} and up to 60 days, and the sd from 0 to 30"
            )
        return f"{mean:g}:{sd:g}"
    if isinstance(given, str | Path):
        rows = _rows(Path(given))
        if len(rows) == 1 and abs(sum(rows[0]) - 1) <= _SLACK and rows[0][-1] < 1:
            rows = [[value] for value in rows[0]]  # They are all on one line.
    elif isinstance(given, list | tuple | np.ndarray) and all(
        isinstance(value, Real) for value in given
    ):
        rows = [[float(value)] for value in given]
    else:
        raise ValueError("give MEAN:SD in days, such as 6.5:3, or a file of daily probabilities")
    if not rows or {len(row) for row in rows} not in ({1}, {2}):
        raise ValueError("each row must be a probability, or a day and its probability")
    *listed, weights = np.array(rows).T
    days = listed[0] if listed else np.arange(len(rows)) + least * (weights[0] != 0)
    if len(set(days)) < len(days) or not set(days) <= set(range(_LONGEST + 1)):
        raise ValueError(f"the days must be whole numbers from 0 to {_LONGEST}, each given once")
    if not ((weights >= 0).all() and abs(weights.sum() - 1) <= _SLACK):
        raise ValueError(
            f"the probabilities must be 0 or more and add up to 1, not {sum(weights):.3g}"
        )
    if weights[days < least].any():
        raise ValueError(
            "day 0 must have the probability 0: nobody infects on the day of infection"
        )
    return tuple(np.bincount(days.astype(int), weights).tolist())


def from_folder(settings: dict[str, Any], folder: Path) -> dict[str, Any]:
    """`settings` with the files of their lags taken from `folder`."""
    files = [key for key in LAGS if isinstance(settings.get(key), str)]
    return settings | {
        key: str(folder / settings[key]) for key in files if not _MEAN_SD.fullmatch(settings[key])
    }


def _rows(path: Path) -> list[list[float]]:
    """The numbers of a CSV file, which may have a header."""
    try:
        lines = path.read_text(encoding="utf-8-sig").splitlines()
    except (OSError, ValueError):
        raise ValueError(
            f"{path} is neither MEAN:SD in days, such as 6.5:3, nor a text file that can be read"
        ) from None
    rows = []
    for number, cells in enumerate(csv.reader(lines), 1):
        try:
            rows += [[float(cell) for cell in cells]] * bool("".join(cells).strip())
        except ValueError:
            if number > 1 or not any(map(str.isalpha, "".join(cells))):
                raise ValueError(f"line {number} of {path} is not numbers between commas") from None
    return rows


def probabilities(lag: Lag, least: int) -> Floats:
    """Of 0, 1, 2, … days.

    `MEAN:SD` is `least` days plus a gamma distribution. Each value is shared between the two
    nearest days. That keeps the mean, and adds about 1/6 to the variance, which is taken off first.
    """
    if isinstance(lag, str):
        from scipy.special import gammaincc

        mean, sd = map(float, lag.split(":"))
        mean, variance = max(mean - least, 1e-9), max(sd**2 - 1 / 6, sd**2 / 4, 1e-9)
        shape, days = mean**2 / variance, np.arange(-1 - least, _LONGEST + 1)
        x = np.maximum(days, 0) * mean / variance
        # The second differences of the expected excess over each day.
        weights = np.diff(mean * gammaincc(shape + 1, x) - days * gammaincc(shape, x), 2).clip(0)
        weights[:least] = 0
    else:
        weights = np.array(lag)
    weights = weights[: np.searchsorted(weights.cumsum(), (1 - _NEGLIGIBLE) * weights.sum()) + 1]
    return weights / weights.sum()


def in_words(weights: Floats) -> str:
    days = np.arange(len(weights))
    mean = weights @ days
    return f"{mean:.1f} days (sd {math.sqrt(weights @ (days - mean) ** 2):.1f})"
