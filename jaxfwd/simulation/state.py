"""What a simulation carries along, and how the covariance feeds the forwards. Paths are the last axis."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxfwd.models.model import Exposure

# A self-exciting path can outrun any budget. It ends as NaN, which marks the result as failed.
MOST_EVENTS = 200_000


class Forwards(NamedTuple):
    """Given the covariance path and its noise, `log F(t) / F(0)` is Gaussian with this `mean` and `variance`.

    `noise` is a joint draw of the Gaussian part, if the payoff needs one. `cross` is the covariance of the
    first contract with each contract.
    """

    mean: Float[Array, "*times contracts paths"]
    variance: Float[Array, "*times contracts paths"]
    noise: Float[Array, "*times contracts paths"] | None
    cross: Float[Array, "*times contracts paths"] | None

    def log_growth(self) -> Float[Array, "*times contracts paths"]:
        assert self.noise is not None
        return self.mean + self.noise


class Interval(NamedTuple):
    """The time between two observations, in which no step is longer than `longest_step`.

    `exposure` is each contract's at the end of the interval, or zero once it has stopped. `anchor` is its `m`
    under the fixed-lag drift.
    """

    length: Float[Array, ""]
    longest_step: Float[Array, ""]
    exposure: Exposure
    anchor: Float[Array, "contracts factors"] | None


def normals(key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
    """Drawn in float32, at half the cost. Their rounding is far below any sampling error."""
    return jax.random.normal(key, shape, jnp.float32).astype(float)


def added(terms: Any) -> Array:
    """An unrolled sum: XLA's CPU reduction over a leading axis is ten times slower."""
    terms = list(terms)
    return sum(terms[1:], terms[0])


def cholesky(matrix: Float[Array, "n n paths"]) -> Float[Array, "n n paths"]:
    """Columns of a lower triangular root of semidefinite matrices; a column is zero where its pivot vanishes."""
    size = len(matrix)
    noise_floor = 16 * jnp.finfo(matrix.dtype).eps * matrix[jnp.arange(size), jnp.arange(size)]

    def eliminate(rest: Array, index: Array) -> tuple[Array, Array]:
        usable = rest[index, index] > noise_floor[index]
        scale = jnp.where(usable, jax.lax.rsqrt(jnp.where(usable, rest[index, index], 1)), 0)
        column = jnp.where(jnp.arange(size)[:, None] >= index, rest[index] * scale, 0)
        return rest - column[:, None] * column, column

    return jax.lax.scan(eliminate, matrix, jnp.arange(size))[1]


def gaussian_vector(covariance: Float[Array, "n n paths"], key: PRNGKeyArray) -> Float[Array, "n paths"]:
    return added(cholesky(covariance) * normals(key, covariance.shape[1:])[:, None])
