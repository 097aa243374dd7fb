"""Symmetric matrices, and a root that can be differentiated."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfwd.runtime.precision import precisely


def symmetrised(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    return (matrix + matrix.T) / 2


@jax.custom_jvp
def square_root(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The symmetric root, with derivatives of every order that stay finite at repeated eigenvalues."""
    values, vectors = jnp.linalg.eigh(matrix)
    # The root of a zero eigenvalue's rounding error would be far larger than that error.
    is_real = values > 4 * jnp.finfo(values.dtype).eps * jnp.abs(values[-1])
    return (vectors * jnp.sqrt(jnp.where(is_real, values, 0))) @ vectors.T


@square_root.defjvp
@precisely
def _square_root_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    root = square_root(primals[0])
    values, vectors = jnp.linalg.eigh(jax.lax.stop_gradient(root))
    sums = values[:, None] + values
    # The root has no derivative within the null space of a singular matrix; there it counts as zero.
    usable = sums > 4 * jnp.sqrt(jnp.finfo(root.dtype).eps) * values[-1]
    inverse = jnp.where(usable, 1 / jnp.where(usable, sums, 1), 0)
    tangent = jax.lax.custom_linear_solve(
        lambda change: root @ change + change @ root,
        tangents[0],
        lambda _, target: vectors @ (inverse * (vectors.T @ target @ vectors)) @ vectors.T,
        symmetric=True,
    )
    return root, tangent
