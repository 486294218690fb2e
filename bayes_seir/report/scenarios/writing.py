"""What `bayes-seir scenario` prints and writes."""

import textwrap
from collections.abc import Callable, Iterator
from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from pathlib import Path
from typing import Any

import pandas as pd
from markupsafe import Markup
from matplotlib.figure import Figure

from bayes_seir.disk import write_atomic
from bayes_seir.dynamics.equations import stem
from bayes_seir.evaluation.scenarios.study import CREDIBLE, Lockdowns, Scenarios
from bayes_seir.report import page, wording
from bayes_seir.report.page import MISSING, day
from bayes_seir.report.scenarios import figures, words
from bayes_seir.report.style import short_number
from bayes_seir.runs.files import write_csv
from bayes_seir.runs.resume import begin, manifest_of
from bayes_seir.runs.store import StoredRun, json_text

_TEXT_WIDTH = 100
_MOST_COUNTS = 6
_AT_EDGE = "*"
_EDGE_NOTE = f" {_AT_EDGE} May be highest on the last day, and higher still after it."

Table = tuple[str, pd.DataFrame]
"""A caption, and cells that are ready to show."""


def scenario_text(result: Scenarios) -> str:
    """The answer, the tables and what a search found, for a terminal."""
    parts = [textwrap.fill(words.headline(result), _TEXT_WIDTH)]
    for caption, cells in (*_posterior(result), *_averted(result), *_bounds(result)):
        narrower = cells.drop(columns="total deaths") if "further deaths" in cells else cells
        parts.append(f"{textwrap.fill(caption, _TEXT_WIDTH)}\n{narrower.to_string(index=False)}")
    if len(result.search):
        lines = [f"{words.subject(result)}. {words.question(result)}"]
        lines += [f"{criterion}. {text}" for criterion, text in words.answers(result).items()]
        wrapped = (textwrap.fill(line, _TEXT_WIDTH, subsequent_indent="  ") for line in lines)
        parts.append("\n".join(wrapped))
    return "\n\n".join(parts)


def write_scenarios(result: Scenarios, directory: Path, seed: int | None = None) -> Path:
    """Write the CSV files, scenario.json, figures/ and report.html; return the page's path."""
    horizon, setup = result.horizon, result.horizon.setup
    settings = setup.settings.model_dump(mode="json")
    recorded = {"command": "scenario", "seed": seed, "settings": settings}
    manifest = manifest_of(recorded, {setup.region: setup.counts.digest()})
    begin(StoredRun(directory, manifest), {}, lambda line: None)
    for name in result.TABLES:
        write_csv(directory / f"{name}.csv", getattr(result, name))
    write_csv(directory / "scenarios.csv", result.summary)
    said = {"warnings": words.warnings(result), "assumptions": words.assumptions(result)}
    meanings = {name: scenario.meaning for name, scenario in result.scenarios.items()}
    record: dict[str, Any] = {
        **said,
        "answer": words.headline(result),
        "scenarios": meanings,
        "seed": seed,
        "days": horizon.days,
        "capacity": {name: x for name, x in result.capacities.items() if x},
        "settings": settings,
        "boxes": {name: one.box.to_json() for name, one in result.guarantees.items()},
    }
    if isinstance(result, Lockdowns):
        record |= {"capacity": result.capacity, "immediate": result.cycles.immediate}
    write_atomic(directory / "scenario.json", json_text(record))
    return page.write_page(
        directory / "report.html",
        "scenario.html",
        result=result,
        subject=words.subject(result),
        seed=seed,
        answer=record["answer"],
        question=words.question(result) if len(result.search) else None,
        answers=words.answers(result),
        meanings=meanings,
        posterior=list(map(_html, (*_posterior(result), *_averted(result)))),
        bounds=list(map(_html, _bounds(result))),
        phases=_html(_phases(result)) if isinstance(result, Lockdowns) else None,
        **_pictures(result, directory),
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


def _pictures(result: Scenarios, directory: Path) -> dict[str, Any]:
    def drawn(name: str, draw: Callable[..., Figure], quantity: str, text: str) -> page.Picture:
        caption = f"{wording.quantity_label(quantity)} under each scenario. {text}"
        return page.picture(draw(result, quantity), directory, name, caption)

    shown = list(result.capacities)
    shown += ["deaths"] * (isinstance(result, Lockdowns) and "deaths" in result.quantities)
    bands = "Lines are medians, and shades are 95% bands. The fitted days end at the upright line."
    bounds = "Outlines are guaranteed bounds, and stop where a proof ends."
    pictures: dict[str, Any] = {
        "leading": drawn("answer", figures.overlay, shown[0], bands),
        "panels": [drawn(name, figures.courses, name, bounds) for name in shown],
        "trade_off": None,
    }
    if isinstance(result, Lockdowns) and result.capacity is not None:
        caption = (
            "The lowest capacity that a cycle with at most so many strict days keeps to. A marker "
            "is the first cycle under the capacity; the distance across between markers is what "
            "a guarantee costs."
        )
        pictures["trade_off"] = page.picture(
            figures.trade_off(result), directory, "search", caption
        )
    return pictures


def _posterior(result: Scenarios) -> Iterator[Table]:
    horizon, date = result.horizon, _short_date(result)
    for quantity, table in result.summary.groupby("quantity", sort=False):
        rows = []
        for row in table.to_dict("records"):
            edge = _AT_EDGE * (row["peak_date_upper"] == horizon.end)
            cells = {
                "scenario": row["scenario"],
                "strict days": row.get("strict_days"),
                f"peak of {wording.quantity(str(quantity))}": _estimate(row, "peak") + edge,
                "date of peak": _estimate(row, "peak_date", date),
            }
            if "deaths" in row:
                cells["further deaths"] = _estimate(row, "further_deaths")
                cells["total deaths"] = _estimate(row, "deaths")
            if pd.notna(row["capacity"]):
                cells["P(over capacity)"] = words.chance(row["p_over_capacity"])
                cells["first over"] = None if "deaths" in row else _estimate(row, "date_over", date)
                cells["days over"] = _estimate(row, "days_over_capacity", "{:.0f}".format)
            rows.append({heading: cell for heading, cell in cells.items() if cell is not None})
        caption = (
            f"{words.subject(result)}. Posterior medians and 95% intervals, to {day(horizon.end)}. "
            f"Now is {day(horizon.today)}, and a peak of now means that no day ahead is higher."
        )
        if "first over" in rows[0]:
            caption += " The first day over is among the draws that pass the capacity."
        yield caption + _edge_note(result, table), pd.DataFrame(rows)


def _averted(result: Scenarios) -> Iterator[Table]:
    """For the observed counts, or else for every flow; and the chance of dying out."""
    rows = result.outcomes[result.outcomes["envelope"] == CREDIBLE]
    counts = list(rows.loc[rows["measure"] == "averted", "quantity"].unique())
    counts = [name for name in counts if result.horizon.quantities[name].observed] or counts
    caption = "Totals over the same days, and how many fewer they are than with nothing changed."
    sums = [name for name in counts if stem(name) == name]
    shown = list(dict.fromkeys([*sums, *counts])) if len(counts) <= _MOST_COUNTS else sums
    if len(shown := shown[:_MOST_COUNTS]) < len(counts):
        caption += f" outcomes.csv has {len(counts) - len(shown)} more counts."
    for first in range(0, len(shown), 2):
        table = []
        for name in result.scenarios:
            cells = {"scenario": name}
            for count in shown[first : first + 2]:
                measures = result.found[name, CREDIBLE, count].measures
                cells[wording.quantity(count)] = words.estimate(measures["total"])
                cells[f"{wording.quantity(count)} averted"] = words.estimate(measures["averted"])
            extinct = rows.query("scenario == @name and measure == 'p_extinct'")["middle"]
            for share in extinct if first == 0 else ():
                cells["P(nobody is infected at the end)"] = words.chance(share)
            table.append(cells)
        said = "More totals over the same days." if first else caption
        yield f"{words.subject(result)}. {said}", pd.DataFrame(table)


def _bounds(result: Scenarios) -> Iterator[Table]:
    for quantity, table in result.bounds.groupby("quantity", sort=False):
        rows, peak = [], f"peak of {wording.quantity(str(quantity))}"
        for row in map(_outward, table.to_dict("records")):
            cells = {
                "scenario": row["scenario"],
                "box": words.label(result, row["envelope"]),
                peak: _between(row, "peak", short_number),
                "date of peak": _between(row, "peak_date", _short_date(result)),
            }
            if "deaths_lower" in row:
                cells["total deaths"] = _between(row, "deaths", short_number)
            if row["verdict"] == "no guarantee":
                cells[peak] = f"proof ends {day(row['guaranteed_through'])}"
            elif row["peak_date_upper"] == result.horizon.end:
                cells[peak] += _AT_EDGE
            rows.append(cells | ({"capacity": row["verdict"]} if pd.notna(row["capacity"]) else {}))
        caption = (
            f"{words.subject(result)}. Guaranteed bounds, which say nothing of reporting noise or "
            "a wrong model."
        )
        yield caption + _edge_note(result, table), pd.DataFrame(rows)


def _outward(row: dict[Any, Any]) -> dict[Any, Any]:
    """Bounds cut to the three digits that are shown, so that what is shown is still proven."""
    ends = {"lower": Context(3, ROUND_FLOOR), "upper": Context(3, ROUND_CEILING)}
    return row | {
        f"{name}_{end}": float(context.create_decimal(float(row[f"{name}_{end}"])))
        for name in ("peak", "deaths")
        for end, context in ends.items()
        if f"{name}_{end}" in row
    }


def _edge_note(result: Scenarios, table: pd.DataFrame) -> str:
    return _EDGE_NOTE if (table["peak_date_upper"] == result.horizon.end).any() else ""


def _phases(result: Lockdowns) -> Table:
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
        text = day(when) if len(horizon.ahead) > 365 else day(when).rsplit(" ", 1)[0]
        return "now" if when == horizon.today else text

    return show


def _between(row: dict[Any, Any], name: str, show: Callable[[Any], str]) -> str:
    ends = [row[f"{name}_lower"], row[f"{name}_upper"]]
    return MISSING if pd.isna(ends[0]) else " to ".join(dict.fromkeys(map(show, ends)))


def _estimate(row: dict[Any, Any], name: str, show: Callable[[Any], str] = short_number) -> str:
    if pd.isna(row[name]):
        return MISSING
    middle, ends = show(row[name]), _between(row, name, show)
    return middle if middle == ends else f"{middle} ({ends})"
