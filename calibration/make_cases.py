"""Writes the synthetic cases. No market data goes into them.

Quotes are prices under an invented model, with seeded noise on their volatilities, rounded to a tick.
"""

from pathlib import Path
from typing import Any

import jax
import numpy as np
import polars as pl

import jaxfwd
from jaxfwd.market.dates import ONE_DAY, ONE_MONTH

HERE = Path(__file__).parent
TODAY = np.datetime64("2026-01-15")
MONTHS = np.arange("2026-03", "2028-03", dtype="datetime64[M]")
DEVIATIONS = np.array([-1.6, -1.2, -0.8, -0.4, 0.05, 0.4, 0.8, 1.2, 1.7])
NOISE = 0.001
WINTER = np.cos(2 * np.pi * np.arange(12) / 12)


def first_day(months: Any) -> np.ndarray:
    return months.astype("datetime64[D]")


def invented_model(volatility: float, leverage: list[float], seasonality: Any = None) -> jaxfwd.Model:
    state = volatility**2 * np.array([[0.55, 0.1], [0.1, 0.45]])
    reversion = np.diag([0.8, 1.6])
    covariance = jaxfwd.WishartCovariance(state, -reversion, 0.9 * reversion * state, 1.8, leverage, 0.1 * state)
    return jaxfwd.Model(jaxfwd.ExponentialLoadings([0.65, 0.1], [0.35, 0.9], [0.5, 1.6]), covariance, seasonality)


def write(name: str, file: str, columns: dict[str, Any]) -> None:
    (HERE / name).mkdir(exist_ok=True)
    pl.DataFrame(columns).with_columns(source=pl.lit("synthetic")).write_csv(HERE / name / file)


def write_case(name: str, model: jaxfwd.Model, contracts: dict[str, np.ndarray], places: int) -> None:
    def options(columns: dict[str, Any]) -> jaxfwd.Options:
        return jaxfwd.Options.from_frame(columns)

    contracts = {"valuation_date": np.full(len(contracts["expiry"]), TODAY)} | contracts
    at_the_money = options(contracts | {"strike": contracts["forward"]})
    width = np.asarray(jaxfwd.implied_vol(at_the_money, jaxfwd.price(model, at_the_money))) * np.sqrt(
        at_the_money.expiry
    )
    rows = {field: values.repeat(len(DEVIATIONS)) for field, values in contracts.items()}
    rows["strike"] = (rows["forward"] * np.exp(np.outer(width, DEVIATIONS).ravel())).round(places - 2)
    rows["type"] = np.where(rows["strike"] < rows["forward"], "put", "call")
    found = jaxfwd.greeks(model, options(rows), ["vega"])
    noise = 100 * NOISE * np.random.default_rng(0).normal(size=len(rows["strike"])) * np.asarray(found.vega)
    write(name, "quotes.csv", rows | {"price": (np.asarray(found.price.value) + noise).round(places)})
    held = np.arange(2, len(rows["strike"]), 22)
    write(
        name,
        "book.csv",
        {field: values[held] for field, values in rows.items()} | {"quantity": 100 * (-1) ** np.arange(len(held))},
    )


def write_spreads(model: jaxfwd.Model, last_trade: np.ndarray, forward: np.ndarray) -> None:
    """Options on a few calendar spreads, with noise of 2% on their prices, and a position in one that is not quoted."""

    def legs(near: np.ndarray, far: np.ndarray) -> dict[str, np.ndarray]:
        dates = {
            "valuation_date": np.full(len(near), TODAY),
            "expiry": last_trade[near] - 1,
            "delivery": last_trade[near],
        }
        return dates | {"forward": forward[near], "delivery2": last_trade[far], "forward2": forward[far]}

    near, far = np.repeat([[1, 2, 3, 2, 5], [2, 3, 4, 5, 8]], 4, axis=1)
    quoted = legs(near, far)
    offsets = np.tile([-0.4, -0.15, 0.15, 0.4], 5) * (last_trade[far] - last_trade[near]).astype(int) / 30
    quoted["strike"] = (forward[near] - forward[far] + offsets).round(2)
    quoted["type"] = np.where(offsets < 0, "put", "call")
    prices = np.asarray(jaxfwd.price(model, jaxfwd.Options.from_frame(quoted)).value)
    write("oil", "spreads.csv", quoted | {"price": (prices * np.random.default_rng(0).normal(1, 0.02, 20)).round(3)})
    write(
        "oil",
        "spread-book.csv",
        legs(np.array([4]), np.array([7])) | {"strike": [1.5], "type": ["call"], "quantity": [1000]},
    )


def write_history(name: str, model: jaxfwd.Model, price: float, day_of_month: int, futures: int) -> None:
    """A year of the nearest futures, at the model's covariance of today."""
    days = np.arange(TODAY - 365 * ONE_DAY, TODAY + ONE_DAY)
    days = days[np.is_busday(days)]
    deliveries = first_day(np.arange("2025-01", "2027-09", dtype="datetime64[M]")) + (day_of_month - 1) * ONE_DAY
    deliveries = deliveries[deliveries > days[0]]
    steady = jaxfwd.Model(
        model.loadings, jaxfwd.JumpCovariance(model.covariance.initial, np.zeros((2, 2))), model.seasonality
    )
    times = np.arange(len(days)) / 252
    prices = jaxfwd.simulate(steady, times, deliveries, price, valuation_date=days[0], paths=2).forward[0]
    position = np.arange(len(deliveries)) - np.searchsorted(deliveries, days)[:, None]
    day, contract = np.nonzero((position >= 0) & (position < futures))
    write(
        name,
        "history.csv",
        {"date": days[day], "delivery": deliveries[contract], "price": prices[day, contract].round(3)},
    )


def write_desk(model: jaxfwd.Model) -> None:
    """Two days of quotes on listed codes, and a book. Overnight the curve falls and volatility rises."""
    codes = np.array([f"CL{month}26" for month in "HJKMNQUVXZ"])
    for day, fall, rise in ((TODAY, 0, 1), (TODAY + ONE_DAY, np.linspace(1.4, 0.8, 10), 1.02)):
        forward = (np.linspace(72, 67.5, 10) - fall).round(2)
        width = 0.3 * np.sqrt(np.arange(1, 11) / 12)
        rows = {"contract": codes.repeat(9), "forward": forward.repeat(9)}
        rows["strike"] = (2 * forward[:, None] * np.exp(np.outer(width, DEVIATIONS))).ravel().round() / 2
        rows["type"] = np.where(rows["strike"] < rows["forward"], "put", "call")
        rows = {"valuation_date": np.full(90, day)} | rows | {"rate": np.full(90, 0.04)}
        louder = jaxfwd.Model(model.loadings, model.covariance, np.full((2, 12), rise))
        prices = np.asarray(jaxfwd.price(louder, jaxfwd.read_options(rows)).value)
        write("desk", f"quotes-{day}.csv", rows | {"price": prices.round(3)})
    held = [
        ("CLJ26", "put", 66.0, -120, "Flow"),
        ("CLJ26", "call", 78.0, 80, "Flow"),
        ("CLM26", "call", 71.0, 150, "Volatility"),
        ("CLM26", "put", 62.0, -60, "Flow"),
        ("CLU26", "put", 69.0, 200, "Volatility"),
        ("CLZ26", "call", 80.0, -250, "Flow"),
    ]
    write("desk", "book.csv", book := dict(zip(("contract", "type", "strike", "lots", "desk"), zip(*held))))
    curve = {"contract": codes, "price": np.linspace(72, 67.5, 10)}
    options = jaxfwd.read_options(book, date=TODAY, rate=0.04, curve=curve)
    lots = np.array(book["lots"]) * np.asarray(jaxfwd.greeks(model, options, ["delta"]).delta)
    hedges = [
        (code, None, None, -round(lots[np.array(book["contract"]) == code].sum()), "Hedge")
        for code in dict.fromkeys(book["contract"])
    ]
    products = {"product": [None] * len(held) + ["future"] * len(hedges)}
    write("desk", "hedged-book.csv", products | dict(zip(book, zip(*held, *hedges))))


def refinery_model() -> jaxfwd.JointModel:
    """Crude's two factors, and a third for heating oil's margin."""
    state, reversion = np.diag([0.075, 0.055, 0.012]), np.diag([0.8, 1.6, 1.2])
    covariance = jaxfwd.WishartCovariance(
        state, -reversion, 0.6 * reversion * state, 2.8, [-0.6, 0.2, 0.3], 0.1 * state
    )
    crude = jaxfwd.ExponentialLoadings([0.65, 0.1, 0.0], [0.35, 0.9, 0.0], [0.5, 1.6, 1.0])
    heating_oil = jaxfwd.ExponentialLoadings([0.6, 0.1, 0.45], [0.3, 0.7, 0.6], [0.5, 1.4, 2.0])
    return jaxfwd.JointModel({"CL": jaxfwd.Commodity(crude), "HO": jaxfwd.Commodity(heating_oil)}, covariance)


def write_refinery() -> None:
    """Calls and puts on both, cracks on every other month, half a year of history, and a refiner's hedge."""
    model, months = refinery_model(), np.array([f"{month}26" for month in "JKMNQUVXZ"])
    forwards = {"CL": np.linspace(71.5, 67.5, 9), "HO": np.linspace(2.32, 2.24, 9)}
    tables = []
    for (name, forward), places in zip(forwards.items(), (1, 3)):
        strike = (forward[:, None] * np.exp(np.outer(0.3 * np.sqrt(np.arange(2, 11) / 12), DEVIATIONS))).round(places)
        rows = {
            "commodity": name,
            "contract": np.char.add(name, months).repeat(9),
            "forward": forward.repeat(9).round(4),
        }
        tables.append(
            pl.DataFrame(
                rows | {"strike": strike.ravel(), "type": np.where(strike < forward[:, None], "put", "call").ravel()}
            )
        )
    expiry = first_day(MONTHS[:9]) + 14

    def cracks(month: np.ndarray, offset: np.ndarray) -> pl.DataFrame:
        first, second = (forwards[name][month].round(4) for name in ("HO", "CL"))
        legs = {
            "contract": np.char.add("HO", months[month]),
            "ratio": 42,
            "contract2": np.char.add("CL", months[month]),
        }
        terms = {
            "expiry": expiry[month],
            "strike": (42 * first - second + offset).round(),
            "type": np.where(offset < 0, "put", "call"),
        }
        return pl.DataFrame(legs | terms | {"forward": first, "forward2": second})

    quoted = {
        "quotes.csv": pl.concat(tables),
        "cracks.csv": cracks(np.arange(0, 9, 2).repeat(4), np.tile([-4, -1.5, 1.5, 4], 5)),
    }
    for file, table in quoted.items():
        table = table.insert_column(0, pl.Series("valuation_date", np.full(len(table), TODAY)))
        prices = np.asarray(jaxfwd.price(model, jaxfwd.read_options(table)).value)
        write("refinery", file, table.to_dict() | {"price": prices.round(5)})
    hedge = cracks(np.array([3, 5, 7]), np.full(3, -2)).drop("forward", "forward2")
    write("refinery", "book.csv", hedge.to_dict() | {"lots": [100] * 3})

    days = np.busday_offset(TODAY, np.arange(-130, 1))
    deliveries = np.tile(first_day(np.arange("2025-07", "2027-02", dtype="datetime64[M]")) + 19 * ONE_DAY, 2)
    names, years = np.repeat(list(forwards), len(deliveries) // 2), (deliveries - days[0]).astype(float) / 365
    steady = jaxfwd.JointModel(model.commodities, jaxfwd.JumpCovariance(model.covariance.initial, np.zeros((3, 3))))
    start = np.where(names == "CL", 70, 2.3)
    prices = jaxfwd.simulate(steady, np.arange(len(days)) / 252, years, start, commodity=names, paths=2).forward[0]
    day, contract = np.nonzero((deliveries >= days[:, None]) & (deliveries < days[:, None] + 365 * ONE_DAY))
    rows = {"date": days[day], "commodity": names[contract], "delivery": deliveries[contract]}
    write("refinery", "history.csv", rows | {"price": prices[day, contract].round(4)})


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    oil, picked = invented_model(0.36, [-0.7, 0.25]), MONTHS[[0, 1, 2, 3, 4, 5, 7, 9, 12, 15, 18, 21]]
    last_trade = first_day(picked) - 9 * ONE_DAY
    forward = np.linspace(72, 66.5, 12).round(2)
    write_case("oil", oil, {"expiry": last_trade - 5 * ONE_DAY, "delivery": last_trade, "forward": forward}, 3)
    write_spreads(oil, last_trade, forward)
    write_history("oil", oil, 70.0, 20, 18)
    write_desk(oil)
    write_refinery()

    gas = invented_model(0.6, [-0.5, 0.7], [1 - 0.2 * WINTER, 1.1 + 0.55 * WINTER])
    forward = (3.4 + 0.5 * WINTER[MONTHS.astype(int) % 12]).round(3)
    write_case(
        "gas", gas, {"expiry": first_day(MONTHS) - 5 * ONE_DAY, "delivery": first_day(MONTHS), "forward": forward}, 4
    )
    write_history("gas", gas, 3.5, 1, 14)

    power = invented_model(0.55, [0.2, 0.6], [1 + 0.1 * WINTER, 1 + 0.3 * WINTER])
    starts, lengths = MONTHS[[0, 1, 2, 3, 4, 5, 4, 7, 10, 13, 10, 22]], np.array([1] * 6 + [3] * 4 + [12] * 2)
    periods = {
        "expiry": first_day(starts) - 6 * ONE_DAY,
        "delivery": first_day(starts),
        "delivery_end": first_day(starts + lengths * ONE_MONTH) - ONE_DAY,
    }
    write_case("power", power, periods | {"forward": (85 + 12 * WINTER[starts.astype(int) % 12] / lengths).round(2)}, 3)


if __name__ == "__main__":
    main()
