"""One model's posterior for several regions together, and each region's view of it."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from bayes_seir.posterior.data import Observations
from bayes_seir.posterior.diagnostics import against_prior, scalars
from bayes_seir.posterior.fit import Fit, Sampled
from bayes_seir.posterior.pooling.hierarchy import REGION, Hierarchy
from bayes_seir.posterior.predict import Predictor
from bayes_seir.posterior.sampling import GRAPH_LOCK, Sample
from bayes_seir.posterior.trace import PRIOR_DRAWS, as_dataset, flat_draws
from bayes_seir.study.pooling import SHARED, PooledSpec, days_ahead
from bayes_seir.study.priors import unconstrained

_ENDS = (0.025, 0.5, 0.975)
_WORST = ("r_hat_max", "ess_bulk_min", "ess_tail_min")
_BY_REPORT = ("posterior_predictive", "log_likelihood", "observed_data")


@dataclass(frozen=True, eq=False, repr=False)
class PooledFit(Sampled, Mapping[str, Fit]):
    """A hierarchical posterior. Read `status` before anything else.

    `fit[region]` is that region's `Fit`. `left_out` has the reason of each region that has none.
    The `posterior` has `NAME_centre` and `NAME_spread`, and every parameter along `region`.
    """

    spec: PooledSpec
    seed: int
    left_out: dict[str, str]
    _regions: list[Observations]
    _sample: Sample

    def __repr__(self) -> str:
        return f"<Fit of {self.spec.name} to {len(self)} regions: {self.status}>"

    def __getitem__(self, region: str) -> Fit:
        if region in self.left_out:
            raise KeyError(self.left_out[region])
        return self.fits[region]

    def __iter__(self) -> Iterator[str]:
        return (seen.setup.region for seen in self._regions)

    def __len__(self) -> int:
        return len(self._regions)

    def in_turn(self) -> Iterator[Fit]:
        """Each region's fit, made anew, so that what it caches is freed with it."""
        return map(self._view, self._regions)

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        """Those of every region, under its name unless all have them."""
        own = {fit.setup.region: fit.warnings for fit in self.in_turn()}
        lines = (
            line if all(line in others for others in own.values()) else f"{region}: {line}"
            for region in own
            for line in own[region]
        )
        return tuple(dict.fromkeys(lines))

    @cached_property
    def fits(self) -> dict[str, Fit]:
        return {fit.setup.region: fit for fit in self.in_turn()}

    @cached_property
    def model(self) -> pm.Model:
        """The hierarchical PyMC model with all the data, free to extend and sample again."""
        with GRAPH_LOCK:
            return self._family.joint_model(self._regions)

    @cached_property
    def trace(self) -> xr.DataTree:
        """Posterior and sample stats, and all regions' reports, predictions and log likelihood."""
        posterior = self.posterior.assign(self._family.auxiliaries(self.posterior))
        groups = {"posterior": posterior, "sample_stats": self._sample.sample_stats}
        for name in _BY_REPORT:
            parts = [fit.trace[name].to_dataset() for fit in self.fits.values()]
            owners = np.repeat(list(self.fits), [part.sizes["report"] for part in parts])
            labels = {"report": np.arange(len(owners)), "report_region": ("report", owners)}
            groups[name] = xr.concat(parts, "report").assign_coords(labels)
        tree = xr.DataTree.from_dict(groups)
        tree.attrs = {
            "model": self.spec.name,
            "status": self.status,
            "simulated": int(self._simulated),
        }
        return tree

    def summary(self) -> pd.DataFrame:
        """As `Fit.summary`, for the centres, the spreads, and every region's parameters."""
        rng, family, priors = np.random.default_rng(self.seed), self._family, []
        for seen in self._regions:
            draws = family.prior(seen, PRIOR_DRAWS, rng)
            priors.append(
                as_dataset({**draws, **family.derived(draws, seen)}, (1, PRIOR_DRAWS), family)
            )
        common = [f"{name}_{part}" for name in self.spec.pool for part in SHARED]
        prior = xr.concat(priors, self.posterior[REGION]).drop_vars(common).merge(priors[0][common])
        table = against_prior(self.posterior, prior)
        return table.join(self._sample.measures).assign(status=self.status)

    def pooled(self) -> pd.DataFrame:
        """As `pooled.csv`: medians and 95% intervals of `centre`, `spread` and `new-region`."""
        rng, draws, rows = np.random.default_rng(self.seed), flat_draws(self.posterior), []
        shape = self.posterior.sizes["chain"], self.posterior.sizes["draw"]
        for name in self.spec.pool:
            parts = {part: draws[f"{name}_{part}"] for part in SHARED}
            parts["new-region"] = self._family.new_region(name, draws, rng)
            for quantity, values in parts.items():
                for label, own in scalars(
                    as_dataset({name: values}, shape, self._family), True
                ).items():
                    rows.append([self.spec.alone, label, quantity, *np.quantile(own, _ENDS)])
        columns = ["model", "parameter", "quantity", "lower", "middle", "upper"]
        table = pd.DataFrame(rows, columns=columns)
        return table.assign(status=self.status, simulated=self._simulated)

    def differences(self) -> pd.DataFrame:
        """By region and pooled parameter, the probability of being above the regions' mean."""
        return self._differences.copy()

    @cached_property
    def _differences(self) -> pd.DataFrame:
        priors = self.spec.priors
        scaled = xr.Dataset(
            {n: unconstrained(priors[n], self.posterior[n]) for n in self.spec.pool}
        )
        above = (scaled > scaled.mean(REGION)).astype(float)
        shares = {
            region: {
                label: own.mean()
                for label, own in scalars(above.sel({REGION: region}), True).items()
            }
            for region in self
        }
        return pd.DataFrame.from_dict(shares, orient="index").rename_axis(REGION)

    @property
    def _family(self) -> Hierarchy:
        return Hierarchy(self.spec)

    @property
    def _simulated(self) -> bool:
        return any(seen.setup.counts.simulated for seen in self._regions)

    def _view(self, seen: Observations) -> Fit:
        region, notes = seen.setup.region, []
        if days := days_ahead(seen.setup, (other.setup for other in self._regions)):
            notes.append(
                f"{self.spec.name} learns from other regions' reports up to {days} "
                f"{'day' if days == 1 else 'days'} after this region's last training day."
            )
        if self._simulated and not seen.setup.counts.simulated:
            notes.append(f"{self.spec.name} also learns from simulated regions.")
        posterior = self.posterior.sel({REGION: region}, drop=True)
        # The kernels take contiguous arrays.
        whole = {name: np.ascontiguousarray(draws) for name, draws in posterior.items()}
        posterior, labels = posterior.copy(data=whole), list(scalars(posterior))
        measures = self._sample.measures.loc[[self._label(name, region) for name in labels]]
        worst = {name: getattr(self.diagnostics, name) for name in _WORST}
        sample = replace(
            self._sample,
            sample_stats=self._sample.sample_stats.assign_attrs(worst),
            posterior=posterior,
            measures=measures.set_axis(pd.Index(labels, name="parameter")),
            seconds=self.seconds / len(self),
        )
        setup = replace(seen.setup, notes=(*seen.setup.notes, *notes))
        predictor = Predictor(self._family, seen, flat_draws(posterior))
        return RegionFit(setup, seen.setup, self.spec, self.seed, sample, predictor, self)

    def _label(self, label: str, region: str) -> str:
        """What the joint posterior calls one of a region's scalars."""
        name, _, rest = label.partition("[")
        if REGION not in self.posterior[name].dims:
            return label
        return f"{name}[{region}, {rest}" if rest else f"{name}[{region}]"

    def _record(self, seen: Observations) -> dict[str, Any]:
        return {
            "regions": list(self),
            "days_ahead": days_ahead(seen.setup, (other.setup for other in self._regions)),
            "spread_priors": {name: str(self._family.spread(name)) for name in self.spec.pool},
            "above_mean": self._differences.loc[seen.setup.region].to_dict(),
        }


@dataclass(frozen=True, eq=False, repr=False)
class RegionFit(Fit):
    """One region of `joint`, whose diagnostics, status and model it has."""

    joint: PooledFit = field(repr=False)

    @cached_property
    def model(self) -> pm.Model:
        return self.joint.model

    def _medians(self) -> dict[str, float]:
        """The file's prior of a pooled parameter is on its centre."""
        pool = self.joint.spec.pool
        draws = self.posterior.drop_vars(pool).rename({f"{name}_centre": name for name in pool})
        return {name: float(np.median(each)) for name, each in scalars(draws).items()}

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | {"pooling": self.joint._record(self._predictor.observations)}
