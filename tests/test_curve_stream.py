"""The curve's state of fixed size, against Fourier prices and the martingale property."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import REFERENCE

import jaxfwd
from jaxfwd.models.bare import as_members
from jaxfwd.models.exposure import exposure_of
from jaxfwd.simulation.curve import advance, curve_stream, first_state, log_growth
from jaxfwd.simulation.engine import shape_of

TERMS = {"expiry": 0.5, "delivery": [0.5, 0.8, 2.0], "forward": 1.0, "valuation_date": "2026-03-31"}
PATHS = 40_000


def growth(model, shape):
    """In two stretches, so that the state is aged too."""
    stream, keys = curve_stream(model, jnp.array(0.5)), jax.random.split(jax.random.key(0))
    state = jax.lax.scan(
        lambda state, key: (advance(stream, state, jnp.array(0.25), key, shape), None), first_state(stream, shape), keys
    )[0]
    delivery = jaxfwd.Options(**TERMS, strike=1.0).schedule.delivery
    return jnp.exp(log_growth(stream, state, jax.vmap(exposure_of, (None, 0))(model, delivery)))


@pytest.mark.parametrize("name", ["flexibility/swing-strip", "jump-2-laguerre"])
def test_forwards_are_martingales_and_price_calls(name):
    """The first has a Wishart process, marks, seasons, and jumps with feedback whose price effect decays."""
    model = jaxfwd.load_model(REFERENCE / f"{name}.json")
    shape = shape_of(bare := as_members(model), 1)._replace(paths=PATHS)
    found = np.asarray(jax.jit(growth, static_argnums=1)(bare, shape))
    assert (abs(found.mean(axis=1) - 1) < 4 * found.std(axis=1) / np.sqrt(PATHS)).all()
    puts, expected = np.maximum(0.95 - found, 0), jaxfwd.price(model, jaxfwd.Options(**TERMS, strike=0.95, type="put"))
    assert (abs(puts.mean(axis=1) - expected.value) < 4 * puts.std(axis=1) / np.sqrt(PATHS)).all()
