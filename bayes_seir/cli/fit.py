"""`bayes-seir fit`: one model on one region, by NLS, MAP or NUTS."""

from __future__ import annotations

import json
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from bayes_seir.cli import options
from bayes_seir.errors import InputError
from bayes_seir.progress import working
from bayes_seir.runs.files import claimed

if TYPE_CHECKING:
    from bayes_seir.classical.point import PointFit
    from bayes_seir.study.setup import Setup
    from bayes_seir.study.specs import ModelSpec

_MEASURES: dict[Any, Any] = {
    "contraction": "{:z.2f}".format,
    "r_hat": "{:.3f}".format,
    **dict.fromkeys(("ess_bulk", "ess_tail"), "{:.0f}".format),
}


class Method(StrEnum):
    nls = "nls"
    map = "map"
    nuts = "nuts"


class Mapping(StrEnum):
    default = "default"
    published = "published"


def fit(
    source: options.OneRegion,
    model: options.Model = None,
    method: Annotated[
        Method, typer.Option(help="Least squares, maximum a posteriori, or the whole posterior.")
    ] = Method.nuts,
    weight: Annotated[
        float | None,
        typer.Option(
            "--lambda", min=0, help="MAP's weight on the priors. Default: 2 × residual variance."
        ),
    ] = None,
    mapping: Annotated[
        Mapping, typer.Option(help="For nls and map: how compartments become reports.")
    ] = Mapping.default,
    phase: Annotated[
        bool, typer.Option("--phase", help="For nls and map: estimate a phase in periodic's β(t).")
    ] = False,
    effort: Annotated[
        int, typer.Option(min=1, max=100, help="For nls and map: multiplies the number of starts.")
    ] = 1,
    seed: options.Seed = None,
    timeout: options.Timeout = None,
    prior_predictive: Annotated[
        Path | None,
        typer.Option(
            metavar="FIGURE", help="Fit nothing, and draw the reports that the priors expect."
        ),
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="For nuts: store the posterior, for diagnose and report."),
    ] = None,
    as_json: options.Json = False,
) -> None:
    """Fit one model (default: the preset's) to one region, and print its parameters."""
    from bayes_seir.study.specs import load_spec

    if weight is not None and method is not Method.map:
        raise InputError("--lambda is only for --method map.")
    if method is Method.nuts and (phase or effort != 1 or mapping is Mapping.published):
        raise InputError(
            "--phase, --effort and --mapping are for --method nls or map. For nuts, a model file "
            "sets the phase's prior and the sampler's effort."
        )
    if out is not None and method is not Method.nuts:
        raise InputError(
            "--out stores a posterior, from --method nuts. Keep estimates with --json."
        )
    if timeout is not None and method is not Method.nuts:
        raise InputError("--timeout limits sampling, and so is for --method nuts.")
    if prior_predictive and (out or timeout is not None or method is not Method.nuts):
        raise InputError(
            "--prior-predictive fits nothing, so it takes no --method, --out or --timeout."
        )
    if prior_predictive and prior_predictive.suffix.lower() not in options.PICTURES:
        raise InputError(
            f"--prior-predictive takes a file that ends in {', '.join(options.PICTURES)}."
        )
    spec = None if model is None else load_spec(model)
    setup = source.setup(spec)
    spec = spec or load_spec(setup.settings.equations)
    if prior_predictive:
        _check_priors(setup, spec, seed, prior_predictive, as_json)
        return
    if method is Method.nuts:
        with claimed(out, "fit"):
            _sample(setup, spec, seed, timeout, out, as_json)
        return

    from bayes_seir.classical.optimise import point_fit

    chosen: dict[str, Any] = {"weight": weight, "mapping": mapping.value, "phase": phase}
    with working(f"Fitting {spec.name} to {setup.region}"):
        found = point_fit(setup, spec, method.value, effort=effort, **chosen)
    print(json.dumps(found.to_dict()) if as_json else _text(found))
    options.note(found.notes)
    options.warn(found.warnings)
    if found.undetermined:
        options.note([f"The data do not determine {', '.join(found.undetermined)}."])


def _check_priors(
    setup: Setup, spec: ModelSpec, seed: int | None, figure: Path, as_json: bool
) -> None:
    with working(f"Drawing from the priors of {spec.name}"):
        from bayes_seir.report.prior_predictive import PriorPredictive
        from bayes_seir.runs.store import json_text
        from bayes_seir.study.criticism import forewarnings

        check = PriorPredictive.of(setup, spec, seed)
        options.save(check.plot(), figure)
    tables = {"parameters": check.parameters(), "series": check.summary()}
    if as_json:
        print(json_text({name: table.to_dict("index") for name, table in tables.items()}), end="")
    else:
        print(*(t.to_string(float_format="{:.4g}".format) for t in tables.values()), sep="\n\n")
    options.warn(forewarnings(setup, spec))
    options.note([f"The figure is {figure}"])


def _sample(
    setup: Setup,
    spec: ModelSpec,
    seed: int | None,
    timeout: float | None,
    out: Path | None,
    as_json: bool,
) -> None:
    with working(f"Fitting {spec.name} to {setup.region}"):
        from bayes_seir.evaluation.forecasting.rates import rates
        from bayes_seir.posterior.fit import fit_setup

        try:
            sampled = fit_setup(setup, spec, seed, timeout)
        except TimeoutError:
            typer.echo(
                f"error: no posterior in {timeout:g} s. Allow longer with --timeout.", err=True
            )
            raise typer.Exit(1) from None
        # Where rates are fixed, the summary's r0 says more than the last day's R.
        summary, latest = sampled.summary(), rates(sampled).latest if spec.drifts else ""
    options.note(sampled.notes)
    if sampled.hindsight:
        from bayes_seir.report.wording import hindsight

        options.note([hindsight(sampled.hindsight)])
    if as_json:
        print(json.dumps(sampled.to_dict() | ({"reproduction": latest} if latest else {})))
    else:
        print(f"{spec.name} on {setup.region}, by NUTS with seed {sampled.seed}: {sampled.status}")
        table = summary.to_string(float_format="{:.4g}".format, na_rep="–", formatters=_MEASURES)
        print(*filter(None, [latest, table]), sep="\n")
    options.note(f"Unconverged: {failure}" for failure in sampled.diagnostics.failures)
    options.warn(sampled.warnings)
    if out is not None:
        from bayes_seir.runs.single import store_fit

        with working("Storing the posterior"):
            store_fit(sampled, out, lambda line: options.note([line]))
        options.note([f"Stored in {out}, which diagnose and report read."])


def _text(found: PointFit) -> str:
    dates, numbers = found.setup.training.dates, found.statistics
    weight = f" with λ = {found.weight:.4g}" if found.method == "map" else ""
    lines = [
        f"{found.model} on {found.setup.region}, {dates[0].date()} to {dates[-1].date()}, "
        f"by {found.method.upper()}{weight}",
        found.summary().to_string(float_format="{:.4g}".format, na_rep="–"),
        "J = {J:.5g}, χ² = {chi2:.5g}, AIC = {aic:.1f}, BIC = {bic:.1f} "
        "({observations} values, {unknowns} unknowns)".format(**numbers),
    ]
    if "log_likelihood" in numbers:
        lines.append(f"Log likelihood = {numbers['log_likelihood']:.2f}")
    return "\n".join(lines)
