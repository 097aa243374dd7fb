"""Counting what an H100 would launch and wait for, on a machine that has none.

XLA compiles each program for the card, which gives the kernels in each loop and branch. The same program then runs
on the CPU, which gives how often each of those is entered. It needs JAX's CUDA plugin, but none of NVIDIA's libraries.
"""

import contextlib
import dataclasses
import functools
import itertools
import re
import threading
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from unittest import mock

import jax
from jax.experimental.topologies import get_topology_desc
from jax.extend.core import ClosedJaxpr, Literal

from jaxfwd.runtime import programs
from jaxfwd.runtime.executables import Executable
from jaxfwd.runtime.settings import layout

# The figures of an H100 SXM, as XLA's `GpuTargetConfigProto`.
_H100 = """
gpu_device_info {
  cuda_compute_capability { major: 9 } core_count: 132 fpus_per_core: 128 clock_rate_ghz: 1.98
  threads_per_warp: 32 threads_per_block_limit: 1024 threads_per_core_limit: 2048
  registers_per_core_limit: 65536 registers_per_block_limit: 65536
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 232448 shared_memory_per_core: 233472
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  l2_cache_size: 52428800 device_memory_size: 84978434048 memory_bandwidth: 3352320000000
}
platform_name: "CUDA" dnn_version_info { major: 9 minor: 10 } device_description_str: "NVIDIA H100 80GB HBM3"
"""
_NO_KERNEL = re.compile(r"parameter|constant|tuple|get-tuple-element|bitcast|after-all|add-dependency|.*-done")
# The parameter that holds the body of each of JAX's loops and branches, and of each call that XLA inlines.
_BODIES = {"while": "body_jaxpr", "scan": "jaxpr", "cond": "branches"}
_CALLS = {"jit": "jaxpr", "closed_call": "call_jaxpr", "custom_jvp_call": "call_jaxpr"}

Turns = Counter[tuple[int, int]]


@dataclasses.dataclass
class Census:
    """A call of a library counts as one kernel. `most_bytes` are those of the program that needs the most."""

    kernels: int = 0
    waits: int = 0
    most_bytes: int = 0


def _numbered(closed: ClosedJaxpr, numbers: Iterator[int], turns: Turns | None, *given: jax.Array) -> list:
    """Evaluates it with a number on each loop and branch. If there are `turns`, each of their bodies counts its own."""

    def watched(number: int, branch: int, body: ClosedJaxpr) -> ClosedJaxpr:
        def counting(*arrays: jax.Array) -> list:
            if turns is not None:
                jax.debug.callback(lambda: turns.update([(number, branch)]))
            return _numbered(body, numbers, turns, *arrays)

        return jax.make_jaxpr(counting)(*body.in_avals)

    def read(variables: list) -> list:
        return [each.val if isinstance(each, Literal) else values[each] for each in variables]

    values = dict(zip([*closed.jaxpr.constvars, *closed.jaxpr.invars], [*closed.consts, *given]))
    for equation in closed.jaxpr.eqns:
        primitive, arguments, settings = equation.primitive, read(equation.invars), dict(equation.params)
        if primitive.name in _CALLS:
            found = _numbered(settings[_CALLS[primitive.name]], numbers, turns, *arguments)
        elif name := _BODIES.get(primitive.name):
            watch, bodies = functools.partial(watched, number := next(numbers)), settings[name]
            settings[name] = tuple(map(watch, itertools.count(), bodies)) if name == "branches" else watch(0, bodies)
            with jax.named_scope(f"numbered_{number}"):
                found = primitive.bind(*arguments, **settings)
        else:
            found = primitive.bind(*arguments, **settings)
        values.update(zip(equation.outvars, found if primitive.multiple_results else [found]))
    return read(closed.jaxpr.outvars)


def _count(hlo: str, turns: Turns, census: Census) -> None:
    """One run of a program. XLA waits for the device at each branch, and each test of a loop of unknown length."""
    parts = re.findall(r"(?ms)^(ENTRY )?%?([\w.-]+) \(.*?\{\n(.*?)^\}", hlo)
    computations = {entry.strip() or name: lines.splitlines() for entry, name, lines in parts}

    def enter(name: str, times: int) -> None:
        for line in computations[name]:
            operation = re.search(r"= (?:\(.*?\)|\S+) ([\w-]+)\(", line)[1]
            named = dict(re.findall(r"(\w+)=%([\w.-]+)", line))
            number = int([-1, *re.findall(r"numbered_(\d+)", line)][-1])
            if operation == "while" and (known := re.search(r'known_trip_count":\{"n":"(\d+)', line)):
                enter(named["body"], times * int(known[1]))
            elif operation == "while":
                census.waits += (tests := times + turns[number, 0])
                enter(named["condition"], tests)
                enter(named["body"], turns[number, 0])
            elif operation == "conditional":
                census.waits += times
                listed = re.search(r"branch_computations=\{(.*?)\}", line)
                branches = listed[1].split(", ") if listed else [named["false_computation"], named["true_computation"]]
                for branch, body in enumerate(branches):
                    enter(body.lstrip("%"), turns[number, branch])
            elif operation == "call":
                enter(named["to_apply"], times)
            elif not _NO_KERNEL.fullmatch(operation):
                census.kernels += times

    enter("ENTRY", 1)


@contextlib.contextmanager
def taking_census() -> Iterator[Census]:
    """Of all that jaxfwd launches within. Each fetch of results counts as a wait."""
    census, lock, on_the_host, fetched = Census(), threading.Lock(), programs.on_one_device, programs._fetched
    card = get_topology_desc(platform="cuda", target_config=_H100, topology="1x1x1").devices[0]

    def on_the_card(function: Callable, name: object, leaves: list, *rest: object) -> Executable:
        if layout.value != "gpu":
            return on_the_host(function, name, leaves, *rest)
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*leaves)
        placed = [
            jax.ShapeDtypeStruct(each.shape, each.dtype, sharding=jax.sharding.SingleDeviceSharding(card))
            for each in closed.in_avals
        ]
        traced = jax.jit(lambda *given: _numbered(closed, itertools.count(), None, *given)).trace(*placed)
        compiled, turns = traced.lower(lowering_platforms=("cuda",)).compile(), Turns()
        on_cpu = jax.jit(lambda *given: _numbered(closed, itertools.count(), turns, *given))
        hlo, memory = compiled.as_text(), compiled.memory_analysis()
        needed = memory.argument_size_in_bytes + memory.output_size_in_bytes + memory.temp_size_in_bytes

        def counted(*given: jax.Array) -> object:
            with lock:
                turns.clear()
                found = jax.block_until_ready(on_cpu(*given))
                jax.effects_barrier()
                _count(hlo, turns, census)
                census.most_bytes = max(census.most_bytes, needed)
            return jax.tree.unflatten(jax.tree.structure(shapes), found)

        (ready := Future()).set_result(counted)
        return Executable(ready, shapes)

    def waited_for(*arguments: object) -> object:
        with lock:
            census.waits += layout.value == "gpu"
        return fetched(*arguments)

    with layout("gpu"), mock.patch.multiple(programs, on_one_device=on_the_card, _fetched=waited_for):
        yield census
