"""Where a model meets the Fourier grid: each slice's transform, solved until its integral meets a target.

Nothing here has a derivative. `products.payoffs` takes those along the steps that were found here.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxfwd.fourier.grid import Grid, Outline, Segment, grid_of, importance, step_allowance
from jaxfwd.fourier.refinement import Layout, refine
from jaxfwd.fourier.spectrum import Errors, Spectrum, errors_of, spectrum_of
from jaxfwd.market.schedule import Delivery
from jaxfwd.models.covariance import Diffusion
from jaxfwd.models.model import Exposure, Model, exposure_of
from jaxfwd.models.survey import survey
from jaxfwd.products.batch import Capacity, Limits, Wants
from jaxfwd.riccati.problem import Contract, Dynamics, Frame, Problem, dynamics_of, frame_of
from jaxfwd.riccati.stepper import Control, Trail, solve
from jaxfwd.runtime.chunks import take
from jaxfwd.runtime.split_complex import Split, concatenate
from jaxfwd.runtime.tables import with_few_outputs
from jaxfwd.runtime.tiles import map_live, row_of

# The contour on which the transform of a martingale always exists.
CENTRAL = 0.5
# The lane that only watches for a moment to explode needs no more than to find the time at which it does.
_WATCH_IMPORTANCE = 1e8


class Slices(NamedTuple):
    """`target` is the error allowed in the integral."""

    expiry: Float[Array, " slices"]
    delivery: Delivery
    target: Float[Array, " slices"]
    live: Bool[Array, " slices"]
    damping: Float[Array, ""] | None = None


class Plan(NamedTuple):
    """The outcome of the search: `spectra` and `trails` have a row for each slot, and the rest for each slice."""

    frame: Frame
    layout: Layout
    spectra: Spectrum
    trails: Trail
    errors: Errors
    collapsed: Bool[Array, " slices"]
    wants: Wants

    def failed(self) -> Bool[Array, " slices"]:
        return ~jnp.isfinite(self.errors.total())

    def log_mean(self) -> Float[Array, " slices"]:
        return self.spectra.log_mean[jnp.arange(len(self.collapsed)) * self.layout.room]


class Solved(NamedTuple):
    """`dynamics` and `contracts` carry the derivatives."""

    plan: Plan
    dynamics: Dynamics
    contracts: Contract


def _real(value: Array | float) -> Split:
    return Split(jnp.full(1, value, dtype=float), jnp.zeros(1))


def lanes_of(grid: Grid, dynamics: Dynamics) -> Split:
    """The nodes and then, unless the forward is a martingale, `z = 1`."""
    return concatenate([grid.node_z, _real(1.0)]) if dynamics.decay.is_fixed_lag else grid.node_z


def _search(
    capacity: Capacity,
    described: tuple[Model, Diffusion | None, Frame, Dynamics],
    contracts: Contract,
    slices: Slices,
    limits: Limits,
) -> Plan:
    model, noise, frame, dynamics = described

    def surveyed(index: Array) -> tuple[tuple[Array, Array, Array], Array]:
        expiry, legs = row_of(contracts, index)
        rough = survey(model, noise, take(legs, 0), expiry)
        return rough[:3], frame.spread(rough.means)

    shapes, spreads = map_live(surveyed, slices.live)

    def solve_segment(owner: Array, segment: Segment) -> tuple[Errors, tuple[Spectrum, Trail, Array]]:
        grid = grid_of(segment)
        lanes, weights = lanes_of(grid, dynamics), importance(segment, grid)
        counted = len(lanes.re)
        weights = jnp.append(weights, jnp.full(counted - len(weights), 1 / step_allowance(segment)))
        if slices.damping is not None:
            # The equations can have a solution where the expectation does not exist. It exists exactly when
            # the solution at the real part stays finite.
            lanes, weights = concatenate([lanes, _real(slices.damping)]), jnp.append(weights, _WATCH_IMPORTANCE)
        control = Control(weights, row_of(spreads, owner), limits.steps)
        solution = solve(Problem(frame, dynamics, row_of(contracts, owner), lanes[None]), control, capacity.recorded)
        exponent = solution.exponent[:counted]
        spectrum = spectrum_of(segment, grid, exponent)
        errors = errors_of(segment, grid, exponent, solution.error[:counted], spectrum)
        errors = errors._replace(solver=jnp.where(solution.failed, jnp.inf, errors.solver))
        failure = jnp.stack([solution.collapsed, solution.failed & ~solution.collapsed]).astype(jnp.int32)
        return errors, (spectrum, solution.trail, failure)

    damping = jnp.full_like(slices.target, CENTRAL if slices.damping is None else slices.damping)
    refined = refine(solve_segment, Outline(damping, slices.target, *shapes), slices.live, limits.room, capacity.slots)
    spectra, trails, failures = refined.kept
    collapsed, tired = refined.layout.summed(failures).T > 0
    wants = Wants(refined.cramped, tired & ~collapsed)
    return Plan(frame, refined.layout, spectra, trails, refined.errors, collapsed, wants)


def exposures_of(model: Model, legs: Delivery) -> Exposure:
    """`legs` has an axis for the groups and one for the legs."""
    # Each of a model's many marks would otherwise be carried through every day of a period.
    by_table = model.marks is not None and legs.months.shape[-1] > 1
    of_leg = functools.partial(with_few_outputs, exposure_of) if by_table else exposure_of
    return jax.vmap(jax.vmap(functools.partial(of_leg, model)))(legs)


def solve_slices(model: Model, slices: Slices, limits: Limits, capacity: Capacity) -> Solved:
    noise = model.covariance.diffusive_noise()
    frame = frame_of(noise, model.covariance.factors)
    dynamics = dynamics_of(model, noise, frame)
    contracts = Contract(slices.expiry, exposures_of(model, take(slices.delivery, (slice(None), None))))
    arguments = jax.lax.stop_gradient(((model, noise, frame, dynamics), contracts, slices, limits))
    return Solved(_search(capacity, *arguments), dynamics, contracts)
