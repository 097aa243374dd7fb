"""Warm times as shares of an earlier commit's. Each tree has a process of its own, and the two take turns.

`python benchmarks/warm_shares.py [COMMIT [TEXT]]` runs the rows whose names hold that text.
"""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import books
import equinox as eqx
import jax
import numpy as np
from common import ROOT, case, show, tree_of

import jaxfwd

TWO_FACTORS, _TURNS, _SECONDS_A_TURN = "wishart-2-exponential", 6, 0.25


def _call(function: Callable, name: str, options: jaxfwd.Options | None = None) -> Callable:
    return partial(function, case(name)[0], case(name)[1] if options is None else options)


def _gradient() -> Callable:
    total = eqx.filter_grad(lambda model, options: jaxfwd.price(model, options).value.sum())
    return _call(eqx.filter_jit(total), "surface-wishart-5")


def _under_curves() -> Callable:
    model, (*each, curves) = case(TWO_FACTORS)[0], books.spreads_averages_and_curves()
    return lambda: [jaxfwd.price_scenarios(model, options, forwards=curves) for options in each]


JOBS: dict[str, Callable[[], Callable]] = {
    "Heston, 12 × 25": lambda: _call(jaxfwd.price, "surface-heston"),
    "Heston, 12 × 1,000": lambda: _call(
        jaxfwd.price, "surface-heston", books.with_more_strikes(case("surface-heston")[1], 1000)
    ),
    "Wishart, five factors, 12 × 25": lambda: _call(jaxfwd.price, "surface-wishart-5"),
    "State-dependent, five factors, 12 × 25": lambda: _call(jaxfwd.price, "surface-state-dependent-5"),
    "The Wishart surface's gradient": _gradient,
    "The Wishart surface's Greeks": lambda: _call(jaxfwd.greeks, "surface-wishart-5"),
    "300 spreads": lambda: _call(jaxfwd.price, TWO_FACTORS, books.spreads_averages_and_curves()[0]),
    "300 monthly averages": lambda: _call(jaxfwd.price, TWO_FACTORS, books.averages()),
    "Those 600 under 100 curves": _under_curves,
    "25 strikes of a 12-month average": lambda: _call(jaxfwd.price, "baskets/month-marked", books.years_average()),
}


def _serve() -> None:
    """For each name that it reads, prints the shortest time in one turn."""
    jaxfwd.enable_cache()
    calls: dict[str, Callable] = {}
    for name in map(str.strip, sys.stdin):
        if name not in calls:
            jax.block_until_ready(calls.setdefault(name, JOBS[name]())())
        times: list[float] = []
        while sum(times) < _SECONDS_A_TURN:
            start = time.perf_counter()
            jax.block_until_ready(calls[name]())
            times.append(time.perf_counter() - start)
        print(min(times), flush=True)


def shares(commit: str = "8034555", only: str = "") -> Iterator[tuple]:
    def turn(process: subprocess.Popen, name: str) -> float:
        print(name, file=process.stdin, flush=True)
        return float(process.stdout.readline())

    with tempfile.TemporaryDirectory() as folder:
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        command, trees = [sys.executable, __file__, "--serve"], (tree_of(commit, Path(folder)), ROOT)
        then, now = (subprocess.Popen(command, env=os.environ | {"PYTHONPATH": str(tree)}, **pipes) for tree in trees)
        with then, now:
            for name in (name for name in JOBS if only in name):
                turns = [[turn(then, name), turn(now, name)]]
                turns += [[turn(then, name), turn(now, name)] for _ in range(_TURNS * (turns[0][0] < 2))]
                before, after = 1e3 * np.min(turns, axis=0)
                yield name, before, after, after / before


if __name__ == "__main__":
    if sys.argv[1:] == ["--serve"]:
        _serve()
    else:
        show("Warm times", ["Work", "Then, ms", "Now, ms", "Share"], shares(*sys.argv[1:]))
