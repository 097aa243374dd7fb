"""A pytree's small arrays packed into two buffers.

A launch pays for each buffer that it takes or returns. Unpacked, a warm Heston surface takes 1.37 times as long.
"""

import functools
import math
from types import ModuleType
from typing import NamedTuple, final

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from jaxfwd.runtime.arrays import working_dtype

# Copying a larger array would cost more than a buffer of its own.
_LARGEST_PACKED = 4096
_WHOLE = ("bool", "int8", "int32")


class LeafType(NamedTuple):
    shape: tuple[int, ...]
    dtype: str


@final
class Contents:
    """What a bundle holds. There is one object for each, so that comparing two costs nothing."""

    def __init__(self, structure: PyTreeDef, types: tuple[LeafType, ...], floats: str) -> None:
        self.structure, self.types, self.floats = structure, types, floats
        small = [place for place, each in enumerate(types) if math.prod(each.shape) <= _LARGEST_PACKED]
        kinds = [[place for place in small if types[place].dtype in names] for names in ((floats,), _WHOLE)]
        self.packed = [(places, dtype) for places, dtype in zip(kinds, (floats, "int32")) if places]
        self.loose = sorted(set(range(len(types))).difference(*kinds))

    def __repr__(self) -> str:
        return f"Contents({self.structure}, {self.types})"

    def __reduce__(self) -> tuple:
        return _contents_from, (outline(self.structure), self.types, self.floats)


@functools.cache
def contents_of(structure: PyTreeDef, types: tuple[LeafType, ...], floats: str) -> Contents:
    return Contents(structure, types, floats)


def outline(structure: PyTreeDef) -> PyTree:
    """A tree that has this structure. That itself does not survive a pickle if it holds an Equinox module."""
    return structure.unflatten([0] * structure.num_leaves)


def _contents_from(tree: PyTree, types: tuple[LeafType, ...], floats: str) -> Contents:
    return contents_of(jax.tree.structure(tree), types, floats)


@final
@jax.tree_util.register_pytree_node_class
class Bundle:
    __slots__ = ("buffers", "contents")

    def __init__(self, contents: Contents, buffers: tuple) -> None:
        self.contents, self.buffers = contents, buffers

    def tree_flatten(self) -> tuple[tuple, Contents]:
        return self.buffers, self.contents

    @classmethod
    def tree_unflatten(cls, contents: Contents, buffers: tuple) -> "Bundle":
        return cls(contents, buffers)

    def opened(self, xp: ModuleType) -> PyTree:
        contents, buffers = self.contents, [*map(xp.asarray, self.buffers)]
        leaves = dict(zip(contents.loose, buffers[len(contents.packed) :]))
        for (places, _), buffer in zip(contents.packed, buffers):
            start = 0
            for place in places:
                shape, dtype = contents.types[place]
                end = start + math.prod(shape)
                part = (buffer[start:end] if xp is np else jax.lax.slice(buffer, (start,), (end,))).reshape(shape)
                leaves[place], start = part if part.dtype == dtype else part.astype(dtype), end
        return contents.structure.unflatten([leaves[place] for place in range(len(leaves))])


def bundled(tree: PyTree) -> Bundle:
    given, structure = jax.tree.flatten(tree)
    leaves = [*map(jnp.asarray, given)]
    contents = contents_of(
        structure, tuple(LeafType(leaf.shape, leaf.dtype.name) for leaf in leaves), working_dtype().name
    )
    packed = [
        jax.lax.concatenate([jax.lax.convert_element_type(leaves[place].ravel(), dtype) for place in places], 0)
        for places, dtype in contents.packed
    ]
    return Bundle(contents, (*packed, *(leaves[place] for place in contents.loose)))


def is_bundle(node: PyTree) -> bool:
    return type(node) is Bundle


def opened(tree: PyTree, xp: ModuleType) -> PyTree:
    """With each bundle replaced by what it holds, as arrays of `numpy` or `jax.numpy`."""
    if is_bundle(tree):
        return tree.opened(xp)
    return jax.tree.map(lambda node: node.opened(xp) if is_bundle(node) else node, tree, is_leaf=is_bundle)
