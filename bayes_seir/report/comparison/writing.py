"""The reports of `compare` and `fit --out`, made from a stored run alone."""

import gc
from collections.abc import Callable
from functools import partial
from pathlib import Path
from urllib.parse import quote

import pandas as pd
from matplotlib.figure import Figure

from bayes_seir.dynamics.equations import stem
from bayes_seir.errors import InputError
from bayes_seir.report import projection, wording
from bayes_seir.report.comparison import checks, findings, held, overview, pooling, tables
from bayes_seir.report.comparison.draws import Draws, read_draws
from bayes_seir.report.comparison.evidence import Evidence, leading_quantity, region_label
from bayes_seir.report.comparison.region import region_section
from bayes_seir.report.diagram import flow_diagram
from bayes_seir.report.page import Picture, picture, write_page
from bayes_seir.report.workers import share_out
from bayes_seir.runs.files import folder_name, remove_figures
from bayes_seir.runs.store import REPORT, Run, StoredFit, equations_of

MAX_REGIONS = 12
"""With more regions than this, each has a page of its own and the overview draws the largest."""

_FITS_FOR_HELPERS = 6
_STACKED = ("opening", "regions", "reproduction")
"""The figures whose panels a phone shows one below the other."""

Drawing = tuple[Callable[[], Figure | None], str]
"""What draws a figure, if there is anything to draw, and its caption."""


def write_report(run: Run, processes: int = 1) -> Path:
    """Write `report.html` and its `figures/` into the run's directory; returns the page's path."""
    if run.command == "fit":
        return _fit_report(run)
    evidence = Evidence(run)
    crowded = len(evidence.regions) > MAX_REGIONS
    shown = _largest(evidence) if crowded else list(evidence.regions)
    draw = _region_page if crowded else region_section
    regions = [partial(draw, fits, run.directory) for fits in evidence.regions.values()]
    drawings, poolings = _overview(evidence, shown), pooling.Pooling.all_of(evidence)
    for each in poolings:
        drawings[f"pooling-{each.model}"] = partial(pooling.figure, each, shown), pooling.CAPTION
    figures = [partial(_draw, run.directory, *named) for named in drawings.items()]

    remove_figures(run.directory)
    worthwhile = processes if len(evidence.finished) >= _FITS_FOR_HELPERS else 1
    results = share_out([*regions, *figures], worthwhile)
    by_region, pictures = results[: len(regions)], results[len(regions) :]

    links = {
        region: quote(f"{folder_name(region)}/{REPORT}") if crowded else f"#region-{index}"
        for index, region in enumerate(evidence.regions, 1)
    }
    return write_page(
        run.directory / REPORT,
        "comparison.html",
        evidence=evidence,
        pictures=dict(zip(drawings, pictures, strict=True)),
        sections=[] if crowded else by_region,
        links=links,
        shown=shown,
        poolings=poolings,
        tables=tables,
        findings=findings,
    )


def _fit_report(run: Run) -> Path:
    """One posterior and its checks."""
    (fit,) = run.fits
    if fit.status == "failed":
        raise InputError(f"{fit.folder}: {fit.record['error']}")
    draws = read_draws(fit)
    sheet = checks.checks_figure(fit, draws, fit.table("parameters"))
    caption = checks.CAPTION[0].upper() + checks.CAPTION[1:]
    return write_page(
        run.directory / REPORT,
        "fit.html",
        fit=fit,
        evidence=Evidence(run),
        leading=_against_the_reports(fit, draws, run.directory),
        checks=picture(sheet, run.directory, "checks", caption, svg=False),
        flows=_draw(run.directory, "flows", _flows(fit)),
        tables=tables,
    )


def _against_the_reports(fit: StoredFit, draws: Draws, directory: Path) -> Picture:
    """A fit that cannot be projected still has its stored predictions of the training reports."""
    caption = (
        "The reports against the fit. The predictive band should hold 95% of the reports, and the "
        "credible band their course, free of noise and of weekday effects. Right of the "
        "line the model is projected, with no change but those that it declares."
    )
    try:
        panels = projection.panels_of(fit.restore())
    except InputError as error:
        why = str(error).replace(str(fit.folder), "This run")
        panels, caption = [], f"The reports against the fit, with no projection. {why}"
        for name, rows in draws.reports.groupby("series", sort=False):
            seen = equations_of(fit.record).observables[stem(str(name))]
            panels.append(projection.stored_panel(str(name), seen, rows))
    last = pd.Timestamp(fit.record["setup"]["last_training_day"])
    fig = projection.projection_figure(
        panels, last, overview.region_name(fit, 36), fit.model, fit.status
    )
    return picture(fig, directory, "fit", caption, stacked=True)


def _overview(evidence: Evidence, regions: list[str]) -> dict[str, Drawing]:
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
    banded, bounds = overview.first_pair(fits, model, evidence.reference) if fits else ("", "")
    drawings: dict[str, Drawing] = {
        "opening": (
            partial(overview.opening, [fit for fit in fits if fit.model == banded], bounds),
            f"The reports, the 95% credible band of {banded}"
            + (f" and the {wording.ENVELOPES[bounds]}. " if bounds else ". ")
            + "The days right of the line were held out of the fit. Neither a credible band nor "
            f"bounds allow for reporting noise.{overview.of_samples(fits)}",
        ),
        "regions": (
            partial(overview.small_multiples, leading),
            f"{panels}, with the bands of {whose}. The last {overview.LEAD_IN} "
            f"training days are left of the line, and the held-out days right. {wording.CAVEAT}",
        ),
        "parameters": (
            partial(overview.forest, fits),
            "Parameters across regions: posterior medians and 95% intervals, most on log scales. "
            "Each depends on its model, so models can disagree by more than their intervals. "
            "In the papers' models γ is how fast reported cases are closed. Where recoveries are "
            "recorded late it is too low, and R₀ too high: neither is then a clinical figure.",
        ),
        "reproduction": (
            partial(overview.reproduction, fits),
            "The reproduction number R(t) over the training days. It is the number of infections "
            "that each infection causes, so above 1 the epidemic grows. In adaptive, dates are "
            "those of the reports, which trail infection, unless report_delay was set.",
        ),
        "widths": (
            partial(overview.widths, leading),
            f"Width of the bounds on {wording.quantity(leading_quantity(leading))} against "
            f"{whose}'s credible band, by horizon. Above 1 the bounds are the wider.",
        ),
    }
    caption = "The share of held-out reports inside each envelope. New counts are by week."
    if evidence.regional_boxes:
        caption += f" {wording.REGIONAL}"
    drawings["coverage"] = partial(held.coverage_figure, evidence), caption
    return drawings | {f"flows-{fit.model}": _flows(fit) for fit in evidence.finished}


def _flows(fit: StoredFit) -> Drawing:
    caption = f"The flows of {fit.model}. A rate is a day, for each person where its arrow starts."
    return partial(flow_diagram, equations_of(fit.record)), caption


def _draw(directory: Path, name: str, drawing: Drawing) -> Picture | None:
    plot, caption = drawing
    fig = plot()
    return None if fig is None else picture(fig, directory, name, caption, stacked=name in _STACKED)


def _region_page(fits: list[StoredFit], directory: Path) -> None:
    """Writes the section as a page and lets it go, to keep memory flat."""
    label, section = region_label(*fits), region_section(fits, directory)
    path = directory / folder_name(fits[0].region) / REPORT
    write_page(path, "region_page.html", label=label, section=section, overview=f"../{REPORT}")
    # Figures are full of reference cycles, which Python would let pile up.
    gc.collect()


def _largest(evidence: Evidence) -> list[str]:
    sizes = {f.region: f.record["setup"]["settings"]["population"] for f in evidence.finished}
    return sorted(sizes, key=lambda region: -sizes[region])[:MAX_REGIONS]
