"""Telling concrete arrays from traced ones, and storing either without loss."""

from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfwd.errors import InputError

AnyArray = jax.Array | np.ndarray


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_staging() -> bool:
    """Whether a `jit` or a loop is recording, even though every argument at hand is concrete."""
    return is_traced(jax.device_put(_PROBE))


_PROBE = np.int32(0)


def namespace(*arrays: Any) -> ModuleType:
    """NumPy for concrete arrays, where `jax.numpy` would compile once for every new shape."""
    return jnp if is_traced(arrays) else np


def working_dtype() -> np.dtype:
    return np.dtype(np.float64 if jax.config.read("jax_enable_x64") else np.float32)


def floats(value: Any, name: str) -> Any:
    """A float64 NumPy copy of concrete input; traced input stays traced."""
    if not isinstance(value, np.ndarray) and is_traced(value):
        return jnp.asarray(value, dtype=float)
    try:
        return np.array(value, dtype=np.float64)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{name} must be a number or a rectangular array of numbers") from None


def immutable(array: Any) -> jax.Array:
    """A JAX array, unless JAX would round it to float32: then a read-only NumPy array."""
    if isinstance(array, np.ndarray) and working_dtype() != np.float64:
        array.setflags(write=False)
        return array  # type: ignore[return-value]
    return jnp.asarray(array)
