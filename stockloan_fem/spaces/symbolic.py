"""Turn a problem's UFL expressions, `Function`s and `Constant`s into plain functions of the time and the states.

The solver needs data at arbitrary points, such as the feet of characteristics, which `fem.Expression` cannot give.
So UFL reduces an expression to arithmetic on scalars, NumPy does the arithmetic, and DOLFINx supplies each `Function`
cell by cell. Nothing is interpolated, and a payoff's kink stays sharp within a cell.
"""

import functools
import inspect
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from stockloan_fem.errors import InputError, prefixed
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
    """The problem without UFL, frozen at the present values of its `Function`s and `Constant`s. Collective."""
    regimes, translator = Regimes.of(problem), Translator(comm, problem, mesh)
    plain = regimes.map(lambda regime: expressions.replaced(regime, translator.translate))
    return problem if all(map(operator.is_, plain, regimes)) else plain.as_problem()


class Translator:
    def __init__(self, comm: MPI.Intracomm, problem: Problem, mesh: Any) -> None:
        self._comm, self._problem = comm, problem
        self._mesh = mesh if isinstance(mesh, dolfinx.mesh.Mesh) else None
        self._time = self._mesh and ufl.Constant(self._mesh.ufl_domain())
        self._functions: dict[classes.Expr, Callable[[Array], Array]] = {}

    @functools.cached_property
    def _gathered(self) -> GatheredMesh:
        return GatheredMesh(self._comm, self._mesh, self._problem)

    def translate(self, entry: expressions.Entry, given: Any) -> Any:
        """Turn UFL into a number, a function or nested tuples of them. Anything else is returned unchanged."""
        only_time = self._mesh is not None and _takes_only_time(given)
        if not only_time and not isinstance(given, classes.Expr):
            return given
        with prefixed(f"{entry.key}:"):
            expression = self._at_symbolic_time(given) if only_time else given
            self._validate(entry.key, expression)
            return self._entries(expression)

    def _at_symbolic_time(self, function: Callable[..., Any]) -> classes.Expr:
        try:
            found = function(self._time)
            return ufl.as_tensor(found) if isinstance(found, list | tuple) else ufl.as_ufl(found)
        except (TypeError, ValueError, AttributeError, NotImplementedError, RecursionError) as error:
            raise InputError(
                f"a function of t alone gets the time as a UFL constant, and this one failed ({error}): "
                "use ufl.exp, ufl.conditional and the like, or take the states as arguments too"
            ) from error

    def _validate(self, key: str, given: classes.Expr) -> None:
        terminals = list(traverse_unique_terminals(given))
        domains = {domain for terminal in terminals for domain in _domains(terminal)}
        if domains and self._mesh is None:
            raise InputError(
                "UFL needs the DOLFINx mesh that it is written on, and this solve has none: give that as mesh=, "
                "with steps, or write a function of the time and the states"
            )
        if self._mesh is not None and domains - {self._mesh.ufl_domain()}:
            raise InputError("the UFL is written on another mesh than mesh=: write or interpolate it on that mesh")
        if any(isinstance(term, classes.Coefficient) and _is_quadrature(term.ufl_element()) for term in terminals):
            raise InputError(
                "a Function of a quadrature element has no value between its points: "
                'project it into a space such as ("DG", 1)'
            )
        shape = (len(self._problem.states),) * expressions.RANKS.get(key, 0)
        if given.ufl_free_indices or given.ufl_shape not in [shape[:rank] for rank in range(len(shape) + 1)]:
            wanted = f"the shape {shape}" if shape else "a scalar"
            raise InputError(f"the UFL has the shape {given.ufl_shape}, or a free index: give {wanted}")

    def _entries(self, given: classes.Expr) -> Any:
        if given.ufl_shape:
            rest = (slice(None),) * (len(given.ufl_shape) - 1)
            return tuple(self._entries(given[(i, *rest)]) for i in range(given.ufl_shape[0]))
        scalar = algorithms.expand_indices(algorithms.strip_variables(apply_derivatives(apply_algebra_lowering(given))))
        formula, terminals = self._formula(scalar), list(traverse_unique_terminals(scalar))

        def evaluate(t: float, *states: Array) -> Any:
            with np.errstate(
                all="ignore"
            ):  # a conditional evaluates both branches, and the unused one may be undefined
                return formula(t, np.array(states, dtype=float))

        timed = any(terminal is self._time for terminal in terminals)
        if timed or any(isinstance(node, classes.SpatialCoordinate | classes.Coefficient) for node in terminals):
            return Structured(evaluate, reads_time=timed)
        return float(evaluate(0.0))

    def _formula(self, node: classes.Expr) -> Callable[[float, Array], Any]:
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
        if isinstance(source, classes.RealValue | classes.Zero | classes.Identity | dolfinx.fem.Constant):
            constant = source.value if isinstance(source, dolfinx.fem.Constant) else source
            number = float(constant[index] if index else constant)
            return lambda t, x: number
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


def _is_quadrature(element: Any) -> bool:
    return bool(element.is_quadrature) or any(map(_is_quadrature, element.sub_elements))


def _domains(terminal: classes.Terminal) -> tuple[ufl.Mesh, ...]:
    if isinstance(terminal, classes.Constant):
        return (terminal.ufl_domain(),)
    return tuple(ufl.domain.extract_domains(terminal))


def _takes_only_time(given: Any) -> bool:
    """Decided by the argument's name, so that `lambda S: ...` is still refused for lacking the time."""
    if not inspect.isfunction(given):
        return False
    names = list(inspect.signature(given).parameters)
    return len(names) == 1 and names[0] in TIME_NAMES
