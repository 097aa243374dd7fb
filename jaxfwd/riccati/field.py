"""The right-hand side of the Riccati equations, and its adjoint, lane by lane.

With `h = Σ_a z_a ℓ_a`, `c` the covariation and `G_k` as in the manual, `P' = W + Wᵀ` for

    W = (A − P) P + Σ_a ℓ_a z_a (P c + (m_a − h) / 4)ᵀ − ½ Σ_k G_k feedback_k,
    φ' = tr(inflow P) − Σ_k G_k intensity_k.

Lanes lie on the last axis, and sums over factors are written out, so that every loop runs along the lanes.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float

from jaxfwd.models.stream import Matrix
from jaxfwd.riccati.problem import Covariance, Noise, Problem, Stream
from jaxfwd.riccati.state import State
from jaxfwd.runtime.split_complex import Split, stack
from jaxfwd.runtime.sums import contracted, total
from jaxfwd.runtime.tables import instantiated, vanishing


class Drive(NamedTuple):
    """What changes with time: `ℓ`, then `m` if it is not `ℓ`, `η`, and `E exp(J η) − 1`."""

    loadings: Float[Array, "legs factors"]
    lagged: Float[Array, "legs factors"] | None
    jumps: Float[Array, "legs streams"]
    compensators: Float[Array, "legs streams"]


def drive_at(problem: Problem, time: Float[Array, ""]) -> Drive:
    """At `time` years before expiry."""
    decay, exposure = problem.dynamics.decay, problem.contract.exposure

    def loadings(time: Array) -> Array:
        own = contracted(jnp.moveaxis(exposure.coefficients, -1, 0), decay.basis(time).T)
        return contracted(own.T[..., None], problem.frame.root)

    jumps = exposure.jumps * jnp.exp(-decay.price_decays * time)
    lagged = loadings(jnp.zeros_like(time)) if decay.is_fixed_lag else None
    return Drive(loadings(time), lagged, jumps, problem.dynamics.covariance.compensators(jumps))


def _rows(matrix: Split) -> list[Split]:
    return [Split(*parts) for parts in zip(jnp.unstack(matrix.re), jnp.unstack(matrix.im))]


def _product(left: Split | Matrix, right: Split) -> Split:
    """A `left` that has lanes must be symmetric."""
    if isinstance(left, Split):
        return total(column[:, None] * row for column, row in zip(_rows(left), _rows(right)))
    return total(row * column[:, None, None] for column, row in zip(jnp.unstack(left, axis=1), _rows(right)))


def _applied(vector: Float[Array, " factors"], matrix: Split) -> Split:
    """`vectorᵀ matrix`."""
    return total(row * entry for entry, row in zip(jnp.unstack(vector), _rows(matrix)))


def trace(matrix: Matrix, lanes: Split) -> Split:
    """`tr(matrixᵀ lanes)`."""
    return total(_rows(total(row * entries[:, None] for entries, row in zip(jnp.unstack(matrix), _rows(lanes)))))


def _between(middle: Matrix, left: Split, right: Split) -> Split:
    return _product(left, _product(middle, right).computed_once())


@jax.custom_jvp
def _drift_less_square(drift: Matrix, psi: Split) -> Split:
    """`(A − P) P`. As `P` commutes with itself up to the transpose that follows, three real products do."""

    def product(transposed: Array, right: Array) -> Array:
        return contracted(transposed[:, :, None], right)

    once, twice = (drift.T[:, :, None] - times * psi.re for times in (1, 2))
    return Split(product(once, psi.re) + product(psi.im, psi.im), product(twice, psi.im))


@functools.partial(_drift_less_square.defjvp, symbolic_zeros=True)
def _(primals: tuple[Matrix, Split], tangents: tuple[Matrix, Split]) -> tuple[Split, Split]:
    """Again up to the transpose, the change is `(A − 2P) dP + dA P`."""
    (drift, psi), moved_drift = primals, tangents[0]
    moved = jax.tree.map(instantiated, tangents[1])
    transposed = psi * -2.0 + drift.T[:, :, None]
    change = total(column[:, None] * row for column, row in zip(_rows(transposed), _rows(moved)))
    if not isinstance(moved_drift, SymbolicZero):
        change += _product(moved_drift, psi)
    return _drift_less_square(drift, psi), change


def _excess_moment(stream: Stream, z: list[Split], jumps: Float[Array, " legs"], readout: Split) -> Split:
    """`readout` is `tr(size P)`."""
    exponent = total(leg * jump for leg, jump in zip(z, jumps)) - readout
    return stream.law.excess_moment(exponent.computed_once())


def _loss(z: list[Split], compensators: Float[Array, " legs"], excess_moment: Split) -> Split:
    """`−G`."""
    return (total(leg * each for leg, each in zip(z, compensators)) - excess_moment).computed_once()


def half_slope(covariance: Covariance, z: Split, drive: Drive, psi: Split) -> State:
    """`W` and `φ'`."""
    legs, noise = _rows(z), covariance.noise
    shared = total(leg * (loading[:, None] / -4) for leg, loading in zip(legs, drive.loadings))
    if noise is None:
        half = _product(covariance.drift, psi)
    else:
        half = _drift_less_square(covariance.drift, psi) - vanishing(_between, noise.excess, psi, psi)
        shared += _applied(noise.covariation, psi)
    lagged = drive.loadings if drive.lagged is None else drive.lagged
    forcing = (z[:, None] * (shared.computed_once() + lagged[:, :, None] / 4)).computed_once()
    for loading, row in zip(drive.loadings, _rows(forcing)):
        half += row * loading[:, None, None]
    phi = trace(covariance.inflow, psi)
    for stream, jumps, compensators in zip(covariance.streams, drive.jumps.T, drive.compensators.T):
        loss = _loss(legs, compensators, _excess_moment(stream, legs, jumps, trace(stream.size, psi)))
        phi += loss * stream.intensity
        if stream.feedback is not None:
            half += loss * (stream.feedback[:, :, None] / 2)
    return State(half, phi)


def phi_slope(covariance: Covariance, z: Split, drive: Drive, traces: Split) -> Split:
    """`φ'` alone, from the traces of `P` with the inflow and with each stream's size."""
    legs, (phi, *readouts) = _rows(z), _rows(traces)
    for stream, jumps, compensators, readout in zip(covariance.streams, drive.jumps.T, drive.compensators.T, readouts):
        phi += _loss(legs, compensators, _excess_moment(stream, legs, jumps, readout)) * stream.intensity
    return phi


def half_pull(
    covariance: Covariance, z: Split, drive: Drive, psi: Split, pull: Split, weight: Float[Array, ""]
) -> tuple[Split, Covariance, Drive]:
    """The derivatives of `tr(pull P') + weight · φ'` in each lane, for a symmetric `pull`.

    That to `P` is the first result plus its transpose. Those to the drive hold `m` apart from `ℓ`, and still
    lack their leg's factor `z`.
    Each lane is holomorphic in every argument, so nothing is conjugated. JAX's own transpose would sum over the
    lanes, and would need one pass for each of the real and imaginary parts.
    """
    legs, noise = _rows(z), covariance.noise
    along = [_applied(loading, pull).computed_once() for loading in drive.loadings]
    shock = total(leg * each for leg, each in zip(legs, along)).computed_once()
    mixed = _product(pull, psi).computed_once()
    half = _product(covariance.drift.T, pull) + covariance.inflow[:, :, None] * (weight / 2)
    to_shock, to_noise = shock * -1.0, None
    if noise is not None:
        flipped = mixed.transposed()
        half += shock * noise.covariation[:, None, None] - mixed * 2.0
        half -= vanishing(lambda excess, flipped: _product(2 * excess, flipped), noise.excess, flipped)
        to_shock += _applied(2 * noise.covariation, flipped)
        h = total(leg * loading[:, None] for leg, loading in zip(legs, drive.loadings))
        to_covariation = total(each * row for each, row in zip(_rows(h), _rows(mixed))) * 2.0
        to_noise = Noise(_product(psi, mixed) * -2.0, to_covariation)  # type: ignore[arg-type]
    along_lagged = along if drive.lagged is None else [_applied(lagged, pull) for lagged in drive.lagged]
    to_loadings, to_lagged = stack(to_shock + each * 0.5 for each in along_lagged), stack(each * 0.5 for each in along)

    to_streams, to_jumps, to_compensators = [], [], []
    for stream, jumps, compensators in zip(covariance.streams, drive.jumps.T, drive.compensators.T):
        excess_moment = _excess_moment(stream, legs, jumps, trace(stream.size, psi)).computed_once()
        loss, blank = _loss(legs, compensators, excess_moment), jax.tree.map(jnp.zeros_like, excess_moment)
        to_loss = (blank if stream.feedback is None else trace(stream.feedback, pull)) + weight * stream.intensity
        to_readout = (to_loss * stream.law.moment_slope(excess_moment)).computed_once()
        half += to_readout * (stream.size[:, :, None] / 2)
        to_feedback = None if stream.feedback is None else pull * loss
        to_streams.append(Stream(psi * to_readout, loss * weight, to_feedback, stream.law))  # type: ignore[arg-type]
        to_jumps.append(to_readout * -1.0)
        to_compensators.append(to_loss)

    def for_each_leg(parts: list[Split]) -> Split:
        """One row serves them all."""
        return (stack(parts) if parts else z[:0])[None]

    return (
        half,
        Covariance(mixed * 2.0, psi * weight, to_noise, tuple(to_streams)),  # type: ignore[arg-type]
        Drive(to_loadings, to_lagged, for_each_leg(to_jumps), for_each_leg(to_compensators)),  # type: ignore[arg-type]
    )
