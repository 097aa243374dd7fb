"""The trading clock, against reference prices and against a model without one on days that are counted one by one."""

import json

import equinox as eqx
import jax
import numpy as np
import pytest
import QuantLib as ql
from helpers import REFERENCE, black_call, case, constant_model, model_from, run, spec_of, table
from hypothesis import given
from hypothesis import strategies as st

import jaxfwd
from jaxfwd import Clock, InputError, Model, Options
from jaxfwd.market.dates import ONE_DAY

pytestmark = pytest.mark.usefixtures("unoptimised")

NAME = "clock/clock-futures"
TODAY = np.datetime64("2026-02-13")
CLOCK = Clock(["2026-02-20", "2026-03-05", "2026-03-06", "2026-06-15"], [0.8, 1.3, 5.0, 0.9], 0.3, "NYMEX")
NYSE = ql.UnitedStates(ql.UnitedStates.NYSE)


def with_clock(model, clock):
    return Model(model.loadings, model.covariance, model.seasonality, model.drift, model.marks, model.fitted, clock)


def counted(clock, today, days):
    def length(day):
        rate = next((float(rate) for date, rate in zip(clock.dates, clock.rates) if day < date), 1.0)
        is_open = NYSE.isBusinessDay(ql.DateParser.parseISO(str(day))) if clock.calendar else np.is_busday(day)
        return rate * (1 if is_open else closed) * 7 / (5 + 2 * closed) / 365

    closed = float(clock.closed)
    return np.cumsum([0, *map(length, today + np.arange(np.max(days)) * ONE_DAY)])[days]


def flat_model(clock):
    return with_clock(constant_model([[0.09]], [1.0], [0.0], [1.0]), clock)


@pytest.mark.parametrize(("name", "tolerance"), [("futures", 1e-8), ("periods", 1e-8), ("spreads", 1e-6)])
def test_the_reference_cases_through_the_command(name, tolerance, capsys):
    path = REFERENCE / "clock" / f"clock-{name}.csv"
    status, output, _ = run(capsys, "price", path.with_suffix(".json"), path, *["--greeks"] * (name != "spreads"))
    rows = table(output)
    assert status == 0 and ((rows["model_price"] - rows["reference_price"]).abs() / rows["forward"]).max() < tolerance
    for greek in {"delta", "gamma"} if name != "spreads" else ():
        np.testing.assert_allclose(rows[greek], rows[f"reference_{greek}"], atol=2e-6)


@pytest.mark.parametrize("name", ["futures", "periods", "spreads"])
def test_simulation_agrees_with_the_reference_cases(name):
    model, options, rows = case(f"clock/clock-{name}")
    short = options.expiry < 0.5
    found = jaxfwd.price(model, options[short], method="mc", paths=20_000, seed=1)
    misses = np.abs(found.value - rows["reference_price"].to_numpy()[short]) / found.error
    assert found.ok.mean() > 0.5 and misses[found.ok].max() < 4


@given(
    start=st.integers(0, 300),
    gaps=st.lists(st.integers(1, 90), max_size=6),
    closed=st.floats(0.01, 1.5),
    calendar=st.sampled_from([None, "NYMEX"]),
)
def test_blacks_variance_is_the_sum_of_the_days(start, gaps, closed, calendar):
    rng, today = np.random.default_rng(start), TODAY + start * ONE_DAY
    clock = Clock(TODAY + np.cumsum(gaps, dtype=int) * ONE_DAY, rng.lognormal(0, 0.7, len(gaps)), closed, calendar)
    days = np.array([1, 2, 3, 7, 30, 200, 400])
    options = Options(valuation_date=today, expiry=today + days * ONE_DAY, forward=70.0, strike=70.0, rate=0.05)
    expected = black_call(70.0, 70.0, 0.3 * np.sqrt(counted(clock, today, days))) * np.exp(-0.05 * days / 365)
    np.testing.assert_allclose(jaxfwd.price(flat_model(clock), options).value, expected, atol=70e-8)


def test_every_time_of_a_product_is_read_on_the_clock():
    plain, nan = case("wishart-2-exponential")[0], np.nan
    plain = Model(plain.loadings, plain.covariance)
    terms = {"forward": 70.0, "strike": [72, 72, 1], "forward2": [nan, nan, 69], "product": ["", "digital", ""]}

    def book(years):
        return {"expiry": years[0], "delivery": years[1], "delivery2": [nan, nan, years[2]], **terms}

    days = np.array([25, 67, 160])
    found = jaxfwd.price(with_clock(plain, CLOCK), Options(valuation_date=TODAY, **book(days / 365)))
    expected = jaxfwd.price(plain, Options(**book(counted(CLOCK, TODAY, days))))
    assert found.ok.all() and (np.abs(found.value - expected.value) <= found.error + expected.error + 1e-10).all()


def test_an_average_fixes_on_the_clock():
    dates = {"average_start": "2026-03-02", "expiry": "2026-03-13", "delivery": "2026-03-20"}
    found = jaxfwd.price(flat_model(CLOCK), Options(valuation_date=TODAY, **dates, forward=70.0, strike=70.0))
    fixings = np.arange("2026-03-02", "2026-03-14", dtype="datetime64[D]")
    years = counted(CLOCK, TODAY, (fixings[np.is_busday(fixings)] - TODAY).astype(int))
    moves = np.random.default_rng(0).normal(size=(400_000, len(years))) * np.sqrt(np.diff(years, prepend=0))
    payoff = np.maximum(70 * np.exp(0.3 * moves.cumsum(axis=1) - 0.045 * years).mean(axis=1) - 70, 0)
    assert found.ok.all() and abs(found.value[0] - payoff.mean()) < 4 * payoff.std() / np.sqrt(len(payoff))


def test_paths_move_by_the_clock_and_keep_their_mean():
    days, model = np.array([3, 20, 21]), flat_model(CLOCK)
    paths = jaxfwd.simulate(model, days / 365, [0.5], 70.0, paths=40_000, valuation_date=TODAY).forward[..., 0]
    np.testing.assert_allclose(np.log(paths).var(axis=0), 0.09 * counted(CLOCK, TODAY, days), rtol=0.04)
    np.testing.assert_allclose(paths.mean(axis=0), 70, rtol=0.002)


@pytest.mark.parametrize("name", ["futures", "periods"])
def test_a_clock_of_ones_changes_no_price(name):
    model, options, _ = case(f"clock/clock-{name}")
    expected = jaxfwd.price(with_clock(model, None), options).value
    for clock in (Clock(), Clock(model.clock.dates, calendar="NYMEX")):
        np.testing.assert_allclose(jaxfwd.price(with_clock(model, clock), options).value, expected, atol=1e-11)


def test_theta_is_for_the_next_day_on_the_clock():
    # A Friday, the Saturday, a holiday, and the day of an event.
    days = np.array(["2026-02-13", "2026-02-14", "2026-02-16", "2026-03-05"], "datetime64[D]")
    model = with_clock(case("wishart-2-exponential")[0], CLOCK)

    def book(today):
        dates = {"valuation_date": today, "expiry": "2026-09-15", "delivery": "2026-09-21"}
        return Options(**dates, forward=70.0, strike=72.0, rate=0.03)

    theta = jaxfwd.greeks(model, book(days), ["theta"]).theta
    change = jaxfwd.price(model, book(days + ONE_DAY)).value - jaxfwd.price(model, book(days)).value
    np.testing.assert_allclose(theta, change, rtol=0.02)
    assert theta[3] < 5 * theta[0] < 15 * theta[1] < 0


@pytest.mark.parametrize(("terms", "accuracy"), [({}, 1e-5), ({"average_start": "2026-03-02"}, 0.01)], ids=str)
def test_the_gradient_to_the_clock(terms, accuracy):
    model = with_clock(case("wishart-2-exponential")[0], case(NAME)[0].clock)
    dates = {"valuation_date": TODAY, "expiry": "2026-03-13", "delivery": "2026-07-20"}
    options = Options(**dates, **terms, forward=70.0, strike=72.0)
    found, change = jaxfwd.risk(model, options).gradient.clock, 1e-4 * np.random.default_rng(0).uniform(size=8)

    def value(side):
        clock = Clock(model.clock.dates, model.clock.rates + side * change[1:], model.clock.closed + side * change[0])
        return float(jaxfwd.price(with_clock(model, clock), options, tolerance=1e-12).value.sum())

    assert np.append(found.closed, found.rates) @ change == pytest.approx((value(1) - value(-1)) / 2, rel=accuracy)
    assert found.rates[0] == 0 and not np.any(found.days)


def test_a_users_own_gradient_to_a_rate():
    options = Options(valuation_date=TODAY, expiry="2026-03-20", forward=70.0, strike=70.0)

    def value(rates):
        return jaxfwd.price(flat_model(Clock(CLOCK.dates, rates, 0.3, "NYMEX")), options).value[0]

    deviation = 0.3 * np.sqrt(counted(CLOCK, TODAY, 35))
    slope = 70 * np.exp(-(deviation**2) / 8) / np.sqrt(2 * np.pi) * 0.09 / (2 * deviation) * 7 / 5.6 / 365
    assert jax.jit(jax.grad(value))(CLOCK.rates)[2] == pytest.approx(slope, rel=1e-6)


def test_a_clock_is_saved_whole(tmp_path, capsys):
    model, path = case(NAME)[0], tmp_path / "model.json"
    for each in (with_clock(model, None), model, flat_model(None), flat_model(CLOCK)):
        jaxfwd.save_model(each, path)
        assert eqx.tree_equal(jaxfwd.load_model(path), each)
    found = json.loads(run(capsys, "risk", path, REFERENCE / f"{NAME}.csv")[1])["gradient"]["clock"]
    assert found["dates"] == CLOCK.dates.astype(str).tolist() and len(found["rates"]) == 4
    assert model_from(spec_of(NAME) | {"clock": {"closed": 0.5}}).clock.dates.size == 0


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"rates": [1, 2]}, "clock.rates must be an array of shape 7"),
        ({"rates": [0] * 7}, "clock.rates must be positive"),
        ({"closed": 0}, "clock.closed must be positive"),
        ({"dates": ["2026-03-05"] * 7}, "clock.dates must increase"),
        ({"calendar": "Mars"}, "clock.calendar 'Mars' is not known"),
        ({"rate": 1}, "unknown key 'clock.rate'"),
    ],
)
def test_a_bad_clock_is_refused_by_name(change, message):
    spec = spec_of(NAME)
    with pytest.raises(InputError, match=rf"model\.json: .*{message}"):
        model_from(spec | {"clock": spec["clock"] | change})


def test_a_clock_needs_a_dated_book():
    with pytest.raises(InputError, match=r"clock.*valuation_date"):
        jaxfwd.price(flat_model(CLOCK), Options(expiry=0.5, forward=70.0, strike=70.0))
