"""Start-up, memory and the cost of a step as the mesh grows, and the traffic between two ranks.

python -m benchmarks.scaling
"""

import re

from benchmarks import timing

LOAN = "loan-rate-below"


def start_up() -> None:
    example = timing.ROOT / "stockloan_fem" / "examples" / "stock-loan.toml"  # its tolerance is below the default
    for label, words in (
        ("--help", ["--help"]),
        ("example", ["example"]),
        ("price stock-loan.toml", ["price", example]),
    ):
        print(f"{label}: {min(timing.run(*words)[1] for _ in range(5)):.2f} s as a whole process")


def growth() -> None:
    base = timing.price(LOAN, [timing.paper(4, 4)])[2]
    print(f"\nAn empty process takes {base / 1e6:.0f} MB.\n")
    print("| Cells | Unknowns | Peak MB | Bytes an unknown | Set-up s | ns a step and unknown |\n" + "|---" * 6 + "|")
    for cells in (160, 256, 512):
        memory = timing.price(LOAN, [timing.paper(cells, 100)])[2]
        results = timing.price(LOAN, [timing.paper(cells, steps) for steps in (100, 100, 400, 100, 400)])[0][1:]
        few, many = (min(result["stats"]["seconds"] for result in results[i::2]) for i in (0, 1))
        unknowns, step = results[0]["stats"]["unknowns"], (many - few) / 300
        figures = f"{memory / 1e6:.0f} | {(memory - base) / unknowns:.0f} | {few - 100 * step:.2f}"
        print(f"| {cells} × {cells} | {unknowns:,} | {figures} | {step / unknowns * 1e9:.0f} |")


def traffic(cells: int) -> tuple[float, float, float]:
    """A step's messages, bytes and reductions on each of two ranks, from PETSc's log of two runs."""
    totals = []
    for steps in (3000, 6000):
        log = timing.price(LOAN, [timing.paper(cells, steps)], "-log_view", ranks=2)[1]
        names = "MPI Msg Count", r"MPI Msg Len \(bytes\)", "MPI Reductions"
        totals.append([float(re.findall(rf"{name}:\s+(\S+)", log)[0]) for name in names])
    messages, size, reductions = ((second - first) / 3000 for first, second in zip(*totals))
    return messages, size, reductions + 1  # the residual's own reduction does not pass through PETSc


def main() -> None:
    start_up()
    growth()
    messages, size, reductions = traffic(64)
    print(f"\nA step on 64 × 64 cells: {messages:.1f} messages, {size:.0f} bytes, {reductions:.1f} reductions a rank.")


if __name__ == "__main__":
    main()
