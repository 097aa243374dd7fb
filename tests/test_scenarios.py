"""Scenarios against plain prices on the moved inputs, and the value at risk against the history itself."""

import json

import equinox as eqx
import jax
import numpy as np
import polars as pl
import pytest
from helpers import black_call, case, constant_model, run, saved, table
from test_baskets import LAST_TRADES, MODEL, PRICES, TODAY, curve
from test_shift import SHIFT, SHIFTED, every_product

import jaxfwd
from jaxfwd.analytics import next_day
from jaxfwd.analytics.tail import tail_of
from jaxfwd.market.dates import ONE_DAY
from jaxfwd.pricing.exercise import pricer as exercise

DELIVERIES = np.arange("2025-09", "2031-06", dtype="datetime64[M]").astype("datetime64[D]") + 19 * ONE_DAY
BOOK = """product,expiry,delivery,delivery_end,delivery2,average_start,fixed_average,strike,type,exercise,quantity
,2026-05-15,2026-05-20,,,,,71,call,,100
,2026-05-15,2026-05-20,,,,,71,put,american,-200
digital,2026-05-15,2026-05-20,,,,,71,call,,3000
spread,2026-05-15,2026-05-20,,2026-08-20,,,1.5,call,,400
average,2026-04-30,,,,2026-02-02,69,71,call,,-500
swap,2026-05-15,2026-05-20,2026-06-10,,,,71,put,,600
swaption,2026-05-15,2026-05-20,2026-07-31,,,,71,call,,-700
future,,2026-07-20,,,,,,,,800
"""


def history_in(folder, days, ranks=12):
    """With the relative change on each day of each of the first contracts that trade then."""
    dates = np.busday_offset(np.datetime64(TODAY), np.arange(-days, 1))
    prices = 70 * np.exp(0.02 * np.random.default_rng(0).normal(size=(days + 1, len(DELIVERIES))).cumsum(axis=0))
    held = np.searchsorted(DELIVERIES, dates)[:, None] + np.arange(ranks + 1)
    rows = {"date": dates.repeat(ranks + 1), "delivery": DELIVERIES[held].ravel()}
    pl.DataFrame(rows | {"price": np.take_along_axis(prices, held, 1).ravel()}).write_csv(folder / "history.csv")
    return folder / "history.csv", dates[1:], np.take_along_axis(prices[1:] / prices[:-1] - 1, held[1:, :ranks], 1)


def flags_for(folder, model, prices, book=BOOK):
    jaxfwd.save_model(model, folder / "model.json")
    curve(prices).to_frame().write_csv(folder / "curve.csv")
    market = "--curve", folder / "curve.csv", "--date", TODAY, "--rate", 0.04
    return folder / "model.json", saved(folder, book, "book.csv"), *market


def value_by_price(capsys, folder, model, prices, book=BOOK, *flags):
    priced = table(run(capsys, "price", *flags_for(folder, model, prices, book), *flags)[1])
    return (priced["model_price"] * priced["quantity"]).sum()


def test_a_grid_is_the_price_on_moved_inputs_for_every_product(capsys, tmp_path):
    status, output, _ = run(capsys, "scenarios", *flags_for(tmp_path, MODEL, PRICES), "--forwards=-10%,0", "--vols=0.2")
    found, today = table(output), value_by_price(capsys, tmp_path, MODEL, PRICES)
    assert status == 0 and found.columns[:4] == ["forward_move", "vol_move", "value", "change"]
    louder = eqx.tree_at(lambda m: (m.loadings.level, m.loadings.amplitude), MODEL, replace_fn=lambda each: 1.2 * each)
    expected = np.array([value_by_price(capsys, tmp_path, louder, factor * PRICES) for factor in (0.9, 1)])
    np.testing.assert_allclose(found["value"], expected, rtol=1e-9)
    np.testing.assert_allclose(found["change"], expected - today, atol=1e-5)


def test_a_small_move_of_vols_is_vega_under_price_jumps():
    model = case("paper-bns")[0]
    model = eqx.tree_at(lambda each: each.covariance.jumps[0].price_jump, model, np.array(-0.2))
    put = jaxfwd.Options(expiry=0.5, delivery=0.6, forward=70.0, strike=60.0, type="put")
    found = jaxfwd.greeks(model, put)
    point = 0.01 / jaxfwd.implied_vol(put, found.price).item()
    low, high = jaxfwd.scenarios(model, put, vols=[-point, point]).change
    assert (high - low) / 2 == pytest.approx(found.vega.item(), rel=0.01)


def test_vol_points_move_each_contracts_volatility_at_the_money():
    terms = {"valuation_date": TODAY, "forward": 70.0, "strike": 70.0, "quantity": [1, 2]}
    options = jaxfwd.Options(expiry=LAST_TRADES[[1, 12]] - 5 * ONE_DAY, delivery=LAST_TRADES[[1, 12]], **terms)
    vols = np.asarray(jaxfwd.implied_vol(options, jaxfwd.price(MODEL, options))) + np.array([[-0.05], [0], [0.05]])
    expected = black_call(70, 70, vols * np.sqrt(options.expiry)) @ [1, 2]
    np.testing.assert_allclose(jaxfwd.scenarios(MODEL, options, vol_points=[-5, 0, 5]).value, expected, rtol=1e-5)
    with pytest.raises(jaxfwd.InputError, match="cannot move by -50 points"):
        jaxfwd.scenarios(MODEL, options, vol_points=[-50])


def test_a_future_below_zero_loses_in_a_crash():
    future = jaxfwd.Options(product="future", delivery=0.1, forward=-10.0)
    assert jaxfwd.scenarios(SHIFTED, future, forwards=[-0.5]).change == pytest.approx([-0.5 * (SHIFT - 10)])


def test_a_day_of_history_is_tomorrows_price_on_the_curve_moved_by_rank(capsys, tmp_path, monkeypatch):
    monkeypatch.setattr(next_day, "SKEW_MOVE", 0)
    still = eqx.tree_at(lambda each: each.covariance.diffusion, MODEL, np.zeros((2, 2)))
    history, days, changes = history_in(tmp_path, 22, len(PRICES))
    found = table(run(capsys, "scenarios", *flags_for(tmp_path, still, PRICES), "--history", history)[1])
    assert found["date"].to_list() == days.astype(str).tolist()
    ranks = np.abs(DELIVERIES[np.datetime64(TODAY) <= DELIVERIES] - np.array(LAST_TRADES, "M8[D]")[:, None]).argmin(1)
    state, drift = np.asarray(still.covariance.initial), np.asarray(still.covariance.linear_drift)
    state = state + (state @ drift + drift.T @ state + still.covariance.constant_drift) / 365
    later = eqx.tree_at(lambda each: each.covariance.initial, still, state)
    # Ten fixings were made, and the eleventh is today's front future.
    book = BOOK.replace(",69,71", f",{(690 + PRICES[0]) / 11},71")
    # The front contract changes after the third of these days.
    for day in (2, 3, 21):
        expected = value_by_price(
            capsys, tmp_path, later, PRICES * (1 + changes[day, ranks]), book, "--date", TODAY + ONE_DAY
        )
        assert found["value"][day] == pytest.approx(expected, abs=0.1)


def test_many_strikes_of_a_smile_are_within_their_errors(tmp_path):
    history, strikes = jaxfwd.read_history(history_in(tmp_path, 22)[0]), np.linspace(55, 90, 100)
    terms = {"valuation_date": TODAY, "expiry": "2026-05-15", "delivery": "2026-05-20", "forward": 70.0}
    options = jaxfwd.Options(strike=strikes, quantity=np.cos(strikes), **terms)
    together = jaxfwd.scenarios(MODEL, options, history=history)
    apart = [jaxfwd.scenarios(MODEL, options[at::10], history=history, tolerance=1e-9).value for at in range(10)]
    assert (abs(together.value - sum(apart)) < together.error).all() and together.error.max() < 100 * 70 * 1e-6


def test_futures_have_the_value_at_risk_of_their_history(capsys, tmp_path):
    history, days, changes = history_in(tmp_path, 100)
    jaxfwd.save_model(constant_model([[0.09]], [1.0], [0.0], [1.0]), model := tmp_path / "flat.json")
    book = "product,contract,forward,lots,desk\nfuture,CLJ26,70,3,<b>&$\nFUT,CLQ26,68,-2,NaN\n"
    flags = "--date", TODAY, "--history", history, "--level", 0.97, "--by", "Desk", "--report", tmp_path / "risk.html"
    status, output, _ = run(capsys, "risk", model, saved(tmp_path, book, "<i>.csv"), *flags)
    found, gains = json.loads(output), 210_000 * changes[:, 1] - 136_000 * changes[:, 5]
    assert status == 0 and found["value"] == 74_000
    assert found["value_at_risk"] == pytest.approx(-np.sort(gains)[2], rel=1e-11)
    assert found["expected_shortfall"] == pytest.approx(-np.sort(gains)[:3].mean(), rel=1e-11)
    assert found["worst_days"][0]["date"] == str(days[gains.argmin()])
    assert [(rung["contract"], rung["lots"]) for rung in found["delta_ladder"]] == [("CLJ26", 3), ("CLQ26", -2)]
    assert found["subtotals"]["NaN"]["value_at_risk"] == pytest.approx(136_000 * np.sort(changes[:, 5])[-3])
    page = (tmp_path / "risk.html").read_text(encoding="utf-8")
    assert "&lt;b&gt;&amp;$" in page and "&lt;i&gt;.csv" in page and "<i>" not in page and page.count("<img") == 3

    far = saved(tmp_path, "product,contract,forward\nfuture,CLZ30,70\n")
    found = json.loads(run(capsys, "risk", model, far, "--date", TODAY, "--history", history, "--level", 0.999)[1])
    assert "past the history's last" in found["warnings"][0] and "too few" in found["warnings"][1]


@pytest.mark.parametrize(
    ("days", "level", "rank", "mean"), [(500, 0.99, 5, 2), (100, 0.95, 5, 2), (250, 0.99, 3, 0.8), (20, 0.999, 1, 0)]
)
def test_the_tail_is_exactly_its_share_of_the_days(days, level, rank, mean):
    assert tail_of(np.arange(days) - 1000.0, level)[:2] == pytest.approx((1001 - rank, 1000 - mean), rel=1e-13)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["scenarios"], "give either a grid"),
        (["scenarios", "--forwards=-10,0"], "--forwards takes relative moves above -1"),
        (["scenarios", "--vols=up"], "--vols takes"),
        (["scenarios", "--vols=0.1", "--vol-points=5"], "either vols or vol_points"),
        (["risk", "--rates", "any"], "--rate or --rates"),
        (["risk", "--level", "0.9"], "needs --history"),
        (["risk", "--history", "any", "--level", "99"], "such as 0.99"),
        (["risk", "--by", "trader"], "has no column 'trader' for --by"),
    ],
)
def test_bad_flags(capsys, tmp_path, flags, message):
    status, output, messages = run(capsys, flags[0], *flags_for(tmp_path, MODEL, PRICES), *flags[1:])
    assert (status, output) == (2, "") and message in messages


def test_price_scenarios_takes_every_product_under_a_shift():
    options, curves = every_product(-SHIFT), [curve(PRICES * factor - SHIFT) for factor in (0.9, 1.1)]
    found = jaxfwd.price_scenarios(SHIFTED, options, forwards=curves)
    for value, each in zip(found.value, curves):
        np.testing.assert_allclose(value, jaxfwd.price(SHIFTED, options.with_forward(each)).value, rtol=1e-9)
    with pytest.raises(jaxfwd.InputError, match=r"in a scenario.*--shift"):
        jaxfwd.price_scenarios(SHIFTED, options[:2], forwards=np.array([[-9, -9], [-9, -90.0]]))
    with pytest.raises(jaxfwd.InputError, match="give with_forward a curve"):
        jaxfwd.price_scenarios(SHIFTED, options, forwards=[60.0])


@pytest.mark.parametrize("model", [MODEL, SHIFTED, case("paper-bns-fixed-lag")[0]])
def test_prices_read_off_tables_are_within_their_errors(model, monkeypatch):
    rng, served, read = np.random.default_rng(0), [], exercise.read_off_tables
    monkeypatch.setattr(exercise, "read_off_tables", lambda *given: served.extend(given[0].rows) or read(*given))
    expiry = np.append(rng.choice([1 / 365, 0.1, 1.0], 238), [0, -1])
    strike = np.append(0, 70 * np.exp(0.6 * np.sqrt(abs(expiry[1:])) * rng.normal(size=239))) - model.shift
    terms = {"type": rng.choice(["call", "put"], 240), "exercise": rng.choice(["american", "european"], 240)}
    options = jaxfwd.Options(expiry=expiry, forward=70.0, strike=strike, rate=0.05, **terms)
    forwards = 70 * np.exp(0.1 * rng.normal(size=(100, 240))) - model.shift
    found = jax.device_get(jaxfwd.price_scenarios(model, options, forwards=forwards))
    assert len(served) > 140
    for number in range(0, 100, 20):
        exact = jaxfwd.price(model, options.with_forward(forwards[number]), tolerance=1e-10)
        miss, allowed = abs(found.value[number] - exact.value)[:-1], np.where(options.is_american, 1e-7, 1e-8)[:-1]
        assert (miss <= found.error[number, :-1] + 1e-10 * 70).all() and (miss < 70 * allowed).all()
        # Over a year, this drift takes more from an American option's accuracy than it has to give.
        drifts = options.is_american & (expiry == 1) & (model.drift == "fixed_lag")
        assert found.status[number].tolist() == [*drifts[:-1], jaxfwd.Status.EXPIRED]


@pytest.mark.usefixtures("unoptimised")
def test_scenarios_under_jit():
    model, options = constant_model([[0.09]], [1.0], [0.0], [1.0]), jaxfwd.Options(expiry=1.0, forward=1.0, strike=1.0)
    forwards = np.array([[0.9], [1.1]])
    traced = jax.jit(lambda each: jaxfwd.price_scenarios(model, options, forwards=each).value)(forwards)
    np.testing.assert_allclose(traced, jaxfwd.price_scenarios(model, options, forwards=forwards).value, rtol=1e-9)
