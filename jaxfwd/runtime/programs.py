"""Programs that are compiled once, whichever calculation uses them.

JAX compiles a nested `jit` again inside every caller. So a calculation is written as a *pipeline*: plain Python that
passes the results of one `program` to the next, and loops with `repeat`. Under `launch` each program is an executable
of its own, and its results are opaque and stay on the device. Anywhere else the same pipeline is pure JAX.
"""

import contextvars
import dataclasses
import functools
import inspect
import threading
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.tree_util import PyTreeDef
from jaxtyping import Array, Bool, PyTree

from jaxfwd.runtime.bundles import bundled, opened
from jaxfwd.runtime.executables import Executable, on_each_device, on_one_device
from jaxfwd.runtime.fusion import as_one_kernel
from jaxfwd.runtime.naming import program_name
from jaxfwd.runtime.precision import precisely
from jaxfwd.runtime.settings import numerical_settings
from jaxfwd.runtime.transfer import usable_on

Arguments = ParamSpec("Arguments")
Outcome = TypeVar("Outcome")
State = TypeVar("State")
Extra = TypeVar("Extra")


@dataclasses.dataclass
class _Launch:
    """Once a program has to compile, the rest of the pipeline is a `dry_run` on shapes, to start the others too.

    Compiled one after another, they make a first price take 1.2 times as long on two cores.
    """

    devices: tuple[jax.Device, ...]
    settings: tuple
    is_unoptimised: bool
    dry_run: bool = False


_launch: contextvars.ContextVar[_Launch | None] = contextvars.ContextVar("launch", default=None)
_precompiling = contextvars.ContextVar("rehearsing", default=False)
_unoptimised: set[Callable] = set()


@functools.cache
def _mesh(devices: tuple[jax.Device, ...]) -> Mesh:
    return Mesh(np.array(devices), ("devices",))


def _type_of(leaf: object) -> object:
    # A JAX array's own `shape` and `dtype` are several times slower to read.
    typed = getattr(leaf, "aval", leaf)
    return (typed.shape, typed.dtype) if hasattr(typed, "shape") else type(leaf)  # type: ignore[attr-defined]


def _shape_of(leaf: Array) -> jax.ShapeDtypeStruct | Array:
    """In the precision that JAX will give it. A Python number stands for itself."""
    if not hasattr(leaf, "shape"):
        return leaf
    return jax.ShapeDtypeStruct(leaf.shape, jax.dtypes.canonicalize_dtype(leaf.dtype))


def _on_bundles(function: Callable, structure: PyTreeDef, static: dict[str, object]) -> Callable[..., PyTree]:
    def of_leaves(*leaves: Array) -> PyTree:
        results = precisely(function)(*opened(jax.tree.unflatten(structure, leaves), jnp), **static)
        return tuple(map(bundled, results)) if type(results) is tuple else bundled(results)

    return of_leaves


class _Program:
    def __init__(self, function: Callable) -> None:
        self._function = function
        self._executables: dict[tuple, Executable] = {}
        self._tracing = threading.Lock()
        parameters = inspect.signature(function).parameters.values()
        self._inlined = jax.jit(
            precisely(function), static_argnames=[each.name for each in parameters if each.kind is each.KEYWORD_ONLY]
        )

    def _build(self, key: tuple, leaves: list, static: dict[str, object]) -> Executable:
        signature, _, on = key
        of_leaves = functools.partial(as_one_kernel, _on_bundles(self._function, signature[0], static))
        # Both levels of optimisation share a trace.
        name = program_name(self._function, (signature, len(on)), on[0])
        shapes = [*map(_shape_of, leaves)]
        token = _launch.set(None)
        try:
            with self._tracing:
                if key not in self._executables:
                    self._executables[key] = (
                        on_each_device(of_leaves, name, shapes, _mesh(on))
                        if len(on) > 1
                        else on_one_device(of_leaves, name, shapes, on[0], self._function in _unoptimised)
                    )
            return self._executables[key]
        finally:
            _launch.reset(token)

    def __call__(self, *arguments: PyTree, **static: object) -> PyTree:
        if (run := _launch.get()) is None:
            return self._inlined(*arguments, **static)
        leaves, structure = jax.tree.flatten(arguments)
        key = (structure, *map(_type_of, leaves), *static.values(), run.settings), run.is_unoptimised, run.devices
        if (found := self._executables.get(key)) is None:
            run.dry_run, found = True, self._build(key, leaves, static)
        return found.shapes if run.dry_run else found.compiled.result()(*leaves)


@functools.cache
def program(function: Callable[Arguments, Outcome]) -> Callable[Arguments, Outcome]:
    """Its keyword-only arguments are constants. A plain tuple that it returns can be taken apart by a pipeline."""
    return _Program(function)


def program_for_one_use(function: Callable[Arguments, Outcome]) -> Callable[Arguments, Outcome]:
    """A `program` that shares no trace with another call."""
    return _Program(function)


def unoptimised_on_cpu(function: Callable[Arguments, Outcome]) -> Callable[Arguments, Outcome]:
    """Marks a function that computes so little that a CPU compiles it unoptimised, in half the time."""
    _unoptimised.add(function)
    return function


def _fetched(results: PyTree, on: tuple[jax.Device, ...]) -> list[PyTree]:
    """The results of each device, as NumPy arrays. This is the one place that waits for a device."""
    if len(on) == 1:
        return [opened(results if on[0].platform == "cpu" else jax.device_get(results), np)]
    everywhere = jax.device_get(_gathered(on)(results))
    return [opened(jax.tree.map(lambda leaf, row=row: leaf[row], everywhere), np) for row in range(len(on))]


@functools.cache
def _gathered(on: tuple[jax.Device, ...]) -> Callable[[PyTree], PyTree]:
    return jax.jit(lambda results: results, out_shardings=NamedSharding(_mesh(on), PartitionSpec()))


def repeat(body: Callable[[State], tuple[State, Extra, Bool[Array, ""]]], state: State) -> tuple[State, Extra]:
    """Apply `body` at least once, and again while it says so. With nothing left to do, it must change nothing.

    Besides the state it gives something extra, of which the last is kept.
    """
    if (run := _launch.get()) is None:
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(body := jax.jit(body), state)[1])
        return jax.lax.while_loop(lambda last: last[2], lambda last: body(last[0]), (state, blank, jnp.array(True)))[:2]
    while True:
        state, extra, again = body(state)
        if run.dry_run or not any(_fetched(again, run.devices)):
            return state, extra


def in_chunks(pipeline: Callable[[PyTree], Outcome], rows: PyTree, size: int) -> Outcome:
    """`pipeline(rows)`, for `size` of the rows at a time. A launch is given just so many."""
    if _launch.get() is not None or (count := len(jax.tree.leaves(rows)[0])) <= size:
        return pipeline(rows)
    numbers = np.minimum(np.arange(count + -count % size), count - 1).reshape(-1, size)
    found = jax.lax.map(pipeline, jax.tree.map(lambda leaf: leaf[numbers], rows))
    return jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, 2)[:count], found)


def stop_gradient(tree: Outcome) -> Outcome:
    """`stop_gradient`, between two programs."""
    return jax.lax.stop_gradient(tree) if _launch.get() is None else tree


def attach_derivatives(found: Outcome, attach: Callable[[Outcome], Outcome]) -> Outcome:
    """`attach(found)` gives the same values with their derivatives. It is pure JAX, and a launch has no use for it."""
    return attach(found) if _launch.get() is None else found


def _placed(rows: list[PyTree], on: tuple[jax.Device, ...]) -> PyTree:
    def placed(*leaves: Array) -> Array:
        host = np.stack(leaves)
        return jax.make_array_from_callback(host.shape, sharding, host.__getitem__)

    sharding = NamedSharding(_mesh(on), PartitionSpec("devices"))
    return jax.tree.map(placed, *rows)


def precompile(task: Callable[[], object]) -> None:
    """Starts to compile every program that `task` launches, and waits for none. Each returns zeros."""
    token = _precompiling.set(True)
    try:
        with np.errstate(all="ignore"):
            task()
    finally:
        _precompiling.reset(token)


def is_precompiling() -> bool:
    return _precompiling.get()


def _finished(pipeline: Callable[..., PyTree], given: tuple, run: _Launch) -> list[PyTree]:
    while True:
        run.dry_run = is_precompiling()
        results = pipeline(*given)
        if is_precompiling():
            own = jax.tree.map(lambda leaf: np.zeros(leaf.shape[len(run.devices) > 1 :], leaf.dtype), results)
            return [opened(own, np)] * len(run.devices)
        if not run.dry_run:
            return _fetched(results, run.devices)


def launch(pipeline: Callable[..., PyTree], arguments: list[tuple], on: tuple[jax.Device, ...]) -> list[PyTree]:
    """The results of `pipeline`, as NumPy arrays, for one tuple of `arguments` on each device."""
    run = _Launch(on, numerical_settings(), jax.config.read("jax_disable_most_optimizations"))
    given, token = _placed(arguments, on) if len(on) > 1 else usable_on(on[0], arguments[0]), _launch.set(run)
    try:
        return _finished(pipeline, given, run)
    finally:
        _launch.reset(token)
