import gc
import os
from pathlib import Path

import jax
import numpy as np
import polars as pl
import pytest
from helpers import REFERENCE, ROOT
from hypothesis import settings

import jaxfwd
from jaxfwd.cli.main import compile_quickly
from jaxfwd.contracts.products.product import PRODUCTS
from jaxfwd.runtime.compiler_options import ON_CPU
from jaxfwd.runtime.programs import program

# The workers keep the cores busy, so nothing is gained by compiling a program in parts.
_QUICKER = {"xla_backend_optimization_level": 1, "xla_cpu_parallel_codegen_split_count": 1}

# The commands that tests start may keep their bytecode, as an installed package does.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
# For the workers, which inherit this. BLAS threads only slow the oracle's small products.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# The workers and their commands share any GPU.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
# As in a command, which can then share its programs with these workers.
compile_quickly()
# jaxfwd's own programs always have these. Here a test's own `jit` gets them too, and compiles in half the time.
os.environ["XLA_FLAGS"] += "".join(
    flag
    for name, value in (ON_CPU | _QUICKER).items()
    if (flag := f" --{name}={str(value).lower() if value is False else value}") not in os.environ["XLA_FLAGS"]
)
jax.config.update("jax_enable_x64", True)
# Tracing builds millions of objects and their source lines. Neither is worth the time here.
gc.set_threshold(200_000)
jax.config.update("jax_traceback_in_locations_limit", 0)
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def shared_programs():
    """One cache for all workers and commands, which is kept for the next run."""
    folder = ROOT / ".pytest_programs"
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("JAXFWD_CACHE", str(folder))
        yield jaxfwd.enable_cache()


@pytest.fixture(autouse=True)
def room_for_programs():
    """Each kernel takes memory maps, of which Linux allows a process 65,530. The programs load again from the cache."""
    yield
    if (maps := Path("/proc/self/maps")).exists() and maps.read_bytes().count(b"\n") > 40_000:
        program.cache_clear()
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def unoptimised(monkeypatch):
    """For tests that compile much and compute little: a third of the compile time, at four times the run time."""
    monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)


@pytest.fixture
def in_a_clone(tmp_path, monkeypatch):
    (tmp_path / "calibration").symlink_to(ROOT / "calibration")
    monkeypatch.chdir(tmp_path)
    known = set(PRODUCTS)
    yield
    # A product that an example defines would change how later tests' books are read.
    for name in PRODUCTS.keys() - known:
        del PRODUCTS[name]


@pytest.fixture
def book_file(tmp_path):
    """The arguments of a model and of a book with 30 expiries."""
    expiry = np.linspace(0.05, 1, 30).repeat(3)
    book = pl.DataFrame({"expiry": expiry, "forward": 1.0, "strike": [0.9, 1.0, 1.1] * 30, "type": "call"})
    book.write_csv(tmp_path / "book.csv")
    return [REFERENCE / "surface-heston.json", tmp_path / "book.csv"]
