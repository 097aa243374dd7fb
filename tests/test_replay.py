"""Many scenarios from today's solves, against plain prices on the moved inputs."""

import equinox as eqx
import numpy as np
import pytest
from test_baskets import LAST_TRADES, MODEL, PRICES, TODAY, curve, swaption
from test_shift import SHIFT, SHIFTED, every_product

import jaxfwd
from jaxfwd.analytics.moved_forwards import stated
from jaxfwd.analytics.scenarios import in_scenarios
from jaxfwd.models.joint import commodities_of
from jaxfwd.pricing import replay
from jaxfwd.pricing.accuracy import accuracy_of
from jaxfwd.pricing.scenarios import whole

COUNT = 40


@pytest.fixture
def priced_anew(monkeypatch):
    """The rows of each scenario that today's solves did not serve."""
    rows, repriced = [], replay.repriced
    monkeypatch.setattr(replay, "repriced", lambda *given: rows.append(given[-1].tolist()) or repriced(*given))
    return rows


def moved_curves(count=COUNT, shift=0.0):
    level, slope = 0.02 * np.random.default_rng(0).normal(size=(2, count, 1))
    return [curve(each - shift) for each in PRICES * np.exp(level + slope * np.exp(-np.arange(len(PRICES)) / 6))]


def assert_as_priced_alone(found, number, model, options):
    exact = jaxfwd.price(model, options)
    assert found.status[number].tolist() == exact.status.tolist()
    gap, allowed = abs(found.value[number] - exact.value)[exact.ok], (found.error[number] + exact.error)[exact.ok]
    assert (gap <= allowed).all() and (gap < 70 * 2e-6).all()


@pytest.mark.parametrize("covariance_moves", [False, True])
def test_every_product_under_a_shift_needs_no_new_solve(covariance_moves, priced_anew):
    options, curves = every_product(-SHIFT), moved_curves(shift=SHIFT)
    options = options[~options.is_american]
    turns = np.eye(2) + 0.05 * covariance_moves * np.random.default_rng(1).normal(size=(COUNT, 2, 2))
    initial = turns @ np.asarray(MODEL.covariance.initial) @ turns.mT
    scenarios = stated(options, curves)._replace(initial=initial if covariance_moves else None)
    found = whole(in_scenarios(commodities_of(SHIFTED), options, scenarios, accuracy_of()), COUNT, len(options))
    assert not priced_anew and not found.status.any()
    for number in range(0, COUNT, 13):
        model = eqx.tree_at(lambda each: each.covariance.initial, SHIFTED, initial[number])
        assert_as_priced_alone(found, number, model, options.with_forward(curves[number]))


def test_spreads_of_either_sign_at_expiry_and_past_it_in_more_scenarios_than_a_program_takes():
    expiry, count = np.array([0.3] * 6 + [0, -0.1]), replay.SCENARIOS + 3
    terms = {"delivery": 0.35, "delivery2": 0.85, "forward": 70.0, "forward2": 69.0, "type": ["call", "put"] * 4}
    options = jaxfwd.Options(expiry=expiry, strike=[-2, -0.5, 0, 0, 1, 3, 1, 1], **terms)
    # The last of the first six moves apart from the others.
    forwards = 70 + 0.3 * np.random.default_rng(0).normal(size=(count, 2))[:, [0, 0, 0, 0, 0, 1, 0, 0]]
    found = jaxfwd.price_scenarios(MODEL, options, forwards=forwards)
    for number in (0, replay.SCENARIOS - 1, count - 1):
        assert_as_priced_alone(found, number, MODEL, options.with_forward(forwards[number]))


def test_a_move_that_is_too_large_is_priced_anew(priced_anew):
    terms = {"expiry": 0.05, "delivery": 0.06, "forward": 70.0, "strike": [69.0, 70.0, 71.0]}
    options, initial = jaxfwd.Options(**terms), np.array([MODEL.covariance.initial] * COUNT)
    initial[7] /= 30
    scenarios = stated(options, np.full((COUNT, 3), 70.0))._replace(initial=initial)
    found = whole(in_scenarios(commodities_of(MODEL), options, scenarios, accuracy_of()), COUNT, 3)
    assert priced_anew == [[0, 1, 2]]
    assert_as_priced_alone(found, 7, eqx.tree_at(lambda each: each.covariance.initial, MODEL, initial[7]), options)


def test_a_twisted_curve_and_one_of_other_contracts_are_priced_anew(priced_anew):
    curves = moved_curves()
    curves[3] = curve(PRICES * np.pad([1.9, 1, 0.1], (8, 49), constant_values=1))
    curves[5] = jaxfwd.FuturesCurve(LAST_TRADES[2:], 1.1 * PRICES[2:], valuation_date=TODAY)
    found = jaxfwd.price_scenarios(MODEL, swaption(), forwards=curves, tolerance=1e-5)
    assert len(priced_anew) == 2
    for number in (3, 5):
        assert_as_priced_alone(found, number, MODEL, swaption().with_forward(curves[number]))


@pytest.mark.parametrize("product", ["spread", "average", "swaption"])
def test_a_price_out_of_the_models_reach_is_named(product):
    options = every_product(0.0)
    options, curves = options[np.flatnonzero(options.product == product)], moved_curves()
    curves[9] = curve(PRICES - 200)
    with pytest.raises(jaxfwd.InputError, match=r"in a scenario.*--shift"):
        jaxfwd.price_scenarios(MODEL, options, forwards=curves)
