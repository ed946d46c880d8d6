"""The equation, its sides, events and settings. NumPy only."""

from stockloan_fem.problem.basics import Array, Bound, Expression, Sampler
from stockloan_fem.problem.conditions import Barrier, Condition, Extrapolate, Known, Robin, Slope, Value
from stockloan_fem.problem.coupling import regimes
from stockloan_fem.problem.description import Event, Problem, Regimes, State
from stockloan_fem.problem.jumps import Jumps
from stockloan_fem.problem.value_of import ValueOf

__all__ = [
    "Array", "Barrier", "Bound", "Condition", "Event", "Expression", "Extrapolate", "Jumps", "Known", "Problem",
    "Regimes", "Robin", "Sampler", "Slope", "State", "Value", "ValueOf", "regimes",
]  # fmt: skip
