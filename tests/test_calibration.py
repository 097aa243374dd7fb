"""Calibration, estimation from history, and the report."""

import doctest
import importlib
import re

import equinox as eqx
import jax
import numpy as np
import optax
import polars as pl
import pytest
from helpers import ROOT, case, constant_model, model_from, run, table
from hypothesis import given
from hypothesis import strategies as st
from random_models import STRUCTURES, random_model

import jaxfwd
from jaxfwd import Options, Quotes
from jaxfwd.fitting.objective import Objective, Prior
from jaxfwd.fitting.parameters import Parameters
from jaxfwd.fitting.start import starting_model
from jaxfwd.io.model_file import model_text

HESTON, START = jaxfwd.heston(0.09, 1.5, 0.06, 0.5, -0.4), jaxfwd.heston(0.04, 0.5, 0.1, 0.3, 0.1)
HESTONS_FIVE = ["loadings", "degrees"]


def surface(expiries=(0.1, 0.3, 0.6, 1.0, 1.5, 2.0)):
    expiry = np.repeat(expiries, 7)
    strike = np.exp(0.3 * np.sqrt(expiry) * np.tile(np.linspace(-1.5, 1.5, 7), len(expiries)))
    return Options(
        expiry=expiry,
        delivery=expiry + np.resize([0.02, 0.02, 0.5], len(expiries)).repeat(7),
        forward=1.0,
        strike=strike,
    )


def vols_of(model, options):
    return np.array(jaxfwd.implied_vol(options, jaxfwd.price(model, options)))


def quotes_of(model, **columns):
    return Quotes(surface(), **{"implied_vol": vols_of(model, surface())} | columns)


@pytest.mark.parametrize(
    "name", ["state-dependent", *(pytest.param(name, marks=pytest.mark.slow) for name in ("levy", "bns", "wishart"))]
)
def test_each_kind_is_refitted_from_a_distant_start(name):
    truth = jaxfwd.preset(name, 2)
    start = jax.tree.map(lambda leaf: 2.5 * np.asarray(leaf), truth)
    fit = jaxfwd.calibrate(quotes_of(truth), start)
    assert np.abs(vols_of(start, surface()) - fit.quotes.market_vol).mean() > 0.3
    assert fit.ok and fit.rms < 0.02


@pytest.mark.parametrize(
    "quotes",
    [
        lambda: Quotes(surface(), implied_vol=0.3),
        lambda: Quotes(surface([0.5]), implied_vol=vols_of(HESTON, surface([0.5]))),
    ],
    ids=["flat", "one-smile"],
)
def test_a_flat_surface_and_a_single_smile(quotes):
    fit = jaxfwd.calibrate(quotes())
    assert fit.ok and fit.rms < 0.05 and fit.undetermined


@pytest.mark.parametrize("optimiser", ["lm", "lbfgs", optax.adam(0.03)], ids=["lm", "lbfgs", "adam"])
def test_optimisers_recover_heston_and_leave_frozen_parameters(optimiser):
    fit = jaxfwd.calibrate(quotes_of(HESTON), START, freeze=HESTONS_FIVE, optimiser=optimiser)
    assert fit.free_parameters == 5 and eqx.tree_equal(fit.model.loadings, START.loadings)
    if isinstance(optimiser, str):
        assert fit.ok and eqx.tree_equal(fit.model, HESTON, rtol=0.01) and not fit.undetermined + fit.warnings
    else:
        assert fit.rms < 0.3


def test_a_bad_quote_pulls_less_when_it_is_light_wide_or_the_loss_is_robust():
    clean, odd = vols_of(HESTON, surface()), np.arange(42) == 10
    vols = clean + 0.1 * odd

    def damage(robust=False, **columns):
        fit = jaxfwd.calibrate(
            Quotes(surface(), implied_vol=vols, **columns), START, freeze=HESTONS_FIVE, robust=robust
        )
        return np.abs(fit.model_vol - clean).max()

    half_width = np.where(odd, 0.1, 0.005)
    spared = [
        damage(weight=np.where(odd, 0.01, 1)),
        damage(bid=vols - half_width, ask=vols + half_width),
        damage(robust=True),
    ]
    assert max(spared) < damage() / 8


def test_the_jacobian_of_the_residuals_against_central_differences():
    quotes = jaxfwd.read_quotes(ROOT / "calibration" / "gas" / "quotes.csv")
    model = jax.device_get(starting_model(quotes)[0])
    parameters = Parameters(model, ["weights", "covariance"])
    objective = Objective(quotes, parameters, Prior(model, parameters.start, np.array(0.003), None), robust=False)
    steps = 1e-3 * np.eye(len(parameters.start))
    up, down = (np.array([objective.at(parameters.start + side * x).residuals for x in steps]) for side in (1, -1))
    np.testing.assert_allclose(objective.jacobian(objective.at(parameters.start)).T, (up - down) / 2e-3, atol=2e-3)


def test_deliveries_that_move_against_each_other_get_a_warning():
    crossing = jaxfwd.Model(jaxfwd.ExponentialLoadings([-0.5], [1.5], [1.0]), HESTON.covariance)
    fit = jaxfwd.calibrate(quotes_of(crossing), crossing, freeze=HESTONS_FIVE, max_iterations=1)
    assert "correlation of -1.00" in fit.warnings[0]


def test_an_interrupt_keeps_the_best_model_and_fits_repeat():
    def interrupt(iteration, rms):
        if iteration == 2:
            raise KeyboardInterrupt

    stopped = jaxfwd.calibrate(quotes_of(HESTON), START, freeze=HESTONS_FIVE, progress=interrupt)
    limited = jaxfwd.calibrate(quotes_of(HESTON), START, freeze=HESTONS_FIVE, max_iterations=2)
    assert (stopped.reason, stopped.converged, limited.converged) == ("interrupted", False, False)
    assert eqx.tree_equal(stopped.model, limited.model) and not eqx.tree_equal(stopped.model, START, rtol=0.01)


@given(seed=st.integers(0, 10**6), structure=st.sampled_from(STRUCTURES))
def test_every_vector_is_an_admissible_model_and_the_start_is_the_given_one(seed, structure):
    rng = np.random.default_rng(seed)
    model = model_from(random_model(rng, *structure))
    parameters = Parameters(model)
    assert eqx.tree_equal(parameters.decode(model, parameters.start), model, atol=1e-7)
    assert "NaN" not in model_text(parameters.decode(model, 3 * rng.normal(size=len(parameters.start))))


def test_a_low_rank_model_stays_low_rank_and_single_entries_freeze():
    model = case("wishart-rank-one")[0]
    parameters = Parameters(model, ["weights[0][0]"])
    moved = parameters.decode(model, parameters.start + 0.1)
    assert np.linalg.matrix_rank(moved.covariance.initial) == 1 and moved.covariance.degrees == 1
    assert (moved.loadings.weights == model.loadings.weights).sum() == 1
    with pytest.raises(jaxfwd.InputError, match="no parameter 'kappa'"):
        Parameters(model, ["kappa"])


@pytest.mark.parametrize("name", ["oil", "gas", pytest.param("power", marks=pytest.mark.slow)])
def test_the_ready_cases_through_the_commands(name, capsys, tmp_path):
    given = pl.read_csv(ROOT / "calibration" / name / "quotes.csv")
    given = given.with_columns(price=pl.when(pl.int_range(pl.len()) == 0).then(0.0).otherwise("price"))
    given.write_csv(path := tmp_path / "<b>quotes.csv")
    status, _, errors = run(capsys, "calibrate", path, "--out", tmp_path / "fit")
    fitted, aside = (pl.read_csv(tmp_path / "fit" / file) for file in ("fit.csv", "set_aside.csv"))
    assert status == 0 and ("with seasonality" in errors) == (name != "oil")
    assert aside.select("row", "reason").rows() == [(2, "no time value")] and len(fitted) == len(given) - 1
    # The quotes carry noise of 0.1 points.
    assert 100 * np.sqrt(((fitted["model_vol"] - fitted["market_vol"]) ** 2).mean()) < 0.2

    repriced = table(run(capsys, "price", tmp_path / "fit" / "model.json", path)[1])[1:]
    assert repriced.select("model_price", "model_vol").equals(fitted.select("model_price", "model_vol"))
    page = (tmp_path / "fit" / "report.html").read_text(encoding="utf-8")
    assert "&lt;b&gt;quotes.csv" in page and "no time value" in page
    assert re.findall(r'(?:src|href)="(.{10})', page) == ["data:image"] * 4


def simulated_history(model, days=1500):
    dates = np.busday_offset("2015-01-02", np.arange(days))
    deliveries = np.arange("2015-01", "2023-01", dtype="datetime64[M]").astype("datetime64[D]") + 19
    lags = (deliveries - dates[:, None]).astype(float) / 365
    loadings = np.array(model.loadings.level) + np.array(model.loadings.amplitude) * np.exp(
        -np.array(model.loadings.decay) * lags.clip(0)[..., None]
    )
    shocks = np.random.default_rng(0).multivariate_normal([0, 0], np.array(model.covariance.initial) / 252, days)
    prices = 50 * np.exp(np.cumsum(np.einsum("dcf,df->dc", loadings, shocks), axis=0))
    day, contract = np.nonzero((lags >= 0) & (lags < 2))
    return pl.DataFrame({"date": dates[day], "delivery": deliveries[contract], "price": prices[day, contract]})


def test_a_known_model_is_recovered_from_its_untidy_history(capsys, tmp_path):
    truth = constant_model([[0.04, 0.01], [0.01, 0.09]], [1, 0], [0, 1], [1, 1.8])
    rows = simulated_history(truth).sample(fraction=0.98, shuffle=True, seed=1)
    rows = rows.with_columns(price=pl.when(pl.int_range(pl.len()) < 3).then(-37.0).otherwise("price"))
    rows.filter(~pl.col("date").cast(pl.String).str.starts_with("2017-06")).write_csv(tmp_path / "history.csv")
    status, _, errors = run(capsys, "estimate", tmp_path / "history.csv", "--factors", 2, "-o", tmp_path / "model.json")
    assert status == 0
    for reported in (
        "out of date order",
        "3 prices are blank, zero or negative",
        "1 gaps",
        "missing within",
        "variance explained",
    ):
        assert reported in errors

    def covariance(model):
        each = model.loadings
        loadings = each.level + each.amplitude * np.exp(-np.outer([0.1, 0.5, 1, 1.9], each.decay))
        return loadings @ model.covariance.initial @ loadings.T

    np.testing.assert_allclose(covariance(jaxfwd.load_model(tmp_path / "model.json")), covariance(truth), rtol=0.1)


def test_a_roll_makes_no_return():
    rows = simulated_history(constant_model([[0.04, 0], [0, 0.09]], [1, 0], [0, 1], [1, 1.8]), 300)
    steep = rows["price"] * 1.5 ** (rows["delivery"].cast(pl.Int32) / 30 - 550)
    flat, rolled = (jaxfwd.History(rows["date"], rows["delivery"], prices) for prices in (rows["price"], steep))
    np.testing.assert_allclose(rolled.covariance(), flat.covariance(), rtol=1e-9)


@pytest.mark.parametrize("page", ["README.md", "docs/guide.md", "docs/api.md", "docs/scale.md"])
def test_the_worked_examples_run(page, monkeypatch):
    monkeypatch.chdir(ROOT)
    blocks, names = (re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.DOTALL), {})
    exec("\n".join(blocks), names)
    assert names["result"].ok.all()
    if "hedge" in names:
        assert names["fit"].ok and names["hedge"].delta[0] > 0 > names["hedge"].delta[1]


@pytest.mark.parametrize("module", ["jaxfwd.book.valuation", "jaxfwd.market.options", "jaxfwd.models.marks"])
def test_docstring_examples(module):
    outcome = doctest.testmod(importlib.import_module(module))
    assert outcome.attempted and not outcome.failed
