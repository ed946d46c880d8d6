"""What was solved, and with what: the case as resolved, and the versions."""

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
from stockloan_fem.calendars import Calendar, Time
from stockloan_fem.io.cases.case import ReportTable, as_tables, is_writable
from stockloan_fem.pricing.answer import Answer
from stockloan_fem.runtime.backend import MPI, PETSc

MESH = "mesh.msh"
PRICES_AGAIN = "The case as resolved. `stockloan-fem price` reads it as it is."
RECORD_ONLY = "A record of what a script solved. It names Python code, so only that script can price it again."


def case_file(solution: Answer, dates: Sequence[float], fee: float | None) -> str:
    """TOML, with every default filled in. A mesh is named as the copy beside it."""
    assert solution.origin is not None
    (contract, market, greeks), stats = solution.origin, solution.stats
    numerics = solution.level.plan.request.numerics
    resolved = {"tolerance": stats["tolerance"], "degree": stats["degree"], "mesh": numerics.mesh and MESH}
    numerics = dataclasses.replace(numerics, **resolved)
    at = [point.at for point in solution.points]
    time, *dates = _times(solution, dates)
    report = ReportTable(at=at, time=time, greeks=greeks, fee=fee, dates=dates, price=list(solution.prices) or None)
    if (
        is_writable(contract, market)
        and isinstance(numerics.obstacle_solver, str)
        and isinstance(numerics.time_scheme, str | None)
    ):
        heading, tables = PRICES_AGAIN, as_tables(contract, market, numerics, report)
    else:
        given = {} if market is None else {"contract": contract, "market": market}
        sources = given | {"problem": solution.problem, "numerics": numerics, "report": report}
        heading, tables = RECORD_ONLY, {name: _keys(source) for name, source in sources.items()}
    blocks = [
        f"[{name}]\n" + "".join(f"{key} = {_toml(value)}\n" for key, value in keys.items())
        for name, keys in tables.items()
    ]
    return "\n".join([f"# {heading}\n", *blocks])


def _times(solution: Answer, later: Sequence[float]) -> list[Time]:
    """The valuation date and the later ones: in years, unless those would be read as another day."""
    times = [solution.time, *later]
    if (calendar := solution.calendar) is None:
        return times
    plain, days = Calendar(calendar.start, calendar.day_count), [solution.date, *map(calendar.day, later)]
    return [time if plain.day(float(time)) == day else day for time, day in zip(times, days)]


def versions() -> dict[str, str]:
    found = {"stockloan-fem": __version__, "python": platform.python_version(), "platform": platform.platform()}
    for name in ("dolfinx", "basix", "ufl", "ffcx", "petsc4py", "mpi4py", "numpy", "numba", "gmsh"):
        if version := getattr(sys.modules.get(name), "__version__", None):
            found[name] = str(version)
    vendor, number = MPI.get_vendor()
    return found | {"petsc": _dotted(PETSc.Sys.getVersion()), "mpi": f"{vendor} {_dotted(number)}"}


def _dotted(numbers: Sequence[int]) -> str:
    return ".".join(map(str, numbers))


def _keys(source: Any) -> dict[str, Any]:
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
    keys = value if isinstance(value, dict) else _keys(value)
    return "{" + ", ".join(f"{_bare(key)} = {_toml(entry)}" for key, entry in keys.items()) + "}"


def _bare(key: Any) -> str:
    return key if isinstance(key, str) and key.isascii() and key.isidentifier() else json.dumps(str(key))
