"""The devices that programs run on, and the sizes that suit them."""

import functools

import jax

from jaxfwd.runtime.settings import layout

# A GPU needs far more lanes than a CPU's cache holds before it is busy.
_ACCELERATOR_WIDENING = 32
_ACCELERATOR_ROWS = 256
CPU_SOLVER_ROWS, _ACCELERATOR_ENTRIES = 256, 400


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


def chunk_rows(on_cpu: int) -> int:
    """How many rows one call of a program takes."""
    return on_cpu if is_cpu() else on_cpu * _ACCELERATOR_WIDENING


def solver_rows(factors: int) -> int:
    """How many rows one call of the solver takes. A row's Jacobian grows with the square of the `factors`."""
    return CPU_SOLVER_ROWS if is_cpu() else CPU_SOLVER_ROWS * min(max(_ACCELERATOR_ENTRIES // factors**2, 1), 64)


def rows_at_once() -> int:
    """How many rows run side by side within a program."""
    return 1 if is_cpu() else _ACCELERATOR_ROWS
