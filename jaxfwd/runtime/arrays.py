"""Telling concrete arrays from traced ones, and storing either without loss."""

import copy
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from types import ModuleType
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import get_opaque_trace_state

from jaxfwd.errors import InputError
from jaxfwd.runtime.settings import with_present_settings

Outcome = TypeVar("Outcome")


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def outside_transformations(task: Callable[[], Outcome]) -> Outcome:
    """A JAX transformation records only its own thread."""
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(with_present_settings(task)).result()


with ThreadPoolExecutor(1) as _thread:
    _UNTRANSFORMED = _thread.submit(get_opaque_trace_state).result()


def is_transforming() -> bool:
    """Whether a JAX transformation is recording, even if every argument at hand is concrete."""
    return bool(get_opaque_trace_state() != _UNTRANSFORMED)


def active_namespace() -> ModuleType:
    return jnp if is_transforming() else np


def namespace(*arrays: Any) -> ModuleType:
    """NumPy for concrete arrays, where `jax.numpy` would compile once for every new shape."""
    return jnp if is_traced(arrays) else np


def working_dtype() -> np.dtype:
    return np.dtype(np.float64 if jax.config.read("jax_enable_x64") else np.float32)


def constant(table: np.ndarray) -> jax.Array:
    """A lasting NumPy table, for use in a trace. JAX remembers an array's dtype even if the precision then changes."""
    return jnp.asarray(table.copy())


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
    if isinstance(array, np.ndarray) and (working_dtype() != np.float64 or is_transforming()):
        array.setflags(write=False)
        return array  # type: ignore[return-value]
    return jax.device_put(array)


Module = TypeVar("Module", bound=eqx.Module)


def with_static(module: Module, **values: object) -> Module:
    changed = copy.copy(module)
    for name, value in values.items():
        object.__setattr__(changed, name, value)
    return changed
