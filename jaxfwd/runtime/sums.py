"""Short sums written out term by term. On small arrays they fuse into one vectorised loop, which a dot never does."""

import functools
import math
import operator
from collections.abc import Iterable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfwd.runtime.devices import is_cpu

Summand = TypeVar("Summand")


@jax.jit
def _over_one(array: Array) -> Array:
    """No number is below itself. LLVM knows that and drops the division, but XLA does not."""
    assert not jnp.iscomplexobj(array), "complex arrays are held as SplitComplex"
    if not jnp.issubdtype(array.dtype, jnp.floating):
        return _over_one(array.astype(float)).astype(array.dtype)
    return jax.lax.div(array, jax.lax.convert_element_type(jax.lax.bitwise_not(jax.lax.lt(array, array)), array.dtype))


def computed_once(tree: Summand) -> Summand:
    """The same numbers. On a CPU, XLA repeats cheap arithmetic wherever it is used, but never a division."""
    return jax.tree.map(_over_one, tree) if is_cpu() else tree


def polynomial(coefficients: Sequence[float | Array] | Array, x: Array) -> Array:
    """By Horner's rule. The constant comes first."""
    running = coefficients[-1] * x + coefficients[-2]
    for coefficient in coefficients[-3::-1]:
        running = running * x + coefficient
    return running


def total(parts: Iterable[Summand]) -> Summand:
    return functools.reduce(operator.add, parts)


def contracted(left: Float[Array, "terms *#rest"], right: Float[Array, "terms *#rest"]) -> Float[Array, "*rest"]:
    """The sum of products over the first axis."""
    return total(one * other for one, other in zip(jnp.unstack(left), jnp.unstack(right)))


def looped_product(left: Float[Array, "terms i"], right: Float[Array, "terms j"]) -> Float[Array, "i j"]:
    """`leftᵀ right`. It takes a few terms at a time, which compiles far sooner than all of them written out."""
    if not is_cpu():
        return left.T @ right
    count = math.gcd(len(left), 4)

    def add_terms(sums: Array, terms: tuple[Array, Array]) -> tuple[Array, None]:
        return sums + contracted(terms[0][:, :, None], terms[1]), None

    terms = left.reshape(-1, count, left.shape[1]), right.reshape(-1, count, right.shape[1])
    return jax.lax.scan(add_terms, jnp.zeros((left.shape[1], right.shape[1]), left.dtype), terms)[0]


def small_product(left: Float[Array, "*#batch i k"], right: Float[Array, "*#batch k j"]) -> Float[Array, "*batch i j"]:
    return contracted(jnp.moveaxis(left, -1, 0)[..., None], jnp.moveaxis(right, -2, 0)[..., None, :])
