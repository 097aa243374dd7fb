"""Compiled programs kept on disk, so that a later process neither traces nor compiles them again.

JAX's own persistent cache finds a program by its trace, and tracing a Diffrax solve takes seconds. Here the key
is the function, the shapes of its arguments, the source of jaxfwd and the machine.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import threading
from collections.abc import Callable
from importlib import metadata
from pathlib import Path
from typing import Any

import jax
import numpy as np
import platformdirs
from jax.experimental import serialize_executable

from jaxfwd.runtime.arrays import working_dtype
from jaxfwd.runtime.files import write_atomically

_MOST_BYTES = 512 << 20
_folder: Path | None = None
# XLA's older CPU code generator is twice as quick, and two passes spend seconds on copying nested loops.
_QUICK_ON_CPU: dict[str, str | bool] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_disable_hlo_passes": "while-loop-invariant-code-motion,simplify-while-loops",
}


def enable_cache(folder: str | os.PathLike | None = None) -> Path:
    """Keep compiled programs in `folder`: by default `$JAXFWD_CACHE`, or `jaxfwd` in the user's cache folder.

    The files hold executable code, so the folder must be one that nobody else can write to.
    """
    global _folder
    _folder = Path(folder or os.environ.get("JAXFWD_CACHE") or platformdirs.user_cache_dir("jaxfwd"))
    return _folder


@functools.cache
def _environment() -> str:
    source = hashlib.blake2b()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        source.update(path.read_bytes())
    versions = [metadata.version(name) for name in ("jax", "jaxlib", "diffrax", "equinox", "optax")]
    return repr((source.hexdigest(), versions, platform.uname(), os.cpu_count(), os.environ.get("XLA_FLAGS")))


@functools.cache
def _load_lapack() -> None:
    # Programs call LAPACK through pointers that JAX fills in only when it first lowers such a call.
    jax.jit(jax.lax.linalg.cholesky).lower(np.ones((1, 1), np.float32))


def _evict(folder: Path) -> None:
    kept = 0
    for path in sorted(folder.glob("*.program"), key=lambda path: -path.stat().st_mtime):
        kept += path.stat().st_size
        if kept > _MOST_BYTES:
            path.unlink()


def _stored(build: Callable[[], Any], path: Path, device: Any) -> Callable:
    # A file that is missing, damaged or unwritable costs a compilation and nothing else.
    with contextlib.suppress(Exception):
        digest, payload = (content := path.read_bytes())[:64], content[64:]
        if hashlib.blake2b(payload).digest() == digest:
            _load_lapack()
            program, *skeletons = pickle.loads(payload)
            inputs, outputs = map(jax.tree.structure, skeletons)
            loaded = serialize_executable.deserialize_and_load(program, inputs, outputs, device.client, [device])
            with contextlib.suppress(OSError):
                path.touch()
            return loaded
    compiled = build()
    with contextlib.suppress(OSError, ValueError, pickle.PicklingError, jax.errors.JaxRuntimeError):
        program, *structures = serialize_executable.serialize(compiled)
        # The structure of an Equinox module does not survive pickling, but the module itself does.
        payload = pickle.dumps([program, *(each.unflatten([0] * each.num_leaves) for each in structures)])
        path.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
        write_atomically(path, hashlib.blake2b(payload).digest() + payload)
        _evict(path.parent)
    return compiled


def _name(part: Any) -> str:
    return f"{part.__module__}.{part.__qualname__}" if hasattr(part, "__qualname__") else repr(part)


def _compiled(function: Callable, arguments: tuple, quick: bool) -> Any:
    lowered = jax.jit(function).lower(*arguments)
    if quick:
        # A later XLA may no longer know the options.
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            return lowered.compile(_QUICK_ON_CPU)
    return lowered.compile()


def cached_jit(function: Callable, identity: tuple, device: Any) -> Callable:
    """`jax.jit(function)` on one device, compiled once however many threads ask for it.

    `identity` holds the functions and constants that define it.
    """
    loaded: dict[Any, Callable] = {}
    compiling = threading.Lock()

    def program(signature: tuple, leaves: list) -> Callable:
        # An Equinox module is slow to flatten, so that is done only once in a call.
        def of_leaves(*leaves: Any) -> Any:
            return function(*signature[0].unflatten(leaves))

        of_leaves.__name__ = function.__name__
        build = functools.partial(_compiled, of_leaves, tuple(leaves), device.platform == "cpu")
        if _folder is None:
            return build()
        described = repr(([*map(_name, identity)], signature, device.device_kind, device.id, _environment()))
        digest = hashlib.blake2b(described.encode(), digest_size=16).hexdigest()
        return _stored(build, _folder / f"{function.__name__}-{digest}.program", device)

    def call(*arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        types = [(leaf.shape, leaf.dtype) if hasattr(leaf, "shape") else type(leaf) for leaf in leaves]
        signature = (structure, *types, working_dtype(), jax.config.read("jax_disable_most_optimizations"))
        if (found := loaded.get(signature)) is None:
            with compiling:
                found = loaded[signature] = loaded.get(signature) or program(signature, leaves)
        return found(*leaves)

    return call
