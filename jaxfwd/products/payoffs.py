"""A payoff's value from solved slices, and its derivatives along the steps that solved them.

A payoff is a `Share`: what one segment's spectrum adds to the value of each option in a block.
"""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxfwd.fourier.grid import grid_of
from jaxfwd.fourier.inversion import Blocks, sum_over_segments
from jaxfwd.fourier.spectrum import Spectrum, spectrum_of
from jaxfwd.products.slices import Plan, Solved, lanes_of
from jaxfwd.riccati.adjoint import jacobian
from jaxfwd.riccati.problem import Problem
from jaxfwd.riccati.stepper import Trail, replay
from jaxfwd.runtime.split_complex import Split
from jaxfwd.runtime.sums import contracted
from jaxfwd.runtime.tables import Inputs, Moving, flattened, with_table
from jaxfwd.runtime.tiles import map_live, row_of

Values = Float[Array, "blocks width *rest"]
Found = TypeVar("Found")


class Payoff(NamedTuple):
    """`share(spectrum, prices, terms)` gets a block's row of each. Only `prices` have derivatives."""

    share: Callable[[Spectrum, tuple[Float[Array, " width"], ...], PyTree], Float[Array, "width *rest"]]
    prices: tuple[Float[Array, "blocks width"], ...]
    terms: PyTree = None


def _summed(payoff: Payoff, plan: Plan, spectra: Spectrum, blocks: Blocks) -> Values:
    def share(block: Array, slot: Array) -> Array:
        return payoff.share(row_of(spectra, slot), *row_of(payoff[1:], block))

    return sum_over_segments(share, plan.layout, blocks)


def for_each_segment(function: Callable[[Array], PyTree], plan: Plan) -> PyTree:
    return map_live(function, plan.layout.in_use(len(plan.trails.steps)))


def along_trail(function: Callable[[Problem, Trail], Found], solved: Solved, slot: Array) -> Found:
    """`function` of a segment's problem, and of the steps that solved it."""
    plan, dynamics, contracts = solved
    owner, segment = plan.layout.segment_in(slot)
    problem = Problem(plan.frame, dynamics, row_of(contracts, owner), lanes_of(grid_of(segment), dynamics)[None])
    return function(problem, row_of(plan.trails, slot))


def spectrum_in(plan: Plan, slot: Array, exponents: Split) -> Spectrum:
    segment = plan.layout.segment_in(slot)[1]
    return spectrum_of(segment, grid_of(segment), exponents)


def _differentiated(solved: Solved, slot: Array) -> tuple[Split, Float[Array, "coefficients 2 lanes"]]:
    """A segment's exponents, and their derivatives to the dynamics and then the contract, flattened."""
    exponents, found = along_trail(jacobian, solved, slot)
    leaves = jax.tree.leaves((found.dynamics, found.contract))
    return exponents, jnp.concatenate([leaf.reshape(-1, *found.z.shape[1:]) for leaf in leaves])


def _table(payoff: Payoff, solved: Solved, blocks: Blocks, moving: Moving) -> Array:
    plan, shared = solved.plan, flattened(solved.dynamics, 0)[0].size
    if moving[0] or moving[1]:
        exponents, slopes = for_each_segment(functools.partial(_differentiated, solved), plan)
        slopes = slopes[:, 0 if moving[0] else shared : None if moving[1] else shared]
    else:
        exponents, slopes = for_each_segment(lambda slot: along_trail(replay, solved, slot), plan), None

    def entries(block: Array, slot: Array) -> list[Array]:
        (prices, terms), at = row_of(payoff[1:], block), row_of(exponents, slot).paired()

        def share(at: Array, prices: tuple[Array, ...]) -> Array:
            return payoff.share(spectrum_in(plan, slot, Split(*at)), prices, terms)

        parts = []
        if slopes is not None:
            units = jnp.eye(at.size, dtype=at.dtype).reshape(-1, *at.shape)
            to_exponents = jax.lax.map(jax.linearize(lambda at: share(at, prices), at)[1], units)
            weights = jnp.expand_dims(row_of(slopes, slot).reshape(-1, at.size).T, range(2, 1 + to_exponents.ndim))
            parts.append(contracted(weights, to_exponents))
        for place in itertools.compress(range(len(prices)), moving[2:]):

            def of_price(price: Array, place: int = place) -> Array:
                return share(at, (*prices[:place], price, *prices[place + 1 :]))

            parts.append(jax.jvp(of_price, (prices[place],), (jnp.ones_like(prices[place]),))[1][None])
        return [jnp.where(row_of(failed, row_of(blocks.owner, block)), jnp.nan, part) for part in parts]

    failed = plan.failed()
    return jnp.moveaxis(jnp.concatenate(sum_over_segments(entries, plan.layout, blocks), axis=1), 1, -1)


def value_of(payoff: Payoff, solved: Solved, blocks: Blocks) -> Values:
    """With derivatives in every mode and to every order, which come from one adjoint sweep of each segment."""
    shared, to_dynamics = flattened(solved.dynamics, 0)
    grouped, to_contracts = flattened(solved.contracts, 1)
    share, own = payoff.share, tuple(price[..., None] for price in payoff.prices)

    def payoff_at(inputs: Inputs, terms: PyTree) -> Payoff:
        return Payoff(share, tuple(price[..., 0] for price in inputs.own), terms)

    def value(fixed: tuple[Plan, Blocks, PyTree], inputs: Inputs) -> Values:
        plan, blocks, terms = fixed
        return _summed(payoff_at(inputs, terms), plan, plan.spectra, blocks)

    def table(moving: Moving, fixed: tuple[Plan, Blocks, PyTree], inputs: Inputs) -> Array:
        plan, blocks, terms = jax.lax.stop_gradient(fixed)
        solved = Solved(plan, to_dynamics(inputs.shared), to_contracts(inputs.grouped))
        return _table(payoff_at(inputs, terms), solved, blocks, moving)

    fixed = (solved.plan, blocks, payoff.terms)
    return with_table(value, table, blocks.owner, fixed, Inputs(shared, grouped, own))
