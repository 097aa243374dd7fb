"""Value at risk and hedges, against days that the model's simulator draws."""

import itertools
import json

import equinox as eqx
import numpy as np
import pytest
from helpers import constant_model, run, saved
from scipy.stats import norm
from test_baskets import LAST_TRADES, MODEL, PRICES, TODAY, curve
from test_scenarios import flags_for, history_in

import jaxfwd
from jaxfwd.analytics import next_day
from jaxfwd.market.dates import ONE_DAY

RANKS = 13
BOOKS = [[0, 1, 1, 0], [0, -1, -1, 0], [-1, 0, 0, 1], [1, 0, 0, -1]]
FLAT = constant_model([[0.09]], [1.0], [0.0], [1.0])


def options_on(ranks, moneyness, kinds, today=TODAY, **more):
    """Each expires five days before its contract. A blank kind is the future."""
    ranks, is_future = np.array(ranks), np.array(kinds) == ""
    terms = {"delivery": LAST_TRADES[ranks], "expiry": LAST_TRADES[ranks] - np.where(is_future, 0, 5) * ONE_DAY}
    terms |= {"strike": PRICES[ranks] * moneyness, "type": np.where(is_future, "call", kinds)}
    terms |= {"product": np.where(is_future, "future", "vanilla"), "forward": PRICES[ranks]}
    return jaxfwd.Options(valuation_date=today, **terms | more)


def tomorrows(model, paths, seed):
    found = jaxfwd.simulate(
        model, [TODAY + ONE_DAY], LAST_TRADES[:RANKS], PRICES[:RANKS], valuation_date=TODAY, paths=paths, seed=seed
    )
    return found.forward[:, 0], found.covariance[:, 0]


def true_changes(model, ranks, *terms):
    """Of each option on 40,000 paths. A cubic in its forward and the covariance joins 150 of them, priced in full."""
    forward, covariance = tomorrows(model, 40_000, 1)
    forward, later = forward[:, ranks], options_on(ranks, *terms, today=TODAY + ONE_DAY)
    models = [eqx.tree_at(lambda each: each.covariance.initial, model, own) for own in covariance[:150]]
    exact = np.array([jaxfwd.price(own, later.with_forward(at)).value for own, at in zip(models, forward)])
    found = []
    for own, prices in zip(forward.T, exact.T):
        state = np.column_stack([own, covariance[:, *np.triu_indices(2)]])
        state = np.column_stack([np.ones(len(own)), (state - state.mean(axis=0)) / state.std(axis=0)])
        powers = np.column_stack(
            [state[:, each].prod(axis=1) for each in itertools.combinations_with_replacement(range(5), 3)]
        )
        found.append(powers @ np.linalg.lstsq(powers[:150], prices)[0])
        assert abs(found[-1][:150] - prices).max() < 0.01 * prices.std()
    return np.column_stack(found) - np.asarray(jaxfwd.price(model, options_on(ranks, *terms)).value)


def history_of(growth):
    """In which the first contracts grow so on each day."""
    dates = np.busday_offset(TODAY, np.arange(-len(growth), 1))
    months = np.arange(dates[0].astype("datetime64[M]"), np.datetime64("2027-06"))
    deliveries = months.astype("datetime64[D]") + 19 * ONE_DAY
    held, steps = deliveries.searchsorted(dates)[:, None] + np.arange(RANKS), np.zeros((len(dates), len(months)))
    np.put_along_axis(steps[1:], held[1:], np.log(growth), 1)
    prices = np.take_along_axis(70 * np.exp(steps.cumsum(axis=0)), held, 1)
    return jaxfwd.History(dates.repeat(RANKS), deliveries[held].ravel(), prices.ravel())


def test_a_models_own_days_pass_its_limit_as_often_as_it_says(monkeypatch):
    monkeypatch.setattr(next_day, "SKEW_MOVE", 0)
    terms = [2] * 5, np.exp([-0.06, 0, 0, 0.06, 0]), ["put", "put", "call", "call", ""]
    history, changes = history_of(tomorrows(MODEL, 12_000, 0)[0] / PRICES[:RANKS]), true_changes(MODEL, *terms)
    options = options_on(*terms)[:4]
    deviation = np.asarray(jaxfwd.implied_vol(options, jaxfwd.price(MODEL, options))) * np.sqrt(options.expiry)
    delta = norm.cdf(deviation / 2 - np.log(terms[1][:4]) / deviation) - [1, 1, 0, 0]
    for held in BOOKS:
        book = options_on(*terms, quantity=(quantity := np.append(held, -delta @ held)))
        limit = jaxfwd.risk(MODEL, book, history=history, level=0.95).value_at_risk
        assert 0.04 < np.mean(-changes @ quantity > limit) < 0.06, held


def test_a_hedge_leaves_the_variance_that_it_predicts():
    ranks, kinds = [2, 6, 10, 1, 9, 4], ["put", "call", "put", "", "", "call"]
    terms, quantity = (ranks, np.array([0.95, 1.1, 1, 1, 1, 1]), kinds), np.array([300, -500, 400])
    book, changes = options_on(*terms, quantity=[*quantity, 0, 0, 0]), true_changes(MODEL, *terms)
    held = changes[:, :3] @ quantity
    for count in (2, 3):
        found, moves = jaxfwd.hedge(MODEL, book[:3], book[3 : 3 + count]), changes[:, 3 : 3 + count]
        left = np.var(held + moves @ found.quantity) / held.var()
        least = np.linalg.lstsq(moves - moves.mean(axis=0), held - held.mean())[1][0] / len(held) / held.var()
        assert found.variance_left == pytest.approx(left, rel=0.1) and left < 1.1 * least


def test_instruments_that_add_nothing_take_no_large_positions():
    ranks, kinds = [3, 3, 3, 3, 2, 4, 5], ["call", "call", "put", "", "", "", ""]
    book = options_on(ranks, np.array([1.1, 1, 1, 1, 1, 1, 1]), kinds)
    found, fewer = (jaxfwd.hedge(MODEL, book[:1], book[rows]) for rows in (np.s_[1:], [1, 3]))
    assert abs(found.quantity).max() < 3 and found.variance_left < 1.02 * fewer.variance_left


def test_hedge_delta_is_the_slope_of_a_days_change_on_its_contract():
    terms = [3, 3, 3, 3], np.array([0.9, 1, 1.1, 1]), ["put", "call", "call", ""]
    changes, found = true_changes(MODEL, *terms), jaxfwd.greeks(MODEL, options_on(*terms))
    slopes = np.cov(changes.T)[-1] / changes[:, -1].var(ddof=1)
    np.testing.assert_allclose(found.hedge_delta, slopes, atol=0.004)
    assert (abs(found.hedge_delta - found.delta)[:3] > 0.02).all()


def test_a_hedge_by_command(capsys, tmp_path):
    book = "contract,type,strike,lots\nCLM26,future,,7\nCLU26,future,,-3\n"
    instruments = saved(tmp_path, "contract,type,strike,name\nCLM26,future,,=near\nCLU26,future,,far\n", "with.csv")
    flags = *flags_for(tmp_path, MODEL, PRICES, book), "--hedge-with", instruments
    found = json.loads(run(capsys, "risk", *flags)[1])
    assert [row["lots"] for row in found["hedge"]] == pytest.approx([-7, 3], abs=1e-6) and found[
        "variance_left"
    ] < 1e-12
    assert [(row["name"], round(row["quantity"] / row["lots"])) for row in found["hedge"]] == [
        ("=near", 1e3),
        ("far", 1e3),
    ]
    saved(tmp_path, "contract,type,strike,forward\nCLM26,future,,\nCLF26,call,70,70\n", "with.csv")
    status, _, messages = run(capsys, "risk", *flags)
    assert status == 2 and "with.csv, row 3" in messages


def test_the_skew_moves_risk_reversals_and_hardly_straddles(monkeypatch):
    history, terms = history_of(np.full((500, RANKS), 1 + 1e-9)), ([2] * 4, np.exp([-0.08, 0, 0, 0.08]))
    reversal, straddle = (options_on(*terms, ["put", "put", "call", "call"], quantity=BOOKS[at]) for at in (2, 0))
    deviation = 0.3 * np.sqrt(reversal.expiry[0])
    away = 0.08 / deviation
    vega = PRICES[2] * norm.pdf(deviation / 2 + np.array([away, -away])).sum()
    spreads = [jaxfwd.scenarios(FLAT, book, history=history).change.std() for book in (reversal, straddle)]
    assert spreads == pytest.approx([next_day.SKEW_MOVE * away * deviation * vega, 0], rel=0.03, abs=1e-6)


def test_the_covariance_jumps_as_often_as_the_model_says():
    stream = jaxfwd.JumpStream([[0.05]], 36.5, None, "fixed")
    model = jaxfwd.Model(FLAT.loadings, jaxfwd.JumpCovariance([[0.09]], [[0.0]], [stream]))
    history = history_of(np.full((1000, RANKS), 1 + 1e-9))
    change = jaxfwd.scenarios(model, options_on([2], 1.0, ["call"]), history=history).change
    assert np.mean(change > change.min() + 0.02) == pytest.approx(-np.expm1(-0.1), abs=0.005)


def test_the_command_and_both_functions_take_the_same_days(capsys, tmp_path):
    history = history_in(tmp_path, 40)[0]
    book = "contract,type,strike,lots,trade_price\nCLM26,call,71,5,1.5\nCLM26,future,,-2,69\n"
    model, path, *market = flags_for(tmp_path, MODEL, PRICES, book)
    found = json.loads(run(capsys, "risk", model, path, *market, "--history", history, "--level", 0.9)[1])
    options, history = jaxfwd.read_options(path, date=TODAY, rate=0.04, curve=curve()), jaxfwd.read_history(history)
    own = jaxfwd.risk(MODEL, options, history=history, level=0.9, greeks=True, trade_price=[1.5, 69])
    worst = np.sort(jaxfwd.scenarios(MODEL, options, history=history).change)[:4]
    assert (own.value_at_risk, own.expected_shortfall) == pytest.approx((-worst[3], -worst.mean()))
    names = "value_at_risk", "expected_shortfall", "vega", "theta", "profit", "option_value"
    assert [found[name] for name in names] == pytest.approx([getattr(own, name) for name in names])
    each, rung = jaxfwd.greeks(MODEL, options), next(rung for rung in found["delta_ladder"] if rung["delta"])
    for name, figure in [
        ("vega", own.vega),
        ("theta", own.theta),
        *((key, rung[key]) for key in ("gamma", "hedge_delta")),
    ]:
        assert figure == pytest.approx(float(options.quantity @ getattr(each, name))), name
    call, future = np.asarray(each.price.value)
    assert (own.option_value, own.profit) == pytest.approx((5000 * call, 5000 * (call - 1.5) - 2000 * (future - 69)))
