"""The cells and named groups of a gmsh .msh file. Messages do not name the file: the caller does."""

import os
import pickle
import stat
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from stockloan_fem.errors import InputError
from stockloan_fem.problem import Array

NO_MODULE = "needs gmsh, which could not be imported ({}): run `pip install gmsh`"
NO_LIBRARY = (
    "needs gmsh, which lacks a system library ({}): on Debian or Ubuntu run `apt-get install libglu1-mesa libgl1 "
    "libxcursor1 libxft2 libxinerama1 libgomp1`, or without root `conda install -c conda-forge python-gmsh`"
)
DAMAGED = "is damaged ({}): write it again with gmsh"
TIMEOUT = 300.0  # seconds, and one more for each megabyte
#: By a cell's number of vertices: the permutation between Basix's order and the cyclic order, in either direction.
RINGS = {2: [0, 1], 3: [0, 1, 2], 4: [0, 1, 3, 2]}
_GMSH_TYPES = {2: 1, 3: 2, 4: 3}
_SHAPES = {1: "lines", 2: "triangles or quadrilaterals"}


@dataclass(frozen=True)
class Drawing:
    """A mesh as the user gave it, before its geometry is checked."""

    vertices: Array  # shaped (states, count)
    cells: Array  # a row of vertices for each cell, in cyclic order
    groups: dict[str, Array]  # the vertices of each named group of facets; −1 for a vertex of no cell


def read(path: str, dim: int) -> Drawing:
    """The file's mesh, if it is made of cells of dimension `dim`."""
    found = _read_with_gmsh(_checked_bytes(path))
    for key, message in (("no module", NO_MODULE), ("no library", NO_LIBRARY), ("damage", DAMAGED)):
        if key in found:
            raise InputError(message.format(" ".join(found[key].split())[:200]))
    cells = _cells(found["cells"], dim)
    # MSH 2.2 repeats a cell for each physical group that it is in.
    cells = cells[np.sort(np.unique(cells, axis=0, return_index=True)[1])]
    used = np.unique(cells)
    rows = _find(found["tags"], used)
    coordinates = found["coordinates"][rows].T
    if (rows < 0).any() or not (np.abs(coordinates) < 1e100).all():
        raise InputError(DAMAGED.format("a node is missing or not finite"))
    if np.abs(coordinates[dim:]).max() > 1e-12 * np.abs(coordinates[:dim]).max():
        where = "on the x axis, with y = z = 0" if dim == 1 else "in the plane z = 0"
        raise InputError(f"does not lie {where}: draw it there")
    groups = {name: _find(used, tags) for (group_dim, name), tags in found["groups"].items() if group_dim == dim - 1}
    return Drawing(np.ascontiguousarray(coordinates[:dim]), _find(used, cells), groups)


def to_bytes(vertices: Array, cells: Array) -> bytes:
    """The contents of an MSH 2.2 file in full precision, for `cells` in Basix's order."""
    points = np.pad(vertices, ((0, 3 - len(vertices)), (0, 0))).T.tolist()
    kind, rings = _GMSH_TYPES[cells.shape[1]], (cells[:, RINGS[cells.shape[1]]] + 1).tolist()
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat", "$Nodes", str(len(points))]
    lines += [f"{tag} {x!r} {y!r} {z!r}" for tag, (x, y, z) in enumerate(points, 1)]
    lines += ["$EndNodes", "$Elements", str(len(rings))]
    lines += [f"{tag} {kind} 2 0 1 {' '.join(map(str, ring))}" for tag, ring in enumerate(rings, 1)]
    return "\n".join([*lines, "$EndElements", ""]).encode()


def _checked_bytes(path: str) -> bytes:
    """The file, if it is a mesh. gmsh runs any other file as a script, and its scripts can run commands."""
    try:
        if not stat.S_ISREG(os.stat(path).st_mode):
            raise InputError("is not a file: name a .msh file")
        with open(path, "rb") as file:
            head = file.read(64)
            words = head.split()
            if not head.startswith((b"$MeshFormat\n", b"$MeshFormat\r\n")) or len(words) < 2:
                raise InputError(
                    "is not a gmsh mesh, which begins with $MeshFormat: write one, as with `gmsh -2 FILE.geo`"
                )
            if words[1] not in (b"2", b"2.0", b"2.1", b"2.2", b"4.1"):
                version = words[1].decode(errors="replace")
                raise InputError(f"has MSH version {version!r}: save it as 4.1 or 2.2 (Mesh.MshFileVersion)")
            data = head + file.read()
    except InputError:
        raise
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"cannot be read ({reason}): check the path, or run the recipe that writes it") from error
    if not data[-4096:].rstrip().rpartition(b"\n")[2].startswith(b"$End"):
        raise InputError(DAMAGED.format("it stops in the middle of a section"))
    return data


def _read_with_gmsh(data: bytes) -> dict[str, Any]:
    try:
        with tempfile.TemporaryDirectory() as folder:
            # A copy, because gmsh goes by the name's ending too, and runs a NAME.opt that lies beside the file.
            copy, out = Path(folder, "mesh.msh"), Path(folder, "mesh.pickle")
            copy.write_bytes(data)
            done = subprocess.run(
                [sys.executable, "-P", Path(__file__).with_name("gmsh_child.py"), copy, out],
                env=os.environ | {"PYTHONPATH": os.pathsep.join(str(entry) for entry in sys.path if entry)},
                stdin=subprocess.DEVNULL,
                capture_output=True,
                timeout=TIMEOUT + len(data) / 1e6,
            )
            if done.returncode < 0:
                raise InputError(DAMAGED.format(f"gmsh was ended by signal {-done.returncode} while reading it"))
            if done.returncode or not out.exists():
                reason = done.stderr.decode(errors="replace").strip().rpartition("\n")[2] or "it gave no reason"
                raise InputError(f"could not be read by gmsh ({reason}): check that gmsh itself opens it")
            return dict(pickle.loads(out.read_bytes()))
    except subprocess.TimeoutExpired as error:
        raise InputError(DAMAGED.format("gmsh did not finish reading it")) from error
    except OSError as error:
        raise InputError(f"could not be handed to gmsh ({error}): set TMPDIR to a folder with room") from error


def _cells(kinds: dict[tuple[int, int, str], Array], dim: int) -> Array:
    """The cells of dimension `dim`, which must be of one shape. The keys are (dimension, order, shape)."""
    kinds = {kind: rows for kind, rows in kinds.items() if len(rows)}
    top = max((kind[0] for kind in kinds), default=0)
    if top == 3:
        raise InputError(f"is three-dimensional: mesh only {'a line' if dim == 1 else 'a surface'}, with `gmsh -{dim}`")
    if top > dim:
        raise InputError("is two-dimensional, and the problem has one state: give a mesh of lines along x")
    if top < dim:
        raise InputError(
            f"has no {_SHAPES[dim]}, which {'one state needs' if dim == 1 else 'two states need'}: mesh it with "
            f"`gmsh -{dim}`. If it has physical groups, put the whole domain in one too, as gmsh saves nothing else"
        )
    kinds = {kind: rows for kind, rows in kinds.items() if kind[0] == dim}
    if len({kind[2] for kind in kinds}) > 1:
        total = sum(len(rows) for rows in kinds.values())
        triangles = sum(len(rows) for kind, rows in kinds.items() if kind[2] == "triangle")
        raise InputError(
            f"has triangles, {triangles} of its {total} cells, among quadrilaterals, and all must be of one kind: "
            "set Mesh.RecombineAll = 0, or both it and Mesh.SubdivisionAlgorithm to 1"
        )
    if (order := max(kind[1] for kind in kinds)) > 1:
        raise InputError(
            f"has cells of order {order}, which may be curved: set Mesh.ElementOrder = 1, and choose the "
            "polynomials with the degree setting"
        )
    return next(iter(kinds.values()))


def _find(tags: Array, wanted: Array) -> Array:
    """Where each wanted tag is among `tags`, or −1."""
    order = np.argsort(tags)
    places = order[np.minimum(np.searchsorted(tags, wanted, sorter=order), len(tags) - 1)]
    return np.where(tags[places] == wanted, places, -1)
