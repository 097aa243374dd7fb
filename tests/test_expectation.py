"""A user's own function of the curve's path, against Fourier prices and their gradients."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import REFERENCE

import jaxfwd

TODAY, TIMES = "2026-03-31", np.array([0.1, 0.25, 0.25, 0.5])


def strip_of_puts(kept, now):
    """On the spot price, and the last price of a later contract."""
    return jnp.stack([kept[0] + jnp.maximum(48 - now.forward[0], 0), now.forward[1]])


def simulated(model, forward=50.0, **more):
    deliveries = np.stack([TIMES, 0 * TIMES + 1], axis=1)
    return jaxfwd.expectation(
        model, strip_of_puts, np.zeros(2), TIMES, deliveries, forward, valuation_date=TODAY, **more
    )


def exact(model, forward=50.0):
    options = jaxfwd.Options(expiry=TIMES, forward=forward, strike=48.0, type="put", valuation_date=TODAY)
    return jaxfwd.price(model, options).value.sum()


def test_a_strip_on_the_spot_price_is_worth_its_options():
    """The model has a Wishart process, marks, seasons, and jumps with feedback whose price effect decays."""
    model = jaxfwd.load_model(REFERENCE / "flexibility/swing-strip.json")
    found = simulated(model, paths=40_000)
    assert found.ok.all() and (abs(found.value - np.array([exact(model), 50])) < 4 * found.error).all()
    assert found.error[0] < 0.01 * found.value[0]


@pytest.mark.usefixtures("unoptimised")
def test_gradients_reach_the_rate_of_jumps_even_at_zero():
    def of(function, inputs):
        intensity, level, forward = inputs
        spikes = jaxfwd.JumpStream([[0.05]], intensity, price_jump=-0.3, price_decay=1.0)
        loadings = jaxfwd.ExponentialLoadings(level[None], [0.5], [2.0])
        return function(jaxfwd.Model(loadings, jaxfwd.JumpCovariance([[0.09]], [[-0.5]], [spikes])), forward)

    def by_paths(inputs):
        return of(lambda *given: simulated(*given, paths=50_000).value[0], inputs)

    inputs = np.array([[2.0, 0.6, 50.0], [0.0, 0.6, 50.0]])
    found = jax.jit(jax.vmap(jax.grad(by_paths)))(inputs)
    moved = [[of(exact, row + 1e-5 * move) - of(exact, row) for move in np.eye(3)] for row in inputs]
    np.testing.assert_allclose(found, 1e5 * np.array(moved), rtol=0.06)


@pytest.mark.usefixtures("unoptimised")
def test_it_reads_two_commodities_and_follows_what_its_function_closes_over():
    one = jaxfwd.heston(0.09, 1.5, 0.06, 0.5, -0.4)
    other = eqx.tree_at(lambda each: each.loadings.level, one, one.loadings.level / 2)
    model, strike = (
        jaxfwd.JointModel(
            {"CL": jaxfwd.Commodity(one.loadings), "HO": jaxfwd.Commodity(other.loadings)}, one.covariance
        ),
        5.0,
    )

    def crack(_, now):
        return jnp.maximum(now.forward[0] - now.forward[1] - strike, 0)

    for strike in (5.0, 9.0):
        found = jaxfwd.expectation(model, crack, 0, [0.5], [0.5, 0.5], [70.0, 64.0], commodity=["CL", "HO"])
        paths = jaxfwd.simulate(model, [0.5], [0.5, 0.5], [70.0, 64.0], commodity=["CL", "HO"]).forward[:, 0]
        assert abs(found.value - np.maximum(paths @ [1, -1] - strike, 0).mean()) < 5 * found.error


@pytest.mark.parametrize(
    "change, message",
    [
        ({"deliveries": [0.2]}, "deliveries must not be before"),
        ({"deliveries": np.ones((3, 2))}, "a row of those for each time"),
        ({"deliveries": TIMES[:, None], "forward": TIMES + 50}, "forward needs an entry for each contract"),
        ({"start": np.zeros(3)}, "same shapes"),
        ({"start": (0, 0), "update": lambda kept, now: kept}, "pass a payoff"),
        ({"model": jaxfwd.preset("bns", drift="fixed_lag")}, "martingales"),
    ],
)
def test_bad_input_is_named(change, message):
    given = {"model": jaxfwd.heston(0.09, 1.5, 0.06, 0.5, -0.4), "update": lambda _, now: now.time, "start": 0.0}
    with pytest.raises(jaxfwd.InputError, match=message):
        jaxfwd.expectation(**given | {"times": TIMES, "deliveries": [1.0]} | change)
