"""The transform of a sum of fixings, `S = Σ w_i X_i`, as the solver of a call on one forward would give it.

Let `e^G` be the martingale whose exposure is always the sum's own. Being all but `S`, it has

    E[(S − K) 1{e^G > K}] = E (e^G − K)⁺ + E[(S − e^G) 1{e^G > K}],

which is a call under the transform `Φ_G(z) (1 + z R(z))`, with `R = Σ w_i E[X_i e^{(z−1)G}] / Φ_G(z) − 1`. Here
`log Φ_G + z R` stands in for its logarithm, and differs by less than that bound misses. `Φ_G` takes every fixing.
`R` is small, and takes a few groups of them.

A long average adds the next term, `z (z − 1) V / 2 − z R² / 2`, where `V` is the variance of `S / e^G` under the same
weight `e^{zG}`. That takes each pair of some groups. Their scatter about `G` is halved and `V` scaled back up, so that
a pair needs no higher moment than one group does.

Chain 0 is `G`, chain 1 is `G` of the groups, and the next are the groups. A long average then has `G` of the paired
groups, each of those, and each pair. Their legs have the lanes `(z − 1, 1)`, or with pairs `(z − 2, 1, 1)`.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfwd.contracts.fixings import PAIRED_GROUPS, PAIRED_SCATTER, SIMULTANEOUS_GROUPS
from jaxfwd.riccati.adjoint import Jacobian, end_to_end
from jaxfwd.riccati.chains import Chains, chain_jacobian, chain_slopes, chain_values
from jaxfwd.riccati.control import ErrorControl
from jaxfwd.riccati.problem import Problem
from jaxfwd.riccati.solver import Active, Solution, Solver, System, Tasks, for_each_row
from jaxfwd.runtime.programs import program
from jaxfwd.runtime.split_complex import SplitComplex, concatenate, stack

CHAINS = 2 + SIMULTANEOUS_GROUPS
PAIRS = list(itertools.combinations_with_replacement(range(PAIRED_GROUPS), 2))
CHAINS_WITH_PAIRS = CHAINS + 1 + PAIRED_GROUPS + len(PAIRS)


class Sum(NamedTuple):
    """Takes the place of a `Contract`. The `weights` of groups are `w`, and a chain that is a `G` has none."""

    chains: Chains
    weights: Float[Array, " chains"]


def _as_chains(problem: Problem, control: ErrorControl) -> tuple[Problem, ErrorControl, Chains, Array]:
    z, contract = problem.z[0], problem.contract
    assert isinstance(contract, Sum)
    size, chain = jax.lax.stop_gradient(z.magnitude()), np.arange(len(contract.weights))[:, None]
    # An error in a group reaches the exponent times z, and so does that of the chain that it is set against.
    strictness = 1 + jnp.where(chain < CHAINS, 2 * size * (chain > 0), 2 * size**2 / PAIRED_SCATTER**4)
    further = 1 if len(chain) == CHAINS else 2
    lanes = stack([z - float(further), *[z * 0.0 + 1.0] * further])
    return problem._replace(z=lanes), control, contract.chains, strictness


def _over_chains(parts: SplitComplex) -> SplitComplex:
    return jax.tree.map(lambda part: part.sum(axis=0), parts)


def _excess_ratios(exponents: SplitComplex, weights: Float[Array, "chains 1"]) -> SplitComplex:
    """Each chain's transform over that of the first, less 1."""
    gaps = jax.tree.map(lambda part: jnp.where(weights > 0, part - part[0], 0), exponents)
    # Where the transform has died out, a ratio of two may be anything.
    return SplitComplex(jnp.minimum(gaps.re, 3), gaps.im).expm1()


def _slopes(excess: SplitComplex, weights: Array, to_terms: SplitComplex) -> tuple[SplitComplex, SplitComplex]:
    """To the exponents and the weights of some chains, from those to each one's `weights · excess`."""
    to_others = ((excess + 1.0) * to_terms * weights)[1:]
    return concatenate([_over_chains(to_others)[None] * -1.0, to_others]), excess * to_terms


class Combined(NamedTuple):
    """The sum's `exponent`, its terms of the `second_order`, and its derivatives to each chain and weight."""

    exponent: SplitComplex
    second_order: SplitComplex
    to_chains: SplitComplex
    to_weights: SplitComplex


def combined(z: SplitComplex, weights: Float[Array, " chains"], exponents: SplitComplex) -> Combined:
    grouped, paired, one = weights[1:CHAINS, None], weights[CHAINS:, None], z * 0.0 + 1.0
    excess = _excess_ratios(exponents[1:CHAINS], grouped)
    mean, whole = _over_chains(excess * grouped), (one[None], (one * 0.0)[None])
    if not len(paired):
        slopes = [whole, _slopes(excess, grouped, z)]
        return Combined(exponents[0] + z * mean, z * 0.0, *(concatenate(each) for each in zip(*slopes)))
    of_pairs, split = _excess_ratios(exponents[CHAINS:], paired), 1 + PAIRED_GROUPS
    first, second = (_over_chains((of_pairs * paired)[part]) for part in np.s_[:split, split:])
    gain = z * (z - 1.0) * (0.5 / PAIRED_SCATTER**4)
    second_order = gain * (second - first * (first + 2.0)) - z * mean * mean * 0.5
    to_terms = stack([gain * (first + 1.0) * -2.0] * split + [gain] * len(PAIRS))
    slopes = [whole, _slopes(excess, grouped, z * (one - mean)), _slopes(of_pairs, paired, to_terms)]
    return Combined(exponents[0] + z * mean + second_order, second_order, *(concatenate(each) for each in zip(*slopes)))


def _values(problem: Problem, control: ErrorControl) -> Solution:
    found = chain_values(*_as_chains(problem, control))
    exponent, second_order, to_chains, _ = combined(problem.z[0], problem.contract.weights, found.exponent)  # type: ignore[attr-defined]
    error = jnp.sum(jax.lax.stop_gradient(to_chains).magnitude() * found.error, axis=0)
    last_term = jnp.hypot(*jax.lax.stop_gradient((second_order.re, second_order.im)))
    return Solution(exponent, error, found.failed.any(), found.dt_min_reached.any(), last_term)


def _jacobian(problem: Problem, control: ErrorControl) -> tuple[SplitComplex, Jacobian]:
    given = _as_chains(problem, control)
    exponents, to_dynamics, to_stretches = chain_jacobian(*given)
    exponent, _, to_chains, to_weights = combined(problem.z[0], problem.contract.weights, exponents)  # type: ignore[attr-defined]
    bounds = given[2].limits()[0]
    own = to_chains[jnp.sum(bounds[1:-1] <= jnp.arange(len(to_stretches[0].re))[:, None], axis=1),]
    to_stretches = [each * own[(slice(None), *[None] * (each.re.ndim - 2))] for each in to_stretches]
    to_bounds = jax.tree.map(lambda part: jnp.zeros((len(bounds), len(part)), part.dtype), exponent)
    slopes = end_to_end((_over_chains(to_dynamics * to_chains[:, None]), to_stretches, to_bounds, to_weights))
    return exponent, Jacobian(slopes.paired(), None, None)  # type: ignore[arg-type]


@program
def basket_values(system: System, tasks: Tasks, active: Active) -> Solution:
    return for_each_row(_values, system, tasks, active)


@program
def basket_chains(system: System, tasks: Tasks, active: Active) -> tuple[SplitComplex, SplitComplex]:
    """Each chain's exponent and its `chain_slopes`, which no scenario changes."""
    return for_each_row(lambda *given: chain_slopes(*_as_chains(*given)), system, tasks, active)


@program
def basket_jacobian(system: System, tasks: Tasks, active: Active) -> tuple[SplitComplex, Jacobian]:
    """Only to the coefficients."""
    return for_each_row(_jacobian, system, tasks, active)


SOLVER = Solver(basket_values, basket_jacobian)
