"""Check that a drawn mesh tiles a rectangle that fits the problem. Messages do not name the file."""

import re
from dataclasses import dataclass

import numpy as np

from stockloan_fem.errors import InputError
from stockloan_fem.pde.sides import refuse_cut_before_kinks
from stockloan_fem.problem import Array, Problem
from stockloan_fem.spaces.msh import RINGS, Drawing

SNAP = 1e-6  # of a cell's width: a vertex this near a side is on it
FLAT = 1e-8  # the least Jacobian at a corner, relative to the cell's largest
ENDS = ("lower", "upper")


@dataclass(frozen=True)
class Tiling:
    """Convex cells that meet edge to edge and fill a box. The vertices of a side lie exactly on it."""

    vertices: Array  # shaped (states, count)
    cells: Array  # a row of vertices for each cell, in Basix's order and with a positive Jacobian

    @property
    def box(self) -> Array:
        return np.column_stack([self.vertices.min(axis=1), self.vertices.max(axis=1)])

    @property
    def widths(self) -> Array:
        """Each cell's extent along each state."""
        return np.asarray(np.ptp(self.vertices[:, self.cells], axis=2))

    def side_widths(self, axis: int, end: int) -> Array:
        """The extent across a side of the cells that touch it."""
        return np.asarray(self.widths[axis, (self.vertices[axis, self.cells] == self.box[axis, end]).any(axis=1)])


def fit(drawing: Drawing, problem: Problem) -> Tiling:
    """Check the mesh, put the first state along x, and snap the sides to the states' limits."""
    tiling = (_tile_interval if len(drawing.vertices) == 1 else _tile_rectangle)(drawing.vertices.copy(), drawing.cells)
    if _axes_are_swapped(tiling, drawing.groups, problem):
        tiling = Tiling(tiling.vertices[::-1].copy(), tiling.cells[:, [0, 2, 1, 3][: tiling.cells.shape[1]]])
    for axis, state in enumerate(problem.states):
        row = tiling.vertices[axis]
        for end, limit in enumerate((state.lower, state.upper)):
            # A side that misses the state's limit by rounding would count as a truncation, with another condition.
            if abs(tiling.box[axis, end] - limit) <= SNAP * tiling.side_widths(axis, end).min():
                row[row == tiling.box[axis, end]] = limit
        if row.min() < state.lower or row.max() > state.upper:
            raise InputError(
                f"reaches from {state.name} = {row.min():g} to {row.max():g}, but {state.name} lies between "
                f"{state.lower:g} and {state.upper:g}: draw it within those"
            )
    for axis, state in enumerate(problem.states):
        refuse_cut_before_kinks(state, tiling.box[axis], tiling.box[-1], problem.duration(0.0))
    return tiling


def areas(corners: Array) -> Array:
    """The signed areas of triangles or quadrilaterals, from corners in Basix's order, shaped (2, cells, vertex)."""
    return _cross(corners[..., -1] - corners[..., 0], corners[..., 2] - corners[..., 1]) / 2


def _cross(a: Array, b: Array) -> Array:
    return np.asarray(a[0] * b[1] - a[1] * b[0])


def _near(points: Array) -> str:
    return "near (" + ", ".join(f"{x:.6g}" for x in points.reshape(len(points), -1).mean(axis=1)) + ")"


def _tile_interval(vertices: Array, cells: Array) -> Tiling:
    x = vertices[0]
    cells = np.take_along_axis(cells, np.argsort(x[cells], axis=1), axis=1)
    cells = cells[np.argsort(x[cells[:, 0]], kind="stable")]
    lengths = np.diff(x[cells])[:, 0]
    if (short := np.flatnonzero(lengths <= 1e-13 * np.abs(x[cells[:, 0]]))).size:
        raise InputError(f"has a degenerate cell of no length {_near(vertices[:, cells[short[0]]])}: remove it")
    for i in np.flatnonzero(cells[1:, 0] != cells[:-1, 1])[:1]:
        gap, where = x[cells[i + 1, 0]] - x[cells[i, 1]], _near(vertices[:, cells[i, 1]])
        if abs(gap) <= SNAP * lengths[i]:
            raise InputError(f"has duplicate nodes {where}: merge them with `Coherence Mesh;`")
        raise InputError(f"has {'a hole' if gap > 0 else 'cells that overlap'} {where}: mesh one whole interval, once")
    return Tiling(vertices, cells)


def _tile_rectangle(vertices: Array, rings: Array) -> Tiling:
    """Cells of one orientation, whose unshared edges all lie on a box's sides, cover it a whole number of times."""
    order = RINGS[rings.shape[1]]
    rings = np.where((areas(vertices[:, rings[:, order]]) < 0)[:, None], rings[:, ::-1], rings)
    _refuse_nonconvex(vertices[:, rings])
    tiling = Tiling(vertices, rings[:, order])
    edges = np.column_stack([rings.ravel(), np.roll(rings, -1, axis=1).ravel()])
    forwards, backwards = edges @ [vertices.shape[1], 1], edges @ [1, vertices.shape[1]]
    _, first, counts = np.unique(forwards, return_index=True, return_counts=True)
    if counts.max() > 1:
        where = _near(vertices[:, edges[first[counts.argmax()]]])
        raise InputError(f"has cells that overlap {where}: mesh each part of the rectangle once")
    unshared = np.flatnonzero(~np.isin(forwards, backwards))
    box, ends = tiling.box, vertices[:, edges[unshared]]
    slack = SNAP * tiling.widths[:, unshared // len(order)]
    off = np.abs(ends[:, None] - box[:, :, None, None]).max(axis=3)
    on = off <= slack[:, None] + 1e-15 * np.abs(box)[:, :, None]  # shaped (axis, end, edge)
    covered = areas(vertices[:, tiling.cells]).sum() / np.ptp(box, axis=1).prod()
    interior = ~on.any(axis=(0, 1))
    if interior.any():
        raise InputError(_explain_interior_edges(vertices, edges[unshared[interior]], slack[:, interior], covered))
    if covered > 1.5:
        raise InputError(f"has cells that overlap, {covered:.0f} layers deep: mesh the rectangle once")
    for axis, end in np.ndindex(2, 2):
        side = np.unique(edges[unshared[on[axis, end]]])
        vertices[axis, side] = np.sort(vertices[axis, side])[len(side) // 2]
    _refuse_nonconvex(vertices[:, rings])
    return tiling


def _refuse_nonconvex(corners: Array) -> None:
    edges = np.roll(corners, -1, axis=2) - corners
    turns = _cross(np.roll(edges, 1, axis=2), edges)
    least, size = turns.min(axis=1), np.abs(turns).max(axis=1)
    noise = 1e-14 * (np.abs(corners).max(axis=2) * np.ptp(corners, axis=2)[::-1]).sum(axis=0)
    if (bad := np.flatnonzero(least <= FLAT * size + noise)).size:
        fault = (
            "is not convex" if least[bad[0]] < -(FLAT * size + noise)[bad[0]] else "is degenerate, with a flat corner"
        )
        cure = ", or by splitting triangles (Mesh.SubdivisionAlgorithm = 1)" if corners.shape[2] == 4 else ""
        raise InputError(
            f"has a cell {_near(corners[:, bad[0]])} that {fault} ({len(bad)} such in all): mesh it again, in gmsh "
            f"with more Mesh.Smoothing{cure}"
        )


def _explain_interior_edges(vertices: Array, edges: Array, slack: Array, covered: float) -> str:
    """Why these edges have a cell on one side only, although they are not on the box."""
    where = _near(vertices[:, edges[0]])
    if covered < 1 - 1e-9:
        return (
            f"is not a full rectangle along the axes: it has a hole, or a slanted or curved side, {where}, and "
            f"leaves out {100 * (1 - covered):.2g}% of the area: mesh the whole rectangle"
        )
    if covered > 1 + 1e-9:
        return f"has cells that overlap {where}: mesh each part of the rectangle once"
    others = vertices[:, np.unique(edges)]
    for vertex in edges[0]:
        if (np.abs(others - vertices[:, [vertex]]) <= slack[:, :1]).all(axis=0).sum() > 1:
            return (
                f"has duplicate nodes {_near(vertices[:, vertex])}, so its parts are not joined: let them share "
                "their curves, or merge the nodes with `Coherence Mesh;`"
            )
    return f"has a hanging node or a slit {where}: neighbouring cells must share whole edges"


def _axes_are_swapped(tiling: Tiling, groups: dict[str, Array], problem: Problem) -> bool:
    """Whether the groups that are named after sides put the first state along y."""
    names, box, group_by_swap = [state.name for state in problem.states], tiling.box, {}
    for group, members in groups.items():
        match = re.fullmatch(r"(.+?)[\s_-]+(lower|upper)", group.strip(), re.IGNORECASE)
        candidates = [i for i, name in enumerate(names) if match and name.lower() == match[1].lower()]
        if not match or not candidates:
            continue
        state, end = names.index(match[1]) if match[1] in names else candidates[0], ENDS.index(match[2].lower())
        sides = [np.flatnonzero(row == place) for row, place in zip(tiling.vertices, box[:, end])]
        axes = [axis for axis, side in enumerate(sides) if np.array_equal(side, np.sort(members))]
        if not axes:
            raise InputError(
                f"has a physical group {group!r} that is not the whole side {'xy'[state]} = {box[state, end]:g}: "
                "put exactly that side in it, or give it another name"
            )
        group_by_swap[axes[0] != state] = group
    if len(group_by_swap) > 1:
        raise InputError(
            f"has physical groups that contradict each other: {group_by_swap[False]!r} puts {names[0]} along x, and "
            f"{group_by_swap[True]!r} puts it along y: rename one"
        )
    return True in group_by_swap
