"""The vega ladder beside shifting the quotes and refitting: `python benchmarks/vega.py [QUOTES]`."""

import sys
from pathlib import Path

import numpy as np
from common import best_times, show

import jaxfwd


def book_on(options: jaxfwd.Options) -> jaxfwd.Options:
    """A call whose expiry is not quoted, and a spread, on the sixth and ninth contracts."""
    deliveries, first = np.unique(options.contracts[0][0], return_index=True)
    (near, far), (forward, forward2) = deliveries[[5, 8]], np.asarray(options.forward)[first[[5, 8]]]
    return jaxfwd.Options(
        valuation_date=options.valuation_date[0],
        expiry=[0.6 * near, near - 1 / 365],
        delivery=near,
        delivery2=[np.nan, far],
        forward=forward,
        forward2=[np.nan, forward2],
        strike=[forward, forward - forward2],
    )


def main(path: Path) -> None:
    quotes = jaxfwd.read_quotes(path)
    model, book = jaxfwd.calibrate(quotes).model, book_on(quotes.options)
    ladder = jaxfwd.risk(model, book, quotes=quotes).vega_ladder

    def refitted(points: np.ndarray | float) -> float:
        shifted = jaxfwd.Quotes(quotes.options, implied_vol=quotes.market_vol + points / 100)
        return float(jaxfwd.price(jaxfwd.calibrate(shifted, model, marks_only=True).model, book).value.sum())

    largest, base, rows = np.abs(ladder.vega).argmax(), refitted(0.0), []
    smile = quotes.options.expiry == ladder.expiry[largest]
    for name, moved, vega in [("The largest smile", smile, ladder.vega[largest]), ("All", 1.0, ladder.vega.sum())]:
        refits = [(refitted(0.1 * moved) - refitted(-0.1 * moved)) / 0.2, refitted(1.0 * moved) - base]
        rows.append((name, *(f"{100 * (vega / refit - 1):+.1f}%" for refit in refits)))
    show("The ladder's miss", ["Smiles shifted", "Against ±0.1 points", "Against +1 point"], rows)
    times = best_times(lambda: jaxfwd.risk(model, book, quotes=quotes), lambda: refitted(1.0 * smile), rounds=5)
    row = (len(ladder.vega), *times, times[0] / times[1])
    show("Its cost", ["Smiles", "`risk` with the ladder, s", "One refit, s", "Ratio"], [row])


if __name__ == "__main__":
    jaxfwd.enable_cache()
    main(Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).parents[1] / "calibration" / "oil" / "quotes.csv")
