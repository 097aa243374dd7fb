"""The fit of several commodities, on the synthetic refinery."""

import json
from pathlib import Path

import equinox as eqx
import numpy as np
import polars as pl
import pytest
from helpers import ROOT, guide_commands, refinery_model, run, table

import jaxfwd

CASE = ROOT / "calibration" / "refinery"


def correlation_of(model):
    """What three-month options imply for the contracts six months out."""
    terms = {"valuation_date": "2026-01-15", "expiry": 0.25, "delivery": 0.5, "forward": 1.0}
    alone = jaxfwd.Options(**terms, strike=1.0, commodity=["CL", "HO"])
    exchange = jaxfwd.Options(**terms, strike=0.0, commodity="CL", commodity2="HO", delivery2=0.5, forward2=1.0)
    first, second = jaxfwd.implied_vol(alone, jaxfwd.price(model, alone))
    ratio = jaxfwd.implied_vol(alone[0], jaxfwd.price(model, exchange).value)[0]
    return float((first**2 + second**2 - ratio**2) / (2 * first * second))


def other_cracks():
    """On the months that are not quoted, and on quoted ones with an earlier expiry or a later first leg."""
    book = pl.DataFrame(
        {
            "contract": ["HOK26", "HON26", "HOU26", "HOX26", "HOV26", "HOU26"],
            "contract2": ["CLK26", "CLN26", "CLU26", "CLX26", "CLV26", "CLQ26"],
            "expiry": ["2026-04-15", "2026-06-15", "2026-08-15", "2026-10-15", "2026-06-15", "2026-07-15"],
        }
    )
    book = book.join(pl.DataFrame({"strike": [23.0, 26.0, 29.0]}), how="cross")
    return jaxfwd.read_options(book.with_columns(ratio=42, type=pl.lit("call"), quantity=1000), fit="refinery")


@pytest.mark.usefixtures("in_a_clone")
def test_the_guide_to_a_cracks_hedge_and_the_next_day(capsys):
    fitting, pricing, hedging = (run(capsys, *words) for words in guide_commands("A refiner's hedge"))
    assert fitting[0] == pricing[0] == hedging[0] == 0
    model, cracks = jaxfwd.load_model("refinery"), other_cracks()
    found, true = (jaxfwd.implied_vol(cracks, jaxfwd.price(each, cracks)) for each in (model, refinery_model()))
    np.testing.assert_allclose(found, true, rtol=0.05)
    assert "Correlation along the curve" in Path("refinery/report.html").read_text(encoding="utf-8")

    rungs = [rung for rung in json.loads(hedging[1])["delta_ladder"] if rung["delta"]]
    assert [rung["contract"] for rung in rungs] == ["CLN26", "CLU26", "CLX26", "HON26", "HOU26", "HOX26"]
    assert all(0 < crude["lots"] < 100 and -100 < heat["lots"] < 0 for crude, heat in zip(rungs[:3], rungs[3:]))
    assert table(pricing[1])["status"].to_list() == ["ok"] * 3

    gradient = jaxfwd.risk(model, cracks[:3]).gradient
    for name in ("CL", "HO"):
        for leaf in (
            lambda m, name=name: m.commodities[name].price_decay,
            lambda m, name=name: m.commodities[name].loadings.decay,
        ):
            step = 0.01 * np.asarray(leaf(model))
            up, down = (
                jaxfwd.price(eqx.tree_at(leaf, model, leaf(model) + side * step), cracks[:3], tolerance=1e-9)
                for side in (1, -1)
            )
            assert leaf(gradient) @ step == pytest.approx(500 * float(sum(up.value - down.value)), rel=0.01, abs=1e-3)

    quotes = pl.read_csv(CASE / "quotes.csv").with_columns(
        implied_vol=pl.read_csv("refinery/fit.csv")["market_vol"][:162]
    )
    quotes.drop("price").write_csv("same.csv")
    quotes.drop("price").with_columns(pl.col("implied_vol") + 0.002 * (pl.col("commodity") == "HO")).write_csv("up.csv")
    for name in ("same", "up"):
        assert run(capsys, "calibrate", f"{name}.csv", "--model", "refinery", "--marks-only", "--out", name)[0] == 0
    same, up = (json.loads(run(capsys, "explain", "refinery", name, CASE / "book.csv")[1]) for name in ("same", "up"))
    vegas = json.loads(run(capsys, "risk", "refinery", CASE / "book.csv", "--quotes", "same.csv")[1])["vega_ladder"]
    assert abs(same["total"]) < 1e-3 * same["value"] and abs(up["time"]) + abs(up["curve"]) < 1e-6
    assert up["volatility"] == pytest.approx(
        0.2 * sum(each["vega"] for each in vegas if each["commodity"] == "HO"), rel=0.1
    )


def test_what_fixes_the_correlation():
    quotes = jaxfwd.read_quotes(CASE / "quotes.csv", symbol="LO,OH")
    history = {name: jaxfwd.read_history(CASE / "history.csv", symbol=name) for name in ("CL", "HO")}
    guess, past = jaxfwd.calibrate(quotes, max_iterations=1), jaxfwd.calibrate(quotes, history=history)
    view = jaxfwd.calibrate(quotes, history=history, correlation={"HO:CL": 0.7})
    assert "CL:HO IS A GUESS" in guess.warnings[0] and not past.warnings and past.ok and view.ok
    assert max(part.rms for part in past.commodities.values()) < 0.1
    distance = np.sqrt((1 - correlation_of(past.model)) / (1 - correlation_of(refinery_model())))
    assert distance == pytest.approx(1, abs=0.2) and correlation_of(view.model) == pytest.approx(0.7, abs=0.04)
    again = jaxfwd.calibrate(quotes, view.model, max_iterations=3)
    assert correlation_of(again.model) == pytest.approx(0.7, abs=0.04) and "GUESS" not in "".join(again.warnings)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ([], "holds several commodities, which only a --joint fit tells apart"),
        (["--joint", "--correlation", "CL:RB=0.9"], "must name two of CL, HO"),
        (["--joint", "--correlation", "LO:OH=95"], "must be between -1 and 1"),
        (["--joint", "--correlation", "CL:HO"], "takes a number"),
        (["--symbol", "CL", "--correlation", "CL:HO=0.9"], "give quotes of both"),
        (["--joint", "--model", "bns"], "the model has one"),
        (["--joint", "--history", ROOT / "calibration" / "oil" / "history.csv"], "has no prices of CL or HO"),
    ],
)
def test_bad_joint_fits(capsys, tmp_path, flags, message):
    status, _, messages = run(capsys, "calibrate", CASE / "quotes.csv", "--out", tmp_path, *flags)
    assert status == 2 and message in messages
