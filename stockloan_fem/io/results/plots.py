"""Plots of a solution and of a convergence study. No display is needed."""

import functools
import io
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from stockloan_fem.evaluation import boundary
from stockloan_fem.evaluation.snapshot import Snapshot
from stockloan_fem.io.results.window import window
from stockloan_fem.pricing.points import Point
from stockloan_fem.pricing.report import Report
from stockloan_fem.problem import Array, Bound, expressions
from stockloan_fem.runtime import caches
from stockloan_fem.stepping.marching import WeightedLevel

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

SAMPLES = 401  # along a curve
GRID = {2: (121, 81), 3: (61, 41)}  # the samples of a contour plot, by the number of states
MOST_CURVES = 8
XDG_HOMES = {"XDG_CONFIG_HOME": "~/.config", "XDG_CACHE_HOME": "~/.cache"}  # where Matplotlib writes
REGIONS = {"lower": ("exercise", "tab:orange"), "upper": ("called", "tab:red")}
MARK: dict[str, Any] = {"markersize": 4, "clip_on": False, "zorder": 5}  # for the points asked for


class SolutionPlots:
    """The plots of a solution, given as its weighted levels and its results at the points asked for.

    Every method is collective, and returns the figure on rank 0 and None on the others. States that a plot does not
    show are held at the first point's.
    """

    def __init__(self, parts: Sequence[WeightedLevel], points: Sequence[Point]) -> None:
        self._parts, self._points, self._snapshot = parts, points, parts[-1][1].snapshot
        self._problem, self._time = parts[-1][1].level.plan.request.problem, self._snapshot.time
        self._names, self._ends = [state.name for state in self._problem.states], window(self._snapshot)
        self._centre = np.clip(self._snapshot.domain.points[:, 0], self._ends[:, 0], self._ends[:, 1])
        self._line = np.repeat(self._centre[:, None], SAMPLES, axis=1)  # along the first state
        self._line[0] = np.linspace(self._ends[0, 0], self._ends[0, 1], SAMPLES)
        self._on_line = self._evaluate(self._line)

    def value(self, axes: "Axes | None" = None) -> "Figure | None":
        """The value along the first state, and a contour plot over that state and each other one.

        Given `axes` get the first contour plot alone, if there is one.
        """
        names, ends, title = self._names, self._ends, f"Value at t = {self._time:g}"
        planes = [self._sample_plane(axis) for axis in range(1, len(names))[: None if axes is None else 1]]
        if not _draws(self._snapshot):
            return None
        figure, panels = _figure(axes, len(names))
        if len(panels) == len(names):
            self._draw_value(panels[0])
            panels[0].set(title=title + self._held_states(0), xlabel=names[0], ylabel="value", xlim=ends[0])
        for axis, (panel, plane) in enumerate(zip(panels[len(panels) - len(planes) :], planes), 1):
            self._draw_contours(panel, axis, *plane)
            panel.set(title=title + self._held_states(0, axis), xlim=ends[0], ylim=ends[axis])
            panel.set(xlabel=names[0], ylabel=names[axis])
        return figure

    def greeks(self) -> "Figure | None":
        """Delta, gamma and theta along the first state."""
        if not _draws(self._snapshot):
            return None
        figure, panels = _figure(None, 3, width=3.8)
        for panel, name in zip(panels, ("delta", "gamma", "theta")):
            panel.plot(self._line[0], self._on_line[name])
            low, high = np.percentile(self._on_line[name], [1, 99])
            if 0 < 5 * (high - low) < np.ptp(self._on_line[name]):  # the spike at a kink would flatten the rest
                panel.set_ylim(low - 0.2 * (high - low), high + 0.2 * (high - low))
            self._mark_regions_and_points(panel, name)
            panel.set(title=name.capitalize(), xlabel=self._names[0], xlim=self._ends[0])
        _legend(panels[0])
        figure.suptitle(f"Greeks at t = {self._time:g}{self._held_states(0)}")
        return figure

    def exercise_boundary(self, histories: dict[str, Array]) -> "Figure | None":
        """The exercise boundary over time. `histories` holds `Solution.exercise_history` for each obstacle."""
        if not _draws(self._snapshot):
            return None
        names, ends, problem = self._names, self._ends, self._problem
        figure, (panel,) = _figure(None, 1, width=7.5)
        for side, rows in histories.items():
            for level in np.unique(rows[:, 2]) if len(names) > 1 else [None]:
                chosen = rows if level is None else rows[rows[:, 2] == level]
                label = REGIONS[side][0] + ("" if level is None else f", {names[1]} = {level:.3g}")
                if len(chosen):  # dots, because a boundary may have several branches, and be discontinuous in time
                    panel.plot(chosen[:, 0], chosen[:, 1], ".", label=label)
        if not panel.lines:
            panel.text(0.5, 0.5, "no exercise boundary", ha="center", transform=panel.transAxes)
            panel.set_ylim(ends[0])
        else:  # a boundary that runs off to the end of the domain would flatten the rest
            places = np.hstack([rows[:, 1] for rows in histories.values()])
            most = max(ends[0, 1] + 2 * np.ptp(ends[0]), 2 * np.median(places))
            panel.set_ylim(top=min(panel.get_ylim()[1], most))
        if problem.duration(self._time):
            margin = 0.02 * (problem.maturity - self._time)
            panel.set_xlim(self._time - margin, problem.maturity + margin)
        panel.set(title="Exercise boundary" + self._held_states(0, 1), xlabel="time, in years", ylabel=names[0])
        _legend(panel, loc="upper left", bbox_to_anchor=(1, 1))
        return figure

    def _held_states(self, *shown: int) -> str:
        """For a title: the values of the states that are not `shown`."""
        return "".join(f", {name} = {self._centre[k]:g}" for k, name in enumerate(self._names) if k not in shown)

    def _evaluate(self, x: Array) -> dict[str, Array]:
        """The value and Greeks at points shaped (states, ...), and where the "lower" and "upper" obstacles are met."""
        flat, problem = x.reshape(len(x), -1), self._snapshot.problem
        points = Report(self._parts, flat).points()
        names = ("value", "delta", "gamma", "theta", "exercise")
        found = {name: np.array([getattr(point, name) for point in points]) for name in names}
        called = np.zeros(len(points), bool)
        if problem.upper is not None:
            upper = expressions.evaluate(problem.upper, self._time, flat)
            called = Bound.UPPER.touched(found["value"], upper, problem.scale)
        found |= {"lower": found["exercise"] & ~called, "upper": found["exercise"] & called}
        return {name: values.reshape(x.shape[1:]) for name, values in found.items()}

    def _sample_plane(self, axis: int) -> tuple[Array, dict[str, Array], list[Array]]:
        """A grid over the first state and that of `axis`, the results on it, and each obstacle's exercise boundary."""
        along, across = map(np.linspace, self._ends[[0, axis], 0], self._ends[[0, axis], 1], GRID[len(self._names)])
        grid = np.tile(self._centre[:, None, None], (1, len(across), len(along)))
        grid[[0, axis]] = np.meshgrid(along, across)
        edges = [boundary.locate(self._snapshot, grid[1:, ::2, 0].T, Bound.named(side)) for side in REGIONS]
        return grid, self._evaluate(grid), edges

    def _draw_value(self, panel: "Axes") -> None:
        problem, t, line = self._snapshot.problem, self._time, self._line  # this problem can evaluate a `ValueOf`
        panel.plot(line[0], self._on_line["value"], label="value", zorder=3)
        label = "exercise value"
        pays = expressions.evaluate(-np.inf if problem.lower is None else problem.lower, t, line)
        if not np.isfinite(pays).any():
            label = "payoff" if problem.perpetual else "payoff at maturity"
            pays = expressions.evaluate(problem.payoff, problem.payoff_date(t), line)
        pays = pays if problem.floor is None else np.maximum(pays, problem.floor)
        panel.plot(line[0], pays, "k--", linewidth=1, label=label)
        self._mark_regions_and_points(panel, "value")
        _legend(panel)

    def _draw_contours(self, panel: "Axes", axis: int, x: Array, fields: dict[str, Array], edges: list[Array]) -> None:
        from matplotlib.patches import Patch

        shown, handles = [0, axis], []
        panel.figure.colorbar(panel.contourf(*x[shown], fields["value"], 20, cmap="viridis"), ax=panel, label="value")
        for (side, (label, colour)), edge, hatch in zip(REGIONS.items(), edges, ("//", "\\\\")):
            if fields[side].any():
                region = panel.contourf(*x[shown], 1.0 * fields[side], [0.5, 1.5], colors="none", hatches=[hatch])
                region.set(edgecolor=colour, linewidth=0)
                panel.plot(*edge.T[shown], ".", color=colour, markersize=4)
                handles.append(Patch(facecolor="none", edgecolor=colour, hatch=hatch, label=label))
        points = np.array([point.at for point in self._points]).reshape(-1, len(x))
        on_plane = np.delete(points == self._centre, shown, axis=1).all(axis=1)
        panel.plot(*points[on_plane].T[shown], "ko", **MARK, markeredgecolor="white")
        if handles:
            panel.legend(handles=handles, loc="upper right")

    def _mark_regions_and_points(self, panel: "Axes", name: str) -> None:
        """Shade the exercise regions along the line, and mark the quantity `name` at the points that lie on it."""
        style: dict[str, Any] = {"alpha": 0.18, "linewidth": 0, "transform": panel.get_xaxis_transform()}
        for side, (label, colour) in REGIONS.items():
            if self._on_line[side].any():
                panel.fill_between(self._line[0], 0, 1, where=self._on_line[side], label=label, color=colour, **style)
        places = [(np.atleast_1d(point.at), getattr(point, name)) for point in self._points]
        on_line = [(at[0], value) for at, value in places if (at[1:] == self._centre[1:]).all()]
        panel.plot(*np.array(on_line).reshape(-1, 2).T, "ko", **MARK)


def convergence(
    axes: "Axes | None", sizes: Array, xlabel: str, curves: dict[str, Array], ylabel: str, guide: bool
) -> "Figure":
    """Labelled errors against the levels' sizes, on logarithmic axes. `guide` adds a line of second order."""
    figure, (panel,) = _figure(axes, 1)
    for label, errors in list(curves.items())[:MOST_CURVES]:
        if (shown := errors > 0).any():  # in the exercise region every level is exact
            panel.loglog(sizes[shown], errors[shown], "o-", label=label)
    if not panel.lines:
        panel.text(0.5, 0.5, "every level gives the same values", ha="center", transform=panel.transAxes)
    else:
        if guide and len(sizes) > 1:
            second_order = 2 * np.max(list(curves.values())) * (sizes / sizes[0]) ** -2.0
            panel.loglog(sizes, second_order, ":", color="grey", label="second order")
        panel.set_xticks(sizes, [str(size) for size in sizes])
        panel.set_xticks([], minor=True)
    panel.set(title="Convergence", xlabel=xlabel, ylabel=ylabel)
    _legend(panel)
    return figure


def as_png(figure: "Figure | None") -> bytes | None:
    """The figure as a PNG file, or None if there is no figure, as on every rank but the first."""
    if figure is None:
        return None
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=110)
    return picture.getvalue()


def _draws(snapshot: Snapshot) -> bool:
    return bool(snapshot.space.comm.rank == 0)


def _figure(axes: "Axes | None", panels: int, width: float = 5.8) -> tuple[Any, list["Axes"]]:
    """The given axes, or new panels in a row. It avoids pyplot, which would want a display and keep figures alive."""
    if axes is not None:
        return axes.figure, [axes]
    folders = (Path(os.environ.get(name) or os.path.expanduser(home), "matplotlib") for name, home in XDG_HOMES.items())
    if "matplotlib" not in sys.modules and not all(map(caches.writable, folders)):
        # Matplotlib would warn, and list the fonts again on every run.
        os.environ.setdefault("MPLCONFIGDIR", str(caches.folder() / "matplotlib"))
    from matplotlib.figure import Figure

    figure: Any = Figure(figsize=(width * panels, 4.2), layout="constrained")
    figure._repr_png_ = functools.partial(as_png, figure)  # a notebook shows only pyplot's figures by itself
    return figure, list(figure.subplots(1, panels, squeeze=False)[0])


def _legend(panel: "Axes", **place: Any) -> None:
    if panel.get_legend_handles_labels()[0]:
        panel.legend(**place)
