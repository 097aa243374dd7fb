"""Calibration of a given model, and the search behind every fit."""

import re

import equinox as eqx
import jax
import numpy as np
import optax
import polars as pl
import pytest
from helpers import case, model_from, run
from hypothesis import given
from hypothesis import strategies as st
from random_models import STRUCTURES, random_model

import jaxfwd
from jaxfwd import Options, Quotes
from jaxfwd.fitting.optimisers import levenberg_marquardt, preconditioned_lbfgs
from jaxfwd.fitting.parameters import Parameters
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


@pytest.mark.parametrize("name", ["state-dependent", "levy", "bns", "wishart"])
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
    assert fit.ok and fit.rms < 0.05 and fit.undetermined and "no marks" in fit.warnings[0]


@pytest.mark.parametrize(
    "optimiser",
    ["lm", "lbfgs", optax.adam(0.03), optax.lbfgs(), optax.lbfgs(linesearch=optax.scale_by_backtracking_linesearch(9))],
    ids=["lm", "lbfgs", "adam", "zoom", "backtracking"],
)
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
            Quotes(surface(), implied_vol=vols, screen=False, **columns), START, freeze=HESTONS_FIVE, robust=robust
        )
        return np.abs(fit.model_vol - clean).max()

    half_width = np.where(odd, 0.1, 0.005)
    spared = [
        damage(weight=np.where(odd, 0.01, 1)),
        damage(bid=vols - half_width, ask=vols + half_width),
        damage(robust=True),
    ]
    assert max(spared) < 0.001 < damage() < 0.004


@pytest.mark.parametrize("transformation", [levenberg_marquardt, preconditioned_lbfgs])
def test_the_optimisers_solve_rosenbrock_in_a_plain_optax_loop(transformation):
    def residuals(x):
        return jax.numpy.stack([10 * (x[1] - x[0] ** 2), 1 - x[0]])

    def advance(_, carry):
        x, state = carry
        found, slopes = residuals(x), jax.jacfwd(residuals)(x)
        step, state = optimiser.update(found @ slopes, state, x, value=found @ found / 2, curvature=slopes.T @ slopes)
        return optax.apply_updates(x, step), state

    optimiser, start = transformation(), jax.numpy.array([-1.2, 1.0])
    np.testing.assert_allclose(jax.lax.fori_loop(0, 90, advance, (start, optimiser.init(start)))[1].best.params, 1)


def test_deliveries_that_move_against_each_other_are_not_ok(capsys, tmp_path):
    crossing = jaxfwd.Model(jaxfwd.ExponentialLoadings([-0.5], [1.5], [1.0]), HESTON.covariance)
    options, frozen = surface(), [f"--freeze={name}" for name in HESTONS_FIVE]
    columns = {
        "expiry": options.expiry,
        "delivery": options.contracts[0][0],
        "forward": 1.0,
        "strike": np.asarray(options.strike),
    }
    pl.DataFrame(columns | {"implied_vol": vols_of(crossing, options)}).write_csv(quotes := tmp_path / "quotes.csv")
    jaxfwd.save_model(crossing, model := tmp_path / "model.json")
    status, _, errors = run(capsys, "calibrate", quotes, "--model", model, "--out", tmp_path / "fit", *frozen)
    assert status == 3 and "Converged" in errors and re.search(r"Implausible.*correlation of -(1.00|0.99)", errors)
    assert "implausible" in (tmp_path / "fit" / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("tiny", [{"price": 1e-11}, {"implied_vol": 1e-3}])
def test_quotes_too_small_for_the_model_never_converge(tiny):
    options = Options(expiry=0.1, forward=1.0, strike=[0.95, 1.0, 1.05, 40.0])
    vols = np.append(vols_of(HESTON, options[:3]), tiny.get("implied_vol", np.nan))
    quotes = Quotes(options, implied_vol=vols, price=tiny.get("price"), screen=False)
    fit = jaxfwd.calibrate(quotes, HESTON, freeze=HESTONS_FIVE, max_iterations=40)
    assert quotes.used.all() and not (fit.converged or fit.ok) and "too small" in fit.reason


def test_an_interrupt_keeps_the_best_model_and_fits_repeat():
    def interrupt(iteration, rms):
        if iteration == 2:
            raise KeyboardInterrupt

    stopped = jaxfwd.calibrate(quotes_of(HESTON), START, freeze=HESTONS_FIVE, progress=interrupt)
    limited = jaxfwd.calibrate(quotes_of(HESTON), START, freeze=HESTONS_FIVE, max_iterations=2)
    assert (stopped.reason, stopped.converged, limited.converged) == ("interrupted", False, False)
    assert eqx.tree_equal(stopped.model, limited.model) and not eqx.tree_equal(stopped.model, START, rtol=0.01)


def decoded(parameters, vector):
    return parameters.decode(vector)[0]


@given(seed=st.integers(0, 10**6), structure=st.sampled_from(STRUCTURES))
def test_every_vector_is_an_admissible_model_and_the_start_is_the_given_one(seed, structure):
    rng = np.random.default_rng(seed)
    model = model_from(random_model(rng, *structure))
    parameters = Parameters(model)
    start = parameters.start
    assert eqx.tree_equal(decoded(parameters, start), model, atol=1e-7)
    assert "NaN" not in model_text(decoded(parameters, 3 * rng.normal(size=len(start))))


def test_a_low_rank_model_stays_low_rank_and_single_entries_freeze():
    model = case("wishart-rank-one")[0]
    parameters = Parameters(model, ["weights[0][0]"])
    moved = decoded(parameters, parameters.start + 0.1)
    assert np.linalg.matrix_rank(moved.covariance.initial) == 1 and moved.covariance.degrees == 1
    assert (moved.loadings.weights == model.loadings.weights).sum() == 1
    with pytest.raises(jaxfwd.InputError, match="no parameter 'kappa'"):
        Parameters(model, ["kappa"])
