"""The entry point: parse, set JAX up, run one command, and turn bad input into a message."""

import argparse
import atexit
import contextlib
import gc
import importlib
import logging
import os
import sys
import threading
from collections.abc import Sequence

from jaxfwd.cli.arguments import build_parser, machine_flags
from jaxfwd.cli.hosts import Hosts
from jaxfwd.cli.watch import end_now, watch
from jaxfwd.errors import InputError

DONE, FAILED, BAD_INPUT, NOT_OK, INTERRUPTED, BROKEN_PIPE = 0, 1, 2, 3, 130, 141


def _hosts_of(arguments: argparse.Namespace) -> Hosts | None:
    is_alone = arguments.coordinator is None and arguments.processes is None and arguments.process_id is None
    return None if is_alone else Hosts(arguments)


def _parsed(argv: Sequence[str] | None) -> argparse.Namespace:
    try:
        return build_parser().parse_args(argv)
    except SystemExit as stop:
        # The other processes would wait for this one.
        with contextlib.suppress(InputError, argparse.ArgumentError):
            if stop.code and (hosts := _hosts_of(machine_flags(argv))):
                threading.Thread(target=_quietly_join, args=[hosts], daemon=True).start()
                end_now(BAD_INPUT, "error: its command line is wrong", hosts)
        raise


def _quietly_join(hosts: Hosts) -> None:
    with contextlib.suppress(InputError):
        hosts.join()


def _run(arguments: argparse.Namespace, is_process: bool) -> int:
    hosts = arguments.hosts = _hosts_of(arguments)
    if hosts or is_process:
        watch(hosts)
    importlib.import_module("jaxfwd.cli.machine").set_up(arguments)
    command = importlib.import_module(f"jaxfwd.cli.{arguments.command}")
    if is_process:
        gc.freeze()
        gc.enable()
    with importlib.import_module("jaxfwd.io.tables.text").digests_of_files(bool(hosts)) as arguments.digests:
        status = DONE if command.run(arguments) else NOT_OK
    return hosts.finish(status) if hosts else status


def _drop_output() -> None:
    """Python would try to flush it again on the way out."""
    with contextlib.suppress(AttributeError, OSError):
        try:
            sys.stdout.flush()
        except OSError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _outcome(arguments: argparse.Namespace, is_process: bool) -> tuple[int, str]:
    try:
        return _run(arguments, is_process), ""
    except BrokenPipeError:
        _drop_output()
        return BROKEN_PIPE, ""
    except InputError as error:
        return BAD_INPUT, f"error: {error}"
    except OSError as error:
        _drop_output()
        return (
            BAD_INPUT,
            f"error: cannot write the output ({error.strerror or error}); earlier files are left as they were",
        )
    except KeyboardInterrupt:
        return INTERRUPTED, "interrupted; nothing was written"
    except Exception as error:
        if not (hosts := arguments.hosts):
            raise
        # A collective breaks when another process has stopped, and that one may have said why.
        with contextlib.suppress(RuntimeError):
            if failure := hosts.failure():
                return failure
        return FAILED, f"error: the job broke off ({type(error).__name__}: {' '.join(str(error).split())[:300]})"


def main(argv: Sequence[str] | None = None, is_process: bool = False) -> int:
    """Only if it `is_process`, or is one of several, does it handle signals."""
    arguments = _parsed(argv)
    arguments.hosts = None
    notes, handler = logging.getLogger("jaxfwd"), logging.StreamHandler(sys.stderr)
    notes.addHandler(handler)
    notes.setLevel(logging.WARNING if arguments.quiet or arguments.process_id else logging.INFO)
    try:
        status, why = _outcome(arguments, is_process)
        if arguments.hosts and status not in (DONE, NOT_OK):
            end_now(status, why, arguments.hosts)
        if why:
            notes.error("jaxfwd: %s", why)
        return status
    finally:
        notes.removeHandler(handler)


def compile_quickly() -> None:
    """Without unrolled loops, a CPU's programs compile a third sooner and run about as fast.

    XLA takes this only from the environment, before it starts, so a library cannot ask for it.
    """
    flags = os.environ.get("XLA_FLAGS", "").strip()
    # Anything but flags is the name of a file of them.
    if (not flags or flags.startswith("--")) and "xla_backend_extra_options" not in flags:
        os.environ["XLA_FLAGS"] = f"{flags} --xla_backend_extra_options=xla_cpu_disable_loop_unrolling=1".strip()


def _leave_at_once(status: int) -> None:
    """Every thread has ended and every file is closed. Taking JAX apart would add 13% to a cached `price`."""
    with contextlib.suppress(AttributeError, OSError):
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(status)


def launch() -> None:
    """`main` as a process. Collecting the lasting objects of its imports would add 28% to a cached `price`."""
    gc.disable()
    gc.set_threshold(200_000)
    compile_quickly()
    # A file that is opened later must not take the number of a closed standard stream.
    while (spare := os.open(os.devnull, os.O_RDONLY)) <= 2:
        pass
    os.close(spare)
    sys.stderr = sys.stderr or open(os.devnull, "w")  # noqa: SIM115
    status = main(is_process=True)
    gc.freeze()
    if "jax" in sys.modules and not sys.modules["jax"].distributed.is_initialized():
        atexit.register(_leave_at_once, status)
    sys.exit(status)
