"""Random averages, swaps and swaptions, and the random models that they are tried under."""

import numpy as np
from helpers import model_from
from random_models import random_model

import jaxfwd
from jaxfwd.market.dates import ONE_DAY, ONE_MONTH

TODAY = np.datetime64("2026-02-16")
STRUCTURES = [("wishart", 2, "exponential"), ("feedback", 2, "laguerre"), ("both", 2, "exponential")]
KINDS = ["begun", "month", "month", "quarter", "swap", "swaption"]
LAST_TRADES = (np.datetime64("2026-02") + np.arange(60) * ONE_MONTH).astype("datetime64[D]") + 19 * ONE_DAY


def model_of(rng, kind, size, family):
    spec = random_model(rng, "wishart" if kind == "both" else kind, size, family, "martingale") | {"format": 3}
    if kind == "both":
        streams = random_model(rng, "jump", size, family, "martingale")["covariance"]["jumps"]
        spec["covariance"]["jumps"] = [each | {"intensity": each["intensity"] / 2} for each in streams]
        spec["marks"] = {
            "dates": LAST_TRADES[:40].astype(str).tolist(),
            "factors": rng.uniform(0.85, 1.15, (2, 40)).tolist(),
        }
        spec["clock"] = {"dates": ["2026-03-05", "2026-04-09"], "rates": rng.uniform(0.5, 2, 2).tolist(), "closed": 0.2}
    return model_from(spec)


def basket_of(rng, kind, model):
    """Nine strikes, out to about four deviations."""
    curve = jaxfwd.FuturesCurve(LAST_TRADES, 70 * np.exp(0.05 * rng.normal(size=60).cumsum()), valuation_date=TODAY)
    month = np.datetime64("2026-02") + (0 if kind == "begun" else 1 + int(24 * rng.uniform() ** 2)) * ONE_MONTH
    months = {"quarter": 3, "year": 12, "swap": rng.choice([1, 3, 12]), "swaption": rng.choice([3, 12, 30])}.get(
        kind, 1
    )
    first, last = month.astype("datetime64[D]"), (month + months * ONE_MONTH).astype("datetime64[D]") - ONE_DAY
    if kind.startswith("swap"):
        terms = {
            "product": kind,
            "expiry": first - rng.integers(1, 10) * ONE_DAY,
            "delivery": first,
            "delivery_end": last,
        }
    else:
        terms = {"average_start": first, "expiry": last, "fixed_average": 70.0}
    terms |= {"valuation_date": TODAY, "curve": curve}
    years = ((first - TODAY).astype(float) + 10 * months * (not kind.startswith("swap"))) / 365
    deviation = min(0.8 * np.sqrt(np.trace(model.covariance.initial) * max(years, 0.002)), 0.6)
    forward = jaxfwd.Options(**terms, strike=1.0).forward[0]
    strike = forward * np.exp(deviation * np.array([-4, -2, -1, -0.3, 0, 0.5, 1, 2, 4]))
    return jaxfwd.Options(**terms, strike=strike, type=["put"] * 4 + ["call"] * 5)
