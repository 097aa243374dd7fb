"""Derivatives from a table of partial derivatives, in any mode and to any order.

A tangent is one product with the table, so JAX can transpose it and batch it cheaply, whatever loops built the
table. The table's own derivative is again a table, built in forward mode.
"""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float, Int, PyTree

from jaxfwd.runtime.precision import precisely


class Inputs(NamedTuple):
    """An output depends on `shared`, on the row of `grouped` that owns it, and on its own entry of each `own`."""

    shared: Float[Array, " shared"]
    grouped: Float[Array, "groups grouped"]
    own: tuple[Float[Array, "rows width 1"], ...] = ()


Perturbed = tuple[bool, ...]
Function = Callable[[PyTree, Inputs], Float[Array, "rows width *rest"]]
Table = Callable[[Perturbed, PyTree, Inputs], Float[Array, "rows width *rest moving"]]


def flat_size(tree: PyTree) -> int:
    return sum(leaf.size for leaf in jax.tree.leaves(tree))


def flattened(tree: PyTree, axes: int) -> tuple[Float[Array, "*kept entries"], Callable[[Array], PyTree]]:
    """The leaves end to end behind their first `axes` axes, and the way back from any leading axes."""
    leaves, structure = jax.tree.flatten(tree)
    shapes = [leaf.shape[axes:] for leaf in leaves]
    sizes = [int(np.prod(shape)) for shape in shapes]

    def restored(flat: Array) -> PyTree:
        parts = jax.lax.split(flat, sizes, axis=flat.ndim - 1)
        return jax.tree.unflatten(
            structure, [part.reshape(*flat.shape[:-1], *shape) for part, shape in zip(parts, shapes)]
        )

    flat = [leaf.reshape(*leaf.shape[:axes], size) for leaf, size in zip(leaves, sizes)]
    return jnp.concatenate(flat, axis=-1), restored


def _split(array: Array, parts: list[Array]) -> list[Array]:
    return list(jax.lax.split(array, [part.shape[-1] for part in parts], axis=array.ndim - 1))


def _forward_table(function: Function, perturbed: Perturbed, fixed: PyTree, inputs: Inputs) -> Array:
    """Outputs share no row of `grouped` or `own`, so one pass moves a column of those in every row."""
    parts, structure = jax.tree.flatten(inputs)
    free = [part for part, moves in zip(parts, perturbed) if moves]

    def of_free(*free: Array) -> Array:
        given = iter(free)
        mixed = [next(given) if moves else part for part, moves in zip(parts, perturbed)]
        return function(fixed, jax.tree.unflatten(structure, mixed))

    def column(unit: Array) -> Array:
        changes = [jnp.broadcast_to(piece, part.shape) for piece, part in zip(_split(unit, free), free)]
        return jax.jvp(of_free, free, changes)[1]

    units = jnp.eye(sum(part.shape[-1] for part in free), dtype=inputs.shared.dtype)
    return jnp.moveaxis(jax.lax.map(column, units), 0, -1)


def with_table(value: Array, table: Table, owner: Int[Array, " rows"], fixed: PyTree, inputs: Inputs) -> Array:
    """`value`, whose derivatives to `inputs` are `table(perturbed, fixed, inputs)`.

    `perturbed` says which arrays of `inputs` the table's last axis runs over. `owner` is each row's group.
    """

    @jax.custom_jvp
    def evaluate(value: Array, owner: Array, fixed: PyTree, inputs: Inputs) -> Array:
        return value

    @functools.partial(evaluate.defjvp, symbolic_zeros=True)
    @precisely
    def _(primals: tuple[Array, Array, PyTree, Inputs], tangents: tuple[PyTree, ...]) -> tuple[Array, Array]:
        value, (_, owner, fixed, inputs) = evaluate(*primals), primals
        shared, grouped, own = tangents[3]
        changes = [("p", shared), ("rp", grouped), *(("rwp", each) for each in own)]
        perturbed = tuple(not isinstance(change, SymbolicZero) for _, change in changes)
        if not any(perturbed):
            return value, jnp.zeros_like(value)
        entries = functools.partial(table, perturbed)
        found = entries(fixed, jax.lax.stop_gradient(inputs))
        found = with_table(found, functools.partial(_forward_table, entries), owner, fixed, inputs)
        kinds = list(itertools.compress(changes, perturbed))
        terms = [
            jnp.einsum(f"rw...p,{kind}->rw...", part, change[owner] if kind == "rp" else change, precision="highest")
            for part, (kind, change) in zip(_split(found, [change for _, change in kinds]), kinds)
        ]
        return value, sum(terms[1:], terms[0])

    return evaluate(*jax.lax.stop_gradient((value, owner, fixed)), inputs)


@jax.custom_jvp
def with_derivative_of(value: PyTree, source: PyTree) -> PyTree:
    """`value`, with the derivatives of `source`. That is not even computed unless they are taken."""
    return value


with_derivative_of.defjvp(lambda primals, tangents: (with_derivative_of(*primals), tangents[1]))


def with_few_outputs(function: Callable[[PyTree, PyTree], PyTree], perturbed: PyTree, fixed: PyTree) -> PyTree:
    """`function(perturbed, fixed)`, whose table is built backwards. Then many tangents cost little more than one."""
    inputs, restored = flattened(perturbed, 0)

    def flat(inputs: Array, fixed: PyTree) -> Array:
        return flattened(function(restored(inputs), fixed), 0)[0]

    evaluate = jax.custom_jvp(flat)
    evaluate.defjvp(precisely(lambda at, moved: (evaluate(*at), jax.jacrev(flat)(*at) @ moved[0])))
    return flattened(function(perturbed, fixed), 0)[1](evaluate(inputs, fixed))


def instantiated(change: Array | SymbolicZero) -> Array:
    return jnp.zeros(change.shape, change.dtype) if isinstance(change, SymbolicZero) else change


def linear_in_zero(function: Callable[..., PyTree], zero: Array, *others: PyTree) -> PyTree:
    """`function(zero, *others)`, which is linear in an array known to be zero: free, but with its derivatives."""

    @jax.custom_jvp
    def evaluate(zero: Array, others: PyTree) -> PyTree:
        return jax.tree.map(jnp.zeros_like, others[0])

    @functools.partial(evaluate.defjvp, symbolic_zeros=True)
    @precisely
    def _(primals: tuple[Array, PyTree], tangents: tuple[Array, PyTree]) -> tuple[PyTree, PyTree]:
        zero, others = primals

        def slope(zero: Array, *both: PyTree) -> PyTree:
            return jax.jvp(functools.partial(function, zero), both[: len(others)], both[len(others) :])[1]

        changes = jax.tree.map(instantiated, tangents[1])
        change = linear_in_zero(slope, zero, *others, *changes)
        if not isinstance(tangents[0], SymbolicZero):
            change = jax.tree.map(jnp.add, change, function(tangents[0], *others))
        return evaluate(*primals), change

    return evaluate(zero, others)


def along_curve(function: Callable[[PyTree], PyTree], at: PyTree, first: PyTree, second: PyTree) -> tuple[PyTree, ...]:
    """A value and its first two derivatives, along a curve through `at` whose own are `first` and `second`."""
    (value, slope), (_, curvature) = jax.jvp(lambda x, v: jax.jvp(function, (x,), (v,)), (at, first), (first, second))
    return value, slope, curvature


def taylor(function: Callable[[Array], PyTree], at: Array) -> tuple[PyTree, PyTree, PyTree]:
    """A value and its first two derivatives along the direction of all ones, in forward mode."""
    ones = jnp.ones_like(at)
    (value, first), (_, second) = jax.jvp(lambda x: jax.jvp(function, (x,), (ones,)), (at,), (ones,))
    return value, first, second
