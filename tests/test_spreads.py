"""Calendar spread options."""

import equinox as eqx
import jax
import numpy as np
import pytest
from helpers import approx, black_call, case, constant_model, model_from
from oracle import spread_calls
from random_models import random_model
from scipy.integrate import quad_vec
from scipy.stats import norm, poisson
from test_greeks import dot, mixed_direction, moved, slope

import jaxfwd
from jaxfwd import Options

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
def test_rare_large_jumps(jump):
    """Both legs jump alike, so given the number of jumps this is a Gaussian spread at another strike."""
    stream, counts = jaxfwd.JumpStream(0 * STATE, 0.3, price_jump=jump), np.arange(8)[:, None]
    model = jaxfwd.Model(GAUSSIAN.loadings, jaxfwd.JumpCovariance(STATE, 0 * STATE, [stream]))
    growth = np.exp(counts * jump - 0.06 * np.expm1(jump))
    truth = np.sum(poisson.pmf(counts, 0.06) * growth * gaussian_calls(0.2, STRIKES / growth), axis=0)
    found = jaxfwd.price(model, spreads(expiry=0.2))
    assert (np.abs(found.value - truth) <= found.error + 1e-9).all() and found.ok.all()


@pytest.mark.parametrize("expiry", [0.1, 1.0, 3.0])
@pytest.mark.usefixtures("unoptimised")
def test_gaussian_spreads_match_margrabe_and_quadrature(expiry):
    ((v1, c), (_, v2)), truth = leg_covariance(expiry), gaussian_calls(expiry, STRIKES)
    call, put = (jaxfwd.price(GAUSSIAN, spreads(expiry=expiry, type=kind)) for kind in ("call", "put"))
    assert call.ok.all()
    assert abs(call.value[2] - black_call(60, 58, np.sqrt(v1 + v2 - 2 * c))) < 1e-8 * 60
    assert (np.abs(call.value - truth) <= np.minimum(1e-6 * 60, call.error + 1e-10)).all()
    np.testing.assert_allclose(call.value - put.value, 2 - STRIKES, atol=1e-9)
    deviation, gain = np.asarray(jaxfwd.implied_vol(spreads(expiry=expiry), call)) * np.sqrt(expiry), 2 - STRIKES
    normal = gain * norm.cdf(gain / deviation) + deviation * norm.pdf(gain / deviation)
    assert np.isfinite(deviation[1:5]).all() and not (np.abs(normal - call.value) > 1e-9).any()


@pytest.mark.parametrize("name", ["wishart-2-exponential", "jump-2-laguerre"])
def test_spreads_with_leverage_match_simulation(name):
    model, options = case(name)[0], spreads(expiry=0.5)
    fourier, simulated = (jaxfwd.price(model, options), jaxfwd.price(model, options, method="mc", paths=200_000))
    assert (np.abs(fourier.value - simulated.value) < 4 * simulated.error).all()


@pytest.mark.parametrize(("decay", "forward2"), [(0, 52.0), (0, 59.9), (1e-7, 52.0), (0, 60.0)])
def test_legs_that_move_as_one_make_a_vanilla(decay, forward2):
    model = eqx.tree_at(
        lambda m: m.loadings,
        case("wishart-2-exponential")[0],
        jaxfwd.ExponentialLoadings([0, 0], [1, 0.3], [decay + 1e-12] * 2),
    )
    gap, strikes = 60 - forward2, np.array([0.0, 0.25, 1.0, 1.4])
    found = jaxfwd.price(model, spreads(np.append(gap * strikes, -1), forward2=forward2))
    unit = jaxfwd.price(model, Options(expiry=1.0, delivery=1.05, forward=1.0, strike=strikes)).value
    assert (
        found.ok.all()
        and (np.abs(found.value - np.append(gap * unit, gap + 1)) <= found.error + 1e-7 + 60 * decay).all()
    )


@pytest.mark.parametrize("name", ["jump", "wishart", "marked"])
def test_the_reference_spreads(name):
    model, options, rows = case(f"spreads/spread-{name}")
    found = jaxfwd.price(model, options)
    assert found.ok.all() and (np.abs(found.value - rows["reference_price"].to_numpy()) < 1e-7 * 70).all()


def random_spreads(seed):
    """A model, the lags of two legs, and ten strikes out to three deviations."""
    rng = np.random.default_rng(seed)
    spec = random_model(rng, *[("wishart", 2, "exponential"), ("feedback", 2, "laguerre")][seed % 2], "martingale")
    expiry, lags = np.exp(rng.uniform(np.log(0.05), np.log(2))), rng.permutation([0, rng.choice([1, 1, 3, 6, 12]) / 12])
    forward2, lags = np.exp(0.1 * rng.normal() * np.sqrt(lags.max())), lags + rng.uniform(0, 0.1)
    terms = {
        "expiry": expiry,
        "delivery": expiry + lags[0],
        "delivery2": expiry + lags[1],
        "forward": 1.0,
        "forward2": forward2,
    }
    model, money = model_from(spec), 1 - forward2
    deviation = np.sqrt(2 * np.pi) * float(jaxfwd.price(model, Options(**terms, strike=money)).value[0])
    return spec, model, lags, Options(**terms, strike=money + deviation * np.linspace(-3, 3, 10))


def test_random_spreads_are_ok_and_within_their_error_of_a_tighter_price():
    for seed in range(24):
        _, model, _, options = random_spreads(seed)
        found, tight = jaxfwd.price(model, options), jaxfwd.price(model, options, tolerance=1e-8)
        assert found.ok.all() and (np.abs(found.value - tight.value) <= found.error + tight.error).all(), seed


@pytest.mark.parametrize("seed", range(24))
def test_random_spreads_against_the_oracle(seed):
    spec, model, lags, options = random_spreads(seed)
    truth = spread_calls(spec, options.expiry[0], lags, float(options.forward2[0]), np.asarray(options.strike))
    found = jaxfwd.price(model, options)
    assert found.ok.all() and (np.abs(found.value - truth) < found.error).all()


def test_a_certain_spread_ends_with_an_honest_error():
    still = constant_model(0 * STATE, LEVEL, AMPLITUDE, DECAY)
    found = jaxfwd.price(still, spreads(), tolerance=1e-12)
    assert (np.abs(found.value - np.maximum(2 - STRIKES, 0)) <= found.error).all() and found.error.max() < 1e-5 * 60


def test_periods_as_legs_and_spreads_at_or_past_expiry():
    periods = spreads(expiry=0.5, delivery_end=0.8, delivery_end2=1.55)
    exact, simulated = (jaxfwd.price(GAUSSIAN, periods, method=method) for method in ("fourier", "mc"))
    assert exact.ok.all() and (np.abs(exact.value - simulated.value) < 4 * simulated.error).all()
    ending = jaxfwd.price(
        case("wishart-2-exponential")[0], spreads(np.array([-3.0, 0.0, 3.0, 1.0]), expiry=np.array([0, 0, 0, -0.01]))
    )
    assert ending.value[:3].tolist() == [5, 2, 0] and list(ending.reasons) == ["ok", "ok", "ok", "expired"]


def test_spreads_under_transformations():
    unoptimised = {"compiler_options": {"xla_backend_optimization_level": 0}}
    model, options = case("wishart-2-exponential")[0], spreads()

    def value(options, model):
        return jaxfwd.price(model, options).value @ np.arange(1.0, 7)

    def plain(**changes):
        return np.asarray(jaxfwd.price(model, spreads(**changes), tolerance=1e-9).value) * np.arange(1.0, 7)

    (to_options, to_model), direction = (
        eqx.filter_jit(eqx.filter_grad(lambda both: value(*both)), **unoptimised)((options, model)),
        mixed_direction(model, 0),
    )
    np.testing.assert_allclose(to_options.forward2, slope(lambda h: plain(forward2=58 + h), 0.05), rtol=1e-3)
    np.testing.assert_allclose(to_options.strike, slope(lambda h: plain(strike=STRIKES + h), 0.05), rtol=2e-3)
    assert dot(to_model, direction) == approx(
        slope(lambda h: value(options, moved(model, direction, h)), 0.01), rel=1e-3
    )
    gamma = jax.jit(jax.grad(jax.grad(lambda forward: value(spreads(forward=forward), model))), **unoptimised)(60.0)
    assert gamma == approx(jaxfwd.greeks(model, options, ["gamma"]).gamma @ np.arange(1.0, 7), rel=1e-3)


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
    np.testing.assert_allclose(book.ladder.delta, [found.delta.sum(), found.delta2.sum()], rtol=1e-5)

    def scaled(h, **changes):
        return value(constant_model(STATE * (1 + h) ** 2, [1, 0.1], [0.2, 1], DECAY), **changes)

    point = found.vega / slope(scaled, 0.01)
    np.testing.assert_allclose(point, point[0], rtol=1e-4)
    np.testing.assert_allclose(found.volga, point**2 * (scaled(0.02) - 2 * value() + scaled(-0.02)) / 4e-4, rtol=3e-3)
    np.testing.assert_allclose(
        found.vanna, point * slope(lambda f: slope(lambda h: scaled(h, forward=60 + f), 0.02), 0.1), rtol=1e-3
    )
    direction = mixed_direction(model, 0)
    expected = slope(lambda h: value(moved(model, direction, h)).sum(), 0.005)
    assert dot(book.gradient, direction) == approx(expected, rel=1e-5)
