"""Terms as a user writes them. The crash is the manual's."""

import dataclasses
import re

import numpy as np

import stockloan_fem as sl
from stockloan_fem.extend import EquationTerm, FormTerm
from stockloan_fem.operators import operator
from tests.launch import ROOT

import ufl  # isort: skip

CALL = sl.Option(right="call", strike=100, maturity=1, exercise="european")
HESTON = sl.Heston(rate=0.05, reversion_speed=2, level=0.04, volatility=0.3, correlation=-0.5)

_blocks = re.findall(r"```python\n(.*?)```", (ROOT / "docs/extending.md").read_text(), re.DOTALL)
_names = {"__name__": __name__}
exec(next(code for code in _blocks if "class Crash(" in code), _names)
Crash, CrashOnMesh = _names["Crash"], _names["CrashOnMesh"]


@dataclasses.dataclass(frozen=True)
class Smoothing(EquationTerm):
    """ε ∂²V/∂x² in the first state."""

    size: float
    intensity = 0.0

    def discretised(term, mesh):
        class OnMesh(FormTerm):
            def form(self, u, v):
                return term.size * u.dx(0) * v.dx(0) * ufl.dx

        return OnMesh(mesh)


def transposition_errors(stepper):
    """|P·(L U) − (Lᵀ P)·U| over |P|·|L U|, for each term that acts on U."""
    solving, comm, rng, found = stepper.equation.operator, stepper.space.comm, np.random.default_rng(1), {}
    mesh, rates = solving.regimes[0], stepper.level.plan.request.regimes.rates
    for term in (*operator.local_terms(mesh), *operator.added_terms(mesh), operator.Switching(mesh, rates)):
        values, weights = rng.random((2, stepper.space.size * (len(rates) if type(term) is operator.Switching else 1)))
        acted, transposed = term.action(0.3, values), term.transposed_action(0.3, weights)
        error, size = comm.allreduce(np.array([weights @ acted - transposed @ values, weights @ np.abs(acted)]))
        if size:
            found[type(term).__name__] = abs(error) / size
    return found
