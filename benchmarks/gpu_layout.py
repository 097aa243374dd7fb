"""What an H100 would launch, wait for and hold for each job of `gpu.py`, counted without one. It gives no time.

`python benchmarks/gpu_layout.py [JOB...]` needs the plugin of JAX's own version:

    pip install --no-deps jax-cuda13-pjrt==VERSION jax-cuda13-plugin==VERSION
"""

import dataclasses
import importlib.util
import sys
from collections.abc import Iterator

import numpy as np
from common import run_python, show
from gpu import JOBS, OIL
from h100_census import Census, taking_census

import jaxfwd

ITERATION = "An iteration of a fit"
COUNTED = [
    "300 options",
    "300 options, all Greeks",
    "1,000,000 options",
    "10,000 smiles",
    "10,000 options under 500 curves",
    "300 spreads",
    "1,000,000 paths, Wishart",
    ITERATION,
]


def of_job(name: str) -> tuple[Census, str]:
    """With the largest difference from the prices of the CPU's layout."""
    call = JOBS[name]()
    with taking_census() as census:
        found = call()[0]
    assert found.ok.all()
    return census, f"{np.abs(found.value - call()[0].value).max():.0e}"


def of_iteration() -> tuple[Census, str]:
    """The second one, on the synthetic oil quotes."""
    quotes, seen = jaxfwd.read_quotes(OIL), []
    with taking_census() as census:
        found = jaxfwd.calibrate(quotes, max_iterations=2, progress=lambda *_: seen.append(dataclasses.replace(census)))
    gap = (found.prices.value - jaxfwd.calibrate(quotes, max_iterations=2).prices.value) / quotes.options.forward
    (before, after), difference = seen, f"{np.abs(gap).max():.0e}"
    return Census(after.kernels - before.kernels, after.waits - before.waits, after.most_bytes), difference


def rows(names: list[str]) -> Iterator[list[str]]:
    without_a_card = {"JAX_PLATFORMS": "cpu", "JAX_SKIP_CUDA_CONSTRAINTS_CHECK": 1}
    for name in names:
        yield [name, *run_python("gpu_layout", "--job", name, **without_a_card)[2].split()]


if __name__ == "__main__":
    if sys.argv[1:2] == ["--job"]:
        census, difference = of_iteration() if sys.argv[2] == ITERATION else of_job(sys.argv[2])
        print(f"{census.kernels:,} {census.waits:,} {census.most_bytes / 1e6:,.0f} {difference}")
    elif importlib.util.find_spec("jax_plugins") is None:
        print("\nJAX's CUDA plugin is not installed, so no program is compiled for an H100.")
    else:
        headers = ["Job", "Kernels", "Waits", "MB", "Largest difference"]
        show("Compiled for an H100", headers, rows(sys.argv[1:] or COUNTED))
