"""Time and memory of large books under `surface-wishart-5`, each in a process of its own."""

import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from books import book
from common import REFERENCE, best_times, case, run_python, show

import jaxfwd


def warm_seconds(rows: int, slices: int) -> float:
    model, options = case("surface-wishart-5")[0], jaxfwd.Options.from_frame(book(rows, slices))
    failures = []
    (seconds,) = best_times(
        lambda: failures.append(not jaxfwd.price(model, options).ok.all()), rounds=1 if slices > 500 else 5
    )
    assert not any(failures)
    return seconds


def measurements() -> Iterator[tuple]:
    for rows, slices in [(100_000, 120), (1_000_000, 120), (5_000, 1_000), (50_000, 10_000)]:
        _, peak, seconds = run_python("big_books", rows, slices)
        yield "`price`, warm", f"{rows:,}", f"{slices:,}", float(seconds), round(peak)


def command_line() -> Iterator[tuple]:
    with tempfile.TemporaryDirectory() as folder:
        given, priced = Path(folder) / "book.csv", Path(folder) / "priced.csv"
        book(1_000_000, 120).write_csv(given)
        ours = ["jaxfwd", "price", REFERENCE / "surface-wishart-5.json", given, "-o", priced]
        cold = run_python(*ours, JAXFWD_CACHE=folder)
        turns = [(run_python(*ours, JAXFWD_CACHE=folder), run_python("copy_table", priced)) for _ in range(3)]
        again, peer = map(min, zip(*turns))
    for label, (seconds, peak, _) in {"Empty cache": cold, "Full cache": again, "The peer": peer}.items():
        yield label, seconds, round(peak), seconds / peer[0]


if __name__ == "__main__":
    if len(sys.argv) == 3:
        print(warm_seconds(*map(int, sys.argv[1:])))
    else:
        show("Large books", ["Call", "Options", "Slices", "s", "Peak MB"], measurements())
        show("The command line on a million rows", ["Run", "s", "Peak MB", "Times the peer"], command_line())
