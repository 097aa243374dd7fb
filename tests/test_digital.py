"""Digital options."""

import numpy as np
import pytest
from helpers import approx, case, constant_model, run, saved, table
from scipy.special import ndtr
from scipy.stats import norm
from test_greeks import dot, mixed_direction, moved, slope

import jaxfwd
from jaxfwd import Options

MODELS = ["wishart-2-exponential", "jump-2-laguerre"]
FLAT = constant_model([[0.09]], [1.0], [0.0], [1.0])


def book(expiry, moneyness=(-2.5, -1, 0, 0.3, 2.5), **changes):
    """Calls and then puts, so many deviations of 30% from the forward."""
    strike = np.tile(60 * np.exp(0.3 * np.sqrt(expiry) * np.array(moneyness)), 2)
    terms = {"expiry": expiry, "delivery": expiry + 0.1, "forward": 60.0, "strike": strike, "rate": 0.04}
    return Options(**terms | {"type": np.repeat(["call", "put"], len(moneyness)), "product": "digital"} | changes)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("expiry", [2 / 365, 0.25, 3.0])
def test_a_digital_is_the_slope_of_calls_and_puts_in_the_strike(name, expiry):
    model, options = case(name)[0], book(expiry)
    strike = np.asarray(options.strike)

    def vanillas(move):
        return jaxfwd.price(
            model, book(expiry, product="vanilla", strike=strike + move * strike), tolerance=1e-13
        ).value

    expected = slope(vanillas, 1e-3 * np.sqrt(expiry)) / strike * np.where(options.is_call, -1, 1)
    found = jaxfwd.price(model, options)
    assert found.ok.all() and found.error.max() <= 1e-8
    assert np.abs(found.value - expected).max() < 1e-8
    np.testing.assert_allclose(found.value[:5] + found.value[5:], np.exp(-0.04 * expiry), rtol=1e-12)


@pytest.mark.parametrize("name", MODELS)
def test_the_error_covers_the_miss_at_any_tolerance(name):
    model = case(name)[0]
    for expiry in np.geomspace(1e-4, 10, 8):
        tight = jaxfwd.price(model, options := book(expiry), tolerance=1e-10)
        for tolerance in (1e-3, 1e-5, 1e-7):
            found = jaxfwd.price(model, options, tolerance=tolerance)
            assert found.ok.all() and found.error.max() <= tolerance
            assert (np.abs(found.value - tight.value) <= found.error + tight.error).all()


@pytest.mark.parametrize("name", MODELS)
def test_simulation_agrees(name):
    model, options = case(name)[0], book(0.5, (-1, 0, 1))
    exact, simulated = (jaxfwd.price(model, options, method=method, paths=50_000) for method in ("fourier", "mc"))
    assert simulated.ok.all() and simulated.error.max() < 2e-3
    assert (np.abs(exact.value - simulated.value) < 4 * simulated.error).all()


@pytest.mark.usefixtures("unoptimised")
def test_the_greeks_are_blacks_under_a_constant_volatility():
    options = book(0.5)
    strike, sign = np.asarray(options.strike), np.where(options.is_call, 1, -1)

    def black(forward=60.0, vol=0.3, years=0.5, rate=0.04):
        return np.exp(-rate * years) * ndtr(sign * (np.log(forward / strike) / vol / years**0.5 - vol * years**0.5 / 2))

    found = jaxfwd.greeks(FLAT, options)
    expected = {
        "delta": slope(lambda h: black(60 + h), 0.01),
        "gamma": slope(lambda g: slope(lambda h: black(60 + g + h), 0.05), 0.05),
        "vega": slope(lambda h: black(vol=0.3 + h / 100), 0.01),
        "vanna": slope(lambda g: slope(lambda h: black(60 + g, 0.3 + h / 100), 0.05), 0.05),
        "volga": slope(lambda g: slope(lambda h: black(vol=0.3 + (g + h) / 100), 0.05), 0.05),
        "theta": slope(lambda h: black(years=0.5 - h / 365), 0.1),
        "rho": slope(lambda h: black(rate=0.04 + h / 100), 0.1),
    }
    np.testing.assert_allclose(found.price.value, black(), atol=1e-9)
    for name, values in expected.items():
        np.testing.assert_allclose(getattr(found, name), values, atol=1e-5 * np.abs(values).max(), err_msg=name)


@pytest.mark.usefixtures("unoptimised")
def test_risk_against_central_differences():
    model, quantity = case("surface-heston")[0], np.arange(1.0, 11)
    found, direction = jaxfwd.risk(model, book(0.5, quantity=quantity)), mixed_direction(model, 0)

    def value(model=model, forward=60.0):
        return quantity @ jaxfwd.price(model, book(0.5, forward=forward), tolerance=1e-10).value

    assert found.ladder.delta[0] == approx(slope(lambda h: value(forward=60 + h), 0.01), rel=1e-6)
    assert dot(found.gradient, direction) == approx(slope(lambda h: value(moved(model, direction, h)), 0.002), rel=1e-5)


@pytest.mark.usefixtures("unoptimised")
@pytest.mark.parametrize("method", ["fourier", "mc"])
def test_at_expiry_and_at_a_strike_of_zero(method):
    terms = {"expiry": [0, 0, 0, 0.5] * 2, "strike": [59, 60, 61, 0] * 2, "type": np.repeat(["call", "put"], 4)}
    found = jaxfwd.price(FLAT, Options(**terms, forward=60.0, product="digital"), method=method, paths=100)
    assert found.value.tolist() == [1, 0, 0, 1, 0, 0, 1, 0]


@pytest.mark.usefixtures("unoptimised")
def test_a_file_of_digitals_and_calls(capsys, tmp_path):
    rows = ["digital,european", ",european", "Digital,american"]
    text = "product,exercise,expiry,forward,strike,type\n" + "".join(f"{row},0.5,60,63,call\n" for row in rows)
    jaxfwd.save_model(FLAT, tmp_path / "flat.json")
    status, output, _ = run(capsys, "price", tmp_path / "flat.json", saved(tmp_path, text), "--greeks")
    found, distance = table(output), np.log(60 / 63) / np.sqrt(0.045) - np.sqrt(0.045) / 2
    assert status == 3 and found["status"].to_list() == ["ok", "ok", "early_exercise_not_priced"]
    assert found["model_price"][0] == approx(ndtr(distance)) and found["model_vol"].to_list() == [
        None,
        approx(0.3),
        None,
    ]
    assert found["delta"][0] == approx(norm.pdf(distance) / 60 / np.sqrt(0.045)) and "delta2" not in found.columns


def test_quotes_are_screened_by_their_price():
    options = Options(expiry=0.5, forward=60.0, strike=55.0, product=["digital"] * 4 + ["vanilla"], rate=0.04)
    quotes = jaxfwd.Quotes(options, price=[0.6, 0.99, -0.1, np.nan, 7.0])
    assert quotes.set_aside.tolist() == ["", *["outside the no-arbitrage bounds"] * 2, "no quote", ""]
    assert (quotes.used & (quotes.options.product == "vanilla")).tolist() == [False] * 4 + [True]


@pytest.mark.usefixtures("unoptimised")
def test_digital_quotes_fix_the_skew_that_calls_at_the_money_leave_open():
    truth, start = (jaxfwd.heston(0.09, 1.5, 0.09, 0.5, rho) for rho in (-0.6, 0.2))
    terms = {"expiry": [0.25, 0.5, 1.0] * 2, "product": np.repeat(["digital", "vanilla"], 3)}
    options = Options(**terms, forward=60.0, strike=60.0, rate=0.04)
    prices, freeze = jaxfwd.price(truth, options).value, ["loadings", "linear_drift", "diffusion", "degrees"]
    fit = jaxfwd.calibrate(jaxfwd.Quotes(options, price=prices), start, freeze=freeze, regularisation=0)
    assert fit.ok and not fit.warnings and float(fit.model.covariance.leverage[0]) == approx(-0.6, abs=1e-3)
    np.testing.assert_allclose(fit.prices.value, prices, rtol=1e-4)
    wrong = jaxfwd.Quotes(options, price=prices * np.array([1, 0.5, 1, 1, 1, 1]))
    assert "digital quotes by more than 1%" in jaxfwd.calibrate(wrong, start, freeze=freeze).warnings[-1]
