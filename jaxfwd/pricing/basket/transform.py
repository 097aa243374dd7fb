"""The transform of a sum of fixings, `S = Σ w_i X_i`, as the solver of a call on one forward would give it.

Let `e^G` be the martingale whose exposure is always the sum's own. Being all but `S`, it has

    E[(S − K) 1{e^G > K}] = E (e^G − K)⁺ + E[(S − e^G) 1{e^G > K}],

which is a call under the transform `Φ_G(z) (1 + z R(z))`, with `R = Σ w_i E[X_i e^{(z−1)G}] / Φ_G(z) − 1`. Here
`log Φ_G + z R` stands in for its logarithm, and differs by less than that bound misses. `Φ_G` takes every fixing.
`R` is small, and takes a few groups of them.

Chain 0 is `G`, chain 1 is `G` of the groups, and each further one is a group. Their legs have the lanes `(z − 1, 1)`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfwd.contracts.fixings import SIMULTANEOUS_GROUPS
from jaxfwd.riccati.adjoint import Jacobian, end_to_end
from jaxfwd.riccati.chains import Chains, chain_jacobian, chain_values
from jaxfwd.riccati.control import ErrorControl
from jaxfwd.riccati.problem import Problem
from jaxfwd.riccati.solver import Active, Solution, Solver, System, Tasks, for_each_row
from jaxfwd.runtime.programs import program
from jaxfwd.runtime.split_complex import SplitComplex, concatenate, stack

CHAINS = 2 + SIMULTANEOUS_GROUPS


class Sum(NamedTuple):
    """Takes the place of a `Contract`. The groups' `weights` are `w`; the first two chains have none."""

    chains: Chains
    weights: Float[Array, " chains"]


def _as_chains(problem: Problem, control: ErrorControl) -> tuple[Problem, ErrorControl, Chains, Array]:
    z, contract = problem.z[0], problem.contract
    assert isinstance(contract, Sum)
    # An error in a group reaches the exponent times z, and so does that of the chain that it is set against.
    strictness = jnp.where(jnp.arange(CHAINS)[:, None] == 0, 1, 1 + 2 * jax.lax.stop_gradient(z.magnitude()))
    return problem._replace(z=stack([z - 1.0, z * 0.0 + 1.0])), control, contract.chains, strictness


def _over_chains(parts: SplitComplex) -> SplitComplex:
    return jax.tree.map(lambda part: part.sum(axis=0), parts)


def _combined(problem: Problem, exponents: SplitComplex) -> tuple[SplitComplex, SplitComplex, SplitComplex]:
    """The sum's exponent, and its derivatives to each chain's exponent and to each weight."""
    weights, z = problem.contract.weights[:, None], problem.z[0]  # type: ignore[attr-defined]
    gaps = jax.tree.map(lambda part: jnp.where(weights > 0, part - part[1], 0), exponents)
    # Where the transform has died out, a ratio of two may be anything.
    to_weights = SplitComplex(jnp.minimum(gaps.re, 3), gaps.im).expm1() * z
    to_groups = (to_weights + z) * weights
    to_first_two = stack([z * 0.0 + 1.0, _over_chains(to_groups) * -1.0])
    return exponents[0] + _over_chains(to_weights * weights), concatenate([to_first_two, to_groups[2:]]), to_weights


def _values(problem: Problem, control: ErrorControl) -> Solution:
    found = chain_values(*_as_chains(problem, control))
    exponent, to_chains, _ = _combined(problem, found.exponent)
    error = jnp.sum(jax.lax.stop_gradient(to_chains).magnitude() * found.error, axis=0)
    return Solution(exponent, error, found.failed.any(), found.dt_min_reached.any())


def _jacobian(problem: Problem, control: ErrorControl) -> tuple[SplitComplex, Jacobian]:
    given = _as_chains(problem, control)
    exponents, to_dynamics, to_stretches = chain_jacobian(*given)
    (exponent, to_chains, to_weights), bounds = _combined(problem, exponents), given[2].limits()[0]
    own = to_chains[jnp.sum(bounds[1:-1] <= jnp.arange(len(to_stretches[0].re))[:, None], axis=1),]
    to_stretches = [each * own[(slice(None), *[None] * (each.re.ndim - 2))] for each in to_stretches]
    to_bounds = jax.tree.map(lambda part: jnp.zeros((len(bounds), len(part)), part.dtype), exponent)
    slopes = end_to_end((_over_chains(to_dynamics * to_chains[:, None]), to_stretches, to_bounds, to_weights))
    return exponent, Jacobian(slopes.paired(), None, None)  # type: ignore[arg-type]


@program
def basket_values(system: System, tasks: Tasks, active: Active) -> Solution:
    return for_each_row(_values, system, tasks, active)


@program
def basket_jacobian(system: System, tasks: Tasks, active: Active) -> tuple[SplitComplex, Jacobian]:
    """Only to the coefficients."""
    return for_each_row(_jacobian, system, tasks, active)


SOLVER = Solver(basket_values, basket_jacobian)
