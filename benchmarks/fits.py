"""The default fit beside QuantLib's Heston and SABR: `python benchmarks/fits.py QUOTES[,HISTORY]...`."""

import sys
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from common import show
from quantlib_heston import fitted_error
from quantlib_sabr import smile_by_smile_error

import jaxfwd


def held_out_errors(quotes: jaxfwd.Quotes, history: jaxfwd.History | None) -> str:
    """Fitted on every other strike of each smile: the error on those, and on the rest."""
    order = np.lexsort((quotes.options.strike, quotes.options.schedule.slice_of))
    order = order[quotes.used[order]]
    fitted, rest = order[::2], order[1::2]
    half = jaxfwd.Quotes(quotes.options[fitted], implied_vol=quotes.market_vol[fitted], screen=False)
    fit = jaxfwd.calibrate(half, history=history)
    vols = jaxfwd.implied_vol(quotes.options[rest], jaxfwd.price(fit.model, quotes.options[rest]))
    return f"{fit.rms:.2f}, {100 * np.sqrt(np.mean((vols - quotes.market_vol[rest]) ** 2)):.2f}"


def away_from_the_quotes(fit: jaxfwd.Fit) -> tuple[str, ...]:
    """From the prices of at-the-money and exchange options, none of which is quoted.

    The least correlation among two years of months over three months; the least between adjacent months up to
    delivery; the range of three-month over own volatility; and the greatest step between adjacent months.
    """
    months = fit.model_spreads.months
    own_expiry, count = months.first - 5 / 365, len(months.first)

    def vols(expiry: np.ndarray | float, first: np.ndarray, second: np.ndarray | None = None) -> np.ndarray:
        """Of a month, or of the ratio of two."""
        terms = {"valuation_date": fit.quotes.options.valuation_date[0], "expiry": expiry, "forward": 1.0}
        terms |= {"delivery": months.first[first], "delivery_end": months.last[first]}
        at_the_money = options = jaxfwd.Options(strike=1.0, **terms)
        if second is not None:
            legs = {"delivery2": months.first[second], "delivery_end2": months.last[second], "forward2": 1.0}
            options = jaxfwd.Options(strike=0.0, **terms, **legs)
        return np.asarray(jaxfwd.implied_vol(at_the_money, jaxfwd.price(fit.model, options).value))

    def least_correlation(expiry: np.ndarray | float, first: np.ndarray, second: np.ndarray) -> float:
        a, b, ratio = vols(expiry, first), vols(expiry, second), vols(expiry, first, second)
        return np.min((a**2 + b**2 - ratio**2) / (2 * a * b))

    later, own = np.flatnonzero(months.first[:24] > 0.25), vols(own_expiry, np.arange(count))
    early = vols(0.25, later) / own[later]
    correlation = least_correlation(0.25, *later[np.array(np.triu_indices(len(later), 1))])
    adjacent = least_correlation(own_expiry[:-1], np.arange(count - 1), np.arange(1, count))
    step = np.exp(np.abs(np.diff(np.log(own[5:]))).max())
    return f"{correlation:.2f}", f"{adjacent:.2f}", f"{early.min():.2f} to {early.max():.2f}", f"{step:.2f}"


def fits(cases: list[list[Path]]) -> Iterator[tuple]:
    for path, *past in cases:
        quotes, history = jaxfwd.read_quotes(path), jaxfwd.read_history(*past) if past else None
        # This one compiles, so that the next is timed warm.
        held_out, start = held_out_errors(quotes, history), time.perf_counter()
        fit = jaxfwd.calibrate(quotes, history=history)
        ours = f"{fit.rms:.2f} ({time.perf_counter() - start:.0f} s{'' if fit.ok else '; not ok'})"
        start = time.perf_counter()
        heston = f"{fitted_error(quotes):.2f} ({time.perf_counter() - start:.0f} s)"
        name = "/".join(path.parts[-2:]) + ", with history" * bool(past)
        yield name, heston, f"{smile_by_smile_error(quotes):.2f}", ours, held_out, *away_from_the_quotes(fit)


if __name__ == "__main__":
    jaxfwd.enable_cache()
    given = [[Path(name) for name in case.split(",")] for case in sys.argv[1:]]
    ready = [[path] for path in sorted((Path(__file__).parents[1] / "calibration").glob("*/quotes.csv"))]
    headers = ["Quotes", "Heston", "SABR", "jaxfwd", "Half, and the rest", "Correlation", "Adjacent", "Early", "Step"]
    show(
        "Root-mean-square error in volatility points, and measures away from the quotes", headers, fits(given or ready)
    )
