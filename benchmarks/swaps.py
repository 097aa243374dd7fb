"""The error of pricing a delivery period as a geometric mean: `python benchmarks/swaps.py MODEL VALUATION_DATE`."""

import sys
from collections.abc import Iterator

import numpy as np
from common import case, show

import jaxfwd
from jaxfwd.market.dates import ONE_MONTH, last_day


def errors(model: jaxfwd.Model, today: np.datetime64) -> Iterator[tuple]:
    first = (today.astype("datetime64[Y]") + np.timedelta64(1, "Y")).astype("datetime64[M]")
    for name, start, months in [
        ("month", first + 3 * ONE_MONTH, 1),
        ("quarter", first + 3 * ONE_MONTH, 3),
        ("year", first + 12 * ONE_MONTH, 12),
    ]:
        begins = start.astype("datetime64[D]")
        terms = {
            "valuation_date": today,
            "expiry": begins - 10,
            "delivery": begins,
            "delivery_end": last_day(start, months),
        }
        terms |= {"forward": 1.0, "strike": 1.0}
        vanilla = jaxfwd.Options(**terms)
        geometric, arithmetic = (
            jaxfwd.price(model, each) for each in (vanilla, jaxfwd.Options(**terms, product="swap"))
        )
        vols = [100 * float(jaxfwd.implied_vol(vanilla, found)[0]) for found in (geometric, arithmetic)]
        share = 100 * float(geometric.value[0] / arithmetic.value[0] - 1)
        yield (
            f"{name} from {begins}",
            vols[1],
            vols[0] - vols[1],
            share,
            100 * float(arithmetic.error[0] / arithmetic.value[0]),
        )


if __name__ == "__main__":
    chosen, date = (
        (jaxfwd.load_model(sys.argv[1]), sys.argv[2])
        if len(sys.argv) == 3
        else (case("period-wishart")[0], "2026-11-16")
    )
    headers = ["Contract", "Volatility, %", "Error, points", "Error, % of the price", "The swap's `error`, %"]
    show("An at-the-money call: geometric less arithmetic", headers, errors(chosen, np.datetime64(date)))
