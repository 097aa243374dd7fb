"""Solves whose exposure changes in steps. Each stretch of time is a contract, and starts where the last one ended."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from jaxfwd.riccati import adjoint, linear, stepper
from jaxfwd.riccati.control import ErrorControl
from jaxfwd.riccati.problem import Contract, Problem
from jaxfwd.riccati.solver import Solution, integrate
from jaxfwd.riccati.state import Rows, unpacked
from jaxfwd.runtime.split_complex import SplitComplex, concatenate
from jaxfwd.runtime.tiles import blank_rows, row_of, with_row


class Chains(NamedTuple):
    """Chain `c` is the `stretches` from `bounds[c]` up to `bounds[c + 1]`, the latest first. Any may be empty.

    The bounds are floats, so that every leaf can be a column of a Jacobian.
    """

    stretches: Contract
    bounds: Float[Array, " chains+1"]

    def limits(self) -> tuple[Int[Array, " chains+1"], Int[Array, ""]]:
        """The bounds, and the number of chains up to the last that is in use."""
        bounds = jax.lax.stop_gradient(self.bounds).astype(jnp.int32)
        return bounds, jnp.sum(bounds[:-1] < bounds[-1], dtype=jnp.int32)


def _control_of(control: ErrorControl, strictness: Float[Array, "chains lanes"], chain: Array) -> ErrorControl:
    # Most stretches are a day long, which one step covers.
    return control._replace(error_weights=control.error_weights * row_of(strictness, chain), max_first_step=1.0)


def _forwards(
    problem: Problem, control: ErrorControl, chains: Chains, strictness: Array, keeps_states: bool
) -> tuple[Solution, PyTree]:
    """With the states before each stretch and after each chain, if they are kept."""
    method = linear if linear.applies_to(problem) and not keeps_states else stepper
    (bounds, count), start = chains.limits(), method.initial_state(problem._replace(contract=None))  # type: ignore[arg-type]
    no, zeros = jnp.array(False), jnp.zeros_like(control.error_weights)
    blank = Solution(SplitComplex(zeros, zeros), zeros, no, no)

    def of_chain(chain: Array, found: tuple[Solution, PyTree, PyTree]) -> tuple[Solution, PyTree, PyTree]:
        def advance(number: Array, carry: tuple[PyTree, Solution, PyTree]) -> tuple[PyTree, Solution, PyTree]:
            state, so_far, starts = carry
            own = problem._replace(contract=row_of(chains.stretches, number))
            following, outcome = integrate(method.step, own, _control_of(control, strictness, chain), state)
            faults = so_far.failed | outcome.failed, so_far.dt_min_reached | outcome.dt_min_reached
            starts = with_row(starts, number, state) if keeps_states else None
            return following, Solution(so_far.exponent, so_far.error + outcome.error, *faults), starts

        ends = row_of(bounds, chain), row_of(bounds, chain + 1)
        last, solution, starts = jax.lax.fori_loop(*ends, advance, (start, blank, found[1]))
        solution = solution._replace(exponent=method.exponent_of(problem, last))
        return with_row(found[0], chain, solution), starts, with_row(found[2], chain, last) if keeps_states else None

    sizes = len(chains.stretches.expiry), len(strictness)
    kept = [blank_rows(start, size) if keeps_states else None for size in sizes]
    solutions, *states = jax.lax.fori_loop(jnp.int32(0), count, of_chain, (blank_rows(blank, sizes[1]), *kept))
    return solutions, states


def chain_values(
    problem: Problem, control: ErrorControl, chains: Chains, strictness: Float[Array, "chains lanes"]
) -> Solution:
    """With a row for each chain, whose error weights are those of `control` times its `strictness`."""
    return _forwards(problem, control, chains, strictness, False)[0]


def chain_slopes(
    problem: Problem, control: ErrorControl, chains: Chains, strictness: Array
) -> tuple[SplitComplex, SplitComplex]:
    """Each chain's exponent, and its derivatives to the initial covariance."""
    solutions, (_, lasts) = _forwards(problem, control, chains, strictness, True)
    return solutions.exponent + jnp.where(solutions.failed[:, None], jnp.nan, 0), jax.vmap(stepper.initial_slopes)(
        lasts
    )


def _paired(cotangent: Rows, rows: Rows) -> SplitComplex:
    left, right = unpacked(cotangent), unpacked(rows)
    return jax.tree.map(lambda part: part.sum(axis=(0, 1)), left.psi * right.psi) + left.phi * right.phi


def chain_jacobian(
    problem: Problem, control: ErrorControl, chains: Chains, strictness: Array
) -> tuple[SplitComplex, SplitComplex, list[SplitComplex]]:
    """Each chain's exponent and its derivatives to the dynamics; and to each stretch's leaves, those of its chain."""
    (bounds, count), seed = chains.limits(), adjoint.final_cotangent(problem)
    solutions, (starts, lasts) = _forwards(problem, control, chains, strictness, True)

    @jax.jit
    def through(chain: Array, number: Array, cotangent: Rows) -> tuple[Rows, SplitComplex, list[SplitComplex]]:
        own = problem._replace(contract=row_of(chains.stretches, number))
        sweep = adjoint.swept(own, _control_of(control, strictness, chain), row_of(starts, number), cotangent)
        to_length = _paired(cotangent, stepper.vector_field(jnp.ones(()), sweep.last, own))
        return sweep.to_start, adjoint.end_to_end(sweep.to_dynamics), [to_length, *sweep.to_exposure]

    _, of_dynamics, of_stretch = through.eval_shape(count, count, seed)

    def of_chain(chain: Array, found: tuple[SplitComplex, PyTree]) -> tuple[SplitComplex, PyTree]:
        first, end = row_of(bounds, chain), row_of(bounds, chain + 1)

        def back(done: Array, carry: tuple[Rows, SplitComplex, PyTree]) -> tuple[Rows, SplitComplex, PyTree]:
            cotangent, to_dynamics, to_stretch = through(chain, end - 1 - done, carry[0])
            return cotangent, carry[1] + to_dynamics, with_row(carry[2], end - 1 - done, to_stretch)

        start = seed, jax.tree.map(jnp.zeros_like, of_dynamics), found[1]
        _, to_dynamics, to_stretches = jax.lax.fori_loop(jnp.int32(0), end - first, back, start)
        return with_row(found[0], chain, to_dynamics), to_stretches

    blank = blank_rows(of_dynamics, len(strictness)), blank_rows(of_stretch, len(starts))
    to_dynamics, to_stretches = jax.lax.fori_loop(jnp.int32(0), count, of_chain, blank)
    to_dynamics = jax.vmap(lambda own, last: concatenate([own, adjoint.end_to_end(unpacked(last).psi * -1.0)]))(
        to_dynamics, lasts
    )
    return solutions.exponent + jnp.where(solutions.failed[:, None], jnp.nan, 0), to_dynamics, to_stretches
