"""Symmetric matrices: packed storage, products over many lanes at once, and a differentiable root."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from jaxfwd.models.split_complex import Split, concatenate, total, transformed

# Unrolled products run several times faster than batched ones, but their compile time grows as N².
LARGEST_UNROLLED = 6


# These tables are built anew for each trace, for the reason given at `runtime.arrays.constant`.
def triangle(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Rows and columns of the upper triangle, diagonal by diagonal."""
    rows = np.concatenate([np.arange(size - offset) for offset in range(size)])
    return rows, np.concatenate([np.arange(offset, size) for offset in range(size)])


def unit_matrices(size: int) -> np.ndarray:
    """The symmetric matrix that each packed entry stands for."""
    rows, columns = triangle(size)
    units = np.zeros((len(rows), size, size))
    units[np.arange(len(rows)), rows, columns] = units[np.arange(len(rows)), columns, rows] = 1
    return units


def symmetrised(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    return (matrix + matrix.T) / 2


def pack(matrix: Array) -> Array:
    """The upper triangle of the symmetric part."""
    return jnp.asarray(symmetrised(matrix))[triangle(len(matrix))]


def trace_weights(matrix: Float[Array, "n n"]) -> Float[Array, " entries"]:
    """The vector `w` with `w · pack(ψ) = tr(matrix ψ)`."""
    rows, columns = triangle(len(matrix))
    return pack(matrix) * np.where(rows == columns, 1, 2)


@jax.custom_jvp
def _unrolled_gram(vectors: list[Split]) -> list[Split]:
    size = len(vectors)
    return [total([each[: size - offset] * each[offset:] for each in vectors]) for offset in range(size)]


@_unrolled_gram.defjvp
def _unrolled_gram_jvp(primals: tuple, tangents: tuple) -> tuple[list[Split], list[Split]]:
    # No tangent is sliced or broadcast here, so the transpose is as plain a loop as the product itself.
    size, pairs = len(primals[0]), list(zip(tangents[0], primals[0]))
    full = concatenate([total([change * each[row] for change, each in pairs]) for row in range(size)])
    units = unit_matrices(size).reshape(-1, size * size)
    packed = transformed(2 * units / units.sum(axis=1, keepdims=True), full)
    return _unrolled_gram(*primals), packed.pieces(list(range(size, 0, -1)))


def packed_gram(columns: Split) -> list[Split]:
    """The packed `U Uᵀ` in blocks of rows, from the n columns of `U` laid end to end on the first axis."""
    size = math.isqrt(len(columns.re))
    if size <= LARGEST_UNROLLED:
        return _unrolled_gram(columns.pieces([size] * size))
    re, im = (part.reshape(size, size, *part.shape[1:]) for part in (columns.re, columns.im))
    product = functools.partial(jnp.einsum, "ki...,kj...->ij...")
    mixed = product(re, im)
    return [Split(product(re, re) - product(im, im), mixed + mixed.swapaxes(0, 1))[triangle(size)]]


def root_and_solution(
    matrix: Float[Array, "n n"], vector: Float[Array, " n"]
) -> tuple[Float[Array, "n n"], Float[Array, " n"]]:
    """Some `S` with `S Sᵀ = matrix`, and `S⁻¹ vector`. Unlike the symmetric root, it has a derivative if singular."""
    fixed = jax.lax.stop_gradient(matrix)
    values, vectors = jnp.linalg.eigh(fixed)
    scales = jnp.sqrt(jnp.maximum(values, jnp.finfo(values.dtype).eps * values[-1] + 1e-24))[::-1]
    whitening = (vectors[:, ::-1] / scales).T
    # This is the identity, and carries the derivatives.
    change = jnp.linalg.cholesky(jnp.eye(len(values)) + whitening @ (matrix - fixed) @ whitening.T)
    return (vectors[:, ::-1] * scales) @ change, solve_triangular(change, whitening @ vector, lower=True)


@jax.custom_jvp
def square_root(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The symmetric root, with derivatives of every order that stay finite at repeated eigenvalues."""
    values, vectors = jnp.linalg.eigh(matrix)
    # The root of a zero eigenvalue's rounding error would be far larger than that error.
    is_real = values > 4 * jnp.finfo(values.dtype).eps * jnp.abs(values[-1])
    return (vectors * jnp.sqrt(jnp.where(is_real, values, 0))) @ vectors.T


@square_root.defjvp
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
