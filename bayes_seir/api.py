"""The Python entry points that join several layers. `settings` are the keys of `--set`."""

from __future__ import annotations

import logging
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Literal, cast, overload

import pandas as pd

from bayes_seir.errors import InputError, UnusableRegion
from bayes_seir.series.counts import Counts
from bayes_seir.study.examples import example_source
from bayes_seir.study.pooling import check_company, pooled_specs
from bayes_seir.study.selection import example_name
from bayes_seir.study.setup import Setup, prepare, without_counts
from bayes_seir.study.specs import Model, ModelSpec, Sampler, load_spec

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from bayes_seir.classical.least_squares import Identification
    from bayes_seir.classical.point import PointFit
    from bayes_seir.posterior.fit import Fit
    from bayes_seir.posterior.pooling.fit import PooledFit
    from bayes_seir.report.prior_predictive import PriorPredictive

_LOG = logging.getLogger("bayes_seir")


def example(region: str = "France") -> Counts:
    """Shipped counts: the real March table for `France`, or a simulated June region.

    The simulated ones are `France (simulated)`, `Italy`, `Spain`, `Germany`, `Brazil`, `Russia`,
    `New York` and `China`. Their names all come back ending in `(simulated)`.
    """
    return example_source().get(example_name(region))


@overload
def fit(
    counts: Sequence[Counts], model: Model = ..., *, pool: Sequence[str], **options: Any
) -> PooledFit: ...
@overload
def fit(
    counts: Counts, model: Model = ..., *, method: Literal["nuts"] = ..., **options: Any
) -> Fit: ...
@overload
def fit(
    counts: Counts, model: Model = ..., *, method: Literal["nls", "map"], **options: Any
) -> PointFit: ...
def fit(
    counts: Counts | Sequence[Counts],
    model: Model = "seird",
    *,
    method: str = "nuts",
    pool: Sequence[str] = (),
    **options: Any,
) -> Fit | PointFit | PooledFit:
    """Fit a shipped model, a TOML file or a dict of its keys to all days but the last `holdout`.

    Args:
        method: `nuts` samples the posterior; `nls` and `map` give point estimates.
        pool: For a list of regions, the parameters that vary around a common centre. The option
            `region` may then give each region, by name, settings of its own.
        options: `preset`, `seed`, and any setting, such as `holdout`, `start`, `end` or `lockdown`.
            `priors` replaces some of the model's, each by a dict or by a number that fixes it.
            `nuts` takes the keys of `[sampler]`, such as `draws`, on their own or as the dict
            `sampler`. It raises `TimeoutError` after `timeout` seconds, compiling aside.
            Point estimates also take `weight` (MAP's λ), `mapping` and `phase`.

    Nothing is held out unless `holdout` says so or, for `nuts`, a preset does. `nuts` chooses its
    window as the command `compare` does. A posterior that fails its diagnostics is returned with
    a warning, and with `status == "unconverged"`.
    """
    preset, seed, timeout = (options.pop(key, None) for key in ("preset", "seed", "timeout"))
    if timeout is not None and not (isinstance(timeout, int | float) and timeout >= 0):
        raise InputError(f"timeout is a number of seconds, not {timeout!r}.")
    effort = {key: options.pop(key) for key in Sampler.model_fields if key in options}
    if method != "nuts" and (unused := [*effort.keys() - {"starts"}, *["timeout"] * bool(timeout)]):
        raise InputError(f"{min(unused)} is for the method 'nuts', not {method!r}.")
    spec = load_spec(model, options.pop("priors", None), options.pop("sampler", None))
    spec = load_spec(spec, sampler=effort)
    if pool or isinstance(counts, list | tuple):
        if method != "nuts":
            raise InputError(f"Only the method 'nuts' fits several regions, not {method!r}.")
        return _pooled(counts, spec, pool, preset, seed, timeout, options)
    counts = cast(Counts, counts)  # Anything else is refused below.
    if method in ("nls", "map"):
        from bayes_seir.classical.optimise import point_fit

        own = {key: options.pop(key) for key in ("weight", "mapping", "phase") if key in options}
        found = point_fit(_prepared(counts, preset, options, spec, whole=True), spec, method, **own)
        for line in found.warnings:
            warnings.warn(f"{found!r}: {line}", stacklevel=2)
        return found
    if method != "nuts":
        raise InputError(f"The method is 'nuts', 'nls' or 'map', not {method!r}.")

    setup = _prepared(counts, preset, options, spec)

    from bayes_seir.posterior.fit import fit_setup

    result = fit_setup(setup, spec, seed, timeout)
    _announce(result, [result], stacklevel=3)
    return result


def _pooled(
    regions: Any,
    spec: ModelSpec,
    pool: Sequence[str],
    preset: str | None,
    seed: int | None,
    timeout: float | None,
    options: dict[str, Any],
) -> PooledFit:
    listed = isinstance(regions, Sequence) and all(isinstance(each, Counts) for each in regions)
    if not (pool and listed):
        raise InputError(
            "Pooling takes a list of counts from bayes_seir.load, and the parameters that they "
            "share: fit([counts, ...], model, pool=[name, ...])."
        )
    (pooled,) = pooled_specs([spec], [pool] if isinstance(pool, str) else pool)
    own, setups, left_out = options.pop("region", {}), [], {}
    names = [counts.region for counts in regions]
    if unknown := [name for name in own if name not in names]:
        raise InputError(f"region: there is no {unknown[0]!r} among {', '.join(names)}.")
    for counts in regions:
        try:
            setups.append(_prepared(counts, preset, options | own.get(counts.region, {}), spec))
        except UnusableRegion as error:
            _LOG.warning("Left out: %s", error)
            left_out[counts.region] = str(error)
    check_company(setups)

    from bayes_seir.posterior.pooling.sampling import fit_pooled

    result = fit_pooled(setups, pooled, seed, timeout)
    for reason in result.left_out.values():
        _LOG.warning("Left out: %s", reason)
    _announce(result, result.in_turn(), stacklevel=4)
    return replace(result, left_out=left_out | result.left_out)


def _announce(result: Fit | PooledFit, fits: Iterable[Fit], stacklevel: int) -> None:
    for each in fits:
        for note in each.notes:
            _LOG.warning("%s: %s", each.setup.region, note)
    if failures := result.diagnostics.failures:
        warnings.warn(f"{result!r}: {'; '.join(failures)}.", stacklevel=stacklevel)
    for line in result.warnings:
        warnings.warn(f"{result!r}: {line}", stacklevel=stacklevel)


def prior_predictive(
    counts: Counts,
    model: Model = "seird",
    *,
    priors: Mapping[str, Any] | None = None,
    preset: str | None = None,
    seed: int | None = None,
    **settings: Any,
) -> PriorPredictive:
    """What the priors expect of the reports that `fit` would use, with a `.plot()`."""
    from bayes_seir.report.prior_predictive import PriorPredictive

    spec = load_spec(model, priors)
    return PriorPredictive.of(_prepared(counts, preset, settings, spec), spec, seed)


def identify(
    counts: Counts, model: str | None = None, *, preset: str | None = None, **settings: Any
) -> Identification:
    """The papers' least-squares rates of `sir`, `seir` or `seird`, on the whole window."""
    from bayes_seir.classical import least_squares

    return least_squares.identify(_prepared(counts, preset, settings, whole=True), model)


def guaranteed_bounds(
    counts: Counts | None,
    model: Model | None = None,
    *,
    days: int = 120,
    method: Literal["published", "tight"] = "tight",
    origin: Literal["start", "end"] = "start",
    intervals: Mapping[str, tuple[float, float]] | None = None,
    constant: bool = False,
    preset: str | None = None,
    **settings: Any,
) -> pd.DataFrame:
    """Bounds on every trajectory within ±δ of a point estimate, as `bayes-seir bounds` gives them.

    `intervals` replace ±δ for the parameters or compartments that they name. A model file whose
    parameters all have a fixed prior or an interval needs no `counts`, but a `population`. The
    result has the reported quantities too, and in `.attrs` its `certificate` and bounds on the
    `peak` and the `final_size`. Parameters may move in time unless they are said to be `constant`.
    Bounds promise nothing about reporting noise or a wrong model.
    """
    from bayes_seir.bounds.analysis import outcomes
    from bayes_seir.bounds.box import delta_box
    from bayes_seir.bounds.boxes import estimates
    from bayes_seir.bounds.tabulate import bounds_table

    spec = None if model is None else estimates.boundable(model, intervals or {})
    if counts is None and spec and not spec.equations.restarts and origin == "start":
        setup = without_counts(spec, settings)
    else:
        fits = spec and spec.equations.observables
        setup = _prepared(counts, preset, settings, spec if fits else None, whole=True)
    estimate = estimates.central_estimate(setup, model, intervals)
    box = delta_box(setup, estimate, origin, intervals=intervals, constant=constant)
    table, enclosure = bounds_table(setup, estimate, box, days, method, reported=True)
    table.attrs = {"certificate": enclosure.certificate, "simulated": setup.counts.simulated}
    table.attrs |= outcomes(enclosure)
    return table


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """One fit's bands against the guaranteed bounds, over its held-out days.

    Attributes:
        envelopes, widths, new_counts: As the files of those names in a run directory.
        details: The certificates, and how the posterior relates to the papers' ±δ box.
    """

    fit: Fit
    envelopes: pd.DataFrame
    widths: pd.DataFrame
    details: dict[str, Any]
    _scores: pd.DataFrame = field(repr=False)
    new_counts: pd.DataFrame = field(repr=False)

    def __repr__(self) -> str:
        return f"<Comparison for {self.fit!r}>"

    def summary(self) -> pd.DataFrame:
        """Coverage, width and scores for each envelope and quantity, as in `comparison.csv`."""
        return self._scores.copy()

    def plot(self, quantity: str | None = None, ax: Axes | None = None) -> Figure | Axes:
        """A figure of every quantity; or the axes, new or `ax`, with the one that is named."""
        from bayes_seir.report.envelopes import envelope_figure, plot_envelopes

        lockdowns = self.fit.whole.lockdowns()
        if quantity is None and ax is None:
            return envelope_figure(self.envelopes, lockdowns=lockdowns)
        return plot_envelopes(
            self.envelopes, quantity or self.envelopes["quantity"].iloc[0], ax, lockdowns=lockdowns
        )


def compare(fit: Fit) -> Comparison:
    """Set a posterior's bands against the guaranteed bounds, on the days that it held out."""
    from bayes_seir.evaluation.comparison.held_out import compare_fit
    from bayes_seir.posterior.fit import Fit
    from bayes_seir.runs.store import labelled

    if not isinstance(fit, Fit):
        raise InputError("compare takes a posterior, as fit(..., method='nuts') gives.")
    tables = compare_fit(fit)
    envelopes, widths, scores, new = (
        labelled(table, fit.setup.region, fit.spec.name, fit.status, fit.setup.counts.simulated)
        for table in (tables.envelopes, tables.widths, tables.scores, tables.new_counts)
    )
    return Comparison(fit, envelopes, widths, tables.details, scores, new)


def _prepared(
    counts: Counts | None,
    preset: str | None,
    settings: Mapping[str, Any],
    spec: ModelSpec | None = None,
    whole: bool = False,
) -> Setup:
    """Nothing is held out unless `settings` ask for it or, without `whole`, a preset does."""
    if not isinstance(counts, Counts):
        raise InputError(f"Expected counts from bayes_seir.load, not {type(counts).__name__}.")
    if whole or not preset:
        settings = {"holdout": 0, **settings}
    setup = prepare(counts, preset, settings, spec=spec, whole=whole)
    for note in (*setup.counts.notes, *setup.notes):
        _LOG.warning("%s: %s", counts.region, note)
    return setup
