"""Wishart paths that stay positive semidefinite, with the noise that they share with prices.

A step is half of the linear drift, then the noise, then the other half. For whole degrees the noise moves a
factor `X` with `Y = XᵀX`, which makes `X` an Ornstein–Uhlenbeck process. For real degrees it is applied along
each eigenvector of `Q` in turn, as Ahdida and Alfonsi do, with Andersen's draw for the squared Bessel part.
Any jumps act for half a step before all that, and for half a step after.
"""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import expm
from jax.scipy.special import erfc
from jaxtyping import Array, Float, PRNGKeyArray

from jaxfwd.models.bare import BareModel
from jaxfwd.models.covariance import AbstractCovariance
from jaxfwd.models.exposure import loadings_at, price_jumps_at
from jaxfwd.models.symmetric import square_root
from jaxfwd.models.wishart import WishartCovariance
from jaxfwd.runtime import checks
from jaxfwd.runtime.arrays import constant
from jaxfwd.runtime.sums import total
from jaxfwd.simulation.state import Forwards, Interval, PathShape, cholesky, gaussian_vector, normals
from jaxfwd.simulation.streams import jumps_within

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)
_NODES, _WEIGHTS = (_NODES + 1) / 2, _WEIGHTS / 2
_MIN_NOISE, _STEADY_DEGREES = 1e-5, 0.05
_Matrices = Float[Array, "n n paths"]


class State(NamedTuple):
    """`paths` holds `X` or `Y`. The scheme's own mean of `Y` and the exact one are carried to remove their gap."""

    paths: Float[Array, "rows n paths"]
    scheme_mean: Float[Array, "n n"]
    exact_mean: Float[Array, "n n"]


def factor_rows(covariance: WishartCovariance) -> int:
    """The rows of the Ornstein–Uhlenbeck factor, or 0 if the process has none or it would be the slower scheme."""
    degrees = float(covariance.degrees)
    has_factor = degrees.is_integer() and checks.rank(covariance.initial) <= degrees
    small = degrees <= 3 * covariance.factors
    inflows = [covariance.constant_drift, *(stream.size for stream in covariance.jumps)]
    return int(degrees) if has_factor and small and not np.any(inflows) else 0


def start(covariance: AbstractCovariance, paths: int, rows: int) -> State:
    first = initial = jnp.asarray(covariance.initial)
    if rows:
        values, vectors = jnp.linalg.eigh(initial)
        root = (vectors * jnp.sqrt(jnp.maximum(values, 0))).T[::-1]
        first = jnp.concatenate([root, jnp.zeros((rows, len(root)))])[:rows]
    return State(jnp.broadcast_to(first[..., None], (*first.shape, paths)), initial, initial)


def covariance_of(state: State, rows: int) -> _Matrices:
    return gram(state.paths) if rows else state.paths


def gram(factor: Array) -> _Matrices:
    return total(row[:, None] * row for row in factor)


def congruent(flow: Array, matrices: _Matrices) -> _Matrices:
    return jnp.einsum("kilj,klp->ijp", flow[:, :, None, None] * flow, matrices)


def drift_flow(drift: Array, inflow: Array, time: Array) -> tuple[Array, Array]:
    """`exp(A t)`, and `∫₀ᵗ exp(Aᵀs) inflow exp(As) ds` by Van Loan's block exponential."""
    size = len(drift)
    block = expm(time * jnp.block([[-drift.T, inflow], [jnp.zeros_like(drift), drift]]))
    return block[size:, size:], block[size:, size:].T @ block[:size, size:]


def _factor_step(
    covariance: WishartCovariance, root: Array, half: Array, step: Array, factor: Array, key: PRNGKeyArray
) -> tuple:
    """The new factor, the average of `Y` over the step, and `∫ √Y dB ρ`. The `root` is that of `Q`."""
    shock = jnp.sqrt(step) * normals(key, factor.shape)
    before = jnp.einsum("ki,rkp->rip", half, factor)
    after = before + jnp.einsum("ki,rkp->rip", root, shock)
    levered = total(shock[:, column] * rho for column, rho in enumerate(covariance.leverage))
    correction = covariance.degrees * step / 2 * (root @ covariance.leverage)[:, None]
    shared = total((before + after) / 2 * levered[:, None]) - correction
    return jnp.einsum("ki,rkp->rip", half, after), (gram(before) + gram(after)) / 2, shared


def _bessel_shock(level: Array, dimension: Array, rate: Array, step: Array, normal: Array) -> Array:
    """`(level' − E level') / √rate` of a squared Bessel process run for `rate · step`, with two exact moments."""
    mean = level + dimension * rate * step
    spread = (4 * level + 2 * dimension * rate * step) * step
    safe_mean = jnp.where(mean > 0, mean, 1)
    ratio = spread * rate / safe_mean**2
    mild = ratio < 1.5
    weight = spread / (2 * safe_mean * (1 + jnp.sqrt(1 - jnp.where(mild, ratio, 0) / 2)))
    centre = jnp.sqrt(jnp.maximum(weight * (mean - weight * rate), 1e-36))
    quadratic = 2 * centre * normal + weight * jnp.sqrt(rate) * (normal**2 - 1)
    alive = 2 / (ratio + 1)
    exponential = mean / alive * jnp.maximum(jnp.log(2 * alive / erfc(normal / np.sqrt(2))), 0)
    return jnp.where(mild, quadratic, (exponential - mean) / jnp.sqrt(jnp.where(mild, 1, rate)))


def _absorbed_degrees(covariance: WishartCovariance) -> Array:
    """The most of `b` that can be counted as a multiple of `Q`, which keeps paths off the boundary."""
    values, vectors = jnp.linalg.eigh(jax.lax.stop_gradient(covariance.diffusion))
    whitening = vectors * jax.lax.rsqrt(jnp.maximum(values, 1e-10 * values[-1] + 1e-30))
    least = jnp.linalg.eigvalsh(whitening.T @ jax.lax.stop_gradient(covariance.constant_drift) @ whitening)[0]
    return jnp.clip(least, 0, 4)


def _off_the_boundary(covariance: WishartCovariance, absorbed: Array | int) -> tuple[WishartCovariance, Array]:
    """A path has no derivative to noise that is not there at all, nor where its covariance is singular.

    So every direction gets a trace of noise, and a few of the degrees flow in steadily, which changes no law.
    """
    fixed = jax.lax.stop_gradient(covariance)
    floor = _MIN_NOISE * (jnp.trace(fixed.diffusion) + jnp.trace(fixed.initial)) * jnp.eye(fixed.factors)
    absorbed = jnp.maximum(absorbed - _STEADY_DEGREES, jnp.minimum(fixed.factors - 1 - fixed.degrees, absorbed))
    return eqx.tree_at(lambda c: c.diffusion, covariance, covariance.diffusion + floor), absorbed


class _Axes(NamedTuple):
    """`Q = frame · diag(rates) · frameᵀ`. The frame is `Q`'s eigenvectors, but carries all its derivatives."""

    rates: Float[Array, " n"]
    frame: Float[Array, "n n"]
    inverse: Float[Array, "n n"]
    leverage: Float[Array, " n"]


def _axes_of(covariance: WishartCovariance) -> _Axes:
    """Eigenvectors have no derivative at repeated eigenvalues, but the root has."""
    rates, vectors = jnp.linalg.eigh(jax.lax.stop_gradient(covariance.diffusion))
    rates, root = jnp.maximum(rates, 0), square_root(covariance.diffusion)
    change = (root - jax.lax.stop_gradient(root)) @ vectors * jax.lax.rsqrt(jnp.where(rates > 0, rates, jnp.inf))
    return _Axes(rates, vectors + change, vectors.T - vectors.T @ change @ vectors.T, covariance.leverage @ vectors)


def _matrix_step(
    axes: _Axes,
    degrees: Array,
    half: tuple[Array, Array],
    step: Array,
    paths: Array,
    key: PRNGKeyArray,
) -> tuple:
    """As `_factor_step`, for `Y` itself."""
    size = len(axes.rates)
    order_key, key = jax.random.split(key)
    # The directions' noises commute in law for Y, but not for the price; a random order cancels that bias.
    order = jnp.where(jax.random.bernoulli(order_key), jnp.arange(size), jnp.arange(size)[::-1])
    frame, inverse = axes.frame[:, order], axes.inverse[order]

    def along_first(carry: tuple[Array, Array], inputs: tuple[Array, Array, Array]) -> tuple[tuple[Array, Array], None]:
        rate, leverage, normal = inputs
        # Rolled, the direction comes last, where a Cholesky root isolates it; N rolls restore the order.
        matrices, shared = jnp.roll(carry[0], (-1, -1), (0, 1)), jnp.roll(carry[1], -1, 0)
        root = cholesky(matrices)
        shock = jnp.sqrt(step) * normal[:-1]
        moves = total([jnp.zeros_like(shared), *(root[:-1] * shock[:, None])])
        own = _bessel_shock(root[-1, -1] ** 2, jnp.maximum(degrees - size + 1, 0), rate, step, normal[-1])
        moves = moves.at[-1].add((total([own, *(jnp.sqrt(rate) * (shock**2 - step))])) / 2)
        last = (np.arange(size) == size - 1).astype(moves.dtype)[:, None]
        kick = jnp.sqrt(rate) * moves + last * degrees * rate * step / 2
        return (matrices + kick[:, None] * last + last[:, None] * kick, shared + leverage * moves), None

    before = congruent(half[0], paths) + half[1][..., None]
    inputs = (axes.rates[order], axes.leverage[order], normals(key, paths.shape))
    (turned, shared), _ = jax.lax.scan(along_first, (congruent(inverse.T, before), jnp.zeros_like(paths[0])), inputs)
    after = congruent(frame.T, turned)
    return congruent(half[0], after) + half[1][..., None], (before + after) / 2, frame @ shared


class Splitting(NamedTuple):
    """A step without its jumps. `half` is the linear drift's flow over half of it, with what flows in meanwhile."""

    covariance: WishartCovariance
    degrees: Float[Array, ""]
    half: tuple[Array, Array]
    step: Float[Array, ""]
    axes: _Axes
    root: Float[Array, "n n"]

    def moved(self, paths: Array, key: PRNGKeyArray, rows: int) -> tuple[Array, _Matrices, Float[Array, "n paths"]]:
        """The new `paths`, the average of `Y` over the step, and `∫ √Y dB ρ`."""
        if rows:
            return _factor_step(self.covariance, self.root, self.half[0], self.step, paths, key)
        return _matrix_step(self.axes, self.degrees, self.half, self.step, paths, key)

    @property
    def unshared(self) -> Float[Array, ""]:
        """The share of the prices' variance that does not move the covariance."""
        return jnp.maximum(1 - self.covariance.leverage @ self.covariance.leverage, 0)


def splitting_of(covariance: WishartCovariance, step: Float[Array, ""], shape: PathShape) -> Splitting:
    absorbed = 0 if shape.rows else _absorbed_degrees(covariance)
    if shape.derivative == "reverse":
        covariance, absorbed = _off_the_boundary(covariance, absorbed)
    half = drift_flow(covariance.linear_drift, covariance.constant_drift - absorbed * covariance.diffusion, step / 2)
    root = square_root(covariance.diffusion)
    return Splitting(covariance, covariance.degrees + absorbed, half, step, _axes_of(covariance), root)


def advance(
    model: BareModel, interval: Interval, state: State, forwards: Forwards, key: PRNGKeyArray, shape: PathShape
) -> tuple[State, Forwards]:
    assert isinstance(model.covariance, WishartCovariance)
    steps = jnp.ceil(interval.length / interval.longest_step - 1e-6).astype(int)
    step = interval.length / jnp.maximum(steps, 1)
    splitting, rows = splitting_of(model.covariance, step, shape), shape.rows
    covariance, degrees, half, unshared = splitting.covariance, splitting.degrees, splitting.half, splitting.unshared
    exact_flow = functools.partial(drift_flow, covariance.linear_drift, covariance.steady_inflow())
    flows, inflows = jax.vmap(exact_flow)(step * np.append(_NODES, 1))

    def one_step(index: Array, carry: tuple[State, Forwards]) -> tuple[State, Forwards]:
        state, forwards = carry
        path_key, noise_key = jax.random.split(jax.random.fold_in(key, index))
        paths, average, shared = splitting.moved(state.paths, path_key, rows)

        exact = flows.mT @ state.exact_mean @ flows + inflows
        middle = half[0].T @ state.scheme_mean @ half[0] + half[1] + degrees * covariance.diffusion * step / 2
        scheme_mean = half[0].T @ (middle + degrees * covariance.diffusion * step / 2) @ half[0] + half[1]
        to_end = interval.length - step * (index + constant(_NODES))
        at_nodes = jax.vmap(functools.partial(loadings_at, model, interval.exposure))(to_end)
        wanted = jnp.einsum("g,gci,gij,gcj->c", constant(_WEIGHTS), at_nodes, exact[:-1], at_nodes)
        given = jnp.einsum("ci,ij,cj->c", at_nodes[1], middle, at_nodes[1])
        # The midpoint loadings are scaled so that each step's mean variance is exact.
        usable = (given > 1e-3 * wanted) & (wanted > 0)
        loadings = at_nodes[1] * jnp.sqrt(jnp.where(usable, wanted, 1) / jnp.where(usable, given, 1))[:, None]

        def integral(other: Array) -> Float[Array, "contracts paths"]:
            return step * jnp.tensordot(loadings[:, :, None] * other[:, None], average, 2)

        drift = variance = integral(loadings)
        if interval.anchor is not None:
            wanted = jnp.einsum("g,gci,gij,cj->c", constant(_WEIGHTS), at_nodes, exact[:-1], interval.anchor)
            given = jnp.einsum("ci,ij,cj->c", loadings, middle, interval.anchor)
            drift = integral(interval.anchor) + step * (wanted - given)[:, None]
        noise = forwards.noise
        if noise is not None:
            noise += loadings @ gaussian_vector(unshared * step * average, noise_key)
        moved = Forwards(
            forwards.mean + loadings @ shared - drift / 2,
            forwards.variance + unshared * variance,
            noise,
            forwards.likelihood,
        )
        return State(paths, scheme_mean, exact[-1]), moved

    def with_jumps(half: Array, carry: tuple[State, Forwards]) -> tuple[State, Forwards]:
        state, forwards = carry
        sizes = price_jumps_at(model, interval.exposure, interval.length - step * (half + 0.5) / 2)
        # The other draws of a step use the numbers below `steps`.
        draws = jax.random.fold_in(key, steps + half)
        matrices, fired = jumps_within(covariance.jumps, step / 2, covariance_of(state, rows), draws, shape)
        change = fired.price_change(covariance.jumps, sizes)
        if forwards.likelihood is not None:
            forwards = forwards._replace(likelihood=forwards.likelihood * fired.likelihood)
        means = (mean + step / 2 * (covariance.mean_inflow(mean) - covariance.steady_inflow()) for mean in state[1:])
        return State(state.paths if rows else matrices, *means), forwards._replace(mean=forwards.mean + change)

    def between_jumps(index: Array, carry: tuple[State, Forwards]) -> tuple[State, Forwards]:
        return with_jumps(2 * index + 1, one_step(index, with_jumps(2 * index, carry)))

    whole_step, first = between_jumps if covariance.jumps else one_step, (0 * steps, (state, forwards))
    return shape.repeat(lambda carry: carry[0] < steps, lambda carry: (carry[0] + 1, whole_step(*carry)), first)[1]


def speed(covariance: WishartCovariance) -> Float[Array, ""]:
    """The fastest rate, per year, at which the covariance forgets or is overturned by its own noise."""
    level = jnp.maximum(jnp.trace(covariance.initial + covariance.steady_inflow() / 4), 1e-12)
    # A jump's price effect decays, and its size raises the rate of further jumps.
    of_jumps = jnp.max(covariance.price_jumps()[1], initial=0) / 2
    of_jumps += sum(jnp.vdot(each.feedback, each.size) for each in covariance.jumps if each.feedback is not None)
    of_noise = jnp.minimum(jnp.trace(covariance.diffusion) / level, 20)
    return 2 * jnp.linalg.norm(covariance.linear_drift, 2) + of_noise + of_jumps
