"""What is each clause of a stock loan worth to the lender? As much as it takes from the borrower's right to redeem.

Run `python demos/loan_clauses.py [FOLDER]`, with or without `mpirun`. The picture goes to FOLDER, by default output/.
"""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from common import Curves, output_folder, save, say, table

import stockloan_fem as sl

SPOT, FEE = 100.0, 2.0
LOAN = sl.StockLoan(principal=80.0, loan_rate=0.07, maturity=3.0, dividends="lender")
CLAUSES: dict[str, dict[str, Any]] = {
    "no clause": {},
    "cap at 130": {"cap": 130.0},
    "margin call of 20%": {"margin_call": 0.2},
    "termination at 130%": {"liquidation_ratio": 1.3},
    "liquidation at 90%": {"liquidation_ratio": 0.9},
    "the same, 5% penalty": {"liquidation_ratio": 0.9, "liquidation_penalty": 0.05},
}
SMOOTH = sl.BlackScholes(rate=0.05, dividend_yield=0.01, volatility=0.35)
# About the same variance, with most of it in crashes.
CRASHES = replace(
    SMOOTH, volatility=0.2, jumps={"law": "lognormal", "intensity": 0.3, "mean": -0.45, "deviation": 0.27}
)
MARKETS = {"A stock that moves smoothly": SMOOTH, "A stock that may crash": CRASHES}


def main(folder: Path, tolerance: float = 1e-3, fair_rates: bool = True) -> None:
    say(f"A loan of {LOAN.principal:g} at 7% for 3 years, on a share worth {SPOT:g}\n")
    prices, panels = np.linspace(60, 140, 161), list[Any]()
    for title, market in MARKETS.items():
        fees, rates, curves = [], [], dict[str, tuple[Any, ...]]()
        for name, keys in CLAUSES.items():
            loan = replace(LOAN, **keys)
            solution = sl.price(loan, market, at=[SPOT, prices[0], prices[-1]], tolerance=tolerance)
            fees.append(solution.points[0].fair_fee or 0.0)
            rates.append(fair_rate(loan, market, tolerance) if fair_rates else None)
            curves[name] = prices, solution.value(prices) - np.maximum(prices - loan.principal, 0)
        columns = {"clause": "", "fair fee": "z.2f", "worth to the lender": "z.2f", f"fair rate, fee {FEE:g}": ".2%"}
        table(title, columns, zip(CLAUSES, fees, fees[0] - np.array(fees), rates))
        panels.append(Curves(title, "stock price S", "value less (S − K)⁺", curves))
    save(folder, "loan_clauses", {"values": panels})


def fair_rate(loan: sl.StockLoan, market: sl.BlackScholes, tolerance: float) -> float:
    return sl.fair_loan_rate(loan, market, spot=SPOT, fee=FEE, tolerance=10 * tolerance)


if __name__ == "__main__":
    main(output_folder())
