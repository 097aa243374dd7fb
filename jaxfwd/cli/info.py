"""`jaxfwd info`."""

import argparse
from importlib import metadata

import jax

import jaxfwd
from jaxfwd.cli.outputs import write_text
from jaxfwd.pricing.accuracy import accuracy_of
from jaxfwd.runtime.arrays import working_dtype
from jaxfwd.runtime.cache import cache_folder
from jaxfwd.runtime.devices import devices


def run(arguments: argparse.Namespace) -> bool:
    libraries = ", ".join(f"{name} {metadata.version(name)}" for name in ("jax", "diffrax", "equinox", "optax"))
    lines = [
        f"jaxfwd {jaxfwd.__version__} with {libraries}",
        f"devices: {len(devices())} × {devices()[0].device_kind} in {jax.process_count()} process(es)",
        f"precision: {working_dtype()}, default tolerance {accuracy_of().tolerance:g} of the forward",
        f"cache: {cache_folder() or 'off'}",
    ]
    write_text("\n".join([*lines, ""]), None)
    return True
