"""Run as a script: read MESH.msh with gmsh, and pickle its contents, or the reason for a failure, to OUT.

It has a process of its own because gmsh crashes on some damaged files, and because gmsh's state is global:
the user's script may be in the middle of a model. It imports nothing of the package.
"""

import pickle
import sys
from pathlib import Path
from typing import Any

import numpy as np


def contents(gmsh: Any, path: str) -> dict[str, Any]:
    """The nodes' tags and coordinates, the cells by (dimension, order, shape) and the groups by (dimension, name)."""
    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.open(path)
    model, cells, groups = gmsh.model, {}, dict[tuple[int, str], Any]()
    tags, coordinates, _ = model.mesh.getNodes()
    for kind, _, nodes in zip(*model.mesh.getElements()):
        name, dim, order, count, *_ = model.mesh.getElementProperties(kind)
        cells[dim, order, name.split()[0].lower()] = nodes.reshape(-1, count).astype(np.int64)
    for dim, group in model.getPhysicalGroups():
        try:
            key = dim, model.getPhysicalName(dim, group)
        except UnicodeDecodeError:  # a name in another code page names no side
            continue
        parts = [groups.get(key, np.empty(0, np.int64))]
        for entity in model.getEntitiesForPhysicalGroup(dim, group):
            parts += model.mesh.getElements(dim, entity)[2]
        groups[key] = np.unique(np.concatenate(parts, dtype=np.int64))
    return {"tags": tags.astype(np.int64), "coordinates": coordinates.reshape(-1, 3), "cells": cells, "groups": groups}


def contents_or_failure(path: str) -> dict[str, Any]:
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
    Path(sys.argv[2]).write_bytes(pickle.dumps(contents_or_failure(sys.argv[1])))
