"""Price a stock loan whose dividends go back to the borrower on redemption, and draw its value.

Run `python demos/first_loan.py [FOLDER]`, with or without `mpirun`. The picture goes to FOLDER, by default output/.
"""

import sys
from pathlib import Path

import stockloan_fem as sl

POINTS = [(0.5, 0.0), (0.7, 0.0), (1.0, 0.0), (1.4, 0.0), (0.5, 0.2), (0.35, 0.35)]


def price_loan() -> sl.Solution:
    """The loan of Pascucci, Suárez-Taboada and Vázquez, at points (stock price S, dividends so far I)."""
    loan = sl.StockLoan(principal=0.7, loan_rate=0.09, maturity=3.0)
    market = sl.BlackScholes(rate=0.05, dividend_yield=0.03, volatility=0.4)
    return sl.price(loan, market, at=POINTS, tolerance=1e-7)


def main(folder: Path) -> None:
    solution = price_loan()
    figure = solution.plot()
    if figure is None:  # under MPI only rank 0 gets the figure
        return
    print("Stock loan: principal 0.7 at 9% for 3 years; rate 5%, dividend yield 3%, volatility 40%\n")
    print("   S     I     value  error estimate")
    for (S, I), point in zip(POINTS, solution.points):
        print(f"{S:.2f}  {I:.2f}  {point.value:.6f}  {point.error_estimate:14.1e}")
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / "first_loan.png", dpi=150)
    print(f"\nSaved {folder / 'first_loan.png'}")


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "output"))
