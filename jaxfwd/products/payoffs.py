"""A payoff's value from solved slices, and its derivatives.

A payoff is a `Share`: what one segment's spectrum adds to the value of each option in a block.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxfwd.fourier.filon import PanelWeights
from jaxfwd.fourier.grid import grid_of
from jaxfwd.fourier.inversion import Blocks, sum_over_segments
from jaxfwd.fourier.nodes import NODES
from jaxfwd.fourier.spectrum import Spectrum, spectrum_of, to_nodes
from jaxfwd.products.slices import Lanes, Plan, Solved, segment_tasks
from jaxfwd.riccati.adjoint import Jacobian
from jaxfwd.riccati.solver import riccati_jacobian, riccati_values
from jaxfwd.runtime.programs import program, with_slopes, without_slopes
from jaxfwd.runtime.split_complex import Split
from jaxfwd.runtime.sums import looped_product
from jaxfwd.runtime.tables import Inputs, Moving, flattened, with_slope_of, with_table
from jaxfwd.runtime.tiles import row_of

Values = Float[Array, "blocks width *rest"]
Share = Callable[[Spectrum, tuple[Float[Array, " width"], ...], PyTree], Float[Array, "width *rest"]]


class Terms(NamedTuple):
    """`share(spectrum, prices, fixed)` gets a block's row of each. Only `prices` have derivatives."""

    blocks: Blocks
    prices: tuple[Float[Array, "blocks width"], ...]
    fixed: PyTree = None


def spectrum_in(plan: Plan, slot: Array, exponents: Split) -> Spectrum:
    segment = plan.search.layout.segment_in(slot)[1]
    return spectrum_of(segment, grid_of(segment), exponents)


@program
def payoff_values(plan: Plan, terms: Terms, *, share: Share) -> Values:
    def of_segment(block: Array, slot: Array) -> Array:
        return share(row_of(plan.spectra, slot), *row_of(terms[1:], block))

    return sum_over_segments(of_segment, plan.search.layout, terms.blocks)


def _to_coefficients(
    share: Callable[[Spectrum], Array], plan: Plan, slot: Array, solved: Split, slopes: Float[Array, "inputs 2 lanes"]
) -> Float[Array, "inputs width *rest"]:
    segment, spectrum = plan.search.layout.segment_in(slot)[1], row_of(plan.spectra, slot)
    # Past its control variate, a share is linear in the integral.
    weights = share(spectrum._replace(panels=PanelWeights(*spectrum.panels[:3]), opens=jnp.array(False)))
    to_solved = to_nodes(segment, grid_of(segment), solved, weights.reshape(*weights.shape[:3], -1))
    found = looped_product(slopes[:, :, :NODES].reshape(len(slopes), -1).T, to_solved.reshape(2 * NODES, -1))
    if len(solved.re) > NODES:
        unit = Split(jnp.zeros_like(solved.re).at[NODES].set(1), jnp.zeros_like(solved.im))
        to_mean = jax.jvp(lambda solved: share(spectrum_in(plan, slot, solved)), (solved,), (unit,))[1]
        found += slopes[:, 0, NODES, None] * to_mean.ravel()
    return found.reshape(len(slopes), *weights.shape[3:])


@program
def _payoff_slopes(
    plan: Plan, terms: Terms, exponents: Split, jacobian: Jacobian | None, *, share: Share, lanes: Lanes, moving: Moving
) -> Array:
    """To any coefficients that the `jacobian` has, and then to the prices that are `moving`."""

    def entries(block: Array, slot: Array) -> list[Array]:
        (prices, fixed), solved = row_of(terms[1:], block), row_of(exponents, slot)[: lanes.counted]
        parts = []
        if jacobian is not None:
            slopes = row_of(jacobian.coefficients, slot)
            parts.append(_to_coefficients(lambda each: share(each, prices, fixed), plan, slot, solved, slopes))
        for place in itertools.compress(range(len(prices)), moving):
            # With the derivatives of the exponents, if any are taken.
            spectrum = with_slope_of(row_of(plan.spectra, slot), spectrum_in(plan, slot, solved))

            def of_price(price: Array, place: int = place, spectrum: Spectrum = spectrum) -> Array:
                return share(spectrum, (*prices[:place], price, *prices[place + 1 :]), fixed)

            parts.append(jax.jvp(of_price, (prices[place],), (jnp.ones_like(prices[place]),))[1][None])
        return [jnp.where(row_of(failed, row_of(terms.blocks.owner, block)), jnp.nan, part) for part in parts]

    failed = plan.failed()
    return jnp.moveaxis(jnp.concatenate(sum_over_segments(entries, plan.search.layout, terms.blocks), axis=1), 1, -1)


def table_of(share: Share, terms: Terms, solved: Solved, lanes: Lanes, to_model: bool, moving: Moving) -> Array:
    """The derivatives of the values: if `to_model` to the solver's coefficients, and then to the `moving` prices."""
    tasks, _, in_use = segment_tasks(solved.slices, solved.last, lanes=lanes)
    if to_model:
        exponents, jacobian = riccati_jacobian(solved.system, tasks, in_use)
    else:
        exponents, jacobian = riccati_values(solved.system, tasks, in_use).exponent, None
    return _payoff_slopes(solved.plan, terms, exponents, jacobian, share=share, lanes=lanes, moving=moving)


def with_derivatives(values: Values, share: Share, terms: Terms, solved: Solved, lanes: Lanes) -> Values:
    """In every mode and to every order. They come from one adjoint sweep of each segment."""
    shared, to_dynamics = flattened(solved.system.dynamics, 0)
    grouped, to_contracts = flattened(solved.slices.contracts, 1)
    sizes = shared.shape[-1], grouped.shape[-1]

    def table(moving: Moving, fixed: tuple[Solved, Terms], inputs: Inputs) -> Array:
        (plan, last, system, slices), terms = fixed
        system = system._replace(dynamics=to_dynamics(inputs.shared))
        moved = Solved(plan, last, system, slices._replace(contracts=to_contracts(inputs.grouped)))
        terms = terms._replace(prices=tuple(price[..., 0] for price in inputs.own))
        entries = table_of(share, terms, moved, lanes, any(moving[:2]), moving[2:])
        if moving[0] == moving[1]:
            return entries
        parts = jnp.split(entries, [sizes[0], sum(sizes)], axis=-1)
        return jnp.concatenate([parts[0 if moving[0] else 1], parts[2]], axis=-1)

    inputs = Inputs(shared, grouped, tuple(price[..., None] for price in terms.prices))
    return with_table(values, table, terms.blocks.owner, (solved, terms), inputs)


def value_of(share: Share, terms: Terms, solved: Solved, lanes: Lanes) -> Values:
    values = payoff_values(solved.plan, without_slopes(terms), share=share)
    return with_slopes(values, lambda values: with_derivatives(values, share, terms, solved, lanes))
