"""The papers' own conventions and names, which their shipped models keep."""

from bayes_seir.dynamics.equations import Equations

CONDITIONS = {"E": "(1+κ)σ⁺ ≤ 1", "I": "γ⁺ + μ⁺ ≤ 1", "S": "λ⁺ ≤ 1"}
"""How they write that no more leave a compartment in a day than it holds."""

DOUBLED = "2·b⁺·r⁺ ≤ 1"
"""Their way to ensure λ⁺ ≤ 1: twice the force with everyone in `EXPOSED`."""

EXPOSED = "E"

OWN_CONTACTS = ("p_quarantine", "p_cluster", "p_relaxed")
"""The contacts of the infectious, which ±δ leaves be unless `vary_p` is set."""


def is_theirs(equations: Equations) -> bool:
    return equations.kind != "declared" and equations.restarts


def counts_dead_as_removed(equations: Equations) -> bool:
    """Whether the paper has no compartment for the dead, whom a fatality only shows apart."""
    return is_theirs(equations) and "fatality" in equations.parameters
