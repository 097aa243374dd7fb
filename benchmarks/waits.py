"""What a user waits, as a share of an earlier commit's time. The two trees take turns, each in fresh processes.

The default quotes are synthetic. `--help` says how to give real ones.
"""

import argparse
import compileall
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

from books import book_and_history
from common import REFERENCE, ROOT, show, tree_of
from quantlib_heston import STARTS, fitted_error

import jaxfwd

_SECOND_FIT = """
import sys, time, jax, jaxfwd
jax.config.update("jax_enable_x64", True)
quotes = jaxfwd.read_quotes(sys.argv[1])
jaxfwd.calibrate(quotes)
start = time.perf_counter()
jaxfwd.calibrate(quotes)
print(time.perf_counter() - start)
"""
_TWENTY_FACTORS = """
import sys, timeit, jax, jaxfwd
jax.config.update("jax_enable_x64", True)
model, options = jaxfwd.preset("bns", 20), jaxfwd.read_options(sys.argv[1])
print(min(timeit.repeat(lambda: jaxfwd.price(model, options).value.block_until_ready(), number=1, repeat=6)))
"""

Measure = Callable[[Path, Path], float]


def _python(tree: Path, scratch: Path, *arguments: object) -> str:
    given = os.environ | {"PYTHONPATH": str(tree), "JAXFWD_CACHE": str(scratch / "cache")}
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(command, cwd=scratch, env=given, capture_output=True, text=True)
    # 3 says that a fit or a price is not ok, and it took its time all the same.
    if done.returncode not in (0, 3):
        raise RuntimeError(done.stderr)
    return done.stdout


def command(arguments: list, tree: Path, scratch: Path) -> float:
    start = time.perf_counter()
    _python(tree, scratch, "-m", "jaxfwd", *arguments)
    return time.perf_counter() - start


def script(text: str, path: Path, tree: Path, scratch: Path) -> float:
    return float(_python(tree, scratch, "-c", text, path))


def daily_refit(days: list[Path], tree: Path, scratch: Path) -> float:
    """The first fit and one refit fill the cache."""
    refit = ["calibrate", days[1], "--marks-only", "--model", "first/model.json", "--out", "next"]
    if not (scratch / "first").exists():
        for arguments in (["calibrate", days[0], "--out", "first"], refit):
            command(arguments, tree, scratch)
    return command(refit, tree, scratch)


def value_at_risk(tree: Path, scratch: Path) -> float:
    """One run fills the cache."""
    arguments = ["risk", REFERENCE / "surface-wishart-5.json", "book.csv", "--history", "history.csv"]
    if not (scratch / "book.csv").exists():
        for name, frame in zip(("book.csv", "history.csv"), book_and_history(10_000)):
            frame.write_csv(scratch / name)
        command(arguments, tree, scratch)
    return command(arguments, tree, scratch)


def with_empty_cache(measure: Measure, tree: Path, scratch: Path) -> float:
    return measure(tree, Path(tempfile.mkdtemp(dir=scratch)))


def _work(given: argparse.Namespace) -> Iterator[tuple[str, str, Measure]]:
    surface, fit = REFERENCE / "surface-wishart-5.csv", ["calibrate", "--out", "fit"]
    commands = {
        "`price` of `surface-wishart-5`": ["price", surface.with_suffix(".json"), surface],
        f"`calibrate {given.quotes.name}`": [*fit, given.quotes],
    }
    if given.report:
        commands[f"`calibrate {given.report.name} --symbol LO,WA,7A`"] = [*fit, given.report, "--symbol", "LO,WA,7A"]
    for name, arguments in commands.items():
        yield f"{name}, empty cache", given.against, partial(with_empty_cache, partial(command, arguments))
    yield "A second `calibrate` in one process", given.against, partial(script, _SECOND_FIT, given.quotes)
    yield f"`--marks-only` on `{given.days[1].name}`, full cache", given.against, partial(daily_refit, given.days)
    yield "`risk --history` of 10,000 options over 500 days, full cache", given.against, value_at_risk
    yield "BNS at N = 20, warm", "fb8fb8a", partial(script, _TWENTY_FACTORS, surface)


def shares(given: argparse.Namespace) -> Iterator[tuple]:
    with tempfile.TemporaryDirectory() as folder:
        for name, commit, measure in _work(given):
            if given.only not in name:
                continue
            trees = [tree_of(commit, Path(folder)), ROOT]
            # An installed package has its bytecode.
            for tree in trees:
                compileall.compile_dir(tree / "jaxfwd", quiet=1)
            scratches = [Path(tempfile.mkdtemp(dir=folder)) for _ in trees]
            rounds = [[*map(measure, trees, scratches)] for _ in range(given.rounds)]
            before, now = map(min, zip(*rounds))
            yield name, commit, before, now, now / before


def beside_quantlib(path: Path) -> Iterator[tuple]:
    quotes = jaxfwd.read_quotes(path)
    jaxfwd.calibrate(quotes)
    fits = {
        "jaxfwd, warm": lambda: jaxfwd.calibrate(quotes).rms,
        "QuantLib's Heston, from one start": lambda: fitted_error(quotes, STARTS[:1]),
        f"QuantLib's Heston, best of {len(STARTS)} starts": lambda: fitted_error(quotes),
    }
    for name, fit in fits.items():
        start = time.perf_counter()
        yield name, fit(), time.perf_counter() - start


if __name__ == "__main__":
    cases = ROOT / "calibration"
    parser = argparse.ArgumentParser(description=__doc__)

    def path(text: str) -> Path:
        return Path(text).absolute()

    parser.add_argument("--against", default="8034555", help="the earlier commit")
    parser.add_argument("--quotes", type=path, default=cases / "oil" / "quotes.csv")
    parser.add_argument("--report", type=path, help="a NYMEX settlement report")
    parser.add_argument(
        "--days", type=path, nargs=2, default=[cases / "gas" / "quotes.csv"] * 2, help="two days' quotes"
    )
    parser.add_argument("--rounds", type=int, default=3, help="the shortest of so many times counts")
    parser.add_argument("--only", default="", help="the rows whose names hold this text")
    given = parser.parse_args()
    show("Waits", ["Work", "Against", "Then, s", "Now, s", "Share"], shares(given))
    if not given.only:
        show(f"Fits of `{given.quotes.name}`", ["Fit", "Error, points", "s"], beside_quantlib(given.quotes))
