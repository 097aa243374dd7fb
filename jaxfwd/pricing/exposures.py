"""The reduction of a model and some contracts to what the solver takes. Marks, seasons and the clock end here."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from jaxfwd.fourier.nodes import NODES
from jaxfwd.market.schedule import Delivery
from jaxfwd.models.bare import BareModel
from jaxfwd.models.clock import elapsed
from jaxfwd.models.covariance import Diffusion
from jaxfwd.models.exposure import Exposure, exposure_of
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


def lane_count(model: BareModel) -> int:
    """A forward that is no martingale needs a lane for its mean."""
    return NODES + (model.drift == "fixed_lag")


def inputs_of(model: BareModel, contracts: PyTree) -> SolverInputs:
    noise = model.covariance.diffusive_noise()
    whitening = whitening_of(noise, model.covariance.factors)
    return SolverInputs(noise, whitening, dynamics_of(model, noise, whitening), contracts)


def _contract_of(of_leg: Callable[[BareModel, Delivery], Exposure], model: BareModel, dates: Dates) -> Contract:
    """Of one group."""
    legs = dates.delivery if dates.delivery.lag.ndim else take(dates.delivery, None)

    def padded(part: Array) -> Array:
        return jnp.pad(part, [(0, LEGS - len(part))] + [(0, 0)] * (part.ndim - 1))

    exposures = jax.tree.map(padded, jax.vmap(functools.partial(of_leg, model))(legs))
    return Contract(elapsed(model.clock, legs.today[0], jnp.maximum(dates.expiry, 0)), exposures)


def solver_inputs(model: BareModel, dates: Dates) -> SolverInputs:
    # Each of a model's many marks would otherwise be carried through every day of a period.
    by_table = (model.clock or any(each.marks for each in model.members)) and dates.delivery.months.shape[-1] > 1
    of_leg = functools.partial(with_few_outputs, exposure_of) if by_table else exposure_of
    return inputs_of(model, jax.vmap(functools.partial(_contract_of, of_leg, model))(dates))


@program
def model_jacobian(model: BareModel, dates: Dates) -> ModelJacobian:
    """A contract has few coefficients, and marks and a clock are many, so its derivatives are taken backwards."""
    leaves, to_model = flattened(model, 0)

    def dynamics(leaves: Array) -> Array:
        return flattened(inputs_of(to_model(leaves), None).dynamics, 0)[0]

    def contract(leaves: Array, dates: Dates) -> Array:
        return flattened(_contract_of(exposure_of, to_model(leaves), dates), 0)[0]

    return ModelJacobian(jax.jacfwd(dynamics)(leaves), jax.vmap(jax.jacrev(contract), (None, 0))(leaves, dates))
