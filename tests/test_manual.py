"""The manual's and the docstrings' examples run, and every public name is documented."""

import doctest
import inspect
import re

import pytest
from helpers import ROOT

import jaxfwd
import jaxfwd.report

PUBLIC = {name: getattr(module, name) for module in (jaxfwd, jaxfwd.report) for name in module.__all__}
del PUBLIC["report"]
PAGES = [
    "README.md",
    "docs/index.md",
    "docs/api.md",
    "docs/scale.md",
    "docs/monte-carlo.md",
    "docs/extending.md",
    "docs/flexibility.md",
]


@pytest.mark.parametrize("page", PAGES)
@pytest.mark.usefixtures("in_a_clone")
def test_the_pages_examples_run(page):
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.DOTALL)
    exec("\n".join(blocks), names := {"__name__": "page"})
    results = [each for each in names.values() if isinstance(each, jaxfwd.Result | jaxfwd.Paths | jaxfwd.Valuation)]
    assert results and all(each.ok.all() for each in results if isinstance(each, jaxfwd.Result))


@pytest.mark.usefixtures("in_a_clone", "unoptimised")
def test_every_public_name_has_an_example_that_runs():
    runner, report = doctest.DocTestRunner(verbose=False), []
    for name, thing in PUBLIC.items():
        tests = doctest.DocTestFinder().find(thing, name, globs={"jaxfwd": jaxfwd, "__name__": "example"})
        assert tests[0].examples, name
        for test in tests:
            runner.run(test, out=report.append)
    assert not runner.failures, "".join(report)


def public_functions():
    for name, thing in PUBLIC.items():
        yield name, thing
        for method in ("from_frame", "with_forward", "value", "bounds", "unit", "residuals"):
            if inspect.isclass(thing) and callable(getattr(thing, method, None)):
                yield f"{name}.{method}", getattr(thing, method)


def test_every_public_argument_is_described_and_has_a_real_type():
    for name, function in public_functions():
        for each in () if name in ("InputError", "Status") else inspect.signature(function).parameters.values():
            if each.name != "self":
                assert re.search(rf"^ +\**{each.name}: \S", function.__doc__, re.MULTILINE), (name, each.name)
                assert each.annotation is not each.empty and "Any" not in str(each.annotation), (name, each.name)


def test_the_reference_lists_every_public_name_once():
    pages = "".join(path.read_text(encoding="utf-8") for path in (ROOT / "docs" / "reference").glob("*.md"))
    assert sorted(re.findall(r"^::: jaxfwd\.(?:report\.)?(\w+)$", pages, re.MULTILINE)) == sorted(PUBLIC)
