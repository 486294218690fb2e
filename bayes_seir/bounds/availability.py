"""Whether a model has guaranteed bounds, as far as its file tells."""

from bayes_seir.bounds.forms import SHIFTED_TIME, form_of
from bayes_seir.dynamics.expressions import evaluate
from bayes_seir.dynamics.ranges import Range
from bayes_seir.study.soundness import ranges_of
from bayes_seir.study.specs import ModelSpec


def availability(spec: ModelSpec) -> str:
    """One sentence. The proofs need linear rates, none of whose coefficients is negative."""
    if spec.drifts:
        return "Only around a posterior, in `compare`."
    if curved := [name for name, terms in spec.equations.linear_rates.items() if terms is None]:
        return f"None: the rate of {', '.join(curved)} is not linear in the compartments."
    form = form_of(spec.equations)
    values = ranges_of(spec.equations, {name: p.support for name, p in spec.priors.items()})
    known = values | form.numbers | {SHIFTED_TIME: Range(-float("inf"), float("inf"))}
    subtracted = [
        (Range.of(value).upper > 0, flow, column)
        for flow, terms in form.coefficients.items()
        for column, value in zip(terms, evaluate(terms.values(), known), strict=True)
        if Range.of(value).lower < 0
    ]
    if not subtracted:
        return "Available: every rate is linear in the compartments."
    sometimes, flow, column = min(subtracted)
    term = f"term in {column}" if column else "constant term"
    if sometimes:
        return f"Only for boxes in which the rate of {flow} has no negative {term}."
    return f"None: the rate of {flow} has a negative {term}. Write it as a sum, if it is one."
