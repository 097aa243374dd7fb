"""Chunks, scenarios and float32."""

import jax
import numpy as np
import pytest
from helpers import approx, case

import jaxfwd
from jaxfwd.pricing import packing

pytestmark = pytest.mark.usefixtures("unoptimised")


def test_a_ragged_book_prices_each_option_as_it_would_alone():
    model, rng = case("wishart-2-exponential")[0], np.random.default_rng(1)
    expiry = rng.choice(rng.uniform(0.02, 4, 50), 6000, p=(weights := rng.pareto(0.7, 50)) / weights.sum())
    book = jaxfwd.Options(
        expiry=expiry, forward=rng.uniform(50, 70, 6000), strike=60.0, type=rng.choice(["call", "put"], 6000)
    )
    together = jaxfwd.price(model, book)
    assert together.ok.all()
    for row in rng.choice(6000, 12):
        assert together.value[row] == approx(jaxfwd.price(model, book[row]).value[0], abs=6e-7)


def test_scenarios_and_that_curve_shocks_share_one_solve(monkeypatch):
    model, options, _ = case("surface-heston")
    shocked, other = (np.array([0.9, 1.0, 1.2])[:, None] * options.forward, jaxfwd.heston(0.04, 1, 0.05, 0.3, 0.2))
    solved, batch = [], packing._batch
    monkeypatch.setattr(
        packing, "_batch", lambda job, groups, *rest: solved.extend(groups) or batch(job, groups, *rest)
    )
    found = jaxfwd.price_scenarios(model, options, forwards=shocked)
    assert sorted(solved) == list(range(12))
    for row, forward in zip(found.value, shocked):
        np.testing.assert_allclose(row, jaxfwd.price(model, options.with_forward(forward)).value, atol=1e-8)
    np.testing.assert_array_equal(
        jaxfwd.price_scenarios([model, other], options).value[1], jaxfwd.price(other, options).value
    )


@pytest.mark.parametrize("name", ["heston-one-day", "wishart-4-laguerre", "period-jump", "paper-bns-fixed-lag"])
def test_float32_is_within_its_tolerance_and_honest(name):
    with jax.enable_x64(False):
        model, options, rows = case(name)
        result = jax.device_get(jaxfwd.price(model, options))
    miss, forward = np.abs(result.value - rows["reference_price"].to_numpy()), rows["forward"].to_numpy()
    assert result.value.dtype == np.float32 and result.ok.all()
    assert (miss < 2e-5 * forward).all() and (miss <= 10 * result.error + 2e-9 * forward).all()
