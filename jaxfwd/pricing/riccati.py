"""The Riccati system of one slice, for many values of `z` at once.

`E Π_a (F_a(T) / F_a(0))^{z_a} = exp(−φ(T) − tr(ψ(T) Y(0)))`. The state holds the upper triangle of `ψ` and then
`φ` in its rows and one `z` in each column, so that every operation runs along contiguous lanes.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxfwd.models.model import Exposure, Model, loadings_at, price_jumps_at
from jaxfwd.models.split_complex import Split, concatenate, total, transformed
from jaxfwd.models.symmetric import pack, trace_weights, triangle, unit_matrices
from jaxfwd.pricing.stepper import Control, Integral, Mode, integrate


class Problem(NamedTuple):
    """`exposure` and `z` have one row for each contract. `reach` is the size that `diag Y` gets to."""

    expiry: Float[Array, ""]
    exposure: Exposure
    z: Split
    reach: Float[Array, " factors"]
    psi_start: Split | None = None


class Solution(NamedTuple):
    """The logarithm of the transform and its estimated error in each lane."""

    exponent: Split
    error: Float[Array, " lanes"]
    finished: Bool[Array, ""]
    collapsed: Bool[Array, ""]
    steps: Int[Array, ""]


class _Coefficients(NamedTuple):
    loadings: Float[Array, "legs factors"]
    jumps: Float[Array, "legs streams"]
    forcing: Float[Array, "monomials rows"]


def _monomials(model: Model, z: Split) -> list[Split]:
    """The forcing of `ψ'` is `Σ monomial(z) · matrix(s)`; `_coefficients` lists the matrices in this order."""
    legs = [z[leg] for leg in range(len(z.re))]
    if model.drift == "fixed_lag":
        return [legs[0] * legs[0] * -0.5, legs[0] * 0.5]
    own = [(leg - leg * leg) * 0.5 for leg in legs]
    return own + [one * other * -1.0 for one, other in itertools.combinations(legs, 2)]


def _coefficients(model: Model, problem: Problem, time: Array) -> _Coefficients:
    loadings = loadings_at(model, problem.exposure, time * problem.expiry)
    if model.drift == "fixed_lag":
        pairs = [(loadings[0], loadings[0]), (loadings[0], loadings_at(model, problem.exposure, 0 * time)[0])]
    else:
        pairs = [(own, own) for own in loadings] + list(itertools.combinations(loadings, 2))
    forcing = jnp.stack([jnp.append(pack(jnp.outer(one, other)), 0) for one, other in pairs])
    return _Coefficients(loadings, price_jumps_at(model, problem.exposure, time * problem.expiry), forcing)


def _linear_maps(model: Model) -> tuple[Float[Array, "rows rows"], Float[Array, "readouts rows"]]:
    """The linear part of the state's slope, and the covariance's readouts, as matrices on the state."""
    covariance = model.covariance

    def images(psi: Array) -> tuple[Array, Array]:
        slope = jnp.append(pack(2 * covariance.linear_drift @ psi), jnp.sum(covariance.steady_inflow() * psi))
        return slope, covariance.readouts(psi)

    # Nothing depends on φ, so its unit is the zero matrix.
    units = jnp.asarray(np.pad(unit_matrices(covariance.factors), ((0, 1), (0, 0), (0, 0))))
    return jax.vmap(images, out_axes=1)(units)


def _error_weights(reach: Float[Array, " factors"]) -> Float[Array, " rows"]:
    """A bound on how far an error in each row of the state moves the exponent."""
    rows, columns = triangle(len(reach))
    return jnp.append(jnp.sqrt(reach[rows] * reach[columns]) * np.where(rows == columns, 1, 2), 1)


def _solve_general(model: Model, problem: Problem, control: Control, max_steps: int, mode: Mode) -> Integral:
    drift, readouts = _linear_maps(model)
    maps, rows = jnp.concatenate([drift, readouts]), len(drift)
    monomials = _monomials(model, problem.z)
    blank = jnp.zeros((rows, problem.z.re.shape[1]))
    zeros = Split(blank, blank)

    def field(state: Split, at: _Coefficients) -> Split:
        mapped = transformed(maps, state)
        psi, phi = model.covariance.noise_terms(mapped[rows:], problem.z, at.loadings, at.jumps)
        noise = concatenate([zeros[1:] if psi is None else psi, zeros[:1] if phi is None else phi[None]])
        forcing = total([monomial * matrix[:, None] for monomial, matrix in zip(monomials, at.forcing)])
        return (mapped[:rows] + forcing + noise) * problem.expiry

    start = zeros if problem.psi_start is None else concatenate([problem.psi_start, zeros[:1]])
    weights = _error_weights(problem.reach)
    return integrate(
        field,
        lambda time: _coefficients(model, problem, time),
        start,
        lambda error: weights @ error.magnitude(),
        control,
        max_steps,
        mode,
    )


def _solve_linear(model: Model, problem: Problem, control: Control, max_steps: int, mode: Mode) -> Integral:
    """Without feedback `ψ = Σ monomial(z) · real matrix`, so only the jumps' share of `φ` needs lanes."""
    drift, readouts = _linear_maps(model)
    monomials = _monomials(model, problem.z)
    blank = jnp.zeros_like(problem.z.re[0])
    zeros = Split(blank, blank)

    def in_lanes(matrices: Float[Array, "monomials rows"]) -> Split:
        return total([monomial * matrix[:, None] for monomial, matrix in zip(monomials, matrices)])

    def field(state: tuple[Array, Split], at: _Coefficients) -> tuple[Array, Split]:
        _, phi = model.covariance.noise_terms(in_lanes(state[0] @ readouts.T), problem.z, at.loadings, at.jumps)
        return (state[0] @ drift.T + at.forcing) * problem.expiry, zeros if phi is None else phi * problem.expiry

    weights = _error_weights(problem.reach)
    sizes = jnp.stack([monomial.magnitude() for monomial in monomials])

    def lane_error(error: PyTree) -> Array:
        return (jnp.abs(error[0]) @ weights) @ sizes + error[1].magnitude()

    start = (jnp.zeros((len(monomials), len(drift))), zeros)
    integral = integrate(
        field, lambda time: _coefficients(model, problem, time), start, lane_error, control, max_steps, mode
    )
    matrices, phi = integral.state
    lanes = in_lanes(matrices)
    return integral._replace(state=concatenate([lanes[:-1], lanes[-1:] + phi]))


def solve(model: Model, problem: Problem, control: Control, max_steps: int, mode: Mode) -> Solution:
    is_linear = model.covariance.is_linear and problem.psi_start is None
    integral = (_solve_linear if is_linear else _solve_general)(model, problem, control, max_steps, mode)
    exponent = transformed(-jnp.append(trace_weights(model.covariance.initial), 1), integral.state)
    return Solution(exponent, *integral[1:])
