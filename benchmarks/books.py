"""Contracts a second in a book, at the default tolerance, without the process's start.

python -m benchmarks.books
"""

import tempfile
from pathlib import Path

from benchmarks import timing

MARKET = "model,rate,dividend_yield,volatility", "black-scholes,0.05,0.03,{volatility}"
BOOKS = {
    "American puts": ("type,right,strike,maturity,exercise,S", "option,put,100,1,american,{spot}", 120),
    "Loans with accumulated dividends": ("type,principal,loan_rate,maturity,S,I", "stock-loan,70,0.09,3,{spot},0", 40),
}


def seconds(header: str, row: str, count: int) -> float:
    rows = [f"{row},{MARKET[1]}".format(spot=80 + k % 40, volatility=0.2 + 0.3 * k / count) for k in range(count)]
    with tempfile.TemporaryDirectory() as folder:
        book = Path(folder, "book.csv")
        book.write_text("\n".join([f"{header},{MARKET[0]}", *rows]) + "\n")
        return timing.run("book", book, "--out", Path(folder, "prices.csv"))[1]


def main() -> None:
    print("| Book | Contracts a second |\n|---|---|")
    for name, (header, row, count) in BOOKS.items():
        start = min(seconds(header, row, 1) for _ in range(2))
        print(f"| {name} | {count / (seconds(header, row, count + 1) - start):.1f} |", flush=True)


if __name__ == "__main__":
    main()
