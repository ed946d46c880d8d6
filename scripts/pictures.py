"""Draw the manual's pictures again, into docs/images.

python scripts/pictures.py                  # the mesh and the feet, for docs/methods.md
python scripts/pictures.py gallery [DEMO]   # run the demos, or those named, for docs/gallery.md
"""

import runpy
import subprocess
import sys
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from PIL import Image

import stockloan_fem as sl

ROOT = Path(__file__).parents[1]
IMAGES, OUTPUT = ROOT / "docs" / "images", ROOT / "output"
WIDTH, COLOURS = 1100, 96
#: The pictures of each demo that the gallery shows.
GALLERY = {
    "stock_loan_paper": ["stock_loan_figure3"],
    "convertible_bond_report": ["convertible_bond_figure5"],
    "cir_bond_option_paper": ["cir_bond_option_figure1"],
    "american_option_paper": ["american_option_figure3"],
    "valuation_notes": ["valuation_notes_sides"],
    "two_stocks": ["two_stocks"],
    "loan_clauses": ["loan_clauses_values"],
    "adaptive_triangles": ["adaptive_triangles_errors", "adaptive_triangles_mesh"],
    "time_schemes": ["time_schemes_orders"],
    "loan_under_heston": ["loan_under_heston"],
}

LOAN = sl.StockLoan(principal=0.7, loan_rate=0.09, maturity=3.0)
MARKET = sl.BlackScholes(rate=0.05, dividend_yield=0.03, volatility=0.4)
STEP = 1.0  # years


def draw_feet(axes: Axes, title: str, **numerics: Any) -> None:
    stepper = sl.start(LOAN, MARKET, at=[(0.7, 0.0)], degree=2, steps=3, **numerics)
    while not stepper.finished:  # the mesh moves, and is drawn as it is today
        stepper.step()
    mesh = stepper.function.function_space.mesh
    cells = mesh.geometry.x[mesh.geometry.dofmaps[0][:, [0, 1, 3, 2]], :2]
    axes.add_collection(PolyCollection(list(cells), facecolor="none", edgecolor="0.65", linewidth=0.8))
    space, velocity = stepper.space, stepper.equation.operator.regimes[0].velocity
    feet = velocity.feet(space.nodes, 0.0 if velocity.whole else space.shear, 0.0, STEP)
    axes.plot([LOAN.principal, 0], [0, LOAN.principal], "C1", linewidth=2, label="kink of max(ψ, 0)", zorder=1)
    axes.plot(*space.nodes, "k.", markersize=3, label="node")
    axes.plot(*feet, "C0o", markersize=2.5, label="foot")
    axes.quiver(*space.nodes, *(feet - space.nodes), color="C0", angles="xy", scale_units="xy", scale=1, width=0.003)
    axes.set(title=title, xlabel="share price S", ylabel="dividends I")


def characteristics() -> Figure:
    figure = Figure(figsize=(11, 4.8), layout="constrained")
    left, right = figure.subplots(1, 2)
    draw_feet(
        left, 'A fixed mesh, as in the paper: "characteristics"', domain=[2.1, 2.1], cells=[5, 5], grading="uniform"
    )
    draw_feet(right, 'The automatic mesh, near the kink: "split"', cells=[10, 4])
    right.set(xlim=(-0.03, 2.1), ylim=(-0.02, 0.74))
    figure.legend(*left.get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    return figure


def run_demo(demo: str) -> None:
    path = ROOT / "demos" / f"{demo}.py"
    if demo == "two_stocks":  # it prints, and saves nothing
        runpy.run_path(str(path), run_name="__main__")["solution"].plot().savefig(OUTPUT / "two_stocks.png", dpi=130)
    else:
        subprocess.run([sys.executable, path, OUTPUT], check=True)


def shrink(name: str) -> None:
    image = Image.open(OUTPUT / f"{name}.png").convert("RGB")
    image.thumbnail((WIDTH, WIDTH), Image.Resampling.LANCZOS)
    image.quantize(COLOURS, Image.Quantize.FASTOCTREE).save(IMAGES / f"{name}.png", optimize=True)


def main(arguments: list[str]) -> None:
    OUTPUT.mkdir(exist_ok=True)
    if not arguments:
        characteristics().savefig(OUTPUT / "characteristics.png", dpi=100)
        shrink("characteristics")
    elif arguments[0] == "gallery" and set(arguments[1:]) <= set(GALLERY):
        for demo in arguments[1:] or GALLERY:
            run_demo(demo)
            for name in GALLERY[demo]:
                shrink(name)
    else:
        sys.exit(__doc__)


if __name__ == "__main__":
    main(sys.argv[1:])
