"""Timing, test cases and tables for the benchmarks."""

import io
import math
import os
import platform
import subprocess
import sys
import tarfile
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
import polars as pl

import jaxfwd

jax.config.update("jax_enable_x64", True)
ROOT = Path(__file__).parents[1]
REFERENCE = ROOT / "tests" / "reference"
_IN_A_TURN = 5


def case(name: str) -> tuple[jaxfwd.Model, jaxfwd.Options, np.ndarray]:
    """A reference model, its options and their true prices."""
    path = REFERENCE / f"{name}.csv"
    return (
        jaxfwd.load_model(path.with_suffix(".json")),
        jaxfwd.read_options(path),
        pl.read_csv(path)["reference_price"].to_numpy(),
    )


def best_times(*calls: Callable[[], Any], rounds: int = 20) -> list[float]:
    """The shortest of `rounds` warm times of each call. They take turns, so that a busy spell slows all alike."""
    best = [math.inf] * len(calls)
    for done in range(0, rounds, _IN_A_TURN):
        for place, call in enumerate(calls):
            jax.block_until_ready(call())
            for _ in range(min(_IN_A_TURN, rounds - done)):
                start = time.perf_counter()
                jax.block_until_ready(call())
                best[place] = min(best[place], time.perf_counter() - start)
    return best


def run_python(*arguments: Any, **environment: Any) -> tuple[float, float, str]:
    """The seconds, the peak resident megabytes and the output of a fresh Python process."""
    start = time.perf_counter()
    # The child reports its own peak: that of a forked process starts at its parent's.
    watched = "import runpy, sys; sys.argv = sys.argv[1:]; sys.path.insert(0, sys.argv.pop(0))\n"
    watched += "try: runpy.run_module(sys.argv[0], run_name='__main__')\n"
    watched += "finally: print(*[x for x in open('/proc/self/status') if 'VmHWM' in x], file=sys.stderr)"
    command = [sys.executable, "-c", watched, str(Path(__file__).parent), *map(str, arguments)]
    # An installed package has its bytecode, so a checkout may keep its own.
    environment = {"PYTHONDONTWRITEBYTECODE": ""} | environment
    done = subprocess.run(
        command,
        env=os.environ | {k: str(v) for k, v in environment.items()},
        check=True,
        capture_output=True,
        text=True,
    )
    peak = int(done.stderr.split("VmHWM:")[1].split()[0]) / 1024 if "VmHWM:" in done.stderr else float("nan")
    return time.perf_counter() - start, peak, done.stdout


def tree_of(commit: str, folder: Path) -> Path:
    archive = subprocess.run(["git", "archive", commit, "jaxfwd"], cwd=ROOT, check=True, capture_output=True).stdout
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder / commit, filter="data")
    return folder / commit


def hardware() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    names = (
        [line.split(":")[1].strip() for line in cpuinfo.read_text().splitlines() if "model name" in line]
        if cpuinfo.exists()
        else []
    )
    processor = names[0] if names else platform.machine()
    devices = f"{jax.device_count()} × {jax.devices()[0].device_kind}"
    return f"{os.cpu_count()} × {processor}; JAX {jax.__version__} on {devices}"


def show(title: str, headers: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """A Markdown table, each row printed as soon as it is measured."""
    print(f"\n### {title}\n\n| {' | '.join(headers)} |\n|{' --- |' * len(headers)}", flush=True)
    for row in rows:
        print(
            "| " + " | ".join(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row) + " |",
            flush=True,
        )
