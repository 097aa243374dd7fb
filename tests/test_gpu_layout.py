"""The programs that a GPU would run. They are exported for CUDA, and run on the CPU."""

import threading
from collections import Counter

import equinox as eqx
import jax
import numpy as np
import pytest
from helpers import case
from jax.extend.core import jaxprs_in_params
from test_calibration import HESTON, START, quotes_of
from test_spreads import spreads

import jaxfwd
from jaxfwd.analytics import transform
from jaxfwd.fitting.optimisers import levenberg_marquardt
from jaxfwd.market.schedule import delivery_days
from jaxfwd.models.bare import bare
from jaxfwd.pricing import batches, packing
from jaxfwd.pricing.accuracy import accuracy_of
from jaxfwd.pricing.spread import pricer as spread
from jaxfwd.pricing.vanilla.pricer import VanillaPricer, job_of
from jaxfwd.runtime import devices, programs
from jaxfwd.runtime.settings import layout
from jaxfwd.runtime.tiles import map_active
from jaxfwd.simulation import engine

pytestmark = pytest.mark.usefixtures("unoptimised")
HINT = "xla_cpu_small_call"


@pytest.fixture
def narrow(monkeypatch):
    """Sizes that a CPU gets through quickly. `benchmarks/gpu_layout.py` runs the real ones."""
    monkeypatch.setattr(devices, "_MIN_TILE_ROWS", 8)
    monkeypatch.setattr(devices, "_SOLVER_WIDENINGS", (1, 2))
    monkeypatch.setattr(devices, "_BLOCK_WIDENINGS", (1, 2))


def test_it_gives_the_same_prices(narrow):
    """The first book fills several tiles."""
    (model, options, _), pairs = case("hard-heston-fat-tails"), spreads(np.array([-3.0, 0.0, 3.0]))
    expected = [jaxfwd.price(model, book) for book in (options, pairs)]
    assert HINT in jax.jit(lambda model: jaxfwd.price(model, options)).lower(model).as_text()
    with layout("gpu"):
        found = [jaxfwd.price(model, book) for book in (options, pairs)]
    for book, one, other in zip((options, pairs), found, expected):
        assert one.ok.all()
        np.testing.assert_allclose(one.value / book.forward, other.value / book.forward, rtol=0, atol=1e-10)


@pytest.mark.parametrize("one_in", [1, 12])
def test_idle_rows_are_zero_and_never_run(one_in, narrow):
    """They may hold a loop that would never end."""
    seen, draws = set(), np.random.default_rng(0).random(96)

    def of_row(row):
        jax.debug.callback(lambda row: seen.add(int(row)), row)
        return row * np.array([1.0, -1.0])

    mapped = jax.jit(lambda active: map_active(of_row, active, one_in=one_in))
    for active in (draws < share for share in (0, 0.05, 0.5, 1)):
        with layout("gpu"):
            np.testing.assert_array_equal(mapped(active), np.outer(np.arange(96) * active, [1, -1]))
        jax.effects_barrier()
        assert seen == set(np.flatnonzero(active))


def test_rows_with_large_arrays_go_in_tiles(monkeypatch):
    monkeypatch.setattr(devices, "_MAX_TILE_NUMBERS", 10_000)
    with layout("gpu"):
        traced = jax.make_jaxpr(lambda on: map_active(lambda row: (row * np.ones(1000)).sum(), on))(np.ones(96, bool))
    assert max(each.aval.size for equation in equations_in(traced.jaxpr) for each in equation.outvars) == 10_000


def first_shape(pipeline, job):
    return batches._batch_shape(pipeline, job, pipeline.first_limits())


@pytest.mark.parametrize(("factors", "most_batches"), [(1, 3), (5, 3), (10, 10)])
@pytest.mark.parametrize(("rows", "slices"), [(1_000_000, 120), (250_000, 10_000)])
def test_a_large_book_comes_in_a_few_batches_that_are_mostly_full(rows, slices, factors, most_batches):
    options = jaxfwd.Options(expiry=np.resize(np.linspace(0.1, 2, slices), rows), forward=1.0, strike=1.0)
    job = job_of(bare(jaxfwd.preset("wishart", factors)), options, accuracy_of())
    with layout("gpu"):
        chunks = packing.all_chunks(job, shape := first_shape(VanillaPricer.pipelines.prices, job))
    np.testing.assert_array_equal(np.unique(np.concatenate([chunk.options for chunk in chunks])), np.arange(rows))
    filled = max(slices / shape.groups, sum(len(chunk.blocks) for chunk in chunks) / shape.blocks)
    assert 0.75 * len(chunks) <= filled and len(chunks) <= most_batches


@pytest.mark.parametrize("factors", [1, 8, 20])
@pytest.mark.parametrize("pipeline", [transform._TRANSFORMS, spread._DEVIATIONS], ids=["transform", "deviation"])
def test_a_product_with_a_block_for_each_group_gets_as_many_of_each(pipeline, factors):
    job = job_of(bare(jaxfwd.preset("wishart", factors)), case("surface-heston")[1], accuracy_of())
    with layout("gpu"):
        shape = first_shape(pipeline, job)
    assert shape.blocks == shape.groups


def test_an_iteration_of_a_fit_fetches_from_the_device_four_times(monkeypatch):
    """For the quotes and for the unquoted options: that one round was enough, and the results."""
    quotes, fetched, waits, counts = quotes_of(HESTON), programs._fetched, Counter(), []

    def counted(*arguments):
        waits[threading.get_ident()] += layout.value == "gpu"
        return fetched(*arguments)

    monkeypatch.setattr(programs, "_fetched", counted)
    with layout("gpu"):
        fit = jaxfwd.calibrate(
            quotes, START, freeze=["loadings"], max_iterations=4, progress=lambda *_: counts.append(waits.total())
        )
    assert np.diff(counts).tolist() == [4, 4, 4]
    on_cpu = jaxfwd.calibrate(quotes, START, freeze=["loadings"], max_iterations=4)
    assert eqx.tree_equal(fit.model, on_cpu.model, rtol=1e-5, atol=1e-8)


def equations_in(jaxpr):
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from equations_in(inner)


@pytest.mark.parametrize("device", ["cpu", "gpu"])
def test_only_a_cpu_branches_within_a_step(device):
    """A loop over the stages carries 13 slopes, each of 10 rows and 16 lanes."""
    model, options, _ = case("wishart-2-exponential")
    with layout(device):
        traced = jax.make_jaxpr(jax.grad(lambda model: jaxfwd.price(model, options).value.sum()))(model)
    branches = [
        any(inner.primitive.name == "cond" for inner in equations_in(loop.params["body_jaxpr"].jaxpr))
        for loop in equations_in(traced.jaxpr)
        if loop.primitive.name == "while" and any(each.aval.shape[-3:] == (13, 10, 16) for each in loop.outvars)
    ]
    assert len(branches) >= 3 and set(branches) == {device == "cpu"}


def exported_for_cuda(function, *arguments):
    with layout("gpu"):
        text = jax.export.export(jax.jit(lambda *given: function(*given)), platforms=["cuda"])(*arguments).mlir_module()
    assert HINT not in text
    assert "stablehlo.while" in text and "callback" not in text
    assert all("HIGHEST" in line for line in text.splitlines() if "stablehlo.dot_general" in line and "f32" in line)
    return text


def test_pricing_its_gradient_and_a_calibration_step_export_for_cuda():
    model, options, _ = case("wishart-2-exponential")
    pricing = exported_for_cuda(lambda model: jaxfwd.price(model, options), model)
    assert "f32" not in pricing, "a float32 step in a float64 price costs digits that no error estimate sees"
    assert all("HIGHEST" in line for line in pricing.splitlines() if "stablehlo.dot_general" in line)
    exported_for_cuda(eqx.filter_grad(lambda model: jaxfwd.price(model, options).value.sum()), model)

    def step(vector, curvature):
        state = (optimiser := levenberg_marquardt()).init(vector)
        return optimiser.update(vector, state, vector, value=1.0, curvature=curvature)[0]

    exported_for_cuda(step, np.ones(8), np.eye(8))


@pytest.mark.parametrize(
    ("name", "terms"),
    [
        ("marked-jump-2", {"exercise": "american", "rate": 0.05}),
        ("wishart-4-laguerre", {"delivery_end": 0.8}),
        ("marked-wishart-2", {"delivery2": 0.8, "forward2": 0.9}),
    ],
)
def test_float32_gradients_keep_full_precision_on_cuda(name, terms):
    with jax.enable_x64(False):
        options = jaxfwd.Options(valuation_date="2026-02-16", expiry=0.5, forward=1.0, strike=0.9, **terms)
        exported_for_cuda(eqx.filter_grad(lambda model: jaxfwd.price(model, options).value.sum()), case(name)[0])


@pytest.mark.parametrize("name", ["wishart-2-exponential", "jump-2-laguerre"])
def test_monte_carlo_exports_for_cuda(name):
    model, years = bare(case(name)[0]), np.ones(1)
    delivery = delivery_days(years, years, years, np.array(["NaT"], dtype="datetime64[D]"))
    spec, shape = (
        engine.path_spec(model, years, delivery, years, engine.sampling_of()),
        engine.shape_of(model, 1, noise=True),
    )
    exported_for_cuda(lambda spec, seed: engine.observe(spec, jax.random.key(seed), shape), spec, 0)
