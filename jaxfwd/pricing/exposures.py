"""The reduction of a model and some contracts to what the solver takes. Marks, seasons and the clock end here."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxfwd.fourier.nodes import NODES
from jaxfwd.models.clock import elapsed
from jaxfwd.models.covariance import Diffusion
from jaxfwd.models.model import Model, exposure_of
from jaxfwd.pricing.batch import Dates
from jaxfwd.riccati.problem import Contract, Dynamics, Whitening, dynamics_of, whitening_of
from jaxfwd.riccati.solver import LEGS, System
from jaxfwd.runtime.chunks import take
from jaxfwd.runtime.programs import program
from jaxfwd.runtime.split_complex import SplitComplex
from jaxfwd.runtime.tables import flattened, with_few_outputs


class SolverInputs(NamedTuple):
    noise: Diffusion | None
    whitening: Whitening
    dynamics: Dynamics
    contracts: Contract

    def system(self, max_steps: Int[Array, ""]) -> System:
        blank = jnp.zeros_like(self.whitening.root)
        return System(self.whitening, self.dynamics, SplitComplex(blank, blank), max_steps)


class ModelJacobian(NamedTuple):
    """The derivatives of the solver's coefficients to a model's leaves, both laid end to end."""

    dynamics: Float[Array, "dynamics leaves"]
    contracts: Float[Array, "groups contract leaves"]


def lane_count(model: Model) -> int:
    """A forward that is no martingale needs a lane for its mean."""
    return NODES + (model.drift == "fixed_lag")


def solver_inputs(model: Model, dates: Dates) -> SolverInputs:
    noise = model.covariance.diffusive_noise()
    whitening = whitening_of(noise, model.covariance.factors)
    legs = dates.delivery if dates.delivery.lag.ndim > 1 else take(dates.delivery, (slice(None), None))
    # Each of a model's many marks would otherwise be carried through every day of a period.
    by_table = (model.marks is not None or model.clock is not None) and legs.months.shape[-1] > 1
    of_leg = functools.partial(with_few_outputs, exposure_of) if by_table else exposure_of

    def padded(part: Array) -> Array:
        return jnp.pad(part, [(0, 0), (0, LEGS - part.shape[1])] + [(0, 0)] * (part.ndim - 2))

    exposures = jax.tree.map(padded, jax.vmap(jax.vmap(functools.partial(of_leg, model)))(legs))
    expiry = elapsed(model.clock, legs.today[:, 0], jnp.maximum(dates.expiry, 0))
    return SolverInputs(noise, whitening, dynamics_of(model, noise, whitening), Contract(expiry, exposures))


@program
def model_jacobian(model: Model, dates: Dates) -> ModelJacobian:
    leaves, to_model = flattened(model, 0)

    def coefficients(leaves: Array) -> ModelJacobian:
        found = solver_inputs(to_model(leaves), dates)
        return ModelJacobian(flattened(found.dynamics, 0)[0], flattened(found.contracts, 1)[0])

    return jax.jacfwd(coefficients)(leaves)
