"""Unstructured quadrilaterals, smallest along the loan's redemption boundary on several dates.

The boundary comes from a first solve of the case's contract and market, on an automatic mesh.
"""

from pathlib import Path

import numpy as np
import recipe

import stockloan_fem as sl
from stockloan_fem.io.cases.case import read_case
from stockloan_fem.problem import Array


def boundaries(path: Path, dates: int) -> Array:
    """Rows of (S, I), on the valuation date and on later ones before maturity."""
    case = read_case(path)
    if not isinstance(case.contract, sl.StockLoan) or case.contract.dividends != "accumulated":
        raise sl.InputError("this recipe is for a stock loan with accumulated dividends")
    start, maturity = case.report.time, float(case.contract.maturity)
    solution = sl.price(case.contract, case.market, at=case.report.at, time=start, cells=[48, 24], degree=2, steps=60)
    times = np.linspace(start, start + 0.99 * (maturity - start), dates)
    rows = [solution.exercise_boundary(time=float(t)) for t in times]
    # Fill in between the levels, so that a distance to the points is one to the curve.
    curves = [row for row in rows if len(row) > 1]
    if not curves:
        raise sl.InputError("this loan is never redeemed early, so it has no boundary: use unstructured.py")
    return np.vstack([np.linspace(curve[:-1], curve[1:], 8).reshape(-1, 2) for curve in curves])


def main() -> None:
    parser = recipe.parser(__file__, __doc__)
    parser.add_argument("--case", type=Path, default=Path(__file__).with_suffix(".toml"), help="the loan's case file")
    parser.add_argument("--dates", type=int, default=4, help="how many dates' boundaries to follow")
    parser.add_argument("--size", type=recipe.positive, default=0.015, help="the edge of the smallest cells")
    parser.add_argument("--spread", type=recipe.positive, default=0.12, help="the distance in which cells double")
    options = parser.parse_args()
    if options.dates < 1:
        parser.error("--dates must be 1 or more")
    try:
        points = boundaries(options.case, options.dates)
    except (sl.InputError, sl.SolveError) as error:
        raise SystemExit(f"{options.case}: {error}") from None

    def size(S: float, I: float) -> float:
        distance = np.hypot(points[:, 0] - S, points[:, 1] - I).min()
        return float(min(options.size * (1 + distance / options.spread), min(options.domain) / 4))

    recipe.unstructured(options.out, options.domain, size)


if __name__ == "__main__":
    main()
