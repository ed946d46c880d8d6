"""What the papers' demos share: tables and pictures on rank 0, and the Black–Scholes formula to compare with."""

import math
import sys
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from statistics import NormalDist
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from mpi4py import MPI
from numpy.typing import NDArray

type Array = NDArray[Any]

LEADER = MPI.COMM_WORLD.rank == 0
HELD, EXERCISED = "#6baed6", "#fd8d3c"


def output_folder() -> Path:
    return Path(sys.argv[1] if len(sys.argv) > 1 else "output")


def say(text: str) -> None:
    if LEADER:
        print(text, flush=True)


def table(title: str, columns: dict[str, str], rows: Iterable[Sequence[Any]]) -> None:
    """`columns` maps each heading to its format. A missing entry is None or NaN."""
    lines = [list(columns)]
    for row in rows:
        entries = zip(row, columns.values(), strict=True)
        lines.append(["-" if v is None or v != v else format(v, form) for v, form in entries])
    widths = [max(map(len, column)) for column in zip(*lines)]
    say("\n".join([title, *("  ".join(map(str.rjust, line, widths)) for line in lines), ""]))


@dataclass
class Curves:
    """Each curve is its label's (x, y), with a Matplotlib format such as "k--" as a third entry if wanted."""

    title: str
    x: str
    y: str
    curves: dict[str, tuple[Any, ...]]
    options: dict[str, Any] = field(default_factory=dict)

    def draw(self, figure: Figure, place: Any) -> None:
        axes = figure.add_subplot(place)
        for label, curve in self.curves.items():
            axes.plot(*curve, label=label, markersize=5)
        axes.set(title=self.title, xlabel=self.x, ylabel=self.y, **self.options)
        axes.tick_params(which="minor", labelbottom=False)
        axes.grid(alpha=0.3)
        axes.legend()


@dataclass
class Surface:
    """A value over a grid, coloured by whether the holder exercises."""

    title: str
    x: str
    y: str
    grid: Sequence[Array]
    value: Array
    exercised: Array

    def draw(self, figure: Figure, place: Any) -> None:
        axes: Any = figure.add_subplot(place, projection="3d", computed_zorder=False)
        colours = np.where(self.exercised, EXERCISED, HELD)
        axes.plot_surface(*self.grid, self.value, facecolors=colours, rstride=1, cstride=1, linewidth=0.2)
        axes.plot_wireframe(*self.grid, self.value, rcount=11, ccount=11, color="0.2", linewidth=0.4)
        axes.set(title=self.title, xlabel=self.x, ylabel=self.y, zlabel="value")
        axes.locator_params(nbins=5)
        axes.view_init(elev=24, azim=-120)
        axes.set_box_aspect(None, zoom=0.98)
        axes.legend(handles=[Patch(color=HELD, label="hold"), Patch(color=EXERCISED, label="exercise")], loc=2)


@dataclass
class Arrows:
    """A vector field over a grid."""

    title: str
    x: str
    y: str
    grid: Sequence[Array]
    vectors: Sequence[Array]

    def draw(self, figure: Figure, place: Any) -> None:
        axes = figure.add_subplot(place)
        axes.quiver(*self.grid, *self.vectors, color="C0", angles="xy", pivot="middle")
        axes.set(title=self.title, xlabel=self.x, ylabel=self.y, aspect="equal")


type Panel = Curves | Surface | Arrows


def save(folder: Path, prefix: str, figures: dict[str, list[Panel]]) -> None:
    """Write each figure to `prefix_name.png`, two panels to a row."""
    if not LEADER:
        return
    folder.mkdir(parents=True, exist_ok=True)
    for name, panels in figures.items():
        rows, columns = math.ceil(len(panels) / 2), min(len(panels), 2)
        figure = Figure(figsize=(6.4 * columns, 5 * rows), layout="constrained")
        places = figure.add_gridspec(rows, columns)
        for i, panel in enumerate(panels):
            panel.draw(figure, places[i])
        figure.savefig(path := folder / f"{prefix}_{name}.png", dpi=130)
        say(f"Saved {path}")


def european_call(S: float, strike: float, years: float, rate: float, volatility: float, dividend: float) -> float:
    spread, normal = volatility * math.sqrt(years), NormalDist().cdf
    d = (math.log(S / strike) + (rate - dividend) * years) / spread + spread / 2
    return S * math.exp(-dividend * years) * normal(d) - strike * math.exp(-rate * years) * normal(d - spread)
