"""The whole warm call against the fastest Heston pricer of QuantLib and PyFENG, all at an error of 1e-8."""

import tempfile
from collections.abc import Callable, Iterator
from functools import partial

import equinox as eqx
import euler_scheme
import jax
import numpy as np
from books import with_more_strikes
from common import REFERENCE, best_times, case, run_python, show
from pyfeng_heston import cosine_pricer
from quantlib_heston import fastest_pricer

import jaxfwd

OTHER_MODELS = ["wishart-2-exponential", "wishart-4-laguerre", "jump-2-laguerre", "jump-3-exponential"]


def _work() -> Iterator[tuple[str, Callable, jaxfwd.Model, jaxfwd.Options]]:
    """Each call returns a `Result` and then whatever else it computes."""

    def plain(model: jaxfwd.Model, options: jaxfwd.Options) -> tuple:
        return (jaxfwd.price(model, options),)

    def values(model: jaxfwd.Model, options: jaxfwd.Options, summed: bool) -> tuple[jax.Array, jaxfwd.Result]:
        result = jaxfwd.price(model, options)
        return result.value.sum() if summed else result.value, result

    def derivative(of: Callable, summed: bool) -> Callable:
        return eqx.filter_jit(lambda model, options: of(values, has_aux=True)(model, options, summed)[::-1])

    heston, surface, _ = case("surface-heston")
    yield "`surface-heston`", plain, heston, surface
    yield "the same, 1,000 strikes", plain, heston, with_more_strikes(surface, 1000)
    yield "`surface-state-dependent-5`", plain, *case("surface-state-dependent-5")[:2]
    wishart, surface, _ = case("surface-wishart-5")
    yield "`surface-wishart-5`", plain, wishart, surface
    yield "the same under `filter_jit`", eqx.filter_jit(plain), wishart, surface
    yield "its jitted gradient to all parameters", derivative(eqx.filter_grad, True), wishart, surface
    yield "its jitted `filter_jacrev`", derivative(eqx.filter_jacrev, False), wishart, surface
    yield "its `greeks`, all seven", lambda *inputs: ((found := jaxfwd.greeks(*inputs)).price, found), wishart, surface
    for name in OTHER_MODELS:
        yield f"`{name}`", plain, case(name)[0], surface


def _peers(options: jaxfwd.Options) -> dict[str, Callable]:
    name, call, exact = fastest_pricer(options, 1e-8)
    return dict([(name, call), cosine_pricer(options, exact, 1e-8)])


def against_peers() -> Iterator[tuple]:
    small = case("surface-heston")[1]
    peers = {len(book): _peers(book) for book in (small, with_more_strikes(small, 1000))}
    for name, call, model, options in _work():
        ours, *theirs = best_times(partial(call, model, options), *peers[len(options)].values(), rounds=25)
        result = call(model, options)[0]
        assert result.ok.all()
        error = float(np.abs(result.value - jaxfwd.price(model, options, tolerance=1e-12).value).max())
        yield (
            name,
            1e3 * ours,
            f"{error:.0e}",
            ", ".join(peers[len(options)]),
            *(1e3 * each for each in theirs),
            ours / min(theirs),
        )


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
        "Against QuantLib and PyFENG",
        ["Work", "ms", "Error", "Engines", "QuantLib, ms", "PyFENG, ms", "Time / the quicker"],
        against_peers(),
    )
    show(
        "Against the paper's scheme", ["Model", "ms", "Euler, ms", "Euler's error", "Times faster"], against_the_paper()
    )
    show("The command line, 300 options", ["Command", "Cold, s", "Again, s", "Warm call, s"], start_up())
