"""Averages, swaps and swaptions by Fourier inversion."""

import equinox as eqx
import jax
import numpy as np
import pytest
import QuantLib as ql
from helpers import approx, black_call, case, constant_model, run, saved, table
from jax.flatten_util import ravel_pytree
from random_baskets import KINDS, LAST_TRADES, STRUCTURES, TODAY, basket_of, model_of
from scipy.special import ndtr

import jaxfwd
from jaxfwd import InputError, Options
from jaxfwd.analytics.valuation import in_model_terms
from jaxfwd.market.dates import ONE_DAY, ONE_MONTH
from jaxfwd.pricing.accuracy import accuracy_of
from jaxfwd.pricing.basket.pricer import BasketPricer
from jaxfwd.simulation.engine import sampling_of
from jaxfwd.simulation.fixings import simulated_differences

MODEL = case("wishart-2-exponential")[0]
FLAT = constant_model([[0.16]], [1], [0], [1])
PRICES = 70 + 6 * np.sin(np.arange(len(LAST_TRADES)))


def curve(prices=PRICES):
    return jaxfwd.FuturesCurve(LAST_TRADES, prices, valuation_date=TODAY)


def rolling(**changes):
    terms = {"valuation_date": "2026-03-10", "average_start": "2026-03-02", "expiry": "2026-03-31"}
    terms |= {"delivery": "2026-03-20", "delivery2": "2026-04-21", "forward": 70.0, "forward2": 66.0}
    terms |= {"fixed_average": 69.0, "strike": [10.0, 68.0, 68.5, 70.0], "type": ["call", "put", "call", "call"]}
    return Options(**terms | changes)


def swaption(**changes):
    terms = {"valuation_date": TODAY, "expiry": "2026-09-25", "delivery": "2026-10-01", "delivery_end": "2026-12-31"}
    return Options(**terms | {"product": "swaption", "strike": 72.0, "curve": curve()} | changes)


@pytest.mark.parametrize("name", ["month-wishart", "month-jump", "month-marked", "quarter-marked", "swap-marked"])
def test_reference_prices_and_their_errors(name):
    model, options, reference = case(f"baskets/{name}")
    # Two paths could improve nothing, so these are the Fourier prices.
    found = jaxfwd.price(model, options, paths=2)
    miss = np.abs(found.value - reference["reference_price"].to_numpy()) - reference["reference_error"].to_numpy()
    assert found.ok.all() and (miss <= found.error).all()
    assert (miss <= (3e-5 if "month" in name else 3e-4) * options.forward).all()


@pytest.mark.parametrize("seed", range(6))
def test_the_error_covers_a_simulated_miss_on_random_models(seed):
    rng = np.random.default_rng(1000 + seed)
    model = model_of(rng, *STRUCTURES[0])
    for kind in KINDS[:2] + KINDS[-1:] * (seed % 2):
        options = basket_of(rng, kind, model)
        found, given = jaxfwd.price(model, options, tolerance=0.1), in_model_terms(model, options)
        gap = simulated_differences(*given, sampling_of(8192, seed))
        miss = np.abs(found.value - BasketPricer(is_geometric=True).price(*given, accuracy_of()).value - gap.value)
        assert (miss <= found.error + 4 * gap.error).all(), kind


@pytest.mark.parametrize(("start", "end", "share"), [(2, 31, 3e-5), (16, 31, 3e-5), (16, 106, 3e-4)])
def test_flat_averages_match_quantlib_and_give_back_the_volatility(start, end, share):
    today = ql.Settings.instance().evaluationDate = ql.Date(10, 3, 2026)
    days = [day for day in (ql.Date(28, 2, 2026) + n for n in range(start, end + 1)) if day.weekday() not in (1, 7)]
    # QuantLib counts today's fixing as known, and it is today's forward.
    known = [61.0 if day < today else 60.0 for day in days if day <= today]
    flat = ql.YieldTermStructureHandle(ql.FlatForward(today, 0.0, ql.Actual365Fixed()))
    vol = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, ql.NullCalendar(), 0.4, ql.Actual365Fixed()))
    process = ql.BlackScholesMertonProcess(ql.QuoteHandle(ql.SimpleQuote(60.0)), flat, flat, vol)
    strikes, expected = [57.0, 62.0], []
    for strike in strikes:
        payoff, exercise = ql.PlainVanillaPayoff(ql.Option.Call, strike), ql.EuropeanExercise(days[-1])
        peer = ql.DiscreteAveragingAsianOption(
            ql.Average.Arithmetic, sum(known), len(known), days[len(known) :], payoff, exercise
        )
        peer.setPricingEngine(ql.ChoiAsianEngine(process, 60, 1 << 18 if start == 2 else 1 << 14))
        expected.append(peer.NPV())
    dates = {"average_start": days[0].ISO(), "expiry": days[-1].ISO(), "delivery": "2026-07-20"}
    options = Options(**dates, valuation_date="2026-03-10", forward=60.0, strike=strikes, fixed_average=61.0)
    found = jaxfwd.price(FLAT, options)
    miss = np.abs(found.value - np.array(expected))
    # QuantLib's quadrature converges only for the few fixings of a month that has begun.
    assert found.ok.all() and (miss <= (found.error if start == 2 else 60 * share)).all() and miss.max() < 60 * share
    np.testing.assert_allclose(jaxfwd.implied_vol(options, found), 0.4, atol=1e-5)


def year_of(**changes):
    terms = {"valuation_date": TODAY, "average_start": "2026-03-02", "expiry": "2027-02-26", "curve": curve()}
    return Options(**terms | {"strike": [55.0, 70.0, 95.0]} | changes)


def test_a_years_average_against_its_lower_bound_and_the_simulated_rest():
    dates, options = np.arange("2026-03-02", "2027-02-27", dtype="M8[D]"), year_of()
    times = ((dates := dates[np.is_busday(dates)]) - TODAY).astype(float) / 365
    values, strike = PRICES[np.searchsorted(LAST_TRADES, dates)] / len(dates), np.asarray(options.strike)[:, None]
    covariances = 0.16 * np.minimum.outer(times, times) @ (weights := values / values.sum())
    deviation = np.sqrt(weights @ covariances)
    level = np.log(strike / values.sum()) / deviation + deviation / 2
    bound = ndtr(covariances / deviation - level) @ values - (strike * ndtr(-level))[:, 0]
    noise = (
        0.4 * np.sqrt(np.diff(times, prepend=0)) * np.random.default_rng(0).normal(size=(50_000, len(times)))
    ).cumsum(1)
    gain = np.exp(noise - 0.08 * times) @ values - strike
    rest = np.maximum(gain, 0) - gain * (noise @ weights > level * deviation)
    # Two paths could improve nothing, so these are the Fourier prices.
    found, error = jaxfwd.price(FLAT, options, paths=2), 4 * rest.std(axis=1) / np.sqrt(50_000)
    miss = abs(found.value - bound - rest.mean(axis=1))
    assert found.ok.all() and (miss < error + 70 * 2e-5).all() and (miss < rest.mean(axis=1) / 4).all()
    np.testing.assert_allclose(jaxfwd.implied_vol(options, found), 0.4, atol=3e-5)


@pytest.mark.usefixtures("unoptimised")
def test_the_risk_of_a_long_average_against_differences():
    def value(scale=1.0, rise=0.0):
        model = eqx.tree_at(lambda each: each.covariance.initial, MODEL, scale * MODEL.covariance.initial)
        options = year_of(expiry="2026-06-30", curve=curve(PRICES + rise * (np.arange(60) == 3)))
        return jaxfwd.price(model, options, paths=2).value.sum()

    found = jaxfwd.risk(MODEL, year_of(expiry="2026-06-30"))
    along = np.sum(found.gradient.covariance.initial * MODEL.covariance.initial)
    assert along == approx((value(1.001) - value(0.999)) / 0.002, rel=1e-6)
    assert found.ladder.delta[3] == approx((value(rise=0.01) - value(rise=-0.01)) / 0.02, rel=1e-6)


def test_a_flat_volatility_comes_back_from_rolls_swaps_and_swaptions():
    swap = swaption(product="swap", curve=None, forward=70.0)
    for options in (rolling()[1:], swap, swaption()):
        np.testing.assert_allclose(jaxfwd.implied_vol(options, jaxfwd.price(FLAT, options)), 0.4, atol=1e-5)
    expected = black_call(PRICES[8:11].mean(), 72, 0.4 * np.sqrt(swaption().expiry[0]))
    assert jaxfwd.price(FLAT, swaption()).value[0] == approx(expected, abs=1e-5)


def test_a_swaption_and_its_ladder_against_paths():
    paths = jaxfwd.simulate(MODEL, ["2026-09-25"], LAST_TRADES[8:11], PRICES[8:11], valuation_date=TODAY, paths=100_000)
    growth, pays = paths.forward[:, 0] / PRICES[8:11], paths.forward[:, 0].mean(axis=1) > 72
    payoffs, found = (paths.forward[:, 0].mean(axis=1) - 72) * pays, jaxfwd.risk(MODEL, swaption())
    assert abs(found.value - payoffs.mean()) < 4 * payoffs.std() / np.sqrt(100_000)
    assert np.flatnonzero(found.ladder.delta).tolist() == [8, 9, 10]
    np.testing.assert_allclose(found.ladder.delta[8:11], pays @ growth / 300_000, atol=2.5e-3)
    moved = [jaxfwd.price(MODEL, swaption(curve=curve(PRICES + h * (np.arange(60) == 9)))) for h in (0.01, -0.01)]
    assert found.ladder.delta[9] == approx((moved[0].value - moved[1].value)[0] / 0.02, abs=1e-6)


def test_greeks_against_differences():
    def value(model=MODEL, **changes):
        return np.asarray(jaxfwd.price(model, rolling(**changes)).value)

    def louder(factor):
        return eqx.tree_at(lambda model: model.loadings, MODEL, scaled_loadings(factor))

    def scaled_loadings(factor):
        loadings = MODEL.loadings
        return jaxfwd.ExponentialLoadings(factor * loadings.level, factor * loadings.amplitude, loadings.decay)

    found, h = jaxfwd.greeks(MODEL, rolling()), 0.01
    point = 0.01 / np.nan_to_num(jaxfwd.implied_vol(rolling(), found.price), nan=1)
    up, down = ([value(louder(1 + side * 1e-3), forward=70 + move) for move in (h, 0, -h)] for side in (1, -1))
    later = jaxfwd.Model(MODEL.loadings, MODEL.covariance, clock=jaxfwd.Clock(["2026-03-11"], [1.01]))
    expected = {
        "delta": (value(forward=70 + h) - value(forward=70 - h)) / (2 * h),
        "delta2": (value(forward2=66 + h) - value(forward2=66 - h)) / (2 * h),
        "gamma": (value(forward=70 + h) + value(forward=70 - h) - 2 * value()) / h**2,
        "vega": point * (up[1] - down[1]) / 2e-3,
        "volga": point**2 * (up[1] + down[1] - 2 * value()) / 1e-6,
        "vanna": point * (up[0] - up[2] - down[0] + down[2]) / (4e-3 * h),
    }
    for name, column in expected.items():
        np.testing.assert_allclose(getattr(found, name), column, atol=2e-6, err_msg=name)
        assert not getattr(found.errors, name).any()
    longer = jaxfwd.price(later, rolling(), method="fourier").value
    np.testing.assert_allclose(found.theta, (value() - longer) / 0.01, rtol=2e-3, atol=1e-9)


@pytest.mark.usefixtures("unoptimised")
def test_transformations_agree_with_risk_and_with_differences():
    def total(model, forward):
        return jaxfwd.price(model, rolling(forward=forward)).value.sum()

    forward = np.array([70.0, 70.0, 71.0, 70.0])
    value, (to_model, to_forward) = jax.jit(jax.value_and_grad(total, (0, 1)))(MODEL, forward)
    found = jaxfwd.risk(MODEL, rolling(forward=forward))
    assert value == approx(found.value, rel=1e-10) and to_forward.sum() == approx(found.ladder.delta[0], rel=1e-8)
    np.testing.assert_allclose(ravel_pytree(to_model)[0], ravel_pytree(found.gradient)[0], atol=1e-8)
    steps = 0.01 * np.eye(4)
    slopes = [(total(MODEL, forward + step) - total(MODEL, forward - step)) / 0.02 for step in steps]
    np.testing.assert_allclose(to_forward, slopes, atol=1e-6)
    up, down = (jax.tree.map(lambda leaf, h=h: leaf * (1 + h), MODEL) for h in (1e-4, -1e-4))
    along = ravel_pytree(to_model)[0] @ ravel_pytree(MODEL)[0]
    assert along == approx((total(up, forward) - total(down, forward)) / 2e-4, rel=1e-6)


def test_a_missed_tolerance_adds_the_simulated_difference():
    model = eqx.tree_at(lambda each: each.covariance.initial, MODEL, 40 * MODEL.covariance.initial)
    rough = jaxfwd.price(model, rolling()[2])
    tolerance = 0.8 * float(rough.error[0]) / 70
    fine, few = (jaxfwd.price(model, rolling()[2], tolerance=tolerance, paths=paths) for paths in (400_000, 100))
    assert fine.ok.all() and fine.error[0] <= 70 * tolerance and 0 < abs(fine.value - rough.value)[0] < rough.error[0]
    assert few.reasons.tolist() == ["tolerance_not_met"] and few.value[0] == approx(rough.value[0])


def test_a_fit_to_averages_alone_reprices_them():
    months = (np.datetime64("2026-03") + np.array([0, 3, 7]) * ONE_MONTH).repeat(5)
    terms = {
        "average_start": months.astype("datetime64[D]"),
        "expiry": (months + ONE_MONTH).astype("datetime64[D]") - ONE_DAY,
    }
    terms |= {"valuation_date": TODAY, "curve": curve(np.linspace(70, 64, 60))}
    strike = 70 * np.exp(np.tile([-0.25, -0.1, 0, 0.1, 0.25], 3) * np.sqrt(Options(**terms, strike=1).expiry))
    options = Options(**terms, strike=strike, type=np.where(strike < 70, "put", "call"))
    prices = jaxfwd.price(MODEL, options)
    vols = np.asarray(jaxfwd.implied_vol(options, prices))
    by_price = np.arange(15) % 2 == 0
    quotes = jaxfwd.Quotes(options, price=prices.value, implied_vol=np.where(by_price, np.nan, vols))
    np.testing.assert_allclose(quotes.market_vol, vols, atol=1e-9)
    fit = jaxfwd.calibrate(quotes, jaxfwd.heston(0.09, 1.5, 0.09, 0.5, -0.4), regularisation=0)
    start = jaxfwd.implied_vol(options, jaxfwd.price(jaxfwd.heston(0.09, 1.5, 0.09, 0.5, -0.4), options))
    assert quotes.used.all() and np.abs(start - vols).mean() > 0.05 and fit.rms < 0.1


def test_a_swaption_through_the_command(capsys, tmp_path):
    jaxfwd.save_model(MODEL, tmp_path / "model.json")
    curve().to_frame().write_csv(tmp_path / "curve.csv")
    text = "expiry,delivery,delivery_end,strike,type,product\n2026-09-25,2026-10-01,2026-12-31,72,call,Swaption\n"
    given = tmp_path / "model.json", saved(tmp_path, text), "--date", TODAY
    status, output, errors = run(capsys, "price", *given, "--curve", tmp_path / "curve.csv")
    row = table(output).row(0, named=True)
    assert status == 0 and not errors and row["forward"] == approx(PRICES[8:11].mean())
    assert row["model_price"] == approx(jaxfwd.price(MODEL, swaption()).value[0]) and row["model_vol"] > 0


def test_a_curve_with_a_gap_in_a_swaptions_strip_is_refused():
    kept = np.arange(60) != 9
    with pytest.raises(jaxfwd.InputError, match="spans a month that the curve skips"):
        swaption(curve=jaxfwd.FuturesCurve(LAST_TRADES[kept], PRICES[kept], valuation_date=TODAY))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"curve": None, "forward": 70.0}, "product.*--curve"),
        ({"delivery_end": None}, "delivery_end.*missing"),
        ({"delivery_end": "2026-10-05"}, "delivery_end.*no future"),
        ({"expiry": "2026-10-02"}, "delivery.*before expiry"),
    ],
)
def test_incomplete_swaptions_are_refused(changes, message):
    with pytest.raises(InputError, match=message):
        swaption(**changes)
