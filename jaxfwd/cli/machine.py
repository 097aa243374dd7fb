"""Setting JAX up as the flags ask: precision, device, other processes and the cache."""

import argparse
import os

import jax

from jaxfwd.errors import InputError
from jaxfwd.runtime.cache import disable_cache, enable_cache
from jaxfwd.runtime.settings import numerical_settings, versions

# These may differ among processes. Files are compared by their content.
_OWN_FLAGS = {"process_id", "coordinator", "quiet", "no_cache", "output", "out", "hosts", "digests"}
_FILES = {"model", "options", "quotes", "curve", "history", "products", "fit", "later_fit", "report"}


def _flags(arguments: argparse.Namespace) -> dict[str, str]:
    given = {name: value for name, value in vars(arguments).items() if name not in _OWN_FLAGS}
    for name in _FILES.intersection(given):
        is_word = name in ("model", "curve") and given[name] and not os.path.exists(given[name])
        given[name] = given[name] if is_word and os.sep not in given[name] else bool(given[name])
    flags = {
        name if name in ("command", "model") else f"--{name.replace('_', '-')}": repr(value)
        for name, value in given.items()
    }
    return (
        flags
        | {f"the version of {name}": version for name, version in versions().items()}
        | {"JAX's settings": repr(numerical_settings())}
    )


def _start(device: str | None) -> None:
    try:
        jax.devices(device)
    except (RuntimeError, AssertionError):
        platforms = jax.config.jax_platforms  # type: ignore[attr-defined]
        if not (device or platforms):
            raise
        missing = device or f"{platforms} (from JAX_PLATFORMS)"
        fix = "install jax[tpu]" if "tpu" in missing else 'install the cuda extra (pip install ".[cuda]") and a driver'
        raise InputError(f"there is no {missing} device here; {fix}, or use --device cpu") from None
    if device:
        jax.config.update("jax_default_device", "gpu" if device == "cuda" else device)


def set_up(arguments: argparse.Namespace) -> None:
    jax.config.update("jax_enable_x64", arguments.precision == "float64")
    # Source lines are a tenth of the time to compile, and a command never shows them.
    jax.config.update("jax_traceback_in_locations_limit", 0)
    # A command keeps the cores busy with threads of its own, so handing each program to a further one only costs.
    jax.config.update("jax_cpu_enable_async_dispatch", False)
    if arguments.device == "cpu":
        # JAX would otherwise start every backend, and claim a GPU's memory.
        jax.config.update("jax_platforms", "cpu")
    if hosts := arguments.hosts:
        hosts.join()
        hosts.agree("flags", _flags(arguments))
        hosts.share_out_gpus()
    _start(arguments.device)
    disable_cache() if arguments.no_cache else enable_cache()
    if hosts:
        hosts.connect()
