"""American calls and puts under a flat volatility, beside QuantLib's engine of the same method."""

import itertools

import numpy as np
import QuantLib as ql
from common import best_times, show

import jaxfwd

VOL, RATE, TODAY = 0.4, 0.05, ql.Date(1, 1, 2026)


def main() -> None:
    ql.Settings.instance().evaluationDate = TODAY
    rows = list(itertools.product([7, 30, 91, 182, 365, 730], np.geomspace(0.4, 2.5, 41), ["call", "put"]))
    days, strikes, types = map(np.array, zip(*rows))
    options = jaxfwd.Options(expiry=days / 365, strike=strikes, type=types, forward=1.0, rate=RATE, exercise="american")
    model = jaxfwd.Model(jaxfwd.ExponentialLoadings([1.0], [0.0], [1.0]), jaxfwd.JumpCovariance([[VOL**2]], [[0.0]]))
    curve = ql.YieldTermStructureHandle(ql.FlatForward(TODAY, RATE, ql.Actual365Fixed()))
    flat = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(TODAY, ql.NullCalendar(), VOL, ql.Actual365Fixed()))
    process = ql.BlackScholesMertonProcess(ql.QuoteHandle(ql.SimpleQuote(1.0)), curve, curve, flat)
    instruments = [
        ql.VanillaOption(
            ql.PlainVanillaPayoff(ql.Option.Call if kind == "call" else ql.Option.Put, strike),
            ql.AmericanExercise(TODAY, TODAY + day),
        )
        for day, strike, kind in rows
    ]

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
    show(f"{len(rows)} American options", ["Engine", "ms", "Largest miss"], found)
    vols = jaxfwd.Quotes(options, price=exact)
    print(
        f"\nVolatilities of the quotes used are within {100 * abs(vols.market_vol[vols.used] - VOL).max():.1g} points."
    )


if __name__ == "__main__":
    jaxfwd.enable_cache()
    main()
