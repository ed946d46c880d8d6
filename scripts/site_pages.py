"""MkDocs' hooks: the pages that are made from other files, and equations as MathML, which needs no script."""

import dataclasses
import html
import json
import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

import stockloan_fem as sl
from stockloan_fem.api.convergence import Convergence

ROOT = Path(__file__).parents[1]
NOTEBOOK = ROOT / "docs" / "loan_to_own_model.ipynb"
EQUATION = re.compile(r'(<(span|div) class="arithmatex">)\\[(\[](.*?)\\[)\]](</\2>)', re.DOTALL)
#: The reference's sections, by the folder in which a name is defined. Any other folder goes into the last.
SECTIONS = {
    "api": "Pricing",
    "contracts": "Contracts",
    "markets": "Markets",
    "problem": "Your own problem",
    "errors": "Errors",
    "": "Steps, solvers and results",
}


def on_files(files: Files, config: MkDocsConfig) -> None:
    pages = {
        "index.md": (ROOT / "README.md").read_text().replace("](docs/", "]("),
        "reference.md": reference(),
        "notebook.md": notebook(),
    }
    for demo in (ROOT / "demos").glob("*.py"):
        pages[f"demos/{demo.stem}.md"] = f"# `demos/{demo.name}`\n\n```python\n{demo.read_text()}```\n"
    for name, text in pages.items():
        files.append(File.generated(config, name, content=text))


def on_page_markdown(markdown: str, **_: Any) -> str:
    """A link to a demo or to the notebook leads to its page."""
    markdown = re.sub(r"\]\((?:\.\./)?(demos/\w+)\.py\)", r"](\1.md)", markdown)
    return markdown.replace(f"]({NOTEBOOK.name})", "](notebook.md)")


def on_page_content(content: str, page: Page, **_: Any) -> str:
    def mathml(match: re.Match[str]) -> str:
        opening, tag, latex, closing = match.groups()
        found = convert(html.unescape(latex), display="block" if tag == "div" else "inline")
        if unknown := re.search(r">(\\\w+)<", found):
            raise PluginError(f"{page.file.src_uri}: {unknown[1]} is unknown, in {latex}")
        return opening + found + closing

    return EQUATION.sub(mathml, content)


def reference() -> str:
    sections: dict[str, list[str]] = {title: [] for title in SECTIONS.values()}
    for public in [*(getattr(sl, name) for name in sl.__all__), Convergence]:
        sections[SECTIONS.get(folder_of(public), SECTIONS[""])].append(entry(public))
    parts = [f"## {title}\n\n" + "\n".join(entries) for title, entries in sections.items()]
    return "\n".join(["# API reference\n", "From the docstrings. [Python API](api.md) is the guide to it.\n", *parts])


def folder_of(public: Any) -> str:
    return public.__module__.split(".")[1]


def entry(public: Any) -> str:
    text = f"::: {public.__module__}.{public.__qualname__}\n"
    if not dataclasses.is_dataclass(public) or folder_of(public) not in ("contracts", "markets", "problem"):
        return text
    # mkdocstrings does not know our own decorator for a dataclass, so it cannot list the keywords.
    keywords = [
        field.name if field.default is dataclasses.MISSING else f"{field.name}={field.default!r}"
        for field in sorted(dataclasses.fields(public), key=lambda field: field.default is not dataclasses.MISSING)
        if field.init
    ]
    options = "    options: {members: false, inherited_members: false}\n"
    return f"{text}{options}\n`{public.__name__}({', '.join(keywords)})`\n"


def notebook() -> str:
    cells = [(cell["cell_type"], "".join(cell["source"])) for cell in json.loads(NOTEBOOK.read_text())["cells"]]
    parts = [f"```python\n{source}\n```" if kind == "code" else source for kind, source in cells]
    parts.insert(1, f"[Download the notebook](./{NOTEBOOK.name}) to run it and see its output.")
    return "\n\n".join(parts)
