"""The derivatives behind Greeks and risk."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfwd.contracts.products.payoff import Payoff
from jaxfwd.fourier.integrand import Integrand
from jaxfwd.fourier.inversion import sum_over_segments
from jaxfwd.market.result import Result
from jaxfwd.pricing.batch import Batch, LimitsReached
from jaxfwd.pricing.derivatives import TIGHTENING, Derivatives, Jacobian, ModelDerivatives, Slopes
from jaxfwd.pricing.exposures import ModelJacobian, model_jacobian
from jaxfwd.pricing.payoffs import Terms, integrand_in, table_of, value_of
from jaxfwd.pricing.slices import Solved, SolvedSegments, segment_tasks
from jaxfwd.pricing.vanilla import prices as vanilla
from jaxfwd.pricing.vanilla.prices import Pricing
from jaxfwd.riccati.solver import Active, riccati_tangents
from jaxfwd.runtime.devices import ROWS_A_SLICE
from jaxfwd.runtime.programs import program
from jaxfwd.runtime.split_complex import SplitComplex, stack
from jaxfwd.runtime.tables import along_curve, taylor
from jaxfwd.runtime.tiles import map_active, row_of

# What in an integrand depends on the model: the panels' coefficients and the log of the mean.
_ModelDependent = tuple[Array, Array]


def _model_dependent(integrand: Integrand) -> _ModelDependent:
    return integrand.panels.legendre, integrand.log_mean


def _with_model_dependent(integrand: Integrand, dependent: _ModelDependent) -> Integrand:
    return integrand._replace(panels=integrand.panels._replace(legendre=dependent[0]), log_mean=dependent[1])


def _delta_and_gamma(integrand: Integrand, prices: tuple[Array, ...], payoff: Payoff) -> Float[Array, "width 2"]:
    slopes = taylor(lambda forward: vanilla.contribution(integrand, (forward, prices[1]), payoff), prices[0])[1:]
    return jnp.stack(slopes, axis=-1)


def _is_unexpired(batch: Batch) -> Array:
    return batch.groups.expiry[batch.blocks.owner, None] > 0


def _delta(batch: Batch, undiscounted: Array) -> Array:
    market = batch.columns
    at_expiry = taylor(lambda forward: market.payoff.at_expiry(forward, market.strike), market.forward)[1]
    return market.discount * jnp.where(_is_unexpired(batch), undiscounted, at_expiry)


@program
def _to_model(
    segments: SolvedSegments, terms: Terms, tangents: SplitComplex, in_use: Active
) -> Float[Array, "blocks width 5"]:
    """The `ModelDerivatives` of the undiscounted price."""

    def of_segment(slot: Array) -> tuple[_ModelDependent, _ModelDependent, _ModelDependent]:
        exponent, first, second, to_expiry, by_leverage = (row_of(tangents, slot)[row] for row in range(5))
        # Three curves, of which only the scale's has a second derivative that is wanted.
        curves = stack([first, to_expiry, by_leverage]), stack([second] * 3)
        dependent = functools.partial(
            along_curve, lambda at: _model_dependent(integrand_in(segments, slot, at)), exponent
        )
        return jax.vmap(dependent, out_axes=(None, 0, 0))(*curves)

    changes = map_active(of_segment, in_use, one_in=ROWS_A_SLICE)

    def of_block(block: Array, slot: Array) -> Array:
        ((forward, strike), payoff), integrand = row_of(terms[1:], block), row_of(segments.integrands, slot)
        dependent, first, second = row_of(changes, slot)

        def scale_and_expiry(forward: Array) -> tuple[Array, Array]:
            def contribution(dependent: _ModelDependent) -> Array:
                return vanilla.contribution(_with_model_dependent(integrand, dependent), (forward, strike), payoff)

            return jax.vmap(functools.partial(along_curve, contribution, dependent))(first, second)[1:]

        (slopes, curvatures), (crosses, _) = jax.jvp(scale_and_expiry, (forward,), (jnp.ones_like(forward),))
        found = ModelDerivatives(
            scale=slopes[0],
            scale_scale=curvatures[0],
            forward_scale=crosses[0],
            expiry=slopes[1],
            by_leverage=slopes[2],
        )
        return jnp.stack(found, axis=1)

    return sum_over_segments(of_block, segments.refinement.layout, terms.blocks)


@program
def _discounted(
    batch: Batch, segments: SolvedSegments, result: Result, to_forward: Array, to_model: Array | None
) -> Derivatives:
    weight = jnp.where(_is_unexpired(batch), batch.columns.discount, 0)
    gamma = jnp.where(_is_unexpired(batch), weight * to_forward[..., 1], 0)
    none = jnp.zeros_like(weight)
    slopes = Slopes(forward=_delta(batch, to_forward[..., 0]), forward_forward=gamma, forward2=none, carry=none)
    if to_model is None:
        return Derivatives(result, slopes)
    deviation = jnp.sqrt(segments.refinement.layout.envelope.variance)[batch.blocks.owner, None] + none
    to_scale_and_expiry = ModelDerivatives(*jnp.unstack(to_model * weight[..., None], axis=-1))
    return Derivatives(result, slopes._replace(to_model=to_scale_and_expiry), deviation)


def _to_forward(pricing: Pricing, batch: Batch, solved: Solved) -> Float[Array, "blocks width 2"]:
    return value_of(_delta_and_gamma, vanilla.terms_of(batch), solved, pricing.lanes)


def to_forward(pricing: Pricing, batch: Batch, slots: int) -> tuple[Derivatives, LimitsReached]:
    """The forward enters only the inversion, so no derivative of the Riccati system is taken."""
    solved, result, limits_reached = vanilla.solve_for(pricing, batch, slots)
    return _discounted(batch, solved.segments, result, _to_forward(pricing, batch, solved), None), limits_reached


def to_forward_and_model(pricing: Pricing, batch: Batch, slots: int) -> tuple[Derivatives, LimitsReached]:
    solved, result, limits_reached = vanilla.solve_for(pricing, batch, slots, TIGHTENING)
    tasks, _, in_use = segment_tasks(solved.slices, solved.last, lanes=pricing.lanes)
    to_model = _to_model(
        solved.segments, vanilla.terms_of(batch), riccati_tangents(solved.system, tasks, in_use), in_use
    )
    return _discounted(batch, solved.segments, result, _to_forward(pricing, batch, solved), to_model), limits_reached


@program
def _discounted_jacobian(batch: Batch, result: Result, table: Array, to_forward: Array | None) -> Jacobian:
    to_model = jnp.where(_is_unexpired(batch)[..., None], batch.columns.discount[..., None] * table, 0)
    return Jacobian(result, to_model, None if to_forward is None else _delta(batch, to_forward[..., 0])[..., None])


def with_jacobian(
    pricing: Pricing, batch: Batch, slots: int, deltas: bool = False
) -> tuple[Jacobian, LimitsReached, ModelJacobian]:
    solved, result, limits_reached = vanilla.solve_for(pricing, batch, slots)
    table = table_of(vanilla.contribution, vanilla.terms_of(batch), solved, pricing.lanes, True, (False, False))
    found = _discounted_jacobian(batch, result, table, _to_forward(pricing, batch, solved) if deltas else None)
    return found, limits_reached, model_jacobian(pricing.model, batch.groups)
