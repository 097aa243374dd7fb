"""Several commodities on one covariance: reference values, closed forms, and their files."""

import json

import equinox as eqx
import jax
import numpy as np
import polars as pl
import pytest
from helpers import ROOT, black_call, case, model_from, refinery_model, run, saved, spec_of, table
from scipy.stats import norm
from test_baskets import LAST_TRADES, MODEL, PRICES, TODAY, curve
from test_scenarios import BOOK, history_in

import jaxfwd
from jaxfwd import Commodity, ExponentialLoadings, InputError, JointModel, Options

STILL = jaxfwd.JumpCovariance(0.09 * np.eye(2), np.zeros((2, 2)))
CRACK = {"commodity": "HO", "commodity2": "CL", "expiry": 1.0, "delivery2": 1.0, "forward": 2.0, "ratio": 42}


def flat(shifts=(0, 0)):
    """Volatilities of 30% and 37.5%, at a correlation of 0.96."""
    levels = {"CL": [1, 0], "HO": [1.2, 0.35]}
    parts = (
        Commodity(ExponentialLoadings(each, [0, 0], [1, 1]), shift=own) for each, own in zip(levels.values(), shifts)
    )
    return JointModel(dict(zip(levels, parts)), STILL)


@pytest.mark.parametrize(("name", "limit"), [("outrights", 1e-8), ("spread-cracks", 1e-6)])
@pytest.mark.usefixtures("unoptimised")
def test_the_references_by_both_methods(name, limit):
    model, options, rows = case(f"commodities/{name}")
    expected, leg = rows["reference_price"].to_numpy(), (rows["forward"] * rows.to_dict().get("ratio", 1)).to_numpy()
    found = jaxfwd.price(model, options)
    assert found.ok.all() and (abs(found.value - expected) < limit * leg).all()
    simulated = jaxfwd.price(model, options[:6], method="mc", paths=20_000)
    assert (abs(simulated.value - expected[:6]) < 3.5 * simulated.error).all()


@pytest.mark.usefixtures("unoptimised")
def test_a_crack_under_jumps_alone_with_two_kinds_of_loadings_against_simulation():
    stream = jaxfwd.JumpStream(0.02 * np.eye(2), 2.0)
    crude = Commodity(ExponentialLoadings([0.6, 0.1], [0.4, 0.5], [0.5, 3]), price_jump=[-0.15], price_decay=[0.2])
    heat = Commodity(jaxfwd.LaguerreLoadings(1.0, [[1, -0.2, 0], [0.6, 0.1, 0.1]]), price_jump=[-0.3], price_decay=[4])
    model = JointModel({"CL": crude, "HO": heat}, jaxfwd.JumpCovariance(0.09 * np.eye(2), -np.eye(2) / 2, [stream]))
    options = Options(**CRACK, forward2=82.0, strike=[-6.0, 8.0])
    found, simulated = jaxfwd.price(model, options), jaxfwd.price(model, options, method="mc", paths=50_000)
    assert found.ok.all() and (abs(found.value - simulated.value) < 3.5 * simulated.error).all()


def test_a_joint_model_file_loses_nothing_and_names_its_faults(tmp_path):
    jaxfwd.save_model(model := case("commodities/outrights")[0], tmp_path / "model.json")
    assert eqx.tree_equal(jaxfwd.load_model(tmp_path / "model.json"), model)
    spec = spec_of("commodities/outrights")
    crude = spec["commodities"]["CL"]
    faults = {
        "loadings stands beside commodities": {"loadings": crude["loadings"]},
        "commodities.CL: price_jump has 1 entries": {"commodities": {"CL": crude | {"price_jump": [0.1]}}},
        "commodities.CL: price_jump must be below 1": {"commodities": {"CL": crude | {"price_jump": [0, 0, 2]}}},
        "unknown key 'commodities.CL.mark'": {"commodities": {"CL": crude | {"mark": 1}}},
        "drift must be": {"drift": "fixed_lag"},
    }
    for message, change in faults.items():
        with pytest.raises(InputError, match=message):
            model_from(spec | change)


@pytest.mark.usefixtures("unoptimised")
def test_a_crack_at_no_strike_has_margrabes_price_and_greeks():
    options, deviation = Options(**CRACK, forward2=40.0, ratio2=2, strike=0.0), 0.3 * np.hypot(0.2, 0.35)
    found, distance = jaxfwd.greeks(flat(), options, ["delta", "delta2", "gamma"]), np.log(84 / 80) / deviation
    expected = 42 * norm.cdf(distance + deviation / 2), -2 * norm.cdf(distance - deviation / 2)
    assert found.price.value[0] == pytest.approx(black_call(84, 80, deviation), abs=1e-6)
    assert (found.delta[0], found.delta2[0]) == pytest.approx(expected, rel=1e-6)
    assert found.gamma[0] == pytest.approx(42**2 * norm.pdf(distance + deviation / 2) / (84 * deviation), rel=1e-4)
    ladders = jaxfwd.risk(flat(), options).ladder
    assert (ladders["HO"].delta[0], ladders["CL"].delta[0]) == pytest.approx(expected, rel=1e-6)
    below = Options(**CRACK | {"forward": 1.0}, forward2=-10.0, ratio2=2, strike=42 + 20.0 - 4)
    assert jaxfwd.price(flat((50, 1)), below).value[0] == pytest.approx(black_call(84, 80, deviation), abs=1e-6)
    assert jaxfwd.correlation(flat(), [1, 1], commodity=["HO", "cl"])[0, 1] == pytest.approx(0.96)
    paths = jaxfwd.simulate(flat(), 1.0, [1.0, 1.0], commodity=["HO", "CL"], paths=4000).forward[:, 0]
    assert np.corrcoef(np.log(paths).T)[0, 1] == pytest.approx(0.96, abs=0.005)


@pytest.mark.usefixtures("unoptimised")
def test_the_gradient_under_jit_is_that_of_risk():
    options = Options(commodity=["HO", "CL"], expiry=1.0, forward=[2.0, 70.0], strike=[2.1, 70.0])
    traced = eqx.filter_jit(eqx.filter_grad(lambda model: jaxfwd.price(model, options).value.sum()))(flat())
    for own, other in zip(*map(jax.tree.leaves, (traced, jaxfwd.risk(flat(), options).gradient))):
        np.testing.assert_allclose(own, other, atol=1e-6)
    assert traced.commodities["CL"].loadings.level[0] == pytest.approx(70 * 0.3 * norm.pdf(0.15))


def test_every_product_is_priced_and_moved_as_its_commodity_alone(capsys, tmp_path):
    # With leverage, the covariance would follow both curves at once.
    first = eqx.tree_at(lambda each: each.covariance.leverage, MODEL, np.zeros(2))
    other = jaxfwd.Model(ExponentialLoadings([0.5, 0.4], [0.5, 0.2], [2.0, 1.0]), first.covariance)
    alone, curves = {"WTI": first, "power": other}, {"WTI": curve(), "power": curve(PRICES[::-1] + 3)}
    jaxfwd.save_model(
        JointModel({name: Commodity(each.loadings) for name, each in alone.items()}, first.covariance),
        tmp_path / "joint.json",
    )
    rows = pl.read_csv(saved(tmp_path, BOOK))
    history = pl.read_csv(history_in(tmp_path, 21, len(LAST_TRADES))[0])
    histories = {"WTI": history, "power": history.with_columns(pl.col("price") ** 0.5)}

    def results(model, names, labels):
        for file, frames in {
            "book": dict.fromkeys(names, rows),
            "curve": {name: curves[name].to_frame() for name in names},
            "history": histories,
        }.items():
            named = (frames[name].with_columns(commodity=pl.lit(label)) for name, label in zip(names, labels))
            pl.concat(named).write_csv(tmp_path / f"{file}.csv")
        flags = model, tmp_path / "book.csv", "--curve", tmp_path / "curve.csv", "--date", TODAY
        moved = run(capsys, "scenarios", *flags, "--history", tmp_path / "history.csv")[1]
        return table(run(capsys, "price", *flags)[1])["model_price"], table(moved)["change"].to_numpy()

    prices, changes = results(tmp_path / "joint.json", list(alone), ["CL", "Power"])
    for name, model in alone.items():
        jaxfwd.save_model(model, tmp_path / f"{name}.json")
    own = [results(tmp_path / f"{name}.json", [name], [name]) for name in alone]
    np.testing.assert_allclose(prices, np.concatenate([each[0] for each in own]), rtol=1e-9)
    np.testing.assert_allclose(changes, own[0][1] + own[1][1], rtol=1e-7)


@pytest.mark.parametrize(
    ("book", "message"),
    [
        ("commodity,expiry,forward,strike,type\nHO,1,2,2,call\nRB,1,2,2,call", "row 3, column commodity: is 'RB'"),
        ("contract,forward,strike,type\nNGM26,3,3,call", "is 'NG', which the model lacks; choose from CL, HO"),
        ("expiry,forward,strike,type\n1,2,2,call", "column commodity: is missing, and the model has several"),
        ("commodity,contract,forward,strike,type\nCL,HOM26,2,2,call", "but the contract is of heating oil"),
        ("commodity,expiry,forward,ratio,strike,type\nHO,1,2,42,80,call", "column ratio: applies only to a spread"),
        ("commodity,commodity2,expiry,forward,strike,type\nHO,CL,1,2,20,call", "give its delivery2 too"),
        ("product,contract,contract2,forward,forward2,strike,type\ncrack,HOM26,HON26,2,2,0,call", "a commodity2"),
    ],
)
def test_a_row_that_the_model_cannot_price_is_refused_by_name(capsys, tmp_path, book, message):
    jaxfwd.save_model(flat(), tmp_path / "model.json")
    status, _, messages = run(capsys, "price", tmp_path / "model.json", saved(tmp_path, book), "--date", "2026-01-15")
    assert status == 2 and message in messages


@pytest.mark.usefixtures("unoptimised")
def test_a_grid_moves_the_loadings_of_every_commodity(capsys, tmp_path):
    jaxfwd.save_model(flat(), tmp_path / "model.json")
    book = saved(tmp_path, "commodity,expiry,forward,strike,type\nCL,1,70,70,call\nHO,1,2,2,call")
    found = table(run(capsys, "scenarios", tmp_path / "model.json", book, "--forwards=0.1", "--vols=0.2")[1])
    assert found["value"][0] == pytest.approx(black_call(77, 70, 0.36) + black_call(2.2, 2, 0.45))


def test_a_spark_spread_as_it_is_dealt(tmp_path):
    text = "product,contract,commodity2,delivery2,Heat Rate,expiry,strike,type\n"
    text += "spark spread,DEBM Jul-26,TTF,2026-07-01,2,2026-06-20,5,call"
    power = jaxfwd.FuturesCurve(["2026-07-01"], [90.0], ["2026-07-31"], "2026-01-15")
    curves = {"German power": power, "ttf": jaxfwd.FuturesCurve(["2026-07-01"], [35.0], valuation_date="2026-01-15")}
    row = jaxfwd.read_options(saved(tmp_path, text), date="2026-01-15", curve=curves).to_frame()
    assert row["commodity", "commodity2", "forward", "forward2", "ratio2"].row(0) == ("DEB", "TTF", 90, 35, 2)
    assert Options.from_frame(row).to_frame().equals(row)
    with pytest.raises(InputError, match="needs a curve for DEB"):
        jaxfwd.read_options(saved(tmp_path, text), date="2026-01-15", curve=power)
    with pytest.raises(InputError, match="the model has one commodity"):
        jaxfwd.price(MODEL, Options.from_frame(row))


def test_estimate_takes_several_commodities(capsys):
    status, output, messages = run(
        capsys, "estimate", ROOT / "calibration" / "refinery" / "history.csv", "--factors", 3
    )
    found = jaxfwd.correlation(model_from(json.loads(output)), [0.5, 0.5], commodity=["CL", "HO"])[0, 1]
    true = jaxfwd.correlation(refinery_model(), [0.5, 0.5], commodity=["CL", "HO"])[0, 1]
    assert status == 0 and "CL:HO" in messages and np.sqrt((1 - found) / (1 - true)) == pytest.approx(1, abs=0.2)
