"""Compiled programs that a later process neither traces nor compiles again.

JAX's persistent cache finds a program by its trace, and tracing a Diffrax solve takes seconds. So the trace is kept
too, by `jax.export`, under a digest of the function, the shapes of its arguments, the settings and the source.
No digest can cover all that a user's subclass calls, so a program that holds one is traced in every process.
"""

import contextlib
import hashlib
import pickle
import re
import warnings
from collections.abc import Callable
from concurrent.futures import Future
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import jax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.tree_util import PyTreeDef
from jaxtyping import Array, PyTree

from jaxfwd.runtime import cache
from jaxfwd.runtime.bundles import outline
from jaxfwd.runtime.compiler_options import ON_GPU, options_for
from jaxfwd.runtime.devices import platform_name
from jaxfwd.runtime.files import write_atomically
from jaxfwd.runtime.naming import ProgramName
from jaxfwd.runtime.threads import in_background

Outcome = TypeVar("Outcome")


class Executable(NamedTuple):
    """The `shapes` of its results are known before it has compiled."""

    compiled: Future[Callable]
    shapes: PyTree


def _retrying_bad_entry(compile: Callable[[], Outcome]) -> Outcome:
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


def _compiled(lowered: jax.stages.Lowered, options: dict[str, Any]) -> Callable:
    try:
        return _retrying_bad_entry(lambda: lowered.compile(options))
    except jax.errors.JaxRuntimeError as error:
        if "compile option" not in str(error):
            raise
        warnings.warn(f"jaxfwd compiles more slowly under this release of JAX: {error}", RuntimeWarning, stacklevel=1)
    return _retrying_bad_entry(lowered.compile)


def _kept_trace(path: Path, name: ProgramName) -> tuple[jax.export.Exported, PyTreeDef] | None:
    # A file that is missing or damaged costs a trace and nothing else.
    with contextlib.suppress(Exception):
        digest, payload = (content := path.read_bytes())[:64], content[64:]
        if hashlib.blake2b(payload).digest() == digest:
            # The folder holds machine code, and so is trusted already.
            results, program = pickle.loads(payload)
            with contextlib.suppress(OSError):
                for used in (path, *cache.entries(name.text)):
                    used.touch()
            return jax.export.deserialize(program), jax.tree.structure(results)
    return None


def _new_trace(
    function: Callable, leaves: list, path: Path | None, device: Any
) -> tuple[jax.export.Exported, PyTreeDef]:
    structures = []

    def flat(*leaves: Any) -> list:
        results, structure = jax.tree.flatten(function(*leaves))
        structures.append(structure)
        return results

    program = jax.export.export(jax.jit(flat), platforms=[platform_name(device)])(*leaves).serialize()
    if path is not None:
        with contextlib.suppress(OSError, pickle.PicklingError):
            payload = pickle.dumps((outline(structures[0]), program))
            write_atomically(path, hashlib.blake2b(payload).digest() + payload)
            cache.evict(path.parent)
    return jax.export.deserialize(program), structures[0]


def _traced(function: Callable, name: ProgramName, leaves: list, device: Any) -> tuple[Callable, PyTree]:
    """The function, or its kept trace, and the shapes of its results."""
    if not name.has_user_code:
        # An exported program rounds `erfc` otherwise, so all are exported, even with no cache to keep them.
        path = (folder := cache.cache_folder()) and folder / name.trace
        # JAX exports only the custom calls that it promises to keep, which differ by platform.
        with contextlib.suppress(ValueError, NotImplementedError):
            trace, results = (path and _kept_trace(path, name)) or _new_trace(function, leaves, path, device)
            shapes = results.unflatten(jax.ShapeDtypeStruct(each.shape, each.dtype) for each in trace.out_avals)
            return lambda *leaves: results.unflatten(trace.call(*leaves)), shapes
    jitted = jax.jit(function)
    return jitted, jitted.eval_shape(*leaves)


def on_one_device(function: Callable, name: ProgramName, leaves: list, device: Any, is_unoptimised: bool) -> Executable:
    """Traces `function(*leaves)` now, and compiles it on another thread."""
    traced, shapes = _traced(function, name, leaves, device)

    def named(*leaves: Any) -> Any:
        return traced(*leaves)

    named.__name__, options = name.text, options_for(device.platform, is_unoptimised)
    return Executable(in_background(lambda: _compiled(jax.jit(named).lower(*leaves), options)), shapes)


def on_each_device(function: Callable, name: ProgramName, leaves: list, mesh: Mesh) -> Executable:
    """Every array has a first axis for the devices. They share any Python number."""
    rows = [leaf.update(shape=leaf.shape[1:]) if hasattr(leaf, "shape") else leaf for leaf in leaves]
    function = _traced(function, name, rows, mesh.local_devices[0])[0]

    def of_own_row(*leaves: Array) -> PyTree:
        return jax.tree.map(lambda leaf: leaf[None], function(*(leaf[0] if leaf.ndim else leaf for leaf in leaves)))

    of_own_row.__name__, split = name.text, PartitionSpec(*mesh.axis_names)
    specs = tuple(split if hasattr(leaf, "shape") else PartitionSpec() for leaf in leaves)
    sharded = jax.jit(jax.shard_map(of_own_row, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False))
    placed = [leaf.update(sharding=NamedSharding(mesh, split)) if hasattr(leaf, "shape") else leaf for leaf in leaves]
    traced, options = sharded.trace(*placed), ON_GPU if mesh.devices.flat[0].platform == "gpu" else {}
    return Executable(in_background(lambda: _compiled(traced.lower(), options)), traced.out_info)
