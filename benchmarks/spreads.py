"""Calendar spreads beside QuantLib's Heston calls. With `--all`, their accuracy against a million paths."""

import sys
from collections.abc import Iterator
from functools import partial

import numpy as np
from books import spreads
from common import best_times, case, show
from quantlib_heston import fastest_pricer

import jaxfwd

MODELS = ("wishart-2-exponential", "jump-2-laguerre")


def speed() -> Iterator[tuple]:
    options, peer = (
        spreads(np.arange(1, 13) / 6, np.linspace(-0.06, 0.06, 25)),
        fastest_pricer(case("surface-heston")[1], 1e-8)[1],
    )
    for name in MODELS:
        model = case(name)[0]
        ours, theirs = best_times(partial(jaxfwd.price, model, options), peer, rounds=25)
        found, tight = jaxfwd.price(model, options), jaxfwd.price(model, options, tolerance=1e-9)
        miss = float(np.abs(found.value - tight.value).max())
        yield name, 1e3 * ours, 1e3 * theirs, ours / theirs, int(found.ok.sum()), float(found.error.max()), miss


def accuracy() -> Iterator[tuple]:
    options = spreads(np.array([0.25, 1.0]), np.array([-0.15, -0.05, 0, 0.05, 0.15]))
    for name in MODELS:
        fourier, simulated = (
            jaxfwd.price(case(name)[0], options, method=method, paths=1_000_000) for method in ("fourier", "mc")
        )
        yield (
            name,
            float((np.abs(fourier.value - simulated.value) / simulated.error).max()),
            float(simulated.error.max()),
            float(fourier.error.max()),
        )


if __name__ == "__main__":
    if "--all" in sys.argv:
        show(
            "Ten spreads against 1,000,000 paths",
            ["Model", "Largest miss in standard errors", "Standard error", "Largest `error`"],
            accuracy(),
        )
    else:
        headers = ["Model", "ms", "Q, ms", "Time / Q", "Rows ok", "Largest `error`", "Largest miss"]
        show("12 spreads × 25 strikes", headers, speed())
