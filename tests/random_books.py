"""Models like those that the fit makes, and books on them from minutes to ten years."""

import numpy as np
from helpers import model_from

import jaxfwd
from jaxfwd.market.dates import ONE_DAY

TODAY = np.datetime64("2026-01-15")
MINUTE = 1 / (365 * 24 * 60)


def _log_uniform(rng, low, high, size=None):
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def fitted_spec(rng):
    """Two Wishart factors, price jumps up and down, and marks on both."""
    variance, reversion = _log_uniform(rng, 0.02, 0.4, 2), _log_uniform(rng, 0.3, 3, 2)
    link, angle, degrees = rng.uniform(-0.5, 0.5), rng.uniform(0, 2 * np.pi), rng.uniform(1.2, 4)
    initial = np.sqrt(np.outer(variance, variance)) * np.array([[1, link], [link, 1]])
    inflow = np.diag(2 * reversion * variance * _log_uniform(rng, 0.5, 2, 2))
    jumps = [
        {
            "size": np.zeros((2, 2)).tolist(),
            "intensity": _log_uniform(rng, 0.05, 1.5),
            "law": "exponential",
            "price_jump": sign * _log_uniform(rng, 0.03, 0.3),
            "price_decay": _log_uniform(rng, 0.2, 3),
        }
        for sign in (1, -1)
    ]
    covariance = {
        "kind": "wishart",
        "initial": initial.tolist(),
        "linear_drift": (np.diag(-reversion) + 0.1 * rng.normal(size=(2, 2))).tolist(),
        "diffusion": (0.9 * inflow / degrees).tolist(),
        "constant_drift": (0.1 * inflow).tolist(),
        "degrees": degrees,
        "leverage": (rng.uniform(0, 0.8) * np.array([np.cos(angle), np.sin(angle)])).tolist(),
        "jumps": jumps,
    }
    loadings = {
        "kind": "exponential",
        "level": [rng.uniform(0.4, 0.8), rng.uniform(0, 0.2)],
        "amplitude": [rng.uniform(0.1, 0.5), rng.uniform(0.7, 1.3)],
        "decay": [_log_uniform(rng, 0.2, 1), _log_uniform(rng, 1, 5)],
    }
    marks = {
        "dates": (TODAY + (35 + 30 * np.arange(36)) * ONE_DAY).astype(str).tolist(),
        "factors": np.exp(0.05 * rng.normal(size=(2, 36)).cumsum(axis=1)).tolist(),
        "jumps": np.exp(0.25 * rng.normal(size=(2, 36))).clip(0, 1.6).tolist(),
    }
    return {"format": 2, "loadings": loadings, "covariance": covariance, "marks": marks}


def without_marks(spec, delivery):
    """The same prices for options on that one delivery."""
    days = (np.array(spec["marks"]["dates"], "datetime64[D]") - TODAY).astype(float)
    factors, jumps = (
        [np.interp(365 * delivery, days, row) for row in spec["marks"][key]] for key in ("factors", "jumps")
    )
    scaled = {name: np.multiply(spec["loadings"][name], factors).tolist() for name in ("level", "amplitude")}
    streams = [
        each | {"price_jump": each["price_jump"] * mark} for each, mark in zip(spec["covariance"]["jumps"], jumps)
    ]
    return {"loadings": spec["loadings"] | scaled, "covariance": spec["covariance"] | {"jumps": streams}}


def random_book(rng, product):
    """Ten options of one expiry on a forward of 1. Half are within the diffusion's reach, and half within a jump's."""
    expiry = _log_uniform(rng, 2 * MINUTE, 10)
    moves = np.append(0.3 * np.sqrt(min(expiry, 2)) * rng.uniform(-3, 3, 5), rng.uniform(-0.5, 0.5, 5))
    terms = {"expiry": expiry, "delivery": expiry + rng.uniform(0, 0.6), "strike": np.exp(moves)}
    if product == "spread":
        deliveries = rng.permutation(terms["delivery"] + np.array([0, _log_uniform(rng, 1 / 12, 2.5)]))
        forward2 = np.exp(0.12 * rng.normal() * np.sqrt(np.ptp(deliveries)))
        strike = np.append(1 - forward2 + moves[:-1] / 3, rng.choice([0, -0.005, 0.005]))
        terms |= {"delivery": deliveries[0], "delivery2": deliveries[1], "forward2": forward2, "strike": strike}
    sides = rng.choice(["call", "put"], 10)
    return jaxfwd.Options(**terms, forward=1.0, type=sides, product=product, valuation_date=TODAY)


def misses(seed, product, books):
    """For each row: whether it is ok, its miss against a far tighter price, its error, and that of the tighter one.

    The last three are shares of its tolerance.
    """
    rng, found = np.random.default_rng(seed), []
    for _ in range(books):
        model, options = model_from(fitted_spec(rng)), random_book(rng, product)
        tolerance = rng.choice([1e-6, 1e-6, 1e-5] if product == "spread" else [1e-8, 1e-8, 1e-6, 1e-4])
        own, tight = (jaxfwd.price(model, options, tolerance=each) for each in (tolerance, tolerance / 1000))
        found.append([own.ok, *(each / tolerance for each in (abs(own.value - tight.value), own.error, tight.error))])
    return np.concatenate(found, axis=1)


def random_average(rng, product):
    """Ten options on a month's fixings or a month's swap, which expire in between a week and three years."""
    expiry = TODAY + int(_log_uniform(rng, 7, 3 * 365)) * ONE_DAY
    terms = {"delivery": expiry + 20 * ONE_DAY, "type": rng.choice(["call", "put"], 10)}
    terms |= (
        {"average_start": max(expiry - 30 * ONE_DAY, TODAY)}
        if product == "average"
        else {"delivery_end": expiry + 50 * ONE_DAY}
    )
    strike = np.exp(0.3 * np.sqrt((expiry - TODAY).astype(int) / 365) * rng.uniform(-2, 2, 10))
    return jaxfwd.Options(**terms, expiry=expiry, strike=strike, forward=1.0, product=product, valuation_date=TODAY)
