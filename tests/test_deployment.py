"""Set-up, the compiler's cache and launchers. docker/check.sh and slurm/check.sh try what needs root."""

import json
import os
import pty
import re
import resource
import shlex
import shutil
import signal
import subprocess
import sys
import time
import tomllib
from importlib import metadata
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

import stockloan_fem as sl
from stockloan_fem import InputError
from stockloan_fem.runtime import trust
from stockloan_fem.runtime.launcher import leave_interactive_step, refuse_serial_copies
from tests import launch

PUT = {
    "contract": {"type": "option", "right": "put", "strike": 100.0, "maturity": 0.25, "exercise": "american"},
    "market": {"model": "black-scholes", "rate": 0.1, "volatility": 0.2},
    "report": {"at": [100.0]},
}
PUT_VALUE = pytest.approx(3.070107, abs=1e-3)


@pytest.fixture
def case(tmp_path):
    path = tmp_path / "put.toml"
    path.write_text(launch.as_toml(PUT))
    return path


def start(case, **environment):
    arguments = [sys.executable, "-m", "stockloan_fem", "price", case, "--json"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen(arguments, env=os.environ | environment, start_new_session=True, **pipes)


def value(job):
    output, errors = job.communicate(timeout=600)
    assert (job.returncode, errors) == (0, "")
    return json.loads(output)["points"][0]["value"]


def files(folder):
    return {path: path.stat().st_mtime_ns for path in folder.rglob("*") if path.is_file()}


def test_jobs_share_a_cold_cache_whatever_became_of_earlier_ones(case, tmp_path):
    """One test, because a cold start is dear. The home folder cannot be written, not even by root."""
    home, scratch = case / "home", tmp_path / "scratch"
    scratch.mkdir()
    cache = scratch / f"stockloan-fem-{os.getuid()}"
    cold = {"HOME": str(tmp_path), "XDG_CACHE_HOME": str(home), "STOCKLOAN_FEM_CACHE": "", "TMPDIR": str(scratch)}

    stuck = start(case, **cold)
    try:
        while not any(name.endswith(".c") for _, _, names in os.walk(scratch) for name in names):  # FFCx's lock
            assert stuck.poll() is None
            time.sleep(0.01)
        os.killpg(stuck.pid, signal.SIGSTOP)
        first, second = map(value, [start(case, **cold), start(case, **cold)])
    finally:
        os.killpg(stuck.pid, signal.SIGKILL)
        stuck.communicate()
    assert first == second == PUT_VALUE

    before = files(cache)
    assert value(start(case, **cold, CC="false")) == first
    assert files(cache) == before

    damaged = [min(cache.glob("forms/*/*.so")), min(cache.glob("kernels/*"))]
    for path in damaged:
        path.write_bytes(path.read_bytes()[:1000])
    assert value(start(case, **cold)) == first
    assert all(path.stat().st_size > 1000 for path in damaged)


def test_a_kernel_is_compiled_again_when_one_that_it_calls_changes(tmp_path):
    head = "from stockloan_fem.runtime.kernels import kernel\n"
    (tmp_path / "outer.py").write_text(f"{head}from inner import g\n@kernel\ndef f(x):\n    return g(x)\n")
    script = "from outer import f; print(f(1), sum(f.stats.cache_hits.values()))"
    environment = os.environ | {"STOCKLOAN_FEM_CACHE": str(tmp_path / "cache")}
    answers = []
    for term in (1, 1, 2):
        (tmp_path / "inner.py").write_text(f"{head}@kernel\ndef g(x):\n    return x + {term}\n")
        answers.append(launch.python("-B", "-c", script, cwd=tmp_path, env=environment).stdout.strip())
    assert answers == ["2 0", "2 1", "3 0"]


@pytest.fixture
def caches(monkeypatch, tmp_path):
    from stockloan_fem.runtime import caches

    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    monkeypatch.setattr(caches, "_places", caches._places.__wrapped__)
    monkeypatch.setenv("STOCKLOAN_FEM_CACHE", str(tmp_path / "site"))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    return caches


def test_a_read_only_cache_is_read_and_the_next_one_is_written(caches, monkeypatch, tmp_path):
    caches.publish("kernels/old", b"old")
    writable = caches.writable
    monkeypatch.setattr(caches, "writable", lambda folder: folder.name != "site" and writable(folder))
    caches.publish("kernels/new", b"new")
    assert (caches.read("kernels/old"), caches.read("kernels/new")) == (b"old", b"new")
    assert (tmp_path / "home/stockloan-fem/kernels/new").exists()


def test_the_clock_leaves_out_compilation(caches, monkeypatch):
    now = [0.0]
    monkeypatch.setattr("time.perf_counter", lambda: now[0])
    monkeypatch.setattr("numba.core.event.timer", lambda: now[0])
    monkeypatch.setattr(caches._COMPILING, "_duration", 0.0, raising=False)
    with caches.forms_folder("none"):
        now[0] += 30
    now[0] += 2
    assert caches.clock() == 2


@pytest.mark.filterwarnings("ignore:STOCKLOAN_FEM_CACHE is not used")
def test_a_spare_cache_that_others_can_write_is_not_used(caches, monkeypatch, tmp_path):
    for name in ("site", "home"):
        (tmp_path / name).touch()
    spare = tmp_path / f"stockloan-fem-{os.getuid()}"
    assert caches.folder() == spare
    spare.chmod(0o777)
    assert spare not in caches._places()


def give_away(path):
    if os.getuid():
        pytest.skip("only root can give a file away")
    os.lchown(path, 12345, 12345)


def share_with_a_group(path):
    give_away(path)
    os.chown(path, 0, 12345)
    path.chmod(0o775)


@pytest.mark.filterwarnings("ignore:STOCKLOAN_FEM_CACHE is not used")
@pytest.mark.parametrize("variable", ["STOCKLOAN_FEM_CACHE", "XDG_CACHE_HOME"])
@pytest.mark.parametrize("expose", [lambda path: path.chmod(0o777), give_away, share_with_a_group])
@pytest.mark.parametrize("height", range(5), ids=["file", "shelf", "shelves", "cache", "above"])
def test_nothing_is_read_that_another_user_could_have_written(caches, monkeypatch, tmp_path, variable, expose, height):
    monkeypatch.delenv("STOCKLOAN_FEM_CACHE")
    monkeypatch.setenv(variable, str(tmp_path / "shared" / "cache"))
    caches.publish("forms/shelf/code", b"code")
    file = caches.folder() / "forms/shelf/code"
    assert caches.read("forms/shelf/code") == b"code"
    expose([file, *file.parents][height])
    assert caches.read("forms/shelf/code") is None


def test_a_sticky_folder_may_hold_a_cache_but_not_be_one(caches, tmp_path):
    tmp_path.chmod(0o1777)
    assert caches.folder() == tmp_path / "site"
    caches.folder().chmod(0o1777)
    with pytest.warns(UserWarning, match="safe from other users"):
        assert caches._places() == [tmp_path / "home/stockloan-fem"]


def test_a_link_is_as_safe_as_where_it_leads(tmp_path):
    (tmp_path / "above/cache").mkdir(0o755, parents=True)
    (tmp_path / "above").chmod(0o755)
    (tmp_path / "link").symlink_to("above/cache")
    assert trust.is_safe(tmp_path / "link")
    (tmp_path / "above").chmod(0o777)
    assert not trust.is_safe(tmp_path / "link")


def test_root_s_cache_serves_an_ordinary_user(monkeypatch):
    monkeypatch.setattr("os.geteuid", lambda: 12345)
    assert trust.is_safe(Path("/usr/lib"))


def test_where_every_folder_is_open_to_all_code_is_compiled_afresh(tmp_path):
    """As in a container whose volumes have mode 0777 and whose /tmp is one of them."""
    volume = tmp_path / "volume"
    volume.mkdir()
    volume.chmod(0o777)
    script = f"""
import os, stat
from pathlib import Path
access = os.access
os.access = lambda path, mode, **keys: str(path) not in ("/tmp", "/var/tmp") and access(path, mode, **keys)
from stockloan_fem.runtime import backend, caches
import dolfinx, ufl
mesh = dolfinx.mesh.create_unit_interval(backend.MPI.COMM_SELF, 2)
with caches.forms_folder("length") as folder:
    form = dolfinx.fem.form(3 * ufl.dx(mesh), jit_options={{"cache_dir": folder}})
private = caches.folder()
assert private.parent == Path({str(volume)!r}) and stat.S_IMODE(private.stat().st_mode) == 0o700
print(dolfinx.fem.assemble_scalar(form))
"""
    environment = os.environ | dict.fromkeys(["TMPDIR", "XDG_CACHE_HOME"], str(volume))
    environment.pop("STOCKLOAN_FEM_CACHE", None)
    done = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert float(done.stdout) == pytest.approx(3) and not list(volume.glob("stockloan-fem*"))


def test_no_umask_and_no_open_tmpdir_exposes_compiled_code(caches, monkeypatch, tmp_path):
    (tmp_path / "open").mkdir()
    (tmp_path / "open").chmod(0o777)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path / "open"))
    umask = os.umask(0)
    try:
        caches.publish("forms/shelf/code", b"code")
    finally:
        os.umask(umask)
    assert caches.read("forms/shelf/code") == b"code"
    with caches.forms_folder("none") as workshop:
        assert not workshop.is_relative_to(tmp_path / "open")


@pytest.mark.parametrize("part", ["_rebuild", "_reduce"])
def test_a_kernel_is_compiled_where_numba_s_private_parts_have_changed(caches, monkeypatch, part):
    from stockloan_fem.runtime.kernels import kernel, known_options

    def double(x):
        return 2 * x

    if part == "_rebuild":
        kernel(double)(1)
    monkeypatch.setattr(f"numba.core.compiler.CompileResult.{part}", lambda: None)
    assert kernel(double, **known_options(_gone=True))(2) == 4


@pytest.mark.parametrize(
    ("name", "cure"),
    [("OMPI_COMM_WORLD_SIZE", "mpirun of"), ("PMI_SIZE", "mpirun of.*pmix"), ("SLURM_STEP_NUM_TASKS", "pmi2")],
)
def test_serial_copies_are_named(name, cure):
    with pytest.raises(InputError, match=f"4 serial copies.*{name}=4.*{cure}.*STOCKLOAN_FEM_SERIAL_COPIES=1"):
        refuse_serial_copies(1, {name: "4"})
    refuse_serial_copies(4, {name: "4"})
    refuse_serial_copies(1, {name: "4", "STOCKLOAN_FEM_SERIAL_COPIES": "1"})


@pytest.mark.parametrize(
    "environment",
    [
        {"SLURM_NTASKS": "8", "SLURM_NPROCS": "8", "SLURM_PROCID": "0"},
        {"SLURM_ARRAY_TASK_COUNT": "16", "SLURM_STEP_NUM_TASKS": "1"},
        {"SLURM_STEP_NUM_TASKS": "4", "PMI_SIZE": "1"},
        {"PMI_SIZE": ""},
    ],
    ids=["allocation", "array task", "mpirun -n 1 through srun", "empty"],
)
def test_one_rank_by_intent_is_no_alarm(environment):
    assert refuse_serial_copies(1, environment) is None


def test_the_command_refuses_serial_copies(case):
    done = launch.command("price", case, env=os.environ | {"SLURM_STEP_NUM_TASKS": "3"})
    assert (done.returncode, done.stdout) == (2, "")
    assert done.stderr.startswith("stockloan-fem: srun started 3 serial copies")


def test_a_job_that_inherits_an_interactive_step_s_variables_is_still_checked():
    inherited = {"SLURM_STEP_NUM_TASKS": "4", "SLURM_PTY_PORT": "40000", "SLURM_TASK_PID": str(os.getpid())}
    inherited |= {"PMI_SIZE": "2", "PMI_FD": "999"}
    leave_interactive_step(inherited)
    with pytest.raises(InputError, match="4 serial copies"):
        refuse_serial_copies(1, inherited)


def test_a_command_typed_into_an_interactive_step_runs_alone(case):
    command = shlex.join([sys.executable, "-m", "stockloan_fem", "price", str(case), "--json"])
    # As srun leaves it: a shell with a terminal and job control, and the variables of two tasks.
    step = "export SLURM_TASK_PID=$$ SLURM_PTY_PORT=1 SLURM_STEP_NUM_TASKS=2 PMI_SIZE=2 PMI_RANK=0 PMI_FD=99"
    ends = pty.openpty()
    shell = ["setsid", "--ctty", "--wait", "bash", "-mc", f"{step}; {command} 2>&1; exit $?"]
    done = subprocess.run(shell, stdin=ends[1], stderr=ends[1], stdout=subprocess.PIPE, text=True, timeout=300)
    for end in ends:
        os.close(end)
    assert launch.results(done)[0]["points"][0]["value"] == PUT_VALUE


def test_looking_for_dolfinx_does_not_start_mpi():
    look = "import importlib.util as u, sys, stockloan_fem; assert u.find_spec('dolfinx') and u.find_spec('petsc4py')"
    done = launch.python("-c", f"{look}; assert 'mpi4py' not in sys.modules; import dolfinx")
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize(
    ("build", "cure"),
    [
        ("import dolfinx; dolfinx.__version__ = '0.9.0'", "found DOLFINx 0.9.0.*Upgrade"),
        ("import dolfinx, numpy, petsc4py; petsc4py.PETSc.ScalarType = numpy.complex128", "complex128.*PETSC_ARCH"),
        ("sys.modules['petsc4py'] = None", "petsc4py could not be imported"),
    ],
)
def test_a_build_that_does_not_fit_is_not_to_be_overwritten(case, build, cure):
    done = launch.python("-c", f"import sys; from stockloan_fem.cli import main; {build}; exit(main())", "price", case)
    assert done.returncode == 1 and re.search(cure, done.stderr) and "[wheels]" not in done.stderr


def lay_out(side, states=2):
    from stockloan_fem.planning.plan import make_plan
    from stockloan_fem.pricing.solve import make_task

    x, y = sl.State("x", upper=1, at_lower=sl.Slope(0), at_upper=side), sl.State("y", upper=1)
    keys = {"drift": (0, lambda t, x, y: y * (1 - y)), "volatility": (1, 0)} if states == 2 else {"volatility": 1}
    problem = sl.Problem(states=[x, y][:states], maturity=1, payoff=1, **keys)
    return make_plan(make_task(problem, None, [[0.5] * states], 0, None, {"cells": [8] * states, "steps": 2}).request)


@pytest.mark.parametrize("side", [sl.Slope(0), sl.Extrapolate()])
def test_the_memory_guard_knows_when_a_step_needs_a_sparse_factorisation(side):
    from stockloan_fem.planning import level

    plan = lay_out(side)
    assert (
        bool(plan.method.block_width([8, 8], 1))
        == bool(sl.Stepper(level.fixed(plan)).equation.system.blocks)
        == isinstance(side, sl.Slope)
    )


PEAK = """
import resource, stockloan_fem as sl
from stockloan_fem.planning import memory
heston = {"model": "heston", "reversion_speed": 2, "level": 0.16, "volatility": 0.5, "correlation": -0.6}
market = sl.RegimeSwitching(rate=0.05, dividend_yield=0.03, volatility=heston, switching_rates=[[0, 1], [1, 0]])
loan = sl.StockLoan(principal=0.7, loan_rate=0.09, maturity=3.0)
keys = {"at": [(0.7, 0, 0.16)], "steps": 1, "degree": 4}
sl.price(loan, market, cells=[3, 1, 1], **keys)
before = int(open("/proc/self/statm").read().split()[1]) * resource.getpagesize()
level = sl.price(loan, market, cells=[14, 6, 5], **keys).level
peak = next(1024 * int(line.split()[1]) for line in open("/proc/self/status") if line.startswith("VmHWM"))
print(memory.bytes_needed(level.cells, level.plan) / (peak - before))
"""


def test_the_memory_guard_foresees_the_peak_of_three_states_with_regimes():
    ratios = (float(launch.python("-c", PEAK).stdout) for _ in range(2))  # the first may be the compiler's peak
    assert any(0.9 < ratio < 2.5 for ratio in ratios)


def test_three_states_that_cannot_fit_are_refused(monkeypatch):
    from stockloan_fem.planning import memory as limits

    monkeypatch.setattr(limits, "_memory_here", lambda: 1e8)
    states = [sl.State(name, upper=1, at_lower=sl.Slope(0), at_upper=sl.Slope(0)) for name in "xyz"]
    cube = sl.Problem(states=states, maturity=1, volatility=(1, 1, 1), payoff=1)
    with pytest.raises(sl.InputError, match="GB of memory"):
        sl.price(cube, at=[(0.5, 0.5, 0.5)], cells=[32, 32, 32], steps=1)


def test_each_rank_has_its_own_address_space(monkeypatch):
    from stockloan_fem.planning import memory as limits

    class FourRanks:
        def allgather(self, mine):
            return [mine] * 4

    monkeypatch.setattr(limits, "_memory_here", lambda: 1e15)
    monkeypatch.setattr(limits, "_address_space", limits._address_space.__wrapped__)
    monkeypatch.setattr(resource, "getrlimit", lambda _: (10**12, 10**12))
    for states, sharing in ((2, 4), (1, 1)):
        plan = lay_out(sl.Slope(0), states)
        object.__setattr__(plan.request, "comm", FourRanks())
        assert 0.9e12 < limits.memory(plan) / sharing < 1e12


def test_without_dolfinx_the_command_says_how_to_get_it(case):
    absent = "sys.modules['mpi4py'] = sys.modules['dolfinx'] = None"
    script = f"import sys; {absent}; from stockloan_fem.cli import main; sys.exit(main())"
    done = launch.python("-c", script, "price", case)
    assert done.returncode == 1 and "[wheels]" in done.stderr and "Traceback" not in done.stderr
    assert 'type = "stock-loan"' in launch.python("-c", script, "example", "stock-loan").stdout


def test_all_that_make_installs_is_pinned_and_a_plain_install_brings_no_dolfinx():
    project = tomllib.loads((launch.ROOT / "pyproject.toml").read_text())["project"]
    lines = [line for line in (launch.ROOT / "constraints.txt").read_text().splitlines() if not line.startswith("#")]
    assert all(re.fullmatch(r"[\w.-]+==[\w.]+", line) for line in lines)
    pins = {canonicalize_name(name): version for name, version in (line.split("==") for line in lines)}
    extras = project["optional-dependencies"]
    for wanted in map(Requirement, project["dependencies"] + extras["wheels"] + extras["dev"]):
        assert pins[canonicalize_name(wanted.name)] in wanted.specifier
    assert not re.search("dolfinx|fenics|petsc|mpi", " ".join(project["dependencies"]))


@pytest.mark.skipif(not any(metadata.distributions(name="dolfinx-solver-real")), reason="set-up is for the wheels")
class TestSetUp:
    @pytest.fixture
    def set_up(self, tmp_path):
        (tmp_path / "scripts").mkdir()
        for name in ("scripts/setup.sh", "pyproject.toml", "constraints.txt"):
            shutil.copy(launch.ROOT / name, tmp_path / name)

        def refusal(**environment):
            # With no index, a check that lets something through cannot start a download.
            environment = os.environ | {"PYTHON": sys.executable, "PIP_NO_INDEX": "1"} | environment
            done = subprocess.run(["bash", tmp_path / "scripts/setup.sh", "run"], env=environment, capture_output=True)
            assert done.returncode == 1
            return done.stderr.decode()

        return refusal

    def test_a_python_that_does_not_run(self, set_up):
        assert "does not run as CPython 3.12" in set_up(PYTHON="false")

    def test_no_compiler(self, set_up, tmp_path):
        assert "apt-get install gcc" in set_up(CC="no-such-compiler")
        assert not (tmp_path / ".venv").exists()

    def test_another_platform(self, set_up, tmp_path):
        (tmp_path / "uname").write_text("#!/bin/sh\necho Darwin arm64\n")
        (tmp_path / "uname").chmod(0o755)
        assert re.search("Darwin arm64.*conda", set_up(PATH=f"{tmp_path}:{os.environ['PATH']}"))

    def test_the_users_own_venv_is_never_emptied(self, set_up, tmp_path):
        (tmp_path / ".venv").mkdir()
        (tmp_path / ".venv/mine").touch()
        assert "Remove it" in set_up()
        assert (tmp_path / ".venv/mine").exists()
