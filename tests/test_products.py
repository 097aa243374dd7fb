"""The terms of averages and swaps, their simulation, and mixed books."""

import jax
import numpy as np
import pytest
from helpers import approx, case, constant_model, run, table
from jax.flatten_util import ravel_pytree
from test_spreads import GAUSSIAN, spreads

import jaxfwd
from jaxfwd import InputError, Options
from jaxfwd.market.holidays import business_days


def fixed_lag(model):
    """Under this drift a sum of fixings is always simulated."""
    return jaxfwd.Model(model.loadings, model.covariance, model.seasonality, "fixed_lag", model.marks)


def average(**changes):
    terms = {
        "valuation_date": "2026-03-10",
        "average_start": "2026-03-01",
        "expiry": "2026-03-31",
        "delivery": "2026-04-20",
    }
    return Options(**terms | {"forward": 60.0, "strike": 60.5, "fixed_average": 61.0} | changes)


def test_an_average_that_rolls_against_paths_and_its_deltas_against_bumps():
    model, rolled = (
        case("wishart-2-exponential")[0],
        {"delivery": "2026-03-20", "delivery2": "2026-04-20", "forward2": 62.0},
    )
    days = np.arange("2026-03-10", "2026-04-01", dtype="datetime64[D]")
    days = days[np.is_busday(days)]
    paths = jaxfwd.simulate(
        model, days, ["2026-03-20", "2026-04-20"], [60, 62], valuation_date="2026-03-10", paths=50_000, seed=3
    )
    fixings = np.where(days <= np.datetime64("2026-03-20"), paths.forward[..., 0], paths.forward[..., 1])
    payoffs = np.maximum((fixings.sum(axis=1) + 6 * 61) / 22 - 60.5, 0)
    found = jaxfwd.greeks(model, average(**rolled), ["delta", "delta2"], paths=20_000)
    assert abs(found.price.value[0] - payoffs.mean()) < 4 * np.hypot(
        found.price.error[0], payoffs.std() / np.sqrt(50_000)
    )
    for name, today, delta in [("forward", 60, found.delta), ("forward2", 62, found.delta2)]:
        up, down = (
            jaxfwd.price(model, average(**rolled | {name: today + h}), paths=20_000).value for h in (0.05, -0.05)
        )
        assert delta[0] == approx((up - down)[0] / 0.1, rel=0.02)


NYMEX_HOLIDAYS = ["2026-04-03", "2026-05-25", "2026-06-19"]
LAST_TRADES = np.array(["2026-03-20", "2026-04-21", "2026-05-19", "2026-06-22", "2026-07-21"], dtype="datetime64[D]")
FUTURES = np.array([60.0, 61.0, 63.0, 62.0, 66.0])


def strip(prices=FUTURES):
    return jaxfwd.FuturesCurve(LAST_TRADES, prices, valuation_date="2026-03-10")


def quarter(**changes):
    terms = {"valuation_date": "2026-03-10", "average_start": "2026-04-01", "expiry": "2026-06-30", "strike": 62.0}
    return Options(**terms | {"calendar": "NYMEX", "curve": strip()} | changes)


def quarters_days():
    days = np.arange("2026-04-01", "2026-07-01", dtype="datetime64[D]")
    return days[np.is_busday(days, holidays=NYMEX_HOLIDAYS)]


@pytest.mark.parametrize(
    ("calendar", "day", "is_open"),
    [
        ("nymex", "2026-01-19", False),
        ("nymex", "2026-07-03", False),
        ("nymex", "2025-01-09", True),
        ("nymex", "2026-10-12", True),
        ("ice", "2026-01-19", True),
        ("ice", "2026-04-03", False),
        ("eex", "2026-12-31", False),
        ("xlon", "2026-08-31", False),
        ("", "2026-12-25", True),
    ],
)
def test_business_days(calendar, day, is_open):
    assert len(business_days(np.datetime64(day), np.datetime64(day), calendar)) == is_open


@pytest.mark.usefixtures("unoptimised")
def test_a_quarter_on_the_nymex_calendar_against_plain_paths():
    days, rng = quarters_days(), np.random.default_rng(0)
    steps = np.diff(days, prepend=np.datetime64("2026-03-10")).astype(float)[:, None] / 365
    growth = np.exp(np.cumsum(0.4 * np.sqrt(steps) * rng.normal(size=(len(days), 100_000)) - 0.08 * steps, axis=0))
    front = np.searchsorted(LAST_TRADES, days)
    mean = (FUTURES[front, None] * growth).mean(axis=0)
    # Half the gain has a known mean, and takes away most of the noise.
    payoffs = np.abs(mean - 62) / 2 + (FUTURES[front].mean() - 62) / 2
    flat = constant_model([[0.16]], [1], [0], [1])
    found = jaxfwd.risk(flat, quarter(), paths=8192)
    assert abs(found.value - payoffs.mean()) < 4 * np.hypot(found.error, payoffs.std() / np.sqrt(100_000))
    deltas = np.array([((mean > 62) * growth[front == each].sum(axis=0) / len(days)).mean() for each in range(5)])
    assert (np.abs(found.ladder.delta - deltas) <= 4 * found.ladder_error + 0.015 * deltas).all() and deltas[0] == 0


def test_a_certain_average_is_exact_and_ok():
    front = np.searchsorted(LAST_TRADES, quarters_days())
    options = quarter(strike=0.0, type=["call", "put"], discount=0.9)
    found = jaxfwd.greeks(GAUSSIAN, options, ["delta", "delta2", "gamma"])
    assert found.price.ok.all() and found.price.value.tolist() == approx([0.9 * FUTURES[front].mean(), 0], rel=1e-14)
    assert [found.delta[0], found.delta2[0]] == approx([0.9 * np.mean(front == 1), 0.9 * np.mean(front > 1)])
    assert not found.gamma.any() and not found.errors.delta.any()
    np.testing.assert_allclose(jaxfwd.risk(GAUSSIAN, options).ladder.delta, 0.9 * np.bincount(front) / len(front))

    late = average(valuation_date="2026-03-30", strike=[58.1, 58.1], type=["call", "put"])
    passed = jaxfwd.price(GAUSSIAN, late)
    assert passed.ok.all() and passed.value.tolist() == approx([(20 * 61 + 2 * 60) / 22 - 58.1, 0])


def test_a_swap_against_its_own_days():
    days = np.linspace(0.6, 0.6 + 29 / 365, 30)
    swap = Options(expiry=0.5, delivery=days[0], delivery_end=days[-1], forward=60.0, strike=63.0, product="swap")
    payoffs = np.maximum(jaxfwd.simulate(GAUSSIAN, [0.5], days, 60.0, paths=100_000).forward[:, 0].mean(axis=1) - 63, 0)
    found, plain = jaxfwd.price(GAUSSIAN, swap), jaxfwd.price(GAUSSIAN, swap, method="mc", paths=10_000)
    assert abs(found.value[0] - payoffs.mean()) < 4 * payoffs.std() / np.sqrt(100_000)
    assert (
        found.value[0] == approx(plain.value[0], abs=4 * float(plain.error[0]))
        and found.error[0] + plain.error[0] < 1e-3
    )


@pytest.mark.usefixtures("unoptimised")
def test_simulated_greeks_and_gradient_of_an_average_with_one_fixing_are_a_vanillas():
    model = fixed_lag(constant_model([[0.16]], [0.6], [0.5], [2.0]))
    terms = {
        "valuation_date": "2026-03-10",
        "expiry": "2026-06-10",
        "delivery": "2026-06-20",
        "forward": 60.0,
        "strike": 62.0,
    }
    single, vanilla = Options(**terms, average_start="2026-06-10"), Options(**terms)
    found, expected = jaxfwd.greeks(model, single, paths=50_000), jaxfwd.greeks(model, vanilla)
    for name, tolerance in {"delta": 0.02, "gamma": 0.1, "vega": 0.01, "theta": 0.01}.items():
        assert getattr(found, name)[0] == approx(getattr(expected, name)[0], rel=tolerance), name
    for ours, theirs in zip(
        *(jax.tree.leaves(jaxfwd.risk(model, book, paths=2000).gradient) for book in (single, vanilla))
    ):
        np.testing.assert_allclose(ours, theirs, rtol=2e-3)


@pytest.mark.parametrize("name", ["spread-jump", "spread-marked", "surface-wishart-5"])
def test_simulated_derivatives_are_within_their_standard_errors_of_fourier_ones(name):
    model = fixed_lag(case(f"spreads/{name}" if "spread" in name else name)[0])
    terms = {
        "valuation_date": "2026-03-10",
        "expiry": "2026-06-10",
        "delivery": "2026-06-20",
        "forward": 60.0,
        "strike": 62.0,
    }
    found, exact = (
        jaxfwd.risk(model, Options(**terms, average_start="2026-06-10"), paths=20_000),
        jaxfwd.risk(model, Options(**terms)),
    )
    ours, theirs, errors = (ravel_pytree(each)[0] for each in (found.gradient, exact.gradient, found.gradient_error))
    assert (np.abs(ours - theirs) <= 4.5 * errors + 1e-3 * np.abs(theirs) + 1e-12).all()
    assert np.linalg.norm(errors) < 0.1 * np.linalg.norm(theirs) and exact.gradient_error is None


@pytest.mark.usefixtures("unoptimised")
def test_a_mixed_book_through_the_command(capsys, tmp_path):
    jaxfwd.save_model(GAUSSIAN, tmp_path / "model.json")
    (tmp_path / "book.csv").write_text(
        "expiry,delivery,forward,strike,type,delivery2,forward2,average_start,fixed_average\n"
        "1.0,1.05,60,-3,call,1.8,58,,\n2026-03-31,2026-04-20,60,60.5,call,,,2026-03-01,61\n1.0,1.05,60,55,put,,,,\n"
    )
    status, output, _ = run(capsys, "price", tmp_path / "model.json", tmp_path / "book.csv", "--date", "2026-03-10")
    alone = [spreads(-3.0), average(), Options(expiry=1.0, delivery=1.05, forward=60.0, strike=55.0, type="put")]
    assert status == 0 and table(output)["model_vol"].is_null().to_list() == [False, False, False]
    np.testing.assert_allclose(
        table(output)["model_price"], [jaxfwd.price(GAUSSIAN, each).value[0] for each in alone], rtol=1e-9
    )


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: spreads(forward2=None), "forward2 is missing"),
        (lambda: spreads(delivery2=None), "delivery2"),
        (lambda: spreads(delivery2=0.5), "delivery2.*before expiry"),
        (lambda: average(fixed_average=None), "fixed_average.*missing"),
        (lambda: average(delivery="2026-03-20"), "delivery2.*name the next one"),
        (lambda: average(delivery="2026-03-13", delivery2="2026-03-20", forward2=61.0), "delivery2.*--curve"),
        (lambda: average(curve=strip(), expiry="2027-03-31", delivery=None), "expiry.*last contract"),
        (lambda: average(calendar="Mars"), "calendar.*NYMEX"),
        (lambda: average(product="asian"), "product"),
    ],
)
def test_incomplete_terms_are_refused(build, message):
    with pytest.raises(InputError, match=message):
        build()
