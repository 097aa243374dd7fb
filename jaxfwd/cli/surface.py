"""`jaxfwd surface`."""

import argparse

import numpy as np

from jaxfwd.cli.books import files_of
from jaxfwd.cli.outputs import all_ok, check_writable, write_table
from jaxfwd.errors import InputError
from jaxfwd.io.surface import DELTAS, surface
from jaxfwd.io.tables.source import Dialect


def run(arguments: argparse.Namespace) -> bool:
    try:
        deltas = [*map(float, arguments.deltas.split(","))] if arguments.deltas else DELTAS
    except ValueError:
        raise InputError(f"--deltas takes numbers, such as --deltas=-0.25,0.5,0.25, not {arguments.deltas!r}") from None
    check_writable(arguments.output, *files_of(arguments.fit))
    found = surface(arguments.fit, deltas, dialect=Dialect(products=arguments.products))
    write_table(found.to_frame(), arguments.output)
    return all_ok(found.status.ravel(), np.arange(found.status.size) + 2)
