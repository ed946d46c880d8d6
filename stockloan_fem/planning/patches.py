"""Find patches: small features of a function of several states, which lie between the lines that are scanned.

The function is sampled on a lattice, and is rough where its fourth differences are large. A kink that crosses the whole
domain makes every line of the lattice rough in one place. A patch, such as a digital on a box, makes a narrow band of
lines rough in more places than the lines on either side of it.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from stockloan_fem.planning.axis import Axis
from stockloan_fem.problem import Array

#: Places along each state, by the number of states: for the payoff, and for each date of any other function.
SAMPLES = {2: (1024, 256), 3: (128, 48)}
ROUGH = 1e-3  # times the lattice's spacing and the function's size: a smooth function's fourth differences are less
WIDEST_BAND = 0.2  # as a part of the lines
MOST_PATCHES = 8  # along each state
BATCH = 2**16  # places in one call of the function


def find(
    function: Callable[[Array], Array], axes: Sequence[Axis], size: float | None, fine: bool
) -> Iterator[tuple[int, Array, Array]]:
    """Yield an axis, a point of a line along it through a patch, and the patch's ends in the stretched coordinate.

    Differences are measured against |f| + `size`, or by default against |f| plus its mean.
    """
    count = SAMPLES[len(axes)][not fine]
    z = [np.linspace(*axis.stretched_ends, count + 2)[1:-1] for axis in axes]
    rows = [axis.stretch.inverse(row) for axis, row in zip(axes, z)]
    y = np.array(np.meshgrid(*rows, indexing="ij")).reshape(len(axes), -1)
    with np.errstate(all="ignore"):
        parts = [function(part).reshape(-1, part.shape[1]) for part in np.array_split(y, y.shape[1] // BATCH + 1, 1)]
    for values in np.hstack(parts).reshape(-1, *[count] * len(axes)):
        if not (finite := np.isfinite(values)).all():  # an obstacle is infinite where it is absent
            values = np.where(finite, values, 2 * np.abs(values[finite]).max(initial=1.0))
        if not np.ptp(values):
            continue
        magnitudes = np.abs(values)
        allowed = ROUGH / count * (magnitudes + (magnitudes.mean() if size is None else size))
        for axis in range(len(axes)):
            rough = np.abs(np.diff(np.moveaxis(values, axis, -1), 4)) > np.moveaxis(allowed, axis, -1)[..., 2:-2]
            for line, places in itertools.islice(_narrow_bands(rough), MOST_PATCHES):
                if len(places):
                    point = np.array([row[index] for row, index in zip(rows, np.insert(line, axis, 0))])
                    yield axis, point, z[axis][[places[0], places[-1] + 4]]


def _narrow_bands(rough: Array) -> Iterator[tuple[tuple[int, ...], Array]]:
    """For each band of lines that is rougher than its surroundings, yield the index of its middle line, and the places
    at which that line is rough but the lines beside the band are not. Lines run along the last axis."""
    rough[..., 1:-1] |= rough[..., :-2] & rough[..., 2:]  # a kink's differences may pass through zero
    counts = ((rough[..., 1:] & ~rough[..., :-1]).sum(axis=-1) + rough[..., 0]).reshape(len(rough), -1)
    # A morphological opening takes every narrower peak away, and leaves the surroundings.
    width, windows = int(WIDEST_BAND * len(counts)), np.lib.stride_tricks.sliding_window_view
    eroded = windows(np.pad(counts, ((width, width), (0, 0)), "edge"), width + 1, axis=0).min(axis=-1)
    excess = counts - windows(eroded, width + 1, axis=0).max(axis=-1)
    raised = np.flatnonzero(excess.any(axis=1))
    for band in np.split(raised, np.flatnonzero(np.diff(raised) > 1) + 1) if len(raised) else ():
        middle = int(band[len(band) // 2])
        columns = np.flatnonzero(excess[middle])
        rest = (int(columns[len(columns) // 2]),) * (rough.ndim - 2)
        beside = rough[max(band[0] - 1, 0), *rest] | rough[min(band[-1] + 1, len(counts) - 1), *rest]
        yield (middle, *rest), np.flatnonzero(rough[middle, *rest] & (np.convolve(beside, np.ones(9), "same") == 0))
