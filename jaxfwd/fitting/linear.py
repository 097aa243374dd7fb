"""Values with their first derivatives, in NumPy, and the chain rule through a function that is written in JAX."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple, final

import jax
import numpy as np
from jax.tree_util import PyTreeDef
from jaxtyping import Array, Bool, Float, PyTree

from jaxfwd.runtime.chunks import call


@final
@jax.tree_util.register_dataclass
@dataclasses.dataclass(eq=False)
class Linear:
    """Each array of the `slopes` is like that of the `value`, with a first axis for the directions.

    The arithmetic is for single arrays of one rank.
    """

    value: PyTree
    slopes: PyTree

    def __getitem__(self, index: tuple) -> "Linear":
        """The `index` starts with an ellipsis."""
        return Linear(self.value[index], self.slopes[index])

    def __add__(self, other: "Linear") -> "Linear":
        return Linear(self.value + other.value, self.slopes + other.slopes)

    def __rmul__(self, factor: float) -> "Linear":
        return Linear(factor * self.value, factor * self.slopes)

    def __mul__(self, other: "Linear") -> "Linear":
        return Linear(self.value * other.value, self.slopes * other.value + other.slopes * self.value)

    def __pow__(self, power: float) -> "Linear":
        return Linear(self.value**power, power * self.value ** (power - 1) * self.slopes)

    def where(self, is_kept: Bool[np.ndarray, "*shape"], constant: float) -> "Linear":
        return Linear(np.where(is_kept, self.value, constant), self.slopes * is_kept)

    def at_least(self, least: float) -> "Linear":
        return self.where(~(self.value < least), least)


class _Outline(NamedTuple):
    structure: PyTreeDef
    shapes: tuple[tuple[int, ...], ...]

    def filled(self, flat: Float[Array | np.ndarray, "*directions entries"]) -> PyTree:
        ends = np.cumsum([0, *map(math.prod, self.shapes)]).tolist()
        parts = zip(ends, ends[1:], self.shapes)
        return self.structure.unflatten(flat[..., a:b].reshape(flat.shape[:-1] + shape) for a, b, shape in parts)


def _outline(tree: PyTree) -> _Outline:
    leaves, structure = jax.tree.flatten(tree)
    return _Outline(structure, tuple(map(np.shape, leaves)))


def with_slopes(tree: PyTree, slopes: Float[np.ndarray, "directions entries"]) -> Linear:
    """The entries are those of the leaves, laid end to end."""
    return Linear(tree, _outline(tree).filled(slopes))


def _pushed_forward(fixed: tuple, value: Array, slopes: Array, *, of: Callable, outline: _Outline) -> tuple:
    def along(slope: Array) -> tuple:
        return jax.jvp(lambda flat: of(*fixed, outline.filled(flat)), (value,), (slope,), has_aux=True)

    return jax.vmap(along, out_axes=(None, 0, None))(slopes)


def through(function: Callable, fixed: tuple, given: Linear, at_once: int) -> tuple[Linear, PyTree]:
    """`function(*fixed, value)` gives what is differentiated, and anything else.

    Its program takes so many directions `at_once`, so that another number of them compiles nothing.
    """
    value, parts = np.concatenate(jax.tree.leaves(given.value), axis=None), jax.tree.leaves(given.slopes)
    outline, count = _outline(given.value), len(parts[0])
    slopes = np.zeros((at_once * max(-(-count // at_once), 1), len(value)))
    np.concatenate([part.reshape(count, math.prod(part.shape[1:])) for part in parts], axis=1, out=slopes[:count])
    found = [
        call(_pushed_forward, fixed, value, some, of=function, outline=outline)
        for some in slopes.reshape(-1, at_once, len(value))
    ]
    results, changes, rest = zip(*found)
    joined = jax.tree.map(lambda *each: (np.concatenate(each) if each[1:] else each[0])[:count], *changes)
    return Linear(results[0], joined), rest[0]
