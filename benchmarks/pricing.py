"""The whole warm `price` call against QuantLib's fastest Heston engine, both at an error of 1e-8."""

import tempfile
from collections.abc import Iterator
from functools import partial

import euler_scheme
import numpy as np
from common import REFERENCE, best_times, case, run_python, show
from quantlib_heston import fastest_pricer

import jaxfwd


def against_quantlib() -> Iterator[tuple]:
    heston, small, _ = case("surface-heston")
    strikes = np.asarray(small.strike).reshape(12, 25)
    strike = np.geomspace(strikes.min(axis=1), strikes.max(axis=1), 1000, axis=1).ravel()
    expiry = small.schedule.expiry.repeat(1000)
    large = jaxfwd.Options(expiry=expiry, forward=1.0, strike=strike, type=np.where(strike < 1, "put", "call"))
    peers = {len(book): fastest_pricer(book, 1e-8) for book in (small, large)}
    work = [("Heston", heston, book, peers[len(book)][2]) for book in (small, large)]
    work += [(name, *case(f"surface-{name}")) for name in ("state-dependent-5", "wishart-5")]
    for name, model, options, truth in work:
        engine, peer, _ = peers[len(options)]
        ours, theirs = best_times(partial(jaxfwd.price, model, options), peer, rounds=60)
        error = float(np.abs(jaxfwd.price(model, options).value - truth).max())
        yield name, len(options), 1e3 * ours, error, engine, 1e3 * theirs, ours / theirs


def against_the_paper() -> Iterator[tuple]:
    for name in ("state-dependent-5", "wishart-5"):
        model, options, truth = case(f"surface-{name}")
        (ours,), (theirs,) = (
            best_times(partial(jaxfwd.price, model, options), rounds=60),
            best_times(partial(euler_scheme.price, model, options), rounds=2),
        )
        yield (
            name,
            1e3 * ours,
            round(1e3 * theirs),
            float(np.abs(euler_scheme.price(model, options) - truth).max()),
            theirs / ours,
        )


def start_up() -> Iterator[tuple]:
    yield "`--help`", run_python("jaxfwd", "--help")[0], "", ""
    book = REFERENCE / "surface-wishart-5.csv"
    for size in (5, 10, 20):
        arguments = [book.with_suffix(".json"), book] if size == 5 else ["wishart", book, "--factors", size]
        with tempfile.TemporaryDirectory() as cache:
            cold, again = (run_python("jaxfwd", "price", *arguments, JAXFWD_CACHE=cache)[0] for _ in range(2))
            jaxfwd.enable_cache(cache)
            model = case("surface-wishart-5")[0] if size == 5 else jaxfwd.preset("wishart", size)
            (warm,) = best_times(partial(jaxfwd.price, model, jaxfwd.read_options(book)), rounds=3)
        yield f"`price`, Wishart N = {size}", cold, again, warm


if __name__ == "__main__":
    show(
        "Against QuantLib",
        ["Model", "Options", "ms", "Error", "QuantLib's engine", "Q, ms", "Time / Q"],
        against_quantlib(),
    )
    show(
        "Against the paper's scheme", ["Model", "ms", "Euler, ms", "Euler's error", "Times faster"], against_the_paper()
    )
    show("The command line, 300 options", ["Command", "Cold, s", "Again, s", "Warm call, s"], start_up())
