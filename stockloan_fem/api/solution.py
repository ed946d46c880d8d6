"""What `price` returns: the answer of `pricing`, which can also draw and save itself."""

import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from stockloan_fem.calendars import Time
from stockloan_fem.io.results import plots, saving
from stockloan_fem.pricing import implied
from stockloan_fem.pricing.answer import Answer
from stockloan_fem.problem import Array
from stockloan_fem.stepping.marching import march

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Solution(Answer):
    __doc__ = Answer.__doc__

    def implied_volatility(self, price: float | Sequence[float]) -> Array:
        """The volatility at which each point is worth its `price`, found by further solves with the same numerics.

        Where none gives that price, or many do, the entry is NaN and a `RuntimeWarning` says why.
        """
        found = implied.volatilities(self, price, march)
        for entry in found:
            if entry.fault:
                warnings.warn(str(entry.fault), RuntimeWarning, stacklevel=2)
        return np.array([entry.volatility for entry in found], dtype=float)

    def plot(self, axes: "Axes | None" = None) -> "Figure | None":
        """Draw the value with its exercise region. Returns the Matplotlib figure on rank 0, else None."""
        return plots.surface(self, axes)

    def save(self, folder: str | os.PathLike[str], dates: Sequence[Time] = (), overwrite: bool = False) -> None:
        """Write what `stockloan-fem price --out` writes, with ParaView files for later `dates` too."""
        saving.save(self, Path(folder), dates, overwrite)

    def _repr_png_(self) -> bytes | None:
        """A notebook shows this picture."""
        return plots.as_png(self.plot())
