"""Monthly averages beside QuantLib's Heston calls."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from common import best_times, case, show
from quantlib_heston import fastest_pricer

import jaxfwd

TODAY = np.datetime64("2026-02-16")


def averages() -> jaxfwd.Options:
    """The next twelve months, each of which rolls on its twentieth day."""
    months = np.datetime64("2026-03") + np.arange(13)
    curve = jaxfwd.FuturesCurve(months.astype("datetime64[D]") + 19, np.linspace(70, 66, 13), valuation_date=TODAY)
    first, last = (days.astype("datetime64[D]").repeat(25) for days in (months[:-1], months[1:]))
    years = (last - TODAY).astype(float) / 365
    strike = 68 * np.exp(np.tile(np.linspace(-0.4, 0.4, 25), 12) * np.sqrt(years))
    return jaxfwd.Options(valuation_date=TODAY, average_start=first, expiry=last - 1, strike=strike, curve=curve)


def speed() -> Iterator[tuple]:
    options, peer = averages(), fastest_pricer(case("surface-heston")[1], 1e-8)[1]
    for name in ("wishart-2-exponential", "baskets/month-marked"):
        found = jaxfwd.price(model := case(name)[0], options)
        for work, function in {"prices": jaxfwd.price, "all Greeks": jaxfwd.greeks}.items():
            ours, theirs = best_times(partial(function, model, options), peer, rounds=25)
            error = float((found.error / options.forward).max())
            yield f"`{name}`", work, 1e3 * ours, 1e3 * theirs, ours / theirs, int(found.ok.sum()), error


if __name__ == "__main__":
    headers = ["Model", "Work", "ms", "Q, ms", "Time / Q", "Rows ok", "Largest `error` / forward"]
    show("12 monthly averages × 25 strikes", headers, speed())
