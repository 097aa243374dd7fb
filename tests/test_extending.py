"""Subclasses of the four abstract classes, written with public names alone."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import polars as pl
import pytest
from helpers import approx, black_call, case, constant_model, saved

import jaxfwd
from jaxfwd import InputError, Options

pytestmark = pytest.mark.usefixtures("unoptimised")

HESTON = jaxfwd.heston(0.09, 1.5, 0.06, 0.5, -0.4)
BOOK = Options(expiry=[0.25, 1.0, 1.0], delivery=1.2, forward=60.0, strike=[55.0, 60.0, 70.0], quantity=[1, -2, 3])
STILL = jaxfwd.JumpCovariance([[0.09]], [[0.0]])
GREEKS = ("delta", "gamma", "vega", "theta", "rho", "vanna", "volga", "delta2")


class Collar(jaxfwd.AbstractProduct):
    """The underlying, held between the strike and `width` above it."""

    name = "collar"
    width: float

    def value(self, vanilla, strike, is_call):
        return strike + vanilla(strike, True) - vanilla(strike + self.width, True)


class SpreadCollar(Collar):
    name, underlying = "spread_collar", "spread"


class AverageCollar(Collar):
    name, underlying = "average_collar", "average"


class Decaying(jaxfwd.AbstractLoadings):
    decay: jax.Array

    def basis(self, time):
        return jnp.exp(-self.decay * time)[:, None]

    def coefficients(self, lag):
        return self.basis(lag)


class Heston(jaxfwd.AbstractCovariance):
    v0: jax.Array
    kappa: jax.Array
    theta: jax.Array
    sigma: jax.Array
    rho: jax.Array

    initial = property(lambda self: self.v0 * jnp.eye(1))
    linear_drift = property(lambda self: -self.kappa / 2 * jnp.eye(1))
    constant_drift = property(lambda self: self.kappa * self.theta * jnp.eye(1))

    def wishart_noise(self):
        return self.sigma**2 / 4 * jnp.eye(1), jnp.zeros(()), self.rho[None]

    def constraints(self):
        return {"v0": "positive", "kappa": "fixed", "theta": "fixed", "sigma": ("above", 0.1), "rho": "unit_ball"}


def own_heston(v0=0.09, sigma=0.5, rho=-0.4):
    return jaxfwd.Model(HESTON.loadings, Heston(v0, 1.5, 0.06, sigma, rho))


def assert_is_two_calls(model, product, widths, strike, which=GREEKS, **terms):
    collars = Options(**terms, strike=strike, product=[*map(product, widths)], quantity=[1, 3])
    calls = Options(**terms, strike=[strike, strike, *np.add(strike, widths)], quantity=[1, 3, -1, -3])
    found, parts = (jaxfwd.greeks(model, options, which, paths=2000) for options in (collars, calls))
    cash = strike * np.asarray(collars.discount)
    assert found.price.ok.all() and (found.price.error > 0).all()
    np.testing.assert_allclose(found.price.value, cash + parts.price.value[:2] - parts.price.value[2:], atol=1e-7)
    for name in {"delta", "gamma", "delta2"}.intersection(which):
        np.testing.assert_allclose(getattr(found, name), np.subtract(*getattr(parts, name).reshape(2, 2)), atol=1e-7)
    return collars, calls, found


def test_a_product_with_cash_and_its_own_terms():
    terms = {"expiry": 0.5, "forward": 60.0, "rate": 0.04}
    collars, calls, found = assert_is_two_calls(HESTON, Collar, [2.0, 15.0], 55.0, ["delta", "gamma"], **terms)
    simulated = jaxfwd.price(HESTON, collars, method="mc", paths=20_000)
    assert (np.abs(simulated.value - found.price.value) < 4 * simulated.error).all()
    own, parts = (jaxfwd.risk(HESTON, options) for options in (collars, calls))
    assert eqx.tree_equal(own.gradient, parts.gradient, rtol=1e-6, atol=1e-6)


def test_cash_counts_once_however_many_segments_a_slice_needs():
    model, options, _ = case("hard-heston-fat-tails")
    terms = {"expiry": options.expiry[0], "forward": 1.0}
    found = jaxfwd.price(model, Options(**terms, strike=0.9, product=Collar(0.3)))
    calls = jaxfwd.price(model, Options(**terms, strike=[0.9, 1.2])).value
    assert found.ok.all() and found.value[0] == approx(0.9 + calls[0] - calls[1], abs=2e-8)


def test_the_same_payoff_on_a_spread_and_on_an_average():
    model = constant_model([[0.06, 0.01], [0.01, 0.12]], [1, 0.1], [0.2, 1], [1, 1.5])
    terms = {"expiry": 1.0, "delivery": 1.05, "delivery2": 1.8, "forward": 60.0, "forward2": 58.0, "rate": 0.04}
    collars, calls, _ = assert_is_two_calls(model, SpreadCollar, [0.5, 6.0], -1.0, **terms)
    own, parts = (jaxfwd.risk(model, options) for options in (collars, calls))
    np.testing.assert_allclose([*own.ladder.delta, *own.matrix_vega[0]], [*parts.ladder.delta, *parts.matrix_vega[0]])
    dates = {"valuation_date": "2026-01-15", "average_start": "2026-03-02", "expiry": "2026-03-31"}
    found = assert_is_two_calls(model, AverageCollar, [2, 6], 58, ["delta"], **dates, delivery="2026-04-21", forward=60)
    assert (found[2].errors.delta == 0).all()


def test_a_product_is_read_by_name_with_its_columns(tmp_path):
    text = "product,width,expiry,forward,strike,type\nCollar,2,0.5,60,55,call\n,,0.5,60,55,call\n"
    listed = Options(expiry=0.5, forward=60.0, strike=55.0, product=[Collar(2.0), "vanilla"])
    expected = jaxfwd.price(HESTON, listed).value
    frames = [pl.read_csv(text.encode()), listed.to_frame()]
    for options in (jaxfwd.read_options(saved(tmp_path, text)), *map(Options.from_frame, frames)):
        np.testing.assert_array_equal(jaxfwd.price(HESTON, options).value, expected)
    with pytest.raises(InputError, match="row 2, column width: is missing, and the product collar needs it"):
        jaxfwd.read_options(saved(tmp_path, text.replace("Collar,2", "collar,")))
    with pytest.raises(InputError, match="is collar, which needs width"):
        Options(expiry=0.5, forward=60.0, strike=55.0, product="collar")


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"value": lambda self, vanilla, k, c: jnp.minimum(vanilla(k, c), 5)}, "must be linear"),
        ({"value": lambda self, vanilla, k, c: vanilla(k, c) ** 2}, "must be linear"),
        ({"value": lambda self, vanilla, k, c: k}, "must call vanilla"),
        (
            {"value": lambda self, vanilla, k, c: jax.jvp(lambda k: vanilla(k, c), [k], [k])[1], "underlying": "swap"},
            "only if",
        ),
        ({"underlying": "basket"}, "choose from forward, spread"),
        ({"name": "spread"}, "is a built-in product"),
    ],
)
def test_a_product_that_would_be_mispriced_is_refused(members, message):
    with pytest.raises(InputError, match=message):
        product = type("Odd", (jaxfwd.AbstractProduct,), {"name": "odd"} | members)
        Options(expiry=0.5, forward=60.0, strike=55.0, product=product())


def test_loadings_give_blacks_prices_and_their_gradient():
    def black(decay):
        variance = 0.09 * (np.exp(-2 * decay * (1.2 - BOOK.expiry)) - np.exp(-2 * decay * 1.2)) / (2 * decay)
        return black_call(60.0, np.asarray(BOOK.strike), np.sqrt(variance))

    found = jaxfwd.risk(jaxfwd.Model(Decaying([0.7]), STILL), BOOK)
    np.testing.assert_allclose(found.prices.value, black(0.7), atol=1e-7)
    assert found.gradient.loadings.decay[0] == approx(
        BOOK.quantity @ (black(0.70001) - black(0.69999)) / 2e-5, rel=1e-6
    )


def test_a_class_that_is_edited_is_not_served_its_old_program(shared_programs):
    """Its source stays the same, and only a constant that it reads changes."""
    source = """class Flat(jaxfwd.AbstractLoadings):
        level: jax.Array
        basis = lambda self, time: SCALE * jnp.ones((1, 1))
        coefficients = lambda self, lag: self.level[:, None]"""
    for scale in (1.0, 2.0):
        exec(source, names := {"SCALE": scale, "jaxfwd": jaxfwd, "jax": jax, "jnp": jnp})
        found = jaxfwd.price(jaxfwd.Model(names["Flat"]([1.0]), STILL), BOOK).value
        np.testing.assert_allclose(found, black_call(60, BOOK.strike, 0.3 * scale * BOOK.expiry**0.5), atol=1e-7)
    assert any(shared_programs.glob("*.trace"))


def test_a_covariance_in_its_own_parameters():
    own, built_in = (jaxfwd.risk(model, BOOK) for model in (own_heston(), HESTON))
    np.testing.assert_allclose(own.prices.value, built_in.prices.value, rtol=1e-12)
    assert own.gradient.covariance.v0 == approx(built_in.matrix_vega[0, 0], rel=1e-9)
    moved = [
        BOOK.quantity @ jaxfwd.price(own_heston(sigma=0.5 + h), BOOK, tolerance=1e-11).value for h in (1e-4, -1e-4)
    ]
    assert own.gradient.covariance.sigma == approx((moved[0] - moved[1]) / 2e-4, rel=1e-5)
    with pytest.raises(InputError, match="Heston has no field initial"):
        _ = own.matrix_vega
    simulated = jaxfwd.price(own_heston(), BOOK, method="mc", paths=20_000)
    assert (np.abs(simulated.value - own.prices.value) < 4 * simulated.error).all()


def test_a_fit_keeps_a_covariances_constraints_and_adds_a_term():
    class View(jaxfwd.AbstractLossTerm):
        rho: float

        def residuals(self, trial):
            return 100 * (trial.model.covariance.rho - self.rho)

    quotes = jaxfwd.Quotes(BOOK, price=jaxfwd.price(HESTON, BOOK).value)
    start = own_heston(0.05, 0.3, 0.0)
    for view, is_true in ((-0.4, True), (0.3, False)):
        fit = jaxfwd.calibrate(quotes, start, regularisation=0, loss_terms=[View(view)])
        found = fit.model.covariance
        assert fit.free_parameters == 6 and found.kappa == 1.5 and found.sigma > 0.1
        assert float(found.rho) == approx(view, abs=0.01) and (fit.rms < 0.01) == is_true


def test_faulty_parts_are_refused_by_name(tmp_path):
    class Gaussian(Decaying):
        def basis(self, time):
            return jnp.exp(-self.decay * time**2)[:, None]

    class Unstacked(Decaying):
        def basis(self, time):
            return jnp.exp(-self.decay * time)

    class Misnamed(Decaying):
        def constraints(self):
            return {"speed": "positive"}

    quotes = jaxfwd.Quotes(BOOK, implied_vol=0.3)
    attempts = {
        "Gaussian is not closed under shifts": lambda: jaxfwd.Model(Gaussian([1.0]), STILL),
        "Unstacked must give coefficients and a basis of shape": lambda: jaxfwd.Model(Unstacked([1.0]), STILL),
        "Decaying.decay must be a number": lambda: jaxfwd.Model(Decaying("slow"), STILL),
        "Heston: leverage must have length at most 1": lambda: own_heston(rho=-1.5),
        "Misnamed.constraints names 'speed'": lambda: jaxfwd.calibrate(quotes, jaxfwd.Model(Misnamed([1.0]), STILL)),
        "must hold instances of jaxfwd.AbstractLossTerm": lambda: jaxfwd.calibrate(quotes, loss_terms=[len]),
        "covariance of your own class Heston": lambda: jaxfwd.save_model(own_heston(), tmp_path / "model.json"),
    }
    for message, attempt in attempts.items():
        with pytest.raises(InputError, match=message):
            attempt()
    assert not any(tmp_path.iterdir())


def test_the_correlation_of_two_deliveries():
    state, level, amplitude, decay = np.array([[0.06, 0.01], [0.01, 0.12]]), [1, 0.1], [0.2, 1], np.array([1, 1.5])
    loadings = level + amplitude * np.exp(-np.outer([2.0, 0.1], decay))
    (first, shared), (_, second) = loadings @ state @ loadings.T
    found = jaxfwd.correlation(constant_model(state, level, amplitude, decay), [2.0, 0.1, 2.0])
    np.testing.assert_allclose(found[0], [1, shared / np.sqrt(first * second), 1], rtol=1e-12)
