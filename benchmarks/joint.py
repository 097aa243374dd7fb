"""A warm joint fit beside fitting its commodities one by one: `python benchmarks/joint.py [QUOTES,HISTORY]...`."""

import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from common import best_times, show

import jaxfwd

_CASE = Path(__file__).parents[1] / "calibration" / "refinery"


def implied_correlation(model: jaxfwd.JointModel, first: str, second: str) -> float:
    """By three-month options on the contracts six months out."""
    alone = jaxfwd.Options(expiry=91 / 365, delivery=182 / 365, forward=1.0, strike=1.0, commodity=[first, second])
    exchange = jaxfwd.Options.from_frame(
        alone[0].to_frame().drop("strike"), strike=0.0, commodity2=second, delivery2=182 / 365, forward2=1.0
    )
    own, other = jaxfwd.implied_vol(alone, jaxfwd.price(model, alone))
    ratio = jaxfwd.implied_vol(alone[0], jaxfwd.price(model, exchange).value)[0]
    return float((own**2 + other**2 - ratio**2) / (2 * own * other))


def correlation_in(first: jaxfwd.History, second: jaxfwd.History) -> float:
    """Of the mean daily return of each one's fourth to sixth contracts."""
    _, *days = np.intersect1d(first.dates[1:], second.dates[1:], return_indices=True)
    returns = np.array([each.returns[own, 3:6].mean(axis=1) for each, own in zip((first, second), days)])
    return float(np.corrcoef(returns[:, np.isfinite(returns).all(axis=0)])[0, 1])


def measured(quotes: str | Path, history: str | Path) -> Iterator[tuple]:
    together = jaxfwd.read_quotes(quotes, joint=True)
    names = together.to_frame()["commodity"].unique(maintain_order=True).to_list()
    histories = {name: jaxfwd.read_history(history, symbol=name) for name in names}
    apart, fits = {name: jaxfwd.read_quotes(quotes, symbol=name) for name in names}, {}
    joint, alone = best_times(
        lambda: fits.update({"": jaxfwd.calibrate(together, history=histories)}),
        lambda: fits.update({name: jaxfwd.calibrate(apart[name], history=histories[name]) for name in names}),
        rounds=2,
    )
    for name, part in fits[""].commodities.items():
        row = Path(quotes).stem, name, part.rms, fits[name].rms
        if name == names[0]:
            yield *row, "", joint, joint / alone
        else:
            past = correlation_in(histories[names[0]], histories[name])
            yield *row, np.sqrt((1 - implied_correlation(fits[""].model, names[0], name)) / (1 - past)), "", ""


if __name__ == "__main__":
    cases = [each.split(",") for each in sys.argv[1:]] or [[_CASE / "quotes.csv", _CASE / "history.csv"]]
    headers = ["Quotes", "Commodity", "Joint, points", "Alone", "√(1 − ρ) over the history's", "s", "Time / one by one"]
    show("Several commodities", headers, (row for case in cases for row in measured(*case)))
