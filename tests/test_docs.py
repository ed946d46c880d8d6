"""The manual's code runs and prints what the manual says, and its references are complete."""

import re
from unittest import mock

import pytest

import stockloan_fem as sl
from stockloan_fem.io.cases.case import CONTRACTS, MARKETS, table_keys
from tests import key_tables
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
