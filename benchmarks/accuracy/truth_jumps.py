"""The mean value after a jump, E[V(J x)], for a V that is linear between nodes and constant beyond the ends."""

import math
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu
from scipy.special import ndtr

from benchmarks.accuracy.truth_fourier import Array, Keys

TAIL = 7.5  # deviations of a normal law that count


def mean_factor(jumps: Keys, power: float = 1.0) -> float:
    """E[J^power], for the `jumps` of a case file."""
    if jumps["law"] == "lognormal":
        return math.exp(power * jumps["mean"] + (power * jumps["deviation"]) ** 2 / 2)
    chance, up, down = jumps["up_probability"], jumps["up_decay"], jumps["down_decay"]
    return chance * up / (up - power) + (1 - chance) * down / (down + power)


class JumpMean:
    """The dense matrix as `spread` · `recursion`⁻¹ · `gather`, all three of which are sparse."""

    def __init__(self, jumps: Keys, x: Array) -> None:
        factors = _lognormal if jumps["law"] == "lognormal" else _double_exponential
        self.spread, self.recursion, self.gather = factors(jumps, x)

    @cached_property
    def _factored(self) -> SuperLU:
        return splu(self.recursion.tocsc(), permc_spec="NATURAL")

    def __call__(self, values: Array) -> Array:
        """Along the last axis."""
        columns = values.reshape(-1, values.shape[-1]).T
        return (self.spread @ self._factored.solve(self.gather @ columns)).T.reshape(values.shape)


def _onto_nodes(x: Array, rows: Array, cells: Array, chance: Array, mean: Array, count: int) -> sparse.csr_array:
    """Shares the chance of landing in each cell between its two nodes, so that the partial mean is kept."""
    right = np.clip((mean - x[cells] * chance) / (x[cells + 1] - x[cells]), 0.0, chance)
    places = np.tile(rows, 2), np.append(cells, cells + 1)
    return sparse.csr_array((np.append(chance - right, right), places), shape=(count, x.size))


def _double_exponential(jumps: Keys, x: Array) -> tuple[sparse.sparray, ...]:
    """An exponential law has no memory, so the mean from one node follows from that from the next."""
    up, down, cells, n = jumps["up_decay"], jumps["down_decay"], np.arange(x.size - 1), x.size
    widths = np.log(x[1:] / x[:-1])
    means = x[:-1] * up / (1 - up) * np.expm1((1 - up) * widths)
    rising = _onto_nodes(x, cells, cells, -np.expm1(-up * widths), means, n)
    means = -x[1:] * down / (1 + down) * np.expm1(-(1 + down) * widths)
    falling = _onto_nodes(x, cells + 1, cells, -np.expm1(-down * widths), means, n)
    ends = sparse.csr_array(([1.0, 1.0], ([n - 1, n], [n - 1, 0])), shape=(2 * n, n))
    onward = [sparse.diags_array(np.exp(-decay * widths), offsets=side) for decay, side in ((up, 1), (down, -1))]
    same, chance = sparse.eye_array(n), jumps["up_probability"]
    spread = sparse.hstack([chance * same, (1 - chance) * same], format="csr")
    return spread, sparse.eye_array(2 * n) - sparse.block_diag(onward), sparse.vstack([rising, falling]) + ends


def _lognormal(jumps: Keys, x: Array) -> tuple[sparse.sparray, ...]:
    """A normal jump is the sum of two. The mean over one is exact, and so smooth that the trapezoidal rule on a
    coarse lattice gives the mean over the other to 1e-11."""
    z, deviation = np.log(x), jumps["deviation"] / math.sqrt(2)
    spacing, reach = 0.6 * deviation, TAIL * deviation
    lattice = np.arange(z[0] - reach - 2 * spacing, z[-1] + reach + 2 * spacing, spacing)
    rows, columns = _windows(lattice, z, reach)
    weights = np.exp(-(((lattice[columns] - z[rows]) / deviation) ** 2) / 2) * 0.6 / math.sqrt(2 * math.pi)
    spread = sparse.csr_array((weights, (rows, columns)), shape=(x.size, lattice.size))
    centres = lattice + jumps["mean"]
    rows, cells = _windows(z[:-1], centres, reach)
    low, high = ((z[cells + side] - centres[rows]) / deviation for side in (0, 1))
    means = np.exp(centres[rows] + deviation**2 / 2) * (ndtr(high - deviation) - ndtr(low - deviation))
    gather = _onto_nodes(x, rows, cells, ndtr(high) - ndtr(low), means, lattice.size)
    outside = np.append(ndtr((z[0] - centres) / deviation), ndtr((centres - z[-1]) / deviation))
    places = np.tile(np.arange(lattice.size), 2), np.repeat([0, x.size - 1], lattice.size)
    ends = sparse.csr_array((np.where(outside > 1e-14, outside, 0.0), places), shape=gather.shape)
    return spread, sparse.eye_array(lattice.size), gather + ends


def _windows(nodes: Array, centres: Array, reach: float) -> tuple[Array, Array]:
    """The indices of all pairs of a centre and a node within reach of it, and of the node just before those."""
    first = np.maximum(np.searchsorted(nodes, centres - reach) - 1, 0)
    counts = np.searchsorted(nodes, centres + reach) - first
    rows = np.repeat(np.arange(centres.size), counts)
    return rows, np.arange(rows.size) + (first - np.cumsum(counts) + counts)[rows]
