"""American calls and puts beside QuantLib. With a model file and its quotes, those beside the regression's bounds."""

import itertools
import sys
from collections.abc import Iterator

import numpy as np
import polars as pl
import QuantLib as ql
from common import best_times, show

import jaxfwd

VOL, RATE, TODAY = 0.4, 0.05, ql.Date(1, 1, 2026)
HESTONS = [
    (0.09, 1.5, 0.06, 0.5, -0.4),
    (0.04, 4.0, 0.25, 1.0, -0.5),
    (0.36, 3.0, 0.09, 0.8, 0.5),
    (0.04, 0.5, 0.04, 1.0, -0.9),
]


def books(days: list[int], strikes: np.ndarray) -> tuple[jaxfwd.Options, list[ql.VanillaOption]]:
    """The same options on a forward of 1, ours and QuantLib's."""
    rows = list(itertools.product(days, strikes, ["call", "put"]))
    expiry, strike, types = map(np.array, zip(*rows))
    options = jaxfwd.Options(
        expiry=expiry / 365, strike=strike, type=types, forward=1.0, rate=RATE, exercise="american"
    )
    return options, [
        ql.VanillaOption(
            ql.PlainVanillaPayoff(ql.Option.Call if kind == "call" else ql.Option.Put, strike),
            ql.AmericanExercise(TODAY, TODAY + day),
        )
        for day, strike, kind in rows
    ]


def discounting() -> ql.YieldTermStructureHandle:
    ql.Settings.instance().evaluationDate = TODAY
    return ql.YieldTermStructureHandle(ql.FlatForward(TODAY, RATE, ql.Actual365Fixed()))


def under_heston() -> Iterator[tuple]:
    curve, (options, instruments) = discounting(), books([30, 182, 365, 730], np.array([0.6, 0.8, 1, 1.25, 1.6]))
    for parameters in HESTONS:
        theirs = ql.HestonModel(ql.HestonProcess(curve, curve, ql.QuoteHandle(ql.SimpleQuote(1.0)), *parameters))

        def peer(*grid: int, theirs: ql.HestonModel = theirs) -> np.ndarray:
            engine = ql.FdHestonVanillaEngine(theirs, *grid)
            return np.array([each.setPricingEngine(engine) or each.NPV() for each in instruments])

        exact, model = peer(600, 200, 80), jaxfwd.heston(*parameters)
        calls = lambda model=model: jaxfwd.price(model, options).value, lambda: peer(100, 50, 20)
        misses, times = (100 * float(abs(call() - exact).max()) for call in calls), best_times(*calls, rounds=2)
        bounds = jaxfwd.price(model, options, method="mc")
        yield (
            ", ".join(map(str, parameters)),
            *misses,
            times[1] / times[0],
            100 * float((bounds.upper_bound - bounds.value).max()),
        )


def under_a_fit(folder: str, quotes: str) -> None:
    model, options = jaxfwd.load_model(folder), jaxfwd.read_options(quotes)
    found, bounds = (jaxfwd.price(model, options, method=method) for method in ("fourier", "mc"))
    european = jaxfwd.Options.from_frame(options.to_frame().drop("exercise").with_columns(exercise=pl.lit("european")))
    gaps = jaxfwd.implied_vol(options, found) - jaxfwd.implied_vol(european, jaxfwd.price(model, european))
    shares = {
        "Below the lower bound": bounds.value - found.value,
        "Above the upper bound": found.value - bounds.upper_bound,
        "The bounds' standard error": bounds.error,
        "The bounds' gap": bounds.upper_bound - bounds.value,
        "`error`": found.error,
    }
    rows = [(name, 100 * float((each / options.forward).max())) for name, each in shares.items()]
    show(
        f"{len(options)} options: {found.ok.sum()} ok, and {bounds.ok.sum()} by simulation",
        ["At most", "% of the forward"],
        rows,
    )
    rms, most = 100 * np.sqrt(np.nanmean(gaps**2)), 100 * np.nanmax(abs(gaps))
    print(f"\nThe premium differs from Black's by {rms:.2g} volatility points rms, and {most:.2g} at most.")


def under_a_flat_volatility() -> None:
    curve, (options, instruments) = discounting(), books([7, 30, 91, 182, 365, 730], np.geomspace(0.4, 2.5, 41))
    model = jaxfwd.Model(jaxfwd.ExponentialLoadings([1.0], [0.0], [1.0]), jaxfwd.JumpCovariance([[VOL**2]], [[0.0]]))
    flat = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(TODAY, ql.NullCalendar(), VOL, ql.Actual365Fixed()))
    process = ql.BlackScholesMertonProcess(ql.QuoteHandle(ql.SimpleQuote(1.0)), curve, curve, flat)

    def peer(scheme: ql.QdFpIterationScheme) -> np.ndarray:
        engine = ql.QdFpAmericanEngine(process, scheme)
        return np.array([each.setPricingEngine(engine) or each.NPV() for each in instruments])

    exact, schemes = peer(ql.QdFpAmericanEngine.highPrecisionScheme()), ql.QdFpAmericanEngine
    calls = {
        "jaxfwd": lambda: jaxfwd.price(model, options).value,
        "QuantLib, `accurateScheme`": lambda: peer(schemes.accurateScheme()),
        "QuantLib, `fastScheme`": lambda: peer(schemes.fastScheme()),
    }
    times = best_times(*calls.values(), rounds=10)
    found = [(name, 1e3 * time, float(abs(call() - exact).max())) for (name, call), time in zip(calls.items(), times)]
    show(f"{len(options)} American options", ["Engine", "ms", "Largest miss"], found)
    vols = jaxfwd.Quotes(options, price=exact)
    print(
        f"\nVolatilities of the quotes used are within {100 * abs(vols.market_vol[vols.used] - VOL).max():.1g} points."
    )


def main() -> None:
    under_a_flat_volatility()
    headers = ["v0, κ, θ, σ, ρ", "Miss", "QuantLib's miss", "QuantLib's time over ours", "Widest bounds"]
    show("Under Heston's model, in per cent of the forward", headers, under_heston())


if __name__ == "__main__":
    jaxfwd.enable_cache()
    under_a_fit(*sys.argv[1:]) if sys.argv[1:] else main()
