"""Histories as they really come. Each must give the moves of the tidy one, or be refused."""

import numpy as np
import polars as pl
import pytest
from helpers import constant_model
from test_baskets import LAST_TRADES, TODAY

import jaxfwd
from jaxfwd.market.dates import ONE_DAY

FLAT = constant_model([[0.09]], [1.0], [0.0], [1.0])
DELIVERIES = np.arange("2022-01", "2027-06", dtype="datetime64[M]").astype("datetime64[D]") + 19 * ONE_DAY
ODD_DAY = np.datetime64("2025-11-05")


def rows_of(days=250, winter=0.0):
    """All contracts move alike but for a little noise, and those of the winter by `winter` more."""
    dates, rng = np.busday_offset(TODAY, np.arange(-days, 1)), np.random.default_rng(0)
    is_winter = np.isin(DELIVERIES.astype("datetime64[M]").astype(int) % 12, [10, 11, 0, 1])
    steps = rng.normal(size=(days + 1, 2)) @ [np.full(len(DELIVERIES), 0.02), winter * is_winter]
    prices = 70 * np.exp((steps + 0.001 * rng.normal(size=steps.shape)).cumsum(axis=0))
    held = DELIVERIES.searchsorted(dates)[:, None] + np.arange(14)
    columns = dates.repeat(14), DELIVERIES[held].ravel(), np.take_along_axis(prices, held, 1).ravel()
    return pl.DataFrame(columns, ["date", "delivery", "price"])


def futures(ranks=(1,), quantity=1, **more):
    terms = {"valuation_date": TODAY, "product": "future", "forward": 70.0, "quantity": quantity}
    return jaxfwd.Options(delivery=LAST_TRADES[list(ranks)], **terms | more)


def changes(rows, book=None, model=FLAT):
    found = jaxfwd.scenarios(model, futures() if book is None else book, history=jaxfwd.read_history(rows))
    return dict(zip(found.scenarios["date"].tolist(), found.change))


def times(rows, factor, where):
    return rows.with_columns(price=pl.col("price") * pl.when(where).then(factor).otherwise(1))


def with_weekends(rows):
    fridays = rows.filter(pl.col("date").dt.weekday() == 5)
    return pl.concat([rows, *(fridays.with_columns(pl.col("date") + pl.duration(days=days)) for days in (1, 2))])


UNTIDY = {
    "weekends": with_weekends,
    "cents from a day on": lambda rows: times(rows, 100, pl.col("date") >= ODD_DAY),
    "cents for a day": lambda rows: times(rows, 100, pl.col("date") == ODD_DAY),
    "a point": lambda rows: times(rows, 0.1, (pl.col("date") == ODD_DAY) & (pl.col("delivery").dt.month() == 12)),
    "bars": lambda rows: rows.select("date", "delivery", Open=60.0, High=99.0, Low=9.0, Close="price", Volume=100),
}


@pytest.mark.parametrize("name", UNTIDY)
def test_what_is_no_move_of_the_market_changes_nothing(name):
    assert changes(UNTIDY[name](rows := rows_of())) == pytest.approx(changes(rows), abs=1e-9)


@pytest.mark.parametrize("factor", [0.55, -2.0])
def test_a_crash_stays_in_even_below_zero(factor):
    is_hit = (pl.col("date") == ODD_DAY) & (pl.col("delivery") < np.datetime64("2026-01-01"))
    rows = times(rows_of(), factor, is_hit)
    before, after = rows.filter(
        pl.col("date").is_between(ODD_DAY - ONE_DAY, ODD_DAY), delivery=np.datetime64("2025-12-20")
    )["price"]
    found = changes(rows, model=jaxfwd.Model(FLAT.loadings, FLAT.covariance, shift=400))
    assert found[ODD_DAY.item()] == pytest.approx(470 * ((after + 400) / (before + 400) - 1))


def test_a_fall_through_the_models_floor_loses_all_and_says_so(caplog):
    found = changes(times(rows_of(), -1, pl.col("date") == ODD_DAY))
    assert found[ODD_DAY.item()] == pytest.approx(-70, rel=0.01) and "a larger --shift" in caplog.text


def test_one_markets_holiday_does_not_part_a_spread():
    rows, model = rows_of(), jaxfwd.JointModel(dict.fromkeys("ab", jaxfwd.Commodity(FLAT.loadings)), FLAT.covariance)
    histories = {"a": rows, "b": rows.filter(pl.col("date").dt.day() != 4)}
    found = jaxfwd.scenarios(
        model,
        futures((1, 1), [1, -1], commodity=["a", "b"]),
        history={name: jaxfwd.read_history(own) for name, own in histories.items()},
    )
    assert len(found.change) > 235 and abs(found.change).max() < 1e-9


def test_another_commoditys_history_is_refused():
    months = [f"{'FGHJKMNQUVXZ'[at % 12]}{25 + at // 12}" for at in range(24)]
    days = np.busday_offset("2025-01-02", np.arange(300))
    listed = jaxfwd.Options(
        valuation_date="2024-01-02", contract=["CL" + each for each in months], product="future", forward=1.0
    )
    rows = pl.DataFrame({"date": days}).join(listed.to_frame().select(delivery="expiry"), how="cross")
    history = jaxfwd.read_history(rows.with_columns(price=70 + pl.int_range(pl.len()).sin()))
    books = {
        code: jaxfwd.Options(valuation_date=TODAY, contract=code + "M26", product="future", forward=3.0)
        for code in ("CL", "NG")
    }
    assert jaxfwd.risk(FLAT, books["CL"], history=history).value_at_risk > 0
    with pytest.raises(jaxfwd.InputError, match="the history is not of Henry Hub"):
        jaxfwd.risk(FLAT, books["NG"], history=history)


def test_a_spread_moves_as_those_of_its_season_did():
    rows = rows_of(1000, winter=0.01)
    # From February's contract: into the summer, within it, and into the winter.
    out, within, into = (np.std([*changes(rows, futures((at, at + 1), [1, -1])).values()]) for at in (0, 4, 8))
    assert (out, into) == pytest.approx((0.7, 0.7), rel=0.15) and within < out / 3
