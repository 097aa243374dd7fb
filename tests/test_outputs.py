"""Where results go, and what a failure leaves behind."""

import contextlib
import os
import signal
import subprocess
import time
from pathlib import Path

import polars as pl
import pytest
from helpers import COMMAND, as_process, run

from jaxfwd.io.output import as_text
from jaxfwd.runtime.files import replacing_all

pytestmark = pytest.mark.usefixtures("unoptimised")


def test_standard_output_by_name_is_appended_to(book_file, tmp_path):
    (log := tmp_path / "log").write_text("yesterday\n")
    with log.open("a") as stream:
        subprocess.run([*COMMAND, "price", *book_file, "-o", "/dev/stdout"], stdout=stream, check=True)
    assert log.read_text().startswith("yesterday\nexpiry,") and log.read_text().count("\n") == 92


def test_a_reader_that_stops_early_is_no_bad_input(book_file):
    reader, writer = os.pipe()
    os.close(reader)
    done = subprocess.run([*COMMAND, "price", *book_file], stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (done.returncode, done.stderr) == (141, b"")


def test_a_closed_standard_output_is_named(book_file, tmp_path):
    def closed(*flags):
        shell = ["sh", "-c", '"$@" >&-', "sh", *COMMAND, "price", *book_file, *flags]
        return subprocess.run(shell, stderr=subprocess.PIPE, text=True)

    assert (done := closed()).returncode == 2 and done.stderr.endswith("closed; name a file with -o\n")
    assert closed("-o", tmp_path / "out.csv").returncode == 0 and (tmp_path / "out.csv").exists()


@pytest.mark.parametrize("failing", range(7))
def test_a_late_failure_leaves_every_old_file(failing, monkeypatch, tmp_path):
    paths, calls, replace = [tmp_path / name for name in "abcd"], [], os.replace
    for path in paths[:3]:
        path.write_text("old")

    def failing_once(source, target):
        calls.append({path.read_text() for path in paths if path.exists()})
        if len(calls) == failing + 1:
            raise OSError("the disk is full")
        replace(source, target)

    monkeypatch.setattr(os, "replace", failing_once)
    with pytest.raises(OSError) if failing < 6 else contextlib.nullcontext(), replacing_all(paths) as temporaries:
        for temporary in temporaries:
            temporary.write_text("new")
    found = {path.name: path.read_text() for path in tmp_path.iterdir()}
    assert found == (dict.fromkeys("abc", "old") if failing < 6 else dict.fromkeys("abcd", "new"))
    assert all(len(seen) == 1 for seen in calls[: failing + 1])


def test_sigterm_ends_a_long_run(book_file, tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    arguments = ["price", book_file[0], pipe, "--method", "mc", "--paths", "900000000", "-o", tmp_path / "out.csv"]
    with subprocess.Popen([*COMMAND, *arguments], stderr=subprocess.PIPE) as process:
        pipe.write_bytes(Path(book_file[1]).read_bytes())
        time.sleep(1)
        process.send_signal(signal.SIGTERM)
        assert process.communicate(timeout=60)[1] == b"jaxfwd: terminated\n" and process.returncode == 143
    assert {path.name for path in tmp_path.iterdir()} == {"book.csv", "pipe"}


def test_a_platform_that_is_missing(capsys):
    if run(capsys, "info", "--device", "gpu")[0] == 0:
        pytest.skip("there is a GPU here")
    missing = as_process("info", JAX_PLATFORMS="cuda")
    assert missing.returncode == 2 and "JAX_PLATFORMS" in missing.stderr and "Traceback" not in missing.stderr
    assert as_process("info", "--device", "cpu", JAX_PLATFORMS="cuda").returncode == 0


@pytest.mark.parametrize("cell", ["=1+1", "+A1", "-A1", "@A1", " =A1", "\xa0=A1", "\tA1", "\rA1"])
def test_a_lone_formula_among_plain_cells_is_made_text(cell):
    plain = ["007", "call", "Z", "9e3", None]
    assert as_text(pl.Series([*plain, cell])).to_list() == [*plain, f"'{cell}"]
