"""The order of imports, that the numerical core is one world of pure JAX, and who may know a product by name."""

import ast
import graphlib

import pytest
from helpers import ROOT

from jaxfwd.contracts.products.product import PRODUCTS
from jaxfwd.runtime.naming import is_user_code

BUILT_IN = {name for name, product in PRODUCTS.items() if not is_user_code(product)}
ORDER = ["errors", "runtime", "market", "contracts", "models", "riccati", "fourier", "products", "simulation"]
ORDER += ["book", "fitting", "io", "report", "cli"]
STRANGERS = {"fourier": {"models", "riccati"}, "simulation": {"riccati", "fourier", "products"}}
CORE = ["models", "riccati", "fourier", "products"]
ABOUT_TRACING = {"is_traced", "is_transforming", "Tracer", "namespace", "active_namespace", "xp", "is_cpu"}


def nodes_in(folder):
    paths = sorted((ROOT / "jaxfwd" / folder).rglob("*.py"))
    assert paths
    return [(path.name, node) for path in paths for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))]


def imports_in(folder):
    for name, node in nodes_in(folder):
        if isinstance(node, ast.Import):
            yield from ((name, alias.name.split(".")) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, name
            yield from ((name, [*node.module.split("."), alias.name]) for alias in node.names)


def test_every_folder_has_a_place_in_the_order():
    assert {path.parent.name for path in (ROOT / "jaxfwd").glob("*/*.py")} == set(ORDER[1:])


@pytest.mark.parametrize("folder", ORDER[1:])
def test_imports_point_up_the_list(folder):
    allowed = set(ORDER[: ORDER.index(folder) + 1]) - STRANGERS.get(folder, set())
    for name, (package, *inside) in imports_in(folder):
        assert package != "jaxfwd" or (inside[0] in allowed if inside else folder == "cli"), (name, inside)
        assert package != "diffrax" or folder == "riccati", name


def test_no_files_import_each_other_in_a_circle():
    modules = {".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in (ROOT / "jaxfwd").rglob("*.py")}

    def imported(path):
        nodes = [node for node in ast.walk(ast.parse(path.read_text("utf-8"))) if isinstance(node, ast.ImportFrom)]
        return {name for node in nodes for each in node.names for name in (node.module, f"{node.module}.{each.name}")}

    graphlib.TopologicalSorter({name: imported(path) & modules.keys() for name, path in modules.items()}).prepare()


@pytest.mark.parametrize("folder", ORDER[ORDER.index("models") : ORDER.index("io")])
def test_past_the_contracts_nothing_reads_a_symbol_or_a_code(folder):
    for name, (_, *inside) in imports_in(folder):
        assert not {"codes", "naming", "listed_table", "commodity_named"} & set(inside) or inside[0] == "runtime", name


@pytest.mark.parametrize("folder", CORE)
def test_the_core_never_asks_whether_it_is_traced(folder):
    for name, node in nodes_in(folder):
        assert not ABOUT_TRACING & {getattr(node, field, None) for field in ("id", "attr", "name")}, name


@pytest.mark.parametrize("folder", ORDER[1:])
def test_only_a_products_own_files_ask_for_it(folder):
    """The public properties of `Options` and `Quotes` that name one are defined in `contracts`, and are for users."""
    public = {"is_spread", "used_spreads"}
    for name, node in nodes_in(folder):
        if not name.startswith(tuple(BUILT_IN)):
            assert getattr(node, "attr", None) not in public or (folder, name) == ("contracts", "quotes.py"), name
            if isinstance(node, ast.Compare):
                assert not BUILT_IN & {each.value for each in ast.walk(node) if isinstance(each, ast.Constant)}, name


@pytest.mark.parametrize("folder", ORDER[1:])
def test_no_private_or_experimental_part_of_jax_is_imported(folder):
    for name, (package, *inside) in imports_in(folder):
        assert package != "jaxlib" and not (package == "jax" and {"_src", "experimental"} & set(inside)), name


def test_the_general_readers_know_no_vendor():
    for name, (_, *inside) in imports_in("io/tables"):
        assert inside[:2] != ["io", "vendors"], name
