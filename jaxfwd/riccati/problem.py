"""What the solver is given: a model's coefficients in the solver's own coordinates, a contract, and lanes.

`E Π_a (F_a(T) / F_a(0))^{z_a} = exp(−φ(T) − tr(ψ(T) Y(0)))`. A lane is one value of `z`. The solver works on
`P = Sᵀ ψ S` with `S Sᵀ = Q`, for which the Wishart term `ψ Q ψ` is the single product `P P`.
"""

from typing import NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfwd.models.bare import BareModel
from jaxfwd.models.covariance import Diffusion
from jaxfwd.models.exposure import Exposure, basis_of, price_decays_of
from jaxfwd.models.loadings import Basis
from jaxfwd.models.stream import Law, Matrix
from jaxfwd.models.symmetric import symmetrised
from jaxfwd.runtime.split_complex import SplitComplex
from jaxfwd.runtime.sums import contracted, small_product


class Whitening(NamedTuple):
    """`S` and `S⁻¹`. No result depends on their choice, so they carry no derivative."""

    root: Matrix
    inverse: Matrix

    def of_covariance(self, matrix: Matrix) -> Matrix:
        return symmetrised(self.inverse @ matrix @ self.inverse.T)

    def of_psi(self, matrix: Matrix) -> Matrix:
        return symmetrised(self.root.T @ matrix @ self.root)

    def state_scale(self, covariances: Float[Array, "times factors factors"]) -> Float[Array, " factors"]:
        """The largest deviation that each coordinate reaches."""
        variances = jnp.sum(small_product(self.inverse, covariances) * self.inverse, axis=-1)
        return jnp.sqrt(jnp.max(jnp.abs(variances), axis=0))


class Noise(NamedTuple):
    """`excess` is `Q − I` once whitened: zero, but it carries the derivatives to `Q`, even where that is singular."""

    excess: Matrix
    covariation: Float[Array, " factors"]


class Stream(NamedTuple):
    size: Matrix
    intensity: Float[Array, ""]
    feedback: Matrix | None
    law: Law


class Covariance(NamedTuple):
    """The coefficients that stay the same as time runs."""

    drift: Matrix
    inflow: Matrix
    noise: Noise | None
    streams: tuple[Stream, ...]

    def compensators(self, jumps: Float[Array, "*legs streams"]) -> Float[Array, "*legs streams"]:
        each = [stream.law.compensator(jumps[..., k]) for k, stream in enumerate(self.streams)]
        return jnp.stack(each, axis=-1) if each else jumps


@final
class TimeDependence(eqx.Module):
    """How a contract's exposure changes with the time to expiry."""

    basis: Basis
    price_decays: Float[Array, " jumps"]
    is_fixed_lag: bool = eqx.field(static=True)


class Dynamics(NamedTuple):
    covariance: Covariance
    time_dependence: TimeDependence
    initial: Matrix


class Contract(NamedTuple):
    """`exposure` has an axis for the legs: the forwards whose joint transform is wanted."""

    expiry: Float[Array, ""]
    exposure: Exposure


class Problem(NamedTuple):
    """Lanes that share their steps. The first has `P(0) = start`, and the others its real part."""

    whitening: Whitening
    dynamics: Dynamics
    contract: Contract
    z: SplitComplex  # legs, lanes
    start: SplitComplex  # factors, factors


def move_by_leverage(dynamics: Dynamics, loadings: Float[Array, " factors"]) -> Matrix:
    """The expected move of the covariance, for each unit of return of a contract with these whitened `loadings`."""
    if (noise := dynamics.covariance.noise) is None:
        return jnp.zeros_like(dynamics.initial)
    covariances = contracted(dynamics.initial, loadings)
    factors = covariances / jnp.maximum(contracted(covariances, loadings), 1e-30)
    return 2 * symmetrised(factors[:, None] * noise.covariation)


def whitening_of(noise: Diffusion | None, factors: int) -> Whitening:
    if noise is None:
        return Whitening(jnp.eye(factors), jnp.eye(factors))
    values, vectors = jnp.linalg.eigh(jax.lax.stop_gradient(noise.matrix))
    # This floor moves Q by no more than its own rounding. Scaling along eigenvectors cancels no digits.
    scales = jnp.sqrt(jnp.maximum(values, jnp.finfo(values.dtype).eps * values[-1] + 1e-24))
    return Whitening(vectors * scales, (vectors / scales).T)


def dynamics_of(model: BareModel, noise: Diffusion | None, whitening: Whitening) -> Dynamics:
    process, whitened = model.covariance, None
    if noise is not None:
        excess = whitening.of_covariance(noise.matrix - jax.lax.stop_gradient(noise.matrix))
        whitened = Noise(excess, whitening.inverse @ noise.covariation)
    streams = tuple(
        Stream(
            whitening.of_covariance(stream.size),
            jnp.asarray(stream.intensity),
            None if stream.feedback is None else whitening.of_psi(stream.feedback),
            Law(stream.law),
        )
        for stream in process.streams
    )
    drift = whitening.root.T @ process.linear_drift @ whitening.inverse.T
    return Dynamics(
        Covariance(drift, whitening.of_covariance(process.steady_inflow()), whitened, streams),
        TimeDependence(
            jax.tree.map(jnp.asarray, basis_of(model)),
            price_decays_of(model),
            model.drift == "fixed_lag",
        ),
        whitening.of_covariance(process.initial),
    )
