"""What compiles when, and that nothing rests on a private part of JAX."""

import os
import subprocess
import sys
import textwrap

import jax
import pytest
from helpers import REFERENCE, ROOT

from jaxfwd.runtime import executables, internals, transfer
from jaxfwd.runtime.compiler_options import options_for

pytestmark = pytest.mark.usefixtures("unoptimised")

# `built` names each program that is compiled or read from the cache.
COUNTING = """
    import jax, numpy as np, jaxfwd
    jax.config.update("jax_enable_x64", True)
    built = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, _, fun_name="": built.append(fun_name) if "backend_compile" in event else None
    )
"""


def run_script(*parts, **environment):
    script = "".join(map(textwrap.dedent, parts))
    subprocess.run([sys.executable, "-c", script], env=os.environ | environment, check=True)


def test_ten_books_compile_the_solver_once_and_new_parameters_nothing():
    script = """
        rng = np.random.default_rng(0)
        sizes = zip([1, 1, 3, 12, 13, 40, 200, 5, 7, 2], [1, 900, 7, 300, 5000, 40, 999, 20000, 77, 33])
        for number, (slices, rows) in enumerate(sizes):
            expiry = rng.choice(rng.uniform(0.05, 3, slices), rows)
            end, strike = expiry + 0.2 * (number > 7), rng.uniform(0.7, 1.4, rows)
            book = jaxfwd.Options(expiry=expiry, delivery_end=end, forward=1.0, strike=strike)
            assert jaxfwd.price(jaxfwd.heston(0.09, 1.5, 0.06, 0.5, -0.4), book).ok.all()
        count = len(built)
        # Diffrax runs two operations on single booleans the first time that it is traced.
        stages = [name.rpartition("_")[0] for name in built if "jaxfwd" in name]
        assert count <= len(stages) + 2 and sum("riccati" in name for name in stages) == 1, built
        assert len(set(stages)) == 4 and max(map(stages.count, stages)) <= 3, built
        jaxfwd.price(jaxfwd.heston(0.04, 1, 0.05, 1.5, 0.2), book, tolerance=1e-10)
        assert len(built) == count
    """
    run_script(COUNTING, script)


def test_after_one_fit_other_commodities_and_their_books_compile_no_further_solver(monkeypatch):
    monkeypatch.delenv("JAX_DISABLE_MOST_OPTIMIZATIONS")
    script = f"""
        jaxfwd.enable_cache()
        solvers = []
        for name in ("oil", "gas", "power"):
            folder = {str(ROOT / "calibration")!r} + "/" + name
            model = jaxfwd.calibrate(jaxfwd.read_quotes(folder + "/quotes.csv"), max_iterations=3).model
            if name != "oil":
                assert jaxfwd.price(model, book := jaxfwd.read_options(folder + "/book.csv")).ok.all()
                jaxfwd.risk(model, book[book.product == "vanilla"])
            solvers.append(sorted(name.rpartition("_")[0] for name in built if "riccati" in name))
        assert solvers == [["jit(jaxfwd_riccati_jacobian", "jit(jaxfwd_riccati_values"]] * 3, solvers
        terms = dict(expiry=0.5, delivery=0.6, forward=1.0, strike=0.05)
        spread = jaxfwd.price(model, jaxfwd.Options(**terms, delivery2=0.9, forward2=0.95))
        assert spread.reasons == "correlation_assumed"
        assert jaxfwd.transform(model, 0.5 + 1j, 0.5).ok
        assert sum("riccati" in name for name in built) == 2, built
    """
    run_script(COUNTING, script)


def test_a_first_price_and_a_first_fit_compile_no_more_than_they_did(monkeypatch):
    """The wait is mostly compilation, in proportion to these lines. Lower a ceiling when you can."""
    monkeypatch.delenv("JAX_DISABLE_MOST_OPTIMIZATIONS")
    script = f"""
        from jaxfwd.runtime import executables
        jaxfwd.enable_cache()
        lines, compiled = [], executables._compiled

        def counted(lowered, options):
            lines.append(lowered.as_text().count("\\n"))
            return compiled(lowered, options)

        executables._compiled = counted
        surface = {str(REFERENCE / "surface-wishart-5")!r}
        jaxfwd.price(jaxfwd.load_model(surface + ".json"), jaxfwd.read_options(surface + ".csv"))
        assert len(lines) <= 4 and len(built) <= 6 and 0 < sum(lines) <= 10_600, (built, lines)
        lines.clear(), built.clear()
        jaxfwd.calibrate(jaxfwd.read_quotes({str(ROOT / "calibration" / "oil" / "quotes.csv")!r}), max_iterations=2)
        assert len(lines) <= len(built) <= 16 and 0 < sum(lines) <= 29_600, (built, lines)
    """
    run_script(COUNTING, script)


def test_a_users_jit_with_xlas_own_flags():
    script = """
        model = jaxfwd.heston(v0=0.04, kappa=4.0, theta=0.25, sigma=1.0, rho=-0.5)
        def value(forward):
            return jaxfwd.price(model, jaxfwd.Options(expiry=1.0, forward=forward, strike=100.0)).value[0]
        found, delta = jax.jit(jax.value_and_grad(value))(100.0)
        assert abs(found - 16.845) < 1e-3 and 0.5 < delta < 0.7
    """
    run_script(COUNTING, script, XLA_FLAGS="")


@pytest.mark.parametrize("platform", ["cpu", "gpu"])
def test_xla_knows_every_option_and_one_that_has_gone_is_named(platform):
    lowered, options = jax.jit(lambda x: x + 1).lower(1.0), options_for(platform, False)
    assert options and lowered.compile(options)(1.0) == 2
    with pytest.warns(RuntimeWarning, match="xla_gone"):
        assert executables._compiled(lowered, options | {"xla_gone": True})(1.0) == 2


@pytest.mark.parametrize(
    ("module", "name"),
    [
        ("jax.experimental.xla_metadata", "set_xla_metadata"),
        ("jax.experimental.compilation_cache.compilation_cache", "reset_cache"),
    ],
)
def test_jax_still_has_each_experimental_name(module, name):
    assert callable(internals.optional(module, name))


def test_jax_still_has_the_coordinators_store():
    assert hasattr(internals.optional("jax._src.distributed", "global_state"), "client")


def test_jax_still_hands_arrays_over_directly():
    assert transfer._direct(jax.devices()[0]) is not jax.device_put


def test_without_any_private_name_of_jax(tmp_path):
    script = f"""
        from jaxfwd.runtime import internals
        asked = set()
        internals.optional = lambda module, name: asked.add(name)
        jaxfwd.enable_cache({str(tmp_path)!r})
        book = {str(REFERENCE / "heston-lewis.csv")!r}
        found = jaxfwd.price(jaxfwd.load_model(book.replace(".csv", ".json")), jaxfwd.read_options(book))
        truth = np.genfromtxt(book, delimiter=",", names=True)["reference_price"]
        assert isinstance(found.value, jax.Array) and found.ok.all() and np.abs(found.value - truth).max() < 1e-6
        assert asked == {{"set_xla_metadata", "batched_device_put", "reset_cache"}}, asked
    """
    run_script(COUNTING, script)
    assert list(tmp_path.glob("jit_jaxfwd_riccati_values*"))
