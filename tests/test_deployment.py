"""Set-up, the compiler's cache and launchers. docker/check.sh and slurm/check.sh try what needs root."""

import json
import os
import re
import shutil
import signal
import subprocess
import sys
import time
import tomllib
from importlib import metadata

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from stockloan_fem import InputError
from stockloan_fem.launcher import refuse_serial_copies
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
    head = "from stockloan_fem.caches import kernel\n"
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
    from stockloan_fem import caches

    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    monkeypatch.setattr(caches, "_places", caches._places.__wrapped__)
    monkeypatch.setenv("STOCKLOAN_FEM_CACHE", str(tmp_path / "site"))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    return caches


def test_a_read_only_cache_is_read_and_the_next_one_is_written(caches, monkeypatch, tmp_path):
    caches._publish("kernels/old", b"old")
    writable = caches._writable
    monkeypatch.setattr(caches, "_writable", lambda folder: folder.name != "site" and writable(folder))
    caches._publish("kernels/new", b"new")
    assert (caches._read("kernels/old"), caches._read("kernels/new")) == (b"old", b"new")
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


def test_a_spare_cache_that_others_can_write_is_not_used(caches, monkeypatch, tmp_path):
    for name in ("site", "home"):
        (tmp_path / name).touch()
    spare = tmp_path / f"stockloan-fem-{os.getuid()}"
    assert caches.folder() == spare
    spare.chmod(0o777)
    assert spare not in caches._places()


@pytest.mark.parametrize(
    ("name", "cure"),
    [("OMPI_COMM_WORLD_SIZE", "mpirun of"), ("PMI_SIZE", "mpirun of"), ("SLURM_STEP_NUM_TASKS", "pmi2")],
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
        {"SLURM_STEP_NUM_TASKS": "4", "SLURM_PTY_PORT": "40000"},
        {"SLURM_STEP_NUM_TASKS": "4", "PMI_SIZE": "1"},
        {"PMI_SIZE": ""},
    ],
    ids=["allocation", "array task", "interactive shell", "mpirun -n 1 through srun", "empty"],
)
def test_one_rank_by_intent_is_no_alarm(environment):
    assert refuse_serial_copies(1, environment) is None


def test_the_command_refuses_serial_copies(case):
    done = launch.command("price", case, env=os.environ | {"SLURM_STEP_NUM_TASKS": "3"})
    assert (done.returncode, done.stdout) == (2, "")
    assert done.stderr.startswith("stockloan-fem: srun started 3 serial copies")


def test_without_dolfinx_the_command_says_how_to_get_it(case):
    script = "import sys; sys.modules['mpi4py'] = None; from stockloan_fem.cli import main; sys.exit(main())"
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
