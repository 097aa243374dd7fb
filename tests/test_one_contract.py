"""The law: every spelling of one trade is one contract, and so has one price. All data here is synthetic."""

import functools
import json
import shutil

import numpy as np
import polars as pl
import pytest
from helpers import REFERENCE, approx, black_call, constant_model, run, saved, table
from hypothesis import given, settings
from hypothesis import strategies as st
from synthetic_report import report

import jaxfwd
from jaxfwd import InputError
from jaxfwd.cli.main import main
from jaxfwd.market.dates import ONE_DAY, ONE_MONTH, first_day, last_day
from jaxfwd.market.listed_table import read_listed
from jaxfwd.models.calendar import quotes_on_the_marks

CASES = json.loads((REFERENCE / "contracts" / "cases.json").read_text(encoding="utf-8"))
TODAY, LISTED, FLAT = np.datetime64("2026-02-09"), read_listed(), constant_model([[0.09]], [1.0], [0.0], [1.0])
MONTHS = np.datetime64("2026-04") + np.arange(15) * ONE_MONTH
# For each future: its option, its price, and that option's strike as its symbol has it.
MARKETS = {"NG": ("LN", 3.5, "3500"), "CL": ("LO", 70.0, "7000"), "DEBM": ("O2BM", 80.0, "80")}
SEASON = 1 + 0.3 * np.cos(np.arange(15) * np.pi / 6 + 1.5)


def quotes_of(symbol, by):
    """Three strikes on each month, by its `"code"` or by its `"dates"`."""
    (option, level, _), future = MARKETS[symbol], LISTED[symbol]
    named = {"contract": [future.code(month) for month in MONTHS]}
    if by == "dates":
        named = {
            "delivery": [*map(future.delivery, MONTHS)],
            "expiry": [LISTED[option].series(m).expiry for m in MONTHS],
        }
        named |= {"delivery_end": last_day(MONTHS)} if future.period else {}
    months = {name: np.repeat(column, 3) for name, column in named.items()}
    forward, moneyness = np.repeat(level * SEASON**0.3, 3), np.tile([0.9, 1.0, 1.1], len(MONTHS))
    options = jaxfwd.Options(
        **months, symbol=symbol, valuation_date=TODAY, forward=forward, strike=forward * moneyness, rate=0.04
    )
    return jaxfwd.Quotes(options, implied_vol=np.repeat(0.35 * SEASON, 3) * moneyness**0.1)


@functools.cache
def fit_of(symbol, by="code"):
    return jaxfwd.calibrate(quotes_of(symbol, by), max_iterations=8)


def priced(fit, **columns):
    return np.asarray(jaxfwd.price(fit.model, jaxfwd.read_options(columns, fit=fit)).value)


@pytest.fixture(scope="module")
def cases(tmp_path_factory):
    folder = shutil.copytree(REFERENCE / "contracts", tmp_path_factory.mktemp("cases") / "contracts")
    for name, quotes in [("dated", "gas-by-date.csv"), ("coded", "gas-by-code.csv")]:
        assert main(["calibrate", str(folder / quotes), "--out", str(folder / name), "-q"]) == 0
    return folder


def test_the_trades_that_were_priced_as_other_contracts(cases, capsys, monkeypatch):
    monkeypatch.chdir(cases)

    def numbers(command, column):
        status, output, errors = run(capsys, *command.split())
        assert status in (0, 3), errors
        return status, [json.loads(output)[column]] if output.startswith("{") else table(output)[column].to_list()

    # These name no contract for certain, and are refused by name.
    refused = {"monday-weekly", "size-as-volume"}
    for name, case in CASES.items():
        if "says" in case or name in refused:
            status, _, errors = run(capsys, *case["run"].split())
            assert status in case.get("exit", [2]) and case.get("says", case.get("or_says")) in errors, name
            continue
        (status, found), right = numbers(case["run"], case["column"]), case.get("right")
        right = right or numbers(case["same_as"], case["column"])[1]
        assert status in case.get("exit", [0]) and found == approx(right, rel=case.get("within", 1e-5)), name
    assert (cases / "dated" / "model.json").read_bytes() == (cases / "coded" / "model.json").read_bytes()


@pytest.mark.parametrize("symbol", MARKETS)
@settings(max_examples=6)
@given(at=st.integers(0, 14), side=st.sampled_from(["call", "put"]))
def test_every_spelling_of_a_trade_has_one_price(symbol, at, side):
    (option, strike, in_symbol), future, month = MARKETS[symbol], LISTED[symbol], MONTHS[at]
    code, name, terms = future.code(month), f"{month.item():%b-%y}", {"strike": strike, "type": side}
    own = option + code.removeprefix(symbol)
    dates = {"expiry": LISTED[option].series(month).expiry, "delivery": future.delivery(month)}
    dates |= {"delivery_end": last_day(month)} if future.period else {}
    spellings = [
        {"contract": code, **terms},
        {"contract": own, **terms},
        {"contract": name, **terms},
        {"contract": f"{symbol} {month}", **terms},
        {"contract": name, "symbol": option, **terms},
        {"contract": code, "expiry": dates["expiry"], **terms},
        {"contract": code, **dates, **terms},
        {"symbol": symbol, **dates, **terms},
        {"symbol": f"{own[:-2]}{own[-1]} {side[0].upper()}{in_symbol}"},
        {"contract": f"{option} {name} {strike} {side}"},
    ]
    assert len({priced(fit_of(symbol), **each)[0] for each in spellings}) == 1


@pytest.mark.parametrize("symbol", MARKETS)
def test_every_spelling_of_a_strip_has_one_price(symbol):
    fit, future, terms = (
        fit_of(symbol),
        LISTED[symbol],
        {"expiry": "2026-11-16", "strike": MARKETS[symbol][1], "type": "call"},
    )
    period, months = {"delivery": "2027-01-01", "delivery_end": "2027-03-31"}, MONTHS[9:12]
    names = [{"contract": "Q1 27"}, {"contract": "1Q27", "symbol": symbol}, {"contract": f"{symbol} 2027-01"} | period]
    assert len({priced(fit, **each, **terms)[0] for each in [*names, period]}) == 1
    trades = (
        period
        if future.period
        else {"delivery": future.delivery(months[0]), "delivery_end": future.delivery(months[2])}
    )
    swaptions = {priced(fit, **each, **terms, product="swaption")[0] for each in [*names, trades]}
    assert len(swaptions) == 1 and swaptions.pop() == approx(priced(fit, **period, **terms)[0], rel=0.03)


@pytest.mark.parametrize("symbol", MARKETS)
def test_fits_by_code_and_by_date_are_the_same_fit(symbol):
    by_code, by_date = fit_of(symbol), fit_of(symbol, "dates")
    assert (by_code.model.marks.dates == by_date.model.marks.dates).all()
    np.testing.assert_allclose(by_code.prices.value, by_date.prices.value, rtol=1e-9)


def test_a_report_and_its_codes_are_the_same_quotes(tmp_path):
    whole = jaxfwd.read_quotes(saved(tmp_path, report(), "report.txt"), symbol="LO")
    rows = whole.to_frame().select(
        "valuation_date", "forward", "strike", "type", "discount", "price", contract="LO " + pl.col("contract")
    )
    first, second = (quotes_on_the_marks(None, each) for each in (whole, jaxfwd.read_quotes(rows)))
    assert first.options.schedule == second.options.schedule
    np.testing.assert_array_equal(first.market_vol, second.market_vol)


@pytest.mark.parametrize("symbol", MARKETS)
@settings(max_examples=6)
@given(at=st.integers(2, 14))
def test_a_month_of_delivery_days_is_near_its_future(symbol, at):
    fit, month = fit_of(symbol), MONTHS[at]
    terms = {"expiry": LISTED[MARKETS[symbol][0]].series(month).expiry, "type": "call", "exercise": "european"}
    terms |= {"strike": MARKETS[symbol][1] * SEASON[at] ** 0.3}
    days = priced(fit, delivery=first_day(month), delivery_end=last_day(month), **terms)
    assert days[0] == approx(priced(fit, contract=LISTED[symbol].code(month), **terms)[0], rel=0.05)


@pytest.mark.parametrize("dates", [first_day(MONTHS), [*map(LISTED["NG"].delivery, MONTHS)]], ids=["firsts", "trades"])
def test_a_day_has_the_marks_of_the_future_that_delivers_it(dates):
    """With flat loadings, a quarter's volatility is the mean of its days' marks."""
    fitted = jaxfwd.Fitted(TODAY, commodity="Henry Hub gas", last_delivery=dates[-1])
    model = jaxfwd.Model(FLAT.loadings, FLAT.covariance, marks=jaxfwd.Marks(dates, [SEASON]), fitted=fitted)
    period = {"valuation_date": TODAY, "expiry": "2026-12-14", "delivery": "2027-01-01", "delivery_end": "2027-03-31"}
    exact = black_call(3.5, 3.5, 0.3 * np.average(SEASON[9:12], weights=[31, 28, 31]) * np.sqrt(308 / 365))
    assert jaxfwd.price(model, jaxfwd.Options(**period, forward=3.5, strike=3.5)).value[0] == approx(exact, rel=1e-7)
    swap = jaxfwd.price(
        model, jaxfwd.Options(**period, forward=3.5, strike=3.5, product="swap"), method="mc", paths=2000
    )
    assert swap.value[0] == approx(exact, rel=0.003)
    spread = jaxfwd.Options(**period, forward=3.5, delivery2="2027-06-01", forward2=1e-9, strike=3.5)
    assert jaxfwd.price(model, spread).value[0] == approx(exact, rel=1e-4)
    lone = jaxfwd.Options(
        valuation_date=TODAY, expiry="2026-12-14", delivery="2027-03-10", forward=3.5, strike=3.5, symbol="NG"
    )
    mark = np.interp(np.datetime64("2027-03-10").astype(int), np.array(dates).astype(int), SEASON)
    assert jaxfwd.price(model, lone).value[0] == approx(black_call(3.5, 3.5, 0.3 * mark * np.sqrt(308 / 365)), rel=1e-7)


@pytest.mark.parametrize("symbol", MARKETS)
@settings(max_examples=3)
@given(order=st.permutations(range(5)), cut=st.integers(1, 4))
def test_totals_depend_neither_on_the_order_nor_on_the_company(symbol, order, cut):
    fit, codes, strike = fit_of(symbol), [*map(LISTED[symbol].code, MONTHS[[2, 5, 5, 9, 0]])], MARKETS[symbol][1]
    book = pl.DataFrame(
        {"contract": codes, "type": ["call", "put", None, "put", "call"], "lots": [3, -2, 5, 1, 0]}
    ).with_columns(strike=pl.when(pl.col("type").is_not_null()).then(strike))

    def totals(rows):
        options = jaxfwd.read_options(book[rows], fit=fit)
        found = jaxfwd.greeks(fit.model, options, ["delta"])
        return np.asarray(options.quantity) @ np.transpose([found.price.value, found.delta])

    np.testing.assert_allclose(totals(order), totals([*range(5)]), rtol=1e-9)
    np.testing.assert_allclose(totals(order[:cut]) + totals(order[cut:]), totals(order), rtol=1e-7)


def test_a_fit_speaks_for_its_own_commodity_and_week_alone():
    model = fit_of("NG").model

    def reasons(days=0, **named):
        options = jaxfwd.Options(valuation_date=TODAY + days * ONE_DAY, expiry=0.3, forward=3.5, strike=3.5, **named)
        return jaxfwd.price(model, options).reasons[0]

    assert {reasons(**named) for named in [{"contract": "LNU26"}, {"commodity": "Natural gas"}, {"days": 7}]} == {"ok"}
    assert reasons(8) == reasons(-8) == "stale_model"
    for named in [{"contract": "CLU26"}, {"commodity": "Coffee"}, {"symbol": "BRN"}]:
        with pytest.raises(InputError, match="but the model was fitted to Henry Hub gas"):
            reasons(**named)
    with pytest.raises(InputError, match="PEAK, but the model was fitted to German power"):
        priced(fit_of("DEBM"), contract="Jun-26", expiry="2026-05-26", Load="Peak", strike=80, type="call", forward=90)


def test_a_future_that_the_curve_lacks_is_not_ok():
    curve = jaxfwd.read_curve({"contract": ["NGM26", "NGQ26"], "price": [3.0, 4.0]}, date=TODAY)
    options = jaxfwd.Options(valuation_date=TODAY, contract=["NGM26", "NGN26"], strike=3.5, curve=curve)
    assert jaxfwd.price(FLAT, options).reasons.tolist() == ["ok", "forward_estimated"]
    assert jaxfwd.price(FLAT, options.with_forward(3.4)).ok.all()
    for terms, message in [
        ({"average_start": "2026-06-01", "expiry": "2026-06-30"}, "a month that the curve skips"),
        (
            {"contract": "NG 2026-06", "delivery_end": "2026-08-31", "expiry": "2026-05-01", "product": "swaption"},
            "skips",
        ),
        (
            {"delivery": "2026-05-01", "delivery_end": "2026-07-31", "expiry": 0.1, "product": "swaption"},
            "whole months",
        ),
    ]:
        with pytest.raises(InputError, match=message):
            jaxfwd.Options(valuation_date=TODAY, strike=3.5, curve=curve, **terms)
