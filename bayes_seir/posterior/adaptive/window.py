"""The weeks that a drifting model is fitted to, and what it learns from all that came before."""

from __future__ import annotations

from dataclasses import dataclass, replace

from bayes_seir.posterior.adaptive.hindsight import WEEK, Hindsight, learn_hindsight
from bayes_seir.posterior.adaptive.season import Season, learn_season
from bayes_seir.series.cleaning.quality import reports
from bayes_seir.study.revisions import revisions_of
from bayes_seir.study.setup import Setup
from bayes_seir.study.specs import ModelSpec

_MAX_SHARE_INFECTED = 0.5


@dataclass(frozen=True, eq=False)
class Recent(Setup):
    """It has a `season` if the model has one and there is a year of counts, else `hindsight`."""

    season: Season | None = None
    hindsight: Hindsight | None = None


def recent(setup: Setup, spec: ModelSpec) -> Recent:
    """The last `weeks`, from a day with a report, with this model's α and no feedback."""
    options, training = spec.options, setup.training
    earliest = max(0, setup.origin - WEEK * int(options["weeks"]))
    table = reports(training)
    starts = table["first"][table["series"] == "confirmed"]
    first = min(starts[starts.between(earliest, earliest + WEEK)], default=earliest)
    counts = setup.counts.between(start=setup.counts.dates[first])
    room = _MAX_SHARE_INFECTED * setup.population / max(training.table["confirmed"].max(), 1)
    alpha = max(1.0, min(options["infections_per_case"], room))
    update = dict.fromkeys(("alpha1", "alpha2", "alpha3"), alpha)
    update |= {"start": counts.dates[0].date(), "eta": 0.0}

    notes, shares = setup.notes, revisions_of(setup, spec.equations).weekly_shares
    season = learn_season(training, options, shares) if spec.has_season else None
    if spec.has_season and season is None:
        notes += (
            f"There is under a year of weekly counts, so {spec.name} learns no yearly rhythm "
            "and behaves as adaptive.",
        )
    vintages = None if setup.settings.completeness else setup.counts.vintages
    hindsight = None if season else learn_hindsight(training, vintages or {}, options, shares)
    settings = setup.settings.model_copy(update=update)
    counts = replace(counts, vintages=setup.counts.vintages)  # They show how complete reports are.
    return Recent(counts, settings, setup.preset, notes, season, hindsight, warnings=setup.warnings)
