"""Chunks, scenarios, export and float32."""

import subprocess
import sys
import textwrap

import equinox as eqx
import jax
import numpy as np
import optax
import pytest
from helpers import approx, case

import jaxfwd
from jaxfwd.book import packing
from jaxfwd.fitting.setting import Choices, setting_of
from jaxfwd.market.schedule import delivery_days
from jaxfwd.simulation import engine

pytestmark = pytest.mark.usefixtures("unoptimised")


def test_ten_books_compile_at_most_three_programs_and_new_parameters_none():
    script = """
        import jax, numpy as np, jaxfwd
        jax.config.update("jax_enable_x64", True)
        compiled = []
        jax.monitoring.register_event_duration_secs_listener(
            lambda event, _, fun_name="": compiled.append(fun_name) if "backend_compile" in event else None
        )
        rng = np.random.default_rng(0)
        sizes = zip([1, 1, 3, 12, 13, 40, 200, 5, 7, 2], [1, 900, 7, 300, 5000, 40, 999, 20000, 77, 33])
        for number, (slices, rows) in enumerate(sizes):
            expiry = rng.choice(rng.uniform(0.05, 3, slices), rows)
            end, strike = expiry + 0.2 * (number > 7), rng.uniform(0.7, 1.4, rows)
            book = jaxfwd.Options(expiry=expiry, delivery_end=end, forward=1.0, strike=strike)
            assert jaxfwd.price(jaxfwd.heston(0.09, 1.5, 0.06, 0.5, -0.4), book).ok.all()
        count = len(compiled)
        # Diffrax runs two operations on single booleans the first time that it is traced.
        programs = [name for name in compiled if name not in ("jit(convert_element_type)", "jit(bitwise_or)")]
        assert 0 < len(programs) <= 3 and count <= 5, compiled
        jaxfwd.price(jaxfwd.heston(0.04, 1, 0.05, 1.5, 0.2), book, tolerance=1e-10)
        assert len(compiled) == count
    """
    subprocess.run([sys.executable, "-c", textwrap.dedent(script)], check=True)


def test_a_ragged_book_prices_each_option_as_it_would_alone():
    model, rng = case("wishart-2-exponential")[0], np.random.default_rng(1)
    expiry = rng.choice(rng.uniform(0.02, 4, 50), 6000, p=(weights := rng.pareto(0.7, 50)) / weights.sum())
    book = jaxfwd.Options(
        expiry=expiry, forward=rng.uniform(50, 70, 6000), strike=60.0, type=rng.choice(["call", "put"], 6000)
    )
    together = jaxfwd.price(model, book)
    assert together.ok.all()
    for row in rng.choice(6000, 12):
        assert together.value[row] == approx(jaxfwd.price(model, book[row]).value[0], abs=6e-7)


def test_scenarios_and_that_curve_shocks_share_one_solve(monkeypatch):
    model, options, _ = case("surface-heston")
    shocked, other = (np.array([0.9, 1.0, 1.2])[:, None] * options.forward, jaxfwd.heston(0.04, 1, 0.05, 0.3, 0.2))
    solved, batch = [], packing._batch
    monkeypatch.setattr(
        packing, "_batch", lambda work, groups, *rest: solved.extend(groups) or batch(work, groups, *rest)
    )
    found = jaxfwd.price_scenarios(model, options, forwards=shocked)
    assert sorted(solved) == list(range(12))
    for row, forward in zip(found.value, shocked):
        np.testing.assert_allclose(row, jaxfwd.price(model, options.with_forward(forward)).value, atol=1e-8)
    np.testing.assert_array_equal(
        jaxfwd.price_scenarios([model, other], options).value[1], jaxfwd.price(other, options).value
    )


def exported_for_cuda(function, *arguments):
    text = jax.export.export(jax.jit(lambda *inputs: function(*inputs)), platforms=["cuda"])(*arguments).mlir_module()
    assert "stablehlo.while" in text and "callback" not in text
    assert all("HIGHEST" in line for line in text.splitlines() if "stablehlo.dot_general" in line and "f32" in line)
    return text


def test_pricing_its_gradient_and_a_calibration_step_export_for_cuda():
    model, options, rows = case("wishart-2-exponential")
    pricing = exported_for_cuda(lambda model: jaxfwd.price(model, options), model)
    assert "f32" not in pricing, "a float32 step in a float64 price costs digits that no error estimate sees"
    assert all("HIGHEST" in line for line in pricing.splitlines() if "stablehlo.dot_general" in line)
    exported_for_cuda(eqx.filter_grad(lambda model: jaxfwd.price(model, options).value.sum()), model)

    quotes, optimiser = jaxfwd.Quotes(options, price=rows["reference_price"]), optax.adam(0.01)
    objective = setting_of(quotes, model, Choices()).objective

    def step(vector, state):
        updates, state = optimiser.update(jax.grad(objective.traced_loss)(vector), state)
        return optax.apply_updates(vector, updates), state

    exported_for_cuda(step, objective.start, optimiser.init(objective.start))


@pytest.mark.parametrize(
    ("name", "terms"),
    [
        ("marked-jump-2", {"exercise": "american", "rate": 0.05}),
        pytest.param("wishart-4-laguerre", {"delivery_end": 0.8}, marks=pytest.mark.slow),
        pytest.param("marked-wishart-2", {"delivery2": 0.8, "forward2": 0.9}, marks=pytest.mark.slow),
    ],
)
def test_float32_gradients_keep_full_precision_on_cuda(name, terms):
    with jax.enable_x64(False):
        options = jaxfwd.Options(valuation_date="2026-02-16", expiry=0.5, forward=1.0, strike=0.9, **terms)
        exported_for_cuda(eqx.filter_grad(lambda model: jaxfwd.price(model, options).value.sum()), case(name)[0])


@pytest.mark.parametrize("name", ["wishart-2-exponential", "jump-2-laguerre"])
def test_monte_carlo_exports_for_cuda(name):
    model, years = case(name)[0], np.ones(1)
    delivery = delivery_days(years, years, years, np.array(["NaT"], dtype="datetime64[D]"))
    scene, shape = (
        engine.scene_of(model, years, delivery, years, engine.sampling_of()),
        engine.shape_of(model, 1, noise=True),
    )
    exported_for_cuda(lambda scene, seed: engine.observe(scene, jax.random.key(seed), shape), scene, 0)


@pytest.mark.parametrize("name", ["heston-one-day", "wishart-4-laguerre", "period-jump", "paper-bns-fixed-lag"])
def test_float32_is_within_its_tolerance_and_honest(name):
    with jax.enable_x64(False):
        model, options, rows = case(name)
        result = jax.device_get(jaxfwd.price(model, options))
    miss, forward = np.abs(result.value - rows["reference_price"].to_numpy()), rows["forward"].to_numpy()
    assert result.value.dtype == np.float32 and result.ok.all()
    assert (miss < 2e-5 * forward).all() and (miss <= 10 * result.error + 2e-9 * forward).all()
