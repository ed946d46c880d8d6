"""Find the breaks of a function of one variable, which are its discontinuities and kinks, and its narrow bumps.

A smooth function's fourth differences shrink sixteenfold when the spacing is halved, and those at a break do not.
Each such place is located by bisection, and what lies on either side of it is scanned again.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from stockloan_fem.problem import Array

#: Takes places, and returns values shaped (components, places).
type LineFunction = Callable[[Array], Array]

NOISE = 1e-9  # of a function's size: anything smaller is taken for rounding
RESCAN = 16  # intervals on each side of a break that has been found
WIDEST_BRACKET = 9  # intervals; a longer rough range holds several breaks, and is sampled more finely first
MAX_ROUNDS = 10
BISECTIONS = 44
FIT_DEGREE, FIT_ERROR = 8, 1e-4  # a piece is smooth enough if a polynomial of this degree fits it to this error
FEWEST_TO_FIT = 24  # samples


class Breaks(NamedTuple):
    places: Array
    discontinuities: Array  # |f(x+) − f(x−)| over the function's size; zero at a kink
    spans: Array  # a distance from each place within which there is no other break
    unresolved: float  # the relative size of any breaks that were too many to be told apart


class Scan:
    """A function sampled at `count` equal intervals from `low` to `high`.

    Differences are measured against |f| + `size`, or by default against |f| plus each component's mean.
    """

    def __init__(self, function: LineFunction, low: float, high: float, count: int, size: float | None = None) -> None:
        self._function = function
        self.places = np.linspace(low, high, count + 1)
        raw = function(self.places)
        #: A function that is undefined in places is not scanned. The solve will report it.
        self._defined = not np.isnan(raw).any()
        magnitudes = np.where(np.isfinite(raw), np.abs(raw), 0.0)
        typical = magnitudes[:, :: max(count // 64, 1)].mean(axis=1, keepdims=True)
        self._size = np.maximum(typical, 1e-100) if size is None else np.full_like(typical, size)
        # An absent obstacle is infinite. Any value apart from the others shows where it begins.
        self._absent = 2 * (magnitudes.max(axis=1, keepdims=True) + self._size)
        self.values = self._finite(raw)

    def breaks(self, most: int) -> Breaks:
        """The breaks that are found before more than `most` suspected places have been tried."""
        found, scans, tried = [np.empty((3, 0))], [(self.places, self.values)] if self._defined else [], 0
        for _ in range(MAX_ROUNDS):
            rough = [interval for places, values in scans for interval in self._rough_intervals(places, values)]
            tried += sum(max(len(places) // WIDEST_BRACKET, 1) for places, _ in rough)
            if not rough or tried > most:
                break
            narrow = [places for places, _ in rough if len(places) <= WIDEST_BRACKET + 1]
            grids = [np.linspace(z[0], z[-1], 4 * len(z)) for z, _ in rough if len(z) > WIDEST_BRACKET + 1]
            if narrow:
                left, right = self._bisect(np.array([z[[0, 1, -2, -1]] for z in narrow]).T)
                spans = np.array([z[1] - z[0] for z in narrow]) / 64
                real, sizes = self._classify(self._function, (left + right) / 2, spans)
                found.append(np.array([(left + right) / 2, sizes, spans])[:, real])
                grids += [np.linspace(z[0], end, RESCAN + 1) for z, end in zip(narrow, left)]
                grids += [np.linspace(end, z[-1], RESCAN + 1) for z, end in zip(narrow, right)]
            values = self._finite(self._function(np.concatenate(grids)))
            scans = list(zip(grids, np.split(values, np.cumsum([len(z) for z in grids[:-1]]), axis=1)))
        places, sizes, spans = np.hstack(found)
        return Breaks(places, sizes, spans, max(size for _, size in rough) if tried > most else 0.0)

    def shared_with(self, other: LineFunction, found: Breaks) -> Array:
        """Whether another function has each of these breaks too."""
        return self._classify(other, found.places, found.spans)[0] if len(found.places) else np.ones(0, bool)

    def _classify(self, function: LineFunction, places: Array, spans: Array) -> tuple[Array, Array]:
        """Whether each place is a break of the function, and the relative size of its discontinuity."""
        least = 1e-13 * (np.abs(places) + np.ptp(self.places))
        offsets = np.array([spans, spans / 8, least, -least, -spans / 8, -spans])
        values = self._finite(function((places + offsets).ravel())).reshape(-1, *offsets.shape)
        far_right, near_right, right, left, near_left, far_left = values.transpose(1, 0, 2)
        size = self._size + np.abs(right)
        step = np.abs(right - left)
        steep = np.abs(near_right - right) + np.abs(left - near_left)
        sizes = np.where((step > NOISE * size) & (step > 32 * steep * least / spans), step / size, 0.0).max(axis=0)
        # The change of slope across a kink is the same at every distance. On a smooth curve it shrinks.
        far = np.abs(far_right - right - left + far_left)
        near = 8 * np.abs(near_right - right - left + near_left)
        kinks = ((near > far / 2) & (far > NOISE / 256 * size)).any(axis=0)
        return kinks | (sizes > 0), sizes

    def constant_between(self, breaks: Array) -> bool:
        changes = (np.abs(np.diff(self.values)) > 1e-13 * np.abs(self.values[:, 1:])).any(axis=0)
        # A break on a sample may show on either side of it.
        crossed = np.searchsorted(self.places, breaks + 1e-9 * np.ptp(self.places) * np.array([[-1], [1]])) - 1
        changes[np.clip(crossed, 0, len(changes) - 1)] = False
        return not changes.any()

    def splits(self, breaks: Array, longest: float) -> Array:
        """Halve the pieces between `breaks`, each at most `longest`, until polynomials fit. Returns the midpoints."""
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
        return np.array(found)

    def _fits(self, first: int, last: int) -> bool:
        values = self.values[:, first:last]
        if not np.ptp(values, axis=1).any():
            return True
        basis = np.polynomial.legendre.legvander(np.linspace(-1, 1, last - first), FIT_DEGREE)
        fitted = basis @ np.linalg.solve(basis.T @ basis, basis.T @ values.T)
        size = self._size + np.abs(values).max(axis=1, keepdims=True)
        return bool((np.abs(fitted.T - values) <= FIT_ERROR * size).all())

    def _finite(self, values: Array) -> Array:
        return values if np.isfinite(values).all() else np.where(np.isfinite(values), values, self._absent)

    def _rough_intervals(self, places: Array, values: Array) -> list[tuple[Array, float]]:
        """The samples around each run of fourth differences with |Δ⁴ₕ f| > |Δ⁴₂ₕ f|/8, and the run's largest."""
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
        """Narrow the brackets of the breaks. `z` holds two places to the left of each and two to its right. The
        midpoint joins the side whose straight line predicts its value better."""
        f = self._finite(self._function(z.ravel())).reshape(-1, *z.shape).transpose(1, 0, 2)
        for _ in range(BISECTIONS):
            middle = (z[1] + z[2]) / 2
            value = self._finite(self._function(middle))
            with np.errstate(invalid="ignore", divide="ignore"):
                from_left = f[1] + (f[1] - f[0]) * np.nan_to_num((middle - z[1]) / (z[1] - z[0]), posinf=0.0)
                from_right = f[2] + (f[3] - f[2]) * np.nan_to_num((middle - z[2]) / (z[3] - z[2]), neginf=0.0)
            size = self._size + np.abs(value)
            on_left = (np.abs(value - from_left) / size).max(axis=0) <= (np.abs(value - from_right) / size).max(axis=0)
            z = np.where(on_left, [z[1], middle, z[2], z[3]], [z[0], z[1], middle, z[2]])
            f = np.where(on_left, [f[1], value, f[2], f[3]], [f[0], f[1], value, f[2]])
        return z[1], z[2]
