"""A payoff's value from solved slices, and its derivatives.

A payoff is a `Contribution`: what one segment's integrand adds to the value of each option in a block.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from jaxfwd.fourier.filon import PanelWeights
from jaxfwd.fourier.grid import grid_of
from jaxfwd.fourier.integrand import Integrand, integrand_of, to_nodes
from jaxfwd.fourier.inversion import Blocks, sum_over_segments
from jaxfwd.fourier.nodes import NODES
from jaxfwd.pricing.slices import Lanes, Solved, SolvedSegments, segment_tasks
from jaxfwd.riccati.adjoint import Jacobian
from jaxfwd.riccati.solver import ONE_STRETCH, Solver
from jaxfwd.runtime.programs import attach_derivatives, program, stop_gradient
from jaxfwd.runtime.split_complex import SplitComplex
from jaxfwd.runtime.sums import looped_product
from jaxfwd.runtime.tables import Inputs, Perturbed, flattened, with_derivative_of, with_table
from jaxfwd.runtime.tiles import row_of

Values = Float[Array, "blocks width *rest"]
Contribution = Callable[[Integrand, tuple[Float[Array, " width"], ...], PyTree], Float[Array, "width *rest"]]


class Terms(NamedTuple):
    """`contribution(integrand, prices, fixed)` gets a block's row of each. Only `prices` have derivatives."""

    blocks: Blocks
    prices: tuple[Float[Array, "blocks width"], ...]
    fixed: PyTree = None


def integrand_in(segments: SolvedSegments, slot: Array, exponents: SplitComplex) -> Integrand:
    segment = segments.refinement.layout.segment_in(slot)[1]
    return integrand_of(segment, grid_of(segment), exponents)


@program
def payoff_values(segments: SolvedSegments, terms: Terms, *, contribution: Contribution) -> Values:
    def of_segment(block: Array, slot: Array) -> Array:
        return contribution(row_of(segments.integrands, slot), *row_of(terms[1:], block))

    return sum_over_segments(of_segment, segments.refinement.layout, terms.blocks)


def _to_coefficients(
    contribution: Callable[[Integrand], Array],
    segments: SolvedSegments,
    slot: Array,
    solved: SplitComplex,
    slopes: Float[Array, "inputs 2 lanes"],
) -> Float[Array, "inputs width *rest"]:
    segment, integrand = segments.refinement.layout.segment_in(slot)[1], row_of(segments.integrands, slot)
    # Past its control variate, a contribution is linear in the integral.
    weights = contribution(integrand._replace(panels=PanelWeights(*integrand.panels[:3]), is_first=jnp.array(False)))
    to_solved = to_nodes(segment, grid_of(segment), solved, weights.reshape(*weights.shape[:3], -1))
    found = looped_product(slopes[:, :, :NODES].reshape(len(slopes), -1).T, to_solved.reshape(2 * NODES, -1))
    if len(solved.re) > NODES:
        unit = SplitComplex(jnp.zeros_like(solved.re).at[NODES].set(1), jnp.zeros_like(solved.im))
        to_mean = jax.jvp(lambda solved: contribution(integrand_in(segments, slot, solved)), (solved,), (unit,))[1]
        found += slopes[:, 0, NODES, None] * to_mean.ravel()
    return found.reshape(len(slopes), *weights.shape[3:])


@program
def _payoff_jacobian(
    segments: SolvedSegments,
    terms: Terms,
    exponents: SplitComplex,
    jacobian: Jacobian | None,
    *,
    contribution: Contribution,
    lanes: Lanes,
    perturbed: Perturbed,
) -> Array:
    """To any coefficients that the `jacobian` has, and then to the prices that are `perturbed`."""

    def entries(block: Array, slot: Array) -> list[Array]:
        (prices, fixed), solved = row_of(terms[1:], block), row_of(exponents, slot)[: lanes.integrated]
        parts = []
        if jacobian is not None:
            slopes = row_of(jacobian.coefficients, slot)
            parts.append(
                _to_coefficients(lambda each: contribution(each, prices, fixed), segments, slot, solved, slopes)
            )
        for place in itertools.compress(range(len(prices)), perturbed):
            # With the derivatives of the exponents, if any are taken.
            integrand = with_derivative_of(row_of(segments.integrands, slot), integrand_in(segments, slot, solved))

            def of_price(price: Array, place: int = place, integrand: Integrand = integrand) -> Array:
                return contribution(integrand, (*prices[:place], price, *prices[place + 1 :]), fixed)

            parts.append(jax.jvp(of_price, (prices[place],), (jnp.ones_like(prices[place]),))[1][None])
        return [jnp.where(row_of(failed, row_of(terms.blocks.owner, block)), jnp.nan, part) for part in parts]

    failed = segments.failed()
    return jnp.moveaxis(
        jnp.concatenate(sum_over_segments(entries, segments.refinement.layout, terms.blocks), axis=1), 1, -1
    )


def table_of(
    contribution: Contribution,
    terms: Terms,
    solved: Solved,
    lanes: Lanes,
    to_model: bool,
    perturbed: Perturbed,
    solver: Solver = ONE_STRETCH,
) -> Array:
    """The derivatives of the values: if `to_model` to the solver's coefficients, and then to the `perturbed` prices."""
    tasks, _, in_use = segment_tasks(solved.slices, solved.last, lanes=lanes)
    if to_model:
        exponents, jacobian = solver.jacobian(solved.system, tasks, in_use)
    else:
        exponents, jacobian = solver.values(solved.system, tasks, in_use).exponent, None
    return _payoff_jacobian(
        solved.segments, terms, exponents, jacobian, contribution=contribution, lanes=lanes, perturbed=perturbed
    )


def with_derivatives(
    values: Values,
    contribution: Contribution,
    terms: Terms,
    solved: Solved,
    lanes: Lanes,
    solver: Solver = ONE_STRETCH,
    owner: Int[Array, " blocks"] | None = None,
) -> Values:
    """In every mode and to every order. They come from one adjoint sweep of each segment.

    A block that borrows the solve of an equal slice has its derivatives to its true `owner`.
    """
    shared, to_dynamics = flattened(solved.system.dynamics, 0)
    grouped, to_contracts = flattened(solved.slices.contracts, 1)
    sizes = shared.shape[-1], grouped.shape[-1]

    def table(perturbed: Perturbed, fixed: tuple[Solved, Terms], inputs: Inputs) -> Array:
        (segments, last, system, slices), terms = fixed
        system = system._replace(dynamics=to_dynamics(inputs.shared))
        moved = Solved(segments, last, system, slices._replace(contracts=to_contracts(inputs.grouped)))
        terms = terms._replace(prices=tuple(price[..., 0] for price in inputs.own))
        entries = table_of(contribution, terms, moved, lanes, any(perturbed[:2]), perturbed[2:], solver)
        if perturbed[0] == perturbed[1]:
            return entries
        parts = jnp.split(entries, [sizes[0], sum(sizes)], axis=-1)
        return jnp.concatenate([parts[0 if perturbed[0] else 1], parts[2]], axis=-1)

    inputs = Inputs(shared, grouped, tuple(price[..., None] for price in terms.prices))
    return with_table(values, table, terms.blocks.owner if owner is None else owner, (solved, terms), inputs)


def value_of(contribution: Contribution, terms: Terms, solved: Solved, lanes: Lanes) -> Values:
    values = payoff_values(solved.segments, stop_gradient(terms), contribution=contribution)
    return attach_derivatives(values, lambda values: with_derivatives(values, contribution, terms, solved, lanes))
