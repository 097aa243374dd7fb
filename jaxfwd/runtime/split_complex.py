"""Complex arrays as two real ones.

Diffrax does not fully support complex states, and XLA vectorises real loops far better on a CPU.
"""

import dataclasses
import math
from collections.abc import Iterable
from typing import final

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxfwd.runtime.sums import computed_once, polynomial

_COSINE, _SINE = ([(-1) ** m / math.factorial(2 * m + odd) for m in range(11)] for odd in (0, 1))


def _half_angle(angle: Array) -> tuple[Array, Array]:
    """The sine and cosine of `angle / 2`, up to a common sign. XLA's own float64 sine is not vectorised."""
    turns = angle / (2 * math.pi)
    half = (turns - jnp.round(turns)) * math.pi
    square = half * half
    return half * polynomial(_SINE, square), polynomial(_COSINE, square)


@final
@jax.tree_util.register_dataclass
@dataclasses.dataclass(eq=False)
class SplitComplex:
    re: Float[Array, "*shape"]
    im: Float[Array, "*shape"]

    def __add__(self, other: "SplitComplex | ArrayLike") -> "SplitComplex":
        if isinstance(other, SplitComplex):
            return SplitComplex(self.re + other.re, self.im + other.im)
        re = self.re + other
        return SplitComplex(re, jnp.broadcast_to(self.im, re.shape))

    def __sub__(self, other: "SplitComplex | ArrayLike") -> "SplitComplex":
        return (
            SplitComplex(self.re - other.re, self.im - other.im)
            if isinstance(other, SplitComplex)
            else self + jnp.negative(other)
        )

    def __mul__(self, other: "SplitComplex | ArrayLike") -> "SplitComplex":
        if isinstance(other, SplitComplex):
            return SplitComplex(self.re * other.re - self.im * other.im, self.re * other.im + self.im * other.re)
        return SplitComplex(self.re * other, self.im * other)

    def __getitem__(self, index: int | slice | tuple | None) -> "SplitComplex":
        return SplitComplex(self.re[index], self.im[index])

    def reciprocal(self) -> "SplitComplex":
        scale = 1 / (self.re**2 + self.im**2)
        return SplitComplex(self.re * scale, -self.im * scale)

    def expm1(self) -> "SplitComplex":
        growth = jnp.expm1(self.re)
        sine, cosine = _half_angle(self.im)
        return SplitComplex(growth - 2 * (growth + 1) * sine**2, 2 * (growth + 1) * sine * cosine)

    def exp(self) -> "SplitComplex":
        return rotation(self.im) * jnp.exp(self.re)

    def magnitude(self) -> Array:
        """An upper bound on the modulus, within a factor √2 of it."""
        return jnp.abs(self.re) + jnp.abs(self.im)

    def computed_once(self) -> "SplitComplex":
        return computed_once(self)

    def transposed(self) -> "SplitComplex":
        """With the first two axes exchanged."""
        return SplitComplex(self.re.swapaxes(0, 1), self.im.swapaxes(0, 1))

    def paired(self) -> Float[Array, "*rest 2 last"]:
        return jnp.stack([self.re, self.im], axis=-2)

    def joined(self) -> Array:
        return jax.lax.complex(self.re, self.im)


def rotation(angle: Array) -> SplitComplex:
    """`exp(i · angle)`."""
    sine, cosine = _half_angle(angle)
    return SplitComplex(1 - 2 * sine**2, 2 * sine * cosine)


def split(array: Array) -> SplitComplex:
    return SplitComplex(jnp.real(array), jnp.imag(array))


def stack(parts: Iterable[SplitComplex]) -> SplitComplex:
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *parts)


def concatenate(parts: Iterable[SplitComplex]) -> SplitComplex:
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *parts)
