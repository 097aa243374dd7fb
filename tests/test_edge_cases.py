"""Limits, degenerate models and refusals."""

import subprocess
import sys

import equinox as eqx
import numpy as np
import pytest
from helpers import approx, black_call, case, constant_model
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import poisson

import jaxfwd
from jaxfwd import InputError, JumpCovariance, JumpStream, Model, Options, Status, WishartCovariance

pytestmark = pytest.mark.usefixtures("unoptimised")

FLAT = jaxfwd.ExponentialLoadings([1.0], [0.0], [1.0])
HESTON = jaxfwd.heston(0.09, 1.5, 0.06, 0.5, -0.4)
STRIKES = np.array([50.0, 90.0, 100.0, 110.0, 200.0])


def calls(model, expiry, strike=STRIKES, **settings):
    return jaxfwd.price(model, Options(expiry=expiry, forward=100.0, strike=strike), **settings)


def test_expiry_today_is_the_intrinsic_value():
    result = calls(HESTON, 0.0)
    assert result.ok.all()
    np.testing.assert_array_equal(result.value, np.maximum(100 - STRIKES, 0))


def test_an_expired_option_has_a_status_and_spoils_no_other():
    result = calls(HESTON, [-0.1, 1.0], 100.0)
    assert list(result.reasons) == ["expired", "ok"]
    assert np.isnan(result.value[0]) and result.value[1] == approx(calls(HESTON, 1.0, 100.0).value[0])


def test_zero_strike():
    result = jaxfwd.price(HESTON, Options(expiry=1.0, forward=100.0, strike=0.0, type=["call", "put"], discount=0.9))
    assert result.ok.all()
    np.testing.assert_array_equal(result.value, [90.0, 0.0])


@pytest.mark.parametrize("covariance", [WishartCovariance([[0]], [[0]], [[0]], 0), JumpCovariance([[0]], [[0]])])
def test_zero_matrices_give_the_intrinsic_value(covariance):
    result = calls(Model(FLAT, covariance), 1.0)
    assert result.ok.all()
    np.testing.assert_allclose(result.value, np.maximum(100 - STRIKES, 0), rtol=0, atol=1e-6)


def test_a_one_day_option_150_deviations_out():
    strikes = 100 * np.exp(150 * 0.3 / np.sqrt(365) * np.array([-1, 1]))
    result = jaxfwd.price(HESTON, Options(expiry=1 / 365, forward=100.0, strike=strikes, type=["put", "call"]))
    assert result.ok.all()
    assert ((result.value >= 0) & (result.value < 1e-7)).all()


@pytest.mark.parametrize("variance", [0.04, 1e-4, 0.0])
def test_mertons_series_even_with_an_atom(variance):
    """With no initial variance the law is a lattice of atoms, whose transform never decays."""
    jump, rate, counts = -0.1, 2.0, np.arange(40)[:, None]
    forwards = 100 * np.exp(counts * jump - rate * np.expm1(jump))
    truth = poisson.pmf(counts, rate).ravel() @ black_call(forwards, STRIKES, np.sqrt(variance) + 1e-14)
    result = calls(Model(FLAT, JumpCovariance([[variance]], [[0]], [JumpStream([[0]], rate, price_jump=jump)])), 1.0)
    assert (np.abs(result.value - truth) <= np.where(result.ok, 1e-6, 10 * result.error)).all()
    assert result.ok.all() or variance == 0


def test_zero_initial_covariance_in_a_jump_model():
    """Given the jumps' times the price is Black's, and with few jumps those can be integrated over."""
    rate, size = 1e-3, 0.2
    x, w = np.polynomial.legendre.leggauss(200)
    root = (x + 1) / 2
    one_jump = (w * root) @ black_call(100, STRIKES, np.sqrt(size) * root[:, None])
    area = np.add.outer(root, root)[..., None]
    two_jumps = np.einsum("i,j,ijk->k", w / 2, w / 2, black_call(100, STRIKES, np.sqrt(size * area)))
    truth = poisson.pmf([0, 1, 2], rate) @ np.array([np.maximum(100 - STRIKES, 0), one_jump, two_jumps])
    result = calls(Model(FLAT, JumpCovariance([[0]], [[0]], [JumpStream([[size]], rate)])), 1.0)
    assert result.ok.all()
    np.testing.assert_allclose(result.value, truth, rtol=0, atol=1e-6)


def test_constant_covariance_is_black_with_the_samuelson_variance():
    model = constant_model([[0.09]], [0.0], [1.0], [2.0])
    options = Options(expiry=0.75, delivery=1.0, forward=100.0, strike=STRIKES[1:4], rate=0.05)
    variance = 0.09 * (np.exp(-4 * 0.25) - np.exp(-4.0)) / 4
    result = jaxfwd.price(model, options)
    np.testing.assert_allclose(
        result.value, np.exp(-0.0375) * black_call(100, STRIKES[1:4], np.sqrt(variance)), atol=1e-6
    )
    np.testing.assert_allclose(jaxfwd.implied_vol(options, result), np.sqrt(variance / 0.75), atol=1e-7)


def test_a_stiff_slice_spoils_no_other():
    stiff = jaxfwd.heston(0.09, 3000.0, 0.06, 0.5, -0.4)
    together = calls(stiff, [0.001, 2.0, 150.0], 100.0)
    assert list(together.reasons) == ["ok", "ok", "solver_failed"]
    assert together.value[0] == approx(calls(stiff, 0.001, 100.0).value[0], abs=1e-7)
    assert together.value[1] == approx(black_call(100, 100, np.sqrt(0.12)), rel=1e-3)


def test_an_unreachable_tolerance_is_reported():
    result = calls(HESTON, 1.0, tolerance=1e-18)
    assert (result.status == Status.TOLERANCE_NOT_MET).all()
    np.testing.assert_allclose(result.value, calls(HESTON, 1.0).value, atol=1e-6)


@given(
    parameters=st.tuples(
        st.floats(1e-3, 1), st.floats(0, 8), st.floats(1e-3, 1), st.floats(0, 2), st.floats(-0.95, 0.95)
    ),
    expiry=st.floats(1e-3, 10),
)
def test_calls_are_bounded_falling_and_convex_and_in_parity(parameters, expiry):
    strikes, model = np.geomspace(5, 2000, 25), jaxfwd.heston(*parameters)
    call = calls(model, expiry, strikes)
    put = jaxfwd.price(model, Options(expiry=expiry, forward=100.0, strike=strikes, type="put"))
    assert call.ok.all()
    assert ((call.value >= np.maximum(100 - strikes, 0)) & (call.value <= 100)).all()
    slopes = np.diff(call.value) / np.diff(strikes)
    assert (slopes < 2e-6).all() and (np.diff(slopes) > -4e-6).all()
    np.testing.assert_allclose(call.value - put.value, 100 - strikes, atol=1e-10)


@given(deviation=st.floats(1e-3, 4), distance=st.floats(-0.5, 12))
def test_implied_volatility_inverts_black(deviation, distance):
    strike = np.exp(distance * deviation)
    found = jaxfwd.implied_vol(
        Options(expiry=4.0, forward=1.0, strike=strike), np.array([black_call(1, strike, deviation)])
    )
    assert found[0] == approx(deviation / 2, rel=1e-8)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"forward": [1.0, np.inf]}, r"forward\[1\]: must be a finite number, but is inf"),
        ({"delivery": 0.4}, "delivery.*before expiry"),
        ({"delivery_end": 0.4}, "delivery_end.*before delivery"),
        ({"strike": np.nan}, "strike.*missing"),
        ({"type": "straddle"}, "call or put"),
        ({"rate": 3.0}, "fraction"),
        ({"expiry": "2026-03-01"}, "valuation_date"),
        ({"strike": [1.0, 2.0], "forward": [1.0, 2.0, 3.0]}, "same length"),
    ],
)
def test_bad_options_are_refused_by_name(change, message):
    with pytest.raises(InputError, match=message):
        Options(**{"expiry": 0.5, "forward": 1.0, "strike": 1.0} | change)


def test_seasonality_needs_dates():
    with pytest.raises(InputError, match=r"seasonality.*valuation_date"):
        calls(case("period-wishart")[0], 1.0)


def test_curves():
    curve = jaxfwd.FuturesCurve([1.0, 0.5], [70.0, 60.0])
    np.testing.assert_allclose(Options(expiry=0.25, delivery=[0.5, 0.75], strike=1.0, curve=curve).forward, [60, 65])
    with pytest.raises(InputError, match="not covered by the curve"):
        Options(expiry=0.25, delivery=1.5, strike=1.0, curve=curve)
    today = {"valuation_date": "2026-01-01"}
    months = jaxfwd.FuturesCurve(["2026-04-01", "2026-05-01"], [30.0, 91.0], ["2026-04-30", "2026-05-31"], **today)
    both = Options(
        expiry="2026-03-01", delivery="2026-04-01", delivery_end="2026-05-31", strike=1.0, curve=months, **today
    )
    assert both.forward[0] == approx((30 * 30 + 31 * 91) / 61)
    nelson_siegel = Options(expiry=2.0, strike=1.0, curve=jaxfwd.NelsonSiegelCurve(4.0, 0.2, 0.1, 2.0))
    assert nelson_siegel.forward[0] == approx(np.exp(4 + 0.3 / np.e))


def test_models_are_immutable():
    with pytest.raises(AttributeError):
        HESTON.drift = "fixed_lag"
    assert isinstance(HESTON, eqx.Module)


def test_importing_changes_no_jax_setting_and_help_needs_no_jax():
    script = """
import sys, jaxfwd.cli.main
assert "jax" not in sys.modules
import jax
before = dict(jax.config.values)
import jaxfwd
[getattr(jaxfwd, name) for name in jaxfwd.__all__]
assert {name: jax.config.values[name] for name in before} == before
"""
    subprocess.run([sys.executable, "-c", script], check=True)
