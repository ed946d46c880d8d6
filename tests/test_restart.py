"""Checkpoints: an interrupted run gives the unbroken run's figures, and a doubtful checkpoint is refused."""

import contextlib
import fcntl
import json
import os
import resource
import signal
import subprocess
import time

import numpy as np
import pytest

from stockloan_fem import cli, load
from stockloan_fem.io.checkpoints import lock
from stockloan_fem.io.checkpoints.checkpoint import Checkpoints
from stockloan_fem.io.checkpoints.store import Store
from stockloan_fem.io.results import plots
from stockloan_fem.runtime.backend import MPI
from stockloan_fem.stepping.stepper import Stepper
from tests.launch import as_toml, command, launcher, python, results

MARKET = {"model": "black-scholes", "rate": 0.05, "dividend_yield": 0.03, "volatility": 0.4}
PUT = {"type": "option", "right": "put", "strike": 100.0, "maturity": 1.0, "exercise": "american"}
LOAN = {
    "contract": {"type": "stock-loan", "principal": 0.7, "loan_rate": 0.09, "maturity": 3.0},
    "market": MARKET,
    "report": {"at": [[0.7, 0.0], [0.5, 0.2]]},
}
JUMPS = 'jumps = {law = "lognormal", intensity = 0.5, mean = -0.2, deviation = 0.3}'
REGIMES = {"model": "regime-switching", "volatility": [0.2, 0.5], "switching_rates": [[0, 1], [2, 0]]}
HESTON = {"model": "heston", "reversion_speed": 2.0, "level": 0.16, "correlation": -0.6}
FIXED = {"cells": [30], "steps": 24}
OPTION = {"contract": PUT, "market": MARKET, "numerics": FIXED, "report": {"at": [90.0, 100.0]}}
CASES = {
    "put": OPTION,
    "paper": LOAN | {"numerics": {"domain": [2.1, 2.1], "cells": [12, 12], "steps": 24, "grading": "uniform"}},
    "gauss": LOAN | {"numerics": {"cells": [10, 6], "steps": 24, "quadrature": "gauss", "damping": 0}},
    "loan": LOAN | {"numerics": {"tolerance": 1e-4}},
    "dated": OPTION
    | {
        "market": MARKET | {"cash_dividends": [[0.3, 4.0], [0.8, 4.0]]},
        "numerics": {"tolerance": 1e-2},
        "report": {"at": [100.0], "greeks": ["vega"]},
    },
    "regimes": LOAN | {"market": MARKET | REGIMES, "numerics": {"cells": [8, 4], "steps": 14}},
    "three": LOAN
    | {
        "market": MARKET | HESTON,
        "numerics": {"cells": [6, 4, 2], "steps": 14},
        "report": {"at": [[0.7, 0.0, 0.16]]},
    },
    "penalty": OPTION | {"numerics": FIXED | {"obstacle_solver": "penalty"}},
    "psor": OPTION | {"numerics": FIXED | {"obstacle_solver": "psor"}},
    "perpetual": LOAN
    | {"contract": LOAN["contract"] | {"maturity": "perpetual", "dividends": "lender"}, "report": {"at": [0.7]}},
}
# The command, where the last rank sends itself a signal on a given call of a function.
SIGNALLED = """
import os, pkgutil, sys
from stockloan_fem import cli
from stockloan_fem.runtime.backend import MPI
_, owner, name, left, number, *arguments = sys.argv
owner, left = pkgutil.resolve_name(owner), int(left)
plain = getattr(owner, name)
def counted(*given):
    global left
    left -= 1
    if left == 0 and MPI.COMM_WORLD.rank == MPI.COMM_WORLD.size - 1:
        os.kill(os.getpid(), int(number))
    return plain(*given)
setattr(owner, name, counted)
sys.exit(cli.main(arguments))
"""
STEP = ("stockloan_fem.stepping.stepper:Stepper", "step")


def case_file(place, name, **tables):
    path = place / f"{name}.toml"
    text = as_toml(CASES[name] | tables)
    path.write_text(text.replace("[market]\n", f"[market]\n{JUMPS}\n") if name == "regimes" else text)
    return path


@pytest.fixture
def run(capsys, monkeypatch):
    """The command in this process. It gets a signal during step number `stop`."""
    plain, handlers = Stepper.step, {number: signal.getsignal(number) for number in (signal.SIGTERM, signal.SIGUSR1)}

    def run(*arguments, stop=None):
        done = subprocess.CompletedProcess(arguments, None)
        done.steps = 0

        def step(stepper):
            done.steps += 1
            if done.steps == stop:
                signal.raise_signal(signal.SIGUSR1)
            plain(stepper)

        monkeypatch.setattr(Stepper, "step", step)
        done.returncode = cli.main(["price", "--json", *map(str, arguments)])
        done.stdout, done.stderr = capsys.readouterr()
        return done

    yield run
    for number, handler in handlers.items():
        signal.signal(number, handler or signal.SIG_DFL)


def assert_same(done, unbroken):
    for ours, theirs in zip(results(done), results(unbroken), strict=True):
        assert [ours["stats"][key] for key in ("cells", "steps")] == [
            theirs["stats"][key] for key in ("cells", "steps")
        ]
        for point, expected in zip(ours["points"], theirs["points"], strict=True):
            assert point["value"] == pytest.approx(expected["value"], abs=1e-9, rel=0)
            assert point.pop("at") == expected.pop("at")
            assert point.pop("greek_errors") == pytest.approx(expected.pop("greek_errors"), abs=1e-7)
            assert point == pytest.approx(expected, abs=1e-7)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize("name", CASES)
def test_a_run_stopped_again_and_again_repeats_no_step(tmp_path, run, name):
    path = case_file(tmp_path, name)
    unbroken, steps, stops = run(path), 0, 0
    while (done := run(path, "--resume", stop=unbroken.steps // 5 + 1)).returncode == 75:
        assert ("starting afresh" if not stops else "resuming") in done.stderr and not done.stdout
        steps, stops = steps + done.steps, stops + 1
    assert_same(done, unbroken)
    assert steps + done.steps == unbroken.steps and stops >= 4
    assert list(tmp_path.iterdir()) == [path]


def test_a_stop_after_every_step_crosses_dates_and_damping(tmp_path, run):
    path = case_file(tmp_path, "dated", numerics={"cells": [30], "steps": 9}, report={"at": [100.0]})
    while (done := run(path, "--resume", stop=1)).returncode == 75:
        assert done.steps == 1
    assert_same(done, run(path))
    assert not done.steps


def test_from_one_rank_to_two(tmp_path, run):
    paths = [case_file(tmp_path, name) for name in ("paper", "loan", "dated", "regimes", "three")]
    for path in paths:
        assert run(path, "--resume", stop=run(path).steps // 2).returncode == 75
    done = command("price", *paths, "--json", "--resume", ranks=2)
    assert done.stderr.count("resuming") == len(done.stderr.splitlines()) == 5
    assert_same(done, run(*paths))


def test_from_three_ranks_to_one_when_only_the_last_is_signalled(tmp_path, run):
    path, number = case_file(tmp_path, "loan"), signal.SIGUSR1
    unbroken = run(path)
    stop = unbroken.steps // 2
    stopped = python("-c", SIGNALLED, *STEP, stop, int(number), "price", path, "--checkpoint-every", 1e6, ranks=3)
    assert (stopped.returncode, stopped.stdout, stopped.stderr.count("stopped by a signal")) == (75, "", 1)
    done = run(path, "--resume")
    assert_same(done, unbroken)
    assert done.steps == unbroken.steps - stop


def test_a_mesh_from_a_file_resumes_on_other_ranks_and_counts_by_its_content(tmp_path, run, monkeypatch):
    pytest.importorskip("gmsh")
    monkeypatch.setattr(plots, "as_png", lambda figure: b"")
    mesh = tmp_path / "loan.msh"
    write_mesh(mesh)
    path = case_file(tmp_path, "loan", numerics={"mesh": mesh.name, "degree": 3, "steps": 12})
    unbroken = run(path, "--out", tmp_path / "out")
    assert run(path, "--resume", stop=3).returncode == 75
    assert python("-c", SIGNALLED, *STEP, 3, int(signal.SIGTERM), "price", path, "--resume", ranks=2).returncode == 75
    text = mesh.read_text()
    mesh.write_text(text.replace("2.1", "2.2"))
    assert "differs in [numerics] mesh" in run(path, "--resume").stderr
    mesh.write_text(text)
    done = run(path, "--resume")
    assert_same(done, unbroken)
    assert done.steps == unbroken.steps - 6
    mesh.unlink()  # the results hold their own copy
    assert_same(run(tmp_path / "out" / "case.toml"), unbroken)


def write_mesh(path, n=6):
    """Crooked quadrilaterals in no order, each of which starts at any of its corners."""
    random = np.random.default_rng(0)
    x = np.array(np.meshgrid(*2 * [np.linspace(0, 2.1, n + 1)]))
    x[:, 1:-1, 1:-1] += random.uniform(-0.05, 0.05, (2, n - 1, n - 1))
    nodes = [f"{i + 1} {a} {b} 0" for i, (a, b) in enumerate(x.reshape(2, -1).T)]
    corners = [k + k // n + np.roll([1, 2, n + 3, n + 2], random.integers(4)) for k in random.permutation(n * n)]
    cells = [f"{i + 1} 3 2 1 1 {' '.join(map(str, cell))}" for i, cell in enumerate(corners)]
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat", "$Nodes", len(nodes), *nodes, "$EndNodes"]
    path.write_text("".join(f"{line}\n" for line in [*lines, "$Elements", len(cells), *cells, "$EndElements"]))


@contextlib.contextmanager
def running(path, ranks):
    """The command, once it has a checkpoint."""
    arguments = [*launcher(ranks), "-m", "stockloan_fem", "price", str(path), "--checkpoint-every", "1e-6"]
    with subprocess.Popen(arguments, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        try:
            while not (path.with_suffix(".checkpoint") / "checkpoint.json").exists():
                assert process.poll() is None, process.stderr.read()
                time.sleep(0.01)
            yield process
        finally:
            process.kill()


@pytest.mark.parametrize("number, ranks, status", [(signal.SIGTERM, 2, 75), (signal.SIGUSR1, 2, 75), (9, 1, -9)])
def test_a_signal_from_outside(tmp_path, run, number, ranks, status):
    path = case_file(tmp_path, "put", numerics={"cells": [30], "steps": 3000})
    with running(path, ranks) as process:
        process.send_signal(number)
        assert process.wait(120) == status, process.stderr.read()
    done, unbroken = run(path, "--resume"), run(path)
    assert_same(done, unbroken)
    assert done.steps < unbroken.steps


# With one checkpoint a step: as the third's data is written, before its rename, and before the old data goes.
@pytest.mark.parametrize(
    "where, saved",
    [(("os", "fsync", 9), 2), (("os", "replace", 3), 2), (("stockloan_fem.io.checkpoints.store:Store", "sweep", 4), 3)],
)
def test_a_kill_within_a_write_leaves_a_good_checkpoint(tmp_path, run, where, saved):
    path = case_file(tmp_path, "put")
    unbroken = run(path)  # first, so that the compiler's cache is written by now
    assert python("-c", SIGNALLED, *where, 9, "price", path, "--checkpoint-every", 1e-9).returncode == -9
    done = run(path, "--resume")
    assert_same(done, unbroken)
    assert done.steps == unbroken.steps - saved and list(tmp_path.iterdir()) == [path]


def test_a_full_disk_leaves_the_last_checkpoint_and_the_solve_goes_on(tmp_path, run):
    path, limits = case_file(tmp_path, "paper"), resource.getrlimit(resource.RLIMIT_FSIZE)
    unbroken = run(path)
    run(path, "--resume", stop=5)
    before = contents(tmp_path / "paper.checkpoint")
    resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, limits[1]))  # a third of the data
    try:
        stopped = run(path, "--resume", "--checkpoint-every", 1e-9, stop=3)
        after = contents(tmp_path / "paper.checkpoint")
        done = run(path, "--resume", "--checkpoint-every", 1e-9)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert stopped.returncode == 1 and "without a new checkpoint" in stopped.stderr and after == before
    assert "the last one is kept" in done.stderr and done.steps == unbroken.steps - 5
    assert_same(done, unbroken)


def flip(path):
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    path.write_bytes(data)


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


@pytest.mark.parametrize(
    "spoil, words",
    [
        (lambda data, manifest, case: flip(data), "fails its checksum"),
        (lambda data, manifest, case: os.truncate(data, 100), "fails its checksum"),
        (lambda data, manifest, case: data.unlink(), "cannot be read"),
        (lambda data, manifest, case: os.truncate(manifest, 100), "fails its checksum"),
        (lambda data, manifest, case: manifest.write_text("[]"), "fails its checksum"),
        (lambda data, manifest, case: edit(manifest, '"index": 5', '"index": 6'), "fails its checksum"),
        (lambda data, manifest, case: edit(manifest, '"version": 3', '"version": 4'), "format version 4"),
        (lambda data, manifest, case: edit(case, "0.4", "0.4000001"), "differs in [market] volatility"),
        (lambda data, manifest, case: edit(case, "24", "25"), "differs in [numerics] steps"),
    ],
)
def test_a_doubtful_checkpoint_is_refused_and_left_alone(tmp_path, run, spoil, words):
    path, folder = case_file(tmp_path, "put"), tmp_path / "put.checkpoint"
    run(path, "--resume", stop=5)
    spoil(next(folder.glob("*.bin")), folder / "checkpoint.json", path)
    before, done = contents(folder), run(path, "--resume")
    assert (done.returncode, done.stdout, done.steps) == (2, "", 0) and words in done.stderr
    assert contents(folder) == before


def test_results_asked_for_only_on_resuming_have_the_whole_boundary(tmp_path, run, monkeypatch):
    monkeypatch.setattr(plots, "_draws", lambda solution: False)
    monkeypatch.setattr(plots, "as_png", lambda figure: b"")
    path = case_file(tmp_path, "put")
    run(path, "--resume", stop=15)
    (tmp_path / "out").mkdir()
    (tmp_path / "put.checkpoint").rename(tmp_path / "out" / "checkpoint")
    assert_same(run(path, "--resume", "--out", tmp_path / "out"), run(path, "--out", tmp_path / "whole"))
    assert load(tmp_path / "out").exercise_history() == pytest.approx(load(tmp_path / "whole").exercise_history())


def test_a_limit_that_ended_the_refinement_may_be_raised(tmp_path, run):
    path = case_file(tmp_path, "dated", numerics={"tolerance": 1e-2, "time_limit": 1e-9})
    assert run(path, "--resume", stop=run(path).steps - 1).returncode == 75  # within vega's solves
    done = run(case_file(tmp_path, "dated"), "--resume")
    assert "leaves the checkpoint's path" in done.stderr
    assert_same(done, run(path))


def test_a_checkpoint_is_destroyed_only_on_request(tmp_path, run):
    path, folder = case_file(tmp_path, "put"), tmp_path / "put.checkpoint"
    run(path, "--resume", stop=5)
    (folder / "notes.txt").write_text("mine")
    before, unbroken, refused = contents(folder), run(path), run(path, "--checkpoint-every", 60)
    assert refused.returncode == 2 and "--resume" in refused.stderr and contents(folder) == before
    done = run(path, "--checkpoint-every", 60, "--overwrite")
    assert done.steps == unbroken.steps and contents(folder) == {"notes.txt": b"mine"}


def test_two_runs_cannot_share_a_checkpoint(tmp_path, run):
    path = case_file(tmp_path, "put")
    with contextlib.closing(Store(tmp_path / "put.checkpoint", MPI.COMM_SELF)) as other:
        other.open()
        done = run(path, "--resume")
    assert done.returncode == 2 and "another run" in done.stderr


@pytest.fixture
def elsewhere(tmp_path, run, monkeypatch):
    """A case, and its checkpoint as held by a run on another node, whose file lock this node does not see."""
    path, other = case_file(tmp_path, "put"), Store(tmp_path / "put.checkpoint", MPI.COMM_SELF)
    run(path, "--resume", stop=5)
    monkeypatch.setattr(fcntl, "flock", lambda *_: None)
    monkeypatch.setattr(lock, "BEAT", 0.02)
    with monkeypatch.context() as patch:
        patch.setattr(lock, "_machine", lambda: b"another node")
        other.open()
    with contextlib.closing(other):
        yield path, other


def test_a_run_on_another_node_keeps_its_checkpoint(elsewhere, run):
    path, other = elsewhere
    other.put(np.arange(2), np.zeros((2, 1, 1)))  # in the midst of a write
    before = contents(other.folder)
    for flags in (["--resume"], ["--checkpoint-every", 60, "--overwrite"]):
        done = run(path, *flags)
        assert done.returncode == 2 and "another run is using" in done.stderr
    Store(other.folder, MPI.COMM_SELF).remove()
    assert contents(other.folder) == before


def test_a_silent_run_on_another_node_is_taken_over_and_writes_no_more(elsewhere, run, monkeypatch):
    path, other = elsewhere
    content = other.read()
    other._lock._released.set()
    time.sleep(0.1)  # for a touch that is under way
    monkeypatch.setattr(lock, "PATIENCE", 0.1)
    done = run(path, "--resume", stop=3)
    assert done.returncode == 75 and "after step 8" in done.stderr
    before = contents(other.folder)
    with pytest.raises(OSError, match="taken the folder over"):
        other.commit(content)
    other.sweep(content)
    other.remove()
    assert contents(other.folder) == before


@pytest.mark.parametrize("seconds", ["0", "nan"])
def test_a_bad_interval_is_refused(tmp_path, run, seconds):
    done = run(case_file(tmp_path, "put"), "--checkpoint-every", seconds)
    assert done.returncode == 2 and "--checkpoint-every" in done.stderr


def test_several_cases_and_their_result_files_resume_too(tmp_path, run, monkeypatch):
    monkeypatch.setattr(plots, "_draws", lambda solution: False)
    monkeypatch.setattr(plots, "as_png", lambda figure: b"")
    paths = [case_file(tmp_path, name, report={"at": [100.0], "dates": [0.5]}) for name in ("put", "dated")]
    unbroken, steps = run(*paths, "--out", tmp_path / "whole"), 0
    while (done := run(*paths, "--out", tmp_path / "out", "--resume", stop=15)).returncode == 75:
        steps += done.steps
    assert_same(done, unbroken)
    assert steps + done.steps == unbroken.steps and not list(tmp_path.rglob("*checkpoint*"))
    for name in ("put", "dated"):
        ours, theirs = (load(tmp_path / folder / name) for folder in ("out", "whole"))
        assert len(ours.exercise_history()) and ours.exercise_history() == pytest.approx(theirs.exercise_history())
        assert ours.dates == [0.0, 0.5]


def test_a_run_killed_after_writing_its_results_takes_only_those_for_its_own(tmp_path, run, monkeypatch):
    def killed(*_):
        raise KeyboardInterrupt

    arguments = case_file(tmp_path, "put"), "--out", tmp_path / "out", "--resume"
    monkeypatch.setattr(plots, "as_png", lambda figure: b"")
    with monkeypatch.context() as patch:
        patch.setattr(Checkpoints, "finish", killed)
        first = run(*arguments)
    done = run(*arguments)
    assert (done.returncode, done.steps) == (0, 0)
    assert json.loads(done.stdout)["points"] == json.loads(first.stdout)["points"]
    assert run(*arguments).returncode == 2
