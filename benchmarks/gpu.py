"""The same work on a GPU and on its host's cores: the warm time on each, and whether their results agree.

`python benchmarks/gpu.py [QUOTES]` fits the `QUOTES`, or else the synthetic oil quotes.
"""

import os
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
from books import averages, book, book_and_curves, spreads
from common import case, run_python, show

import jaxfwd

OIL = Path(__file__).parents[1] / "calibration" / "oil" / "quotes.csv"
FIT, PLATFORMS = "A fit", ("gpu", "cpu")
# What is timed. It gives prices, and then whatever else it computes.
Call = Callable[[], tuple]


def _call(function: Callable, name: str, options: jaxfwd.Options | None = None, **settings: object) -> Call:
    model, own, _ = case(name)
    return partial(function, model, own if options is None else options, **settings)


def _price(model: jaxfwd.Model, options: jaxfwd.Options, **settings: object) -> tuple:
    return (jaxfwd.price(model, options, **settings),)


def _greeks(model: jaxfwd.Model, options: jaxfwd.Options) -> tuple:
    return (found := jaxfwd.greeks(model, options)).price, found


def _large(function: Callable, rows: int, slices: int) -> Call:
    return _call(function, "surface-wishart-5", jaxfwd.Options.from_frame(book(rows, slices)))


def _spreads() -> Call:
    return _call(_price, "wishart-2-exponential", spreads(np.arange(1, 13) / 6, np.linspace(-0.06, 0.06, 25)))


def _scenarios() -> Call:
    model, (options, curves) = case("surface-wishart-5")[0], book_and_curves(10_000)
    return lambda: (jaxfwd.price_scenarios(model, options, forwards=curves),)


def _paths(name: str) -> Call:
    option = jaxfwd.Options(expiry=1.0, delivery=2.0, forward=1.0, strike=1.0)
    return partial(_price, jaxfwd.preset(name), option, method="mc", paths=1_000_000)


def _fit(quotes: Path | str = OIL) -> Call:
    given = jaxfwd.read_quotes(quotes)
    return lambda: ((fit := jaxfwd.calibrate(given)).prices, fit.rms)


JOBS: dict[str, Callable[[], Call]] = {
    "300 Heston options": lambda: _call(_price, "surface-heston"),
    "300 options": lambda: _call(_price, "surface-wishart-5"),
    "300 options, all Greeks": lambda: _call(_greeks, "surface-wishart-5"),
    "1,000,000 options": lambda: _large(_price, 1_000_000, 120),
    "1,000,000 options, `jit`": lambda: _large(eqx.filter_jit(_price), 1_000_000, 120),
    "1,000,000 options, all Greeks": lambda: _large(_greeks, 1_000_000, 120),
    "10,000 smiles": lambda: _large(_price, 250_000, 10_000),
    "10,000 options under 500 curves": _scenarios,
    "300 spreads": _spreads,
    "300 monthly averages": lambda: _call(_price, "wishart-2-exponential", averages()),
    "1,000,000 paths, Wishart": lambda: _paths("wishart"),
    "1,000,000 paths, BNS": lambda: _paths("bns"),
    FIT: lambda: _fit(*sys.argv[1:2]),
}


def _warm(name: str, platform: str) -> tuple[float, tuple]:
    """The shortest time in about a second's worth of calls, or of one call if that takes longer."""
    with jax.default_device(platform):
        call, times = JOBS[name](), []
        results = jax.device_get(call())
        while sum(times) < 1:
            start = time.perf_counter()
            jax.block_until_ready(call())
            times.append(time.perf_counter() - start)
    assert results[0].ok.all(), name
    return min(times), results


def _compile_side_by_side(cache: str) -> None:
    def in_a_process(name: str) -> None:
        run_python("gpu", "--compile", name, *sys.argv[1:], JAXFWD_CACHE=cache, XLA_PYTHON_CLIENT_PREALLOCATE="false")

    with ThreadPoolExecutor(os.cpu_count()) as pool:
        list(pool.map(in_a_process, JOBS))


def _agree(name: str, found: tuple, expected: tuple) -> bool:
    if name == FIT:
        # Rounding may lead two searches to other models, which must then fit equally well, in volatility points.
        return abs(found[1] - expected[1]) <= 0.01
    # The two devices draw other paths, and `error` is then one standard error.
    allowed = (4 if "paths" in name else 1) * (found[0].error + expected[0].error)
    return bool((np.abs(found[0].value - expected[0].value) <= allowed).all())


def compared() -> Iterator[tuple]:
    for name in JOBS:
        (on_gpu, found), (on_cpu, expected) = (_warm(name, platform) for platform in PLATFORMS)
        gap = np.abs(found[0].value - expected[0].value).max()
        assert _agree(name, found, expected), f"{name}: the GPU's prices are up to {gap:.1e} from the CPU's"
        yield name, 1e3 * on_gpu, 1e3 * on_cpu, on_cpu / on_gpu, f"{gap:.0e}"


if __name__ == "__main__":
    if sys.argv[1:2] == ["--compile"]:
        jaxfwd.enable_cache()
        _, _, job, *sys.argv[1:] = sys.argv
        for platform in PLATFORMS:
            with jax.default_device(platform):
                JOBS[job]()()
    elif jax.default_backend() != "gpu":
        print("\nJAX finds no GPU, so none is compared with the CPU.")
    else:
        with tempfile.TemporaryDirectory() as folder:
            _compile_side_by_side(folder)
            jaxfwd.enable_cache(folder)
            show(
                "A GPU and its host", ["Work", "GPU, ms", "CPU, ms", "Times as fast", "Largest difference"], compared()
            )
