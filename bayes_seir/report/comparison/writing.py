"""The report of `compare`, made from a stored run alone."""

import gc
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from bayes_seir.report import style, wording
from bayes_seir.report.comparison import findings, held, overview, pooling, tables
from bayes_seir.report.comparison.evidence import Evidence, leading_quantity
from bayes_seir.report.comparison.region import Section, region_section
from bayes_seir.report.diagram import flow_diagram
from bayes_seir.report.page import Picture, picture, write_page
from bayes_seir.report.single import write_fit_report
from bayes_seir.report.workers import share_out
from bayes_seir.runs.files import folder_name, remove_figures
from bayes_seir.runs.store import REPORT, Run, StoredFit, equations_of

MAX_REGIONS = 12
"""With more regions than this, each has a page of its own and the overview draws the largest."""

_FITS_FOR_HELPERS = 6
_SHARED = {"wording": wording, "tables": tables, "findings": findings, "looks": style.ENVELOPES}


def write_report(run: Run, processes: int = 1) -> Path:
    """Write `report.html` and its `figures/` into the run's directory; returns the page's path."""
    if run.manifest["settings"].get("command") == "fit":
        return write_fit_report(run)
    evidence = Evidence(run)
    crowded = len(evidence.regions) > MAX_REGIONS
    shown = _largest(evidence) if crowded else list(evidence.regions)
    draw = _region_page if crowded else region_section
    regions = [partial(draw, fits, run.directory) for fits in evidence.regions.values()]
    figures, poolings = _overview(evidence, shown), pooling.Pooling.all_of(evidence)
    for each in poolings:
        name, drawing = f"pooling-{each.model}", (pooling.figure, (each, shown), pooling.CAPTION)
        figures[name] = partial(_draw, run.directory, name, *drawing)

    remove_figures(run.directory)
    worthwhile = processes if len(evidence.finished) >= _FITS_FOR_HELPERS else 1
    results = share_out([*regions, *figures.values()], worthwhile)
    by_region, pictures = results[: len(regions)], results[len(regions) :]

    links = [
        f"{folder_name(region)}/{REPORT}" if crowded else f"#region-{index}"
        for index, region in enumerate(evidence.regions, 1)
    ]
    return write_page(
        run.directory / REPORT,
        "comparison.html",
        evidence=evidence,
        pictures=dict(zip(figures, pictures, strict=True)),
        sections=[] if crowded else by_region,
        links=dict(zip(evidence.regions, links, strict=True)),
        shown=shown,
        poolings=poolings,
        **_SHARED,
    )


def _overview(evidence: Evidence, regions: list[str]) -> dict[str, Callable[[], Picture | None]]:
    fits = [fit for fit in evidence.finished if fit.region in regions]
    model = evidence.leading_model
    alone = len(evidence.regions) == 1
    leading = fits if alone else [fit for fit in fits if fit.model == model]
    whose = "each model" if alone else model
    drawn = {leading_quantity([fit]) for fit in leading}
    first, *others = wording.in_order(sorted(drawn)) or ["confirmed"]
    panels = wording.quantity_label(first)
    if others:
        panels += (
            f" (or {wording.listed(map(wording.quantity, others))}, where those are not reported)"
        )
    planned: dict[str, tuple[Any, Any, str]] = {
        "regions": (
            overview.small_multiples,
            leading,
            f"{panels}, with the bands of {whose}. The last {overview.LEAD_IN} "
            f"training days are left of the line, and the held-out days right. {wording.CAVEAT}",
        ),
        "parameters": (
            overview.forest,
            fits,
            "Parameters across regions: posterior medians and 95% intervals, most on log scales. "
            "Each depends on its model, so models can disagree by more than their intervals. "
            "In the papers' models γ is how fast reported cases are closed. Where recoveries are "
            "recorded late it is too low, and R₀ too high: neither is then a clinical figure.",
        ),
        "reproduction": (
            overview.reproduction,
            fits,
            "The reproduction number R(t) over the training days, where rates drift. It is the "
            "number of infections that each infection causes, so above 1 the epidemic grows. Dates "
            "are those of the reports, which trail infection.",
        ),
        "widths": (
            overview.widths,
            leading,
            f"Width of the bounds on {wording.quantity(leading_quantity(leading))} against "
            f"{whose}'s credible band, by horizon. Above 1 the bounds are the wider.",
        ),
    }
    directory = evidence.run.directory
    caption = "The share of held-out reports inside each envelope. New counts are by week."
    if evidence.regional_boxes:
        caption += f" {wording.REGIONAL}"
    for fit in {fit.model: fit for fit in evidence.finished}.values():
        planned[f"flows-{fit.model}"] = (
            flow_diagram,
            equations_of(fit.record),
            wording.flows_caption(fit.model),
        )
    planned["coverage"] = held.coverage_figure, evidence, caption
    return {name: partial(_draw, directory, name, *plan) for name, plan in planned.items()}


def _draw(
    directory: Path,
    name: str,
    plot: Callable[[Any], Figure | None],
    subject: Any,
    caption: str,
) -> Picture | None:
    fig = plot(subject)
    return None if fig is None else picture(fig, directory, name, caption)


def _region_page(fits: list[StoredFit], directory: Path) -> None:
    """Writes the section as a page and lets it go, to keep memory flat."""
    section: Section = region_section(fits, directory)
    path = directory / folder_name(fits[0].region) / REPORT
    write_page(path, "region_page.html", section=section, overview=f"../{REPORT}", **_SHARED)
    # Figures are full of reference cycles, which Python would let pile up.
    gc.collect()


def _largest(evidence: Evidence) -> list[str]:
    sizes = {f.region: f.record["setup"]["settings"]["population"] for f in evidence.finished}
    return sorted(sizes, key=lambda region: -sizes[region])[:MAX_REGIONS]
