"""Find features of a function of several states that lie between the lines along which it is scanned.

The function is sampled on a lattice. A kink that crosses the whole domain makes every line of the lattice rough in
one place. A small patch, such as a digital on a box, makes a narrow band of lines rough in more places than the lines
on either side of it.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from stockloan_fem.planning.axis import Axis
from stockloan_fem.problem import Array

#: Places along each state, by the number of states: for the payoff, and for each date of any other function.
SAMPLES = {2: (1024, 256), 3: (128, 48)}
ROUGH = 1e-3  # times the lattice's spacing and the function's size: a smooth function's fourth differences are less
WIDEST_BAND = 0.2  # of the lines
MOST_PATCHES = 8  # along each state
BATCH = 2**16  # places in one call of the function


class Patch(NamedTuple):
    axis: int
    level: Array  # a point of the line through it
    ends: tuple[float, float]  # along that line, in the stretched coordinate


def find(function: Callable[[Array], Array], axes: Sequence[Axis], size: float | None, fine: bool) -> list[Patch]:
    """Differences count against the function's own value plus `size`, or by default plus its typical value."""
    count = SAMPLES[len(axes)][not fine]
    z = [np.linspace(axis.stretch(axis.ends[0]), axis.stretch(axis.ends[1]), count + 2)[1:-1] for axis in axes]
    rows = [axis.stretch.inverse(row) for axis, row in zip(axes, z)]
    y = np.array(np.meshgrid(*rows, indexing="ij")).reshape(len(axes), -1)
    with np.errstate(all="ignore"):
        parts = [function(part).reshape(-1, part.shape[1]) for part in np.array_split(y, y.shape[1] // BATCH + 1, 1)]
    values = np.hstack(parts).reshape(-1, *[count] * len(axes))
    found = []
    for component in values:
        finite = np.isfinite(component)
        if not finite.all():  # an obstacle is infinite where it is absent
            component = np.where(finite, component, 2 * np.abs(component[finite]).max(initial=1.0))
        if np.ptp(component):
            magnitudes = np.abs(component)
            allowed = ROUGH / count * (magnitudes + (magnitudes.mean() if size is None else size))
            found += [patch for axis in range(len(axes)) for patch in _along(axis, component, allowed, z, rows)]
    return found


def _along(axis: int, values: Array, allowed: Array, z: list[Array], rows: list[Array]) -> list[Patch]:
    values, allowed = np.moveaxis(values, axis, -1), np.moveaxis(allowed, axis, -1)
    rough = np.abs(np.diff(values, 4)) > allowed[..., 2:-2]
    rough[..., 1:-1] |= rough[..., :-2] & rough[..., 2:]  # a kink's differences may pass through zero
    counts = (rough[..., 1:] & ~rough[..., :-1]).sum(axis=-1) + rough[..., 0]
    others, found = [other for other in range(len(z)) if other != axis], []
    for line, beside in itertools.islice(_narrow_bands(counts), MOST_PATCHES):
        own = np.flatnonzero(rough[line] & (np.convolve(rough[beside[0]] | rough[beside[1]], np.ones(9), "same") == 0))
        level = np.zeros(len(z))
        level[others] = [rows[other][index] for other, index in zip(others, line)]
        if len(own):
            found.append(Patch(axis, level, (z[axis][own[0]], z[axis][own[-1] + 4])))
    return found


def _narrow_bands(counts: Array) -> Iterator[tuple[tuple[int, ...], list[tuple[int, ...]]]]:
    """The middle line of each band that is rougher than its surroundings, and a line to each side of it."""
    table = counts.reshape(len(counts), -1)
    width = int(WIDEST_BAND * len(table))
    # A morphological opening takes every narrower peak away, and leaves the surroundings.
    windows = np.lib.stride_tricks.sliding_window_view
    eroded = windows(np.pad(table, ((width, width), (0, 0)), "edge"), width + 1, axis=0).min(axis=-1)
    excess = table - windows(eroded, width + 1, axis=0).max(axis=-1)
    raised = np.flatnonzero(excess.any(axis=1))
    for band in np.split(raised, np.flatnonzero(np.diff(raised) > 1) + 1) if len(raised) else ():
        middle = int(band[len(band) // 2])
        columns = np.flatnonzero(excess[middle])
        rest = (int(columns[len(columns) // 2]),) * (counts.ndim - 1)
        yield (middle, *rest), [(max(band[0] - 1, 0), *rest), (min(band[-1] + 1, len(table) - 1), *rest)]
