"""Find where a function of one variable jumps, has a corner, or changes much faster than elsewhere.

A smooth function's fourth differences shrink sixteenfold when the spacing is halved, and those at a jump or a
corner do not. Each such place is closed in by bisection, and what lies on either side of it is scanned again.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from stockloan_fem.problem import Array

#: Takes places, and returns values shaped (components, places).
type Line = Callable[[Array], Array]

NOISE = 1e-9  # of a function's size: anything smaller is taken for rounding
RESCAN = 16  # intervals on each side of a break that has been found
WIDEST_BRACKET = 9  # intervals; a longer rough stretch holds several breaks, and is sampled more finely first
MAX_ROUNDS = 10
BISECTIONS = 44
FIT_DEGREE, FIT_ERROR = 8, 1e-4  # a piece is smooth enough if a polynomial of this degree fits it so well
FEWEST_TO_FIT = 24  # samples


@dataclass(frozen=True)
class Breaks:
    places: Array
    jumps: Array  # at each place, as a part of the function's size; zero at a corner
    spans: Array  # a distance from each place within which there is no other
    unresolved: float  # the size of what was too crowded to be told apart


class Scan:
    """A function sampled at `count` equal intervals from `low` to `high`.

    Differences are measured against its own value plus `size`, or by default plus each component's typical value.
    """

    def __init__(self, function: Line, low: float, high: float, count: int, size: float | None = None) -> None:
        self._function = function
        self.places = np.linspace(low, high, count + 1)
        raw = function(self.places)
        #: A function that is undefined in places is not scanned. The solve will name it.
        self._defined = not np.isnan(raw).any()
        magnitudes = np.where(np.isfinite(raw), np.abs(raw), 0.0)
        typical = magnitudes[:, :: max(count // 64, 1)].mean(axis=1, keepdims=True)
        self._size = np.maximum(typical, 1e-100) if size is None else np.full_like(typical, size)
        # An absent obstacle is infinite. Any value apart from the others shows where it begins.
        self._absent = 2 * (magnitudes.max(axis=1, keepdims=True) + self._size)
        self.values = self._finite(raw)

    def breaks(self, most: int) -> Breaks:
        """It gives up on the rest once it has tried `most` places."""
        found, scans, tried = [np.empty((3, 0))], [(self.places, self.values)] if self._defined else [], 0
        for _ in range(MAX_ROUNDS):
            rough = [stretch for places, values in scans for stretch in self._rough_stretches(places, values)]
            tried += sum(max(len(places) // WIDEST_BRACKET, 1) for places, _ in rough)
            if not rough or tried > most:
                break
            narrow = [places for places, _ in rough if len(places) <= WIDEST_BRACKET + 1]
            grids = [np.linspace(z[0], z[-1], 4 * len(z)) for z, _ in rough if len(z) > WIDEST_BRACKET + 1]
            if narrow:
                left, right = self._bisect(np.array([z[[0, 1, -2, -1]] for z in narrow]).T)
                spans = np.array([z[1] - z[0] for z in narrow]) / 64
                real, jumps = self.examine((left + right) / 2, spans)
                found.append(np.array([(left + right) / 2, jumps, spans])[:, real])
                grids += [np.linspace(z[0], end, RESCAN + 1) for z, end in zip(narrow, left)]
                grids += [np.linspace(end, z[-1], RESCAN + 1) for z, end in zip(narrow, right)]
            values = np.split(self._sample(np.concatenate(grids)), np.cumsum([len(z) for z in grids[:-1]]), axis=1)
            scans = list(zip(grids, values))
        places, jumps, spans = np.hstack(found)
        return Breaks(places, jumps, spans, max(size for _, size in rough) if tried > most else 0.0)

    def examine(self, places: Array, spans: Array, function: Line | None = None) -> tuple[Array, Array]:
        """Whether each place is a break of the function, or of a neighbour of it, and the size of its jump."""
        least = 1e-13 * (np.abs(places) + np.ptp(self.places))
        offsets = np.array([spans, spans / 8, least, -least, -spans / 8, -spans])
        values = self._sample((places + offsets).ravel(), function).reshape(-1, *offsets.shape)
        far_right, near_right, right, left, near_left, far_left = values.transpose(1, 0, 2)
        size = self._size + np.abs(right)
        step = np.abs(right - left)
        steep = np.abs(near_right - right) + np.abs(left - near_left)
        jumps = np.where((step > NOISE * size) & (step > 32 * steep * least / spans), step / size, 0.0).max(axis=0)
        # The change of slope across a corner is the same at every distance. On a curve it fades.
        far = np.abs(far_right - right - left + far_left)
        near = 8 * np.abs(near_right - right - left + near_left)
        corners = ((near > far / 2) & (far > NOISE / 256 * size)).any(axis=0)
        return corners | (jumps > 0), jumps

    def constant_between(self, breaks: Array) -> bool:
        changes = (np.abs(np.diff(self.values)) > 1e-13 * np.abs(self.values[:, 1:])).any(axis=0)
        # A break on a sample may show on either side of it.
        crossed = np.searchsorted(self.places, breaks + 1e-9 * np.ptp(self.places) * np.array([[-1], [1]])) - 1
        changes[np.clip(crossed, 0, len(changes) - 1)] = False
        return not changes.any()

    def splits(self, breaks: Array, longest: float) -> list[float]:
        """Places that cut the pieces between `breaks`, none of them over `longest`, into parts that are smooth."""
        marks = np.union1d(np.searchsorted(self.places, breaks), [0, len(self.places)])
        pieces: list[tuple[int, int]] = []
        for first, last in zip(marks[:-1] + 1, marks[1:] - 1):  # a sample on a break may belong to either side
            count = max(int(np.ceil((last - first) * (self.places[1] - self.places[0]) / longest)), 1)
            ends = np.linspace(first, last, count + 1).astype(int)
            pieces += zip(ends[:-1], ends[1:])
        found = []
        while pieces and self._defined:
            first, last = pieces.pop()
            if last - first >= FEWEST_TO_FIT and not self._fits(first, last):
                middle = (first + last) // 2
                found.append(float(self.places[middle]))
                pieces += [(first, middle), (middle, last)]
        return found

    def _fits(self, first: int, last: int) -> bool:
        values = self.values[:, first:last]
        if not np.ptp(values, axis=1).any():
            return True
        basis = np.polynomial.legendre.legvander(np.linspace(-1, 1, last - first), FIT_DEGREE)
        fitted = basis @ np.linalg.solve(basis.T @ basis, basis.T @ values.T)
        size = self._size + np.abs(values).max(axis=1, keepdims=True)
        return bool((np.abs(fitted.T - values) <= FIT_ERROR * size).all())

    def _sample(self, places: Array, function: Line | None = None) -> Array:
        return self._finite((function or self._function)(places))

    def _finite(self, values: Array) -> Array:
        return values if np.isfinite(values).all() else np.where(np.isfinite(values), values, self._absent)

    def _rough_stretches(self, places: Array, values: Array) -> list[tuple[Array, float]]:
        """The samples around each run of differences that do not shrink as they should, and the largest of those."""
        fine = np.abs(np.diff(values, 4)) / (self._size + np.abs(values[:, 2:-2]))
        if not (fine > NOISE).any() or places[1] - places[0] < 1e-12 * (np.abs(places[0]) + np.ptp(self.places)):
            return []
        coarse = values
        for _ in range(4):
            coarse = coarse[:, 2:] - coarse[:, :-2]
        coarse = np.pad(np.abs(coarse) / (self._size + np.abs(values[:, 4:-4])), ((0, 0), (3, 3)), "edge")
        nearby = np.maximum(np.maximum(coarse[:, :-2], coarse[:, 2:]), coarse[:, 1:-1])
        sizes = np.where((fine > NOISE) & (fine > nearby / 8), fine, 0.0).max(axis=0)
        flagged = np.flatnonzero(sizes)
        runs = np.split(flagged, np.flatnonzero(np.diff(flagged) > 3) + 1) if len(flagged) else []
        return [(places[run[0] : run[-1] + 5], float(sizes[run].max())) for run in runs]

    def _bisect(self, z: Array) -> tuple[Array, Array]:
        """`z` holds two places to the left of each break and two to its right. The middle joins the side whose
        straight line predicts it better."""
        f = self._sample(z.ravel()).reshape(-1, *z.shape).transpose(1, 0, 2)
        for _ in range(BISECTIONS):
            middle = (z[1] + z[2]) / 2
            value = self._sample(middle)
            with np.errstate(invalid="ignore", divide="ignore"):
                from_left = f[1] + (f[1] - f[0]) * np.nan_to_num((middle - z[1]) / (z[1] - z[0]), posinf=0.0)
                from_right = f[2] + (f[3] - f[2]) * np.nan_to_num((middle - z[2]) / (z[3] - z[2]), neginf=0.0)
            size = self._size + np.abs(value)
            on_left = (np.abs(value - from_left) / size).max(axis=0) <= (np.abs(value - from_right) / size).max(axis=0)
            z = np.where(on_left, [z[1], middle, z[2], z[3]], [z[0], z[1], middle, z[2]])
            f = np.where(on_left, [f[1], value, f[2], f[3]], [f[0], f[1], value, f[2]])
        return z[1], z[2]
