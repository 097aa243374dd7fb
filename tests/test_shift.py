"""Shifted models, normal volatilities, and days of prices below zero."""

import itertools
import json

import numpy as np
import polars as pl
import pytest
from helpers import approx, black_call, run, saved, table
from scipy.stats import norm
from test_baskets import LAST_TRADES, MODEL, PRICES, TODAY, curve

import jaxfwd
from jaxfwd import InputError, Options
from jaxfwd.market.dates import ONE_DAY

SHIFT = 80.0
SHIFTED = jaxfwd.Model(MODEL.loadings, MODEL.covariance, shift=SHIFT)
BLANK = {"product": "", "delivery_end": None, "delivery2": None, "average_start": None, "exercise": ""}
ROWS = [
    {},
    {"exercise": "american", "type": "put"},
    {"product": "digital"},
    {"product": "spread", "delivery2": "2026-08-20"},
    {"average_start": "2026-02-02", "expiry": "2026-02-27", "delivery": "2026-02-20"},
    {"product": "swap", "delivery_end": "2026-06-10"},
    {"product": "swaption", "delivery_end": "2026-07-31"},
]


def every_product(move):
    rows = [BLANK | {"expiry": "2026-05-15", "delivery": "2026-05-20", "type": "call"} | row for row in ROWS]
    columns = {name: [row[name] for row in rows] for name in rows[0]}
    strike = np.where(np.array(columns["product"]) == "spread", 1.5, 71 + move)
    return Options(
        **columns, strike=strike, fixed_average=69 + move, rate=0.04, valuation_date=TODAY, curve=curve(PRICES + move)
    )


def test_a_shifted_model_is_the_plain_one_on_shifted_prices():
    below, plain = every_product(-SHIFT), every_product(0.0)
    found, expected = jaxfwd.price(SHIFTED, below), jaxfwd.price(MODEL, plain)
    assert (below.forward < 0).all() and found.ok.all()
    np.testing.assert_allclose(found.value, expected.value, rtol=1e-9)
    assert np.isnan(jaxfwd.implied_vol(below, found)).tolist() == [True] * 3 + [False] + [True] * 3
    normal = (jaxfwd.implied_vol(*each, normal=True) for each in ((below, found), (plain, expected)))
    np.testing.assert_allclose(*normal, rtol=1e-7)


def test_simulation_moments_and_risk_under_a_shift():
    below, plain = (every_product(move)[[0, 4]] for move in (-SHIFT, 0.0))
    simulated = (jaxfwd.price(*each, method="mc", paths=2000).value for each in ((SHIFTED, below), (MODEL, plain)))
    np.testing.assert_allclose(*simulated, rtol=1e-9)
    np.testing.assert_allclose(jaxfwd.risk(SHIFTED, below).ladder.delta, jaxfwd.risk(MODEL, plain).ladder.delta, 1e-7)
    np.testing.assert_allclose(jaxfwd.forward_moment(SHIFTED, below[0]).value, below.forward[0], rtol=1e-7)
    paths = [jaxfwd.simulate(*each, paths=10).forward for each in ((SHIFTED, 0.5, 1.0, -5.0), (MODEL, 0.5, 1.0, 75.0))]
    np.testing.assert_allclose(paths[0] + SHIFT, paths[1])


def test_a_payoff_of_your_own_sees_unshifted_strikes():
    class Floored(jaxfwd.AbstractProduct):
        name = "floored at zero"

        def value(self, vanilla, strike, is_call):
            return vanilla(strike, False) - vanilla(0.0, False)

    own = jaxfwd.price(SHIFTED, Options(expiry=0.5, forward=2.0, strike=5.0, product=Floored()))
    puts = jaxfwd.price(MODEL, Options(expiry=0.5, forward=82.0, strike=[85.0, 80.0], type="put")).value
    del jaxfwd.contracts.products.product.PRODUCTS[Floored.name]
    assert own.value[0] == approx(puts[0] - puts[1], abs=1e-6)


def test_the_normal_volatility_of_an_average_against_its_gaussian_law():
    options = every_product(-SHIFT)[4]
    days = np.busday_offset(TODAY, np.arange(1, 10))
    years = (days - TODAY).astype(float) / 365
    deviation = 25 * np.sqrt(np.minimum.outer(years, years).sum()) / 20
    gain = (10 * 69 + 5 * PRICES[0] + 5 * PRICES[1]) / 20 - 71
    price = options.discount * (gain * norm.cdf(gain / deviation) + deviation * norm.pdf(gain / deviation))
    assert jaxfwd.implied_vol(options, price, normal=True)[0] == approx(25, rel=1e-9)


def test_normal_quotes_are_blacks_where_that_exists():
    options = Options(expiry=1.0, forward=[100.0, -5.0, 3.0], strike=[100.0, -5.0, 3.0])
    quotes = jaxfwd.Quotes(options, normal_vol=20.0)
    assert quotes.used.all() and quotes.is_normal.tolist() == [False, True, True]
    np.testing.assert_allclose(quotes.market_vol, [2 * norm.ppf(0.5 + 0.1 * norm.pdf(0)), 20, 20])
    with pytest.raises(InputError, match=r"implied_vol\[1\].*normal_vol"):
        jaxfwd.Quotes(options, implied_vol=0.3)


@pytest.mark.parametrize(
    ("model", "terms", "message"),
    [
        (MODEL, {"forward": 0.0}, "forward.*above 0.*--shift"),
        (MODEL, {"strike": -1.0}, "strike.*at least 0.*--shift"),
        (SHIFTED, {"forward": -80.0}, "forward.*above -80.*--shift"),
        (SHIFTED, {"forward2": -90.0, "delivery2": 2.0}, "forward2.*--shift"),
    ],
)
def test_prices_beyond_the_shift_are_refused(model, terms, message):
    with pytest.raises(InputError, match=message):
        jaxfwd.price(model, Options(**{"expiry": 1.0, "forward": 5.0, "strike": 5.0} | terms))


def test_one_negative_future_in_a_strip_is_refused():
    with pytest.raises(InputError, match=r"is -3.*--shift"):
        jaxfwd.price(MODEL, every_product(0.0)[6].with_forward(curve(np.where(np.arange(60) == 4, -3, PRICES))))


def test_a_shift_is_saved_in_format_3(tmp_path):
    jaxfwd.save_model(SHIFTED, path := tmp_path / "model.json")
    assert jaxfwd.load_model(path).shift == SHIFT and json.loads(path.read_text())["format"] == 3
    path.write_text(path.read_text().replace('"shift": 80', '"shift": -80'))
    with pytest.raises(InputError, match=r"shift must be.*at least 0"):
        jaxfwd.load_model(path)


def test_a_day_below_zero_is_fitted_priced_and_risked_by_command(capsys, tmp_path):
    delivery, forward = LAST_TRADES[1:7].repeat(7), np.repeat([-5.0, 6.0, 14.0, 19.0, 22.0, 24.0], 7)
    strike = (forward + np.tile(np.linspace(-22, 22, 7), 6) * np.sqrt((delivery - TODAY).astype(float) / 365)).round()
    terms = {
        "valuation_date": np.full(42, TODAY),
        "expiry": delivery - 3 * ONE_DAY,
        "delivery": delivery,
        "forward": forward,
    }
    terms |= {"strike": strike, "type": np.where(strike < forward, "put", "call")}
    prices = jaxfwd.price(SHIFTED, options := Options(**terms))
    normal, by_price = np.asarray(jaxfwd.implied_vol(options, prices, normal=True)), np.arange(42) % 2 == 0
    quoted = {"price": np.where(by_price, prices.value, np.nan), "normal_vol": np.where(by_price, np.nan, normal)}
    pl.DataFrame(terms | quoted).fill_nan(None).write_csv(quotes := tmp_path / "quotes.csv")

    status, _, errors = run(capsys, "calibrate", quotes, "--out", folder := tmp_path / "fit")
    assert status == 2 and "quotes.csv, row 2, column forward" in errors and "--shift" in errors
    assert run(capsys, "calibrate", quotes, "--out", folder, "--shift", SHIFT)[0] == 0
    fit = pl.read_csv(folder / "fit.csv")
    is_normal = (fit["vol_kind"] == "normal").to_numpy()
    assert len(fit) == 42 and is_normal[:7].all() and not is_normal[-7:].any()
    np.testing.assert_allclose(fit["market_vol"].to_numpy()[is_normal], normal[is_normal], rtol=1e-7)
    np.testing.assert_allclose(fit["model_vol"], fit["market_vol"], rtol=0.02)

    status, output, _ = run(capsys, "price", folder / "model.json", quotes)
    assert status == 0 and table(output)["model_vol"].is_null().to_list() == is_normal.tolist()
    np.testing.assert_allclose(table(output)["model_normal_vol"], normal, atol=0.25)
    book = saved(
        tmp_path,
        f"expiry,delivery,forward,strike,type\n{delivery[0] - 3 * ONE_DAY},{delivery[0]},-5,-5,call\n",
        "book.csv",
    )
    status, output, _ = run(capsys, "risk", folder / "model.json", book, "--date", TODAY, "--quotes", quotes)
    found = json.loads(output)
    assert status == 0 and 0.45 < found["delta_ladder"][0]["delta"] < 0.56
    # At the money, a price is in proportion to the normal volatility.
    assert sum(rung["vega"] for rung in found["vega_ladder"][:1]) == approx(0.01 * found["value"] / normal[3], rel=0.15)


def test_a_smooth_smile_under_a_shift_is_not_wild():
    def wild(forward, shift, strike, scale=1.0):
        price = scale * black_call(forward + shift, strike + shift, 0.6 * forward / (forward + shift))
        quotes = jaxfwd.Quotes(jaxfwd.Options(expiry=0.25, forward=forward, strike=strike), price=price)
        return [at for at, reason in enumerate(quotes.set_aside) if "wild" in reason]

    for forward, shift in itertools.product((5, 12, 20), (20, 60)):
        assert not wild(forward, shift, np.array([0.5, *np.linspace(0.4, 2.2, 9) * forward]))
        assert not wild(forward, shift, np.linspace(1, 2.5 * forward, 12))
    assert wild(20, 20, np.linspace(8, 40, 12), np.where(np.arange(12) == 5, 1.3, 1)) == [5]
