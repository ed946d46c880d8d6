"""The manual's code runs and prints what the manual says, and its references are complete."""

import doctest
import importlib
import re
import tomllib
from unittest import mock

import pytest

import stockloan_fem as sl
from stockloan_fem import extend
from stockloan_fem.io.cases.case import CONTRACTS, MARKETS, table_keys
from tests import key_tables, launch
from tests.launch import ROOT

BLOCKS = re.compile(r"```python\n(.*?)```(?:\s*```text\n(.*?)```)?", re.DOTALL)


@pytest.fixture(autouse=True)
def forget_a_pages_classes():
    with mock.patch.dict(CONTRACTS), mock.patch.dict(MARKETS):
        yield


@pytest.mark.parametrize("page", ["README.md", "docs/tutorial.md", "docs/api.md", "docs/extending.md"])
def test_a_pages_code_prints_what_the_page_shows(page, capsys):
    names, shown = {"__name__": "page"}, 0
    for code, output in BLOCKS.findall((ROOT / page).read_text()):
        exec(code, names)
        assert capsys.readouterr().out == output
        shown += bool(output)
    assert shown


EXAMPLES = sorted(path for path in (ROOT / "stockloan_fem").rglob("*.py") if ">>> " in path.read_text())


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.stem)
def test_the_examples_in_docstrings_print_what_they_show(path):
    module = importlib.import_module(".".join(path.relative_to(ROOT).with_suffix("").parts))
    failed, tried = doctest.testmod(module)
    assert tried and not failed


def test_the_main_functions_have_examples():
    assert all(">>> " in main.__doc__ for main in (sl.price, sl.converge, sl.start, sl.fair_loan_rate, sl.Problem))


def test_every_name_for_extensions_is_in_its_page():
    page = (ROOT / "docs/extending.md").read_text()
    assert [name for name in extend.__all__ if not re.search(rf"\b{name}\b", page)] == []


def test_every_public_name_and_key_is_in_the_reference():
    api, keys = ((ROOT / "docs" / name).read_text() for name in ("api.md", "case-files.md"))
    assert [name for name in sl.__all__ if not re.search(rf"`{name}\b", api) or not hasattr(sl, name)] == []
    assert [key for table in table_keys().values() for key in table if f"`{key}`" not in keys] == []


def test_the_tables_of_keys_follow_the_fields():
    page = key_tables.PAGE.read_text()
    assert set(key_tables.MARKED.findall(page)) == set(key_tables.described())
    assert page == key_tables.renewed(page), "run python -m tests.key_tables"


def test_links_lead_somewhere():
    for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        for target in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


def test_the_gallery_shows_every_demo_with_its_own_code_and_a_picture():
    sections = (ROOT / "docs/gallery.md").read_text().split("\n## ")[1:]
    shown = {re.search(r"\(\.\./demos/(\w+\.py)\)", section)[1]: section for section in sections}
    assert set(shown) == {demo.name for demo in (ROOT / "demos").glob("*.py")} - {"common.py"}
    for name, section in shown.items():
        source = {line.strip() for line in (ROOT / "demos" / name).read_text().splitlines()}
        code = BLOCKS.search(section)[1]
        assert [line for line in code.splitlines() if line.strip() not in source] == [], name
        assert "](images/" in section


def test_the_picture_of_the_feet_can_still_be_drawn():
    from scripts.pictures import characteristics

    for axes in characteristics().axes:
        nodes, feet = (line.get_xydata() for line in axes.lines[1:])
        assert nodes.shape == feet.shape and 0 < abs(feet - nodes)[nodes[:, 0] < 2].max() < 0.5


def test_the_sites_tools_are_pinned_alike_in_both_places():
    wanted = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]["docs"]
    assert set(wanted) <= set((ROOT / "constraints.txt").read_text().splitlines())


def test_a_broken_link_or_anchor_fails_the_sites_build(tmp_path):
    pytest.importorskip("mkdocs")
    # The real settings on a site of one page, without the hooks that add the others.
    settings = (ROOT / "mkdocs.yml").read_text().partition("\nnav:")[0]
    (tmp_path / "mkdocs.yml").write_text(re.sub(r"(?m)^hooks:.*", "", settings))
    (tmp_path / "docs").mkdir()
    (tmp_path / "docs/index.md").write_text("# Top\n\n[a](#top) [b](absent.md) [c](index.md#nowhere)\n")
    done = launch.python("-m", "mkdocs", "build", "--strict", cwd=tmp_path)
    warnings = [line for line in done.stderr.splitlines() if line.startswith("WARNING")]
    assert done.returncode and len(warnings) == 2 and "absent.md" in warnings[0] and "#nowhere" in warnings[1]
