"""The notebook runs from top to bottom, and what it says of its numbers is true."""

import json

import pytest

from tests.launch import ROOT

CELLS = json.loads((ROOT / "docs/loan_to_own_model.ipynb").read_text())["cells"]
CODE = [cell for cell in CELLS if cell["cell_type"] == "code"]


def test_it_is_stored_without_outputs():
    assert CODE and not any(cell["outputs"] or cell["execution_count"] for cell in CODE)


def test_it_runs_and_its_checks_hold():
    names = {"__name__": "notebook"}
    for cell in CODE:
        exec("".join(cell["source"]), names)
    paper, same, mine, european = (names[name].values[0] for name in ("paper", "same", "mine", "european"))
    assert paper == pytest.approx(0.156702, abs=2e-6)
    assert same == pytest.approx(paper, abs=1e-4)
    assert european == pytest.approx(names["simulated"], abs=3 * names["standard_error"])
    assert paper < european < mine
    assert names["study"].values[-1, 0] == pytest.approx(mine, abs=1e-4)
    assert names["mine"]._repr_png_().startswith(b"\x89PNG")
