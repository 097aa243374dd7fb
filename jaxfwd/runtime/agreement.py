"""Making sure that processes which share a job were given the same one."""

import hashlib
from typing import Any

import jax
import numpy as np

from jaxfwd.errors import InputError
from jaxfwd.runtime.arrays import is_transforming
from jaxfwd.runtime.devices import devices
from jaxfwd.runtime.settings import numerical_settings, versions


def spans_processes() -> bool:
    return len(on := devices()) > 1 and len({device.process_index for device in on}) > 1 and not is_transforming()


def require_agreement(*given: Any) -> None:
    """Each process prices a share of the rows with its own model, so a difference would not show in the result."""
    if not spans_processes():
        return
    from jax.experimental import multihost_utils

    digest = hashlib.blake2b(repr((versions(), numerical_settings())).encode())
    for leaf in map(np.asarray, jax.tree.leaves(given)):
        digest.update(repr(leaf.tolist()).encode() if leaf.dtype == object else leaf.tobytes())
    digests = multihost_utils.process_allgather(np.frombuffer(digest.digest(), np.uint8))
    if (odd := (digests != digests[0]).any(axis=1)).any():
        raise InputError(f"process {odd.argmax()} has another model, book, setting or version than process 0")
