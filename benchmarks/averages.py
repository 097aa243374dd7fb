"""Monthly averages beside QuantLib's Heston calls."""

from collections.abc import Iterator
from functools import partial

from books import averages
from common import best_times, case, show
from quantlib_heston import fastest_pricer

import jaxfwd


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
