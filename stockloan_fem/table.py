"""Tables for people, with no more digits than the error estimate supports."""

import math
from collections.abc import Sequence
from typing import Any

from stockloan_fem.points import Point

OPTIONAL = ("delta2", "vega", "rho", "fair_fee")


def rounded(value: float, error: float) -> str:
    """Down to the last digit that an error of this size leaves within one unit."""
    error = max(error, 1e-12 * abs(value), 1e-300)
    decimals = min(math.floor(-math.log10(error)), 15)
    return f"{round(value, decimals) + 0.0:.{max(decimals, 0)}f}"


def aligned(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(header, *rows)]
    return "\n".join("  ".join(cell.rjust(width) for cell, width in zip(row, widths)) for row in (header, *rows))


def prices(names: Sequence[str], points: Sequence[Point], stats: dict[str, Any], scale: float) -> str:
    extras = [key for key in OPTIONAL if any(getattr(point, key) is not None for point in points)]
    titles = [f"dV/d{names[-1]}" if key == "delta2" else key.replace("_", " ") for key in extras]
    rows = []
    for point in points:
        error = 1e-7 * scale if point.error_estimate is None else max(point.error_estimate, 1e-9 * scale)
        rows.append(
            [
                *(f"{x:.10g}" for x in (point.at if isinstance(point.at, tuple) else [point.at])),
                rounded(point.value, error),
                "-" if point.error_estimate is None else f"{point.error_estimate:.1e}",
                f"{point.delta:.4g}",
                f"{point.gamma:.3g}",
                f"{point.theta:.3g}",
                *(
                    rounded(point.fair_fee or 0.0, error) if key == "fair_fee" else f"{getattr(point, key):.4g}"
                    for key in extras
                ),
                "yes" if point.exercise else "no",
            ]
        )
    header = [*names, "value", "error", "delta", "gamma", "theta", *titles, "exercise"]
    cells = " × ".join(map(str, stats["cells"]))
    summary = (
        f"{cells} cells of degree {stats['degree']} ({stats['unknowns']:,} unknowns), {stats['steps']:,} steps"
        f"{', extrapolated' if stats['extrapolated'] else ''}, {stats['ranks']} rank{'s' * (stats['ranks'] > 1)}, "
        f"{stats['seconds']:.2f} s"
    )
    return f"{aligned(header, rows)}\n{summary}"
