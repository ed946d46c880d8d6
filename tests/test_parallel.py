import numpy as np
import pytest

from tests.launch import EXAMPLES, ROOT, command, python, results


def test_one_two_and_three_ranks_agree():
    one, *others = (results(python(ROOT / "tests" / "ranks.py", ranks=ranks))[0] for ranks in (1, 2, 3))
    for other in others:
        for name, figures in one.items():
            assert np.array(other[name]) == pytest.approx(np.array(figures), abs=1e-9), name


SCRIPT = """
import numpy as np, stockloan_fem as sl
import dolfinx  # importing the package first is enough to find MPI
from mpi4py import MPI

def flow(t, x, y):
    if t < 0.5 and MPI.COMM_WORLD.rank == 1 and len(x) > 50:
        return {fault}
    return 0 * x

states = [sl.State(name, upper=1, at_lower=sl.Slope(0), at_upper=sl.Slope(0)) for name in "xy"]
try:
    sl.price(sl.Problem(states=states, maturity=1, volatility=(1, 1), payoff=1, cash_flow=flow),
             at=[(0.5, 0.5)], cells=[8, 8], steps=4)
except sl.SolveError:
    print("refused", flush=True)
"""


def test_a_value_that_is_not_finite_on_one_rank_is_raised_on_all():
    done = python("-c", SCRIPT.format(fault="x * np.nan"), ranks=2, timeout=120)
    assert (done.returncode, done.stdout.count("refused")) == (0, 2)


def test_an_exception_on_one_rank_ends_all_ranks():
    done = python("-c", SCRIPT.format(fault="1 / 0"), ranks=2, timeout=120)
    assert done.returncode and "ZeroDivisionError" in done.stderr


def test_only_rank_zero_speaks(tmp_path):
    done = command("price", "--json", tmp_path / "absent.toml", EXAMPLES / "perpetual-loan.toml", ranks=2)
    assert (done.returncode, done.stderr.count("absent.toml"), len(done.stdout.splitlines())) == (2, 1, 1)
    assert command("example", "heston", ranks=2).stdout == (EXAMPLES / "heston.toml").read_text()
