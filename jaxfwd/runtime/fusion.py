"""Asking XLA to emit a whole loop as one CPU function.

XLA otherwise launches each small loop inside it on its own, and on small arrays the launches are the cost. The
request is only a hint, and changes no result. XLA aborts on two kinds of function, so neither is ever hinted:
one that calls a library, and one with an argument that it does not read.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Jaxpr, JaxprEqn, jaxprs_in_params
from jaxtyping import Array, PyTree

from jaxfwd.runtime import internals
from jaxfwd.runtime.devices import is_cpu
from jaxfwd.runtime.precision import precisely
from jaxfwd.runtime.sums import total

Loop = Callable[..., list[Array]]

_LIBRARY_CALLS = (
    *("dot_general", "conv_", "fft", "scatter", "sort", "top_k", "cum"),
    *("eig", "cholesky", "triangular_solve", "lu", "qr", "geqrf", "svd", "schur"),
)
_LONGEST_REDUCTION = 2048


def _is_plain(equation: JaxprEqn) -> bool:
    name = equation.primitive.name
    if name.startswith("reduce_"):
        return equation.invars[0].aval.size <= _LONGEST_REDUCTION  # type: ignore[attr-defined]
    return not name.startswith(_LIBRARY_CALLS) and all(map(can_fuse, jaxprs_in_params(equation.params)))


def can_fuse(jaxpr: Jaxpr) -> bool:
    return all(map(_is_plain, jaxpr.eqns))


def _zero_after_reading(arrays: list[Array]) -> Array:
    """No number is both NaN and infinite, but XLA does not know that."""
    sample = total(jax.lax.slice(each, [0] * each.ndim, [1] * each.ndim).reshape(()).astype(float) for each in arrays)
    return (jnp.isnan(sample) & jnp.isinf(sample)).astype(jnp.int32)


def _hinted(loop: Loop, *operands: Array) -> list[Array]:
    empty = {place: np.zeros(each.shape, each.dtype) for place, each in enumerate(operands) if not each.size}

    @jax.jit
    def fused(*filled: Array) -> list[Array]:
        given = iter(filled)
        whole = [empty[place] if place in empty else next(given) for place in range(len(operands))]
        return loop(_zero_after_reading(list(filled)), *whole)

    filled = [each for each in operands if each.size]
    set_xla_metadata = internals.optional("jax.experimental.xla_metadata", "set_xla_metadata")
    if not set_xla_metadata or not can_fuse(fused.trace(*filled).jaxpr.jaxpr):
        return fused(*filled)
    # XLA would move a constant argument into the function, which would then no longer read it.
    hidden = jax.lax.optimization_barrier(filled)
    return set_xla_metadata(fused(*hidden), xla_cpu_small_call="true", inlineable="false")


def as_one_kernel(function: Callable[..., PyTree], *operands: Array) -> PyTree:
    """`function(*operands)` as a whole program. XLA would otherwise wake other threads for its many small parts."""
    jitted = jax.jit(function)
    if not (is_cpu() and can_fuse(jitted.trace(*operands).jaxpr.jaxpr)):
        return jitted(*operands)

    def reading_zero(zero: Array, *operands: Array) -> PyTree:
        results, structure = jax.tree.flatten(jitted(*operands))
        _, smallest = min((each.size, place) for place, each in enumerate(results) if each.size)
        results[smallest] += zero.astype(results[smallest].dtype)
        return jax.tree.unflatten(structure, results)

    return _hinted(reading_zero, *operands)


def as_one_call(loop: Loop, *operands: Array) -> list[Array]:
    """`loop(zero, *operands)`, which must start from that `zero` and hold no other traced array.

    Its forward derivatives are one call too, and a `vmap` calls it once for each member.
    """
    call = jax.custom_jvp(jax.custom_batching.sequential_vmap(functools.partial(_hinted, loop)))

    @functools.partial(call.defjvp, symbolic_zeros=True)
    @precisely
    def _(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[list[Array], list[Array]]:
        perturbed = [place for place, each in enumerate(tangents) if not isinstance(each, SymbolicZero)]

        def with_tangents(zero: Array, *arrays: Array) -> list[Array]:
            def of_perturbed(*moved: Array) -> list[Array]:
                replaced = dict(zip(perturbed, moved))
                return loop(zero, *(replaced.get(place, arrays[place]) for place in range(len(primals))))

            values, changes = jax.jvp(of_perturbed, tuple(arrays[place] for place in perturbed), arrays[len(primals) :])
            # An integer has no tangent, so it stands in for its own.
            return values + [value if each.dtype == jax.float0 else each for value, each in zip(values, changes)]

        both = as_one_call(with_tangents, *primals, *(tangents[place] for place in perturbed))
        values, changes = both[: len(both) // 2], both[len(both) // 2 :]
        exact = [not jnp.issubdtype(each.dtype, jnp.floating) for each in changes]
        return values, [np.zeros(each.shape, jax.float0) if skip else each for each, skip in zip(changes, exact)]  # type: ignore[misc]

    return call(*operands)
