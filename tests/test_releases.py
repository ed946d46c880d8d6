"""What earlier releases stored and offered keeps working. tests/releases/record.py recorded it."""

import contextlib
import csv
import dataclasses
import importlib
import json
import shutil
import signal
from pathlib import Path
from unittest import mock

import pytest

import stockloan_fem as sl
from stockloan_fem import extend
from stockloan_fem.io.cases.case import CONTRACTS, MARKETS, read_case
from stockloan_fem.io.results import plots
from stockloan_fem.planning.method import LARGEST_UNSPLIT
from tests.releases.record import interface, run
from tests.test_docs import BLOCKS

RELEASES = sorted(path.parent for path in Path(__file__).with_name("releases").glob("*/interface.json"))
BY_NAME = ("KEYWORD_ONLY", "POSITIONAL_OR_KEYWORD")


@pytest.fixture(params=RELEASES, ids=lambda folder: folder.name)
def release(request, tmp_path):
    """A release's figures, with a copy of its files as the current folder."""
    handlers = {number: signal.getsignal(number) for number in (signal.SIGTERM, signal.SIGUSR1)}
    with contextlib.chdir(shutil.copytree(request.param, tmp_path / "release")):
        yield json.loads(Path("figures.json").read_text())
    for number, handler in handlers.items():
        signal.signal(number, handler or signal.SIG_DFL)


def priced(*arguments):
    """The JSON of a run that must succeed, and its number of steps."""
    status, printed, steps = run("price", "--json", *arguments)
    assert status == 0
    return json.loads(printed), steps


def values(result):
    return [point["value"] for point in result["points"]]


def rows(name):
    with open(name, newline="") as file:
        return list(csv.DictReader(file, delimiter=";"))


def assert_takes_the_same_calls(new, old, where):
    now = {name: (kind, default) for name, kind, default in new}
    for place, (name, kind, default) in enumerate(old):
        if kind.startswith("VAR"):
            assert kind in [entry[1] for entry in new], (where, name)
            continue
        assert name in now and now[name][0] in BY_NAME and default in (None, now[name][1]), (where, name)
        assert kind == "KEYWORD_ONLY" or new[place][:2] == [name, kind], (where, name)
    for name in now.keys() - {entry[0] for entry in old}:
        assert now[name][0].startswith("VAR") or now[name][1] is not None, (where, name)


def assert_has_the_fields(new, old):
    if isinstance(old, dict):
        for key in old:
            assert_has_the_fields(new[key], old[key])
    elif isinstance(old, list):
        for ours, theirs in zip(new, old, strict=True):
            assert_has_the_fields(ours, theirs)
    elif old is not None:
        assert type(new) is type(old)


def assert_only_added_to(new, old):
    for name, was in old.items():
        now = new[name]
        assert_takes_the_same_calls(now["parameters"], was["parameters"], name)
        for part in ("bases", "members"):
            assert set(was.get(part, [])) <= set(now.get(part, [])), name
        for method, parameters in was.get("methods", {}).items():
            assert_takes_the_same_calls(now["methods"][method], parameters, f"{name}.{method}")


def test_the_namespace_for_extensions_is_only_added_to():
    """extend.json is `record.extensions()`. A name is added to it on purpose, and never taken out."""
    old = json.loads((RELEASES[0].parent / "extend.json").read_text())
    assert_only_added_to(interface()["extend"], old)
    assert sorted(old) == sorted(extend.__all__)


@pytest.mark.parametrize(
    ("module", "names"),
    {
        "checks": "key record",
        "cli": "main",
        "contracts.contract": "Contract",
        "contracts.terms": "AFTER Carried Rule Terms Trigger",
        "markets.formulas": "TIME Formula S Symbol grown maximum minimum",
        "markets.market": "Dynamics RateMarket StockMarket",
        "markets.stock": "Diffusion Factor Stock",
    }.items(),
)
def test_the_import_paths_of_1_1_0_lead_to_the_same_objects(module, names):
    for name in names.split():
        assert getattr(importlib.import_module(f"stockloan_fem.{module}"), name) is getattr(extend, name)


@pytest.mark.parametrize("page", sorted(RELEASES[0].parent.glob("*/extending.md")), ids=lambda page: page.parent.name)
def test_the_extensions_in_a_release_s_manual_print_what_they_did(page, capsys):
    names, blocks = {"__name__": "page"}, BLOCKS.findall(page.read_text())
    with mock.patch.dict(CONTRACTS), mock.patch.dict(MARKETS):
        for code, _ in blocks:
            exec(code, names)
    assert capsys.readouterr().out == "".join(output for _, output in blocks) != ""


def test_names_signatures_flags_and_keys_are_only_added_to(release):
    old, new = json.loads(Path("interface.json").read_text()), interface()
    assert_only_added_to(new["names"], old["names"])
    assert_only_added_to(new["extend"], old.get("extend", {}))
    for command, flags in old["flags"].items():
        assert set(flags) <= set(new["flags"][command])
    for table, keys in old["keys"].items():
        assert_takes_the_same_calls(new["keys"][table], keys, table)


def test_json_fields_are_only_added_to(release):
    for name in ("fixed-loan", "saved"):
        assert_has_the_fields(priced(f"{name}.toml")[0], release[name]["json"])
    study = json.loads(run("converge", "fixed-put.toml", "--json", "--levels", "3")[1])
    assert_has_the_fields(study, release["converge"]["json"])


def test_the_examples_are_still_read(release):
    assert len([read_case(path) for path in Path("examples").glob("*.toml")]) >= 9
    Path("mixed.csv").write_text(Path("examples/book.csv").read_text())
    assert run("book", "mixed.csv", "--out", "mixed-prices.csv")[0] == 0


def test_a_result_folder_is_loaded_priced_again_and_overwritten(release, monkeypatch):
    monkeypatch.setattr(plots, "_draws", lambda solution: False)
    monkeypatch.setattr(plots, "as_png", lambda figure: b"")
    result, old = sl.load("saved"), release["saved"]["json"]
    for point, rate, keys in zip(result.points, result.fair_loan_rates, old["points"], strict=True):
        assert keys.items() <= (dataclasses.asdict(point) | {"fair_loan_rate": rate}).items()
    assert result.stats == old["stats"] and result.dates == [0.0, 1.0] and len(result.exercise_history())
    assert "0.141" in repr(result)
    header = Path("saved/prices.csv").read_text().splitlines()[0]
    again, _ = priced("saved/case.toml", "--out", "saved", "--overwrite")
    assert values(again) == pytest.approx(values(old), abs=1e-3)
    assert Path("saved/prices.csv").read_text().startswith(header)


@pytest.mark.parametrize("name", ["fixed-put", "fixed-loan"])
def test_a_fixed_discretisation_goes_on_from_its_step(release, name):
    (done, steps), old = priced(f"{name}.toml", "--resume"), release[name]
    assert steps == old["steps"] - old["stopped_after"]
    assert values(done) == pytest.approx(values(old["json"]), abs=1e-9, rel=0)


def test_a_checkpoint_within_vega_keeps_the_price(release):
    (done, steps), old = priced("fixed-vega.toml", "--resume"), release["fixed-vega"]["json"]
    assert steps <= priced("fixed-vega.toml")[1] - old["stats"]["steps"]
    assert values(done) == pytest.approx(values(old), abs=1e-9, rel=0)
    assert done["points"][0]["vega"] == pytest.approx(old["points"][0]["vega"], rel=5e-3)


def test_a_run_to_a_tolerance_meets_it_and_says_what_it_repeats(release, capsys):
    (done, steps), old = priced("tolerance.toml", "--resume"), release["tolerance"]
    said = capsys.readouterr().err
    assert done["stats"]["converged"] and values(done) == pytest.approx(values(old["json"]), abs=1e-3)
    assert steps == priced("tolerance.toml")[1] - old["stopped_after"] or "was repeated" in said


def test_a_journal_keeps_its_rows(release):
    (journal,) = Path("prices.csv.journal").iterdir()
    kept = [json.loads(line.partition(" ")[2])[0] for line in journal.read_text().splitlines()[1:]]
    with pytest.MonkeyPatch.context() as patch:
        strikes, plain = [], sl.Option.problem
        patch.setattr(
            sl.Option, "problem", lambda option, market: strikes.append(option.strike) or plain(option, market)
        )
        assert run("book", "book.csv", "--out", "prices.csv")[0] == 0
    assert len(kept) == 3
    for index, (new, old) in enumerate(zip(rows("prices.csv"), rows("whole.csv"), strict=True)):
        assert list(new)[: len(old)] == list(old) and new["status"] == "ok"
        assert (float(old["strike"]) in strikes) == (index not in kept)
        assert index not in kept or old.items() <= new.items()


@pytest.mark.parametrize(("version", "column"), [("1.0.0", "cap"), ("1.1.0", "Start Date")])
def test_a_journal_goes_on_without_a_column_that_its_release_did_not_read(version, column, tmp_path, capsys):
    """That release wrote whole.csv, and the journal with --part 1/2."""

    def priced_rows(name):
        with open(name, newline="") as file:
            return [row for row in csv.DictReader(file) if row["value"]]

    def prices(name):
        return [float(row["value"]) for row in priced_rows(name)]

    with contextlib.chdir(shutil.copytree(RELEASES[0].with_name("own-columns") / version, tmp_path / "book")):
        run("book", "book.csv", "--out", "prices.csv")
        assert "resuming: " in capsys.readouterr().err
        assert prices("prices.csv") == pytest.approx(prices("whole.csv"), abs=0.05)
        assert all(f"'{column}' is not read" in row["message"] for row in priced_rows("prices.csv"))
        assert run("book", "book.csv", "--out", "prices.csv", "--overwrite")[0] == 0
        assert all(new < old - 1 for new, old in zip(prices("prices.csv"), prices("whole.csv"), strict=True))


@pytest.mark.parametrize("version", ["1.0.0", "1.1.0"])
def test_a_checkpoint_of_the_unsplit_scheme_resumes_where_directions_now_alternate(version, tmp_path, monkeypatch):
    monkeypatch.setitem(LARGEST_UNSPLIT, 2, 100)  # as for a large mesh
    with contextlib.chdir(shutil.copytree(RELEASES[0].with_name("heston") / version, tmp_path / "heston")):
        fixed, tolerance = json.loads(Path("figures.json").read_text()).values()
        done, steps = priced("fixed.toml", "--resume")
        assert steps == fixed["steps"] - fixed["stopped_after"] and done["stats"]["time_scheme"] == "theta"
        assert values(done) == pytest.approx([fixed["value"]], abs=1e-9, rel=0)
        done, _ = priced("tolerance.toml", "--resume")
        assert done["stats"]["converged"] and values(done) == pytest.approx([tolerance["value"]], abs=0.02)
