"""ArviZ's own rank, pair and energy plots of a stored fit."""

import warnings
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import Any

import xarray as xr
from matplotlib import pyplot, rcsetup

from bayes_seir.disk import replacing
from bayes_seir.posterior.diagnostics import convergence, scalars
from bayes_seir.report import style, wording
from bayes_seir.report.comparison.draws import worth_pairing, worth_plotting
from bayes_seir.report.comparison.overview import region_name
from bayes_seir.runs.store import StoredFit

_COLOURS: Any = {"axes.prop_cycle": rcsetup.cycler(color=style.PALETTE)}


def save_arviz_plots(fit: StoredFit) -> list[Path]:
    """Save rank.png, pair.png and energy.png in the fit's folder: the main and worst parameters."""
    arviz_plots = _arviz_plots()
    with fit.trace() as trace:
        posterior = trace["posterior"].to_dataset().load()
        stats = trace["sample_stats"].to_dataset().load()
    draws, measures = scalars(posterior), convergence(posterior)
    main, paired = worth_plotting(measures), worth_pairing(fit, measures)

    def tree(names: list[str]) -> xr.DataTree:
        shown = xr.Dataset({name: (("chain", "draw"), draws[name]) for name in names}, stats.coords)
        return xr.DataTree.from_dict({"posterior": shown, "sample_stats": stats})

    title = f"{region_name(fit, 48)}, {wording.fit_label(style.plain(fit.model), fit.status)}"
    plots: dict[str, tuple[Any, tuple[float, float], dict[str, Any]]] = {
        "rank": (arviz_plots.plot_rank, (12, 6), {"col_wrap": 3}),
        "pair": (arviz_plots.plot_pair, (12, 12), {"visuals": {"divergence": True}}),
        "energy": (arviz_plots.plot_energy, (10, 4), {}),
    }
    paths = []
    for name, (plot, size, options) in plots.items():
        paths.append(fit.folder / f"{name}.png")
        with (
            style.any_script(),
            warnings.catch_warnings(),
            pyplot.rc_context(_COLOURS),
            replacing(paths[-1]) as partial,
        ):
            # xarray's notices to ArviZ are not the user's to mend.
            warnings.simplefilter("ignore", FutureWarning)
            layout = {"figsize": size, "layout": "constrained"}
            chosen = tree(paired if name == "pair" else main)
            collection = plot(chosen, backend="matplotlib", figure_kwargs=layout, **options)
            fig = collection.viz["figure"].item()
            fig.suptitle(title)
            fig.savefig(partial, format="png", dpi=100)
            pyplot.close(fig)
    return paths


def _arviz_plots() -> Any:
    # arviz-plots 0.8 fails at import without this module, which Matplotlib 3.11 stopped loading.
    with warnings.catch_warnings(action="ignore"), suppress(ImportError):
        import_module("matplotlib.style.core")
    return import_module("arviz_plots")
