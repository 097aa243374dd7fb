"""Early exercise, against QuantLib and finite differences."""

import equinox as eqx
import jax
import numpy as np
import oracle
import pytest
import QuantLib as ql
from helpers import approx, case, constant_model, run, table
from scipy.stats import norm

import jaxfwd

TODAY, RATE, FORWARD = ql.Date(16, 2, 2026), 0.05, 70.0
ql.Settings.instance().evaluationDate = TODAY
CURVE, SPOT = (
    ql.YieldTermStructureHandle(ql.FlatForward(TODAY, RATE, ql.Actual365Fixed())),
    ql.QuoteHandle(ql.SimpleQuote(FORWARD)),
)
HESTON = 0.09, 1.5, 0.06, 0.5, -0.4
FLAT = constant_model(np.array([[0.16]]), [1.0], [0.0], [1.0])


def grid(days, moneyness):
    rows = [(day, FORWARD * ratio, kind) for day in days for ratio in moneyness for kind in ("call", "put")]
    days, strikes, kinds = map(np.array, zip(*rows))
    terms = {"expiry": days / 365, "strike": strikes, "type": kinds, "forward": FORWARD, "rate": RATE}
    return rows, terms | {"exercise": "american"}


def by_quantlib(rows, engine):
    def worth(day, strike, kind):
        payoff = ql.PlainVanillaPayoff(ql.Option.Call if kind == "call" else ql.Option.Put, strike)
        option = ql.VanillaOption(payoff, ql.AmericanExercise(TODAY, TODAY + day))
        option.setPricingEngine(engine)
        return option.NPV()

    return np.array([worth(*row) for row in rows])


def black_process(volatility):
    return ql.BlackScholesMertonProcess(SPOT, CURVE, CURVE, ql.BlackVolTermStructureHandle(volatility))


def flat_prices(rows):
    process = black_process(ql.BlackConstantVol(TODAY, ql.NullCalendar(), 0.4, ql.Actual365Fixed()))
    return by_quantlib(rows, ql.QdFpAmericanEngine(process, ql.QdFpAmericanEngine.highPrecisionScheme()))


def test_a_flat_volatility_gives_quantlibs_prices():
    rows, terms = grid([3, 30, 182, 365, 730], [0.3, 0.6, 0.8, 1, 1.25, 1.7, 3])
    found = jaxfwd.price(FLAT, jaxfwd.Options(**terms))
    np.testing.assert_allclose(found.value, flat_prices(rows), rtol=0, atol=1e-6 * FORWARD)
    assert found.ok.all()


def test_quotes_recovers_the_volatility(capsys, tmp_path):
    rows, _ = grid([30, 182, 365, 730], [0.75, 0.9, 1, 1.1, 1.3])
    lines = [
        f"{d / 365},{FORWARD},{k},{kind},{p:.10f},{RATE},American" for (d, k, kind), p in zip(rows, flat_prices(rows))
    ]
    (tmp_path / "quotes.csv").write_text("\n".join(["expiry,forward,strike,type,price,rate,exercise", *lines]))
    status, output, _ = run(capsys, "quotes", tmp_path / "quotes.csv")
    assert status == 0
    np.testing.assert_allclose(table(output)["market_vol"], 0.4, atol=2e-5)


def test_the_error_covers_a_stochastic_volatility():
    rows, terms = grid([182, 730], [0.7, 1, 1.4])
    heston = ql.HestonModel(ql.HestonProcess(CURVE, CURVE, SPOT, 0.09, 1.5, 0.06, 0.5, -0.4))
    exact = by_quantlib(rows, ql.FdHestonVanillaEngine(heston, 100, 300, 60))
    found = jaxfwd.price(case("surface-heston")[0], jaxfwd.Options(**terms))
    assert (abs(found.value - exact) <= found.error + 1e-5 * FORWARD).all()
    assert found.error.max() < 10 * abs(found.value - exact).max()


def is_right(found, exact, forward=FORWARD, share=1e-3):
    """Within 0.1% of the forward, by its own account too. The exact prices are good to a tenth of that."""
    miss = abs(found.value - exact)
    return found.ok.all() and (miss <= share * forward).all() and (miss <= found.error + 1e-4 * forward).all()


def heston_prices(rows, *parameters):
    heston = ql.HestonModel(ql.HestonProcess(CURVE, CURVE, SPOT, *parameters))
    return by_quantlib(rows, ql.FdHestonVanillaEngine(heston, 200, 150, 40))


@pytest.mark.parametrize("parameters", [HESTON, (0.04, 4.0, 0.25, 1.0, -0.5), (0.36, 3.0, 0.09, 0.8, 0.5)])
def test_a_stochastic_volatility_gives_quantlibs_prices(parameters):
    rows, terms = grid([182, 730], [0.7, 1.4])
    found = jaxfwd.price(jaxfwd.heston(*parameters), jaxfwd.Options(**terms))
    assert is_right(found, heston_prices(rows, *parameters))


@pytest.mark.parametrize("growth", [-2.0, 2.0])
def test_variance_that_comes_early_or_late(growth):
    rows, terms = grid([365], [0.6, 0.8, 1, 1.3, 1.8])
    loadings = (
        jaxfwd.ExponentialLoadings([1.0], [0.0], [1.0])
        if growth < 0
        else jaxfwd.ExponentialLoadings([0.0], [1.0], [1.0])
    )
    model = jaxfwd.Model(loadings, jaxfwd.JumpCovariance([[0.3]], [[min(growth, 0) / 2]]))
    days = np.arange(1, 371)
    variance = 0.3 * np.exp(-max(growth, 0)) * np.expm1(growth * days / 365) / growth
    curve = ql.BlackVarianceCurve(
        TODAY, [TODAY + int(d) for d in days], np.sqrt(variance * 365 / days), ql.Actual365Fixed()
    )
    exact = by_quantlib(rows, ql.FdBlackScholesVanillaEngine(black_process(curve), 365, 800))
    found = jaxfwd.price(model, jaxfwd.Options(**terms))
    assert is_right(found, exact, share=3e-4)
    assert (abs(found.value - exact) <= found.error + 1e-5 * FORWARD).all()


def flat_with_jumps(vol, intensity, jump):
    stream = jaxfwd.JumpStream([[0.0]], intensity, law="exponential", price_jump=jump)
    return jaxfwd.Model(FLAT.loadings, jaxfwd.JumpCovariance([[vol**2]], [[0.0]], [stream]))


def test_price_jumps():
    far_call = jaxfwd.Options(expiry=0.25, forward=70, strike=140, rate=0.05, exercise="american")
    found = jaxfwd.price(flat_with_jumps(0.3, 1.0, 0.3), far_call)
    assert found.value[0] + found.error[0] > 1.5575 and found.error[0] < 0.02
    assert found.value[0] == approx(1.5575, abs=0.003)
    rng = np.random.default_rng(0)
    for _ in range(16):
        jumps = rng.uniform(0.1, 0.6), np.exp(rng.uniform(-3, 1)), rng.choice([-1, 1]) * rng.uniform(0.03, 0.45)
        expiry, rate, sign = np.exp(rng.uniform(-3.5, 0.7)), rng.uniform(0.01, 0.08), rng.choice([-1, 1])
        strikes = np.append(np.exp(jumps[0] * expiry**0.5 * np.arange(-2, 3)), [0.5, 0.7, 1.4, 2])
        side = {"type": "call" if sign > 0 else "put", "exercise": "american"}
        options = jaxfwd.Options(expiry=expiry, forward=1, strike=strikes, rate=rate, **side)
        found = jaxfwd.price(flat_with_jumps(*jumps), options)
        exact = oracle.american_with_jumps(*jumps, expiry, rate, strikes, sign)
        assert is_right(found, exact, 1) and (abs(found.value - exact) <= found.error).all()


def scaled(model, factor):
    return eqx.tree_at(lambda each: each.loadings.level, model, model.loadings.level * factor)


def test_greeks_follow_the_price():
    model, (_, terms) = case("surface-heston")[0], grid([365], [0.7, 1, 1.3])
    found = jaxfwd.greeks(model, options := jaxfwd.Options(**terms))

    def moved(name, step):
        return [jaxfwd.price(model, jaxfwd.Options(**terms | {name: terms[name] + by})).value for by in (step, -step)]

    (up, down), (dearer, cheaper), (later, sooner) = moved("forward", 0.05), moved("rate", 1e-4), moved("expiry", 1e-3)
    np.testing.assert_allclose(found.delta, (up - down) / 0.1, atol=2e-5)
    np.testing.assert_allclose(found.gamma, (up + down - 2 * found.price.value) / 0.05**2, atol=1e-4)
    np.testing.assert_allclose(found.rho, (dearer - cheaper) / 2e-2, atol=2e-5)
    wider, narrower = (jaxfwd.price(scaled(model, 1 + by), options).value for by in (1e-4, -1e-4))
    point = 0.01 / jaxfwd.implied_vol(options, found.price)
    np.testing.assert_allclose(found.vega, (wider - narrower) / 2e-4 * point, atol=1e-4)
    np.testing.assert_allclose(found.theta, (sooner - later) / 2e-3 / 365, atol=2e-6)


@pytest.mark.usefixtures("unoptimised")
def test_risk_follows_the_price():
    model, (_, terms) = case("surface-heston")[0], grid([365], [0.7, 1, 1.3])
    options = jaxfwd.Options(**terms, quantity=[1, -2, 3, 1, 2, -1])
    found, book = jaxfwd.greeks(model, options), jaxfwd.risk(model, options)
    gradient = eqx.filter_jit(eqx.filter_grad(lambda m: jaxfwd.price(m, options).value @ options.quantity))(model)
    assert book.ladder[2].sum() == approx(found.delta @ options.quantity, rel=1e-6)
    for ours, theirs in zip(jax.tree.leaves(book.gradient), jax.tree.leaves(gradient)):
        np.testing.assert_allclose(ours, theirs, rtol=1e-5, atol=1e-5)


def test_an_american_spread_says_that_it_is_priced_as_european():
    model = constant_model(np.diag([0.04, 0.09]), [1.0, 0.0], [0.0, 1.0], [1.0, 1.5])
    terms = {"expiry": 0.5, "strike": 0.0, "forward": 70.0, "forward2": 69.0, "delivery2": 1.0, "exercise": "american"}
    found = jaxfwd.price(model, jaxfwd.Options(**terms, rate=[0.05, 0.0]))
    assert list(found.reasons) == ["early_exercise_not_priced", "ok"]


def test_prices_are_convex_and_meet_the_payoff():
    strikes = np.linspace(0, 3 * FORWARD, 400)
    options = jaxfwd.Options(expiry=1.0, forward=FORWARD, strike=strikes, rate=RATE, exercise="american")
    value = np.asarray(jaxfwd.price(jaxfwd.heston(*HESTON), options).value)
    assert np.diff(value, 2).min() > -2e-5 * FORWARD and np.diff(value).max() < 1e-6
    np.testing.assert_allclose(value[:40], FORWARD - strikes[:40], rtol=1e-12)


def is_bracketed(found, exact, width):
    lower, upper = found.value - 3 * found.error, found.upper_bound + 3 * found.error
    return found.ok.all() and ((lower <= exact) & (exact <= upper) & (found.upper_bound - found.value < width)).all()


def two_factors(leverage):
    """The fast one starts high."""
    loadings, drift = jaxfwd.ExponentialLoadings([1.0, 1.0], [0.0, 0.0], [1.0, 1.0]), np.diag([-3.0, -0.05])
    covariance = jaxfwd.WishartCovariance(np.diag([0.3, 0.03]), drift, np.diag([0.4, 0.02]), 1.2, leverage)
    return jaxfwd.Model(loadings, covariance)


def test_two_factors_lie_between_the_regressions_bounds_or_say_that_they_may_not():
    options = jaxfwd.Options(**grid([1095], [0.7, 1.3])[1])
    found, bounds = (
        jaxfwd.price(two_factors([0.0, -0.3]), options, method=each, paths=30_000) for each in ("fourier", "mc")
    )
    assert found.ok.all() and is_bracketed(bounds, found.value, 0.01 * FORWARD)
    # Skews that are opposite in the short and in the long run are more than one number can hold.
    assert set(jaxfwd.price(two_factors([0.7, -0.6]), options).reasons) == {"tolerance_not_met"}


def test_the_command_writes_both_bounds(capsys, tmp_path):
    rows, _ = grid([730], [0.8, 1.3])
    lines = [f"2,{FORWARD},{strike},{kind},{RATE},american" for _, strike, kind in rows] + [f"2,70,70,put,{RATE},"]
    (tmp_path / "book.csv").write_text("\n".join(["expiry,forward,strike,type,rate,exercise", *lines]))
    jaxfwd.save_model(FLAT, tmp_path / "model.json")
    status, output, _ = run(capsys, "price", tmp_path / "model.json", tmp_path / "book.csv", "--method", "mc")
    lower, upper, error = (np.array(table(output)[name], float) for name in ("model_price", "upper_bound", "error"))
    assert status == 0 and upper[-1] == lower[-1]
    assert is_bracketed(
        jaxfwd.Result(lower[:-1], error[:-1], np.zeros(4), upper[:-1]), flat_prices(rows), 0.003 * FORWARD
    )


def test_a_payoff_whose_exercise_is_not_priced_has_no_upper_bound():
    terms = {"expiry": 1.0, "forward": 1.0, "strike": 1.0, "product": "digital", "exercise": ["american", "european"]}
    found = jaxfwd.price(FLAT, jaxfwd.Options(**terms), method="mc", paths=2000)
    assert list(found.reasons) == ["early_exercise_not_priced", "ok"]
    np.testing.assert_array_equal(found.upper_bound, [np.nan, found.value[1]])


def test_bounds_hold_where_the_forward_falls_to_nothing():
    model = constant_model(np.array([[16.0]]), [1.0], [0.0], [1.0])
    options = jaxfwd.Options(expiry=2.0, forward=1.0, strike=[0.6, 1, 1.5], type="put", rate=RATE, exercise="american")
    assert is_bracketed(
        jaxfwd.price(model, options, method="mc", paths=30_000),
        jaxfwd.price(model, options).value,
        0.03 * options.strike,
    )


def test_an_option_to_exchange_is_bounded_around_blacks_price():
    """In units of the second leg it is a call or a put on the ratio, whose volatility is 40%."""
    loadings = jaxfwd.ExponentialLoadings([1.0], [0.0], [1.0])
    marks = jaxfwd.Marks(["2028-03-01", "2028-04-01"], [[1.25, 0.25]])
    model, (rows, terms) = jaxfwd.Model(loadings, FLAT.covariance, marks=marks), grid([730], [0.9])
    dates = {"valuation_date": "2026-02-16", "delivery": "2028-03-01", "delivery2": "2028-04-01"}
    options = jaxfwd.Options(**terms | dates | {"strike": 0.0, "forward2": terms["strike"]})
    assert is_bracketed(jaxfwd.price(model, options, method="mc", paths=30_000), flat_prices(rows), 0.005 * FORWARD)
    assert set(jaxfwd.price(model, options).reasons) == {"early_exercise_not_priced"}


def test_an_average_is_exercised_on_its_average_so_far():
    """With two fixings, a Monday's and a Tuesday's, holding on is half an option on the second."""
    dates = {"valuation_date": "2026-03-01", "average_start": "2026-03-02", "expiry": "2026-03-03"}
    terms = {"delivery": "2026-04-01", "forward": FORWARD, "strike": FORWARD, "type": ["call", "put"], "rate": 0.2}
    found = jaxfwd.price(
        FLAT, jaxfwd.Options(**dates, **terms, product="average", exercise="american"), method="mc", paths=30_000
    )
    day, discount, normal = 0.4 / 365**0.5, np.exp(-0.2 / 365), np.linspace(-7, 7, 20001)
    first, sign = FORWARD * np.exp(day * normal - day**2 / 2), np.array([[1], [-1]])
    rest = 2 * FORWARD - first
    distance = np.log(first / rest) / day + day / 2
    held = sign * (first * norm.cdf(sign * distance) - rest * norm.cdf(sign * (distance - day))) / 2
    exact = discount * np.maximum(sign * (first - FORWARD), discount * held) @ norm.pdf(normal) * 14 / 20000
    assert is_bracketed(found, exact, 1e-4 * FORWARD)
