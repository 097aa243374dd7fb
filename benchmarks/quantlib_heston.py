"""The peer: QuantLib's Heston engines, for prices and for a fit."""

from collections.abc import Callable

import numpy as np
import QuantLib as ql
from common import best_times

import jaxfwd

_TODAY = ql.Date(1, 1, 2026)
ql.Settings.instance().evaluationDate = _TODAY
_FLAT = ql.YieldTermStructureHandle(ql.FlatForward(_TODAY, 0.0, ql.Actual365Fixed()))
SURFACE_HESTON = (0.09, 1.5, 0.06, 0.5, -0.4)
# The mean reversion, the volatility of variance and the correlation from which a fit sets out.
STARTS = [(1.5, 0.5, -0.4), (1.5, 0.5, 0.3), (4.0, 1.5, 0.3), (2.0, 1.0, 0.0)]


def _model(parameters: tuple[float, ...]) -> ql.HestonModel:
    return ql.HestonModel(ql.HestonProcess(_FLAT, _FLAT, ql.QuoteHandle(ql.SimpleQuote(1.0)), *parameters))


def pricer(options: jaxfwd.Options, engine: ql.PricingEngine) -> Callable[[], np.ndarray]:
    """Reprices options on a forward of 1. Building the instruments is left out of the time."""
    instruments = []
    for expiry, strike, is_call in zip(options.expiry, options.strike.tolist(), options.is_call.tolist()):
        payoff = ql.PlainVanillaPayoff(ql.Option.Call if is_call else ql.Option.Put, strike)
        instruments.append(ql.VanillaOption(payoff, ql.EuropeanExercise(_TODAY + round(365 * expiry))))
        instruments[-1].setPricingEngine(engine)
    return lambda: np.array([instrument.recalculate() or instrument.NPV() for instrument in instruments])


def fastest_pricer(options: jaxfwd.Options, tolerance: float) -> tuple[str, Callable[[], np.ndarray], np.ndarray]:
    """The name and the pricer of the fastest engine that meets `tolerance` under `SURFACE_HESTON`, and exact prices."""
    model = _model(SURFACE_HESTON)
    exact = pricer(options, ql.AnalyticHestonEngine(model, 1e-13, 100_000))()
    families = [
        {f"AnalyticHestonEngine({order})": ql.AnalyticHestonEngine(model, order) for order in range(8, 66, 2)},
        {f"COSHestonEngine({terms})": ql.COSHestonEngine(model, 12, terms) for terms in range(48, 400, 16)},
        {"ExponentialFittingHestonEngine": ql.ExponentialFittingHestonEngine(model)},
    ]
    candidates = {}
    for family in families:
        for name, engine in family.items():
            if np.abs((candidate := pricer(options, engine))() - exact).max() <= tolerance:
                candidates[name] = candidate
                break
    name = list(candidates)[int(np.argmin(best_times(*candidates.values(), rounds=2)))]
    return name, candidates[name], exact


def fitted_error(quotes: jaxfwd.Quotes, starts: list[tuple[float, float, float]] = STARTS) -> float:
    """The root-mean-square volatility error, in points, of one Heston model fitted to all quotes used."""
    options, vols = quotes.options[quotes.used], quotes.market_vol[quotes.used]
    helpers = [
        ql.HestonModelHelper(
            ql.Period(max(round(365 * expiry), 1), ql.Days),
            ql.NullCalendar(),
            1.0,
            moneyness,
            ql.QuoteHandle(ql.SimpleQuote(vol)),
            _FLAT,
            _FLAT,
            ql.BlackCalibrationHelper.ImpliedVolError,
        )
        for expiry, moneyness, vol in zip(options.expiry, (options.strike / options.forward).tolist(), vols.tolist())
    ]
    errors = []
    for reversion, noise, correlation in starts:
        first, last = (
            np.median(vols[options.expiry == end]) ** 2 for end in (min(options.expiry), max(options.expiry))
        )
        model = _model((first, reversion, last, noise, correlation))
        engine = ql.AnalyticHestonEngine(model, 64)
        for helper in helpers:
            helper.setPricingEngine(engine)
        model.calibrate(helpers, ql.LevenbergMarquardt(), ql.EndCriteria(400, 40, 1e-8, 1e-8, 1e-8))
        errors.append(100 * np.sqrt(np.mean([helper.calibrationError() ** 2 for helper in helpers])))
    return float(min(errors))
