"""Every draw's course, and its reports, for a model that declares its own observations."""

import zlib
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from bayes_seir.arrays import Floats, Ints
from bayes_seir.dynamics.expressions import evaluate
from bayes_seir.dynamics.observables import daily_values, observables, over_reports
from bayes_seir.dynamics.observation import draw_counts
from bayes_seir.dynamics.system import System
from bayes_seir.posterior.models.family import Draws


@dataclass(frozen=True, eq=False)
class ObservedProjection:
    """It runs from day 0, since such reports do not give a state to restart from.

    Attributes:
        quantities: The observations that have data.
        values: The draws of all parameters, those of the first state and the reports included.
        columns: (draws, days + 1, columns): the compartments, then the observed flows' totals.
    """

    system: System
    quantities: tuple[str, ...]
    values: Draws
    columns: Floats
    seed: int

    first_day: ClassVar[int] = 0
    mapping: ClassVar[None] = None

    @property
    def parameters(self) -> Draws:
        """As `System.simulate` takes them."""
        return {name: self.values[name] for name in self.system.equations.parameters}

    @property
    def states(self) -> Floats:
        return self.columns[..., : len(self.system.compartments)]

    def noise_free(self, quantity: str) -> Floats:
        """(draws, days + 1) of a level, a total, or each day's new count."""
        values = {**self.values, **self.system.known}
        return daily_values(self.system.equations, quantity, self.columns, values)

    def noisy(self, quantity: str) -> Floats:
        """The same as it would be reported, were there a report every day."""
        return self._drawn(quantity, self.noise_free(quantity))

    def expected(self, quantity: str, first: Ints, last: Ints) -> Floats:
        """(draws, reports) over the days (`first`, `last`]; of a level or total, one day each."""
        return over_reports(self.noise_free(quantity), np.asarray(first), np.asarray(last))

    def drawn(self, quantity: str, first: Ints, last: Ints) -> Floats:
        """The same as it would be reported."""
        return self._drawn(quantity, self.expected(quantity, first, last))

    def _drawn(self, quantity: str, means: Floats) -> Floats:
        formula = observables(self.system.equations)[quantity].dispersion
        [size] = evaluate([formula], {**self.values, **self.system.known})
        sizes = np.ones(means.shape) * np.reshape(size, (-1, 1))
        rng = np.random.default_rng([self.seed, zlib.crc32(quantity.encode())])
        return draw_counts(np.ascontiguousarray(means), sizes, rng)
