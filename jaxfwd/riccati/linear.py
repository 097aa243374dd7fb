"""Steps for a covariance with no noise and no feedback, as in the Lévy and BNS models.

Its equation for `P` is linear, so `P` is a polynomial in `z` whose coefficients are real matrices. Those are solved
once for all lanes. With `h = (z₁ + z₂) ℓ₁ + z₂ (ℓ₂ − ℓ₁)`, legs that move alike cancel no digits.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfwd.riccati import runge_kutta, stepper
from jaxfwd.riccati.problem import Problem
from jaxfwd.riccati.state import State
from jaxfwd.riccati.vector_field import Forcing, phi_vector_field
from jaxfwd.runtime.split_complex import SplitComplex, stack
from jaxfwd.runtime.sums import computed_once, contracted, total
from jaxfwd.runtime.tiles import row_of

# The eighth term is zero, and fills a vector register.
_TERMS = 8
Coefficients = Float[Array, "factors factors terms"]
LinearState = tuple[Coefficients, Float[Array, "2 lanes"]]


def applies_to(problem: Problem) -> bool:
    covariance, has_two_legs = problem.dynamics.covariance, len(problem.z.re) == 2
    return has_two_legs and covariance.noise is None and all(each.feedback is None for each in covariance.streams)


def _monomials(z: SplitComplex) -> SplitComplex:
    """With a row for each term. The two after those in `z` carry the start."""
    both, second, zero = z[0] + z[1], z[1], jnp.zeros_like(z.re[0])
    of_start = [
        SplitComplex(zero + 1, zero),
        SplitComplex(zero, zero + (jnp.arange(len(zero)) == 0)),
        SplitComplex(zero, zero),
    ]
    return stack([both, second, both * both, both * second, second * second, *of_start]).computed_once()


def _evaluate_polynomial(terms: Float[Array, "*rest terms"], z: SplitComplex) -> SplitComplex:
    def weighted(part: Array) -> Array:
        return total(term * row for term, row in zip(jnp.split(terms, _TERMS, axis=-1), jnp.unstack(part)))

    return jax.tree.map(weighted, _monomials(z))


def _outer_products(forcing: Forcing) -> tuple[Float[Array, "2 factors terms"], ...]:
    """Each term's share of `W` is the sum of two outer products."""
    (first, second), (lagged, lagged2) = (
        forcing.loadings,
        forcing.loadings if forcing.lagged is None else forcing.lagged,
    )
    gap, zero = second - first, jnp.zeros_like(first)
    left = [[first, gap, first, first, gap], [zero, first, zero, zero, zero]]
    right = [[lagged, lagged2, -first, -2 * gap, -gap], [zero, lagged2 - lagged, zero, zero, zero]]
    padded = [[jnp.stack([*terms, zero, zero, zero], axis=1) for terms in side] for side in (left, right)]
    return jnp.stack(padded[0]), jnp.stack(padded[1]) / 4


def initial_state(problem: Problem) -> LinearState:
    start = jnp.stack([problem.start.re, problem.start.im], axis=-1)
    return jnp.pad(start, ((0, 0), (0, 0), (_TERMS - 3, 1))), jnp.zeros_like(problem.z[0].paired())


def _traces(traced_with: Float[Array, "factors factors readers"], terms: Coefficients) -> Float[Array, "readers terms"]:
    return total(jnp.unstack(computed_once(contracted(traced_with[..., None], terms[:, :, None]))))


def exponent_of(problem: Problem, state: LinearState) -> SplitComplex:
    traces = _traces(problem.dynamics.initial[..., None], state[0])[0]
    return (SplitComplex(*state[1]) + _evaluate_polynomial(computed_once(traces), problem.z)) * -1.0


@jax.jit
def step(problem: Problem, state: LinearState, start: Array, end: Array) -> tuple[LinearState, State]:
    """The error is that of every lane, as from `stepper.step`."""
    covariance, forcings = problem.dynamics.covariance, stepper.stage_forcings(problem, start, end)
    width, outer_products = problem.contract.expiry * (end - start), jax.vmap(_outer_products)(forcings)
    traced_with = jnp.stack([covariance.inflow, *(stream.size for stream in covariance.streams)], axis=-1)

    def stage(number: Array, terms: Coefficients) -> tuple[Coefficients, Array]:
        left, right = row_of(outer_products, number)
        columns = jnp.split(covariance.drift, len(terms), axis=1)
        moved = total(column[..., None] * row for column, row in zip(columns, jnp.unstack(terms)))
        half = computed_once(moved + contracted(left[:, :, None], right))
        return half + half.swapaxes(0, 1), _traces(traced_with, terms)

    def of_phi(forcing: Forcing, traces: Float[Array, "readers terms"]) -> Float[Array, "2 lanes"]:
        return phi_vector_field(
            covariance, problem.z, forcing, _evaluate_polynomial(traces, problem.z).computed_once()
        ).paired()

    slopes, traces = runge_kutta.array_stage_slopes(stage, state[0], width)
    terms, error = runge_kutta.solution_and_error(state[0], width, slopes)
    phi, phi_error = runge_kutta.solution_and_error(state[1], width, jax.vmap(of_phi)(forcings, traces))
    return (terms, phi), State(_evaluate_polynomial(computed_once(error), problem.z), SplitComplex(*phi_error))
