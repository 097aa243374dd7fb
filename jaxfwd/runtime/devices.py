"""The devices that programs run on, and the sizes that suit them."""

import contextlib
import functools
from collections.abc import Iterator

import jax

from jaxfwd.runtime.settings import layout

# A GPU needs far more lanes than a CPU's cache holds before it is busy.
_ACCELERATOR_WIDENING = 32
_ACCELERATOR_ROWS = 256
CPU_SOLVER_ROWS = 256
# A slice has so many of the solver's rows at first, and mostly uses one.
ROWS_A_SLICE = 12


def devices() -> tuple[jax.Device, ...]:
    """Every device of the default backend, or the one chosen with `jax.default_device`."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return _devices_of(chosen) if chosen is None or isinstance(chosen, str) else (chosen,)


@functools.cache
def _devices_of(platform: str | None) -> tuple[jax.Device, ...]:
    return tuple(jax.devices(platform))


def is_cpu() -> bool:
    """Whether programs are laid out for a CPU."""
    return (layout.value or devices()[0].platform) == "cpu"


@contextlib.contextmanager
def on_the_host() -> Iterator[None]:
    """For small programs, which a CPU finishes before a GPU has been waited for."""
    if len(on := devices()) == 1 and on[0].platform == "cpu" and layout.value is None:
        yield
        return
    try:
        host = jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        # JAX_PLATFORMS may leave the CPU out.
        host = next(device for device in on if device.process_index == jax.process_index())
    with jax.default_device(host), layout(None):
        yield


def chunk_rows(on_cpu: int) -> int:
    """How many rows one call of a program takes."""
    return on_cpu if is_cpu() else on_cpu * _ACCELERATOR_WIDENING


def solver_rows(factors: int) -> int:
    """How many rows one call of the solver takes. A row's Jacobian grows with the square of the `factors`."""
    if is_cpu():
        return CPU_SOLVER_ROWS
    # Whole tiles of slices, unless even one would take too much memory.
    return _ACCELERATOR_ROWS * (ROWS_A_SLICE * min(max(36 // factors**2, 1), 4) if factors <= 10 else 3)


def rows_at_once() -> int:
    """How many rows run side by side within a program."""
    return 1 if is_cpu() else _ACCELERATOR_ROWS
