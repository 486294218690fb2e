"""`bayes-seir diagnose`: a stored run's diagnostics, computed again from its draws."""

from __future__ import annotations

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from bayes_seir.cli import options as opt
from bayes_seir.errors import InputError, did_you_mean

if TYPE_CHECKING:
    import pandas as pd

    from bayes_seir.runs.store import StoredFit

_OF_A_PARAMETER = {
    **dict.fromkeys(("median", "lower", "upper"), ".4g"),
    "contraction": "z.2f",
    "r_hat": ".3f",
    "ess_bulk": ".0f",
    "ess_tail": ".0f",
}
_OF_A_FIT = {"r_hat_max": ".3f", "ess_bulk_min": ".0f", "ess_tail_min": ".0f", "divergences": ".0f"}


def diagnose(
    run: Annotated[Path, typer.Argument(metavar="RUN", help="The --out folder of a run.")],
    region: Annotated[
        list[str] | None, typer.Option("--region", help="Only this region. Repeatable.")
    ] = None,
    model: Annotated[
        list[str] | None, typer.Option("--model", help="Only this model. Repeatable.")
    ] = None,
    plots: Annotated[
        bool, typer.Option("--plots", help="Save ArviZ's rank, pair and energy plots of each fit.")
    ] = False,
    as_json: opt.Json = False,
) -> None:
    """Print a stored run's diagnostics for each parameter, with no refit."""
    from bayes_seir.runs.store import Run, json_text, open_run

    stored = open_run(run)
    if stored.command == "scenario":
        raise InputError(
            f"{run} holds scenarios, and keeps no draws. scenarios.csv has its status."
        )
    if plots and not isinstance(stored, Run):
        raise InputError(f"{run} is a run of forecasts, and keeps no draws for --plots.")
    rows = _chosen(_chosen(stored.summary(), "region", region), "model", model)
    if isinstance(stored, Run):
        results = _examined([stored.fits[row] for row in rows.index], plots, as_json)
    else:
        results = _recorded(rows, as_json)
    if as_json:
        print(json_text({"fits": results}), end="")
    if any(result["status"] == "failed" for result in results):
        raise typer.Exit(1)


def _chosen(summary: pd.DataFrame, key: str, names: list[str] | None) -> pd.DataFrame:
    from bayes_seir.study.presets import SIMULATED

    known = {name.casefold(): name for name in summary[key]}
    # As in compare, a country's name also finds its simulated twin.
    twins = {name.removesuffix(SIMULATED): name for name in known} | {name: name for name in known}
    wanted = {twins.get(name.casefold(), name.casefold()): name for name in names or ()}
    if not wanted or "all" in wanted.keys() - known:
        return summary
    for folded, name in wanted.items():
        if folded not in known:
            hint = did_you_mean(name, list(known.values())) or " summary.csv lists what it has."
            raise InputError(f"This run has no {key} {name!r}.{hint}")
    return summary[summary[key].map(str.casefold).isin(wanted)]


def _recorded(summary: pd.DataFrame, as_json: bool) -> list[dict[Any, Any]]:
    """Forecasts keep no draws, so these are the diagnostics from when each was made."""
    table = summary.assign(reference_date=summary["reference_date"].dt.strftime("%Y-%m-%d"))
    if not as_json:
        shown = table[["region", "model", "reference_date", "status", *_OF_A_FIT, "reason"]]
        print(shown.to_string(index=False, na_rep="–", formatters=_formatters(_OF_A_FIT)))
    opt.note(["Forecasts keep no draws, so these diagnostics are those of summary.csv."])
    return table.astype(object).where(table.notna(), None).to_dict("records")


def _examined(fits: list[StoredFit], plots: bool, as_json: bool) -> list[dict[str, Any]]:
    results = []
    for fit in fits:
        results.append(result := _examine(fit))
        if plots and result["status"] != "failed":
            from bayes_seir.report.comparison.arviz_figures import save_arviz_plots

            result["plots"] = save_arviz_plots(fit)
        if not as_json:
            print(_in_words(result), end="\n\n")
    return results


def _examine(fit: StoredFit) -> dict[str, Any]:
    from bayes_seir.posterior import diagnostics
    from bayes_seir.report.comparison.draws import opened

    named = {"region": fit.region, "model": fit.model, "simulated": fit.record["simulated"]}
    if fit.status == "failed":
        return named | {"status": "failed", "error": fit.record["error"]}
    try:
        with opened(fit) as trace:
            posterior = trace["posterior"].to_dataset().load()
            measures = diagnostics.convergence(posterior)
            found = diagnostics.diagnose(measures, trace["sample_stats"].to_dataset())
            table = diagnostics.against_prior(posterior, trace["prior"].to_dataset()).join(measures)
            coverage = diagnostics.predictive_coverage(trace)
    except InputError as error:
        return named | {"status": "failed", "error": str(error)}
    return named | {
        "status": found.status,
        "diagnostics": asdict(found),
        "failures": found.failures,
        "warnings": fit.record["warnings"],
        "predictive_coverage": coverage,
        "modes": fit.record["modes"],
        "parameters": table.to_dict("index"),
    }


def _in_words(result: dict[str, Any]) -> str:
    import pandas as pd

    from bayes_seir.report.wording import region_label

    region = region_label(result["region"], result["simulated"])
    heading = f"{region}, {result['model']}: {result['status']}"
    if result["status"] == "failed":
        return f"{heading}\n{result['error']}"
    table = pd.DataFrame.from_dict(result["parameters"], orient="index")[list(_OF_A_PARAMETER)]
    held = ", ".join(
        f"{series} {shares['prior']:.0%} and {shares['posterior']:.0%}"
        for series, shares in result["predictive_coverage"].items()
    )
    lines = [
        heading,
        *(f"Fails: {failure}" for failure in result["failures"]),
        *(f"Warning: {warning}" for warning in result["warnings"]),
        "R-hat {r_hat_max:.3f}, bulk ESS {ess_bulk_min:.0f}, tail ESS {ess_tail_min:.0f}, "
        "{divergences} divergences in {draws} draws, BFMI {bfmi_min:.2f}, "
        "tree depth {tree_depth_max}".format(**result["diagnostics"]),
        f"Reports inside the 95% prior and posterior predictive bands: {held}",
    ]
    if others := result["modes"][1:]:
        share = sum(mode["share"] or 0 for mode in others)
        lines.append(f"Other modes: {len(others)}, with {share:.1%} of the posterior")
    saved = [f"Saved {path}" for path in result.get("plots", ())]
    return "\n".join([*lines, table.to_string(formatters=_formatters(_OF_A_PARAMETER)), *saved])


def _formatters(formats: dict[str, str]) -> dict[Any, Any]:
    return {name: f"{{:{spec}}}".format for name, spec in formats.items()}
