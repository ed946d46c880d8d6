"""Pictures. Evaluating a solution is collective, and its figure exists on rank 0 only. No display is needed."""

import functools
import io
import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from stockloan_fem.io.results.window import window
from stockloan_fem.pricing.answer import Answer
from stockloan_fem.pricing.convergence import Study
from stockloan_fem.pricing.report import Report
from stockloan_fem.problem import Array, Bound, expressions
from stockloan_fem.runtime import caches

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

SAMPLES = 401  # along a curve
GRID = {2: (121, 81), 3: (61, 41)}  # over a surface, by the number of states
MOST_CURVES = 8
REGIONS = {"lower": ("exercise", "tab:orange"), "upper": ("called", "tab:red")}
MARK: dict[str, Any] = {
    "color": "black",
    "linestyle": "none",
    "marker": "o",
    "markersize": 4,
    "clip_on": False,
    "zorder": 5,
}


class Plane(NamedTuple):
    """The figures on a `grid` over the first state and that of `axis`, and each obstacle's boundary there."""

    axis: int
    words: str
    grid: Array
    figures: dict[str, Array]
    edges: list[Array]


def surface(solution: Answer, axes: "Axes | None" = None) -> "Figure | None":
    """The value, with what exercise pays and the exercise region. For two states: a section, and a map beside it.

    For three, the map is a section through the first point too, and there is one for each pair with the first state.
    Given `axes` get the first map alone.
    """
    ends, names = window(solution.snapshot), [state.name for state in solution.problem.states]
    line, section = _section(solution, ends)
    figures = _read(solution, line)
    planes = [_plane(solution, ends, axis) for axis in range(1, len(names))[: None if axes is None else 1]]
    if not _draws(solution):
        return None
    title = f"Value at t = {solution.time:g}"
    figure, panels = _figure(axes, len(names))
    if len(panels) == len(names):
        _draw_curve(panels[0], solution, line, figures)
        panels[0].set(title=title + section, xlabel=names[0], ylabel="value", xlim=ends[0])
    for panel, plane in zip(panels[len(panels) - len(planes) :], planes):
        _draw_map(panel, solution, plane)
        panel.set(title=title + plane.words, xlim=ends[0], ylim=ends[plane.axis])
        panel.set(xlabel=names[0], ylabel=names[plane.axis])
    return figure


def greeks(solution: Answer) -> "Figure | None":
    """Delta, gamma and theta along the first state, through the first point."""
    ends = window(solution.snapshot)
    line, section = _section(solution, ends)
    figures = _read(solution, line)
    if not _draws(solution):
        return None
    figure, panels = _figure(None, 3, width=3.8)
    for panel, name in zip(panels, ("delta", "gamma", "theta")):
        panel.plot(line[0], figures[name])
        low, high = np.percentile(figures[name], [1, 99])
        if 0 < 5 * (high - low) < np.ptp(figures[name]):  # the spike at a corner would flatten the rest
            panel.set_ylim(low - 0.2 * (high - low), high + 0.2 * (high - low))
        _shade(panel, line, figures)
        _mark(panel, solution, line, name)
        panel.set(title=name.capitalize(), xlabel=solution.problem.states[0].name, xlim=ends[0])
    _legend(panels[0])
    figure.suptitle(f"Greeks at t = {solution.time:g}{section}")
    return figure


def boundary(solution: Answer, histories: dict[str, Array]) -> "Figure | None":
    """The exercise boundary over time. `histories` holds `Solution.exercise_history` for each obstacle."""
    ends, names = window(solution.snapshot), [state.name for state in solution.problem.states]
    if not _draws(solution):
        return None
    figure, (panel,) = _figure(None, 1, width=7.5)
    for side, rows in histories.items():
        levels = np.unique(rows[:, 2]) if len(names) > 1 else [None]
        for level in levels:
            chosen = rows if level is None else rows[rows[:, 2] == level]
            label = REGIONS[side][0] + ("" if level is None else f", {names[1]} = {level:.3g}")
            if len(chosen):  # dots, because a boundary may have several branches, and jump on a date
                panel.plot(chosen[:, 0], chosen[:, 1], ".", label=label)
    if not panel.lines:
        panel.text(0.5, 0.5, "no exercise boundary", ha="center", transform=panel.transAxes)
        panel.set_ylim(ends[0])
    else:  # a boundary that runs off to the cut-off would flatten the rest
        places = np.hstack([rows[:, 1] for rows in histories.values()])
        most = max(ends[0, 1] + 2 * np.ptp(ends[0]), 2 * np.median(places))
        panel.set_ylim(top=min(panel.get_ylim()[1], most))
    if solution.problem.duration(solution.time):
        margin = 0.02 * (solution.problem.maturity - solution.time)
        panel.set_xlim(solution.time - margin, solution.problem.maturity + margin)
    panel.set(title="Exercise boundary" + _through(solution, ends, 0, 1)[1], xlabel="time, in years", ylabel=names[0])
    _legend(panel, loc="upper left", bbox_to_anchor=(1, 1))
    return figure


def convergence(study: Study, axes: "Axes | None" = None) -> "Figure":
    """The change from level to level against the steps. A study holds plain arrays, so any rank may draw it."""
    figure, (panel,) = _figure(axes, 1)
    steps, changes = np.array([level["steps"] for level in study.levels])[1:], np.abs(study.differences[1:])
    if steps[0] == steps[-1] and len(steps) > 1:  # a steady state
        steps, name = np.array([level["unknowns"] for level in study.levels])[1:], "unknowns"
    else:
        name = "time steps"
    for at, column in list(zip(study.at, changes.T))[:MOST_CURVES]:
        if (column > 0).any():  # in the exercise region every level is exact
            panel.loglog(steps[column > 0], column[column > 0], "o-", label=f"at {at}")
    if not panel.lines:
        panel.text(0.5, 0.5, "every level gives the same values", ha="center", transform=panel.transAxes)
    else:
        if len(steps) > 1:
            guide = 2 * changes.max() * (steps / steps[0]) ** -2.0
            panel.loglog(steps, guide, ":", color="grey", label="second order")
        panel.set_xticks(steps, [str(count) for count in steps])
        panel.set_xticks([], minor=True)
    panel.set(title="Convergence", xlabel=name, ylabel="change from the level before")
    _legend(panel)
    return figure


def as_png(figure: "Figure | None") -> bytes | None:
    """None where there is no figure, as on every rank but the first."""
    if figure is None:
        return None
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=110)
    return picture.getvalue()


def _draws(solution: Answer) -> bool:
    return bool(solution.snapshot.space.comm.rank == 0)


def _figure(axes: "Axes | None", panels: int, width: float = 5.8) -> tuple[Any, list["Axes"]]:
    """Without pyplot, which would want a display and keep every figure alive."""
    if axes is not None:
        return axes.figure, [axes]
    if "matplotlib" not in sys.modules and not all(map(caches.writable, _matplotlib_homes())):
        # Matplotlib would warn, and list the fonts again on every run.
        os.environ.setdefault("MPLCONFIGDIR", str(caches.folder() / "matplotlib"))
    from matplotlib.figure import Figure

    figure: Any = Figure(figsize=(width * panels, 4.2), layout="constrained")
    figure._repr_png_ = functools.partial(as_png, figure)  # a notebook shows only pyplot's figures by itself
    return figure, list(figure.subplots(1, panels, squeeze=False)[0])


def _matplotlib_homes() -> list[Path]:
    homes = {"XDG_CONFIG_HOME": "~/.config", "XDG_CACHE_HOME": "~/.cache"}
    return [Path(os.environ.get(name) or os.path.expanduser(home), "matplotlib") for name, home in homes.items()]


def _section(solution: Answer, ends: Array) -> tuple[Array, str]:
    """Points along the first state, through the first point asked for, and the words for where that is."""
    point, words = _through(solution, ends, 0)
    line = np.repeat(point[:, None], SAMPLES, axis=1)
    line[0] = np.linspace(ends[0, 0], ends[0, 1], SAMPLES)
    return line, words


def _plane(solution: Answer, ends: Array, axis: int) -> Plane:
    point, words = _through(solution, ends, 0, axis)
    along, across = (np.linspace(ends[k, 0], ends[k, 1], count) for k, count in zip((0, axis), GRID[len(ends)]))
    grid = np.tile(point[:, None, None], (1, len(across), len(along)))
    grid[[0, axis]] = np.meshgrid(along, across)
    edges = [solution.exercise_boundary(None, grid[1:, ::2, 0].T, side) for side in REGIONS]
    return Plane(axis, words, grid, _read(solution, grid), edges)


def _through(solution: Answer, ends: Array, *free: int) -> tuple[Array, str]:
    """The first point asked for, and the words for its states but the `free` ones."""
    point = np.clip(solution.snapshot.domain.points[:, 0], ends[:, 0], ends[:, 1])
    held = [(state.name, point[axis]) for axis, state in enumerate(solution.problem.states) if axis not in free]
    return point, "".join(f", {name} = {level:g}" for name, level in held)


def _read(solution: Answer, x: Array) -> dict[str, Array]:
    """The figures at points of any shape, and where each obstacle is met."""
    flat, problem = x.reshape(len(x), -1), solution.problem
    points = Report(solution.parts, flat).points()
    names = ("value", "delta", "gamma", "theta", "exercise")
    found = {name: np.array([getattr(point, name) for point in points]) for name in names}
    called = np.zeros(len(points), bool)
    if problem.upper is not None:
        called = Bound.UPPER.touched(
            found["value"], expressions.evaluate(solution.snapshot.problem.upper, solution.time, flat), problem.scale
        )
    found |= {"lower": found["exercise"] & ~called, "upper": found["exercise"] & called}
    return {name: values.reshape(x.shape[1:]) for name, values in found.items()}


def _draw_curve(panel: "Axes", solution: Answer, line: Array, figures: dict[str, Array]) -> None:
    problem, t = solution.snapshot.problem, solution.time  # with the values of any inner problems
    panel.plot(line[0], figures["value"], label="value", zorder=3)
    label = "exercise value"
    pays = expressions.evaluate(-np.inf if problem.lower is None else problem.lower, t, line)
    if not np.isfinite(pays).any():
        label = "payoff" if problem.perpetual else "payoff at maturity"
        pays = expressions.evaluate(problem.payoff, problem.payoff_date(t), line)
    pays = pays if problem.floor is None else np.maximum(pays, problem.floor)
    panel.plot(line[0], pays, "k--", linewidth=1, label=label)
    _shade(panel, line, figures)
    _mark(panel, solution, line, "value")
    _legend(panel)


def _draw_map(panel: "Axes", solution: Answer, plane: Plane) -> None:
    from matplotlib.patches import Patch

    shown, field = [0, plane.axis], plane.figures
    grid = plane.grid[shown]
    panel.figure.colorbar(panel.contourf(*grid, field["value"], 20, cmap="viridis"), ax=panel, label="value")
    handles = []
    for side, edge in zip(REGIONS, plane.edges):
        label, colour = REGIONS[side]
        if field[side].any():
            hatch = "//" if side == "lower" else "\\\\"
            region = panel.contourf(*grid, 1.0 * field[side], [0.5, 1.5], colors="none", hatches=[hatch])
            region.set(edgecolor=colour, linewidth=0)
            panel.plot(*edge.T[shown], ".", color=colour, markersize=4)
            handles.append(Patch(facecolor="none", edgecolor=colour, hatch=hatch, label=label))
    points = np.array([point.at for point in solution.points]).reshape(-1, len(plane.grid))
    on_plane = np.delete(points == plane.grid[:, 0, 0], shown, axis=1).all(axis=1)
    panel.plot(*points[on_plane].T[shown], **MARK, markeredgecolor="white")
    if handles:
        panel.legend(handles=handles, loc="upper right")


def _shade(panel: "Axes", line: Array, figures: dict[str, Array]) -> None:
    for side, (label, colour) in REGIONS.items():
        if figures[side].any():
            style: dict[str, Any] = {
                "color": colour,
                "alpha": 0.18,
                "linewidth": 0,
                "transform": panel.get_xaxis_transform(),
            }
            panel.fill_between(line[0], 0, 1, where=figures[side], label=label, **style)


def _mark(panel: "Axes", solution: Answer, line: Array, name: str) -> None:
    """The points asked for that lie on the line."""
    places = [(np.atleast_1d(point.at), getattr(point, name)) for point in solution.points]
    on_line = [(at[0], figure) for at, figure in places if (at[1:] == line[1:, 0]).all()]
    panel.plot(*np.array(on_line).reshape(-1, 2).T, **MARK)


def _legend(panel: "Axes", **place: Any) -> None:
    if panel.get_legend_handles_labels()[0]:
        panel.legend(**place)
