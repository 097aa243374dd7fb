"""The whole curve as a state of fixed size, carried a step at a time. Any contract can be read from it.

Loadings and price jumps are held at their values in the middle of each step, in the noise and in the drift alike,
so forwards stay martingales however long the step is.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxfwd.market.dates import DAYS_A_YEAR
from jaxfwd.models.bare import BareModel
from jaxfwd.models.exposure import Exposure, basis_of, price_decays_of
from jaxfwd.models.stream import JumpStream
from jaxfwd.models.wishart import WishartCovariance
from jaxfwd.runtime.arrays import constant
from jaxfwd.runtime.sums import computed_once, total
from jaxfwd.simulation import wishart
from jaxfwd.simulation.engine import covariance_speed
from jaxfwd.simulation.state import PathShape, gaussian_vector
from jaxfwd.simulation.streams import Fired, jumps_within

# A compensator is interpolated in the share of the price jump that has not decayed. At a share of 0 it is 0.
_SHARES = (1 - np.cos(np.linspace(0, np.pi, 15)[1:])) / 2
_LONGEST_STEP, _SHORTEST_STEP = 1 / 52, 1 / (16 * DAYS_A_YEAR)


class CurveState(NamedTuple):
    """Integrals up to now, each against the loadings' basis or a price jump's decay at the time that has since passed.

    `noise` is that of `√Y dW`, and `variance` that of `Y` for each pair of factors. `jumps` are the streams' own, and
    `expected` their rates at each of some shares. A stream with no feedback has one such column for all paths.
    The `likelihood` is as in `Forwards`.
    """

    covariance: Float[Array, "rows factors paths"]
    noise: Float[Array, "factors terms paths"]
    variance: Float[Array, "pairs terms terms paths"]
    jumps: tuple[Float[Array, " paths"], ...]
    expected: tuple[Float[Array, "shares #paths"], ...]
    likelihood: Float[Array, " paths"]


class CurveStream(NamedTuple):
    """`shifts` turn the basis at some `ages` into the matrices that age the state."""

    model: BareModel
    longest_step: Float[Array, ""]
    ages: Float[Array, " ages"]
    shifts: Float[Array, "factors ages terms"]


def _basis(model: BareModel) -> Callable[[Array], Float[Array, "factors terms"]]:
    return lambda time: jnp.ones((model.covariance.factors, 1)) * basis_of(model)(time)


def _longest_step(model: BareModel) -> Float[Array, ""]:
    """With which no factor's variance is off by more than about a thousandth."""
    speeds = [*map(covariance_speed, model.members), 2 * jnp.max(abs(jax.jacfwd(_basis(model))(jnp.zeros(()))))]
    return jnp.clip(1 / (6 * jnp.max(jnp.array(speeds)) + 1e-9), _SHORTEST_STEP, _LONGEST_STEP)


def curve_stream(model: BareModel, horizon: Float[Array, ""]) -> CurveStream:
    """A basis is closed under shifts, so its values at enough ages up to the `horizon` say how."""
    terms = jax.eval_shape(_basis(model := model.in_standard_form()), horizon).shape[1]
    ages = jax.lax.stop_gradient(jnp.maximum(horizon, 0.1)) * jnp.linspace(0, 1, 4 * terms + 8) ** 3
    step = _longest_step(jax.lax.stop_gradient(model))
    return CurveStream(model, step, ages, jnp.linalg.pinv(jax.vmap(_basis(model), out_axes=-1)(ages)))


def _streams(model: BareModel) -> tuple[JumpStream, ...]:
    """Once for each commodity, as in an `Exposure`."""
    return model.covariance.streams * len(model.members)


def first_state(stream: CurveStream, shape: PathShape) -> CurveState:
    (factors, _, terms), paths, streams = stream.shifts.shape, shape.paths, _streams(stream.model)
    return CurveState(
        wishart.start(stream.model.covariance, paths, shape.rows).paths,
        jnp.zeros((factors, terms, paths)),
        jnp.zeros((factors * (factors + 1) // 2, terms, terms, paths)),
        (jnp.zeros(paths),) * len(streams),
        tuple(jnp.zeros((len(_SHARES), 1 if each.feedback is None else paths)) for each in streams),
        jnp.ones(paths),
    )


def covariance_in(state: CurveState, shape: PathShape) -> Float[Array, "factors factors paths"]:
    return wishart.gram(state.covariance) if shape.rows else state.covariance


def _lagrange(share: Float[Array, "*points"]) -> Float[Array, "*points shares"]:
    """The polynomials that are 1 at one of the shares, and 0 at the others and at 0."""
    shares, is_own = constant(_SHARES), np.eye(len(_SHARES), dtype=bool)
    gaps = jnp.where(is_own, share[..., None, None], share[..., None, None] - shares)
    return jnp.prod(gaps / jnp.where(is_own, shares, shares[:, None] - shares), axis=-1)


def _aged(shift: Float[Array, "rows terms terms"], sums: Float[Array, "rows terms *rest"]) -> Array:
    shift = shift.reshape(*shift.shape, *[1] * (sums.ndim - 2))
    return total(shift[:, :, term] * sums[:, None, term] for term in range(sums.shape[1]))


def _diffusion(model: BareModel, step: Array, shape: PathShape) -> Callable[[Array, PRNGKeyArray], tuple[Array, ...]]:
    """From the covariance to the next, to its integral over the step, and to that of `√Y dW`."""
    if isinstance(covariance := model.covariance, WishartCovariance):
        splitting = wishart.splitting_of(covariance, step, shape)

        def with_noise(paths: Array, key: PRNGKeyArray) -> tuple[Array, ...]:
            path_key, noise_key = jax.random.split(key)
            paths, average, shared = splitting.moved(paths, path_key, shape.rows)
            return paths, step * average, shared + gaussian_vector(splitting.unshared * step * average, noise_key)

        return with_noise
    flow, inflow = wishart.drift_flow(covariance.linear_drift, covariance.constant_drift, step / 2)

    def without_noise(paths: Array, key: PRNGKeyArray) -> tuple[Array, ...]:
        middle = wishart.congruent(flow, paths) + inflow[..., None]
        return wishart.congruent(flow, middle) + inflow[..., None], step * middle, gaussian_vector(step * middle, key)

    return without_noise


def advance(
    stream: CurveStream, state: CurveState, length: Float[Array, ""], key: PRNGKeyArray, shape: PathShape
) -> CurveState:
    """The state `length` years of the model's clock later."""
    model, steps = stream.model, jnp.ceil(length / stream.longest_step - 1e-6).astype(int)
    step, basis = length / jnp.maximum(steps, 1), _basis(model)
    diffusion, middle, own = _diffusion(model, step, shape), basis(step / 2), model.covariance.streams
    changes = jax.vmap(lambda age: basis(age + step) - basis(age), out_axes=-1)(stream.ages)
    shift = jnp.eye(middle.shape[1]) + changes @ stream.shifts
    left, right = np.triu_indices(len(middle))
    kept = jnp.exp(-price_decays_of(model) * step / 2)
    rate_shifts, rate_weights = _lagrange(kept[:, None] ** 2 * constant(_SHARES)).mT, _lagrange(kept)

    def with_jumps(paths: Array, key: PRNGKeyArray) -> tuple[Array, Fired]:
        if not own:
            return paths, Fired((), (), jnp.ones(()))
        matrices, fired = jumps_within(own, step / 2, wishart.gram(paths) if shape.rows else paths, key, shape)
        return paths if shape.rows else matrices, fired

    def one_step(carry: tuple[Array, CurveState]) -> tuple[Array, CurveState]:
        count, state = carry
        keys = jax.random.split(jax.random.fold_in(key, count), 3)
        paths, early = with_jumps(state.covariance, keys[0])
        paths, integral, shock = diffusion(paths, keys[1])
        paths, late = with_jumps(paths, keys[2])
        sizes, expected, _ = jax.tree.map(jnp.add, early, late)
        variance = computed_once(_aged(shift[right], state.variance.swapaxes(1, 2))).swapaxes(1, 2)
        weights = middle[left, :, None, None] * middle[right, None, :, None]
        jumps, rates = [], []
        for at, each in enumerate(_streams(model)):
            jumps.append(kept[at] * (kept[at] * state.jumps[at] + sizes[at % len(own)]))
            added = each.intensity * step if each.feedback is None else expected[at % len(own)]
            rates.append(rate_shifts[at] @ state.expected[at] + rate_weights[at, :, None] * added)
        return count + 1, CurveState(
            paths,
            _aged(shift, state.noise) + middle[:, :, None] * shock[:, None],
            _aged(shift[left], variance) + weights * integral[left, right, None, None],
            tuple(jumps),
            tuple(rates),
            state.likelihood * early.likelihood * late.likelihood,
        )

    return shape.repeat(lambda carry: carry[0] < steps, one_step, (0 * steps, state))[1]


def log_growth(stream: CurveStream, state: CurveState, now: Exposure) -> Float[Array, "contracts paths"]:
    """`log F(t) / F(0)` of contracts that have these exposures at the state's own time."""
    coefficients, (left, right) = now.coefficients, np.triu_indices(len(state.noise))
    products = coefficients[:, left, :, None] * coefficients[:, right, None, :]
    halves = np.where(left == right, 0.5, 1).astype(products.dtype)[:, None, None]
    growth = jnp.tensordot(coefficients, state.noise) - jnp.tensordot(halves * products, state.variance, 3)
    for each, jump, sizes, expected in zip(_streams(stream.model), now.jumps.T[..., None], state.jumps, state.expected):
        growth += jump * sizes - each.compensator(jump * constant(_SHARES)) @ expected
    return growth
