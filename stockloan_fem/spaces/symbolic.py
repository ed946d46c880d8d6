"""Turn a problem's UFL expressions, `Function`s and `Constant`s into plain functions of the time and the states.

The solver reads data at feet, at the user's points and between nodes, where a compiled `fem.Expression` cannot.
So UFL reduces an expression to arithmetic on scalars, NumPy does the arithmetic, and DOLFINx supplies each `Function`
cell by cell. Nothing is interpolated, and a payoff's corner stays sharp within a cell.
"""

import functools
import inspect
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from stockloan_fem.errors import InputError
from stockloan_fem.problem import Array, Problem, Regimes, expressions
from stockloan_fem.problem.structure import Structured
from stockloan_fem.problem.validation import TIME_NAMES
from stockloan_fem.runtime.backend import MPI
from stockloan_fem.spaces.gathered import GatheredMesh

import dolfinx  # isort: skip
import ufl  # isort: skip
from ufl import algorithms, classes  # isort: skip
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering  # isort: skip
from ufl.algorithms.apply_derivatives import apply_derivatives  # isort: skip
from ufl.corealg.traversal import traverse_unique_terminals  # isort: skip

type Lowered = Callable[[Any, Array], Any]

OPERATORS: dict[str, Callable[..., Any]] = {
    **{"Sum": np.add, "Product": np.multiply, "Division": np.divide, "Power": np.power, "Abs": np.abs},
    **{"Sqrt": np.sqrt, "Exp": np.exp, "Ln": np.log, "Erf": np.vectorize(math.erf, otypes=[float])},
    **{"Sin": np.sin, "Cos": np.cos, "Tan": np.tan, "Sinh": np.sinh, "Cosh": np.cosh, "Tanh": np.tanh},
    **{"Asin": np.arcsin, "Acos": np.arccos, "Atan": np.arctan, "Atan2": np.arctan2, "Conj": np.real, "Real": np.real},
    **{"MinValue": np.minimum, "MaxValue": np.maximum, "Conditional": np.where},
    **{"EQ": np.equal, "NE": np.not_equal, "LT": np.less, "LE": np.less_equal, "GT": np.greater},
    **{"GE": np.greater_equal, "AndCondition": np.logical_and, "OrCondition": np.logical_or},
    "NotCondition": np.logical_not,
}


def with_plain_functions(comm: MPI.Intracomm, problem: Problem, mesh: Any) -> Problem:
    """With the values that its `Function`s and `Constant`s have now. Collective."""
    regimes, translator = Regimes.of(problem), Translator(comm, problem, mesh)
    plain = regimes.map(lambda regime: expressions.replaced(regime, translator.plain))
    return problem if all(map(operator.is_, plain, regimes)) else plain.as_problem()


class Translator:
    def __init__(self, comm: MPI.Intracomm, problem: Problem, mesh: Any) -> None:
        self._comm, self._problem = comm, problem
        self._mesh = mesh if isinstance(mesh, dolfinx.mesh.Mesh) else None
        self._functions: dict[classes.Expr, Callable[[Array], Array]] = {}

    @functools.cached_property
    def _gathered(self) -> GatheredMesh:
        return GatheredMesh(self._comm, self._mesh, self._problem)

    @functools.cached_property
    def _time(self) -> classes.Constant | None:
        return self._mesh and ufl.Constant(self._mesh.ufl_domain())

    def plain(self, entry: expressions.Entry, given: Any) -> Any:
        """A number, a function or a nest of them in place of UFL. Anything else stays."""
        try:
            if self._mesh is not None and _takes_only_time(given):
                given = self._at_symbolic_time(given)
            if not isinstance(given, classes.Expr):
                return given
            self._refuse_unsuited(entry.key, given)
            return self._entries(given)
        except InputError as error:
            raise InputError(f"{entry.key}: {error}") from None

    def _at_symbolic_time(self, function: Callable[..., Any]) -> classes.Expr:
        try:
            found = function(self._time)
            return ufl.as_tensor(found) if isinstance(found, list | tuple) else ufl.as_ufl(found)
        except (TypeError, ValueError, AttributeError, NotImplementedError, RecursionError) as error:
            raise InputError(
                f"a function of t alone gets the time as a UFL constant, and this one failed ({error}): "
                "use ufl.exp, ufl.conditional and the like, or take the states as arguments too"
            ) from error

    def _refuse_unsuited(self, key: str, given: classes.Expr) -> None:
        terminals = list(traverse_unique_terminals(given))
        domains = {domain for terminal in terminals for domain in _domains(terminal)}
        if domains and self._mesh is None:
            raise InputError(
                "UFL needs the DOLFINx mesh that it is written on, and this solve has none: give that as mesh=, "
                "with steps, or write a function of the time and the states"
            )
        if self._mesh is not None and domains - {self._mesh.ufl_domain()}:
            raise InputError("it is written on another mesh than mesh=: write it on that one, or interpolate it there")
        if any(isinstance(term, classes.Coefficient) and _at_points_only(term.ufl_element()) for term in terminals):
            raise InputError(
                "a Function of a quadrature element has no value between its points: "
                'project it into a space such as ("DG", 1)'
            )
        shape = (len(self._problem.states),) * expressions.RANKS.get(key, 0)
        if given.ufl_free_indices or given.ufl_shape not in [shape[:rank] for rank in range(len(shape) + 1)]:
            wanted = f"the shape {shape}" if shape else "a scalar"
            raise InputError(f"it has the shape {given.ufl_shape}, or a free index: give {wanted}")

    def _entries(self, given: classes.Expr) -> Any:
        if given.ufl_shape:
            rest = (slice(None),) * (len(given.ufl_shape) - 1)
            return tuple(self._entries(given[(i, *rest)]) for i in range(given.ufl_shape[0]))
        scalar = algorithms.expand_indices(algorithms.strip_variables(apply_derivatives(apply_algebra_lowering(given))))
        formula, terminals = self._formula(scalar), list(traverse_unique_terminals(scalar))
        timed = any(terminal is self._time for terminal in terminals)
        if timed or any(isinstance(node, classes.SpatialCoordinate | classes.Coefficient) for node in terminals):
            return Structured(lambda t, *x: _quietly(formula, t, x), reads_time=timed)
        return float(_quietly(formula, None, ()))

    def _formula(self, node: classes.Expr) -> Lowered:
        if function := OPERATORS.get(type(node).__name__):
            operands = [self._formula(operand) for operand in node.ufl_operands]
            return lambda t, x: function(*(operand(t, x) for operand in operands))
        source, index = node, tuple[int, ...]()
        if isinstance(node, classes.Indexed):
            source, index = node.ufl_operands[0], tuple(map(int, node.ufl_operands[1]))
        if source is self._time:
            return lambda t, x: t
        if isinstance(source, classes.SpatialCoordinate):
            return lambda t, x: x[index[0]]
        if isinstance(source, classes.RealValue | classes.Zero | classes.Identity):
            return _constant(source[index] if index else source)
        if isinstance(source, dolfinx.fem.Constant):
            return _constant(source.value[index])
        while isinstance(source, classes.Grad):
            (source,) = source.ufl_operands
        if not isinstance(source, dolfinx.fem.Function):
            raise InputError(
                f"UFL's {type(source).__name__} cannot be read at a point: build it from SpatialCoordinate, "
                "fem.Constant and fem.Function, or interpolate it into a Function"
            )
        if node not in self._functions:
            self._functions[node] = self._gathered.function(node, source.ufl_element().embedded_superdegree)
        at_points = self._functions[node]
        return lambda t, x: at_points(x)


def _constant(value: Any) -> Lowered:
    number = float(value)
    return lambda t, x: number


def _quietly(formula: Lowered, t: Any, states: tuple[Array, ...]) -> Any:
    """Both branches of a conditional are evaluated, and the one that is not taken may well be undefined."""
    with np.errstate(all="ignore"):
        return formula(t, np.array(states, dtype=float))


def _at_points_only(element: Any) -> bool:
    return bool(element.is_quadrature) or any(map(_at_points_only, element.sub_elements))


def _domains(terminal: classes.Terminal) -> tuple[ufl.Mesh, ...]:
    if isinstance(terminal, classes.Constant):
        return (terminal.ufl_domain(),)
    return tuple(ufl.domain.extract_domains(terminal))


def _takes_only_time(given: Any) -> bool:
    """By its argument's name, so that `lambda S: ...` is still refused for lacking the time."""
    if not inspect.isfunction(given):
        return False
    names = list(inspect.signature(given).parameters)
    return len(names) == 1 and names[0] in TIME_NAMES
