"""What `converge` returns: the study of `pricing`, which can also draw itself."""

import functools
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from stockloan_fem.io.results import plots
from stockloan_fem.pricing.convergence import Study

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Convergence(Study):
    __doc__ = Study.__doc__

    def plot(self, axes: "Axes | None" = None, norms: bool | None = None) -> "Figure":
        """Draw the `norms`, or else the differences at the points, and return the Matplotlib figure.

        By default it is the norms if `exact` or `refine` was given.
        """
        if not (self.shows_norms if norms is None else norms):
            return plots.convergence(self, axes)
        from matplotlib.figure import Figure

        figure: Any = axes.figure if axes else Figure(figsize=(5.8, 4.2), layout="constrained")
        if axes is None:  # a notebook shows only pyplot's figures by itself
            figure._repr_png_ = functools.partial(plots.as_png, figure)
        self._draw_norms(axes or figure.subplots())
        return cast(Figure, figure)

    def _draw_norms(self, panel: "Axes") -> None:
        in_space = self.levels[0]["cells"] != self.levels[-1]["cells"]
        sizes = np.array([level["cells"][0] if in_space else level["steps"] for level in self.levels])
        for name, errors in self.norms.items():
            if (shown := errors > 0).any():
                panel.loglog(sizes[shown], errors[shown], "o-", label=f"{name}, order {self.fitted_orders[name]:.2f}")
        panel.set_xticks(sizes, [str(size) for size in sizes])
        panel.set_xticks([], minor=True)
        cells = "cells along the first state" if len(self.levels[0]["cells"]) > 1 else "cells"
        along = cells if in_space else "time steps"
        panel.set(title="Convergence", xlabel=along, ylabel=f"distance from {self.reference}")
        if panel.lines:
            panel.legend()
