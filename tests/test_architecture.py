"""The rules of docs/architecture.md, held against the source."""

import ast
import collections
import graphlib
from pathlib import Path

import pytest

import stockloan_fem

PACKAGE = Path(stockloan_fem.__file__).parent
#: Each imports only from those before it.
LAYERS = [
    *(
        "errors",
        "checks",
        "calendars",
        "kinds",
        "problem",
        "markets",
        "contracts",
        "runtime",
        "pde",
        "spaces",
        "planning",
    ),
    *(
        "operators",
        "obstacle",
        "evaluation",
        "stepping",
        "adaptivity",
        "pricing",
        "io",
        "api",
        "cli",
        "extend",
        "__main__",
    ),
]
NUMERICS = LAYERS[LAYERS.index("runtime") : LAYERS.index("pricing")]
MODULES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts).removesuffix(".__init__"): ast.parse(path.read_text())
    for path in PACKAGE.rglob("*.py")
    if path != PACKAGE / "__init__.py"
}


def imported(module):
    """Anywhere in the file: within functions, and for type checking, too."""
    for node in ast.walk(MODULES[module]):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("stockloan_fem"):
            for alias in node.names:
                source = node.module.removeprefix("stockloan_fem").lstrip(".")
                inner = f"{source}.{alias.name}".lstrip(".")
                yield from [name for name in (inner, source) if name in MODULES][:1]


def layer(module):
    return module.partition(".")[0]


def test_imports_point_down_the_layers():
    upwards = [(m, i) for m in MODULES for i in imported(m) if LAYERS.index(layer(i)) > LAYERS.index(layer(m))]
    assert not upwards


def test_no_modules_import_each_other_in_a_circle():
    graphlib.TopologicalSorter({module: set(imported(module)) for module in MODULES}).prepare()


def test_the_numerics_know_no_finance():
    assert not [
        (m, i) for m in MODULES for i in imported(m) if layer(m) in NUMERICS and layer(i) in ("markets", "contracts")
    ]


@pytest.mark.parametrize("module", MODULES)
def test_no_module_uses_another_s_private_members(module):
    nodes = list(ast.walk(MODULES[module]))
    own = {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
    own |= {node.attr for node in nodes if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store)}
    own |= {node.target.id for node in nodes if isinstance(node, ast.AnnAssign) and isinstance(node.target, ast.Name)}
    used = {node.attr for node in nodes if isinstance(node, ast.Attribute)}
    used |= {alias.name for node in nodes if isinstance(node, ast.ImportFrom) for alias in node.names}
    private = {name for name in used - own if name.startswith("_") and not name.endswith("__")}
    if module != "runtime.kernels":  # it has a fallback for numba's private parts
        assert private <= {"_replace"}  # a named tuple's, which is public


def users_of(name):
    """The modules that read an attribute, or import a module, of this name."""
    return {
        module
        for module, tree in MODULES.items()
        for node in ast.walk(tree)
        if (isinstance(node, ast.Attribute) and node.attr == name)
        or (isinstance(node, ast.alias) and node.name == name)
    }


@pytest.mark.parametrize(
    ("name", "deciders"),
    [("perpetual", {"planning.horizons"}), ("switching", set()), ("jumps", set()), ("dis", set()), ("lstsq", set())],
)
def test_the_numerics_decide_each_question_once(name, deciders):
    assert {module for module in users_of(name) if layer(module) in NUMERICS} == deciders


def test_only_planning_asks_what_kind_of_mesh_there_is():
    assert {layer(module) for module in users_of("is_tensor")} == {"planning"}


def test_the_plan_as_a_whole_does_not_reach_the_discretisation():
    below = [module for module in MODULES if layer(module) in ("operators", "obstacle", "evaluation")]
    assert not [module for module in below if "planning.plan" in imported(module)]


def test_each_type_name_has_one_meaning():
    names = collections.Counter(
        node.name if isinstance(node, ast.ClassDef) else node.name.id
        for tree in MODULES.values()
        for node in tree.body
        if isinstance(node, ast.ClassDef | ast.TypeAlias)
    )
    assert [name for name, count in names.items() if count > 1] == []
