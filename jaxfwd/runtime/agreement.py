"""Making sure that processes which share a job were given the same one."""

import hashlib
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxfwd.errors import InputError
from jaxfwd.runtime.arrays import is_transforming
from jaxfwd.runtime.devices import devices
from jaxfwd.runtime.settings import numerical_settings, versions


def spans_processes() -> bool:
    return len(on := devices()) > 1 and len({device.process_index for device in on}) > 1 and not is_transforming()


def from_every_process(own: np.ndarray) -> np.ndarray:
    """A row for each process. All must call this together, with arrays of one shape."""
    firsts = {device.process_index: device for device in reversed(jax.devices())}
    mesh = Mesh(np.array([firsts[index] for index in sorted(firsts)]), ("processes",))
    split, whole = NamedSharding(mesh, PartitionSpec("processes")), NamedSharding(mesh, PartitionSpec())
    rows = jax.make_array_from_callback((len(firsts), *own.shape), split, lambda _: own[None])
    return np.asarray(jax.jit(lambda rows: rows, out_shardings=whole)(rows))


def require_agreement(*given: Any) -> None:
    """Each process prices a share of the rows with its own model, so a difference would not show in the result."""
    if not spans_processes():
        return
    digest = hashlib.blake2b(repr((versions(), numerical_settings())).encode())
    for leaf in map(np.asarray, jax.tree.leaves(given)):
        digest.update(repr(leaf.tolist()).encode() if leaf.dtype == object else leaf.tobytes())
    digests = from_every_process(np.frombuffer(digest.digest(), np.uint8))
    if (odd := (digests != digests[0]).any(axis=1)).any():
        raise InputError(f"process {odd.argmax()} has another model, book, setting or version than process 0")
