"""The default fit of dated quotes: marks, priors, history, and the daily refit."""

import json
import re
import shutil

import equinox as eqx
import numpy as np
import polars as pl
import pytest
from helpers import ROOT, guide_commands, run, table
from hypothesis import given
from hypothesis import strategies as st

import jaxfwd
from jaxfwd import Options, Quotes
from jaxfwd.fitting.marking import with_marks_at_quotes
from jaxfwd.fitting.problem import FitSettings, fit_problem
from jaxfwd.fitting.start import starting_model

TODAY = "2026-01-15"
CASES = ROOT / "calibration"


@pytest.fixture(scope="module")
def oil():
    quotes, history = (
        jaxfwd.read_quotes(CASES / "oil" / "quotes.csv"),
        jaxfwd.read_history(CASES / "oil" / "history.csv"),
    )
    return jaxfwd.calibrate(quotes, history=history)


def true_oil():
    """The model behind the synthetic quotes."""
    state, reversion = 0.36**2 * np.array([[0.55, 0.1], [0.1, 0.45]]), np.diag([0.8, 1.6])
    covariance = jaxfwd.WishartCovariance(state, -reversion, 0.9 * reversion * state, 1.8, [-0.7, 0.25], 0.1 * state)
    return jaxfwd.Model(jaxfwd.ExponentialLoadings([0.65, 0.1], [0.35, 0.9], [0.5, 1.6]), covariance)


def vols_of(model, options):
    return np.array(jaxfwd.implied_vol(options, jaxfwd.price(model, options)))


@pytest.mark.parametrize("name", ["oil", "gas", "power"])
def test_the_ready_cases_through_the_commands(name, capsys, tmp_path):
    given = pl.read_csv(ROOT / "calibration" / name / "quotes.csv")
    given = given.with_columns(price=pl.when(pl.int_range(pl.len()) == 0).then(0.0).otherwise("price"))
    given.write_csv(path := tmp_path / "<b>quotes.csv")
    status, _, errors = run(capsys, "calibrate", path, "--out", tmp_path / "fit")
    fitted, aside = (pl.read_csv(tmp_path / "fit" / file) for file in ("fit.csv", "set_aside.csv"))
    assert status == 0 and "fixed by the prior" in errors
    assert aside.select("row", "reason").rows() == [(2, "no time value")] and len(fitted) == len(given) - 1
    # The quotes carry noise of 0.1 points.
    assert 100 * np.sqrt(((fitted["model_vol"] - fitted["market_vol"]) ** 2).mean()) < 0.2

    repriced = table(run(capsys, "price", tmp_path / "fit" / "model.json", path)[1])[1:]
    assert repriced.select("model_price", "model_vol").equals(fitted.select("model_price", "model_vol"))
    assert jaxfwd.load_model(tmp_path / "fit" / "model.json").fitted == jaxfwd.Fitted(TODAY, "prior")
    page = (tmp_path / "fit" / "report.html").read_text(encoding="utf-8")
    assert "&lt;b&gt;quotes.csv" in page and "no time value" in page
    assert re.findall(r'(?:src|href)="(.{10})', page) == ["data:image"] * 10


def test_history_holds_the_spreads_and_the_fit_is_right_away_from_its_quotes(oil):
    assert oil.ok and oil.model.fitted == jaxfwd.Fitted(TODAY, "history") and oil.rms < 0.12
    np.testing.assert_allclose(oil.model_spreads.ratios, oil.history_spreads.ratios, rtol=0.2)
    # On unquoted months, and at expiries long before delivery.
    unquoted = Options(expiry=[0.25, 0.25, 0.5, 1.2], delivery=[0.75, 1.5, 1.0, 1.25], forward=1.0, strike=1.0)
    np.testing.assert_allclose(vols_of(oil.model, unquoted), vols_of(true_oil(), unquoted), rtol=0.1)


def test_the_guide_from_quotes_to_a_spreads_hedge(capsys, tmp_path, monkeypatch):
    shutil.copytree(CASES, tmp_path / "calibration")
    monkeypatch.chdir(tmp_path)
    guide, names = (ROOT / "docs" / "guide.md").read_text(encoding="utf-8"), {}
    fitting, pricing, hedging = (run(capsys, *words) for words in guide_commands("From quotes to a spread's hedge"))
    exec(re.search(r"```python\n(.*?)```", guide, re.DOTALL)[1], names)
    assert fitting[0] == pricing[0] == hedging[0] == 0 and names["model"].fitted.correlation == "spread quotes"

    fitted = pl.read_csv("fit/fit.csv", infer_schema_length=None)
    spreads = fitted.filter(pl.col("delivery2").is_not_null())
    assert len(spreads) == 20 and (spreads["model_vol"] / spreads["market_vol"] - 1).abs().max() < 0.1
    assert "Spread options" in (tmp_path / "fit" / "report.html").read_text(encoding="utf-8")
    assert table(pricing[1])["model_vol"][0] == pytest.approx(vols_of(true_oil(), names["book"])[0], rel=0.1)
    deltas = [rung["delta"] for rung in json.loads(hedging[1])["delta_ladder"]]
    assert deltas == pytest.approx(names["hedge"].delta) and deltas[0] > 0 > deltas[1]


def test_spread_quotes_are_read_in_their_own_units_and_screened(tmp_path):
    head, dates = "expiry,delivery,forward,strike,type,implied_vol,price,delivery2,forward2", "1,1.1,60"
    rows = [f"{dates},60,call,35,,,", f"{dates},0,put,12,,2,58", f"{dates},0,call,,5,2,58", f"{dates},0,call,,5,3,57"]
    rows += [
        f"{dates},{strike},call,,{price},2,58"
        for strike, price in zip(range(10, 18), (0.64, 0.32, 0.16, 0.08, 0.04, 0.03, 0.02, 0.01))
    ]
    (path := tmp_path / "quotes.csv").write_text("\n".join([head, *rows]))
    quotes = jaxfwd.read_quotes(path, CASES / "oil" / "quotes.csv")
    assert quotes.market_vol[:2].tolist() == [0.35, 12] and np.flatnonzero(~quotes.used).tolist() == [2, 10, 11]
    with pytest.raises(jaxfwd.InputError, match="calls and puts"):
        jaxfwd.calibrate(jaxfwd.read_quotes(CASES / "oil" / "spreads.csv"))


def test_the_daily_refit_moves_the_marks_alone(oil):
    options = oil.quotes.options
    kept = options.schedule.slice_of > 0
    bump = 0.01 * (options.schedule.slice_of == 5)[kept]
    quotes = Quotes(options[kept], implied_vol=oil.model_vol[kept] + bump)
    refit = jaxfwd.calibrate(quotes, oil.model, marks_only=True)
    assert refit.ok and refit.model.fitted == oil.model.fitted and refit.rms < 0.15
    assert eqx.tree_equal((refit.model.loadings, refit.model.covariance), (oil.model.loadings, oil.model.covariance))
    np.testing.assert_array_equal(refit.model.marks.dates, oil.model.marks.dates)
    assert (refit.model_vol - oil.model_vol[kept])[bump > 0].mean() > 0.006

    same = jaxfwd.calibrate(Quotes(options, implied_vol=oil.model_vol), oil.model, marks_only=True)
    assert same.ok and eqx.tree_equal(same.model.marks, oil.model.marks, atol=0.002)
    with pytest.raises(jaxfwd.InputError, match="give one"):
        jaxfwd.calibrate(quotes, marks_only=True)


def test_a_wild_quote_is_named_and_bends_nothing(oil, capsys, tmp_path):
    given, odd = pl.read_csv(CASES / "oil" / "quotes.csv"), np.arange(len(oil.quotes)) == 30
    given.with_columns(pl.col("price") * np.where(odd, 1.4, 1)).write_csv(path := tmp_path / "quotes.csv")
    status, _, errors = run(capsys, "calibrate", path, "--history", CASES / "oil" / "history.csv", "--out", tmp_path)
    assert status == 0 and re.search(r"quotes.csv, row 32: .* wild", errors) and "fixed by the history" in errors
    np.testing.assert_allclose(pl.read_csv(tmp_path / "fit.csv")["model_vol"], oil.model_vol[~odd], atol=0.001)


@given(seed=st.integers(0, 10**6), strikes=st.integers(5, 30), shift=st.sampled_from([0, -0.1, 0.15, 2.0]))
def test_only_a_wild_quote_is_set_aside(seed, strikes, shift):
    rng, x = np.random.default_rng(seed), np.linspace(-1.2, 1.2, strikes)
    smile = 0.3 + 0.08 * (rng.uniform(-0.6, 0.6) * x + np.hypot(x - rng.uniform(-0.3, 0.3), 1.5) - 1.5)
    odd = (np.arange(strikes) == rng.integers(strikes)) & (shift != 0)
    options = Options(expiry=1.0, forward=1.0, strike=np.exp(0.3 * x))
    quotes = Quotes(options, implied_vol=smile + rng.normal(0, 0.001, strikes) + shift * odd)
    np.testing.assert_array_equal(~quotes.used, odd)


def test_every_other_strike_foretells_the_rest(oil):
    options, vols = oil.quotes.options, oil.quotes.market_vol
    fit = jaxfwd.calibrate(Quotes(options[::2], implied_vol=vols[::2]))
    # The quotes carry noise of 0.1 points, which no fit can foretell.
    assert 100 * np.sqrt(np.mean((vols_of(fit.model, options[1::2]) - vols[1::2]) ** 2)) < 0.13


def test_the_gradient_of_the_loss_against_central_differences():
    quotes = jaxfwd.read_quotes(CASES / "gas" / "quotes.csv")
    model, history = with_marks_at_quotes(starting_model(quotes)[0], quotes.options), CASES / "oil" / "history.csv"
    objective = fit_problem(quotes, model, FitSettings(regularisation=5.0), jaxfwd.read_history(history)).objective
    # Far enough from the start for the floors and ceilings to act.
    at, *directions = np.random.default_rng(0).normal(size=(4, len(objective.start)))
    point = objective.at(objective.start + 0.35 * at)
    assert point.timing.early.max() > 1.05
    for direction in directions:
        up, down = (objective.at(point.vector + side * 1e-4 * direction).loss for side in (1, -1))
        assert (up - down) / 2e-4 == pytest.approx(point.gradient @ direction, rel=2e-3)


@pytest.mark.parametrize(
    "choices",
    [{"loadings": "laguerre", "freeze": ["alpha"]}, {"kind": "jump"}, {"factors": 1}, {"optimiser": "lbfgs"}],
    ids=str,
)
def test_other_starts_and_searches(choices):
    fit = jaxfwd.calibrate(jaxfwd.read_quotes(CASES / "oil" / "quotes.csv"), **choices)
    assert fit.ok and fit.rms < 0.25
    assert "freeze" not in choices or fit.model.loadings.alpha == 3


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--freeze", "alpha"], "no parameter 'alpha'"),
        (["--freeze", "seasonality"], "no parameter 'seasonality'"),
        (["--loadings", "laguerre", "--model", "bns"], "--loadings shapes the start"),
    ],
)
def test_a_choice_that_would_do_nothing_is_refused(flags, message, capsys, tmp_path):
    status, _, errors = run(capsys, "calibrate", CASES / "oil" / "quotes.csv", "--out", tmp_path, *flags)
    assert status == 2 and message in errors
