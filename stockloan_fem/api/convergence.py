"""What `converge` returns: the study of `pricing`, which can also draw itself."""

from typing import TYPE_CHECKING

from stockloan_fem.io.results import plots
from stockloan_fem.pricing.convergence import Study

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Convergence(Study):
    __doc__ = Study.__doc__

    def plot(self, axes: "Axes | None" = None) -> "Figure":
        """Draw the differences against the steps, and return the Matplotlib figure."""
        return plots.convergence(self, axes)
