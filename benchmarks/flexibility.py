"""Storage and swing: the reference cases, a year of swing beside QuantLib, and what more paths cost.

`python benchmarks/flexibility.py [FIT CONTRACT]` times the command on those, or else on `storage-ratchets`.
"""

import json
import sys
import tempfile
import time
from collections.abc import Iterator
from functools import partial

import numpy as np
import QuantLib as ql
from common import REFERENCE, best_times, run_python, show

import jaxfwd

FOLDER = REFERENCE / "flexibility"
REFERENCES = json.loads((FOLDER / "references.json").read_text())
# The terms of `swing-year`, in rights to one day's volume.
VOLUME, FEWEST, MOST, STRIKE, VOLATILITY, REVERSION = 10, 120, 240, 30.0, 0.9, 6.0


def _valued(name: str) -> jaxfwd.Valuation:
    files = (FOLDER / f"{name}{end}" for end in (".json", ".toml", "-curve.csv"))
    return jaxfwd.value(*files, rate=REFERENCES[name]["rate"])


def references() -> Iterator[tuple]:
    for name, expected in REFERENCES.items():
        _valued(name)
        start, found, seconds = time.perf_counter(), _valued(name), time.perf_counter()
        prices = np.asarray(jaxfwd.read_curve(FOLDER / f"{name}-curve.csv").price)
        shares = [each / expected["value"] - 1 for each in (found.value, found.upper_bound)]
        shares += [found.error / expected["value"], found.ladder.delta @ prices / expected["exposure"] - 1]
        yield f"`{name}`", *(f"{100 * each:.2f}" for each in shares), seconds - start


def _finite_differences(points: int) -> float:
    """QuantLib's spot is the exponential of a shape and an Ornstein–Uhlenbeck process, here with no jumps."""
    ql.Settings.instance().evaluationDate = today = ql.Date(31, 3, 2026)
    years, curve = np.arange(1, 366) / 365, jaxfwd.read_curve(FOLDER / "swing-year-curve.csv")
    variances = VOLATILITY**2 * -np.expm1(-2 * REVERSION * years) / (2 * REVERSION)
    shape = [*zip(years.tolist(), (np.log(curve.forward(years, years)) - variances / 2).tolist())]
    spot = ql.ExtendedOrnsteinUhlenbeckProcess(REVERSION, VOLATILITY, 0.0, lambda _: 0.0)
    process = ql.ExtOUWithJumpsProcess(spot, 0.0, 5.0, 1e-6, 1e3)
    rates = ql.FlatForward(today, REFERENCES["swing-year"]["rate"], ql.Actual365Fixed())
    exercise = ql.SwingExercise([today + day for day in range(1, 366)])
    swing = ql.VanillaSwingOption(ql.VanillaForwardPayoff(ql.Option.Call, STRIKE), exercise, FEWEST, MOST)
    swing.setPricingEngine(ql.FdSimpleExtOUJumpSwingEngine(process, rates, 1, points, 4, shape))
    return VOLUME * swing.NPV()


def beside_quantlib() -> Iterator[tuple]:
    exact, found = REFERENCES["swing-year"]["value"], _valued("swing-year")
    allowed = abs(found.value / exact - 1) + 2 * found.error / exact
    points = next(
        each for each in (56, 160, 240, 320, 480, 640) if abs(_finite_differences(each) / exact - 1) <= allowed
    )
    calls = {
        "jaxfwd": lambda: _valued("swing-year").value,
        f"QuantLib, {points} points": partial(_finite_differences, points),
    }
    for (name, call), seconds in zip(calls.items(), best_times(*calls.values(), rounds=1)):
        yield name, f"{100 * (call() / exact - 1):.2f}", seconds


def more_paths(arguments: list) -> Iterator[tuple]:
    with tempfile.TemporaryDirectory() as cache:
        runs = {
            "Default, empty cache": [],
            "Default": [],
            "16,384": ["--paths", 16_384],
            "163,840": ["--paths", 163_840],
        }
        for name, flags in runs.items():
            seconds, peak, out = run_python("jaxfwd", "value", *arguments, *flags, JAXFWD_CACHE=cache)
            found = json.loads(out)
            shares = (
                f"{100 * each / found['value']:.2f}" for each in (found["error"], found["upper_bound"] - found["value"])
            )
            yield name, seconds, round(peak), *shares


if __name__ == "__main__":
    jaxfwd.enable_cache()
    show("Misses in per cent", ["Case", "Value", "Upper bound", "`error`", "Exposure", "s"], references())
    show("`swing-year`", ["Engine", "Miss, per cent", "s"], beside_quantlib())
    own = [
        FOLDER / "storage-ratchets.json",
        FOLDER / "storage-ratchets.toml",
        "--curve",
        FOLDER / "storage-ratchets-curve.csv",
    ]
    show(
        "The command", ["Paths", "s", "Peak MB", "`error`, per cent", "Gap, per cent"], more_paths(sys.argv[1:] or own)
    )
