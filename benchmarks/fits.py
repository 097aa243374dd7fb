"""Fits of the Wishart and the jump model beside QuantLib's Heston: `python benchmarks/fits.py QUOTES...`."""

import sys
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from common import show
from quantlib_heston import fitted_error

import jaxfwd


def held_out_ratio(quotes: jaxfwd.Quotes) -> float:
    """Fitted on every other strike of each smile: the error on the rest over the error on those."""
    order = np.lexsort((quotes.options.strike, quotes.options.schedule.slice_of))
    order = order[quotes.used[order]]
    fitted, rest = order[::2], order[1::2]
    fit = jaxfwd.calibrate(jaxfwd.Quotes(quotes.options[fitted], implied_vol=quotes.market_vol[fitted], screen=False))
    vols = jaxfwd.implied_vol(quotes.options[rest], jaxfwd.price(fit.model, quotes.options[rest]))
    return float(100 * np.sqrt(np.mean((vols - quotes.market_vol[rest]) ** 2)) / fit.rms)


def fits(paths: list[Path]) -> Iterator[tuple]:
    for path in paths:
        quotes, cells = jaxfwd.read_quotes(path), []
        for kind in ("wishart", "jump"):
            start = time.perf_counter()
            fit = jaxfwd.calibrate(quotes, kind=kind)
            seconds = time.perf_counter() - start
            cells.append(f"{fit.rms:.3f} ({fit.free_parameters}; {seconds:.0f} s{'' if fit.ok else '; not ok'})")
        yield ("/".join(path.parts[-2:]), int(quotes.used.sum()), fitted_error(quotes), *cells, held_out_ratio(quotes))


if __name__ == "__main__":
    jaxfwd.enable_cache()
    given = [Path(name) for name in sys.argv[1:]] or sorted(
        (Path(__file__).parents[1] / "calibration").glob("*/quotes.csv")
    )
    headers = ["Quotes", "Used", "QuantLib's Heston", "Wishart", "Jump", "Held-out / fitted"]
    show("Root-mean-square error in volatility points (free parameters; time)", headers, fits(given))
