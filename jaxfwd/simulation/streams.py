"""The jumps of a Wishart process, while nothing else moves. Their rates are then constant between them."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxfwd.models.stream import JumpStream
from jaxfwd.simulation.state import MOST_EVENTS, added

_Carry = tuple[Float[Array, " paths"], Float[Array, "n n paths"], Float[Array, "contracts paths"], Array]


def jumps_within(
    streams: tuple[JumpStream, ...],
    price_jumps: Float[Array, "contracts streams"],
    length: Float[Array, ""],
    matrices: Float[Array, "n n paths"],
    key: PRNGKeyArray,
) -> tuple[Float[Array, "n n paths"], Float[Array, "contracts paths"]]:
    """The covariance after `length` years, and the compensated change in each log price."""

    def rate_of(stream: JumpStream, matrices: Array) -> Float[Array, " paths"]:
        excited = jnp.zeros(matrices.shape[-1]) if stream.feedback is None else jnp.tensordot(stream.feedback, matrices)
        return jnp.maximum(stream.intensity + excited, 0)

    def one_event(carry: _Carry) -> _Carry:
        left, matrices, change, count = carry
        uniform = 1 - jax.random.uniform(jax.random.fold_in(key, count), (3, len(left)), jnp.float32).astype(float)
        rates = [rate_of(stream, matrices) for stream in streams]
        wait = -jnp.log(uniform[0]) / added(rates)
        elapsed, level = jnp.where(wait < left, wait, left), jnp.where(wait < left, uniform[1] * added(rates), jnp.inf)
        for stream, rate, jump in zip(streams, rates, price_jumps.T[..., None]):
            fired = jnp.where((level > 0) & (level <= rate), 1 if stream.law == "fixed" else -jnp.log(uniform[2]), 0)
            matrices += fired * stream.size[..., None]
            change += fired * jump - elapsed * rate * stream.compensator(jump)
            level -= rate
        return left - elapsed, matrices, change, count + 1

    paths = matrices.shape[-1]
    first = (jnp.full(paths, length), matrices, jnp.zeros((len(price_jumps), paths)), jnp.int32(0))
    left, matrices, change, _ = jax.lax.while_loop(lambda c: (c[0] > 0).any() & (c[3] < MOST_EVENTS), one_event, first)
    return matrices, jnp.where(left > 0, jnp.nan, change)
