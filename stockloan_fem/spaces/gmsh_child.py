"""Run as a script: read MESH.msh with gmsh and write its contents, or the reason why not, to OUT.npz.

It has a process of its own because gmsh crashes on some damaged files, and because gmsh's state is global:
the user's script may be in the middle of a model. It imports nothing of the package.
"""

import sys
from typing import Any

import numpy as np


def contents(gmsh: Any, path: str) -> dict[str, Any]:
    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.open(path)
    model = gmsh.model
    tags, coordinates, _ = model.mesh.getNodes()
    found = {"tags": tags, "coordinates": coordinates.reshape(-1, 3)}
    for kind, _, nodes in zip(*model.mesh.getElements()):
        name, dim, order, count, *_ = model.mesh.getElementProperties(kind)
        found[f"cells {dim} {order} {name.split()[0].lower()} {count}"] = nodes.reshape(-1, count)
    for dim, group in model.getPhysicalGroups():
        try:
            key = f"group {dim} {model.getPhysicalName(dim, group).encode().hex()}"
        except UnicodeDecodeError:  # a name in another code page names no side
            continue
        parts = [found.get(key, np.empty(0, np.uint64))]
        for entity in model.getEntitiesForPhysicalGroup(dim, group):
            parts += model.mesh.getElements(dim, entity)[2]
        found[key] = np.unique(np.concatenate(parts))
    return found


def attempt(path: str) -> dict[str, Any]:
    try:
        import gmsh
    except ImportError as error:
        return {"no module": str(error)}
    except OSError as error:
        return {"no library": str(error)}
    try:
        return contents(gmsh, path)
    except Exception as error:  # gmsh raises nothing more specific
        return {"damage": str(error)}


if __name__ == "__main__":
    np.savez(sys.argv[2], **attempt(sys.argv[1]))
