"""The default fit beside Heston and SABR: `python benchmarks/fits.py QUOTES[,HISTORY[,SPREADS]]...`."""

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
    """Fitted on every other strike of each smile: the error on those, on the rest, and on the rest between them."""
    order = np.lexsort((quotes.options.strike, quotes.options.schedule.slice_of))
    order = order[quotes.used[order]]
    fitted, rest = order[::2], order[1::2]
    half = jaxfwd.Quotes(quotes.options[fitted], implied_vol=quotes.market_vol[fitted], screen=False)
    fit = jaxfwd.calibrate(half, history=history)
    vols = jaxfwd.implied_vol(quotes.options[rest], jaxfwd.price(fit.model, quotes.options[rest]))
    smiles = np.pad(quotes.options.schedule.slice_of[order], 1, constant_values=-1)
    errors, is_inner = 100 * (vols - quotes.market_vol[rest]), (smiles[:-2] == smiles[2:])[1::2]
    return f"{fit.rms:.2f}, {np.sqrt(np.mean(errors**2)):.2f}, {np.sqrt(np.mean(errors[is_inner] ** 2)):.2f}"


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
    for path, *past in (case[:2] for case in cases):
        quotes, history = jaxfwd.read_quotes(path), jaxfwd.read_history(*past) if past else None
        # This one compiles, so that the next is timed warm.
        held_out, start = held_out_errors(quotes, history), time.perf_counter()
        fit = jaxfwd.calibrate(quotes, history=history)
        ours = f"{fit.rms:.2f} ({time.perf_counter() - start:.0f} s{'' if fit.ok else '; not ok'})"
        start = time.perf_counter()
        heston = f"{fitted_error(quotes):.2f} ({time.perf_counter() - start:.0f} s)"
        name = "/".join(path.parts[-2:]) + ", with history" * bool(past)
        yield name, heston, f"{smile_by_smile_error(quotes):.2f}", ours, held_out, *away_from_the_quotes(fit)


def with_spreads(cases: list[list[Path]]) -> Iterator[tuple]:
    """Fitted to no spread quotes, to those of every other pair, and to all: the errors on the spreads."""
    for path, past, spreads_path in (case for case in cases if len(case) == 3):
        quotes, history = jaxfwd.read_quotes(path, spreads_path), jaxfwd.read_history(past)
        spreads = np.flatnonzero(quotes.used_spreads)
        options, market = quotes.options[spreads], quotes.market_vol[spreads]
        is_odd, row = options.underlyings()[1] % 2 == 1, ["/".join(path.parts[-2:])]
        every = np.ones_like(is_odd)
        for fitted, scored in [(~every, every), (~is_odd, is_odd), (every, every)]:
            rows = np.append(np.flatnonzero(quotes.used & (quotes.options.product == "vanilla")), spreads[fitted])
            some = jaxfwd.Quotes(quotes.options[rows], implied_vol=quotes.market_vol[rows], screen=False)
            fit = jaxfwd.calibrate(some, history=history)
            vols = np.asarray(jaxfwd.implied_vol(options, jaxfwd.price(fit.model, options).value))
            errors = np.clip(np.nan_to_num(np.log(vols / market), nan=-2), -2, 2)[scored]
            row.append(f"{np.sqrt(np.mean(errors**2)):.2f}{'' if fit.ok else ' (not ok)'}")
        yield *row, f"{fit.rms:.2f}"


if __name__ == "__main__":
    jaxfwd.enable_cache()
    given = [[Path(name) for name in case.split(",")] for case in sys.argv[1:]]
    folder = Path(__file__).parents[1] / "calibration"
    ready = [[folder / name / "quotes.csv"] for name in ("gas", "power")]
    ready.append([folder / "oil" / f"{name}.csv" for name in ("quotes", "history", "spreads")])
    headers = ["Quotes", "Heston", "SABR", "jaxfwd", "Half, rest, between", "Correlation", "Adjacent", "Early", "Step"]
    show(
        "Root-mean-square error in volatility points, and measures away from the quotes", headers, fits(given or ready)
    )
    headers = ["Quotes", "From history", "Every other pair", "All pairs", "Calls and puts then"]
    show("Root-mean-square error in the log of spreads' normal volatility", headers, with_spreads(given or ready))
