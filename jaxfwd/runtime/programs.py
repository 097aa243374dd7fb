"""Compiled programs that a later process neither traces nor compiles again.

JAX's persistent cache finds a program by its trace, and tracing a Diffrax solve takes seconds. So the trace is kept
too, by `jax.export`, under a digest of the function, the shapes of its arguments, the settings and the source.
"""

import contextlib
import hashlib
import re
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import jax
from jax.tree_util import PyTreeDef

from jaxfwd.runtime import cache, skeleton
from jaxfwd.runtime.files import write_atomically
from jaxfwd.runtime.settings import hardware, numerical_settings, versions

Outcome = TypeVar("Outcome")

# XLA's older CPU code generator is twice as quick, and two passes spend seconds on copying nested loops.
_QUICK_ON_CPU: dict[str, str | bool] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_disable_hlo_passes": "while-loop-invariant-code-motion,simplify-while-loops",
}
# JAX's settings that say where things are kept or run, and change no trace.
_INCIDENTAL = re.compile("cache|jax_default_device|jax_platforms|traceback|preemption|log")


def mending(compile: Callable[[], Outcome]) -> Outcome:
    """A bad entry of the cache is dropped, and compiled again."""
    try:
        return compile()
    except UserWarning as warning:
        if not (named := re.match(cache.UNREADABLE, str(warning))):
            raise
    try:
        for path in cache.entries(named[1]):
            path.unlink(missing_ok=True)
    except OSError:
        cache.disable_cache()
    return compile()


def program_name(function: Callable, identity: tuple, device: Any) -> str:
    parts = [f"{part.__module__}.{part.__qualname__}" if hasattr(part, "__qualname__") else part for part in identity]
    settings = sorted((name, str(value)) for name, value in jax.config.values.items() if not _INCIDENTAL.search(name))
    digest = hashlib.blake2b(repr((parts, settings, versions(), hardware(device))).encode(), digest_size=16)
    return f"{cache.PREFIX}{function.__name__.strip('_')}_{digest.hexdigest()}"


def _compiled(function: Callable, name: str, leaves: list, device: Any) -> Callable:
    def named(*leaves: Any) -> Any:
        return function(*leaves)

    named.__name__ = name
    lowered = jax.jit(named).lower(*leaves)
    if device.platform == "cpu":
        # A later XLA may no longer know the options.
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            return mending(lambda: lowered.compile(_QUICK_ON_CPU))
    return mending(lowered.compile)


def _kept_trace(path: Path) -> tuple[jax.export.Exported, PyTreeDef] | None:
    # A file that is missing or damaged costs a trace and nothing else.
    with contextlib.suppress(Exception):
        digest, payload = (content := path.read_bytes())[:64], content[64:]
        if hashlib.blake2b(payload).digest() == digest:
            text, _, program = payload.partition(b"\n")
            with contextlib.suppress(OSError):
                for used in (path, *cache.entries(path.stem)):
                    used.touch()
            return jax.export.deserialize(bytearray(program)), skeleton.structure_of(text)
    return None


def _new_trace(function: Callable, leaves: list, path: Path, device: Any) -> tuple[jax.export.Exported, PyTreeDef]:
    structures = []

    def flat(*leaves: Any) -> list:
        results, structure = jax.tree.flatten(function(*leaves))
        structures.append(structure)
        return results

    platform = jax.export.default_export_platform() if device.platform == "gpu" else device.platform
    program = jax.export.export(jax.jit(flat), platforms=[platform])(*leaves).serialize()
    with contextlib.suppress(OSError, TypeError):
        payload = skeleton.text_of(structures[0]).encode() + b"\n" + program
        write_atomically(path, hashlib.blake2b(payload).digest() + payload)
        cache.evict(path.parent)
    return jax.export.deserialize(program), structures[0]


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

        name = program_name(function, (*identity, signature), device)
        if (folder := cache.cache_folder()) is None:
            return _compiled(of_leaves, name, leaves, device)
        path = folder / f"{name}.trace"
        try:
            trace, results = _kept_trace(path) or _new_trace(of_leaves, leaves, path, device)
        except (ValueError, NotImplementedError):
            # JAX exports only the custom calls that it promises to keep, which differ by platform.
            return _compiled(of_leaves, name, leaves, device)
        return _compiled(lambda *leaves: results.unflatten(trace.call(*leaves)), name, leaves, device)

    def call(*arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        types = [(leaf.shape, leaf.dtype) if hasattr(leaf, "shape") else type(leaf) for leaf in leaves]
        signature = (structure, *types, numerical_settings(), jax.config.read("jax_disable_most_optimizations"))
        if (found := loaded.get(signature)) is None:
            with compiling:
                found = loaded[signature] = loaded.get(signature) or program(signature, leaves)
        return found(*leaves)

    return call
