"""The vega ladder, against shifting the quotes and fitting the marks again."""

import json

import numpy as np
import polars as pl
import pytest
from helpers import ROOT, approx, run, saved

import jaxfwd
from jaxfwd.fitting import search

OIL = ROOT / "calibration" / "oil"


@pytest.fixture(scope="module")
def fit():
    return jaxfwd.calibrate(jaxfwd.read_quotes(OIL / "quotes.csv", OIL / "spreads.csv"))


def test_the_ladder_is_the_slope_of_the_refit(fit, monkeypatch):
    # The spreads' rungs are a hundredth of the largest, so their differences take refits that go on for longer.
    monkeypatch.setattr(search, "_REFIT_SHARE", 1e-8)
    monkeypatch.setitem(search.PATIENCE, "lm", 12)
    quotes, spread = fit.quotes, jaxfwd.read_options(OIL / "spread-book.csv")
    legs = [leg[0][0] for leg in spread.contracts]
    book = jaxfwd.Options(
        valuation_date=quotes.options.valuation_date[0],
        expiry=[0.6 * legs[0], spread.expiry[0]],
        delivery=legs[0],
        delivery2=[np.nan, legs[1]],
        forward=spread.forward[0],
        forward2=[np.nan, spread.forward2[0]],
        strike=[spread.forward[0], spread.strike[0]],
        quantity=[1, 2],
    )
    found = jaxfwd.risk(fit.model, book, quotes=quotes)
    ladder, is_spread = found.vega_ladder, ~np.isnan(found.vega_ladder.delivery2)

    def slope(rows):
        def refitted(points):
            shifted = jaxfwd.Quotes(quotes.options, implied_vol=quotes.market_vol + points / 100 * rows, screen=False)
            shifted.set_aside[:] = quotes.set_aside
            return jaxfwd.price(jaxfwd.calibrate(shifted, fit.model, marks_only=True).model, book).value @ book.quantity

        return (refitted(0.2) - refitted(-0.2)) / 0.4

    largest = np.abs(ladder.vega * ~is_spread).argmax()
    smile = (quotes.options.expiry == ladder.expiry[largest]) & ~quotes.is_spread
    assert not found.warnings and ladder.vega[largest] == approx(slope(smile), rel=0.05)
    assert ladder.vega[~is_spread].sum() == approx(slope(~quotes.is_spread), rel=0.05)
    assert ladder.vega[is_spread].sum() == approx(slope(quotes.is_spread), rel=0.05)


def test_the_command_warns_of_quotes_that_the_model_was_not_fitted_to(fit, capsys, tmp_path):
    jaxfwd.save_model(fit.model, model := tmp_path / "model.json")
    assert run(capsys, "quotes", OIL / "quotes.csv", "-o", tmp_path / "own.csv")[0] == 0
    rows = pl.read_csv(tmp_path / "own.csv").select(pl.exclude("price", "bid", "ask", "implied_vol"))
    other = saved(tmp_path, rows.with_columns(implied_vol=pl.col("market_vol") + 0.02).write_csv())
    for quotes, warns in [(OIL / "quotes.csv", False), (other, True)]:
        status, output, said = run(capsys, "risk", model, OIL / "book.csv", "--quotes", quotes, OIL / "spreads.csv")
        assert status == 0 and ("not fitted to these quotes" in said) == warns
        assert {"expiry", "delivery", "vega"} == json.loads(output)["vega_ladder"][0].keys()
