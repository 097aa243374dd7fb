"""The programs that a GPU would run, compiled for the device at hand: `python benchmarks/gpu_layout.py [REPORT]`.

For each job, the most memory that XLA's own analysis gives any program, and how far its prices are from those of the
CPU's layout. The fit is of NYMEX's `REPORT`, or else of the synthetic oil quotes and spreads.
"""

import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from unittest import mock

import numpy as np
from big_books import book
from common import case, run_python, show
from spreads import spreads

import jaxfwd
from jaxfwd.runtime import executables
from jaxfwd.runtime.settings import layout

OIL = Path(__file__).parents[1] / "calibration" / "oil"


def million_options() -> np.ndarray:
    return jaxfwd.price(case("surface-wishart-5")[0], jaxfwd.Options.from_frame(book(1_000_000, 120))).value


def spread_greeks() -> np.ndarray:
    options = spreads(np.arange(1, 13) / 6, np.linspace(-0.06, 0.06, 25))
    return jaxfwd.greeks(case("wishart-2-exponential")[0], options).price.value


def start_of_a_fit(*report: str) -> np.ndarray:
    """Its steps run the same programs."""
    files = report or (OIL / "quotes.csv", OIL / "spreads.csv")
    quotes = jaxfwd.read_quotes(*files, symbol="LO,WA,7A" if report else None)
    used = jaxfwd.Quotes(quotes.options[quotes.used], implied_vol=quotes.market_vol[quotes.used], screen=False)
    return jaxfwd.calibrate(used, max_iterations=0).prices.value / used.options.forward


JOBS: dict[str, Callable[..., np.ndarray]] = {
    "1,000,000 options": lambda *_: million_options(),
    "300 spreads with Greeks": lambda *_: spread_greeks(),
    "A fit with spreads": start_of_a_fit,
}


def measured(job: Callable[[], np.ndarray]) -> tuple[str, int, float]:
    sizes, compiled = {}, executables._compiled

    def analysed(function: Callable, name: str, *rest: object) -> Callable:
        memory = (program := compiled(function, name, *rest)).memory_analysis()
        sizes[name] = memory.argument_size_in_bytes + memory.output_size_in_bytes + memory.temp_size_in_bytes
        return program

    with layout("gpu"), mock.patch.object(executables, "_compiled", analysed):
        prices = job()
    largest = max(sizes, key=sizes.get)
    name = largest.removeprefix("jaxfwd_").rpartition("_")[0]
    return name, round(sizes[largest] / 1e6), float(np.abs(prices - job()).max())


def rows() -> Iterator[list[str]]:
    for name in JOBS:
        yield [name, *run_python("gpu_layout", "--job", name, *sys.argv[1:])[2].split()]


if __name__ == "__main__":
    if sys.argv[1:2] == ["--job"]:
        program, megabytes, difference = measured(lambda: JOBS[sys.argv[2]](*sys.argv[3:]))
        print(f"`{program}` {megabytes} {difference:.0e}")
    else:
        show("The GPU's layout", ["Job", "Largest program", "MB", "Largest difference / forward"], rows())
