"""A run begun by one release is finished by another, which has other keys, gradings and refinements."""

import dataclasses
import itertools
import json
from pathlib import Path

import pytest

import stockloan_fem as sl
from stockloan_fem import checks
from stockloan_fem.adaptivity.hierarchy import Hierarchy
from stockloan_fem.io.cases import case
from stockloan_fem.io.checkpoints import checkpoint
from stockloan_fem.planning import level, method, timegrid
from stockloan_fem.planning.axis import Axis
from stockloan_fem.planning.plan import make_plan
from stockloan_fem.runtime.backend import MPI
from tests.launch import ROOT, python
from tests.releases.record import run
from tests.test_releases import priced, release, rows, values  # noqa: F401

pytestmark = pytest.mark.usefixtures("release")


def begun(name, by, share=0.5):
    """The unbroken run's JSON and the steps left in a checkpoint, which is the recorded one or a new one."""
    if by == "recorded":
        old = json.loads(Path("figures.json").read_text())[name]
        return old["json"], old["steps"] - old["stopped_after"]
    unbroken, steps = priced(f"{name}.toml")
    stop = round(share * steps)
    assert run("price", f"{name}.toml", "--checkpoint-every", "1e6", "--overwrite", stop=stop)[0] == 75
    return unbroken, steps - stop


def other_mesh(patch):
    plain = Axis.with_cells

    def shared(*arguments):
        vertices = plain(*arguments)
        vertices[-3] = 0.9 * vertices[-3] + 0.1 * vertices[-2]
        return vertices

    patch.setattr(Axis, "with_cells", shared)


def other_domain(patch):
    patch.setattr(make_plan, "__defaults__", (6.5,))


def other_steps(patch):
    def uniform(problem, start, numerics, *others):
        return graded(problem, start, dataclasses.replace(numerics, grading="uniform"), *others)

    graded = timegrid.DatedGrid
    patch.setattr(timegrid, "DatedGrid", uniform)


@pytest.mark.parametrize("by", ["recorded", "new"])
@pytest.mark.parametrize("change", [other_mesh, other_domain, other_steps])
@pytest.mark.parametrize("name", ["fixed-put", "fixed-loan"])
def test_a_fixed_discretisation_keeps_its_own_grading(monkeypatch, capsys, name, change, by):
    unbroken, left = begun(name, by)
    change(monkeypatch)
    assert values(priced(f"{name}.toml")[0]) != values(unbroken)
    assert run("price", f"{name}.toml", "--resume", stop=2)[0] == 75
    done, steps = priced(f"{name}.toml", "--resume")
    assert steps == left - 2 and "the checkpoint's mesh and steps" in capsys.readouterr().err
    assert values(done) == pytest.approx(values(unbroken), abs=1e-9, rel=0)
    assert done["stats"]["domain"][0] == pytest.approx(unbroken["stats"]["domain"][0])


def test_a_solve_whose_unknown_has_another_meaning_is_repeated(monkeypatch, capsys):
    begun("fixed-loan", "new")
    monkeypatch.setattr(method, "_transport", lambda *_: "characteristics")
    (done, steps), (fresh, all_steps) = priced("fixed-loan.toml", "--resume"), priced("fixed-loan.toml")
    assert (values(done), steps) == (values(fresh), all_steps) and "was repeated" in capsys.readouterr().err


@pytest.mark.parametrize("first", [0, 2])
def test_another_refinement_keeps_what_it_can_use(monkeypatch, capsys, first):
    unbroken, _ = begun("tolerance", "new", share=0.95)
    plain = Hierarchy.level

    def finer(resolution):
        along = resolution.axes[0]
        return resolution.refined([0], [along.boundary_cells], [0]) if along.refinements >= first else resolution

    monkeypatch.setattr(Hierarchy, "level", lambda self, resolution: plain(self, finer(resolution)))
    (done, steps), (fresh, all_steps) = priced("tolerance.toml", "--resume"), priced("tolerance.toml")
    assert "was repeated" in capsys.readouterr().err and (steps < all_steps or not first)
    assert values(done) == pytest.approx(values(fresh), abs=1e-9, rel=0)
    assert done["stats"]["converged"] and values(done) == pytest.approx(values(unbroken), abs=1e-3)


def test_solves_are_found_in_any_order_and_never_for_another_problem(monkeypatch):
    """The same mesh and steps for three volatilities, of which the second release wants two others."""
    put = case.read_case("fixed-put.toml")
    plan = sl.start(put.contract, put.market, at=[100.0], **put.numerics).level.plan

    def solved(volatilities):
        signals, found = type("Quiet", (), {"caught": False})(), []
        checkpoints = checkpoint.Checkpoints(Path("order"), put, None, signals, MPI.COMM_SELF, lambda message: None)
        checkpoints.open(resume=True, overwrite=False)
        for volatility in volatilities:
            problem = put.contract.problem(dataclasses.replace(put.market, volatility=volatility))
            stepper = sl.Stepper(level.fixed(plan.with_problem(problem)))
            steps = itertools.count()
            checkpoints.march(stepper, [lambda _, steps=steps: next(steps)])
            found.append((stepper.value([100.0])[0], next(steps)))
        checkpoints.write()
        checkpoints.store.close()
        return found

    before, after = solved([0.4, 0.39, 0.41]), solved([0.4, 0.410001, 0.41, 0.39])
    assert [steps for _, steps in after] == [0, 40, 0, 0]
    assert [after[i][0] for i in (0, 3, 2)] == [value for value, _ in before] and after[1][0] > after[2][0]


def test_another_version_number_changes_nothing():
    script = (
        f"import sys; sys.path.insert(0, {str(ROOT)!r}); import stockloan_fem; stockloan_fem.__version__ = '7.0.0'\n"
        "from stockloan_fem.cli import main\n"
        "sys.exit(main(['price', 'fixed-put.toml', '--resume']) or main(['book', 'book.csv', '--out', 'prices.csv']))"
    )
    done = python("-c", script)
    assert done.returncode == 0 and "resuming from" in done.stderr and "repeated" not in done.stderr
    assert "3 of 6 rows were done" in done.stderr


def test_a_new_key_with_a_default_changes_nothing(monkeypatch, capsys):
    @checks.record
    class Later(sl.BlackScholes):
        borrowing_cost: float = 0.0

    monkeypatch.setitem(case.MARKETS, "black-scholes", Later)
    text = Path("fixed-put.toml").read_text()
    Path("fixed-put.toml").write_text(text.replace("[numerics]", "borrowing_cost = 0.01\n[numerics]"))
    assert run("price", "fixed-put.toml", "--resume")[0] == 2
    assert "differs in [market] borrowing_cost" in capsys.readouterr().err
    Path("fixed-put.toml").write_text(text)
    assert priced("fixed-put.toml", "--resume")[1] == begun("fixed-put", "recorded")[1]
    assert run("book", "book.csv", "--out", "prices.csv")[0] == 0
    assert "3 of 6 rows were done" in capsys.readouterr().err and len(rows("prices.csv")) == 6
