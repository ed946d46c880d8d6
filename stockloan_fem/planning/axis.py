"""Where the vertices lie along one state."""

import heapq
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from stockloan_fem.errors import InputError
from stockloan_fem.planning.tuning import CELL_GROWTH, FINEST_CELL, SLIVER, WIDEST_CELL
from stockloan_fem.problem import Array

MOST_TABULATED = 48  # features that get a table of places over the whole range

type Feature = tuple[float, float]  # a place, and its width in the stretched coordinate


@dataclass(frozen=True)
class Stretch:
    """A coordinate that is linear within `size` of the origin, and logarithmic beyond."""

    origin: float
    size: float

    def __call__(self, x: Array | float) -> Array:
        return np.arcsinh((x - self.origin) / self.size)

    def inverse(self, z: Array | float) -> Array:
        return self.origin + self.size * np.sinh(z)

    def length(self, x: float) -> float:
        """dx for a unit step in the stretched coordinate."""
        return float(np.hypot(self.size, x - self.origin))


class Axis:
    """A range in segments, with cells that grow in step with their distance from the nearest feature.

    `breaks` are always vertices. The first and the last bound a wider range, on which the effect of cutting
    off the domain is measured; `ends` bound the domain itself.
    """

    def __init__(
        self,
        stretch: Stretch,
        breaks: Sequence[float],
        ends: tuple[float, float],
        features: Sequence[Feature],
    ) -> None:
        self.stretch, self.ends, self._features = stretch, ends, features
        self.breaks = np.unique([*breaks, *ends])
        self._inner = slice(*np.searchsorted(self.breaks, ends))
        self._marks = marks = stretch(self.breaks)
        self._centres = stretch(np.array([place for place, _ in features]))[:, None]
        self._widths = np.array([width for _, width in features])[:, None]
        self._table = np.unique(np.concatenate([marks, np.clip(self._around_features(), marks[0], marks[-1])]))

    def _around_features(self) -> Array:
        """Places close enough together to integrate the cells' density. Among many features, the widest gaps lie
        beside few of them, and the others need places only nearby."""
        centres, widths = self._centres, self._widths
        nearby = np.empty(0)
        if len(centres) > MOST_TABULATED:
            nearby, order = (centres + widths * np.array([-2.0, -0.7, 0.0, 0.7, 2.0])).ravel(), centres[:, 0].argsort()
            gaps = np.diff(centres[order, 0], prepend=-np.inf, append=np.inf)
            chosen = order[np.argsort(-np.maximum(gaps[1:], gaps[:-1]) / widths[order, 0])[:MOST_TABULATED]]
            chosen = np.append(chosen, widths.argmin())
            centres, widths = centres[chosen], widths[chosen]
        farthest = np.arcsinh(np.abs(self._marks[[0, -1]] - centres).max(axis=1, keepdims=True) / widths)
        count = max(161, 8 * int(farthest.max()) + 1)
        return np.append(centres + widths * np.sinh(farthest * np.linspace(-1, 1, count)), nearby)

    def through(self, places: Array) -> "Axis":
        """The same with vertices at those places too, but for any that would make a sliver of a cell."""
        breaks = list(self.breaks)
        for place in places[(self.ends[0] < places) & (places < self.ends[1])]:
            if np.abs(self.stretch(np.array(breaks)) - self.stretch(place)).min() > SLIVER * self._widths.min():
                breaks.append(place)
        return Axis(self.stretch, breaks, self.ends, self._features)

    def ending_at(self, low: float, high: float) -> "Axis":
        return Axis(self.stretch, list(self.breaks), (low, high), self._features)

    def _measure(self, density: float, added: tuple[Array, Array] | None) -> tuple[Array, Array]:
        """Places in the stretched coordinate, and the number of cells up to each."""
        z = self._table if added is None else np.union1d(self._table, added[0])
        middles = (z[1:] + z[:-1]) / 2
        sizes = np.minimum(np.hypot(self._widths, middles - self._centres).min(axis=0), WIDEST_CELL) / density
        if added is not None:
            finer = 1 / (1 / sizes + np.diff(np.interp(z, added[0], np.append(0.0, np.cumsum(added[1])))) / np.diff(z))
            rising = np.minimum.accumulate(finer - CELL_GROWTH * middles) + CELL_GROWTH * middles
            falling = np.minimum.accumulate((finer + CELL_GROWTH * middles)[::-1])[::-1] - CELL_GROWTH * middles
            sizes = np.maximum(np.minimum(rising, falling), np.minimum(sizes, FINEST_CELL))
        return z, np.append(0.0, np.cumsum(np.diff(z) / sizes))

    def graded(
        self,
        density: float,
        added: tuple[Array, Array] | None = None,
        least: int = 1,
        times: int = 1,
        wide: bool = False,
    ) -> Array:
        """Vertices for so many cells within a feature's width, each cell then split so many `times`.

        `added` holds places in the stretched coordinate, and numbers of further cells between them.
        Each segment gets at `least` so many cells: one that is never refined would hide its error.
        """
        z, measure = self._measure(density, added)
        fewest = np.clip(np.diff(self._marks) / (10 * FINEST_CELL), 1, least)
        counts = np.maximum(np.round(np.diff(np.interp(self._marks, z, measure))), fewest).astype(int)
        return self._vertices(z, measure, times * counts, slice(None) if wide else self._inner)

    def shared(self, cells: int) -> Array:
        """Vertices for exactly so many cells."""
        z, measure = self._measure(1.0, None)
        lengths = np.diff(np.interp(self._marks, z, measure))
        if cells < len(lengths[self._inner]):
            raise InputError(f"cells = {cells} is too few to follow the payoff's corners: give more")
        counts = np.zeros(len(lengths), int)
        counts[self._inner] = apportion(cells, lengths[self._inner])
        return self._vertices(z, measure, counts, self._inner)

    def _vertices(self, z: Array, measure: Array, counts: Array, chosen: slice) -> Array:
        segments, marks = range(len(counts))[chosen], np.interp(self._marks, z, measure)
        parts = [self.breaks[segments[0] : segments[0] + 1]]
        for i in segments:
            share = np.arange(1, counts[i] + 1) / counts[i]
            parts.append(self.stretch.inverse(np.interp(marks[i] + share * (marks[i + 1] - marks[i]), measure, z)))
            parts[-1][-1] = self.breaks[i + 1]
        return np.concatenate(parts)


def apportion(total: int, lengths: Array) -> Array:
    """Whole shares of `total`, at least one each, that keep the longest piece as short as can be."""
    counts = np.maximum((total - len(lengths)) * lengths // lengths.sum(), 1).astype(int)
    longest = [(-length / count, i) for i, (length, count) in enumerate(zip(lengths, counts))]
    heapq.heapify(longest)
    for _ in range(total - counts.sum()):
        i = heapq.heappop(longest)[1]
        counts[i] += 1
        heapq.heappush(longest, (-lengths[i] / counts[i], i))
    return counts
