"""Does it pay to refine a mesh of triangles along the stock loan's redemption boundary only?

The value's second derivatives jump there, so that is where its error is. Each round solves the paper's loan on a
DOLFINx mesh, marks the cells that the boundary cuts, and hands them to `dolfinx.mesh.refine`.

Run `python demos/adaptive_triangles.py [FOLDER] [--quick]`, with or without `mpirun`.
"""

import argparse
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from common import EXERCISED, Array, Curves, save, table
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from mpi4py import MPI

import stockloan_fem as sl

import dolfinx  # isort: skip  (its wheel needs mpi4py to be imported first)

LOAN = sl.StockLoan(principal=0.7, loan_rate=0.09, maturity=3.0)
MARKET = sl.BlackScholes(rate=0.05, dividend_yield=0.03, volatility=0.4)
LEVELS = np.linspace(0.0, 0.6, 31)  # of I, at which the boundary is compared
POINTS = np.stack(np.meshgrid(np.linspace(0.02, 2.0, 67), LEVELS), axis=-1).reshape(-1, 2)


class Size(NamedTuple):
    degree: int
    steps: int
    adaptive_rounds: int
    uniform_rounds: int
    reference_cells: tuple[int, int]
    reference_steps: int


FULL = Size(degree=3, steps=80, adaptive_rounds=4, uniform_rounds=3, reference_cells=(240, 60), reference_steps=300)
QUICK = Size(degree=2, steps=10, adaptive_rounds=3, uniform_rounds=2, reference_cells=(60, 12), reference_steps=30)


class Round(NamedTuple):
    mesh: dolfinx.mesh.Mesh
    unknowns: int
    value_error: float  # the largest
    boundary_error: float  # the root mean square


def first_mesh() -> dolfinx.mesh.Mesh:
    """Its diagonals lean as the payoff's corner does, along S + I = debt."""
    corners = [(0.0, 0.0), (2.5, 1.0)]
    return dolfinx.mesh.create_rectangle(MPI.COMM_WORLD, corners, (15, 6), diagonal=dolfinx.mesh.DiagonalType.left)


def cut_cells(solution: sl.Solution) -> Array:
    """Those with nodes on both sides of the boundary. The multiplier is positive just where the loan is redeemed."""
    multiplier = solution.multiplier
    redeemed = multiplier.x.array[multiplier.function_space.dofmap.list] > 0
    return np.flatnonzero(redeemed.any(axis=1) & ~redeemed.all(axis=1)).astype(np.int32)


def refined(mesh: dolfinx.mesh.Mesh, cells: Array | None) -> dolfinx.mesh.Mesh:
    """With each edge of the cells halved, or every edge."""
    mesh.topology.create_entities(1)
    edges = None if cells is None else dolfinx.mesh.compute_incident_entities(mesh.topology, cells, 2, 1)
    return dolfinx.mesh.refine(mesh, edges)[0]


def boundary(solution: sl.Solution) -> Array:
    """The least S at which the loan is redeemed, at each of the levels."""
    found = solution.exercise_boundary(across=LEVELS)
    return np.array([found[found[:, 1] == level, 0].min() for level in LEVELS])


def refine_in_a_loop(reference: sl.Solution, size: Size, everywhere: bool) -> list[Round]:
    values, places = reference.value(POINTS), boundary(reference)
    mesh, rounds = first_mesh(), []
    while True:
        solution = sl.price(LOAN, MARKET, at=POINTS, mesh=mesh, steps=size.steps, degree=size.degree)
        value_error = np.abs(solution.values - values).max()
        boundary_error = np.sqrt(np.mean((boundary(solution) - places) ** 2))
        rounds.append(Round(mesh, solution.stats["unknowns"], value_error, boundary_error))
        if len(rounds) == (size.uniform_rounds if everywhere else size.adaptive_rounds):
            return rounds
        mesh = refined(mesh, None if everywhere else cut_cells(solution))


def triangles(mesh: dolfinx.mesh.Mesh) -> Array:
    """The corners of every rank's cells."""
    owned = mesh.geometry.dofmaps[0][: mesh.topology.index_map(2).size_local]
    return np.concatenate(mesh.comm.allgather(mesh.geometry.x[owned, :2]))


@dataclass
class MeshPicture:
    corners: Array
    boundary: Array

    def draw(self, figure: Figure, place: Any) -> None:
        axes = figure.add_subplot(place)
        axes.add_collection(PolyCollection(list(self.corners), facecolors="none", edgecolors="0.4", linewidths=0.3))
        axes.plot(self.boundary, LEVELS, color=EXERCISED, label="redemption boundary of the reference")
        axes.margins(0)
        axes.set(title="The last adaptive mesh", xlabel="stock price S", ylabel="dividends so far I")
        axes.legend(loc="upper right")


def errors(title: str, field: str, studies: dict[str, list[Round]]) -> Curves:
    curves = {
        name: ([entry.unknowns for entry in rounds], [getattr(entry, field) for entry in rounds], "o-")
        for name, rounds in studies.items()
    }
    return Curves(title, "unknowns", "error", curves, {"xscale": "log", "yscale": "log"})


def main(folder: Path, size: Size = FULL) -> dict[str, list[Round]]:
    # The pricer's own mesh moves with the debt and has no triangles, so its errors are of another kind.
    keys = {"cells": size.reference_cells, "steps": size.reference_steps, "degree": 3}
    reference = sl.price(LOAN, MARKET, at=POINTS[::97], **keys)
    studies = {
        "along the boundary": refine_in_a_loop(reference, size, everywhere=False),
        "everywhere": refine_in_a_loop(reference, size, everywhere=True),
    }
    columns = {"unknowns": ",d", "largest error in value": ".1e", "rms error in boundary": ".1e"}
    for name, rounds in studies.items():
        table(f"Refined {name}", columns, (entry[1:] for entry in rounds))
    figures: dict[str, list[Any]] = {
        "errors": [
            errors("Largest error in the value", "value_error", studies),
            errors("Root mean square error in the boundary", "boundary_error", studies),
        ],
        "mesh": [MeshPicture(triangles(studies["along the boundary"][-1].mesh), boundary(reference))],
    }
    save(folder, "adaptive_triangles", figures)
    return studies


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, default=Path("output"))
    parser.add_argument("--quick", action="store_true", help="fewer rounds, with a lower degree and fewer steps")
    arguments = parser.parse_args()
    main(arguments.folder, QUICK if arguments.quick else FULL)
