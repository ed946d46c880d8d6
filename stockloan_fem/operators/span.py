"""A curve moves the coefficients along one line, or a few. K is linear in them, so it moves along with them."""

from collections.abc import Callable

import numpy as np

from stockloan_fem.problem import Array

MOST_DIRECTIONS = 3  # a rate, a yield and a volatility
LARGEST_WEIGHT = 20.0  # beyond that, rounding in the directions would show
MOST_MISSES = 6  # in a row, after which the coefficients are taken to change in too many ways
LARGEST = 4_000_000  # entries: a larger matrix is not kept several times over


class Span:
    """Calls a linear map only for those arguments that are not combinations of earlier ones."""

    def __init__(self) -> None:
        self._misses = 0
        self._origin: tuple[Array, Array] | None = None
        self._directions: list[tuple[Array, Array]] = []

    def apply(self, linear: Callable[[Array], Array], argument: Array) -> Array:
        if self._misses > MOST_MISSES:
            return linear(argument)
        if self._origin and (weights := self._weights(argument.ravel(), self._origin[0])) is not None:
            self._misses, result = 0, self._origin[1].copy()
            for weight, (_, image) in zip(weights, self._directions):
                result += weight * image
            return result
        result = linear(argument)
        self._misses += 1 if result.size <= LARGEST else MOST_MISSES + 1
        if self._misses > MOST_MISSES:
            self._origin, self._directions = None, []
        elif self._origin:
            new = argument.ravel() - self._origin[0], result - self._origin[1]
            self._directions = [*self._directions[1 - MOST_DIRECTIONS :], new]
        else:
            self._origin = argument.ravel(), result
        return result

    def _weights(self, argument: Array, origin: Array) -> Array | None:
        """They are fitted to a sample, and must then hold everywhere to rounding."""
        if not self._directions:
            return None
        rest, sizes = argument - origin, np.abs(argument) + np.abs(origin)
        sample = slice(None, None, 2 * (len(rest) // 400) + 1)
        scales = 1 / (sizes[sample] + 1e-300)
        columns = np.array([direction[sample] * scales for direction, _ in self._directions]).T
        if not (np.isfinite(columns).all() and np.isfinite(scales * rest[sample]).all()):
            return None
        if len(self._directions) == 1 and (norm := columns.T @ columns).all():
            weights = (rest[sample] * scales) @ columns / norm[0]
        else:
            weights = np.linalg.lstsq(columns, rest[sample] * scales)[0]
        for weight, (direction, _) in zip(weights, self._directions):
            rest -= weight * direction
        return weights if np.abs(weights).max() <= LARGEST_WEIGHT and (np.abs(rest) <= 1e-13 * sizes).all() else None
