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

from jaxfwd.models.exposure import by_stream
from jaxfwd.models.stream import Matrix
from jaxfwd.riccati.problem import Covariance, Noise, Problem, Stream
from jaxfwd.riccati.state import State
from jaxfwd.runtime.split_complex import SplitComplex, stack
from jaxfwd.runtime.sums import contracted, total
from jaxfwd.runtime.tables import instantiated, linear_in_zero


class Forcing(NamedTuple):
    """What changes with time: `ℓ`, then `m` if it is not `ℓ`, `η`, and `E exp(J η) − 1`."""

    loadings: Float[Array, "legs factors"]
    lagged: Float[Array, "legs factors"] | None
    jumps: Float[Array, "legs streams"]
    compensators: Float[Array, "legs streams"]


def forcing_at(problem: Problem, time: Float[Array, ""]) -> Forcing:
    """At `time` years before expiry."""
    time_dependence, exposure = problem.dynamics.time_dependence, problem.contract.exposure

    def loadings(time: Array) -> Array:
        own = contracted(jnp.moveaxis(exposure.coefficients, -1, 0), time_dependence.basis(time).T)
        return contracted(own.T[..., None], problem.whitening.root)

    streams = len(problem.dynamics.covariance.streams)
    jumps = by_stream(exposure.jumps * jnp.exp(-time_dependence.price_decays * time), streams)
    lagged = loadings(jnp.zeros_like(time)) if time_dependence.is_fixed_lag else None
    return Forcing(loadings(time), lagged, jumps, problem.dynamics.covariance.compensators(jumps))


def _rows(matrix: SplitComplex) -> list[SplitComplex]:
    return [SplitComplex(*parts) for parts in zip(jnp.unstack(matrix.re), jnp.unstack(matrix.im))]


def _matmul(left: SplitComplex | Matrix, right: SplitComplex) -> SplitComplex:
    """A `left` that has lanes must be symmetric."""
    if isinstance(left, SplitComplex):
        return total(column[:, None] * row for column, row in zip(_rows(left), _rows(right)))
    return total(row * column[:, None, None] for column, row in zip(jnp.unstack(left, axis=1), _rows(right)))


def _vecmat(vector: Float[Array, " factors"], matrix: SplitComplex) -> SplitComplex:
    """`vectorᵀ matrix`."""
    return total(row * entry for entry, row in zip(jnp.unstack(vector), _rows(matrix)))


def trace(matrix: Matrix, lanes: SplitComplex) -> SplitComplex:
    """`tr(matrixᵀ lanes)`."""
    return total(_rows(total(row * entries[:, None] for entries, row in zip(jnp.unstack(matrix), _rows(lanes)))))


def _quadratic_form(middle: Matrix, left: SplitComplex, right: SplitComplex) -> SplitComplex:
    return _matmul(left, _matmul(middle, right).computed_once())


@jax.custom_jvp
def _drift_less_square(drift: Matrix, psi: SplitComplex) -> SplitComplex:
    """`(A − P) P`. As `P` commutes with itself up to the transpose that follows, three real products do."""

    def product(transposed: Array, right: Array) -> Array:
        return contracted(transposed[:, :, None], right)

    once, twice = (drift.T[:, :, None] - times * psi.re for times in (1, 2))
    return SplitComplex(product(once, psi.re) + product(psi.im, psi.im), product(twice, psi.im))


@functools.partial(_drift_less_square.defjvp, symbolic_zeros=True)
def _(primals: tuple[Matrix, SplitComplex], tangents: tuple[Matrix, SplitComplex]) -> tuple[SplitComplex, SplitComplex]:
    """Again up to the transpose, the change is `(A − 2P) dP + dA P`."""
    (drift, psi), moved_drift = primals, tangents[0]
    moved = jax.tree.map(instantiated, tangents[1])
    transposed = psi * -2.0 + drift.T[:, :, None]
    change = total(column[:, None] * row for column, row in zip(_rows(transposed), _rows(moved)))
    if not isinstance(moved_drift, SymbolicZero):
        change += _matmul(moved_drift, psi)
    return _drift_less_square(drift, psi), change


def _excess_moment(
    stream: Stream, z: list[SplitComplex], jumps: Float[Array, " legs"], size_trace: SplitComplex
) -> SplitComplex:
    """`size_trace` is `tr(size P)`."""
    exponent = total(leg * jump for leg, jump in zip(z, jumps)) - size_trace
    return stream.law.excess_moment(exponent.computed_once())


def _jump_term(z: list[SplitComplex], compensators: Float[Array, " legs"], excess_moment: SplitComplex) -> SplitComplex:
    """`−G`."""
    return (total(leg * each for leg, each in zip(z, compensators)) - excess_moment).computed_once()


def half_vector_field(covariance: Covariance, z: SplitComplex, forcing: Forcing, psi: SplitComplex) -> State:
    """`W` and `φ'`."""
    legs, noise = _rows(z), covariance.noise
    shared = total(leg * (loading[:, None] / -4) for leg, loading in zip(legs, forcing.loadings))
    if noise is None:
        half = _matmul(covariance.drift, psi)
    else:
        half = _drift_less_square(covariance.drift, psi) - linear_in_zero(_quadratic_form, noise.excess, psi, psi)
        shared += _vecmat(noise.covariation, psi)
    lagged = forcing.loadings if forcing.lagged is None else forcing.lagged
    weighted_shock = (z[:, None] * (shared.computed_once() + lagged[:, :, None] / 4)).computed_once()
    for loading, row in zip(forcing.loadings, _rows(weighted_shock)):
        half += row * loading[:, None, None]
    phi = trace(covariance.inflow, psi)
    for stream, jumps, compensators in zip(covariance.streams, forcing.jumps.T, forcing.compensators.T):
        jump_term = _jump_term(legs, compensators, _excess_moment(stream, legs, jumps, trace(stream.size, psi)))
        phi += jump_term * stream.intensity
        if stream.feedback is not None:
            half += jump_term * (stream.feedback[:, :, None] / 2)
    return State(half, phi)


def phi_vector_field(covariance: Covariance, z: SplitComplex, forcing: Forcing, traces: SplitComplex) -> SplitComplex:
    """`φ'` alone, from the traces of `P` with the inflow and with each stream's size."""
    legs, (phi, *size_traces) = _rows(z), _rows(traces)
    for stream, jumps, compensators, size_trace in zip(
        covariance.streams, forcing.jumps.T, forcing.compensators.T, size_traces
    ):
        phi += _jump_term(legs, compensators, _excess_moment(stream, legs, jumps, size_trace)) * stream.intensity
    return phi


def half_vector_field_vjp(
    covariance: Covariance,
    z: SplitComplex,
    forcing: Forcing,
    psi: SplitComplex,
    cotangent: SplitComplex,
    weight: Float[Array, ""],
) -> tuple[SplitComplex, Covariance, Forcing]:
    """The derivatives of `tr(cotangent P') + weight · φ'` in each lane, for a symmetric `cotangent`.

    That to `P` is the first result plus its transpose. Those to the forcing hold `m` apart from `ℓ`, and still
    lack their leg's factor `z`.
    Each lane is holomorphic in every argument, so nothing is conjugated. JAX's own transpose would sum over the
    lanes, and would need one pass for each of the real and imaginary parts.
    """
    legs, noise = _rows(z), covariance.noise
    along = [_vecmat(loading, cotangent).computed_once() for loading in forcing.loadings]
    shock = total(leg * each for leg, each in zip(legs, along)).computed_once()
    mixed = _matmul(cotangent, psi).computed_once()
    half = _matmul(covariance.drift.T, cotangent) + covariance.inflow[:, :, None] * (weight / 2)
    to_shock, to_noise = shock * -1.0, None
    if noise is not None:
        flipped = mixed.transposed()
        half += shock * noise.covariation[:, None, None] - mixed * 2.0
        half -= linear_in_zero(lambda excess, flipped: _matmul(2 * excess, flipped), noise.excess, flipped)
        to_shock += _vecmat(2 * noise.covariation, flipped)
        h = total(leg * loading[:, None] for leg, loading in zip(legs, forcing.loadings))
        to_covariation = total(each * row for each, row in zip(_rows(h), _rows(mixed))) * 2.0
        to_noise = Noise(_matmul(psi, mixed) * -2.0, to_covariation)  # type: ignore[arg-type]
    along_lagged = along if forcing.lagged is None else [_vecmat(lagged, cotangent) for lagged in forcing.lagged]
    to_loadings, to_lagged = stack(to_shock + each * 0.5 for each in along_lagged), stack(each * 0.5 for each in along)

    to_streams, to_jumps, to_compensators = [], [], []
    for stream, jumps, compensators in zip(covariance.streams, forcing.jumps.T, forcing.compensators.T):
        excess_moment = _excess_moment(stream, legs, jumps, trace(stream.size, psi)).computed_once()
        jump_term, blank = _jump_term(legs, compensators, excess_moment), jax.tree.map(jnp.zeros_like, excess_moment)
        to_jump_term = (
            blank if stream.feedback is None else trace(stream.feedback, cotangent)
        ) + weight * stream.intensity
        to_size_trace = (to_jump_term * stream.law.moment_slope(excess_moment)).computed_once()
        half += to_size_trace * (stream.size[:, :, None] / 2)
        to_feedback = None if stream.feedback is None else cotangent * jump_term
        to_streams.append(Stream(psi * to_size_trace, jump_term * weight, to_feedback, stream.law))  # type: ignore[arg-type]
        to_jumps.append(to_size_trace * -1.0)
        to_compensators.append(to_jump_term)

    def for_each_leg(parts: list[SplitComplex]) -> SplitComplex:
        """One row serves them all."""
        return (stack(parts) if parts else z[:0])[None]

    return (
        half,
        Covariance(mixed * 2.0, psi * weight, to_noise, tuple(to_streams)),  # type: ignore[arg-type]
        Forcing(to_loadings, to_lagged, for_each_leg(to_jumps), for_each_leg(to_compensators)),  # type: ignore[arg-type]
    )
