"""What the recipes share: their options, a rectangle with named sides, and the writing of the file."""

import argparse
import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from stockloan_fem.spaces.msh import NO_LIBRARY, NO_MODULE

try:
    import gmsh
except (ImportError, OSError) as error:
    raise SystemExit("this recipe " + (NO_LIBRARY if isinstance(error, OSError) else NO_MODULE).format(error)) from None

DEBT = 0.7 * math.exp(0.09 * 3.0)  # at maturity, of the loan in the case files


def positive(text: str) -> float:
    if not 0 < float(text) < math.inf:
        raise argparse.ArgumentTypeError(f"{text} is not a positive number")
    return float(text)


def parser(script: str, summary: str | None) -> argparse.ArgumentParser:
    options = argparse.ArgumentParser(description=summary, formatter_class=argparse.ArgumentDefaultsHelpFormatter)
    options.add_argument("--out", type=Path, default=Path(script).with_suffix(".msh"), help="the file to write")
    options.add_argument("--domain", type=positive, nargs=2, default=[4.0, 1.0], metavar=("S", "I"), help="upper ends")
    return options


@contextlib.contextmanager
def model(out: Path) -> Iterator[Any]:
    """Gives the gmsh module to draw with, and then meshes the drawing and writes it."""
    if out.suffix != ".msh" or not out.parent.is_dir():
        raise SystemExit(f"--out {out}: give a name that ends in .msh, in a folder that exists")
    gmsh.initialize(readConfigFiles=False)
    try:
        gmsh.option.setNumber("General.Verbosity", 2)
        yield gmsh
        gmsh.model.mesh.generate(2)
        gmsh.write(str(out))
        print(f"{out}: {len(gmsh.model.mesh.getElementsByType(3)[0])} quadrilaterals")
    finally:
        gmsh.finalize()


def name_groups(left: Sequence[int], right: Sequence[int], bottom: Sequence[int], top: Sequence[int]) -> None:
    gmsh.model.geo.synchronize()
    for name, curves in (("S_lower", left), ("S_upper", right), ("I_lower", bottom), ("I_upper", top)):
        gmsh.model.addPhysicalGroup(1, curves, name=name)
    # Once there are groups, gmsh saves only what is in one.
    gmsh.model.addPhysicalGroup(2, [tag for _, tag in gmsh.model.getEntities(2)], name="domain")


def unstructured(out: Path, domain: Sequence[float], size: Callable[[float, float], float]) -> None:
    """A rectangle of quadrilaterals whose edges are about size(S, I) long."""
    with model(out):
        geo, (width, height) = gmsh.model.geo, domain
        corners = [geo.addPoint(x, y, 0) for x, y in ((0, 0), (width, 0), (width, height), (0, height))]
        bottom, right, top, left = (geo.addLine(corners[i], corners[(i + 1) % 4]) for i in range(4))
        geo.addPlaneSurface([geo.addCurveLoop([bottom, right, top, left])])
        name_groups([left], [right], [bottom], [top])
        # Pairing triangles may leave some over. Splitting every cell then leaves only quadrilaterals, of half the size.
        gmsh.model.mesh.setSizeCallback(lambda dim, tag, x, y, z, _: 2 * size(x, y))
        settings = {
            "RecombineAll": 1,
            "SubdivisionAlgorithm": 1,
            "Smoothing": 10,
            "MeshSizeExtendFromBoundary": 0,
            "MeshSizeFromPoints": 0,
            "LcIntegrationPrecision": 1e-4,
        }
        for key, value in settings.items():
            gmsh.option.setNumber(f"Mesh.{key}", value)
