"""Spreads, averages and swaps."""

import jax
import numpy as np
import pytest
import QuantLib as ql
from helpers import approx, black_call, case, constant_model, run, table
from scipy.integrate import quad_vec
from scipy.stats import norm, poisson
from test_greeks import dot, mixed_direction, moved, slope

import jaxfwd
from jaxfwd import InputError, Options

STATE, LEVEL, AMPLITUDE, DECAY = (
    np.array([[0.06, 0.01], [0.01, 0.12]]),
    np.array([1, 0]),
    np.array([0, 1]),
    np.array([1, 1.5]),
)
GAUSSIAN = constant_model(STATE, LEVEL, AMPLITUDE, DECAY)
STRIKES = np.array([-8.0, -3.0, 0.0, 1.0, 3.0, 9.0])


def spreads(strike=STRIKES, expiry=1.0, **changes):
    terms = {"expiry": expiry, "delivery": expiry + 0.05, "delivery2": expiry + 0.8, "forward": 60.0, "forward2": 58.0}
    return Options(**terms | changes, strike=strike)


def leg_covariance(expiry):
    def rate(s):
        loadings = LEVEL + AMPLITUDE * np.exp(-np.outer([0.05 + s, 0.8 + s], DECAY))
        return loadings @ STATE @ loadings.T

    return quad_vec(rate, 0, expiry, epsabs=1e-14)[0]


def gaussian_calls(expiry, strikes):
    (v1, c), (_, v2) = leg_covariance(expiry)

    def given_second(x):
        cost = 58 * np.exp(np.sqrt(v2) * x - v2 / 2) + strikes
        forward = 60 * np.exp(c / np.sqrt(v2) * x - c**2 / v2 / 2)
        value = black_call(forward, np.abs(cost), np.sqrt(v1 - c**2 / v2))
        return norm.pdf(x) * np.where(cost > 0, value, forward - cost)

    return quad_vec(given_second, -10, 10, epsabs=1e-11)[0]


@pytest.mark.parametrize("jump", [-0.5, 0.4])
@pytest.mark.usefixtures("unoptimised")
def test_a_spreads_error_covers_rare_large_jumps(jump):
    """Both legs jump alike, so given the number of jumps this is a Gaussian spread at another strike."""
    stream, counts = jaxfwd.JumpStream(0 * STATE, 0.3, price_jump=jump), np.arange(8)[:, None]
    model = jaxfwd.Model(GAUSSIAN.loadings, jaxfwd.JumpCovariance(STATE, 0 * STATE, [stream]))
    growth = np.exp(counts * jump - 0.06 * np.expm1(jump))
    truth = np.sum(poisson.pmf(counts, 0.06) * growth * gaussian_calls(0.2, STRIKES / growth), axis=0)
    found = jaxfwd.price(model, spreads(expiry=0.2))
    assert (np.abs(found.value - truth) <= found.error + 1e-9).all() and found.error.max() < 1e-3 * 60


@pytest.mark.parametrize("expiry", [0.1, 1.0, 3.0])
@pytest.mark.usefixtures("unoptimised")
def test_gaussian_spreads_match_margrabe_and_quadrature(expiry):
    ((v1, c), (_, v2)), truth = leg_covariance(expiry), gaussian_calls(expiry, STRIKES)
    call, put = (jaxfwd.price(GAUSSIAN, spreads(expiry=expiry, type=kind)) for kind in ("call", "put"))
    assert call.ok.all()
    assert abs(call.value[2] - black_call(60, 58, np.sqrt(v1 + v2 - 2 * c))) < 1e-8 * 60
    assert (np.abs(call.value - truth) <= np.minimum(1e-5 * 60, call.error + 1e-10)).all()
    np.testing.assert_allclose(call.value - put.value, 2 - STRIKES, atol=1e-9)


@pytest.mark.parametrize("name", ["wishart-2-exponential", "jump-2-laguerre"])
def test_spreads_with_leverage_match_simulation(name):
    model, options = case(name)[0], spreads(expiry=0.5)
    fourier, simulated = (jaxfwd.price(model, options), jaxfwd.price(model, options, method="mc", paths=200_000))
    assert (np.abs(fourier.value - simulated.value) < 4 * simulated.error).all()


@pytest.mark.usefixtures("unoptimised")
def test_legs_that_move_as_one_make_a_vanilla():
    heston = jaxfwd.heston(0.09, 1.5, 0.06, 0.5, -0.4)
    found = jaxfwd.price(heston, spreads(np.array([0.0, 2.0, 8.0]), forward2=52.0))
    expected = jaxfwd.price(heston, Options(expiry=1.0, forward=8.0, strike=[0.0, 2.0, 8.0])).value
    assert (np.abs(found.value - expected) <= found.error + 1e-7).all()


@pytest.mark.slow
@pytest.mark.usefixtures("unoptimised")
def test_spread_greeks_and_risk_against_central_differences():
    strikes, model = np.array([-3.0, 0.0, 3.0]), constant_model(STATE, [1, 0.1], [0.2, 1], DECAY)

    def value(model=model, **changes):
        return np.asarray(jaxfwd.price(model, spreads(strikes, **changes), tolerance=1e-8).value)

    found, book = jaxfwd.greeks(model, spreads(strikes)), jaxfwd.risk(model, spreads(strikes))
    np.testing.assert_allclose(found.delta, slope(lambda h: value(forward=60 + h), 0.05), rtol=1e-5)
    np.testing.assert_allclose(found.delta2, slope(lambda h: value(forward2=58 + h), 0.05), rtol=1e-5)
    np.testing.assert_allclose(
        found.gamma, (value(forward=60.02) - 2 * value() + value(forward=59.98)) / 4e-4, rtol=1e-4
    )
    np.testing.assert_allclose(found.theta, slope(lambda h: value(expiry=1 - h / 365), 1), rtol=1e-5)
    np.testing.assert_allclose(book.ladder.delta, [found.delta.sum(), found.delta2.sum()], rtol=1e-9)
    direction = mixed_direction(model, 0)
    expected = slope(lambda h: value(moved(model, direction, h)).sum(), 0.005)
    assert dot(book.gradient, direction) == approx(expected, rel=1e-5)


def average(**changes):
    terms = {
        "valuation_date": "2026-03-10",
        "average_start": "2026-03-01",
        "expiry": "2026-03-31",
        "delivery": "2026-04-20",
    }
    return Options(**terms | {"forward": 60.0, "strike": 60.5, "fixed_average": 61.0} | changes)


@pytest.mark.parametrize("start", ["2026-03-01", "2026-03-16"])
@pytest.mark.usefixtures("unoptimised")
def test_averages_match_quantlib(start):
    today = ql.Settings.instance().evaluationDate = ql.Date(10, 3, 2026)
    days = [
        ql.Date(day, 3, 2026) for day in range(int(start[-2:]), 32) if ql.Date(day, 3, 2026).weekday() not in (1, 7)
    ]
    # QuantLib counts today's fixing as known, and it is today's forward.
    known = [61.0 if day < today else 60.0 for day in days if day <= today]
    flat = ql.YieldTermStructureHandle(ql.FlatForward(today, 0.0, ql.Actual365Fixed()))
    vol = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, ql.NullCalendar(), 0.4, ql.Actual365Fixed()))
    process = ql.BlackScholesMertonProcess(ql.QuoteHandle(ql.SimpleQuote(60.0)), flat, flat, vol)
    peer = ql.DiscreteAveragingAsianOption(
        ql.Average.Arithmetic,
        sum(known),
        len(known),
        [day for day in days if day > today],
        ql.PlainVanillaPayoff(ql.Option.Call, 60.5),
        ql.EuropeanExercise(days[-1]),
    )
    peer.setPricingEngine(
        ql.MCDiscreteArithmeticAPEngine(process, "pr", antitheticVariate=True, requiredSamples=600_000, seed=7)
    )
    found = jaxfwd.price(constant_model([[0.16]], [1], [0], [1]), average(average_start=start), paths=40_000)
    assert abs(found.value[0] - peer.NPV()) < 4 * np.hypot(found.error[0], peer.errorEstimate())
    assert found.ok.all() and found.error[0] < min(2e-4, peer.errorEstimate() / 2)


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


def test_a_swap_against_its_own_days():
    days = np.linspace(0.6, 0.6 + 29 / 365, 30)
    swap = Options(expiry=0.5, delivery=days[0], delivery_end=days[-1], forward=60.0, strike=63.0, product="swap")
    payoffs = np.maximum(jaxfwd.simulate(GAUSSIAN, [0.5], days, 60.0, paths=100_000).forward[:, 0].mean(axis=1) - 63, 0)
    found, plain = (jaxfwd.price(GAUSSIAN, swap, paths=10_000), jaxfwd.price(GAUSSIAN, swap, method="mc", paths=10_000))
    assert abs(found.value[0] - payoffs.mean()) < 4 * payoffs.std() / np.sqrt(100_000)
    assert found.value[0] == approx(plain.value[0], abs=1e-5) and found.error[0] < 1e-3


@pytest.mark.slow
@pytest.mark.usefixtures("unoptimised")
def test_simulated_greeks_and_gradient_of_an_average_with_one_fixing_are_a_vanillas():
    model = constant_model([[0.16]], [0.6], [0.5], [2.0])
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


@pytest.mark.usefixtures("unoptimised")
def test_a_mixed_book_through_the_command(capsys, tmp_path):
    jaxfwd.save_model(GAUSSIAN, tmp_path / "model.json")
    (tmp_path / "book.csv").write_text(
        "expiry,delivery,forward,strike,type,delivery2,forward2,average_start,fixed_average\n"
        "1.0,1.05,60,-3,call,1.8,58,,\n2026-03-31,2026-04-20,60,60.5,call,,,2026-03-01,61\n1.0,1.05,60,55,put,,,,\n"
    )
    status, output, _ = run(capsys, "price", tmp_path / "model.json", tmp_path / "book.csv", "--date", "2026-03-10")
    alone = [spreads(-3.0), average(), Options(expiry=1.0, delivery=1.05, forward=60.0, strike=55.0, type="put")]
    assert status == 0 and table(output)["model_vol"].is_null().to_list() == [True, True, False]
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
        (lambda: average(product="asian"), "product"),
    ],
)
def test_incomplete_terms_are_refused(build, message):
    with pytest.raises(InputError, match=message):
        build()
