"""The figures that a contract reports beside its value."""

import dataclasses
import math
from typing import Any

import numpy as np

from stockloan_fem import checks
from stockloan_fem.contracts.contract import Contract
from stockloan_fem.errors import InputError
from stockloan_fem.markets.records import built_in
from stockloan_fem.planning.request import Request
from stockloan_fem.problem.points import Point

FIELDS = {field.name for field in dataclasses.fields(Point)}
#: The other columns of result files and books.
TAKEN = {
    *("figures", "time", "date", "converged", "fair_loan_rate", "status", "message", "exercise_now"),
    *(f"{greek}_error" for greek in ("delta", "gamma", "theta", "delta2", "delta3", "vega", "rho")),
}


def with_figures(points: list[Point], contract: Any, market: Any, request: Request) -> list[Point]:
    """A figure that is not finite becomes None, as JSON has no such number."""
    if not isinstance(contract, Contract):
        return points
    values = np.array([point.value for point in points])
    given = built_in(contract).figures(built_in(market), request.time, request.points, values)
    columns = {name: _column(name, figure, len(points)) for name, figure in given.items()}
    return [
        dataclasses.replace(
            point,
            **{name: column[index] for name, column in columns.items() if name in FIELDS},
            figures={name: column[index] for name, column in columns.items() if name not in FIELDS},
        )
        for index, point in enumerate(points)
    ]


def _column(name: str, figure: Any, count: int) -> list[Any]:
    if not isinstance(name, str) or name in TAKEN:
        raise InputError(f"figures has the name {checks.show(name)}, which the results cannot take: give another")
    try:
        numbers = np.broadcast_to(figure, count).tolist()
        return [number if math.isfinite(number) else None for number in numbers]
    except (TypeError, ValueError) as error:
        raise InputError(f"figures gives {name} = {checks.show(figure)}: give a number for each point") from error
