"""Storage and swing, against dynamic programming on a grid, linear programmes, and strips of calls."""

import dataclasses
import itertools
import json
import tomllib

import numpy as np
import pytest
from helpers import REFERENCE, constant_model, guide_commands, run, saved
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog

import jaxfwd
from jaxfwd import InputError
from jaxfwd.flexibility.intrinsic import best_schedule
from jaxfwd.flexibility.limits import limits_of
from jaxfwd.io.contract_file import read_contract

FOLDER = REFERENCE / "flexibility"
REFERENCES = json.loads((FOLDER / "references.json").read_text())
MODEL, CURVE = jaxfwd.load_model(FOLDER / "swing-month.json"), jaxfwd.read_curve(FOLDER / "swing-month-curve.csv")
SWING, STORAGE = (read_contract(FOLDER / f"{name}.toml") for name in ("swing-month", "storage-ratchets"))


def command(name, contract=None):
    files = FOLDER / f"{name}.json", contract or FOLDER / f"{name}.toml", "--curve", FOLDER / f"{name}-curve.csv"
    return "value", *files, "--rate", REFERENCES[name]["rate"]


@pytest.mark.parametrize("name", REFERENCES)
def test_the_references(name, capsys):
    status, out, _ = run(capsys, *command(name))
    found, expected = json.loads(out), REFERENCES[name]
    value, slack = expected["value"], 5e-4 * expected["value"]
    assert status == 0 and found["status"] == "ok" and found["error"] <= 0.003 * value
    assert found["intrinsic"] == pytest.approx(expected["intrinsic"], rel=1e-3)
    assert 0.99 * value <= found["value"] <= value + 3 * found["error"] + slack
    assert value - 3 * found["upper_error"] - slack <= found["upper_bound"] <= 1.03 * value
    prices = np.asarray(jaxfwd.read_curve(FOLDER / f"{name}-curve.csv").price)
    assert [rung["delta"] for rung in found["delta_ladder"]] @ prices == pytest.approx(expected["exposure"], rel=0.02)


def test_the_spot_factor_is_one_more_factor_of_the_model():
    still = constant_model([[0.0]], [0.0], [1.0], [1.0])
    found = jaxfwd.value(still, dataclasses.replace(SWING, spot_volatility=0.7, spot_reversion=4), CURVE)
    expected = jaxfwd.value(MODEL, SWING, CURVE, seed=1)
    assert abs(found.value - expected.value) < 4 * np.hypot(found.error, expected.error)
    assert found.vega == pytest.approx(expected.vega, rel=0.05)


def test_deltas_and_vega_match_differences_and_a_shift_moves_nothing_else():
    def valued(model=MODEL, move=0.0, strike=20.0):
        curve = jaxfwd.FuturesCurve.from_frame(CURVE.to_frame().with_columns(price=np.asarray(CURVE.price) + move))
        return jaxfwd.value(model, dataclasses.replace(SWING, strike=strike), curve, paths=4096)

    found, april = valued(), np.arange(len(CURVE.price)) == 0
    assert found.ladder.delta[0] == pytest.approx(
        (valued(move=0.1 * april).value - valued(move=-0.1 * april).value) / 0.2, rel=0.01
    )
    assert not found.ladder.delta[2:].any()
    higher, lower = (valued(constant_model([[(0.7 * scale) ** 2]], [0.0], [1.0], [4.0])).value for scale in (1.1, 0.9))
    years = np.arange(1, 32) / 365
    volatility = np.sqrt(np.sum(0.49 * -np.expm1(-8 * years) / 8) / years.sum())
    assert found.vega == pytest.approx((higher - lower) / 0.2 * 0.01 / volatility, rel=0.05)
    shifted = valued(jaxfwd.Model(MODEL.loadings, MODEL.covariance, shift=25.0), -25.0, -5.0)
    assert shifted.value == pytest.approx(found.value, rel=1e-6)
    np.testing.assert_allclose(shifted.ladder.delta, found.ladder.delta, rtol=1e-6)


def test_the_plan_keeps_the_limits_and_few_paths_are_not_ok():
    plan = (found := jaxfwd.value(MODEL, SWING, CURVE, paths=50)).plan
    assert found.status == jaxfwd.Status.FEW_PATHS and found.paths == 50
    assert 140 <= plan.level_5[-1] <= plan.level[-1] <= plan.level_95[-1] <= 200
    assert ((plan.volume > -1e-9) & (plan.volume < 6 + 1e-9)).all() and 15 < plan.raise_price[0] < 20


def test_free_choices_are_a_strip_of_calls_on_each_day():
    """Under a clock, marks and jumps."""
    model = jaxfwd.load_model(REFERENCE / "clock" / "clock-periods.json")
    today = jaxfwd.read_options(REFERENCE / "clock" / "clock-periods.csv").valuation_date[0]
    days = today + np.arange(40, 56).astype("timedelta64[D]")
    curve = jaxfwd.FuturesCurve([days[0]], [30.0], [days[-1]], valuation_date=today)
    found = jaxfwd.value(
        model, jaxfwd.Swing(start=days[0], end=days[-1], strike=31.0, daily=[0, 1]), curve, rate=0.05, paths=300_000
    )
    calls = jaxfwd.price(model, jaxfwd.Options(expiry=days, forward=30.0, strike=31.0, valuation_date=today, rate=0.05))
    assert abs(found.value - calls.value.sum()) < 4 * found.error < 0.02 * found.value


@pytest.mark.usefixtures("in_a_clone")
def test_the_guide_from_quotes_to_a_hedged_storage(capsys, tmp_path):
    runs = [run(capsys, *words) for words in guide_commands("A hedged gas storage")]
    assert [status for status, *_ in runs] == [0, 0]
    found = json.loads(runs[1][1])
    assert 0 < found["intrinsic"] < found["value"] < found["upper_bound"]
    deltas = np.array([rung["delta"] for rung in found["delta_ladder"]])
    assert deltas[deltas != 0][0] < 0 < deltas[deltas != 0][-2:].sum()
    assert (tmp_path / "storage.html").read_text(encoding="utf-8").count("<img") == 5


def intrinsic(contract, prices):
    terms = contract.level_terms()
    return best_schedule(limits_of(contract), *(each.share * prices + each.fixed for each in (terms.rise, terms.fall)))


@given(st.integers(0, 10_000), st.sampled_from(["day", "month"]))
def test_the_intrinsic_value_is_that_of_a_linear_programme(seed, period):
    rng = np.random.default_rng(seed)
    (injection, withdrawal), inventory = rng.uniform(1, 9, (2, 2)), rng.uniform(0, 100)
    ratchets = [{"inventory": at, "injection": i, "withdrawal": w} for at, i, w in zip((0, 100), injection, withdrawal)]
    terms = {
        "capacity": 100,
        "inventory": inventory,
        "final_inventory": rng.uniform(0, 50),
        "injection_cost": 0.3,
        "withdrawal_loss": 0.02,
    }
    storage = jaxfwd.Storage(start="2026-04-21", end="2026-07-20", period=period, ratchets=ratchets, **terms)
    days = storage.periods().days.astype(int)
    prices, to_days = rng.uniform(10, 14, len(days)), np.repeat(np.eye(len(days)), days, axis=0)
    put_in, taken = np.hstack([to_days, 0 * to_days]), np.hstack([0 * to_days, to_days])
    after = np.cumsum(put_in - taken, axis=0)
    before, slopes = after - put_in + taken, np.diff([injection, withdrawal])[:, 0] / 100
    # A ratchet limits a month's one volume only in its own direction, which sums to a bound on their difference.
    rows = [after, -after, -after[-1:], put_in - taken - slopes[0] * before, taken - put_in - slopes[1] * before]
    bounds = [100 - inventory, inventory, inventory - terms["final_inventory"]]
    bounds += [rates[0] + slope * inventory for rates, slope in zip((injection, withdrawal), slopes)]
    costs = np.concatenate([days * (prices + 0.3), -days * 0.98 * prices])
    expected = -linprog(costs, np.vstack(rows), np.repeat(bounds, [*map(len, rows)])).fun
    assert intrinsic(storage, prices).value == pytest.approx(expected, abs=1e-5 if period == "day" else 0.1)


@given(st.integers(0, 10_000))
def test_the_intrinsic_value_where_no_linear_programme_holds(seed):
    """Steps in the ratchets and fuel at negative prices, against a fine grid."""
    rng, levels = np.random.default_rng(seed), np.linspace(0, 20, 401)
    knots, (injection, withdrawal) = [0, 6, 10, 20], rng.integers(2, 7, (2, 4)).astype(float)
    ratchets = [{"inventory": at, "injection": i, "withdrawal": w} for at, i, w in zip(knots, injection, withdrawal)]
    storage = jaxfwd.Storage(start="2026-04-01", end="2026-04-12", capacity=20, ratchets=ratchets, injection_loss=0.2)
    prices, worth, change = rng.uniform(-3, 5, 12), 0 * levels, levels - levels[:, None]
    most, least = (np.interp(levels, knots, each)[:, None] + 1e-9 for each in (injection, withdrawal))
    for price in prices[::-1]:
        cash = -change * price * np.where(change > 0, 1.2, 1)
        worth = np.where((change <= most) & (change >= -least), cash + worth, -np.inf).max(axis=1)
    found = intrinsic(storage, prices)
    assert worth[0] - 1e-6 <= found.value <= worth[0] + 1
    limits = (np.interp(found.levels[:-1], knots, each) + 1e-6 for each in (injection, withdrawal))
    assert ((np.diff(found.levels) <= next(limits)) & (-np.diff(found.levels) <= next(limits))).all()


@pytest.mark.parametrize(("encoding", "end"), [*itertools.product(["utf-8-sig", "utf-16", "cp1252"], ["\r\n", "\r"])])
def test_a_contract_reads_the_same_however_it_was_saved(encoding, end, tmp_path):
    text = "# Größe\n" + (FOLDER / "storage-ratchets.toml").read_text()
    (tmp_path / "c.toml").write_bytes(text.replace("\n", end).encode(encoding))
    assert read_contract(tmp_path / "c.toml") == STORAGE


@pytest.mark.parametrize(
    ("name", "line", "message"),
    [
        ("swing-month", "kind = 'swap'", "kind is 'swap'"),
        ("swing-month", "strke = 20", "did you mean strike"),
        ("swing-month", "capacity = 20", "'capacity' is no key of a swing"),
        ("swing-month", "strike = '20 USD'", "strike must be one number"),
        ("swing-month", "strike = nan", "strike must be finite"),
        ("swing-month", "strike = 1,000", "is not valid TOML"),
        ("swing-month", "daily = 6", "daily must be the least and the most"),
        ("swing-month", "daily = [6, 0]", "6 is above 0"),
        ("swing-month", "total = [200, 300]", "total is [200, 300], but the daily limits add up to at most 186"),
        ("swing-month", "daily = [7, 8]", "at least 217"),
        ("swing-month", "start = '01/04/2026'", "start must hold dates"),
        ("swing-month", "start = 2026-03-01", "start is 2026-03-01, so its first volume was chosen before"),
        ("swing-month", "end = 2026-03-01", "end must be on or after"),
        ("swing-month", "end = 2028-01-01", "the curve has no price for delivery on"),
        ("swing-month", "end = 2126-01-01", "the limit is 1,827"),
        ("swing-month", "period = 'week'", "period must be"),
        ("swing-month", "spot_volatility = 80", "0.8 for 80%"),
        ("storage-ratchets", "inventory = 7000", "inventory must be from 0 to 6000"),
        ("storage-ratchets", "injection = 10", "injection is given beside ratchets"),
        ("storage-ratchets", "injection_loss = 1", "0.01 for 1%"),
        ("storage-ratchets", "capacity = 5000", "ratchets, number 3: inventory must be from 0 to 5000"),
        (
            "storage-ratchets",
            "final_inventory = 6000\nend = 2026-04-10",
            "final_inventory is 6000, but injection reaches",
        ),
    ],
)
def test_a_bad_contract_is_refused_by_its_key(name, line, message, capsys, tmp_path):
    top, mark, rest = (FOLDER / f"{name}.toml").read_text().partition("[[")
    keys = tuple(each.split()[0] + " " for each in line.splitlines())
    kept = [each for each in top.splitlines() if not each.startswith(keys)]
    status, out, err = run(capsys, *command(name, saved(tmp_path, "\n".join([line, *kept, mark + rest]), "c.toml")))
    assert (status, out) == (2, "") and "c.toml: " in err and message in err


def test_a_market_that_cannot_serve_is_refused():
    terms = tomllib.loads((FOLDER / "swing-month.toml").read_text()) | {"commodity": "CL"}
    oil = jaxfwd.Swing(**{key: each for key, each in terms.items() if key != "kind"})
    gas = jaxfwd.Model(MODEL.loadings, MODEL.covariance, fitted=jaxfwd.Fitted("2026-03-31", commodity="Henry Hub gas"))
    for arguments, message in [
        ((MODEL, SWING), "there is no curve"),
        ((MODEL, SWING, jaxfwd.FuturesCurve([0.0, 1.0], [20.0, 20.0])), "no valuation date"),
        ((jaxfwd.preset("bns", drift="fixed_lag"), SWING, CURVE), "martingales"),
        ((jaxfwd.preset("bns", 10), SWING, CURVE), "the limit is 1,500"),
        ((gas, oil, CURVE), "the model was fitted to Henry Hub gas"),
    ]:
        with pytest.raises(InputError, match=message):
            jaxfwd.value(*arguments)
