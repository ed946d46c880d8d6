"""The value and the multiplier as VTK files, one piece for each rank that has cells.

DOLFINx's writers do not serve: they give a mesh's own coordinates, which may be logarithms of the states, and VTK
takes a cell's nodes to be evenly spaced, which Gauss–Lobatto nodes are not.
"""

import base64
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from stockloan_fem.evaluation.snapshot import Snapshot
from stockloan_fem.operators.projection import before_events, sampled
from stockloan_fem.pde.equation import NEAR_INFINITY
from stockloan_fem.problem import Array
from stockloan_fem.runtime import files

from dolfinx.cpp.io import perm_vtk  # isort: skip
from dolfinx.mesh import to_type  # isort: skip

COLLECTION, FOLDER = "solution.pvd", "paraview"
LAGRANGE_CELLS = {"interval": 68, "triangle": 69, "quadrilateral": 70, "hexahedron": 72}  # VTK's numbers
TYPES = {"<f8": "Float64", "<i8": "Int64", "|u1": "UInt8"}


def write_date(snapshot: Snapshot, folder: Path, number: int) -> list[str]:
    """Write the files of one date, and return their names within `folder`. Collective."""
    comm, (x, cells) = snapshot.space.comm, _nodes(snapshot)
    fields = _sample(snapshot, x)

    def piece() -> list[str]:
        if not len(cells):
            return []
        name = f"date-{number}-rank-{comm.rank}.vtu"
        files.write(folder / FOLDER / name, _piece(x, cells, snapshot.space.element.cell, fields))
        return [name]

    pieces = [name for names in files.on_every_rank(comm, piece) for name in names]
    index = _document(
        "PUnstructuredGrid",
        '<PPoints><PDataArray type="Float64" NumberOfComponents="3"/></PPoints>',
        '<PPointData Scalars="value">',
        *(f'<PDataArray type="Float64" Name="{name}"/>' for name in fields),
        "</PPointData>",
        *(f'<Piece Source="{name}"/>' for name in pieces),
    )
    files.on_first_rank(comm, lambda: files.write(folder / _index(number), index))
    return [_index(number), *(f"{FOLDER}/{name}" for name in pieces)]


def collection(dates: Sequence[float]) -> bytes:
    """The .pvd file, which lists the dates and is the one to open in ParaView."""
    return _document("Collection", *(f'<DataSet timestep="{t!r}" file="{_index(i)}"/>' for i, t in enumerate(dates)))


def _index(number: int) -> str:
    return f"{FOLDER}/date-{number}.pvtu"


def _nodes(snapshot: Snapshot) -> tuple[Array, Array]:
    """This rank's nodes, evenly spaced in the states, and its cells in VTK's order."""
    mine, shape = snapshot.space.cells, snapshot.space.element
    corners = snapshot.equation.to_states(snapshot.time, mine.nodes)[:, mine.connectivity[:, : shape.vertices]]
    finite = np.ones(len(mine.connectivity), bool)
    for kind, row in zip(snapshot.equation.coordinates, corners):
        if kind == "bounded":  # its last cell reaches to infinity
            finite &= row.max(axis=1) < NEAR_INFINITY / 2
    weights, labels = shape.evenly_spaced(mine.connectivity[finite])
    used, cells = np.unique(labels, return_inverse=True)
    cells, x = cells.reshape(-1, len(weights)), np.empty((shape.dim, len(used)))
    x[:, cells] = corners[:, finite] @ weights.T
    return x, cells[:, np.argsort(perm_vtk(to_type(shape.cell), cells.shape[1]))]


def _sample(snapshot: Snapshot, x: Array) -> dict[str, Array]:
    """The fields at this rank's points `x`. On an event's date the value is the one before the event, as prices are."""
    space, equation, t = snapshot.space, snapshot.equation, snapshot.time
    if snapshot.on_event_date:
        value = before_events(equation, space, None if snapshot.at_maturity else snapshot.fields.value, t, False)(x)
    else:
        value = sampled(equation, space, snapshot.fields.value, t, x)
    return {"value": value, "multiplier": sampled(equation, space, snapshot.fields.multiplier, t, x)}


def _piece(x: Array, cells: Array, shape: str, fields: dict[str, Array]) -> bytes:
    points = np.zeros((x.shape[1], 3))
    points[:, : len(x)] = x.T
    return _document(
        "UnstructuredGrid",
        f'<Piece NumberOfPoints="{len(points)}" NumberOfCells="{len(cells)}">',
        f"<Points>{_array('points', points, '<f8', 3)}</Points>",
        "<Cells>",
        _array("connectivity", cells, "<i8"),
        _array("offsets", cells.shape[1] * np.arange(1, len(cells) + 1), "<i8"),
        _array("types", np.full(len(cells), LAGRANGE_CELLS[shape]), "|u1"),
        "</Cells>",
        '<PointData Scalars="value">',
        *(_array(name, values, "<f8") for name, values in fields.items()),
        "</PointData>",
        "</Piece>",
    )


def _array(name: str, values: Array, kind: str, components: int = 1) -> str:
    data = values.astype(kind).tobytes()
    text = base64.b64encode(len(data).to_bytes(8, "little") + data).decode()
    head = f'type="{TYPES[kind]}" Name="{name}" NumberOfComponents="{components}" format="binary"'
    return f"<DataArray {head}>{text}</DataArray>"


def _document(kind: str, *lines: str) -> bytes:
    head = f'<VTKFile type="{kind}" version="2.2" byte_order="LittleEndian" header_type="UInt64">'
    return "\n".join(['<?xml version="1.0"?>', head, f"<{kind}>", *lines, f"</{kind}>", "</VTKFile>\n"]).encode()
