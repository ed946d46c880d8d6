"""Printed tables, with no more digits than the error estimate supports."""

import math
from collections.abc import Sequence
from typing import Any

from stockloan_fem.pricing.points import GREEKS, Point

COLUMNS = (*GREEKS, "fair_fee", "boundary", "implied_volatility")
MOST_DIGITS = 5  # of a Greek


def rounded(value: float, error: float) -> str:
    """Format the value to the last digit whose unit is at least the error."""
    error = max(error, 1e-12 * abs(value), 1e-300)
    decimals = min(math.floor(-math.log10(error)), 15)
    return f"{round(value, decimals) + 0.0:.{max(decimals, 0)}f}"


def aligned(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(header, *rows)]
    return "\n".join("  ".join(cell.rjust(width) for cell, width in zip(row, widths)) for row in (header, *rows))


def greek(point: Point, name: str) -> str:
    """Format a Greek to the digits that its error estimate supports, or to three or four if it has no estimate."""
    value, error = getattr(point, name), (point.greek_errors or {}).get(name)
    if error is None:
        return f"{value:.{3 if name in ('gamma', 'theta') else 4}g}"
    if abs(value) <= error:
        return "0" if error < 1 else "?"
    last = math.floor(math.log10(abs(value)))
    digits = min(max(last + math.floor(-math.log10(max(error, 1e-300))) + 1, 1), MOST_DIGITS)
    return f"{value:#.{digits}g}".replace(".e", "e").rstrip(".")


def _entry(point: Point, key: str, error: float) -> str:
    value = getattr(point, key)
    if value is None:
        return "-"
    if key in point.figures:  # a contract's own figure has no estimate
        return f"{value:.{MOST_DIGITS}g}"
    if key in ("boundary", "implied_volatility"):
        return rounded(value, max(getattr(point, f"{key}_error") or 0.0, 10.0**-MOST_DIGITS * abs(value)))
    return rounded(value, error) if key == "fair_fee" else greek(point, key)


def prices(names: Sequence[str], points: Sequence[Point], stats: dict[str, Any], scale: float) -> str:
    keys = [key for key in COLUMNS if any(getattr(point, key) is not None for point in points)]
    keys += points[0].figures if points else []
    slopes = {f"delta{count}": f"dV/d{name}" for count, name in enumerate(names, 1)}
    titles = [slopes.get(key, key.replace("_", " ")) for key in keys]
    rows = []
    for point in points:
        error = 1e-7 * scale if point.error_estimate is None else max(point.error_estimate, 1e-9 * scale)
        rows.append(
            [
                *(f"{x:.10g}" for x in (point.at if isinstance(point.at, tuple) else [point.at])),
                rounded(point.value, error),
                "-" if point.error_estimate is None else f"{point.error_estimate:.1e}",
                *(_entry(point, key, error) for key in keys),
                "yes" if point.exercise else "no",
            ]
        )
    header = [*names, "value", "error", *titles, "exercise"]
    cells = " × ".join(map(str, stats["cells"]))
    summary = (
        f"{cells} cells of degree {stats['degree']} ({stats['unknowns']:,} unknowns), {stats['steps']:,} steps"
        f"{', extrapolated' if stats['extrapolated'] else ''}, {stats['ranks']} rank{'s' * (stats['ranks'] > 1)}, "
        f"{stats['seconds']:.2f} s"
    )
    return f"{aligned(header, rows)}\n{summary}"
