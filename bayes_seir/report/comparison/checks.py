"""One fit's checks on one sheet: prior against posterior, ranks, pairs, energy and predictives.

Ranks and densities are ArviZ's. Its own plots take ten times as long: `diagnose --plots` has them.
"""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
import pandas as pd
from arviz_stats.base import array_stats
from matplotlib.dates import date2num, num2date
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from matplotlib.ticker import MaxNLocator

from bayes_seir.arrays import Floats
from bayes_seir.dynamics.equations import stem
from bayes_seir.report import style, wording
from bayes_seir.report.comparison.draws import Draws, worth_pairing, worth_plotting
from bayes_seir.report.comparison.sheet import Range, Sheet
from bayes_seir.report.ticks import log_ticks
from bayes_seir.runs.store import StoredFit, equations_of

CAPTION = (
    "prior against posterior, rank, pair and energy plots, and predictive checks. Positive "
    "parameters are on log scales. The pairs leave out derived quantities."
)

_LEFT, _STEP, _PANEL = 0.2, 1.63, 1.42
_RANK_BINS = 20
_PAIR_DRAWS = 400


@dataclass(frozen=True, eq=False)
class _Scalar:
    """A parameter's draws on the scale that they are plotted on: log₁₀ if they are positive."""

    name: str
    posterior: Floats
    prior: Floats | None
    log: bool

    @classmethod
    def of(cls, name: str, draws: Draws) -> "_Scalar":
        posterior, prior = draws.posterior[name], draws.prior.get(name)
        log = bool(posterior.min() > 0 and (prior is None or prior.min() > 0))
        scale = np.log10 if log else np.asarray
        return cls(name, scale(posterior), None if prior is None else scale(prior).ravel(), log)

    def ticks(self, span: Range) -> list[tuple[float, str]]:
        if not self.log:
            return _round_ticks(span)
        values = log_ticks(10 ** span[0], 10 ** span[1], 3)
        return [(np.log10(value), style.short_number(value)) for value in values]


def checks_figure(fit: StoredFit, draws: Draws, parameters: pd.DataFrame) -> Figure:
    """`parameters` is the fit's table of that name."""
    measures = parameters.set_index("parameter")
    shown = [_Scalar.of(name, draws) for name in worth_plotting(measures)]
    paired = [_Scalar.of(name, draws) for name in worth_pairing(fit, measures)[:5]]
    series = draws.reports.groupby("series", sort=False)
    step = max(4.35 / max(len(series), 3), 0.85)
    sheet = Sheet(style.WIDTH, 3.75 + step * max(len(series), 3))
    region = wording.region_label(fit.region[:60], fit.record["simulated"])
    name = f"{region}, {wording.fit_label(fit.model[:40], fit.status)}"
    if fit.status != "ok":
        sheet.add(Rectangle((0, sheet.height - 0.32), style.WIDTH, 0.32, color="#fbe0cb", zorder=0))
    sheet.text(_LEFT, 0.22, name, size=11)

    _heading(sheet, _LEFT, 0.52, "Prior (grey) and posterior (blue)")
    _heading(sheet, _LEFT, 1.92, "Their ranks in each chain: level if the chains agree")
    for column, scalar in enumerate(shown):
        left = _LEFT + column * _STEP
        _densities(sheet, (left, 0.8, _PANEL, 0.65), scalar)
        _ranks(sheet, (left, 2.2, _PANEL, 0.9), scalar, measures["r_hat"][scalar.name])
    _heading(sheet, _LEFT, 3.45, "Pairs; divergences in red" if paired[1:] else "No pairs to show")
    _pairs(sheet, paired, draws.diverging.ravel())
    _heading(sheet, 3.3, 3.45, "Energy")
    _energy(sheet, (3.3, 3.75, 2.2, 0.9), draws.energy)
    _heading(sheet, 5.95, 3.45, "95% predictive: prior (grey), posterior (blue)")
    for row, (key, reports) in enumerate(series):
        label = wording.series_label(str(key), equations_of(fit.record).observables[stem(str(key))])
        _predictive(sheet, (6.35, 3.75 + step * row, 3.2, step - 0.45), label, reports)
    return sheet.finished()


def _heading(sheet: Sheet, x: float, y: float, text: str) -> None:
    sheet.text(x, y, text, size=9, bold=True)


def _densities(sheet: Sheet, box: tuple[float, ...], scalar: _Scalar) -> None:
    samples = [x.ravel() for x in (scalar.prior, scalar.posterior) if x is not None]
    ends = np.array([np.quantile(x, [0.004, 0.996]) for x in samples])
    span = ends.min(), ends.max()
    panel = sheet.panel(box, span, (0, 1))
    looks = [(style.GREY, 0.3), (style.BLUE, 0.8)][-len(samples) :]
    for sample, look in zip(samples, looks, strict=True):
        x, density = _density(sample)
        panel.fill(x, 0, density / density.max(), *look)
    panel.label(scalar.name)
    panel.x_ticks(scalar.ticks(span))


def _ranks(sheet: Sheet, box: tuple[float, ...], scalar: _Scalar, r_hat: float) -> None:
    chains = len(scalar.posterior)
    ranks = array_stats.compute_ranks(scalar.posterior.ravel()).reshape(chains, -1)
    edges = np.linspace(0.5, ranks.size + 0.5, _RANK_BINS + 1)
    counts = np.array([np.histogram(chain, edges)[0] for chain in ranks])
    level = counts.mean()
    height = 1.1 * max(counts.max(), 1.4 * level)
    panel = sheet.panel(box, (edges[0], edges[-1]), (0, chains * height))
    for chain, bars in enumerate(counts):
        colour = style.PALETTE[chain % len(style.PALETTE)]
        base = chain * height
        panel.fill(edges.repeat(2)[1:-1], base, base + bars.repeat(2), colour, 0.7)
    levels = (np.arange(chains) * height + level).repeat(3)
    panel.line(np.tile([edges[0], edges[-1], np.nan], chains), levels, style.INK, linewidth=0.5)
    panel.label(f"R-hat {r_hat:.3f}")


def _pairs(sheet: Sheet, shown: list[_Scalar], diverging: np.ndarray) -> None:
    step = 4.2 / max(len(shown) - 1, 4)
    kept = slice(None, None, max(diverging.size // _PAIR_DRAWS, 1))
    for (column, across), (row, up) in combinations(enumerate(shown), 2):
        x, y = across.posterior.ravel(), up.posterior.ravel()
        left, top = 0.42 + 1.15 * step * column, 3.6 + step * (row - 1)
        box = (left, top, 1.15 * step - 0.15, step - 0.12)
        panel = sheet.panel(box, (x.min(), x.max()), (y.min(), y.max()))
        sheet.rule([panel.corner, np.add(panel.corner, (0, box[3]))])
        panel.dots(x[kept], y[kept], style.BLUE, 1.8, alpha=0.45)
        if diverging.any():
            panel.dots(x[diverging], y[diverging], style.VERMILION, 3)
        if column == 0:
            middle = top + box[3] / 2
            sheet.text(left - 0.08, middle, up.name, _fitting(up.name), align=0.5, upright=True)
        if row == len(shown) - 1:
            below = left + box[2] / 2, top + box[3] + 0.17
            sheet.text(*below, across.name, _fitting(across.name), align=0.5)


def _fitting(name: str) -> float:
    """The font size at which `name` fits along a panel of the pairs."""
    return min(8, 125 / len(name))


def _energy(sheet: Sheet, box: tuple[float, ...], energy: Floats) -> None:
    centred = energy - energy.mean(axis=1, keepdims=True)
    curves = [_density(x.ravel()) for x in (centred, np.diff(energy))]
    span = min(x[0] for x, _ in curves), max(x[-1] for x, _ in curves)
    panel = sheet.panel(box, span, (0, max(density.max() for _, density in curves)))
    panel.fill(curves[0][0], 0, curves[0][1], style.SKY, 0.6)
    panel.line(*curves[1], style.INK)
    panel.label("marginal (blue) should match transitions")
    panel.x_ticks(_round_ticks(span))


def _predictive(sheet: Sheet, box: tuple[float, ...], name: str, reports: pd.DataFrame) -> None:
    unit = 10 ** np.floor(np.log10(style.unit_of(reports["count"])))

    def daily(column: str) -> Floats:
        return np.log10(1 + reports[column].to_numpy() / reports["days"].to_numpy() / unit)

    x, counts = date2num(reports["date"].to_numpy()), daily("count")
    top = min(max(daily("prior_upper").max(), counts.max(), 1), counts.max() + 2) + 0.1
    panel = sheet.panel(box, (x[0] - 1, x[-1] + 1), (0, top))
    panel.fill(x, daily("prior_lower"), daily("prior_upper"), style.FAINT)
    panel.fill(x, daily("posterior_lower"), daily("posterior_upper"), style.SKY, 0.8)
    panel.dots(x, counts, "black", 2.4)
    panel.label(f"{name}, log scale")
    decades = 10.0 ** np.arange(1, int(top) + 1)[:: 1 + int(top) // 4]
    panel.y_ticks((np.log10(1 + x), style.short_number(x * unit)) for x in (0, *decades))
    marked = np.linspace(x[0], x[-1], 3 if x[-1] - x[0] >= 6 else 1).round()
    panel.x_ticks((day, f"{num2date(day):%d %b %Y}") for day in marked)


def _density(sample: Floats) -> tuple[Floats, Floats]:
    sample = sample[np.isfinite(sample)]
    if np.ptp(np.quantile(sample, [0.25, 0.75])) == 0:  # Stuck chains have no bandwidth.
        counts, edges = np.histogram(sample, 30, density=True)
        return edges.repeat(2)[1:-1], counts.repeat(2)
    x, density, _ = array_stats.kde(sample, bw="silverman", grid_len=128)
    return x, density


def _round_ticks(span: Range) -> list[tuple[float, str]]:
    values = MaxNLocator(3, steps=[1, 2, 5, 10]).tick_values(*span)
    return [(x, style.short_number(x)) for x in values if span[0] <= x <= span[1]]
