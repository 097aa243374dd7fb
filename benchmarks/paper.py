"""The experiments of He, Karbach and Khedher, with the paper's figures in brackets beside ours."""

from collections.abc import Iterator
from functools import partial

import equinox as eqx
import numpy as np
from common import best_times, show

import jaxfwd

MODELS = ("levy", "bns", "state-dependent", "wishart")
LAGS, RATES, SIZES = np.array([1.0, 3, 5, 10, 20]), (0.5, 1.0, 2.0, 5.0), (2, 3, 5, 8)
# Per cent differences from N = 10, with a row for each of SIZES.
PAPERS_TRUNCATION = {
    ("levy", "lag"): [
        [0.06, 0.09, 0.33, 0.63, 0.65],
        [0.01, 0.04, 0.03, 0.05, 0.04],
        [0.01, 0.02, 0.01, 0, 0],
        [0] * 5,
    ],
    ("levy", "β"): [[1.46, 1.26, 1.01, 0.60], [0.10, 0.05, 0.02, 0.02], [0.01] * 4, [0.01, 0.01, 0.01, 0]],
    ("bns", "lag"): [[0.03, 0.07, 0.23, 0.42, 0.42], [0.01, 0.03, 0.02, 0.03, 0.01], [0.01, 0.02, 0, 0, 0], [0] * 5],
    ("bns", "β"): [[0.37, 0.32, 0.24, 0.03], [0.03, 0.05, 0.10, 0.21], [0] * 4, [0] * 4],
}
# Seconds by Fourier inversion, seconds by simulation, and paths.
PAPERS_TIMES = {
    "levy": (0.16, 88.89, 100_000),
    "bns": (0.08, 103.51, 100_000),
    "state-dependent": (55.01, 71.78, 200_000),
}

paper_model = partial(jaxfwd.preset, drift="fixed_lag")


def calls(expiry: float, lags: np.ndarray | float, strike: float) -> jaxfwd.Options:
    return jaxfwd.Options(expiry=expiry, delivery=expiry + lags, forward=1.0, strike=strike)


def first_moment() -> Iterator[tuple]:
    for expiry in (1 / 365, 1.0):
        for lag in (1.0, 20.0):
            options, model = calls(expiry, lag, 0.0), paper_model("wishart")
            simulated = jaxfwd.price(model, options, method="mc", paths=20_000)
            yield (
                expiry,
                lag,
                f"{jaxfwd.forward_moment(model, options).value[0]:.8f}",
                f"{simulated.value[0]:.8f}",
                float(simulated.error[0]),
            )


def fourier_against_simulation() -> Iterator[tuple]:
    options = calls(1.0, LAGS, 1.0)
    for name in MODELS:
        fourier, simulated = (
            jaxfwd.price(paper_model(name), options, method=method, paths=50_000) for method in ("fourier", "mc")
        )
        yield name, "Fourier", *(f"{value:.5f}" for value in fourier.value.tolist())
        yield (
            "",
            "Monte Carlo",
            *(f"{value:.5f} ± {error:.5f}" for value, error in zip(simulated.value.tolist(), simulated.error.tolist())),
        )
        yield (
            "",
            "martingale drift",
            *(f"{value:.5f}" for value in jaxfwd.price(jaxfwd.preset(name), options).value.tolist()),
        )


def truncation(name: str, varied: str) -> Iterator[tuple]:
    def prices(size: int) -> np.ndarray:
        model = paper_model(name, size)
        if varied == "lag":
            return np.asarray(jaxfwd.price(model, calls(1.0, LAGS, 1.0)).value)
        models = [eqx.tree_at(lambda m: m.covariance.jumps[0].intensity, model, np.array(rate)) for rate in RATES]
        return np.asarray(jaxfwd.price_scenarios(models, calls(2.0, 1.0, 2.0)).value[:, 0])

    for size, papers in zip(SIZES, PAPERS_TRUNCATION[name, varied]):
        yield (
            size,
            *(
                f"{ours:.2f} ({theirs:.2f})"
                for ours, theirs in zip(100 * np.abs(prices(size) / prices(10) - 1), papers)
            ),
        )


def drift_effect() -> Iterator[tuple]:
    options = calls(2.0, 1 / 12, 1.0)
    for name in MODELS:
        fixed, fair = (float(jaxfwd.price(build(name), options).value[0]) for build in (paper_model, jaxfwd.preset))
        yield (
            name,
            f"{jaxfwd.forward_moment(paper_model(name), options).value[0]:.4f}",
            f"{fixed:.5f}",
            f"{fair:.5f}",
            f"{fixed / fair - 1:+.1%}",
        )


def run_times() -> Iterator[tuple]:
    for name, (fourier, simulation, paths) in PAPERS_TIMES.items():
        price = partial(jaxfwd.price, paper_model(name), calls(1.0, 1.0, 1.0))
        ours = best_times(price, partial(price, method="mc", paths=paths), rounds=2)
        yield name, f"{ours[0]:.4f} ({fourier})", f"{ours[1]:.2f} ({simulation})", f"{paths:,}"


if __name__ == "__main__":
    jaxfwd.enable_cache()
    lags = [f"lag {lag:g}" for lag in LAGS]
    show(
        "The first forward moment, Wishart",
        ["Expiry", "Lag", "Riccati", "Monte Carlo", "Standard error"],
        first_moment(),
    )
    show("Fourier against Monte Carlo, T = 1, K = 1", ["Model", "Method", *lags], fourier_against_simulation())
    for model_name, axis in PAPERS_TRUNCATION:
        terms, columns = (
            ("T = 1, K = 1", lags) if axis == "lag" else ("T = 2, K = 2, lag 1", [f"β = {rate:g}" for rate in RATES])
        )
        show(f"Truncation, {model_name}, {terms}: per cent from N = 10", ["N", *columns], truncation(model_name, axis))
    show(
        "What the drift changes, T = 2, K = 1, lag 1/12",
        ["Model", "E F / F", "Fixed lag", "Martingale", "Difference"],
        drift_effect(),
    )
    show("Run times in seconds, warm", ["Model", "Fourier", "Monte Carlo", "Paths"], run_times())
