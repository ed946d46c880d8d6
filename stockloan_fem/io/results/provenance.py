"""What a result records of its origin: the case with every default filled in, and the libraries' versions."""

import dataclasses
import datetime
import json
import platform
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from stockloan_fem import __version__
from stockloan_fem.calendars import Calendar
from stockloan_fem.io.cases.case import ReportTable, as_tables, is_writable
from stockloan_fem.pricing.points import Point
from stockloan_fem.pricing.solve import PricingTask
from stockloan_fem.runtime.backend import MPI, PETSc

MESH = "mesh.msh"
PRICES_AGAIN = "The case as resolved. `stockloan-fem price` reads it as it is."
RECORD_ONLY = "A record of what a script solved. It names Python code, so only that script can price it again."


def case_file(task: PricingTask, points: Sequence[Point], stats: dict[str, Any], times: Sequence[Any]) -> str:
    """The text of case.toml. `times` are the valuation date and the later ones. A mesh is named as the saved copy."""
    contract, market, numerics = task.contract, task.market, task.request.numerics
    resolved = {"tolerance": stats["tolerance"], "degree": stats["degree"], "mesh": numerics.mesh and MESH}
    numerics = dataclasses.replace(numerics, **resolved)
    if task.calendar:  # a time stays in years, unless that would be read back as another day
        reader = Calendar(task.calendar.start, task.calendar.day_count)
        days = [task.date_at(times[0]), *map(task.calendar.day, times[1:])]
        times = [time if reader.day(float(time)) == day else day for time, day in zip(times, days)]
    at = [point.at for point in points]
    report = ReportTable(at=at, time=times[0], greeks=task.greeks, fee=task.fee, dates=times[1:], price=task.prices)
    if (
        is_writable(contract, market)
        and isinstance(numerics.obstacle_solver, str)
        and isinstance(numerics.time_scheme, str | None)
    ):
        heading, tables = PRICES_AGAIN, as_tables(contract, market, numerics, report)
    else:
        given = {} if market is None else {"contract": contract, "market": market}
        sources = given | {"problem": task.request.problem, "numerics": numerics, "report": report}
        heading, tables = RECORD_ONLY, {name: _fields_of(source) for name, source in sources.items()}
    blocks = [
        f"[{name}]\n" + "".join(f"{key} = {_toml(value)}\n" for key, value in keys.items())
        for name, keys in tables.items()
    ]
    return "\n".join([f"# {heading}\n", *blocks])


def versions() -> dict[str, str]:
    found = {"stockloan-fem": __version__, "python": platform.python_version(), "platform": platform.platform()}
    for name in ("dolfinx", "basix", "ufl", "ffcx", "petsc4py", "mpi4py", "numpy", "numba", "gmsh"):
        if version := getattr(sys.modules.get(name), "__version__", None):
            found[name] = str(version)
    vendor, number = MPI.get_vendor()
    petsc, mpi = (".".join(map(str, numbers)) for numbers in (PETSc.Sys.getVersion(), number))
    return found | {"petsc": petsc, "mpi": f"{vendor} {mpi}"}


def _fields_of(source: Any) -> dict[str, Any]:
    fields = dataclasses.fields(source) if dataclasses.is_dataclass(source) else ()
    keys = {field.name: getattr(source, field.name, None) for field in fields}
    return {"class": type(source).__name__} | {key: value for key, value in keys.items() if value is not None}


def _toml(value: Any) -> str:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, bool | str):
        return json.dumps(value, ensure_ascii=False)
    if isinstance(value, int | float):
        return repr(value)
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_toml, value))}]"
    if isinstance(value, datetime.date):
        return value.isoformat()
    if hasattr(value, "__qualname__"):
        code = getattr(value, "__code__", None)
        place = f" ({Path(code.co_filename).name}, line {code.co_firstlineno})" if code else ""
        return _toml(f"function {value.__qualname__}{place}")
    keys = value if isinstance(value, dict) else _fields_of(value)
    return "{" + ", ".join(f"{_toml_key(key)} = {_toml(entry)}" for key, entry in keys.items()) + "}"


def _toml_key(key: Any) -> str:
    return key if isinstance(key, str) and key.isascii() and key.isidentifier() else json.dumps(str(key))
