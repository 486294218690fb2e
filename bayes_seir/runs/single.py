"""The folder of `fit --out`: a run of one posterior, with no comparison."""

from collections.abc import Callable
from pathlib import Path

from bayes_seir.posterior.fit import Fit
from bayes_seir.runs.compare import FitPlan
from bayes_seir.runs.files import write_csv
from bayes_seir.runs.results import sampled
from bayes_seir.runs.store import Entry, Run, fit_folder, write_fit


def store_fit(fit: Fit, directory: Path, say: Callable[[str], None]) -> Run:
    """`directory` must have been claimed."""
    entry = Entry(fit.whole.region, fit.spec.name)
    results = sampled(fit)
    settings = {
        "command": "fit",
        "data": fit.whole.counts.source,
        "regions": [entry.region],
        "models": [entry.model],
        "preset": fit.whole.preset,
        "settings": fit.whole.settings.model_dump(mode="json"),
        "seed": fit.seed,
    }
    plan = FitPlan(settings, {entry.model: fit.spec}, {entry: fit.whole})
    run = plan.begin(directory, say)
    write_fit(fit_folder(directory, *entry), plan.keys[entry], *results)
    write_csv(directory / "parameters.csv", run.table("parameters"))
    write_csv(directory / "summary.csv", run.summary())
    return run
