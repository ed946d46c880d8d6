"""Terms of the equation beyond diffusion, drift, discounting and the cash flow."""

from typing import Any

import numpy as np

from stockloan_fem.problem.basics import Array, Expression

MOST_JUMPS = 50  # the most that a simulated path makes in one step


class EquationTerm:
    """Adds L V − λ V to the equation, where L is linear and λ is the `intensity`.

    For jumps, L V = λ E[V after a jump]. The part −λ V joins the discount rate, and `discretised` supplies L.
    Arrays of states are shaped (states, points).
    """

    #: λ, a number or a function of the time and the states. It is 0 for a term that is no jump.
    intensity: Expression

    def discretised(self, mesh: Any) -> Any:
        """The `DiscreteTerm` for L on a `Discretisation`."""

    def landings(self, x: Array) -> list[tuple[Any, Array]]:
        """Where a jump takes the states x, as pairs of a probability and new states. The domain is sized for them."""
        return []

    def farthest_landings(self, x: Array) -> list[Array]:
        """Enough of the `landings` to show which sides a jump can cross."""
        return [states for _, states in self.landings(x)]

    def compensator(self, x: Array) -> Array:
        """What is taken from the problem's drift, for each unit of intensity."""
        return np.zeros_like(x)

    def simulate(self, x: Array, expected: Array, rng: np.random.Generator) -> Array:
        """The states x after Poisson numbers of jumps, whose means are `expected`."""
        counts = rng.poisson(np.minimum(expected, MOST_JUMPS))
        for done in range(counts.max() if self.landings(x) else 0):
            probabilities, states = zip(*self.landings(x))
            passed = np.cumsum(np.broadcast_arrays(*probabilities, counts)[:-1], axis=0)
            drawn = (rng.random(len(counts)) * passed[-1] > passed).sum(axis=0)
            x = np.where(counts > done, np.array(states)[drawn, :, np.arange(len(counts))].T, x)
        return x
