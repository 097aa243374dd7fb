"""What a simulation carries along, and how the covariance feeds the forwards. Paths are the last axis."""

from collections.abc import Callable
from typing import Literal, NamedTuple, TypeVar

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxfwd.models.exposure import Exposure
from jaxfwd.runtime.sums import total

Carry = TypeVar("Carry")
Derivative = Literal["forward", "reverse"] | None

# A self-exciting path can outrun any budget. It ends as NaN, which marks the result as failed.
MAX_EVENTS = 200_000
# For derivatives, jumps are drawn this much more often a year, so that a stream of no intensity has them too.
_EXTRA_RATE = 0.05


class PathShape(NamedTuple):
    """What fixes the compiled program: the paths in a batch, the Wishart scheme, and what else is wanted."""

    paths: int
    rows: int
    noise: bool
    derivative: Derivative

    @property
    def extra_rate(self) -> float:
        return _EXTRA_RATE if self.derivative == "reverse" else 0.0

    def repeat(self, go_on: Callable[[Carry], Array], step: Callable[[Carry], Carry], first: Carry) -> Carry:
        """A while loop, which can be run backwards if need be."""
        if self.derivative == "reverse":
            return eqxi.while_loop(go_on, step, first, kind="checkpointed", checkpoints=16)
        return jax.lax.while_loop(go_on, step, first)


class Forwards(NamedTuple):
    """Given the covariance path and its noise, `log F(t) / F(0)` is Gaussian with this `mean` and `variance`.

    `noise` is a joint draw of the Gaussian part, if the payoff needs one. `likelihood` is that of the path's
    jumps under the model, over that under the rates that drew them, if derivatives are taken.
    """

    mean: Float[Array, "*times contracts paths"]
    variance: Float[Array, "*times contracts paths"]
    noise: Float[Array, "*times contracts paths"] | None
    likelihood: Float[Array, "*times paths"] | None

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


def stretch_of(length: Float[Array, ""]) -> Float[Array, ""]:
    """1, with the relative derivatives of `length`. Jumps keep their place in an interval as it grows."""
    fixed = jax.lax.stop_gradient(length)
    return 1 + (length - fixed) / jnp.where(fixed > 0, fixed, 1)


def fired_size(law: str, level: Array, rate: Array, uniform: Array) -> tuple[Array, Array]:
    """Whether a stream's `rate` covers the `level` that was drawn, and the size of its jump or else zero."""
    fires = (level > 0) & (level <= rate)
    return fires, jnp.where(fires, 1 if law == "fixed" else -jnp.log(uniform), 0)


def likelihood_ratio(fires: Array, rate: Array, drawn_at: Array) -> Array:
    """What a jump, if there is one, multiplies the likelihood by."""
    return jnp.where(fires, rate / jnp.where(fires, drawn_at, 1), 1)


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
    return total(cholesky(covariance) * normals(key, covariance.shape[1:])[:, None])
