"""`bayes-seir identify`: the papers' least squares, with its delays, windows and scenarios."""

from __future__ import annotations

import json
import sys
from datetime import date
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from bayes_seir.cli import options
from bayes_seir.errors import InputError
from bayes_seir.limits import MAX_HORIZON

if TYPE_CHECKING:
    import pandas as pd

    from bayes_seir.classical.least_squares import Identification
    from bayes_seir.study.setup import Setup


class Table(StrEnum):
    windows = "windows"
    states = "states"
    daily_rates = "daily-rates"
    grid = "grid"


def identify(
    source: options.OneRegion,
    model: Annotated[
        str | None, typer.Option(help="sir, seir or seird. Default: the preset's.")
    ] = None,
    split: Annotated[
        str | None, typer.Option(metavar="DATE", help="Also fit before, and from, this day.")
    ] = None,
    table: Annotated[
        Table | None,
        typer.Option(
            help="Print a CSV instead: each window's estimate, the reconstructed states, the "
            "daily γ, σ and q, or the peaks on a grid of α and contacts."
        ),
    ] = None,
    alpha: Annotated[
        list[float] | None, typer.Option(help="For the grid. Repeatable. Default: 5 and 10.")
    ] = None,
    contacts: Annotated[
        list[str] | None,
        typer.Option(metavar="P:R", help="For the grid. Repeatable. Default: 2:10, 1.5:7.5, 1:5."),
    ] = None,
    days: Annotated[
        int, typer.Option(min=1, max=MAX_HORIZON, help="Days in which to look for a peak.")
    ] = 365,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Plot the windows and delays here.")
    ] = None,
    seed: options.UnusedSeed = None,
    as_json: options.Json = False,
) -> None:
    """Estimate the rates by the papers' least squares, and the delays of the lockdown."""
    if table and (as_json or split or out):
        raise InputError("--table prints a CSV, and does not go with --json, --split or --out.")
    if (alpha or contacts) and table is not Table.grid:
        raise InputError("--alpha and --contacts are for --table grid. Otherwise use --set.")
    pairs, split_day = [_pair(text) for text in contacts or ()], _date(split)
    setup = source.setup()

    from bayes_seir.classical import least_squares, projection
    from bayes_seir.classical.published_mapping import daily_rates

    if table is Table.daily_rates:
        return _csv(daily_rates(setup.training).reset_index())
    if table is Table.grid:
        alphas, pairs = alpha or list(projection.ALPHAS), pairs or list(projection.CONTACT_PAIRS)
        return _csv(projection.scenario_grid(setup, alphas, pairs, days, model))
    found = least_squares.identify(setup, model)
    options.note(found.notes)
    if table:
        return _csv(found.windows if table is Table.windows else found.states.reset_index())

    result = {"region": setup.region, "simulated": setup.counts.simulated} | found.to_dict()
    result["delays"] = _delays(setup, found)
    if split_day:
        before, after = projection.identify_split(setup, split_day, model)
        result["split"] = {"date": str(split_day), "before": before.rates, "after": after.rates}
    if out:
        _plot(setup, found, out)
    print(json.dumps(result) if as_json else _text(setup, found, result))
    return None


def _pair(text: str) -> tuple[float, float]:
    try:
        p, r = map(float, text.split(":"))
    except ValueError:
        raise InputError(f"--contacts takes P:R, as 2:10, not {text!r}.") from None
    return p, r


def _date(text: str | None) -> date | None:
    try:
        return None if text is None else date.fromisoformat(text)
    except ValueError:
        raise InputError(f"--split takes a date, as 2020-03-28, not {text!r}.") from None


def _csv(frame: pd.DataFrame) -> None:
    from bayes_seir.runs.files import csv_text

    sys.stdout.write(csv_text(frame))


def _delays(setup: Setup, found: Identification) -> dict[str, Any]:
    from bayes_seir.classical.delays import estimate_delays

    estimates, reasons = estimate_delays(found)
    options.note(reasons)
    delays = {name: {"tau_r": one.tau_r, "tau_p": one.tau_p} for name, one in estimates.items()}
    used = {"tau_r": setup.settings.tau_r, "tau_p": setup.settings.tau_p}
    return {"method_1": None, "method_2": None} | delays | {"used": used}


def _plot(setup: Setup, found: Identification, out: Path) -> None:
    from bayes_seir.evaluation.papers.panels import identification_panels
    from bayes_seir.report.page import picture
    from bayes_seir.report.papers.figures import draw
    from bayes_seir.runs.files import claimed

    figure = draw(identification_panels(setup.region, found), columns=3)
    with claimed(out, "identify"):
        saved = picture(figure, out, "identification", "")
    options.note(f"Wrote {out / file}" for file in saved.files)


def _text(setup: Setup, found: Identification, result: dict[str, Any]) -> str:
    def listed(values: dict[str, Any]) -> str:
        known = [f"{name} = {value:.4g}" for name, value in values.items() if value is not None]
        return ", ".join(known) or "not found"

    dates = setup.training.dates
    lines = [f"{found.system.kind} on {setup.region}, {dates[0].date()} to {dates[-1].date()}"]
    for name, rate in found.rates.items():
        used = found.windows.loc[found.windows["parameter"] == name, "used"]
        lines.append(f"{name:<6}{rate:<12.6g}from {used.sum()} of {len(used)} windows")
    if found.system.schedule.lockdown is not None:
        lines.append(f"Delays in days after the lockdown of {setup.settings.lockdown}:")
        for name, delays in result["delays"].items():
            lines.append(f"  {name.replace('_', ' '):<10}{listed(delays or {})}")
    if split := result.get("split"):
        lines.append(f"Before {split['date']}: {listed(split['before'])}")
        lines.append(f"From {split['date']}: {listed(split['after'])}")
    return "\n".join(lines)
