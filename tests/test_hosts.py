"""Several devices and several processes. Every address is one on 127.0.0.1 that the test opens itself."""

import contextlib
import os
import signal
import socket
import subprocess
import sys
import textwrap
import time

import numpy as np
import polars as pl
import pytest
from helpers import COMMAND, REFERENCE, as_process, run, table

pytestmark = pytest.mark.usefixtures("unoptimised")
ENDLESS = ["--method", "mc", "--paths", "900000000"]


def free_address():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return f"127.0.0.1:{probe.getsockname()[1]}"


@contextlib.contextmanager
def started(*commands, **environment):
    given = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()} | environment
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with contextlib.ExitStack() as stack:
        processes = [stack.enter_context(subprocess.Popen(each, env=given, **pipes)) for each in commands]
        for process in processes:
            stack.callback(process.kill)
        yield processes


def job(first, second=None, address=None, **environment):
    flags = ["--coordinator", address or free_address(), "--processes", "2", "--process-id"]
    commands = ([*COMMAND, *each, *flags, str(index)] for index, each in enumerate((first, second or first)))
    return started(*commands, **environment)


def endings(processes, seconds=60):
    """Each one's exit status, output and messages."""
    deadline = time.monotonic() + seconds
    said = [process.communicate(timeout=max(deadline - time.monotonic(), 0)) for process in processes]
    for _, errors in said:
        assert "Traceback" not in errors and "stack trace" not in errors
    return [process.returncode for process in processes], *zip(*said)


@pytest.mark.parametrize(
    ("flags", "layouts"),
    [
        ([], ["four", "two"]),
        (["--greeks"], ["four"]),
        (["--method", "mc", "--paths", "9000"], ["two"]),
    ],
    ids=["prices", "greeks", "mc"],
)
def test_one_device_four_devices_and_two_processes_agree(flags, layouts, book_file, capsys):
    arguments = ["price", REFERENCE / "wishart-2-exponential.json", book_file[1], *flags]
    outputs = [run(capsys, *arguments)[1]]
    if "four" in layouts:
        outputs.append(as_process(*arguments, JAX_NUM_CPU_DEVICES=4).stdout)
    if "two" in layouts:
        with job(arguments) as processes:
            statuses, (written, nothing), _ = endings(processes, 300)
        assert (statuses, nothing) == ([0, 0], "") and written.startswith("expiry,")
        outputs.append(written)
    one, *others = (table(output).drop("type", "status").to_numpy() for output in outputs)
    for other in others:
        np.testing.assert_allclose(other, one, rtol=0, atol=1e-12)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda model, book: [REFERENCE / "heston-lewis.json", book], "differ in the content of surface-heston.json"),
        (lambda *given: [*given, "--rate", "0.05"], "differ in --rate"),
        (lambda model, book: [model, f"{book}.missing"], "cannot be read"),
        (lambda *given: [*given, "--paths", "many"], "command line is wrong"),
    ],
    ids=["model", "flag", "input", "usage"],
)
def test_a_difference_or_bad_input_on_one_process_stops_all(change, message, book_file, tmp_path):
    output = ["-o", tmp_path / "out.csv"]
    with job(["price", *book_file, *output], ["price", *change(*book_file), *output]) as processes:
        statuses, _, errors = endings(processes)
    assert statuses == [2, 2] and message in errors[0] and not (tmp_path / "out.csv").exists()


def test_in_python_too_the_models_must_agree():
    script = f"""
        import sys, jax, jaxfwd
        index = int(sys.argv[1])
        jax.distributed.initialize("{(address := free_address())}", 2, index, coordinator_bind_address="{address}")
        try:
            jaxfwd.price(jaxfwd.heston(0.09 + index, 1, 0.1, 0.5, 0), jaxfwd.Options(expiry=1, forward=1, strike=1))
        except jaxfwd.InputError as error:
            print(error)
    """
    with started(*([sys.executable, "-c", textwrap.dedent(script), index] for index in "01")) as processes:
        assert all("process 1 has another model" in output for output in endings(processes)[1])


@pytest.mark.parametrize(
    ("victim", "number", "delay"),
    [
        (1, signal.SIGTERM, 10),
        *((victim, signal.SIGINT, 10) for victim in (0, 1)),
        *((victim, signal.SIGTERM, 0.6) for victim in (0, 1)),
        (0, signal.SIGTERM, 10),
        (1, signal.SIGKILL, 10),
    ],
)
def test_a_signal_to_one_process_ends_all(victim, number, delay, book_file, tmp_path):
    with job(["price", *book_file, *ENDLESS, "-o", tmp_path / "out.csv"]) as processes:
        time.sleep(delay)
        assert [process.poll() for process in processes] == [None, None]
        processes[victim].send_signal(number)
        assert 0 not in endings(processes)[0]
    assert [path.name for path in tmp_path.iterdir()] == ["book.csv"]


def test_a_slow_reader_is_waited_for_and_needs_no_output_folder(book_file, tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    writer, reader = [*book_file, "-o", tmp_path / "out.csv"], [book_file[0], pipe, "-o", tmp_path / "no" / "out.csv"]
    with job(["price", *writer], ["price", *reader]) as processes, pipe.open("wb") as stream:
        time.sleep(40)
        stream.write(book_file[1].read_bytes())
        stream.close()
        assert endings(processes, 120)[0] == [0, 0]
    assert len(pl.read_csv(tmp_path / "out.csv")) == 90


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")
def test_a_failed_write_fails_every_process(book_file):
    with job(["price", *book_file, "-o", "/dev/full"]) as processes:
        statuses, _, errors = endings(processes, 120)
    assert statuses == [2, 2] and "process 0: error: cannot write" in errors[1]


def test_a_port_in_use_is_named(book_file):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"127.0.0.1:{taken.getsockname()[1]}"
        with job(["price", *book_file], address=address) as processes:
            statuses, _, errors = endings(processes[:1])
        assert statuses == [2] and f"cannot listen at {address}" in errors[0]
        flags = ["--coordinator", free_address(), "--processes", "1", "--process-id", "0"]
        assert f"cannot listen at {address}" in as_process("info", *flags, JAX_COORDINATOR_BIND_ADDRESS=address).stderr


def test_a_process_that_nobody_joins_gives_up_and_names_the_address():
    script = "from jaxfwd.cli import hosts, main; hosts.JOIN_SECONDS = 4; hosts._LATE_JOIN_SECONDS = 0; main.launch()"
    flags = ["--coordinator", address := free_address(), "--processes", "2", "--process-id", "1"]
    with started([sys.executable, "-c", script, "info", *flags]) as processes:
        statuses, _, errors = endings(processes)
    assert statuses == [1] and f"not every process joined {address}" in errors[0]


def test_arrays_that_are_committed_to_any_device_give_the_same_results():
    """Small programs run on the first CPU, so the second stands in for a GPU."""
    script = f"""
        import jax, numpy as np, jaxfwd
        jax.config.update("jax_enable_x64", True)
        jaxfwd.enable_cache()
        heston = jaxfwd.load_model({str(REFERENCE / "surface-heston.json")!r})
        model = jaxfwd.Model(heston.loadings, heston.covariance, clock=jaxfwd.Clock(["2026-03-01"], [1.5]))
        book = jaxfwd.Options(valuation_date="2026-02-16", expiry=0.5, forward=1.0, strike=[0.9, 1.1])

        def results(model, book):
            correlation = jaxfwd.correlation(model, [0.5, 1.0], valuation_date="2026-02-16")
            simulated = jaxfwd.price(model, book, method="mc", paths=2000).value
            return np.concatenate([np.ravel(correlation), simulated, jaxfwd.greeks(model, book).theta])

        with jax.default_device(jax.devices()[1]):
            expected = results(model, book)
            for device in jax.devices():
                np.testing.assert_array_equal(results(*jax.device_put((model, book), device)), expected)
    """
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}
    subprocess.run([sys.executable, "-c", textwrap.dedent(script)], env=environment, check=True)
