"""Where the vertices lie along one state.

A feature is a place that needs small cells, such as a kink or a point. With the features at zᵢ and of the widths wᵢ,
in the stretched coordinate z, the cell size is

    h(z) = min(minᵢ √(wᵢ² + (z − zᵢ)²), WIDEST_CELL) / density,

and the vertices are equally spaced in the count of cells N(z) = ∫ dz/h.
"""

import heapq
from collections.abc import Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np

from stockloan_fem.errors import InputError
from stockloan_fem.planning.tuning import CELL_GROWTH, FINEST_CELL, SLIVER, WIDEST_CELL
from stockloan_fem.problem import Array

MOST_TABULATED = 48  # features around which N(z) is tabulated over the whole range

type Feature = tuple[float, float]  # a place in the state, and its width in the stretched coordinate
type ExtraCells = tuple[Array, Array]  # places in the stretched coordinate, and numbers of further cells between them


@dataclass(frozen=True)
class Stretch:
    """The coordinate z = arsinh((x − origin)/size): linear within `size` of the origin, and logarithmic beyond."""

    origin: float
    size: float

    def __call__(self, x: Array | float) -> Array:
        return np.arcsinh((x - self.origin) / self.size)

    def inverse(self, z: Array | float) -> Array:
        return self.origin + self.size * np.sinh(z)

    def length[T: (float, Array)](self, x: T) -> T:
        """dx/dz."""
        return cast(T, np.hypot(self.size, x - self.origin))


class Axis:
    """`breaks` are always vertices, and divide the range into segments. `ends` bound the domain. The first and the
    last break bound a wider range, on which the error of cutting off the domain is measured."""

    def __init__(
        self, stretch: Stretch, breaks: Sequence[float], ends: tuple[float, float], features: Sequence[Feature]
    ) -> None:
        self.stretch, self.ends, self._features = stretch, ends, features
        self.breaks = np.unique([*breaks, *ends])
        self._inner = slice(*np.searchsorted(self.breaks, ends))
        self._stretched_breaks = z = stretch(self.breaks)
        self.stretched_ends: tuple[float, float] = z[self._inner.start], z[self._inner.stop]
        self._centres = stretch(np.array([place for place, _ in features]))[:, None]
        self._widths = np.array([width for _, width in features])[:, None]
        self._table = np.unique(np.concatenate([z, np.clip(self._quadrature_points(), z[0], z[-1])]))

    def _quadrature_points(self) -> Array:
        """Places zᵢ + wᵢ sinh(u), for equally spaced u, between which 1/h is integrated. Among many features, only
        those beside the widest gaps need places far away."""
        centres, widths, nearby = self._centres, self._widths, np.empty(0)
        if len(centres) > MOST_TABULATED:
            nearby, order = (centres + widths * np.array([-2.0, -0.7, 0.0, 0.7, 2.0])).ravel(), centres[:, 0].argsort()
            gaps = np.diff(centres[order, 0], prepend=-np.inf, append=np.inf)
            chosen = order[np.argsort(-np.maximum(gaps[1:], gaps[:-1]) / widths[order, 0])[:MOST_TABULATED]]
            chosen = np.append(chosen, widths.argmin())
            centres, widths = centres[chosen], widths[chosen]
        farthest = np.arcsinh(np.abs(self._stretched_breaks[[0, -1]] - centres).max(axis=1, keepdims=True) / widths)
        count = max(161, 8 * int(farthest.max()) + 1)
        return np.append(centres + widths * np.sinh(farthest * np.linspace(-1, 1, count)), nearby)

    def through(self, places: Array) -> "Axis":
        """The same axis with vertices at the `places` too, except where that would make a sliver of a cell."""
        breaks = list(self.breaks)
        for place in places[(self.ends[0] < places) & (places < self.ends[1])]:
            if np.abs(self.stretch(np.array(breaks)) - self.stretch(place)).min() > SLIVER * self._widths.min():
                breaks.append(place)
        return Axis(self.stretch, breaks, self.ends, self._features)

    def ending_at(self, low: float, high: float) -> "Axis":
        return Axis(self.stretch, list(self.breaks), (low, high), self._features)

    def _cumulative_cells(self, density: float, extra: ExtraCells | None) -> tuple[Array, Array, Array]:
        """A table of z and N(z), and N at the breaks."""
        z = self._table if extra is None else np.union1d(self._table, extra[0])
        middles = (z[1:] + z[:-1]) / 2
        sizes = np.minimum(np.hypot(self._widths, middles - self._centres).min(axis=0), WIDEST_CELL) / density
        if extra is not None:
            # The densities 1/h add up. Then h is lowered until |dh/dz| ≤ CELL_GROWTH, in a sweep from each end.
            finer = 1 / (1 / sizes + np.diff(np.interp(z, extra[0], np.append(0.0, np.cumsum(extra[1])))) / np.diff(z))
            rising = np.minimum.accumulate(finer - CELL_GROWTH * middles) + CELL_GROWTH * middles
            falling = np.minimum.accumulate((finer + CELL_GROWTH * middles)[::-1])[::-1] - CELL_GROWTH * middles
            sizes = np.maximum(np.minimum(rising, falling), np.minimum(sizes, FINEST_CELL))
        cumulative = np.append(0.0, np.cumsum(np.diff(z) / sizes))
        return z, cumulative, np.interp(self._stretched_breaks, z, cumulative)

    def graded(
        self, density: float, extra: ExtraCells | None = None, fewest: int = 1, parts: int = 1, wide: bool = False
    ) -> Array:
        """The vertices for `density` cells within a feature's width, with each cell then split into `parts`.

        Each segment gets at least `fewest` cells, since a segment that is never refined would hide its error.
        """
        z, cumulative, at_breaks = self._cumulative_cells(density, extra)
        least = np.clip(np.diff(self._stretched_breaks) / (10 * FINEST_CELL), 1, fewest)
        counts = np.maximum(np.round(np.diff(at_breaks)), least).astype(int)
        return self._vertices(z, cumulative, at_breaks, parts * counts, slice(None) if wide else self._inner)

    def with_cells(self, cells: int) -> Array:
        """The vertices for exactly this number of cells, which are shared out among the segments."""
        z, cumulative, at_breaks = self._cumulative_cells(1.0, None)
        lengths, counts = np.diff(at_breaks)[self._inner], np.zeros(len(self.breaks) - 1, int)
        if cells < len(lengths):
            raise InputError(f"cells = {cells} is too few to put a vertex on each kink: give more")
        counts[self._inner] = apportion(cells, lengths)
        return self._vertices(z, cumulative, at_breaks, counts, self._inner)

    def _vertices(self, z: Array, cumulative: Array, at_breaks: Array, counts: Array, segments: slice) -> Array:
        vertices = [self.breaks[segments][:1]]
        for i in range(len(counts))[segments]:
            targets = at_breaks[i] + np.arange(1, counts[i]) / counts[i] * (at_breaks[i + 1] - at_breaks[i])
            vertices += [self.stretch.inverse(np.interp(targets, cumulative, z)), self.breaks[i + 1 : i + 2]]
        return np.concatenate(vertices)


def apportion(total: int, lengths: Array) -> Array:
    """Whole counts, each at least 1 and with the sum `total`, that minimise the largest length/count."""
    counts = np.maximum((total - len(lengths)) * lengths // lengths.sum(), 1).astype(int)
    longest = [(-length / count, i) for i, (length, count) in enumerate(zip(lengths, counts))]
    heapq.heapify(longest)
    for _ in range(total - counts.sum()):
        i = heapq.heappop(longest)[1]
        counts[i] += 1
        heapq.heappush(longest, (-lengths[i] / counts[i], i))
    return counts
