"""A model as one option sees it: its forward, and one number `z` for the whole covariance.

With `tr(G Y)` the variance that `Y` has still to give that forward, `z = tr(G Y) / tr(G Ȳ)`, and `Y` is taken to be
`z` times its mean `Ȳ`. That is again an affine model. It has the timing of the variance, its noise, its leverage and
every jump. With one factor it is the model itself.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfwd.models.bare import BareModel
from jaxfwd.models.exposure import Exposure, loadings_at, price_jumps_at
from jaxfwd.models.moments import carried, drift_over
from jaxfwd.models.stream import Law, Matrix
from jaxfwd.runtime.arrays import constant

Amounts = Float[Array, " steps"]
Matrices = Float[Array, "steps factors factors"]

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)
_NOTHING = 1e-12


class Stream(NamedTuple):
    """It fires `steady + z · excited` times in a step. Its jumps in `z` and in `log F` share their `J`."""

    law: Law
    steady: Amounts
    excited: Amounts
    size: Amounts
    price_jump: Amounts

    def moment(self, jump: Amounts, order: int) -> Amounts:
        return (self.steady + self.excited) * self.law.moment(order) * jump**order


class Projection(NamedTuple):
    """Amounts in each step, for each unit of `z` but for the `inflow`. The mean of `z` stays at 1.

    `variance` is that of the log price, and `noise` that of `z`. The lattice leaves out two things. The `skew_gap`
    is the log price's covariance with the relative variance, less that with `z`. Only `fixed_lag` has a `drift`.
    """

    variance: Amounts
    inflow: Amounts
    reversion: Amounts
    noise: Amounts
    covariation: Amounts
    skew_gap: Amounts
    drift: Amounts
    streams: tuple[Stream, ...]

    def price_jumps(self, order: int) -> Amounts:
        """What they add to the log price's cumulant of that order."""
        return sum((each.moment(each.price_jump, order) for each in self.streams), 0 * self.variance)

    def deviation(self) -> Float[Array, ""]:
        return jnp.sqrt(jnp.sum(self.variance + self.price_jumps(2)) + _NOTHING)

    def tail(self) -> Float[Array, ""]:
        """A size of the log price's rare moves, which may be far more than a deviation."""
        return (self.price_jumps(4).sum() + _NOTHING**3) ** 0.25

    def variance_of_level(self) -> Float[Array, ""]:
        """That of `z`, averaged over the times at which the price moves."""
        noise = sum((each.moment(each.size, 2) for each in self.streams), self.noise)
        decay, weights = 2 * self.reversion + 1e-4, self.variance + _NOTHING
        passed = jnp.cumsum(decay)
        kept = jnp.tril(jnp.exp(jnp.minimum(passed - passed[:, None], 0)))
        return weights @ kept @ (noise * -jnp.expm1(-decay) / decay) / weights.sum()


def _means(model: BareModel, lengths: Amounts) -> tuple[Float[Array, "steps n n"], Float[Array, "steps n n"]]:
    """The linear drift's flow over half of each step, and `Ȳ` in its middle."""
    covariance = model.covariance
    first = covariance.mean_inflow(covariance.initial)
    flows, inflows = jax.vmap(functools.partial(drift_over, covariance.linear_drift, first))(lengths / 2)

    def to_later(mean: Matrix, step: tuple[Matrix, Matrix, Array]) -> tuple[Matrix, Matrix]:
        flow, inflow, length = step
        middle = carried(flow, mean) + inflow
        excited = length * (covariance.mean_inflow(middle) - first)
        return carried(flow, middle + excited) + inflow, middle + excited / 2

    return flows, jax.lax.scan(to_later, jnp.asarray(covariance.initial), (flows, inflows, lengths))[1]


def _gathered(flows: Matrices, added: Matrices, *, reverse: bool = False) -> Matrices:
    """In the middle of each step, the sum of what was `added` so far, carried by the `flows` of half a step."""

    def to_next(so_far: Matrix, step: tuple[Matrix, Matrix]) -> tuple[Matrix, Matrix]:
        middle = carried(step[0], so_far) + step[1] / 2
        return carried(step[0], middle + step[1] / 2), middle

    return jax.lax.scan(to_next, 0 * flows[0], (flows, added), reverse=reverse)[1]


def projection_of(model: BareModel, exposure: Exposure, lengths: Amounts) -> Projection:
    """Over steps of so many years of the model's clock, of which the last ends at the expiry."""
    covariance, to_end, shares = model.covariance, jnp.cumsum(lengths[::-1])[::-1] - lengths / 2, constant(_WEIGHTS / 2)
    at_nodes = to_end[:, None] + lengths[:, None] * constant(_NODES / 2)
    loadings = jax.vmap(jax.vmap(functools.partial(loadings_at, model, exposure)))(at_nodes)
    squares = lengths[:, None, None] * jnp.sum(shares[:, None, None] * loadings[..., None] * loadings[:, :, None], 1)
    flows, means = _means(model, lengths)
    weights = _gathered(flows.mT, squares, reverse=True)
    level = jnp.sum(weights * means, axis=(1, 2), keepdims=True)
    weights = jnp.where(level > _NOTHING, weights / jnp.maximum(level, _NOTHING), 0)

    def weighed(matrix: Array) -> Amounts:
        return jnp.sum(weights * matrix, axis=(1, 2))

    jumps = jax.vmap(functools.partial(price_jumps_at, model, exposure), out_axes=1)(to_end)
    streams = tuple(
        Stream(
            Law(each.law),
            lengths * each.intensity,
            lengths * (jax.vmap(each.rate)(means) - each.intensity),
            weighed(each.size),
            jump,
        )
        for each, jump in zip(covariance.streams, jumps)
    )
    inflow = lengths * weighed(covariance.steady_inflow())
    noise = covariation = gaps = drift = 0 * lengths
    variance = jnp.sum(squares * means, axis=(1, 2))
    pushed = means @ (loadings.mT @ shares)[..., None]
    if (diffusion := covariance.diffusive_noise()) is not None:
        noise = 4 * lengths * weighed(means @ weights @ diffusion.matrix)
        shared = lengths[:, None, None] * pushed * diffusion.covariation
        covariation = 2 * weighed(shared)
        with_the_price = _gathered(flows, shared + shared.mT)
        gaps = jnp.sum((squares / (variance + _NOTHING)[:, None, None] - weights) * with_the_price, axis=(1, 2))
    reversion = sum((each.moment(each.size, 1) for each in streams), inflow)
    if model.drift == "fixed_lag":
        drift = (variance - lengths * jnp.sum(pushed[..., 0] * loadings_at(model, exposure, jnp.zeros(())), 1)) / 2
    return Projection(variance, inflow, reversion, noise, covariation, gaps, drift, streams)
