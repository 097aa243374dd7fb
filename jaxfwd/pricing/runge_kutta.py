"""One step of Diffrax's Dopri8 tableau, and its exact adjoint.

`diffrax.Dopri8` spends most of its time here on bookkeeping for dense output and general terms. These steps have
none of that, and take the time-dependent coefficients of all their stages ready made.
"""

from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

Field = Callable[[PyTree, PyTree], PyTree]

STAGES = 13
_TABLEAU = diffrax.Dopri8.tableau
_TIMES = np.concatenate([[0], _TABLEAU.c[: STAGES - 1]])
_COUPLING = np.array([np.pad(row, (0, STAGES - len(row))) for row in (np.zeros(0), *_TABLEAU.a_lower[: STAGES - 1])])
_SOLUTION, _ERROR = _TABLEAU.b_sol[:STAGES], _TABLEAU.b_error[:STAGES]


def stage_times(start: Array, width: Array) -> Array:
    return start + width * _TIMES.astype(width.dtype)


def _combination(weights: list[Any], values: list[Array]) -> Array:
    """Unrolled, because XLA would copy the whole buffer of stages for a dot product."""
    terms = [
        weight * value for weight, value in zip(weights, values) if not (isinstance(weight, float) and weight == 0)
    ]
    return sum(terms[1:], terms[0])


def _sweep(
    evaluate: Callable, base: PyTree, weights: Array, inputs: PyTree, totals: PyTree
) -> tuple[Callable, PyTree, PyTree]:
    """Run the stages. Row `i` of `weights` combines `base` and the earlier results into the argument of stage `i`.

    `evaluate(argument, input)` gives a result, terms to add to `totals`, and an output to stack. The first
    value returned forms weighted sums of the results.
    """

    # Each result is stored one stage late. Stored at once, XLA fuses its arithmetic into the store,
    # where it is no longer vectorised.
    def stage(carry: tuple[PyTree, PyTree, PyTree], row: PyTree) -> tuple[PyTree, PyTree]:
        (results, latest, totals), (previous, weights, stage_input) = carry, row
        results = jax.tree.map(
            lambda old, new: jax.lax.dynamic_update_index_in_dim(old, new, previous, 0), results, latest
        )
        argument = jax.tree.map(lambda first, old: _combination(list(weights), [first, *old]), base, results)
        latest, terms, output = evaluate(argument, stage_input)
        return (results, latest, jax.tree.map(jnp.add, totals, terms)), output

    empty = jax.tree.map(lambda leaf: jnp.zeros((STAGES - 1, *leaf.shape), leaf.dtype), base)
    previous = np.maximum(np.arange(STAGES, dtype=np.uint32), 1) - 1
    first = (empty, jax.tree.map(jnp.zeros_like, base), totals)
    (results, latest, totals), outputs = jax.lax.scan(stage, first, (previous, weights, inputs))

    def weighted(weights: np.ndarray, scale: Any) -> PyTree:
        return jax.tree.map(lambda old, new: scale * _combination(weights.tolist(), [*old, new]), results, latest)

    return weighted, totals, outputs


def step(field: Field, state: PyTree, width: Array, coefficients: PyTree) -> tuple[PyTree, PyTree, PyTree]:
    """The new state, its embedded error, and the state at each stage."""
    weights = jnp.concatenate(
        [jnp.ones((STAGES, 1), width.dtype), width * _COUPLING[:, :-1].astype(width.dtype)], axis=1
    )
    weighted, _, stages = _sweep(lambda y, at: (field(y, at), None, y), state, weights, coefficients, None)
    return jax.tree.map(jnp.add, state, weighted(_SOLUTION, width)), weighted(_ERROR, width), stages


def step_back(
    field_of: Callable[[PyTree], Field],
    parameters: PyTree,
    cotangent: PyTree,
    width: Array,
    stages: PyTree,
    coefficients: PyTree,
) -> tuple[PyTree, PyTree, PyTree]:
    """From the cotangent of a step's result to those of its state, the field's parameters and its coefficients.

    The adjoint of a Runge–Kutta step is one too, with the tableau transposed and the stages reversed.
    """

    def evaluate(pull: PyTree, inputs: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree, PyTree]:
        return jax.vjp(lambda y, free, at: field_of(free)(y, at), inputs[0], parameters, inputs[1])[1](pull)

    def reverse(tree: PyTree) -> PyTree:
        return jax.tree.map(lambda leaf: leaf[::-1], tree)

    weights = width * np.column_stack([_SOLUTION[::-1], _COUPLING.T[::-1, :0:-1]]).astype(width.dtype)
    nothing = jax.tree.map(jnp.zeros_like, parameters)
    weighted, to_parameters, to_coefficients = _sweep(
        evaluate, cotangent, weights, reverse((stages, coefficients)), nothing
    )
    return (jax.tree.map(jnp.add, cotangent, weighted(np.ones(STAGES), 1)), to_parameters, reverse(to_coefficients))
