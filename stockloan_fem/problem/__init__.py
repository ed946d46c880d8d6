"""The equation, its sides, events and settings. NumPy only."""

from stockloan_fem.problem.description import (
    COORDINATES,
    Array,
    Bound,
    Condition,
    Event,
    Expression,
    Extrapolate,
    Known,
    Problem,
    Slope,
    State,
    Value,
)  # fmt: skip

__all__ = [
    "COORDINATES", "Array", "Bound", "Condition", "Event", "Expression", "Extrapolate", "Known", "Problem", "Slope",
    "State", "Value",
]  # fmt: skip
