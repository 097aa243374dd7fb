"""The synthetic books that the benchmarks price."""

import numpy as np
import polars as pl

import jaxfwd

TODAY, ONE_DAY = np.datetime64("2026-02-16"), np.timedelta64(1, "D")
MONTHS, PRICES = np.arange("2026-03", "2027-04", dtype="datetime64[M]"), np.linspace(70, 66, 13)
DELIVERIES, CURVES = np.arange(1, 37) / 12, 500


def book(rows: int, slices: int) -> pl.DataFrame:
    rng = np.random.default_rng(0)
    expiry = np.linspace(1 / 6, 2, slices)[rng.permutation(rows) % slices]
    strike = np.exp(0.5 * np.sqrt(expiry) * rng.uniform(-2, 2, rows))
    kind = np.where(strike < 1, "put", "call")
    return pl.DataFrame({"expiry": expiry, "delivery": expiry + 1 / 12, "forward": 1.0, "strike": strike, "type": kind})


def with_more_strikes(options: jaxfwd.Options, count: int) -> jaxfwd.Options:
    strikes = np.asarray(options.strike).reshape(len(options.schedule), -1)
    strike = np.geomspace(strikes.min(axis=1), strikes.max(axis=1), count, axis=1).ravel()
    expiry = options.schedule.expiry.repeat(count)
    return jaxfwd.Options(expiry=expiry, forward=1.0, strike=strike, type=np.where(strike < 1, "put", "call"))


def spreads(expiries: np.ndarray, strikes: np.ndarray) -> jaxfwd.Options:
    expiry = expiries.repeat(len(strikes))
    strike = np.tile(strikes, len(expiries)) * np.sqrt(expiry)
    return jaxfwd.Options(
        expiry=expiry, delivery=expiry + 0.02, delivery2=expiry + 0.52, forward=1.0, forward2=0.99, strike=strike
    )


def curve_of(prices: np.ndarray) -> jaxfwd.FuturesCurve:
    return jaxfwd.FuturesCurve(MONTHS.astype("datetime64[D]") + 19 * ONE_DAY, prices, valuation_date=TODAY)


def averages() -> jaxfwd.Options:
    """The next twelve months, each of which rolls on its twentieth day."""
    months, curve = MONTHS, curve_of(PRICES)
    first, last = (days.astype("datetime64[D]").repeat(25) for days in (months[:-1], months[1:]))
    years = (last - TODAY).astype(float) / 365
    strike = 68 * np.exp(np.tile(np.linspace(-0.4, 0.4, 25), 12) * np.sqrt(years))
    return jaxfwd.Options(valuation_date=TODAY, average_start=first, expiry=last - ONE_DAY, strike=strike, curve=curve)


def years_average() -> jaxfwd.Options:
    strike = 68 * np.exp(np.linspace(-0.4, 0.4, 25))
    dates = {"valuation_date": TODAY, "average_start": "2026-03-01", "expiry": "2027-02-28"}
    return jaxfwd.Options(**dates, strike=strike, curve=curve_of(PRICES))


def spreads_averages_and_curves() -> tuple[jaxfwd.Options, jaxfwd.Options, list[jaxfwd.FuturesCurve]]:
    """300 of each product on one curve, and 100 moves of it."""
    curve, first = curve_of(PRICES), np.arange(12).repeat(25)
    lags, second = np.array(curve.delivery), np.minimum(first + 3, 12)
    strike = 70 * np.tile(np.linspace(-0.06, 0.06, 25), 12) * np.sqrt(lags[first])
    dates = {"expiry": lags[first] - 0.01, "delivery": lags[first], "delivery2": lags[second]}
    moves = 0.02 * np.random.default_rng(0).standard_t(4, (100, 2)) @ [np.ones(13), np.exp(-lags)]
    own = jaxfwd.Options(**dates, strike=strike, valuation_date=TODAY, curve=curve)
    return own, averages(), [curve_of(PRICES * np.exp(move)) for move in moves]


def book_and_curves(rows: int) -> tuple[jaxfwd.Options, list[jaxfwd.FuturesCurve]]:
    """Calls and puts on 36 contracts, and 500 moves of their curve."""
    rng = np.random.default_rng(0)
    delivery, today = rng.choice(DELIVERIES, rows), np.linspace(70, 62, 36)
    strike = 66 * np.exp(0.4 * np.sqrt(delivery) * rng.uniform(-2, 2, rows))
    terms = {
        "expiry": delivery - 0.01,
        "delivery": delivery,
        "strike": strike,
        "type": rng.choice(["call", "put"], rows),
    }
    options = jaxfwd.Options(**terms, rate=0.03, curve=jaxfwd.FuturesCurve(DELIVERIES, today))
    moves = 0.02 * rng.standard_t(4, (CURVES, 2)) @ [np.ones(36), np.exp(-DELIVERIES)]
    return options, [jaxfwd.FuturesCurve(DELIVERIES, today * np.exp(move)) for move in moves]


def book_and_history(rows: int) -> tuple[pl.DataFrame, pl.DataFrame]:
    """The tables of that book, and of 500 synthetic days of its futures."""
    options, rng = book_and_curves(rows)[0], np.random.default_rng(1)
    book = options.to_frame().select("expiry", "delivery", "forward", "strike", "type", "discount")
    dates = np.busday_offset("2024-01-02", np.arange(CURVES + 1))
    deliveries = np.arange("2024-01", "2029-06", dtype="datetime64[M]").astype("datetime64[D]") + np.timedelta64(
        19, "D"
    )
    lags = (deliveries - dates[:, None]).astype(float) / 365
    level, slope = 0.015 * rng.standard_t(4, (2, len(dates), 1))
    prices, (day, at) = 70 * np.exp(np.cumsum(level + slope * np.exp(-lags), 0)), np.nonzero((lags >= 0) & (lags < 3.3))
    history = pl.DataFrame({"date": dates[day], "delivery": deliveries[at], "price": prices[day, at]})
    return book.with_columns(quantity=rng.integers(-9, 10, rows)), history
