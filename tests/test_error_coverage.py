"""`error` covers the miss under models like the fit's, from minutes to ten years."""

import numpy as np
import oracle
import pytest
from helpers import REFERENCE, model_from
from random_books import MINUTE, TODAY, fitted_spec, misses, random_average, random_book, without_marks

import jaxfwd


@pytest.mark.parametrize(("product", "books"), [("vanilla", 60), ("digital", 30), ("spread", 30)])
def test_against_a_far_tighter_price(product, books):
    ok, miss, error, tight_error = misses(0, product, books)
    ok = ok > 0
    assert ok.mean() > 0.9 and (miss[ok] <= 1 + tight_error[ok]).all()
    assert (miss <= error + tight_error).mean() >= 0.99


def test_calls_and_puts_against_the_oracle():
    rng, covered = np.random.default_rng(2), []
    for _ in range(12):
        spec, options = fitted_spec(rng), random_book(rng, "vanilla")
        expiry, delivery, strikes = options.expiry[0], options.contracts[0][0][0], np.asarray(options.strike)
        calls = oracle.calls(without_marks(spec, delivery), expiry, delivery - expiry, strikes)
        found = jaxfwd.price(model_from(spec), options)
        miss = abs(found.value - np.where(options.is_call, calls, calls - 1 + strikes))
        assert found.ok.all() and (miss <= 1e-8).all()
        covered.append(miss <= found.error + 1e-12)
    assert np.mean(covered) >= 0.99


def test_averages_and_swaps_against_more_paths():
    """A simulated price's error is one standard deviation. It takes thousands of paths to see the rare jumps."""
    rng, distances = np.random.default_rng(0), []
    for product in ["average", "swap"] * 10:
        model, options = model_from(fitted_spec(rng)), random_average(rng, product)
        own, tight = (jaxfwd.price(model, options, paths=paths, seed=paths) for paths in (8192, 32768))
        distances.append((abs(own.value - tight.value) / np.hypot(own.error, tight.error))[own.ok])
    distances = np.concatenate(distances)
    assert len(distances) > 160 and (distances < 3).mean() >= 0.99


@pytest.fixture(scope="module")
def demo():
    return jaxfwd.load_model(REFERENCE / "fitted" / "demo.json")


def test_a_spread_in_its_last_days_on_legs_far_apart(demo):
    legs = {"delivery": 2.505, "delivery2": 0.505, "forward": 70, "forward2": 60.3}
    options = jaxfwd.Options(expiry=0.004, strike=-0.3, valuation_date=TODAY, **legs)
    # So that the error is the inversion's alone.
    model = jaxfwd.Model(**vars(demo) | {"fitted": None})
    found, tight = jaxfwd.price(model, options), jaxfwd.price(model, options, tolerance=1e-9)
    assert (
        found.ok[0] and abs(found.value[0] - tight.value[0]) <= found.error[0] and abs(tight.value[0] - 10.00024) < 1e-5
    )


@pytest.mark.parametrize("minutes", [1, 3, 10, 30])
def test_calls_minutes_from_expiry(demo, minutes):
    options = jaxfwd.Options(
        expiry=minutes * MINUTE,
        delivery=0.1,
        forward=1,
        strike=np.exp(np.linspace(-0.3, 0.3, 41)),
        valuation_date=TODAY,
    )
    found, tight = jaxfwd.price(demo, options), jaxfwd.price(demo, options, tolerance=1e-12)
    assert found.ok.all() and (abs(found.value - tight.value) <= found.error + tight.error).all()
