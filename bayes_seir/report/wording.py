"""What the report calls things, for a reader who has not met the papers."""

from collections.abc import Iterable, Mapping

from markupsafe import Markup

from bayes_seir.dynamics.equations import Equations
from bayes_seir.dynamics.observables import COUNTS, Observable
from bayes_seir.study.presets import SIMULATED

PROMISES = {
    "credible": "Holds the noise-free course with 95% probability on each day, if the model is "
    "right.",
    "predictive": "Holds what will be reported, noise included, with 95% probability on each day, "
    "if the model is right.",
    "published": "Proven, by Efimov and Ushirobira's predictor, to hold every course whose "
    "parameters stay within ±δ of their least-squares values.",
    "tight": "Proven for that same ±δ box, and never wider than the published bounds.",
    "own-box": "Proven to hold every course of the model's own equations whose parameters and "
    "state stay within ±δ of its own MAP estimate.",
    "posterior-box": "Proven to hold, on all days at once, every course of a set that holds "
    "at least 95% of the posterior. Where that set is cut to the draws' own courses, it tells "
    "about as much as a simultaneous 95% band.",
}
CAVEAT = (
    "Bounds hold every trajectory of the model whose parameters are in the box. "
    "They promise nothing about reporting noise or a wrong model."
)
REGIONAL = "The ±δ boxes were set region by region, perhaps with hindsight."
ENVELOPES = {
    "credible": "credible band",
    "predictive": "predictive band",
    "published": "published bounds",
    "tight": "tight bounds",
    "own-box": "own-box bounds",
    "posterior-box": "posterior-box bounds",
}
BOUNDS = ("published", "tight", "own-box", "posterior-box")
QUANTITIES = {"active": "active cases", "confirmed": "confirmed cases", "deaths": "deaths"}
_WORDS = QUANTITIES | {"new_confirmed": "new cases", "new_deaths": "new deaths"}
_NEW = {"confirmed": "New cases", "deaths": "Deaths", "recovered": "Recoveries"}
METHODS = {"least_squares": "Least squares", "nls": "NLS", "map": "MAP"}

MEANINGS = {
    "r0": "basic reproduction number",
    "r_now": "reproduction number, last training day",
    "growth_now": "growth a day, last training day",
    "beta": "transmission a day",
    "a": "mean transmission a day",
    "b": "infections a contact",
    "omega": "radians a day",
    "period": "period of transmission, days",
    "phase": "radians",
    "sigma": "onsets a day, 1 / incubation time",
    "gamma": "removals a day",
    "mu": "deaths a day",
    "fatality": "deaths a removal",
    "case_fatality": "deaths a reported case",
    "recovery": "daily odds of recovery",
    "exposed_ratio": "exposed ÷ infectious on day 0",
    "r_normal": "contacts a day of the exposed, before lockdown",
    "p_quarantine": "contacts a day, early lockdown",
    "p_cluster": "contacts a day, late lockdown",
    "r_relaxed": "contacts a day of the exposed, after lockdown",
    "p_relaxed": "contacts a day of the infectious, after lockdown",
}
"""The parameters that a reader looks for, the most telling first."""


def quantity(name: str) -> str:
    """A model's own observations go by their names."""
    return _WORDS.get(name, name)


def quantity_label(name: str) -> str:
    """The same at the start of a line."""
    return _WORDS[name].capitalize() if name in _WORDS else name


def series_label(name: str, seen: Observable, days: int = 1) -> str:
    """An observed series in the units of its reports, each of which covers so many `days`."""
    if not seen.rises or seen.of:
        return f"{name}, running total" if seen.kind == "total" else name
    span = {1: "a day", 7: "a week"}.get(days, f"in {days} days")
    return f"{_NEW.get(name, name) if seen.distribution in COUNTS else name} {span}"


def in_order(quantities: Iterable[str]) -> list[str]:
    """Each once: the papers' first, and then the others as they come."""
    places = {name: place for place, name in enumerate(QUANTITIES)}
    return sorted(dict.fromkeys(quantities), key=lambda name: places.get(name, len(places)))


def in_papers_symbols(model: Equations) -> bool:
    """Whether `MEANINGS` hold. In another model the same names may stand for anything."""
    return model.kind != "declared" and model.restarts


def meaning(parameter: str, model: Equations) -> str:
    if not in_papers_symbols(model) and parameter != "r0":
        return ""
    amplitude = parameter == "b" and not model.schedule
    return "relative swing of transmission" if amplitude else MEANINGS.get(parameter, "")


def region_label(region: str, simulated: bool) -> str:
    """The region's name, which says so if its data are simulated."""
    return region + SIMULATED if simulated and SIMULATED not in region else region


def fit_label(model: str, status: str) -> str:
    """For figures: the model's name, and its status unless that is `ok`."""
    return model if status == "ok" else f"{model} ({status})"


def tagged(model: str, status: str) -> Markup:
    """The same for the page."""
    if status == "ok":
        return Markup.escape(model)
    return Markup('{} <span class="tag bad">{}</span>').format(model, status)


def listed(names: Iterable[str], most: int = 8) -> str:
    """A, B and C; past `most` names, the rest are counted."""
    items = list(names)
    if len(items) > most:
        items = [*items[: most - 1], f"{len(items) - most + 1} more"]
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def listed_regions(labels: Iterable[str]) -> str:
    """Like `listed`, but several simulated regions share one mark."""
    names = list(labels)
    simulated = [name.removesuffix(SIMULATED) for name in names if name.endswith(SIMULATED)]
    if len(simulated) < 2:
        return listed(names)
    real = listed(name for name in names if not name.endswith(SIMULATED))
    return f"{real}, and " * bool(real) + f"simulated {listed(simulated)}"


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def hindsight(learned: Mapping[str, float]) -> str:
    """`Fit.hindsight` in a sentence."""
    others = f" and that of {counted(int(learned['peers']), 'other region')}"
    source = f"its own past{others if learned['peers'] else ' alone'}"
    if learned["surprise"] == 1:  # Any week to learn from would have moved it.
        source = "the model file, with nothing learned from the past"
    return (
        f"Going by {source}, growth keeps "
        f"{learned['memory']:.0%} of itself from week to week, a week of high counts takes up to "
        f"{learned['reversion']:.3f} off the daily growth, and surprises are "
        f"{learned['surprise']:.2f} times as large as in pandemic waves."
    )
