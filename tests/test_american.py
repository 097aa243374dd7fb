"""Early exercise, against QuantLib and finite differences."""

import equinox as eqx
import jax
import numpy as np
import oracle
import pytest
import QuantLib as ql
from helpers import approx, case, constant_model, run, table

import jaxfwd

pytestmark = pytest.mark.usefixtures("unoptimised")

TODAY, RATE, FORWARD = ql.Date(16, 2, 2026), 0.05, 70.0
ql.Settings.instance().evaluationDate = TODAY
CURVE, SPOT = (
    ql.YieldTermStructureHandle(ql.FlatForward(TODAY, RATE, ql.Actual365Fixed())),
    ql.QuoteHandle(ql.SimpleQuote(FORWARD)),
)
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


@pytest.mark.parametrize("growth", [-2.0, 2.0])
def test_the_error_covers_variance_that_comes_early_or_late(growth):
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
    assert (abs(found.value - exact) <= found.error + 1e-5 * FORWARD).all()


def flat_with_jumps(vol, intensity, jump):
    stream = jaxfwd.JumpStream([[0.0]], intensity, law="exponential", price_jump=jump)
    return jaxfwd.Model(FLAT.loadings, jaxfwd.JumpCovariance([[vol**2]], [[0.0]], [stream]))


def test_the_error_covers_price_jumps():
    far_call = jaxfwd.Options(expiry=0.25, forward=70, strike=140, rate=0.05, exercise="american")
    found = jaxfwd.price(flat_with_jumps(0.3, 1.0, 0.3), far_call)
    assert found.value[0] + found.error[0] > 1.5575 and found.error[0] < 0.02
    rng = np.random.default_rng(0)
    for _ in range(16):
        jumps = rng.uniform(0.1, 0.6), np.exp(rng.uniform(-3, 1)), rng.choice([-1, 1]) * rng.uniform(0.03, 0.45)
        expiry, rate, sign = np.exp(rng.uniform(-3.5, 0.7)), rng.uniform(0.01, 0.08), rng.choice([-1, 1])
        strikes = np.append(np.exp(jumps[0] * expiry**0.5 * np.arange(-2, 3)), [0.5, 0.7, 1.4, 2])
        side = {"type": "call" if sign > 0 else "put", "exercise": "american"}
        options = jaxfwd.Options(expiry=expiry, forward=1, strike=strikes, rate=rate, **side)
        found = jaxfwd.price(flat_with_jumps(*jumps), options)
        assert (abs(found.value - oracle.american_with_jumps(*jumps, expiry, rate, strikes, sign)) <= found.error).all()


def test_greeks_follow_the_price():
    model, (_, terms) = case("surface-heston")[0], grid([365], [0.7, 1, 1.3])
    found = jaxfwd.greeks(model, jaxfwd.Options(**terms))

    def moved(name, step):
        return [jaxfwd.price(model, jaxfwd.Options(**terms | {name: terms[name] + by})).value for by in (step, -step)]

    (up, down), (dearer, cheaper), (later, sooner) = moved("forward", 0.05), moved("rate", 1e-4), moved("expiry", 1e-3)
    np.testing.assert_allclose(found.delta, (up - down) / 0.1, atol=2e-5)
    np.testing.assert_allclose(found.gamma, (up + down - 2 * found.price.value) / 0.05**2, atol=1e-4)
    np.testing.assert_allclose(found.rho, (dearer - cheaper) / 2e-2, atol=2e-5)
    np.testing.assert_allclose(found.theta, (sooner - later) / 2e-3 / 365, atol=2e-6)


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
    found = jaxfwd.price(model, jaxfwd.Options(**terms, rate=[0.05, 0.0]), method="mc", paths=2000)
    assert list(found.reasons) == ["early_exercise_not_priced", "ok"]
