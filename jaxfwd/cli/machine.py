"""Setting JAX up as the flags ask: precision, device, other processes and the cache."""

import argparse

import jax

from jaxfwd.errors import InputError
from jaxfwd.runtime.cache import enable_cache

# A process that is silent for this long counts as dead, and the others stop.
HEARTBEAT_SECONDS = 20


def _join(arguments: argparse.Namespace) -> None:
    flags = (arguments.coordinator, arguments.processes, arguments.process_id)
    if all(flag is None for flag in flags):
        return
    if any(flag is None for flag in flags) or not 0 <= arguments.process_id < arguments.processes:
        raise InputError("give --coordinator HOST:PORT, --processes N and --process-id (0 to N − 1) together")
    if not arguments.coordinator.rpartition(":")[2].isdigit():
        raise InputError(f"--coordinator must be HOST:PORT, not {arguments.coordinator!r}")
    jax.distributed.initialize(
        *flags,
        coordinator_bind_address=arguments.coordinator,
        cluster_detection_method="deactivate",
        heartbeat_timeout_seconds=HEARTBEAT_SECONDS,
        shutdown_timeout_seconds=15 * HEARTBEAT_SECONDS,
    )


def set_up(arguments: argparse.Namespace) -> None:
    jax.config.update("jax_enable_x64", arguments.precision.endswith("64"))
    # Source lines are a tenth of the time to compile, and a command never shows them.
    jax.config.update("jax_traceback_in_locations_limit", 0)
    _join(arguments)
    if arguments.device:
        try:
            jax.devices(arguments.device)
        except RuntimeError:
            fix = (
                'install the cuda extra (pip install ".[cuda]") and a driver'
                if arguments.device != "tpu"
                else "install jax[tpu]"
            )
            raise InputError(f"there is no {arguments.device} device here; {fix}, or use --device cpu") from None
        jax.config.update("jax_default_device", "gpu" if arguments.device == "cuda" else arguments.device)
    arguments.cache = None if arguments.no_cache else enable_cache()
