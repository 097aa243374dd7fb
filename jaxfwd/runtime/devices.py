"""The devices that programs run on, and the sizes that suit them."""

import contextlib
import functools
from collections.abc import Iterator

import jax
from jax.extend.backend import backends

from jaxfwd.runtime.settings import layout

# A GPU needs far more lanes than a CPU's cache holds before it is busy.
_ACCELERATOR_WIDENING = 32
# The fewest rows in a tile, and the most numbers in any one of its arrays.
_MIN_TILE_ROWS, _MAX_TILE_NUMBERS = 256, 1 << 27
# A batch on a GPU has so many times the solver's rows of one on a CPU, and so many times its blocks of options.
# The first of each must be equal, since some products have one block for each group.
_SOLVER_WIDENINGS, _BLOCK_WIDENINGS = (6, 96), (6, 64, 512)
CPU_SOLVER_ROWS = 256
# A slice has so many of the solver's rows at first, and mostly uses one.
ROWS_A_SLICE = 6


def devices() -> tuple[jax.Device, ...]:
    """Every device of the default backend, or the one chosen with `jax.default_device`."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return _devices_of(chosen) if chosen is None or isinstance(chosen, str) else (chosen,)


@functools.cache
def _devices_of(platform: str | None) -> tuple[jax.Device, ...]:
    return tuple(jax.devices(platform))


def platform_name(device: jax.Device) -> str:
    """As `jax.export` knows it: `cuda` or `rocm`, where the device itself only says `gpu`."""
    return next(name for name, client in backends().items() if client is device.client)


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


def solver_rows(factors: int, wanted: int = 0) -> int:
    """How many rows one call of the solver takes. A row's state grows with the square of the `factors`."""
    if is_cpu():
        return CPU_SOLVER_ROWS
    narrow, wide = (CPU_SOLVER_ROWS * widening for widening in _SOLVER_WIDENINGS)
    if wanted <= 4 * narrow or factors > 10:
        return narrow
    return wide if factors <= 5 else wide // 4


def block_rows(on_cpu: int, wanted: int = 0) -> int:
    """How many blocks of options one batch takes. A GPU has few sizes, as each compiles for seconds."""
    if is_cpu():
        return on_cpu
    sizes = [on_cpu * widening for widening in _BLOCK_WIDENINGS]
    return next((size for size in sizes if wanted <= 2 * size), sizes[-1])


def tile_rows(wanted: int, numbers_a_row: int) -> int:
    """How many rows a GPU runs side by side."""
    return max(min(max(wanted, _MIN_TILE_ROWS), _MAX_TILE_NUMBERS // numbers_a_row), 1)
