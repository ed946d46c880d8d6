"""The command line, from outside."""

import json
import math
import os
import pty
import subprocess

import pytest

import stockloan_fem as sl
from stockloan_fem import checks, cli
from stockloan_fem.io.cases.case import read_case, table_keys
from stockloan_fem.pricing.table import rounded
from stockloan_fem.runtime.options import split_petsc_options
from tests.launch import EXAMPLES, as_toml, command, launcher, python, results

PUT = EXAMPLES / "american-put.toml"


def test_every_example_is_listed_and_is_a_good_case(capsys, tmp_path):
    assert cli.main(["example"]) == 0
    listed = [line.split()[0] for line in capsys.readouterr().out.splitlines()]
    for path in EXAMPLES.glob("*.toml"):
        assert path.stem in listed and cli.main(["example", path.stem]) == 0
        (tmp_path / "case.toml").write_text(capsys.readouterr().out)
        assert read_case(tmp_path / "case.toml") == read_case(path)
    assert cli.main(["example", "stock-lone"]) == 2 and "did you mean stock-loan" in capsys.readouterr().err


def test_help_and_example_start_nothing_heavy():
    script = "import sys; from stockloan_fem.cli import main; main(['example']); print(sorted(sys.modules))"
    assert not any(name in python("-c", script).stdout.splitlines()[-1] for name in ("mpi4py", "numpy", "petsc4py"))


def test_json_has_the_fields_of_the_interface_and_petsc_takes_its_options(tmp_path):
    log = tmp_path / "log.txt"
    (result,) = results(command("price", "-log_view", f":{log}", "--json", EXAMPLES / "stock-loan.toml"))
    point = result["points"][1]
    assert (point["at"], point["exercise"]) == ([0.7, 0.0], False)
    assert point["value"] == pytest.approx(0.156702034, abs=1e-6)
    assert {"error_estimate", "delta", "gamma", "theta", "delta2", "fair_fee"} <= set(point)
    assert {"unknowns", "steps", "obstacle_iterations", "ranks", "seconds"} <= set(result["stats"])
    assert all(stage in log.read_text() for stage in ("Mesh", "Assembly", "Transport", "Time steps"))


def test_each_case_has_its_own_outcome(tmp_path):
    bad, hard = tmp_path / "bad.toml", tmp_path / "hard.toml"
    bad.write_text(PUT.read_text().replace("volatility = 0.2", "volatility = 20"))
    hard.write_text(PUT.read_text().replace("greeks", "#") + "[numerics]\ntolerance = 1e-13\ntime_limit = 0.5\n")
    done = command("price", "--json", bad, PUT)
    assert done.returncode == 2 and "bad.toml: [market] volatility" in done.stderr and "Traceback" not in done.stderr
    assert json.loads(done.stdout)["case"] == str(PUT)
    done = command("price", hard)
    assert done.returncode == 1 and "3.070" in done.stdout and "hard.toml: the error estimate is" in done.stderr


def test_a_fee_uses_the_cases_numerics_and_one_with_no_fair_rate_keeps_the_prices(tmp_path, capsys):
    loan = {"principal": 0.7, "maturity": 3.0, "dividends": "lender"}
    market = {"rate": 0.05, "dividend_yield": 0.03, "volatility": 0.4}
    coarse = {"cells": [12], "steps": 4, "degree": 1}
    tables = {
        "contract": {"type": "stock-loan", "loan_rate": 0.09, **loan},
        "market": {"model": "black-scholes", **market},
        "numerics": coarse,
        "report": {"at": [0.5, 0.7], "fee": 0.12},  # the fee is never below K - S
    }
    (tmp_path / "fee.toml").write_text(as_toml(tables))
    assert cli.main(["price", "--json", str(tmp_path / "fee.toml"), "--out", str(tmp_path / "out")]) == 2
    printed, said = capsys.readouterr()
    none, found = json.loads(printed)["points"]
    assert none["value"] > 0 and none["fair_loan_rate"] is None and "at 0.5 has no fair_loan_rate" in said
    fair = sl.StockLoan(loan_rate=found["fair_loan_rate"], **loan)
    assert sl.price(fair, sl.BlackScholes(**market), at=[0.7], **coarse).values[0] == pytest.approx(0.12, abs=7e-6)
    missing, rate = sl.load(tmp_path / "out").fair_loan_rates
    assert math.isnan(missing) and rate == found["fair_loan_rate"]


@pytest.mark.parametrize(
    "typed, key",
    [
        ("put_price", None), ("call_after", None), ("coupon_rate", None), ("conversion_price", None), ("loan", None),
        ("loan_date", None), ("call_date", None), ("date", "dates"), ("cap_price", None), ("stop", None), ("", None),
        ("call_prise", "call_price"), ("callprice", "call_price"), ("cuopon", "coupon"), ("Strike", "strike"),
        ("div_yield", "dividend_yield"), ("principle", "principal"), ("rte", "rate"), ("corr", "correlation"),
    ],
)  # fmt: skip
def test_only_a_misspelling_gets_a_suggestion(typed, key):
    known = {key for keys in table_keys().values() for key in keys}
    assert checks.suggestion(typed, known).startswith(f"did you mean {key}?" if key else "use one of")


def test_converge_prints_and_draws(tmp_path):
    (study,) = results(command("converge", PUT, "--json", "--levels", 5, "--plot", tmp_path / "study.png"))
    assert study["levels"][-1]["extrapolated"][1] == pytest.approx(3.0701067, abs=2e-5)
    assert (tmp_path / "study.png").read_bytes().startswith(b"\x89PNG")


def test_a_terminal_gets_a_progress_bar():
    reader, terminal = pty.openpty()
    arguments = [*launcher(1), "-m", "stockloan_fem", "price", EXAMPLES / "perpetual-loan.toml"]
    environment = os.environ | {"TQDM_NCOLS": "80", "TQDM_NROWS": "24"}
    assert subprocess.run(arguments, stdout=subprocess.DEVNULL, stderr=terminal, env=environment).returncode == 0
    assert b"unknowns" in os.read(reader, 4096)


def test_petscs_options_are_told_from_ours():
    words = ["price", "-ksp_view", "a.toml", "-ksp_rtol", "1e-9", "-pc_factor_shift_amount", "-1", "--json"]
    assert split_petsc_options(words)[0] == ["price", "a.toml", "--json"]


def test_a_table_shows_only_the_digits_that_the_estimate_supports():
    assert [rounded(1234.56789, error) for error in (3e-4, 0.9, 30)] == ["1234.568", "1235", "1200"]
