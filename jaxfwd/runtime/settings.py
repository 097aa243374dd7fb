"""What a program's results depend on, besides its arguments."""

import contextlib
import functools
import hashlib
import os
import platform
import re
from collections.abc import Callable
from importlib import metadata
from pathlib import Path
from typing import Any, TypeVar

import jax

Outcome = TypeVar("Outcome")

# "cpu" or "gpu" lays programs out for that kind of device, whichever runs them. JAX keeps their traces apart.
layout = jax.make_user_context(None)

_SCOPED = {
    "jax_enable_x64": jax.enable_x64,
    "jax_default_device": jax.default_device,
    "jax_default_prng_impl": jax.default_prng_impl,
    "jax_threefry_partitionable": jax.threefry_partitionable,
}
_WATCHED = [name for name in _SCOPED if name != "jax_default_device"] + ["jax_random_seed_offset"]
PACKAGE = Path(__file__).parents[1]
_LIBRARIES = ("jax", "jaxlib", "diffrax", "equinox", "optax", "holidays")


def numerical_settings() -> tuple:
    """The precision, those of random numbers, and the layout."""
    return *(getattr(jax.config, name) for name in _WATCHED), layout.value


def _scoped_settings() -> tuple:
    return *(getattr(jax.config, name) for name in _SCOPED), layout.value


def with_present_settings(task: Callable[[], Outcome]) -> Callable[[], Outcome]:
    """For another thread, which the settings of a `with` block do not reach."""
    wanted = _scoped_settings()

    def run() -> Outcome:
        with contextlib.ExitStack() as stack:
            for setting, value, present in zip([*_SCOPED.values(), layout], wanted, _scoped_settings()):
                if value != present:
                    stack.enter_context(setting(value))
            return task()

    return run


def source_digest(package: Path, without: tuple[str, ...] = ()) -> str:
    """Of the Python files in all its folders but those."""
    digest = hashlib.blake2b(digest_size=8)
    for path in sorted(package.rglob("*.py")):
        if path.relative_to(package).parts[0] not in without:
            digest.update(path.read_bytes())
    return digest.hexdigest()


@functools.cache
def library_versions() -> dict[str, str]:
    return {name: metadata.version(name) for name in _LIBRARIES}


@functools.cache
def versions() -> dict[str, str]:
    """That of jaxfwd is a digest of its source."""
    return {"jaxfwd": source_digest(PACKAGE)} | library_versions()


@functools.cache
def hardware(device: Any) -> str:
    """With the CPU's features and the GPU's driver, where the system shows them."""
    details = []
    for path in map(Path, ("/proc/cpuinfo", "/proc/driver/nvidia/version")):
        with contextlib.suppress(OSError), path.open(errors="replace") as file:
            details += re.findall(r"(?m)^(?:flags|Features|NVRM).*", file.read(8192))[:1]
    system = (platform.system(), platform.machine(), os.cpu_count(), os.environ.get("XLA_FLAGS"))
    return repr((system, details, device.device_kind, device.client.platform_version))
