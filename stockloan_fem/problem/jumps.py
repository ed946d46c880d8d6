"""Jumps of the first state, with any law."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from stockloan_fem import checks
from stockloan_fem.errors import InputError
from stockloan_fem.problem.basics import Array, Expression
from stockloan_fem.problem.terms import MOST_JUMPS, EquationTerm

GAUSS = np.polynomial.legendre.leggauss(4)
LOBATTO = (1 - 1e-12) * np.array([-1, -((3 / 7) ** 0.5), 0, (3 / 7) ** 0.5, 1]), np.array([9, 49, 64, 49, 9]) / 90
ACCURACY = 1e-11  # of each panel's integral, as a fraction of the whole
FARTHEST = 200.0, 1e9  # the largest |z| of a relative jump, and of a jump that is added
MAX_PANELS = 4000


@dataclass(frozen=True)
class Jumps(EquationTerm):
    """At the rate `intensity` the first state is multiplied by e^z, or gains z if the jumps are not `relative`.

    `law` is the density of z, as a function of a NumPy array, or else a list of (z, probability). If they are
    `compensated`, the problem's drift is the mean one, jumps included. Otherwise it is that between jumps.
    """

    intensity: Expression
    law: Callable[[Array], Any] | Sequence[Sequence[float]]
    relative: bool = True
    compensated: bool = True

    def __post_init__(self) -> None:
        if not callable(self.intensity):
            checks.number("jumps: intensity", self.intensity, 0.0)
        total = self._table[1].sum()
        if not abs(total - 1) < 1e-7:
            raise InputError(f"jumps: the law's probabilities add up to {total:.9g}: scale them to 1")

    @functools.cached_property
    def edges(self) -> Array:
        """The edges of quadrature panels in z. The density is smooth in each panel, and negligible outside them."""
        farthest = FARTHEST[not self.relative]
        outwards = np.geomspace(1e-7, farthest, 800)
        edges = np.concatenate([-outwards[::-1], [0.0], outwards])
        for _ in range(40):
            middles, rough = (edges[1:] + edges[:-1]) / 2, self._rough(edges)
            if not rough.any() or len(edges) > MAX_PANELS:
                break
            edges = np.sort(np.append(edges, middles[rough]))
        masses = self._masses(edges)
        if rough.any() or not masses[[0, -1]].sum() < ACCURACY:
            raise InputError("jumps: the law cannot be integrated: it must be a density whose jumps have a finite mean")
        kept = np.flatnonzero((np.cumsum(masses) > ACCURACY) & (np.cumsum(masses[::-1])[::-1] > ACCURACY))
        return self._joined(edges[kept[0] : kept[-1] + 2]) if len(kept) else edges[[0, -1]]

    def _joined(self, edges: Array) -> Array:
        """Join neighbouring panels for as long as that costs no accuracy."""
        for first in (0, 1) * 8:
            if len(fine := edges[first:][: (len(edges) - first - 1) // 2 * 2 + 1]) > 2:
                apart = self._masses(fine).reshape(-1, 2).sum(axis=1)
                needless = (np.abs(self._masses(fine[::2]) - apart) < ACCURACY) & ~self._rough(fine[::2])
                edges = np.delete(edges, first + 1 + 2 * np.flatnonzero(needless))
        return edges

    def _rough(self, edges: Array) -> Array:
        """The panels on which Gauss's rule disagrees with Lobatto's, which also sees the panel's ends."""
        return np.asarray(np.abs(self._masses(edges) - self._masses(edges, LOBATTO)) > ACCURACY)

    def _masses(self, edges: Array, rule: tuple[Array, Array] = GAUSS) -> Array:
        z, weights = self._gauss(edges, rule)
        size = 1 + (np.exp(z) if self.relative else 0.0)  # the value may grow like the state
        return np.asarray((weights * size).reshape(-1, len(rule[0])).sum(axis=1))

    def _gauss(self, edges: Array, rule: tuple[Array, Array] = GAUSS) -> tuple[Array, Array]:
        """Quadrature points z between `edges`, which run along the last axis, and their weights times the density."""
        assert callable(self.law)
        half = np.diff(edges)[..., None] / 2
        z = (edges[..., :-1, None] + half * (1 + rule[0])).reshape(*edges.shape[:-1], -1)
        try:
            with np.errstate(all="ignore"):
                density = np.broadcast_to(np.asarray(self.law(z.flatten()), float), z.size).reshape(z.shape)
        except (TypeError, ValueError) as error:
            cure = "give a density that works on arrays"
            raise InputError(f"jumps: law cannot be evaluated ({error}): {cure}") from error
        if (density < 0).any():
            raise InputError("jumps: law is negative in places: give a probability density")
        return z, (half * rule[1]).reshape(z.shape) * np.nan_to_num(density)

    @functools.cached_property
    def _table(self) -> tuple[Array, Array]:
        """Sizes z in rising order, and their probabilities."""
        if callable(self.law):
            return self._gauss(self.edges)
        example = "a density, or [(size, probability), ...]"
        rows = checks.sequence("jumps: law", self.law, example)
        pairs = [checks.sequence("jumps: law", row, example) for row in rows]
        if not pairs or any(len(pair) != 2 for pair in pairs):
            raise InputError(f"jumps: law has an entry that is not a pair: give {example}")
        table = sorted((checks.number("jumps: size", z), checks.number("jumps: probability", p, 0.0)) for z, p in pairs)
        sizes, probabilities = np.array(table).T
        return sizes, probabilities

    def rule(self, breaks: Array) -> tuple[Array, Array]:
        """A quadrature rule for E[g(z)], as sizes and probabilities, for each row of `breaks`, where g has kinks."""
        if not callable(self.law):
            return np.tile(self._table[0], (len(breaks), 1)), np.tile(self._table[1], (len(breaks), 1))
        edges = self.edges
        return self._gauss(np.sort(np.hstack([np.tile(edges, (len(breaks), 1)), np.clip(breaks, edges[0], edges[-1])])))

    def landings(self, x: Array) -> list[tuple[float, Array]]:
        return [(probability, self._landing(x, z)) for z, probability in zip(*self._table)]

    def farthest_landings(self, x: Array) -> list[Array]:
        z, probabilities = self._table
        return [self._landing(x, size) for size in z[probabilities > ACCURACY][[0, -1]]]

    def _landing(self, x: Array, z: Array | float) -> Array:
        return np.vstack([x[0] * np.exp(np.minimum(z, FARTHEST[0])) if self.relative else x[0] + z, x[1:]])

    def compensator(self, x: Array) -> Array:
        taken = np.zeros_like(x)
        taken[0] = self.compensation * (x[0] if self.relative else 1.0)
        return taken

    @functools.cached_property
    def compensation(self) -> float:
        """What one jump a year takes from the drift: E[e^z − 1] of the state, or E[z]."""
        z, probabilities = self._table
        return float(probabilities @ (np.expm1(z) if self.relative else z)) if self.compensated else 0.0

    def simulate(self, x: Array, expected: Array, rng: np.random.Generator) -> Array:
        """Where there are many jumps, fewer and larger ones stand in, whose sum has the same mean and variance."""
        z, probabilities = self._table
        counts, mean = rng.poisson(np.minimum(expected, 1e9)), probabilities @ z
        drawn = np.minimum(counts, MOST_JUMPS)
        sizes = rng.choice(z, drawn.sum(), p=probabilities / probabilities.sum())
        totals = np.bincount(np.repeat(np.arange(len(counts)), drawn), sizes - mean, len(counts))
        return self._landing(x, counts * mean + totals * np.sqrt(counts / np.maximum(drawn, 1)))

    def survival(self, count: float, width: float) -> float:
        """The part of a feature of this `width` in z that keeps its place and shape through `count` expected jumps.

        They multiply a wave of number k by exp(count · E[e^{ikz} − 1]), and the feature has exp(−k² width²/2) of it.
        """
        z, probabilities = self._table
        k = np.linspace(1.0, 6.0, 200) / width
        return float(np.exp(count * (np.cos(np.outer(k, z)) @ probabilities - 1) - (k * width) ** 2 / 2).max())

    def reach(self, count: float, chance: float) -> Array:
        """The distances down and up that the sum Z of a Poisson number of jumps, of mean `count`, exceeds only with
        the probability `chance`. By Chernoff's bound, P(Z > d) ≤ exp(count · E[e^{sz} − 1] − s d) for every s > 0."""
        z, probabilities = self._table
        slopes = np.geomspace(0.05, 50, 40)[:, None] / (np.sqrt(probabilities @ z**2) or 1.0)
        if not count:
            return np.zeros(2)
        cumulants = [count * (np.expm1(np.minimum(sign * slopes * z, 600)) @ probabilities) for sign in (-1, 1)]
        return np.asarray(((np.array(cumulants) - np.log(chance)) / slopes[:, 0]).min(axis=1).clip(0.0))
