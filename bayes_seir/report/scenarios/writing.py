"""What `bayes-seir scenario` prints and writes."""

import textwrap
from collections.abc import Callable
from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from pathlib import Path
from typing import Any

import pandas as pd
from markupsafe import Markup

from bayes_seir.disk import write_atomic
from bayes_seir.evaluation.scenarios.study import Scenarios
from bayes_seir.report import page
from bayes_seir.report.page import MISSING, day
from bayes_seir.report.scenarios import figures as scenario_figures
from bayes_seir.report.scenarios import words
from bayes_seir.report.style import short_number
from bayes_seir.runs.files import write_csv
from bayes_seir.runs.resume import begin, manifest_of
from bayes_seir.runs.store import StoredRun, json_text

_TEXT_WIDTH = 100
_AT_EDGE = "*"
_EDGE_NOTE = f" {_AT_EDGE} May be highest on the last day, and higher still after it."

Table = tuple[str, pd.DataFrame]
"""A caption, and cells that are ready to show."""


def scenario_text(result: Scenarios) -> str:
    """The tables and the search's answers, for a terminal."""
    caption, cells = _posterior(result)
    narrower = caption, cells.drop(columns="total deaths")
    parts = [
        f"{textwrap.fill(caption, _TEXT_WIDTH)}\n{cells.to_string(index=False)}"
        for caption, cells in (narrower, _bounds(result))
        if len(cells)
    ]
    if result.capacity is not None:
        lines = [f"{words.subject(result)}. {_question(result)}"]
        lines += [f"{criterion}. {text}" for criterion, text in words.answers(result).items()]
        wrapped = (textwrap.fill(line, _TEXT_WIDTH, subsequent_indent="  ") for line in lines)
        parts.append("\n".join(wrapped))
    return "\n\n".join(parts)


def write_scenarios(result: Scenarios, directory: Path, seed: int | None = None) -> Path:
    """Write the CSV files, scenario.json, figures/ and report.html; return the page's path."""
    horizon, setup = result.horizon, result.horizon.setup
    settings = {
        "command": "scenario",
        "seed": seed,
        "settings": setup.settings.model_dump(mode="json"),
    }
    manifest = manifest_of(settings, {setup.region: setup.counts.digest()})
    begin(StoredRun(directory, manifest), {}, lambda line: None)
    for name in ("bounds", "envelopes", "phases", "search", "frontier"):
        write_csv(directory / f"{name}.csv", getattr(result, name))
    write_csv(directory / "scenarios.csv", result.summary)
    said = {"warnings": words.warnings(result), "assumptions": words.assumptions(result)}
    record = said | {
        "seed": seed,
        "days": horizon.days,
        "capacity": result.capacity,
        "immediate": horizon.immediate,
        "settings": settings["settings"],
        "boxes": {name: one.box.to_json() for name, one in result.guarantees.items()},
    }
    write_atomic(directory / "scenario.json", json_text(record))
    return page.write_page(
        directory / "report.html",
        "scenario.html",
        result=result,
        subject=words.subject(result),
        seed=seed,
        question=_question(result) if result.capacity else None,
        answers=words.answers(result),
        plans={plan.name: words.describe(plan) for plan in result.plans},
        posterior=_html(_posterior(result)),
        bounds=_html(_bounds(result)),
        phases=_html(_phases(result)),
        pictures=_pictures(result, directory),
        **said,
    )


def _html(table: Table) -> Markup:
    """Each interval goes under its median, which keeps the table within the page."""
    caption, cells = table

    def stacked(cell: Any) -> Markup:
        middle, _, ends = str(cell).partition(" (")
        below = Markup('<br><span class="muted">{}</span>').format(ends.replace(")", ""))
        return middle + below if ends else Markup.escape(middle)

    return page.table(cells, dict.fromkeys(cells, stacked), caption)


def _question(result: Scenarios) -> str:
    return (
        f"Of {result.searched} cycles, which has the fewest strict days and stays under "
        f"{page.number(result.capacity)} active cases until {day(result.horizon.end)}?"
    )


def _pictures(result: Scenarios, directory: Path) -> dict[str, page.Picture]:
    bounds = "Lines are guaranteed bounds, and stop where a proof ends."
    drawings = {
        name: (scenario_figures.courses(result, name), f"{what} under each schedule. {bounds}")
        for name, what in {"active": "Active cases", "deaths": "Total deaths"}.items()
        if (result.envelopes["quantity"] == name).any()
    }
    if result.capacity is not None:
        drawings["search"] = (
            scenario_figures.trade_off(result),
            "The lowest capacity that a cycle with at most so many strict days keeps to. A marker "
            "is the first cycle under the capacity; the distance across between markers is what "
            "a guarantee costs.",
        )
    return {
        name: page.picture(fig, directory, name, caption)
        for name, (fig, caption) in drawings.items()
    }


def _posterior(result: Scenarios) -> Table:
    horizon, rows = result.horizon, []
    for row in result.summary.to_dict("records"):
        edge = _AT_EDGE * (row["peak_date_upper"] == horizon.end)
        cells = {
            "schedule": row["schedule"],
            "strict days": row["strict_days"],
            "peak of active cases": _estimate(row, "peak", short_number) + edge,
            "date of peak": _estimate(row, "peak_date", _short_date(result)),
            "further deaths": _estimate(row, "further_deaths", short_number),
            "total deaths": _estimate(row, "deaths", short_number),
        }
        if result.capacity is not None:
            cells["P(over capacity)"] = words.chance(row["p_over_capacity"])
            cells["days over"] = _estimate(row, "days_over_capacity", "{:.0f}".format)
        rows.append(cells)
    caption = (
        f"{words.subject(result)}. Posterior medians and 95% intervals, {day(horizon.today)} "
        f"(now) to {day(horizon.end)}. A peak of now means that no day ahead is higher."
    )
    return caption + _edge_note(result, result.summary), pd.DataFrame(rows)


def _bounds(result: Scenarios) -> Table:
    rows = []
    for row in map(_outward, result.bounds.to_dict("records")):
        cells = {
            "schedule": row["schedule"],
            "box": words.label(result, row["envelope"]),
            "peak of active cases": _between(row, "peak", short_number),
            "date of peak": _between(row, "peak_date", _short_date(result)),
            "total deaths": _between(row, "deaths", short_number),
        }
        if row["verdict"] == "no guarantee":
            cells["peak of active cases"] = f"proof ends {day(row['guaranteed_through'])}"
        elif row["peak_date_upper"] == result.horizon.end:
            cells["peak of active cases"] += _AT_EDGE
        rows.append(cells | ({} if result.capacity is None else {"capacity": row["verdict"]}))
    caption = (
        f"{words.subject(result)}. Guaranteed bounds, which say nothing of reporting noise or a "
        "wrong model."
    )
    return caption + _edge_note(result, result.bounds), pd.DataFrame(rows)


def _outward(row: dict[Any, Any]) -> dict[Any, Any]:
    """Bounds cut to the three digits that are shown, so that what is shown is still proven."""
    ends = {"lower": Context(3, ROUND_FLOOR), "upper": Context(3, ROUND_CEILING)}
    return row | {
        f"{name}_{end}": float(context.create_decimal(float(row[f"{name}_{end}"])))
        for name in ("peak", "deaths")
        for end, context in ends.items()
    }


def _edge_note(result: Scenarios, table: pd.DataFrame) -> str:
    return _EDGE_NOTE if (table["peak_date_upper"] == result.horizon.end).any() else ""


def _phases(result: Scenarios) -> Table:
    rows = [
        {
            "contacts": words.PHASE_NAMES[row["phase"]],
            "days in the data": row["days_in_data"],
            "reproduction number": _estimate(row, "r", "{:.2f}".format),
        }
        for row in result.phases.to_dict("records")
    ]
    caption = (
        f"{words.subject(result)}. Infections for each infection if a phase lasted, with today's "
        "susceptibles: median and 95% interval. Above 1, cases grow."
    )
    return caption, pd.DataFrame(rows)


def _short_date(result: Scenarios) -> Callable[[Any], str]:
    """Dates without the year, wherever the horizon leaves no doubt about it."""
    horizon = result.horizon

    def show(when: Any) -> str:
        text = day(when) if horizon.days >= 365 else day(when).rsplit(" ", 1)[0]
        return "now" if when == horizon.today else text

    return show


def _between(row: dict[Any, Any], name: str, show: Callable[[Any], str]) -> str:
    ends = [row[f"{name}_lower"], row[f"{name}_upper"]]
    return MISSING if pd.isna(ends[0]) else " to ".join(dict.fromkeys(map(show, ends)))


def _estimate(row: dict[Any, Any], name: str, show: Callable[[Any], str]) -> str:
    if pd.isna(row[name]):
        return MISSING
    middle, ends = show(row[name]), _between(row, name, show)
    return middle if middle == ends else f"{middle} ({ends})"
