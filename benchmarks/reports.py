"""Reading a settlement report, and one with ten times the rows: `python benchmarks/reports.py [REPORT SYMBOLS]`."""

import re
import sys
import tempfile
from pathlib import Path

from common import best_times, show

import jaxfwd


def tenfold(report: str) -> str:
    """Each strike becomes ten, which differ in a further decimal."""
    return re.sub(
        r"(?m)^(-?\d+)  ( +[-\d.].*\n)", lambda row: "".join(f"{row[1]}.{digit}{row[2]}" for digit in range(10)), report
    )


def main(report: str, symbol: str) -> None:
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, name) for name in ("one", "ten")]
        for path, text in zip(paths, (report, tenfold(report))):
            path.write_text(text)
        calls = [lambda path=path: jaxfwd.read_quotes(path, symbol=symbol).market_vol for path in paths]
        times = best_times(*calls, rounds=3)
        rows = [(len(call()), time, time / times[0]) for call, time in zip(calls, times)]
    show(f"`read_quotes` for {symbol}", ["Quotes", "s", "Times the first"], rows)


if __name__ == "__main__":
    jaxfwd.enable_cache()
    if sys.argv[1:]:
        main(Path(sys.argv[1]).read_text(), sys.argv[2])
    else:
        sys.path.append(str(Path(__file__).parents[1] / "tests"))
        from synthetic_report import report

        main(report(), "LO")
