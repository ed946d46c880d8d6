"""The demo of the paper's loan under Heston, jumps and regimes."""

from pytest import approx

from tests.test_demos import demo, drawn


def test_the_quick_mode_s_fees_boundaries_and_picture(tmp_path):
    figures = demo("loan_under_heston").main(tmp_path, quick=True)
    # From benchmarks/peers/fd_stock_loan.py.
    assert figures["Black–Scholes"] == (approx(0.064268, abs=2e-4), approx(1.8087, abs=0.05))
    for column in (0, 1):
        assert figures["calm regime"][column] < figures["Black–Scholes"][column] < figures["wild regime"][column]
    assert drawn(tmp_path) == ["loan_under_heston"]
