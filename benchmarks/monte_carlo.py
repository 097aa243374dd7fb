"""Monte Carlo: its speed, its memory and its discretisation bias. With `--all`, every reference case too."""

import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
from common import REFERENCE, best_times, case, run_python, show

import jaxfwd

OPTION = jaxfwd.Options(expiry=1.0, delivery=2.0, forward=1.0, strike=1.0)


def speed() -> Iterator[tuple]:
    for name in ("levy", "bns", "state-dependent", "wishart"):
        model = jaxfwd.preset(name)
        simulated = partial(jaxfwd.price, model, OPTION, method="mc", paths=100_000)
        yield name, *best_times(simulated, rounds=2), float(simulated().error[0])


def memory() -> Iterator[tuple]:
    with tempfile.TemporaryDirectory() as folder:
        (book := Path(folder) / "book.csv").write_text("expiry,delivery,forward,strike,type\n1,2,1,1,call\n")
        for paths in (100_000, 1_000_000):
            yield (
                paths,
                round(run_python("jaxfwd", "price", "bns", book, "--method", "mc", "--paths", paths, "--no-cache")[1]),
            )


def bias() -> Iterator[tuple]:
    """Coarse steps make the bias large enough to measure, and show how fast it falls."""
    for name in ("surface-heston", "wishart-2-exponential"):
        model = case(name)[0]
        exact = jaxfwd.price(model, OPTION).value[0]
        for steps in (2, 4, 8, None):
            found = jaxfwd.price(model, OPTION, method="mc", paths=2_000_000, steps_per_year=steps)
            yield name, steps or "default", float(found.value[0] - exact), float(found.error[0])


def reference_cases() -> Iterator[tuple]:
    for name in sorted(path.stem for path in REFERENCE.glob("*.json") if not path.stem.startswith("hard")):
        model, options, truth = case(name)
        short = options.expiry <= 2.01
        found = jaxfwd.price(model, options[short], method="mc", paths=200_000)
        misses = np.abs(found.value - truth[short]) / found.error
        yield name, int(found.ok.sum()), float(misses[found.ok].max()), int((~found.ok).sum())


if __name__ == "__main__":
    if "--all" in sys.argv:
        show("200,000 paths", ["Case", "Options", "Largest miss in standard errors", "Few paths"], reference_cases())
    else:
        show("100,000 paths of one option, N = 5, T = 1", ["Model", "s", "Standard error"], speed())
        show("Memory", ["Paths", "Peak MB"], memory())
        show("Bias of a one-year at-the-money call", ["Model", "Steps a year", "Miss", "Standard error"], bias())
