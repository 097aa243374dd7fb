"""The Riccati system of a batch of slices, each for many values of `z` at once.

`E Π_a (F_a(T) / F_a(0))^{z_a} = exp(−φ(T) − tr(ψ(T) Y(0)))`. The state holds the upper triangle of `ψ` and then
`φ` on its first axis, then slices, then one lane for each `z`, so that every operation runs along contiguous lanes.
"""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxfwd.models.covariance import LegJumps, LegLoadings, Noise
from jaxfwd.models.model import Exposure, Model, loadings_at, price_jumps_at
from jaxfwd.models.split_complex import Split, concatenate, total, transformed
from jaxfwd.models.symmetric import pack, trace_weights, triangle, unit_matrices
from jaxfwd.pricing.stepper import Control, Mode, Progress, integrate


class Problem(NamedTuple):
    """A batch of slices. A leg is one contract, and `reach` is the size that `diag Y` gets to."""

    expiry: Float[Array, " slices"]
    exposure: Exposure  # slices, legs, ...
    z: Split  # legs, slices, lanes
    reach: Float[Array, "slices factors"]
    psi_start: Split | None = None  # entries, slices, lanes


class _Coefficients(NamedTuple):
    loadings: LegLoadings
    jumps: LegJumps
    forcing: Float[Array, "monomials rows slices 1"]


def _monomials(model: Model, noise: Noise, z: Split) -> list[Split]:
    """The forcing of `ψ'` is `Σ monomial(z) · matrix(s)`; `_coefficients` lists the matrices in this order."""
    legs, rest = [z[leg] for leg in range(len(z.re))], 1 - noise.shared
    if model.drift == "fixed_lag":
        return [legs[0] * legs[0] * (-rest / 2), legs[0] * 0.5]
    own = [(leg - leg * leg * rest) * 0.5 for leg in legs]
    return own + [one * other * -rest for one, other in itertools.combinations(legs, 2)]


def _coefficients(model: Model, problem: Problem, time: Array) -> _Coefficients:
    def of_slice(exposure: Exposure, expiry: Array) -> tuple[Array, Array, Array]:
        loadings = loadings_at(model, exposure, time * expiry)
        if model.drift == "fixed_lag":
            pairs = [(loadings[0], loadings[0]), (loadings[0], loadings_at(model, exposure, 0 * expiry)[0])]
        else:
            pairs = [(own, own) for own in loadings] + list(itertools.combinations(loadings, 2))
        forcing = jnp.stack([jnp.append(pack(jnp.outer(one, other)), 0) for one, other in pairs])
        return loadings, price_jumps_at(model, exposure, time * expiry), forcing

    parts = jax.vmap(of_slice, out_axes=-1)(problem.exposure, problem.expiry)
    return _Coefficients(*(part[..., None] for part in parts))


def _linear_maps(model: Model, noise: Noise) -> tuple[Float[Array, "rows rows"], Float[Array, "readouts rows"]]:
    """The linear part of the state's slope, and the covariance's readouts, as matrices on the state."""
    covariance = model.covariance

    def images(psi: Array) -> tuple[Array, Array]:
        slope = jnp.append(pack(2 * covariance.linear_drift @ psi), jnp.sum(covariance.steady_inflow() * psi))
        return slope, noise.readouts(psi)

    # Nothing depends on φ, so its unit is the zero matrix.
    units = jnp.asarray(np.pad(unit_matrices(covariance.factors), ((0, 1), (0, 0), (0, 0))))
    drift, readouts = jax.vmap(images, out_axes=1)(units)
    return drift, readouts


def _error_weights(reach: Float[Array, "slices factors"]) -> Float[Array, "rows slices 1"]:
    """A bound on how far an error in each row of the state moves the exponent."""
    rows, columns = triangle(reach.shape[1])
    weights = jnp.sqrt(reach[:, rows] * reach[:, columns]) * np.where(rows == columns, 1, 2)
    return jnp.pad(weights, ((0, 0), (0, 1)), constant_values=1).T[..., None]


def _sum_of_rows(values: Array) -> Array:
    # XLA's CPU reduction over a leading axis is ten times slower than this product.
    return jnp.tensordot(jnp.ones(len(values)), values, 1)


def _stacked(rows: Split) -> Float[Array, "rows 2 slices lanes"]:
    return jnp.stack([rows.re, rows.im], axis=1)


def _unstacked(rows: Float[Array, "rows 2 slices lanes"]) -> Split:
    return Split(*jnp.unstack(rows, axis=1))


class _System(NamedTuple):
    start: PyTree
    field: Callable[[PyTree, _Coefficients], PyTree]
    lane_error: Callable[[PyTree], Array]
    in_lanes: Callable[[PyTree], Split]


def _general_system(model: Model, problem: Problem) -> _System:
    noise = model.covariance.riccati_noise()
    drift, readouts = _linear_maps(model, noise)
    maps, rows = jnp.concatenate([drift, readouts]), len(drift)
    monomials = _monomials(model, noise, problem.z)
    weights = _error_weights(problem.reach)
    start = jnp.zeros((rows, 2, *problem.z.re.shape[1:]))
    if problem.psi_start is not None:
        start = start.at[:-1].set(_stacked(problem.psi_start))

    def field(state: Array, at: _Coefficients) -> Array:
        linear, read = _unstacked(jnp.tensordot(maps, state, 1)).pieces([rows, len(readouts)])
        psi, phi = noise.terms(read, problem.z, at.loadings, at.jumps)
        forced = total([linear, *(monomial * matrix for monomial, matrix in zip(monomials, at.forcing))])
        noises: list[Split | None] = [*psi] if psi else [None]
        noises.append(None if phi is None else phi[None])
        blocks = forced.pieces([*([len(block.re) for block in psi] or [rows - 1]), 1])
        # Each block of rows is finished before they are joined: XLA does not vectorise past a concatenation.
        slopes = [block if extra is None else block + extra for block, extra in zip(blocks, noises)]
        return jnp.concatenate([_stacked(slope * problem.expiry[:, None]) for slope in slopes])

    return _System(start, field, lambda error: _sum_of_rows(weights * _unstacked(error).magnitude()), _unstacked)


def _linear_system(model: Model, problem: Problem) -> _System:
    """Without feedback `ψ = Σ monomial(z) · real matrix`, so only the jumps' share of `φ` needs lanes."""
    noise = model.covariance.riccati_noise()
    drift, readouts = _linear_maps(model, noise)
    monomials = _monomials(model, noise, problem.z)
    weights = _error_weights(problem.reach)
    expiry = problem.expiry[:, None]
    blank = jnp.zeros_like(problem.z.re[0])
    zeros = Split(blank, blank)

    def spread(matrices: list[Array]) -> Split:
        return total([monomial * matrix for monomial, matrix in zip(monomials, matrices)])

    def field(state: tuple[list[Array], Split], at: _Coefficients) -> tuple[list[Array], Split]:
        read = spread([jnp.tensordot(readouts, matrix, 1) for matrix in state[0]])
        _, phi = noise.terms(read, problem.z, at.loadings, at.jumps)
        slopes = [(jnp.tensordot(drift, matrix, 1) + force) * expiry for matrix, force in zip(state[0], at.forcing)]
        return slopes, zeros if phi is None else phi * expiry

    def lane_error(error: tuple[list[Array], Split]) -> Array:
        return (
            spread([_sum_of_rows(weights * jnp.abs(matrix)) for matrix in error[0]]).magnitude() + error[1].magnitude()
        )

    def in_lanes(state: tuple[list[Array], Split]) -> Split:
        lanes = spread(state[0])
        return concatenate([lanes[:-1], lanes[-1:] + state[1]])

    return _System(([jnp.zeros_like(weights)] * len(monomials), zeros), field, lane_error, in_lanes)


def solve(model: Model, problem: Problem, control: Control, max_steps: int, mode: Mode) -> tuple[Split, Progress]:
    """The logarithm of the transform in each lane of each slice, and how the solve went."""
    is_linear = model.covariance.is_linear and problem.psi_start is None
    system = (_linear_system if is_linear else _general_system)(model, problem)
    coefficients = functools.partial(_coefficients, model, problem)
    state, progress = integrate(system.field, coefficients, system.start, system.lane_error, control, max_steps, mode)
    return transformed(-jnp.append(trace_weights(model.covariance.initial), 1), system.in_lanes(state)), progress
