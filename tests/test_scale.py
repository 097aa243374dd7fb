"""Chunks, scenarios, devices, processes, export and float32."""

import os
import socket
import subprocess
import sys
import textwrap
import time

import equinox as eqx
import jax
import numpy as np
import optax
import polars as pl
import pytest
from helpers import REFERENCE, approx, case, run

import jaxfwd
from jaxfwd.book import packing
from jaxfwd.cli.machine import HEARTBEAT_SECONDS
from jaxfwd.fitting.setting import Choices, setting_of
from jaxfwd.market.schedule import delivery_days
from jaxfwd.simulation import engine

pytestmark = pytest.mark.usefixtures("unoptimised")

COMMAND = [sys.executable, "-m", "jaxfwd"]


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


@pytest.fixture
def book_file(tmp_path):
    expiry = np.linspace(0.05, 1, 30).repeat(3)
    pl.DataFrame({"expiry": expiry, "forward": 1.0, "strike": [0.9, 1.0, 1.1] * 30, "type": "call"}).write_csv(
        tmp_path / "book.csv"
    )
    return [REFERENCE / "wishart-2-exponential.json", tmp_path / "book.csv"]


def two_processes(arguments, **options):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    environment = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    flags = [*COMMAND, *arguments, "--coordinator", address, "--processes", "2", "--process-id"]
    return [subprocess.Popen([*flags, str(index)], env=environment, **options) for index in (0, 1)]


@pytest.mark.parametrize(
    ("flags", "layouts"),
    [
        ([], ["four", "two"]),
        pytest.param(["--greeks"], ["four"], marks=pytest.mark.slow),
        (["--method", "mc", "--paths", "9000"], ["two"]),
    ],
    ids=["prices", "greeks", "mc"],
)
def test_one_device_four_devices_and_two_processes_agree(flags, layouts, book_file, tmp_path, capsys):
    arguments = ["price", *book_file, *flags, "-o"]
    assert run(capsys, *arguments, tmp_path / "one")[0] == 0
    if "four" in layouts:
        four_devices = os.environ | {"JAX_NUM_CPU_DEVICES": "4"}
        subprocess.run([*COMMAND, *arguments, tmp_path / "four"], check=True, env=four_devices)
    if "two" in layouts:
        assert [process.wait(300) for process in two_processes([*arguments, tmp_path / "two"])] == [0, 0]
    one, *others = (pl.read_csv(tmp_path / name).drop("type", "status").to_numpy() for name in ["one", *layouts])
    for other in others:
        np.testing.assert_allclose(other, one, rtol=0, atol=1e-12)


def test_when_one_process_dies_the_other_fails_and_writes_nothing(book_file, tmp_path):
    arguments = ["price", *book_file, "--method", "mc", "--paths", "900000000", "-o", tmp_path / "out.csv"]
    survivor, victim = two_processes(arguments, stderr=subprocess.DEVNULL)
    try:
        time.sleep(20)
        assert survivor.poll() is None
        victim.kill()
        assert survivor.wait(3 * HEARTBEAT_SECONDS) != 0
    finally:
        for process in (survivor, victim):
            process.kill()
            process.wait()
    assert [path.name for path in tmp_path.iterdir()] == ["book.csv"]


def exported_for_cuda(function, *arguments):
    text = jax.export.export(jax.jit(lambda *inputs: function(*inputs)), platforms=["cuda"])(*arguments).mlir_module()
    assert "stablehlo.while" in text and "callback" not in text
    return text


def test_pricing_its_gradient_and_a_calibration_step_export_for_cuda():
    model, options, rows = case("wishart-2-exponential")
    pricing = exported_for_cuda(lambda model: jaxfwd.price(model, options), model)
    assert "f32" not in pricing, "a float32 step in a float64 price costs digits that no error estimate sees"
    assert all("HIGHEST" in line for line in pricing.splitlines() if "dot_general" in line and "stablehlo" in line)
    exported_for_cuda(eqx.filter_grad(lambda model: jaxfwd.price(model, options).value.sum()), model)

    quotes, optimiser = jaxfwd.Quotes(options, price=rows["reference_price"]), optax.adam(0.01)
    objective = setting_of(quotes, model, Choices()).objective

    def step(vector, state):
        updates, state = optimiser.update(jax.grad(objective.traced_loss)(vector), state)
        return optax.apply_updates(vector, updates), state

    exported_for_cuda(step, objective.start, optimiser.init(objective.start))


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


def test_a_second_run_compiles_only_a_damaged_program(book_file, tmp_path):
    environment = os.environ | {"JAXFWD_CACHE": str(tmp_path / "cache")}

    def output():
        return subprocess.run([*COMMAND, "price", *book_file], check=True, env=environment, capture_output=True).stdout

    def files():
        return {path: path.stat().st_ino for path in (tmp_path / "cache").iterdir()}

    first, before = output(), files()
    script = "import sys; from jaxfwd.cli.main import main; sys.exit(main() or 'diffrax' in sys.modules)"
    subprocess.run(
        [sys.executable, "-c", script, "price", *book_file], check=True, env=environment, capture_output=True
    )
    smallest = min(before, key=lambda path: path.stat().st_size)
    smallest.write_bytes(smallest.read_bytes()[:-100])
    assert output() == first
    assert [path for path, inode in files().items() if inode != before.get(path)] == [smallest]
