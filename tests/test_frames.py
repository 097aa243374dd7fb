"""Everything goes in and out as a frame."""

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import ROOT

import jaxfwd

OIL = ROOT / "calibration" / "oil"
HESTON = jaxfwd.heston(0.09, 1.5, 0.06, 0.5, -0.4)
READERS = {
    "polars": pl.read_csv,
    "polars with dates": lambda path: pl.read_csv(path, try_parse_dates=True),
    "pandas": pd.read_csv,
    "pandas with dates": lambda path: pd.read_csv(path).apply(
        lambda column: pd.to_datetime(column) if column.name.startswith(("expiry", "deliv", "val", "date")) else column
    ),
    "dictionary": lambda path: pl.read_csv(path).to_dict(as_series=False),
}


@pytest.mark.parametrize("read", READERS.values(), ids=READERS)
def test_a_frame_is_read_as_its_file_is(read):
    for name in ("quotes.csv", "spreads.csv"):
        expected = jaxfwd.read_quotes(OIL / name).to_frame()
        for build in (jaxfwd.Quotes.from_frame, jaxfwd.read_quotes):
            assert build(read(OIL / name)).to_frame().equals(expected)
    moves = jaxfwd.read_history(OIL / "history.csv").moves
    for build in (jaxfwd.History.from_frame, jaxfwd.read_history):
        np.testing.assert_array_equal(build(read(OIL / "history.csv")).moves, moves)


def test_the_readers_take_other_names_and_an_index_and_name_a_bad_row():
    frame = pd.DataFrame({"Strike Price": [60, 70], "Put/Call": ["P", "C"], "Expiration": [0.5, 0.5], "Fwd": 65.0})
    options = jaxfwd.read_options(frame.set_index("Strike Price"))
    assert options.strike.tolist() == [60, 70] and options.is_call.tolist() == [False, True]
    with pytest.raises(jaxfwd.InputError, match=r"the frame, row 2, column Fwd \(forward\): 'inf' is not a number"):
        jaxfwd.read_options(frame.assign(Fwd=[65.0, np.inf]))


@pytest.mark.parametrize("read", [jaxfwd.read_quotes, jaxfwd.read_history, jaxfwd.Quotes.from_frame])
def test_what_is_neither_a_file_nor_a_frame_is_refused(read):
    with pytest.raises(jaxfwd.InputError, match=r"DataFrame.* not list"):
        read([1, 2])


def test_a_curve_and_a_mixed_book_come_back_from_their_frames():
    dates = {"delivery": ["2026-02-20", "2026-03-20", "2026-04-21"], "valuation_date": ["2026-01-15"] * 3}
    curve = jaxfwd.FuturesCurve.from_frame(pd.DataFrame(dates | {"price": [70.0, 69.5, 69.0]}))
    assert curve.delivery == (36 / 365, 64 / 365, 96 / 365)
    assert jaxfwd.FuturesCurve.from_frame(curve.to_frame()) == curve == jaxfwd.read_curve(curve.to_frame())
    with pytest.raises(jaxfwd.InputError, match="the same day in every row"):
        jaxfwd.FuturesCurve.from_frame(dates | {"price": [1, 2, 3], "valuation_date": dates["delivery"]})
    terms = {"product": ["digital", "spread", "vanilla"], "delivery2": [None, "2026-04-21", None]}
    exercise = ["european", "european", "american"]
    book = jaxfwd.Options(**dates | terms, expiry="2026-02-17", strike=[70, 1, 68], curve=curve, exercise=exercise)
    again = jaxfwd.Options.from_frame(book.to_frame())
    assert again.schedule == book.schedule and again.to_frame().equals(book.to_frame())
    assert jax.tree.all(jax.tree.map(np.array_equal, jax.tree.leaves(again), jax.tree.leaves(book)[:-1]))


@pytest.mark.usefixtures("unoptimised")
def test_results_as_frames():
    book = jaxfwd.Options(expiry=[0.5, 1.0, -0.1], delivery=1.0, forward=60.0, strike=60.0, quantity=2)
    found = jaxfwd.greeks(HESTON, book, ["gamma", "delta"])
    assert found.to_frame().row(0) == (
        *(each[0] for each in jax.tree.leaves(found)[:2]),
        "ok",
        found.delta[0],
        found.gamma[0],
    )
    assert found.to_frame().row(2) == (None, np.inf, "expired", None, None)
    scenarios = jaxfwd.price_scenarios(HESTON, book[:2], forwards=[55.0, 60.0]).to_frame()
    assert scenarios.filter(scenario=1)["value"].to_list() == pytest.approx(found.price.value[:2].tolist())
    moment = jaxfwd.transform(HESTON, [1j], 1.0)
    assert moment.to_frame().row(0)[:2] == (moment.value[0].real, moment.value[0].imag)
    ladder = jaxfwd.risk(HESTON, book[:2]).ladder.to_frame()
    assert ladder.rows() == [pytest.approx((1.0, 1.0, 2 * float(found.delta[:2].sum())))]
