"""Result folders. Loading one starts neither MPI nor PETSc."""

import csv
import dataclasses
import json
import math
import os
import tomllib
from pathlib import Path
from typing import Any

import numpy as np

from stockloan_fem import checks
from stockloan_fem.errors import InputError
from stockloan_fem.pricing import table
from stockloan_fem.pricing.points import GREEKS, Point
from stockloan_fem.problem import Array

FORMAT, VERSION = "stockloan-fem result", 1
SUMMARY, CASE, PRICES, BOUNDARY = "result.json", "case.toml", "prices.csv", "boundary.csv"
ERROR_COLUMNS = (*(f"{greek}_error" for greek in GREEKS), "boundary", "boundary_error")


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Result:
    """What a result folder holds. `points`, `values`, `stats` and `time` are as on a `Solution`.

    `case` holds the tables of the case, with all defaults. `missed` says why the tolerance was missed, or is None.
    `dates` are those of the ParaView files. `fair_loan_rates` has one rate a point if the case gave a fee,
    and NaN where none was found.
    """

    folder: Path
    states: list[str]
    time: float
    points: list[Point]
    stats: dict[str, Any]
    missed: str | None
    case: dict[str, Any]
    versions: dict[str, str]
    dates: list[float]
    fair_loan_rates: list[float]
    _scale: float
    _boundaries: dict[str, Array]

    @property
    def values(self) -> Array:
        return np.array([point.value for point in self.points])

    def exercise_history(self, obstacle: str = "lower") -> Array:
        """Rows of the time and a boundary point. `obstacle="upper"` gives the issuer's boundary."""
        return self._boundaries[checks.choice("obstacle", obstacle, self._boundaries)]

    def __repr__(self) -> str:
        return table.prices(self.states, self.points, self.stats, self._scale)


def load(folder: str | os.PathLike[str]) -> Result:
    """Read what `stockloan-fem price --out` or `Solution.save` wrote.

    >>> import tempfile
    >>> import stockloan_fem as sl
    >>> put = sl.Option(right="put", strike=100, maturity=0.25, exercise="american")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     sl.price(put, sl.BlackScholes(rate=0.1, volatility=0.2), at=[100]).save(folder)
    ...     print(sl.load(folder).values.round(2))
    [3.07]
    """
    folder = Path(folder)
    summary = read_summary(folder)
    try:
        with (folder / BOUNDARY).open(encoding="utf-8", newline="") as file:
            _, *rows = csv.reader(file)
        rates = [keys["fair_loan_rate"] for keys in summary["points"] if "fair_loan_rate" in keys]
        width = 1 + len(summary["states"])
        return Result(
            folder=folder,
            points=[_point(keys, summary.get("figures", [])) for keys in summary["points"]],
            case=tomllib.loads((folder / CASE).read_text(encoding="utf-8")),
            fair_loan_rates=[math.nan if rate is None else rate for rate in rates],
            _scale=summary["scale"],
            _boundaries={
                side: np.array([row[1 : 1 + width] for row in rows if row[0] == side], float).reshape(-1, width)
                for side in ("lower", "upper")
            },
            **{key: summary[key] for key in ("states", "time", "stats", "missed", "versions", "dates")},
        )
    except (OSError, ValueError, KeyError, TypeError, IndexError, csv.Error) as error:
        raise InputError(f"the results in {folder} are damaged ({error}): price the case again") from error


def read_summary(folder: Path) -> dict[str, Any]:
    """The content of result.json, if it is ours and of a version that we know."""
    path = folder / SUMMARY
    try:
        summary = json.loads(path.read_bytes())
    except OSError as error:
        inner = sorted(found.parent for found in folder.glob(f"*/{SUMMARY}"))
        cure = f"name one case's folder, such as {inner[0]}" if inner else "name a folder that --out or save wrote"
        raise InputError(f"{path} cannot be read ({error.strerror}): {cure}") from error
    except (ValueError, RecursionError):
        summary = None
    if not isinstance(summary, dict) or summary.get("format") != FORMAT or type(summary.get("version")) is not int:
        raise InputError(f"{path} is damaged, or not a result of stockloan-fem: name another folder")
    if summary["version"] > VERSION:
        raise InputError(
            f"{path} has format version {summary['version']}, and this program reads version {VERSION}: "
            "upgrade stockloan-fem"
        )
    return summary


def as_columns(point: dict[str, Any]) -> dict[str, Any]:
    """Flatten a point's dict to one number under each name, as a row of a table."""
    errors = {f"{greek}_error": error for greek, error in (point.get("greek_errors") or {}).items()}
    plain = {name: figure for name, figure in point.items() if name not in ("at", "greek_errors", "figures")}
    return plain | dict(point.get("figures", {})) | errors


def _point(keys: dict[str, Any], figures: list[str]) -> Point:
    known = {field.name: keys[field.name] for field in dataclasses.fields(Point) if field.name in keys}
    known["at"] = tuple(keys["at"]) if isinstance(keys["at"], list) else keys["at"]
    return Point(**known, figures={name: keys[name] for name in figures})
