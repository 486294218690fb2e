"""What a paper's figure shows, as tables by date. `report.papers.figures` draws them."""

from __future__ import annotations

from dataclasses import dataclass, field
from datetime import date

import pandas as pd

from bayes_seir.classical.delays import estimate_delays
from bayes_seir.classical.least_squares import Identification

_SYMBOLS = {"gamma": "γ", "mu": "μ", "beta": "β", "b": "b"}


@dataclass(frozen=True, eq=False)
class Panel:
    """One pair of axes. Each table has a column for each curve, and a name keeps its colour.

    `people` on a `log` axis are shown from 1 up.
    """

    title: str
    lines: pd.DataFrame = field(default_factory=pd.DataFrame)
    points: pd.DataFrame = field(default_factory=pd.DataFrame)
    left_out: pd.DataFrame = field(default_factory=pd.DataFrame)
    lower: pd.DataFrame = field(default_factory=pd.DataFrame)
    upper: pd.DataFrame = field(default_factory=pd.DataFrame)
    log: bool = False
    people: bool = True


@dataclass(frozen=True, eq=False)
class Exhibit:
    """A figure: its file name, caption and panels."""

    name: str
    caption: str
    panels: list[Panel]
    columns: int = 2


@dataclass(eq=False)
class Chapter:
    """All that was computed for one paper.

    Attributes:
        values: Ours, by the region and quantity that data/printed/numbers.csv names.
        tables: Further results, by caption.
        source: Where the counts came from; empty if there were none.
    """

    values: dict[tuple[str, str], float | date] = field(default_factory=dict)
    exhibits: list[Exhibit] = field(default_factory=list)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    source: str = ""


def as_printed(states: pd.DataFrame, kind: str) -> pd.DataFrame:
    """The papers' compartments: outside `seird` the dead are in R, and `sir` has no E."""
    if kind == "seird":
        return states
    merged = states.assign(R=states["R"] + states["D"])
    return merged.drop(columns=["D", "E"] if kind == "sir" else ["D"])


def identification_panels(region: str, found: Identification) -> list[Panel]:
    """Each rate's windows with their average, then what each delay estimator fitted."""
    panels = []
    growing = found.windows["first"].nunique() == 1
    for name, rate in found.rates.items():
        if name == "mu" and found.system.kind != "seird":
            continue
        rows = found.windows[found.windows["parameter"] == name]
        rows = rows.set_index("last" if growing else "first")
        estimates = rows[["estimate"]].set_axis(["window"], axis=1)
        span = pd.DataFrame({"fitted": rate}, found.states.index[[0, -1]])
        # A skipped window of b can be huge, and would flatten the ones that count.
        near = estimates["window"].abs() <= 2 * estimates["window"][rows["used"]].abs().max()
        used, skipped = estimates[rows["used"]], estimates[~rows["used"] & near]
        panels.append(Panel(f"{region}: {_SYMBOLS[name]}", span, used, skipped, people=False))
    signals = {"method_1": "Δ ln I", "method_2": "ln E"}
    for method, delays in estimate_delays(found)[0].items():
        fitted, observed = delays.signal[["fitted"]], delays.signal[["observed"]]
        title = f"{region}: {signals[method]}"
        panels.append(Panel(title, fitted, observed.set_axis(["day"], axis=1), people=False))
    return panels
