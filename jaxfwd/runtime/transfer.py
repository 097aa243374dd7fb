"""Handing small arrays to JAX. By `jax.device_put` alone, a warm Heston surface takes 1.18 times as long."""

import contextlib
import functools
from collections.abc import Callable

import jax
import numpy as np
from jax.extend.backend import backends
from jaxtyping import PyTree

from jaxfwd.runtime import internals
from jaxfwd.runtime.arrays import is_transforming
from jaxfwd.runtime.devices import devices


@functools.cache
def _direct(device: jax.Device) -> Callable[[np.ndarray], jax.Array]:
    """What `jax.device_put` ends in. That is not public, so it is used only after it has been seen to work."""
    with contextlib.suppress(Exception):
        batched_device_put = internals.optional("jaxlib.xla_client", "batched_device_put")
        sharding = jax.device_put(probe := np.arange(3, dtype=np.int32), device).sharding
        typed = functools.lru_cache(128)(jax.core.ShapedArray)

        def put(array: np.ndarray) -> jax.Array:
            return batched_device_put(typed(array.shape, array.dtype), sharding, [array], [device], False)

        if np.array_equal(sample := put(probe), probe) and isinstance(sample, jax.Array) and not sample.committed:
            return put
    return jax.device_put


@functools.cache
def _is_the_only(device: jax.Device) -> bool:
    return len(backends()) == 1 and jax.devices() == [device]


def usable_on(device: jax.Device, tree: PyTree) -> PyTree:
    """With a NumPy copy of each array that is elsewhere. A program refuses one that is committed to another device."""
    if _is_the_only(device):
        return tree
    return jax.tree.map(
        lambda leaf: np.asarray(leaf) if isinstance(leaf, jax.Array) and leaf.devices() != {device} else leaf, tree
    )


def on_device(tree: PyTree) -> PyTree:
    """`jax.device_put(tree)`."""
    if len(on := devices()) > 1 or is_transforming():
        return jax.device_put(tree)
    put = _direct(on[0])

    def moved(leaf: np.ndarray | jax.Array) -> jax.Array:
        is_ready = isinstance(leaf, np.ndarray) and leaf.dtype == jax.dtypes.canonicalize_dtype(leaf.dtype)
        return put(leaf) if is_ready else jax.device_put(leaf)  # type: ignore[arg-type]

    return jax.tree.map(moved, tree)
