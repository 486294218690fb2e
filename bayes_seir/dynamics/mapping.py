"""The link between hidden compartments and reported totals."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from bayes_seir.arrays import Floats

COMPARTMENTS = ("S", "E", "I", "R", "D")
"""Those of the papers' models. D is kept apart even where a paper counts it within R."""

QUANTITIES = ("active", "confirmed", "deaths")
"""What the envelopes of the papers' models are stated in."""


@dataclass(frozen=True)
class ReportMapping:
    """I = α₁ × (active or confirmed cases), R = α₂ × recovered, D = α₃ × deaths.

    `reported` names the model's own I, R and D among its `compartments`.
    """

    alpha1: float = 1.0
    alpha2: float = 1.0
    alpha3: float = 1.0
    infectious: Literal["active", "confirmed"] = "active"
    compartments: tuple[str, ...] = COMPARTMENTS
    reported: tuple[str, ...] = ("I", "R", "D")

    @property
    def columns(self) -> list[int]:
        """Where I, R and D are in a state."""
        return [self.compartments.index(name) for name in self.reported]

    @property
    def hidden(self) -> list[int]:
        """Where the compartments are that reports say nothing of, the first aside."""
        return [k for k in range(1, len(self.compartments)) if k not in self.columns]

    @property
    def alphas(self) -> Floats:
        return np.array([self.alpha1, self.alpha2, self.alpha3], dtype=float)

    def weights(self, quantity: str) -> Floats:
        """The vector w for which `state @ w` is one of `QUANTITIES`, or `recovered`."""
        units = np.eye(len(self.compartments))[self.columns]
        infectious, recovered, deaths = units / self.alphas[:, None]
        closed = recovered + deaths
        active = infectious if self.infectious == "active" else infectious - closed
        return {
            "active": active,
            "confirmed": active + closed,
            "deaths": deaths,
            "recovered": recovered,
        }[quantity]

    def totals(self, states: Floats) -> Floats:
        """States (…, compartments) as reported confirmed, deaths and recovered (…, 3)."""
        columns = [self.weights(name) for name in ("confirmed", "deaths", "recovered")]
        return states @ np.stack(columns, axis=1)

    def states(self, totals: Floats, exposed: Floats | float, population: float) -> Floats:
        """Confirmed, deaths and recovered (…, 3) and the hidden E as states.

        With several `hidden` compartments, `exposed` has a last axis for them. The first
        compartment is whatever the others leave of the population.
        """
        confirmed, deaths, recovered = np.moveaxis(totals, -1, 0)
        cases = confirmed - deaths - recovered if self.infectious == "active" else confirmed
        unseen = np.asarray(exposed)[..., None] if len(self.hidden) == 1 else np.asarray(exposed)
        shape = np.broadcast_shapes(np.shape(cases), unseen.shape[:-1])
        states = np.zeros((*shape, len(self.compartments)), np.result_type(float, totals, unseen))
        states[..., self.hidden] = unseen
        states[..., self.columns] = np.stack([cases, recovered, deaths], axis=-1) * self.alphas
        states[..., 0] = population - states.sum(axis=-1)
        return states
