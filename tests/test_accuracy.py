"""Prices and their error estimates against references that share no code with the pricer."""

import numpy as np
import oracle
import pytest
from helpers import CASES, REFERENCE, case, model_from, run, spec_of, table
from random_models import STRUCTURES, random_model, random_slice

import jaxfwd

pytestmark = pytest.mark.usefixtures("unoptimised")


@pytest.mark.parametrize("name", CASES)
def test_reference_prices_through_the_command(name, capsys):
    status, output, _ = run(capsys, "price", REFERENCE / f"{name}.json", REFERENCE / f"{name}.csv")
    rows = table(output)
    assert status == 0
    assert set(rows["status"]) == {"ok"}
    misses = (rows["model_price"] - rows["reference_price"]).abs() / rows["forward"]
    assert misses.max() < (1e-6 if name.startswith("hard") else 1e-8)


@pytest.mark.parametrize("structure", STRUCTURES, ids=lambda structure: "-".join(map(str, structure)))
def test_errors_are_honest_on_random_models(structure):
    rng, statuses = np.random.default_rng(STRUCTURES.index(structure)), []
    for _ in range(35):
        spec = random_model(rng, *structure)
        expiry, lag, strikes = random_slice(rng, spec)
        truth = oracle.calls(spec, expiry, lag, strikes)
        options = jaxfwd.Options(expiry=expiry, delivery=expiry + lag, forward=1.0, strike=strikes)
        for tolerance in (1e-8, 1e-3, 1e-5, 1e-10):
            result = jaxfwd.price(model_from(spec), options, tolerance=tolerance)
            miss = np.abs(result.value - truth)
            assert (miss <= 10 * result.error + 1e-12).all(), spec
            assert (miss[result.ok] <= tolerance).all(), spec
            statuses.append(result.ok.all())
    assert all(statuses)


def test_fat_tails_to_full_accuracy():
    """The stored prices of this case are good only to 2e-7."""
    model, options, rows = case("hard-heston-fat-tails")
    options = options[(rows["expiry"] == rows["expiry"].min()).to_numpy()]
    forward, moneyness = np.asarray(options.forward), np.asarray(options.strike / options.forward)
    calls = oracle.calls(spec_of("hard-heston-fat-tails"), options.expiry[0], 0.0, moneyness)
    truth = np.where(options.is_call, calls, calls - 1 + moneyness) * options.discount
    np.testing.assert_allclose(jaxfwd.price(model, options).value / forward, truth, rtol=0, atol=1e-9)


@pytest.mark.parametrize("name", ["period-jump", "period-wishart"])
def test_a_period_is_the_mean_of_its_days(name):
    days = np.arange("2026-10-01", "2027-01-01", dtype="datetime64[D]")
    expiry, strikes = np.datetime64("2026-09-25"), np.array([0.7, 1.0, 1.3])
    options = jaxfwd.Options(
        valuation_date="2026-02-16", expiry=expiry, delivery=days[0], delivery_end=days[-1], forward=1.0, strike=strikes
    )
    months = days.astype("datetime64[M]").astype(int) % 12
    truth = oracle.calls(spec_of(name), options.expiry[0], (days - expiry).astype(int) / 365, strikes, months)
    np.testing.assert_allclose(jaxfwd.price(case(name)[0], options, tolerance=1e-11).value, truth, rtol=0, atol=1e-11)


@pytest.mark.parametrize("name", ["paper-levy", "paper-bns", "paper-bns-fixed-lag"])
def test_a_feedback_of_zeros_is_no_feedback(name):
    model, options, _ = case(name)
    spec = spec_of(name)
    spec["covariance"]["jumps"][0]["feedback"] = np.zeros((5, 5)).tolist()
    general = model_from(spec)
    assert model.covariance.streams[0].feedback is None and general.covariance.streams[0].feedback is not None
    linear, reference = (jaxfwd.price(each, options, tolerance=1e-11).value for each in (model, general))
    np.testing.assert_allclose(linear / options.forward, reference / options.forward, rtol=0, atol=1e-11)
