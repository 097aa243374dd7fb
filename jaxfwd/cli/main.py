"""The entry point: parse, set JAX up, run one command, and turn bad input into a message."""

import gc
import importlib
import logging
import os
import sys
from collections.abc import Sequence

from jaxfwd.cli.arguments import build_parser
from jaxfwd.errors import InputError

DONE, BAD_INPUT, NOT_OK, INTERRUPTED, BROKEN_PIPE = 0, 2, 3, 130, 141


def main(argv: Sequence[str] | None = None) -> int:
    arguments = build_parser().parse_args(argv)
    notes, handler = logging.getLogger("jaxfwd"), logging.StreamHandler(sys.stderr)
    notes.addHandler(handler)
    notes.setLevel(logging.WARNING if arguments.quiet or arguments.process_id else logging.INFO)
    try:
        importlib.import_module("jaxfwd.cli.machine").set_up(arguments)
        return DONE if importlib.import_module(f"jaxfwd.cli.{arguments.command}").run(arguments) else NOT_OK
    except BrokenPipeError:
        # The reader has gone, so Python must not flush to it on the way out.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return BROKEN_PIPE
    except InputError as error:
        notes.error("jaxfwd: error: %s", error)
        return BAD_INPUT
    except OSError as error:
        notes.error(
            "jaxfwd: error: cannot write the output (%s); earlier files are left as they were", error.strerror or error
        )
        return BAD_INPUT
    except KeyboardInterrupt:
        notes.error("jaxfwd: interrupted; nothing was written")
        return INTERRUPTED
    finally:
        notes.removeHandler(handler)


def launch() -> None:
    """`main` as a process. Its imports build many lasting objects, which are not worth collecting."""
    gc.set_threshold(200_000)
    status = main()
    gc.freeze()
    sys.exit(status)
