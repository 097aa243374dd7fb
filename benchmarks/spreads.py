"""Calendar spreads by Fourier inversion against Monte Carlo. With `--all`, their accuracy against a million paths."""

import sys
from collections.abc import Iterator
from functools import partial

import numpy as np
from common import best_times, case, show

import jaxfwd

MODELS = ("wishart-2-exponential", "jump-2-laguerre")


def spreads(expiries: np.ndarray, strikes: np.ndarray) -> jaxfwd.Options:
    expiry = expiries.repeat(len(strikes))
    strike = np.tile(strikes, len(expiries)) * np.sqrt(expiry)
    return jaxfwd.Options(
        expiry=expiry, delivery=expiry + 0.02, delivery2=expiry + 0.52, forward=1.0, forward2=0.99, strike=strike
    )


def speed() -> Iterator[tuple]:
    options = spreads(np.arange(1, 13) / 6, np.linspace(-0.06, 0.06, 25))
    for name in MODELS:
        model = case(name)[0]
        pilot = jaxfwd.price(model, options, method="mc", paths=10_000).error.reshape(12, 25).max(axis=1)
        paths = np.ceil(10_000 * (np.asarray(pilot) / 1e-4) ** 2).astype(int)
        parts = [
            partial(jaxfwd.price, model, options[25 * at : 25 * at + 25], method="mc", paths=int(count))
            for at, count in enumerate(paths)
        ]
        (ours,), (simulated,) = (
            best_times(partial(jaxfwd.price, model, options), rounds=5),
            best_times(lambda parts=parts: [part() for part in parts], rounds=1),
        )
        found = jaxfwd.price(model, options)
        yield (
            name,
            ours,
            float(found.error.max()),
            int(found.ok.sum()),
            simulated,
            f"{paths.sum():,}",
            simulated / ours,
        )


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
        headers = ["Model", "s", "Largest `error`", "Rows ok", "Monte Carlo to 1e-4, s", "Paths", "Times faster"]
        show("12 spreads × 25 strikes", headers, speed())
