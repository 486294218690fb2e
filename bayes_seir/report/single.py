"""The report of `fit --out`: one posterior and its checks, from the stored run alone."""

from pathlib import Path

from bayes_seir.errors import InputError
from bayes_seir.report import wording
from bayes_seir.report.comparison.checks import checks_figure
from bayes_seir.report.comparison.draws import read_draws
from bayes_seir.report.comparison.evidence import Evidence
from bayes_seir.report.comparison.region import modes_table, parameters_table
from bayes_seir.report.comparison.tables import diagnostics, priors
from bayes_seir.report.diagram import flow_diagram
from bayes_seir.report.page import picture, write_page
from bayes_seir.runs.store import REPORT, Run, equations_of

_CAPTION = (
    "Prior against posterior, rank, pair and energy plots, and predictive checks. Positive "
    "parameters are on log scales."
)


def write_fit_report(run: Run) -> Path:
    (fit,) = run.fits
    if fit.status == "failed":
        raise InputError(f"{fit.folder}: {fit.record['error']}")
    parameters = fit.table("parameters")
    figure = checks_figure(fit, read_draws(fit), parameters)
    flows = flow_diagram(equations_of(fit.record))
    return write_page(
        run.directory / REPORT,
        "fit.html",
        fit=fit,
        label=wording.region_label(fit.region, fit.record["simulated"]),
        checks=picture(figure, run.directory, "checks", _CAPTION, svg=False),
        parameters=parameters_table(parameters),
        diagnostics=diagnostics(Evidence(run)),
        modes=modes_table(fit.record["modes"]),
        flows=picture(flows, run.directory, "flows", wording.flows_caption(fit.model)),
        priors=priors(fit),
        wording=wording,
    )
