"""The study of contracts' terms, and the demo of a loan's clauses."""

import re

import numpy as np
import pytest

import stockloan_fem as sl
from tests.test_demos import demo, drawn


@pytest.mark.parametrize("family", ["dates", "curves", "CEV", "European barrier", "loan with margin_call"])
def test_a_case_of_the_study(family):
    pytest.importorskip("QuantLib")
    from benchmarks.accuracy.terms import FAMILIES

    contract, market, at, right, doubt = FAMILIES[family](np.random.default_rng(1))
    assert np.max(doubt) < 1e-4
    assert sl.price(contract, market, at=at, tolerance=1e-4).values == pytest.approx(right, abs=1e-4)


def test_every_clause_is_worth_something_to_the_lender(tmp_path, capsys):
    demo("loan_clauses").main(tmp_path, tolerance=2e-2, fair_rates=False)
    rows = re.findall(r"(\d+\.\d\d) +(-?\d+\.\d\d) +-$", capsys.readouterr().out, re.MULTILINE)
    smooth, crashes = np.array(rows, dtype=float).reshape(2, 6, 2)
    assert (smooth[1:, 1] > 0).all() and (crashes[1:, 1] > 0).all()
    # Liquidation takes away all the risk, and its penalty is never paid, unless the stock jumps.
    assert not smooth[4:, 0].any() and crashes[4, 0] > crashes[5, 0] > 0
    assert drawn(tmp_path) == ["loan_clauses_values"]
