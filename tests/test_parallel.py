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
             at=[(0.5, 0.5)], cells=[8, 8], steps=4, petsc_options={{"pc_type": "lu"}})  # so that it is shared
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


PUT = """
import gc, sys, time
import pytest
from mpi4py import MPI
import stockloan_fem as sl

world = MPI.COMM_WORLD

def put(**keys):
    option = sl.Option(right="put", strike=100, maturity=0.25, exercise="american")
    return sl.price(option, sl.BlackScholes(rate=0.1, volatility=0.2), at=[100.0], **keys)
"""

SUBSETS = """
pair = world.Split(MPI.UNDEFINED if world.rank == 0 else 0, -world.rank)
if world.rank == 1:
    assert put(comm=MPI.COMM_SELF).values == pytest.approx([3.070107], abs=1e-3)
if world.rank:
    solution = put(comm=pair, cells=[60], steps=60)
    pair.Free()
    assert solution.evaluate([100.0])[0].value == pytest.approx(3.070107, abs=1e-3)
    assert solution.function.function_space.mesh.comm.size == solution.stats["ranks"] == 2
    with pytest.raises(sl.InputError, match="comm is not a communicator"):
        put(comm=pair)
assert ("petsc4py" in sys.modules) == (world.rank > 0)
world.barrier()
"""


def test_some_ranks_price_while_another_never_starts_petsc():
    done = python("-c", PUT + SUBSETS, ranks=3, timeout=90)
    assert done.returncode == 0, done.stderr


SWEEP = """
import tracemalloc

def sweep(count):
    for _ in range(count):
        comm = world.Split(0)
        put(cells=[300], steps=2, comm=comm)
        comm.Free()
    gc.collect()
    put(cells=[300], steps=2)
    gc.collect()
    return tracemalloc.get_traced_memory()[0]

sweep(2)
tracemalloc.start()
before = sweep(2)
assert sweep(20) - before < 100_000  # one solve's arrays are more than that
tracemalloc.stop()

# Leave room for a few solves only. MPICH has 2,048 communicators; Open MPI has no such limit.
taken = [MPI.COMM_SELF.Dup() for _ in range(1950 * (MPI.get_vendor()[0] == "MPICH"))]
kept = [put(cells=[20], steps=2) for _ in range(60)]
function = kept[0].function
S = function.function_space.tabulate_dof_coordinates()[:, 0]
assert function.x.array[S < 70] == pytest.approx(100 - S[S < 70], abs=1e-9)
"""


def test_a_sweep_leaves_neither_memory_nor_communicators_behind():
    done = python("-c", PUT + SWEEP, ranks=2)
    assert done.returncode == 0, done.stderr


OWN_OBJECTS = """
put(cells=[20], steps=2)
from petsc4py import PETSc
own = PETSc.Vec().createMPI(4)
assert PETSc.COMM_WORLD.size == own.comm.size == 2
if world.rank == 0:
    time.sleep(1)  # the other rank must wait at its end
"""


@pytest.mark.parametrize(
    ("start", "ranks"),
    [(None, 2), ("", 1), ("from petsc4py import PETSc\n", 2), ("import petsc4py; petsc4py.init(sys.argv)\n", 2)],
    ids=["command", "script", "script that imports PETSc", "script that starts PETSc"],
)
def test_petsc_s_options_are_followed_and_there_is_one_log(start, ranks, tmp_path):
    log = tmp_path / "my dir" / "log.txt"
    log.parent.mkdir()
    program = ["-m", "stockloan_fem", "price", EXAMPLES / "perpetual-loan.toml"]
    if start is not None:
        program = ["-c", PUT + start + OWN_OBJECTS]
    done = python(*program, "-log_view", f":{log}", "-ksp_type", "gmres", "-pc_type", "lu", ranks=2, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert set(tmp_path.rglob("*")) == {log.parent, log}, done.stderr
    text = log.read_text()
    assert text.count("Summary of Stages") == 1
    assert f"with {ranks} process" in text and "Time steps" in text and "KSPGMRESOrthog" in text


@pytest.mark.parametrize(("text", "reason"), [(None, "options' cannot be read"), ("no dash\n", "check its options")])
def test_a_bad_options_file_is_bad_input_and_leaves_no_rank_waiting(text, reason, tmp_path):
    path = tmp_path / "options"
    if text:
        path.write_text(text)
    done = command("price", EXAMPLES / "perpetual-loan.toml", "-options_file", path, ranks=2, timeout=60)
    assert done.returncode == 2 and reason in done.stderr
    assert "wheels" not in done.stderr
