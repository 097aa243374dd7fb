"""The rules of the source's layout that import-linter cannot state. It holds the others, from `pyproject.toml`."""

import ast
import graphlib

import grimp
from helpers import ROOT

from jaxfwd.contracts.products.product import PRODUCTS
from jaxfwd.runtime.naming import is_user_code

PACKAGE = ROOT / "jaxfwd"
BUILT_IN = {name for name, product in PRODUCTS.items() if not is_user_code(product)}
ABOUT_TRACING = {"is_traced", "is_transforming", "Tracer", "namespace", "active_namespace", "xp", "is_cpu"}
# These hand a book to the programs, in NumPy unless it is traced.
DRIVERS = {
    "batches",
    "replay",
    "derivatives",
    "futures",
    "packing",
    "premium",
    "pricer",
    "replication",
    "scenarios",
    "simulated",
    "slopes",
}


def nodes_in(*folders):
    paths = [path for folder in folders for path in sorted((PACKAGE / folder).rglob("*.py"))]
    assert len(paths) > len(folders)
    return [(path, node) for path in paths for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))]


def names_in(node):
    return {getattr(node, field, None) for field in ("id", "attr", "name")}


def test_no_files_import_each_other_in_a_circle():
    graph = grimp.build_graph("jaxfwd", cache_dir=None)
    imports = {name: graph.find_modules_directly_imported_by(name) for name in graph.modules}
    assert "jaxfwd.errors" in imports["jaxfwd.models.model"]
    graphlib.TopologicalSorter(imports).prepare()


def test_past_the_contracts_nothing_looks_a_commodity_up_by_name():
    for path, node in nodes_in("models", "riccati", "fourier", "simulation", "pricing", "analytics", "fitting"):
        assert "commodity_named" not in names_in(node), path


def test_the_core_never_asks_whether_it_is_traced():
    for path, node in nodes_in("models", "riccati", "fourier", "pricing"):
        assert not ABOUT_TRACING & names_in(node) or ("pricing" in path.parts and path.stem in DRIVERS), path


def test_only_a_products_own_files_ask_for_it():
    """The public properties of `Options` and `Quotes` that name one are defined in `contracts`, and are for users."""
    for path, node in nodes_in("."):
        if not any(part.startswith(tuple(BUILT_IN)) for part in path.relative_to(PACKAGE).parts):
            is_public = getattr(node, "attr", None) in ("is_spread", "used_spreads")
            assert not is_public or path == PACKAGE / "contracts" / "quotes.py", path
            if isinstance(node, ast.Compare):
                assert not BUILT_IN & {each.value for each in ast.walk(node) if isinstance(each, ast.Constant)}, path
