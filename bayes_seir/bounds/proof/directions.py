"""The weighted sums by which a case is described. Any are valid, so nothing here needs a proof.

They are chosen so that little is lost when the states of a case are replaced by the polytope that
these sums give.
"""

import numpy as np

from bayes_seir.arrays import Floats
from bayes_seir.bounds.kernels.layout import (
    CARRIER,
    CHANNEL,
    COLUMN,
    COUNTER,
    HAZARD,
    RATIONED,
    SOURCE,
    TARGET,
)
from bayes_seir.bounds.kernels.predictor import FORCE, START
from bayes_seir.bounds.proof.flowpipe import Flowpipe
from bayes_seir.bounds.proof.network import communities


class Directions:
    """For the courses of `whole`, which are first sorted at `step`.

    Attributes:
        susceptible: The weights of s. A source counts as the square of its force of infection: once
            for its risk, and once for what it then passes on.
    """

    def __init__(self, whole: Flowpipe, step: int) -> None:
        self._whole, channels = whole, whole.model.channels
        self._units = np.eye(whole.states.shape[2])
        self._people = np.arange(len(self._units)) < whole.model.one
        self._infects = np.isin(channels[:, CARRIER], np.flatnonzero(self._people))
        self._infections = channels[self._infects]
        forces = whole.flows[step:, FORCE, self._infects, 1]
        forces = forces[np.argmax(forces.any(axis=1))]
        by_source = np.bincount(self._infections[:, CARRIER], forces, len(self._units))
        self.susceptible = (by_source / by_source.max()) ** 2

    def at(self, step: int) -> tuple[Floats, Floats]:
        """Directions (…, columns) that get one bound, and those that get a bound for each s.

        The first begin with −x and x for each column but "nowhere". None has weight on that.
        """
        units, channels, people = self._units, self._whole.model.channels, self._people
        pressures, futures = self._exposure(step, 1)
        infected = futures.max(axis=0) > 1e-9 * futures.max()
        hazards = np.isin(np.arange(len(units) - 1), channels[:, HAZARD])
        # A flow within a pair cannot change its sum, nor that of its source and its total.
        pairs = np.unique(
            (units[channels[:, SOURCE]] + units[channels[:, TARGET]]) * people, axis=0
        )
        counted = channels[channels[:, COUNTER] < len(units) - 1]
        spent = units[counted[:, SOURCE]] * people + units[counted[:, COUNTER]]
        level = [units[:-1], communities(channels, self._whole.model.one, len(units)), spent]
        sloped = [units[infected], units[:-1][hazards], pairs[pairs @ infected == 2]]
        if len(pressures) > 1:
            sloped += self._across_groups(step, pressures, futures)
        level = [
            _both_ways(np.vstack(level)),
            -self._invariants(step, 0),
            self._invariants(step, 1),
        ]
        rows = _both_ways(np.vstack(sloped))
        return np.vstack(level), rows[np.isfinite(rows).all(axis=1) & rows.any(axis=1)]

    def _across_groups(self, step: int, pressures: Floats, futures: Floats) -> list[Floats]:
        """What all groups do together, and how far each is from its usual share of that."""
        sources, state = self._infections[:, CARRIER], self._whole.states[step, START, :, 1]
        stakes = np.sqrt(self.susceptible[sources]) * state[sources]
        hazards = self._units[self._infections[:, HAZARD]]
        hazards[:, -1] = 0
        found = [stakes @ pressures, stakes @ futures]
        for rows, sizes in ((pressures, pressures), (futures, futures), (hazards, pressures)):
            sizes = sizes @ state * rows.any(axis=1)
            found += [*(rows - np.outer(sizes / sizes.sum(), rows.sum(axis=0)))]
        found = [row * (np.arange(len(row)) != self._whole.model.one) for row in found]
        return [row / np.abs(row).max() for row in found]

    def _invariants(self, step: int, side: int) -> Floats:
        """The hazard so far, plus what the infected and the susceptible have still to cause.

        At the greatest rates (`side` 1) that cannot rise, and at the least it cannot fall. It is
        what gives the final size of a simple epidemic.
        """
        futures, infections = self._exposure(step, side)[1], self._infections
        futures[:, infections[:, CARRIER]] = futures[:, infections[:, TARGET]]
        kept = infections[:, HAZARD] < len(self._units) - 1
        return (futures + self._units[infections[:, HAZARD]])[kept]

    def _exposure(self, step: int, side: int) -> tuple[Floats, Floats]:
        """(infections, columns): a person's pressure on each now, and over all the time to come."""
        model, units = self._whole.model, self._units
        rates, channel, column = model.coefficients[step], *model.terms[:, [CHANNEL, COLUMN]].T
        pressures = np.zeros((len(model.channels), len(units)))
        pressures[channel, column] = rates[:, side]
        pressures = pressures[self._infects] * self._people

        own = model.channels[channel]
        onward = (own[:, CARRIER] < 0) & (own[:, RATIONED] == 0) & (own[:, SOURCE] == column)
        moves = (units[own[:, TARGET]] - units[column]) * (rates[:, 1 - side] * onward)[:, None]
        generator = units[column].T @ moves
        leaves = (np.diag(generator) < 0) & (self.susceptible == 0)
        futures = np.zeros(pressures.shape)
        within = -generator[np.ix_(leaves, leaves)]
        futures[:, leaves] = np.linalg.lstsq(within, pressures[:, leaves].T, rcond=None)[0].T
        return pressures, futures


def _both_ways(rows: Floats) -> Floats:
    return np.stack([-rows, rows], axis=1).reshape(-1, rows.shape[1])
