"""A large book under 500 curves, beside QuantLib's Heston calls. Each case runs in a process of its own."""

import sys
from collections.abc import Iterator

import numpy as np
from books import book_and_curves
from common import best_times, case, run_python, show
from quantlib_heston import fastest_pricer

import jaxfwd
from jaxfwd.analytics.moved_forwards import stated
from jaxfwd.analytics.scenarios import revalued
from jaxfwd.models.joint import commodities_of
from jaxfwd.pricing.accuracy import accuracy_of

WORK = {"prices": "`price_scenarios`", "totals": "The book's totals, as the commands take them"}


def measured(work: str, rows: int) -> tuple[float, float, float]:
    """Our seconds, Q, and the largest miss of `price` in a few scenarios, as a share of the forward."""
    model, (options, curves) = case("surface-wishart-5")[0], book_and_curves(rows)

    def ours() -> np.ndarray:
        if work == "prices":
            return jaxfwd.price_scenarios(model, options, forwards=curves).value
        given = commodities_of(model), options, stated(options, curves)
        return revalued(*given, np.zeros(rows, int), 1, accuracy_of()).value / rows

    seconds, peer = best_times(ours, fastest_pricer(case("surface-heston")[1], 1e-8)[1], rounds=10)
    exact = np.array([jaxfwd.price(model, options.with_forward(curve), tolerance=1e-10).value for curve in curves[:5]])
    return (
        seconds,
        peer,
        abs(ours()[:5] - (exact if work == "prices" else exact.mean(axis=1, keepdims=True))).max() / 66,
    )


def measurements() -> Iterator[tuple]:
    for work, label in WORK.items():
        for rows in (10_000, 100_000):
            _, peak, output = run_python("scenarios", work, rows)
            seconds, peer, miss = map(float, output.split())
            yield label, f"{rows:,}", seconds, 1e3 * peer, seconds / peer, round(peak), miss


if __name__ == "__main__":
    if len(sys.argv) == 3:
        print(*measured(sys.argv[1], int(sys.argv[2])))
    else:
        headers = ["Work", "Options", "s", "Q, ms", "Time / Q", "Peak MB", "Largest miss"]
        show("Calls and puts on 36 contracts under 500 curves", headers, measurements())
